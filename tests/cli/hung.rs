//! Commands give up on a daemon that does not answer, and on no other.

use std::io::{BufRead, BufReader, Read};
use std::process::Stdio;
use std::thread;

use nix::libc;

use crate::rig::{PROGRAM, Rig, wait_until};

const HUNG: &str = "does not answer";

fn stop(rig: &Rig) {
    rig.signal(libc::SIGSTOP);
    wait_until("every thread of the daemon has stopped", || {
        let tasks = format!(
            "grep -L 'T (stopped)' /proc/{}/task/*/status",
            rig.daemons()[0]
        );
        rig.shell(&tasks).stdout.is_empty()
    });
}

#[test]
fn every_command_gives_up_on_a_stopped_daemon_and_none_is_carried_out_later() {
    let rig = &Rig::mounted(2, 1);
    rig.shell("mkdir -p new mnt/a/b; echo 1 > mnt/a/b/f; echo 2 > mnt/a/b/f; echo 3 > mnt/top")
        .ok();
    stop(rig);
    let commands = [
        "status mnt",
        "status --json mnt/a/b",
        "status d0",
        "sync mnt",
        "log mnt/top",
        "log mnt/a/b/f",
        "diff mnt/a/b/f",
        "restore mnt/top 1",
        "snapshot mnt late",
        "policy mnt/a",
        "prune --yes --keep-last 1 mnt/a",
        "forget --yes mnt/a/b/f",
        "compact mnt",
        "repair mnt",
        "scrub mnt",
        "node add mnt new",
        "node remove mnt d0",
        "reshape --data 1 mnt",
        "init mnt/a/b",
        "mount d0 mnt",
        "mount d0 mnt/a/b",
        "unmount mnt",
    ];
    thread::scope(|scope| {
        for command in commands {
            let code = if command.starts_with("diff") { 2 } else { 1 };
            let words = Vec::from_iter(command.split(' '));
            scope.spawn(move || rig.run(&words).fails(code, HUNG));
        }
    });
    rig.signal(libc::SIGCONT);
    let status = rig.status();
    assert_eq!(status["nodes"].as_array().unwrap().len(), 3);
    assert_eq!(status["data"], 2);
    assert_eq!(rig.versions("a/b/f").len(), 2);
}

#[test]
fn a_hung_mount_can_be_taken_away_by_force() {
    let rig = Rig::mounted(1, 0);
    stop(&rig);
    rig.run(&["unmount", "--force", "mnt"]).fails(0, HUNG);
    assert!(!rig.is_mounted());
}

#[test]
fn a_command_that_has_begun_gives_up_too() {
    let rig = Rig::mounted(1, 0);
    rig.shell("seq 200000 > mnt/f; seq 300000 500000 > mnt/f")
        .ok();
    // Nobody reads the rest of its output, so it would wait for ever.
    let mut diff = rig.command(PROGRAM);
    diff.args(["diff", "mnt/f"]);
    let diff = diff.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let mut diff = diff.unwrap();
    let mut output = BufReader::new(diff.stdout.take().unwrap());
    output.read_line(&mut String::new()).unwrap();
    stop(&rig);
    let mut said = String::new();
    let mut errors = BufReader::new(diff.stderr.take().unwrap());
    errors.read_line(&mut said).unwrap();
    assert!(said.contains(HUNG), "{said}");
    // The kernel may hold the exit back until the daemon has closed the command's files.
    rig.signal(libc::SIGCONT);
    errors.read_to_string(&mut said).unwrap();
    assert_eq!(diff.wait().unwrap().code(), Some(2));
}
