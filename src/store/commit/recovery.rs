//! Opening a store: finding its last record, and deciding whether that record stays.
//!
//! The last record is kept if its stripes can be decoded. It is dropped only on proof that it was
//! never acknowledged: a node that was live in it is here, and lacks its part.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::ops::Range;
use std::sync::Arc;

use super::epoch::{Epochs, Recovered};
use super::writer::Committer;
use crate::node::Place;
use crate::store::cluster::{Choice, Cluster, Discovery, JournalScan, Members, Objection};
use crate::store::cluster::{ProbeResult, Promises, choose, discover, explain};
use crate::store::environment::{Environment, Event};
use crate::store::error::{Error, Result, refuse};
use crate::store::format::{Change, Journal, Ledger, Line, Role, Roster};
use crate::store::ids::{NodeId, SegmentId};
use crate::store::io::Nodes;
use crate::store::segments::{SegmentTable, Segments, ShareState, tolerates};

#[derive(Clone, Copy, Debug, Default)]
pub struct OpenOptions {
    pub read_only: bool,
    /// Declares absent nodes lost for good, if that is what it takes to write.
    pub degraded: bool,
    /// Opens, read-only, whatever is left.
    pub salvage: bool,
}

impl OpenOptions {
    pub(in crate::store) const SALVAGE: OpenOptions = OpenOptions {
        read_only: false,
        degraded: false,
        salvage: true,
    };

    pub(in crate::store) fn may_write(self) -> bool {
        !self.read_only && !self.salvage
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Mount,
    /// A look at the status, which keeps nobody out and needs no key.
    Inspect,
}

/// A mount, until it has a journal to go on from.
struct Recovery {
    segments: Arc<Segments>,
    scan: JournalScan,
    choice: Choice,
    journal: Journal,
    options: OpenOptions,
    is_copy: bool,
}

/// Also returns whether the nodes are copies. Without a majority the store is left read-only.
pub fn open(
    environment: Environment,
    hints: &[Place],
    options: OpenOptions,
    purpose: Purpose,
) -> Result<(Arc<Committer>, bool)> {
    let claim = |nodes: &mut _| match purpose {
        Purpose::Mount => claim(&environment, nodes, options.may_write()),
        Purpose::Inspect => Ok(BTreeSet::new()),
    };
    let lacks_key = purpose == Purpose::Mount && environment.cipher.is_none();
    let require_key = |is_encrypted: bool| match is_encrypted && lacks_key {
        true => Err(Error::Locked("this store is encrypted".into())),
        false => Ok(()),
    };
    let mut found = discover(&environment, hints)?;
    let mut labels = found.nodes.values().filter_map(ProbeResult::label);
    require_key(labels.any(|label| label.keyring.is_some()))?;
    let mut claimed = claim(&mut found.nodes)?;
    let mut read = read_journals(&environment, &found)?;
    let mut more = found.recognise_nameless(&environment, &read.2.line.ledger);
    if !more.is_empty() {
        claimed.extend(claim(&mut more)?);
        found.nodes.extend(more);
        read = read_journals(&environment, &found)?;
    }
    require_key(read.2.line.ledger.keyring.is_some())?;
    let (mut recovery, promises) = Recovery::new(environment, &mut found, read, options)?;
    recovery.hear_objection(&found)?;
    let recovered = recovery.resolve_last_record()?;
    recovery.start_members(&found, &claimed);
    recovery.require_enough()?;
    let (segments, fork) = (recovery.segments.clone(), recovery.fork());
    let epochs = Epochs::new(segments.clone(), promises, recovered, options.degraded);
    let committer = Committer::new(segments, recovery.journal, epochs);
    let cluster = committer.segments().cluster();
    if cluster.lock().require_running().is_ok() {
        let mut writer = committer.lock();
        match fork {
            Some(roster) => writer.force(roster)?,
            None => {
                _ = writer
                    .commit_empty(None)
                    .inspect_err(|why| log::warn!("{why}"))
            }
        }
        if recovery.choice.objection.is_some() {
            writer.raise_watermark();
        }
    }
    report_absent(cluster, &recovery.scan, &recovery.choice, options);
    Ok((Arc::new(committer), found.is_copy))
}

/// Connects to the nodes, and chooses among the lines of the journal that they have.
fn read_journals(
    environment: &Environment,
    found: &Discovery,
) -> Result<(Nodes, JournalScan, Choice)> {
    let connect = |it: &ProbeResult| it.connect(Arc::default(), environment.threads);
    let nodes = Nodes::from_iter(found.nodes.iter().map(|(&id, it)| (id, connect(it))));
    let scan = JournalScan::of(&nodes, environment.timeout(), environment.cipher.clone());
    let Some(choice) = choose(&found.nodes, &scan)? else {
        let cause = |(id, error)| format!("; {}", explain(&found.nodes[id].place, error));
        let causes = String::from_iter(scan.failures.iter().map(cause));
        return Err(Error::Damaged(format!(
            "no node that was found has a readable journal{causes}; connect the other nodes"
        )));
    };
    Ok((nodes, scan, choice))
}

impl Recovery {
    fn new(
        environment: Environment,
        found: &mut Discovery,
        (mut nodes, scan, choice): (Nodes, JournalScan, Choice),
        options: OpenOptions,
    ) -> Result<(Recovery, Promises)> {
        let (ledger, head) = (choice.line.ledger.clone(), choice.line.head);
        let journal = scan.up_to(head).expect("the line is one of the scan's");
        nodes.retain(|id, _| !choice.left_alone.contains(id));
        let labels = nodes.keys().filter_map(|id| found.nodes[id].label());
        let epoch = labels.map(|label| label.epoch).fold(head.epoch, u64::max);
        let roster = ledger.roster.clone();
        let mut members = Members::new(environment.clone(), roster, epoch, options.may_write());
        let promises = Promises::new(found.store, &choice, epoch, members.random().u64(1..));
        for (id, probe) in &mut found.nodes {
            if let Some(node) = nodes.remove(id) {
                probe.unexplained = choice.unexplained[id].clone();
                members.attach(*id, probe, node);
            }
        }
        let table = SegmentTable::new(environment.tuning, ledger, head);
        let cluster = Cluster::new(found.store, environment, members);
        let recovery = Recovery {
            segments: Arc::new(Segments::new(cluster, table)),
            scan,
            choice,
            journal,
            options,
            is_copy: found.is_copy,
        };
        Ok((recovery, promises))
    }

