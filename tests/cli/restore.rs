//! `restore` of files, deleted files and whole trees.

use crate::rig::Rig;

const TREE: &str = "mkdir -p mnt/t/{private,empty,was-dir}; cd mnt/t
    echo one > a; echo two > private/b; echo three > was-file; echo four > same; ln a hard; ln -s a soft
    mkfifo pipe; truncate -s 1G sparse; echo end >> sparse; echo five > tool
    setfattr -n user.note -v kept a; setfacl -m u:65534:r private/b
    chown 65534:65534 private/b; chmod 700 private; chmod 4755 tool; touch -d 2001-02-03 a empty";

const WRECK: &str = "cd mnt/t; rm -r private empty was-dir hard soft pipe was-file sparse
    echo locked > a; setfattr -x user.note a; mv a a.locked; chmod 600 tool
    mkdir -p was-file/x; echo new > was-file/x/y; echo new > was-dir; ln -s /etc private";

fn listing(rig: &Rig) -> String {
    rig.shell(
        r"cd mnt/t; find . -printf '%p %y %m %U:%G %T@ %l\n' | sort
        find . -type f -printf '%p %n %s\n' | sort; find . -type f | sort | xargs tail -c 9
        find . ! -type l | sort | xargs getfattr -d -m -",
    )
    .ok()
}

#[test]
fn a_wrecked_tree_comes_back_exactly_and_the_restore_can_be_undone() {
    let rig = Rig::mounted(2, 1);
    rig.shell(TREE).ok();
    let good = listing(&rig);
    let moment = jiff::Timestamp::now().to_string();
    // Within a second, only a snapshot holds on to each time that a directory has had.
    rig.run(&["snapshot", "mnt", "good"]).ok();
    rig.shell(WRECK).ok();
    let wrecked = listing(&rig);
    rig.run(&["snapshot", "mnt", "wrecked"]).ok();

    let planned = rig
        .run(&["restore", "--dry-run", "--at", &moment, "mnt/t"])
        .ok();
    assert!(
        planned.contains("remove") && !planned.contains("same"),
        "{planned}"
    );
    assert_eq!(listing(&rig), wrecked);

    let ran = rig.run(&["restore", "--at", &moment, "mnt/t"]).exits(0);
    assert_eq!(listing(&rig), good);
    assert_eq!(rig.versions("t/same").len(), 1);
    assert!(
        !rig.shell("varvefs log mnt")
            .ok()
            .contains(".varvefs-restore")
    );

    rig.shell(ran.stderr.strip_prefix("To undo: ").unwrap())
        .ok();
    assert_eq!(listing(&rig), wrecked);
}

#[test]
fn a_file_goes_back_one_save_or_to_a_number_or_a_snapshot_as_a_new_save() {
    let rig = Rig::mounted(1, 0);
    rig.shell(
        "for i in 1 2 3; do echo $i > mnt/f; done; varvefs snapshot mnt s
               varvefs restore mnt/f; varvefs restore mnt/f 1; varvefs restore mnt/f s",
    )
    .ok();
    assert_eq!(rig.versions("f").concat(), b"1\n2\n3\n2\n1\n3\n");
}

#[test]
fn what_was_deleted_comes_back_with_its_parents_and_their_modes() {
    let rig = Rig::mounted(1, 0);
    rig.shell("mkdir -p mnt/a/b mnt/c/d; chmod 700 mnt/a; echo 1 | tee mnt/a/b/{f,g} mnt/c/{h,d/i}; rm -r mnt/{a,c}").ok();
    rig.shell("varvefs restore mnt/a/b/f; varvefs restore mnt/c")
        .ok();
    let found = rig.shell("cd mnt; stat -c %a a; grep -r 1 | sort").ok();
    assert_eq!(found, "700\na/b/f:1\nc/d/i:1\nc/h:1\n");
}

#[test]
fn where_no_history_is_kept_nothing_is_replaced_without_yes() {
    let rig = Rig::mounted(1, 0);
    rig.shell("echo old > mnt/f; varvefs snapshot mnt s; varvefs policy --keep none mnt; echo new > mnt/f").ok();
    rig.run(&["restore", "--at", "s", "mnt"]).fails(1, "--yes");
    assert_eq!(
        rig.shell("cat mnt/f; varvefs restore -y --at s mnt >/dev/null; cat mnt/f")
            .ok(),
        "new\nold\n"
    );
}

