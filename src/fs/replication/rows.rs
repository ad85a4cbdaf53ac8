//! Brings the replica's staged rows to one state of the source.
//!
//! The source's log says what has changed. Where there is none, all rows are compared in blocks, while the
//! source goes on changing, and the log then gives what changed meanwhile. A digest of all rows checks the result.

use std::collections::BTreeMap;

use serde_bytes::ByteBuf;

use super::messages::{END, Link, MAX_ITEMS, Reply, Request, malformed, out_of_turn, require};
use super::outcome::{Outcome, Progress};
use super::soundness::is_sound_row;
use super::state::{Site, refusal};
use crate::catalog::{RawChange, RawRow, Replica, Summary, Version, exactly, row_hash};
use crate::fs::error::Result;

const SLICE: usize = 256;
/// How often the source is asked for what has changed meanwhile.
const MAX_ROUNDS: usize = 16;
/// If a run breaks after more changed rows than this, the next compares them rather than take them again.
const MAX_REPEATED: usize = 32 << 10;

type Spans = Vec<(ByteBuf, ByteBuf)>;

pub(super) struct RowFetcher<'a> {
    pub site: &'a Site,
    pub link: &'a mut dyn Link,
    pub replica: &'a mut Replica,
}

/// Passes the rows of each span to `take`, a few at a time, with the keys between which they are all there are.
fn fetch_spans(
    link: &mut dyn Link,
    spans: Spans,
    mut take: impl FnMut([&[u8]; 2], Vec<RawRow>) -> Result<()>,
) -> Result<()> {
    link.send(&Request::Spans(spans.clone()))?;
    for (mut after, end) in spans {
        while after < end {
            let Reply::Span { through, rows } = link.receive()? else {
                return Err(out_of_turn());
            };
            let is_sorted = ([&after].into_iter().chain(rows.iter().map(|it| &it.0)))
                .is_sorted_by(|a, b| a < b);
            let is_closed = through == end || rows.last().is_some_and(|it| it.0 == through);
            let is_within = through <= end && rows.last().is_none_or(|it| it.0 <= through);
            require(is_closed && is_within && is_sorted, "rows out of order")?;
            let rows = rows
                .into_iter()
                .map(|it| (it.0.into_vec(), it.1.into_vec()));
            take([&after, &through], rows.collect())?;
            link.report(Progress::default())?;
            after = through;
        }
    }
    Ok(())
}

fn everything() -> Spans {
    vec![(ByteBuf::new(), END.to_vec().into())]
}

/// What a first run would bring. It changes nothing.
pub(super) fn count_rows(link: &mut dyn Link) -> Result<Outcome> {
    let mut outcome = Outcome::default();
    link.ask(&Request::Changes { since: None })?;
    fetch_spans(link, everything(), |_, rows| {
        outcome.rows += rows.len() as u64;
        for (key, value) in rows {
            if let Some((_, Some(version))) = exactly::<Version>(&key, Some(&value)) {
                outcome.new_versions += 1;
                outcome.version_bytes = outcome.version_bytes.saturating_add(version.allocated);
            }
        }
        Ok(())
    })?;
    Ok(outcome)
}

fn stage(site: &Site, rows: &[RawChange]) -> Result<()> {
    for rows in rows.chunks(SLICE) {
        if let Some((key, _)) = rows.iter().find(|it| !is_sound_row(&it.0, it.1.as_deref())) {
            let key = key[..key.len().min(300)].escape_ascii();
            return Err(malformed(&format!(
                "a row that no store could have, with the key {key}"
            )));
        }
        let sizes = rows
            .iter()
            .map(|it| it.0.len() + it.1.as_ref().map_or(0, Vec::len));
        site.grow(Vec::new(), sizes.sum::<usize>() as u64, |ns, _| {
            (rows.iter()).try_for_each(|(key, value)| ns.stage(key, value.as_deref()))
        })?;
    }
    Ok(())
}

/// Visits the replica's coming rows between two keys, a slice at a time.
fn each_slice(
    site: &Site,
    [after, through]: [&[u8]; 2],
    mut visit: impl FnMut(Vec<RawRow>) -> Result<()>,
) -> Result<()> {
    let mut after = after.to_vec();
    loop {
        let rows = (site.committer.namespace().catalog().coming()).rows(&after, through, SLICE)?;
        let next = rows.get(SLICE - 1).map(|it| it.0.clone());
        visit(rows)?;
        let Some(next) = next else { return Ok(()) };
        after = next;
    }
}

fn digest_between(site: &Site, span: [&[u8]; 2]) -> Result<u64> {
    let mut sum = 0;
    each_slice(site, span, |rows| {
        sum = (rows.iter().map(|it| row_hash(&it.0, &it.1))).fold(sum, u64::wrapping_add);
        Ok(())
    })?;
    Ok(sum)
}

