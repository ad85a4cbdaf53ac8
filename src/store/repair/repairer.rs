//! Rebuilds and moves shares, a few MiB at a time.
//!
//! A share is rebuilt exactly and at the same offsets, from symbols that pass their checksums. It
//! is synced, then recorded by a commit of the same epoch, and its old copy goes only after that.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::balancer::Balancer;
use super::schedule::{Planner, Task, needs_work};
use super::status::{RepairStatus, Status};
use crate::code::{Recipe, Symbol};
use crate::store::commit::{Committer, Request};
use crate::store::environment::Event;
use crate::store::error::Result;
use crate::store::format::{Boundary, Coder, Segment, Share, Stripe};
use crate::store::ids::{NodeId, SegmentId};
use crate::store::io::Completion;
use crate::store::segments::{OpenSegment, Patience, SegmentView, Segments, margin, room};

const STEP_BYTES: u64 = 2 << 20;
const COMMIT_EVERY: Duration = Duration::from_secs(5);
/// Work that could not be done is tried again this often, and at every new epoch.
const RETRY_AFTER: Duration = Duration::from_secs(60);

pub struct Repairer {
    committer: Arc<Committer>,
    segments: Arc<Segments>,
    work: Mutex<Work>,
    progress: Mutex<Progress>,
}

/// One round of repair, which a new epoch makes void.
#[derive(Default)]
struct Work {
    epoch: u64,
    tasks: Vec<Task>,
    /// Written, but not yet in the ledger.
    rebuilt: Vec<(SegmentId, usize, Share)>,
    /// What has been written since the last commit, of those and of unfinished shares.
    written_bytes: u64,
    rebuilt_since: Duration,
    /// The reads for the next step, which run while this one is decoded.
    ahead: Option<((SegmentId, usize, Boundary), Step)>,
    last_write: Option<(NodeId, Completion<()>)>,
    /// Shares that could not be rebuilt in this round.
    stuck: BTreeSet<(SegmentId, usize)>,
    /// Set when there is nothing to do: for good, or until that time.
    idle_until: Option<Duration>,
    /// It alone outlives the round.
    balancer: Balancer,
}

/// What `status` shows. It has a lock of its own, since a step may wait for a node.
#[derive(Clone, Copy, Default)]
struct Progress {
    /// The epoch in which repair last found nothing more to do.
    idle_in: Option<u64>,
    began: Option<Duration>,
    /// Whether any of the work was more than rebalancing.
    has_repaired: bool,
    /// What the ledger does not show yet of the moves that were planned for room.
    balancing_bytes: u64,
    done_bytes: u64,
    /// The part of that which the ledger does not show yet.
    unrecorded_bytes: u64,
    read_bytes: u64,
    moved_bytes: u64,
}

type Step = Vec<(Stripe, Option<Sources>)>;

/// Where the symbols of one stripe of the share come from: the share itself, or a recipe.
struct Sources {
    recipe: Option<Recipe>,
    reads: Vec<(Symbol, Completion<Vec<u8>>)>,
}

impl Repairer {
    pub fn new(committer: Arc<Committer>) -> Repairer {
        Repairer {
            segments: committer.segments().clone(),
            committer,
            work: Mutex::default(),
            progress: Mutex::default(),
        }
    }

    pub fn status(&self) -> Status {
        let (cluster, (table, members)) = (self.segments.cluster(), self.segments.lock());
        let progress = *self.progress.lock();
        let is_idle = !cluster.is_writable() || progress.idle_in == Some(members.epoch());
        let tasks = (!is_idle).then(|| Planner::new(&table, &members).required());
        let left: u64 = tasks.iter().flatten().map(|task| task.bytes).sum();
        let left = left + u64::from(!is_idle) * progress.balancing_bytes;
        let repair = (left > 0).then(|| {
            let (done, left) = (
                progress.done_bytes,
                left.saturating_sub(progress.unrecorded_bytes),
            );
            let seconds_left = progress.began.filter(|_| done > 0).map(|began| {
                let took = cluster.environment().now().saturating_sub(began);
                (took.as_secs_f64() * left as f64 / done as f64).ceil() as u64
            });
            RepairStatus {
                done_bytes: done,
                total_bytes: done + left,
                seconds_left,
            }
        });
        let traffic = (progress.read_bytes, progress.moved_bytes);
        Status::of(cluster, (&table, &members), repair, traffic)
    }

