//! A restore does what was shown and no more, and can be taken back.

use std::fs::File;
use std::io::Write;

use crate::client::{Web, scene};
use crate::rig::Rig;

#[test]
fn a_restore_that_would_do_more_than_was_shown_does_nothing() {
    let (web, rig) = &scene("mkdir d; echo 1 > d/f; varvefs snapshot . then; echo 2 > d/f");
    let form = web.form("path=d&at=then");
    rig.shell("echo new > mnt/d/unseen").ok();
    web.submit(&form).is(200, "Files have changed since");
    web.post("path=d&at=then").is(400, "starts from the page");
    assert_eq!(rig.shell("cat mnt/d/*").ok(), "2\nnew\n");
    let form = web.form("path=d&at=then");
    web.submit(&form).is(200, "1 removed");
    web.submit(&form).is(200, "Nothing was restored");
    web.get("restore?path=d&at=then")
        .is(200, "Nothing would change");
    web.get("restore?path=d/f&version=9")
        .is(404, "has no version 9");
    web.get("restore?undo=1").is(404, "nothing to undo");
}

#[test]
fn undoing_the_return_of_a_deleted_path_removes_it_and_the_folders_made_for_it() {
    let (web, rig) = &scene("mkdir -p a/b; echo 1 > a/b/f; echo 2 > a/b/g; rm -r a");
    let tree = || rig.shell("cd mnt; find . -mindepth 1 | sort | xargs").ok();
    web.submit(&web.form("path=a/b/f")).is(200, "1 put back");
    assert_eq!(tree(), "./a ./a/b ./a/b/f\n");
    web.submit(&web.form("undo=1"))
        .is(200, "The restore is undone");
    assert_eq!(tree(), "\n");
    web.submit(&web.form("undo=2")).is(200, "1 put back");
    rig.shell("echo later > mnt/a/thesis").ok();
    web.submit(&web.form("undo=3")).is(200, "2 removed");
    assert_eq!(tree(), "./a ./a/thesis\n");
    web.submit(&web.form("undo=4")).is(200, "1 put back");
    rig.shell("echo newer > mnt/a/b/f").ok();
    web.submit(&web.form("path=a&missing=true"))
        .is(200, "1 put back");
    assert_eq!(rig.shell("cat mnt/a/b/*").ok(), "newer\n2\n");
}

#[test]
fn what_cannot_be_exact_or_undone_is_said_before_and_left_alone() {
    let (web, rig) = &scene(
        "mkdir d; echo 1 > 'd/`f`'; date -u +%FT%T.%NZ > ../then; sleep 0.1; echo 2 > 'd/`f`'; varvefs prune --yes --keep-last 1 d; varvefs compact .
         mkdir cache; echo 1 > cache/f; varvefs snapshot . kept; varvefs policy --yes --keep none cache; echo 2 > cache/f",
    );
    let then = rig.shell("cat then").ok();
    web.get(&format!("restore?path=d&at={}", then.trim()))
        .is(200, "d/`f` may ");
    let page = web
        .get("restore?path=cache/f&at=kept")
        .is(200, "keeps no history to undo this");
    assert!(!page.text().contains("method=\"post\""));
}

#[test]
fn a_deleted_link_and_a_folder_in_the_trash_come_back_from_their_rows() {
    let (web, rig) = &scene("mkdir .Trash d; echo 1 > d/f; ln -s d/f link; rm link; mv d .Trash");
    web.get("file?path=link").is(404, "has no versions");
    let rows = web
        .get("folder?deleted=true")
        .all("href=\"restore?path=", "\"");
    assert_eq!(rows, ["d", "link"]);
    for path in rows {
        web.submit(&web.form(&format!("path={path}")))
            .is(200, "Restored");
    }
    assert_eq!(rig.shell("cat mnt/link").ok(), "1\n");
}

#[test]
fn the_list_names_all_that_goes_or_opens_and_a_new_save_of_the_file_outdates_it() {
    let (web, rig) = &scene(
        "echo 1 > key; varvefs snapshot . then; echo 2 > key; chmod 600 key; mkdir -p new/deep; touch new/deep/thesis",
    );
    web.get("restore?at=then")
        .is(200, "new/deep/thesis")
        .is(200, "mode 600 becomes 644");
    let forms = ["at=then", "path=key&version=1"].map(|it| web.form(it));
    rig.shell("touch mnt/new/deep/more; sleep 0.02; echo 3 > mnt/key")
        .ok();
    for form in forms {
        web.submit(&form).is(200, "Files have changed since");
    }
}

