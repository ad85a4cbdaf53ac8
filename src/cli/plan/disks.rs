//! Reads the disks that a plan is for, as people write them: `6`, `4TB 8TB`, `2x12TB`.

use clap::Args;

use crate::code::plan::{Disk, MAX_DISKS, PoolError};
use crate::daemon::failure::{Failure, Result, shown};
use crate::node::parse_size;

const USUAL_SIZE: u64 = 1 << 40;

#[derive(Args)]
pub struct Disks {
    /// How many disks there are, or their sizes: 6, or 4TB 8TB 2x12TB
    #[arg(value_name = "DISKS", required_unless_present_any = ["rack", "count"])]
    disks: Vec<String>,
    /// The same, as an option
    #[arg(
        id = "count",
        long = "disks",
        alias = "sizes",
        value_name = "DISKS",
        conflicts_with = "disks"
    )]
    listed: Option<String>,
    /// The size of each disk that is only counted [default: 1TiB]
    #[arg(long, value_parser = bytes)]
    size: Option<u64>,
    /// Deal the disks into N racks: enclosures, controllers or sites that can fail as a whole
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    racks: Option<u16>,
    /// One rack and its disks, like home=4x4TB or office=2; may be repeated
    #[arg(long, value_name = "NAME=DISKS", conflicts_with_all = ["disks", "count", "racks"])]
    rack: Vec<String>,
}

pub struct Rack {
    pub name: String,
    pub sizes: Vec<u64>,
}

pub fn all(racks: &[Rack]) -> Vec<Disk> {
    let racks = racks.iter().enumerate();
    racks
        .flat_map(|(rack, it)| it.sizes.iter().map(move |&bytes| Disk { bytes, rack }))
        .collect()
}

impl Disks {
    pub fn racks(&self) -> Result<Vec<Rack>> {
        if !self.rack.is_empty() {
            return self.named_racks();
        }
        let sizes = self.sizes(self.listed.as_ref().unwrap_or(&self.disks.join(" ")))?;
        let count = usize::from(self.racks.unwrap_or(1));
        if count > sizes.len() {
            let disks = sizes.len();
            return Err(Failure::usage(format!(
                "{count} racks need at least {count} disks, not {disks}"
            )));
        }
        let rack = |number| Rack {
            name: format!("rack{}", number + 1),
            sizes: sizes.iter().copied().skip(number).step_by(count).collect(),
        };
        Ok((0..count).map(rack).collect())
    }

    fn named_racks(&self) -> Result<Vec<Rack>> {
        let mut racks = Vec::<Rack>::new();
        for text in &self.rack {
            let halves = text.split_once('=').filter(|(name, _)| !name.is_empty());
            let (name, disks) = halves.ok_or_else(|| {
                Failure::usage(format!(
                    "'{}' is not a rack; write it like --rack home=4x4TB",
                    shown(text)
                ))
            })?;
            let (name, sizes) = (shown(name), self.sizes(disks)?);
            match racks.iter_mut().find(|rack| rack.name == name) {
                Some(rack) => rack.sizes.extend(sizes),
                None => racks.push(Rack { name, sizes }),
            }
        }
        Ok(racks)
    }

    fn sizes(&self, list: &str) -> Result<Vec<u64>> {
        let counted = |count: usize, size, before: usize| match count.saturating_add(before) {
            total if count == 0 => Err(Failure::usage(PoolError::Count(total - before))),
            total if total > MAX_DISKS => Err(Failure::usage(PoolError::Count(total))),
            _ => Ok(vec![size; count]),
        };
        if let Ok(count) = list.trim().parse() {
            return counted(count, self.size.unwrap_or(USUAL_SIZE), 0);
        }
        let mut sizes = Vec::new();
        for item in &items(list) {
            let times = item.split_once(['x', 'X', '*', '×']);
            let times = times.and_then(|(count, size)| Some((count.trim().parse().ok()?, size)));
            let (count, size) = times.unwrap_or((1, item.as_str()));
            let size = bytes(size)
                .map_err(|why| Failure::usage(why).about(format!("'{}'", shown(item))))?;
            sizes.extend(counted(count, size, sizes.len())?);
        }
        Ok(sizes)
    }
}

/// Each disk of a list ends with its unit, so `4 TB` and `3,6T` are one, and `4TB,8TB` two.
fn items(list: &str) -> Vec<String> {
    let mut items = vec![String::new()];
    for piece in list.split_inclusive([',', ' ']) {
        let word = piece.trim_end_matches([',', ' ']);
        let is_whole = word.ends_with(|c: char| c.is_alphabetic() && !"xX".contains(c));
        let item = items.last_mut().expect("there is always one");
        match is_whole {
            true => *item += word,
            false if item.is_empty() && word.is_empty() => {}
            false => *item += piece,
        }
        items.extend(is_whole.then(String::new));
    }
    if items.len() > 1 {
        items.pop_if(|it| it.is_empty());
    }
    items
}

fn bytes(text: &str) -> std::result::Result<u64, &'static str> {
    parse_size(text).ok_or("a disk needs a size with a unit, like 4TB, 500GB or 1.8TiB")
}
