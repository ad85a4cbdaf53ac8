//! `log`, `snapshot`, `policy`, `prune`, `forget` and `compact`.

use std::fs;

use serde_json::{Value, json};

use crate::rig::{Rig, noise};

fn column(rows: &Value, key: &str) -> Value {
    rows.as_array()
        .unwrap()
        .iter()
        .map(|row| row[key].clone())
        .collect()
}

#[test]
fn log_lists_the_versions_of_a_file_and_the_deletions_below_a_directory() {
    let rig = Rig::mounted(2, 1);
    rig.shell(
        "mkdir -p mnt/a/b; echo 1 > mnt/a/f; echo 22 > mnt/a/f; echo x > mnt/a/b/g; rm mnt/a/b/g",
    )
    .ok();
    let log = rig.run(&["log", "--json", "mnt/a/f"]).json();
    assert_eq!(
        (column(&log, "version"), column(&log, "size")),
        (json!([1, 2]), json!([2, 3]))
    );
    assert!(
        log[0]["time"]
            .as_str()
            .unwrap()
            .parse::<jiff::Timestamp>()
            .is_ok()
    );
    assert!(log[1]["stored_bytes"].is_u64());
    let deleted = rig
        .run(&[
            "log",
            "--json",
            "--deleted",
            "--since",
            "yesterday",
            "mnt/a",
        ])
        .json();
    assert_eq!(column(&deleted, "path"), json!(["b/g"]));
    assert_eq!(
        rig.shell("varvefs log mnt/a/b/g | cut -c -7").ok(),
        "VERSION\ndeleted\n      1\n"
    );
    assert_eq!(
        rig.shell("varvefs log -n 1 mnt/a/f | cut -c -7").ok(),
        "VERSION\n      2\n"
    );
}

#[test]
fn log_takes_a_span_of_time() {
    let rig = Rig::mounted(1, 0);
    rig.shell("for i in 1 2 3; do echo $i > mnt/f; done").ok();
    let second = rig.run(&["log", "--json", "mnt/f"]).json()[1]["time"].clone();
    for path in ["mnt", "mnt/f"] {
        let listed = |flag| {
            column(
                &rig.run(&["log", "--json", flag, second.as_str().unwrap(), path])
                    .json(),
                "version",
            )
        };
        assert_eq!(
            [listed("--until"), listed("--since")],
            [json!([1, 2]), json!([2, 3])]
        );
    }
}

#[test]
fn a_file_name_cannot_drive_the_terminal() {
    let rig = Rig::mounted(1, 0);
    let script = r"name=$'\e[2J\n\xff\xc2\x9b'; echo 1 > mnt/$name; echo 2 > mnt/$name
        varvefs log mnt; varvefs log --json mnt; varvefs prune -n --keep-last 1 mnt
        varvefs snapshot mnt $name || true; varvefs snapshot --list mnt
        varvefs restore mnt/$name 1; varvefs diff mnt/$name || true; varvefs log mnt/x$name || true";
    let ran = rig.shell(&format!("IFS=; {script}")).exits(0);
    let said = ran.stdout + &ran.stderr;
    assert!(
        said.contains(r"\x1b[2J\n\xff") && said.contains("1b5b324a0affc29b"),
        "{said}"
    );
    assert!(!said.contains(['\x1b', '\u{9b}']), "{said:?}");
}

#[test]
fn prune_asks_first_and_spares_what_a_snapshot_needs() {
    let rig = Rig::mounted(2, 1);
    rig.shell(
        "for i in 1 2 3 4; do echo $i > mnt/f; [ $i != 2 ] || varvefs snapshot mnt pin; done",
    )
    .ok();
    assert_eq!(
        column(
            &rig.run(&["snapshot", "--list", "--json", "mnt"]).json(),
            "name"
        ),
        json!(["pin"])
    );
    let planned = rig
        .run(&["prune", "--keep-last", "1", "--dry-run", "mnt"])
        .ok();
    assert!(planned.contains("/mnt/f (versions 1, 3)"), "{planned}");
    rig.run(&["prune", "--keep-last", "1", "mnt"])
        .fails(1, "--yes");
    rig.shell("echo n | script -qec 'varvefs prune --keep-last 1 mnt' /dev/null")
        .exits(1);
    assert_eq!(rig.versions("f").len(), 4);
    rig.shell("echo y | script -qec 'varvefs prune --keep-last 1 mnt' /dev/null")
        .ok();
    assert_eq!(rig.versions("f"), [b"2\n", b"4\n"]);
    rig.shell("varvefs snapshot --delete mnt pin; varvefs prune --keep-within 0 --yes mnt")
        .ok();
    assert_eq!(rig.versions("f"), [b"4\n"]);
    assert!(rig.run(&["prune", "mnt"]).ok().contains("nothing"));
}

#[test]
fn forget_and_compact_give_the_space_back() {
    let rig = Rig::mounted(2, 1);
    fs::write(rig.path("mistake"), noise(1, 8 << 20)).unwrap();
    rig.shell("varvefs snapshot mnt s; rm mnt/mistake").ok();
    rig.run(&["forget", "mnt/mistake"]).fails(1, "--yes");
    rig.shell("varvefs forget --yes mnt/mistake; varvefs compact mnt")
        .ok();
    assert_eq!(
        rig.shell("find mnt/.versions mnt/.versions/.at/s -mindepth 1")
            .ok(),
        ""
    );
    let kib: u64 = rig
        .shell("du -sk --exclude=ballast d0 | cut -f 1")
        .ok()
        .trim()
        .parse()
        .unwrap();
    assert!(kib < 1024, "{kib} KiB");
}

