//! The examples of docs/sharing.md, with real servers on loopback, and the other programs that it names.

use std::fs;

use crate::rig::{Rig, noise, wait_until};
use crate::samba::{Samba, USERS};
use crate::{crash_after_sync, inside, mounted};

/// The page's blocks in one language, for this mount.
fn examples(rig: &Rig, language: &str) -> String {
    let page = include_str!("../../docs/sharing.md").split("```");
    let blocks = page.filter_map(|it| it.strip_prefix(language)?.strip_prefix('\n'));
    let text = String::from_iter(blocks).replace("/srv/files", rig.root.to_str().unwrap());
    assert!(!text.is_empty());
    text.replace("/var/backups", rig.scratch.to_str().unwrap())
}

fn shared() -> Rig {
    let rig = mounted();
    inside(&rig, "mkdir -m 777 projects scans macs; chmod 777 .");
    rig.shell(&examples(&rig, "sh")).ok();
    rig
}

#[test]
fn previous_versions_has_each_save_as_office_makes_it_in_the_root_and_in_a_subfolder() {
    let rig = shared();
    let samba = Samba::start(&rig, &examples(&rig, "ini"));
    let (who, texts) = ((USERS[0], "projects"), ["first", "second", "third"]);
    let moments = || rig.path(".versions/.moments").read_dir().unwrap().count();
    for (count, text) in texts.iter().enumerate() {
        fs::write(rig.scratch.join("local"), text).unwrap();
        let save = match count {
            0 => "put local report.docx",
            _ => {
                "put local ~WRD0.tmp; rename report.docx ~WRL1.tmp; rename ~WRD0.tmp report.docx; del ~WRL1.tmp"
            }
        };
        let before = moments();
        samba.client(who, save).ok();
        wait_until("the burst has ended", || moments() > before);
    }
    assert_eq!(
        rig.versions("projects/report.docx"),
        texts.map(str::as_bytes)
    );
    for (who, path) in [
        (who, "report.docx"),
        ((USERS[1], "files"), "projects/report.docx"),
    ] {
        let listed = samba.client(who, &format!("allinfo {path}")).ok();
        let moments = listed.lines().filter(|it| it.starts_with("@GMT"));
        let get = |moment| samba.client(who, &format!("get {moment}/{path} -")).ok();
        let mut found = Vec::from_iter(moments.map(get));
        found.dedup();
        assert_eq!(found, ["third", "second", "first"], "{listed}");
    }
}

#[test]
fn streams_and_access_lists_last_and_keep_a_second_user_from_the_past_too() {
    let rig = shared();
    let [one, other] = USERS.map(|user| (user, "files"));
    let samba = Samba::start(&rig, &examples(&rig, "ini"));
    rig.shell("printf body > body; printf origin > origin").ok();
    samba
        .client(one, "put body letter; put origin letter:Zone.Identifier")
        .ok();
    rig.run(&["snapshot", "mnt", "open"]).ok();
    let listed = samba.client(other, "allinfo letter").ok();
    let moment = listed.lines().find(|it| it.starts_with("@GMT")).unwrap();
    assert_eq!(
        samba.client(other, &format!("get {moment}/letter -")).ok(),
        "body"
    );
    let acl = samba.run("smbcacls", one, &["letter", "--numeric"]).ok();
    let owner = acl
        .lines()
        .find_map(|it| it.strip_prefix("OWNER:"))
        .unwrap();
    let only_owner = format!("ACL:{owner}:0/0x0/0x001f01ff");
    samba
        .run(
            "smbcacls",
            one,
            &["letter", "--numeric", "--set", &only_owner],
        )
        .ok();
    drop(samba);
    crash_after_sync(&rig);
    let samba = Samba::start(&rig, &examples(&rig, "ini"));
    assert_eq!(
        samba.client(one, "get letter:Zone.Identifier -").ok(),
        "origin"
    );
    assert!(
        samba
            .run("smbcacls", one, &["letter", "--numeric"])
            .ok()
            .contains(&only_owner)
    );
    for path in ["letter".into(), format!("{moment}/letter")] {
        let said = samba
            .client(other, &format!("get {path} -"))
            .exits(1)
            .stdout;
        assert!(
            said.contains("NT_STATUS") && !said.contains("body"),
            "{said}"
        );
    }
}

