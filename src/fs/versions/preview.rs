//! What a command that destroys history, or shortens its keeping, would take: how many versions and bytes.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::sharing::Sharing;
use super::side_effects::SideEffects;
use super::walk::Versions;
use crate::catalog::{HistoryId, Version};
use crate::content::Ranges;
use crate::fs::error::Result;

pub(super) const MAX_LISTED: usize = 10_000;

/// What went, or would go.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pruned {
    pub files: u64,
    pub versions: u64,
    /// The first 10,000 paths, each with the numbers of its versions.
    pub listed: Vec<(OsString, Vec<u64>)>,
    /// In a dry run: what that would free, before parity. Beyond the listed paths it goes by their average.
    #[serde(default)]
    pub bytes: u64,
    /// The versions that were the present within the age that `prune` was to keep.
    #[serde(default)]
    pub recent: u64,
    /// After `forget`: some of the paths that still have what it erased.
    #[serde(default)]
    pub elsewhere: Vec<OsString>,
    /// Of `forget`.
    #[serde(default)]
    pub side_effects: SideEffects,
}

/// Adds up the versions that go.
#[derive(Default)]
pub(super) struct Tally {
    pruned: Pruned,
    /// Those of the listed paths.
    going: BTreeMap<HistoryId, BTreeSet<u64>>,
}

impl Tally {
    pub fn add_recent(&mut self, versions: u64) {
        self.pruned.recent += versions;
    }

    pub fn add(&mut self, path: &Path, history: HistoryId, numbers: Vec<u64>) {
        if !numbers.is_empty() {
            self.pruned.files += 1;
            self.pruned.versions += numbers.len() as u64;
            if self.pruned.listed.len() < MAX_LISTED {
                self.going
                    .insert(history, numbers.iter().copied().collect());
                self.pruned.listed.push((path.into(), numbers));
            }
        }
    }
}

impl Versions {
    pub(super) fn sum_up(&self, Tally { pruned, going }: Tally, dry_run: bool) -> Result<Pruned> {
        let is_going = |history, number| going.get(&history).is_some_and(|it| it.contains(&number));
        let (mut counted, mut bytes) = (Ranges::default(), 0);
        for (&history, numbers) in going.iter().filter(|_| dry_run) {
            self.require_running()?;
            let ns = self.committer.namespace();
            let versions = ns.catalog().all::<Version>(&history)?.into_iter();
            let contents = versions
                .filter(|((_, number), _)| numbers.contains(number))
                .map(|it| it.1.content);
            let mut sharing = Sharing::new(ns.catalog());
            for (slots, others) in sharing.past_slots(&contents.collect(), is_going)? {
                if others.is_empty() {
                    bytes += sharing.packed_bytes(counted.gaps(slots.clone()))?;
                    counted.insert(slots);
                }
            }
        }
        let bytes = u128::from(bytes) * u128::from(pruned.files) / going.len().max(1) as u128;
        Ok(Pruned {
            bytes: bytes as u64,
            ..pruned
        })
    }
}
