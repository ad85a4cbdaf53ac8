//! A command's end of the control channel.
//!
//! It talks only to a process of the user who made the mount: anyone can give a mount of their own
//! the source of another. It waits for as long as the daemon shows signs of life, and no longer.

use std::io::{self, BufReader, ErrorKind, Read};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use nix::sys::socket::{getsockopt, sockopt};
use serde::de::DeserializeOwned;

use super::failure::{At, Failure, Result, shown};
use super::liveness::{LOOK_EVERY, PATIENCE_AT_FIRST, PATIENCE_AT_WORK};
use super::liveness::{dial, hung, is_hung, is_silent, is_timeout};
use super::mounts::Mounted;
use super::process::Watched;
use super::protocol::{Presence, Reply, Request, receive, send};

const LONGEST_REPLY: u64 = 1 << 30;

pub struct Client {
    replies: BufReader<Channel>,
    pid: i32,
    mount: Mounted,
}

/// A connection whose reads time out only when the daemon is hung, or at the deadline.
struct Channel {
    stream: UnixStream,
    socket: String,
    deadline: Option<Instant>,
}

impl Read for Channel {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let left = |deadline: Instant| deadline.saturating_duration_since(Instant::now());
            let wait = self.deadline.map_or(LOOK_EVERY, left);
            (self.stream).set_read_timeout(Some(wait.max(Duration::from_millis(1))))?;
            match self.stream.read(buffer) {
                Err(error)
                    if is_timeout(&error)
                        && self.deadline.is_none()
                        && !is_hung(&self.socket, PATIENCE_AT_WORK) => {}
                outcome => return outcome,
            }
        }
    }
}

/// Asks the daemon at this socket whether it is staying. `None` if there is no answer.
pub(super) fn presence(socket: &str) -> Option<Presence> {
    let stream = dial(socket, Duration::from_secs(2)).ok()?;
    // Anyone can listen on such a name, and could hold up a mount by claiming to be leaving.
    let peer = getsockopt(&stream, sockopt::PeerCredentials).ok()?.uid();
    if peer != 0 && peer != nix::unistd::getuid().as_raw() {
        return None;
    }
    send(&stream, &Request::Presence).ok()?;
    match receive(&mut BufReader::new(stream), 1 << 16).ok()? {
        Reply::Answer(answer) => answer.ok(),
        Reply::Progress { .. } => None,
    }
}

/// A connection to the daemon of a mount, and the daemon's process id.
fn open(mount: &Mounted) -> Result<(UnixStream, i32)> {
    let point = shown(&mount.point);
    let stream = dial(&mount.source, PATIENCE_AT_FIRST).map_err(|error| match error {
        _ if is_timeout(&error) => hung(&mount.point),
        _ if mount.is_dead() => dead(mount),
        _ => Failure::from(error)
            .about(format!("cannot reach the daemon of {point}"))
            .advise("run this outside any container or network namespace that it is not in"),
    })?;
    let peer = getsockopt(&stream, sockopt::PeerCredentials).map_err(io::Error::from);
    let peer = peer.at(&mount.point)?;
    if peer.uid() != mount.owner {
        return Err(Failure::new(format!(
            "{point} was mounted by user {}, but user {} answers for it; unmount it with `umount`",
            mount.owner,
            peer.uid()
        )));
    }
    Ok((stream, peer.pid()))
}

impl Client {
    /// A hung daemon is sent no request, which it would carry out on waking, long after its command had failed.
    pub fn connect(mount: &Mounted) -> Result<Client> {
        match is_silent(open(mount)?.0) {
            true => Err(hung(&mount.point)),
            false => Client::new(mount, None),
        }
    }

    /// For a request that changes nothing, and is worth an answer only within this time.
    pub fn impatient(mount: &Mounted, limit: Duration) -> Result<Client> {
        Client::new(mount, Some(Instant::now() + limit))
    }

