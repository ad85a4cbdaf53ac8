//! What people do on the day that they need something back.

use crate::rig::Rig;

fn mounted(script: &str) -> Rig {
    let rig = Rig::mounted(1, 0);
    rig.shell(&format!("cd mnt; {script}")).ok();
    rig
}

#[test]
fn each_time_in_a_log_names_the_version_beside_it() {
    let rig = mounted("for i in {1..30}; do echo $i > f; done");
    for row in rig.run(&["log", "mnt/f"]).ok().lines().skip(1) {
        let words = Vec::from_iter(row.split_whitespace());
        let time = words[1..3].join(" ");
        assert_eq!(rig.run(&["cat", "mnt/f", &time]).ok().trim(), words[0]);
        let listed = rig
            .run(&["log", "--json", "--since", &time, "--until", &time, "mnt/f"])
            .json();
        assert_eq!(
            listed.as_array().unwrap().last().unwrap()["version"].to_string(),
            words[0]
        );
    }
}

#[test]
fn a_restore_names_what_was_pruned_and_does_not_remove_it() {
    let rig = mounted(
        "mkdir t; cd t; for f in edited replaced same; do echo old > $f; done; date +@%s.%N > ../../then
         echo new > edited; echo new > tmp; mv tmp replaced; echo new > added
         varvefs prune --yes --keep-last 1 .; varvefs compact .",
    );
    let said = rig
        .shell("varvefs restore --at $(cat then) mnt/t")
        .exits(0)
        .stderr;
    let warnings = Vec::from_iter(said.lines().filter(|it| it.contains("warning:")));
    assert!(
        matches!(warnings[..], [a, b] if a.contains("t/edited") && b.contains("t/replaced")),
        "{said}"
    );
    assert_eq!(rig.shell("ls mnt/t").ok(), "edited\nreplaced\nsame\n");
}

#[test]
fn a_restore_names_a_file_that_was_being_written_and_a_moment_when_none_was() {
    let rig = mounted("echo first > db; echo calm > other");
    let ran = rig.shell(
        "exec 3>> mnt/db; echo second >&3; then=$(date +@%s.%N)
         varvefs restore -n --at $then mnt; sleep 1.1; exec 3>&-
         varvefs compact mnt; varvefs restore -n --at $then mnt",
    );
    assert_eq!(
        ran.stderr
            .matches("warning: mnt/db was being written")
            .count(),
        2,
        "{ran:?}"
    );
    assert!(!ran.stderr.contains("other"), "{ran:?}");
    let calm = ran
        .stderr
        .rsplit_once("being written at ")
        .unwrap()
        .1
        .trim_end_matches(['.', '\n']);
    let ran = rig.run(&["cat", "mnt/db", calm]);
    assert_eq!((&*ran.stdout, &*ran.stderr), ("first\n", ""));
}

#[test]
fn a_folder_comes_back_whole_however_slowly_it_went_and_whatever_was_open() {
    let rig = mounted(
        "mkdir -p t/sub; echo a > t/a; echo b > t/b; exec 3> t/sub/open; echo written >&3
         rm t/a; sleep 2.1; rm -r t; exec 3>&-; varvefs restore t",
    );
    assert_eq!(
        rig.shell("cd mnt/t; cat a b sub/open").ok(),
        "a\nb\nwritten\n"
    );
}

