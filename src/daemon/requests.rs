//! Turns each admitted request into calls on the filesystem and the store.

use std::path::Path;
use std::sync::mpsc::channel;
use std::thread;
use std::time::Duration;

use serde::Serialize;

use super::failure::{Failure, Result};
use super::jobs::{Jobs, Kind};
use super::protocol::{Answer, Reply, Report, Request, line};
use crate::code::Shape;
use crate::fs::{self, Caller, Fs, Keep};
use crate::fuse::Mappings;
use crate::store::{DiskChange, Status};

/// How long `status` waits for a bucket.
const STATUS_PATIENCE: Duration = Duration::from_secs(3);
/// A probe may have to wait out a hung node. `status` then tells what is known so far.
const SLOWEST_PROBE: Duration = Duration::from_secs(4);
/// How long it waits for history to be counted.
const CENSUS_PATIENCE: Duration = Duration::from_secs(2);

pub fn carry_out(
    fs: &Fs,
    mappings: &Mappings,
    jobs: &Jobs,
    who: &Caller,
    request: Request,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<Answer> {
    let store = fs.store();
    let mut repair = || {
        jobs.run(Kind::Repair, progress, |watch| {
            // The status says why a store cannot be written, and what to do about it.
            match fs.upkeep().repair(watch) {
                Err(fs::Error::ReadOnly) => {}
                outcome => outcome?,
            }
            // A node that has failed meanwhile counts as readable until it is probed.
            store.probe_afresh(STATUS_PATIENCE);
            answer(store.status())
        })
    };
    match request {
        Request::Presence | Request::Stop | Request::Restoring | Request::Replicate(_) => {
            Err(Failure::new("that is not about the store"))
        }
        Request::Status => {
            let (probed, (done, is_done)) = (store.clone(), channel());
            let probe = move || {
                probed.probe_afresh(STATUS_PATIENCE);
                let _ = done.send(());
            };
            thread::Builder::new().name("status".into()).spawn(probe)?;
            let _ = is_done.recv_timeout(SLOWEST_PROBE);
            let (usage, replication) = match fs.replication().while_showing() {
                Some(before) => before,
                None => (
                    fs.census().usage(CENSUS_PATIENCE),
                    fs.replication().status()?,
                ),
            };
            answer(Report {
                status: last_status(fs),
                usage: Some(usage),
                replication,
                catalog_warning: fs.catalog_trouble(),
                quotas: fs.versions().quotas(who, Path::new("")).unwrap_or_default(),
            })
        }
        Request::LastStatus => answer(last_status(fs)),
        Request::Sync => {
            let flushed = mappings.flush_all(fs, who.uid);
            answer(fs.sync_and_release().and(flushed)?)
        }
        Request::Log(path, wanted) => {
            answer(fs.versions().select_log(who, Path::new(&path), wanted)?)
        }
        Request::NewestLog(path, wanted, limit) => {
            answer(
                fs.versions()
                    .newest_log(who, Path::new(&path), wanted, limit)?,
            )
        }
        Request::PreviewPolicy(path, policy) => answer(fs.versions().preview_policy(
            who,
            Path::new(&path),
            policy,
        )?),
        Request::PreviewSnapshotDeletion(name) => {
            answer(fs.versions().preview_snapshot_deletion(who, &name)?)
        }
        Request::Doubts(path, time) => answer(fs.versions().doubts(who, Path::new(&path), time)?),
        Request::Find(path, pattern) => {
            answer(fs.versions().find(who, Path::new(&path), &pattern)?)
        }
        Request::Usage(path) => answer(fs.versions().usage(who, Path::new(&path))?),
        Request::List(request) => answer(fs.versions().list(who, &request)?),
        Request::Jobs => answer(jobs.under_way()),
        Request::Quotas(path) => answer(fs.versions().quotas(who, Path::new(&path))?),
        Request::SetQuota(path, limit) => {
            answer(fs.versions().set_quota(who, Path::new(&path), limit)?)
        }
        Request::LockSnapshot(name, seconds) => {
            answer(fs.versions().lock_snapshot(who, &name, seconds)?)
        }
        Request::Snapshots => answer(fs.versions().snapshots()?),
        Request::Snapshot(name) => {
            let flushed = mappings.flush_all(fs, who.uid).map_err(Failure::from);
            fs.versions().snapshot(who, &name)?;
            answer(flushed.map_err(|why| why.about("the snapshot was made, but is not whole"))?)
        }
        Request::DeleteSnapshot(name) => answer(fs.versions().delete_snapshot(who, &name)?),
        Request::Policy(path) => answer(fs.versions().policy(who, Path::new(&path))?),
        Request::SetPolicy(path, policy) => {
            answer(fs.versions().set_policy(who, Path::new(&path), policy)?)
        }
        Request::IsArchive(path) => answer(fs.versions().is_archive(who, Path::new(&path))?),
        Request::SetArchive(path, rule) => {
            answer(fs.versions().set_archive(who, Path::new(&path), rule)?)
        }
        Request::Whereabouts(path) => answer(fs.versions().whereabouts(who, Path::new(&path))?),
        Request::Prune {
            path,
            last,
            within,
            dry_run,
        } => {
            let keep = (last.is_some() || within.is_some()).then_some(Keep { last, within });
            answer(fs.versions().prune(who, Path::new(&path), keep, dry_run)?)
        }
        Request::Forget { path, dry_run } => {
            answer(fs.versions().forget(who, Path::new(&path), dry_run)?)
        }
        Request::ForgetFile { path, dry_run } => {
            answer(fs.versions().forget_file(who, Path::new(&path), dry_run)?)
        }
        Request::SaveOpenFiles(path) => {
            answer(fs.versions().save_open_files(who, Path::new(&path))?)
        }
        Request::RulesAt(path, time) => {
            answer(fs.versions().rules_at(who, Path::new(&path), time)?)
        }
        Request::FormerPath(path, time) => {
            let former = fs.versions().former_path(who, Path::new(&path), time)?;
            answer(former.into_os_string())
        }
        Request::OpenToWrite(path) => answer(fs.versions().open_to_write(who, Path::new(&path))?),
        Request::LacksPast(path, time) => {
            answer(fs.versions().lacks_past(who, Path::new(&path), time)?)
        }
        Request::DropCached => {
            fs.versions().drop_cached();
            answer(())
        }
        Request::Compact => jobs.run(Kind::Compact, progress, |watch| {
            answer(fs.compactor().compact(watch)?)
        }),
        Request::Promote => answer(fs.replication().promote()?),
        Request::Repair => repair(),
        Request::Scrub => jobs.run(Kind::Scrub, progress, |watch| {
            let found = fs.upkeep().scrub(watch)?;
            // The command that asked may be gone by now.
            log::info!(
                "scrub checked {} bytes, healed {} places, and found {} files damaged",
                found.checked_bytes,
                found.healed,
                found.damaged.len()
            );
            answer(found)
        }),
        Request::HealFrom(place) => jobs.run(Kind::Repair, progress, |watch| {
            answer(fs.upkeep().heal_from(&place, watch)?)
        }),
        Request::AddNode { .. } => {
            store.change_disks(&disk_change(fs, request)?)?;
            repair().map_err(|why| why.about("the node is added, but for now"))
        }
        Request::RemoveNode(_) | Request::ReplaceNode { .. } => {
            store.change_disks(&disk_change(fs, request)?)?;
            repair().map_err(unfinished)
        }
        Request::Reshape { .. } => jobs.run(Kind::Reshape, progress, |watch| {
            if let DiskChange::Reshape(shape) = disk_change(fs, request)? {
                let outcome = fs.upkeep().reshape(shape, watch).map_err(Failure::from);
                outcome.map_err(|why| match store.shape() == shape {
                    true => unfinished(why),
                    false => why,
                })?;
            }
            answer(store.status())
        }),
        Request::DeclareLost(place) => {
            store.declare_lost(&place)?;
            if store.is_writable() {
                fs.sync()?;
            }
            answer(store.status())
        }
        Request::Keys => answer(store.keys().list()?),
        Request::ReplaceKeys(keyring, proof) => {
            store.keys().replace(keyring, proof)?;
            let unerased = fs.upkeep().erase_old_keys().err();
            answer((store.status(), unerased.map(|why| why.to_string())))
        }
        Request::DryRun(request) => answer(store.forecast(&disk_change(fs, *request)?)?),
        Request::Rebalance => jobs.run(Kind::Repair, progress, |watch| {
            answer(fs.upkeep().rebalance(watch)?)
        }),
        Request::Cancel => {
            // This comes before the job, which waits for the one that is being called off.
            let cancelled = fs.upkeep().cancel()?;
            jobs.run(Kind::Repair, progress, |watch| {
                fs.upkeep().repair(watch)?;
                answer((cancelled, store.status()))
            })
        }
    }
}

fn last_status(fs: &Fs) -> Status {
    let mut status = fs.store().status();
    let is_showing = fs.replication().while_showing().is_some();
    status.met_damage |= !is_showing && fs.versions().lacks_bytes().unwrap_or(false);
    status
}

/// For a failure after a removal, replacement or reshape was recorded.
fn unfinished(why: Failure) -> Failure {
    why.about("the change is made, and goes on when it can unless `varvefs cancel` calls it off, but for now")
}

fn disk_change(fs: &Fs, request: Request) -> Result<DiskChange> {
    // The trial of a change sees only what is committed. A store that cannot commit says why itself.
    let _ = fs.sync();
    Ok(match request {
        Request::AddNode { place, spare, rack } => DiskChange::Add { place, spare, rack },
        Request::RemoveNode(place) => DiskChange::Remove(place),
        Request::ReplaceNode { old, new } => DiskChange::Replace { old, new },
        Request::Reshape {
            family,
            data,
            parity,
            helpers,
        } => {
            let now = fs.store().shape();
            let family = family.unwrap_or(now.family);
            let data = data.unwrap_or(now.data.into());
            let parity = parity.unwrap_or(now.parity.into());
            let same = (family, data, parity) == (now.family, now.data.into(), now.parity.into());
            DiskChange::Reshape(match helpers {
                None if same => now,
                _ => Shape::new(family, data, parity, helpers).map_err(Failure::usage)?,
            })
        }
        _ => return Err(Failure::new("that request changes no disks")),
    })
}

fn answer(value: impl Serialize) -> Result<Answer> {
    Ok(line(&Reply::Answer(Ok(value)))?)
}
