//! Entry points for fuzzing what the store reads from nodes. Each makes the checksums right, so that
//! the input reaches what lies behind them.

use std::sync::Arc;

use twox_hash::XxHash3_64;

use super::format::{Change, Coder, CommitWatermark, Journal, LABEL, Label, Ledger, Record};
use super::format::{FORMAT, Line, Member, Note, Role, Roster, Segment, Share};
use super::ids::NodeId;
use super::{Blueprint, Environment, OpenOptions, Position, SegmentId, Store, StoreId, Tuning};
use crate::code::{Code, Family, Shape};
use crate::crypto::{Cipher, Keyring};
use crate::node::sim::World;
use crate::node::{Connector, Place};

const SHAPE: Shape = Shape {
    family: Family::Sec,
    data: 2,
    parity: 1,
    helpers: 2,
};

fn places() -> Vec<(NodeId, Place)> {
    Vec::from_iter((0..3).map(|id| (NodeId(id), Place(format!("/{id}").into()))))
}

fn sound_label(node: NodeId) -> Label {
    let watermark = CommitWatermark::default();
    Label {
        format: FORMAT,
        store: StoreId::default(),
        node,
        epoch: 1,
        places: places(),
        watermark: watermark.share(watermark.raised_to(1), node.0 as usize, 3, 2),
        ..Label::default()
    }
}

fn sound_epoch() -> Change {
    let member = |(id, place): (NodeId, Place)| {
        let member = Member {
            anchor: place.0.clone(),
            place,
            rack: None,
            role: Role::Active,
            votes: true,
        };
        (id, member)
    };
    Change::Epoch {
        roster: Roster {
            shape: SHAPE,
            members: places().into_iter().map(member).collect(),
        },
        live: (0..3).map(NodeId).collect(),
        next_segment: SegmentId(1),
    }
}

/// A sound first record, and one more for each list of changes.
fn journal_of(records: Vec<Vec<Change>>) -> Journal {
    let record = |parent: Position, changes| Record {
        epoch: 1,
        parent,
        first: parent.sequence == 0,
        restated: 0,
        changes,
        payload: &[],
    };
    let first = record(Position::default(), vec![sound_epoch()]);
    let mut journal = Journal::begin(&first, first.encode(None));
    for changes in records {
        let next = record(journal.head.position, changes);
        journal.push(&next, &next.encode(None));
    }
    journal
}

/// Mounts three nodes with this journal, the first of which has this label.
fn mount(world: &World, first_label: &[u8], journal: &Journal) -> Option<Arc<Store>> {
    for (id, place) in places() {
        let disk = world.add_disk(&place.to_string(), 1 << 26);
        let (node, sound) = (world.connect(&disk).ok()?, sound_label(id).encode(None));
        let label = if id.0 == 0 { first_label } else { &sound };
        node.put(LABEL, label).ok()?;
        node.put(&journal.file, &journal.bytes).ok()?;
    }
    let hints = Vec::from_iter(places().into_iter().map(|(_, place)| place));
    Store::open(environment(world, None), &hints, OpenOptions::default()).ok()
}

fn environment(world: &World, cipher: Option<Arc<Cipher>>) -> Environment {
    Environment {
        connector: Arc::new(world.clone()),
        clock: Arc::new(world.clone()),
        seed: 0,
        threads: false,
        tuning: Tuning::default(),
        cipher,
        events: Arc::new(|_| {}),
    }
}

/// A new, empty store.
pub fn store() -> Arc<Store> {
    store_in(&World::new(0))
}

pub fn encrypted_store(cipher: Arc<Cipher>, keyring: Keyring) -> Arc<Store> {
    let world = World::new(0);
    let disk = |(_, place): (_, Place)| world.add_disk(&place.to_string(), 1 << 26);
    let blueprint = Blueprint {
        shape: SHAPE,
        nodes: places().into_iter().map(disk).collect(),
        spares: Vec::new(),
        racks: Vec::new(),
        keyring: Some(keyring),
    };
    let environment = environment(&world, Some(cipher));
    Store::create(&environment, &blueprint).expect("the disks are empty");
    Store::open(environment, &blueprint.nodes, OpenOptions::default()).expect("it is sound")
}

pub fn store_in(world: &World) -> Arc<Store> {
    let label = sound_label(NodeId(0)).encode(None);
    mount(world, &label, &journal_of(Vec::new())).expect("it is sound")
}

fn exercise(first_label: &[u8], journal: &Journal) {
    let Some(store) = mount(&World::new(0), first_label, journal) else {
        return;
    };
    store.probe();
    let _ = store.append(super::Stream::Fresh, b"bytes");
    (0..8).for_each(|_| _ = store.repair_step());
    for segment in store.segments().iter().take(4) {
        let _ = store.scrub_segment(segment.id, &mut |_| false);
    }
    store.status();
    let _ = (store.restart_journal(&[], &[]), store.close());
}

/// The input is a label's file, and then the body of a label.
pub fn label(input: &[u8]) {
    let _ = Label::decode(input, None);
    let header = &sound_label(NodeId(0)).encode(None)[..20];
    let mut copy = [header, &(input.len() as u32).to_le_bytes(), input].concat();
    copy.extend(XxHash3_64::oneshot(&copy).to_le_bytes());
    if Label::decode(&copy, None).is_ok() {
        exercise(&copy, &journal_of(Vec::new()));
    }
}

