//! The upgrade from format 1, on stores that the released program wrote.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use varvefs::fs::Fs;
use varvefs::node::Place;
use varvefs::node::sim::Stop;
use varvefs::store::{Health, NodeState, OpenOptions};

use crate::machine::{DISK_BYTES, Machine};
use crate::recovery::{repair, restart};
use crate::sight::Sight;

const READ_ONLY: OpenOptions = OpenOptions {
    read_only: true,
    degraded: false,
    salvage: false,
};

/// Five of the six nodes, at the places where they were made. The last mount of them was killed.
fn released(code: &str) -> Machine {
    let (mut machine, scratch) = (Machine::new(1), tempfile::tempdir().unwrap());
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1");
    let mut tar = Command::new("tar");
    tar.arg("-xf").arg(fixtures.join(format!("{code}.tar.gz")));
    assert!(tar.current_dir(&scratch).status().unwrap().success());
    for node in ["d0", "d2", "d3", "d4", "d6"] {
        let place = (machine.world).add_disk(&format!("/tmp/varvefs-fixture/{node}"), DISK_BYTES);
        for file in scratch.path().join(node).read_dir().unwrap() {
            let (file, world) = (file.unwrap(), &machine.world);
            let bytes = std::fs::read(file.path()).unwrap();
            world.replace_file(&place, file.file_name().to_str().unwrap(), Some(&bytes));
        }
        machine.disks.push(place);
    }
    machine
}

fn mount(machine: &mut Machine, options: OpenOptions) -> Arc<Fs> {
    let disks = machine.disks.clone();
    machine.mount(&disks, options, None).unwrap()
}

fn format_of(machine: &Machine, place: &Place) -> u8 {
    let mut files = machine.world.contents(place).into_iter();
    files.find(|(name, _)| name == "label").unwrap().1[8]
}

fn journals(machine: &Machine) -> Vec<(String, u64)> {
    let files = machine.disks.iter().flat_map(|it| machine.world.files(it));
    files.filter(|it| it.0.starts_with("journal-")).collect()
}

#[test]
fn a_read_only_mount_leaves_format_1_as_it_is() {
    let mut machine = released("sec");
    let fs = mount(&mut machine, READ_ONLY);
    repair(&machine, fs.store());
    assert!(Sight::of(&fs).file("papers/table").is_some());
    fs.close().unwrap();
    assert_eq!(machine.world.counters().changes, 0);
}

#[test]
fn the_upgrade_survives_a_stop_at_each_of_its_steps() {
    for (code, stop) in [("sec", Stop::PowerCut), ("msr", Stop::Crash)] {
        let mut original = released(code);
        let expected = Sight::of(&mount(&mut original, READ_ONLY));
        for step in 1.. {
            let (mut machine, disks) = (original.after_power_cut(), original.disks.clone());
            machine.world.stop_after(step, stop);
            drop(machine.mount(&disks, OpenOptions::default(), None));
            let has_finished = !machine.world.is_down();
            restart(&machine);
            let is_upgraded = |it: &Machine| disks.iter().all(|place| format_of(it, place) == 2);
            let is_as_it_was = journals(&machine) == journals(&original);
            assert!(is_as_it_was || is_upgraded(&machine), "step {step}");

            let fs = mount(&mut machine, OpenOptions::default());
            assert!(fs.store().is_writable() && is_upgraded(&machine));
            assert!(Sight::of(&fs) == expected, "{code}, step {step}");
            if has_finished {
                assert!(step > 20);
                break;
            }
        }
    }
}

#[test]
fn a_node_that_missed_the_upgrade_and_a_checkpoint_is_upgraded_when_it_returns() {
    for is_mounted in [true, false] {
        let mut machine = released("sec");
        let away = machine.disks[1].clone();
        machine.world.unplug(&away);
        let mut fs = mount(&mut machine, OpenOptions::default());
        let expected = Sight::of(&fs);
        fs.compactor().compact(&mut |_, _| true).unwrap();
        assert_eq!(format_of(&machine, &away), 1);
        machine.world.plug(&away);
        if !is_mounted {
            fs.close().unwrap();
            fs = mount(&mut machine, OpenOptions::default());
        }
        let lost = Place("/tmp/varvefs-fixture/d1".into());
        repair(&machine, fs.store());
        let new = machine.add_disk(false);
        fs.store().replace_node(&lost, &new).unwrap();
        repair(&machine, fs.store());
        assert_eq!(fs.store().status().state, Health::Healthy);
        assert_eq!(format_of(&machine, &away), 2);
        assert!(Sight::of(&fs) == expected);
    }
}

#[test]
fn a_node_of_format_1_is_recognised_without_its_label() {
    let mut machine = released("sec");
    let place = machine.disks[0].clone();
    machine.world.replace_file(&place, "label", None);
    let status = mount(&mut machine, OpenOptions::default()).store().status();
    assert_eq!(status.nodes[0].state, NodeState::Online);
    assert_eq!(format_of(&machine, &place), 2);
}
