//! The file that says which node this is, where the others are, and which epoch it has promised.
//!
//! It is replaced whole, and holds three checksummed copies of the same bytes. In an encrypted store
//! it has the wrapped keys too, and is believed only with the right MAC.

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::ancestry::Mark;
use super::roster::MAX_NODES;
use super::watermark::WatermarkShare;
use crate::crypto::{Cipher, Keyring, Purpose};
use crate::node::Place;
use crate::store::ids::{NodeId, StoreId};

pub const LABEL: &str = "label";
/// The format that this version writes. It reads every earlier one.
pub const FORMAT: u32 = 2;
pub const MAX_LABEL: u64 = 4 << 20;
const MAGIC: &[u8; 8] = b"varvefs\0";
/// The features that this version understands.
const FEATURES: u64 = ENCRYPTED;
/// The body ends with a MAC of all before it. It does in every later format too.
const ENCRYPTED: u64 = 1;
const MAC: usize = 32;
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
    /// Those of an encrypted store, as its journal had them when the label was written.
    #[serde(skip)]
    pub keyring: Option<Keyring>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LabelError {
    #[error("its label is damaged, or is not a varvefs label")]
    Damaged,
    #[error("its label has been altered, or is of another store than the key")]
    Unauthentic,
    #[error(
        "it was written by a newer varvefs, in format {0}, and this one reads format {FORMAT}; upgrade varvefs"
    )]
    Newer(u32),
    #[error("it uses features that this varvefs does not know ({0:#x}); upgrade varvefs")]
    Features(u64),
}

impl Label {
    pub fn body(&self) -> Vec<u8> {
        let appended = (self.writer, self.acknowledged, self.has_unlisted);
        let body = match (self.format, &self.keyring) {
            (1, _) => postcard::to_stdvec(self),
            (_, None) => postcard::to_stdvec(&(self, appended)),
            (_, Some(keyring)) => postcard::to_stdvec(&(self, appended, keyring)),
        };
        body.expect("labels can be serialised")
    }

    fn from_copy(copy: Intact) -> Option<Label> {
        let (mut label, mut rest) = postcard::take_from_bytes::<Label>(copy.body()).ok()?;
        label.format = copy.format;
        if copy.format > 1 {
            ((label.writer, label.acknowledged, label.has_unlisted), rest) =
                postcard::take_from_bytes(rest).ok()?;
        }
        if copy.features & ENCRYPTED != 0 {
            label.keyring = Some(postcard::from_bytes(rest).ok().filter(Keyring::is_sound)?);
        }
        Some(label)
    }

    /// Panics unless there is a cipher exactly if the label has keys.
    pub fn encode(&self, cipher: Option<&Cipher>) -> Vec<u8> {
        let is_encrypted = self.keyring.is_some();
        assert_eq!(
            is_encrypted,
            cipher.is_some(),
            "a label has its store's keys"
        );
        let (features, mac) = cipher.map_or((0, 0), |_| (ENCRYPTED, MAC));
        let body = self.body();
        let length = ((body.len() + mac) as u32).to_le_bytes();
        let (format, features) = (self.format.to_le_bytes(), features.to_le_bytes());
        let mut copy = [MAGIC, &format[..], &features, &length, &body].concat();
        if let Some(cipher) = cipher {
            copy.extend(*cipher.mac(Purpose::Label, &copy).as_bytes());
        }
        copy.extend(XxHash3_64::oneshot(&copy).to_le_bytes());
        copy.repeat(3)
    }

    /// Without a cipher, the label of an encrypted store is read as it stands.
    pub fn decode(file: &[u8], cipher: Option<&Cipher>) -> Result<Label, LabelError> {
        let third = file.len() / 3;
        let [a, b, c] = [0, 1, 2].map(|copy| &file[copy * third..]);
        let voted: Vec<u8> = (0..third)
            .map(|at| a[at] & b[at] | a[at] & c[at] | b[at] & c[at])
            .collect();
        let intact = [a, b, c, &voted].into_iter().filter_map(Intact::parse);
        let mut intact = intact.peekable();
        intact.peek().ok_or(LabelError::Damaged)?;
        let copy = intact.find(|copy| cipher.is_none_or(|cipher| copy.is_authentic(cipher)));
        let copy = copy.ok_or(LabelError::Unauthentic)?;
        if copy.format > FORMAT {
            return Err(LabelError::Newer(copy.format));
        }
        if copy.features & !FEATURES != 0 {
            return Err(LabelError::Features(copy.features & !FEATURES));
        }
        let sound = |label: &Label| {
            label.format > 0 && label.places.len() <= 2 * MAX_NODES && label.epoch < 1 << 62
        };
        let label = Label::from_copy(copy).filter(sound);
        label.ok_or(LabelError::Damaged)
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

/// One of the three in a file, whose checksum matches.
#[derive(Clone, Copy)]
struct Intact<'a> {
    format: u32,
    features: u64,
    /// The header and the body.
    bytes: &'a [u8],
}

impl<'a> Intact<'a> {
    fn parse(file: &'a [u8]) -> Option<Intact<'a>> {
        let (format, rest) = file.strip_prefix(MAGIC)?.split_first_chunk()?;
        let (features, rest) = rest.split_first_chunk()?;
        let length = u32::from_le_bytes(*rest.first_chunk()?) as usize;
        let (bytes, rest) = file.split_at_checked(HEADER + length)?;
        (*rest.first_chunk()? == XxHash3_64::oneshot(bytes).to_le_bytes()).then_some(Intact {
            format: u32::from_le_bytes(*format),
            features: u64::from_le_bytes(*features),
            bytes,
        })
    }

    fn body(&self) -> &'a [u8] {
        &self.bytes[HEADER..]
    }

    fn is_authentic(&self, cipher: &Cipher) -> bool {
        let parts = self.bytes.split_last_chunk::<MAC>();
        parts.is_some_and(|(covered, mac)| cipher.mac(Purpose::Label, covered) == *mac)
    }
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
        let mut copy = label().encode(None);
        copy.truncate(copy.len() / 3 - 8);
        copy[at] = value;
        copy.extend(XxHash3_64::oneshot(&copy).to_le_bytes());
        copy.repeat(3)
    }

    #[test]
    fn a_label_survives_a_flipped_bit_in_each_copy() {
        let third = label().encode(None).len() / 3;
        for at in 0..third {
            let mut file = label().encode(None);
            (0..3).for_each(|copy| file[copy * third + (at + copy) % third] ^= 4);
            assert_eq!(Label::decode(&file, None), Ok(label()));
        }
    }

    #[test]
    fn a_newer_format_and_an_unknown_feature_are_told_from_damage() {
        let decode = |at, value| Label::decode(&with_header_byte(at, value), None);
        assert_eq!(decode(8, 3), Err(LabelError::Newer(3)));
        assert_eq!(decode(8, 1).map(|label| label.format), Ok(1));
        assert_eq!(decode(12, 4), Err(LabelError::Features(4)));
        assert_eq!(Label::decode(&[0; 100], None), Err(LabelError::Damaged));
    }
}
