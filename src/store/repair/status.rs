//! How safe the data is at this moment, as far as the last probe knows. Nothing here asks a node.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use crate::node::{printable, versioning_warning};
use crate::store::cluster::{Cluster, Members};
use crate::store::format::{LastScrub, Ledger, Member, Role, Segment, Share};
use crate::store::ids::NodeId;
use crate::store::segments::{
    Disk, SegmentTable, can_survive_rack_loss, margin, most_in_a_rack, room, tolerates,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    /// All data has its full parity.
    Healthy,
    Degraded,
    Repairing,
    /// Some data cannot be read.
    Failed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum NodeState {
    Online,
    Missing,
    Stale,
    Failing,
    Spare,
    Draining,
    /// It is sound and can be read, but is left behind until its disk has room.
    Full,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub state: Health,
    /// How many more nodes may be lost before the worst-placed data is. Negative if it is.
    pub tolerates: i64,
    pub repair: Option<RepairStatus>,
    pub nodes: Vec<NodeStatus>,
    pub store: String,
    pub code: String,
    pub data: u8,
    pub parity: u8,
    pub writable: bool,
    #[serde(default)]
    pub encrypted: bool,
    /// `None` without racks.
    pub survives_rack_loss: Option<bool>,
    /// What repairs have read from their helpers since the mount.
    pub repair_read_bytes: u64,
    /// What they would have moved if each helper could combine its symbols before sending them.
    pub repair_moved_bytes: u64,
    pub last_scrub: Option<LastScrub>,
    /// Whether this mount has met damage beyond parity since then.
    #[serde(default)]
    pub met_damage: bool,
    /// The data that a reshape has yet to rewrite. Known only while the store is mounted.
    #[serde(default)]
    pub reshape_remaining_bytes: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct RepairStatus {
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub seconds_left: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeStatus {
    pub id: String,
    pub path: String,
    pub state: NodeState,
    pub rack: Option<String>,
    pub used_bytes: u64,
    pub free_bytes: u64,
    pub total_bytes: u64,
    /// What shares may still take: its part of the free bytes, less its reserve.
    #[serde(default)]
    pub room_bytes: u64,
    /// Whether it has next to no room for shares, in whatever state it is.
    #[serde(default)]
    pub full: bool,
    pub read_bytes: u64,
    pub written_bytes: u64,
    /// Since it joined the store.
    pub errors: u64,
    /// Those of them that came since the mount.
    #[serde(default)]
    pub recent_errors: u64,
    /// Its part of its disk's size when it was last here.
    pub last_known_bytes: Option<u64>,
    /// Where it was found with changes that this mount lacks. Nothing there is changed.
    pub left_alone: Option<String>,
    /// The absent node that is to replace it. Until that is back, it keeps its data.
    pub waits_for: Option<String>,
    /// Its files that no record accounts for. They are never removed.
    #[serde(default)]
    pub unexplained: Vec<String>,
    /// What lies on it whole, in the columns of archives.
    #[serde(default)]
    pub archived_bytes: u64,
    /// Whether it is a bucket with versioning, which can keep what is deleted.
    #[serde(default)]
    pub versioned: bool,
}

impl Status {
    /// Whether too many nodes are gone, or a read or the last scrub has met what parity cannot heal.
    pub fn has_known_damage(&self) -> bool {
        self.state == Health::Failed
            || self.met_damage
            || self.last_scrub.is_some_and(|it| it.damaged > 0)
    }

    /// A warning for each node where forgotten bytes can stay.
    pub fn versioning_warnings(&self) -> impl Iterator<Item = String> {
        let versioned = self.nodes.iter().filter(|node| node.versioned);
        versioned.map(|node| versioning_warning(printable(node.path.as_ref())))
    }

    /// `traffic` is what repairs have read, and what they would have moved.
    pub(super) fn of(
        cluster: &Cluster,
        (table, members): (&SegmentTable, &Members),
        repair: Option<RepairStatus>,
        traffic: (u64, u64),
    ) -> Status {
        let (ledger, roster) = (table.ledger(), members.roster());
        // A lost node is not shown beside the one that has taken its place.
        let is_shown = |id, place| members.is_connected(id) || roster.at(place) == Some(id);
        let all = roster.members.iter();
        let shown = all.filter(|&(&id, member)| is_shown(id, &member.place));
        let nodes = shown.map(|(&id, member)| node_status(table, members, id, member));
        let tolerates = tolerates(ledger, members);
        let is_out = |id| members.peers()[&id].away_since.is_some() || !ledger.live.contains(&id);
        let segments = || ledger.segments.values();
        let parity = |segment: &Segment| segment.code.shape().parity;
        let has_full_parity = segments().all(|it| margin(members, it) == i64::from(parity(it)));
        let is_spread = |it: &Segment| most_in_a_rack(roster, it.nodes()) <= parity(it).into();
        // Only a mount knows which segments hold a checkpoint, whose shape is another anyway.
        let known = table.reserve().is_known().then(|| table.list());
        let to_rewrite = known
            .iter()
            .flatten()
            .filter(|it| it.lacks_shape(roster.shape));
        Status {
            state: match () {
                _ if tolerates < 0 => Health::Failed,
                _ if has_full_parity && !roster.data_nodes().any(is_out) => Health::Healthy,
                _ if repair.is_some() => Health::Repairing,
                _ => Health::Degraded,
            },
            tolerates,
            repair,
            nodes: nodes.collect(),
            store: cluster.id().to_string(),
            code: roster.shape.family.to_string(),
            data: roster.shape.data,
            parity: roster.shape.parity,
            writable: cluster.is_writable(),
            encrypted: ledger.keyring.is_some(),
            survives_rack_loss: can_survive_rack_loss(roster)
                .map(|can| can && segments().all(|it| is_spread(it))),
            repair_read_bytes: traffic.0,
            repair_moved_bytes: traffic.1,
            met_damage: table.has_met_damage(),
            last_scrub: ledger.notes.last_scrub(),
            reshape_remaining_bytes: to_rewrite.map(|it| it.length).sum(),
        }
    }
}

fn node_status(table: &SegmentTable, members: &Members, id: NodeId, member: &Member) -> NodeStatus {
    let (ledger, peer, space) = (table.ledger(), &members.peers()[&id], members.space(id));
    let has_journal = ledger.live.contains(&id);
    let mut others = ledger.roster.members.iter();
    let is_behind = !has_journal
        || others.any(|(&old, other)| other.successor() == Some(id) && ledger.bytes_on(old) > 0)
        || ledger.shares_on(id).any(|(it, share)| !it.is_whole(&share));
    let shares = ledger.shares_on(id);
    let shares = shares.map(|(segment, share)| segment.boundary(share.stripes).file);
    let place = members.connection(id).map_or(&member.place, |it| &it.place);
    let room = room(ledger, members, id);
    // Writers stop at the store's reserve, so the room of a full disk is seldom nothing.
    let little = Disk::of(members, id).map_or(0, |disk| (disk.size / 32).min(32 << 20));
    let listed = ledger.unexplained.get(&id).into_iter().flatten();
    let mut unexplained = BTreeSet::from_iter(listed.chain(&peer.unexplained));
    // One that is merely longer than its segment must not be offered for deletion.
    unexplained.retain(|name| table.segment_of(id, name).is_none());
    NodeStatus {
        archived_bytes: archived_on(ledger, id),
        versioned: (members.connection(id)).is_some_and(|it| it.handle.node.is_versioned()),
        id: format!("{:08x}", id.0),
        path: place.0.to_string_lossy().into_owned(),
        state: match member.role {
            _ if peer.connection.is_none() => NodeState::Missing,
            Role::Draining { .. } => NodeState::Draining,
            _ if members.is_failing(id) => NodeState::Failing,
            _ if peer.is_full => NodeState::Full,
            _ if peer.away_since.is_some() => NodeState::Failing,
            Role::Spare => NodeState::Spare,
            _ if is_behind => NodeState::Stale,
            _ => NodeState::Online,
        },
        rack: member.rack.clone(),
        used_bytes: u64::from(has_journal) * table.head().end as u64 + shares.sum::<u64>(),
        free_bytes: space.map_or(0, |space| space.free),
        total_bytes: space.map_or(0, |space| space.total),
        room_bytes: room.unwrap_or(0),
        full: room.is_some_and(|room| room <= little || peer.is_full),
        read_bytes: peer.counters.read_bytes.load(Relaxed),
        written_bytes: peer.counters.written_bytes.load(Relaxed),
        errors: peer.errors(),
        recent_errors: peer.counters.errors.load(Relaxed),
        last_known_bytes: ledger.notes.size(id).map(|size| size.total),
        left_alone: (peer.left_alone.as_ref()).map(|place| place.0.to_string_lossy().into_owned()),
        waits_for: (members.awaited_successor(id)).map(|it| {
            members.roster().members[&it]
                .place
                .0
                .to_string_lossy()
                .into_owned()
        }),
        unexplained: unexplained.into_iter().cloned().collect(),
    }
}

/// The bytes of files that lie whole on a node.
pub(super) fn archived_on(ledger: &Ledger, id: NodeId) -> u64 {
    let column = |(it, index, share): (&Segment, usize, Share)| {
        let length = it.columns.as_ref()?.lengths.get(index).copied();
        length.filter(|_| share.node == id)
    };
    ledger.shares().filter_map(column).sum()
}