    /// Refuses a line that is in doubt, unless the options settle that.
    fn hear_objection(&self, found: &Discovery) -> Result<()> {
        let places = |among: &BTreeSet<NodeId>, is_among| {
            let nodes = found
                .nodes
                .iter()
                .filter(|it| among.contains(it.0) == is_among);
            Vec::from_iter(nodes.map(|(_, node)| node.place.to_string())).join(", ")
        };
        match &self.choice.objection {
            Some(_) if self.options.salvage => Ok(()),
            Some(Objection::HasRival) => refuse(format!(
                "two parts of this store have each been written without the other: {} and {}; \
                 disconnect or rename the part that you do not want, and mount again",
                places(&self.choice.left_alone, false),
                places(&self.choice.left_alone, true)
            )),
            Some(_) if self.options.degraded => Ok(()),
            Some(Objection::IsDenied(deniers)) => refuse(format!(
                "{} know nothing of the last changes on {}, so one part comes from a copy; \
                 disconnect the part that you do not want, or mount with `-o degraded` to go on from those changes",
                places(deniers, true),
                places(deniers, false)
            )),
            Some(Objection::LacksRecords) => Err(self.unavailable(
                "the nodes that were found lack changes that were acknowledged",
                "connect the others, or mount an older state with `-o salvage`; `-o degraded` goes on from that state",
            )),
            None => Ok(()),
        }
    }

    /// Keeps the last record, drops it, or refuses the mount.
    fn resolve_last_record(&mut self) -> Result<Recovered> {
        let (choice, options) = (&self.choice, self.options);
        // No share can be checked without the key.
        if choice.line.ledger.keyring.is_some() && self.segments.cluster().cipher().is_none() {
            return Ok(Recovered::default());
        }
        let acknowledged = choice.acknowledged.max(choice.watermark.sequence);
        let is_in_doubt = self.journal.head.position.sequence > acknowledged
            && choice.objection != Some(Objection::LacksRecords);
        let stripes = new_stripes(&self.journal, self.segments.table().ledger());
        let (decoded, is_torn) = self.examine(&stripes);
        if !decoded && is_torn && is_in_doubt {
            self.drop_last_record()?;
            return Ok(Recovered::default());
        }
        if !decoded && !is_torn && !options.salvage && !options.degraded {
            return Err(self.unavailable(
                "the last commit cannot be read from the nodes that are here",
                "connect the others, or mount with `-o salvage`",
            ));
        }
        Ok(Recovered {
            stripes,
            decoded,
            needs_sync: decoded && is_in_doubt && !options.degraded,
        })
    }

