//! One end of a run, as a stream of frames: a daemon of this machine, or the program behind a remote shell.
//!
//! Across a remote shell each side shows signs of life, and gives up on one that shows none.

use std::ffi::OsString;
use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, fcntl};
use nix::poll::{PollFd, PollFlags, poll};
use parking_lot::Mutex;
use serde::Serialize;

use super::address::Address;
use crate::cli::target::Target;
use crate::daemon::client::Client;
use crate::daemon::failure::{At, Exit, Failure, Result, shown};
use crate::daemon::protocol::{Cause, Direction, Request, Run};
use crate::fs::replication::wire::{Frame, Kind, LONGEST_SILENCE, greet, read_greeting};

const PING_EVERY: Duration = Duration::from_secs(15);
/// How long a side that has been hung up on gets to end.
pub const FAREWELL: Duration = Duration::from_secs(5);
/// Signs of life and reports of progress, of which more come only from a stream without end: at once, and each second.
const CHATTER: (u64, u64) = (10_000, 100);
const PIPE_BYTES: i32 = 1 << 20;
const LONGEST_CAUSE: usize = 2000;

/// A stream that is read only as long as it is not silent.
struct Watched<T>(T);

impl<T: Read + AsFd> Read for Watched<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut wanted = [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)];
        let limit = nix::poll::PollTimeout::try_from(LONGEST_SILENCE).map_err(io::Error::other)?;
        match poll(&mut wanted, limit)? {
            0 => Err(io::Error::other("it has been silent for two minutes")),
            _ => self.0.read(buffer),
        }
    }
}

/// Holds a stream to so many bytes a second.
struct Paced<T> {
    stream: T,
    rate: u64,
    due: Instant,
}

impl<T> Paced<T> {
    fn new(stream: T, rate: u64) -> Paced<T> {
        let due = Instant::now();
        Paced { stream, rate, due }
    }

    /// `transfer` is told how many bytes it may move.
    fn step(
        &mut self,
        wanted: usize,
        transfer: impl FnOnce(&mut T, usize) -> io::Result<usize>,
    ) -> io::Result<usize> {
        let most = (self.rate / 20).clamp(1, 1 << 20) as usize;
        let count = transfer(&mut self.stream, wanted.min(most))?;
        // A pause earns no more than a short burst.
        let earliest = Instant::now() - Duration::from_millis(50);
        self.due =
            self.due.max(earliest) + Duration::from_secs_f64(count as f64 / self.rate as f64);
        thread::sleep(self.due.saturating_duration_since(Instant::now()));
        Ok(count)
    }
}

impl<T: Read> Read for Paced<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.step(buffer.len(), |stream, most| {
            stream.read(&mut buffer[..most])
        })
    }
}

impl<T: Write> Write for Paced<T> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.step(bytes.len(), |stream, most| stream.write(&bytes[..most]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stream.flush()
    }
}

pub struct Input {
    stream: Box<dyn Read + Send>,
    began: Instant,
    chatter: u64,
}

#[derive(Clone)]
pub struct Output(Arc<Mutex<Option<Box<dyn Write + Send>>>>);

pub struct End {
    pub input: Input,
    pub output: Output,
    pub shell: Option<Shell>,
}

/// The remote shell. It does not outlast the run.
pub struct Shell(Child);

/// How a remote end is reached.
pub struct Remote {
    pub rsh: Vec<OsString>,
    pub program: OsString,
}

pub fn broken(error: io::Error) -> Failure {
    match error.kind() {
        ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => {
            Failure::new("the connection broke; run this again, and it goes on where it stopped")
        }
        _ => Failure::new(error),
    }
}

/// What the other side gives as its reason, which can make this command neither succeed nor print without end.
pub fn failure_in(frame: &Frame) -> Failure {
    match frame.value::<Cause>() {
        Ok(failure) if frame.kind == Kind::Failure => {
            let exit = match failure.is_unavailable {
                true => Exit::Unavailable,
                false => Exit::Failed,
            };
            Failure::with(
                exit,
                String::from_iter(failure.message.chars().take(LONGEST_CAUSE)),
            )
        }
        _ => Failure::new("it broke the protocol: it sent a message out of turn"),
    }
}

impl Input {
    fn new(stream: impl Read + Send + 'static) -> Input {
        Input {
            stream: Box::new(stream),
            began: Instant::now(),
            chatter: 0,
        }
    }

    pub fn paced(self, rate: u64) -> Input {
        Input::new(Paced::new(self.stream, rate))
    }

    /// The next frame that is more than a sign of life.
    pub fn next(&mut self) -> io::Result<Frame> {
        loop {
            let frame = Frame::read(&mut self.stream)?;
            if matches!(frame.kind, Kind::Ping | Kind::Progress) {
                self.chatter += 1 + frame.bytes().len() as u64 / 64;
            }
            if self.chatter > CHATTER.0 + CHATTER.1 * self.began.elapsed().as_secs() {
                return Err(io::Error::other(
                    "it broke the protocol: it sends nothing, without end",
                ));
            }
            if frame.kind != Kind::Ping {
                return Ok(frame);
            }
        }
    }
}

