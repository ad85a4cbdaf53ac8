//! Gives a short number to each moment that is looked at, and to each directory of inherited histories.
//!
//! The numbers of their inodes are made from it. It follows from a hash, and a row keeps it for file
//! handles. A new viewpoint whose few places are all taken displaces the least lasting one there.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use serde::Serialize;
use twox_hash::XxHash3_64;

use crate::catalog::{Viewpoint, Visit};
use crate::fs::error::Result;
use crate::fs::namespace::Namespace;
use crate::fs::write::Files;

const PLACES: u16 = 8;
/// The most that a row takes.
const ROW_BYTES: u64 = 320;

/// It is the same in every release and on every machine, since file handles depend on it.
pub(super) fn lasting_hash(value: &impl Serialize) -> u64 {
    XxHash3_64::oneshot(&postcard::to_stdvec(value).expect("writing to memory cannot fail"))
}

/// Those that have no row yet.
#[derive(Default)]
pub(super) struct Viewpoints(Mutex<BTreeMap<u16, Visit>>);

impl Viewpoints {
    pub fn first_place(viewpoint: &Viewpoint) -> u16 {
        lasting_hash(viewpoint) as u16
    }

    pub fn get(&self, ns: &Namespace, number: u16) -> Result<Option<Visit>> {
        let unsaved = self.0.lock().get(&number).cloned();
        unsaved.map_or_else(|| Ok(ns.catalog().get(&number.into())?), |it| Ok(Some(it)))
    }

    pub fn number(&self, ns: &Namespace, viewpoint: &Viewpoint) -> Result<u16> {
        let (first, mut taken) = (Viewpoints::first_place(viewpoint), Vec::new());
        for number in (0..PLACES).map(|step| first.wrapping_add(step)) {
            let visit = self.get(ns, number)?;
            if visit.as_ref().is_some_and(|it| it.viewpoint == *viewpoint) {
                return Ok(number);
            }
            let worth = visit.map(|it| (!matches!(it.viewpoint, Viewpoint::Stamp(..)), it.first));
            taken.push((worth, number));
            if worth.is_none() {
                break;
            }
        }
        let number = taken.into_iter().min().map_or(first, |it| it.1);
        let visit = Visit {
            viewpoint: viewpoint.clone(),
            first: ns.timeline().peek(),
        };
        self.0.lock().insert(number, visit);
        Ok(number)
    }

    /// Gives them rows if the store takes those now. Until then they last as long as the mount.
    pub fn save(&self, files: &mut Files) {
        let count = self.0.lock().len() as u64;
        if count > 0 && files.has_room_for_rows(count * ROW_BYTES) {
            let unsaved = self.0.lock().clone();
            let saved = files.namespace().atomically(|ns| {
                (unsaved.iter()).for_each(|(&number, visit)| ns.put_row(&number.into(), visit));
                Ok(())
            });
            self.0.lock().retain(|_, _| saved.is_err());
        }
    }
}
