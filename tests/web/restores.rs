//! A restore does what was shown and no more, and can be taken back.

use crate::client::scene;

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
    web.submit(&web.form("undo=2")).is(200, "3 put back");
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