impl Output {
    fn new(stream: impl Write + Send + 'static) -> Output {
        Output(Arc::new(Mutex::new(Some(Box::new(stream)))))
    }

    pub fn pace(&self, rate: u64) {
        let mut stream = self.0.lock();
        *stream = (stream.take()).map(|it| Box::new(Paced::new(it, rate)) as _);
    }

    pub fn write(&self, frame: &Frame) -> io::Result<()> {
        let mut stream = self.0.lock();
        (stream.as_mut().ok_or(ErrorKind::BrokenPipe)?).write_all(frame.bytes())
    }

    pub fn send(&self, kind: Kind, value: &impl Serialize) -> io::Result<()> {
        self.write(&Frame::of(kind, value)?)
    }

    /// Gives the reason, if there is one and the other side listens, and hangs up.
    pub fn close(&self, reason: Option<&Failure>) {
        let (output, reason, (done, is_done)) =
            (self.clone(), reason.cloned(), std::sync::mpsc::channel());
        _ = thread::Builder::new().spawn(move || {
            _ = reason.map(|it| output.send(Kind::Failure, &Cause::from(&it)));
            *output.0.lock() = None;
            _ = done.send(());
        });
        _ = is_done.recv_timeout(FAREWELL);
    }

    fn keep_alive(&self) -> io::Result<()> {
        let output = self.clone();
        let ping = move || {
            thread::sleep(PING_EVERY);
            while output.send(Kind::Ping, &()).is_ok() {
                thread::sleep(PING_EVERY);
            }
        };
        thread::Builder::new().spawn(ping).map(drop)
    }
}

impl Shell {
    /// Returns how it ended, if it did so by itself.
    fn finish(&mut self) -> Option<std::process::ExitStatus> {
        let start = Instant::now();
        while start.elapsed() < FAREWELL {
            match self.0.try_wait() {
                Ok(None) => thread::sleep(Duration::from_millis(2)),
                ended => return ended.ok().flatten(),
            }
        }
        _ = self.0.kill();
        _ = self.0.wait();
        None
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        self.finish();
    }
}

impl End {
    pub fn local(mount: &Path, run: &Run) -> Result<End> {
        let target = Target::store(mount)?;
        if target.location.relative != Path::new("") {
            let cause =
                "this is a part of a store, which is replicated only whole; name its mount point";
            return Err(Failure::usage(cause)).at(mount);
        }
        let client = Client::connect(&target.location.mount)?;
        let (input, output) = client
            .open_stream(&Request::Replicate(run.clone()))
            .at(mount)?;
        let output = Output::new(output);
        if run.direction == Direction::Receive {
            output.keep_alive()?;
        }
        Ok(End {
            input: Input::new(input),
            output,
            shell: None,
        })
    }

    /// The two ends of a remote shell's pipes, on either side of it.
    pub fn across(
        input: impl Read + AsFd + Send + 'static,
        mut output: impl Write + AsFd + Send + 'static,
    ) -> io::Result<End> {
        for pipe in [input.as_fd(), output.as_fd()] {
            _ = fcntl(pipe, FcntlArg::F_SETPIPE_SZ(PIPE_BYTES));
        }
        let mut input = BufReader::new(Watched(input));
        // What the other side has said tells more than that it has stopped listening.
        let greeted = greet(&mut output);
        read_greeting(&mut input).and(greeted)?;
        let (input, output, shell) = (Input::new(input), Output::new(output), None);
        output.keep_alive()?;
        Ok(End {
            input,
            output,
            shell,
        })
    }

    pub fn remote(address: &Address, remote: &Remote, run: &Run) -> Result<End> {
        let mut command = Command::new(&remote.rsh[0]);
        command.args(&remote.rsh[1..]).args(&address.host);
        command.arg(&remote.program).arg("serve");
        let mut child =
            (command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()).map_err(|error| {
                Failure::from(error).about(format!("cannot run {}", shown(&remote.rsh[0])))
            })?;
        let pipes = child.stdout.take().zip(child.stdin.take());
        let (mut shell, (input, output)) = (Shell(child), pipes.expect("both were asked for"));
        let mut end = End::across(input, output).map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe => {
                let how = shell.finish().map_or(String::new(), |it| format!(" ({it})"));
                Failure::new(format!(
                    "the remote shell ended before varvefs answered{how}; see that you can log in there, \
                     and that varvefs is on the PATH or named with --remote-program"
                ))
            }
            _ => {
                _ = shell.0.kill();
                Failure::new(error)
            }
        })?;
        end.shell = Some(shell);
        _ = end
            .output
            .send(Kind::Open, &(address.mount.as_os_str(), run));
        let answer = end.input.next().map_err(broken);
        match answer.and_then(|it| {
            (it.kind == Kind::Ready)
                .then_some(())
                .ok_or_else(|| failure_in(&it))
        }) {
            Ok(()) => Ok(end),
            Err(failure) => {
                end.output.close(None);
                Err(failure)
            }
        }
    }
}