/// Sees that the replica will have just these rows in the span.
fn replace(site: &Site, span: [&[u8]; 2], rows: Vec<RawRow>) -> Result<()> {
    let mut theirs = BTreeMap::from_iter(rows);
    each_slice(site, span, |ours| {
        let differing = ours.into_iter().filter_map(|(key, value)| {
            let wanted = theirs.remove(&key);
            (wanted != Some(value)).then_some((key, wanted))
        });
        stage(site, &Vec::from_iter(differing))
    })?;
    stage(
        site,
        &Vec::from_iter(theirs.into_iter().map(|it| (it.0, Some(it.1)))),
    )
}

impl RowFetcher<'_> {
    /// Returns the state, and the replica's wall clock when it asked for it.
    pub fn fetch(&mut self) -> Result<(Summary, i64)> {
        let (mut has_compared, mut repeated) = (false, 0);
        let mut since = self.replica.since;
        for _ in 0..MAX_ROUNDS {
            let asked = self.site.wall();
            let mut reply = self.link.ask(&Request::Changes { since })?;
            while let Reply::Rows(rows) = reply {
                require(!rows.is_empty(), "an empty list")?;
                repeated += rows.len();
                if repeated > MAX_REPEATED {
                    self.resume_from(None)?;
                }
                let rows = rows
                    .into_iter()
                    .map(|it| (it.0.into_vec(), it.1.map(ByteBuf::into_vec)));
                stage(self.site, &Vec::from_iter(rows))?;
                self.link.report(Progress::default())?;
                reply = self.link.receive()?;
            }
            since = match reply {
                Reply::Whole(summary) if self.has_digest(summary.digest, has_compared)? => {
                    (self.replica.reached, self.replica.since) =
                        (Some(summary.mark), Some(summary.sequence));
                    self.site.save(self.replica)?;
                    return Ok((summary, asked));
                }
                Reply::Whole(_) if has_compared => {
                    self.resume_from(None)?;
                    return Err(refusal(
                        "the rows that arrived do not have the digest that the source gave; \
                         unmount the source, delete its catalog, mount it and run this again",
                    ));
                }
                Reply::Whole(_) => None,
                Reply::Partial { sequence } => Some(sequence),
                Reply::Unknown { sequence, digest } => {
                    if !self.has_digest(digest, false)? {
                        self.resume_from(None)?;
                        self.compare()?;
                        has_compared = true;
                    }
                    Some(sequence)
                }
                _ => return Err(out_of_turn()),
            };
            repeated = 0;
            self.resume_from(since)?;
        }
        Err(refusal(
            "names on the source change faster than they can be sent; run this again when it is quieter",
        ))
    }

    fn resume_from(&mut self, since: Option<u64>) -> Result<()> {
        self.replica.since = since;
        self.site.save(self.replica)
    }

    /// Whether the coming rows have it. Unless `is_thorough`, the shown ones are taken to be as they arrived.
    fn has_digest(&mut self, wanted: u64, is_thorough: bool) -> Result<bool> {
        let Some((shown, _)) = self.replica.shown.filter(|_| !is_thorough) else {
            return Ok(digest_between(self.site, [&[], END])? == wanted);
        };
        let (mut digest, mut after) = (shown.digest, Vec::new());
        loop {
            self.link.report(Progress::default())?;
            let ns = self.site.committer.namespace();
            let rows = ns.catalog().staged_after(&after)?;
            if rows.is_empty() {
                return Ok(digest == wanted);
            }
            for (key, new) in rows {
                let hash = |value: Option<Vec<u8>>| value.map_or(0, |it| row_hash(&key, &it));
                digest =
                    (digest.wrapping_sub(hash(ns.catalog().raw(&key)?))).wrapping_add(hash(new));
                after = key;
            }
        }
    }

    fn compare(&mut self) -> Result<()> {
        let site = self.site;
        let take = |span: [&[u8]; 2], rows| replace(site, span, rows);
        let has_staged = !site
            .committer
            .namespace()
            .catalog()
            .staged_after(&[])?
            .is_empty();
        if self.replica.shown.is_none() && !has_staged {
            return fetch_spans(self.link, everything(), take);
        }
        let mut after = ByteBuf::new();
        while *after != END {
            let request = Request::Sums {
                after: after.clone(),
            };
            let Reply::Sums(sums) = self.link.ask(&request)? else {
                return Err(out_of_turn());
            };
            let is_full = sums.len() >= MAX_ITEMS / 4 || sums.last().is_some_and(|it| *it.0 == END);
            require(
                is_full && sums.len() <= MAX_ITEMS,
                "a list of the wrong length",
            )?;
            let mut spans = Spans::new();
            for (through, sum) in sums {
                require(after < through && **through <= *END, "rows out of order")?;
                if digest_between(site, [&after, &through])? != sum {
                    match spans.last_mut().filter(|it| it.1 == after) {
                        Some(last) => last.1 = through.clone(),
                        None => spans.push((after, through.clone())),
                    }
                }
                after = through;
            }
            self.link.report(Progress::default())?;
            if !spans.is_empty() {
                fetch_spans(self.link, spans, take)?;
            }
        }
        Ok(())
    }
}
