//! Replication between real mounts: on one machine, through sshd on loopback, and while either side is killed.

use std::fs;
use std::io::Read;
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use crate::PROJECT;
use crate::rig::{PROGRAM, Rig, noise, wait_until};

const MIB: usize = 1 << 20;

/// In the source's directory, `replica` leads to the mount of the other.
fn pair() -> (Rig, Rig) {
    let (source, replica) = (Rig::mounted(2, 1), Rig::mounted(1, 0));
    std::os::unix::fs::symlink(&replica.root, source.scratch.join("replica")).unwrap();
    (source, replica)
}

/// Every name, attribute and byte of a tree, with its history.
fn listing(rig: &Rig, root: &str) -> String {
    rig.shell(&format!(
        r"cd {root}/; all='. .versions/ .versions/.at/'
        find $all -printf '%p %y %m %U:%G %s %n %T@ %l\n' | sort
        find $all -type f -exec cksum {{}} + | sort; getfattr -Rhd -m - ."
    ))
    .ok()
}

/// An sshd that ends with the test. `ssh -F ssh_config friend` logs in with a key of these options.
struct Sshd(Child);

impl Sshd {
    fn start(rig: &Rig, key_options: &str) -> Sshd {
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))
            .unwrap()
            .local_addr()
            .unwrap();
        let (here, port) = (rig.scratch.display(), address.port());
        let programs = std::path::Path::new(PROGRAM).parent().unwrap().display();
        let files = [
            (
                "sshd_config",
                format!(
                    "ListenAddress {address}\nHostKey {here}/host\nAuthorizedKeysFile {here}/authorized\n\
                 StrictModes no\nPidFile none\nUsePAM yes\nPasswordAuthentication no\n\
                 KbdInteractiveAuthentication no\nSetEnv PATH={programs}:/usr/bin:/bin\n"
                ),
            ),
            (
                "ssh_config",
                format!(
                    "Host friend\nHostName 127.0.0.1\nPort {port}\nIdentityFile {here}/key\nIdentitiesOnly yes\n\
                 IdentityAgent none\nUserKnownHostsFile {here}/known\nBatchMode yes\n"
                ),
            ),
        ];
        files
            .iter()
            .for_each(|it| fs::write(rig.scratch.join(it.0), &it.1).unwrap());
        rig.shell(&format!(
            r#"mkdir -p /run/sshd; for key in host key; do ssh-keygen -q -t ed25519 -N '' -f $key; done
            echo '{key_options}' "$(cat key.pub)" > authorized; echo "[127.0.0.1]:{port} $(cat host.pub)" > known"#
        ))
        .ok();
        let mut command = std::process::Command::new("setpriv");
        command.args(["--pdeathsig", "KILL", "/usr/sbin/sshd", "-D", "-f"]);
        let sshd = Sshd(
            command
                .arg(rig.scratch.join("sshd_config"))
                .spawn()
                .unwrap(),
        );
        wait_until("sshd listens", || TcpStream::connect(address).is_ok());
        sshd
    }
}

