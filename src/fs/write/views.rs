//! Views of the catalog that stay as they are while they are read, without the filesystem's lock.

use super::checkpoint::Checkpointer;
use super::commit::Committer;
use super::files::Files;
use crate::catalog::{Counters, Tables, Turnover};
use crate::fs::error::Result;

impl Committer {
    /// The rows that the database has, which stay as they are while the first of the two is held.
    pub fn still_database(&self) -> (Checkpointer<'_>, Tables) {
        let still = self.checkpointer();
        (
            still,
            Tables::of_database(self.namespace().catalog().mirror()),
        )
    }

    /// Brings the database up to the last commit.
    pub fn update_database(&self) -> Result<()> {
        self.apply_settled(&self.mirroring.lock())
    }

    /// What has changed up to now since the last call, if that is known.
    pub fn take_turnover(&self) -> Result<Option<Turnover>> {
        self.sync()?;
        let turn = self.mirroring.lock();
        self.apply_settled(&turn)?;
        Ok(self.mirror().take_turnover())
    }

    /// Lets `read` see the tables of one moment, with what `note` took from the files at that moment.
    /// It fails if the database had to be rebuilt meanwhile.
    pub fn in_one_view<N, T>(
        &self,
        note: impl FnOnce(&mut Files) -> N,
        read: impl FnOnce(&Tables, N) -> Result<T>,
    ) -> Result<T> {
        let turn = self.mirroring.lock();
        self.apply_settled(&turn)?;
        let (tables, noted) = {
            let mut files = self.files();
            files.ns.require_whole()?;
            (files.ns.catalog().freeze(), note(&mut files))
        };
        let answer = read(&tables, noted)?;
        tables.any::<Counters>(&())?;
        Ok(answer)
    }
}
