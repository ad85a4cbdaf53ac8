//! Opening a store: finding its last record, and deciding that record's fate.
//!
//! The last record is kept if its stripes can be decoded. It is dropped only on proof that it was
//! never acknowledged: a node that was live in it is here, and lacks its part.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::commit::{Entry, Writer};
use super::discover::{Discovery, discover};
use super::draft::Draft;
use super::epoch::Promises;
use super::format::CommitWatermark;
use super::format::Fork;
use super::format::Journal;
use super::format::Role;
use super::format::{Change, Ledger};
use super::ids::NodeId;
use super::io::spawn_io;
use super::sighting::{Sighting, complaint};
use super::state::{Peer, State};
use super::survey::Survey;
use super::{Environment, Error, Event, Result, SegmentId, Status, Store};
use crate::node::Place;

#[derive(Clone, Copy, Debug, Default)]
pub struct OpenOptions {
    pub read_only: bool,
    /// Declares absent nodes lost for good, if that is what it takes to write.
    pub degraded: bool,
    /// Opens, read-only, whatever is left.
    pub salvage: bool,
}

/// What the last record's stripes turn out to be.
enum Fate {
    Whole,
    NeverAcknowledged,
    /// They may be on the absent nodes.
    Unknown,
}

impl Store {
    /// One node is enough to find the rest.
    pub fn open(
        environment: Environment,
        hints: &[Place],
        options: OpenOptions,
    ) -> Result<Arc<Store>> {
        let mut found = discover(&environment, hints)?;
        let may_write = !options.read_only && !options.salvage;
        let claimed = if may_write {
            claim(&environment, &mut found.nodes)?
        } else {
            BTreeSet::new()
        };
        let mut peers = BTreeMap::<NodeId, Peer>::new();
        found.nodes.iter().for_each(|(&id, sighting)| {
            peers
                .entry(id)
                .or_default()
                .connect(sighting, environment.threads)
        });
        let nodes = peers
            .iter()
            .filter_map(|(&id, peer)| Some((id, peer.connection.clone()?)))
            .collect();
        let survey = Survey::of(&nodes, environment.tuning.node_timeout);
        let Some(journal) = survey.journals.last() else {
            let causes = survey
                .failures
                .iter()
                .map(|(id, error)| format!("; {}", complaint(&found.nodes[id].place, error)));
            return Err(Error::Damaged(format!(
                "no node that was found has a readable journal{}; connect the other nodes",
                String::from_iter(causes)
            )));
        };
        let store = Store::new(environment, &found, journal.clone(), peers, may_write)?;
        store.recover(&survey, options)?;
        store.enlist(&survey, &claimed);
        store.require_enough(options, found.is_copy)?;
        if may_write {
            store.take_over(options.degraded, found.is_copy)?;
        }
        store.report_absent(&survey, options);
        store.probing.lock().alone = found.is_copy && !store.is_writable();
        Ok(Arc::new(store))
    }

    /// The status of a store that this process has not mounted. It changes nothing.
    pub fn inspect(environment: Environment, place: &Place) -> Result<Status> {
        let environment = Environment {
            events: Arc::new(|_| {}),
            ..environment
        };
        let options = OpenOptions {
            salvage: true,
            ..OpenOptions::default()
        };
        Ok(Store::open(environment, std::slice::from_ref(place), options)?.status())
    }

    fn new(
        environment: Environment,
        found: &Discovery,
        journal: Journal,
        peers: BTreeMap<NodeId, Peer>,
        may_write: bool,
    ) -> Result<Store> {
        let labels: Vec<_> = found.nodes.values().filter_map(Sighting::label).collect();
        let promises = Promises {
            epoch: labels
                .iter()
                .map(|label| label.epoch)
                .fold(journal.head.epoch, u64::max),
            forks: BTreeSet::from_iter(labels.iter().flat_map(|label| label.forks.clone()))
                .into_iter()
                .collect(),
            watermark: CommitWatermark::decode(&Vec::from_iter(
                labels.iter().filter_map(|label| label.watermark.as_ref()),
            )),
            inherited: Some(Vec::new()),
            ..Promises::default()
        };
        let state = State {
            ledger: ledger_of(&journal)?,
            head: journal.head,
            drafts: BTreeMap::new(),
            rescued: BTreeMap::new(),
            peers,
            steady: false,
            epoch: 0,
            next_segment: SegmentId::default(),
            refusal: Error::ReadOnly("it was mounted that way".into()),
            random: fastrand::Rng::with_seed(environment.seed ^ promises.epoch.rotate_left(32)),
            progress: Default::default(),
        };
        Ok(Store {
            id: found.store,
            environment,
            may_write,
            repairing: Mutex::default(),
            probing: Mutex::default(),
            committing: Mutex::new(Writer {
                journal,
                promises,
                headroom: Default::default(),
                unconfirmed_since: None,
                ended: !may_write,
            }),
            writing: Mutex::new(()),
            state: Mutex::new(state),
            capacity: Mutex::default(),
            writable: false.into(),
            uncommitted: 0.into(),
        })
    }