    pub fn step(&self) -> Result<bool> {
        let (mut work, cluster) = (self.work.lock(), self.segments.cluster());
        if !cluster.is_writable() {
            return Ok(false);
        }
        if !cluster.lock().is_steady() {
            self.committer.lock().commit_empty(None)?;
        }
        let (epoch, now) = (cluster.lock().epoch(), cluster.environment().now());
        if work.epoch != epoch || self.has_rested(&work, now) {
            *work = Work {
                epoch,
                balancer: std::mem::take(&mut work.balancer),
                ..Work::default()
            };
            let mut progress = self.progress.lock();
            (progress.idle_in, progress.unrecorded_bytes) = (None, 0);
            progress.balancing_bytes = 0;
        }
        if work.idle_until.is_some() {
            return Ok(false);
        }
        // Until their commit moved shares take room twice, and a restart has to write them again.
        let enough = self.segments.capacity().loan();
        let is_due = work.written_bytes >= enough || now >= work.rebuilt_since + COMMIT_EVERY;
        let has_news = !work.rebuilt.is_empty() || work.written_bytes > 0;
        if (is_due && !work.rebuilt.is_empty()) || (has_news && work.tasks.is_empty()) {
            self.record(&mut work)?;
        } else if let Some(task) = work.tasks.pop() {
            // A commit measures the nodes again, and frees what has been moved off them.
            if self.has_room(&task) || (self.record(&mut work).map(|()| self.has_room(&task)))? {
                self.advance(&mut work, task);
            } else {
                self.give_up_plan(&mut work, task);
            }
        } else {
            return self.plan(&mut work);
        }
        Ok(true)
    }

    /// Has the next step try again what could not be done, without the usual rest.
    pub fn retry(&self) {
        let mut work = self.work.lock();
        if !work.stuck.is_empty() {
            work.idle_until = work.idle_until.map(|_| Duration::ZERO);
        }
    }

    pub fn ask_to_rebalance(&self) {
        self.work.lock().balancer.ask();
    }

    /// Moves shares for as long as more room `is_wanted`, and moving gains any. A rebuild comes
    /// first, and is waited for only with full patience.
    pub fn rebalance_while(
        &self,
        patience: Patience,
        is_wanted: &mut dyn FnMut() -> bool,
    ) -> Result<()> {
        if !is_wanted() {
            return Ok(());
        }
        let mut planner = self.planner();
        let is_busy =
            patience == Patience::Brief && (planner.has_work_left() || !planner.has_all_nodes());
        let before = planner.fits();
        if is_busy || planner.balance(|_| true).is_empty() || planner.fits() <= before {
            return Ok(());
        }
        self.ask_to_rebalance();
        while is_wanted() && self.step()? {}
        Ok(())
    }

    fn planner(&self) -> Planner {
        let (table, members) = self.segments.lock();
        Planner::new(&table, &members)
    }

    /// The room of each node that takes shares.
    fn rooms(&self) -> Vec<u64> {
        let (table, members) = self.segments.lock();
        let nodes = members.roster().data_nodes();
        Vec::from_iter(nodes.map(|id| room(table.ledger(), &members, id).unwrap_or(0)))
    }

    /// Whether a round that found nothing more to do has reason to look again. This asks no node.
    fn has_rested(&self, work: &Work, now: Duration) -> bool {
        let size = self.segments.capacity().total;
        (work.idle_until)
            .is_some_and(|until| now >= until || work.balancer.is_due(&self.rooms(), size, now))
    }

