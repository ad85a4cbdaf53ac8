//! What a restore has done, or what a dry run would do.

use std::path::PathBuf;

use crate::daemon::failure::{Exit, shown};

#[derive(Default)]
pub struct Summary {
    pub restored: u64,
    pub removed: u64,
    /// Entries that could not be given their old owner.
    pub disowned: Vec<PathBuf>,
    /// Paths that stay as they are, since history has too little of them.
    pub passed_over: u64,
    pub failures: u64,
    pub failure: Option<Exit>,
    /// Once something could not be put back for lack of room, what is removed could not be either.
    pub lacks_room: bool,
    /// The cap on history under which something was replaced or removed.
    pub cap: Option<u64>,
    /// What a dry run would have done.
    pub planned: Vec<Step>,
}

impl Summary {
    pub fn owner_warnings(&self) -> impl Iterator<Item = String> {
        self.disowned.iter().map(|path| {
            format!(
                "{} now belongs to you; only root can give it its old owner",
                shown(path)
            )
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    Create,
    Replace,
    Remove,
    SetAttributes,
}

impl Action {
    pub fn verb(self) -> &'static str {
        match self {
            Action::Create => "create",
            Action::Replace => "replace",
            Action::Remove => "remove",
            Action::SetAttributes => "set attributes of",
        }
    }
}

#[derive(Hash)]
pub struct Step {
    pub action: Action,
    /// From the restorer's root.
    pub path: PathBuf,
    /// A directory is created with all that is in it, which gets no steps of its own.
    pub is_directory: bool,
    /// The size and the mtime of the file that comes back.
    pub likeness: Option<(u64, i64, i64)>,
    /// The mode now and afterwards, if others gain rights or the owner changes.
    pub opens: Option<[u32; 2]>,
}