#[test]
fn a_folder_comes_back_whole_and_as_closed_as_it_last_was_after_one_of_its_files_was_tried() {
    let (web, rig) =
        &scene("mkdir x; echo a > x/a; echo b > x/b; sleep 1.1; chmod 700 x; rm x/a x/b; rmdir x");
    web.submit(&web.form("path=x/a")).is(200, "1 put back");
    assert_eq!(rig.shell("stat -c %a mnt/x").ok(), "700\n");
    web.submit(&web.form("undo=1")).is(200, "2 removed");
    web.submit(&web.form("path=x")).is(200, "Restored");
    rig.crash();
    rig.mount(&[]);
    assert_eq!(rig.shell("cat mnt/x/*").ok(), "a\nb\n");
    // A name that has become a file holds up only what was below it.
    rig.shell("echo c > mnt/c; rm -r mnt/x mnt/c; echo > mnt/x")
        .ok();
    web.submit(&web.form("missing=true"))
        .is(200, "no longer a directory");
    assert_eq!(rig.shell("cat mnt/c").ok(), "c\n");
}

#[test]
fn undoing_brings_back_what_had_been_written_to_open_files() {
    let (web, rig) = &scene("mkdir d; echo 1 | tee d/old > single; varvefs snapshot . then");
    let files = ["d/old", "d/new", "single"].map(|name| {
        let mut file = File::options()
            .append(true)
            .create(true)
            .open(rig.path(name))
            .unwrap();
        file.write_all(b"unsaved\n").unwrap();
        file
    });
    for (query, undo) in [
        ("path=d&at=then", "undo=1"),
        ("path=single&at=then", "undo=3"),
    ] {
        web.submit(&web.form(query)).is(200, "Restored");
        web.submit(&web.form(undo)).is(200, "The restore is undone");
    }
    drop(files);
    assert_eq!(
        rig.shell("cat mnt/d/* mnt/single").ok(),
        "unsaved\n1\nunsaved\n1\nunsaved\n"
    );
}

#[test]
fn a_damaged_version_replaces_nothing_and_health_says_so() {
    let (web, rig) = &scene("head -c 8M /dev/urandom > f; echo good > f");
    rig.unmount();
    rig.shell("for f in $(find d[01] -name 'segment-*' -size +2M); do dd if=/dev/zero of=$f bs=64k seek=5 count=4 conv=notrunc; done").ok();
    rig.mount(&[]);
    web.submit(&web.form("path=f&version=1"))
        .is(200, "cannot be read whole");
    assert_eq!(rig.shell("cat mnt/f").ok(), "good\n");
    rig.run(&["scrub", "mnt"]).exits(4);
    web.get("health")
        .is(200, "<h1>Damaged files")
        .is(200, "names each");
}

#[test]
fn a_store_that_is_full_or_read_only_offers_no_restore_and_loses_nothing_to_one() {
    let rig = Rig::empty(3);
    rig.shell("for d in d?; do mount -t tmpfs -o size=24m none $d; done")
        .ok();
    rig.init(&[]);
    rig.mount(&[]);
    rig.shell("cd mnt; mkdir d; echo 1 > d/a; varvefs snapshot . then; mv d/a d/b")
        .ok();
    let web = Web::of(&rig);
    let form = web.form("path=d&at=then");
    rig.shell("head -c 60M /dev/urandom > mnt/fill")
        .fails(1, "No space");
    rig.shell("for i in {1..9999}; do echo $i > mnt/$i; done")
        .fails(1, "No space");
    web.get("restore?path=d&at=then")
        .is(409, "The store is full");
    // The last room may just do for the file. If not, its other name has to stay.
    web.submit(&form);
    assert!(rig.shell("cat mnt/d/*").ok().starts_with("1\n"));
    rig.unmount();
    rig.mount(&["-o", "ro"]);
    web.get("restore?path=d&at=then")
        .is(409, "mounted read-only");
}