#[test]
fn a_policy_is_inherited_changed_rule_by_rule_and_dropped() {
    let rig = Rig::mounted(1, 0);
    let policy = || rig.run(&["policy", "--json", "mnt/a/b"]).json();
    rig.shell("mkdir -p mnt/a/b").ok();
    let usual = policy();
    assert_eq!(
        (&usual["keep_within"], &usual["set_on"]),
        (&json!(30 * 86_400), &Value::Null)
    );
    rig.shell(
        "varvefs policy --keep none mnt/a; varvefs policy --keep-deleted '2 hours' --reclaim mnt/a",
    )
    .ok();
    let set = policy();
    assert_eq!(
        json!([set["keep_within"], set["keep_deleted"], set["reclaim"]]),
        json!([0, 7200, true])
    );
    assert_eq!(set["set_on"], json!(rig.path("a")));
    rig.run(&["policy", "--inherit", "mnt/a"]).ok();
    assert_eq!(policy(), usual);
}

#[test]
fn colour_follows_the_terminal_and_no_color() {
    let rig = Rig::mounted(1, 0);
    let is_coloured = |line| rig.shell(line).ok().contains('\x1b');
    assert!(is_coloured(
        "NO_COLOR= TERM=xterm script -qec 'varvefs status mnt' /dev/null"
    ));
    assert!(!is_coloured(
        "NO_COLOR=1 TERM=xterm script -qec 'varvefs status mnt' /dev/null"
    ));
    assert!(!is_coloured("NO_COLOR= TERM=xterm varvefs status mnt"));
}

#[test]
fn forgetting_only_the_file_leaves_the_past_of_a_directory_at_its_path() {
    let rig = Rig::mounted(1, 0);
    rig.shell("cd mnt; echo file > p; varvefs snapshot . file; rm p; mkdir p; echo 1 > p/f; varvefs snapshot . folder; echo 2 > p/f").ok();
    for deletion in ["true", "rm -r mnt/p"] {
        rig.shell(&format!(
            "{deletion}; varvefs forget --yes --file-only mnt/p; varvefs compact mnt"
        ))
        .ok();
        assert_eq!(rig.versions("p/f"), [b"1\n", b"2\n"]);
        let shown = rig
            .shell("cd mnt/.versions/.at; ls file; cat folder/p/f")
            .ok();
        assert_eq!(shown, "1\n");
    }
}

#[test]
fn forgetting_only_the_file_follows_no_link_that_has_taken_its_directory_s_place() {
    let rig = Rig::mounted(1, 0);
    rig.shell("cd mnt; mkdir old new; echo 0 > old/a; rm -r old; echo 1 > new/a; echo 2 > new/a; ln -s new old; varvefs forget --yes --file-only old/a; test ! -e .versions/old/a").ok();
    assert_eq!(rig.versions("new/a").len(), 2);
}

#[test]
fn forget_names_a_snapshot_that_would_lose_a_folder_which_was_renamed_since() {
    let rig = Rig::mounted(1, 0);
    rig.shell("cd mnt; mkdir old; echo 1 > old/a; varvefs snapshot . then; mv old new; varvefs forget --dry-run old").fails(0, "out of 1 snapshot, such as then");
}

#[test]
fn prune_warns_of_old_versions_that_were_replaced_only_just_now() {
    let rig = Rig::mounted(1, 0);
    rig.shell("cd mnt; echo original > f; sleep 6; echo locked > f; varvefs prune --dry-run --keep-within 5s .").fails(0, "1 version saved earlier, but replaced only within");
}

#[test]
fn forget_warns_when_it_takes_what_was_saved_under_another_path() {
    let rig = Rig::mounted(1, 0);
    rig.shell("cd mnt; mkdir -p p/sub .Trash; for f in a b p/sub/d; do echo $f > $f; done")
        .ok();
    for (steps, former) in [
        ("mv a a.enc; echo junk > a.enc; rm a.enc; it=a.enc", "a"),
        ("echo junk >> b; mv b b.1; mv b.1 b.2; it=b.2", "b"),
        ("mv p .Trash; rm -r .Trash/p; it=.Trash", "p/sub/d"),
    ] {
        let words = format!(" was {}.", rig.path(former).display());
        rig.shell(&format!(
            "cd mnt; {steps}; echo $it > ../it; varvefs forget --dry-run $it"
        ))
        .fails(0, &words);
        rig.shell("cd mnt; varvefs forget --yes $(cat ../it)")
            .fails(0, &words);
    }
}

#[test]
fn forget_warns_of_no_path_that_was_a_step_of_a_save_or_keeps_its_versions() {
    let rig = Rig::mounted(1, 0);
    for steps in [
        "echo 1 > .f.XYZ; mv .f.XYZ f; echo 2 > f.tmp; mv f.tmp f; rm f",
        "mkdir f; echo 1 > f/a; mv f/a f/b; rm -r f",
        "echo 1 > linked; ln linked f; varvefs snapshot . then; rm f linked",
    ] {
        let ran = rig.shell(&format!("cd mnt; {steps}; varvefs forget --dry-run f"));
        let said = ran.exits(0).stderr;
        assert!(!said.contains("warning: this"), "{steps}: {said}");
        rig.run(&["forget", "--yes", "mnt/f"]).exits(0);
    }
}

#[test]
fn forget_names_a_snapshot_that_shows_an_earlier_version_of_a_present_file() {
    let rig = Rig::mounted(1, 0);
    rig.shell(
        "cd mnt; echo 1 > f; varvefs snapshot . then; echo 2 > f; varvefs forget --dry-run .",
    )
    .fails(0, "a version of ./f out of then");
}
