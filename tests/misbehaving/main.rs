//! Users' code that panics, lies or calls back cannot hurt the cache.

#[path = "../common/mod.rs"]
mod common;
#[path = "../loading/polling.rs"]
mod polling;

mod fuse;
mod keys;
mod nesting;
mod panics;
mod script;
mod time;
