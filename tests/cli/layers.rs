//! Holds the folders of `src` to their order, and the rooms inside a folder to theirs.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// Each uses only those before it. The last is no part of the program.
const LAYERS: [&str; 12] = [
    "field", "code", "crypto", "node", "store", "content", "catalog", "fs", "fuse", "daemon",
    "cli", "fuzz",
];

/// A layer that is divided into rooms.
struct House {
    layer: &'static str,
    /// The type that only the layer's `mod.rs` may implement.
    facade: &'static str,
    /// Every file and folder of the layer. Each uses only those before it.
    rooms: &'static [&'static str],
}

const HOUSES: &[House] = &[
    House {
        layer: "store",
        facade: "Store",
        rooms: &[
            "ids",
            "error",
            "environment",
            "format",
            "io",
            "cluster",
            "segments",
            "commit",
            "repair",
            "mod",
            "fuzz",
        ],
    },
    House {
        layer: "fs",
        facade: "Fs",
        rooms: &[
            "error",
            "when",
            "signals",
            "namespace",
            "write",
            "versions",
            "compaction",
            "replication",
            "workers",
            "foreground",
            "mod",
        ],
    },
];

/// The code of each module without its comments, by its path, such as `store::io`.
type Sources = BTreeMap<String, String>;

fn sources() -> Sources {
    fn read(directory: &Path, prefix: &str, sources: &mut Sources) {
        for path in directory.read_dir().unwrap().map(|it| it.unwrap().path()) {
            let module = format!("{prefix}{}", path.file_stem().unwrap().display());
            if path.is_dir() {
                read(&path, &format!("{module}::"), sources);
            } else if module != "lib" && module != "main" {
                let text = fs::read_to_string(&path).unwrap();
                let code = text.lines().filter(|it| !it.trim().starts_with("//"));
                let module = module.trim_end_matches("::mod").to_owned();
                sources.insert(module, Vec::from_iter(code).join("\n"));
            }
        }
    }
    let mut sources = Sources::new();
    read(&Path::new(crate::PROJECT).join("src"), "", &mut sources);
    sources
}

fn is_in_name(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

/// Consumes one path, or one tree of paths in braces, and adds each to `paths` as seen from the crate's root.
fn parse<'a>(text: &mut &'a str, mut path: Vec<&'a str>, paths: &mut Vec<Vec<&'a str>>) {
    if let Some(rest) = text.strip_prefix('{') {
        *text = rest.trim_start();
        while !text.starts_with('}') {
            parse(text, path.clone(), paths);
            let end = text.find([',', '}']).unwrap();
            *text = text[end..].trim_start_matches(',').trim_start();
        }
        return *text = &text[1..];
    }
    let (name, rest) = text.split_at(text.find(|c| !is_in_name(c)).unwrap_or(text.len()));
    match name {
        "crate" => path.clear(),
        "super" => _ = path.pop(),
        "self" | "" => {}
        name => path.push(name),
    }
    *text = rest.strip_prefix("::").unwrap_or(rest);
    match rest.starts_with("::") {
        true => parse(text, path, paths),
        false => paths.push(path),
    }
}

/// The other modules that this code, which stands in `module`, names anywhere.
fn imports<'a>(sources: &'a Sources, module: &str, code: &str) -> BTreeSet<&'a str> {
    let (mut code, mut paths) = (code, Vec::new());
    while let Some(at) = code.find("::") {
        let before = code[..at].trim_end_matches(is_in_name);
        code = &code[before.len()..];
        parse(&mut code, module.split("::").collect(), &mut paths);
        // A visibility imports nothing.
        paths.pop_if(|_| before.ends_with("pub(in "));
    }
    let file_of = |path: &Vec<&str>| {
        let mut prefixes = (1..=path.len()).rev().map(|it| path[..it].join("::"));
        prefixes.find_map(|prefix| Some(sources.get_key_value(&prefix)?.0.as_str()))
    };
    let files = paths.iter().filter_map(file_of);
    files.filter(|file| *file != module).collect()
}

/// A module's code, and that of its unit tests.
fn split_tests(code: &str) -> (&str, &str) {
    code.split_once("mod tests {").unwrap_or((code, ""))
}

fn layer_of(module: &str) -> &str {
    module.split("::").next().unwrap()
}

fn misplaced_layers(sources: &Sources) -> Vec<String> {
    let rank = |module| LAYERS.iter().position(|layer| *layer == layer_of(module));
    let mut faults = Vec::new();
    for (module, code) in sources {
        faults.extend(
            rank(module)
                .is_none()
                .then(|| format!("{module} is in no layer")),
        );
        let (code, tests) = split_tests(code);
        let mut used = imports(sources, module, code);
        used.extend(imports(sources, &format!("{module}::tests"), tests));
        let above = used.into_iter().filter(|used| rank(used) > rank(module));
        faults.extend(above.map(|used| format!("{module} uses {used}")));
    }
    faults
}

