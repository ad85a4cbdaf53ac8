//! Rebuilds and moves shares, a few MiB at a time.
//!
//! A share is rebuilt exactly and at the same offsets, from symbols that pass their checksums. It
//! is synced, then recorded by a commit of the same epoch, and its old copy goes only after that.

use std::collections::BTreeSet;
use std::time::Duration;

use super::commit::Entry;
use super::format::Coder;
use super::format::{Boundary, Segment, Share, Stripe};
use super::heal::Verdict;
use super::ids::NodeId;
use super::io::Completion;
use super::read::View;
use super::schedule::Task;
use super::{Event, Result, SegmentId, Store};
use crate::code::{Recipe, Symbol};

const STEP_BYTES: u64 = 2 << 20;
/// What a restart may have to do again, besides the share that is under way.
const COMMIT_BYTES: u64 = 256 << 20;
const COMMIT_EVERY: Duration = Duration::from_secs(5);
/// Work that could not be done is tried again this often, and at every new epoch.
const RETRY_AFTER: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Repairs {
    epoch: u64,
    tasks: Vec<Task>,
    /// Written, but not yet in the ledger.
    rebuilt: Vec<(SegmentId, usize, Share)>,
    rebuilt_bytes: u64,
    rebuilt_since: Duration,
    /// The helpers read for the next step while this one is worked out.
    ahead: Option<((SegmentId, usize, Boundary), Step)>,
    last_write: Option<(NodeId, Completion<()>)>,
    /// Shares that could not be rebuilt in this round.
    stuck: BTreeSet<(SegmentId, usize)>,
    /// Set when there is nothing to do: for good, or until that time.
    resting: Option<Duration>,
}

/// What `status` shows.
#[derive(Default)]
pub struct Progress {
    /// The epoch in which repair last found nothing more to do.
    pub idle_in: Option<u64>,
    pub began: Option<Duration>,
    pub done_bytes: u64,
    /// The part of that which the ledger does not show yet.
    pub unrecorded_bytes: u64,
    pub read_bytes: u64,
    pub moved_bytes: u64,
    /// Segments whose damage has been reported.
    pub damaged: BTreeSet<SegmentId>,
}

type Step = Vec<(Stripe, Option<Sources>)>;

/// Where the symbols of one stripe of the share come from: the share itself, or a recipe.
struct Sources {
    recipe: Option<Recipe>,
    reads: Vec<(Symbol, Completion<Vec<u8>>)>,
}

impl Store {
    /// Does a little of what is most urgent. False if nothing more can be done now.
    pub fn repair_step(&self) -> Result<bool> {
        let mut repairs = self.repairing.lock();
        if !self.is_writable() {
            return Ok(false);
        }
        if !self.state.lock().steady {
            self.commit(&[], &[])?;
        }
        let epoch = self.state.lock().epoch;
        if repairs.epoch != epoch || repairs.resting.is_some_and(|until| self.now() >= until) {
            *repairs = Repairs {
                epoch,
                ..Repairs::default()
            };
            let progress = &mut self.state.lock().progress;
            (progress.idle_in, progress.unrecorded_bytes) = (None, 0);
        }
        if repairs.resting.is_some() {
            return Ok(false);
        }
        let is_due = repairs.rebuilt_bytes >= COMMIT_BYTES
            || self.now() >= repairs.rebuilt_since + COMMIT_EVERY;
        if !repairs.rebuilt.is_empty() && (is_due || repairs.tasks.is_empty()) {
            let rebuilt = std::mem::take(&mut repairs.rebuilt);
            self.state.lock().progress.unrecorded_bytes = 0;
            repairs.rebuilt_bytes = 0;
            // Recovery does not examine these shares, so their record must not get ahead of them.
            self.sync_nodes(rebuilt.iter().map(|(.., share)| share.node).collect());
            self.enter(
                &mut self.committing.lock(),
                Entry {
                    rebuilt: (epoch, &rebuilt),
                    ..Entry::default()
                },
            )?;
        } else if let Some(task) = repairs.tasks.pop() {
            self.advance(&mut repairs, task);
        } else {
            return self.plan(&mut repairs);
        }
        Ok(true)
    }

