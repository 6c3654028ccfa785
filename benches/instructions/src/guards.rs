//! The counts that `--check` guards.
//!
//! Each limit is about 15% above the count, so it catches a change that adds a step or a cache line
//! and leaves room for one that makes the code clearer. The lines of an overwrite, and the
//! instructions of an insert with the shards of 16 cores, are held tighter, as they are design goals.

use crate::cases::Operation::{Hit, Insert, Overwrite};
use crate::cases::Setup::{Plain, Server};
use crate::cases::{Case, Operation, Setup};
use crate::count::Counts;

/// The default number of shards on 16 cores.
const SHARDS_OF_16_CORES: usize = 64;

/// A case, and the most that it may count.
pub struct Guard {
    pub case: Case,
    pub limits: Counts,
}

const fn guard(setup: Setup, operation: Operation, instructions: f64, lines: f64) -> Guard {
    let case = Case { setup, operation, entries: 100_000, shards: 32 };
    Guard { case, limits: Counts { instructions, lines } }
}

impl Guard {
    const fn on_16_cores(mut self, entries: u64) -> Self {
        (self.case.entries, self.case.shards) = (entries, SHARDS_OF_16_CORES);
        self
    }
}

pub const GUARDS: [Guard; 9] = [
    guard(Plain, Hit, 135.0, 2.2),
    guard(Plain, Overwrite, 850.0, 5.5),
    guard(Plain, Insert, 1_470.0, 4.8),
    guard(Server, Hit, 265.0, 2.3),
    guard(Server, Overwrite, 1_350.0, 10.5),
    guard(Server, Insert, 1_980.0, 7.8),
    guard(Server, Insert, 2_400.0, 7.2).on_16_cores(2_000),
    guard(Server, Insert, 1_800.0, 12.2).on_16_cores(10_000),
    guard(Server, Insert, 1_800.0, 13.6).on_16_cores(100_000),
];
