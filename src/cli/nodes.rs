//! `node` and `reshape`: changing the disks under a mounted store.
//!
//! They call a disk free to unplug only once the store no longer lists it.

use std::ffi::{OsStr, OsString};

use clap::{Args, Subcommand, ValueHint};

use super::init::ShapeFlags;
use super::status::protection;
use super::target::Target;
use super::terminal::print_lines;
use super::upkeep::{InStore, unfinished};
use crate::daemon::failure::{Failure, Result, tame};
use crate::daemon::protocol::Request;
use crate::daemon::settings;
use crate::node::Place;
use crate::store::Status;

pub const EXAMPLES: &str = "\
Examples:
  varvefs node add /srv/files /mnt/disk7
  varvefs node add --spare /srv/files /mnt/disk8
  varvefs node replace /srv/files /mnt/disk2 /mnt/disk9
  varvefs node remove /srv/files /mnt/disk1";

#[derive(Subcommand)]
pub enum Node {
    /// Add an empty node, and spread the data over it
    #[command(after_help = "Examples:\n  varvefs node add /srv/files /mnt/disk7")]
    Add {
        /// Keep it empty until another node is lost
        #[arg(long)]
        spare: bool,
        /// The rack that it is in: nodes of one rack can fail together
        #[arg(long, value_name = "NAME")]
        rack: Option<String>,
        #[command(flatten)]
        store: InStore,
        /// An empty directory, or s3://BUCKET/PREFIX?endpoint=URL
        #[arg(value_hint = ValueHint::DirPath)]
        node: OsString,
    },
    /// Move a node's data to the others, then drop it from the store
    ///
    /// The data keeps its protection all the while. If the other nodes are too few or too full,
    /// nothing changes. If you interrupt the command, the move goes on.
    #[command(after_help = "Examples:\n  varvefs node remove /srv/files /mnt/disk1")]
    Remove {
        #[command(flatten)]
        store: InStore,
        /// The node, as `varvefs status` lists it; it may be a lost one
        #[arg(value_hint = ValueHint::DirPath)]
        node: OsString,
    },
    /// Put an empty node in the place of another
    #[command(after_help = "Examples:\n  varvefs node replace /srv/files /mnt/disk2 /mnt/disk9")]
    Replace {
        #[command(flatten)]
        store: InStore,
        /// The node to drop, as `varvefs status` lists it; it may be a lost one
        #[arg(value_hint = ValueHint::DirPath)]
        old: OsString,
        /// An empty directory, or s3://BUCKET/PREFIX?endpoint=URL
        #[arg(value_hint = ValueHint::DirPath)]
        new: OsString,
    },
}

impl Node {
    pub fn run(self) -> Result<()> {
        match self {
            Node::Add {
                spare,
                rack,
                store,
                node,
            } => {
                let target = store.target()?;
                let place = new_node(&target, &node)?;
                let message = format!("Added {place}{}.", if spare { " as a spare" } else { "" });
                target
                    .follow::<Status>("Spreading data", Request::AddNode { place, spare, rack })?;
                print_lines([message])
            }
            Node::Remove { store, node } => {
                let target = store.target()?;
                let place = settings::place(&node)?;
                let status = target.follow("Moving data", Request::RemoveNode(place.clone()))?;
                check_gone(&place, &status, &target)?;
                print_lines([format!("Removed {place}; it can be unplugged.")])
            }
            Node::Replace { store, old, new } => {
                let target = store.target()?;
                let (old, new) = (settings::place(&old)?, new_node(&target, &new)?);
                let message = format!("Replaced {old} with {new}.");
                let removed = (old != new).then(|| old.clone());
                let status = target.follow("Moving data", Request::ReplaceNode { old, new })?;
                removed.map_or(Ok(()), |place| check_gone(&place, &status, &target))?;
                print_lines([message])
            }
        }
    }
}

fn new_node(target: &Target, text: &OsStr) -> Result<Place> {
    let place = settings::place(text)?;
    let own = &target.location.mount;
    let overlaps = place.path().is_some_and(|path| {
        let holder = target.table.store_holding(path);
        own.point.starts_with(path) || holder.is_some_and(|mount| mount.source == own.source)
    });
    if overlaps {
        return Err(Failure::usage(format!(
            "{place} and the mount point lie inside each other; choose a directory on another disk"
        )));
    }
    Ok(place)
}

fn check_gone(place: &Place, status: &Status, target: &Target) -> Result<()> {
    let path = place.0.to_string_lossy();
    if status.nodes.iter().any(|node| node.path == path) {
        let what = format!("{place} still holds data that could not be moved");
        return Err(unfinished(&what, status, target));
    }
    Ok(())
}

/// Change how many nodes may be lost, or the code, and rewrite the data to match
///
/// What is not named stays as it is. The store stays in use and the data stays protected. If you
/// interrupt the command the work goes on; if you unmount, run it again.
#[derive(Args)]
#[command(after_help = "\
Examples:
  varvefs reshape --parity 3 /srv/files
  varvefs reshape --data 6 --parity 2 /srv/files")]
pub struct Reshape {
    #[command(flatten)]
    shape: ShapeFlags,
    #[command(flatten)]
    store: InStore,
}

impl Reshape {
    pub fn run(self) -> Result<()> {
        let target = self.store.target()?;
        let request = Request::Reshape {
            family: self.shape.code,
            data: self.shape.data.map(usize::from),
            parity: self.shape.parity.map(usize::from),
            helpers: self.shape.helpers,
        };
        let status: Status = target.follow("Reshaping", request)?;
        print_lines([tame(&format!(
            "The store is now {} data + {} parity, code {}: {}.",
            status.data,
            status.parity,
            status.code,
            protection(&status)
        ))])
    }
}
