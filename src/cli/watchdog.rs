//! Ends a command that works through the mount once the daemon has stopped answering.
//!
//! A call on a hung mount has no time limit, so only another thread can give up on it.

use std::thread;

use super::terminal::complain;
use crate::daemon::failure::{Exit, Result};
use crate::daemon::liveness::{LOOK_EVERY, PATIENCE_AT_WORK, hung, is_hung};
use crate::daemon::mounts::Mounted;
use crate::daemon::process::exit_now;

/// Watches for the rest of the process.
pub fn watch(mount: &Mounted, exit: Exit) -> Result<()> {
    let mount = mount.clone();
    let watch = move || {
        thread::sleep(LOOK_EVERY);
        while !is_hung(&mount.source, PATIENCE_AT_WORK) {
            thread::sleep(LOOK_EVERY);
        }
        complain(&hung(&mount.point));
        exit_now(exit)
    };
    thread::Builder::new()
        .name("watchdog".into())
        .spawn(watch)?;
    Ok(())
}
