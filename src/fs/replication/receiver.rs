//! The replica's side of a run: who may send to it, the order of the steps, and the commit that shows them.

use nix::libc;

use super::ages::{Ages, has_leapt};
use super::fetch::ContentFetcher;
use super::guard::{Guard, Judgement};
use super::messages::{Link, Reply, Request, Source, out_of_turn, require};
use super::outcome::{LossKind, Outcome, Progress, RunOptions, Verdict};
use super::promotion::discard_unshown;
use super::rows::{RowFetcher, count_rows};
use super::soundness::check_staged;
use super::state::{Site, delivery_key, refusal, shortened};
use crate::catalog::{
    Bookmark, Delivery, Erasures, Inode, Policy, Replica, Role, RunTime, Stood, Summary, Version,
};
use crate::fs::error::{Error, Result};
use crate::store;

/// How often the rows are asked for again because the source has dropped bytes that they named.
const MAX_PASSES: usize = 20;

const NOT_EMPTY: &str = "the target has files or history of its own, and is no replica; \
                         name the source first, and as the target an empty store from `varvefs init`";

struct Run<'a> {
    site: &'a Site,
    link: &'a mut dyn Link,
    options: &'a RunOptions,
    source: Source,
    replica: Replica,
    /// Why this source needs the user's consent, if it does.
    doubt: Option<LossKind>,
    outcome: Outcome,
}

/// Refuses a source whose history does not go on from what the replica shows.
fn doubt_about(site: &Site, replica: &Replica, source: &Source) -> Result<Option<LossKind>> {
    let Some((shown, _)) = replica.shown else {
        return match source.store == replica.source {
            true => Ok(None),
            false => Err(refusal(format!(
                "the target has begun to be a replica of another store, {}; \
                 `varvefs promote` makes it an empty store again",
                replica.name
            ))),
        };
    };
    if source.store != replica.source {
        return match source.promoted == Some((site.committer.store().id(), shown.digest)) {
            true => Ok(Some(LossKind::NewSource)),
            false => Err(refusal(format!(
                "the target is a replica of another store, {}; give each source a replica of its own",
                replica.name
            ))),
        };
    }
    match source.has_marks[0] {
        Some(true) => Ok(None),
        None => Ok(Some(LossKind::Unproven)),
        Some(false) => Err(refusal(
            "the source lacks changes that the replica has, as a store does that was rolled back or \
             copied; keep the replica, and replicate this source to an empty store",
        )),
    }
}

pub(super) fn receive(site: &Site, link: &mut dyn Link, options: &RunOptions) -> Result<Outcome> {
    let _turn = site.take_turn()?;
    let replica = match site.role()? {
        Some(Role::Replica(replica)) => Some(replica),
        None if site.committer.namespace().is_blank() => {
            if site.committer.namespace().catalog().any::<Policy>(&())? {
                return Err(refusal(
                    "the target has a policy, and a replica has only those of its source; \
                     set it on the source, and remove it here with `varvefs policy --inherit`",
                ));
            }
            None
        }
        None => return Err(refusal(NOT_EMPTY)),
        Some(Role::Promoted { .. }) => {
            return Err(refusal(
                "the target was promoted, and is no replica any more; replicate to an empty store",
            ));
        }
    };
    let marks = replica
        .as_ref()
        .map(|it| [it.shown.map(|it| it.0.mark), it.reached]);
    let (own, marks) = (site.committer.store().id(), marks.unwrap_or_default());
    let Reply::Hello(source) = link.ask(&Request::Hello {
        replica: own,
        marks,
    })?
    else {
        return Err(out_of_turn());
    };
    if source.store == own {
        return Err(refusal(
            "the source and the target are one store, or copies of one; make the target with `varvefs init`",
        ));
    }
    let replica = match replica {
        Some(replica) => replica,
        None if options.dry_run => {
            let verdict = Verdict::DryRun;
            return count_rows(link).map(|it| Outcome { verdict, ..it });
        }
        None => claim(site, &source, options)?,
    };
    let mut run = Run {
        doubt: doubt_about(site, &replica, &source)?,
        site,
        link,
        options,
        source,
        replica,
        outcome: Outcome::default(),
    };
    let verdict = run.run();
    let synced = site.committer.sync();
    let verdict = verdict.map_err(|error| match error {
        Error::Store(store::Error::NoSpace) => Error::Refused(
            libc::ENOSPC,
            "the replica is full, and stays at its last run. It needs room for that and for what is new: \
             add a disk with `varvefs node add`, or, on the source, compact, and delete and `forget` new files that you can do without. \
             A file that was renamed or overwritten is not new: its history holds the original".into(),
        ),
        error => error,
    })?;
    synced.map(|()| Outcome {
        verdict,
        is_replica_damaged: site.knows_of_damage(),
        lacks_unsaved: run.source.has_unsaved,
        ..run.outcome
    })
}

