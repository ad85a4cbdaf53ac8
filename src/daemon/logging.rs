//! Where messages go: to stderr, and to syslog once the daemon has left its terminal.
//!
//! Each is one line of plain text, and a syslog that is slow or absent holds nothing up.

use std::io::Write;
use std::os::unix::net::UnixDatagram;
use std::str::FromStr;
use std::sync::OnceLock;

use log::{Level, LevelFilter, Log, Metadata, Record};
use nix::libc;

use super::failure::tame;

/// Set once the daemon is in the background; says which mount a line is about.
static SYSLOG_PREFIX: OnceLock<String> = OnceLock::new();

struct Logger;

/// `VARVEFS_LOG` names the level; `usual` holds without it.
pub fn log_to_stderr(usual: LevelFilter) {
    let _ = log::set_logger(&Logger);
    set_level(usual);
}

pub fn log_to_syslog(mountpoint: String) {
    let _ = SYSLOG_PREFIX.set(mountpoint);
    set_level(LevelFilter::Info);
}

fn set_level(usual: LevelFilter) {
    let asked = std::env::var("VARVEFS_LOG").unwrap_or_default();
    log::set_max_level(LevelFilter::from_str(&asked).unwrap_or(usual));
}

impl Log for Logger {
    fn enabled(&self, about: &Metadata) -> bool {
        let ours = about.target().starts_with(env!("CARGO_CRATE_NAME"));
        ours || about.level() == Level::Error || log::max_level() == LevelFilter::Trace
    }

    fn log(&self, record: &Record) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let text = tame(&record.args().to_string()).replace('\n', " ");
        let (severity, label) = match record.level() {
            Level::Error => (libc::LOG_ERR, "error: "),
            Level::Warn => (libc::LOG_WARNING, "warning: "),
            Level::Info => (libc::LOG_INFO, ""),
            Level::Debug | Level::Trace => (libc::LOG_DEBUG, ""),
        };
        let _ = match SYSLOG_PREFIX.get() {
            None => std::io::stderr().write_all(format!("varvefs: {label}{text}\n").as_bytes()),
            Some(prefix) => UnixDatagram::unbound().and_then(|socket| {
                let (priority, pid) = (libc::LOG_DAEMON | severity, std::process::id());
                let line = format!("<{priority}>varvefs[{pid}]: {prefix}: {text}");
                socket.set_nonblocking(true)?;
                socket.send_to(line.as_bytes(), "/dev/log").map(drop)
            }),
        };
    }

    fn flush(&self) {}
}