#[test]
fn only_what_is_missing_comes_back_and_a_copy_leaves_the_path_alone() {
    let rig = mounted(
        "mkdir -p t/sub; for f in a b sub/c; do echo old > t/$f; done; varvefs snapshot . s
         rm -r t/a t/sub; echo new > t/b; echo new > t/added",
    );
    let all = |folder: &str| rig.shell(&format!("cd {folder}; grep -r . | sort")).ok();
    rig.shell("mkdir stick; mount -t tmpfs none stick").ok();
    for place in ["copy", "stick"] {
        rig.run(&["restore", "--at", "s", "--to", place, "mnt/t"])
            .ok();
        assert_eq!(all(place), "a:old\nb:old\nsub/c:old\n");
    }
    rig.shell("varvefs restore --at s --to copy mnt/t")
        .fails(1, "in the way");
    assert_eq!(all("mnt/t"), "added:new\nb:new\n");
    for flags in ["", "--at s"] {
        rig.shell(&format!("varvefs restore --missing {flags} mnt/t"))
            .ok();
        assert_eq!(all("mnt/t"), "a:old\nadded:new\nb:new\nsub/c:old\n");
        rig.shell("rm -r mnt/t/{a,sub}").ok();
    }
}

#[test]
fn several_paths_are_all_looked_up_before_any_is_changed() {
    let rig = mounted("for i in 1 2; do echo $i | tee a b > c; done");
    rig.shell("cd mnt; varvefs restore a typo")
        .fails(2, "not a time");
    rig.shell("cd mnt; varvefs forget --yes a typo")
        .fails(1, "typo");
    assert_eq!(
        rig.shell("cd mnt; varvefs restore a b >/dev/null; cat a b c")
            .ok(),
        "1\n1\n2\n"
    );
    assert_eq!(
        rig.shell("cd mnt; varvefs log a c | wc -l; varvefs log | wc -l")
            .ok(),
        "6\n9\n"
    );
    assert!(
        rig.shell("cd mnt; varvefs prune --yes --keep-last 1 a c")
            .ok()
            .contains("3 versions of 2 files")
    );
}

#[test]
fn links_and_dashes_mean_what_they_do_to_other_programs() {
    let rig = mounted(
        "mkdir real; ln -s real link; echo 1 > real/-f; varvefs snapshot . s; echo 2 > real/-f; ln -s real/-f short",
    );
    assert_eq!(rig.shell("varvefs cat mnt/short").ok(), "1\n");
    rig.shell("varvefs restore --at s mnt/link")
        .fails(0, "the link itself");
    assert_eq!(
        rig.shell("cat mnt/short; varvefs restore --at s mnt/link/ >/dev/null; cat mnt/short")
            .ok(),
        "2\n1\n"
    );
    let said = rig
        .shell("cd mnt/real; varvefs restore -- -f")
        .exits(0)
        .stderr;
    let undo = said.strip_prefix("To undo: ").unwrap().trim();
    assert_eq!(
        rig.shell(&format!("cd mnt/real; {undo} >/dev/null; cat ./-f"))
            .ok(),
        "1\n"
    );
}

#[test]
fn going_back_one_save_passes_over_the_empty_half_of_a_save() {
    let rig = mounted("echo first > f; : > f; echo second > f; varvefs restore f");
    assert_eq!(rig.shell("cat mnt/f").ok(), "first\n");
}

#[test]
fn what_a_locked_snapshot_shows_cannot_be_forgotten_under_any_name() {
    let rig = mounted(
        "mkdir d; for f in a b c d/e; do echo $f > $f; done; echo x > x; varvefs snapshot --lock 1d . s
         echo ruined > a; rm b; mv c x; echo ruined > x; mv d moved; rm moved/e; echo 1 > later; rm later",
    );
    for path in ["a", "b", "c", "x", "moved", "moved/e", "."] {
        rig.shell(&format!("varvefs forget --yes mnt/{path}"))
            .fails(1, "is locked");
    }
    rig.shell("varvefs snapshot --lock 1s mnt s; sleep 1.1; varvefs snapshot --delete mnt s")
        .fails(1, "is locked");
    rig.shell("varvefs forget --yes mnt/later; varvefs prune --yes --keep-last 0 mnt; varvefs compact mnt").ok();
    assert_eq!(
        rig.shell("cd mnt/.versions/.at/s; cat a b c d/e x").ok(),
        "a\nb\nc\nd/e\nx\n"
    );
    rig.shell("varvefs snapshot --lock 0 mnt brief; varvefs snapshot --delete mnt brief")
        .ok();
}

