//! The threads that work in the background. Each sleeps until its bell is rung or its time has come.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::commit::{BATCH_BYTES, COMMIT_BYTES};
use super::{Error, Fs, Result};

/// Leaves half of the promised five seconds for the commit itself.
const COMMIT_DELAY: Duration = Duration::from_millis(2500);
const PROBE_EVERY: Duration = Duration::from_secs(2);
/// Batches gather for this long before they go to the database.
const MIRROR_DELAY: Duration = Duration::from_secs(1);
const RETRY_AFTER: Duration = Duration::from_secs(1);
const TIDY_EVERY: Duration = Duration::from_secs(600);
const RETENTION_EVERY: Duration = Duration::from_secs(86_400);
/// Unasked compaction takes no more than one part in this many of the time.
const TIDY_SHARE: u32 = 20;

#[derive(Default)]
pub(super) struct Bell {
    rung: Mutex<bool>,
    heard: Condvar,
}

impl Bell {
    pub fn ring(&self) {
        *self.rung.lock() = true;
        self.heard.notify_one();
    }

    fn wait(&self, limit: Option<Duration>) {
        let mut rung = self.rung.lock();
        match limit {
            Some(limit) => drop(self.heard.wait_while_for(&mut rung, |rung| !*rung, limit)),
            None => self.heard.wait_while(&mut rung, |rung| !*rung),
        }
        *rung = false;
    }
}

#[derive(Default)]
pub(super) struct Bells {
    pub pack: Bell,
    pub commit: Bell,
    pub mirror: Bell,
    probe: Bell,
    repair: Bell,
    pub tidy: Bell,
}

pub struct Workers {
    fs: Arc<Fs>,
    threads: Vec<JoinHandle<()>>,
}

impl Workers {
    pub fn stop(self) {
        self.fs.stopping.store(true, Relaxed);
        let Bells {
            pack,
            commit,
            mirror,
            probe,
            repair,
            tidy,
        } = &*self.fs.bells;
        [pack, commit, mirror, probe, repair, tidy]
            .into_iter()
            .for_each(Bell::ring);
        for thread in self.threads {
            if thread.join().is_err() {
                log::error!("a background thread panicked");
            }
        }
    }
}

/// Does some work, and says how long to sleep: `None` is until the bell.
type Step = Box<dyn FnMut(&Fs) -> Result<Option<Duration>> + Send>;

impl Fs {
    pub fn start_workers(self: &Arc<Self>) -> Workers {
        let threads = vec![
            self.spawn(
                "pack",
                |bells| &bells.pack,
                Box::new(|fs| fs.pump().map(|()| None)),
            ),
            self.spawn(
                "commit",
                |bells| &bells.commit,
                Box::new(Fs::commit_when_due),
            ),
            self.spawn("mirror", |bells| &bells.mirror, mirror_step()),
            self.spawn("probe", |bells| &bells.probe, Box::new(Fs::probe_nodes)),
            self.spawn(
                "repair",
                |bells| &bells.repair,
                Box::new(Fs::repair_politely),
            ),
            self.spawn("tidy", |bells| &bells.tidy, tidy_step()),
        ];
        Workers {
            fs: self.clone(),
            threads,
        }
    }

    fn spawn(
        self: &Arc<Self>,
        name: &'static str,
        bell: fn(&Bells) -> &Bell,
        mut step: Step,
    ) -> JoinHandle<()> {
        let fs = self.clone();
        let work = move || {
            let mut last_complaint = String::new();
            while !fs.stopping.load(Relaxed) {
                match step(&fs) {
                    Ok(sleep) => bell(&fs.bells).wait(sleep),
                    Err(Error::Interrupted) => {}
                    Err(error) => {
                        if std::mem::replace(&mut last_complaint, error.to_string())
                            != last_complaint
                        {
                            log::warn!("cannot {name} for now: {error}");
                        }
                        fs.rest(RETRY_AFTER);
                    }
                }
            }
        };
        thread::Builder::new()
            .name(name.into())
            .spawn(work)
            .expect("the system has no room for a thread")
    }

