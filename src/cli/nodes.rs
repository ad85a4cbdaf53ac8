//! `node`, `reshape`, `rebalance` and `cancel`: changing the disks under a mounted store.
//!
//! They call a disk free to unplug only once the store no longer lists it.

use std::ffi::{OsStr, OsString};

use clap::{Args, Subcommand, ValueHint};

use super::dry_run::DryRun;
use super::init::ShapeFlags;
use super::lost::Lost;
use super::status::protection;
use super::target::Target;
use super::terminal::print_lines;
use super::units::size;
use super::upkeep::{InStore, unfinished, with_advice};
use crate::daemon::failure::{Exit, Failure, Result, tame};
use crate::daemon::protocol::Request;
use crate::daemon::settings;
use crate::fs::{Cancelled, Rebalanced};
use crate::node::Place;
use crate::store::{Health, NodeState, NodeStatus, Status};

pub const EXAMPLES: &str = "\
Examples:
  varvefs node add /srv/files /mnt/disk7
  varvefs node add --spare /srv/files /mnt/disk8
  varvefs node replace /srv/files /mnt/disk2 /mnt/disk9
  varvefs node remove /srv/files /mnt/disk1
  varvefs node lost /srv/files /mnt/disk2";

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
        dry_run: DryRun,
        #[command(flatten)]
        store: InStore,
        /// An empty directory, or s3://BUCKET/PREFIX?endpoint=URL
        #[arg(value_hint = ValueHint::DirPath)]
        node: OsString,
    },
    /// Move a node's data to the others, then drop it from the store
    ///
    /// The data keeps its protection all the while. If the other nodes are too few or too full,
    /// nothing changes. If you interrupt the command, the move goes on; `varvefs cancel` calls it off.
    #[command(after_help = "Examples:\n  varvefs node remove /srv/files /mnt/disk1")]
    Remove {
        #[command(flatten)]
        dry_run: DryRun,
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
        dry_run: DryRun,
        #[command(flatten)]
        store: InStore,
        /// The node to drop, as `varvefs status` lists it; it may be a lost one
        #[arg(value_hint = ValueHint::DirPath)]
        old: OsString,
        /// An empty directory, or s3://BUCKET/PREFIX?endpoint=URL
        #[arg(value_hint = ValueHint::DirPath)]
        new: OsString,
    },
    Lost(Lost),
}

