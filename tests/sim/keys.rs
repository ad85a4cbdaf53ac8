//! Passphrases: opening a store with one, and changing them through crashes and absent nodes.

use varvefs::code::{Family, Shape};
use varvefs::crypto::{Keyring, Passphrase};
use varvefs::fs::{Fs, Result};
use varvefs::node::Place;
use varvefs::node::sim::Stop;
use varvefs::store::{Error, Keys, Locked, OpenOptions};

use crate::machine::{Machine, PASSPHRASE};
use crate::recovery::{repair, restart};
use crate::run::Run;
use crate::tampering::tamper;

const NEW: &str = "another passphrase";

impl Machine {
    fn change_passphrase(&mut self, fs: &Fs, text: &str) -> Result<()> {
        let (present, next) = (fs.store().keys().list()?, self.keyring(text).unwrap());
        let cipher = fs.store().environment().cipher.as_ref().unwrap();
        let proof = Keys::proof(cipher, [&present, &next]);
        fs.store().keys().replace(next, proof)?;
        fs.upkeep().erase_old_keys()
    }

    fn try_passphrase(&mut self, hints: &[Place], text: &str) -> std::result::Result<(), Error> {
        let mut environment = self.environment();
        environment.cipher = None;
        let locked = Locked::find(&environment, hints)?.expect("it is encrypted");
        locked
            .unlock(&Passphrase::new(text.as_bytes()).unwrap())
            .map(drop)
    }

    /// The nodes that have any of these wrapped keys in any file.
    fn holders_of(&self, keyring: &Keyring) -> Vec<Place> {
        let wrapped = postcard::to_stdvec(keyring).unwrap();
        let holds = |place: &&Place| {
            let files = self.world.contents(place);
            (files.iter()).any(|(_, bytes)| bytes.windows(wrapped.len()).any(|it| it == wrapped))
        };
        self.disks.iter().filter(holds).cloned().collect()
    }
}

impl Run {
    /// Wraps the same passphrase anew, so that it opens the store wherever this stops.
    pub fn change_keys(&mut self) {
        let Some(fs) = self.fs.clone().filter(|_| self.machine.is_encrypted()) else {
            return;
        };
        self.note(format_args!("change the keys"));
        let outcome = self.machine.change_passphrase(&fs, PASSPHRASE);
        self.count_stop("stops in a change of keys");
        self.tally.count("changes of keys");
        self.judge(outcome);
    }

    /// For a machine whose harm is within parity.
    pub fn require_passphrase_to_open(machine: &mut Machine) {
        if machine.is_encrypted() {
            let disks = machine.disks.clone();
            machine.try_passphrase(&disks, PASSPHRASE).unwrap();
        }
    }
}

/// 2+2, and a spare.
fn encrypted(seed: u64) -> Machine {
    let mut machine = Machine::new(seed);
    machine.encrypt();
    (0..5).for_each(|_| _ = machine.add_disk(false));
    machine.init(Shape::new(Family::Sec, 2, 2, None).unwrap(), 1);
    machine
}

fn mount(machine: &mut Machine) -> std::sync::Arc<Fs> {
    let disks = machine.disks.clone();
    machine.mount(&disks, OpenOptions::default(), None).unwrap()
}

#[test]
fn wherever_a_change_of_passphrase_stops_exactly_one_of_the_two_opens_the_store() {
    let mut outcomes = Vec::new();
    // The first write is the record, so only a power cut that happens to lose it leaves the old one.
    let cuts = (0..4).map(|round| (Stop::PowerCut, round));
    for (stop, round) in cuts.chain([(Stop::Crash, 0)]) {
        for step in 1.. {
            let mut machine = encrypted(round << 16 | step);
            let fs = mount(&mut machine);
            let first = fs.store().keys().list().unwrap();
            machine.world.stop_after(step, stop);
            let is_acknowledged = machine.change_passphrase(&fs, NEW).is_ok();
            let has_finished = !machine.world.is_down();
            machine.world.crash();
            restart(&machine);
            let hint = [machine.disks[step as usize % 5].clone()];
            let opening = |it: &mut Machine| {
                [PASSPHRASE, NEW].map(|text| it.try_passphrase(&hint, text).is_ok())
            };
            let [old, new] = opening(&mut machine);
            assert!(old != new && (new || !is_acknowledged), "step {step}");
            let fs = mount(&mut machine);
            fs.upkeep().erase_old_keys().unwrap();
            fs.close().unwrap();
            assert_eq!(machine.holders_of(&first).is_empty(), new, "step {step}");
            assert_eq!(opening(&mut machine), [old, new], "step {step}");
            outcomes.push(new);
            if has_finished {
                break;
            }
        }
    }
    assert!(outcomes.contains(&false) && outcomes.contains(&true));
}

