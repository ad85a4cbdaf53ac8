//! What someone without a key can do to a node, who knows the format and makes every checksum right.

use fastrand::Rng;
use twox_hash::XxHash3_64;
use varvefs::code::{Family, Shape};
use varvefs::node::Place;

use crate::machine::Machine;

/// A file's name, and its new bytes or its removal.
type Edit = (String, Option<Vec<u8>>);
type Files = [(String, Vec<u8>)];

/// Returns what was done, unless the node had no such file.
pub fn tamper(machine: &mut Machine, place: &Place) -> Option<&'static str> {
    let (files, random) = (machine.world.contents(place), &mut machine.random);
    let (kind, edits) = match random.u8(..8) {
        0 | 1 => ("forged labels", forge_label(&files, random)?),
        2 | 3 => ("forged records", forge_record(&files, random)?),
        4 => ("files of another store", plant_another_store(random)),
        5 => ("renamed journals", rename_journal(&files, random)?),
        _ => {
            let others = machine
                .disks
                .iter()
                .flat_map(|it| machine.world.contents(it));
            (
                "moved shares",
                move_share(&files, &Vec::from_iter(others), random)?,
            )
        }
    };
    for (name, bytes) in edits {
        machine.world.replace_file(place, &name, bytes.as_deref());
    }
    Some(kind)
}

fn any(files: &Files, prefix: &str, random: &mut Rng) -> Option<(String, Vec<u8>)> {
    let named = files
        .iter()
        .filter(|it| it.0.starts_with(prefix) && !it.1.is_empty());
    random.choice(Vec::from_iter(named)).cloned()
}

/// Changes its format, its features or a byte of its body.
fn forge_label(files: &Files, random: &mut Rng) -> Option<Vec<Edit>> {
    let (name, mut copy) = any(files, "label", random)?;
    copy.truncate((copy.len() / 3).checked_sub(8).filter(|&it| it > 24)?);
    let at = [8, 12, random.usize(24..copy.len())][random.usize(..3)];
    copy[at] ^= [1, random.u8(1..)][random.usize(..2)];
    copy.extend(XxHash3_64::oneshot(&copy).to_le_bytes());
    Some(vec![(name, Some(copy.repeat(3)))])
}

fn framed(body: &[u8]) -> Vec<u8> {
    let length = (body.len() as u32).to_le_bytes();
    [&length, &blake3::hash(body).as_bytes()[..16], body].concat()
}

/// Changes a byte of a record, or follows it with one of a later epoch that changes nothing.
fn forge_record(files: &Files, random: &mut Rng) -> Option<Vec<Edit>> {
    let (name, mut journal) = any(files, "journal-", random)?;
    let next = |start: usize| {
        let length = u32::from_le_bytes(*journal.get(start..)?.first_chunk()?) as usize;
        Some(start..start + 20 + length).filter(|it| length > 0 && it.end <= journal.len())
    };
    let records = Vec::from_iter(std::iter::successors(next(0), |it| next(it.end)));
    let record = [records.last()?.clone(), random.choice(records)?][random.usize(..2)].clone();
    let mut body = journal[record.start + 20..record.end].to_vec();
    if random.bool() {
        let at = random.usize(..body.len());
        body[at] ^= random.u8(1..);
        journal.splice(record, framed(&body));
    } else {
        let (epoch, parent): (u64, u64) = postcard::from_bytes(&body).ok()?;
        let hash: [u8; 16] = *journal[record.start + 4..].first_chunk()?;
        let forged = (
            epoch.checked_add(1)?,
            parent.checked_add(1)?,
            hash,
            [0u8; 4],
            [7u8; 32],
        );
        journal.truncate(record.end);
        journal.extend(framed(&postcard::to_stdvec(&forged).ok()?));
    }
    Some(vec![(name, Some(journal))])
}

fn rename_journal(files: &Files, random: &mut Rng) -> Option<Vec<Edit>> {
    let (name, journal) = any(files, "journal-", random)?;
    let other = format!("journal-{:08x}", random.u8(..));
    Some(vec![(name, None), (other, Some(journal))])
}

/// The label and the journal of a plain store, or of one with another key, that lay at the same places.
fn plant_another_store(random: &mut Rng) -> Vec<Edit> {
    let mut other = Machine::new(random.u64(..));
    if random.bool() {
        other.encrypt();
    }
    let place = [(); 3].map(|()| other.add_disk(false))[0].clone();
    other.init(Shape::new(Family::Sec, 2, 1, None).unwrap(), 0);
    let files = other.world.contents(&place).into_iter();
    files.map(|(name, bytes)| (name, Some(bytes))).collect()
}

/// Writes some or all of any share of the store over one of this node's.
fn move_share(files: &Files, others: &Files, random: &mut Rng) -> Option<Vec<Edit>> {
    let (name, mut share) = any(files, "segment-", random)?;
    let (_, other) = any(others, "segment-", random)?;
    let from = [0, random.usize(..other.len())][random.usize(..2)];
    (share.iter_mut().zip(&other[from..])).for_each(|(byte, moved)| *byte = *moved);
    Some(vec![(name, Some(share))])
}