    /// Commits the shares that have been written, which frees their old copies.
    fn record(&self, work: &mut Work) -> Result<()> {
        let rebuilt = std::mem::take(&mut work.rebuilt);
        {
            let mut progress = self.progress.lock();
            let recorded = std::mem::take(&mut progress.unrecorded_bytes);
            progress.balancing_bytes = progress.balancing_bytes.saturating_sub(recorded);
        }
        work.written_bytes = 0;
        // Recovery does not examine these shares, so their record must not get ahead of them.
        let nodes = rebuilt.iter().map(|(.., share)| share.node);
        self.segments.cluster().sync_nodes(nodes.collect());
        let request = Request {
            rebuilt: (work.epoch, &rebuilt),
            ..Request::default()
        };
        self.committer.lock().commit_record(request).map(drop)
    }

    /// Whether the rest of a share still fits on its target, where others have written since it was planned.
    fn has_room(&self, task: &Task) -> bool {
        let (table, members) = self.segments.lock();
        let segment = table.ledger().segments.get(&task.segment);
        let needed = segment.map_or(0, |it| it.missing_bytes(&task.target));
        room(table.ledger(), &members, task.target.node).is_none_or(|room| room >= needed)
    }

    /// Removes what was written of a task's share, and has the next step plan anew.
    fn give_up_plan(&self, work: &mut Work, task: Task) {
        let (id, file) = (task.target.node, Segment::file_of(task.segment, task.index));
        let is_stray = self.segments.table().segment_of(id, &file).is_none();
        (self.segments).remove_files(Vec::from_iter(is_stray.then_some((id, file))));
        work.tasks.clear();
    }

    /// Finds the next tasks. False if there are none.
    fn plan(&self, work: &mut Work) -> Result<bool> {
        if self.seal_if_needed() {
            return self.committer.lock().commit_empty(None).map(|()| true);
        }
        let (environment, rooms) = (self.segments.environment(), self.rooms());
        let mut planner = self.planner();
        let is_open = |task: &Task| !work.stuck.contains(&(task.segment, task.index));
        work.tasks = planner.clone().required();
        work.tasks.retain(is_open);
        self.progress.lock().balancing_bytes = 0;
        if !work.tasks.is_empty() {
            let mut progress = self.progress.lock();
            progress.began.get_or_insert(environment.now());
            progress.has_repaired = true;
            return Ok(true);
        }
        if self.committer.retire_one()? {
            return Ok(true);
        }
        work.tasks = (work.balancer).plan(&mut planner, self.segments.capacity().total);
        work.tasks.retain(is_open);
        if !work.tasks.is_empty() {
            work.balancer.note_moving(environment.now());
            let mut progress = self.progress.lock();
            progress.began.get_or_insert(environment.now());
            progress.balancing_bytes = work.tasks.iter().map(|task| task.bytes).sum();
            return Ok(true);
        }
        work.balancer.note_idle(rooms, environment.now());
        let (table, members) = self.segments.lock();
        let needs_work =
            |it: &Arc<Segment>| needs_work(members.roster(), |id| members.is_live(id), it);
        let unfinished = !work.stuck.is_empty() || table.ledger().segments.values().any(needs_work);
        let retry = environment.now() + RETRY_AFTER;
        work.idle_until = Some(if unfinished { retry } else { Duration::MAX });
        let mut progress = self.progress.lock();
        (progress.idle_in, progress.done_bytes, progress.began) = (Some(work.epoch), 0, None);
        if std::mem::take(&mut progress.has_repaired) && !unfinished {
            environment.tell(Event::RepairFinished);
        }
        Ok(false)
    }

