//! Has the nodes hold ballast for bytes that are still in memory, and take back what they have spent.

use super::space::{room, share_cost};
use crate::code::Code;
use crate::node::Space;
use crate::store::cluster::Members;
use crate::store::format::Ledger;
use crate::store::ids::NodeId;
use crate::store::io::{Completion, Nodes};

/// The live nodes that may be given ballast now.
fn holders(members: &Members) -> Nodes {
    let mut nodes = members.live_among(members.roster().members.keys());
    nodes.retain(|_, node| !node.remote && members.require_writable().is_ok());
    nodes
}

/// Asks each node to hold room for so much data besides its reserve, and then to measure its disk.
pub fn start(ledger: &Ledger, members: &Members, bytes: u64) -> Vec<(NodeId, Completion<Space>)> {
    let share = Code::of(members.roster().shape).map_or(0, |code| share_cost(&code, bytes));
    let measurements = holders(members).into_iter().map(|(id, node)| {
        let (ballast, most) = (
            &node.handle.ballast,
            room(ledger, members, id).unwrap_or(0) / 2,
        );
        ballast.set_extra(share.min(most.max(ballast.extra())));
        (id, node.query(|it| it.ballast.adjust(&*it.node)))
    });
    measurements.collect()
}

/// Has each node that has room again take back the ballast that it spent.
pub fn top_up(members: &Members) {
    for (id, node) in holders(members) {
        let correction = members
            .space(id)
            .and_then(|it| node.handle.ballast.correction(it));
        // Trying again and again would keep an idle disk awake. The next commit tries.
        if correction.is_some() && !node.handle.ballast.was_refused() && node.reads.backlog() == 0 {
            node.query(|it| it.ballast.adjust(&*it.node));
        }
    }
}
