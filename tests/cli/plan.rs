//! `plan`: its input, its figures, and the line that it recommends.

use serde_json::json;

use crate::rig::Rig;

#[test]
fn six_disks_get_four_plus_two_however_they_are_written() {
    let rig = Rig::empty(0);
    for disks in [
        "6x4TB",
        "4TB 4TB,4000GB 3x4tb",
        "6 --size 4TB",
        "--disks 6 --size '4 TB'",
    ] {
        let plan = rig.shell(&format!("varvefs plan --json {disks}")).json();
        assert_eq!(
            plan["init"], "varvefs init --data 4 --parity 2 /mnt/disk{1..6}",
            "{disks}"
        );
        assert_eq!(plan["recommended"]["usable_bytes"], 16_000_000_000_000u64);
        let candidates = plan["candidates"].as_array().unwrap().iter();
        let halves = candidates.filter(|one| one["code"] == "qc-msr" && one["data"] == 3);
        assert_eq!(
            halves.map(|one| &one["repair_read"]).collect::<Vec<_>>(),
            [&json!(2.0)]
        );
    }
}

#[test]
fn the_recommended_line_makes_a_store_that_survives_a_rack() {
    let rig = Rig::empty(0);
    let text = rig
        .shell("varvefs plan --rack 'at home=3' --rack office=3 --cross-rack-cost 10")
        .ok();
    let line = text.lines().last().unwrap().replace("/mnt/", "");
    rig.shell(&format!("mkdir disk{{1..6}}; {line}")).ok();
    let status = rig.run(&["status", "--json", "disk1"]).json();
    assert_eq!(
        json!([
            status["data"],
            status["parity"],
            status["survives_rack_loss"]
        ]),
        json!([3, 3, true])
    );
}

#[test]
fn many_disks_get_a_short_table_that_holds_the_recommendation() {
    let text = Rig::empty(0).run(&["plan", "40"]).ok();
    assert!(
        text.lines().count() < 60 && text.contains("\n* ") && text.contains("--all"),
        "{text}"
    );
}

#[test]
fn the_chart_has_both_curves_and_a_point_for_each_code() {
    let rig = Rig::empty(0);
    let svg = rig
        .shell("varvefs plan 6 --racks 2 --cross-rack-cost 3 --svg c.svg >/dev/null; cat c.svg")
        .ok();
    assert_eq!(svg.matches("stroke-width=\"2\"").count(), 2);
    assert!(
        ["sec (D=3)", "qc-msr (D=4)", "mbr (D=5)", "</svg>"]
            .iter()
            .all(|it| svg.contains(it)),
        "{svg}"
    );
    let alone = rig
        .shell("varvefs plan 1 --svg c.svg >/dev/null; cat c.svg")
        .ok();
    assert!(!alone.contains("NaN") && !alone.contains("inf"), "{alone}");
}

#[test]
fn init_keeps_its_shape_and_names_a_much_roomier_one() {
    let rig = Rig::empty(4);
    let init = |smallest: &str| {
        rig.shell(&format!(
            "mount -t tmpfs -o size={smallest} none d0
             for disk in d{{1..3}}; do mount -t tmpfs -o size=128M none $disk; done
             varvefs init d{{0..3}}"
        ))
    };
    let mixed = init("32M").fails(0, "varvefs reshape --data 2 ");
    assert!(mixed.stdout.contains("3 data + 1 parity"), "{mixed:?}");
    assert!(!init("120M").exits(0).stderr.contains("warning"));
}

#[test]
fn impossible_plans_are_refused() {
    let rig = Rig::empty(0);
    for (words, cause) in [
        ("0", "0 disks"),
        ("99999999999x1TB", "from 1 to 1000"),
        ("4 8", "with a unit"),
        ("3 --racks 4", "4 racks"),
        ("--rack 4TB", "not a rack"),
        ("6 --failure-probability 150%", "from 0 to 1"),
        ("6 --cross-rack-cost nan", "factor"),
        ("3 --code qc-mbr", "no such shape"),
    ] {
        rig.shell(&format!("varvefs plan {words}")).fails(2, cause);
    }
}