#[test]
fn time_machine_sees_its_quota_and_is_held_to_it() {
    let rig = shared();
    rig.run(&["quota", "mnt/macs", "4MiB"]).ok();
    fs::write(rig.scratch.join("band"), noise(1, 3 << 20)).unwrap();
    let (samba, who) = (
        Samba::start(&rig, &examples(&rig, "ini")),
        (USERS[0], "Time Machine"),
    );
    let listed = samba.client(who, "put band 0; ls").ok();
    assert!(
        listed.contains("4096 blocks of size 1024. 1024 blocks available"),
        "{listed}"
    );
    let refused = samba.client(who, "put band 1").exits(1);
    assert!(format!("{refused:?}").contains("DISK_FULL"), "{refused:#?}");
    samba
        .client((USERS[0], "scans"), "put band a; put band A")
        .ok();
    assert_eq!(inside(&rig, "ls scans"), "A\na\n");
}

#[test]
fn ganesha_serves_files_and_their_history_but_not_the_past_of_what_is_closed() {
    let rig = shared();
    rig.unmount();
    rig.mount(&["-o", "allow_other,nfs"]);
    inside(
        &rig,
        "mkdir shut; echo one | tee note secret > shut/in; varvefs snapshot . then; echo two > note; chmod go= secret shut",
    );
    fs::write(rig.path("large"), noise(1, 5 << 20)).unwrap();
    // Debian's libnfs cannot write 4 KiB at once with version 4, to any filesystem.
    fs::write(rig.scratch.join("small"), noise(2, 3000)).unwrap();
    let settings = format!(
        "NFS_CORE_PARAM {{ Protocols = 4; Enable_NLM = false; Enable_RQUOTA = false; }}
         NFSv4 {{ Graceless = true; RecoveryRoot = /run; }}
         NFS_KRB5 {{ Active_krb5 = false; }}\n{}",
        examples(&rig, "nginx")
    );
    fs::write(rig.scratch.join("ganesha.conf"), settings).unwrap();
    // With a /run and a network of its own, it finds no D-Bus or rpcbind to talk to.
    let script = r#"mount -t tmpfs none /run; ip link set lo up
        at() { echo "nfs://127.0.0.1/files/$1?version=4"; }
        ganesha.nfsd -F -f ganesha.conf -L ganesha.log -p /run/pid > /dev/null & trap 'kill -KILL $!' EXIT
        until nfs-cat "$(at note)" 2> /dev/null; do kill -0 $!; sleep 0.1; done
        nfs-cp small "$(at projects/small)" > /dev/null; cmp small mnt/projects/small; nfs-cat "$(at large)" | cmp - mnt/large
        nfs-cat "$(at .versions/note/1)"; nfs-cat "$(at .versions/.at/then/note)"; nfs-ls "$(at projects/)" | grep -c small
        for path in secret shut/in; do nfs-cat "$(at .versions/.at/then/$path)&uid=2001&gid=2001" 2>&1 | grep -o 'ERR_ACCESS\|one'; done"#;
    fs::write(rig.scratch.join("script"), script).unwrap();
    assert_eq!(
        rig.shell("unshare --net --mount bash -eu script").ok(),
        "two\none\none\n1\nERR_ACCESS\nERR_ACCESS\n"
    );
    let modes = "varvefs restore --at then . >&2; stat -c %a secret shut";
    assert_eq!(inside(&rig, modes), "644\n755\n");
}