#[test]
fn another_filesystem_mounted_in_the_tree_is_left_alone() {
    let rig = Rig::mounted(1, 0);
    rig.shell(
        "varvefs snapshot mnt s; mkdir mnt/usb; mount -t tmpfs none mnt/usb; echo kept > mnt/usb/f",
    )
    .ok();
    rig.run(&["restore", "--at", "s", "mnt"])
        .fails(1, "mounted here");
    assert_eq!(rig.shell("cat mnt/usb/f").ok(), "kept\n");
}

#[test]
fn a_restore_whose_result_fits_a_quota_succeeds_and_one_that_does_not_leaves_the_file() {
    let rig = Rig::mounted(2, 1);
    rig.shell(
        "head -c 800K /dev/urandom > old; cd mnt; mkdir -p q/a q/z; varvefs quota q 1MiB; cp ../old q/a/f; varvefs snapshot . then
         mv q/a/f q/z/f; varvefs restore --at then q; cmp ../old q/a/f; test ! -e q/z/f
         for path in q q/a/f; do head -c 800K /dev/urandom > q/a/f; varvefs restore --at then $path; cmp ../old q/a/f; done
         echo small > q/a/f; head -c 800K /dev/urandom > q/z/other",
    )
    .ok();
    rig.run(&["restore", "--at", "then", "mnt/q/a"])
        .fails(1, "uota exceeded");
    assert_eq!(rig.shell("ls -A mnt/q/a; cat mnt/q/a/f").ok(), "f\nsmall\n");
}

#[test]
fn a_restore_leaves_nothing_behind_in_an_append_only_directory() {
    let rig = Rig::mounted(2, 1);
    rig.shell("cd mnt; mkdir d; echo 1 > d/f; echo 2 > d/f; chattr +a d")
        .ok();
    rig.run(&["restore", "mnt/d/f", "1"])
        .fails(1, "append-only");
    assert_eq!(rig.shell("ls -A mnt/d").ok(), "f\n");
}

#[test]
fn a_damaged_version_replaces_nothing_and_comes_back_only_with_a_warning() {
    let rig = Rig::mounted(2, 1);
    rig.shell("head -c 8M /dev/urandom > mnt/f; echo good > mnt/f")
        .ok();
    rig.unmount();
    rig.shell("for f in $(find d[01] -name 'segment-*' -size +2M); do dd if=/dev/zero of=$f bs=64k seek=5 count=4 conv=notrunc; done").ok();
    rig.mount(&[]);
    rig.run(&["restore", "mnt/f", "1"])
        .fails(4, "cannot be read whole");
    assert_eq!(rig.shell("cat mnt/f").ok(), "good\n");
    assert!(
        rig.run(&["status", "mnt"])
            .stdout
            .starts_with("healthy: some data is damaged")
    );
    rig.run(&["scrub", "mnt"]).exits(4);
    let status = rig.run(&["status", "mnt"]).stdout;
    assert!(
        status.lines().nth(1).unwrap().contains("1 file damaged"),
        "{status}"
    );
    rig.shell("rm mnt/f; varvefs restore mnt/f 1")
        .fails(0, "is damaged");
}

#[test]
fn no_more_is_given_up_than_a_cap_on_history_can_keep() {
    let rig = Rig::mounted(1, 0);
    rig.shell("cd mnt; mkdir d; varvefs policy --max-history 5MiB d; varvefs snapshot . then; for f in a b; do head -c 3M /dev/urandom > d/$f; done; cat d/* | cksum > ../sum").ok();
    let ran = rig
        .run(&["restore", "--at", "then", "mnt/d"])
        .fails(1, "d/b: left alone, since the cap");
    let undo = ran
        .stderr
        .lines()
        .find_map(|it| it.split_once("To undo: "))
        .unwrap()
        .1;
    rig.shell(&format!(
        "test ! -e mnt/d/a; varvefs compact mnt; {undo}; cat mnt/d/* | cksum | cmp - sum"
    ))
    .ok();
    rig.shell("varvefs restore --yes --at then mnt/d; rmdir mnt/d")
        .ok();
}

