//! Replays `docs/recovery.md`, a test for each section and in its order. `full.rs` has those on full disks.

use std::fs;

use crate::rig::{Rig, noise, wait_until};

/// A mounted store with a large file, and a check that it still has it.
pub fn with_a_file(data: usize, parity: usize) -> (Rig, impl Fn(&Rig)) {
    let rig = Rig::mounted(data, parity);
    let content = noise(1, 3 << 20);
    fs::write(rig.path("file"), &content).unwrap();
    rig.run(&["sync", "mnt"]).ok();
    (rig, move |rig: &Rig| {
        assert!(fs::read(rig.path("file")).unwrap() == content)
    })
}

/// What `status` prints for a store that is not healthy.
fn complaint(rig: &Rig) -> String {
    rig.run(&["status", "mnt"]).exits(3).stdout
}

#[test]
fn a_dead_disk_is_replaced_or_swapped_in_its_place_or_done_without() {
    let (rig, check) = with_a_file(2, 1);
    rig.remove_node(0);
    assert!(complaint(&rig).contains("node replace"));
    rig.shell("mkdir new; varvefs node replace mnt d0 new; varvefs status mnt")
        .ok();
    rig.remove_node(1);
    rig.shell("mkdir d1; varvefs repair mnt").ok();
    rig.shell("mkdir more; varvefs node add mnt more").ok();
    rig.remove_node(2);
    rig.shell("varvefs node remove mnt d2; varvefs status mnt")
        .ok();
    check(&rig);
}

#[test]
fn half_of_the_nodes_die_under_a_mount_and_nothing_in_memory_is_given_up() {
    let (rig, check) = with_a_file(1, 1);
    rig.run(&["node", "lost", "--yes", "mnt", "d1"])
        .fails(1, "is not lost");
    fs::write(rig.path("late"), noise(2, 100_000)).unwrap();
    rig.remove_node(1);
    assert!(complaint(&rig).contains("node lost"));
    rig.run(&["node", "lost", "mnt", "d1"]).fails(1, "--yes");
    rig.shell("touch mnt/new").fails(1, "Read-only");
    rig.run(&["node", "lost", "--yes", "mnt", "d1"]).ok();
    rig.crash();
    rig.mount(&[]);
    rig.shell("mkdir new; varvefs node replace mnt d1 new; varvefs status mnt")
        .ok();
    assert!(fs::read(rig.path("late")).unwrap() == noise(2, 100_000));
    check(&rig);
}

#[test]
fn half_of_the_nodes_are_read_only_until_the_rest_are_declared_lost() {
    let (rig, check) = with_a_file(1, 1);
    rig.lose(&[0]);
    rig.shell("touch mnt/new").fails(1, "Read-only");
    rig.run(&["repair", "mnt"]).fails(1, "-o degraded");
    assert!(complaint(&rig).contains("-o degraded"));
    rig.unmount();
    rig.mount(&["-o", "degraded"]);
    rig.shell("touch mnt/new; mkdir fresh; varvefs node replace mnt d0 fresh; varvefs status mnt")
        .ok();
    check(&rig);
}

#[test]
fn disks_that_moved_to_another_host_are_found_by_their_labels() {
    let (rig, check) = with_a_file(2, 1);
    rig.shell(
        "varvefs unmount mnt; rm -r catalog; mv d0 c; mv d1 a; mv d2 b
         varvefs mount a b c mnt; varvefs unmount mnt; varvefs mount b mnt; varvefs status mnt",
    )
    .ok();
    check(&rig);
}

#[test]
fn a_mount_after_a_crash_clears_the_dead_one_and_has_what_was_synced() {
    let (rig, check) = with_a_file(2, 1);
    rig.signal(nix::libc::SIGKILL);
    wait_until("the daemon has died", || rig.daemons().is_empty());
    rig.shell("ls mnt").fails(2, "not connected");
    rig.shell("varvefs mount d1 mnt; varvefs status mnt").ok();
    check(&rig);
}

