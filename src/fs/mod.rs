//! The filesystem as a plain API, without FUSE.
//!
//! Its rooms are `namespace`, `write`, `versions`, `compaction` and `replication`, each of which uses only those before
//! it. [`Fs`] composes them. Each operation changes the catalog wholly or not at all, and a commit takes the
//! state at one moment between operations. Without [`Fs::start_workers`] nothing happens in the background,
//! which is how the simulator runs it.

mod compaction;
mod error;
mod foreground;
mod namespace;
pub mod replication;
mod signals;
mod versions;
pub mod when;
mod workers;
mod write;

use std::path::PathBuf;
use std::sync::Arc;

use crate::catalog::Catalog;
use crate::content::Reader;
use crate::store::Store;
use foreground::Attempts;
use namespace::Namespace;
use replication::Replication;
use signals::Signals;
use write::{Committer, FileReader, FilesLock, Gauges, Packer};

pub use crate::catalog::{Flags, Ino, Policy, Time};
pub use compaction::{
    Cancelled, Census, Compacted, Compactor, Damage, Rebalanced, Scrubbed, Upkeep,
};
pub use error::{Error, Need, Result};
pub use foreground::{Foreground, Operation};
pub(crate) use namespace::leads_into_history;
pub use namespace::{
    Attributes, Caller, Creation, MAX_NAME, ROOT, Renaming, SetAttributes, SetTime, is_history,
};
pub use signals::Watch;
pub use versions::{
    Change, ChangeKind, Doubt, EntryUsage, Found, Keep, Log, Pruned, Rules, Selection, SideEffects,
    SnapshotInfo, VersionInfo, Versions, Whereabouts,
};
pub use versions::{EntryKind, Listed, Listing, ListingRequest};
pub use workers::Workers;
pub use write::{
    Allocation, Files, Handle, MAX_FILE_SIZE, Notice, Opening, QuotaUse, Restoring, Seek, Usage,
};

#[derive(Clone, Debug, Default)]
pub struct Options {
    /// The directory for the catalog. Without one it is rebuilt into a temporary database.
    pub catalog: Option<PathBuf>,
    /// Whether the root lists `.versions`.
    pub show_versions: bool,
    /// Whether the past is shown with no wider modes than the present allows.
    pub narrow_past: bool,
    /// The user and group that mounted. They own the root of a new store.
    pub owner: (u32, u32),
}

pub struct Fs {
    foreground: Foreground,
    committer: Arc<Committer>,
    versions: Arc<Versions>,
    compactor: Arc<Compactor>,
    census: Arc<Census>,
    upkeep: Upkeep,
    replication: Replication,
}

impl Fs {
    pub fn open(store: Arc<Store>, options: Options) -> Result<Arc<Fs>> {
        let catalog = Catalog::open(store.clone(), options.catalog.as_deref())?;
        let (clock, signals) = (store.environment().clock.clone(), Arc::<Signals>::default());
        let mut ns = Namespace::new(catalog, clock, signals.clone())?;
        ns.atomically(|ns| ns.make_root(options.owner))?;
        ns.end_interrupted_saves()?;
        if !store.is_writable() {
            ns.skip_commit();
        }
        let reader = Arc::new(Reader::new(store.clone()));
        let gauges = Gauges::new(store.clone(), reader.clone());
        let files = Arc::new(FilesLock::new(Files::new(
            ns,
            gauges.clone(),
            signals.clone(),
        )));
        let packer = Packer::new(
            store.clone(),
            files.clone(),
            FileReader::new(files.clone(), reader),
        );
        let committer = Arc::new(Committer::new(
            store,
            files.clone(),
            packer,
            signals.clone(),
        ));
        let versions = Arc::new(Versions::new(committer.clone(), options.owner.0));
        let compactor = Arc::new(Compactor::new(committer.clone(), versions.clone()));
        Ok(Arc::new(Fs {
            foreground: Foreground::new(
                files,
                gauges,
                signals,
                (options.show_versions, options.narrow_past),
            ),
            upkeep: Upkeep::new(committer.clone(), versions.clone(), compactor.clone()),
            replication: Replication::new(committer.clone(), versions.clone(), compactor.clone()),
            census: Arc::new(Census::new(committer.clone(), versions.clone())),
            committer,
            versions,
            compactor,
        }))
    }