    /// Sleeps whatever bell is rung, unless the workers are stopping.
    fn rest(&self, time: Duration) {
        let end = Instant::now() + time;
        while !self.stopping.load(Relaxed) && Instant::now() < end {
            thread::sleep(
                end.saturating_duration_since(Instant::now())
                    .min(Duration::from_millis(100)),
            );
        }
    }

    fn commit_when_due(&self) -> Result<Option<Duration>> {
        let state = self.state.lock();
        let Some(oldest) = state.progress.oldest else {
            return Ok(None);
        };
        let wait = (oldest + COMMIT_DELAY).saturating_sub(state.timeline.elapsed());
        if !wait.is_zero()
            && state.catalog.pending_bytes() <= BATCH_BYTES
            && self.store.uncommitted_bytes() <= COMMIT_BYTES
        {
            return Ok(Some(wait));
        }
        drop(state);
        self.sync()?;
        Ok(Some(Duration::ZERO))
    }

    fn probe_nodes(&self) -> Result<Option<Duration>> {
        self.store.probe();
        self.bells.repair.ring();
        Ok(Some(PROBE_EVERY))
    }

    fn repair_politely(&self) -> Result<Option<Duration>> {
        let mut pace = Pace::new(self);
        while !self.stopping.load(Relaxed)
            && self.store.is_writable()
            && self.store.repair_step()?
        {
            pace.step_aside(self);
        }
        Ok(None)
    }
}

fn mirror_step() -> Step {
    let mut waited = false;
    Box::new(move |fs| {
        let settled = fs.state.lock().catalog.settled_bytes();
        if settled == 0 {
            return Ok(None);
        }
        waited = !waited && settled <= BATCH_BYTES;
        if waited {
            return Ok(Some(MIRROR_DELAY));
        }
        fs.follow_journal()?;
        Ok(Some(Duration::ZERO))
    })
}

fn tidy_step() -> Step {
    let (mut last_end, mut last_took) = (Instant::now(), Duration::ZERO);
    let mut last_retention: Option<Instant> = None;
    Box::new(move |fs| {
        let counters = fs.state.lock().counters;
        let short = fs.is_short_of_space();
        let pause = if short {
            RETRY_AFTER * 10 + last_took
        } else {
            TIDY_EVERY.max(last_took * TIDY_SHARE)
        };
        if let Some(wait) = pause.checked_sub(last_end.elapsed()) {
            return Ok(Some(wait.min(TIDY_EVERY)));
        }
        let start = Instant::now();
        let mut outcome = Ok(());
        if fs.store.is_writable() {
            if last_retention.is_none_or(|time| time.elapsed() > RETENTION_EVERY) {
                last_retention = Some(start);
                outcome = fs.apply_policies();
            }
            if counters.untidy
                || counters.forgotten
                || fs.state.lock().counters.untidy
                || fs.has_other_shapes()
            {
                outcome = outcome.and_then(|()| fs.tidy());
            }
            outcome = outcome.and_then(|()| if short { fs.reclaim() } else { Ok(()) });
        }
        (last_end, last_took) = (Instant::now(), start.elapsed());
        outcome.map(|()| Some(TIDY_EVERY))
    })
}

/// Gives the disks to programs for most of the time while any is using them.
pub(super) struct Pace {
    activity: u64,
    since: Instant,
}

impl Pace {
    pub fn new(fs: &Fs) -> Pace {
        Pace {
            activity: fs.foreground.activity(),
            since: Instant::now(),
        }
    }

    pub fn step_aside(&mut self, fs: &Fs) {
        let worked = self.since.elapsed();
        if worked < Duration::from_millis(5) || !fs.store.environment().threads {
            return;
        }
        if fs.foreground.activity() != self.activity {
            fs.rest((worked * 2).min(RETRY_AFTER));
        }
        *self = Pace::new(fs);
    }
}