    fn plan(&self, repairs: &mut Repairs) -> Result<bool> {
        let mut state = self.state.lock();
        // A segment that is still being written is left alone, so one that needs work is sealed first.
        let is_leaving = |id| {
            state
                .ledger
                .roster
                .members
                .get(&id)
                .is_none_or(|member| member.is_draining())
        };
        let behind = |id| {
            state.ledger.segments.get(id).is_some_and(|it| {
                it.shares
                    .iter()
                    .any(|share| !it.is_whole(share) && state.is_live(share.node))
            })
        };
        if state.drafts.iter().any(|(id, draft)| {
            (draft.segment.nodes().any(is_leaving) || behind(id)) && !state.is_stranded(draft)
        }) {
            state.seal_all();
            drop(state);
            return self.commit(&[], &[]).map(|_| true);
        }
        repairs.tasks = state.schedule();
        repairs
            .tasks
            .retain(|task| !repairs.stuck.contains(&(task.segment, task.index)));
        if !repairs.tasks.is_empty() {
            state.progress.began.get_or_insert(self.now());
            return Ok(true);
        }
        drop(state);
        if self.retire_one()? {
            return Ok(true);
        }
        let mut state = self.state.lock();
        let unfinished = !repairs.stuck.is_empty() || state.backlog() > 0;
        repairs.resting = Some(if unfinished {
            self.now() + RETRY_AFTER
        } else {
            Duration::MAX
        });
        (state.progress.idle_in, state.progress.done_bytes) = (Some(repairs.epoch), 0);
        if state.progress.began.take().is_some() && !unfinished {
            self.tell(Event::RepairFinished);
        }
        Ok(false)
    }

    fn advance(&self, repairs: &mut Repairs, mut task: Task) {
        let state = self.state.lock();
        let (view, target) = (
            state.view(task.segment),
            state.live(task.target.node).cloned(),
        );
        let rack = state.ledger.roster.rack(task.target.node);
        let is_far: Vec<_> = view
            .iter()
            .flat_map(|view| view.segment.nodes())
            .map(|id| state.ledger.roster.rack(id) != rack)
            .collect();
        drop(state);
        let Some(view) = view else {
            return self.clear_away(vec![(
                task.target.node,
                Segment::file_of(task.segment, task.index),
            )]);
        };
        let Some(target) = target else { return };
        let (file, start) = (
            view.segment.file(task.index),
            view.segment.boundary(task.target.stripes),
        );
        let ask = |first: Boundary| -> Vec<_> {
            let stripes = view.segment.stripes_from(first.stripes);
            let step = stripes.take_while(|stripe| stripe.start.file < first.file + STEP_BYTES);
            step.map(|stripe| (stripe, self.fetch(&view, task.index, stripe, &is_far)))
                .collect()
        };
        let ahead = repairs
            .ahead
            .take()
            .filter(|(of, _)| *of == (task.segment, task.index, start));
        let sources = ahead.map_or_else(|| ask(start), |(_, sources)| sources);
        let next = sources.last().map(|(stripe, _)| stripe.after(1));
        repairs.ahead = next.map(|next| ((task.segment, task.index, next), ask(next)));
        let mut bytes = Vec::new();
        for (stripe, sources) in sources {
            let quickly =
                sources.and_then(|sources| self.combine(&view, task.index, stripe, sources));
            let Some(share) = quickly.or_else(|| self.salvage(&view, task.index, stripe)) else {
                repairs.stuck.insert((task.segment, task.index));
                return;
            };
            bytes.extend(share);
            task.target.stripes += 1;
        }
        let length = bytes.len() as u64;
        let failure = repairs
            .last_write
            .take()
            .and_then(|(id, completion)| Some((id, completion.wait(self.timeout()).err()?)));
        let mut state = self.state.lock();
        if let Some((id, cause)) = failure.filter(|_| state.steady && state.epoch == repairs.epoch)
        {
            self.leave_behind(&mut state, id, cause);
        }
        // A new epoch sweeps away unfinished shares, and nothing may be written behind its back.
        if state.epoch != repairs.epoch || !state.steady {
            return;
        }
        repairs.last_write = (length > 0).then(|| {
            (
                task.target.node,
                target.change(move |handle| handle.write(&file, start.file, &bytes)),
            )
        });
        state.progress.done_bytes += length;
        state.progress.unrecorded_bytes += length;
        if !view.segment.is_whole(&task.target) {
            return repairs.tasks.push(task);
        }
        if repairs.rebuilt.is_empty() {
            repairs.rebuilt_since = self.now();
        }
        repairs
            .rebuilt
            .push((task.segment, task.index, task.target));
        repairs.rebuilt_bytes += task.bytes;
    }

