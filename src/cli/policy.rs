//! `policy`: shows and changes how long history is kept below a directory.

use std::io::ErrorKind;
use std::path::PathBuf;

use clap::{Args, ValueEnum};
use serde_json::{Value, json};

use super::log::put_name;
use super::quota::{Limit, limit};
use super::target::Target;
use super::terminal::{can_ask, confirm, print_json, print_lines, warn};
use super::units::{FOREVER, age, count, size};
use crate::daemon::failure::{At, Result, shown};
use crate::daemon::protocol::Request;
use crate::fs::when::{WhenError, bare_minutes, parse_age};
use crate::fs::{self, Pruned};

/// Show or set how long history is kept below a directory, and whether it is an archive
///
/// A directory follows the nearest policy above it. A version stays as long as any rule keeps it,
/// or a snapshot needs it; the rest is pruned in the background. But --keep-deleted, --max-history
/// and --reclaim override the other rules. Rules that are not named stay as they are.
/// An AGE is like 90d, '2 hours', 6mo, 1y, 0 or forever.
#[derive(Args)]
#[command(after_help = "\
Examples:
  varvefs policy /srv/files
  varvefs policy --keep none /srv/files/cache
  varvefs policy --archive /srv/files/films
  varvefs policy --max-history 200GiB /srv/files/machines
  varvefs policy --keep-within 7d --keep-daily 90d --keep-monthly forever /srv/files/work")]
pub struct Policy {
    /// Start from these rules, with no --max-history or --reclaim
    #[arg(long, value_name = "WHAT")]
    keep: Option<Preset>,
    /// Keep the newest N versions of each file, however old
    #[arg(long, value_name = "N")]
    keep_last: Option<u32>,
    /// Keep every version for this long
    #[arg(long, alias = "keep-all", value_name = "AGE", value_parser = kept_for)]
    keep_within: Option<u64>,
    /// Keep one version a day for this long
    #[arg(long, value_name = "AGE", value_parser = kept_for)]
    keep_daily: Option<u64>,
    /// Keep one version a month for this long
    #[arg(long, value_name = "AGE", value_parser = kept_for)]
    keep_monthly: Option<u64>,
    /// Keep deleted files for this long
    #[arg(long, value_name = "AGE", value_parser = kept_for)]
    keep_deleted: Option<u64>,
    /// Let the oldest versions below the directory go when their history takes more; or none
    #[arg(long, value_name = "SIZE", value_parser = limit)]
    max_history: Option<Limit>,
    /// When the store is full, drop the oldest history rather than refuse writes
    #[arg(long)]
    reclaim: bool,
    /// When the store is full, refuse writes
    #[arg(long, conflicts_with = "reclaim")]
    no_reclaim: bool,
    /// Keep each file whole on one disk, those of a folder together, so that the other disks can
    /// sleep. A file moves once it has not changed for ten minutes, or at `varvefs compact`
    #[arg(long)]
    archive: bool,
    /// Keep the files striped over the disks, and stripe again those that are archived
    #[arg(long, conflicts_with = "archive")]
    no_archive: bool,
    /// Drop this directory's own policy and archive rule, and follow those above it
    #[arg(long, conflicts_with_all = [
        "keep", "keep_last", "keep_within", "keep_daily", "keep_monthly", "keep_deleted", "reclaim", "no_reclaim",
        "max_history", "archive", "no_archive",
    ])]
    inherit: bool,
    /// Do not ask before keeping less than before
    #[arg(short, long)]
    yes: bool,
    /// Print JSON; ages are in seconds, and null is forever
    #[arg(long)]
    json: bool,
    /// A directory in a mounted store
    path: PathBuf,
}

#[derive(Clone, Copy, ValueEnum)]
enum Preset {
    /// No history, as suits caches and build output
    None,
    /// Every version for 30 days, one a day for a year, then one a month; deleted files for 90 days
    Default,
    /// Everything, forever
    All,
}

/// Reads how long history is to be kept, in seconds.
pub fn kept_for(text: &str) -> std::result::Result<u64, WhenError> {
    if let Some(number) = bare_minutes(text) {
        warn(format!(
            "{number}m is {number} minutes; months are written {number}mo"
        ));
    }
    match text.trim().to_lowercase().as_str() {
        "forever" | "for ever" => Ok(FOREVER),
        _ => Ok(parse_age(text)?.as_secs()),
    }
}

pub fn amount(going: &Pruned) -> String {
    format!(
        "{} of {}",
        count(going.versions, "version"),
        count(going.files, "file")
    )
}

pub fn amount_and_bytes(going: &Pruned) -> String {
    format!("{} ({})", amount(going), size(going.bytes))
}

