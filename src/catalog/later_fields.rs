//! The fields that format 2 adds to rows of format 1.
//!
//! Such a row lies inside others, so nothing can be appended to it. Instead its last field, which was
//! a choice of two, has a third that brings the rest. A row that needs none of them has its old bytes.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::rows::{Flags, Inode, LogicalTime, Policy, Time};

#[derive(Serialize, Deserialize)]
enum InodeEnd {
    Saving,
    Since(LogicalTime),
    More(Option<LogicalTime>, Option<Time>, Flags),
}

#[derive(Serialize, Deserialize)]
enum PolicyEnd {
    Keep,
    Reclaim,
    More(bool, u64),
}

impl Serialize for Inode {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let end = match (self.born, self.flags == Flags::default()) {
            (None, true) => self.since.map_or(InodeEnd::Saving, InodeEnd::Since),
            _ => InodeEnd::More(self.since, self.born, self.flags),
        };
        let times = (self.atime, self.mtime, self.ctime);
        (
            &self.access,
            &self.body,
            self.links,
            times,
            &self.xattrs,
            &self.path,
            end,
        )
            .serialize(to)
    }
}

impl<'a> Deserialize<'a> for Inode {
    fn deserialize<D: Deserializer<'a>>(from: D) -> Result<Inode, D::Error> {
        let (access, body, links, (atime, mtime, ctime), xattrs, path, end) =
            Deserialize::deserialize(from)?;
        let (since, born, flags) = match end {
            InodeEnd::Saving => (None, None, Flags::default()),
            InodeEnd::Since(since) => (Some(since), None, Flags::default()),
            InodeEnd::More(since, born, flags) => (since, born, flags),
        };
        Ok(Inode {
            access,
            body,
            links,
            atime,
            mtime,
            ctime,
            xattrs,
            path,
            since,
            born,
            flags,
        })
    }
}

/// The control channel has its fields by name.
impl Serialize for Policy {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        if to.is_human_readable() {
            return Policy::serialize(self, to);
        }
        let end = match self.max_history {
            Some(bytes) => PolicyEnd::More(self.reclaim, bytes),
            None if self.reclaim => PolicyEnd::Reclaim,
            None => PolicyEnd::Keep,
        };
        (
            self.last,
            self.all,
            self.daily,
            self.monthly,
            self.deleted,
            end,
        )
            .serialize(to)
    }
}

impl<'a> Deserialize<'a> for Policy {
    fn deserialize<D: Deserializer<'a>>(from: D) -> Result<Policy, D::Error> {
        if from.is_human_readable() {
            return Policy::deserialize(from);
        }
        let (last, all, daily, monthly, deleted, end) = Deserialize::deserialize(from)?;
        let (reclaim, max_history) = match end {
            PolicyEnd::Keep => (false, None),
            PolicyEnd::Reclaim => (true, None),
            PolicyEnd::More(reclaim, bytes) => (reclaim, Some(bytes)),
        };
        Ok(Policy {
            last,
            all,
            daily,
            monthly,
            deleted,
            reclaim,
            max_history,
        })
    }
}
