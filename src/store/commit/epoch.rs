//! Beginning an epoch: at a mount, and whenever a node comes, goes or changes its role.
//!
//! A majority promises the epoch in its labels. Then every live node is brought to the last
//! acknowledged record and synced. Only then is the epoch's first record written.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use super::sweep::Sweep;
use crate::node::Place;
use crate::store::cluster::{Files, Lineage, Members, ProbeResult, Promises};
use crate::store::error::{Error, Result};
use crate::store::format::{Change, Journal, Ledger, Roster, Segment, Share, Span};
use crate::store::ids::{NodeId, SegmentId};
use crate::store::io::Nodes;
use crate::store::io::ballast::require_room_for;
use crate::store::segments::{OpenSegment, Segments, tolerates};

const JOURNAL_PIECE: usize = 4 << 20;

/// The stripes of the record that a mount found last. It may never have been acknowledged.
#[derive(Default)]
pub struct Recovered {
    pub stripes: BTreeMap<SegmentId, Range<u32>>,
    /// Whether they could all be decoded at the mount.
    pub decoded: bool,
    /// Whether they were, and may be on no disk. Then the next epoch needs K of their nodes, to sync them there.
    pub needs_sync: bool,
}

pub struct Epochs {
    segments: Arc<Segments>,
    promises: Promises,
    /// Present until this mount has a record of its own.
    recovered: Option<Recovered>,
    /// Whether the user has declared that the old majority is gone for good.
    forced: bool,
    /// Whether the user has agreed to go on with what is left.
    accepts_loss: bool,
}

/// An epoch that lacks only its first record.
pub struct NewEpoch {
    /// Without the spares.
    pub live: BTreeSet<NodeId>,
    pub changes: Vec<Change>,
    sweep: Sweep,
}

impl Epochs {
    pub fn new(
        segments: Arc<Segments>,
        promises: Promises,
        recovered: Recovered,
        accepts_loss: bool,
    ) -> Epochs {
        Epochs {
            segments,
            promises,
            recovered: Some(recovered),
            forced: false,
            accepts_loss,
        }
    }

    pub fn lineage(&self) -> Lineage {
        self.promises.lineage().clone()
    }

    /// The epoch in which a record may be written now.
    pub fn won(&self) -> u64 {
        self.promises.won_epoch()
    }

    pub fn rejoin(&mut self, members: &mut Members, found: &ProbeResult) {
        self.promises.rejoin(members, found);
    }

    /// Whether the next epoch may begin without a majority of the present roster.
    pub fn set_forced(&mut self, forced: bool) {
        self.forced = forced;
    }

    pub fn begin(&mut self, journal: &Journal, proposed: Option<&Roster>) -> Result<NewEpoch> {
        // Each round that fails leaves a node behind, so this ends.
        loop {
            let (roster, nodes) = self.check_quorum(proposed)?;
            self.rewrite_recovered()?;
            self.promises.propose();
            if !self.put_labels(&roster, &nodes) {
                continue;
            }
            self.promises.win();
            let live = BTreeSet::from_iter(roster.non_spares().filter(|id| nodes.contains_key(id)));
            let Some(files) = self.catch_up(journal, &nodes, &live) else {
                continue;
            };
            return Ok(self.compose(roster, live, Sweep(files)));
        }
    }

    /// The changes with which the epoch's first record begins.
    fn compose(&self, roster: Roster, live: BTreeSet<NodeId>, sweep: Sweep) -> NewEpoch {
        let (mut table, members) = self.segments.lock();
        let unexplained = sweep.keep_unexplained(&mut table, &members);
        let (ledger, store) = (table.ledger(), self.segments.cluster().id());
        let span = Span {
            epoch: self.won(),
            writer: self.promises.lineage().writer,
            first: table.head().position.sequence + 1,
            // A node that leaves by this record is live, though not in the new epoch.
            forced: !(ledger.roster).has_majority(|id| live.contains(&id) || members.is_live(id)),
        };
        let epoch = Change::Epoch {
            roster,
            live: live.clone(),
            next_segment: table.next_segment(),
        };
        let mut changes = vec![epoch, Change::Span(span)];
        changes.extend((ledger.store != Some(store)).then_some(Change::Store(store)));
        changes.extend(unexplained);
        changes.extend(self.short_shares(ledger, &live, &sweep.0));
        NewEpoch {
            live,
            changes,
            sweep,
        }
    }