/// The input is a journal's file, and then the changes of some records.
pub fn journal(input: &[u8]) {
    let file = Journal::file_after(Position::default());
    let last = Journal::assemble(&file, &[input], None).pop();
    last.as_ref().and_then(|it| Line::replay(it, it.head));
    Journal::acknowledged_beyond(&file, input, last.map(|it| it.head), None);
    let Ok(records) = postcard::from_bytes(input) else {
        return;
    };
    let journal = journal_of(records);
    if let Some(Line { ledger, .. }) = Line::replay(&journal, journal.head) {
        let again = Ledger::begin(&ledger.restated()).expect("a ledger can be restated");
        assert_eq!(again.restated(), ledger.restated());
        exercise(&sound_label(NodeId(0)).encode(None), &journal);
    }
}

/// The input is the body of an encrypted store's label, and of a record. Neither may pass as authentic.
pub fn forgeries(input: &[u8], cipher: &Cipher) {
    let length = (input.len() as u32).to_le_bytes();
    let mut copy = [&sound_label(NodeId(0)).encode(None)[..20], &length, input].concat();
    copy[12] = 1;
    copy.extend(XxHash3_64::oneshot(&copy).to_le_bytes());
    assert!(Label::decode(&copy, Some(cipher)).is_err());
    if let Ok(label) = Label::decode(&copy, None) {
        let signed = label.encode(Some(cipher));
        assert_eq!(Label::decode(&signed, Some(cipher)), Ok(label));
        exercise(&copy, &journal_of(Vec::new()));
    }
    let record = [&length, &blake3::hash(input).as_bytes()[..16], input].concat();
    let file = Journal::file_after(Position::default());
    assert!(Journal::assemble(&file, &[&record], Some(cipher)).is_empty());
}

/// The input is a shape, the length of a stripe, and what to do to its shares: a share, a place in
/// it, and a way to spoil it.
pub fn segment(input: &[u8]) {
    let Ok((shape, length, faults)) =
        postcard::from_bytes::<(Shape, u16, Vec<(u8, u16, u8)>)>(input)
    else {
        return;
    };
    let Some(Ok(code)) = (shape.shares() <= 10).then(|| Code::of(shape)) else {
        return;
    };
    let mut segment = Segment::new(SegmentId(1), code, 0, &vec![NodeId(0); shape.shares()]);
    let extended = segment.extend(length.into(), 1);
    let Some(stripe) = extended.and_then(|()| segment.stripe(0)) else {
        return;
    };
    let segment = &segment;
    let coder = Coder {
        segment,
        stripe,
        cipher: None,
    };
    let data = Vec::from_iter(input.iter().copied().cycle().take(length.into()));
    let shares = coder.encode(&data);
    let (mut found, mut lies) = (shares.clone(), false);
    for (share, at, how) in faults {
        let (share, at) = (usize::from(share) % shape.shares(), usize::from(at));
        let bytes = &mut found[share];
        match (how, bytes.get_mut(at % stripe.share_bytes())) {
            (0, _) => bytes.truncate(at),
            (_, Some(byte)) => *byte ^= how,
            (_, None) => {}
        }
        if how >= 128 && bytes.len() == stripe.share_bytes() {
            coder.add_sums(share, bytes);
            lies = true;
        }
    }
    let spoilt = found.iter().zip(&shares).filter(|(a, b)| a != b).count();
    let decoded = coder.decode(&found);
    if spoilt * (1 + usize::from(lies)) <= shape.parity.into() {
        assert!(decoded.lost.is_empty() && decoded.data == data && decoded.shares == shares);
    }
}

pub fn label_sample() -> Vec<u8> {
    sound_label(NodeId(0)).body()
}

pub fn encrypted_label_sample(keyring: Keyring) -> Vec<u8> {
    let keyring = Some(keyring);
    Label {
        keyring,
        ..sound_label(NodeId(0))
    }
    .body()
}

pub fn journal_sample() -> Vec<u8> {
    let segment = SegmentId(1);
    let create = Change::Create {
        segment,
        shape: SHAPE,
        salt: 0,
        nodes: (0..3).map(NodeId).collect(),
    };
    let stripes = Change::Stripes {
        segment,
        length: 100,
        count: 2,
    };
    let tail = Change::Tail {
        segment,
        bytes: vec![1],
    };
    let (node, index) = (NodeId(1), 1);
    let share = Change::Share {
        segment,
        index,
        share: Share { node, stripes: 1 },
    };
    let records = vec![
        vec![create, stripes],
        vec![tail, share, Change::Note(Note::Errors(node, 1))],
        vec![sound_epoch()],
    ];
    postcard::to_stdvec(&records).expect("they can be serialised")
}

pub fn segment_sample() -> Vec<u8> {
    let faults: &[(u8, u16, u8)] = &[(0, 5000, 1), (1, 9000, 0), (0, 7, 200)];
    let shape = Shape { parity: 4, ..SHAPE };
    postcard::to_stdvec(&(shape, 10_000u16, faults)).expect("they can be serialised")
}