    /// Repair leaves open segments alone, so if one needs work they are sealed. Returns whether they were.
    fn seal_if_needed(&self) -> bool {
        let (mut table, members) = self.segments.lock();
        let (ledger, is_leaving) = (table.ledger(), |id| members.roster().is_leaving(id));
        let is_needed = table.open().values().any(|open: &OpenSegment| {
            let recorded = ledger.segments.get(&open.segment().id);
            let is_live = |id| members.is_live(id);
            let is_behind = recorded.is_some_and(|it| needs_work(members.roster(), is_live, it));
            let needs_work = is_behind || open.segment().nodes().any(is_leaving);
            needs_work && !open.lacks_nodes(ledger, &members)
        });
        is_needed.then(|| table.seal_all()).is_some()
    }

    /// Writes the next few stripes of a task's share.
    fn advance(&self, work: &mut Work, mut task: Task) {
        let (cluster, id) = (self.segments.cluster(), task.target.node);
        let Some(view) = self.segments.view(task.segment) else {
            let file = Segment::file_of(task.segment, task.index);
            return self.segments.remove_files(vec![(id, file)]);
        };
        let Some(target) = cluster.lock().live(id).cloned() else {
            return;
        };
        let start = view.segment.boundary(task.target.stripes);
        let mut bytes = Vec::new();
        for (stripe, sources) in self.read_step(work, &view, &task, start) {
            let quickly = sources.and_then(|it| self.combine(&view, task.index, stripe, it));
            let Some(share) = quickly.or_else(|| self.salvage(&view, task.index, stripe)) else {
                work.stuck.insert((task.segment, task.index));
                return;
            };
            bytes.extend(share);
            task.target.stripes += 1;
        }
        let (length, timeout) = (bytes.len() as u64, cluster.environment().timeout());
        let last_write = work.last_write.take();
        let failure = last_write.and_then(|(id, write)| Some((id, write.wait(timeout).err()?)));
        let mut members = cluster.lock();
        // A new epoch sweeps away unfinished shares, so no more of them may be written.
        if members.epoch() != work.epoch || !members.is_steady() {
            return;
        }
        if let Some((id, cause)) = failure {
            members.leave_behind(id, cause);
        }
        if !members.is_steady() {
            return;
        }
        let file = view.segment.file(task.index);
        work.last_write = (length > 0).then(|| (id, target.write(file, start.file, bytes)));
        members.spend(id, length);
        work.written_bytes += length;
        let mut progress = self.progress.lock();
        progress.done_bytes += length;
        progress.unrecorded_bytes += length;
        if !view.segment.is_whole(&task.target) {
            return work.tasks.push(task);
        }
        if work.rebuilt.is_empty() {
            work.rebuilt_since = cluster.environment().now();
        }
        work.rebuilt.push((task.segment, task.index, task.target));
    }

    /// The reads for the step that begins at `start`. Those for the step after it are queued too.
    fn read_step(&self, work: &mut Work, view: &SegmentView, task: &Task, start: Boundary) -> Step {
        let is_far = {
            let members = self.segments.cluster().lock();
            let rack = |id| members.roster().rack(id);
            Vec::from_iter(
                view.segment
                    .nodes()
                    .map(|id| rack(id) != rack(task.target.node)),
            )
        };
        let ask = |first: Boundary| -> Step {
            let stripes = view.segment.stripes_from(first.stripes);
            let step = stripes.take_while(|stripe| stripe.start.file < first.file + STEP_BYTES);
            Vec::from_iter(step.map(|stripe| (stripe, fetch(view, task.index, stripe, &is_far))))
        };
        let key = |boundary| (task.segment, task.index, boundary);
        let ahead = work.ahead.take().filter(|(of, _)| *of == key(start));
        let step = ahead.map_or_else(|| ask(start), |(_, step)| step);
        let next = step.last().map(|(stripe, _)| stripe.after(1));
        work.ahead = next.map(|next| (key(next), ask(next)));
        step
    }