    /// Whether the last record's stripes decode, and whether a node that was live in it lacks its part.
    fn examine(&self, stripes: &BTreeMap<SegmentId, Range<u32>>) -> (bool, bool) {
        let (live, head) = (
            self.segments.table().ledger().live.clone(),
            self.journal.head,
        );
        let lacks_record = |&id: &NodeId| {
            self.segments.cluster().lock().is_connected(id)
                && !self.scan.failures.contains_key(&id)
                && (head.start..head.end).contains(&self.scan.common_prefix(id, &self.journal))
        };
        let (mut decoded, mut is_torn) = (true, live.iter().any(lacks_record));
        for (&id, stripes) in stripes {
            for index in stripes.clone() {
                let Some((view, check)) = self.segments.check_stripe_at(id, index) else {
                    continue;
                };
                is_torn |= !check
                    .lacking(&view.segment, self.segments.cluster().cipher())
                    .is_disjoint(&live);
                // The record may claim any number of stripes, so the first that is missing ends the search.
                if !check.decodes() {
                    decoded = false;
                    break;
                }
                // A stripe that is not on all its nodes stays in memory: one more fault could lose it.
                if check.states.iter().any(|it| *it != ShareState::Intact) {
                    self.segments.table().cache(id, index, check.decoded.data);
                }
            }
        }
        (decoded, is_torn)
    }

    /// Goes back to the record before the last, if any node still has that.
    fn drop_last_record(&mut self) -> Result<()> {
        let is_parent = |other: &&Journal| other.head.position == self.journal.head.parent;
        let in_other_file = || self.scan.journals.iter().find(is_parent).cloned();
        if let Some(earlier) = self.journal.shortened().or_else(in_other_file) {
            log::info!("dropping a commit that a crash interrupted");
            let (mut table, mut members) = self.segments.lock();
            table.roll_back(ledger_of(&earlier)?, earlier.head);
            members.set_roster(&table.ledger().roster);
            self.journal = earlier;
        }
        Ok(())
    }

    fn start_members(&self, found: &Discovery, claimed: &BTreeSet<NodeId>) {
        let (table, mut members) = self.segments.lock();
        // A node whose journal could not be read does not count towards a majority.
        let was_read = |id: &&NodeId| !self.scan.failures.contains_key(id);
        let taken = claimed.difference(&self.choice.left_alone);
        let mut taken = BTreeSet::from_iter(taken.filter(was_read));
        let remembers = |id: &NodeId| !self.choice.forgetful.contains(id);
        let is_confirmed = members
            .roster()
            .meets_every_majority(|id| taken.contains(&id) && remembers(&id));
        taken.retain(|id| is_confirmed || self.options.degraded || remembers(id));
        let live = taken.into_iter().map(|&id| {
            // After a failed sync the last record may be readable without being on the disk.
            let synced = self.scan.common_prefix(id, &self.journal);
            let synced = synced.min(self.journal.head.start);
            (id, table.ledger().live.contains(&id).then_some(synced))
        });
        members.start(&live.collect(), &table.ledger().notes);
        for (&id, node) in &found.nodes {
            let place = &node.place;
            if self.choice.left_alone.contains(&id) {
                log::warn!("{place} has been written without these nodes, and is left alone");
                members.set_left_alone(id, Some(place.clone()));
            } else if node.has_lost_label() {
                log::warn!("{place} has lost its label, and was recognised by its other files");
                members.count_error(id);
            }
            // It waits for the others, and is not faulty.
            if self.choice.forgetful.contains(&id) && claimed.contains(&id) {
                members.end_absence(id);
            }
        }
        self.segments.update_capacity(&table, &mut members);
    }

    fn require_enough(&self) -> Result<()> {
        let parity = {
            let (table, members) = self.segments.lock();
            let (roster, is_readable) =
                (members.roster(), tolerates(table.ledger(), &members) >= 0);
            let absent = roster.voters().filter(|&id| !members.is_connected(id));
            let is_meant = self.options.salvage || self.options.degraded;
            if is_meant || absent.count() <= roster.shape.parity.into() || is_readable {
                return Ok(());
            }
            roster.shape.parity
        };
        let advice = if self.is_copy {
            "the nodes that were named are copies, and are never mixed with the originals; name every node of the copy"
        } else {
            "connect them, or mount with `-o salvage` to copy out what is whole; `-o degraded` goes on with what is left"
        };
        let cause = format!("this store can do without {parity} of its nodes");
        Err(self.unavailable(&cause, advice))
    }

