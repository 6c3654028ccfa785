//! The near cache against a real Redis. Tests that need `redis-server` are ignored by default.
//!
//! `arc-server`'s tests put the same code through more outages and races, over HTTP.

#[cfg(all(feature = "cluster", feature = "sentinel"))]
mod chaos;
#[cfg(feature = "cluster")]
mod cluster;
mod common;
mod connection;
mod faults;
mod loads;
mod reads;
#[cfg(feature = "sentinel")]
mod sentinel;
mod snapshots;
#[path = "../support/mod.rs"]
mod support;
#[cfg(feature = "tls")]
mod tls;
mod tracking;
mod writes;
