//! The command line. Each command has a module, with its arguments and its help.
//!
//! Results go to stdout; messages, questions and progress go to stderr.

mod bursts;
mod cat;
mod compare;
mod diff;
mod dry_run;
mod find;
mod init;
mod key;
mod log;
mod lost;
mod manual;
mod mount;
mod mount_program;
mod nodes;
mod plan;
mod policy;
mod prometheus;
mod prune;
mod quota;
mod replicate;
mod restore;
mod snapshot;
mod status;
mod target;
mod terminal;
mod units;
mod upkeep;
mod usage;
mod watchdog;
#[cfg(feature = "web")]
mod web;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::daemon::failure::{Exit, Failure, Result};

/// Pool disks into one filesystem that keeps every save and survives the loss of disks
///
/// A store lies on several nodes: directories, best each on a disk of its own, or S3 buckets.
/// Mounted, it is an ordinary directory. Each earlier save of a file can be read there as
/// .versions/PATH/NUMBER, and the whole tree as it was as .versions/.at/WHEN.
#[derive(Parser)]
#[command(name = "varvefs", version, max_term_width = 100)]
#[command(after_help = "\
Examples:
  varvefs init --parity 2 /mnt/disk{1..6}
  varvefs mount /mnt/disk1 /srv/files
  varvefs log /srv/files/note
  varvefs restore --at '10 minutes ago' /srv/files/project

Environment:
  NO_COLOR      set it to turn colour off
  PAGER         what shows a long log on a terminal; empty for none
  VARVEFS_LOG   how much the daemon logs: error, warn, info, debug or trace")]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Init(init::Init),
    Mount(mount::Mount),
    Unmount(mount::Unmount),
    Status(status::Status),
    Sync(upkeep::Sync),
    Log(log::Log),
    Find(find::Find),
    Usage(usage::Usage),
    Cat(cat::Cat),
    Diff(diff::Diff),
    Restore(restore::Restore),
    #[cfg(feature = "web")]
    Web(web::Web),
    Snapshot(snapshot::Snapshot),
    Policy(policy::Policy),
    Quota(quota::Quota),
    Prune(prune::Prune),
    Forget(prune::Forget),
    Compact(upkeep::Compact),
    Repair(upkeep::Repair),
    Scrub(upkeep::Scrub),
    /// Add, remove or replace a disk while the store is mounted
    #[command(subcommand, after_help = nodes::EXAMPLES)]
    Node(nodes::Node),
    Reshape(nodes::Reshape),
    Rebalance(nodes::Rebalance),
    Cancel(nodes::Cancel),
    /// List, add, change or remove the passphrases of an encrypted store
    #[command(subcommand, after_help = key::EXAMPLES)]
    Key(key::Key),
    Replicate(replicate::Replicate),
    Promote(replicate::Promote),
    Serve(replicate::Serve),
    Plan(plan::Plan),
    Completions(manual::Completions),
    #[command(hide = true)]
    Manual(manual::Manual),
}

/// Runs the command that the process was started with. Call it before starting any thread.
pub fn main() -> ExitCode {
    crate::daemon::log_to_stderr(::log::LevelFilter::Warn);
    if let Some(code) = mount_program::run_if_called_as_one() {
        return ExitCode::from(code);
    }
    if std::env::args_os().skip(1).eq([crate::fuse::FLUSHER]) {
        return crate::fuse::run_flusher().map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS);
    }
    let command = Arguments::parse().command;
    // For diff(1), 1 means that the files differ and 2 means trouble.
    let is_diff = matches!(command, Command::Diff(_));
    let exit = command.run().unwrap_or_else(|failure: Failure| {
        terminal::complain(&failure);
        if is_diff { Exit::Usage } else { failure.exit }
    });
    ExitCode::from(exit as u8)
}

impl Command {
    fn run(self) -> Result<Exit> {
        match self {
            Command::Status(command) => return command.run(),
            Command::Diff(command) => return command.run(),
            Command::Serve(command) => return command.run(),
            Command::Init(command) => command.run(),
            Command::Mount(command) => command.run(),
            Command::Unmount(command) => command.run(),
            Command::Sync(command) => command.run(),
            Command::Log(command) => command.run(),
            Command::Find(command) => command.run(),
            Command::Usage(command) => command.run(),
            Command::Cat(command) => command.run(),
            Command::Restore(command) => command.run(),
            #[cfg(feature = "web")]
            Command::Web(command) => command.run(),
            Command::Snapshot(command) => command.run(),
            Command::Policy(command) => command.run(),
            Command::Quota(command) => command.run(),
            Command::Prune(command) => command.run(),
            Command::Forget(command) => command.run(),
            Command::Compact(command) => command.run(),
            Command::Repair(command) => command.run(),
            Command::Scrub(command) => command.run(),
            Command::Node(command) => command.run(),
            Command::Reshape(command) => command.run(),
            Command::Rebalance(command) => command.run(),
            Command::Cancel(command) => command.run(),
            Command::Key(command) => command.run(),
            Command::Replicate(command) => command.run(),
            Command::Promote(command) => command.run(),
            Command::Plan(command) => command.run(),
            Command::Completions(command) => command.run(Arguments::command()),
            Command::Manual(command) => command.run(Arguments::command()),
        }?;
        Ok(Exit::Done)
    }
}