    /// The roster to write under, if the live nodes are to go on without their majority or their
    /// originals. An incomplete copy is made read-only instead, unless it is opened as degraded.
    fn fork(&self) -> Option<Roster> {
        let mut members = self.segments.cluster().lock();
        members.require_running().ok()?;
        let (mut roster, is_live) = (members.roster().clone(), |id| members.is_live(id));
        if self.is_copy && !self.options.degraded && !roster.voters().all(is_live) {
            let reason = "it is a copy that lacks nodes; name them all, or go on without them with `-o degraded`";
            log::warn!("{}", members.stop(reason));
            return None;
        }
        if !self.is_copy && (!self.options.degraded || members.is_quorum(&roster)) {
            return None;
        }
        let stays = |id, role| !self.is_copy || is_live(id) || role != Role::Spare;
        roster.members.retain(|&id, member| stays(id, member.role));
        for (_, member) in roster.members.iter_mut().filter(|(id, _)| !is_live(**id)) {
            member.votes = false;
            if self.is_copy {
                // The node at the recorded place belongs to the original.
                member.place.0.push(".not-copied");
            }
        }
        Some(roster)
    }

    /// An error that names the absent nodes.
    fn unavailable(&self, cause: &str, advice: &str) -> Error {
        let members = self.segments.cluster().lock();
        Error::Unavailable(
            match members.roster().absentees(|id| members.is_connected(id)) {
                absent if absent.is_empty() => format!("{cause}; {advice}"),
                absent => format!("{cause}, and these are absent: {absent}; {advice}"),
            },
        )
    }
}

fn report_absent(cluster: &Cluster, scan: &JournalScan, choice: &Choice, options: OpenOptions) {
    let members = cluster.lock();
    for (&id, member) in &members.roster().members {
        if !members.is_connected(id) {
            let place = member.place.clone();
            cluster.environment().tell(Event::NodeLost { place });
        }
    }
    let was_read = |id| {
        members.is_connected(id)
            && !scan.failures.contains_key(&id)
            && !choice.forgetful.contains(&id)
    };
    if !options.salvage && !members.roster().has_majority(was_read) && !cluster.is_writable() {
        log::warn!(
            "no majority of the nodes is here, so the store is read-only and may be out of date; `-o degraded` declares the others lost for good"
        );
    }
}

fn ledger_of(journal: &Journal) -> Result<Ledger> {
    let cause = "the journal contradicts itself; keep a copy of the nodes, and report this";
    let line = Line::replay(journal, journal.head);
    Ok(line.ok_or_else(|| Error::Damaged(cause.into()))?.ledger)
}

/// The stripes that the last record added to segments that still exist.
fn new_stripes(journal: &Journal, ledger: &Ledger) -> BTreeMap<SegmentId, Range<u32>> {
    let mut stripes = BTreeMap::new();
    for change in journal.last().new_changes() {
        if let Change::Stripes { segment, count, .. } = change
            && let Some(end) = ledger.segments.get(segment).map(|it| it.end.stripes)
        {
            let range = stripes.entry(*segment).or_insert(end..end);
            range.start = range.start.saturating_sub(*count);
        }
    }
    stripes
}

/// Claims every node that will have it, and reads its label again. Another mount ends the attempt.
/// Returns those that may be written.
fn claim(
    environment: &Environment,
    nodes: &mut BTreeMap<NodeId, ProbeResult>,
    may_write: bool,
) -> Result<BTreeSet<NodeId>> {
    let claims = Vec::from_iter(nodes.values().map(|node| match may_write {
        true => node.start_claim(environment),
        false => node.start_shared_claim(environment),
    }));
    let answers = Vec::from_iter(claims.into_iter().map(|it| it.wait(environment.timeout())));
    let mut claimed = BTreeSet::new();
    for ((&id, node), answer) in nodes.iter_mut().zip(answers) {
        match answer.map_err(|error| (error.kind(), explain(&node.place, &error))) {
            Ok(again) => {
                claimed.extend(may_write.then_some(id));
                *node = again;
            }
            Err((ErrorKind::WouldBlock, cause)) => {
                let advice = match node.node.is_remote() {
                    true => "unmount it there first, or mount with `-o ro`",
                    false => "unmount it there first",
                };
                return Err(Error::Busy(format!("{cause}; {advice}")));
            }
            Err((_, cause)) => log::warn!("{cause}"),
        }
    }
    Ok(claimed)
}