    fn new(mount: &Mounted, deadline: Option<Instant>) -> Result<Client> {
        let (stream, pid) = open(mount)?;
        let channel = Channel {
            stream,
            socket: mount.source.clone(),
            deadline,
        };
        Ok(Client {
            replies: BufReader::new(channel),
            pid,
            mount: mount.clone(),
        })
    }

    fn stream(&self) -> &UnixStream {
        &self.replies.get_ref().stream
    }

    pub fn ask<T: DeserializeOwned>(self, request: &Request) -> Result<T> {
        self.follow(request, &mut |_, _| {})
    }

    pub fn follow<T: DeserializeOwned>(
        mut self,
        request: &Request,
        progress: &mut dyn FnMut(u64, u64),
    ) -> Result<T> {
        // A daemon that turns the caller away hangs up early, and its answer says why.
        let _ = send(self.stream(), request);
        self.answer(progress)
    }

    /// For a request after whose answer the connection carries something else, in both directions.
    pub fn open_stream(mut self, request: &Request) -> Result<(impl Read + use<>, UnixStream)> {
        let _ = send(self.stream(), request);
        self.answer::<()>(&mut |_, _| {})?;
        // The reader finds out if the daemon hangs.
        self.stream().set_write_timeout(None)?;
        let writer = self.stream().try_clone()?;
        Ok((self.replies, writer))
    }

    /// Runs `unmount`, then returns the outcome of the daemon's last commit once it has exited.
    pub fn stop(mut self, unmount: impl FnOnce() -> Result<()>) -> Result<()> {
        let daemon = Watched::new(self.pid);
        let _ = send(self.stream(), &Request::Stop);
        self.answer::<()>(&mut |_, _| {})?;
        unmount()?;
        // The daemon may have seen the unmount, answered and gone already.
        let _ = send(self.stream(), &());
        let outcome = self.answer(&mut |_, _| {});
        if !outcome
            .as_ref()
            .is_err_and(|failure: &Failure| failure.is_hung)
        {
            daemon.wait_for_exit();
        }
        outcome
    }

    fn answer<T: DeserializeOwned>(&mut self, progress: &mut dyn FnMut(u64, u64)) -> Result<T> {
        loop {
            match receive(&mut self.replies, LONGEST_REPLY) {
                Ok(Reply::Progress { done, total }) => progress(done, total),
                Ok(Reply::Answer(answer)) => return answer,
                Err(error) if error.kind() == ErrorKind::InvalidData => {
                    return Err(Failure::new(
                        "the daemon is of another version of varvefs; `umount` the store and mount it again",
                    ));
                }
                Err(error) if is_timeout(&error) => return Err(hung(&self.mount.point)),
                Err(_) if self.mount.is_dead() => return Err(dead(&self.mount)),
                Err(_) => {
                    return Err(Failure::new(
                        "the daemon stopped before it answered; `journalctl -t varvefs` may say why",
                    ));
                }
            }
        }
    }
}

fn dead(mount: &Mounted) -> Failure {
    let point = shown(&mount.point);
    Failure::new(format!(
        "{point} is left over from a daemon that has died (`journalctl -t varvefs` may say why); \
         mount the store again, or run `varvefs unmount {point}`"
    ))
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::linux::net::SocketAddrExt;
    use std::os::unix::net::{SocketAddr, UnixListener};

    use super::*;

    #[test]
    fn a_long_silence_is_borne_while_the_daemon_answers_other_connections() {
        let socket = format!("varvefs-test-{:x}", fastrand::u64(..));
        let address = SocketAddr::from_abstract_name(&socket).unwrap();
        let listener = UnixListener::bind_addr(&address).unwrap();
        let mut channel = Channel {
            stream: dial(&socket, PATIENCE_AT_FIRST).unwrap(),
            socket,
            deadline: None,
        };
        let daemon = std::thread::spawn(move || {
            let (mut job, _) = listener.accept().unwrap();
            send(listener.accept().unwrap().0, &"still here").unwrap();
            job.write_all(b"done").unwrap();
        });
        let mut answer = String::new();
        channel.read_to_string(&mut answer).unwrap();
        assert_eq!(answer, "done");
        daemon.join().unwrap();
    }
}
