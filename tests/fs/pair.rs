//! A source and its replica on two simulated machines, and all that can be seen of either.

use std::collections::BTreeMap;

use nix::libc;
use varvefs::fs::Attributes;
use varvefs::fs::replication::{Consent, LossKind, Outcome, Verdict};

use crate::calls::Calls;
use crate::link::Wire;
use crate::rig::Rig;

pub struct Pair {
    pub source: Rig,
    pub replica: Rig,
}

/// Every path, those of versions and snapshots included, with its attributes and its bytes.
pub type Everything = BTreeMap<String, (Attributes, Vec<u8>)>;

pub fn everything(rig: &Rig) -> Everything {
    let mut found = Everything::new();
    let mut ahead = ["", ".versions", ".versions/.at"]
        .map(String::from)
        .to_vec();
    while let Some(path) = ahead.pop() {
        let mut attributes = rig.stat(&path).unwrap();
        let mut bytes = match attributes.mode & libc::S_IFMT {
            libc::S_IFREG => rig
                .read(&path)
                .unwrap_or_else(|error| panic!("{path}: {error}")),
            libc::S_IFLNK => rig.fs.read_link(attributes.ino).unwrap(),
            _ => Vec::new(),
        };
        if attributes.mode & libc::S_IFMT == libc::S_IFDIR {
            ahead.extend(rig.ls(&path).iter().map(|name| format!("{path}/{name}")));
        }
        bytes.extend(rig.fs.xattr_names(&rig.who, attributes.ino).unwrap());
        (
            attributes.ino,
            attributes.generation,
            attributes.may_be_replaced,
        ) = Default::default();
        found.insert(path, (attributes, bytes));
    }
    found
}

#[track_caller]
pub fn require_equal(one: &Everything, other: &Everything) {
    let differing = one.keys().chain(other.keys());
    let differing = differing.filter(|path| one.get(*path) != other.get(*path));
    assert_eq!(Vec::from_iter(differing), [""; 0], "these differ");
}

pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Each path with its kind of loss.
pub fn losses(outcome: &Outcome) -> Vec<(&str, LossKind)> {
    let listed = outcome.losses.listed.iter();
    Vec::from_iter(listed.map(|it| (it.path.to_str().unwrap(), it.kind.clone())))
}

impl Pair {
    pub fn new() -> Pair {
        Pair {
            source: Rig::new(),
            replica: Rig::numbered(1),
        }
    }

    pub fn wait(&self, seconds: u64) {
        self.source.wait(seconds);
        self.replica.wait(seconds);
    }

    pub fn try_run(&self, wire: &mut Wire) -> varvefs::fs::Result<Outcome> {
        wire.run(&self.source.fs, &self.replica.fs)
    }

    /// A run that must leave the two equal. Returns the bytes that it took.
    #[track_caller]
    pub fn run_with(&self, mut wire: Wire) -> usize {
        let outcome = self.try_run(&mut wire).unwrap();
        assert_eq!(outcome.verdict, Verdict::Shown, "{outcome:#?}");
        require_equal(&everything(&self.source), &everything(&self.replica));
        wire.bytes
    }

    #[track_caller]
    pub fn run(&self) -> usize {
        self.run_with(Wire::default())
    }

    /// The next run must change nothing and name just these losses, and must go through once they are accepted.
    #[track_caller]
    pub fn require_asking(&self, wanted: &[(&str, LossKind)]) {
        let before = everything(&self.replica);
        let outcome = self.try_run(&mut Wire::default()).unwrap();
        assert_eq!(
            (outcome.verdict, &losses(&outcome)[..]),
            (Verdict::Refused, wanted)
        );
        self.replica.compact();
        require_equal(&before, &everything(&self.replica));
        self.run_with(Wire {
            consent: Consent::Listed(outcome.losses.fingerprint),
            ..Wire::default()
        });
    }
}
