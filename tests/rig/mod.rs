//! A store on temporary directories, driven through the real program and a real mount.
//!
//! Nothing outlives a `Rig`: dropping it ends its daemon and removes its mounts, and a mount that
//! hangs is broken off, so that its test fails. Each test program uses only a part of this, so
//! include it as `#[path = "../rig/mod.rs"] pub mod rig;`.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::time::{Duration, Instant};

use nix::libc;
use serde_json::Value;
use tempfile::TempDir;

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_varvefs");

const LONGEST_COMMAND: Duration = Duration::from_secs(240);
const LONGEST_WAIT: Duration = Duration::from_secs(90);
const LONGEST_TEST: Duration = Duration::from_secs(600);

/// What a command did. Bytes that are not UTF-8 are replaced.
#[derive(Debug)]
pub struct Ran {
    pub command: String,
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    pub fn of(command: &mut Command) -> Ran {
        let output = command.output().expect("the command starts");
        Ran {
            command: format!("{:?}", command.get_args().skip(2).collect::<Vec<_>>()),
            code: output.status.code(),
            stdout: String::from_utf8_lossy(&output.stdout).into(),
            stderr: String::from_utf8_lossy(&output.stderr).into(),
        }
    }

    /// Requires success, and gives stdout.
    #[track_caller]
    pub fn ok(self) -> String {
        self.exits(0).stdout
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Ran {
        assert_eq!(self.code, Some(code), "{self:#?}");
        self
    }

    /// Requires this exit code, and these words on stderr.
    #[track_caller]
    pub fn fails(self, code: i32, words: &str) -> Ran {
        assert!(self.stderr.contains(words), "no {words:?} in {self:#?}");
        self.exits(code)
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:#?}"))
    }
}

/// Commands run in `scratch`, where the mount point is `mnt` and the nodes are `d0`, `d1`, ...
pub struct Rig {
    pub scratch: PathBuf,
    /// The mount point.
    pub root: PathBuf,
    pub catalog: PathBuf,
    pub nodes: Vec<PathBuf>,
    _watchdog: Sender<()>,
    _directory: TempDir,
}

impl Rig {
    /// Empty directories for this many nodes, and no store yet. From here on the calling thread
    /// has its own descriptors, which `/proc/thread-self/fd` shows and `/proc/self/fd` does not.
    pub fn empty(nodes: usize) -> Rig {
        // A program that another test starts would hold this test's open files until its exec.
        // That joins two saves into one version, and keeps a mount busy.
        // SAFETY: this thread keeps its descriptors under their numbers, and tests share none.
        assert_eq!(unsafe { libc::unshare(libc::CLONE_FILES) }, 0);
        let directory = tempfile::Builder::new()
            .prefix("varvefs-")
            .tempdir()
            .unwrap();
        let scratch = directory.path().canonicalize().unwrap();
        fs::set_permissions(&scratch, fs::Permissions::from_mode(0o755)).unwrap();
        let nodes: Vec<_> = (0..nodes).map(|i| scratch.join(format!("d{i}"))).collect();
        let root = scratch.join("mnt");
        for path in nodes.iter().chain([&root]) {
            fs::create_dir(path).unwrap();
        }
        let (watchdog, dropped) = channel();
        let watched = scratch.clone();
        std::thread::spawn(move || {
            if dropped.recv_timeout(LONGEST_TEST) == Err(RecvTimeoutError::Timeout) {
                signal(&watched, libc::SIGKILL);
            }
        });
        Rig {
            catalog: scratch.join("catalog"),
            scratch,
            root,
            nodes,
            _watchdog: watchdog,
            _directory: directory,
        }
    }

    /// A new store on `data + parity` nodes, mounted.
    pub fn mounted(data: usize, parity: usize) -> Rig {
        let rig = Rig::empty(data + parity);
        rig.init(&["--data", &data.to_string(), "--parity", &parity.to_string()]);
        rig.mount(&[]);
        rig
    }

    /// Any program, with a time limit, with `varvefs` on its path, and with a home in `scratch`.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let inherited = std::env::var_os("PATH").unwrap_or_default();
        let ours = Path::new(PROGRAM).parent().map(PathBuf::from);
        let path = std::env::join_paths(ours.into_iter().chain(std::env::split_paths(&inherited)));
        let mut command = Command::new("timeout");
        let limit = LONGEST_COMMAND.as_secs().to_string();
        command.args(["--signal=KILL", &limit]).arg(program);
        command.current_dir(&self.scratch).stdin(Stdio::null());
        command
            .env("PATH", path.unwrap())
            .env("TZ", "UTC")
            .env("LC_ALL", "C.UTF-8");
        command.env("XDG_DATA_HOME", self.scratch.join("data"));
        command.env("XDG_CACHE_HOME", self.scratch.join("cache"));
        // Under a unit of systemd, a mount would ask that for a passphrase.
        command.env_remove("INVOCATION_ID");
        command.env(MARK, &self.scratch);
        command
    }

    /// Runs `varvefs`.
    pub fn run(&self, words: &[&str]) -> Ran {
        Ran::of(self.command(PROGRAM).args(words))
    }

    /// Runs a bash script, which stops at the first command that fails.
    pub fn shell(&self, script: &str) -> Ran {
        Ran::of(
            self.command("bash")
                .args(["-euo", "pipefail", "-c", script]),
        )
    }

