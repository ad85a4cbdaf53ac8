//! Several users on one mount, and an ordinary user's own mount.

use nix::libc;

use crate::rig::{PROGRAM, Ran, Rig};
use crate::{inside, mounted, store, survives_a_loss};

/// Runs a script in the mount as the user and group `id`, who is also in the group 5000.
pub fn as_user(rig: &Rig, id: u32, script: &str) -> Ran {
    let program = rig.scratch.join("varvefs");
    if !program.exists() {
        rig.shell(&format!("install '{PROGRAM}' varvefs")).ok();
    }
    let ids = [format!("--reuid={id}"), format!("--regid={id}")];
    let script = format!("umask 022; PATH=$PWD:/usr/bin:/bin; cd mnt; {script}");
    let mut command = rig.command("setpriv");
    Ran::of(
        command
            .args(ids)
            .args(["--groups=5000", "bash", "-ec", &script]),
    )
}

#[test]
fn without_allow_other_nobody_else_gets_in_by_the_mount_or_by_a_command() {
    let rig = store();
    rig.mount(&[]);
    inside(&rig, "echo open > file");
    as_user(&rig, 4000, "true").fails(1, "Permission denied");
    let log = "setpriv --reuid=4000 --regid=4000 --clear-groups ./varvefs log mnt/file";
    assert_eq!(rig.shell(log).exits(1).stdout, "");
}

#[test]
fn acls_are_enforced_and_inherited_in_place_of_the_umask() {
    let rig = mounted();
    inside(
        &rig,
        "mkdir -m 2750 team; chgrp 6000 team; setfacl -m u:4000:rwx,u:4001:rx,d:u:4000:rwx,d:g:5000:r,d:o::- team",
    );
    as_user(
        &rig,
        4000,
        "umask 077; mkdir team/sub; echo plan > team/file",
    )
    .ok();
    survives_a_loss(&rig);
    let modes = inside(&rig, "stat -c '%a %u:%g' team/sub team/file");
    assert_eq!(modes, "2770 4000:6000\n660 4000:6000\n");
    assert!(inside(&rig, "getfacl -n team/sub").contains("default:group:5000:r--"));
    assert_eq!(as_user(&rig, 4001, "cat team/file").ok(), "plan\n");
    as_user(&rig, 4001, "echo >> team/file").fails(1, "Permission denied");
    as_user(&rig, 4002, "cat team/file").fails(1, "Permission denied");
    as_user(&rig, 4000, "chmod g-r team/file").ok();
    as_user(&rig, 4001, "cat team/file").fails(1, "Permission denied");
}

#[test]
fn every_change_by_an_ordinary_user_takes_setuid_and_capabilities_away() {
    let rig = mounted();
    let changes = [
        "echo more >> file",
        ": > file",
        "truncate -s 1 file",
        "fallocate -l 9999 file",
        "fallocate --punch-hole -l 1 file",
        "dd if=/dev/zero of=file count=1 oflag=direct conv=notrunc",
    ];
    let capability = "0x0100000200200000000000000000000000000000";
    let prepare = format!(
        "echo bytes > file; chmod 6777 file; setfattr -n security.capability -v {capability} file"
    );
    let show = "stat -c %a file; getfattr -m - file";
    for change in changes {
        inside(&rig, &prepare);
        as_user(&rig, 4000, change).ok();
        assert_eq!(inside(&rig, show), "777\n", "{change}");
    }
    inside(&rig, &format!("{prepare}; echo by root >> file"));
    assert_eq!(inside(&rig, show), "6777\n");
    survives_a_loss(&rig);
}

#[test]
fn setgid_without_execution_stays_only_for_members_and_strangers_clear_nothing() {
    let rig = mounted();
    inside(
        &rig,
        "touch member other program; chgrp 5000 member; chmod 2666 member other; chmod 4755 program",
    );
    as_user(&rig, 4000, "echo >> member; : > other").ok();
    let chown = "perl -e 'chown(-1, -1, \"program\") or die $!'";
    as_user(&rig, 4000, chown).fails(libc::EPERM, "not permitted");
    assert_eq!(
        inside(&rig, "stat -c %a member other program"),
        "2666\n666\n4755\n"
    );
    assert_eq!(
        inside(&rig, &format!("{chown}; stat -c %a program")),
        "755\n"
    );
}

