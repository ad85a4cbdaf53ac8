//! Coded segments across the nodes: placement, appending, reading, and free space.
//!
//! Committed bytes are never overwritten with other bytes, and no file that the ledger names is removed.

pub mod archives;
mod backlog;
mod check;
mod hold;
mod open;
mod placement;
mod redundancy;
mod reserve;
mod space;
mod spare;
mod table;
mod view;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};

pub use backlog::Backlog;
pub use check::{ShareState, StripeCheck};
pub use hold::top_up;
pub use open::{OpenSegment, PendingStripe};
pub use placement::{can_survive_rack_loss, most_in_a_rack};
pub use redundancy::{can_write_off, margin, tolerates};
pub use space::{Capacity, Disk, base_reserve, data_that_fits, room, share_cost, stored_size};
pub use table::{SegmentInfo, SegmentTable};
pub use view::{Patience, SegmentView, read_ahead_bytes};

use crate::node::Space;
use crate::store::cluster::{Cluster, Members, StopOnPanic};
use crate::store::environment::{Environment, Event};
use crate::store::error::{Error, Result, refuse};
use crate::store::format::{Change, Coder, Head, Stripe};
use crate::store::ids::{Address, NodeId, SegmentId, Stream};
use crate::store::io::{Completion, SLOW};

const MAX_APPEND: usize = 64 << 20;
/// A node is given its shares in writes that are as long as so many whole stripes.
const GATHERED_STRIPES: usize = 2;

/// Files that nothing refers to any more.
pub type ObsoleteFiles = Vec<(NodeId, String)>;

/// Owns the locks on the table, the capacity and the order of writes. No wait for a node holds one.
pub struct Segments {
    cluster: Cluster,
    sending: Mutex<()>,
    table: Mutex<SegmentTable>,
    /// This and `uncommitted` change only while the table is locked, and are read without it.
    capacity: Mutex<Capacity>,
    uncommitted: AtomicU64,
}

/// The right to queue shares. It is held from cutting a stripe until its shares are queued, so
/// that no commit's sync overtakes them.
pub struct ShareSender<'a> {
    cluster: &'a Cluster,
    _guards: (StopOnPanic<'a>, MutexGuard<'a, ()>),
}

impl ShareSender<'_> {
    /// Queues the shares of each stripe for those of its live nodes that are `wanted`.
    ///
    /// Each node's thread codes its own share when its turn comes, so a slow disk's queue takes no
    /// memory beyond the stripes, which are held until their commit anyway.
    pub fn send(&self, stripes: &[PendingStripe], wanted: impl Fn(NodeId) -> bool) {
        let piece = GATHERED_STRIPES * self.cluster.environment().tuning.stripe_bytes as usize;
        for pending in stripes {
            let ids = pending.segment.shares.iter().map(|share| &share.node);
            let nodes = self.cluster.lock().live_among(ids);
            for (index, id) in pending.segment.nodes().enumerate() {
                if let Some(node) = nodes.get(&id).filter(|_| wanted(id)) {
                    let (pending, stripe) = (pending.clone(), pending.stripe);
                    let place = (pending.segment.file(index), stripe.start.file);
                    let cipher = self.cluster.environment().cipher.clone();
                    node.append(place, (stripe.share_bytes(), piece), move |share| {
                        let (segment, cipher) = (&*pending.segment, cipher.as_deref());
                        Coder {
                            segment,
                            stripe,
                            cipher,
                        }
                        .encode_share(index, &pending.data, share);
                    });
                }
            }
        }
    }
}

impl Segments {
    pub fn new(cluster: Cluster, table: SegmentTable) -> Segments {
        Segments {
            cluster,
            sending: Mutex::new(()),
            table: Mutex::new(table),
            capacity: Mutex::default(),
            uncommitted: 0.into(),
        }
    }

    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    pub fn environment(&self) -> &Environment {
        self.cluster.environment()
    }

