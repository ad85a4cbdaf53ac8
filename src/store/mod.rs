//! Coded, append-only segments across nodes, and the journal that makes them durable.
//!
//! Nothing that an acknowledged commit refers to is overwritten with other bytes, and a record is
//! written only when all before it is synced on every node that is live in it. So after a crash only
//! the last record can be in doubt. `docs/commits.md` has the argument.
//!
//! Each of `format`, `io`, `cluster`, `segments`, `commit` and `repair` uses only those before it.
//! `docs/design.md` has the order of the locks.

mod cluster;
mod commit;
mod environment;
mod error;
mod format;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod ids;
mod io;
mod repair;
mod segments;

use std::sync::Arc;
use std::time::Duration;

pub use commit::{Blueprint, Keys, Locked, OpenOptions, Proof};
pub use environment::{Environment, Event, Tuning};
pub use error::{Error, Result};
pub use format::{LastScrub, Mark};
pub use ids::{Address, NodeId, Position, SegmentId, StoreId, Stream};
pub use io::ThreadPool;
pub use repair::{
    DiskChange, Donor, Findings, Forecast, Health, NodeState, NodeStatus, RepairStatus, Status,
};
pub use segments::archives::{ArchiveWriter, Archives};
pub use segments::{Capacity, Patience, SegmentInfo};

use crate::code::{Code, Shape};
use crate::node::Place;
use commit::{Committer, LostNodes, Purpose, Request};
use repair::{Disks, NodeMonitor, Repairer};
use segments::Segments;

pub struct Store {
    disks: Disks,
    repairer: Repairer,
    monitor: NodeMonitor,
    lost: LostNodes,
    committer: Arc<Committer>,
    segments: Arc<Segments>,
}

impl Store {
    /// Returns warnings for the user.
    pub fn create(environment: &Environment, blueprint: &Blueprint) -> Result<Vec<String>> {
        blueprint.create(environment)
    }

    /// One node is enough to find the rest.
    pub fn open(
        environment: Environment,
        hints: &[Place],
        options: OpenOptions,
    ) -> Result<Arc<Store>> {
        Store::open_for(Purpose::Mount, environment, hints, options)
    }

    fn open_for(
        purpose: Purpose,
        environment: Environment,
        hints: &[Place],
        options: OpenOptions,
    ) -> Result<Arc<Store>> {
        let (committer, is_copy) = commit::open(environment, hints, options, purpose)?;
        Ok(Arc::new(Store {
            disks: Disks::new(committer.clone()),
            repairer: Repairer::new(committer.clone()),
            monitor: NodeMonitor::new(committer.clone(), options.may_write(), is_copy),
            lost: LostNodes::new(committer.clone()),
            segments: committer.segments().clone(),
            committer,
        }))
    }

    /// The status of a store that this process has not mounted. It changes nothing.
    pub fn inspect(mut environment: Environment, place: &Place) -> Result<Status> {
        environment.events = Arc::new(|_| {});
        let options = OpenOptions::SALVAGE;
        let hints = std::slice::from_ref(place);
        Ok(Store::open_for(Purpose::Inspect, environment, hints, options)?.status())
    }

    /// Commits what is left, and lets go of the nodes.
    pub fn close(&self) -> Result<()> {
        self.monitor.close();
        self.committer.lock().close()
    }

    pub fn id(&self) -> StoreId {
        self.segments.cluster().id()
    }

    pub fn environment(&self) -> &Environment {
        self.segments.cluster().environment()
    }

    pub fn keys(&self) -> Keys {
        Keys::new(self.committer.clone())
    }

    pub fn archives(&self) -> Archives {
        Archives::new(self.segments.clone())
    }

    pub fn donor(&self, place: &Place) -> Result<Donor> {
        Donor::at(self.segments.clone(), place)
    }

    /// The shape of new segments.
    pub fn shape(&self) -> Shape {
        self.segments.cluster().lock().roster().shape
    }

    pub fn is_writable(&self) -> bool {
        self.segments.cluster().is_writable()
    }

    /// Bytes that were appended, and stay in memory until a commit.
    pub fn uncommitted_bytes(&self) -> u64 {
        self.segments.uncommitted_bytes()
    }

    /// The last record that was acknowledged or recovered.
    pub fn position(&self) -> Position {
        self.segments.table().head().position
    }

    /// The same record, in a form that [`Store::has_record`] can look up later.
    pub fn mark(&self) -> Option<Mark> {
        let table = self.segments.table();
        table.ledger().ancestry.mark(table.head().position.sequence)
    }