    fn recover(&self, survey: &Survey, options: OpenOptions) -> Result<()> {
        let mut writer = self.committing.lock();
        let (head, watermark) = (writer.journal.head, writer.promises.watermark.sequence);
        if head.position.sequence < watermark && !options.salvage {
            return Err(Error::Unavailable(format!(
                "the nodes that were found lack changes that were acknowledged{}; connect the others, or mount an older state with `-o salvage`",
                self.state.lock().absence()
            )));
        }
        let stripes = new_stripes(&writer.journal, &self.state.lock().ledger);
        let earlier = || {
            writer.journal.shortened().or_else(|| {
                survey
                    .journals
                    .iter()
                    .find(|other| other.head.position == head.parent)
                    .cloned()
            })
        };
        match self.examine(&writer.journal, survey, &stripes) {
            Fate::NeverAcknowledged if head.position.sequence > watermark => {
                if let Some(earlier) = earlier() {
                    log::info!("dropping a commit that a crash interrupted");
                    let mut state = self.state.lock();
                    state.rescued.clear();
                    state.next_segment = state.ledger.next_segment;
                    (state.ledger, state.head) = (ledger_of(&earlier)?, earlier.head);
                    writer.journal = earlier;
                }
            }
            Fate::Unknown if !options.salvage && !options.degraded => {
                return Err(Error::Unavailable(format!(
                    "the last commit cannot be read from the nodes that are here{}; connect the others, or mount with `-o salvage`",
                    self.state.lock().absence()
                )));
            }
            fate => {
                writer.promises.inherited = Some(stripes);
                writer.promises.inherited_whole = matches!(fate, Fate::Whole);
            }
        }
        Ok(())
    }

    fn examine(
        &self,
        journal: &Journal,
        survey: &Survey,
        stripes: &[(SegmentId, Range<u32>)],
    ) -> Fate {
        let live = self.state.lock().ledger.live.clone();
        let is_witness = |id: &NodeId| {
            self.state.lock().connection(*id).is_some() && !survey.failures.contains_key(id)
        };
        let lacks_record = |id: &NodeId| {
            (journal.head.start..journal.head.end).contains(&survey.agreement(*id, journal))
        };
        let (mut whole, mut disproved) = (
            true,
            live.iter().any(|id| is_witness(id) && lacks_record(id)),
        );
        for (segment, stripes) in stripes {
            for stripe in stripes.clone() {
                let (decodes, lacking) = self.audit(*segment, stripe);
                whole &= decodes;
                disproved |= lacking.iter().any(|id| live.contains(id));
                // The record may claim any number of stripes, so the nodes have to show each.
                if !decodes {
                    break;
                }
            }
        }
        match (whole, disproved) {
            (true, _) => Fate::Whole,
            (false, true) => Fate::NeverAcknowledged,
            (false, false) => Fate::Unknown,
        }
    }

    /// Keeps a peer for each member and no other, and turns the tails into stripes-to-be.
    fn enlist(&self, survey: &Survey, claimed: &BTreeSet<NodeId>) {
        let writer = self.committing.lock();
        let mut guard = self.state.lock();
        let state = &mut *guard;
        state
            .peers
            .retain(|id, _| state.ledger.roster.members.contains_key(id));
        for &id in state.ledger.roster.members.keys() {
            let peer = state.peers.entry(id).or_default();
            // A node whose journal could not be read does not count towards a majority.
            peer.live = claimed.contains(&id) && !survey.failures.contains_key(&id);
            // After a failed sync the last record may be readable without being on the disk.
            let synced = survey
                .agreement(id, &writer.journal)
                .min(writer.journal.head.start);
            peer.synced = (peer.live && state.ledger.live.contains(&id)).then_some(synced);
            let is_away = peer.connection.is_none() || (self.may_write && !peer.live);
            peer.away_since = is_away.then(|| self.now());
        }
        for (id, tail) in &state.ledger.tails {
            state.drafts.insert(
                *id,
                Draft::new(state.ledger.segments[id].clone(), None, tail.clone()),
            );
        }
        state.next_segment = state.next_segment.max(state.ledger.next_segment);
        self.reckon(state);
    }

    fn require_enough(&self, options: OpenOptions, is_copy: bool) -> Result<()> {
        let state = self.state.lock();
        let (roster, is_there) = (&state.ledger.roster, |id| state.connection(id).is_some());
        let absent = roster.voters().filter(|&id| !is_there(id)).count();
        if options.salvage || absent <= roster.shape.parity.into() || state.tolerates() >= 0 {
            return Ok(());
        }
        let advice = match is_copy {
            true => {
                "the nodes that were named are copies, and are never mixed with the originals; name every node of the copy"
            }
            false => "connect them, or mount with `-o salvage` to copy out what is whole",
        };
        Err(Error::Unavailable(format!(
            "this store can do without {} of its nodes{}; {advice}",
            roster.shape.parity,
            state.absence()
        )))
    }

