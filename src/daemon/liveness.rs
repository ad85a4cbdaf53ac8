//! Tells a daemon that is hung from one that is busy, without touching its mount.
//!
//! A daemon answers each connection on a thread of its own, so one that is at work still answers a
//! new connection at once. No call here waits longer than it is told to.

use std::io::{self, BufReader, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, UnixAddr, connect, socket};
use serde::de::IgnoredAny;

use super::failure::{Failure, shown};
use super::protocol::{Request, receive, send};

/// How long a command waits for the first answer.
pub const PATIENCE_AT_FIRST: Duration = Duration::from_secs(6);
/// How long it waits once work is under way, which may have the machine under load.
pub const PATIENCE_AT_WORK: Duration = Duration::from_secs(12);
/// A command that waits looks this often whether the daemon is still there.
pub const LOOK_EVERY: Duration = Duration::from_secs(2);

/// Connecting waits too, once enough commands have queued at a daemon that takes none of them.
pub(super) fn dial(name: &str, patience: Duration) -> io::Result<UnixStream> {
    let address = UnixAddr::new_abstract(name.as_bytes())?;
    let (family, flags) = (AddressFamily::Unix, SockFlag::SOCK_CLOEXEC);
    let stream = UnixStream::from(socket(family, SockType::Stream, flags, None)?);
    stream.set_write_timeout(Some(patience))?;
    stream.set_read_timeout(Some(patience))?;
    loop {
        match connect(stream.as_raw_fd(), &address) {
            Err(Errno::EINTR) => {}
            outcome => return Ok(outcome.map(|()| stream)?),
        }
    }
}

pub(super) fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut)
}

/// Whether a new connection gets no reply. A refusal is a reply, and so is hanging up.
pub(super) fn is_silent(stream: UnixStream) -> bool {
    let _ = send(&stream, &Request::Presence);
    receive::<IgnoredAny>(&mut BufReader::new(stream), 1 << 16).is_err_and(|it| is_timeout(&it))
}

/// False for a daemon that has died, or that cannot be reached from here.
pub fn is_hung(socket: &str, patience: Duration) -> bool {
    dial(socket, patience).map_or_else(|error| is_timeout(&error), is_silent)
}

/// The failure of a command that has given up on the daemon of this mount point.
pub fn hung(point: &Path) -> Failure {
    let point = shown(point);
    let mut failure = Failure::new(format!(
        "the daemon of {point} does not answer; `journalctl -t varvefs` may say why. \
         If it was stopped, `kill -CONT` it. If it stays hung, `kill -KILL` it and mount the store \
         again: what was synced is safe"
    ));
    failure.is_hung = true;
    failure
}
