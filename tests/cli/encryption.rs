//! Encrypted stores on real mounts: what stays hidden, and each way in which a passphrase comes.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use nix::sys::termios::{LocalFlags, tcgetattr};

use crate::rig::{PROGRAM, Ran, Rig, noise, stored_files};

const KEY: [&str; 2] = ["--key-file", "key"];

fn write_key(rig: &Rig, name: &str, text: &str) {
    fs::write(rig.scratch.join(name), text).unwrap();
    fs::set_permissions(rig.scratch.join(name), fs::Permissions::from_mode(0o600)).unwrap();
}

/// A store of 2+2 that is not mounted, and its recovery key.
fn encrypted() -> (Rig, String) {
    let rig = Rig::empty(4);
    write_key(&rig, "key", "the first passphrase\n");
    let said = rig
        .shell("varvefs init --parity 2 --encrypt --key-file key d?")
        .ok();
    let recovery = said
        .lines()
        .find_map(|it| it.strip_prefix("Recovery key: "));
    (rig, recovery.unwrap().to_owned())
}

fn contents(rig: &Rig) -> String {
    rig.shell("sha256sum d?/*").ok()
}

/// Saves things that do not compress, and returns those that some file has in the clear.
fn leaks(rig: &Rig, flags: &[&str]) -> Vec<&'static str> {
    let text = |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        String::from_iter((0..100).map(|_| random.alphanumeric()))
    };
    let [name, link, attribute, snapshot] = [1, 2, 3, 4].map(text);
    let (small, large) = (noise(5, 200), noise(6, 1 << 20));
    rig.mount(flags);
    fs::write(rig.path(&name), &small).unwrap();
    fs::write(rig.path("large"), &large).unwrap();
    rig.shell(&format!(
        "ln -s {link} mnt/link; setfattr -n user.note -v x{attribute} mnt/large
         varvefs snapshot mnt {snapshot}; varvefs sync mnt"
    ))
    .ok();
    let mut stored = Vec::new();
    for next in ["varvefs compact mnt", "varvefs unmount mnt", ""] {
        let places = rig.nodes.iter().chain([&rig.catalog]);
        let files = places.flat_map(|it| stored_files(it));
        stored.extend(files.filter_map(|it| fs::read(it).ok()));
        rig.shell(next).ok();
    }
    let hash = blake3::hash(&large);
    let secrets: [(_, &[u8]); 7] = [
        ("name", name.as_bytes()),
        ("link", link.as_bytes()),
        ("attribute", attribute.as_bytes()),
        ("snapshot", snapshot.as_bytes()),
        ("small", &small),
        ("large", &large),
        ("hash", hash.as_bytes()),
    ];
    let is_found = |secret: &[u8]| {
        stored
            .iter()
            .any(|it| it.windows(12).any(|it| *it == secret[10..22]))
    };
    let found = secrets.into_iter().filter(|it| is_found(it.1));
    found.map(|it| it.0).collect()
}

#[test]
fn nothing_that_a_plain_store_shows_is_on_the_nodes_or_in_the_catalog() {
    let plain = Rig::empty(4);
    plain.init(&["--parity", "2"]);
    assert_eq!(leaks(&plain, &[]).len(), 7);
    let (rig, _) = encrypted();
    assert_eq!(leaks(&rig, &KEY), [""; 0]);
}

#[test]
fn a_daemon_that_has_a_key_leaves_no_core_dump() {
    let (rig, _) = encrypted();
    rig.mount(&KEY);
    let daemon = rig.daemons()[0];
    rig.shell(&format!(
        "grep -E 'core file size +0 +0' /proc/{daemon}/limits"
    ))
    .ok();
}

#[test]
fn the_catalog_is_kept_between_mounts_and_rebuilt_when_it_is_altered() {
    let (rig, _) = encrypted();
    rig.mount(&KEY);
    rig.shell("for n in $(seq 300); do echo $n > mnt/$n; done; varvefs sync mnt")
        .ok();
    rig.crash();
    for _ in 0..2 {
        rig.shell("ln -f catalog/catalog.sqlite held").ok();
        rig.mount(&KEY);
        rig.unmount();
    }
    rig.shell("test held -ef catalog/catalog.sqlite; printf altered | dd of=held bs=1 seek=5000 conv=notrunc").ok();
    let ran = rig.try_mount(&KEY).exits(0);
    assert!(ran.stderr.contains("rebuilding"), "{ran:#?}");
    assert_eq!(rig.shell("cat mnt/300; ls mnt | wc -l").ok(), "300\n300\n");
    assert!(rig.status()["catalog_warning"].is_null());
}

#[test]
fn a_wrong_key_is_refused_by_name_and_status_needs_none() {
    let (rig, _) = encrypted();
    let before = contents(&rig);
    write_key(&rig, "wrong", "the second passphrase");
    write_key(&rig, "empty", "\n");
    for (file, words) in [
        ("wrong", "wrong: the passphrase is wrong"),
        ("empty", "empty: the passphrase is empty"),
        ("absent", "absent: No such file"),
        ("/dev/zero", "at most 65536 bytes"),
    ] {
        rig.try_mount(&["--key-file", file]).fails(1, words);
    }
    rig.try_mount(&[]).fails(1, "--key-file");
    let status = rig.run(&["status", "--json", "d1"]).exits(0).json();
    assert_eq!(
        (&status["encrypted"], &status["tolerates"]),
        (&true.into(), &2.into())
    );
    assert_eq!(contents(&rig), before);
}

