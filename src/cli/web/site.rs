//! The store that is served, and the few threads on which requests may wait for it.
//!
//! The mount is looked up for each request. So the page outlives a remount, and never shows what lies
//! under the mount point or is mounted inside it.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use tokio::sync::Semaphore;

use super::link::Asked;
use super::problem::{Problem, Result};
use super::restores::Restores;
use crate::cli::target::{Moment, Target};
use crate::daemon::failure::{self, shown};
use crate::daemon::mounts::{Links, Mounted, Table};
use crate::daemon::protocol::Request;
use crate::fs::SnapshotInfo;

/// A request waits this long for a worker.
const LONGEST_WAIT: Duration = Duration::from_secs(20);

pub struct Site {
    pub root: PathBuf,
    store: String,
    pub restores: Restores,
    /// With the others, fewer than the connections that the daemon gives one user.
    pub quick: Workers,
    /// For what takes time in step with the size of a tree, so that it cannot hold up browsing.
    pub slow: Workers,
}

pub struct Workers(Arc<Semaphore>);

impl Workers {
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let turn = tokio::time::timeout(LONGEST_WAIT, self.0.clone().acquire_owned());
        let Ok(Ok(turn)) = turn.await else {
            return Err(Problem::unavailable(
                "The store is still busy with earlier requests. Try again in a moment.",
            ));
        };
        let outcome = tokio::task::spawn_blocking(move || (work(), turn).0).await;
        outcome.map_err(|error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error))?
    }
}

/// The part of the daemon's socket that is the same for each mount of a store.
fn store_of(mount: &Mounted) -> &str {
    mount.source.rsplit_once('-').map_or("", |it| it.0)
}

impl Site {
    pub fn new(target: &Target) -> failure::Result<Site> {
        // This fails for a daemon that is dead or hung, and for a user who may not use it.
        target.ask::<Vec<SnapshotInfo>>(Request::Snapshots)?;
        let workers = |count| Workers(Arc::new(Semaphore::new(count)));
        Ok(Site {
            root: target.root()?,
            store: store_of(&target.location.mount).into(),
            restores: Restores::default(),
            quick: workers(4),
            slow: workers(2),
        })
    }

    /// What the top of the store is called on the page.
    pub fn name(&self) -> String {
        shown(self.root.file_name().unwrap_or(self.root.as_os_str()))
    }

    /// `path` is one that [`Asked::path`] has passed.
    pub fn target(&self, path: &Path) -> Result<Target> {
        let table = Table::read()?;
        let top = table.store_holding(&self.root);
        let Some(top) = top.filter(|it| it.point == self.root && store_of(it) == self.store) else {
            let root = shown(&self.root);
            return Err(Problem::unavailable(format!(
                "The store is no longer mounted at {root}. Mount it again, and reload this page."
            )));
        };
        top.require_answer()?;
        let absolute = PathBuf::from_iter(self.root.iter().chain(path));
        let is_covered = table
            .store_holding(&absolute)
            .is_none_or(|it| it.point != self.root);
        if is_covered {
            return Err(Problem::absent(format!(
                "{} lies on another filesystem, which is mounted inside the store.",
                shown(&absolute)
            )));
        }
        Ok(Target {
            location: table.locate(&absolute, Links::Ignore)?,
            typed: absolute,
            table,
        })
    }
}

/// A moment that was asked for.
pub struct Then {
    pub moment: Moment,
    /// For links. An age has become a time, so that it does not move from page to page.
    pub name: OsString,
}

impl Then {
    pub fn asked(target: &Target, asked: &Asked) -> Result<Option<Then>> {
        let Some(when) = asked.at()? else {
            return Ok(None);
        };
        let moment = target.moment(&when)?;
        let name = moment.time.map_or(when, |_| moment.words.clone().into());
        Ok(Some(Then { moment, name }))
    }
}
