//! Gets a mounted `/dev/fuse`: from mount(2) where that is allowed, and else from `fusermount3`.
//!
//! Either way the kernel checks permissions, and setuid files and devices work only on request.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;

use nix::libc;
use nix::mount::MsFlags;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};
use nix::unistd::{getgid, getuid};

use crate::node::cached_status;

const READ_AHEAD_KIB: u32 = 4096;

/// Each flag, the option that sets it and the one that clears it.
const FLAGS: [(MsFlags, &str, &str); 7] = [
    (MsFlags::MS_RDONLY, "ro", "rw"),
    (MsFlags::MS_NOSUID, "nosuid", "suid"),
    (MsFlags::MS_NODEV, "nodev", "dev"),
    (MsFlags::MS_NOEXEC, "noexec", "exec"),
    (MsFlags::MS_NOATIME, "noatime", "atime"),
    (MsFlags::MS_SYNCHRONOUS, "sync", "async"),
    (MsFlags::MS_DIRSYNC, "dirsync", ""),
];

pub fn attach(mountpoint: &Path, source: &str, options: &[String]) -> io::Result<OwnedFd> {
    match directly(mountpoint, source, options) {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            through_fusermount(mountpoint, source, options)
        }
        outcome => outcome,
    }
}

fn about(what: &str) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{what}: {error}"))
}

fn directly(mountpoint: &Path, source: &str, options: &[String]) -> io::Result<OwnedFd> {
    let device = File::options().read(true).write(true).open("/dev/fuse");
    let device = device.map_err(about("/dev/fuse"))?;
    let mut flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV;
    let mut data = format!(
        "fd={},rootmode={:o},user_id={},group_id={},default_permissions",
        device.as_raw_fd(),
        libc::S_IFDIR,
        getuid(),
        getgid()
    );
    for option in options {
        let is_named = |(_, on, off): &&(MsFlags, &str, &str)| option == on || option == off;
        match FLAGS.iter().find(is_named) {
            Some((flag, on, _)) => flags.set(*flag, option == on),
            None => data.extend([",", option]),
        }
    }
    let kind = Some("fuse.varvefs");
    nix::mount::mount(Some(source), mountpoint, kind, flags, Some(data.as_str()))?;
    Ok(device.into())
}

fn through_fusermount(mountpoint: &Path, source: &str, options: &[String]) -> io::Result<OwnedFd> {
    let source = source.replace('\\', "\\\\").replace(',', "\\,");
    let mut list = format!("fsname={source},subtype=varvefs,default_permissions");
    list.extend(options.iter().flat_map(|option| [",", option]));
    let (ours, theirs) = UnixStream::pair()?;
    let said = Command::new("fusermount3")
        .args(["-o", &list, "--"])
        .arg(mountpoint)
        // As its standard input, the socket is inherited by this child and by no other.
        .env("_FUSE_COMMFD", "0")
        .stdin(OwnedFd::from(theirs))
        .output()
        .map_err(about("fusermount3"))?;
    if !said.status.success() {
        let complaint = String::from_utf8_lossy(&said.stderr);
        return Err(io::Error::other(complaint.trim()));
    }
    receive_descriptor(&ours)
}

fn receive_descriptor(socket: &UnixStream) -> io::Result<OwnedFd> {
    let (mut byte, mut space) = ([0], nix::cmsg_space!(RawFd));
    let mut parts = [IoSliceMut::new(&mut byte)];
    let flags = MsgFlags::MSG_CMSG_CLOEXEC | MsgFlags::MSG_DONTWAIT;
    let message = recvmsg::<()>(socket.as_raw_fd(), &mut parts, Some(&mut space), flags)?;
    match message.cmsgs()?.next() {
        Some(ControlMessageOwned::ScmRights(descriptors)) if descriptors.len() == 1 => {
            // SAFETY: the kernel has just made this descriptor, and nothing else knows of it.
            Ok(unsafe { OwnedFd::from_raw_fd(descriptors[0]) })
        }
        _ => Err(io::Error::other("fusermount3 handed over no connection")),
    }
}

/// FUSE itself can only lower the kernel's 128 KiB. Only root may raise it, and only after INIT.
pub fn widen_read_ahead(mountpoint: &Path) {
    // An ordinary `stat` would ask this daemon, which is not answering yet.
    let outcome = cached_status(mountpoint).and_then(|root| {
        let (major, minor) = (root.stx_dev_major, root.stx_dev_minor);
        let setting = format!("/sys/class/bdi/{major}:{minor}/read_ahead_kb");
        std::fs::write(setting, READ_AHEAD_KIB.to_string())
    });
    if let Err(error) = outcome {
        log::debug!("the kernel's read-ahead stays as it is: {error}");
    }
}
