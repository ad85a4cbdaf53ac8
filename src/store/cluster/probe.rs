//! What is found at a place. Looking changes nothing, and may block, so it runs on an I/O thread.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use crate::crypto::Cipher;
use crate::node::{Connector, Node, Place, Space, printable};
use crate::store::environment::Environment;
use crate::store::error::{Result, refuse};
use crate::store::format::{Journal, LABEL, Label, LabelError, MAX_LABEL};
use crate::store::format::{Member, Role, Segment};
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
    /// What its label was authenticated with, and its other files must be.
    cipher: Option<Arc<Cipher>>,
    /// What its other files say, if its label is lost.
    recognised: Option<Label>,
    /// Its shares that must not be swept, once it has been judged.
    pub unexplained: Vec<String>,
}

impl ProbeResult {
    pub fn start(environment: &Environment, place: &Place) -> Completion<ProbeResult> {
        let (connector, place) = (environment.connector.clone(), place.clone());
        let cipher = environment.cipher.clone();
        spawn_io(environment, move || {
            ProbeResult::at(&*connector, &place, cipher)
        })
    }

    pub(super) fn at(
        connector: &dyn Connector,
        place: &Place,
        cipher: Option<Arc<Cipher>>,
    ) -> io::Result<ProbeResult> {
        ProbeResult::of(place.clone(), connector.connect(place)?, cipher)
    }

    pub(super) fn of(
        place: Place,
        node: Arc<dyn Node>,
        cipher: Option<Arc<Cipher>>,
    ) -> io::Result<ProbeResult> {
        let files = node.list()?;
        let label = files.iter().find(|(name, _)| name == LABEL);
        let label = label.map(|&(_, length)| read_label(&*node, length, cipher.as_deref()));
        Ok(ProbeResult {
            label: label.transpose()?,
            anchor: node.anchor()?,
            space: node.space()?,
            place,
            node,
            files,
            cipher,
            recognised: None,
            unexplained: Vec::new(),
        })
    }

    /// Becomes the node's writer, and looks again, since it could change until then.
    pub(super) fn claim(&self) -> io::Result<ProbeResult> {
        self.node.claim()?;
        let again = ProbeResult::of(self.place.clone(), self.node.clone(), self.cipher.clone())?;
        let identity = |probe: &ProbeResult| probe.own_label().map(|it| (it.store, it.node));
        if identity(&again) != identity(self) {
            return Err(io::Error::other("it changed while it was being opened"));
        }
        let recognised = self.recognised.clone();
        Ok(ProbeResult {
            recognised,
            ..again
        })
    }

    /// Keeps writers out, since they would move what a reader is about to read.
    pub fn start_shared_claim(&self, environment: &Environment) -> Completion<ProbeResult> {
        let found = self.clone();
        spawn_io(environment, move || {
            found.node.claim_shared().map(|()| found)
        })
    }

    pub fn start_claim(&self, environment: &Environment) -> Completion<ProbeResult> {
        let found = self.clone();
        spawn_io(environment, move || found.claim())
    }

    pub fn connect(&self, counters: Arc<Counters>, threads: bool) -> Arc<Connection> {
        Connection::new(self.place.clone(), self.node.clone(), counters, threads)
    }

    pub(super) fn cipher(&self) -> Option<&Cipher> {
        self.cipher.as_deref()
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

    /// Its own label, or the one by which it has been recognised.
    pub fn label(&self) -> Option<&Label> {
        self.own_label().or(self.recognised.as_ref())
    }

    pub fn own_label(&self) -> Option<&Label> {
        self.label.as_ref()?.as_ref().ok()
    }

    pub fn has_lost_label(&self) -> bool {
        matches!(
            self.label,
            None | Some(Err(LabelError::Damaged | LabelError::Unauthentic))
        )
    }

    pub fn has_only_a_bad_label(&self) -> bool {
        self.label == Some(Err(LabelError::Damaged)) && self.files.len() == 1
    }

    /// Whether it has a journal or a share.
    pub fn has_content(&self) -> bool {
        let mut names = self.files.iter().map(|(name, _)| name);
        names.any(|name| Journal::is_file(name) || Segment::parse_file(name).is_some())
    }

    /// Whether it has lost its label, or has shares without a journal.
    pub fn is_incomplete(&self) -> bool {
        let has_journal = self.files.iter().any(|(name, _)| Journal::is_file(name));
        self.has_lost_label() || (self.has_content() && !has_journal)
    }

    pub(super) fn recognise_as(&mut self, label: Label) {
        self.recognised = self.has_lost_label().then_some(label);
    }

    /// False if it was recognised by a journal that does not name its store.
    pub(super) fn knows_store(&self) -> bool {
        let recognised = self.recognised.as_ref();
        recognised.is_none_or(|label| label.store != StoreId::default())
    }

    /// Takes it for a node of this store, unless it knows better.
    pub(super) fn assume_store(&mut self, store: StoreId) {
        if !self.knows_store()
            && let Some(label) = &mut self.recognised
        {
            label.store = store;
        }
    }

    /// Whether it is empty, or holds only what an interrupted attempt to add it to this store left.
    pub fn is_blank(&self, store: StoreId, is_member: impl Fn(&NodeId) -> bool) -> bool {
        let label = self.own_label().filter(|label| label.store == store);
        let is_leftover = label.is_some_and(|label| !is_member(&label.node));
        let mut names = self.files.iter().map(|(name, _)| name);
        names.all(|name| is_leftover && (name == LABEL || Journal::is_file(name)))
    }

    /// Refuses a place below the mount point of a member's disk, while nothing is mounted there.
    pub(super) fn require_disk_of(&self, member: &Member) -> Result<()> {
        let (place, former) = (&self.place, Path::new(&member.anchor));
        let is_below = |path: &Path| *place == member.place || path.starts_with(former);
        let is_bare = member.anchor != self.anchor && former.starts_with(&self.anchor);
        match is_bare && place.path().is_some_and(is_below) {
            true => refuse(format!(
                "no disk is mounted at {}, so {place} would lie on {}; mount the new disk there, or name another directory",
                printable(&member.anchor),
                printable(&self.anchor)
            )),
            false => Ok(()),
        }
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

/// A label that a disk cannot read counts as damaged, unless the reason lies elsewhere.
fn read_label(
    node: &dyn Node,
    length: u64,
    cipher: Option<&Cipher>,
) -> io::Result<std::result::Result<Label, LabelError>> {
    // A writer elsewhere may have replaced it with a longer one since it was listed.
    let mut bytes = vec![0; MAX_LABEL.min(length.saturating_add(64 << 10)) as usize];
    let is_passing = |error: &io::Error| {
        use ErrorKind::{NotConnected, NotFound, PermissionDenied, TimedOut};
        node.is_remote()
            || matches!(
                error.kind(),
                NotConnected | NotFound | PermissionDenied | TimedOut
            )
    };
    for _ in 0..3 {
        match node.read_at(LABEL, 0, &mut bytes) {
            Ok(count) => return Ok(Label::decode(&bytes[..count], cipher)),
            Err(error) if is_passing(&error) => return Err(error),
            Err(_) => {}
        }
    }
    Ok(Err(LabelError::Damaged))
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
