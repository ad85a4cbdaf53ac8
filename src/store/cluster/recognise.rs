//! Tells which node this is when its label is lost, by its journal or else by its shares.
//!
//! The answer is a label like the lost one. It is never written: the next epoch gives the node a new one.

use std::collections::BTreeMap;
use std::io;

use super::probe::ProbeResult;
use super::scan::JournalReader;
use crate::code::Symbol;
use crate::store::format::{Coder, FORMAT, Journal, Label, Ledger, Line, MAX_JOURNAL, Segment};
use crate::store::ids::{NodeId, StoreId};

/// How many shares are tried before a node is given up as a stranger.
const TRIES: usize = 8;

/// By the shares that its own journal gives it, or else by its place. A journal of format 1 may not
/// name its store, and then the label has the default id.
pub fn by_journal(found: &ProbeResult) -> io::Result<Option<Label>> {
    let Some(Line { ledger, head, .. }) = latest_line(found, 2 * MAX_JOURNAL)? else {
        return Ok(None);
    };
    let mut votes = BTreeMap::<NodeId, usize>::new();
    for (segment, index) in shares(found, &ledger) {
        *votes.entry(segment.shares[index].node).or_default() += 1;
    }
    let here = ledger.roster.at(&found.place);
    let votes = votes.into_iter();
    let most = votes.max_by_key(|&(id, count)| (count, Some(id) == here));
    let node = most.map(|(id, _)| id).or(here);
    let store = ledger.store.unwrap_or_default();
    Ok(node.map(|node| label(store, node, head.epoch, &ledger)))
}

/// The last record that a node's own journals have intact, in no more than their first `most` bytes together.
pub fn latest_line(found: &ProbeResult, mut most: u64) -> io::Result<Option<Line>> {
    let (mut reader, mut latest) = (JournalReader::new(found.cipher()), None);
    for (name, length) in found.files.iter().filter(|it| Journal::is_file(&it.0)) {
        let bytes = reader.read((name, most.min(*length)), |range| {
            let mut bytes = vec![0; (range.end - range.start) as usize];
            let count = found.node.read_at(name, range.start, &mut bytes)?;
            bytes.truncate(count);
            Ok(bytes)
        })?;
        most -= bytes.len() as u64;
        let lines = latest
            .into_iter()
            .chain(Journal::assemble(name, &[&bytes], found.cipher()));
        latest = lines.max_by_key(|journal| journal.head.rank());
    }
    Ok(latest.and_then(|it| Line::replay(&it, it.head)))
}

/// By a share that passes its checksums, which no other store's can.
pub fn by_shares(found: &ProbeResult, store: StoreId, ledger: &Ledger) -> Option<Label> {
    let is_genuine = |&(segment, share): &(&Segment, usize)| {
        segment.stripe(0).is_some_and(|stripe| {
            let mut framed = vec![0; stripe.framed()];
            let read = found.node.read_at(&segment.file(share), 0, &mut framed);
            let (symbol, cipher) = (Symbol { share, index: 0 }, found.cipher());
            read.is_ok()
                && Coder {
                    segment,
                    stripe,
                    cipher,
                }
                .is_intact(symbol, &framed)
        })
    };
    let (segment, index) = shares(found, ledger).take(TRIES).find(is_genuine)?;
    Some(label(store, segment.shares[index].node, 0, ledger))
}

/// The shares of the ledger that the node has files for.
fn shares<'a>(
    found: &ProbeResult,
    ledger: &'a Ledger,
) -> impl Iterator<Item = (&'a Segment, usize)> {
    found.files.iter().filter_map(|(name, _)| {
        let (id, index) = Segment::parse_file(name)?;
        let segment = ledger.segments.get(&id)?;
        (index < segment.shares.len()).then_some((&**segment, index))
    })
}

fn label(store: StoreId, node: NodeId, epoch: u64, ledger: &Ledger) -> Label {
    let members = ledger.roster.members.iter();
    Label {
        format: FORMAT,
        store,
        node,
        epoch,
        places: members.map(|(&id, it)| (id, it.place.clone())).collect(),
        keyring: ledger.keyring.clone(),
        ..Label::default()
    }
}
