//! Holds the folders of `src` to their order.

use std::fs;
use std::path::Path;

/// Each uses only those before it. The last is no part of the program.
const LAYERS: [&str; 11] = [
    "field", "code", "node", "store", "content", "catalog", "fs", "fuse", "daemon", "cli", "fuzz",
];

/// The first name of each path that leaves a file this many modules below the root of the crate.
fn reached(source: &str, depth: usize) -> Vec<&str> {
    let climb = "super::".repeat(depth + usize::from(source.contains("mod tests {")));
    let starts = source
        .match_indices("crate::")
        .chain(source.match_indices(&climb));
    let mut names = Vec::new();
    for path in starts.map(|(at, start)| &source[at + start.len()..]) {
        let mut nesting = 0;
        for item in path.split([',', ';']) {
            if nesting <= 1 {
                let name = item.trim_start_matches(['{', ' ', '\n']);
                names.extend(
                    name.split(|c: char| !c.is_alphanumeric() && c != '_')
                        .next(),
                );
            }
            nesting += item.matches('{').count() as i32 - item.matches('}').count() as i32;
            if nesting <= 0 || !path.starts_with('{') {
                break;
            }
        }
    }
    names
}

fn check(directory: &Path, depth: usize, above: &[&str]) {
    for path in directory
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        if path.is_dir() {
            check(&path, depth + 1, above);
            continue;
        }
        let source = fs::read_to_string(&path).unwrap();
        for name in reached(&source, depth + usize::from(!path.ends_with("mod.rs"))) {
            assert!(!above.contains(&name), "{} uses {name}", path.display());
        }
    }
}

#[test]
fn no_layer_uses_one_above_it() {
    for entry in Path::new(crate::PROJECT).join("src").read_dir().unwrap() {
        let path = entry.unwrap().path();
        if !path.ends_with("lib.rs") && !path.ends_with("main.rs") {
            let layer = LAYERS.iter().position(|layer| path.ends_with(layer));
            let layer = layer.unwrap_or_else(|| panic!("{} is no layer", path.display()));
            check(&path, 1, &LAYERS[layer + 1..]);
        }
    }
}

#[test]
fn every_way_of_naming_another_layer_is_seen() {
    let source = "use crate::{code::{A, B}, fs};\nuse super::super::cli::C;\nuse super::own;\nf(crate::fuse::g(), 1);";
    assert_eq!(reached(source, 2), ["code", "fs", "fuse", "cli"]);
}
