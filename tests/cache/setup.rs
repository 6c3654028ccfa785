//! Configurations to run a test over, and small tools for looking at a cache.

use std::hash::{BuildHasher, Hash};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use sharded_arc::{Builder, Policy, RemovalCause, ShardedArc};

use crate::common::{POLICIES, SeededHash};

pub const SECOND: Duration = Duration::from_secs(1);
pub const HOUR: Duration = Duration::from_secs(3_600);

pub type Cache<K = u64, V = u64> = ShardedArc<K, V, SeededHash>;

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub policy: Policy,
    pub shards: usize,
    pub exact_order: bool,
}

impl Setup {
    pub const ONE_SHARD: Self = Self { policy: Policy::Arc, shards: 1, exact_order: false };
    pub const EXACT: Self = Self { exact_order: true, ..Self::ONE_SHARD };
    pub const SHARDED: Self = Self { shards: 16, ..Self::ONE_SHARD };

    pub fn with(self, policy: Policy) -> Self {
        Self { policy, ..self }
    }

    pub fn builder<K, V>(self, capacity: u64) -> Builder<K, V, SeededHash> {
        ShardedArc::builder(capacity)
            .hasher(SeededHash(capacity))
            .policy(self.policy)
            .shards(self.shards)
            .exact_order(self.exact_order)
    }

    pub fn cache<K, V>(self, capacity: u64) -> Cache<K, V> {
        self.builder(capacity).build()
    }

    /// Each value is its own weight.
    pub fn weighted(self, capacity: u64) -> Builder<u64, u64, SeededHash> {
        self.builder(capacity).weigher(|_, &weight| weight)
    }
}

/// Every policy on many shards, and ARC on one and on more. A failing test's output names the last.
pub fn setups() -> impl Iterator<Item = Setup> {
    let arcs = [Setup::ONE_SHARD, Setup::EXACT, Setup { shards: 64, ..Setup::EXACT }];
    let policies = POLICIES.map(|policy| Setup::SHARDED.with(policy));
    arcs.into_iter().chain(policies).inspect(|setup| println!("{setup:?}"))
}

pub fn fill<S: BuildHasher>(cache: &ShardedArc<u64, u64, S>, keys: impl IntoIterator<Item = u64>) {
    for key in keys {
        cache.insert(key, 1);
    }
}

/// Reads through the cache, and counts the hits.
pub fn request<S: BuildHasher>(
    cache: &ShardedArc<u64, u64, S>,
    keys: impl IntoIterator<Item = u64>,
) -> usize {
    let hit_or_insert = |&key: &u64| cache.get(&key).ok_or_else(|| cache.insert(key, 1)).is_ok();
    keys.into_iter().filter(hit_or_insert).count()
}

pub fn count_present<K: Hash + Eq, V, S: BuildHasher>(
    cache: &ShardedArc<K, V, S>,
    keys: impl IntoIterator<Item = K>,
) -> usize {
    keys.into_iter().filter(|key| cache.contains_key(key)).count()
}

pub fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items: Vec<_> = items.into_iter().collect();
    items.sort_unstable();
    items
}

/// The calls of a removal listener.
#[derive(Clone, Default)]
pub struct Departures(Arc<Mutex<Vec<(u64, u64, RemovalCause)>>>);

impl Departures {
    pub fn listener(&self) -> impl Fn(&u64, &u64, RemovalCause) + use<> {
        let log = self.clone();
        move |&key, &value, cause| log.0.lock().unwrap().push((key, value, cause))
    }

    pub fn take(&self) -> Vec<(u64, u64, RemovalCause)> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}