#[test]
fn whoever_expects_encryption_never_gets_a_plain_store() {
    let rig = Rig::empty(2);
    rig.init(&[]);
    write_key(&rig, "varvefs.key", "a long passphrase");
    let before = contents(&rig);
    for script in [
        "varvefs mount -o key-file=varvefs.key d0 mnt",
        "varvefs mount -o encrypted d0 mnt",
        "CREDENTIALS_DIRECTORY=$PWD varvefs mount d0 mnt",
        "varvefs mount --key-file varvefs.key mnt",
    ] {
        rig.shell(script).fails(1, "not encrypted");
    }
    assert_eq!(contents(&rig), before);
    rig.run(&["init", "--key-file", "varvefs.key", "mnt"])
        .fails(2, "--encrypt");
    rig.mount(&[]);
    rig.run(&["key", "list", "mnt"]).fails(1, "not encrypted");
}

#[test]
fn a_passphrase_comes_from_a_pipe_a_credential_or_the_prompt_of_systemd() {
    let (rig, _) = encrypted();
    rig.shell(
        "mkdir bin credentials; cp key credentials/varvefs.key; chmod 440 credentials/*
         printf '#!/bin/sh\necho \"$@\" >> %s/asked; cat %s/key' $PWD $PWD > bin/systemd-ask-password; chmod +x bin/*",
    )
    .ok();
    for script in [
        "varvefs mount --key-file <(cat key) d0 mnt",
        "cat key | varvefs mount -o key-file=/dev/stdin d0 mnt",
        "CREDENTIALS_DIRECTORY=$PWD/credentials varvefs mount d0 mnt",
        "INVOCATION_ID=1 PATH=$PWD/bin:$PATH varvefs mount d0 mnt",
        "INVOCATION_ID=1 PATH=$PWD/bin:$PATH varvefs mount -o encrypted,wait=5 d0 mnt",
    ] {
        assert_eq!(rig.shell(script).exits(0).stderr, "", "{script}");
        rig.unmount();
    }
    assert_eq!(
        rig.shell("grep -c \"Passphrase for $PWD/mnt\" asked").ok(),
        "2\n"
    );
    rig.shell("chmod 640 key; varvefs mount --key-file key d0 mnt")
        .fails(0, "others can read");
}

/// Runs `varvefs` on a terminal, and types each answer at its prompt. Gives all that the terminal showed.
fn on_terminal(rig: &Rig, words: &str, answers: &[&str]) -> (Option<i32>, String) {
    let pair = nix::pty::openpty(None, None).unwrap();
    let (mut terminal, end) = (File::from(pair.master), || {
        Stdio::from(pair.slave.try_clone().unwrap())
    });
    let mut child = (rig.command(PROGRAM).args(words.split(' ')))
        .stdin(end())
        .stdout(end())
        .stderr(end())
        .spawn()
        .unwrap();
    drop(pair.slave);
    let (mut shown, mut byte, mut answers) = (String::new(), [0], answers.iter());
    while terminal.read_exact(&mut byte).is_ok() {
        shown.push(byte[0].into());
        let is_silent = !tcgetattr(&terminal)
            .unwrap()
            .local_flags
            .contains(LocalFlags::ECHO);
        let line = shown.rsplit('\n').next().unwrap();
        if is_silent && line.ends_with(": ") && !line.starts_with("varvefs") {
            terminal
                .write_all(answers.next().unwrap().as_bytes())
                .unwrap();
        }
    }
    assert!(
        tcgetattr(&terminal)
            .unwrap()
            .local_flags
            .contains(LocalFlags::ECHO)
    );
    (child.wait().unwrap().code(), shown)
}

#[test]
fn a_terminal_shows_no_passphrase_and_gets_its_echo_back() {
    let (rig, right, wrong) = (Rig::empty(1), "tiger lily tiger\n", "tiger tiger lily\n");
    let init = "init --encrypt d0";
    for (words, answers, code, said) in [
        (init, &[right, wrong][..], 1, "differ"),
        (init, &["tiger\x03"], 1, "no passphrase was given"),
        (init, &[right, right], 0, "Recovery key"),
        (
            "mount d0 mnt",
            &[wrong, wrong, wrong],
            1,
            "passphrase is wrong",
        ),
        (
            "mount d0 mnt",
            &["\n", wrong, right],
            0,
            "passphrase is wrong",
        ),
        (
            "key change mnt",
            &[wrong, right, wrong, wrong],
            0,
            "Changed passphrase 1",
        ),
        (
            "key list --key-file /dev/stdin mnt",
            &[wrong],
            0,
            "(the key file)",
        ),
    ] {
        let (exit, shown) = on_terminal(&rig, words, answers);
        assert!(
            exit == Some(code) && shown.contains(said) && !shown.contains("tiger"),
            "{shown}"
        );
    }
}

#[test]
fn keys_are_added_changed_and_removed_and_the_recovery_key_stands_in_for_all() {
    let (rig, recovery) = encrypted();
    write_key(&rig, "recovery", &recovery.to_lowercase().replace('-', ""));
    write_key(&rig, "second", "the second passphrase");
    write_key(&rig, "third", "the third passphrase");
    rig.mount(&["-o", "allow_other,key-file=recovery"]);
    rig.shell("head -c 100k /dev/urandom > mnt/file; varvefs sync mnt; sha256sum mnt/file > sum")
        .ok();
    let key = |words: &str| rig.shell(&format!("varvefs key {words}"));
    key("remove --key-file key mnt").fails(1, "last passphrase");
    key("add --key-file second --new-key-file third mnt").fails(1, "passphrase is wrong");
    key("add --key-file key --new-key-file key mnt").fails(1, "key 1 already");
    key("add --key-file key --new-key-file mnt/file mnt").fails(2, "cannot lie in the store");
    key("add --key-file key mnt").fails(1, "--new-key-file");
    assert!(
        key("add --key-file key --new-key-file second mnt")
            .ok()
            .contains("passphrase 3")
    );
    key("change --key-file recovery --new-key-file third mnt").fails(2, "which passphrase");
    key("change --key-file recovery --new-key-file third mnt 1").fails(0, "A copy of a node");
    key("remove --key-file second mnt").ok();
    let listed = key("list --json --key-file third mnt").json();
    assert_eq!(
        (&listed[0]["given"], &listed[1]["kind"]),
        (&true.into(), &"recovery".into())
    );
    assert!(listed[2].is_null());
    key("add --recovery --key-file third mnt > /dev/full").fails(1, "nothing was changed");
    key("list --key-file recovery mnt").ok();
    key("add --recovery --key-file third mnt | sed 's/.*: //' > newer").ok();
    let mut other = rig.command("setpriv");
    rig.shell(&format!("cp '{PROGRAM}' program")).ok();
    other.args([
        "--reuid=1234",
        "--regid=1234",
        "--clear-groups",
        "./program",
        "key",
        "list",
        "mnt",
    ]);
    Ran::of(&mut other).fails(1, "permission denied");
    rig.unmount();
    for file in ["key", "second", "recovery"] {
        rig.try_mount(&["--key-file", file])
            .fails(1, "passphrase is wrong");
    }
    for file in ["third", "newer"] {
        rig.mount(&["--key-file", file]);
        rig.shell("sha256sum -c sum").ok();
        rig.unmount();
    }
}

#[test]
fn a_mount_waits_for_the_late_nodes_that_have_its_key() {
    let (rig, _) = encrypted();
    write_key(&rig, "second", "the second passphrase");
    rig.shell(
        "mv d0 away; varvefs mount --key-file key d1 mnt
         varvefs key change --key-file key --new-key-file second mnt; varvefs unmount mnt
         mv away d0; mkdir late; mv d1 d2 d3 late
         (sleep 2; mv late/* .) & varvefs mount -o wait=60,key-file=second d0 d1 mnt; touch mnt/file",
    )
    .ok();
}

#[test]
fn shares_that_are_exchanged_are_healed_within_parity_and_never_read_beyond_it() {
    let (rig, _) = encrypted();
    let files = [1, 2].map(|seed| noise(seed, 2 << 20));
    for (name, bytes) in ["a", "b"].iter().zip(&files) {
        rig.mount(&KEY);
        fs::write(rig.path(name), bytes).unwrap();
        rig.unmount();
    }
    let exchange = |nodes: &str| {
        let swap = "set -- $(ls -S $d/segment-*); mv $1 aside; mv $2 $1; mv aside $2";
        rig.shell(&format!("for d in {nodes}; do {swap}; done"))
            .ok();
        rig.mount(&KEY);
    };
    for nodes in ["d0 d1", "d2 d3"] {
        exchange(nodes);
        assert!(fs::read(rig.path("a")).unwrap() == files[0]);
        rig.run(&["scrub", "mnt"]).ok();
        rig.unmount();
    }
    exchange("d0 d1 d2 d3");
    rig.shell("cat mnt/a > /dev/null")
        .fails(1, "Input/output error");
}

#[test]
fn equal_files_are_stored_once_and_text_is_compressed() {
    let (rig, _) = encrypted();
    rig.mount(&KEY);
    fs::write(rig.scratch.join("noise"), noise(1, 4 << 20)).unwrap();
    rig.shell("cat noise > mnt/a; cat noise > mnt/b; yes text | head -c 20M > mnt/c || true; varvefs compact mnt").ok();
    let stored = stored_files(&rig.nodes[0]).into_iter();
    let stored: u64 = stored.map(|it| it.metadata().unwrap().len()).sum();
    assert!((2 << 20..3 << 20).contains(&stored), "{stored}");
    rig.shell("cmp noise mnt/a; cmp noise mnt/b").ok();
}
