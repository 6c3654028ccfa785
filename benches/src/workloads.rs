//! What the caches are asked to do. Keys are drawn beforehand, from fixed seeds.

use std::path::PathBuf;
use std::sync::Arc;

use arc_trace::workload::{HotSetWithScans, Zipf};

use crate::config::Config;

/// The keys that the read workloads keep resident.
pub const RESIDENT: u64 = 100_000;
/// Their capacity.
pub const ROOMY: u64 = 131_072;
/// The entries that fit in the cache of a workload that evicts.
const TIGHT: u64 = 100_000;

/// What is done with each key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    /// `get`.
    Read,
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
    /// `LoadingCache::get`, or a peer's `get_or_insert_with`.
    LoadThrough,
}

/// One row of the results.
#[derive(Clone, Copy, Debug)]
pub struct Workload {
    /// Its name in tables.
    pub name: &'static str,
    /// What is done with each key.
    pub action: Action,
    /// The cache's settings.
    pub config: Config,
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

    fn with(self, config: Config) -> Self {
        Self { config, ..self }
    }

    fn with_strings(self) -> Self {
        Self { strings: true, ..self }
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

fn row(name: &'static str, action: Action) -> Workload {
    let (capacity, draw): (_, fn() -> _) = match action {
        Action::Read | Action::Mixed | Action::LoadHit => (ROOMY, || zipf(RESIDENT)),
        Action::ReadThrough | Action::LoadThrough => (TIGHT, || zipf(10 * TIGHT)),
        Action::InsertNew | Action::LoadMiss => (TIGHT, Vec::new),
    };
    Workload { name, action, config: Config::Plain, capacity, strings: false, draw }
}

/// Every workload, with those of the server configuration first.
pub fn all() -> Vec<Workload> {
    let server = |name, action| row(name, action).with(Config::Server);
    let large = |name, action| row(name, action).with(Config::LargeServer);
    let trace_name = match oltp_path() {
        Some(_) => "read-through, OLTP trace",
        None => "read-through, built-in trace",
    };
    let uniform = || Zipf::new(RESIDENT, 0.0, 1).take(1 << 22).collect();
    vec![
        server("server, read", Action::Read),
        server("server, 25% overwrite", Action::Mixed),
        server("server, read-through", Action::ReadThrough),
        server("server, insert", Action::InsertNew),
        row("server, insert, half expire", Action::InsertNew).with(Config::HalfExpiring),
        server("server, LoadingCache", Action::LoadThrough),
        server("server, strings, read", Action::Read).with_strings(),
        server("server, strings, 25% overwrite", Action::Mixed).with_strings(),
        server("server, strings, read-through", Action::ReadThrough).with_strings(),
        server("server, strings, insert", Action::InsertNew).with_strings(),
        large("256 shards, read", Action::Read),
        large("256 shards, 25% overwrite", Action::Mixed),
        large("256 shards, read-through", Action::ReadThrough),
        large("256 shards, insert", Action::InsertNew),
        row("read, Zipf", Action::Read),
        Workload { draw: uniform, ..row("read, uniform", Action::Read) },
        Workload { draw: || vec![0; 1 << 12], ..row("read, one hot key", Action::Read) },
        row("75% read, 25% overwrite", Action::Mixed),
        row("read-through, Zipf", Action::ReadThrough),
        Workload { capacity: 15_000, draw: trace, ..row(trace_name, Action::ReadThrough) },
        row("insert new keys", Action::InsertNew),
        row("read, Zipf, time to live", Action::Read).with(Config::TimeToLive),
        row("read, Zipf, time to idle", Action::Read).with(Config::TimeToIdle),
        row("get_or_insert_with, hit", Action::LoadHit),
        row("get_or_insert_with, miss", Action::LoadMiss),
        row("strings, read", Action::Read).with_strings(),
        row("strings, 25% overwrite", Action::Mixed).with_strings(),
        row("strings, read-through", Action::ReadThrough).with_strings(),
    ]
}