#[test]
fn links_and_empty_directories_are_not_given_up_where_no_history_is_kept() {
    let rig = Rig::mounted(1, 0);
    rig.shell("cd mnt; mkdir d; varvefs policy --keep none d; ln -s 1 d/current; varvefs snapshot . then; ln -sfn 2 d/current; ln -s x d/link; mkdir d/empty").ok();
    rig.run(&["restore", "--at", "then", "mnt/d"])
        .fails(1, "3 paths could not");
    assert_eq!(
        rig.shell("cd mnt/d; echo * $(readlink current)").ok(),
        "current empty link 2\n"
    );
}

#[test]
fn the_undo_brings_back_what_an_open_file_had_not_saved() {
    let rig = Rig::mounted(1, 0);
    for (name, path) in [("tree", "tree"), ("file", "file/log")] {
        let script = format!(
            "cd mnt; mkdir {name}; echo 1 > {name}/log; varvefs snapshot . {name} >&2; exec 7>> {name}/log; echo 2 >&7
            undo=$(varvefs restore --at {name} {path} 2>&1 | sed -n 's/.*To undo: //p'); exec 7>&-
            cat {name}/log; $undo >&2; cat {name}/log"
        );
        assert_eq!(rig.shell(&script).ok(), "1\n1\n2\n");
    }
}

#[test]
fn a_directory_that_was_moved_away_comes_back_with_its_rules() {
    let rig = Rig::mounted(1, 0);
    rig.shell("cd mnt; mkdir -p p/{tax,cache} .Trash; echo 1 > p/tax/t; varvefs policy --keep all --archive p/tax; varvefs policy --keep none p/cache; varvefs snapshot . then").ok();
    for steps in [
        "mv p/tax p/oops; varvefs restore --at then p",
        "varvefs snapshot . later; mv p .Trash; varvefs restore --at later p/tax/t",
    ] {
        rig.shell(&format!("cd mnt; {steps}")).ok();
        let policy = rig.run(&["policy", "--json", "mnt/p/tax"]).json();
        assert!(
            policy["keep_within"].is_null() && policy["archive"] == true,
            "{policy}"
        );
    }
    rig.run(&["restore", "--at", "then", "mnt/p"])
        .fails(0, "p/cache: it had a policy of its own");
}

#[test]
fn a_hard_link_that_cannot_be_joined_again_is_named() {
    let rig = Rig::mounted(1, 0);
    rig.shell("cd mnt; mkdir d; echo 1 > d/f; ln d/f out; varvefs snapshot . then; echo 2 > out; varvefs restore --at then d").fails(0, "d/f had hard links");
}

#[test]
fn what_was_deleted_comes_back_although_a_directory_above_was_renamed_since() {
    let rig = Rig::mounted(1, 0);
    for (number, (steps, command)) in [
        ("rm -r a/sub; mv a b", "--missing b"),
        ("rm -r a/sub; mv a b", "b/sub"),
        (
            "rm a/sub/f; mv a/sub a/x; rmdir a/x/empty; mv a/x a/sub; mv a b",
            "--missing .",
        ),
        ("rm -r a/sub; mv a b; rm -r b", "b/sub"),
    ]
    .into_iter()
    .enumerate()
    {
        let ran = rig.shell(&format!(
            "mkdir -p mnt/{number}/a/sub/empty; cd mnt/{number}; echo mine > a/sub/f; {steps}
             varvefs restore {command} > /dev/null; cat b/sub/f; test -d b/sub/empty"
        ));
        let ran = ran.exits(0);
        assert!(
            ran.stdout == "mine\n" && !ran.stderr.contains("warning"),
            "{steps}: {ran:?}"
        );
    }
}

#[test]
fn what_went_to_a_trash_inside_the_tree_counts_as_missing() {
    let rig = Rig::mounted(1, 0);
    let listed = rig.shell(
        "cd mnt; mkdir -p d/sub .Trash-0/files; echo a > d/a; echo b > d/sub/b; echo c > d/c
         mv d/a d/sub .Trash-0/files; mv d/c d/renamed; varvefs restore --missing . > /dev/null; find d -type f | sort",
    );
    assert_eq!(listed.exits(0).stdout, "d/a\nd/renamed\nd/sub/b\n");
}