    /// Begins this mount's first epoch. Without a majority the store is left read-only.
    fn take_over(&self, degraded: bool, is_copy: bool) -> Result<()> {
        let mut writer = self.committing.lock();
        let mut state = self.state.lock();
        let mut roster = state.ledger.roster.clone();
        if is_copy && !degraded && roster.voters().any(|id| !state.is_live(id)) {
            let reason = "it is a copy that lacks nodes; name them all, or go on without them with `-o degraded`";
            writer.ended = true;
            log::warn!(
                "{}",
                self.refuse(&mut state, Error::ReadOnly(reason.into()))
            );
            return Ok(());
        }
        let forks = is_copy || (degraded && !roster.has_majority(|id| state.is_live(id)));
        if forks {
            let fork = Fork {
                after: writer.promises.epoch,
                token: state.random.u64(..),
            };
            writer.promises.forks.push(fork);
            writer.promises.overruled = true;
            roster
                .members
                .retain(|&id, member| !is_copy || state.is_live(id) || member.role != Role::Spare);
            for (_, member) in roster
                .members
                .iter_mut()
                .filter(|(id, _)| !state.is_live(**id))
            {
                member.votes = false;
                if is_copy {
                    // What is at that place is the original's.
                    member.place.0.push(".not-copied");
                }
            }
        }
        drop(state);
        match self.enter(
            &mut writer,
            Entry {
                roster: forks.then_some(roster),
                ..Entry::default()
            },
        ) {
            Err(error) if forks => return Err(error),
            Err(error) => log::warn!("{error}"),
            Ok(_) => {}
        }
        Ok(())
    }

    fn report_absent(&self, survey: &Survey, options: OpenOptions) {
        let state = self.state.lock();
        for (id, member) in &state.ledger.roster.members {
            if state.connection(*id).is_none() {
                self.tell(Event::NodeLost {
                    place: member.place.clone(),
                });
            }
        }
        if !options.salvage
            && !state.ledger.roster.has_majority(|id| {
                state.connection(id).is_some() && !survey.failures.contains_key(&id)
            })
            && !self.is_writable()
        {
            log::warn!(
                "no majority of the nodes is here, so the store is read-only and may be out of date; `-o degraded` declares the others lost for good"
            );
        }
    }
}

impl State {
    /// A clause for a message, or nothing.
    fn absence(&self) -> String {
        match self.absentees(|id| self.connection(id).is_some()) {
            absent if absent.is_empty() => absent,
            absent => format!(", and these are absent: {absent}"),
        }
    }
}

fn ledger_of(journal: &Journal) -> Result<Ledger> {
    journal.ledger().ok_or_else(|| {
        Error::Damaged(
            "the journal contradicts itself; keep a copy of the nodes, and report this".into(),
        )
    })
}

/// The stripes that the last record added to segments that still exist.
fn new_stripes(journal: &Journal, ledger: &Ledger) -> Vec<(SegmentId, Range<u32>)> {
    let mut counts = BTreeMap::<SegmentId, u32>::new();
    for change in journal.last().new_changes() {
        if let Change::Stripes { segment, count, .. } = change {
            counts
                .entry(*segment)
                .and_modify(|total| *total = total.saturating_add(*count))
                .or_insert(*count);
        }
    }
    let range = |(id, count)| {
        ledger.segments.get(&id).map(|segment| {
            (
                id,
                segment.end.stripes.saturating_sub(count)..segment.end.stripes,
            )
        })
    };
    counts.into_iter().filter_map(range).collect()
}

/// Claims every node that will have it, and reads its label again. Another writer ends the attempt.
fn claim(
    environment: &Environment,
    nodes: &mut BTreeMap<NodeId, Sighting>,
) -> Result<BTreeSet<NodeId>> {
    let mut claimed = BTreeSet::new();
    let claim = |(&id, sighting): (&NodeId, &Sighting)| {
        let sighting = sighting.clone();
        (id, spawn_io(environment, move || sighting.claim()))
    };
    let completions: Vec<_> = nodes.iter().map(claim).collect();
    let answers: Vec<_> = completions
        .into_iter()
        .map(|(id, completion)| (id, completion.wait(environment.tuning.node_timeout)))
        .collect();
    for (id, answer) in answers {
        match answer {
            Ok(sighting) => {
                claimed.insert(id);
                nodes.insert(id, sighting);
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                return Err(Error::Busy(format!(
                    "{}; unmount it there first, or mount with `-o ro`",
                    complaint(&nodes[&id].place, &error)
                )));
            }
            Err(error) => log::warn!("{}", complaint(&nodes[&id].place, &error)),
        }
    }
    Ok(claimed)
}