#[test]
fn scrub_reads_the_disks_although_the_shares_are_in_memory() {
    let (rig, _) = with_a_file(2, 1);
    let from_disks = || {
        let io = fs::read_to_string(format!("/proc/{}/io", rig.daemons()[0])).unwrap();
        let bytes = io.lines().find_map(|it| it.strip_prefix("read_bytes: "));
        bytes.unwrap().parse::<u64>().unwrap()
    };
    rig.shell("cat d?/segment-* > /dev/null").ok();
    let before = from_disks();
    rig.run(&["scrub", "mnt"]).ok();
    let is_on_disk = rig.shell("stat -f -c %T d0").ok().trim() != "tmpfs";
    assert_eq!(from_disks() - before >= 9 << 19, is_on_disk);
}

#[test]
fn scrub_heals_rot_and_names_the_files_that_it_cannot() {
    let (rig, check) = with_a_file(2, 1);
    let rot = |nodes: &str| {
        rig.unmount();
        let largest = "$(ls -S $node/segment-* | head -1)";
        let zero = format!("dd if=/dev/zero of={largest} bs=64K seek=4 count=8 conv=notrunc");
        rig.shell(&format!("for node in {nodes}; do {zero}; done"))
            .ok();
        rig.mount(&[]);
    };
    rot("d0");
    assert!(!rig.run(&["scrub", "mnt"]).ok().contains("no damage"));
    rot("d1");
    let status = rig.status();
    assert!(status["nodes"][0]["errors"].as_u64() > Some(0));
    assert!(status["last_scrub"]["healed"].as_u64() > Some(0));
    check(&rig);
    rot("d0 d1 d2");
    let said = rig.run(&["scrub", "mnt"]).exits(4).stdout;
    assert!(said.contains("/mnt/file (version 1)"), "{said}");
    assert!(
        rig.run(&["status", "mnt"])
            .stdout
            .contains("1 file damaged")
    );

    rig.shell("dd if=mnt/file of=rest bs=4K conv=noerror,sync")
        .ok();
    let (rest, whole) = (
        fs::read(rig.scratch.join("rest")).unwrap(),
        noise(1, 3 << 20),
    );
    assert!(rest.iter().zip(&whole).all(|(a, b)| a == b || *a == 0));
    assert!(rest.ends_with(&whole[(3 << 20) - 4096..]));
    rig.shell("echo whole > new; mv new mnt/file; rm mnt/file; varvefs restore mnt/file 2")
        .ok();
    assert_eq!(fs::read(rig.path("file")).unwrap(), b"whole\n");
    rig.run(&["scrub", "mnt"]).exits(4);
    rig.shell("varvefs forget --yes mnt/file; varvefs compact mnt; varvefs scrub mnt")
        .ok();
}

#[test]
fn lost_labels_and_journals_are_written_again() {
    let (rig, check) = with_a_file(2, 2);
    rig.shell(
        "varvefs unmount mnt; rm d0/label d1/journal-* d3/label d3/journal-*
         head -c 500 /dev/urandom > d1/label; : > d2/label; truncate -s 400 d0/journal-*",
    )
    .ok();
    rig.try_mount(&[]).fails(0, "recognised by its other files");
    rig.run(&["status", "mnt"]).ok();
    rig.shell("rm d0/label").ok();
    wait_until("it has a label", || rig.nodes[0].join("label").exists());
    rig.wait_until_healthy();
    rig.lose(&[2]);
    check(&rig);
}

#[test]
fn journals_that_are_all_cut_are_refused_until_the_loss_is_accepted() {
    let (rig, check) = with_a_file(2, 1);
    rig.shell(
        "varvefs unmount mnt; length=$(stat -c %s d0/journal-*); varvefs mount d0 mnt
         head -c 1M /dev/urandom > mnt/later; varvefs unmount mnt; truncate -s $length d?/journal-*",
    )
    .ok();
    let shares = || rig.shell("cksum d?/segment-*").ok();
    let before = shares();
    rig.try_mount(&[])
        .fails(4, "lack changes that were acknowledged");
    rig.mount(&["-o", "salvage"]);
    check(&rig);
    rig.unmount();
    rig.mount(&["-o", "degraded"]);
    rig.unmount();
    rig.mount(&[]);
    let said = rig.run(&["status", "mnt"]).ok();
    assert!(said.contains("no record accounts for"), "{said}");
    assert_eq!(shares(), before);
    rig.shell("echo new > mnt/later; varvefs sync mnt").ok();
    check(&rig);
}