    /// Whether the record is on this store's line. `None` if it is too old to tell.
    pub fn has_record(&self, mark: Mark) -> Option<bool> {
        let table = self.segments.table();
        let ancestry = &table.ledger().ancestry;
        let is_ours = mark.sequence <= table.head().position.sequence
            && ancestry.mark(mark.sequence) == Some(mark);
        (!ancestry.begins_after(mark.epoch, mark.sequence)).then_some(is_ours)
    }

    pub fn journal_bytes(&self) -> u64 {
        self.segments.table().head().end as u64
    }

    pub fn capacity(&self) -> Capacity {
        self.segments.capacity()
    }

    /// Tells the store of the metadata, whose size its reserve follows. No ballast changes before that.
    pub fn describe_metadata(&self, checkpoint: &[SegmentId], files: u64) {
        self.segments.describe_metadata(checkpoint, files);
    }

    /// Holds room on the disks for so much data that is yet to be appended, and measures them.
    pub fn hold(&self, bytes: u64) {
        self.segments.hold(bytes);
    }

    /// What that many bytes take on the nodes, with parity.
    pub fn stored_size(&self, bytes: u64) -> u64 {
        Code::of(self.shape()).map_or(bytes, |code| segments::stored_size(&code, bytes))
    }

    pub fn segments(&self) -> Vec<SegmentInfo> {
        self.segments.table().list()
    }

    pub fn status(&self) -> Status {
        self.repairer.status()
    }

    /// The bytes lie together in one segment and can be read at once. They are durable after the next commit.
    pub fn append(&self, stream: Stream, bytes: &[u8]) -> Result<Address> {
        self.committer.append(stream, bytes)
    }

    /// The next append to the stream starts a new segment, and the next commit may drop the old one.
    pub fn seal(&self, stream: Stream) {
        self.segments.table().seal(stream);
    }

    /// Fills `out` with bytes that `verify` accepts, through parity if need be, and heals what was wrong.
    pub fn read(
        &self,
        at: Address,
        out: &mut [u8],
        verify: &dyn Fn(&[u8]) -> bool,
        patience: Patience,
    ) -> Result<()> {
        self.segments.read(at, out, verify, patience)
    }

    /// A hint that these bytes will be read soon.
    pub fn prefetch(&self, at: Address, length: u64) {
        if let Some(view) = self.segments.view(at.segment) {
            view.prefetch(at.offset..at.offset.saturating_add(length));
        }
    }

    /// How far ahead each of so many sequential readers should have [`Store::prefetch`] go.
    pub fn read_ahead_bytes(&self, readers: usize) -> u64 {
        segments::read_ahead_bytes(&self.segments.cluster().lock(), readers)
    }

    /// Makes every earlier append and `payload` durable, then frees the `dropped` segments, which must be sealed.
    pub fn commit(&self, payload: &[u8], dropped: &[SegmentId]) -> Result<Position> {
        let request = Request::new(payload, dropped, false);
        self.committer.lock().commit_record(request)
    }

    /// A commit whose record is the first of a new journal. All earlier payloads are forgotten.
    pub fn restart_journal(&self, payload: &[u8], dropped: &[SegmentId]) -> Result<Position> {
        let request = Request::new(payload, dropped, true);
        self.committer.lock().commit_record(request)
    }

    /// Gives back the room that was taken in advance for the next records.
    pub fn trim_journal(&self) -> Result<()> {
        self.committer.lock().trim_journal()
    }

    /// Visits the records that follow `after`, or all. The store's own have no payload. Returns
    /// false if `after` is not in this journal.
    pub fn replay(
        &self,
        after: Option<Position>,
        visit: &mut dyn FnMut(Position, &[u8]) -> Result<()>,
    ) -> Result<bool> {
        let journal = self.committer.lock().journal().clone();
        journal.replay(after, self.segments.cluster().cipher(), visit)
    }

    /// What a change of disks would do, or why it would be refused.
    pub fn forecast(&self, change: &DiskChange) -> Result<Forecast> {
        self.look_before(change);
        self.disks.forecast(change)
    }

    /// Refuses a change that could not finish. Repair and compaction then move the data.
    pub fn change_disks(&self, change: &DiskChange) -> Result<()> {
        self.look_before(change);
        self.disks.change(change)
    }

    /// An empty disk may just have been put in the place of the one that is to be replaced.
    fn look_before(&self, change: &DiskChange) {
        if matches!(change, DiskChange::Replace { .. }) {
            self.probe_afresh(self.environment().timeout());
        }
    }

    pub fn add_node(&self, place: &Place, spare: bool, rack: Option<String>) -> Result<()> {
        let place = place.clone();
        self.change_disks(&DiskChange::Add { place, spare, rack })
    }

