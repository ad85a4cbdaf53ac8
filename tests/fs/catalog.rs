//! The catalog is a cache: whatever happens to it, the nodes have the same tree.

use std::fs;

use crate::rig::Rig;

#[test]
fn a_catalog_that_is_lost_damaged_or_out_of_date_gives_the_same_history() {
    let home = tempfile::tempdir().unwrap();
    let file = home.path().join("catalog.sqlite");
    let mut rig = Rig::with_catalog(Some(home.path()));
    rig.save("f", "first");
    rig.fs.close().unwrap();
    let old = fs::read(&file).unwrap();
    rig.mount();
    let harms: [&dyn Fn(Vec<u8>) -> Vec<u8>; 6] = [
        &|same| same,
        &|_| old.clone(),
        &|_| Vec::new(),
        &|bytes| bytes[..bytes.len() / 2].to_vec(),
        &|_| b"not a database".repeat(1000),
        &|bytes| {
            bytes
                .iter()
                .enumerate()
                .map(|(at, byte)| byte ^ u8::from(at > 4096 && at % 97 == 0))
                .collect()
        },
    ];
    let mut wanted = vec!["first".to_owned()];
    for is_compacted in [false, true] {
        for harm in harms {
            wanted.push(wanted.len().to_string());
            rig.save("f", wanted.last().unwrap());
            if is_compacted {
                rig.compact();
            }
            rig.fs.close().unwrap();
            fs::write(&file, harm(fs::read(&file).unwrap())).unwrap();
            rig.mount();
            assert_eq!(rig.versions("f"), wanted);
        }
    }
}

#[test]
fn what_a_crash_caught_in_the_middle_of_a_save_is_a_version() {
    let mut rig = Rig::new();
    rig.save("f", "whole");
    let ino = rig.begin_save("f", "synced").unwrap().ino;
    rig.fs.fsync(ino).unwrap();
    rig.world.cut_power();
    rig.world.restart();
    rig.mount();
    assert_eq!(rig.cat("f"), "synced");
    assert_eq!(rig.versions("f"), ["whole", "synced"]);
}

#[test]
fn a_refused_change_leaves_no_trace() {
    let mut rig = Rig::new();
    rig.mkdir("d");
    rig.save("d/f", "one");
    let before = rig.fs.run(|call| Ok(call.usage())).unwrap().files;
    assert!(rig.remove("d").is_err());
    assert!(
        rig.rename("d", "d/inside", varvefs::fs::Renaming::Replace)
            .is_err()
    );
    assert!(
        rig.rename("d/f", "d", varvefs::fs::Renaming::Replace)
            .is_err()
    );
    rig.remount();
    let log = rig.fs.versions().log(&rig.who, "".as_ref()).unwrap();
    assert!(matches!(log, varvefs::fs::Log::Directory(changes) if changes.len() == 1));
    assert_eq!(
        (
            rig.cat("d/f"),
            rig.fs.run(|call| Ok(call.usage())).unwrap().files
        ),
        ("one".into(), before)
    );
}

#[test]
fn a_history_with_a_past_that_moves_to_an_earlier_key_stays_in_the_indexes() {
    let mut rig = Rig::new();
    rig.save("z", "a file at first");
    rig.rm("z");
    rig.mkdir("z");
    rig.remount();
    rig.mv("z", "a");
    rig.remount();
    rig.compact();
    assert_eq!(rig.versions("a"), ["a file at first"]);
}