    /// The roster and the nodes of the next epoch, if they can write all that is in memory.
    fn check_quorum(&self, proposed: Option<&Roster>) -> Result<(Roster, Nodes)> {
        let (mut table, mut members) = self.segments.lock();
        members.require_running()?;
        let mut open = table.open().values();
        if open.any(|it| it.has_uncommitted_stripes() && it.lacks_nodes(table.ledger(), &members)) {
            return Err(members.refuse_for_lack_of_nodes());
        }
        let unsynced = self
            .recovered
            .iter()
            .filter(|it| it.needs_sync && !self.forced);
        let mut segments = (unsynced.flat_map(|it| it.stripes.keys()))
            .filter_map(|id| table.ledger().segments.get(id));
        if segments.any(|it| it.holders().filter(|&id| members.is_live(id)).count() < it.needs()) {
            return Err(members.refuse_for_lack_of_nodes());
        }
        if !self.forced
            && !self.accepts_loss
            && members.require_writable().is_err()
            && let Some(place) = last_resort(table.ledger(), &members)
        {
            return Err(members.refuse_writes(Error::ReadOnly(format!(
                "some data cannot be read, and {place} has been away and has older copies, which writing would remove; \
                 bring back the other nodes, or mount that disk alone with `-o salvage`, copy out what is whole, \
                 and go on with `-o degraded`"
            ))));
        }
        let quorum = members.check_quorum(proposed, self.forced)?;
        table.seal_all();
        Ok(quorum)
    }

    /// Queues every share of the recovered record, since even one that reads well may not be on its
    /// disk. Few nodes may have the record, and it must not be built on while one of those is silent.
    fn rewrite_recovered(&self) -> Result<()> {
        let Some(recovered) = &self.recovered else {
            return Ok(());
        };
        for (&id, stripes) in &recovered.stripes {
            let rewrite = |index| self.segments.rewrite_stripe(id, index).is_some();
            if !stripes.clone().all(rewrite) && recovered.decoded {
                let reason = "the last commit can no longer be read; bring back the absent nodes, or unmount it and mount again";
                let mut members = self.segments.cluster().lock();
                return Err(members.refuse_writes(Error::ReadOnly(reason.into())));
            }
        }
        Ok(())
    }

    /// Has the next labels name the last record, if this mount wrote it. False if they do already.
    fn note_last_record(&mut self) -> bool {
        let table = self.segments.table();
        let last = table.ledger().ancestry.mark(table.head().position.sequence);
        self.recovered.is_none() && self.promises.acknowledge(last)
    }

    /// False if a node has failed.
    fn put_labels(&mut self, roster: &Roster, nodes: &Nodes) -> bool {
        self.note_last_record();
        let cluster = self.segments.cluster();
        let present = cluster.lock().roster().clone();
        let keys = (
            self.segments.table().ledger().keyring.clone(),
            cluster.cipher(),
        );
        let has_unlisted = |id| {
            cluster
                .lock()
                .peers()
                .get(&id)
                .is_some_and(|it| !it.unexplained.is_empty())
        };
        let puts = self
            .promises
            .put_labels(nodes, [&present, roster], keys, has_unlisted);
        cluster.wait_for_all(puts).is_some()
    }

    /// Writes the labels again with the last record, so that a journal which lacks it is known to be cut.
    pub fn raise_watermark(&mut self) {
        if !self.note_last_record() {
            return;
        }
        let (roster, nodes) = {
            let (table, members) = self.segments.lock();
            let ledger = table.ledger();
            (ledger.roster.clone(), members.live_among(&ledger.live))
        };
        self.put_labels(&roster, &nodes);
    }

