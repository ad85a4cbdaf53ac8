//! `usage`: what takes the room in a directory, current files against their history.

use std::collections::HashMap;
use std::ffi::OsString;
use std::path::PathBuf;

use clap::Args;
use clap::builder::styling::Style;
use serde_json::{Value, json};

use super::log::put_name;
use super::quota::{describe, quotas_of};
use super::target::Target;
use super::terminal::{Brush, note, page_lines, print_json};
use super::units::size;
use crate::daemon::failure::{Result, shown};
use crate::daemon::protocol::Request;
use crate::fs::{EntryUsage, Whereabouts};

const BAR: usize = 20;

/// Show what takes the room in a directory, the largest first
///
/// CURRENT is what du counts: the files' lengths less their holes. They take less where they compress
/// or share bytes with like files. HISTORY is what `varvefs forget` would free there, after
/// compression and before parity; bytes that another path shares are not in it. In the bar, # is
/// current and + is history. In an archive, the disks that each entry lies on follow its name.
#[derive(Args)]
#[command(visible_alias = "du")]
#[command(after_help = "Examples:\n  varvefs usage /srv/files")]
pub struct Usage {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// A directory in a mounted store; it may have been deleted
    #[arg(value_name = "DIR", default_value = ".")]
    directory: PathBuf,
}

impl Usage {
    pub fn run(self) -> Result<()> {
        let target = Target::path(&self.directory)?.followed()?;
        let entries: Vec<EntryUsage> =
            target.follow("Counting", Request::Usage(target.relative()))?;
        let (mut quotas, here) = (quotas_of(&target)?, &target.location.absolute);
        quotas.retain(|(path, _)| here.starts_with(path) || path.parent() == Some(here));
        let places: Vec<(OsString, Whereabouts)> =
            target.follow("Locating", Request::Whereabouts(target.relative()))?;
        let places = HashMap::from_iter(places);
        if !self.json {
            let quotas = quotas.iter().map(|(path, quota)| describe(path, quota));
            page_lines(table(&entries, &places).into_iter().chain(quotas).collect())?;
            note(
                "CURRENT is counted before compression and sharing; `varvefs status` has what the disks hold.",
            );
            return Ok(());
        }
        print_json(&Value::from_iter(
            entries.iter().filter(|it| !it.name.is_empty()).map(|it| {
                let mut entry = json!({
                    "current_bytes": it.current_bytes,
                    "history_bytes": it.history_bytes,
                    "deleted": it.is_deleted,
                    "quota_bytes": quotas.iter().find(|(path, _)| *path == here.join(&it.name)).map(|it| it.1.limit_bytes),
                });
                if let Some(place) = places.get(&it.name) {
                    let disks = place.disks.iter().map(|it| json!({"path": it.0, "bytes": it.1}));
                    entry["archived_bytes"] = place.disks.iter().map(|it| it.1).sum::<u64>().into();
                    entry["disks"] = disks.collect();
                }
                put_name(
                    &mut entry,
                    "path",
                    target.location.absolute.join(&it.name).as_os_str(),
                );
                entry
            }),
        ))
    }
}

fn lies_on(place: &Whereabouts) -> String {
    let disks = place
        .disks
        .iter()
        .map(|(path, bytes)| (format!("on {}", shown(path)), *bytes));
    let striped = Some(("striped".to_owned(), place.striped_bytes)).filter(|it| it.1 > 0);
    let parts = Vec::from_iter(disks.chain(striped));
    let sized = parts
        .iter()
        .map(|(place, bytes)| format!("{} {place}", size(*bytes)));
    match &parts[..] {
        [] => String::new(),
        [(only, _)] => format!("  ({only})"),
        _ => format!("  ({})", Vec::from_iter(sized).join(", ")),
    }
}

fn table(entries: &[EntryUsage], places: &HashMap<OsString, Whereabouts>) -> Vec<String> {
    let line = |current: &str, history: &str, bar: &str, name: &str| {
        format!("{current:>10}  {history:>10}  {bar:BAR$}  {name}")
    };
    let bold = |text| Brush::for_stdout().paint(Style::new().bold(), text);
    let most = entries
        .iter()
        .map(|it| it.current_bytes + it.history_bytes)
        .max();
    let length =
        |bytes: u64| (bytes as f64 / most.unwrap_or(0).max(1) as f64 * BAR as f64).round() as usize;
    let mut lines = vec![bold(line("CURRENT", "HISTORY", "", "NAME"))];
    lines.extend(entries.iter().map(|it| {
        let (current, all) = (
            length(it.current_bytes),
            length(it.current_bytes + it.history_bytes),
        );
        let bar = "#".repeat(current) + &"+".repeat(all - current);
        let name = match (it.name.is_empty(), it.is_deleted) {
            (true, _) => "(shared by several of these)".into(),
            (_, true) => shown(&it.name) + " (deleted)",
            _ => shown(&it.name) + &places.get(&it.name).map(lies_on).unwrap_or_default(),
        };
        line(
            &size(it.current_bytes),
            &size(it.history_bytes),
            &bar,
            &name,
        )
    }));
    let total = |part: fn(&EntryUsage) -> u64| size(entries.iter().map(part).sum());
    lines.push(bold(line(
        &total(|it| it.current_bytes),
        &total(|it| it.history_bytes),
        "",
        "in all",
    )));
    lines
}