    pub fn sender(&self) -> ShareSender<'_> {
        let cluster = &self.cluster;
        let _guards = (cluster.stop_on_panic(), self.sending.lock());
        ShareSender { cluster, _guards }
    }

    pub fn table(&self) -> MutexGuard<'_, SegmentTable> {
        self.table.lock()
    }

    /// Locks the table and then the members. Whatever depends on both holds both throughout.
    pub fn lock(&self) -> (MutexGuard<'_, SegmentTable>, MutexGuard<'_, Members>) {
        (self.table.lock(), self.cluster.lock())
    }

    pub fn capacity(&self) -> Capacity {
        *self.capacity.lock()
    }

    pub fn uncommitted_bytes(&self) -> u64 {
        self.uncommitted.load(Relaxed)
    }

    pub fn update_capacity(&self, table: &SegmentTable, members: &mut Members) {
        let reserve = table.reserve();
        members.set_reserve(reserve.bytes(members.roster(), table.head().end as u64));
        if reserve.is_known() {
            reserve::set_reserves(members);
        }
        let backlogs = [&Backlog::default(), table.backlog()];
        let both = backlogs.map(|backlog| self.capacity_after(table, members, backlog));
        if let Some(mut capacity) = both.into_iter().flatten().min_by_key(|it| it.free) {
            capacity.headroom = table.headroom(members);
            *self.capacity.lock() = capacity;
        }
    }

    /// The capacity once the segments of this backlog have been placed anew, without any headroom.
    pub fn capacity_after(
        &self,
        table: &SegmentTable,
        members: &Members,
        backlog: &Backlog,
    ) -> Option<Capacity> {
        Capacity::of(table.ledger(), members, self.uncommitted_bytes(), backlog)
    }

    /// Takes in the segments of the checkpoint and the number of files, which the reserve follows.
    pub fn describe_metadata(&self, checkpoint: &[SegmentId], files: u64) {
        let (mut table, mut members) = self.lock();
        if table.describe_metadata(checkpoint, files) {
            self.update_capacity(&table, &mut members);
        }
    }

    /// Holds room for so much data besides the reserve, and measures the nodes. None is waited for long.
    pub fn hold(&self, bytes: u64) {
        let (began_at, measurements) = {
            let (table, members) = self.lock();
            (table.head(), hold::start(table.ledger(), &members, bytes))
        };
        let answer = |(id, it): &(_, Completion<_>)| Some((*id, it.poll(SLOW)?.ok()?));
        let spaces = Vec::from_iter(measurements.iter().filter_map(answer));
        let (table, mut members) = self.lock();
        // A commit meanwhile has measured them later.
        for (id, space) in spaces.into_iter().filter(|_| began_at == table.head()) {
            members.observe_space(id, space, self.uncommitted_bytes() == 0);
        }
        self.update_capacity(&table, &mut members);
    }

    /// Takes bytes, and queues the shares of each stripe that fills. It never waits for a node.
    pub fn append(&self, stream: Stream, bytes: &[u8]) -> Result<Address> {
        if !(1..=MAX_APPEND).contains(&bytes.len()) {
            let length = bytes.len();
            return refuse(format!(
                "an append takes 1 to {MAX_APPEND} bytes, not {length}"
            ));
        }
        let sender = self.sender();
        let (address, stripes) = self.buffer(stream, bytes)?;
        sender.send(&stripes, |_| true);
        Ok(address)
    }

    fn buffer(&self, stream: Stream, bytes: &[u8]) -> Result<(Address, Vec<PendingStripe>)> {
        let (mut table, mut members) = self.lock();
        members.require_writable()?;
        let appended = table.append(&mut members, self.capacity(), stream, bytes)?;
        self.note_appended(bytes.len() as u64);
        Ok(appended)
    }

    /// The table must be locked.
    fn note_appended(&self, bytes: u64) {
        self.uncommitted.fetch_add(bytes, Relaxed);
        self.capacity.lock().take(bytes);
    }

    /// Takes in a record that every live node has synced. It covers `bytes` of those uncommitted.
    /// `spaces` has each node's new measurement, and the spent bytes that this includes.
    pub fn acknowledge(
        &self,
        head: Head,
        changes: &[Change],
        bytes: u64,
        spaces: impl Iterator<Item = ((NodeId, Space), u64)>,
    ) {
        let (mut table, mut members) = self.lock();
        table.acknowledge(head, changes);
        members.set_roster(&table.ledger().roster);
        spaces.for_each(|((id, space), settled)| members.set_space(id, space, settled));
        self.uncommitted.fetch_sub(bytes, Relaxed);
        self.update_capacity(&table, &mut members);
    }

    /// Removes files from the live nodes, and returns when their space is free. The other nodes are
    /// swept when they return.
    pub fn remove_files(&self, files: ObsoleteFiles) {
        if files.is_empty() {
            return;
        }
        let (_guard, mut syncs) = (self.cluster.stop_on_panic(), Vec::new());
        {
            let (table, members) = self.lock();
            let is_needed = |(id, file): &(NodeId, String)| table.segment_of(*id, file).is_some();
            assert!(!files.iter().any(is_needed), "a file in use must stay");
            for (id, node) in members.live_among(files.iter().map(|(id, _)| id)) {
                for (_, file) in files.iter().filter(|it| it.0 == id) {
                    let file = file.clone();
                    node.change(move |handle| handle.node.remove(&file));
                }
                syncs.push((id, node.change(|handle| handle.sync())));
            }
        }
        if let Some(spaces) = self.cluster.wait_for_all(syncs).filter(|it| !it.is_empty()) {
            let (table, mut members) = self.lock();
            for (id, space) in spaces {
                members.set_space(id, space, 0);
            }
            self.update_capacity(&table, &mut members);
        }
    }

    pub fn view(&self, id: SegmentId) -> Option<SegmentView> {
        let (table, members) = self.lock();
        table.view(&members, id)
    }

    /// Fills `out` with bytes that `verify` accepts, through parity if need be, and heals what was wrong.
    pub fn read(
        &self,
        at: Address,
        out: &mut [u8],
        verify: &dyn Fn(&[u8]) -> bool,
        patience: Patience,
    ) -> Result<()> {
        let (view, coded) = {
            let (table, members) = self.lock();
            (table.view(&members, at.segment), table.read(at, out)?)
        };
        let Some(view) = view.filter(|_| coded > 0) else {
            let mismatch = || Error::Damaged("an extent does not match its checksum".into());
            return verify(out).then_some(()).ok_or_else(mismatch);
        };
        let limit = (patience == Patience::Full).then(|| self.environment().timeout());
        let is_read = view.read(at.offset, &mut out[..coded], limit);
        match patience {
            _ if is_read && verify(out) => Ok(()),
            Patience::Brief => Err(Error::WouldBlock),
            Patience::Full => self.read_whole_stripes(at, out, coded, verify),
        }
    }

    /// The first `coded` bytes of `out` are on the nodes, and did not pass `verify` as they were read.
    fn read_whole_stripes(
        &self,
        at: Address,
        out: &mut [u8],
        coded: usize,
        verify: &dyn Fn(&[u8]) -> bool,
    ) -> Result<()> {
        let unavailable =
            "the data is on nodes that are absent or cannot be read; `varvefs status` names them";
        let view = self.view(at.segment).ok_or(Error::Gone)?;
        // With so few nodes the first try was all that can be done, and a salvage meets this at every page.
        if view.nodes.iter().flatten().count() < view.segment.needs() {
            return Err(Error::Unavailable(unavailable.into()));
        }
        let (mut all_answered, mut is_conclusive, mut decodes, mut filled) = (true, true, true, 0);
        for (stripe, piece) in view.segment.pieces(at.offset..at.offset + coded as u64) {
            let check = self.check_stripe(&view, stripe);
            let data = check.decoded.data.get(piece.clone()).unwrap_or_default();
            open::copy_overlap(filled, data, 0, &mut out[..coded]);
            filled += piece.len() as u64;
            all_answered &= check.states.iter().all(ShareState::has_answered);
            decodes &= check.decodes();
            is_conclusive &= check.is_conclusive(&view);
            self.heal(&view, &check);
        }
        if verify(out) {
            return Ok(());
        }
        // With one share to spare a wrong one cannot be outvoted, but the caller's checksum finds it.
        for (suspect, id) in view.segment.nodes().enumerate() {
            let without = view.gather(at.offset, &mut out[..coded], 1 << suspect, Some(SLOW));
            if without.is_ok() && verify(out) {
                if decodes {
                    self.cluster.lock().count_error(id);
                }
                return Ok(());
            }
        }
        let now = self.view(at.segment).ok_or(Error::Gone)?;
        if !now.segment.nodes().eq(view.segment.nodes()) {
            return self.read_whole_stripes(at, out, coded, verify);
        }
        let detail = format!(
            "segment {:x} is damaged beyond its parity at byte {}; `varvefs scrub` names the files",
            at.segment.0, at.offset
        );
        if all_answered || (is_conclusive && margin(&self.cluster.lock(), &view.segment) >= 0) {
            self.report_damage(at.segment, detail.clone());
        }
        match all_answered {
            true => Err(Error::Damaged(detail)),
            false => Err(Error::Unavailable(unavailable.into())),
        }
    }

    /// Tells the operator, once for each segment.
    pub fn report_damage(&self, id: SegmentId, detail: String) {
        if self.table().mark_damaged(id) {
            self.environment().tell(Event::Damage { detail });
        }
    }

    pub fn check_stripe(&self, view: &SegmentView, stripe: Stripe) -> StripeCheck {
        let known = self.table().cached(view.segment.id, stripe.start.stripes);
        let (cipher, timeout) = (self.cluster.cipher(), self.environment().timeout());
        StripeCheck::read(view, stripe, cipher, known.as_deref(), timeout)
    }

    pub fn check_stripe_at(&self, id: SegmentId, index: u32) -> Option<(SegmentView, StripeCheck)> {
        let view = self.view(id)?;
        let check = self.check_stripe(&view, view.segment.stripe(index)?);
        Some((view, check))
    }

    /// Queues every share of a committed stripe again. `None` if it cannot be decoded.
    pub fn rewrite_stripe(&self, id: SegmentId, index: u32) -> Option<()> {
        let (view, check) = self.check_stripe_at(id, index)?;
        check.decodes().then_some(())?;
        let members = self.cluster.lock();
        for (share, (id, bytes)) in view.segment.nodes().zip(check.decoded.shares).enumerate() {
            if let Some(node) = members.live(id) {
                node.write(view.segment.file(share), check.stripe.start.file, bytes);
            }
        }
        Some(())
    }

    /// Queues the right bytes for each share that had wrong ones, and returns those nodes.
    pub fn heal(&self, view: &SegmentView, check: &StripeCheck) -> Vec<NodeId> {
        let (table, members) = self.lock();
        let (start, mut healed) = (check.stripe.start, Vec::new());
        // The share may have been moved, or its segment dropped, since it was read.
        let Some(now) = table.ledger().segments.get(&view.segment.id) else {
            return healed;
        };
        for (index, (share, state)) in view.segment.shares.iter().zip(&check.states).enumerate() {
            let is_expected = now.shares[index] == *share && share.stripes > start.stripes;
            if !is_expected || matches!(state, ShareState::Intact | ShareState::Absent) {
                continue;
            }
            // In a stripe that parity cannot decode, a wrong share may be the gap that a rebuild left.
            if *state == ShareState::Unreadable || (check.decodes() && !check.is_lent) {
                members.count_error(share.node);
            }
            // What could be neither read nor decoded may be readable tomorrow.
            let is_safe = *state == ShareState::Wrong || check.decodes();
            if let Some(node) = members.live(share.node)
                && is_safe
                && self.cluster.is_writable()
            {
                let bytes = check.decoded.shares[index].clone();
                node.write(now.file(index), start.file, bytes);
                healed.push(share.node);
            }
        }
        healed
    }
}
