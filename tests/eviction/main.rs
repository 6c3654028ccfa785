//! Both ARC policies keep the right entries, whatever the weights and the number of shards.
//!
//! The ignored tests are too slow for a debug build, or need `SHARDED_ARC_TRACES`.

#[path = "../common/mod.rs"]
mod common;
mod heavy_entries;
mod heavy_writes;
mod missed_reads;
mod setup;
mod shards;
mod warm_loops;
