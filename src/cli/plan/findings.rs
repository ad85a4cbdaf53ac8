//! What a plan found, as the table, the JSON and the chart need it.

use crate::code::plan::{Candidate, Pool};

pub struct Findings<'a> {
    pub pool: &'a Pool,
    pub cross_rack_cost: f64,
    pub failure_probability: f64,
    /// The chance of losing data that the user accepts.
    pub risk: f64,
    /// Least parity first, and then most space.
    pub candidates: &'a [Candidate],
    pub best: &'a Candidate,
    /// The command that makes a store of the best shape.
    pub init: String,
}
