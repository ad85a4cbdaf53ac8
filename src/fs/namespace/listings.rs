//! Lists a directory's names without their attributes, through the cache of listings.

use std::collections::BTreeMap;
use std::ffi::OsStr;

use super::inodes::entry_key;
use super::listing_cache::Listing;
use super::state::Namespace;
use crate::catalog::{Entry, Ino, Name};
use crate::fs::error::Result;

const READ_AT_ONCE: usize = 64;

/// Takes a position, a name, its inode and its mode, and says whether it wants more.
pub type AddName<'a> = &'a mut dyn FnMut(u64, &OsStr, Ino, u32) -> bool;

impl Namespace {
    /// Lists the names after position `after`, without `.` and `..`. Of each mode only the type is sure.
    pub fn list_names(&mut self, directory: Ino, after: u64, add: AddName) -> Result<()> {
        let known = self.listings.take(directory);
        let mut listing = known
            .filter(|it| it.covers.contains(&after))
            .unwrap_or(Listing {
                covers: after..=after,
                names: BTreeMap::new(),
                changed: Vec::new(),
            });
        let listed = self.list_from(&mut listing, directory, after, add);
        if listing.names.len() >= READ_AT_ONCE {
            self.listings.keep(directory, listing);
        }
        listed
    }

    fn list_from(
        &self,
        listing: &mut Listing,
        directory: Ino,
        mut after: u64,
        add: AddName,
    ) -> Result<()> {
        let describe = |entry: Entry| self.inode(entry.ino).map(|it| (entry.ino, it.access.mode));
        while let Some(name) = listing.changed.last() {
            let (_, place) = entry_key(directory, name);
            match self
                .entry(directory, name)?
                .filter(|_| listing.covers.contains(&place.0))
            {
                Some(entry) => listing.names.insert(place, describe(entry)?),
                None => listing.names.remove(&place),
            };
            listing.changed.pop();
        }
        loop {
            let next = (after.saturating_add(1), Name::default());
            for ((position, name), &(ino, mode)) in listing.names.range(next..) {
                if !add(*position, name.as_os_str(), ino, mode) {
                    return Ok(());
                }
            }
            after = *listing.covers.end();
            if after == u64::MAX {
                return Ok(());
            }
            let entries =
                (self.catalog).from::<Entry>(&directory, &(directory, after + 1), READ_AT_ONCE)?;
            let end = entries
                .get(READ_AT_ONCE - 1)
                .map_or(u64::MAX, |it| it.0.1.0);
            let names = entries
                .into_iter()
                .map(|((_, place), entry)| Ok((place, describe(entry)?)));
            listing.names.extend(names.collect::<Result<Vec<_>>>()?);
            listing.covers = *listing.covers.start()..=end;
        }
    }
}
