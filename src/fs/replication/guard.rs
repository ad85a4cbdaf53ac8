//! Finds what a run would take from the replica although its policies still keep it.
//!
//! It compares the rows that are shown with those to come, and believes no reason that the source gives. A version
//! is not lost while some listed path has its bytes, under a policy that keeps them as long.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::ages::{Ages, Past};
use super::outcome::{LossKind, Losses};
use super::places::{Place, Places};
use super::snapshots::check_snapshots;
use crate::catalog::{
    Content, ContentId, Counters, Displaced, Erasures, Fate, HistoryId, Inode, LogicalTime, Name,
    PathHistory, PendingComparison, Policy, PolicyTerms, Side, Stood, Summary, Tables, Version,
};
use crate::fs::error::{Error, Result};
use crate::fs::write::FileReader;

/// Equal bytes are sought for so many versions at a time, each among so many others.
const SUSPECTS_AT_ONCE: usize = 1 << 15;
const COMPARISONS: u8 = 8;
const MAX_STOOD: usize = 1 << 17;

#[derive(Default)]
pub(super) struct Judgement {
    pub losses: Losses,
    /// To be recorded before the run is shown.
    pub stood: HashMap<ContentId, Stood>,
    /// Whether it has taken bytes that are yet to arrive to be equal to some that go.
    pub is_provisional: bool,
}

/// A version in the list of its path.
#[derive(Clone)]
struct Standing {
    history: HistoryId,
    number: u64,
    version: Version,
    /// When it was replaced, and when its path stopped being a file.
    until: Option<LogicalTime>,
    end: Option<LogicalTime>,
    /// Whether it is more than a copy of what an earlier holder of the name took along.
    is_own: bool,
}

/// A version that goes, unless another has equal bytes.
struct Suspect {
    history: HistoryId,
    old: Standing,
    policy: Policy,
    comparisons: u8,
}

pub(super) struct Guard<'a> {
    tables: &'a Tables,
    reader: &'a FileReader,
    ages: Ages<'a>,
    /// The state that is shown, and the wall clock then.
    last: (Summary, i64),
    shown: Places<'a>,
    coming: Places<'a>,
    /// Whether the source says that it has erased history since then.
    has_erased: bool,
    /// No directory can have had more history than this, of the versions that the replica knows of.
    most_history: u64,
    has_shorter_policy: bool,
    has_comparisons: bool,
    has_displaced: bool,
    has_stood: bool,
    suspects: Vec<Suspect>,
    judgement: Judgement,
}

fn end_of(side: Side, history: &PathHistory) -> Result<Option<LogicalTime>> {
    Ok(match history.fate {
        Fate::Live(ino) => match history.former.last() {
            Some(former)
                if side
                    .get::<Inode>(&ino)?
                    .is_some_and(|it| it.access.is_directory()) =>
            {
                Some(former.until)
            }
            _ => None,
        },
        Fate::Deleted { at, .. } | Fate::Moved { at, .. } => Some(at),
        Fate::Expired => Some(LogicalTime(0)),
    })
}

/// Those that may be the inode's.
fn histories_of(tables: &Tables, inode: &Inode) -> Result<BTreeSet<HistoryId>> {
    let mut found = BTreeSet::from_iter(inode.history());
    if let Some((directory, name)) = inode.path.clone()
        && let Some(Ok(parent)) = tables.get::<Inode>(&directory)?.map(|it| it.history())
    {
        found.extend(tables.get::<PathHistory>(&(parent, name))?.map(|it| it.id));
    }
    found.extend(tables.versions_with(inode.content())?.iter().map(|it| it.0));
    Ok(found)
}

fn are_equal(
    reader: &FileReader,
    tables: &Tables,
    pair: [ContentId; 2],
    size: Option<u64>,
) -> Option<bool> {
    let sizes = pair.map(|id| {
        tables
            .get::<Content>(&id)
            .ok()
            .flatten()
            .map(|it| it.layout.size())
    });
    let is_there =
        sizes[0].is_some() && sizes[0] == sizes[1] && size.is_none_or(|it| sizes[0] == Some(it));
    is_there.then(|| reader.compare(pair).is_ok_and(|(_, are_equal)| are_equal))
}

