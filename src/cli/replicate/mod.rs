//! `replicate` and `promote`. The daemons do the work; the command joins them, here or across a remote shell.

mod address;
mod end;
mod relay;
pub(super) mod report;
mod serve;

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::time::Instant;

use clap::{Args, ValueHint};

use super::terminal::{can_ask, confirm, note, print_json, print_lines, warn};
use super::upkeep::InStore;
use crate::daemon::failure::{Exit, Failure, Result, shown};
use crate::daemon::protocol::{Direction, Report, Request, Run};
use crate::fs::replication::wire::VERSION;
use crate::fs::replication::{Consent, Outcome, RunOptions, Verdict};
use crate::node::parse_size;
use address::Address;
use end::{End, Remote};
pub use serve::Serve;

/// Bring another store every file, version and snapshot of this one
///
/// The first run takes an empty store, of any shape, nodes and key, and makes it a read-only replica.
/// Later runs send only what is new. The replica shows each run whole or not at all, and one that
/// breaks goes on where it stopped. A run that would take history which the replica's policies still
/// keep, shorten a policy or drop a locked snapshot changes nothing until you agree.
#[derive(Args)]
#[command(after_help = "\
Examples:
  varvefs replicate /srv/files /mnt/usb-replica
  varvefs replicate --bwlimit 2M /srv/files backup@friend:/srv/replica
  varvefs replicate --rsh 'ssh -p 2222' home:/srv/files /srv/replica

Exit status:
  0   the replica shows the run
  1   failed, would take history from the replica, or left out what the source could not save
  2   wrong usage
  4   the source cannot read some versions; without --allow-damaged the replica stays as it was")]
pub struct Replicate {
    /// The remote shell, with its options
    #[arg(short = 'e', long, value_name = "COMMAND", default_value = "ssh")]
    rsh: OsString,
    /// How the remote shell is to start varvefs, as in 'sudo varvefs'
    #[arg(long, value_name = "COMMAND", default_value = "varvefs")]
    remote_program: OsString,
    /// Send no more than this each second, as in 500K or 2M. A bare number is KiB, and 0 is no limit
    #[arg(long, value_name = "RATE", value_parser = rate)]
    bwlimit: Option<u64>,
    /// Only say what the run would bring and take
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Let the replica give up whatever the source has given up
    #[arg(short, long)]
    yes: bool,
    /// Go on although the source cannot read some versions. Those bytes stay unreadable on the replica
    #[arg(long)]
    allow_damaged: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// The mount of the store to copy, or [USER@]HOST:MOUNT
    #[arg(value_hint = ValueHint::DirPath)]
    source: OsString,
    /// The mount of its replica or of an empty store, or [USER@]HOST:MOUNT
    #[arg(value_hint = ValueHint::DirPath)]
    target: OsString,
}

/// Make a replica an ordinary store, to work on
///
/// It stays as its last whole run left it, and takes writes. Its source can never replicate to it again.
#[derive(Args)]
#[command(after_help = "Examples:\n  varvefs promote /srv/replica")]
pub struct Promote {
    /// Do not ask
    #[arg(short, long)]
    yes: bool,
    #[command(flatten)]
    store: InStore,
}

fn rate(text: &str) -> std::result::Result<u64, &'static str> {
    let parsed = match text {
        "0" => Some(0),
        _ => parse_size(text).or_else(|| parse_size(&format!("{text}k"))),
    };
    (parsed.filter(|it| *it == 0 || *it >= 1000))
        .ok_or("give a rate of at least 1K, as in 500K or 2M")
}

/// What the other side is to call a store.
fn public_name(address: &Address, other: &Address) -> String {
    if address.is_remote() {
        return address.name.clone();
    }
    let path = shown(std::path::absolute(&address.mount).unwrap_or_default());
    match nix::sys::utsname::uname()
        .ok()
        .filter(|_| other.is_remote())
    {
        Some(system) => format!("{}:{path}", shown(system.nodename())),
        None => path,
    }
}