/// Makes an empty store a replica.
fn claim(site: &Site, source: &Source, options: &RunOptions) -> Result<Replica> {
    let replica = Replica {
        source: source.store,
        name: shortened(&options.name),
        shown: None,
        reached: None,
        since: None,
        is_discarding: false,
        offsets: source.offsets,
    };
    site.committer.change(|ns| {
        if !ns.is_blank() {
            return Err(refusal(NOT_EMPTY));
        }
        ns.set_role(Some(&Role::Replica(replica.clone())));
        Ok(())
    })?;
    site.committer.checkpointer().catch_up().map(|()| replica)
}

impl Run<'_> {
    fn run(&mut self) -> Result<Verdict> {
        let site = self.site;
        let is_on_line = self.source.has_marks[1] == Some(true);
        if self.replica.is_discarding || !is_on_line {
            discard_unshown(site, &mut self.replica)?;
        }
        let mut contents = ContentFetcher::new(site, self.source.store, self.options.takes_damage);
        for _ in 0..MAX_PASSES {
            let mut rows = RowFetcher {
                site,
                link: self.link,
                replica: &mut self.replica,
            };
            let state = rows.fetch()?;
            self.check(&state.0)?;
            let missing = contents.count_missing(self.link)?;
            self.outcome.version_bytes = contents.progress().total;
            let mut judgement = self.judge(&state.0)?;
            self.outcome.may_lose_more = judgement.is_provisional;
            if self.options.dry_run {
                return Ok(Verdict::DryRun);
            }
            if !self.is_accepted() {
                return Ok(Verdict::Refused);
            }
            if missing.is_some_and(|it| it > site.committer.store().capacity().free / 2) {
                contents.drop_unwanted()?;
            }
            if missing.is_some() {
                let mut shortfall = contents.sweep(self.link, false, &mut self.outcome)?;
                if shortfall.has_failed && !shortfall.has_gone {
                    shortfall = contents.sweep(self.link, true, &mut self.outcome)?;
                }
                if shortfall.has_gone {
                    continue;
                }
                if contents.count_missing(self.link)?.is_some() {
                    require(
                        self.outcome.damaged_versions > 0,
                        "edits that do not make the versions",
                    )?;
                    return Ok(Verdict::Damaged);
                }
            }
            if judgement.is_provisional {
                site.committer.checkpointer().catch_up()?;
                judgement = self.judge(&state.0)?;
                require(!judgement.is_provisional, "two sizes for one version")?;
                self.outcome.may_lose_more = false;
                if !self.is_accepted() {
                    return Ok(Verdict::Refused);
                }
            }
            self.show(state, judgement)?;
            // The run has ended, whether or not the source hears of it.
            let is_whole = !self.site.knows_of_damage();
            _ = self.link.ask(&Request::Shown { is_whole });
            return Ok(Verdict::Shown);
        }
        Err(refusal(
            "the source keeps dropping versions before they have been sent; \
             run this again, or give the busy directories a policy that keeps versions for an hour",
        ))
    }

    fn is_accepted(&self) -> bool {
        self.outcome.losses.are_accepted(self.options.consent)
    }

    /// Checks and counts the staged rows.
    fn check(&mut self, coming: &Summary) -> Result<()> {
        let (still, tables) = self.site.committer.still_database();
        still.catch_up()?;
        let (shown, outcome) = (self.replica.shown.map(|it| it.0), &mut self.outcome);
        let go_on = &mut || self.link.report(Progress::default());
        outcome.rows = check_staged(&tables, (shown.as_ref(), coming), go_on)?;
        (outcome.new_versions, outcome.dropped_versions) = (0, 0);
        tables.each_staged::<Version, Error>(|key, new| {
            let is_new = shown.is_none() || tables.get::<Version>(&key)?.is_none();
            outcome.new_versions += u64::from(is_new);
            outcome.dropped_versions += u64::from(new.is_none());
            go_on()
        })
    }

    fn judge(&mut self, coming: &Summary) -> Result<Judgement> {
        let mut judgement = Judgement::default();
        if let Some(last) = self.replica.shown.filter(|_| self.outcome.rows > 0) {
            let (_still, tables) = self.site.committer.still_database();
            let ages = Ages {
                tables: &tables,
                now: self.site.wall(),
                offsets: self.replica.offsets,
            };
            let guard = Guard::new(ages, self.site.committer.packer().reader(), last)?;
            judgement = guard.judge(&mut || self.link.report(Progress::default()))?;
        }
        self.outcome.losses = std::mem::take(&mut judgement.losses);
        if let Some(last) = self.replica.shown {
            let aged = has_leapt(last, coming, self.site.wall()).then_some(LossKind::Aged);
            let zone = (self.source.offsets != self.replica.offsets).then_some(LossKind::TimeZone);
            let doubts = [self.doubt.clone(), aged, zone].into_iter().flatten();
            doubts.for_each(|it| self.outcome.losses.add("", it));
        }
        Ok(judgement)
    }

    fn show(&mut self, (summary, asked): (Summary, i64), judgement: Judgement) -> Result<()> {
        let (site, committer) = (self.site, &self.site.committer);
        for (content, stood) in judgement.stood {
            committer.change(|ns| {
                let known: Stood = ns.catalog().get(&content)?.unwrap_or_default();
                ns.put_row(&content, &known.and(stood));
                Ok(())
            })?;
        }
        self.drop_bookmarks()?;
        let is_first = self.replica.shown.is_none();
        let replica = Replica {
            source: self.source.store,
            name: shortened(&self.options.name),
            shown: Some((summary, asked)),
            offsets: self.source.offsets,
            ..self.replica.clone()
        };
        committer.admit()?;
        // No checkpoint may hold a part of this, and the database must have the staged rows first.
        let still = committer.checkpointer();
        still.catch_up()?;
        let (has_rows, usage) = (self.outcome.rows > 0, committer.files().usage());
        let has_forgotten = {
            let ns = committer.namespace();
            let sides = [ns.catalog().shown(), ns.catalog().coming()];
            let [old, new] = sides.map(|it| it.get::<Erasures>(&()));
            old?.unwrap_or_default().forgotten != new?.unwrap_or_default().forgotten
        };
        let note_garbage = || {
            committer.namespace().atomically(|ns| {
                match (is_first, has_forgotten) {
                    (false, true) => ns.note_forgotten(),
                    _ if has_rows => ns.note_garbage(),
                    _ => {}
                }
                Ok(())
            })
        };
        note_garbage()?;
        let status = site.status()?;
        committer.namespace().atomically(|ns| {
            let first = ns
                .catalog()
                .get::<RunTime>(&summary.stamp)?
                .map_or(asked, |it| it.first);
            ns.put_row(&summary.stamp, &RunTime { first, last: asked });
            ns.set_role(Some(&Role::Replica(replica)));
            // A store that was restored from this one is its replica no more.
            ns.remove_if_present::<Delivery>(&delivery_key(self.source.store))?;
            ns.show_staged();
            Ok(())
        })?;
        *site.showing.lock() = Some((usage, status));
        let shown = still.catch_up();
        *site.showing.lock() = None;
        shown?;
        // A pass of compaction may have begun meanwhile, and the row of the counters has to follow.
        note_garbage()?;
        committer.namespace().note_change();
        still.catch_up()?;
        drop(still);
        committer.scan(&(), |content, _: Stood| {
            committer.change(|ns| {
                if !ns.catalog().is_referred_to(content)? {
                    ns.remove_row::<Stood>(&content);
                }
                Ok(())
            })
        })
    }

    /// Those of the files that the run deletes.
    fn drop_bookmarks(&self) -> Result<()> {
        let mut after = None;
        while self.replica.shown.is_some() {
            after = self.site.committer.change(|ns| {
                let mut rows = ns.catalog().staged::<Inode>(&(), after.as_ref())?;
                for (ino, _) in rows.iter().filter(|it| it.1.is_none()) {
                    ns.remove_if_present::<Bookmark>(ino)?;
                }
                Ok(rows.pop().map(|it| it.0))
            })?;
            if after.is_none() {
                break;
            }
        }
        Ok(())
    }
}
