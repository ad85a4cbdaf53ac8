//! The filesystems that are compared. All keep their data in one scratch directory, so on one disk.

use std::process::{Child, Command, Stdio};

use crate::measure::drop_caches;
use crate::rig::{Rig, wait_until};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Peer {
    /// 4+2, with default options
    Varvefs,
    /// The same, encrypted
    Encrypted,
    /// The same, with a quota on its root
    Quota,
    /// In the kernel: raid6 data and raid1c3 metadata on six loop devices
    Btrfs,
    /// RAID-Z2 on six image files
    ZfsFuse,
    /// Metadata in SQLite and blocks in a directory; no parity
    Juicefs,
    /// A union of six directories; no parity
    Mergerfs,
    /// The scratch directory itself
    Plain,
}

pub struct Mounted {
    peer: Peer,
    pub rig: Rig,
    daemon: Option<Child>,
}

const IMAGES: &str = "for i in 0 1 2 3 4 5; do truncate -s 4G d$i/image; done";
/// The pool is busy for a moment after it is unmounted.
const EXPORT: &str =
    "for _ in $(seq 20); do zpool export varvefs-bench && exit; sleep 0.5; done; false";

impl Peer {
    pub fn name(self) -> &'static str {
        match self {
            Peer::Varvefs => "varvefs",
            Peer::Encrypted => "encrypted",
            Peer::Quota => "with a quota",
            Peer::Btrfs => "btrfs raid6",
            Peer::ZfsFuse => "zfs-fuse raidz2",
            Peer::Juicefs => "JuiceFS",
            Peer::Mergerfs => "mergerfs",
            Peer::Plain => "plain",
        }
    }

    pub fn is_fuse_rival(self) -> bool {
        matches!(self, Peer::ZfsFuse | Peer::Juicefs | Peer::Mergerfs)
    }

    pub fn create(self) -> Mounted {
        let mut mounted = Mounted {
            peer: self,
            rig: Rig::empty(6),
            daemon: None,
        };
        match self {
            Peer::Varvefs | Peer::Quota => mounted.rig.init(&["--data", "4", "--parity", "2"]),
            Peer::Encrypted => mounted.shell("head -c 32 /dev/urandom > key; varvefs init --encrypt --key-file key --data 4 --parity 2 d?"),
            Peer::Btrfs => mounted.shell(&format!(
                "{IMAGES}; disks=($(for image in d?/image; do losetup -f --show --direct-io=on $image; done))
                 mkfs.btrfs -q -d raid6 -m raid1c3 ${{disks[@]}}
                 mount -o noatime,compress=zstd:1$(printf ,device=%s ${{disks[@]}}) $disks mnt"
            )),
            Peer::ZfsFuse => {
                mounted.start(&["zfs-fuse", "-n", "--no-kstat-mount"]);
                wait_until("zfs-fuse answers", || mounted.rig.shell("zpool list").code == Some(0));
                mounted.shell(&format!("{IMAGES}; zpool create -m $PWD/mnt -O atime=off varvefs-bench raidz2 $PWD/d?/image"));
                return mounted;
            }
            Peer::Juicefs => mounted.shell("juicefs --no-agent format --bucket $PWD/d0/ sqlite3://meta.db bench"),
            Peer::Mergerfs | Peer::Plain => {}
        }
        mounted.mount();
        if self == Peer::Quota {
            mounted.shell("varvefs quota mnt 1TB");
        }
        mounted
    }
}

impl Mounted {
    pub fn shell(&self, script: &str) {
        self.rig.shell(script).ok();
    }

    fn start(&mut self, words: &[&str]) {
        let mut command = Command::new(words[0]);
        command
            .args(&words[1..])
            .current_dir(&self.rig.scratch)
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        self.daemon = Some(
            command
                .spawn()
                .unwrap_or_else(|error| panic!("{}: {error}", words[0])),
        );
    }

    fn mount(&mut self) {
        match self.peer {
            Peer::Varvefs | Peer::Quota => self.rig.mount(&["-o", "allow_other"]),
            Peer::Encrypted => self.rig.mount(&["-o", "allow_other,key-file=key"]),
            Peer::ZfsFuse => self.shell("zpool import $(printf -- '-d %s ' $PWD/d?) varvefs-bench"),
            Peer::Juicefs => {
                let words = "juicefs --no-agent mount --no-usage-report --no-syslog --metrics 127.0.0.1:0 --cache-size 0 --backup-meta 0 sqlite3://meta.db mnt";
                self.start(&Vec::from_iter(words.split(' ')));
                wait_until("JuiceFS is mounted", || self.rig.is_mounted());
            }
            Peer::Mergerfs => self.shell("mergerfs -o allow_other,cache.files=auto-full,cache.writeback=true,category.create=mfs,minfreespace=1M \"$PWD/d?\" mnt"),
            Peer::Btrfs | Peer::Plain => {}
        }
    }

    fn unmount(&mut self) {
        match self.peer {
            Peer::Varvefs | Peer::Encrypted | Peer::Quota => self.rig.unmount(),
            Peer::ZfsFuse => self.shell(EXPORT),
            Peer::Juicefs | Peer::Mergerfs => {
                self.shell("fusermount3 -u mnt");
                self.daemon.take().map(|mut daemon| daemon.wait());
            }
            Peer::Btrfs | Peer::Plain => {}
        }
    }

    /// Returns once all that was written is durable.
    pub fn sync(&self) {
        self.shell(match self.peer {
            Peer::Varvefs | Peer::Encrypted | Peer::Quota => "varvefs sync mnt",
            // It has passed everything on by the time a file is closed.
            Peer::Mergerfs => "sync -f .",
            _ => "sync -f mnt .",
        });
    }

    /// Empties the filesystem's own caches and the kernel's.
    pub fn make_cold(&mut self) {
        self.unmount();
        self.mount();
        drop_caches();
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        let release = "umount mnt; for image in d?/image; do losetup -d $(losetup -n -O NAME -j $image); done";
        match self.peer {
            Peer::Btrfs => drop(self.rig.shell(release)),
            Peer::ZfsFuse => drop(self.rig.shell(EXPORT)),
            _ => {}
        }
        if let Some(mut daemon) = self.daemon.take() {
            self.rig.shell(&format!("kill {}", daemon.id()));
            let _ = daemon.wait();
        }
    }
}