    pub fn drain_node(&self, place: &Place) -> Result<()> {
        self.change_disks(&DiskChange::Remove(place.clone()))
    }

    pub fn replace_node(&self, old: &Place, new: &Place) -> Result<()> {
        let (old, new) = (old.clone(), new.clone());
        self.change_disks(&DiskChange::Replace { old, new })
    }

    /// Lets the store go on without a node that cannot be written, even if the rest are no majority.
    pub fn declare_lost(&self, place: &Place) -> Result<()> {
        self.probe_afresh(self.environment().timeout());
        self.lost.declare(place)
    }

    pub fn set_shape(&self, shape: Shape) -> Result<()> {
        self.change_disks(&DiskChange::Reshape(shape))
    }

    /// Lets the live nodes stay that are being removed or replaced, and returns them.
    pub fn call_off_removals(&self) -> Result<Vec<Place>> {
        self.disks.call_off_removals()
    }

    /// Has the next step of repair try again what it could not do.
    pub fn retry_repair(&self) {
        self.repairer.retry();
    }

    /// Has the next steps of repair move shares for as long as that gains any room.
    pub fn ask_to_rebalance(&self) {
        self.repairer.ask_to_rebalance();
    }

    /// Moves shares for as long as more room `is_wanted`, and moving gains any.
    pub fn rebalance_while(
        &self,
        patience: Patience,
        is_wanted: &mut dyn FnMut() -> bool,
    ) -> Result<()> {
        self.repairer.rebalance_while(patience, is_wanted)
    }

    /// Returns within seconds unless it has to commit. What it cannot finish, the next call does.
    pub fn probe(&self) {
        self.monitor.probe();
        self.segments.table().free_idle_memory();
        segments::top_up(&self.segments.cluster().lock());
    }

    /// A probe that a user has asked for. Remote nodes, which otherwise answer from memory, are
    /// really asked, and are waited for as long as `patience`.
    pub fn probe_afresh(&self, patience: Duration) {
        self.monitor.probe_afresh(patience);
    }

    /// Does a little of what is most urgent. False if nothing more can be done now.
    pub fn repair_step(&self) -> Result<bool> {
        self.repairer.step()
    }

    /// Verifies and heals every share of a segment. `progress` hears of each stripe's length, and says whether to go on.
    pub fn scrub_segment(
        &self,
        id: SegmentId,
        progress: &mut dyn FnMut(u64) -> bool,
    ) -> Result<Findings> {
        Ok(repair::scrub_segment(
            &self.segments,
            id,
            &|_, _| {},
            progress,
        ))
    }

    /// Verifies every live node's label and journal, writes the bad ones again, and returns their number.
    pub fn scrub_records(&self) -> Result<u64> {
        repair::scrub_records(&mut self.committer.lock())
    }

    /// Records the result of a scrub, for `status` in this mount and in later ones.
    pub fn note_scrub(&self, scrub: LastScrub) -> Result<()> {
        self.committer.lock().note_scrub(scrub)
    }
}

#[cfg(test)]
mod tests {
    use std::panic::{AssertUnwindSafe, catch_unwind};

    use super::*;
    use crate::node::sim::World;

    #[test]
    fn a_failed_assertion_stops_the_store_before_it_writes() {
        let bugs: [fn(&Store); 3] = [
            // A record is to follow one that its nodes have not synced.
            |store| store.segments.cluster().lock().mark_synced(&[].into()),
            // Several votes are to move at once.
            |store| {
                let mut roster = store.segments.cluster().lock().roster().clone();
                roster.members.values_mut().for_each(|it| it.votes = false);
                _ = store.committer.lock().commit_empty(Some(roster));
            },
            // A share that the ledger names is to be removed.
            |store| {
                let share = (ids::NodeId(0), format::Segment::file_of(SegmentId(1), 2));
                store.segments.remove_files(vec![share]);
            },
        ];
        for bug in bugs {
            let world = World::new(0);
            let store = fuzz::store_in(&world);
            store.append(Stream::Fresh, &[1; 10_000]).unwrap();
            store.commit(b"before", &[]).unwrap();
            let changes = world.counters().changes;
            let commit = || (bug(&store), store.commit(b"after", &[]));
            assert!(catch_unwind(AssertUnwindSafe(commit)).is_err());
            assert!(store.append(Stream::Fresh, b"bytes").is_err());
            assert!(store.commit(b"later", &[]).is_err());
            store.close().unwrap();
            assert_eq!(world.counters().changes, changes);
        }
    }
}
