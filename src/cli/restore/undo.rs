//! Lets a restore give up a file only if history will keep it, so that the restore can be undone.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use nix::sys::statvfs::statvfs;

use crate::cli::target::Target;
use crate::cli::units::size;
use crate::daemon::failure::{Failure, Result};
use crate::fs::Policy;

#[derive(Default)]
pub struct UndoGuard {
    /// The last directory that was asked about, and its policy.
    last: Option<(PathBuf, Policy)>,
    /// What has been given up under a cap of each size. Caps of one size count together, which errs on the safe side.
    given_up: HashMap<u64, u64>,
}

impl UndoGuard {
    /// Comes before a file of so many bytes in this directory is replaced or removed.
    pub fn admit(&mut self, target: &Target, directory: &Path, bytes: u64) -> Result<()> {
        let policy = match self.last.as_ref().filter(|it| it.0 == directory) {
            Some(known) => known.1,
            None => {
                let (policy, _) = target.policy_at(directory)?;
                self.last.insert((directory.to_owned(), policy)).1
            }
        };
        let refuse = |why: &str| {
            let message = format!(
                "left alone, since {why} to undo this from; `varvefs restore --yes` goes ahead"
            );
            Err(Failure::new(message))
        };
        if policy.deleted == 0 || (policy.all == 0 && policy.last < 2) {
            return refuse("the policy here keeps no history");
        }
        if policy.reclaim && is_nearly_full(target) {
            return refuse("the store is nearly full, and --reclaim may leave no history");
        }
        if let Some(cap) = policy.max_history {
            let given_up = self.given_up.entry(cap).or_default();
            if *given_up + bytes > cap {
                return refuse(&format!(
                    "the cap of {} may keep too little history",
                    size(cap)
                ));
            }
            *given_up += bytes;
        }
        Ok(())
    }

    pub fn smallest_cap(&self) -> Option<u64> {
        self.given_up.keys().copied().min()
    }
}

/// It errs on the safe side of the daemon's limit, a twentieth.
fn is_nearly_full(target: &Target) -> bool {
    let space = target.root().ok().and_then(|it| statvfs(&it).ok());
    space.is_none_or(|it| {
        it.blocks_available() < (it.blocks() / 10).max((4 << 20) / it.fragment_size().max(1))
    })
}
