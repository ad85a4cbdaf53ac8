//! The file that says which node this is, where the others are, and which epoch it has promised.
//!
//! It is replaced whole, and holds three checksummed copies of the same bytes.

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::ancestry::Mark;
use super::roster::MAX_NODES;
use super::watermark::WatermarkShare;
use crate::node::Place;
use crate::store::ids::{NodeId, StoreId};

pub const LABEL: &str = "label";
/// The format that this version writes. It reads every earlier one.
pub const FORMAT: u32 = 2;
pub const MAX_LABEL: u64 = 4 << 20;
const MAGIC: &[u8; 8] = b"varvefs\0";
/// The features that this version understands.
const FEATURES: u64 = 0;
/// Magic, format, features and the length of the body. Every later format begins the same way.
const HEADER: usize = 24;

/// A point at which some nodes went on without a majority, or a copy without its original. Only
/// format 1 makes these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Fork {
    /// The last epoch that they knew of.
    pub after: u64,
    pub token: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    /// From the header. No record of a format is written before a majority has labels of it.
    #[serde(skip)]
    pub format: u32,
    pub store: StoreId,
    pub node: NodeId,
    pub epoch: u64,
    /// Where to look for the others. The journal says who is a member.
    pub places: Vec<(NodeId, Place)>,
    pub forks: Vec<Fork>,
    pub watermark: Option<WatermarkShare>,
    /// The token of the mount that the epoch was promised to. Format 2 appends this and the next fields.
    #[serde(skip)]
    pub writer: u64,
    /// A record that had been acknowledged when the label was written.
    #[serde(skip)]
    pub acknowledged: Option<Mark>,
    /// Whether the node had unexplained shares that no record listed yet.
    #[serde(skip)]
    pub has_unlisted: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LabelError {
    #[error("its label is damaged, or is not a varvefs label")]
    Damaged,
    #[error(
        "it was written by a newer varvefs, in format {0}, and this one reads format {FORMAT}; upgrade varvefs"
    )]
    Newer(u32),
    #[error("it uses features that this varvefs does not know ({0:#x}); upgrade varvefs")]
    Features(u64),
}

impl Label {
    pub fn body(&self) -> Vec<u8> {
        let body = match self.format {
            1 => postcard::to_stdvec(self),
            _ => postcard::to_stdvec(&(self, self.writer, self.acknowledged, self.has_unlisted)),
        };
        body.expect("labels can be serialised")
    }

    fn from_body(format: u32, body: &[u8]) -> Option<Label> {
        let (mut label, rest) = postcard::take_from_bytes::<Label>(body).ok()?;
        label.format = format;
        if format > 1 {
            (label.writer, label.acknowledged, label.has_unlisted) =
                postcard::from_bytes(rest).ok()?;
        }
        Some(label)
    }

    pub fn encode(&self) -> Vec<u8> {
        let body = self.body();
        let length = (body.len() as u32).to_le_bytes();
        let (format, features) = (self.format.to_le_bytes(), FEATURES.to_le_bytes());
        let mut copy = [MAGIC, &format[..], &features, &length, &body].concat();
        copy.extend(XxHash3_64::oneshot(&copy).to_le_bytes());
        copy.repeat(3)
    }

    pub fn decode(file: &[u8]) -> Result<Label, LabelError> {
        let third = file.len() / 3;
        let [a, b, c] = [0, 1, 2].map(|copy| &file[copy * third..]);
        let voted: Vec<u8> = (0..third)
            .map(|at| a[at] & b[at] | a[at] & c[at] | b[at] & c[at])
            .collect();
        let intact = [a, b, c, &voted].into_iter().find_map(parse_copy);
        let (format, features, body) = intact.ok_or(LabelError::Damaged)?;
        if format > FORMAT {
            return Err(LabelError::Newer(format));
        }
        if features & !FEATURES != 0 {
            return Err(LabelError::Features(features & !FEATURES));
        }
        let label = Label::from_body(format, body);
        let sound = |label: &Label| {
            format > 0 && label.places.len() <= 2 * MAX_NODES && label.epoch < 1 << 62
        };
        label.filter(sound).ok_or(LabelError::Damaged)
    }

    pub fn place_of(&self, node: NodeId) -> Option<&Place> {
        Some(&self.places.iter().find(|(id, _)| *id == node)?.1)
    }
}

/// The last epoch of some nodes, and their forks.
type Lineage<'a> = (u64, &'a [Fork]);

/// Whether two sets of nodes have both gone on without the other.
pub fn have_diverged(a: Lineage, b: Lineage) -> bool {
    let left = |ours: &[Fork], (epoch, theirs): Lineage| {
        ours.iter()
            .any(|fork| epoch > fork.after && !theirs.contains(fork))
    };
    left(a.1, b) || left(b.1, a)
}

/// The format, the features and the body of a copy whose checksum matches.
fn parse_copy(copy: &[u8]) -> Option<(u32, u64, &[u8])> {
    let (format, rest) = copy.strip_prefix(MAGIC)?.split_first_chunk()?;
    let (features, rest) = rest.split_first_chunk()?;
    let (length, rest) = rest.split_first_chunk()?;
    let (body, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    let intact =
        *rest.first_chunk()? == XxHash3_64::oneshot(&copy[..HEADER + body.len()]).to_le_bytes();
    let (format, features) = (u32::from_le_bytes(*format), u64::from_le_bytes(*features));
    intact.then_some((format, features, body))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn label() -> Label {
        Label {
            format: FORMAT,
            store: StoreId([7; 16]),
            node: NodeId(1),
            epoch: 3,
            places: vec![(NodeId(1), Place("/mnt/a".into()))],
            writer: 9,
            ..Label::default()
        }
    }

    fn with_header_byte(at: usize, value: u8) -> Vec<u8> {
        let mut copy = label().encode();
        copy.truncate(copy.len() / 3 - 8);
        copy[at] = value;
        copy.extend(XxHash3_64::oneshot(&copy).to_le_bytes());
        copy.repeat(3)
    }

    #[test]
    fn a_label_survives_a_flipped_bit_in_each_copy() {
        let third = label().encode().len() / 3;
        for at in 0..third {
            let mut file = label().encode();
            (0..3).for_each(|copy| file[copy * third + (at + copy) % third] ^= 4);
            assert_eq!(Label::decode(&file), Ok(label()));
        }
    }

    #[test]
    fn a_newer_format_and_an_unknown_feature_are_told_from_damage() {
        let decode = |at, value| Label::decode(&with_header_byte(at, value));
        assert_eq!(decode(8, 3), Err(LabelError::Newer(3)));
        assert_eq!(decode(8, 1).map(|label| label.format), Ok(1));
        assert_eq!(decode(12, 4), Err(LabelError::Features(4)));
        assert_eq!(Label::decode(&[0; 100]), Err(LabelError::Damaged));
    }
}