impl Drop for Sshd {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

const SSH: &str = "varvefs replicate --rsh 'ssh -F ssh_config'";

#[test]
fn the_kernel_shows_each_run_at_once_with_every_attribute_and_an_open_file_stays_whole() {
    let (source, replica) = pair();
    source
        .shell(
            "ls -l replica/; ! ls replica/tree
            mkdir -p mnt/tree/empty; cd mnt; echo one > tree/note; ln tree/note hard; ln -s tree/note soft
            mkfifo pipe; truncate -s 9M sparse; echo end >> sparse; chown 7:8 sparse; chmod 4751 sparse
            setfattr -n user.colour -v blue tree; setfacl -m u:9:r tree/note; chmod 750 .
            varvefs snapshot --lock 1d . first; cd ..; varvefs replicate mnt replica",
        )
        .ok();
    assert_eq!(listing(&source, "replica"), listing(&source, "mnt"));
    let mut open = fs::File::open(replica.path("hard")).unwrap();
    source
        .shell(
            "cd mnt; echo two > hard; mv tree moved; rm pipe; setfacl -m u:9:- hard; chmod 700 .
            cd ..; varvefs replicate mnt replica; test replica/hard -ef replica/moved/note",
        )
        .ok();
    assert_eq!(listing(&source, "replica"), listing(&source, "mnt"));
    let mut text = String::new();
    open.read_to_string(&mut text).unwrap();
    assert_eq!(text, "one\n");
    drop(open);
    for change in [
        "touch new",
        "echo > hard",
        "rm soft",
        "chmod 600 hard",
        "mkdir moved/new",
    ] {
        replica
            .shell(&format!("cd mnt; {change}"))
            .fails(1, "Read-only");
    }
    replica
        .run(&["forget", "--yes", "mnt/hard"])
        .fails(1, "is a replica");
    replica.shell("varvefs compact mnt; varvefs scrub mnt; varvefs restore --to old mnt/hard 1; grep one old").ok();
    replica.lose(&[]);
    assert_eq!(listing(&source, "replica"), listing(&source, "mnt"));
    replica.run(&["promote", "mnt"]).fails(1, "--yes");
    replica
        .shell("cat mnt/hard; varvefs promote --yes mnt; echo three > mnt/hard")
        .ok();
    assert_eq!(
        replica.versions("hard"),
        [&b"one\n"[..], b"two\n", b"three\n"]
    );
    source
        .run(&["replicate", "--yes", "mnt", "replica"])
        .fails(1, "promoted");
}

#[test]
fn both_sides_tell_of_the_last_run_and_of_one_that_fails() {
    let (source, replica) = pair();
    source.shell(r#"printf '#!/bin/sh\necho $VARVEFS_EVENT $VARVEFS_MESSAGE >> %s/events' $PWD > tell; chmod +x tell"#).ok();
    for rig in [&source, &replica] {
        rig.unmount();
        rig.mount(&["--on-event", source.scratch.join("tell").to_str().unwrap()]);
    }
    source
        .shell("echo one > mnt/note; echo two > mnt/note")
        .ok();
    let run = |flags: &str| source.shell(&format!("varvefs replicate --json {flags} mnt replica"));
    assert_eq!(run("--dry-run").exits(0).json()["new_versions"], 2);
    assert!(replica.status()["replica_of"].is_null());
    assert_eq!(run("").exits(0).json()["new_bytes"], 8);
    assert_eq!(run("").exits(0).json()["changed"], false);
    let (ours, theirs) = (source.status(), replica.status());
    assert_eq!(ours["replicas"][0]["store"], theirs["store"]);
    assert_eq!(theirs["replica_of"]["store"], ours["store"]);
    for rig in [&source, &replica] {
        assert!(
            rig.run(&["status", "mnt"])
                .ok()
                .contains("The last run was at")
        );
        let metrics = rig.run(&["status", "--prometheus", "mnt"]).ok();
        assert!(metrics.contains("\nvarvefs_last_replication_age_seconds{"));
    }
    source.run(&["forget", "--yes", "mnt/note"]).ok();
    let refused = run("").fails(1, "note: 1 version would go").json();
    assert_eq!(refused["losses"][0]["path"], "note");
    source
        .run(&["replicate", "--rsh", "false", "mnt", "far:/a"])
        .fails(1, "the remote shell ended");
    let events = || fs::read_to_string(source.scratch.join("events")).unwrap_or_default();
    wait_until("all were told", || {
        events().matches("replication-failed").count() == 3
    });
    assert!(events().contains("far:/a") && events().matches("--yes").count() == 2);
    source
        .shell("echo y | script -qec 'varvefs replicate mnt replica' /dev/null")
        .ok();
    assert_eq!(replica.versions("note"), [b"two\n"]);
}

#[test]
fn a_restricted_key_serves_one_mount_in_one_direction_and_never_takes_yes() {
    let (source, replica) = pair();
    let (home, far) = (source.root.display(), replica.root.display());
    let sshd = Sshd::start(
        &source,
        &format!(r#"restrict,command="varvefs serve --receive {far}""#),
    );
    source
        .shell(&format!(
            "echo one > mnt/note; echo two > mnt/note; {SSH} mnt friend:{far}"
        ))
        .ok();
    source.run(&["forget", "--yes", "mnt/note"]).ok();
    for (words, cause) in [
        (format!("mnt friend:{far}"), "note: 1 version would go"),
        (
            format!("--yes mnt friend:{far}"),
            "may not make the replica give up",
        ),
        (format!("friend:{far} mnt"), "may only replicate to"),
        (format!("mnt friend:{home}"), "may only replicate to"),
    ] {
        source.shell(&format!("{SSH} {words}")).fails(1, cause);
    }
    assert_eq!(replica.versions("note").len(), 2);
    drop(sshd);
    let _sshd = Sshd::start(
        &replica,
        &format!(r#"restrict,command="varvefs serve --send {home}""#),
    );
    replica
        .shell(&format!("{SSH} mnt friend:{home}"))
        .fails(1, "may only replicate from");
    replica
        .shell(&format!("{SSH} --yes root@friend:{home} mnt"))
        .ok();
    assert_eq!(replica.versions("note"), [b"two\n"]);
}

#[test]
fn the_manual_s_way_back_from_a_house_that_has_burnt_down_replays() {
    let (house, replica) = pair();
    fs::write(house.path("photo"), noise(1, 3 * MIB)).unwrap();
    house.shell("echo one > mnt/note; varvefs snapshot mnt then; echo two > mnt/note; varvefs replicate mnt replica").ok();
    let lost = listing(&house, "mnt");
    drop(house);
    let new = Rig::empty(4);
    let _sshd = Sshd::start(&new, "");
    // No shell may see this name.
    let far = new.scratch.join("a b;$(touch x)'\"");
    std::os::unix::fs::symlink(&replica.root, &far).unwrap();
    let manual = fs::read_to_string(format!("{PROJECT}/docs/replicas.md")).unwrap();
    let section = manual.split("## The house has burnt down").nth(1).unwrap();
    let blocks = Vec::from_iter(
        section
            .split("```")
            .skip(1)
            .step_by(2)
            .map(|it| &it[3..])
            .take(2),
    );
    let replay = |script: &str| {
        let script = (script
            .replace("/mnt/disk", "d")
            .replace("/srv/files", "mnt"))
        .replace("/srv/replica", "\"$FAR\"")
        .replace("varvefs replicate", SSH);
        crate::rig::Ran::of(new.command("bash").env("FAR", &far).args(["-euc", &script])).ok()
    };
    let said = replay(blocks[1]);
    assert_eq!(listing(&new, "mnt"), lost, "{said}");
    let again = replay("echo three > mnt/note; varvefs replicate --json mnt friend:/srv/replica");
    assert!(again.contains("\"version_bytes\": 6\n"), "{again}");
    replay(blocks[0]);
    replica.shell("echo four > mnt/note").ok();
    assert_eq!(replica.versions("note").len(), 4);
}

#[test]
fn killing_either_daemon_or_the_command_leaves_one_whole_run_and_the_next_goes_on() {
    let (source, replica) = pair();
    let mut random = fastrand::Rng::with_seed(18);
    source.run(&["replicate", "mnt", "replica"]).ok();
    for turn in 0..9 {
        let before = listing(&source, "replica");
        fs::write(source.path("large"), noise(turn, 4 * MIB)).unwrap();
        (0..50).for_each(|it| fs::write(source.path(format!("{it}")), noise(turn, it)).unwrap());
        source.run(&["sync", "mnt"]).ok();
        let mut command = std::process::Command::new(PROGRAM);
        command
            .args(["replicate", "--bwlimit", "10M"])
            .args([&source.root, &replica.root]);
        let mut run = command
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        std::thread::sleep(Duration::from_millis(random.u64(..550)));
        match [Some(&source), Some(&replica), None][turn as usize % 3] {
            Some(victim) => {
                victim.crash();
                victim.mount(&[]);
            }
            None => run.kill().unwrap(),
        }
        let is_done = run.wait().unwrap().success();
        // A dry run waits for the last to end.
        source
            .run(&["replicate", "--dry-run", "mnt", "replica"])
            .ok();
        let (shown, after) = (listing(&source, "replica"), listing(&source, "mnt"));
        assert!(
            shown == after || (shown == before && !is_done),
            "turn {turn}"
        );
        source.run(&["replicate", "mnt", "replica"]).ok();
        assert!(listing(&source, "replica") == after, "turn {turn}");
    }
    replica.run(&["scrub", "mnt"]).ok();
}

#[test]
fn the_limit_on_bandwidth_holds_in_both_directions() {
    let (source, replica) = pair();
    let _sshd = Sshd::start(&source, "");
    let ways = [
        format!("mnt friend:{}", replica.root.display()),
        format!("friend:{} replica", source.root.display()),
    ];
    for (seed, way) in (0..).zip(ways) {
        fs::write(source.path("file"), noise(seed, MIB)).unwrap();
        let start = Instant::now();
        source.shell(&format!("{SSH} --bwlimit 500 {way}")).ok();
        assert!(start.elapsed() > Duration::from_millis(1900));
    }
}

#[test]
fn damage_on_the_source_exits_4_and_leaves_the_replica_s_bytes() {
    let (source, replica) = pair();
    source
        .shell("echo good > mnt/photo; varvefs replicate mnt replica")
        .ok();
    fs::write(source.path("photo"), noise(1, 3 * MIB)).unwrap();
    source.unmount();
    let zero =
        "dd if=/dev/zero of=$(ls -S $node/segment-* | head -1) bs=64K seek=4 count=8 conv=notrunc";
    source
        .shell(&format!("for node in d?; do {zero}; done"))
        .ok();
    source.mount(&["-o", "ro"]);
    source
        .run(&["replicate", "--yes", "mnt", "replica"])
        .fails(4, "photo, version 2");
    assert_eq!(fs::read(replica.path("photo")).unwrap(), b"good\n");
    source
        .run(&["replicate", "--allow-damaged", "mnt", "replica"])
        .fails(4, "shows the run");
    replica
        .shell("grep good mnt/.versions/photo/1; cat mnt/photo > /dev/null")
        .fails(1, "Input/output");
    source
        .run(&["replicate", "mnt", "replica"])
        .fails(4, "does not mend");
    assert_eq!(replica.status()["met_damage"], true);
    for change in ["true", "varvefs promote --yes mnt; varvefs compact mnt"] {
        let found = replica
            .shell(&format!("{change}; varvefs scrub mnt"))
            .exits(4);
        assert!(found.stdout.ends_with("photo (version 2)\n"), "{found:?}");
    }
    replica
        .shell("echo new > mnt/photo; varvefs forget --yes mnt/photo; varvefs scrub mnt")
        .ok();
}

#[test]
fn what_is_not_the_protocol_or_not_a_whole_store_or_not_the_owner_s_is_refused() {
    let (source, replica) = pair();
    let greeting = r"printf 'varvefs replication\n\1\0\0\0'";
    for (stream, cause) in [
        ("yes".into(), "does not speak the protocol"),
        (
            r"printf 'varvefs replication\n\2\0\0\0'".into(),
            "version 2",
        ),
        (format!("{greeting}; exec cat /dev/zero"), "no message"),
        (
            format!(r"{greeting}; printf '\0\0\377\377\377\377'; exec cat /dev/zero"),
            "longer than",
        ),
        (
            format!(r"{greeting}; while printf '\1\0\0\0\0\0\0\0\0\0\0\0\0\0'; do :; done"),
            "without end",
        ),
    ] {
        fs::write(source.scratch.join("stream"), stream).unwrap();
        source
            .shell("varvefs replicate --rsh 'bash stream' far:/a replica")
            .fails(1, cause);
        source
            .shell("varvefs serve < <(bash stream 2> /dev/null)")
            .fails(1, cause);
    }
    source
        .shell("mkdir mnt/part; varvefs replicate mnt/part replica")
        .fails(2, "only whole");
    source
        .run(&["replicate", "--", "mnt", "-oProxyCommand=x:/a"])
        .fails(2, "begin with");
    source
        .run(&["replicate", "mnt", "mnt"])
        .fails(1, "of its own");
    source.unmount();
    source.mount(&["-o", "allow_other"]);
    fs::copy(PROGRAM, source.scratch.join("program")).unwrap();
    source
        .shell("setpriv --reuid 1234 ./program replicate mnt replica")
        .fails(1, "permission denied");
    replica.shell("touch mnt/still-ordinary").ok();
}

#[test]
fn promotion_breaks_off_a_run_that_is_under_way() {
    let (source, replica) = pair();
    source
        .shell("echo one > mnt/note; varvefs replicate mnt replica; varvefs status replica/")
        .ok();
    fs::write(source.path("large"), noise(1, 8 * MIB)).unwrap();
    let mut run = source.command(PROGRAM);
    run.args(["replicate", "--bwlimit", "500", "mnt", "replica"]);
    let run = run.stderr(Stdio::piped()).spawn().unwrap();
    let used = || {
        replica.status()["nodes"][0]["written_bytes"]
            .as_u64()
            .unwrap()
    };
    let before = used();
    wait_until("the run has begun", || used() > before);
    replica
        .shell("varvefs promote --yes mnt; touch mnt/new; test ! -e mnt/large")
        .ok();
    let said = String::from_utf8(run.wait_with_output().unwrap().stderr).unwrap();
    assert!(said.contains("promoted"), "{said}");
}

#[test]
fn a_replica_that_knows_of_damage_takes_the_run_and_is_not_called_up_to_date() {
    let (source, replica) = pair();
    fs::write(source.path("photo"), noise(1, 3 * MIB)).unwrap();
    source.run(&["replicate", "mnt", "replica"]).ok();
    replica.unmount();
    replica.shell("for node in d?; do dd if=/dev/zero of=$(ls -S $node/segment-* | head -1) bs=64K seek=4 count=8 conv=notrunc; done").ok();
    replica.mount(&[]);
    replica.run(&["scrub", "mnt"]).exits(4);
    let last_run = || source.status()["replicas"][0]["last_run"].clone();
    let before = last_run();
    source
        .shell("echo new > mnt/new; varvefs replicate mnt replica")
        .fails(4, "new, empty store");
    assert_eq!(replica.versions("new"), [b"new\n"]);
    assert!(before.is_string() && last_run() == before);
    assert!(
        replica
            .run(&["status", "mnt"])
            .stdout
            .contains("does not mend")
    );
}

#[test]
fn a_run_says_when_it_leaves_out_what_a_read_only_source_has_in_memory() {
    let (source, replica) = pair();
    source
        .shell("echo 1 > mnt/first; varvefs replicate mnt replica")
        .ok();
    source.unmount();
    source.mount(&["-o", "ro"]);
    assert_eq!(
        source.run(&["replicate", "mnt", "replica"]).exits(0).stderr,
        ""
    );
    source.unmount();
    source.mount(&[]);
    source.shell("exec 7> mnt/last; for d in d1 d2; do mv $d gone-$d; done; echo 2 >&7 || true; varvefs sync mnt || true").ok();
    source
        .run(&["replicate", "mnt", "replica"])
        .fails(1, "only in memory");
    assert_eq!(replica.versions("first").len(), 1);
}

#[test]
fn a_damaged_file_is_named_by_the_path_that_it_has_now() {
    let (source, _replica) = pair();
    fs::write(source.path(".film.part"), noise(1, 3 * MIB)).unwrap();
    source.shell("mv mnt/.film.part mnt/film").ok();
    source.unmount();
    source.shell("for node in d?; do dd if=/dev/zero of=$(ls -S $node/segment-* | head -1) bs=64K seek=4 count=8 conv=notrunc; done").ok();
    source.mount(&[]);
    source
        .run(&["replicate", "mnt", "replica"])
        .fails(4, "  film, version 1");
}

#[test]
fn a_refusal_and_a_dry_run_say_when_their_list_may_be_incomplete() {
    let (source, _replica) = pair();
    source
        .shell(
            "head -c 1M /dev/urandom > mnt/thesis; echo secret > mnt/key; varvefs replicate mnt replica
             rm mnt/thesis mnt/key; varvefs forget --yes mnt/thesis mnt/key; head -c 1M /dev/urandom > mnt/other",
        )
        .ok();
    source
        .shell("varvefs replicate --dry-run mnt replica")
        .fails(0, "may lose more");
    source
        .shell("varvefs replicate mnt replica")
        .fails(1, "may lose more");
    assert_eq!(
        source
            .shell("varvefs replicate --yes mnt replica")
            .exits(0)
            .stderr,
        ""
    );
}
