//! What a store does unasked about the nodes that a probe has found: it welcomes those that are back,
//! adopts empty replacements, calls up spares, and moves votes, one at a time.

use std::time::Duration;

use super::commit::Writer;
use super::format::have_diverged;
use super::format::{Member, Role, Roster};
use super::ids::NodeId;
use super::search::News;
use super::sighting::Sighting;
use super::state::State;
use super::{Event, Result, Store};

/// After this long without a commit, an empty record confirms the last one.
const CONFIRM_AFTER: Duration = Duration::from_secs(1);

impl Store {
    pub(super) fn act(&self, writer: &mut Writer, arrivals: Vec<(NodeId, News)>) -> Result<()> {
        let mut replacements = Vec::new();
        for (id, news) in arrivals {
            match news {
                News::Member(found, _) => self.welcome(writer, &found),
                News::Replacement(found) => replacements.push((id, found)),
                _ => {}
            }
        }
        let is_due = writer
            .unconfirmed_since
            .is_some_and(|since| self.now() >= since + CONFIRM_AFTER)
            && self.uncommitted_bytes() == 0;
        if is_due || !self.state.lock().steady {
            self.enter(writer, Default::default())?;
        }
        for (old, found) in replacements {
            let state = self.state.lock();
            let is_lost = state.connection(old).is_none()
                && state.ledger.roster.at(&found.place) == Some(old);
            drop(state);
            if is_lost {
                log::info!("rebuilding {} on the empty disk in its place", found.place);
                self.succeed(writer, old, &found)?;
                self.tell(Event::NodeBack { place: found.place });
            }
        }
        loop {
            let chore = self.next_chore(&self.state.lock());
            match chore {
                Some(Chore::CallUp { spare, old }) => self.call_up(writer, spare, old, true)?,
                Some(Chore::Vote(roster)) => self.reconfigure(writer, roster)?,
                None => return Ok(()),
            }
        }
    }

    fn welcome(&self, writer: &mut Writer, found: &Sighting) {
        let mut state = self.state.lock();
        let Some(label) = found.label() else { return };
        let promises = &mut writer.promises;
        let Some(peer) = state.peers.get_mut(&label.node).filter(|peer| !peer.live) else {
            return;
        };
        if have_diverged(found.lineage(), (promises.epoch, &promises.forks)) {
            return;
        }
        peer.connect(found, self.environment.threads);
        (peer.live, peer.synced, peer.away_since, peer.fault) = (true, None, None, None);
        state.steady = false;
        promises.in_doubt |= promises.won.is_none_or(|won| label.epoch > won);
        promises.epoch = promises.epoch.max(label.epoch);
        let unknown: Vec<_> = label
            .forks
            .iter()
            .filter(|fork| !promises.forks.contains(fork))
            .collect();
        promises.in_doubt |= !unknown.is_empty();
        promises.forks.extend(unknown);
        self.tell(Event::NodeBack {
            place: found.place.clone(),
        });
    }

    /// The next change that the roster needs. Each moves at most one vote.
    pub(super) fn next_chore(&self, state: &State) -> Option<Chore> {
        let roster = Some(&state.ledger.roster).filter(|_| self.is_writable())?;
        // A node that was declared lost votes again once it is back. One that is written off does not.
        let miscounted = |&(&id, member): &(&NodeId, &Member)| match state.is_live(id) {
            true => !member.votes && member.takes_shares(),
            false => member.votes && member.is_draining(),
        };
        if let Some((id, _)) = roster.members.iter().find(miscounted) {
            let mut roster = roster.clone();
            roster
                .members
                .entry(*id)
                .and_modify(|member| member.votes = !member.votes);
            return Some(Chore::Vote(roster));
        }
        let spares = || {
            roster
                .members
                .iter()
                .filter(|&(&id, member)| member.role == Role::Spare && state.is_live(id))
        };
        spares().next()?;
        let is_overdue = |id: &NodeId| {
            state.peers[id]
                .away_since
                .is_some_and(|since| self.now() >= since + self.environment.tuning.spare_delay)
        };
        let old = roster
            .data_nodes()
            .filter(is_overdue)
            .find(|&id| state.can_write_off(id))?;
        let (&spare, _) = spares().max_by_key(|&(&id, member)| {
            (member.rack.as_deref() == roster.rack(old), state.room(id))
        })?;
        Some(Chore::CallUp { spare, old })
    }
}

pub enum Chore {
    CallUp { spare: NodeId, old: NodeId },
    Vote(Roster),
}

impl State {
    /// Whether all that a node holds can be rebuilt. If not, it is waited for rather than replaced.
    pub fn can_write_off(&self, id: NodeId) -> bool {
        self.ledger
            .shares()
            .all(|(segment, _, share)| share.node != id || self.margin(segment) >= 0)
    }
}
