//! Which policy holds for whose files.
//!
//! Only the operator and a file's owner can shorten its keeping. Another user's policy only lengthens
//! it, and what another user moves is kept as long as it was before.

use std::collections::BTreeSet;

use super::state::Namespace;
use crate::catalog::{Access, HistoryId, Ino, PathHistory, Policy, PolicyTerms};
use crate::fs::error::Result;

/// A mover who owns no file, and so shortens the keeping of none.
pub(super) const NOBODY: u32 = u32::MAX;

/// The policies in force at one path, by the owner of the file.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Retention {
    owners: Vec<(u32, Policy)>,
    others: Policy,
}

/// What was in force, and what will be, at one level of a tree that is being renamed.
#[derive(Clone, Default)]
pub(super) struct Crossing {
    /// `None` if the move may shorten anything, or nothing can be shorter.
    mover: Option<u32>,
    /// For the history that moves.
    arriving: Retention,
    /// For the history that its new path had.
    resident: Retention,
    /// For the two together.
    joined: Retention,
}

impl Policy {
    /// The policy that keeps whatever either keeps.
    fn or_longer(self, other: Policy) -> Policy {
        Policy {
            last: self.last.max(other.last),
            all: self.all.max(other.all),
            daily: self.daily.max(other.daily),
            monthly: self.monthly.max(other.monthly),
            deleted: self.deleted.max(other.deleted),
            reclaim: self.reclaim && other.reclaim,
            max_history: self
                .max_history
                .zip(other.max_history)
                .map(|(a, b)| a.max(b)),
        }
    }

    pub(in crate::fs) fn covers(self, other: Policy) -> bool {
        self.or_longer(other) == self
    }
}

impl PolicyTerms {
    fn add_floor(&mut self, mover: u32, floor: Policy) {
        match self.floors.iter_mut().find(|it| it.0 == mover) {
            Some((_, known)) => *known = known.or_longer(floor),
            None => self.floors.push((mover, floor)),
        }
    }
}

impl Retention {
    pub fn of_owner(&self, uid: u32) -> Policy {
        let own = self.owners.iter().find(|it| it.0 == uid);
        own.map_or(self.others, |it| it.1)
    }

    /// For a path that has, or last had, this access. One that has changed hands is kept for each owner.
    pub fn of_path(&self, history: &PathHistory, access: Option<&Access>) -> Policy {
        let owners = access
            .into_iter()
            .chain(history.former.iter().map(|it| &it.access));
        let policies = owners.map(|access| self.of_owner(access.uid));
        policies.reduce(Policy::or_longer).unwrap_or(self.others)
    }

    /// What is in force at a history that lies directly below this path.
    pub fn below(&self, ns: &Namespace, id: HistoryId) -> Result<Retention> {
        if !ns.has_policies {
            return Ok(self.clone());
        }
        Ok(self.under(
            ns.catalog.get(&id)?,
            ns.catalog.get(&id)?.unwrap_or_default(),
        ))
    }

    /// The same, for a history that would have this policy on these terms.
    pub fn under(&self, policy: Option<Policy>, terms: PolicyTerms) -> Retention {
        let mut below = self.clone();
        match (policy, terms.author) {
            (Some(policy), Some(author)) => below.lengthen(policy, (author, policy)),
            (Some(policy), None) => (below.owners, below.others) = (Vec::new(), policy),
            (None, _) => {}
        }
        // Caps nest: no nearer policy lifts one, and a user's holds only for that user.
        if let Some(policy) = policy {
            let cap = |uid: Option<u32>| {
                let own = policy
                    .max_history
                    .filter(|_| terms.author.is_none() || terms.author == uid);
                own.or(uid.map_or(self.others, |it| self.of_owner(it)).max_history)
            };
            let named = self.owners.iter().chain(&below.owners).map(|it| it.0);
            let capped = |uid| {
                (
                    uid,
                    Policy {
                        max_history: cap(Some(uid)),
                        ..below.of_owner(uid)
                    },
                )
            };
            let named = BTreeSet::from_iter(named);
            let mut owners = Vec::from_iter(named.into_iter().map(capped));
            below.others.max_history = cap(None);
            owners.retain(|it| it.1 != below.others);
            below.owners = owners;
        }
        for (mover, floor) in terms.floors {
            below.lengthen(floor, (mover, below.of_owner(mover)));
        }
        below
    }

