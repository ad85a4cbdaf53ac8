//! Runs in which the whole tree is an archive, and what is left of one beyond parity.

use varvefs::fs::{Caller, Fs};
use varvefs::node::sim::Stop;
use varvefs::store::OpenOptions;

use crate::harm::Trouble;
use crate::model::NAMES;
use crate::run::Run;
use crate::sight::Sight;

impl Run {
    /// Saves some files, so that there are columns of like length, and has compaction move them.
    pub fn archive(&mut self) {
        let Some(fs) = self.fs.clone().filter(|_| self.knows_tree) else {
            return;
        };
        let is_archive = self.random().u8(..10) > 0;
        self.note(format_args!("archive: {is_archive}"));
        let mut outcome = (fs.versions()).set_archive(&Caller::ROOT, "".as_ref(), Some(is_archive));
        for name in NAMES {
            if outcome.is_ok()
                && (!self.model.written.files.contains_key(name) || self.random().u8(..4) == 0)
            {
                self.close(&fs);
                outcome = self.write_even(&fs, name);
            }
        }
        self.close(&fs);
        if self.random().u8(..3) == 0 {
            let changes = self.random().u64(1..=40) * self.members.len() as u64 / 2;
            let how = [Stop::PowerCut, Stop::Crash][self.random().usize(..2)];
            self.stop_after(changes.max(1), how);
        }
        let outcome = outcome.and_then(|()| fs.compactor().compact(&mut |_, _| true).map(drop));
        self.count_stop("stops in archiving");
        if fs.store().segments().iter().any(|it| it.is_archive) {
            self.tally.count("compactions that left archive segments");
        }
        self.judge(outcome);
    }

    /// With one or two nodes more than parity gone from a healthy store, every file on another reads whole.
    pub fn lose_too_many(&mut self, fs: &Fs) {
        let places = fs.versions().whereabouts(&Caller::ROOT, "".as_ref());
        let (mut copy, mut harm) = (self.machine.after_power_cut(), self.harm.clone());
        let (mut lost, parity) = (self.staying.clone(), self.parity);
        copy.random.shuffle(&mut lost);
        lost.truncate((parity + copy.random.usize(1..=2)).min(lost.len().saturating_sub(1)));
        (lost.iter()).for_each(|place| harm.trouble(&mut copy, place, Trouble::Unplug));
        let mut spared = places.unwrap();
        let is_lost = |path: &str| lost.iter().any(|it| it.0 == *path);
        spared.retain(|(_, it)| {
            it.striped_bytes == 0
                && !it.disks.is_empty()
                && !it.disks.iter().any(|it| is_lost(&it.0))
        });
        if spared.is_empty() {
            return;
        }
        self.note(format_args!("salvage without {lost:?}"));
        let mounted = copy.mount(
            &self.machine.disks,
            OpenOptions {
                salvage: true,
                ..OpenOptions::default()
            },
            None,
        );
        let sight = Sight::of(&mounted.unwrap_or_else(|error| panic!("no salvage: {error}")));
        sight.one_of(self.model.survivors());
        for (name, _) in spared {
            let error = sight
                .errors
                .iter()
                .find(|it| name == it.0.trim_start_matches('/'));
            assert_eq!(error, None, "its disk is there");
            self.tally.count("archived files read beyond parity");
        }
    }
}