#[test]
fn a_disk_from_a_backup_that_was_used_is_left_untouched_until_it_is_emptied() {
    let (rig, check) = with_a_file(2, 1);
    rig.shell(
        "varvefs unmount mnt; mkdir backup; cp -a d? backup
         for i in 1 2 3; do varvefs mount backup/d? mnt; echo $i > mnt/theirs; varvefs unmount mnt; done
         varvefs mount d0 mnt; echo new > mnt/ours; varvefs unmount mnt; rm -r d2; cp -a backup/d2 .",
    )
    .ok();
    let foreign = || rig.shell("cksum d2/* backup/*/*").ok();
    let before = foreign();
    for nodes in ["d0 d1 d2", "d1", "d2"] {
        rig.shell(&format!("varvefs mount {nodes} mnt; echo more >> mnt/ours"))
            .fails(0, "left alone");
        assert!(complaint(&rig).contains("d2 has changes that the other nodes lack"));
        rig.unmount();
    }
    assert_eq!(foreign(), before);
    rig.mount(&[]);
    rig.shell("rm d2/*; varvefs repair mnt; grep new mnt/ours")
        .ok();
    check(&rig);
}

#[test]
fn of_two_halves_that_were_both_written_one_is_copied_out_and_emptied() {
    let (rig, check) = with_a_file(1, 1);
    rig.shell(
        "varvefs unmount mnt
         alone() { mv $2 away; varvefs mount -o degraded $1 mnt; touch mnt/on-$1; varvefs unmount mnt; mv away $2; }
         alone d0 d1; alone d1 d0",
    )
    .ok();
    rig.try_mount(&[]).fails(1, "two parts");
    rig.shell(
        "mv d0 away; varvefs mount -o ro d1 mnt; cp mnt/on-d1 .; varvefs unmount mnt; mv away d0
         rm d1/*; varvefs mount d0 mnt; varvefs repair mnt; ls mnt/on-d0",
    )
    .ok();
    check(&rig);
}

#[test]
fn a_copy_of_a_dying_disk_serves_as_that_node() {
    let (rig, check) = with_a_file(2, 1);
    rig.shell("varvefs unmount mnt; cp -a d0 rescued; rm -r d0 d1 catalog; : > rescued/label")
        .ok();
    rig.try_mount(&[]).fails(4, "these are absent");
    rig.run(&["mount", "rescued", "d2", "mnt"]).ok();
    check(&rig);
}

/// Three of six nodes are left. They have none of the large file whole, but some of the small ones.
fn beyond_parity() -> Rig {
    let (rig, _) = with_a_file(4, 2);
    rig.shell(
        r#"mkdir mnt/small
        for name in 'a\x2d' $'b\n' $'caf\xe9' 'file (version 2)'; do head -c 1M /dev/urandom >"mnt/$name"; done"#,
    )
    .ok();
    for number in 0..100 {
        fs::write(rig.path(format!("small/{number}")), noise(number, 20_000)).unwrap();
    }
    rig.shell("varvefs compact mnt; varvefs unmount mnt; rm -r d0 d2 d4 catalog")
        .ok();
    rig.try_mount(&[]).fails(4, "-o salvage");
    rig
}

/// The small files that can be read. Each must be right.
fn whole_files(rig: &Rig) -> Vec<u64> {
    let is_whole = |number: &u64| {
        let read = fs::read(rig.path(format!("small/{number}")));
        read.inspect(|it| assert!(*it == noise(*number, 20_000)))
            .is_ok()
    };
    (0..100).filter(is_whole).collect()
}

#[test]
fn with_too_many_nodes_gone_salvage_names_what_is_lost_and_writes_nothing() {
    let rig = beyond_parity();
    let nodes = || rig.shell("cksum d?/*").ok();
    let before = nodes();
    rig.mount(&["-o", "salvage"]);
    assert_eq!(rig.path("small").read_dir().unwrap().count(), 100);
    let (whole, listed) = (
        whole_files(&rig),
        rig.run(&["scrub", "mnt"]).exits(4).stdout,
    );
    for number in 0..100 {
        let is_listed = listed.contains(&format!("/small/{number} "));
        assert_ne!(is_listed, whole.contains(&number), "{number}");
    }
    let found = rig
        .run(&["find", "--damaged", "--json", "*", "mnt/small"])
        .json();
    assert_eq!(found.as_array().unwrap().len(), 100 - whole.len());
    rig.shell("rsync -a mnt/ out/").fails(23, "mnt/file");
    let copied = rig.scratch.join("out/small").read_dir().unwrap().count();
    assert!(copied == whole.len() && copied > 0);
    rig.unmount();
    assert_eq!(nodes(), before);
}

#[test]
fn with_too_many_nodes_gone_the_store_goes_on_with_what_is_left() {
    let replace = "mkdir new$i; varvefs node replace mnt d$i new$i || test $? = 4";
    let ways = [
        (&format!("for i in 0 2 4; do {replace}; done")[..], ""),
        (
            "varvefs reshape --data 2 --parity 1 mnt || test $? = 4",
            "for i in 0 2 4; do varvefs node remove mnt d$i; done",
        ),
    ];
    for (first, last) in ways {
        let rig = beyond_parity();
        rig.mount(&["-o", "degraded"]);
        let whole = whole_files(&rig);
        rig.shell(first).ok();
        rig.shell(
            r#"varvefs scrub mnt > damaged.txt || test $? = 4
            sed -En 's/ \(versions? [-0-9, ]+\)$//; s/^damaged: //p' damaged.txt | while IFS= read -r escaped; do
                printf -v path %b "$escaped"
                if [[ -f $path && ! -L $path ]]; then cat "$path" > /dev/null || rm -f "$path"; fi
                varvefs forget --yes --file-only "$path"
            done
            varvefs compact mnt"#,
        )
        .ok();
        rig.shell(last).ok();
        rig.shell(
            "varvefs repair mnt; varvefs scrub mnt; head -c 1M /dev/urandom > mnt/new
             varvefs unmount mnt; varvefs mount d1 mnt; varvefs status mnt",
        )
        .ok();
        assert_eq!(whole_files(&rig), whole);
    }
}

#[test]
fn a_reader_and_a_writer_keep_each_other_out_but_readers_share() {
    let (rig, _) = with_a_file(2, 1);
    rig.shell("mkdir other third; varvefs mount -o ro d1 other")
        .fails(1, "already mounted");
    rig.shell("varvefs unmount mnt; varvefs mount -o ro d1 other; varvefs mount -o ro d2 third")
        .ok();
    rig.try_mount(&[]).fails(1, "already mounted");
    rig.shell("cmp other/file third/file").ok();
}

#[test]
fn a_full_store_that_has_lost_too_many_nodes_goes_on_without_new_ones() {
    let rig = Rig::empty(6);
    rig.shell("for d in d?; do mount -t tmpfs -o size=20m none $d; done")
        .ok();
    rig.init(&["--data", "4", "--parity", "2"]);
    rig.mount(&[]);
    rig.shell("head -c 200M /dev/urandom > mnt/fill")
        .fails(1, "No space");
    rig.unmount();
    rig.shell("umount d0 d1 d2").ok();
    rig.mount(&["-o", "degraded"]);
    let reshape = rig.run(&["reshape", "--data", "2", "--parity", "1", "mnt"]);
    assert!(reshape.stderr.contains("the change is made"), "{reshape:?}");
    rig.shell("head -c 1M /dev/urandom > mnt/more")
        .fails(1, "No space");
    assert_eq!(rig.status()["space"]["free_bytes"], 0);
    rig.shell(
        "rm mnt/fill; varvefs forget --yes mnt/fill; varvefs compact mnt
        for d in d0 d1 d2; do varvefs node remove mnt $d; done
        head -c 9M /dev/urandom > mnt/new; varvefs repair mnt; varvefs status mnt",
    )
    .ok();
}

#[test]
fn a_mount_says_when_the_nodes_have_gone_back_behind_what_the_host_has_seen() {
    let (rig, check) = with_a_file(2, 1);
    rig.shell(
        "varvefs unmount mnt; mkdir backup; cp -a d? backup; varvefs mount d0 mnt
         echo later > mnt/later; varvefs unmount mnt; rm -r d?; mv backup/d? .",
    )
    .ok();
    rig.shell("varvefs mount d0 mnt")
        .fails(0, "is now in an earlier state");
    check(&rig);
    rig.crash();
    let said = rig.shell("varvefs mount d0 mnt").exits(0).stderr;
    assert!(!said.contains("earlier state"), "{said}");
}

#[test]
fn a_rebuild_that_meets_rot_says_so_and_the_old_disk_heals_it() {
    for flags in ["", "--encrypt --key-file key"] {
        let rig = Rig::empty(3);
        let key = flags.trim_start_matches("--encrypt");
        rig.shell(&format!(
            "echo a passphrase > key; chmod 600 key; varvefs init {flags} d?; varvefs mount {key} d0 mnt
             head -c 3M /dev/urandom | tee original > mnt/file; varvefs unmount mnt
             dd if=/dev/urandom of=$(ls -S d0/segment-* | head -1) bs=4K seek=9 count=1 conv=notrunc
             mv d1 old; mkdir new empty; varvefs mount {key} d0 mnt; cksum old/* > sums"
        ))
        .ok();
        rig.shell("varvefs node replace mnt d1 new")
            .fails(4, "scrub --from");
        rig.shell(&format!("varvefs unmount mnt; varvefs mount {key} d0 mnt"))
            .ok();
        assert!(
            !rig.run(&["repair", "mnt"])
                .fails(0, "scrub --from")
                .stdout
                .contains("healthy")
        );
        rig.shell("varvefs scrub --from empty mnt")
            .fails(1, "has no shares");
        rig.shell("varvefs scrub --from d2 mnt")
            .fails(4, "could not be healed");
        rig.shell(&format!(
            "varvefs scrub --from old mnt; cksum old/* | cmp - sums; varvefs unmount mnt
             mv d2 gone; varvefs mount {key} d0 mnt; cmp original mnt/file"
        ))
        .ok();
        let status = rig.status();
        let nodes = status["nodes"].as_array().unwrap();
        let new = nodes
            .iter()
            .find(|it| it["path"].as_str().unwrap().ends_with("new"));
        assert!(
            new.unwrap()["errors"] == 0 && status["met_damage"] == false,
            "{status}"
        );
    }
}

#[test]
fn a_connected_disk_keeps_the_shares_that_a_replacement_could_not_rebuild() {
    for is_unplugged in [false, true] {
        let (rig, check) = with_a_file(2, 1);
        rig.shell(
            "varvefs unmount mnt; cp -a d1 sound; mkdir new
             for d in d0 d1; do dd if=/dev/urandom of=$(ls -S $d/segment-* | head -1) bs=4K seek=9 count=1 conv=notrunc; done
             varvefs mount d0 mnt",
        )
        .ok();
        rig.shell("varvefs node replace mnt d1 new")
            .fails(4, "still holds shares that are damaged");
        rig.shell(match is_unplugged {
            false => "share=$(ls -S sound/segment-* | head -1); dd if=$share of=d1/${share#*/} conv=notrunc
                      varvefs scrub mnt; varvefs node replace mnt d1 new",
            true => "mv d1 old; varvefs node replace mnt d1 new; varvefs scrub --from sound mnt",
        })
        .ok();
        assert_eq!(rig.status()["nodes"].as_array().unwrap().len(), 3);
        check(&rig);
    }
}

#[test]
fn a_disk_that_returns_to_a_failed_store_keeps_its_older_copies_until_the_loss_is_accepted() {
    let rig = Rig::mounted(3, 1);
    rig.shell(
        "for f in a b; do head -c 2M /dev/urandom > mnt/$f; done; varvefs unmount mnt; mv d1 away; varvefs mount d0 mnt
         rm mnt/b; varvefs forget --yes mnt/b; varvefs compact mnt; varvefs unmount mnt; mv d2 dead; mv away d1; cksum d1/* > sums",
    )
    .ok();
    rig.shell("varvefs mount d0 mnt")
        .fails(0, "has older copies");
    rig.shell("touch mnt/new").fails(1, "Read-only");
    rig.shell("varvefs unmount mnt; cksum d1/* | cmp - sums; varvefs mount -o degraded d0 mnt; touch mnt/new")
        .ok();
}