#[test]
fn a_quota_that_does_not_come_back_is_named_and_costs_no_other_rule() {
    let rig = Rig::mounted(1, 0);
    rig.shell(
        "cd mnt; mkdir d; varvefs quota d 1MiB; varvefs policy --keep none --archive d; varvefs snapshot . then
         mv d e; varvefs restore --at then d",
    )
    .fails(0, "d: it had a quota of 1.0 MiB");
    assert_eq!(
        rig.run(&["policy", "--json", "mnt/d"]).json()["archive"],
        true
    );
}

#[test]
fn undoing_deletions_revives_no_lock_and_no_journal_that_its_database_has_outlived() {
    let rig = Rig::mounted(1, 0);
    for mode in ["delete", "wal"] {
        let ran = rig.shell(&format!(
            "mkdir mnt/{mode}; cd mnt/{mode}; mkdir d; cd d; echo kept | tee Cargo.lock travel travel-journal > /dev/null
             sqlite3 db 'pragma journal_mode={mode}; create table t(x)' > /dev/null
             for i in 1 2 3; do sqlite3 db 'insert into t values(randomblob(9000))'; done
             git init -q; git add travel; git -c user.name=a -c user.email=a@b commit -qm1
             cd ..; rm -r d; varvefs restore d >&2; rm d/Cargo.lock d/travel-journal; varvefs restore --missing d >&2
             sqlite3 d/db 'select count(*) from t'; find d -name '*.lock' -o -name '*-journal' | sort"
        ));
        let ran = ran.fails(0, "d/db-journal was not brought back");
        assert_eq!(ran.stdout, "3\nd/Cargo.lock\nd/travel-journal\n", "{ran:?}");
    }
}

#[test]
fn a_database_that_was_deleted_while_in_use_comes_back_with_its_log() {
    let rig = Rig::mounted(1, 0);
    for (number, command) in ["d", "--missing ."].into_iter().enumerate() {
        let ran = rig.shell(&format!(
            "mkdir -p mnt/{number}/d; cd mnt/{number}
             printf '%s\\n' 'pragma journal_mode=wal;' 'create table t(x);' 'insert into t values(7);' '.shell rm -r d' | sqlite3 d/db > /dev/null
             varvefs restore {command} >&2; sqlite3 d/db 'select x from t'"
        ));
        assert_eq!(ran.ok(), "7\n");
    }
}

#[test]
fn a_restore_names_a_file_that_a_program_goes_on_writing_to() {
    let rig = Rig::mounted(1, 0);
    let ran = rig.shell(
        "cd mnt; echo 1 | tee log calm; varvefs snapshot . then; exec 3>> log 4>> calm; echo 2 >&3
         varvefs restore --at then . 3>&- 4>&-",
    );
    let ran = ran.fails(0, "log is open in a program");
    assert!(!ran.stderr.contains("calm"), "{ran:?}");
}

#[test]
fn a_file_whose_past_is_gone_is_not_removed_as_if_it_were_new() {
    let rig = Rig::mounted(1, 0);
    for (number, (steps, left)) in [
        ("varvefs snapshot ../.. then; then=then; echo 2 >> sub/f; varvefs forget --yes sub/f", "sub"),
        ("then=$(date +@%s.%N); mv sub moved; echo 2 >> moved/f; varvefs prune --yes --keep-last 1 .; varvefs compact .", "moved"),
        ("then=$(date +@%s.%N); sed -i s/1/2/ sub/f; mv sub moved; varvefs prune --yes --keep-last 1 .; varvefs compact .", "moved"),
        ("varvefs snapshot ../.. later; then=later; mv sub moved; varvefs forget --yes . 2>&1 | grep 'renamed or deleted in it'", "moved"),
    ]
    .into_iter()
    .enumerate()
    {
        let ran = rig.shell(&format!(
            "mkdir -p mnt/{number}/d/sub; cd mnt/{number}/d; echo 1 > sub/f; {{ {steps}; }} >&2; echo new > {left}/new
             varvefs restore --at $then . >&2; find . -type f"
        ));
        assert_eq!(ran.fails(0, "f was left alone").stdout, format!("./{left}/f\n"));
    }
}