impl<'a> Guard<'a> {
    pub fn new(ages: Ages<'a>, reader: &'a FileReader, last: (Summary, i64)) -> Result<Guard<'a>> {
        let tables = ages.tables;
        let mut most_history = tables
            .get::<Counters>(&())?
            .unwrap_or_default()
            .extent_bytes;
        tables.each_staged::<Version, Error>(|_, new| {
            most_history = most_history.saturating_add(new.map_or(0, |it| it.allocated));
            Ok(())
        })?;
        Ok(Guard {
            tables,
            reader,
            ages,
            last,
            shown: Places::new(tables.shown()),
            coming: Places::new(tables.coming()),
            has_erased: tables.is_staged::<Erasures>(&())?,
            most_history,
            has_shorter_policy: false,
            has_comparisons: tables.any::<PendingComparison>(&())?,
            has_displaced: tables.any::<Displaced>(&())? || tables.is_staged::<Displaced>(&())?,
            has_stood: tables.any::<Stood>(&())?,
            suspects: Vec::new(),
            judgement: Judgement::default(),
        })
    }

    /// `go_on` is called now and then.
    pub fn judge(mut self, go_on: &mut dyn FnMut() -> Result<()>) -> Result<Judgement> {
        let (tables, last_id) = (self.tables, self.last.0.last_id);
        tables.each_staged::<Policy, Error>(|id, _| self.check_policy(id))?;
        tables.each_staged::<PolicyTerms, Error>(|id, _| {
            match tables.is_staged::<Policy>(&id)? {
                true => Ok(()),
                false => self.check_policy(id),
            }
        })?;
        tables.each_staged::<PathHistory, Error>(|key, new| {
            if let Some(id) = new.map(|it| it.id).filter(|it| it.0 <= last_id)
                && self.shown.row(id)?.is_some_and(|it| it.0.0 != key.0)
            {
                self.check_policy(id)?;
            }
            go_on()
        })?;
        let mut previous = None;
        tables.each_staged::<Version, Error>(|(id, _), _| {
            if previous.replace(id) != Some(id) && id.0 <= last_id {
                self.check_versions(id)?;
            }
            go_on()
        })?;
        tables.each_staged::<PathHistory, Error>(|key, _| {
            (tables.get::<PathHistory>(&key)?).map_or(Ok(()), |old| self.check_tree(old.id, go_on))
        })?;
        // A history is shown only while the inode that it names is there, whose owner decides its policy.
        tables.each_staged::<Inode, Error>(|ino, new| {
            let old = (ino.0 <= last_id)
                .then(|| tables.get::<Inode>(&ino))
                .transpose()?;
            let old = old
                .flatten()
                .filter(|old| new.is_none_or(|it| it.access.uid != old.access.uid));
            for id in old.map_or(Ok(BTreeSet::new()), |it| histories_of(tables, &it))? {
                if let Some((key, history)) = self.shown.row(id)?
                    && history.fate == Fate::Live(ino)
                    && !tables.is_staged::<PathHistory>(&key)?
                {
                    self.check_tree(id, go_on)?;
                }
            }
            go_on()
        })?;
        self.try_suspects()?;
        let (reader, judgement) = (self.reader, &mut self.judgement);
        let mut compare = |pair| {
            let found = are_equal(reader, tables, pair, None);
            judgement.is_provisional |= found.is_none();
            found.unwrap_or(true)
        };
        check_snapshots(
            tables,
            self.ages.now,
            &mut judgement.losses,
            &mut compare,
            go_on,
        )?;
        Ok(self.judgement)
    }

    fn check_policy(&mut self, id: HistoryId) -> Result<()> {
        if let Some((old, new)) = self.shown.find(id)?.zip(self.coming.find(id)?)
            && !new.retention.covers(&old.retention)
        {
            self.has_shorter_policy = true;
            (self.judgement.losses).add(self.shown.path(id)?, LossKind::Policy);
        }
        Ok(())
    }

    /// Checks a history whose row changes, and those below it that it would take along unseen.
    fn check_tree(&mut self, top: HistoryId, go_on: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        let (mut next, mut stack) = (Some(top), Vec::new());
        loop {
            go_on()?;
            if let Some(id) = next.take() {
                if !self.tables.is_staged::<Version>(&id)? {
                    self.check_versions(id)?;
                }
                if self.tables.any::<PathHistory>(&id)? && self.coming.find(id)?.is_none() {
                    stack.push((id, Name::default()));
                }
            }
            let Some(after) = stack.pop() else {
                return Ok(());
            };
            if let Some((key, below)) = self.shown.side.next::<PathHistory>(&after.0, &after)? {
                next = (!self.tables.is_staged::<PathHistory>(&key)?).then_some(below.id);
                stack.push(key);
            }
        }
    }

    fn standing(
        &self,
        side: Side,
        (history, end): (&PathHistory, Option<LogicalTime>),
        (number, version): (u64, Version),
        next: Option<&Version>,
    ) -> Result<Standing> {
        let mut replaced = next.map(|it| it.saved);
        if replaced.is_some() && self.has_displaced {
            replaced = replaced.max(side.get::<Displaced>(&version.content)?.map(|it| it.0));
        }
        let mut stood = Stood::default();
        if self.has_stood {
            stood = self.tables.get(&version.content)?.unwrap_or_default();
        }
        Ok(Standing {
            history: history.id,
            until: replaced
                .or(end)
                .map(|it| it.max(version.saved).max(stood.until)),
            end: end.map(|it| it.max(stood.end)),
            is_own: stood.is_last_copy || number + history.own_saves > history.last_number,
            number,
            version,
        })
    }

    /// The versions that a place lists, by their numbers.
    fn standings(&self, side: Side, place: &Place) -> Result<BTreeMap<u64, Standing>> {
        let (history, mut found) = (&place.history, BTreeMap::new());
        if place.is_listed() && history.last_number > 0 {
            let (end, versions) = (end_of(side, history)?, side.all::<Version>(&history.id)?);
            for (at, ((_, number), version)) in versions.iter().enumerate() {
                let next = versions.get(at + 1).map(|it| &it.1);
                let standing =
                    self.standing(side, (history, end), (*number, version.clone()), next)?;
                found.extend((*number <= history.last_number).then_some((*number, standing)));
            }
        }
        Ok(found)
    }

    /// A version among the coming rows, with its policy, if it will be listed.
    fn listed(
        &mut self,
        key: (HistoryId, u64),
        version: Version,
    ) -> Result<Option<(Standing, Policy)>> {
        let place = self.coming.find(key.0)?;
        let Some(place) = place.filter(|it| it.is_listed() && key.1 <= it.history.last_number)
        else {
            return Ok(None);
        };
        let side = self.coming.side;
        let (end, next) = (
            end_of(side, &place.history)?,
            side.next::<Version>(&key.0, &key)?,
        );
        let standing = self.standing(
            side,
            (&place.history, end),
            (key.1, version),
            next.as_ref().map(|it| &it.1),
        )?;
        Ok(Some((standing, place.policy)))
    }

    fn check_versions(&mut self, id: HistoryId) -> Result<()> {
        let Some(old_place) = self.shown.find(id)? else {
            return Ok(());
        };
        let olds = self.standings(self.shown.side, &old_place)?;
        let new_place = self.coming.find(id)?;
        let news = new_place
            .as_ref()
            .map(|it| self.standings(self.coming.side, it));
        let news = news.transpose()?.unwrap_or_default();
        let has_left = (olds.last_key_value()).is_some_and(|it| !news.contains_key(it.0));
        let is_unlisted = !new_place.as_ref().is_some_and(Place::is_listed);
        let mut lost = Vec::new();
        for (newer, old) in olds
            .values()
            .rev()
            .enumerate()
            .filter(|it| it.1.version.size > 0)
        {
            let in_place = news.get(&old.number);
            let same = in_place.filter(|it| it.version.content == old.version.content);
            match same.zip(new_place.as_ref()) {
                Some((new, _)) if old.is_own && !new.is_own => {
                    // It has been renamed away, and may have expired there as a deleted file.
                    let past = self.past_of(old, newer as u64, true, new_place.as_ref(), &news)?;
                    if self.ages.keeps(old_place.policy, &past) {
                        self.is_elsewhere(id, old, old_place.policy)?;
                    }
                    continue;
                }
                Some((new, place)) => {
                    self.note_survivor(id, (old, old_place.policy), (new, place.policy))?;
                    continue;
                }
                // A temporary name lists such copies only while it is in use.
                None if !old.is_own && is_unlisted && !self.has_erased => continue,
                None => {}
            }
            let past = self.past_of(old, newer as u64, has_left, new_place.as_ref(), &news)?;
            let is_capped = (old_place.policy.max_history).is_some_and(|it| it < self.most_history);
            let may_be_reclaimed = (old_place.policy.reclaim || is_capped) && !self.has_erased;
            if may_be_reclaimed
                || !self.ages.keeps(old_place.policy, &past)
                || self.is_elsewhere(id, old, old_place.policy)?
            {
                continue;
            }
            // Only a rename, or a merge after one, gives a version the content of an equal one.
            if !is_unlisted && in_place.is_none() && !self.has_comparisons {
                lost.push(old.version.allocated);
                continue;
            }
            self.suspects.push(Suspect {
                history: id,
                old: old.clone(),
                policy: old_place.policy,
                comparisons: 0,
            });
        }
        self.report_lost(id, &lost)?;
        match self.suspects.len() >= SUSPECTS_AT_ONCE {
            true => self.try_suspects(),
            false => Ok(()),
        }
    }

    /// What happened after the last run is known only from the source. If that says that it has merely followed
    /// its policies, it counts as having happened at once, since the rows that tell may have expired too.
    fn past_of(
        &mut self,
        old: &Standing,
        newer: u64,
        has_left: bool,
        place: Option<&Place>,
        news: &BTreeMap<u64, Standing>,
    ) -> Result<Past> {
        let side = self.coming.side;
        let end = place
            .map(|it| end_of(side, &it.history))
            .transpose()?
            .flatten();
        let next = news
            .range(old.number + 1..)
            .next()
            .map(|it| it.1.version.saved);
        let unseen = |stamp: Option<LogicalTime>| match stamp {
            _ if !self.has_erased => Ok(self.last.1),
            Some(stamp) => self.ages.time(stamp).map(|it| it.max(self.last.1)),
            None => Ok(self.ages.now),
        };
        let mut last_number = place.map_or(0, |it| it.history.last_number);
        // A file that is renamed to a new name keeps its numbers.
        if has_left
            && let Some((directory, name)) =
                side.get::<Inode>(&old.version.ino)?.and_then(|it| it.path)
            && let Some(Ok(parent)) = side.get::<Inode>(&directory)?.map(|it| it.history())
            && let Some(history) = side.get::<PathHistory>(&(parent, name))?
        {
            last_number = last_number.max(history.last_number);
        }
        Ok(Past {
            saved: self.ages.stated(old.version.saved)?,
            replaced: (old.until).map_or_else(|| unseen(next.or(end)), |it| self.ages.time(it))?,
            deleted: match old.end {
                Some(end) => Some(self.ages.time(end)?),
                None => (has_left || end.is_some() || !self.has_erased)
                    .then(|| unseen(end))
                    .transpose()?,
            },
            newer: newer.max(last_number.saturating_sub(old.number)),
        })
    }

    /// Whether another listed version will have the content.
    fn is_elsewhere(&mut self, id: HistoryId, old: &Standing, policy: Policy) -> Result<bool> {
        let mut best = None::<(Standing, Policy)>;
        let merit = |(it, own): &(Standing, Policy)| {
            (
                own.covers(policy),
                it.is_own,
                it.until.is_none(),
                it.end.is_none(),
                it.until,
            )
        };
        for (key, version) in self.coming.side.versions_with(old.version.content)? {
            let found = self.listed(key, version)?;
            best = best.into_iter().chain(found).max_by_key(merit);
        }
        let Some((new, own)) = best else {
            return Ok(false);
        };
        self.note_survivor(id, (old, policy), (&new, own))
            .map(|()| true)
    }

    /// Sees that a version which stays can go no sooner than it could before.
    fn note_survivor(
        &mut self,
        id: HistoryId,
        (old, old_policy): (&Standing, Policy),
        (new, new_policy): (&Standing, Policy),
    ) -> Result<()> {
        let unseen = LogicalTime(self.last.0.stamp.0 + 1);
        let [until, end] = [old.until, old.end].map(|it| it.unwrap_or(unseen));
        let is_aged = new.until.is_some_and(|it| it < until) || new.end.is_some_and(|it| it < end);
        let mut stood = Stood {
            is_last_copy: old.is_own && !new.is_own,
            ..Stood::default()
        };
        if is_aged {
            (stood.until, stood.end) = (until, end);
        }
        let is_unnoted = stood != Stood::default() && self.judgement.stood.len() >= MAX_STOOD;
        if stood != Stood::default() && !is_unnoted {
            let noted = self.judgement.stood.entry(new.version.content).or_default();
            *noted = noted.and(stood);
        }
        // A directory that has been named stands for the files that stay in it.
        let is_named = self.has_shorter_policy
            && (new.history, new.version.access.uid) == (id, old.version.access.uid);
        if is_unnoted || !(is_named || new_policy.covers(old_policy)) {
            (self.judgement.losses).add(self.shown.path(id)?, LossKind::Policy);
        }
        Ok(())
    }

    /// Seeks equal bytes for each suspect among the versions of its size that change, and reports the rest.
    fn try_suspects(&mut self) -> Result<()> {
        if self.suspects.is_empty() {
            return Ok(());
        }
        let suspects = std::mem::take(&mut self.suspects).into_iter();
        let mut suspects = BTreeMap::from_iter(
            suspects
                .enumerate()
                .map(|(at, it)| ((it.old.version.size, it.old.version.ino.0, at), it)),
        );
        let tables = self.tables;
        // Mostly it is a version of the same file, so those are tried first.
        for is_same_file in [true, false] {
            tables.each_staged::<Version, Error>(|key, version| {
                let Some(version) = version else {
                    return Ok(());
                };
                let inodes = if is_same_file {
                    [version.ino.0; 2]
                } else {
                    [0, u64::MAX]
                };
                let range = (version.size, inodes[0], 0)..=(version.size, inodes[1], usize::MAX);
                let near = suspects.range(range).take(COMPARISONS.into());
                let near = Vec::from_iter(
                    near.filter(|it| it.1.comparisons < COMPARISONS)
                        .map(|it| *it.0),
                );
                let listed = (!near.is_empty()).then(|| self.listed(key, version));
                let Some((new, policy)) = listed.transpose()?.flatten() else {
                    return Ok(());
                };
                for key in near {
                    let Some(mut suspect) = suspects.remove(&key) else {
                        continue;
                    };
                    let pair = [suspect.old.version.content, new.version.content];
                    let found = are_equal(self.reader, tables, pair, Some(key.0));
                    self.judgement.is_provisional |= found.is_none();
                    suspect.comparisons += 1;
                    match found {
                        Some(false) => _ = suspects.insert(key, suspect),
                        Some(true) => self.note_survivor(
                            suspect.history,
                            (&suspect.old, suspect.policy),
                            (&new, policy),
                        )?,
                        None => {}
                    }
                }
                Ok(())
            })?;
        }
        let mut lost = BTreeMap::<HistoryId, Vec<u64>>::new();
        for suspect in suspects.into_values() {
            (lost.entry(suspect.history).or_default()).push(suspect.old.version.allocated);
        }
        (lost.into_iter()).try_for_each(|(id, sizes)| self.report_lost(id, &sizes))
    }

    fn report_lost(&mut self, id: HistoryId, sizes: &[u64]) -> Result<()> {
        if !sizes.is_empty() {
            let (losses, count) = (&mut self.judgement.losses, sizes.len() as u64);
            losses.versions += count;
            losses.bytes = sizes
                .iter()
                .copied()
                .fold(losses.bytes, u64::saturating_add);
            losses.add(self.shown.path(id)?, LossKind::Versions(count));
        }
        Ok(())
    }
}
