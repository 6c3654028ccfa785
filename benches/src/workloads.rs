//! What the caches are asked to do. Keys are drawn beforehand, from fixed seeds.

use std::path::PathBuf;
use std::sync::Arc;

use arc_trace::workload::{HotSetWithScans, Zipf};

use crate::config::Config;

/// The entries of a workload, unless its name gives another number.
pub const RESIDENT: u64 = 100_000;
/// A capacity that holds them all.
pub const ROOMY: u64 = 131_072;
/// The sizes in the grid, with their names.
const SIZES: [(&str, u64); 3] = [("2,000", 2_000), ("100,000", 100_000), ("2M", 2_000_000)];

/// What is done with each key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    /// `get`.
    Read,
    /// Three of `get`, then one `insert`.
    Mixed,
    /// `get`, and `insert` on a miss.
    ReadThrough,
    /// `insert` of a key that was never seen, and `get` of every fourth. A cache that is never read
    /// would keep no ghosts.
    InsertNew,
    /// `get_or_insert_with` of a resident key.
    LoadHit,
    /// `get_or_insert_with` of a key that was never seen.
    LoadMiss,
    /// `LoadingCache::get`, or a peer's `get_or_insert_with`.
    LoadThrough,
}

/// One row of the results.
#[derive(Clone, Debug)]
pub struct Workload {
    /// Its name in tables.
    pub name: String,
    /// What is done with each key.
    pub action: Action,
    /// The cache's settings.
    pub config: Config,
    /// The keys that are resident, or that fit if the workload evicts.
    pub entries: u64,
    /// Whether keys are `String` and values `Arc<[u8]>`, rather than both `u64`.
    pub strings: bool,
    draw: fn(u64) -> Vec<u64>,
}

impl Workload {
    /// The sequence that threads go round, each from a place of its own.
    pub fn keys(&self) -> Arc<[u64]> {
        (self.draw)(self.entries).into()
    }

    /// In entries. A workload that is not meant to evict has room to spare, for the caches that
    /// divide their capacity among their shards.
    pub fn capacity(&self) -> u64 {
        match self.action {
            Action::Read | Action::Mixed | Action::LoadHit => self.entries * ROOMY / RESIDENT,
            _ => self.entries,
        }
    }

    fn with(self, config: Config) -> Self {
        Self { config, ..self }
    }

    fn with_strings(self) -> Self {
        Self { strings: true, ..self }
    }
}

/// Keys below `keys`, with the usual skew of 0.99. There are enough draws for most of the keys
/// that a cache would miss to come up.
pub fn zipf(keys: u64) -> Vec<u64> {
    Zipf::new(keys, 0.99, 1).take((2 * keys as usize).max(1 << 22)).collect()
}

fn oltp_path() -> Option<PathBuf> {
    std::env::var_os("SHARDED_ARC_TRACES").map(|folder| PathBuf::from(folder).join("OLTP.lis.zst"))
}

fn trace(_entries: u64) -> Vec<u64> {
    match oltp_path() {
        Some(path) => arc_trace::read_keys(path, None).unwrap_or_else(|error| panic!("{error}")),
        None => HotSetWithScans::new(20_000, 1).take(1 << 20).collect(),
    }
}

fn row(name: &str, action: Action) -> Workload {
    let draw: fn(u64) -> _ = match action {
        Action::Read | Action::Mixed | Action::LoadHit => zipf,
        Action::ReadThrough | Action::LoadThrough => |entries| zipf(10 * entries),
        Action::InsertNew | Action::LoadMiss => |_| Vec::new(),
    };
    let name = name.to_owned();
    Workload { name, action, config: Config::Plain, entries: RESIDENT, strings: false, draw }
}

/// Each size and action, with and without the server settings, in the shards of 16 cores.
pub fn grid() -> Vec<Workload> {
    let actions = [
        ("read", Action::Read),
        ("25% overwrite", Action::Mixed),
        ("read-through", Action::ReadThrough),
        ("insert", Action::InsertNew),
    ];
    let mut grid = Vec::new();
    for (settings, config) in
        [("server", Config::ServerOn16Cores), ("plain", Config::PlainOn16Cores)]
    {
        for (size, entries) in SIZES {
            grid.extend(actions.map(|(name, action)| Workload {
                entries,
                ..row(&format!("grid, {settings}, {size}, {name}"), action).with(config)
            }));
        }
    }
    grid
}

/// Every workload outside the grid, with those of the server configuration first.
pub fn all() -> Vec<Workload> {
    let server = |name, action| row(name, action).with(Config::Server);
    let trace_name = match oltp_path() {
        Some(_) => "read-through, OLTP trace",
        None => "read-through, built-in trace",
    };
    let uniform = |keys| Zipf::new(keys, 0.0, 1).take(1 << 22).collect();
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
        row("read, Zipf", Action::Read),
        Workload { draw: uniform, ..row("read, uniform", Action::Read) },
        Workload { draw: |_| vec![0; 1 << 12], ..row("read, one hot key", Action::Read) },
        row("75% read, 25% overwrite", Action::Mixed),
        row("read-through, Zipf", Action::ReadThrough),
        Workload { entries: 15_000, draw: trace, ..row(trace_name, Action::ReadThrough) },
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