    /// Asks for the fewest symbols that give share `index` of a stripe, from the nearest nodes.
    fn fetch(&self, view: &View, index: usize, stripe: Stripe, is_far: &[bool]) -> Option<Sources> {
        let code = &view.segment.code;
        let recipe = match view.cost(index, &stripe) {
            Some(0 | 1) => None,
            _ => {
                let mut helpers: Vec<_> = (0..view.nodes.len())
                    .filter_map(|share| Some((view.cost(share, &stripe)?, is_far[share], share)))
                    .collect();
                helpers.sort_unstable();
                Some(code.repair(
                    index,
                    &code.symbols_of(helpers.into_iter().map(|(.., share)| share)),
                )?)
            }
        };
        let symbols = recipe.as_ref().map_or_else(
            || code.symbols_of([index]),
            |recipe| recipe.reads().to_vec(),
        );
        let read = |symbol: Symbol| {
            let (node, range) = (
                view.nodes[symbol.share].as_ref()?,
                stripe.locate(symbol, &(0..stripe.framed())),
            );
            Some((symbol, node.read(view.segment.file(symbol.share), range)))
        };
        Some(Sources {
            reads: symbols.into_iter().map(read).collect::<Option<_>>()?,
            recipe,
        })
    }

    fn combine(
        &self,
        view: &View,
        index: usize,
        stripe: Stripe,
        sources: Sources,
    ) -> Option<Vec<u8>> {
        let coder = Coder {
            segment: &view.segment,
            stripe,
        };
        let wait = |(symbol, completion): (Symbol, Completion<Vec<u8>>)| {
            completion
                .wait(self.timeout())
                .ok()
                .filter(|framed| coder.is_intact(symbol, framed))
        };
        let inputs: Vec<_> = sources.reads.into_iter().map(wait).collect::<Option<_>>()?;
        let moved = sources
            .recipe
            .as_ref()
            .map_or(inputs.len(), Recipe::moved_symbols);
        let mut state = self.state.lock();
        state.progress.read_bytes += (inputs.len() * stripe.framed()) as u64;
        state.progress.moved_bytes += (moved * stripe.framed()) as u64;
        drop(state);
        let Some(recipe) = sources.recipe else {
            return Some(inputs.concat());
        };
        let mut share = vec![0; stripe.share_bytes()];
        let inputs: Vec<_> = inputs
            .iter()
            .map(|framed| &framed[..stripe.symbol])
            .collect();
        recipe.apply(&inputs, &mut Vec::from_iter(coder.symbols_in(&mut share)));
        coder.add_sums(index, &mut share);
        Some(share)
    }

    /// The share from whatever all nodes have. Blocks that are lost for good stay marked as lost, so
    /// that the rest is protected again. `None` if a node that may yet answer could have them.
    fn salvage(&self, view: &View, index: usize, stripe: Stripe) -> Option<Vec<u8>> {
        let mut inquiry = self.inquire(view, stripe);
        self.heal(view, &inquiry);
        if !inquiry.decoded.lost.is_empty() {
            let mut state = self.state.lock();
            let is_written_off = |id: NodeId| {
                state.connection(id).is_none()
                    && state
                        .ledger
                        .roster
                        .members
                        .get(&id)
                        .is_none_or(|member| member.is_draining())
            };
            let may_answer = |(id, verdict): (NodeId, &Verdict)| {
                matches!(verdict, Verdict::Absent | Verdict::Unreadable) && !is_written_off(id)
            };
            if state.margin(&view.segment) < 0
                || view.segment.nodes().zip(&inquiry.verdicts).any(may_answer)
            {
                return None;
            }
            if state.progress.damaged.insert(view.segment.id) {
                self.tell(Event::Damage { detail: format!("repair found segment {:x} damaged beyond its parity; `varvefs scrub` names the files", view.segment.id.0) });
            }
        }
        Some(inquiry.decoded.shares.swap_remove(index))
    }
}
