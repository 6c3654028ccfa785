//! The real binary, over real HTTP. Tests that need `redis-server` are ignored by default.
#![cfg(unix)]

mod built_in;
mod coherence;
mod fleets;
mod health;
mod lifecycle;
mod outages;
mod redis_origin;
#[cfg(target_os = "linux")]
mod resources;
mod support;