#[test]
fn history_shows_a_user_only_what_the_mount_would() {
    let rig = mounted();
    inside(
        &rig,
        "echo old > group; chown :5000 group; chmod 640 group; echo new > group
         echo SECRET > closed; echo later > closed; chmod 600 closed
         (umask 077; echo SECRET > opened); echo harmless > opened; chmod 644 opened
         mkdir -m 711 unlisted; echo SECRET > unlisted/SECRET; chmod 600 unlisted/SECRET
         mkdir -m 700 gone; echo SECRET > gone/SECRET
         varvefs snapshot . then; rm -r gone
         # Root's visit leaves all of it in the kernel's caches.
         grep -r SECRET .versions .versions/.at/then",
    );
    assert_eq!(
        as_user(&rig, 4000, "cat .versions/group/[12]").ok(),
        "old\nnew\n"
    );
    let looking = "set +e; exec 2>&1
        grep -r '' .versions .versions/.at/then; find .versions .versions/.at/then
        for path in . closed opened unlisted gone; do
            varvefs log $path; varvefs log --json $path; varvefs diff $path 1 2
            varvefs prune --dry-run --keep-last 1 $path
        done; true";
    let seen = as_user(&rig, 4000, looking).ok();
    assert!(
        seen.contains("harmless") && !seen.contains("SECRET"),
        "{seen}"
    );
}

#[test]
fn commands_let_a_user_change_only_what_is_theirs() {
    let rig = mounted();
    inside(
        &rig,
        "chmod 1777 .; echo 1 > roots; echo 2 > roots; varvefs snapshot . kept; mkdir -m 777 ../new",
    );
    for command in [
        "restore roots 1",
        "forget --yes roots",
        "prune --yes --keep-last 1 roots",
        "policy . --keep-last 1",
        "snapshot --delete . kept",
        "node add . ../new",
        "node remove . ../d0",
        "reshape --data 1 .",
        "unmount ../mnt",
    ] {
        as_user(&rig, 4000, &format!("varvefs {command}")).exits(1);
    }
    assert_eq!(rig.versions("roots"), [b"1\n", b"2\n"]);
    assert_eq!(rig.status()["nodes"].as_array().unwrap().len(), 3);
    let own =
        "echo 1 > own; echo 2 > own; varvefs restore own 1; cat own; varvefs forget --yes own";
    assert!(as_user(&rig, 4000, own).ok().contains("1\n"));
}

#[test]
fn a_name_stays_text_wherever_a_command_prints_it() {
    let rig = mounted();
    let printed = inside(
        &rig,
        r#"name=$'a\e[2J\n\xff"b'; echo 1 > "$name"; echo 2 > "$name"; exec 2>&1
           varvefs log .; varvefs log --json .; varvefs log "$name"; varvefs diff "$name" || true
           varvefs restore "$name" 9 || true; varvefs prune --dry-run --keep-last 1 .
           varvefs forget --yes "$name""#,
    );
    let is_raw = printed.contains('\x1b') || printed.contains("[2J\n");
    assert!(printed.contains("[2J") && !is_raw, "{printed:?}");
}

#[test]
fn an_ordinary_user_mounts_through_fusermount_and_keeps_times_and_history() {
    let rig = Rig::empty(3);
    let user = r#"
        trap 'fusermount3 -uqz mnt || true' EXIT
        mount() { ./varvefs mount --catalog catalog "$1" mnt; }
        ./varvefs init --data 2 --parity 1 d0 d1 d2 >&2; mount d0 >&2
        echo 1 > mnt/file; echo 2 > mnt/file; touch -d @1234 mnt/file; setfacl -m u:1:r mnt/file
        (cd mnt; git init -q; git add file; sqlite3 db 'create table rows (a)'; cp -a file copy)
        fusermount3 -u mnt; mount d1 >&2; ./varvefs unmount mnt >&2; rm -r d0 catalog; mount d2 >&2
        cat mnt/.versions/file/1; stat -c %Y mnt/copy; getfacl -n mnt/copy | grep :1:
        find mnt/db -newer varvefs; git -C mnt diff-files; ./varvefs unmount mnt >&2"#;
    // Desktops open /dev/fuse to everyone. A private one does that here without changing the machine's.
    let script = format!(
        r#"install '{PROGRAM}' varvefs; mkdir dev; chown -R nobody: .
           mount -t tmpfs tmpfs dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
           HOME=$PWD PATH=/usr/bin:/bin setpriv --reuid=nobody --regid=nogroup --clear-groups bash -ec "$0""#
    );
    let mut command = rig.command("unshare");
    let said = Ran::of(command.args(["--mount", "bash", "-ec", &script, user])).ok();
    assert_eq!(said, "1\n1234\nuser:1:r--\nmnt/db\n");
}
