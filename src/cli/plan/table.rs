//! A plan as a table for people, and as JSON.

use std::collections::HashSet;

use clap::builder::styling::Style;
use serde_json::{Value, json};

use super::findings::Findings;
use crate::cli::terminal::Brush;
use crate::cli::units::{count, size};
use crate::code::Shape;
use crate::code::plan::{Candidate, MOST_DATA, WIDEST};

const FEW_ROWS: usize = 24;
/// Headings and widths. The last two are shown only for a pool of several racks.
#[rustfmt::skip]
const COLUMNS: [(&str, usize); 11] = [
    ("CODE", 6), ("SHAPE", 5), ("HELPERS", 7), ("USABLE", 10), ("SURVIVES", 8), ("READS", 5),
    ("MOVES", 5), ("UPDATE", 6), ("RISK", 8), ("RACK", 4), ("COST", 6),
];

const LEGEND: &str = "\
SHAPE is data + parity, and SURVIVES is how many disks may be lost. For each byte that a repair
rebuilds, it READS that many, and MOVES that many if the nodes could compute. UPDATE is how many
stored bytes one changed byte touches. RISK is the chance of losing data.";

const LEGEND_OF_RACKS: &str = "\
RACK is whether a whole rack may be lost. COST is READS, with other racks at their higher cost.";

pub fn as_text(found: &Findings, all: bool) -> Vec<String> {
    let (pool, brush, bold) = (found.pool, Brush::for_stdout(), Style::new().bold());
    let has_racks = pool.racks() > 1;
    let racks = has_racks.then(|| format!(" in {} racks", pool.racks()));
    let racks = racks.unwrap_or_default();
    let mut lines = vec![
        format!(
            "{}{racks}, {} in all. Each fails during a rebuild with a chance of {}.",
            count(pool.disks(), "disk"),
            size(pool.raw_bytes()),
            found.failure_probability
        ),
        String::new(),
    ];
    let heading = COLUMNS.map(|(name, _)| name.to_owned());
    lines.push(brush.paint(bold, line(' ', heading, has_racks)));
    let rows = rows(found, all);
    lines.extend(rows.iter().map(|&one| match one == found.best {
        true => brush.paint(bold, line('*', cells(one), has_racks)),
        false => line(' ', cells(one), has_racks),
    }));
    if let left_out @ 1.. = found.candidates.len() - rows.len() {
        lines.push(format!("  and {left_out} more, which --all lists"));
    }
    lines.extend([String::new(), LEGEND.into()]);
    lines.extend(has_racks.then(|| LEGEND_OF_RACKS.into()));
    lines.push(String::new());
    if found.candidates.iter().any(is_too_wide) {
        lines.push(format!(
            "More than {WIDEST} shares, or {MOST_DATA} of data, make every write and repair wait for too many disks."
        ));
    }
    lines.extend(verdict(found.best, found.risk));
    lines.push(format!("  {}", found.init));
    lines
}

fn is_too_wide(one: &Candidate) -> bool {
    one.shape.shares() > WIDEST || one.shape.data > MOST_DATA
}

/// All of them if they are few. Otherwise the best, and the roomiest of each code for each
/// parity near its own, of those that are not too wide.
fn rows<'a>(found: &Findings<'a>, all: bool) -> Vec<&'a Candidate> {
    let mut rows: Vec<_> = found.candidates.iter().collect();
    if !all && rows.len() > FEW_ROWS {
        let mut seen = HashSet::new();
        rows.retain(|&one| {
            let Shape { family, parity, .. } = one.shape;
            let is_near = parity > 0 && parity.abs_diff(found.best.shape.parity) <= 2;
            let is_near = is_near && !is_too_wide(one);
            (is_near && seen.insert((family, parity, one.survives_rack_loss))) || one == found.best
        });
    }
    rows
}

fn cells(one: &Candidate) -> [String; 11] {
    let (shape, survives_rack) = (one.shape, one.survives_rack_loss == Some(true));
    let if_repairable = |text: String| if shape.parity > 0 { text } else { "-".into() };
    [
        shape.family.to_string(),
        format!("{}+{}", shape.data, shape.parity),
        if_repairable(shape.helpers.to_string()),
        size(one.usable_bytes),
        shape.parity.to_string(),
        if_repairable(format!("{:.2}", one.repair_read)),
        if_repairable(format!("{:.2}", one.repair_moved)),
        format!("{:.1}", one.update_cost),
        format!("{:.1e}", one.loss_probability),
        if survives_rack { "yes" } else { "no" }.into(),
        if_repairable(format!("{:.2}", one.repair_cost)),
    ]
}

fn line(mark: char, [code, figures @ ..]: [String; 11], has_racks: bool) -> String {
    let shown = &COLUMNS[1..COLUMNS.len() - if has_racks { 0 } else { 2 }];
    let padded = (figures.iter().zip(shown)).map(|(cell, (_, width))| format!("  {cell:>width$}"));
    format!(
        "{mark} {code:0$}{1}",
        COLUMNS[0].1,
        padded.collect::<String>()
    )
}

fn verdict(best: &Candidate, risk: f64) -> Vec<String> {
    let survives = match best.shape.parity {
        0 => "no disk".into(),
        parity => format!("any {}", count(parity, "disk")),
    };
    let rack = match best.survives_rack_loss {
        Some(true) => " or a whole rack",
        Some(false) => ", but not a whole rack,",
        None => "",
    };
    let (shape, usable) = (best.shape, size(best.usable_bytes));
    let mut lines = vec![format!(
        "Recommended: {shape}. It holds {usable}, and {survives}{rack} may be lost."
    )];
    if best.loss_probability > risk {
        lines.push(format!(
            "Nothing here keeps the risk under {risk:e}; that takes more parity, and so more disks."
        ));
    }
    lines
}

pub fn as_json(found: &Findings) -> Value {
    let entry = |one: &Candidate| {
        json!({
            "code": one.shape.family.name(),
            "data": one.shape.data,
            "parity": one.shape.parity,
            "helpers": one.shape.helpers,
            "usable_bytes": one.usable_bytes,
            "tolerates": one.shape.parity,
            "survives_rack_loss": one.survives_rack_loss,
            "repair_read": one.repair_read,
            "repair_moved": one.repair_moved,
            "repair_cost": one.repair_cost,
            "update_cost": one.update_cost,
            "loss_probability": one.loss_probability,
        })
    };
    json!({
        "disks": found.pool.disks(),
        "racks": found.pool.racks(),
        "raw_bytes": found.pool.raw_bytes(),
        "cross_rack_cost": found.cross_rack_cost,
        "failure_probability": found.failure_probability,
        "risk": found.risk,
        "candidates": found.candidates.iter().map(entry).collect::<Value>(),
        "recommended": entry(found.best),
        "init": found.init,
    })
}
