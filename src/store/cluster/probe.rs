//! What is found at a place. Looking changes nothing, and may block, so it runs on an I/O thread.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use crate::node::{Connector, Node, Place, Space, printable};
use crate::store::environment::Environment;
use crate::store::error::{Result, refuse};
use crate::store::format::{Journal, LABEL, Label, LabelError, Lineage, MAX_JOURNAL, MAX_LABEL};
use crate::store::format::{Member, Role};
use crate::store::ids::{NodeId, StoreId};
use crate::store::io::{Completion, Connection, Counters, spawn_io};

/// Names and lengths.
pub type Files = Vec<(String, u64)>;

#[derive(Clone)]
pub struct ProbeResult {
    pub place: Place,
    pub node: Arc<dyn Node>,
    pub label: Option<std::result::Result<Label, LabelError>>,
    pub files: Files,
    pub anchor: OsString,
    pub space: Space,
    /// The epoch of its last record, once its journal has been read.
    written: Option<u64>,
}

impl ProbeResult {
    pub fn start(environment: &Environment, place: &Place) -> Completion<ProbeResult> {
        let (connector, place) = (environment.connector.clone(), place.clone());
        spawn_io(environment, move || ProbeResult::at(&*connector, &place))
    }

    pub(super) fn at(connector: &dyn Connector, place: &Place) -> io::Result<ProbeResult> {
        ProbeResult::of(place.clone(), connector.connect(place)?)
    }

    pub(super) fn of(place: Place, node: Arc<dyn Node>) -> io::Result<ProbeResult> {
        let files = node.list()?;
        let label = files.iter().find(|(name, _)| name == LABEL);
        let label = label.map(|&(_, length)| {
            // A writer elsewhere may have replaced it with a longer one since it was listed.
            let mut bytes = vec![0; MAX_LABEL.min(length.saturating_add(64 << 10)) as usize];
            let count = node.read_at(LABEL, 0, &mut bytes);
            count.map(|count| Label::decode(&bytes[..count]))
        });
        Ok(ProbeResult {
            label: label.transpose()?,
            anchor: node.anchor()?,
            space: node.space()?,
            place,
            node,
            files,
            written: None,
        })
    }

    /// Becomes the node's writer, and looks again, since it could change until then.
    pub(super) fn claim(&self) -> io::Result<ProbeResult> {
        self.node.claim()?;
        let again = ProbeResult::of(self.place.clone(), self.node.clone())?;
        let identity = |probe: &ProbeResult| probe.label().map(|label| (label.store, label.node));
        if identity(&again) != identity(self) {
            return Err(io::Error::other("it changed while it was being opened"));
        }
        Ok(again)
    }

    pub fn start_claim(&self, environment: &Environment) -> Completion<ProbeResult> {
        let found = self.clone();
        spawn_io(environment, move || found.claim())
    }

    pub fn connect(&self, counters: Arc<Counters>, threads: bool) -> Arc<Connection> {
        Connection::new(self.place.clone(), self.node.clone(), counters, threads)
    }

    /// Its entry in a roster, as a new node.
    pub fn member(&self, role: Role, rack: Option<String>) -> Member {
        Member {
            place: self.place.clone(),
            anchor: self.anchor.clone(),
            rack,
            role,
            votes: role != Role::Spare,
        }
    }

    pub fn label(&self) -> Option<&Label> {
        self.label.as_ref()?.as_ref().ok()
    }

    /// The last epoch in which it may have been written, and its forks.
    pub fn lineage(&self) -> Lineage<'_> {
        self.label().map_or((0, &[]), |label| {
            (self.written.unwrap_or(label.epoch), &label.forks)
        })
    }

    /// A label only promises an epoch, and a crash may have come before any record of it. The
    /// journal tells. If it cannot be read, the promise is taken as kept.
    pub fn with_journal_read(mut self) -> ProbeResult {
        let last_epoch = |(name, length): &(String, u64)| {
            let mut bytes = vec![0; MAX_JOURNAL.min(*length) as usize];
            let count = self.node.read_at(name, 0, &mut bytes)?;
            Ok(Journal::assemble(name, &[&bytes[..count]]).map(|journal| journal.head.epoch))
        };
        let journals = self.files.iter().filter(|(name, _)| Journal::is_file(name));
        let epochs: io::Result<Vec<_>> = journals.map(last_epoch).collect();
        let is_spare = self.files.iter().all(|(name, _)| name == LABEL);
        let last = epochs.unwrap_or_default().into_iter().flatten().max();
        self.written = last.or(is_spare.then_some(0));
        self
    }

    /// Whether it is empty, or holds only what an interrupted attempt to add it to this store left.
    pub fn is_blank(&self, store: StoreId, is_member: impl Fn(&NodeId) -> bool) -> bool {
        let label = self.label().filter(|label| label.store == store);
        let is_leftover = label.is_some_and(|label| !is_member(&label.node));
        let mut names = self.files.iter().map(|(name, _)| name);
        names.all(|name| is_leftover && (name == LABEL || Journal::is_file(name)))
    }

    /// Why it cannot become a new node.
    pub fn why_not_blank(&self) -> String {
        let place = &self.place;
        match (self.label(), self.files.first()) {
            (Some(label), _) => format!(
                "{place} already belongs to the store {}; mount that, or name an empty directory",
                label.store
            ),
            (None, Some((name, _))) => format!(
                "{place} is not empty (it holds {}); name an empty directory",
                printable(name.as_ref())
            ),
            (None, None) => format!("{place} is empty"),
        }
    }
}

pub fn require_apart(place: &Place, other: &Place) -> Result<()> {
    match (place == other, place.overlaps(other)) {
        (true, _) => refuse(format!("{place} is named twice; name each node once")),
        (_, true) => refuse(format!(
            "{place} and {other} lie inside each other; choose directories that lie apart"
        )),
        _ => Ok(()),
    }
}

/// An error at a place, in words for the user.
pub fn explain(place: &Place, error: &io::Error) -> String {
    let text = error.to_string();
    match error.kind() {
        ErrorKind::NotFound if place.path().is_some() => {
            format!("{place} does not exist; mount its disk, or make the directory")
        }
        ErrorKind::NotADirectory => format!("{place} is not a directory"),
        ErrorKind::PermissionDenied if place.path().is_some() => {
            format!("{place}: Permission denied; run this as the directory's owner, or as root")
        }
        _ => format!(
            "{place}: {}",
            text.split(" (os error").next().unwrap_or(&text)
        ),
    }
}