/// What each file of the layer uses of the layer, without its unit tests.
fn graph<'a>(sources: &'a Sources, layer: &str) -> BTreeMap<&'a str, BTreeSet<&'a str>> {
    let ours = sources.iter().filter(|it| layer_of(it.0) == layer);
    let edges = ours.map(|(module, code)| {
        let mut used = imports(sources, module, split_tests(code).0);
        used.retain(|used| layer_of(used) == layer);
        (module.as_str(), used)
    });
    edges.collect()
}

/// The files that lie on an import circle.
fn circles<'a>(sources: &'a Sources, layer: &str) -> Vec<&'a str> {
    let graph = graph(sources, layer);
    let reaches_itself = |start: &&str| {
        let (mut seen, mut open) = (BTreeSet::new(), vec![*start]);
        while let Some(module) = open.pop() {
            open.extend(graph[module].iter().filter(|used| seen.insert(**used)));
        }
        seen.contains(start)
    };
    graph.keys().copied().filter(reaches_itself).collect()
}

impl House {
    fn misplaced_impls(&self, sources: &Sources) -> Vec<String> {
        let implements = |line: &str| {
            let head = line.trim().split(" where").next().unwrap();
            let head = head.split('{').next().unwrap();
            let mut names = head.split(|c| !is_in_name(c)).filter(|it| !it.is_empty());
            let is_argument = head.trim_end().ends_with('>');
            names.next() == Some("impl") && names.next_back() == Some(self.facade) && !is_argument
        };
        let others = sources.iter().filter(|(module, _)| *module != self.layer);
        let faulty = others.filter(|(_, code)| code.lines().any(implements));
        Vec::from_iter(faulty.map(|(module, _)| format!("{module} implements {}", self.facade)))
    }

    fn misplaced_rooms(&self, sources: &Sources) -> Vec<String> {
        let rank = |module: &str| {
            let room = module.split("::").nth(1).unwrap_or("mod");
            self.rooms.iter().position(|other| *other == room)
        };
        let mut faults = Vec::new();
        for (module, used) in graph(sources, self.layer) {
            faults.extend(
                rank(module)
                    .is_none()
                    .then(|| format!("{module} is in no room")),
            );
            let later = used.into_iter().filter(|used| rank(used) > rank(module));
            faults.extend(later.map(|used| format!("{module} uses {used}")));
        }
        faults
    }
}

const NONE: [&str; 0] = [];

#[test]
fn no_layer_uses_one_above_it() {
    assert_eq!(misplaced_layers(&sources()), NONE);
}

#[test]
fn only_a_facade_implements_its_type() {
    for house in HOUSES {
        assert_eq!(house.misplaced_impls(&sources()), NONE);
    }
}

#[test]
fn no_room_uses_one_after_it() {
    for house in HOUSES {
        assert_eq!(house.misplaced_rooms(&sources()), NONE);
    }
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let sources = sources();
    assert_eq!(LAYERS.map(|layer| circles(&sources, layer)).concat(), NONE);
}

#[test]
fn every_way_of_naming_another_layer_is_seen() {
    let code = "use crate::{code::{A, B as C}, fs};\nuse super::super::cli::C;\nuse super::own;\nf(crate::fuse::g(), 1);";
    let sources = sources();
    let used = Vec::from_iter(imports(&sources, "node::file", code));
    assert_eq!(used, ["cli", "code", "fs", "fuse", "node"]);
}

#[test]
fn each_rule_fails_on_a_line_that_breaks_it() {
    let with = |module: &str, line: &str| {
        let mut sources = sources();
        let code = sources.entry(module.into()).or_default();
        code.insert_str(0, &format!("{line}\n"));
        sources
    };
    let store = &HOUSES[0];
    let faults = misplaced_layers(&with("store::ids", "use crate::fs::Fs;"));
    assert_eq!(faults, ["store::ids uses fs"]);
    for line in ["impl Store {", "impl<T> From<T> for super::Store {"] {
        let faults = store.misplaced_impls(&with("store::io::pool", line));
        assert_eq!(faults, ["store::io::pool implements Store"]);
    }
    for (line, used) in [
        (
            "use crate::store::{ids::NodeId, commit::X};",
            "store::commit",
        ),
        ("super::super::repair::f();", "store::repair"),
        ("use crate::store::Error;", "store"),
    ] {
        let faults = store.misplaced_rooms(&with("store::io::pool", line));
        assert_eq!(faults, [format!("store::io::pool uses {used}")]);
    }
    let faults = store.misplaced_rooms(&with("store::other", ""));
    assert_eq!(faults, ["store::other is in no room"]);
    let sources = with("store::io::pool", "use super::queue::IoQueue;");
    let circle = ["store::io::pool", "store::io::queue"];
    assert_eq!(circles(&sources, "store"), circle);
}
