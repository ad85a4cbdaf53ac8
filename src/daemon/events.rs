//! Tells the operator what happened to the store: in the log, and through `--on-event`.
//!
//! The program gets its details in the environment, never through a shell, and the store never
//! waits for it.

use std::ffi::OsString;
use std::io;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::mpsc::{SyncSender, channel, sync_channel};
use std::thread;
use std::time::{Duration, Instant};

use super::failure::{shown, tame};
use super::settings::Settings;
use crate::store::Event;

const MOST_WAITING: usize = 256;
const SLOWEST_PROGRAM: Duration = Duration::from_secs(60);
const SLOWEST_AT_EXIT: Duration = Duration::from_secs(5);

type Task = Box<dyn FnOnce() + Send>;

/// Runs the program for one event after another.
pub struct Herald(SyncSender<Task>);

struct Notice {
    name: &'static str,
    node: OsString,
    message: String,
    level: log::Level,
}

impl Herald {
    pub fn start() -> io::Result<Herald> {
        let (queue, tasks) = sync_channel::<Task>(MOST_WAITING);
        let thread = thread::Builder::new().name("events".into());
        thread.spawn(move || tasks.into_iter().for_each(|task| task()))?;
        Ok(Herald(queue))
    }

    pub fn listener(&self, settings: &Settings) -> Arc<dyn Fn(Event) + Send + Sync> {
        let queue = self.0.clone();
        let (program, mountpoint) = (settings.on_event.clone(), settings.mountpoint.clone());
        Arc::new(move |event| {
            let notice = Notice::of(event);
            log::log!(notice.level, "{}", notice.message);
            let Some(program) = program.clone() else {
                return;
            };
            let mountpoint = mountpoint.clone();
            let task = move || {
                if let Err(error) = notice.deliver(&program, &mountpoint) {
                    log::warn!("the event program {}: {error}", shown(&program));
                }
            };
            if queue.try_send(Box::new(task)).is_err() {
                log::warn!("the event program is too far behind to be told of this");
            }
        })
    }

    /// Gives the events that are still waiting a moment to go out.
    pub fn finish(&self) {
        let (done, is_done) = channel();
        if self.0.try_send(Box::new(move || _ = done.send(()))).is_ok() {
            let _ = is_done.recv_timeout(SLOWEST_AT_EXIT);
        }
    }
}

impl Notice {
    fn of(event: Event) -> Notice {
        use log::Level::{Error, Info, Warn};
        let (name, level, place, message) = match event {
            Event::NodeLost { place } => ("node-lost", Warn, Some(place), "is missing".into()),
            Event::NodeBack { place } => ("node-back", Info, Some(place), "is back".into()),
            Event::NodeFailing { place } => {
                let message = "keeps giving errors; replace it with `varvefs node replace`";
                ("node-failing", Warn, Some(place), message.into())
            }
            Event::RepairFinished => ("repair-finished", Info, None, "repair finished".into()),
            Event::Damage { detail } => ("damage", Error, None, tame(&detail).replace('\n', " ")),
            Event::ReplicationFailed { detail } => {
                let message = tame(&detail).replace('\n', " ");
                ("replication-failed", Warn, None, message)
            }
            Event::LowSpace => {
                let message = "the store is nearly full; `varvefs status` says how to make room";
                ("low-space", Warn, None, message.into())
            }
        };
        let (node, message) = match place {
            Some(place) => (place.0.clone(), format!("node {place} {message}")),
            None => (OsString::new(), message),
        };
        Notice {
            name,
            node,
            message,
            level,
        }
    }

    fn deliver(&self, program: &Path, mountpoint: &Path) -> io::Result<()> {
        let mut child = Command::new(program)
            .env("VARVEFS_EVENT", self.name)
            .env("VARVEFS_NODE", &self.node)
            .env("VARVEFS_MESSAGE", &self.message)
            .env("VARVEFS_MOUNT", mountpoint)
            .env_remove("NOTIFY_SOCKET")
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()?;
        let deadline = Instant::now() + SLOWEST_PROGRAM;
        loop {
            match child.try_wait()? {
                Some(status) if status.success() => return Ok(()),
                Some(status) => return Err(io::Error::other(status.to_string())),
                None if Instant::now() > deadline => child.kill()?,
                None => {}
            }
            thread::sleep(Duration::from_millis(20));
        }
    }
}