#[test]
fn six_m_is_spelled_out() {
    let rig = mounted("true");
    rig.run(&["prune", "--yes", "--keep-within", "6m", "mnt"])
        .fails(0, "6m is 6 minutes; months are written 6mo");
}

/// The entries of a command's JSON, each as the values of these keys.
fn listed(rig: &Rig, command: &str, keys: &[&str]) -> Vec<String> {
    let json = rig
        .shell(&format!("cd mnt; varvefs {command} --json"))
        .json();
    let row = |entry: &serde_json::Value| {
        Vec::from_iter(keys.iter().map(|it| entry[it].to_string())).join(" ")
    };
    let root = format!("{}/", rig.root.display());
    let rows = json.as_array().unwrap().iter().map(row);
    rows.map(|it| it.replace(&root, "/").replace('"', ""))
        .collect()
}

#[test]
fn a_half_remembered_name_is_found_whether_or_not_it_is_still_there() {
    let rig = mounted(
        "mkdir tax; echo 1 >tax/Budget.ods; echo 22 >tax/Budget.ods; rm -r tax
         echo 1 >budget.tmp; mv budget.tmp budget; ln -s budget budget-link",
    );
    let keys = ["path", "deleted", "versions", "size"];
    assert_eq!(
        listed(&rig, "find BUDG", &keys),
        [
            "/budget false 1 2",
            "/budget-link false 0 0",
            "/tax/Budget.ods true 2 3"
        ]
    );
    assert_eq!(
        listed(&rig, "find --deleted '*'", &["path"]),
        ["/tax", "/tax/Budget.ods"]
    );
    assert!(
        rig.run(&["find", "*.ods", "mnt/tax"])
            .ok()
            .contains("mnt/tax/Budget.ods")
    );
    assert_eq!(rig.run(&["find", "nothing", "mnt"]).ok(), "");
}

#[test]
fn usage_counts_as_history_only_what_forgetting_would_free() {
    let rig = mounted(
        "mkdir vm gone links; noise() { head -c $1M /dev/urandom >$2; }
         for _ in 1 2 3; do noise 4 vm/image; done
         noise 1 vm/log; head -c 1M /dev/urandom >>vm/log
         noise 5 gone/lost; noise 3 gone/moved; mv gone/moved kept; rm -r gone
         noise 2 links/a; ln links/a links/b; ln links/a links/c; rm links/c",
    );
    let json = rig.run(&["du", "--json", "mnt"]).json();
    let mib = |it: &serde_json::Value| (it.as_f64().unwrap() / f64::from(1 << 20)).round() as u64;
    let sizes = json.as_array().unwrap().iter();
    let sizes = sizes.map(|it| (mib(&it["current_bytes"]), mib(&it["history_bytes"])));
    assert_eq!(Vec::from_iter(sizes), [(6, 8), (0, 5), (3, 0), (2, 0)]);
    assert!(rig.run(&["usage", "mnt"]).ok().contains("gone (deleted)"));
}

#[test]
fn the_diff_of_a_directory_has_a_line_for_each_path_that_changed() {
    let rig = mounted(
        "mkdir -p t/sub; for f in same gone edited closed sub/moved; do echo $f >t/$f; done
         varvefs snapshot . a; cd t; cp -p edited ../model; echo EDITED >edited; touch -r ../model edited
         rm gone; chmod 600 closed; mv sub other; echo new >added; mkdir empty; varvefs snapshot . b",
    );
    let expected = "added     added\nmodified  closed\nmodified  edited\nadded     empty\n\
                    deleted   gone\nrenamed   sub/moved -> other/moved\n";
    for moments in ["a", "a b"] {
        assert_eq!(
            rig.shell(&format!("varvefs diff mnt/t {moments}"))
                .exits(1)
                .stdout,
            expected
        );
    }
    assert_eq!(rig.run(&["diff", "mnt", "b"]).ok(), "");
    let json = rig.run(&["diff", "--json", "mnt/t", "a"]).exits(1).json();
    assert_eq!(json[5]["from"], "sub/moved");
}