#[test]
fn backups_of_a_snapshot_that_keeps_its_name_read_only_what_has_changed() {
    let rig = mounted();
    inside(
        &rig,
        "mkdir -p a/b; for n in $(seq 20); do echo $n > a/b/$n; done; ln a/b/1 twin",
    );
    let tar = examples(&rig, "bash");
    let others = "
        varvefs snapshot mnt nightly >&2; export RESTIC_PASSWORD=x BORG_BASE_DIR=$PWD
        test -d restic || { restic --no-cache -r restic init; borg init -e none borg; } >&2
        restic --no-cache -r restic backup -vv mnt/.versions/.at/nightly | grep -E '^(new|modified) .*[^/], saved' | wc -l
        borg create --list --filter AM borg::$RANDOM$RANDOM mnt/.versions/.at/nightly 2>&1 | wc -l
        varvefs snapshot --delete --yes mnt nightly >&2";
    let night = || {
        let in_tar = "tar -tf $(ls *.tar | tail -1) | grep -vc '/$'";
        rig.shell(&format!("{{ {tar} }} >&2; {in_tar}; {others}"))
            .ok()
    };
    // borg reads the newest file of the last backup again, in case that changed within the same instant.
    inside(&rig, "sleep 0.1; echo old > changed; sleep 0.1");
    assert!(night().starts_with("22\n22\n"));
    rig.lose(&[]);
    inside(&rig, "echo new > changed");
    assert_eq!(night(), "1\n1\n1\n");
    assert_eq!(
        rig.shell("tar -xOf $(ls *.tar | tail -1) ./changed").ok(),
        "new\n"
    );
}

#[test]
fn two_moments_are_compared_and_copied_as_two_trees() {
    let rig = mounted();
    inside(
        &rig,
        "mkdir d; echo same > d/same; echo 1 > d/a; ln d/a d/b; varvefs snapshot . x; echo 2 > d/a; varvefs snapshot . y",
    );
    let told = rig.shell(
        "diff -rq mnt/.versions/.at/{x,y} | wc -l || true
         mkdir one; cp -a mnt/.versions/.at/{x,y} one; rsync -aH mnt/.versions/.at/{x,y} two
         for copy in one two; do cat $copy/[xy]/d/b; stat -c %h $copy/[xy]/d/{a,same}; done | xargs",
    );
    assert_eq!(told.ok(), "2\n1 2 2 2 1 1 1 2 2 2 1 1\n");
}

#[test]
fn a_snapshot_that_takes_an_old_name_shows_its_own_bytes_and_an_open_file_keeps_the_old() {
    let rig = mounted();
    let told = inside(
        &rig,
        "echo old | tee closed > open; varvefs snapshot . s >&2; cat .versions/.at/s/closed; exec 3< .versions/.at/s/open
         varvefs snapshot --delete -y . s >&2; echo new | tee closed > open; varvefs snapshot . s >&2
         cat .versions/.at/s/{closed,open} - <&3",
    );
    assert_eq!(told, "old\nnew\nnew\nold\n");
}

#[test]
fn overlayfs_keeps_a_container_s_changes_here() {
    let rig = mounted();
    rig.shell("mkdir -p merged lower/{dir,gone}/sub mnt/{upper,work}; for f in a b c dir/sub/d gone/sub/e; do echo $f > lower/$f; done").ok();
    let overlay = |script: &str| {
        let layers = "lowerdir=lower,upperdir=mnt/upper,workdir=mnt/work,redirect_dir=on";
        rig.shell(&format!("unshare --mount bash -ec 'mount -t overlay -o {layers} none merged; cd merged; {script}'")).ok()
    };
    overlay(
        "mv a moved; rm b; echo more >> c; ln c link; mv dir other; rm -r gone; mkdir gone; chmod 4755 moved",
    );
    crash_after_sync(&rig);
    assert_eq!(
        overlay("find . -mindepth 1 | sort | xargs; cat link"),
        "./c ./gone ./link ./moved ./other ./other/sub ./other/sub/d\nc\nmore\n"
    );
    assert_eq!(
        inside(&rig, "stat -c '%F %t:%T' upper/a"),
        "character special file 0:0\n"
    );
}

#[test]
fn the_pages_of_a_mapping_are_kept_although_a_quota_has_filled_since_its_room_was_asked_for() {
    let rig = mounted();
    let told = inside(
        &rig,
        r#"varvefs quota . 1MiB >&2; fallocate -l 900K a; head -c 900K /dev/urandom > b
        python3 -c 'import mmap; f = open("a", "r+b"); m = mmap.mmap(f.fileno(), 0); f.close(); m[:] = b"x" * len(m); m.close()'
        varvefs sync . >&2; tr -dc x < a | wc -c; echo more >> b || echo refused"#,
    );
    assert_eq!(told, "921600\nrefused\n");
}