    /// Keeps at least `floor` for all owners but one, who gets the policy given.
    fn lengthen(&mut self, floor: Policy, exception: (u32, Policy)) {
        self.owners.retain(|it| it.0 != exception.0);
        let owners = self.owners.iter_mut().map(|it| &mut it.1);
        (owners.chain([&mut self.others])).for_each(|it| *it = it.or_longer(floor));
        self.owners.push(exception);
    }

    /// Whether it keeps every owner's files for as long as `other` does.
    pub fn covers(&self, other: &Retention) -> bool {
        other.shortened_by(self, NOBODY).next().is_none()
    }

    /// The policies of anyone but `mover` that `later` falls short of.
    fn shortened_by<'a>(
        &'a self,
        later: &'a Retention,
        mover: u32,
    ) -> impl Iterator<Item = Policy> {
        let named = self.owners.iter().chain(&later.owners).map(|it| it.0);
        let named = named.filter(move |&uid| uid != mover);
        let pairs = named.map(|uid| (self.of_owner(uid), later.of_owner(uid)));
        let pairs = pairs.chain([(self.others, later.others)]);
        pairs.filter_map(|(before, after)| (!after.covers(before)).then_some(before))
    }
}

impl Crossing {
    /// For a rename between two live directories.
    pub fn between(ns: &Namespace, mover: u32, from: Ino, to: Ino) -> Result<Crossing> {
        if mover == 0 || !ns.has_policies {
            return Ok(Crossing::default());
        }
        let resident = ns.retention_in(to)?;
        Ok(Crossing {
            mover: Some(mover),
            arriving: ns.retention_in(from)?,
            joined: resident.clone(),
            resident,
        })
    }

    /// For a merge below a directory that has arrived, and whose floors hold for both sides.
    pub fn within(ns: &Namespace, mover: u32, directory: HistoryId) -> Result<Crossing> {
        if mover == 0 || !ns.has_policies {
            return Ok(Crossing::default());
        }
        let joined = ns.retention_at(directory)?;
        Ok(Crossing {
            mover: Some(mover),
            arriving: joined.clone(),
            resident: joined.clone(),
            joined,
        })
    }

    /// Whether a file would be kept for less than it is, though not all of its past is the mover's.
    pub fn shortens(&self, history: &PathHistory, access: &Access) -> bool {
        let mut owners = [access]
            .into_iter()
            .chain(history.former.iter().map(|it| &it.access));
        let is_shorter = |uid| {
            !self
                .joined
                .of_owner(uid)
                .covers(self.arriving.of_owner(uid))
        };
        owners.any(|it| Some(it.uid) != self.mover && is_shorter(it.uid))
    }

    /// Takes in the policies of the two histories, before they are joined.
    pub fn enter(
        &self,
        ns: &Namespace,
        arriving: HistoryId,
        resident: Option<HistoryId>,
    ) -> Result<Crossing> {
        let arriving = self.arriving.below(ns, arriving)?;
        Ok(Crossing {
            resident: resident.map_or(Ok(arriving.clone()), |id| self.resident.below(ns, id))?,
            arriving,
            ..self.clone()
        })
    }

    /// Gives the joined history a floor if it needs one.
    pub fn settle(self, ns: &mut Namespace, joined: HistoryId) -> Result<()> {
        let Some(mover) = self.mover else {
            return Ok(());
        };
        let after = self.joined.below(ns, joined)?;
        let shortened = [&self.arriving, &self.resident].into_iter();
        let shortened = shortened.flat_map(|before| before.shortened_by(&after, mover));
        if let Some(floor) = shortened.reduce(Policy::or_longer) {
            let mut terms: PolicyTerms = ns.catalog.get(&joined)?.unwrap_or_default();
            terms.add_floor(mover, floor);
            ns.catalog.put(&joined, &terms);
        }
        Ok(())
    }
}

