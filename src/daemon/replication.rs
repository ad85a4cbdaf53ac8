//! The daemon's end of a run of replication. Once the request is admitted, its connection carries frames.
//!
//! The command watches over the other side, so the daemon waits for as long as the command shows signs of life.

use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use nix::libc;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::failure::{Failure, Result};
use super::jobs::Jobs;
use super::liveness::is_timeout;
use super::protocol::{self, Cause, Direction, Run, send};
use crate::fs::replication::wire::{Frame, Kind, LONGEST_SILENCE, VERSION};
use crate::fs::replication::{Link, Progress, Reply, Request};
use crate::fs::{self, Fs};
use crate::store::Event;

/// How often a daemon that waits looks whether it is to end.
const LOOK_EVERY: Duration = Duration::from_millis(500);
const BETWEEN_REPORTS: Duration = Duration::from_millis(100);

struct Connection<'a> {
    reader: BufReader<&'a UnixStream>,
    jobs: &'a Jobs,
    /// The store, if it is the run's target.
    target: Option<&'a Fs>,
    reported: (Instant, Progress),
}

impl Connection<'_> {
    fn patiently(
        &mut self,
        mut call: impl FnMut(&mut Self) -> io::Result<usize>,
    ) -> io::Result<usize> {
        let start = Instant::now();
        loop {
            (self.jobs.check()).map_err(|it| io::Error::other(it.message))?;
            if (self.target).is_some_and(|it| it.replication().is_being_promoted()) {
                return Err(io::Error::other("the replica is being promoted"));
            }
            if self.target.is_some() && start.elapsed() > LONGEST_SILENCE {
                return Err(io::Error::other(
                    "the command has been silent for two minutes",
                ));
            }
            match call(self) {
                Err(error) if is_timeout(&error) => {}
                outcome => return outcome,
            }
        }
    }

    fn put(&mut self, kind: Kind, value: &impl Serialize) -> fs::Result<()> {
        let Err(error) = Frame::of(kind, value).and_then(|it| self.write_all(it.bytes())) else {
            return Ok(());
        };
        // A command that hangs up says why first.
        match error.kind() {
            ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => loop {
                self.take_frame()?;
            },
            _ => Err(broken(error)),
        }
    }

    fn take_frame(&mut self) -> fs::Result<Frame> {
        let mut frame = Frame::read(&mut *self).map_err(broken)?;
        while frame.kind == Kind::Ping {
            frame = Frame::read(&mut *self).map_err(broken)?;
        }
        match frame.kind {
            Kind::Message => Ok(frame),
            Kind::Failure => {
                let failure: Cause = frame.value().map_err(broken)?;
                Err(fs::Error::Refused(libc::EPIPE, failure.message))
            }
            _ => Err(broken(io::Error::other("a message came out of turn"))),
        }
    }

    fn take<T: DeserializeOwned>(&mut self) -> fs::Result<T> {
        self.take_frame()?.value().map_err(broken)
    }
}

fn broken(error: io::Error) -> fs::Error {
    let cause = match error.kind() {
        ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset => "the run was broken off".into(),
        ErrorKind::InvalidData => format!("the other side broke the protocol: {error}"),
        _ => error.to_string(),
    };
    fs::Error::Refused(libc::EPIPE, cause)
}

impl Read for Connection<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.patiently(|it| it.reader.read(buffer))
    }
}

impl Write for Connection<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.patiently(|it| it.reader.get_mut().write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Link for Connection<'_> {
    fn send(&mut self, request: &Request) -> fs::Result<()> {
        self.put(Kind::Message, request)
    }

    fn receive(&mut self) -> fs::Result<Reply> {
        self.take()
    }

    fn report(&mut self, progress: Progress) -> fs::Result<()> {
        if progress.total > 0 {
            self.reported.1 = progress;
        }
        if self.reported.0.elapsed() < BETWEEN_REPORTS {
            return Ok(());
        }
        let progress = self.reported.1;
        self.reported.0 = Instant::now();
        self.put(Kind::Progress, &progress)
    }
}

fn send_all(fs: &Fs, connection: &mut Connection, run: &Run) -> fs::Result<()> {
    let mut sender = fs.replication().sender(&run.options.name);
    while !sender.is_shown() {
        let request = connection.take()?;
        sender.answer(request, &mut |reply| connection.put(Kind::Message, &reply))?;
    }
    Ok(())
}

/// Returns when this store's part in the run has ended, and the command has been told how.
pub fn take_part(fs: &Fs, jobs: &Jobs, reader: BufReader<&UnixStream>, run: &Run) -> Result<()> {
    if run.version != VERSION {
        return Err(Failure::new(
            "the daemon is of another version of varvefs; unmount the store and mount it again",
        ));
    }
    let stream = *reader.get_ref();
    send(stream, &protocol::Reply::Answer(Ok(())))?;
    stream.set_read_timeout(Some(LOOK_EVERY))?;
    stream.set_write_timeout(Some(LOOK_EVERY))?;
    let mut connection = Connection {
        reader,
        jobs,
        target: (run.direction == Direction::Receive).then_some(fs),
        reported: (Instant::now(), Progress::default()),
    };
    let (ended, way) = match run.direction {
        Direction::Send => (send_all(fs, &mut connection, run).map(|()| None), "to"),
        Direction::Receive => {
            let outcome = fs.replication().receive(&mut connection, &run.options);
            (outcome.map(Some), "from")
        }
    };
    let (last_word, cause) = match ended.map_err(Failure::from) {
        Ok(None) => return Ok(()),
        Ok(Some(outcome)) => (
            Frame::of(Kind::Outcome, &outcome),
            outcome.complaint().map(String::from),
        ),
        Err(failure) => (
            Frame::of(Kind::Failure, &Cause::from(&failure)),
            Some(failure.message),
        ),
    };
    if let Some(cause) = cause.filter(|_| !run.options.dry_run) {
        let detail = format!("replication {way} {} failed: {cause}", run.options.name);
        (fs.store().environment().events)(Event::ReplicationFailed { detail });
    }
    // A daemon that is ending says so too, if the command is listening.
    stream.set_write_timeout(Some(10 * LOOK_EVERY))?;
    _ = last_word.and_then(|frame| connection.reader.get_mut().write_all(frame.bytes()));
    Ok(())
}
