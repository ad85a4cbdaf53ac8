//! Changing the disks and the shape of a mounted store.
//!
//! These only change the roster. Repair then moves the shares, and a node leaves when it has none.

use super::commit::{Entry, Writer};
use super::create::require_apart;
use super::format::Journal;
use super::format::LABEL;
use super::format::Segment;
use super::format::{MAX_NODES, Member, Role, Roster};
use super::ids::NodeId;
use super::io::NodeHandle;
use super::io::spawn_io;
use super::placement::{data_that_fits, share_cost};
use super::sighting::{Sighting, complaint, visit};
use super::state::{Peer, State};
use super::{Error, Result, Store};
use crate::code::{Code, Shape};
use crate::node::Place;

fn refuse<T>(reason: String) -> Result<T> {
    Err(Error::Refused(reason))
}

impl Store {
    pub fn add_node(&self, place: &Place, spare: bool, rack: Option<String>) -> Result<()> {
        let newcomer = self.receive(place, None)?;
        let role = if spare { Role::Spare } else { Role::Filling };
        self.admit(&mut self.committing.lock(), &newcomer, role, rack, None)
    }

    /// Refuses if the other nodes cannot take its shares.
    pub fn drain_node(&self, place: &Place) -> Result<()> {
        let mut writer = self.committing.lock();
        let state = self.state.lock();
        let (id, mut roster) = (state.member_at(place)?, state.ledger.roster.clone());
        if roster.members[&id].takes_shares() {
            let others: Vec<_> = roster.data_nodes().filter(|&other| other != id).collect();
            let width = state
                .ledger
                .segments
                .values()
                .map(|segment| segment.shares.len())
                .fold(roster.shape.shares(), usize::max);
            if others.len() < width {
                return refuse(format!(
                    "without {place} there would be {} nodes for {width} shares; add a node first, use `varvefs node replace`, or reshape to fewer shares",
                    others.len()
                ));
            }
            roster.members.entry(id).and_modify(|member| {
                member.role = Role::Draining {
                    successor: None,
                    stays: false,
                }
            });
            drop(state);
            self.require_fit(id, &roster)?;
        } else {
            let successor = match roster.members[&id].role {
                Role::Draining { successor, .. } => successor,
                _ => None,
            };
            roster.members.entry(id).and_modify(|member| {
                member.role = Role::Draining {
                    successor,
                    stays: false,
                }
            });
            drop(state);
        }
        self.reconfigure(&mut writer, roster)
    }

    /// `new` is empty, or a spare. It may be at the place of `old`, if that is lost.
    pub fn replace_node(&self, old: &Place, new: &Place) -> Result<()> {
        self.probe_afresh(self.timeout());
        let state = self.state.lock();
        let id = state.member_at(old)?;
        let (member, needed) = (
            state.ledger.roster.members[&id].clone(),
            state.used_bytes(id),
        );
        let present = state.ledger.roster.at(new).filter(|&id| state.is_live(id));
        let spare = present.filter(|id| state.ledger.roster.members[id].role == Role::Spare);
        let room = spare.and_then(|id| state.room(id));
        drop(state);
        // The probe may have adopted it, or this is the same command again.
        if present.is_some()
            && (old == new
                || matches!(member.role, Role::Draining { successor, .. } if successor == present))
        {
            return Ok(());
        }
        let require_room = |free: u64| match free >= needed {
            true => Ok(()),
            false => refuse(format!(
                "{new} has {} MiB free, and {old} holds {} MiB; choose a larger disk",
                free >> 20,
                needed >> 20
            )),
        };
        if let Some(spare) = spare {
            require_room(room.unwrap_or(0))?;
            return self.call_up(&mut self.committing.lock(), spare, id, false);
        }
        let newcomer = self.receive(new, Some(id))?;
        require_room(newcomer.space.free)?;
        self.succeed(&mut self.committing.lock(), id, &newcomer)
    }

