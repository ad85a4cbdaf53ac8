//! Real programs. Each must find its files as it left them once a node and the catalog are gone.

use crate::rig::noise;
use crate::{inside, mounted, survives_a_loss};

const SOURCES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/src");

/// A tree beside the mount with one of everything that an archiver has to carry.
const ODD_TREE: &str = r#"
    mkdir -p ../odd/shared; pushd ../odd >/dev/null
    for name in $'caf\xe9' $'two\nlines' ' ' -- A a "$(printf 'é%.0s' {1..127})x"; do
        echo "$name" > "./$name"
    done
    ln A shared/again; ln -s nowhere shared/dangling; mkfifo pipe; mknod null c 1 3
    truncate -s 5M sparse; echo end >> sparse
    chown 4000:4001 a; chmod 6755 a; chmod 3775 shared
    touch -d '1931-02-03 04:05:06.789012345' A; touch -d '2345-06-07 08:09:10.000000001' a
    setfattr -n user.bytes -v 0x00ff00 A; setfattr -n trusted.empty shared
    setfacl -m u:4000:r,g:4001:- A; setfacl -d -m u:4000:rwx shared
    popd >/dev/null
"#;

const WHAT_DIFFERS: &str = "rsync -aHAXcni --delete -@-1 ../odd/ copy";

#[test]
fn git_finds_its_objects_and_its_index_still_matches() {
    let rig = mounted();
    let script = r#"
        export GIT_CONFIG_GLOBAL=/dev/null GIT_{AUTHOR,COMMITTER}_{NAME,EMAIL}=someone
        git init -qb main work; cd work; cp -r "$SOURCES/fs" .; git add .; git commit -qm start
        git switch -qc side; git mv fs/write write; git commit -qm move
        git switch -q main
        for round in 1 2 3; do echo "// $round" >> fs/mod.rs; git commit -qam "$round"; done
        git rebase -q main side; git gc -q --prune=now; git clone -q . ../clone"#;
    inside(&rig, &format!("SOURCES='{SOURCES}'{script}"));
    survives_a_loss(&rig);
    let check = "for it in work clone; do git -C $it fsck --strict --no-dangling; git -C $it diff-files; done";
    assert_eq!(inside(&rig, check), "");
}

#[test]
fn sqlite_keeps_the_rows_of_several_processes_in_wal_mode() {
    let rig = mounted();
    inside(
        &rig,
        r#"sqlite3 db 'pragma journal_mode = wal; create table rows (writer, bytes)'
           for writer in 1 2 3; do
               for row in {1..60}; do echo "insert into rows values ($writer, randomblob(5000));"; done |
                   sqlite3 -bail -cmd '.timeout 200000' -cmd 'pragma mmap_size = 9999999' db &
               writers+=($!)
           done
           for writer in "${writers[@]}"; do wait "$writer"; done
           sqlite3 db 'delete from rows where writer = 2; vacuum'"#,
    );
    survives_a_loss(&rig);
    let check = "sqlite3 db 'pragma integrity_check; select count(*), sum(writer) from rows'";
    assert_eq!(inside(&rig, check), "ok\n120|240\n");
}

#[test]
fn rsync_has_nothing_left_to_copy() {
    let rig = mounted();
    inside(&rig, &format!("{ODD_TREE} rsync -aHAXS -@-1 ../odd/ copy"));
    let update = "echo more >> ../odd/A; rsync -aHAX -@-1 --inplace ../odd/ copy";
    inside(&rig, update);
    survives_a_loss(&rig);
    assert_eq!(inside(&rig, WHAT_DIFFERS), "");
}

#[test]
fn tar_and_cp_carry_everything_in_and_across() {
    let rig = mounted();
    let script = "tar=(tar --format=posix --acls --xattrs --xattrs-include='*' --sparse)
        mkdir unpacked; \"${tar[@]}\" -cC ../odd . | \"${tar[@]}\" -xpC unpacked
        cp -a unpacked copy; rm -r unpacked";
    inside(&rig, &format!("{ODD_TREE}{script}"));
    survives_a_loss(&rig);
    assert_eq!(inside(&rig, WHAT_DIFFERS), "");
}

#[test]
fn each_way_that_editors_save_makes_one_version() {
    let rig = mounted();
    inside(
        &rig,
        r#"edit() { vim -es -u NONE -i NONE --cmd "set nocp backupskip= $1" -c "%s/.*/$2/" -c wq note; }
           echo 1 > note
           edit 'writebackup backupcopy=no' 2
           edit 'writebackup backupcopy=yes' 3
           edit nowritebackup 4
           sed -i s/4/5/ note
           echo 6 > .note.new; sync .note.new; mv .note.new note
           rm note; echo 7 > note
           echo 8 | install -m 644 /dev/stdin note"#,
    );
    survives_a_loss(&rig);
    let saves: Vec<_> = (1..=8).map(|n| format!("{n}\n").into_bytes()).collect();
    assert_eq!(rig.versions("note"), saves);
}

#[test]
fn qemu_img_converts_images_with_and_without_the_page_cache() {
    let rig = mounted();
    std::fs::write(rig.scratch.join("raw"), noise(1, 3 << 20)).unwrap();
    inside(
        &rig,
        "truncate -s 1G ../raw; echo end >> ../raw; truncate -s %512 ../raw
         qemu-img convert -O qcow2 -t none ../raw base.qcow2
         qemu-img create -qf qcow2 -b base.qcow2 -F qcow2 top.qcow2
         qemu-io -c 'write -P 7 1M 200k' -c 'discard 2M 128k' top.qcow2
         qemu-io -f raw -c 'write -P 7 1M 200k' -c 'write -z 2M 128k' ../raw
         qemu-img commit -q top.qcow2; qemu-img convert -T none -O raw base.qcow2 flat",
    );
    let blocks: u64 = inside(&rig, "stat -c %b flat").trim().parse().unwrap();
    assert!(blocks * 512 < 8 << 20, "{blocks} blocks");
    inside(&rig, "qemu-img compare ../raw flat; rm flat");
    survives_a_loss(&rig);
    inside(
        &rig,
        "qemu-img check base.qcow2; qemu-img compare ../raw base.qcow2",
    );
}

#[test]
fn cargo_builds_a_crate_and_later_finds_it_fresh() {
    let rig = mounted();
    let cargo = format!("'{}' --offline", env!("CARGO"));
    let run = format!("cd hello; {cargo} run --verbose --target-dir target 2>&1");
    inside(&rig, &format!("{cargo} new --vcs none hello; {run}"));
    survives_a_loss(&rig);
    let again = inside(&rig, &run);
    assert!(
        again.contains("Fresh hello") && again.ends_with("Hello, world!\n"),
        "{again}"
    );
}
