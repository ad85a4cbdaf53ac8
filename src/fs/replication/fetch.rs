//! Finds the contents that the staged rows name and the replica lacks, and asks the source for them.
//!
//! Compaction takes no content whose id is beyond the last that is shown, so what has arrived stays until its
//! run is shown. The few older ones that no shown row names are borrowed for as long as the run lasts.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;

use super::intake::Intake;
use super::messages::{
    FULL, Link, MAX_BOOKMARK_RUNS, MAX_CANDIDATES, MAX_ITEMS, Part, Reply, Request, Want,
    out_of_turn, require,
};
use super::outcome::{MAX_LISTED, Outcome, Progress};
use super::places::{Places, SHOWN_DEPTH, joined};
use super::state::Site;
use crate::catalog::{
    Body, Bookmark, Content, ContentId, HistoryId, Holder, Ino, Inode, PastInode, Row, Stood,
    Tables, Version,
};
use crate::fs::error::{Error, Result};
use crate::fs::namespace::{ContentHeader, Namespace};
use crate::fs::write::Loan;
use crate::store::StoreId;

/// A smaller file is sent again if its last version has gone from the source.
const WORTH_A_BOOKMARK: u64 = 256 << 10;
const REMEMBERED: usize = 1 << 20;

/// A staged row's reference to a content.
#[derive(Clone, Copy)]
struct Reference {
    content: ContentId,
    size: u64,
    allocated: u64,
    ino: Ino,
    version: Option<(HistoryId, u64)>,
}

/// What came of asking for all that is missing.
#[derive(Default)]
pub(super) struct Shortfall {
    /// The source has dropped some since it sent the rows.
    pub has_gone: bool,
    /// Some edits did not fit their bases.
    pub has_failed: bool,
}

pub(super) struct ContentFetcher<'a> {
    site: &'a Site,
    source: StoreId,
    takes_damage: bool,
    loan: Loan<'a>,
    borrowed: HashSet<ContentId>,
    /// Those that this sweep has asked for.
    asked: HashMap<ContentId, u64>,
    batch: Vec<(Want, Reference)>,
    batch_bytes: usize,
    progress: Progress,
    shortfall: Shortfall,
}

/// Visits every reference, the versions of each path first and in their order.
fn each_reference(site: &Site, visit: &mut dyn FnMut(Reference) -> Result<()>) -> Result<()> {
    fn each<R: Row>(
        site: &Site,
        visit: &mut dyn FnMut(Reference) -> Result<()>,
        reference: impl Fn(R::Key, R) -> Option<Reference>,
    ) -> Result<()> {
        let mut after = None;
        loop {
            let rows = site
                .committer
                .namespace()
                .catalog()
                .staged::<R>(&(), after.as_ref())?;
            after = rows.last().map(|it| it.0.clone());
            let references = rows
                .into_iter()
                .filter_map(|(key, row)| reference(key, row?));
            references
                .filter(|it| it.size > 0)
                .try_for_each(&mut *visit)?;
            if after.is_none() {
                return Ok(());
            }
        }
    }
    let of_inode = |ino, inode: Inode| match inode.body {
        Body::File {
            content,
            size,
            allocated,
        } => Some(Reference {
            content,
            size,
            allocated,
            ino,
            version: None,
        }),
        _ => None,
    };
    each(site, visit, |key, it: Version| {
        Some(Reference {
            content: it.content,
            size: it.size,
            allocated: it.allocated,
            ino: it.ino,
            version: Some(key),
        })
    })?;
    each(site, visit, of_inode)?;
    each(site, visit, |(ino, _), it: PastInode| {
        of_inode(ino, it.inode)
    })
}

/// What the file held before, as far as the rows tell.
fn previous_of(tables: &Tables, reference: &Reference) -> Result<ContentId> {
    // Some programs empty a file in one save and fill it in the next.
    let mut key = reference.version;
    for _ in 0..2 {
        let Some((history, number)) = key.filter(|it| it.1 > 1) else {
            break;
        };
        let before = tables
            .coming()
            .floor::<Version>(&history, &(history, number - 1))?;
        if let Some((_, version)) = before.as_ref().filter(|it| it.1.size > 0) {
            return Ok(version.content);
        }
        key = before.map(|it| it.0);
    }
    if let Some(inode) = tables.get::<Inode>(&reference.ino)? {
        return Ok(inode.content());
    }
    let shown = reference.version.map(|it| tables.last::<Version>(&it.0));
    Ok(shown
        .transpose()?
        .flatten()
        .map_or(ContentId(0), |it| it.1.content))
}