    /// New segments get this shape. The old ones keep theirs until they are rewritten.
    pub fn set_shape(&self, shape: Shape) -> Result<()> {
        let code = Code::of(shape).map_err(|error| Error::Refused(error.to_string()))?;
        let mut writer = self.committing.lock();
        let state = self.state.lock();
        let roster = Roster {
            shape,
            ..state.ledger.roster.clone()
        };
        let takers: Vec<_> = roster
            .data_nodes()
            .filter(|&id| state.is_live(id))
            .collect();
        if takers.len() < shape.shares() {
            return refuse(format!(
                "{shape} needs {} nodes, and {} can take shares; add nodes with `varvefs node add`, or bring absent ones back",
                shape.shares(),
                takers.len()
            ));
        }
        let rooms = takers.iter().map(|&id| {
            state
                .room(id)
                .unwrap_or(0)
                .saturating_add(state.used_bytes(id))
        });
        let (used, fits) = (self.capacity().used, data_that_fits(&code, rooms.collect()));
        if shape != state.ledger.roster.shape && used + (used / 16).min(1 << 30) > fits {
            let needed = share_cost(&code, used).saturating_mul(shape.shares() as u64) >> 20;
            return refuse(format!(
                "as {shape} the data would take {needed} MiB, which does not fit; add a node, or prune and compact first"
            ));
        }
        drop(state);
        self.reconfigure(&mut writer, roster)
    }

    pub(super) fn reconfigure(&self, writer: &mut Writer, roster: Roster) -> Result<()> {
        self.enter(
            writer,
            Entry {
                roster: Some(roster),
                ..Entry::default()
            },
        )
        .map(drop)
    }

    /// Refuses unless repair would find a home for every share of `leaver` under this roster.
    fn require_fit(&self, leaver: NodeId, roster: &Roster) -> Result<()> {
        let state = self.state.lock();
        let mut rooms: Vec<_> = roster
            .data_nodes()
            .filter(|&id| state.is_live(id))
            .filter_map(|id| Some((state.room(id)?, id)))
            .collect();
        for (segment, ..) in state
            .ledger
            .shares()
            .filter(|(.., share)| share.node == leaver)
        {
            let homes = rooms.iter_mut().filter(|(room, id)| {
                *room >= segment.end.file && segment.nodes().all(|holder| holder != *id)
            });
            match homes.max() {
                Some((room, _)) => *room -= segment.end.file,
                None => {
                    return refuse(format!(
                        "the other nodes that are here have no room for what {} holds; add a node first, or prune and compact",
                        roster.members[&leaver].place
                    ));
                }
            }
        }
        Ok(())
    }

    /// Claims an empty node that lies apart from all members but the one that it `replaces`.
    fn receive(&self, place: &Place, replaces: Option<NodeId>) -> Result<Sighting> {
        let state = self.state.lock();
        if !self.is_writable() {
            return Err(state.refusal.clone());
        }
        let roster = state.ledger.roster.clone();
        drop(state);
        for (_, member) in roster
            .members
            .iter()
            .filter(|(id, _)| Some(**id) != replaces)
        {
            if member.place == *place {
                return refuse(format!(
                    "{place} is a node of this store already; to put an empty disk in its place, use `varvefs node replace`"
                ));
            }
            require_apart(place, &member.place)?;
        }
        let require_blank = |found: std::io::Result<Sighting>| match found {
            Ok(found)
                if found.is_blank(self.id)
                    && found
                        .label()
                        .is_none_or(|label| !roster.members.contains_key(&label.node)) =>
            {
                Ok(found)
            }
            Ok(found) => refuse(found.objection()),
            Err(error) => refuse(complaint(place, &error)),
        };
        let found = require_blank(visit(&self.environment, place).wait(self.timeout()))?;
        require_blank(spawn_io(&self.environment, move || found.claim()).wait(self.timeout()))
    }

    /// Makes a claimed, blank node a member, and the successor of `old`.
    fn admit(
        &self,
        writer: &mut Writer,
        found: &Sighting,
        role: Role,
        rack: Option<String>,
        old: Option<NodeId>,
    ) -> Result<()> {
        let mut guard = self.state.lock();
        let state = &mut *guard;
        let mut roster = state.ledger.roster.clone();
        if roster.members.len() >= MAX_NODES {
            return refuse(format!(
                "a store has at most {MAX_NODES} nodes; remove one first"
            ));
        }
        let id = roster.unused_id(&mut state.random);
        roster.members.insert(
            id,
            Member {
                place: found.place.clone(),
                anchor: found.anchor.clone(),
                rack,
                role,
                votes: role != Role::Spare,
            },
        );
        old.map(|old| {
            roster.members.entry(old).and_modify(|member| {
                member.role = Role::Draining {
                    successor: Some(id),
                    stays: false,
                }
            })
        });
        state
            .peers
            .entry(id)
            .or_insert(Peer {
                live: true,
                ..Peer::default()
            })
            .connect(found, self.environment.threads);
        drop(guard);
        self.reconfigure(writer, roster)
            .inspect_err(|_| _ = self.state.lock().peers.remove(&id))
    }