#[test]
fn a_log_does_not_come_back_beside_a_database_that_was_restored_since() {
    let rig = Rig::mounted(1, 0);
    let ran = rig.shell(
        "cd mnt; sqlite3 db 'pragma journal_mode=wal; create table t(x)' > /dev/null
         for i in 1 2; do sqlite3 db 'insert into t values(randomblob(9000))'; done
         sleep 0.1; varvefs restore db 1 >&2; varvefs restore --missing . >&2; ls",
    );
    assert_eq!(ran.fails(0, "db-wal was not brought back").stdout, "db\n");
    rig.shell("cd mnt; varvefs restore db-wal; varvefs restore db 2")
        .fails(0, "SQLite will apply");
}

#[test]
fn a_file_that_was_emptied_and_deleted_at_once_comes_back_with_its_bytes() {
    let rig = Rig::mounted(1, 0);
    for (number, command) in ["d/f", "--missing d"].into_iter().enumerate() {
        let ran = rig.shell(&format!(
            "mkdir -p mnt/{number}/d; cd mnt/{number}; echo good > d/f; : > d/f; rm d/f; varvefs restore {command} >&2; cat d/f"
        ));
        assert_eq!(ran.ok(), "good\n", "{command}");
    }
}

#[test]
fn a_restore_says_when_its_path_leads_through_a_link_in_the_store() {
    let rig = Rig::mounted(1, 0);
    rig.shell("cd mnt; mkdir a b; echo 1 > a/f; echo 2 > b/f; varvefs snapshot . then; rm -r a; ln -s b a; varvefs restore --at then a/f")
        .fails(0, "a is a symbolic link now");
}

#[test]
fn what_is_missing_is_found_where_folders_were_swapped_or_trashed() {
    let rig = Rig::mounted(1, 0);
    for (number, (steps, command)) in [
        (
            "mv d ../.Trash/one; mv new d; rm -r ../.Trash/one",
            "--missing d",
        ),
        ("rm d/f; mv d ../.Trash/two", "--missing ."),
        (
            "echo mine > new/f; rm d/f new/f; mv d old; mv new d",
            "--missing d",
        ),
        ("mv d 2020; mv new 2021; rm -r 202?", "2020 2021; mv 2020 d"),
    ]
    .into_iter()
    .enumerate()
    {
        let ran = rig.shell(&format!(
            "mkdir -p mnt/.Trash mnt/{number}/{{d,new}}; cd mnt/{number}; echo mine > d/f; {steps}
             {{ varvefs restore {command}; }} > /dev/null; cat d/f"
        ));
        let ran = ran.exits(0);
        assert!(
            ran.stdout == "mine\n" && !ran.stderr.contains("warning"),
            "{steps}: {ran:?}"
        );
    }
}

#[test]
fn a_log_does_not_come_back_beside_the_database_of_another_folder() {
    let rig = Rig::mounted(1, 0);
    rig.shell(
        "cd mnt; mkdir app backup; for d in backup app; do sqlite3 $d/db 'pragma journal_mode=wal; create table t(x)'; done
         rm -r app; mv backup app; varvefs restore --missing app; test ! -e app/db-wal",
    )
    .fails(0, "db-wal was not brought back");
}

#[test]
fn the_state_of_a_repository_comes_back_only_with_the_repository() {
    let rig = Rig::mounted(1, 0);
    let ran = rig.shell(
        "cd mnt; git init -q a; git init -q b; for it in a b; do echo 1 > $it/.git/shallow; done
         rm -r a/.git/shallow b; varvefs restore --missing . > /dev/null; ls ?/.git/shallow",
    );
    assert_eq!(ran.ok(), "b/.git/shallow\n");
}

#[test]
fn restoring_one_file_says_that_its_other_names_change_too() {
    let rig = Rig::mounted(1, 0);
    let ran =
        rig.shell("cd mnt; echo 1 > f; echo 2 > f; ln f other; varvefs restore f >&2; cat other");
    assert_eq!(ran.fails(0, "f has other hard links").stdout, "1\n");
}