/// The path and the number by which the user knows it. A name that was renamed away has only a copy of a version.
fn name_of(tables: &Tables, reference: &Reference) -> Result<(OsString, Option<u64>)> {
    let Some(mut key) = reference.version else {
        return Ok((path_of(tables, reference)?, None));
    };
    let mut places = Places::new(tables.coming());
    for (other, _) in tables.coming().versions_with(reference.content)? {
        if places.find(other.0)?.is_some_and(|it| it.is_listed()) {
            key = other;
            break;
        }
    }
    Ok((places.path(key.0)?.into(), Some(key.1)))
}

fn path_of(tables: &Tables, reference: &Reference) -> Result<OsString> {
    let (mut names, mut ino) = (Vec::new(), reference.ino);
    while names.len() < SHOWN_DEPTH
        && let Some((directory, name)) = tables.coming().get::<Inode>(&ino)?.and_then(|it| it.path)
    {
        names.push(name);
        ino = directory;
    }
    Ok(match names.is_empty() {
        true => "a deleted file that a snapshot holds, or that waits for `varvefs compact`".into(),
        false => joined(&names).into(),
    })
}

/// Whatever is an edit of it is laid out whole.
fn remove_content(ns: &mut Namespace, id: ContentId) -> Result<()> {
    for holder in ns.catalog().holders_of(id)? {
        if let Holder::Edit(edit) = holder
            && let Some(content) = ns.catalog().get::<Content>(&edit)?
        {
            ns.replace_content(edit, content, true)?;
        }
    }
    ns.remove_row::<Content>(&id);
    ns.forget_layout(id);
    ns.note_garbage();
    Ok(())
}