impl Policy {
    pub fn run(self) -> Result<()> {
        let target = Target::path(&self.path)?.followed()?;
        let in_force = || target.policy_at(&target.location.relative);
        let (old, _) = in_force()?;
        if let Err(error) = target.location.absolute.symlink_metadata()
            && error.kind() == ErrorKind::NotFound
        {
            return Err(error).at(&self.path);
        }
        if self.inherit {
            let above = target.location.relative.parent();
            let (new, _) = above.map_or(Ok(Default::default()), |it| target.policy_at(it))?;
            self.ask_if_less(&target, &new, &old)?;
            target.ask::<()>(Request::SetPolicy(target.relative(), None))?;
        } else if let Some(new) = self.change(old) {
            self.ask_if_less(&target, &new, &old)?;
            target.ask::<()>(Request::SetPolicy(target.relative(), Some(new)))?;
        }
        if self.archive || self.no_archive || self.inherit {
            let rule = (!self.inherit).then_some(self.archive);
            target.ask::<()>(Request::SetArchive(target.relative(), rule))?;
        }
        let is_archive: bool = target.ask(Request::IsArchive(target.relative()))?;
        let (policy, origin) = in_force()?;
        let root = target.root().unwrap_or_default();
        let origin: Option<PathBuf> = origin.map(|path| root.join(path).components().collect());
        if self.json {
            return print_json(&as_json(&policy, origin, is_archive));
        }
        let heading = match origin {
            Some(directory) => format!("The policy set on {} keeps:", shown(directory)),
            None => "The default policy keeps:".into(),
        };
        let archive =
            is_archive.then(|| "Cold files are archived: each lies whole on one disk.".into());
        print_lines([heading].into_iter().chain(rules(&policy)).chain(archive))
    }

    fn ask_if_less(&self, target: &Target, new: &fs::Policy, old: &fs::Policy) -> Result<()> {
        if self.yes || !can_ask() || !keeps_less(new, old) {
            return Ok(());
        }
        let rules = rules(new).join("\n");
        let request = Request::PreviewPolicy(target.relative(), (!self.inherit).then_some(*new));
        let now = amount_and_bytes(&target.follow("Looking", request)?);
        confirm(format!(
            "History outside these rules will be pruned for good, beginning with {now}:\n{rules}"
        ))
    }

    /// The policy that the flags ask for, unless there are none.
    fn change(&self, old: fs::Policy) -> Option<fs::Policy> {
        let ages = [
            self.keep_within,
            self.keep_daily,
            self.keep_monthly,
            self.keep_deleted,
        ];
        let any_rule = self.keep_last.is_some() || ages.iter().any(Option::is_some);
        let base = match self.keep {
            Some(Preset::None) => fs::Policy::NONE,
            Some(Preset::Default) => fs::Policy::default(),
            Some(Preset::All) => fs::Policy::ALL,
            None if any_rule || self.reclaim || self.no_reclaim || self.max_history.is_some() => {
                old
            }
            None => return None,
        };
        Some(fs::Policy {
            last: self.keep_last.unwrap_or(base.last),
            all: self.keep_within.unwrap_or(base.all),
            daily: self.keep_daily.unwrap_or(base.daily),
            monthly: self.keep_monthly.unwrap_or(base.monthly),
            deleted: self.keep_deleted.unwrap_or(base.deleted),
            reclaim: self.reclaim || (base.reclaim && !self.no_reclaim),
            max_history: self.max_history.map_or(base.max_history, |it| it.0),
        })
    }
}

pub fn keeps_less(new: &fs::Policy, old: &fs::Policy) -> bool {
    let reach = |it: &fs::Policy| [it.last.into(), it.all, it.daily, it.monthly, it.deleted];
    reach(new)
        .iter()
        .zip(reach(old))
        .any(|(new, old)| *new < old)
        || (new.reclaim && !old.reclaim)
        || new
            .max_history
            .is_some_and(|new| old.max_history.is_none_or(|old| new < old))
}

fn rules(policy: &fs::Policy) -> Vec<String> {
    let mut rules = Vec::new();
    if policy.last > 1 {
        rules.push(format!(
            "  the newest {} of each file",
            count(policy.last, "version")
        ));
    }
    for (what, seconds) in [
        ("every version", policy.all),
        ("one version a day", policy.daily),
        ("one version a month", policy.monthly),
        ("deleted files", policy.deleted),
    ] {
        match seconds {
            0 => {}
            FOREVER => rules.push(format!("  {what} forever")),
            _ => rules.push(format!("  {what} for {}", age(seconds))),
        }
    }
    if rules.is_empty() {
        rules.push("  no history: only each file as it is now".into());
    }
    let cap = policy.max_history.map(size);
    rules.extend(cap.map(|it| format!("When history takes more than {it}, the oldest goes.")));
    rules.push(match policy.reclaim {
        true => "When the store is full, the oldest history goes.".into(),
        false => "When the store is full, writes are refused and history stays.".into(),
    });
    rules
}

fn as_json(policy: &fs::Policy, origin: Option<PathBuf>, is_archive: bool) -> Value {
    let limit = |seconds| (seconds != FOREVER).then_some(seconds);
    let mut json = json!({
        "keep_last": policy.last,
        "keep_within": limit(policy.all),
        "keep_daily": limit(policy.daily),
        "keep_monthly": limit(policy.monthly),
        "keep_deleted": limit(policy.deleted),
        "reclaim": policy.reclaim,
        "max_history": policy.max_history,
        "archive": is_archive,
        "set_on": null,
    });
    if let Some(directory) = origin {
        put_name(&mut json, "set_on", directory.as_os_str());
    }
    json
}
