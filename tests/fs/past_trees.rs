//! While nothing is pruned, compaction leaves every past tree as it was, however often equal bytes meet in a rename.

use std::collections::BTreeMap;

use fastrand::Rng;
use varvefs::fs::Renaming;

use crate::rig::Rig;

const FILES: [&str; 6] = ["d/a", "d/b", "d/c", "e/a", "e/b", ".Trash/a"];

fn tree(rig: &Rig, top: &str) -> BTreeMap<&'static str, Vec<u8>> {
    let read = |path| Some((path, rig.read(&format!("{top}/{path}")).ok()?));
    FILES.into_iter().filter_map(read).collect()
}

fn step(rig: &Rig, random: &mut Rng) -> String {
    let [one, other] = [(); 2].map(|()| FILES[random.usize(..FILES.len())]);
    let text = ["same", "same", "else", "longer"][random.usize(..4)];
    let (what, outcome) = match random.u8(..20) {
        0..6 => ("save", rig.begin_save(one, text).map(|it| rig.close(it))),
        6..14 => ("move", rig.rename(one, other, Renaming::Replace)),
        14 => ("exchange", rig.rename(one, other, Renaming::Exchange)),
        15 => ("link", rig.ln(one, other)),
        16 => ("swap folders", rig.rename("d", "e", Renaming::Exchange)),
        17 => (
            "compact",
            rig.fs.compactor().compact(&mut |_, _| true).map(drop),
        ),
        _ => ("delete", rig.remove(one)),
    };
    rig.fs.pump().unwrap();
    format!("{what} {one} {other} {text}: {}", outcome.is_ok())
}

#[test]
fn every_past_tree_outlasts_renames_of_equal_files_and_compaction() {
    let number = |name, usual| std::env::var(name).map_or(usual, |it| it.parse().unwrap());
    let first = number("VARVEFS_PAST_FIRST", 0);
    let seeds = first..first + number("VARVEFS_PAST_SEEDS", 150);
    // In the first, two comparisons wait for each other. In the second, a save equals a version that had left its path.
    for seed in [821, 1381].into_iter().chain(seeds) {
        let (rig, mut random) = (Rig::new(), Rng::with_seed(seed));
        ["d", "e", ".Trash"]
            .into_iter()
            .for_each(|it| rig.mkdir(it));
        let (mut steps, mut moments) = (Vec::new(), Vec::new());
        for _ in 0..random.usize(10..50) {
            steps.push(step(&rig, &mut random));
            moments.push((rig.moment(), tree(&rig, "")));
        }
        rig.compact();
        for (at, (moment, wanted)) in moments.iter().enumerate() {
            assert_eq!(
                &tree(&rig, moment),
                wanted,
                "seed {seed}, after step {at} of {steps:#?}"
            );
        }
    }
}