impl Replicate {
    pub fn run(self) -> Result<()> {
        let addresses = [Address::parse(&self.source)?, Address::parse(&self.target)?];
        let [source, target] = addresses.each_ref().map(|it| it.name.as_str());
        let rsh = shlex::bytes::split(self.rsh.as_bytes()).filter(|it| !it.is_empty());
        let rsh =
            rsh.ok_or_else(|| Failure::usage("--rsh is empty, or has a quote that does not end"))?;
        let remote = Remote {
            rsh: rsh.into_iter().map(OsString::from_vec).collect(),
            program: self.remote_program.clone(),
        };
        let mut consent = if self.yes {
            Consent::Anything
        } else {
            Consent::Nothing
        };
        let start = Instant::now();
        let (outcome, sent) = loop {
            let (outcome, sent) = self.once(&addresses, &remote, consent)?;
            match report::losses(&outcome, target) {
                Some(losses) if outcome.verdict == Verdict::Refused && can_ask() && !self.json => {
                    confirm(losses)?
                }
                _ => break (outcome, sent),
            }
            consent = Consent::Listed(outcome.losses.fingerprint);
        };
        let unsaved = format!(
            "{source} cannot write to its nodes, and its last changes are only in memory, which no run brings; \
             `varvefs status` there says how to make it writable"
        );
        let is_whole_but_for_that = outcome.verdict == Verdict::Shown
            && outcome.damaged_versions == 0
            && !outcome.is_replica_damaged;
        if outcome.lacks_unsaved && !is_whole_but_for_that {
            warn(&unsaved);
        }
        if outcome.may_lose_more && outcome.verdict != Verdict::Damaged {
            warn(format!(
                "{target} may lose more than is listed: versions that a new file of the same size may equal are judged only \
                 once that has been sent. --yes gives those up unnamed; on a terminal, without --yes, you are asked about each list"
            ));
        }
        if self.json {
            print_json(&report::as_json(&outcome, sent, start.elapsed()))?;
        }
        let losses = report::losses(&outcome, target).filter(|_| outcome.verdict != Verdict::Shown);
        match outcome.verdict {
            Verdict::Shown if outcome.damaged_versions > 0 => {
                note(report::damage(&outcome, source));
                let cause = format!("{target} shows the run, and cannot read those parts either");
                Err(Failure::with(Exit::Unavailable, cause))
            }
            Verdict::Shown if outcome.is_replica_damaged => {
                let advice = report::NOT_MENDED;
                let cause = format!(
                    "{target} shows the run, but cannot read all that it has; `varvefs scrub` there names the files. {advice}"
                );
                Err(Failure::with(Exit::Unavailable, cause))
            }
            Verdict::Shown if outcome.lacks_unsaved => {
                print_lines((!self.json).then(|| report::summary(&outcome, sent, target)))?;
                Err(Failure::new(unsaved))
            }
            Verdict::Shown | Verdict::DryRun if self.json => Ok(()),
            Verdict::Shown | Verdict::DryRun => {
                let lines = [report::summary(&outcome, sent, target)].into_iter();
                print_lines(lines.chain(losses))
            }
            Verdict::Refused => {
                losses.into_iter().for_each(note);
                Err(Failure::new(format!(
                    "{target} was left as it is. If you meant this, add --yes; \
                     if not, the replica still has it all, and the source may be in the wrong hands"
                )))
            }
            Verdict::Damaged => {
                note(report::damage(&outcome, source));
                let cause = format!(
                    "{target} stays at its last run. Bring back the source's absent nodes, heal it with `varvefs scrub --from` a replaced one, \
                     or delete and `varvefs forget` those files there, compact, and run this again; \
                     or add --allow-damaged to take all that can be read"
                );
                Err(Failure::with(Exit::Unavailable, cause))
            }
        }
    }

    fn once(
        &self,
        addresses: &[Address; 2],
        remote: &Remote,
        consent: Consent,
    ) -> Result<(Outcome, u64)> {
        let open = |side: usize| {
            let (address, other) = (&addresses[side], &addresses[1 - side]);
            let (direction, consent) = [
                (Direction::Send, Consent::Nothing),
                (Direction::Receive, consent),
            ][side];
            let run = Run {
                version: VERSION,
                direction,
                options: RunOptions {
                    name: public_name(other, address),
                    dry_run: self.dry_run,
                    consent,
                    takes_damage: self.allow_damaged,
                },
            };
            match address.is_remote() {
                true => End::remote(address, remote, &run).map_err(|it| it.about(&address.name)),
                false => End::local(&address.mount, &run),
            }
        };
        // The store that is here comes first, so that it hears if the other cannot be reached.
        let is_pull = addresses[0].is_remote();
        let first = open(usize::from(is_pull))?;
        let second = open(usize::from(!is_pull)).inspect_err(|it| first.output.close(Some(it)))?;
        let (mut source, target) = if is_pull {
            (second, first)
        } else {
            (first, second)
        };
        match self.bwlimit.filter(|it| *it > 0) {
            Some(rate) if is_pull => source.input = source.input.paced(rate),
            Some(rate) => target.output.pace(rate),
            None => {}
        }
        relay::relay(
            [source, target],
            addresses.each_ref().map(|it| it.name.as_str()),
        )
    }
}

impl Promote {
    pub fn run(self) -> Result<()> {
        let target = self.store.target()?;
        let report: Report = target.ask(Request::Status)?;
        if !self.yes && report.replication.source.is_some() {
            let known = report::status_lines(&report.replication).swap_remove(0);
            confirm(format!(
                "{known}\nOnce it is promoted it takes writes, and its source can never replicate to it again."
            ))?;
        }
        target.ask::<()>(Request::Promote)?;
        if (report.replication.source).is_some_and(|it| it.time.is_none()) {
            warn("its first run had not ended, so it is empty");
        }
        print_lines([format!(
            "{} is now an ordinary store.",
            shown(&target.typed)
        )])
    }
}