    /// Share `index` of a stripe. `None` if a read fails, or fails its checksums.
    fn combine(
        &self,
        view: &SegmentView,
        index: usize,
        stripe: Stripe,
        Sources { recipe, reads }: Sources,
    ) -> Option<Vec<u8>> {
        let (segment, timeout) = (&*view.segment, self.segments.environment().timeout());
        let cipher = self.segments.cluster().cipher();
        let coder = Coder {
            segment,
            stripe,
            cipher,
        };
        let wait = |(symbol, read): (Symbol, Completion<Vec<u8>>)| {
            let framed = read.wait(timeout).ok()?;
            coder.is_intact(symbol, &framed).then_some(framed)
        };
        let inputs: Vec<_> = reads.into_iter().map(wait).collect::<Option<_>>()?;
        let moved = recipe.as_ref().map_or(inputs.len(), Recipe::moved_symbols);
        self.progress.lock().read_bytes += (inputs.len() * stripe.framed()) as u64;
        self.progress.lock().moved_bytes += (moved * stripe.framed()) as u64;
        let Some(recipe) = recipe else {
            return Some(inputs.concat());
        };
        let mut share = vec![0; stripe.share_bytes()];
        let inputs = Vec::from_iter(inputs.iter().map(|framed| &framed[..stripe.symbol]));
        recipe.apply(&inputs, &mut Vec::from_iter(coder.symbols_in(&mut share)));
        coder.add_sums(index, &mut share);
        Some(share)
    }

    /// The share from whatever all nodes have. Blocks that are lost for good stay marked as lost, so
    /// that the rest is protected again. `None` if a node that may yet answer could have them,
    /// or if the share would be removed from a leaving disk that may read better tomorrow.
    fn salvage(&self, view: &SegmentView, index: usize, stripe: Stripe) -> Option<Vec<u8>> {
        let mut check = self.segments.check_stripe(view, stripe);
        self.segments.heal(view, &check);
        if !check.decodes() {
            let (is_damaged, is_final) = {
                let members = self.segments.cluster().lock();
                let is_leaving = |id| members.roster().is_leaving(id);
                let is_gone = |id| !members.is_connected(id) && is_leaving(id);
                let (source, mut shares) = (
                    view.segment.shares[index].node,
                    view.segment.nodes().zip(&check.states),
                );
                let has_enough = margin(&members, &view.segment) >= 0;
                let is_settled = shares.all(|(id, state)| state.has_answered() || is_gone(id));
                (
                    has_enough && (is_settled || check.is_conclusive(view)),
                    has_enough && is_settled && (is_gone(source) || !is_leaving(source)),
                )
            };
            let detail = format!(
                "repair found segment {:x} damaged beyond its parity; `varvefs scrub` names the files",
                view.segment.id.0
            );
            if is_damaged {
                self.segments.report_damage(view.segment.id, detail);
            }
            is_final.then_some(())?;
        }
        Some(check.decoded.shares.swap_remove(index))
    }
}

/// Asks for the fewest symbols that give share `index` of a stripe, from the nearest nodes.
fn fetch(view: &SegmentView, index: usize, stripe: Stripe, is_far: &[bool]) -> Option<Sources> {
    let (code, cost) = (&view.segment.code, |share| view.cost(share, &stripe));
    let (symbols, recipe) = if cost(index).is_some_and(|cost| cost <= 1) {
        (code.symbols_of([index]), None)
    } else {
        let ranked = (0..view.nodes.len()).filter_map(|it| Some((cost(it)?, is_far[it], it)));
        let helpers = BTreeSet::from_iter(ranked).into_iter().map(|it| it.2);
        let recipe = code.repair(index, &code.symbols_of(helpers))?;
        (recipe.reads().to_vec(), Some(recipe))
    };
    let read = |symbol: Symbol| {
        let range = stripe.locate(symbol, &(0..stripe.framed()));
        Some((symbol, view.read_share(symbol.share, range)?))
    };
    let reads = symbols.into_iter().map(read).collect::<Option<_>>()?;
    Some(Sources { recipe, reads })
}