impl Node {
    pub fn run(self) -> Result<()> {
        match self {
            Node::Lost(command) => command.run(),
            Node::Add {
                spare,
                rack,
                dry_run,
                store,
                node,
            } => {
                let target = store.target()?;
                let place = new_node(&target, &node)?;
                let added = place.clone();
                let request = Request::AddNode { place, spare, rack };
                dry_run.run(&target, "Spreading data", request, |status| {
                    check_arrived(&added, status, &target)?;
                    Ok(format!(
                        "Added {added}{}.",
                        if spare { " as a spare" } else { "" }
                    ))
                })
            }
            Node::Remove {
                dry_run,
                store,
                node,
            } => {
                let (target, place) = (store.target()?, settings::place(&node)?);
                let request = Request::RemoveNode(place.clone());
                dry_run.run(&target, "Moving data", request, |status| {
                    check_gone(&place, status, &target)?;
                    Ok(format!("Removed {place}; it can be unplugged."))
                })
            }
            Node::Replace {
                dry_run,
                store,
                old,
                new,
            } => {
                let target = store.target()?;
                let (old, new) = (settings::place(&old)?, new_node(&target, &new)?);
                let request = Request::ReplaceNode {
                    old: old.clone(),
                    new: new.clone(),
                };
                dry_run.run(&target, "Moving data", request, |status| {
                    check_arrived(&new, status, &target)?;
                    match old == new {
                        // It may have been taken in before the command, or never have been lost.
                        true => Ok(format!("The disk that is at {new} now is in use.")),
                        false => check_gone(&old, status, &target)
                            .map(|()| format!("Replaced {old} with {new}.")),
                    }
                })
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

fn check_arrived(place: &Place, status: &Status, target: &Target) -> Result<()> {
    let path = place.0.to_string_lossy();
    let node = status.nodes.iter().find(|node| node.path == path);
    let what = match node.map(|node| node.state) {
        Some(NodeState::Missing | NodeState::Failing) => "has failed",
        Some(NodeState::Full) => "is full",
        _ => return Ok(()),
    };
    // A node that has only just failed may still count as readable, so no margin is promised.
    let message =
        format!("the new node {place} {what}; `varvefs status` says how safe the data is");
    Err(with_advice(message, status, target))
}

fn check_gone(place: &Place, status: &Status, target: &Target) -> Result<()> {
    let path = place.0.to_string_lossy();
    let what = match status.nodes.iter().find(|node| node.path == path) {
        None => return Ok(()),
        Some(node) if matches!(node.state, NodeState::Online | NodeState::Stale) => {
            format!("the move was called off, and {place} stays in use")
        }
        Some(node) if status.has_known_damage() && node.state != NodeState::Missing => {
            let message = format!(
                "{place} still holds shares that are damaged, and that the other disks cannot rebuild. \
                 Check its cable, and run `varvefs scrub` and then this again. To go on without them, unplug it, keep it, and run this again"
            );
            return Err(Failure::with(Exit::Unavailable, message));
        }
        Some(_) => format!("{place} still holds data that could not be moved"),
    };
    Err(unfinished(&what, status, target))
}

/// Change how many nodes may be lost, or the code, and rewrite the data to match
///
/// What is not named stays as it is. The store stays in use and the data stays protected. If you
/// interrupt the command or unmount, the work goes on; `varvefs cancel` calls it off.
#[derive(Args)]
#[command(after_help = "\
Examples:
  varvefs reshape --parity 3 /srv/files
  varvefs reshape --dry-run --data 6 --parity 2 /srv/files")]
pub struct Reshape {
    #[command(flatten)]
    shape: ShapeFlags,
    #[command(flatten)]
    dry_run: DryRun,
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
        self.dry_run.run(&target, "Reshaping", request, |status| {
            Ok(tame(&format!(
                "The store is now {} data + {} parity, code {}: {}.",
                status.data,
                status.parity,
                status.code,
                protection(status)
            )))
        })
    }
}

/// Move shares between the disks, so that all their room can be used
///
/// New data needs room on K+M disks at once, so room on fewer is wasted. This moves only what gains
/// room, and the data keeps its protection all the while. It also happens by itself, whenever it
/// gains a fiftieth of the store. If you interrupt the command, the move goes on.
#[derive(Args)]
#[command(after_help = "Examples:\n  varvefs rebalance /srv/files")]
pub struct Rebalance {
    #[command(flatten)]
    store: InStore,
}

impl Rebalance {
    pub fn run(self) -> Result<()> {
        let target = self.store.target()?;
        let done: Rebalanced = target.follow("Moving data", Request::Rebalance)?;
        if done.status.state != Health::Healthy {
            let what = "only a healthy store is rebalanced";
            return Err(unfinished(what, &done.status, &target));
        }
        let (before, after) = (size(done.free_before), size(done.free_after));
        print_lines([
            match done.free_after > done.free_before && before != after {
                true => format!("The free space has grown from {before} to {after}."),
                false => format!("{after} is free, and moving shares would gain no more."),
            },
        ])
    }
}

/// Call off a removal, a replacement or a reshape that is under way
///
/// A node that was being removed or replaced stays. Its replacement gives back what it has taken
/// over, and leaves the store. What has been reshaped gets its old shape again. The data keeps its
/// protection all the while. The removal of an absent node goes on, since that restores parity.
#[derive(Args)]
#[command(after_help = "Examples:\n  varvefs cancel /srv/files")]
pub struct Cancel {
    #[command(flatten)]
    store: InStore,
}

impl Cancel {
    pub fn run(self) -> Result<()> {
        let target = self.store.target()?;
        let (cancelled, status): (Cancelled, Status) =
            target.follow("Moving data", Request::Cancel)?;
        let kept = cancelled.kept.iter();
        let mut lines = Vec::from_iter(kept.map(|place| format!("{place} stays in the store.")));
        lines.extend(
            cancelled
                .shape
                .map(|shape| format!("The store is {shape} again.")),
        );
        if lines.is_empty() {
            lines.push("Nothing was under way that could be called off.".into());
        }
        print_lines(lines)?;
        let is_draining = |node: &NodeStatus| node.state == NodeState::Draining;
        let is_done = status.reshape_remaining_bytes == 0 && !status.nodes.iter().any(is_draining);
        match status.state == Health::Healthy && is_done {
            true => Ok(()),
            false => Err(unfinished("some work is left", &status, &target)),
        }
    }
}
