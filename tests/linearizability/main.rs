//! Each key behaves as one register, whatever the threads do.
//!
//! Real threads make seeded calls and note when each began and ended. For every key, the checker
//! then looks for an order of those calls that respects their times and explains their results.
//! A value may vanish only where a listener reported its eviction or expiry.
//!
//! A seed fixes the calls, not how they interleave. `SHARDED_ARC_SEEDS` sets how many seeds each
//! test runs.

#[path = "../common/mod.rs"]
mod common;
#[path = "../stress/dawdle.rs"]
mod dawdle;

mod checker;
mod expiring;
mod histories;
mod recorder;
mod register;
mod wrong_histories;
