//! The process that has the kernel write back the pages of shared mappings.
//!
//! That call waits, beyond the reach of any signal, for the daemon to answer the writes. In a thread
//! of a daemon that is killed it would wait for ever, and keep the connection open, so that every
//! program on the mount hung too. This process outlives the daemon, and fails the writes in its place.

use std::fs::File;
use std::io::{self, Read, Write};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};

use nix::errno::Errno;
use nix::libc;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, Signal};

use super::translate::MAX_WRITE;
use crate::fs::Ino;

/// The argument with which the program runs as this process.
pub const FLUSHER: &str = "flush-mappings";
const NOTIFY_INVAL_INODE: i32 = 2;
const NOTIFICATION_BYTES: usize = 40;

nix::ioctl_read!(join_connection, 229, 0, u32);

/// The daemon's end. Dropping it ends the process.
pub struct Flusher {
    socket: UnixStream,
    process: Child,
}

/// What the device is sent: a length, an error or a kind of notification, a request's id, and a body.
fn message(code: i32, request: &[u8], body: &[u8]) -> Vec<u8> {
    let length = 16 + body.len() as u32;
    [&length.to_ne_bytes(), &code.to_ne_bytes(), request, body].concat()
}

impl Flusher {
    pub fn start(device: &OwnedFd) -> io::Result<Flusher> {
        // On a device of its own, so that the requests which the daemon has read end with the daemon.
        let own = File::options().read(true).write(true).open("/dev/fuse")?;
        // SAFETY: the call reads one `u32`, which outlives it.
        unsafe { join_connection(own.as_raw_fd(), &mut (device.as_raw_fd() as u32)) }?;
        let (socket, theirs) = UnixStream::pair()?;
        let process = Command::new("/proc/self/exe")
            .arg0("varvefs")
            .arg(FLUSHER)
            .stdin(OwnedFd::from(theirs))
            .stdout(own)
            .spawn()?;
        Ok(Flusher { socket, process })
    }

    /// Returns once the kernel has sent and dropped its pages of the range.
    pub fn flush(&mut self, ino: Ino, range: &Range<u64>) -> io::Result<()> {
        let body = [ino.0, range.start, range.end - range.start].map(u64::to_ne_bytes);
        let notification = message(NOTIFY_INVAL_INODE, &[0; 8], body.as_flattened());
        self.socket.write_all(&notification)?;
        let mut errno = [0; 4];
        self.socket.read_exact(&mut errno)?;
        match i32::from_ne_bytes(errno) {
            // A file that the kernel has forgotten has no pages, nor has a mount that is gone.
            0 | libc::ENOENT | libc::ENODEV => Ok(()),
            errno => Err(io::Error::from_raw_os_error(errno)),
        }
    }
}

impl Drop for Flusher {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

/// The process itself. Its standard input is the daemon, and its standard output the device.
pub fn run_flusher() -> io::Result<()> {
    // What stops the daemon reaches this process too, which is needed until the very end.
    SigSet::from_iter([Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM]).thread_block()?;
    let mut daemon = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let mut device = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let (watched, heir) = (daemon.try_clone()?, device.try_clone()?);
    std::thread::Builder::new().spawn(move || stand_in(&watched, heir))?;
    let mut notification = [0; NOTIFICATION_BYTES];
    while daemon.read_exact(&mut notification).is_ok() {
        let failure = device.write(&notification).err();
        let errno = failure.map_or(0, |error| error.raw_os_error().unwrap_or(libc::EIO));
        if daemon.write_all(&errno.to_ne_bytes()).is_err() {
            break;
        }
    }
    Ok(())
}

/// Once the daemon has gone, fails every request as the kernel will when this process has gone too.
fn stand_in(daemon: &UnixStream, mut device: File) {
    let mut hangup = [PollFd::new(daemon.as_fd(), PollFlags::empty())];
    while poll(&mut hangup, PollTimeout::NONE) == Err(Errno::EINTR) {}
    let mut request = vec![0; MAX_WRITE as usize + 4096];
    loop {
        match device.read(&mut request) {
            // Some requests take no answer, and the kernel refuses one.
            Ok(16..) => drop(device.write(&message(-libc::ENOTCONN, &request[8..16], &[]))),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            _ => return,
        }
    }
}
