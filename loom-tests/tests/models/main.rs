//! Loom models of the shipped source, through its public API.
//!
//! Every model also fails on a data race, a use after free, a deadlock, a leak or a double drop.
//! Most compare all the outcomes that loom found with a list, which rules out the wrong ones and
//! shows that the race really went each way.
//!
//! Under loom a bucket has two lanes, a chunk two slots, a buffer two records and a thread one
//! hazard word before it allocates more. The index grows at the second, third and fifth entry, and
//! each retired entry is reclaimed at once.
//!
//! A model that takes more than about ten seconds is `#[ignore]`d. `.ci/run` and the mutants run
//! those too, unless the name starts with `among_three_threads`.
//!
//! Schedules have up to two preemptions. For a deeper run:
//!
//! ```text
//! SHARDED_ARC_PREEMPTIONS=3 cargo test -p loom-tests
//! ```
//!
//! The words by which shards advise each other always read as their latest value. With
//! `SHARDED_ARC_HINTS=1` loom tries stale ones too, and the models of two shards take far longer.

mod capacity;
mod expiry;
mod guards;
mod hits;
mod loading;
mod memory;
mod pins;
mod reads;
mod support;
mod threads;
mod updates;
