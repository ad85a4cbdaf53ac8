//! `plan`: compares codes and shapes for disks that need not exist yet, and recommends one.

mod chart;
mod disks;
mod findings;
mod table;

use std::path::PathBuf;

use clap::Args;

use self::disks::Disks;
use self::findings::Findings;
use super::terminal::{print_json, print_lines};
use crate::code::plan::{Candidate, Pool, recommend};
use crate::code::{Family, Shape};
use crate::daemon::failure::{At, Failure, Result};

/// Compare codes and shapes before buying disks, and recommend one
///
/// For each way of using the disks it shows the usable space, how many may be lost, what a repair
/// and an update cost, and the chance of losing data. It recommends the one with the most space
/// among those that are safe enough, and not too wide to run. It needs no store, and touches no disk.
#[derive(Args)]
#[command(after_help = "\
Examples:
  varvefs plan 6
  varvefs plan 4TB 4TB 8TB 2x12TB
  varvefs plan --disks 12 --size 8TB --racks 3 --cross-rack-cost 10 --svg plan.svg
  varvefs plan --rack home=4x4TB --rack office=2x8TB --json")]
pub struct Plan {
    #[command(flatten)]
    disks: Disks,
    /// How many times dearer a byte from another rack is than one from the same rack
    #[arg(long, value_name = "FACTOR", default_value_t = 1.0)]
    cross_rack_cost: f64,
    /// The chance that a disk fails in the time that it takes to replace and rebuild one: 0.001 or 0.1%
    #[arg(long, value_name = "P", default_value = "0.001", value_parser = probability)]
    failure_probability: f64,
    /// The chance of losing data in that time that you accept
    #[arg(long, value_name = "P", default_value = "1e-5", value_parser = probability)]
    risk: f64,
    /// Consider only this code: sec, qc-msr, qc-mbr, msr or mbr
    #[arg(long, value_name = "NAME")]
    code: Option<Family>,
    /// Consider only shapes that survive the loss of exactly M disks
    #[arg(long, value_name = "M")]
    parity: Option<u8>,
    /// List every shape that fits, not only the roomiest of each code and parity
    #[arg(long)]
    all: bool,
    /// Print JSON, with every shape that fits
    #[arg(long)]
    json: bool,
    /// Draw storage against repair traffic, with the least that any code could need
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

impl Plan {
    pub fn run(self) -> Result<()> {
        let racks = self.disks.racks()?;
        let pool = Pool::new(
            &disks::all(&racks),
            self.cross_rack_cost,
            self.failure_probability,
        );
        let pool = pool.map_err(Failure::usage)?;
        let candidates = self.candidates(&pool);
        let best = recommend(&candidates, self.risk).ok_or_else(|| {
            Failure::usage(
                "no such shape fits on these disks; add disks, or leave out --code or --parity",
            )
        })?;
        let findings = Findings {
            pool: &pool,
            cross_rack_cost: self.cross_rack_cost,
            failure_probability: self.failure_probability,
            risk: self.risk,
            candidates: &candidates,
            best,
            init: init_line(best.shape, &racks),
        };
        if let Some(path) = &self.svg {
            std::fs::write(path, chart::draw(&findings)).at(path)?;
        }
        match self.json {
            true => print_json(&table::as_json(&findings)),
            false => print_lines(table::as_text(&findings, self.all)),
        }
    }

    fn candidates(&self, pool: &Pool) -> Vec<Candidate> {
        let families = Family::ALL
            .into_iter()
            .filter(|&it| self.code.is_none_or(|only| only == it));
        let shapes = families.flat_map(Family::shapes);
        let shapes = shapes.filter(|shape| self.parity.is_none_or(|only| only == shape.parity));
        let mut all: Vec<_> = shapes
            .filter_map(|shape| Candidate::new(pool, shape))
            .collect();
        all.sort_by_key(|one| (one.shape.parity, u64::MAX - one.usable_bytes));
        all
    }
}

fn probability(text: &str) -> std::result::Result<f64, &'static str> {
    let (number, scale) = text
        .trim()
        .strip_suffix('%')
        .map_or((text, 1.0), |it| (it, 100.0));
    let chance = number.trim().parse().map(|number: f64| number / scale).ok();
    chance
        .filter(|it| (0.0..=1.0).contains(it))
        .ok_or("give a chance from 0 to 1, like 0.001 or 0.1%")
}

fn init_line(shape: Shape, racks: &[disks::Rack]) -> String {
    let mut line = format!(
        "varvefs init --data {} --parity {}",
        shape.data, shape.parity
    );
    if shape.family != Family::Sec {
        line += &format!(" --code {}", shape.family);
    }
    if !shape.has_default_helpers() {
        line += &format!(" --helpers {}", shape.helpers);
    }
    if let [only] = racks {
        return match only.sizes.len() {
            1 => line + " /mnt/disk1",
            disks => line + &format!(" /mnt/disk{{1..{disks}}}"),
        };
    }
    let mut paths = (1..).map(|number| format!("/mnt/disk{number}"));
    for rack in racks {
        let paths: Vec<_> = paths.by_ref().take(rack.sizes.len()).collect();
        let word = super::units::quoted(&format!("{}={}", rack.name, paths.join(",")));
        line += &format!(" --rack {word}");
    }
    line
}