    /// Puts a claimed, blank node in the place of `old`.
    pub(super) fn succeed(&self, writer: &mut Writer, old: NodeId, found: &Sighting) -> Result<()> {
        let member = self.state.lock().ledger.roster.members.get(&old).cloned();
        let Some(Member { role, rack, .. }) = member else {
            return refuse("that node has just left the store".into());
        };
        self.admit(
            writer,
            found,
            if role == Role::Spare {
                role
            } else {
                Role::Active
            },
            rack,
            Some(old),
        )
    }

    /// Makes a spare the successor of `old`, which `stays` as a spare if it is back by the end.
    pub(super) fn call_up(
        &self,
        writer: &mut Writer,
        spare: NodeId,
        old: NodeId,
        stays: bool,
    ) -> Result<()> {
        let mut roster = self.state.lock().ledger.roster.clone();
        roster
            .members
            .entry(spare)
            .and_modify(|member| (member.role, member.votes) = (Role::Active, true));
        roster.members.entry(old).and_modify(|member| {
            member.role = Role::Draining {
                successor: Some(spare),
                stays,
            }
        });
        self.reconfigure(writer, roster)
    }

    /// Lets one drained node go, or ends the filling of new ones. False if there is neither.
    pub(super) fn retire_one(&self) -> Result<bool> {
        let mut writer = self.committing.lock();
        let state = self.state.lock();
        let mut roster = state.ledger.roster.clone();
        let segments = || {
            state
                .ledger
                .segments
                .values()
                .chain(state.drafts.values().map(|draft| &draft.segment))
        };
        let is_drained = |id: NodeId, member: &Member| {
            member.is_draining()
                && segments().all(|segment| segment.nodes().all(|holder| holder != id))
        };
        let drained = roster
            .members
            .iter()
            .find(|&(&id, member)| is_drained(id, member))
            .map(|(&id, _)| (id, state.live(id).cloned()));
        let mut leaver = None;
        match drained {
            Some((id, Some(_)))
                if matches!(roster.members[&id].role, Role::Draining { stays: true, .. }) =>
            {
                roster
                    .members
                    .entry(id)
                    .and_modify(|member| (member.role, member.votes) = (Role::Spare, false));
            }
            Some((id, node)) => leaver = roster.members.remove(&id).map(|_| (id, node)),
            None => {
                let filled = roster
                    .members
                    .iter_mut()
                    .filter(|(id, member)| member.role == Role::Filling && state.is_live(**id));
                if filled.map(|(_, member)| member.role = Role::Active).count() == 0 {
                    return Ok(false);
                }
            }
        }
        drop(state);
        match self.reconfigure(&mut writer, roster) {
            // Without its vote the rest would be no majority, so it stays for now.
            Err(Error::Refused(_)) => return Ok(false),
            outcome => outcome?,
        }
        if let Some((id, node)) = leaver {
            self.state.lock().peers.remove(&id);
            let wipe = |handle: &NodeHandle| {
                let mut ours = handle.node.list()?.into_iter().filter(|(name, _)| {
                    Journal::is_file(name) || Segment::parse_file(name).is_some()
                });
                ours.try_for_each(|(name, _)| handle.node.remove(&name))?;
                handle.node.sync()?;
                handle.node.remove(LABEL)?;
                // It reports that the label has gone.
                let _ = handle.node.sync();
                Ok(())
            };
            if let Some(node) = node
                && let Err(error) = node.change(wipe).wait(self.timeout())
            {
                log::warn!(
                    "{}; it has left the store, but still holds old files",
                    complaint(&node.place, &error)
                );
            }
        }
        Ok(true)
    }
}

impl State {
    fn member_at(&self, place: &Place) -> Result<NodeId> {
        self.ledger.roster.at(place).ok_or_else(|| {
            Error::Refused(format!(
                "{place} is not a node of this store; `varvefs status` lists them"
            ))
        })
    }

    /// What a node would hold if its shares were whole.
    pub fn used_bytes(&self, id: NodeId) -> u64 {
        self.ledger
            .shares()
            .filter(|(.., share)| share.node == id)
            .map(|(segment, ..)| segment.end.file)
            .sum()
    }
}