impl Namespace {
    /// What is in force in a live directory.
    pub(super) fn retention_in(&self, directory: Ino) -> Result<Retention> {
        let (mut next, mut chain) = (Some(directory).filter(|_| self.has_policies), Vec::new());
        while let Some(directory) = next {
            let inode = self.inode(directory)?;
            chain.push(inode.history()?);
            next = inode.parent();
        }
        let mut chain = chain.into_iter().rev();
        chain.try_fold(Retention::default(), |above, id| above.below(self, id))
    }

    /// What is in force below any path history.
    pub fn retention_at(&self, history: HistoryId) -> Result<Retention> {
        let (mut next, mut chain) = (Some(history).filter(|_| self.has_policies), Vec::new());
        while let Some(id) = next.filter(|id| *id != HistoryId(0)) {
            chain.push(id);
            next = self
                .catalog
                .history_by_id(id)?
                .map(|((parent, _), _)| parent);
        }
        let mut chain = chain.into_iter().rev();
        chain.try_fold(Retention::default(), |above, id| above.below(self, id))
    }

    /// Whether the name of what leaves the directory is remembered.
    pub(super) fn keeps_deleted_in(&self, directory: HistoryId, access: &Access) -> Result<bool> {
        Ok(self.retention_at(directory)?.of_owner(access.uid).deleted > 0)
    }

    /// Replaces a directory's policy, and its floors. `author` is `None` for the operator.
    pub fn set_policy(
        &mut self,
        directory: HistoryId,
        policy: Option<Policy>,
        author: Option<u32>,
    ) -> Result<()> {
        self.remove_policy(directory)?;
        if let Some(policy) = policy {
            self.put_row(&directory, &policy);
            if author.is_some() {
                self.put_row(
                    &directory,
                    &PolicyTerms {
                        author,
                        floors: Vec::new(),
                    },
                );
            }
        }
        self.has_policies =
            self.catalog.any::<Policy>(&())? || self.catalog.any::<PolicyTerms>(&())?;
        Ok(())
    }

    pub(super) fn has_policy(&self, history: HistoryId) -> Result<bool> {
        Ok(self.has_policies
            && (self.catalog.any::<Policy>(&history)?
                || self.catalog.any::<PolicyTerms>(&history)?))
    }

    pub fn remove_policy(&mut self, history: HistoryId) -> Result<()> {
        if self.has_policies && self.catalog.get::<Policy>(&history)?.is_some() {
            self.catalog.remove::<Policy>(&history);
        }
        if self.has_policies && self.catalog.get::<PolicyTerms>(&history)?.is_some() {
            self.catalog.remove::<PolicyTerms>(&history);
        }
        Ok(())
    }

    /// Hands the earlier history's floors to the later one, and its policy unless that has its own.
    ///
    /// The policy would go along wherever the later one is moved, so it is taken only as far as it keeps more
    /// than that of the `parent`.
    pub(super) fn join_policies(
        &mut self,
        parent: HistoryId,
        earlier: HistoryId,
        later: HistoryId,
    ) -> Result<()> {
        let old: PolicyTerms = self.catalog.get(&earlier)?.unwrap_or_default();
        let mut terms: PolicyTerms = self.catalog.get(&later)?.unwrap_or_default();
        if let Some(policy) = self.catalog.get::<Policy>(&earlier)?
            && self.catalog.get::<Policy>(&later)?.is_none()
        {
            let above = self.retention_at(parent)?.of_owner(old.author.unwrap_or(0));
            if !above.covers(policy) || above == policy {
                self.catalog.put(&later, &policy.or_longer(above));
                terms.author = old.author;
            }
        }
        (old.floors.into_iter()).for_each(|(mover, floor)| terms.add_floor(mover, floor));
        if terms != PolicyTerms::default() {
            self.catalog.put(&later, &terms);
        }
        self.remove_policy(earlier)
    }
}
