//! `node lost`: what `-o degraded` declares, without giving up what the mount holds in memory.

use std::ffi::OsString;

use clap::{Args, ValueHint};

use super::status::advice;
use super::terminal::{confirm, print_lines};
use super::upkeep::InStore;
use crate::daemon::failure::Result;
use crate::daemon::protocol::Request;
use crate::daemon::settings;
use crate::store::Status;

/// Declare a node lost for good, so that the others may write without their majority
///
/// Use it when half of the nodes or more have died under a mounted store. Unlike unmounting and
/// `-o degraded`, it keeps the changes that are still in memory. Run it for each node that is
/// gone, then replace them. A node that comes back unchanged catches up as usual.
#[derive(Args)]
#[command(after_help = "Examples:\n  varvefs node lost /srv/files /mnt/disk2")]
pub struct Lost {
    /// Do not ask
    #[arg(short, long)]
    yes: bool,
    #[command(flatten)]
    store: InStore,
    /// The node, as `varvefs status` lists it
    #[arg(value_hint = ValueHint::DirPath)]
    node: OsString,
}

impl Lost {
    pub fn run(self) -> Result<()> {
        let (target, place) = (self.store.target()?, settings::place(&self.node)?);
        if !self.yes {
            confirm(format!(
                "The store will go on without {place}. If that node has been written elsewhere, or will be, the two can never be joined again."
            ))?;
        }
        let status: Status = target.ask(Request::DeclareLost(place.clone()))?;
        let outcome = match status.writable {
            true => format!("{place} is declared lost, and the store takes writes."),
            false => format!("{place} is declared lost, but the store is still read-only."),
        };
        let advice = advice(&status, Some(&target.word()));
        print_lines([outcome].into_iter().chain(advice))
    }
}
