//! The cache through its public API: one module for each promise, and one for each feature.

#[path = "../common/mod.rs"]
mod common;
mod setup;

mod batches;
mod bulk_removals;
mod capacity;
mod compute;
mod expiry;
mod hits;
mod linearizable;
mod listeners;
mod listing;
mod maintenance;
mod no_surprises;
mod overwrites;
mod pinning;
mod policies;
mod reclamation;
mod stats;
mod users_code;
mod weights;