#[test]
fn the_log_of_a_directory_gives_the_command_that_undoes_a_burst() {
    let rig = mounted("mkdir t; for f in {1..30}; do echo $f >t/$f; done; cp -a t ../model");
    assert_eq!(rig.run(&["log", "mnt/t"]).exits(0).stderr, "");
    rig.shell("for f in mnt/t/*; do echo ruined >$f; mv $f $f.locked; done")
        .ok();
    let said = rig.run(&["log", "-n", "5", "mnt/t"]).exits(0).stderr;
    assert!(said.starts_with("30 files overwritten"), "{said}");
    rig.shell(said.lines().nth(1).unwrap()).ok();
    rig.shell("diff -r model mnt/t").ok();
}

#[test]
fn a_folder_comes_back_by_its_own_name_from_an_emptied_trash() {
    let rig = mounted(
        "mkdir -p t/sub/deep .Trash-0; echo 1 >t/f; echo 2 >t/sub/deep/g; ln -s f t/link; cp -a t ../model
         mv t/sub t/f .Trash-0; rm -r .Trash-0/sub",
    );
    let log = rig.run(&["log", "mnt/t"]).ok();
    assert!(log.contains("sub -> ../.Trash-0/sub"), "{log}");
    let json = rig.run(&["log", "--json", "-n", "1", "mnt/t"]).json();
    let told = ["change", "path", "from", "to"].map(|key| json[0][key].as_str().unwrap());
    assert_eq!(told, ["renamed", "f", "f", "../.Trash-0/f"]);
    let steps = [
        "varvefs restore --missing mnt/t",
        "mv mnt/t mnt/.Trash-0; rm -r mnt/.Trash-0/t; varvefs restore mnt/t",
        "mv mnt/t mnt/old; varvefs restore mnt/t/sub mnt/t/f; ln -s f mnt/t/link",
    ];
    for step in steps {
        rig.shell(&format!(
            "set -e; {step}; diff -r --no-dereference model mnt/t"
        ))
        .ok();
    }
    assert_eq!(
        rig.shell("ls mnt/.versions/t/f mnt/.versions/t/sub/deep/g | grep -c '^[0-9]'")
            .ok(),
        "2\n"
    );
}

#[test]
fn the_log_gives_the_time_before_the_damage_that_led_up_to_a_burst() {
    let rig = mounted(
        "for i in {1..15}; do echo good > $i; done; for i in {1..3}; do echo bad > $i; done
         sleep 5.1; for i in {4..15}; do echo bad > $i; done",
    );
    let said = rig.run(&["log", "mnt"]).fails(0, "leaves 3 paths").stderr;
    let time = said.rsplit('\'').nth(1).unwrap();
    rig.run(&["restore", "--at", time, "mnt"]).ok();
    assert_eq!(rig.shell("sort -u mnt/*").ok(), "good\n");
}

#[test]
fn the_command_that_undoes_a_burst_names_the_path_that_the_folder_had() {
    let rig = mounted(
        "mkdir -p old/trip; for i in {1..12}; do echo $i > old/trip/$i; done; rm old/trip/*; mv old new",
    );
    let said = rig.run(&["log", "mnt/new/trip"]).exits(0).stderr;
    let command = said
        .lines()
        .find(|it| it.contains("varvefs restore"))
        .unwrap();
    assert_eq!(
        rig.shell(&format!("{{ {command}\n}} >&2; ls mnt/old/trip | wc -l"))
            .ok(),
        "12\n"
    );
    let time = command.split('\'').nth(1).unwrap();
    rig.run(&["restore", "--at", time, "mnt/new/trip"])
        .fails(1, "mnt/old/trip then");
}
