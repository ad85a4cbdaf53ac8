//! The status as Prometheus metrics. No path can end its label early.

use std::fmt::Display;

use super::units::word;
use crate::daemon::failure::shown;
use crate::daemon::protocol::Report;
use crate::store::NodeStatus;

const STATES: [&str; 4] = ["healthy", "degraded", "repairing", "failed"];
const NODE_STATES: [&str; 6] = ["online", "missing", "stale", "failing", "spare", "draining"];

type Figure = fn(&NodeStatus) -> u64;
const OF_NODES: [(&str, &str, Figure); 6] = [
    (
        "node_used_bytes",
        "What the store keeps on the node.",
        |node| node.used_bytes,
    ),
    (
        "node_free_bytes",
        "Free space on the node's disk.",
        |node| node.free_bytes,
    ),
    ("node_size_bytes", "The size of the node's disk.", |node| {
        node.total_bytes
    }),
    ("node_read_bytes_total", "Read since the mount.", |node| {
        node.read_bytes
    }),
    (
        "node_written_bytes_total",
        "Written since the mount.",
        |node| node.written_bytes,
    ),
    ("node_errors_total", "Errors since the mount.", |node| {
        node.errors
    }),
];

struct Page {
    text: String,
    store: String,
}

pub fn metrics(report: &Report) -> String {
    let status = &report.status;
    let mut page = Page {
        text: String::new(),
        store: format!("store={}", quote(&status.store)),
    };
    let states = one_of(&STATES, word(&status.state), String::new());
    page.family("state", "1 for the state that the store is in.", states);
    page.single(
        "tolerates",
        "How many more nodes may be lost.",
        status.tolerates,
    );
    page.single(
        "writable",
        "1 if the store takes writes.",
        u8::from(status.writable),
    );
    let left =
        (status.repair.as_ref()).map_or(0, |it| it.total_bytes.saturating_sub(it.done_bytes));
    page.single("repair_remaining_bytes", "What repair has yet to do.", left);
    if let Some(usage) = &report.usage {
        page.single(
            "current_bytes",
            "Taken by current files.",
            usage.current_bytes,
        );
        page.single("history_bytes", "Taken by history.", usage.history_bytes);
        page.single("free_bytes", "Room for more.", usage.free_bytes);
        page.single("size_bytes", "Room in all.", usage.total_bytes);
    }
    let label = |node: &NodeStatus| format!(",node={},id={}", quote(&node.path), quote(&node.id));
    let nodes = || status.nodes.iter();
    let states = nodes().flat_map(|node| one_of(&NODE_STATES, word(&node.state), label(node)));
    page.family("node_state", "1 for the state that the node is in.", states);
    for (name, help, figure) in OF_NODES {
        page.family(name, help, nodes().map(|node| (label(node), figure(node))));
    }
    page.text
}

fn one_of(states: &[&str], actual: String, labels: String) -> impl Iterator<Item = (String, u8)> {
    let sample = move |state: &&str| {
        (
            format!("{labels},state=\"{state}\""),
            u8::from(*state == actual),
        )
    };
    states.iter().map(sample)
}

fn quote(value: &str) -> String {
    let escaped = shown(value).replace('\\', "\\\\").replace('"', "\\\"");
    format!("\"{escaped}\"")
}

impl Page {
    fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, help, [(String::new(), value)].into_iter());
    }

    fn family(
        &mut self,
        name: &str,
        help: &str,
        samples: impl Iterator<Item = (String, impl Display)>,
    ) {
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        self.text += &format!("# HELP varvefs_{name} {help}\n# TYPE varvefs_{name} {kind}\n");
        for (labels, value) in samples {
            self.text += &format!("varvefs_{name}{{{}{labels}}} {value}\n", self.store);
        }
    }
}
