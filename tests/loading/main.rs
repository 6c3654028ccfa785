//! One load for each missing key, from threads and tasks.

#[path = "../common/mod.rs"]
mod common;

mod backend;
mod bulk;
mod encoded;
mod loading_cache;
mod polling;
mod refresh;
mod runtime;
mod tasks;
mod threads;