#[test]
fn an_old_key_stays_only_on_a_node_that_is_away_and_opens_nothing_beside_the_others() {
    let mut machine = encrypted(1);
    let away = [machine.disks[0].clone()];
    machine.world.unplug(&away[0]);
    let fs = mount(&mut machine);
    let old = fs.store().keys().list().unwrap();
    assert_eq!(machine.holders_of(&old), machine.disks);
    machine.change_passphrase(&fs, NEW).unwrap();
    fs.close().unwrap();
    assert_eq!(machine.holders_of(&old), away);

    machine.world.plug(&away[0]);
    let changes = machine.world.counters().changes;
    let refusal = machine.try_passphrase(&away, PASSPHRASE).unwrap_err();
    assert!(refusal.to_string().contains("changed or removed"));
    machine.try_passphrase(&away, NEW).unwrap();
    assert_eq!(machine.world.counters().changes, changes);
    let fs = mount(&mut machine);
    repair(&machine, fs.store());
    assert_eq!(machine.holders_of(&old), []);
}

#[test]
fn a_passphrase_that_was_set_again_opens_through_a_node_that_has_its_earlier_key() {
    let mut machine = encrypted(1);
    let away = [machine.disks[0].clone()];
    machine.world.unplug(&away[0]);
    let fs = mount(&mut machine);
    for text in [NEW, PASSPHRASE] {
        machine.change_passphrase(&fs, text).unwrap();
    }
    machine.world.plug(&away[0]);
    machine.try_passphrase(&away, PASSPHRASE).unwrap();
}

#[test]
fn the_keys_outlive_every_label() {
    let mut machine = encrypted(1);
    mount(&mut machine).close().unwrap();
    let disks = machine.disks.clone();
    (disks.iter()).for_each(|place| machine.world.replace_file(place, "label", None));
    machine.try_passphrase(&disks[..1], PASSPHRASE).unwrap();
    assert!(mount(&mut machine).store().is_writable());
}

#[test]
fn a_change_of_keys_needs_a_proof_for_the_present_ones() {
    let mut machine = encrypted(1);
    let fs = mount(&mut machine);
    let (keys, next) = (fs.store().keys(), machine.keyring(NEW).unwrap());
    let (present, cipher) = (keys.list().unwrap(), machine.environment().cipher.unwrap());
    let proof = |next| Keys::proof(&cipher, [&present, next]);
    let none = Keyring::default();
    assert!(keys.replace(next.clone(), [0; 32]).is_err());
    assert!(keys.replace(none.clone(), proof(&none)).is_err());
    assert_eq!(keys.list().unwrap(), present);
    keys.replace(next.clone(), proof(&next)).unwrap();
    assert!(keys.replace(present.clone(), proof(&present)).is_err());
}

#[test]
fn however_one_node_is_altered_the_store_does_not_mount_without_its_key() {
    for seed in 0..100 {
        let mut machine = encrypted(seed);
        let disks = machine.disks.clone();
        tamper(&mut machine, &disks[seed as usize % 5]);
        let mut environment = machine.environment();
        environment.cipher = None;
        let opened = varvefs::store::Store::open(environment, &disks, OpenOptions::default());
        assert!(opened.is_err(), "seed {seed}");
    }
}
