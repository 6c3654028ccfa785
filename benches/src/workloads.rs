//! What the caches are asked to do. Keys are drawn beforehand, from fixed seeds.

use std::path::PathBuf;
use std::sync::Arc;

use arc_trace::workload::{HotSetWithScans, Zipf};

/// The keys that the read workloads keep resident.
pub const RESIDENT: u64 = 100_000;
/// Their capacity.
pub const ROOMY: u64 = 131_072;

/// What is done with each key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    /// `get`.
    Read,
    /// `get`, in a cache whose entries live an hour.
    ReadWithTtl,
    /// Three of `get`, then one `insert`.
    Mixed,
    /// `get`, and `insert` on a miss.
    ReadThrough,
    /// `insert` of a key that was never seen.
    InsertNew,
    /// `get_or_insert_with` of a resident key.
    LoadHit,
    /// `get_or_insert_with` of a key that was never seen.
    LoadMiss,
}

impl Action {
    /// Whether every key is in the cache from the start.
    pub fn is_resident(self) -> bool {
        matches!(self, Self::Read | Self::ReadWithTtl | Self::Mixed | Self::LoadHit)
    }
}

/// One row of the results.
#[derive(Clone, Copy, Debug)]
pub struct Workload {
    /// Its name in tables.
    pub name: &'static str,
    /// What is done with each key.
    pub action: Action,
    /// In entries.
    pub capacity: u64,
    /// Whether keys are `String` and values `Arc<[u8]>`, rather than both `u64`.
    pub strings: bool,
    draw: fn() -> Vec<u64>,
}

impl Workload {
    /// The sequence that threads go round, each from a place of its own.
    pub fn keys(&self) -> Arc<[u64]> {
        (self.draw)().into()
    }
}

/// Keys below `keys`, with the usual skew of 0.99.
pub fn zipf(keys: u64) -> Vec<u64> {
    Zipf::new(keys, 0.99, 1).take(1 << 22).collect()
}

fn oltp_path() -> Option<PathBuf> {
    std::env::var_os("SHARDED_ARC_TRACES").map(|folder| PathBuf::from(folder).join("OLTP.lis.zst"))
}

fn trace() -> Vec<u64> {
    match oltp_path() {
        Some(path) => arc_trace::read_keys(path, None).unwrap_or_else(|error| panic!("{error}")),
        None => HotSetWithScans::new(20_000, 1).take(1 << 20).collect(),
    }
}

/// The seven main workloads.
pub fn main_workloads() -> Vec<Workload> {
    let row =
        |name, action, capacity, draw| Workload { name, action, capacity, strings: false, draw };
    let trace_name = match oltp_path() {
        Some(_) => "read-through, OLTP trace",
        None => "read-through, built-in trace",
    };
    vec![
        row("read, Zipf", Action::Read, ROOMY, || zipf(RESIDENT)),
        row("read, uniform", Action::Read, ROOMY, || {
            Zipf::new(RESIDENT, 0.0, 1).take(1 << 22).collect()
        }),
        row("read, one hot key", Action::Read, ROOMY, || vec![0; 1 << 12]),
        row("75% read, 25% overwrite", Action::Mixed, ROOMY, || zipf(RESIDENT)),
        row("read-through, Zipf", Action::ReadThrough, 100_000, || zipf(1_000_000)),
        row(trace_name, Action::ReadThrough, 15_000, trace),
        row("insert new keys", Action::InsertNew, 100_000, Vec::new),
    ]
}

/// The workloads for expiry, loading and realistic types.
pub fn feature_workloads() -> Vec<Workload> {
    let row =
        |name, action, capacity, strings, draw| Workload { name, action, capacity, strings, draw };
    vec![
        row("read, Zipf, time to live", Action::ReadWithTtl, ROOMY, false, || zipf(RESIDENT)),
        row("get_or_insert_with, hit", Action::LoadHit, ROOMY, false, || zipf(RESIDENT)),
        row("get_or_insert_with, miss", Action::LoadMiss, 100_000, false, Vec::new),
        row("strings, read", Action::Read, ROOMY, true, || zipf(RESIDENT)),
        row("strings, 25% overwrite", Action::Mixed, ROOMY, true, || zipf(RESIDENT)),
        row("strings, read-through", Action::ReadThrough, 100_000, true, || zipf(1_000_000)),
    ]
}
