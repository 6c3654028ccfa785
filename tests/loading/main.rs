//! One load for each missing key, from threads and tasks.

#[path = "../common/mod.rs"]
mod common;

mod backend;
mod bulk;
mod collections;
mod compute;
mod detached;
mod encoded;
mod flush;
mod future_sizes;
mod guards;
mod handover;
mod invalidation;
mod jitter;
mod lifetimes;
mod loaders;
mod loading_cache;
mod nested;
mod polling;
mod refresh;
mod refresh_model;
mod reload;
mod removals;
mod runtime;
mod shared;
mod slow_source;
mod task;
mod tasks;
mod threads;
