//! Scrub: reads every share, label and journal, and writes again those that are wrong.
//!
//! What it has rewritten is synced before it returns.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::store::cluster::JournalScan;
use crate::store::commit::Writer;
use crate::store::error::Result;
use crate::store::format::{LABEL, Label, MAX_LABEL, Segment};
use crate::store::ids::SegmentId;
use crate::store::io::{NodeHandle, SLOW};
use crate::store::segments::{SegmentView, Segments, StripeCheck};

const READ_AHEAD: u64 = 2 << 20;

#[derive(Clone, Debug, Default)]
pub struct Findings {
    /// How many shares of stripes were rewritten.
    pub healed: u64,
    /// The offsets in the segment that cannot be decoded. Some of their bytes may still be right.
    pub lost: Vec<Range<u64>>,
}

/// Memory may hold good bytes of a share that has rotted on its disk. A slow node is not waited for.
fn drop_cached_shares(view: &SegmentView) {
    let drops = view
        .nodes
        .iter()
        .enumerate()
        .filter_map(|(share, node)| Some(node.as_ref()?.drop_cache(view.segment.file(share))));
    (Vec::from_iter(drops).iter()).for_each(|it| _ = it.poll(SLOW));
}

/// `last_resort` may complete a stripe that does not decode.
pub fn scrub_segment(
    segments: &Segments,
    id: SegmentId,
    last_resort: &dyn Fn(&Segment, &mut StripeCheck),
    progress: &mut dyn FnMut(u64) -> bool,
) -> Findings {
    let (mut findings, mut touched, mut fetched) = (Findings::default(), BTreeSet::new(), 0);
    segments.view(id).inspect(drop_cached_shares);
    for index in 0.. {
        let Some(view) = segments.view(id) else {
            // The segment has been dropped, so nothing in it is missed.
            findings.lost.clear();
            return findings;
        };
        let Some(stripe) = view.segment.stripe(index) else {
            break;
        };
        if stripe.start.file + READ_AHEAD > fetched {
            let ahead = fetched..stripe.start.file + 2 * READ_AHEAD;
            (0..view.nodes.len()).for_each(|share| view.prefetch_share(share, ahead.clone()));
            fetched = ahead.end;
        }
        let mut check = segments.check_stripe(&view, stripe);
        if !check.decodes() {
            last_resort(&view.segment, &mut check);
        }
        let healed = segments.heal(&view, &check);
        findings.healed += healed.len() as u64;
        touched.extend(healed);
        let lost = check.decoded.lost.into_iter();
        (findings.lost).extend(lost.flat_map(|it| view.segment.offsets_of(&stripe, it)));
        if !progress(stripe.length.into()) {
            break;
        }
    }
    segments.cluster().sync_nodes(touched);
    findings.lost.sort_by_key(|range| range.start);
    findings.lost.dedup_by(|next, range| {
        let adjoins = range.end == next.start;
        adjoins.then(|| range.end = next.end).is_some()
    });
    findings
}

/// Returns how many labels and journals were bad.
pub fn scrub_records(writer: &mut Writer) -> Result<u64> {
    let (cluster, journal) = (writer.segments().cluster(), writer.journal());
    let (nodes, journaled) = {
        let (table, members) = writer.segments().lock();
        let nodes = members.live_among(members.peers().keys());
        (nodes, table.ledger().live.clone())
    };
    if !cluster.is_writable() {
        return Ok(0);
    }
    let read_label = |handle: &NodeHandle| {
        handle.node.drop_cache(LABEL);
        let files = handle.node.list()?;
        let length = files.iter().find(|(name, _)| name == LABEL);
        handle.read(LABEL, 0..length.map_or(0, |file| file.1).min(MAX_LABEL))
    };
    let labels = Vec::from_iter(nodes.iter().map(|(&id, node)| (id, node.query(read_label))));
    let (timeout, mut bad) = (cluster.environment().timeout(), 0);
    let drops = nodes.values().map(|it| it.drop_cache(journal.file.clone()));
    (Vec::from_iter(drops).iter()).for_each(|it| _ = it.poll(SLOW));
    let scan = JournalScan::of(&nodes, timeout, cluster.environment().cipher.clone());
    for (id, label) in labels {
        let label = label.wait(timeout).unwrap_or_default();
        let is_right = |it: Label| {
            (it.store, it.node) == (cluster.id(), id) && it.encode(cluster.cipher()) == label
        };
        let has_label = Label::decode(&label, cluster.cipher()).is_ok_and(is_right);
        let intact = scan.common_prefix(id, journal);
        let has_journal = !journaled.contains(&id) || intact == journal.bytes.len();
        if !has_label || !has_journal {
            bad += u64::from(!has_label) + u64::from(!has_journal);
            cluster.lock().report_bad_records(id, intact);
        }
    }
    if bad > 0 {
        writer.commit_empty(None)?;
    }
    Ok(bad)
}