    #[track_caller]
    pub fn init(&self, flags: &[&str]) {
        Ran::of(
            self.command(PROGRAM)
                .arg("init")
                .args(flags)
                .args(&self.nodes),
        )
        .ok();
    }

    /// Names the nodes that are there.
    pub fn try_mount(&self, flags: &[&str]) -> Ran {
        let is_there = |node: &&PathBuf| node.read_dir().is_ok_and(|mut it| it.next().is_some());
        let mut command = self.command(PROGRAM);
        command
            .args(["mount", "--catalog"])
            .arg(&self.catalog)
            .args(flags);
        Ran::of(
            command
                .args(self.nodes.iter().filter(is_there))
                .arg(&self.root),
        )
    }

    #[track_caller]
    pub fn mount(&self, flags: &[&str]) {
        self.try_mount(flags).ok();
    }

    #[track_caller]
    pub fn unmount(&self) {
        self.run(&["unmount", "mnt"]).ok();
    }

    /// Unmounts, destroys these nodes and the catalog, and mounts what is left.
    #[track_caller]
    pub fn lose(&self, nodes: &[usize]) {
        self.unmount();
        nodes.iter().for_each(|&node| self.remove_node(node));
        fs::remove_dir_all(&self.catalog).unwrap();
        self.mount(&[]);
    }

    /// Destroys a node, all at once even while the daemon is writing to it.
    pub fn remove_node(&self, node: usize) {
        let gone = self.scratch.join(format!("gone-{:x}", fastrand::u64(..)));
        fs::rename(&self.nodes[node], &gone).unwrap();
        let _ = fs::remove_dir_all(gone);
    }

    /// A path inside the mount.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.root.join(name)
    }

    /// The contents of each version of a file, oldest first.
    #[track_caller]
    pub fn versions(&self, name: impl AsRef<Path>) -> Vec<Vec<u8>> {
        let folder = self.root.join(".versions").join(name);
        let names = folder
            .read_dir()
            .unwrap()
            .map(|entry| entry.unwrap().file_name());
        let mut numbers: Vec<u64> = names
            .map(|it| it.to_str().unwrap().parse().unwrap())
            .collect();
        numbers.sort();
        let read = |number: &u64| fs::read(folder.join(number.to_string())).unwrap();
        numbers.iter().map(read).collect()
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        self.run(&["status", "--json", "mnt"]).json()
    }

    #[track_caller]
    pub fn wait_until_healthy(&self) {
        wait_until("the store is healthy", || {
            self.status()["state"] == "healthy"
        });
    }

    /// The daemons that commands of this rig have started.
    pub fn daemons(&self) -> Vec<i32> {
        daemons(&self.scratch)
    }

    pub fn signal(&self, number: i32) {
        signal(&self.scratch, number);
    }

    /// Kills the daemon, and clears the mount that it leaves.
    pub fn crash(&self) {
        self.signal(libc::SIGKILL);
        wait_until("the daemon has died", || self.daemons().is_empty());
        detach(&self.root);
    }

    pub fn is_mounted(&self) -> bool {
        mounts_below(&self.root).contains(&self.root)
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.signal(libc::SIGKILL);
        mounts_below(&self.scratch)
            .iter()
            .rev()
            .for_each(|point| detach(point));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(
            start.elapsed() < LONGEST_WAIT,
            "gave up waiting until {what}"
        );
        std::thread::sleep(Duration::from_millis(30));
    }
}

/// What a node stores: its files, without the ballast.
pub fn stored_files(node: &Path) -> Vec<PathBuf> {
    let paths = node.read_dir().unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| !path.ends_with("ballast")).collect()
}

/// Bytes that do not compress, and are the same for the same seed.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// The variable by which a rig knows the processes that it started.
const MARK: &str = "VARVEFS_TEST_RIG";

fn daemons(scratch: &Path) -> Vec<i32> {
    let mark = [MARK.as_bytes(), b"=", scratch.as_os_str().as_bytes()].concat();
    let is_daemon = |pid: &i32| {
        let read = |file| fs::read(format!("/proc/{pid}/{file}")).unwrap_or_default();
        let line = read("cmdline");
        let mut words = line.split(|&byte| byte == 0);
        let (program, command) = (words.next().unwrap_or_default(), words.next());
        let is_helper = program.ends_with(b".varvefs");
        let mounts = is_helper || (program.ends_with(b"varvefs") && command == Some(b"mount"));
        mounts
            && read("environ")
                .split(|&byte| byte == 0)
                .any(|it| it == mark)
    };
    let entries = fs::read_dir("/proc").unwrap().flatten();
    let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    pids.filter(is_daemon).collect()
}

fn signal(scratch: &Path, number: i32) {
    for pid in daemons(scratch) {
        // SAFETY: the call takes no pointer.
        unsafe { libc::kill(pid, number) };
    }
}

fn mounts_below(directory: &Path) -> Vec<PathBuf> {
    let table = fs::read("/proc/self/mountinfo").unwrap();
    let table = String::from_utf8_lossy(&table);
    let points = table.lines().filter_map(|line| line.split(' ').nth(4));
    let points = points.map(|point| PathBuf::from(point.replace("\\040", " ")));
    points
        .filter(|point| point.starts_with(directory))
        .collect()
}

fn detach(point: &Path) {
    let _ = nix::mount::umount2(point, nix::mount::MntFlags::MNT_DETACH);
}
