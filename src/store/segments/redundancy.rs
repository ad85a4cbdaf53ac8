//! How many more nodes may be lost. Only whole shares on nodes that can be read count.

use crate::store::cluster::Members;
use crate::store::format::{Ledger, Segment};
use crate::store::ids::NodeId;

/// How many more of a segment's nodes may be lost.
pub fn margin(members: &Members, segment: &Segment) -> i64 {
    let holders = segment.holders().filter(|&id| members.is_connected(id));
    holders.count() as i64 - segment.needs() as i64
}

/// How many more nodes may be lost before a segment is, or the journal, or the means to write one.
pub fn tolerates(ledger: &Ledger, members: &Members) -> i64 {
    let (roster, is_there) = (members.roster(), |id: &NodeId| members.is_connected(*id));
    let journals = ledger.live.iter().copied().filter(is_there).count() as i64;
    let holders = roster.non_spares().filter(is_there).count() as i64;
    let coded = ledger.segments.values().filter(|it| it.end.stripes > 0);
    let margins = coded.map(|segment| margin(members, segment));
    let margins = margins.chain([journals - 1, holders - i64::from(roster.shape.data)]);
    margins.fold(roster.shape.parity.into(), i64::min)
}

/// Whether all that a node holds can be rebuilt. If not, it is waited for rather than replaced.
pub fn can_write_off(ledger: &Ledger, members: &Members, id: NodeId) -> bool {
    let mut shares = ledger.shares_on(id);
    shares.all(|(segment, _)| margin(members, segment) >= 0)
}
