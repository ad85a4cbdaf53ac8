//! The daemon's end of the control channel: a thread for each command.
//!
//! Connections and requests are bounded, and other users can never crowd out the mount's owner.

use std::io::{self, BufReader, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::thread;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use super::admission::{Admission, caller};
use super::failure::{Failure, Result};
use super::jobs::Jobs;
use super::mounts::Table;
use super::protocol::{Presence, Reply, Request, receive, send, socket_prefix};
use super::replication::take_part;
use super::requests::carry_out;
use crate::fs::{Caller, Fs};
use crate::fuse::Mappings;

const LONGEST_REQUEST: u64 = 64 << 10;
const CONNECTIONS_OF_OPERATORS: usize = 256;
const CONNECTIONS_OF_OTHERS: usize = 128;
/// A command may hold a second connection, to see whether the daemon still answers.
const CONNECTIONS_OF_ONE_OTHER: usize = 16;
const SLOWEST_CLIENT: Duration = Duration::from_secs(10);
const SLOWEST_REQUEST_AT_EXIT: Duration = Duration::from_secs(60);

/// Why the daemon is to end.
pub enum Ending {
    Unmounted(std::io::Result<()>),
    Signalled,
    /// `varvefs unmount` has removed the mount where it could see it.
    Asked,
}

pub struct Control {
    pub socket: String,
    fs: Arc<Fs>,
    mappings: Arc<Mappings>,
    admission: Admission,
    jobs: Jobs,
    endings: Sender<Ending>,
    /// The uid of each open connection.
    connected: Mutex<Vec<u32>>,
    /// Held for reading by each request that is using the filesystem.
    working: RwLock<()>,
    /// `unmount` commands that wait to hear how the last commit went.
    mourners: Mutex<Vec<Arc<UnixStream>>>,
}

impl Control {
    pub fn listen(
        fs: Arc<Fs>,
        mappings: Arc<Mappings>,
        admission: Admission,
        endings: Sender<Ending>,
    ) -> io::Result<Arc<Control>> {
        let mut random = [0; 8];
        std::fs::File::open("/dev/urandom")?.read_exact(&mut random)?;
        let prefix = socket_prefix(&fs.store().id().to_string());
        let socket = format!("{prefix}{:016x}", u64::from_le_bytes(random));
        let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(&socket)?)?;
        let control = Arc::new(Control {
            socket,
            fs,
            mappings,
            admission,
            jobs: Jobs::default(),
            endings,
            connected: Mutex::default(),
            working: RwLock::default(),
            mourners: Mutex::default(),
        });
        let accepting = control.clone();
        thread::Builder::new()
            .name("control".into())
            .spawn(move || accepting.accept(&listener))?;
        Ok(control)
    }

    /// Turns new requests away, interrupts long ones, and waits for those under way.
    pub fn drain(&self) {
        self.jobs.interrupt();
        drop(self.working.try_write_for(SLOWEST_REQUEST_AT_EXIT));
    }

    /// Whether an `unmount` command is waiting for the daemon to end.
    pub fn has_mourners(&self) -> bool {
        !self.mourners.lock().is_empty()
    }

    pub fn say_farewell(&self, last_commit: &Result<()>) {
        for stream in self.mourners.lock().drain(..) {
            let _ = send(&*stream, &Reply::Answer(last_commit.clone()));
        }
    }

    fn accept(self: Arc<Self>, listener: &UnixListener) {
        for stream in listener.incoming() {
            if let Err(error) = stream.and_then(|stream| self.greet(stream)) {
                log::debug!("a command could not connect: {error}");
                // Out of descriptors or threads: trying again at once would only spin.
                thread::sleep(Duration::from_millis(50));
            }
        }
    }

    fn greet(self: &Arc<Self>, stream: UnixStream) -> io::Result<()> {
        let who = caller(&stream)?;
        stream.set_read_timeout(Some(SLOWEST_CLIENT))?;
        stream.set_write_timeout(Some(SLOWEST_CLIENT))?;
        let Some(seat) = Seat::take(self, who.uid) else {
            refuse(
                &stream,
                Failure::new("too many commands at once; try again"),
            );
            return Ok(());
        };
        let converse = move || {
            let stream = Arc::new(stream);
            if let Err(failure) = seat.control.converse(&stream, &who) {
                refuse(&stream, failure);
            }
        };
        let thread = thread::Builder::new().name("command".into());
        thread.spawn(converse).map(drop)
    }

    fn converse(&self, stream: &Arc<UnixStream>, who: &Caller) -> Result<()> {
        let mut reader = BufReader::new(&**stream);
        let request = receive(&mut reader, LONGEST_REQUEST).map_err(|_| {
            Failure::new("the daemon cannot read this request: it is too long, or from another version of varvefs")
        })?;
        self.admission.admit(who, &request)?;
        match request {
            Request::Presence => send(&**stream, &Reply::Answer(Ok(self.presence()?)))?,
            Request::Stop => {
                stream.set_read_timeout(None)?;
                {
                    let mut mourners = self.mourners.lock();
                    send(&**stream, &Reply::Answer(Ok(())))?;
                    mourners.push(stream.clone());
                }
                if receive::<()>(&mut reader, LONGEST_REQUEST).is_ok() {
                    let _ = self.endings.send(Ending::Asked);
                } else {
                    (self.mourners.lock()).retain(|other| !Arc::ptr_eq(other, stream));
                }
            }
            Request::Restoring => {
                let _restoring = self.fs.versions().begin_restore();
                stream.set_read_timeout(None)?;
                send(&**stream, &Reply::Answer(Ok(())))?;
                let _ = receive::<()>(&mut reader, LONGEST_REQUEST);
            }
            Request::Replicate(run) => {
                let _working = self.working.read();
                self.jobs.check()?;
                // Pages that cannot be had now come with a later run.
                _ = self.mappings.flush_all(&self.fs, who.uid);
                take_part(&self.fs, &self.jobs, reader, &run)?;
            }
            request => {
                let working = self.working.read();
                self.jobs.check()?;
                let mut listening = true;
                let mut progress = |done, total| {
                    let news = Reply::<()>::Progress { done, total };
                    // The work goes on when its command is interrupted or stops reading.
                    listening = listening && send(&**stream, &news).is_ok();
                };
                let answer = carry_out(
                    &self.fs,
                    &self.mappings,
                    &self.jobs,
                    who,
                    request,
                    &mut progress,
                )?;
                drop(working);
                (&**stream).write_all(&answer)?;
            }
        }
        Ok(())
    }

    fn presence(&self) -> Result<Presence> {
        let mounted = Table::read()?.showing(&self.socket).next().is_some();
        Ok(Presence {
            mountpoint: self.admission.mountpoint.clone().into(),
            leaving: !mounted || super::process::was_signalled(),
        })
    }
}

fn refuse(stream: &UnixStream, failure: Failure) {
    let _ = send(stream, &Reply::<()>::Answer(Err(failure)));
}

/// One of the bounded number of connections.
struct Seat {
    control: Arc<Control>,
    uid: u32,
}

impl Seat {
    fn take(control: &Arc<Control>, uid: u32) -> Option<Seat> {
        let mut connected = control.connected.lock();
        let is_operator = |uid: &&u32| control.admission.is_operator(**uid);
        let operators = connected.iter().filter(is_operator).count();
        let own = connected.iter().filter(|&&other| other == uid).count();
        let free = match control.admission.is_operator(uid) {
            true => operators < CONNECTIONS_OF_OPERATORS,
            false => {
                connected.len() - operators < CONNECTIONS_OF_OTHERS
                    && own < CONNECTIONS_OF_ONE_OTHER
            }
        };
        free.then(|| {
            connected.push(uid);
            let control = control.clone();
            Seat { control, uid }
        })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut connected = self.control.connected.lock();
        if let Some(index) = connected.iter().position(|&uid| uid == self.uid) {
            connected.swap_remove(index);
        }
    }
}
