//! Holds changes to the quotas, counting the saves that are under way too.
//!
//! Only growth is ever refused, so whoever is over a quota can still delete, shorten, overwrite and rename.

use std::ops::Range;

use nix::libc;
use serde::{Deserialize, Serialize};

use super::buffers::WriteBuffers;
use super::files::{Files, Usage};
use crate::catalog::Ino;
use crate::fs::error::{Result, refuse};
use crate::fs::namespace::{Namespace, charged_bytes, is_history};

/// A program may never hear that the pages of a shared mapping were refused. So they are taken up to twice
/// the limit and this much more.
const MAPPED_OVERDRAFT: u64 = 16 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct QuotaUse {
    pub limit_bytes: u64,
    pub used_bytes: u64,
}

fn use_of(ns: &mut Namespace, buffers: &WriteBuffers, directory: Ino) -> Result<Option<QuotaUse>> {
    let Some(quota) = ns.quota(directory)? else {
        return Ok(None);
    };
    let mut used_bytes = quota.used;
    for (ino, allocated) in buffers.allocations() {
        let charge = ns.charge(ino)?;
        if charge.quotas.contains(&directory) {
            let others = used_bytes.saturating_sub(charge.bytes);
            used_bytes = others.saturating_add(charged_bytes(allocated));
        }
    }
    for (ino, stored) in ns.unnamed_in(directory)? {
        let buffered = buffers
            .get(ino)
            .map(|it| charged_bytes(it.allocated.min(it.size)));
        used_bytes = used_bytes.saturating_add(buffered.unwrap_or(stored));
    }
    Ok(Some(QuotaUse {
        limit_bytes: quota.limit,
        used_bytes,
    }))
}

/// Makes a change of names in these directories, and fails if one of their quotas has grown past its limit by it.
pub(super) fn within_quotas(
    ns: &mut Namespace,
    buffers: &WriteBuffers,
    directories: [Ino; 2],
    change: impl FnOnce(&mut Namespace) -> Result<()>,
) -> Result<()> {
    let mut before = Vec::new();
    for directory in directories {
        for &quota in ns.quotas_over(directory)?.iter() {
            before.extend(use_of(ns, buffers, quota)?.map(|it| (quota, it.used_bytes)));
        }
    }
    change(ns)?;
    for (quota, used) in before {
        if use_of(ns, buffers, quota)?.is_some_and(|now| now.used_bytes > now.limit_bytes.max(used))
        {
            return refuse(libc::EDQUOT);
        }
    }
    Ok(())
}

impl Files {
    pub(in crate::fs) fn quota_use(&mut self, directory: Ino) -> Result<Option<QuotaUse>> {
        use_of(&mut self.ns, &self.buffers, directory)
    }

    /// Refuses a change after which a range of the file has so many bytes that are no holes, if a
    /// quota lacks the room.
    pub(super) fn require_quota(
        &mut self,
        ino: Ino,
        (range, filled): (Range<u64>, u64),
        is_mapped: bool,
    ) -> Result<()> {
        if !self.ns.may_have_quotas() {
            return Ok(());
        }
        let quotas = self.ns.quotas_for_write(ino)?;
        if quotas.is_empty() {
            return Ok(());
        }
        let allocated = match self.buffers.get(ino) {
            Some(buffer) => buffer.allocated,
            None => self.live_attributes(ino)?.allocated,
        };
        let growth = filled.saturating_sub(self.allocated_within(ino, range)?);
        let more = charged_bytes(allocated + growth) - charged_bytes(allocated);
        for &quota in quotas.iter().filter(|_| more > 0) {
            let Some(QuotaUse {
                limit_bytes,
                used_bytes,
            }) = self.quota_use(quota)?
            else {
                continue;
            };
            let overdraft = u64::from(is_mapped) * limit_bytes.saturating_add(MAPPED_OVERDRAFT);
            if used_bytes.saturating_add(more) > limit_bytes.saturating_add(overdraft) {
                return refuse(libc::EDQUOT);
            }
        }
        Ok(())
    }

    /// What `df` shows for an inode: the store's space, or less where it lies in quotas.
    pub fn usage_at(&mut self, ino: Ino) -> Result<Usage> {
        let mut usage = self.usage();
        if !self.ns.may_have_quotas() || is_history(ino) {
            return Ok(usage);
        }
        let inode = self.ns.inode(ino)?;
        let directory = inode
            .access
            .is_directory()
            .then_some(ino)
            .or(inode.parent());
        let quotas = directory.map(|it| self.ns.quotas_over(it)).transpose()?;
        for &quota in quotas.unwrap_or_default().iter() {
            let QuotaUse {
                limit_bytes,
                used_bytes,
            } = self.quota_use(quota)?.unwrap_or_default();
            usage.total_bytes = usage.total_bytes.min(limit_bytes);
            usage.free_bytes = usage.free_bytes.min(limit_bytes.saturating_sub(used_bytes));
        }
        Ok(usage)
    }
}
