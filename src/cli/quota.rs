//! `quota`: shows and sets how much the current files below a directory may take.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::{Value, json};

use super::log::put_name;
use super::target::Target;
use super::terminal::{print_json, print_lines, warn};
use super::units::size;
use crate::daemon::failure::{At, Result, shown};
use crate::daemon::protocol::Request;
use crate::fs::QuotaUse;
use crate::node::parse_size;

/// Show or set how much the current files below a directory may take
///
/// Files count as for du, and history does not: `varvefs policy --max-history` limits that. A write
/// or a rename that would pass the limit fails with "Disk quota exceeded", and df there shows it.
/// Quotas nest. Without a SIZE it lists those above, at and below the directory.
#[derive(Args)]
#[command(after_help = "\
Examples:
  varvefs quota /srv/files/backups 500GiB
  varvefs quota /srv/files/backups none
  varvefs quota /srv/files")]
pub struct Quota {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// A directory in a mounted store
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Such as 500GiB or 2TB, or none. Only root and the user who mounted may set it
    #[arg(value_parser = limit)]
    size: Option<Limit>,
}

/// A number of bytes, or none.
#[derive(Clone, Copy)]
pub struct Limit(pub Option<u64>);

pub fn limit(text: &str) -> std::result::Result<Limit, String> {
    let plain = text.trim().to_lowercase();
    let bytes = plain
        .strip_suffix('b')
        .filter(|_| plain != "0")
        .or((plain == "0").then_some("0"));
    let bytes = bytes
        .and_then(|it| it.trim().parse().ok())
        .or(parse_size(text));
    match plain.as_str() {
        "none" => Ok(Limit(None)),
        _ if bytes.is_some() => Ok(Limit(bytes)),
        _ => Err("write a size with its unit, like 500GiB or 2TB, or none".into()),
    }
}

pub fn describe(path: &Path, quota: &QuotaUse) -> String {
    let (used, limit) = (size(quota.used_bytes), size(quota.limit_bytes));
    format!("{} has {used} of its quota of {limit}.", shown(path))
}

/// Those that bear on the target, by their absolute paths.
pub fn quotas_of(target: &Target) -> Result<Vec<(PathBuf, QuotaUse)>> {
    let quotas: Vec<(OsString, _)> = target.ask(Request::Quotas(target.relative()))?;
    let root = target.root().unwrap_or_default();
    let absolute = |(path, quota)| (root.join(path).components().collect(), quota);
    Ok(quotas.into_iter().map(absolute).collect())
}

impl Quota {
    pub fn run(self) -> Result<()> {
        let target = Target::path(&self.directory)?.followed()?;
        self.directory.metadata().at(&self.directory)?;
        if let Some(Limit(limit)) = self.size {
            target.follow::<()>("Counting", Request::SetQuota(target.relative(), limit))?;
        }
        let quotas = quotas_of(&target)?;
        for (path, quota) in quotas
            .iter()
            .filter(|it| it.1.used_bytes > it.1.limit_bytes)
        {
            let (path, over) = (shown(path), size(quota.used_bytes - quota.limit_bytes));
            warn(format!(
                "{path} is {over} over its quota; files there can be deleted, but not added to"
            ));
        }
        if self.json {
            return print_json(&Value::from_iter(quotas.iter().map(|(path, quota)| {
                let mut entry = json!(quota);
                put_name(&mut entry, "path", path.as_os_str());
                entry
            })));
        }
        let none = quotas
            .is_empty()
            .then(|| format!("{} has no quota.", shown(&self.directory)));
        print_lines(
            quotas
                .iter()
                .map(|(path, it)| describe(path, it))
                .chain(none),
        )
    }
}