    pub fn store(&self) -> &Arc<Store> {
        self.committer.store()
    }

    pub fn foreground(&self) -> &Foreground {
        &self.foreground
    }

    pub fn versions(&self) -> &Versions {
        &self.versions
    }

    pub fn compactor(&self) -> &Compactor {
        &self.compactor
    }

    pub fn census(&self) -> &Census {
        &self.census
    }

    pub fn upkeep(&self) -> &Upkeep {
        &self.upkeep
    }

    pub fn replication(&self) -> &Replication {
        &self.replication
    }

    pub fn start_workers(&self) -> Workers {
        Workers::start(
            self.committer.clone(),
            self.versions.clone(),
            self.compactor.clone(),
            self.census.clone(),
        )
    }

    /// Makes a call, however long it has to wait for what it needs.
    pub fn run<T>(&self, mut call: impl FnMut(&mut Operation) -> Result<T>) -> Result<T> {
        let (committer, packer) = (&self.committer, self.committer.packer());
        let mut attempts = Attempts::default();
        loop {
            let outcome = call(
                &mut self
                    .foreground
                    .operation(&mut committer.files(), &mut attempts),
            );
            let Err(Error::Needs(need)) = outcome else {
                return outcome;
            };
            match need {
                Need::Drained(ino) => packer.drain(ino, true)?,
                Need::Saved(ino) => packer.settle(ino)?,
                Need::Room { data, rows } => self.compactor.find_room(data, rows)?,
                Need::Memory => committer.wait_for_memory()?,
                Need::FewerRows => committer.shed_rows()?,
                Need::Credit(more) => committer.find_credit(more)?,
                Need::Merged => self.versions.merger().catch_up(),
                Need::Slack => self.compactor.find_slack()?,
                Need::Comparison(pair) => {
                    attempts.comparison = Some(packer.reader().compare(pair)?)
                }
            }
        }
    }

    /// Returns the count, which is short only at the end of the file.
    pub fn read(&self, ino: Ino, offset: u64, out: &mut [u8]) -> Result<usize> {
        self.committer.packer().reader().read(ino, offset, out)
    }

    /// Returns once every earlier change is durable.
    pub fn sync(&self) -> Result<()> {
        self.committer.sync()
    }

    /// As `sync`, and gives the disks back the room that was held for writes.
    pub fn sync_and_release(&self) -> Result<()> {
        self.sync()?;
        self.committer.credit().release();
        Ok(self.store().trim_journal()?)
    }

    /// As `sync`. A file that has been open and changing for a while gets a version.
    pub fn fsync(&self, ino: Ino) -> Result<()> {
        self.committer.files().note_fsync(ino);
        self.sync()
    }

    /// Does the packer's work, where there are no workers.
    pub fn pump(&self) -> Result<()> {
        while self.committer.packer().step()? {}
        Ok(())
    }

    /// Updates the database and writes a checkpoint if one is due, where there are no workers.
    pub fn follow_journal(&self) -> Result<()> {
        self.committer.checkpointer().follow_journal()
    }

    /// Why the catalog is not where it should be, if it is not.
    pub fn catalog_trouble(&self) -> Option<String> {
        self.committer.mirror().trouble()
    }

    /// From now on operations change nothing, so that the next commit holds all that was accepted.
    pub fn stop_accepting(&self) {
        self.committer.files().stop_accepting();
    }

    /// Ends every save, makes everything durable, and lets go of the nodes and the catalog.
    pub fn close(&self) -> Result<()> {
        self.committer.close()
    }
}