impl<'a> ContentFetcher<'a> {
    pub fn new(site: &'a Site, source: StoreId, takes_damage: bool) -> ContentFetcher<'a> {
        ContentFetcher {
            site,
            source,
            takes_damage,
            loan: site.committer.loan(),
            borrowed: HashSet::new(),
            asked: HashMap::new(),
            batch: Vec::new(),
            batch_bytes: 0,
            progress: Progress::default(),
            shortfall: Shortfall::default(),
        }
    }

    pub fn progress(&self) -> Progress {
        self.progress
    }

    /// How many bytes of the content the replica has. `None` if compaction may be taking it.
    fn held(&self, id: ContentId) -> Result<Option<u64>> {
        let ns = self.site.committer.namespace();
        let is_kept = id.0 > ns.counters().last_id
            || self.borrowed.contains(&id)
            || ns.catalog().is_referred_to(id)?;
        let content = is_kept
            .then(|| ns.catalog().get::<Content>(&id))
            .transpose()?;
        Ok(content.map(|it| it.map_or(0, |it| it.layout.size())))
    }

    /// How many of its bytes an edit may copy.
    fn usable(&self, id: ContentId) -> Result<u64> {
        let stood = self
            .site
            .committer
            .namespace()
            .catalog()
            .get::<Stood>(&id)?;
        let held = self
            .held(id)?
            .filter(|_| !stood.is_some_and(|it| it.is_damaged));
        Ok(held.unwrap_or(0))
    }

    /// As `held`, after seeing that compaction leaves the content alone.
    fn hold(&mut self, reference: &Reference) -> Result<u64> {
        let id = reference.content;
        let held = match self.held(id)? {
            Some(held) => held,
            None => {
                let _between_passes = self.site.compactor.hold_off();
                self.loan.add(id);
                self.borrowed.insert(id);
                self.site.committer.change(|ns| {
                    ns.forget_layouts();
                    match ns.resolve(id) {
                        // It is not there, or an interrupted pass has taken its base.
                        Err(error) if error.is_unavailable() => {
                            ns.remove_if_present::<Content>(&id).map(|()| 0)
                        }
                        resolved => resolved.map(|it| it.layout.size()),
                    }
                })?
            }
        };
        let is_shown = || self.site.committer.namespace().catalog().is_referred_to(id);
        let fits = held == reference.size || (held < reference.size && (held == 0 || !is_shown()?));
        require(fits, "two sizes for one version")?;
        Ok(held)
    }

    /// Whether this sweep has not met the content yet.
    fn is_first(&mut self, reference: &Reference) -> Result<bool> {
        let size = self.asked.insert(reference.content, reference.size);
        require(
            size.is_none_or(|it| it == reference.size),
            "two sizes for one version",
        )?;
        Ok(size.is_none())
    }

    /// The bytes of the versions that are missing, if any are.
    pub fn count_missing(&mut self, link: &mut dyn Link) -> Result<Option<u64>> {
        let mut missing = None::<u64>;
        each_reference(self.site, &mut |reference| {
            let left = reference.size - self.hold(&reference)?;
            if self.asked.len() >= REMEMBERED {
                self.asked.clear();
            }
            if left > 0 && self.is_first(&reference)? {
                missing = Some(
                    missing
                        .unwrap_or(0)
                        .saturating_add(left.min(reference.allocated)),
                );
            }
            link.report(self.progress)
        })?;
        self.asked = HashMap::new();
        self.progress.total = self.progress.done.saturating_add(missing.unwrap_or(0));
        Ok(missing)
    }

    /// Asks once for each content that is missing. With `is_plain`, none comes as an edit.
    pub fn sweep(
        &mut self,
        link: &mut dyn Link,
        is_plain: bool,
        outcome: &mut Outcome,
    ) -> Result<Shortfall> {
        if !self.takes_damage {
            (outcome.damaged, outcome.damaged_versions) = (Vec::new(), 0);
        }
        each_reference(self.site, &mut |reference| {
            let from = self.hold(&reference)?;
            if from < reference.size && self.is_first(&reference)? {
                self.want(reference, from, is_plain)?;
            }
            if self.batch.len() == MAX_ITEMS || self.batch_bytes >= FULL {
                self.fetch_batch(link, outcome)?;
            }
            link.report(self.progress)
        })?;
        self.fetch_batch(link, outcome)?;
        self.asked = HashMap::new();
        Ok(std::mem::take(&mut self.shortfall))
    }

    /// Removes what earlier runs have brought and this one does not name.
    pub fn drop_unwanted(&self) -> Result<()> {
        let committer = &self.site.committer;
        let has_version = |ns: &Namespace, id| {
            Ok::<_, Error>(!ns.catalog().coming().versions_with(id)?.is_empty())
        };
        let mut others = HashSet::new();
        each_reference(self.site, &mut |it| {
            if it.version.is_none() && !has_version(&committer.namespace(), it.content)? {
                others.insert(it.content);
            }
            Ok(())
        })?;
        let _between_passes = self.site.compactor.hold_off();
        let mut after = ContentId(committer.namespace().counters().last_id);
        loop {
            let ids =
                (committer.namespace().catalog()).slice::<ContentHeader>(&(), Some(&after))?;
            if ids.is_empty() {
                return Ok(());
            }
            for (id, _) in ids {
                after = id;
                committer.change(|ns| {
                    if !others.contains(&id) && !has_version(ns, id)? {
                        remove_content(ns, id)?;
                    }
                    Ok(())
                })?;
            }
        }
    }

    fn want(&mut self, reference: Reference, from: u64, is_plain: bool) -> Result<()> {
        let ns = self.site.committer.namespace();
        let (tables, is_large) = (ns.catalog(), reference.size >= WORTH_A_BOOKMARK);
        let bookmark = is_large
            .then(|| tables.get::<Bookmark>(&reference.ino))
            .transpose()?;
        let bookmark = bookmark
            .flatten()
            .filter(|it| it.source == self.source && !is_plain);
        let inode = is_large
            .then(|| tables.coming().get::<Inode>(&reference.ino))
            .transpose()?;
        self.batch_bytes += bookmark
            .as_ref()
            .map_or(0, |it| size_of_val(it.layout.runs()));
        let want = Want {
            content: reference.content,
            size: reference.size,
            from,
            previous: previous_of(tables, &reference)?,
            bookmark: bookmark.map(|it| (it.content, it.layout)),
            wants_bookmark: inode
                .flatten()
                .is_some_and(|it| it.content() == reference.content),
            is_plain,
            takes_damage: self.takes_damage,
        };
        self.batch.push((want, reference));
        Ok(())
    }

    fn fetch_batch(&mut self, link: &mut dyn Link, outcome: &mut Outcome) -> Result<()> {
        let batch = std::mem::take(&mut self.batch);
        self.batch_bytes = 0;
        if batch.is_empty() {
            return Ok(());
        }
        let offer = Request::Offer(batch.iter().map(|it| it.0.clone()).collect());
        let Reply::Candidates(candidates) = link.ask(&offer)? else {
            return Err(out_of_turn());
        };
        require(
            candidates.len() <= MAX_CANDIDATES,
            "a list of the wrong length",
        )?;
        let held = candidates.iter().map(|id| self.usable(*id));
        let held = held.collect::<Result<Vec<_>>>()?;
        let mut bases = HashMap::from_iter(candidates.into_iter().zip(held.iter().copied()));
        link.send(&Request::Send(held))?;
        let mut parts = Vec::new().into_iter();
        for (want, reference) in &batch {
            let mut intake = Intake::new(want.content, want.size, want.from);
            let mut next = |link: &mut dyn Link| {
                if parts.len() == 0
                    && let Reply::Parts(more) = link.receive()?
                {
                    parts = more.into_iter();
                }
                parts.next().ok_or_else(out_of_turn)
            };
            let received = self.receive(
                link,
                &mut next,
                (want, reference),
                &mut intake,
                &bases,
                outcome,
            );
            // What has arrived is kept, whatever has become of the rest.
            let flushed = intake.flush(self.site);
            received.and(flushed)?;
            self.shortfall.has_failed |= intake.has_failed;
            if intake.offset == want.size && !intake.has_failed {
                bases.insert(want.content, want.size);
                self.asked.remove(&want.content);
            }
        }
        require(
            parts.len() == 0 && link.receive()? == Reply::Done,
            "more than was asked for",
        )
    }

    fn receive(
        &mut self,
        link: &mut dyn Link,
        next: &mut dyn FnMut(&mut dyn Link) -> Result<Part>,
        (want, reference): (&Want, &Reference),
        intake: &mut Intake,
        bases: &HashMap<ContentId, u64>,
        outcome: &mut Outcome,
    ) -> Result<()> {
        let (mut may_bookmark, done) = (want.wants_bookmark, self.progress.done);
        let mut is_damaged = false;
        while intake.offset < want.size {
            match next(link)? {
                Part::Bookmark(layout) if std::mem::take(&mut may_bookmark) => {
                    require(
                        layout.runs().len() <= MAX_BOOKMARK_RUNS,
                        "too long a bookmark",
                    )?;
                    let rows = size_of_val(layout.runs()) as u64;
                    let (source, content) = (self.source, want.content);
                    let bookmark = Bookmark {
                        source,
                        content,
                        layout,
                    };
                    self.site.grow(Vec::new(), rows, |ns, _| {
                        ns.put_row(&reference.ino, &bookmark);
                        Ok(())
                    })?;
                }
                Part::Bookmark(_) => return Err(out_of_turn()),
                Part::Edit(edit) => {
                    outcome.new_bytes += edit.bytes.len() as u64;
                    intake.take(self.site, edit, bases)?;
                    let arrived = (intake.offset - want.from).min(reference.allocated);
                    self.progress.done = done.saturating_add(arrived);
                    link.report(self.progress)?;
                }
                Part::Gone => {
                    self.shortfall.has_gone = true;
                    break;
                }
                Part::Damaged => {
                    is_damaged = true;
                    break;
                }
                Part::Lost(length) if want.takes_damage => {
                    is_damaged = true;
                    intake.take_lost(self.site, length)?;
                }
                Part::Lost(_) => return Err(out_of_turn()),
            }
        }
        outcome.damaged_versions += u64::from(is_damaged);
        if is_damaged && outcome.damaged.len() < MAX_LISTED {
            let name = name_of(self.site.committer.namespace().catalog(), reference)?;
            outcome.damaged.push(name);
        }
        Ok(())
    }
}