    /// Gives each live node the whole journal and every stripe that it may lack, and lists its files.
    fn catch_up(
        &self,
        Journal { file, bytes, .. }: &Journal,
        nodes: &Nodes,
        live: &BTreeSet<NodeId>,
    ) -> Option<Vec<(NodeId, Files)>> {
        let synced = self.resend_stripes(live);
        for (id, _) in synced
            .iter()
            .filter(|(_, it)| it.unwrap_or(0) < bytes.len())
        {
            let (file, length) = (file.clone(), bytes.len() as u64);
            nodes[id].change(move |it| require_room_for(&*it.node, &file, length));
        }
        for (number, piece) in bytes.chunks(JOURNAL_PIECE).enumerate() {
            let (start, piece) = (number * JOURNAL_PIECE, Arc::<[u8]>::from(piece));
            for (id, synced) in &synced {
                let skip = synced.unwrap_or(0).saturating_sub(start);
                if skip < piece.len() {
                    let (file, offset, piece) = (file.clone(), start + skip, piece.clone());
                    nodes[id].change(move |it| it.write(&file, offset as u64, &piece[skip..]));
                }
            }
        }
        let listings = nodes.iter().map(|(&id, node)| {
            let (file, end) = (file.clone(), bytes.len() as u64);
            if live.contains(&id) {
                node.change(move |handle| handle.node.truncate(&file, end));
            }
            let listing = node.change(|it| it.node.sync().and_then(|()| it.node.list()));
            (id, listing)
        });
        let files = self.segments.cluster().wait_for_all(listings.collect())?;
        self.segments.cluster().lock().mark_synced(live);
        Some(files)
    }

    /// Queues the uncommitted stripes again for each node of which nothing may be assumed. Returns
    /// how much of the journal each has synced, which is `None` for those.
    fn resend_stripes(&self, live: &BTreeSet<NodeId>) -> BTreeMap<NodeId, Option<usize>> {
        let sender = self.segments.sender();
        let (synced, stripes): (BTreeMap<_, _>, Vec<_>) = {
            let (table, members) = self.segments.lock();
            let synced = live.iter().map(|id| (*id, members.peers()[id].synced));
            let stripes = table.open().values().flat_map(OpenSegment::uncommitted);
            (synced.collect(), stripes.collect())
        };
        if synced.values().any(Option::is_none) {
            sender.send(&stripes, |id| synced.get(&id) == Some(&None));
        }
        synced
    }

    /// Corrects the ledger where a live node's file is too short, or an absent node may lack the recovered stripes.
    fn short_shares(
        &self,
        ledger: &Ledger,
        live: &BTreeSet<NodeId>,
        files: &[(NodeId, Files)],
    ) -> Vec<Change> {
        let mut lengths = BTreeMap::new();
        for (id, files) in files {
            let share = |(name, length): &(String, _)| Some((Segment::parse_file(name)?, *length));
            let shares = files.iter().filter_map(share);
            lengths.extend(shares.map(|(share, length)| ((*id, share), length)));
        }
        let correct = |(segment, index, share): (&Segment, usize, Share)| {
            let length = lengths.get(&(share.node, (segment.id, index)));
            let stripes = match live.contains(&share.node) {
                true => segment.stripes_within(length.copied().unwrap_or(0)),
                false => self.recovered.as_ref()?.stripes.get(&segment.id)?.start,
            };
            let is_short = stripes < share.stripes;
            is_short.then(|| Change::share(segment, index, Share { stripes, ..share }))
        };
        ledger.shares().filter_map(correct).collect()
    }

    /// Follows the epoch's first record: sweeps away what the ledger does not name, and lets writes in.
    pub fn complete(&mut self, journal: &Journal, epoch: NewEpoch) {
        self.recovered = None;
        // A new segment could take the name of a file that is about to be removed.
        let _sender = self.segments.sender();
        let (mut table, mut members) = self.segments.lock();
        let is_durable = table.head().epoch == self.won() && table.head() == journal.head;
        assert!(is_durable, "a sweep follows the epoch's first record");
        table.clear_cache();
        epoch.sweep.run(&table, &mut members, &journal.file);
        members.complete_epoch(self.won(), &epoch.live);
    }
}

/// A node that has returned with segments which were dropped in its absence, while their successors may be among the unreadable.
fn last_resort(ledger: &Ledger, members: &Members) -> Option<Place> {
    let mut returned = (members.peers().iter())
        .filter(|(id, _)| members.is_live(**id) && !ledger.live.contains(id));
    let (id, _) = returned.find(|(_, peer)| {
        (peer.found_segments.iter()).any(|it| !ledger.segments.contains_key(it))
    })?;
    (tolerates(ledger, members) < 0)
        .then(|| members.live(*id))?
        .map(|it| it.place.clone())
}
