//! Each cache behind one interface, with `ahash` if it takes a hasher.

use std::convert::Infallible;
use std::hint::black_box;
use std::time::{Duration, Instant};

use ahash::RandomState;
use sharded_arc::{LoadingCache, ShardedArc};

use crate::config::{Config, HOUR, Key};

/// What every cache here accepts as a value.
pub trait Value: Clone + Send + Sync + 'static {}

impl<T: Clone + Send + Sync + 'static> Value for T {}

/// The operations that are measured.
pub trait Cache<K: Key, V: Value>: Sized + Send + Sync + 'static {
    /// The crate's name.
    const NAME: &'static str;

    /// An empty cache with room for about this many entries, if it can have these settings.
    fn build(config: Config, entries: u64) -> Option<Self>;

    /// As [`build`](Self::build), for settings that the cache is known to have.
    fn new(config: Config, entries: u64) -> Self {
        Self::build(config, entries).unwrap_or_else(|| panic!("{} lacks {config:?}", Self::NAME))
    }

    /// A clone of the key's value.
    fn get(&self, key: &K) -> Option<V>;

    /// Whether the key has a value, without counting as a use if the crate can do that.
    fn contains(&self, key: &K) -> bool {
        self.get(key).is_some()
    }

    /// Stores a value.
    fn insert(&self, key: K, value: V);

    /// The crate's single-flight lookup.
    fn get_or_insert_with(&self, _key: &K, _load: impl FnOnce() -> V) -> V {
        unreachable!("{} is not entered in the loading workloads", Self::NAME)
    }

    /// Finishes any work that the crate puts off.
    fn settle(&self) {}

    /// The share of the entries that left by expiry rather than eviction, if the crate counts them.
    fn expired_share(&self) -> Option<f64> {
        None
    }
}

/// This crate.
pub type Ours<K, V> = ShardedArc<K, V>;

/// Enters a version of this crate, which takes `$shards` by default on 16 cores.
macro_rules! enter_version {
    ($version:ident, $name:literal, $builder:ident, $shards:literal) => {
        fn $builder<K: Key, V: Value>(config: Config, entries: u64) -> $version::Builder<K, V> {
            let capacity = config.capacity(entries);
            let mut builder = $version::ShardedArc::builder(capacity);
            if config.is_server() {
                builder = builder.weigher(|key: &K, _| key.weight());
                builder = builder.removal_listener(|key, value, _| _ = black_box((key, value)));
            }
            if config.is_on_16_cores() {
                // By default, each shard gets a capacity of 128 at least.
                builder = builder.shards($shards.min(1 << (capacity / 128).max(1).ilog2()));
            }
            match config {
                Config::Plain | Config::PlainOn16Cores => builder,
                Config::TimeToLive | Config::Server | Config::ServerOn16Cores => {
                    builder.time_to_live(HOUR)
                }
                Config::TimeToIdle => builder.time_to_idle(HOUR),
                Config::HalfExpiring => builder.expire_after(|key, _| Some(key.mixed_lifetime())),
            }
        }

        impl<K: Key, V: Value> Cache<K, V> for $version::ShardedArc<K, V> {
            const NAME: &'static str = $name;

            fn build(config: Config, entries: u64) -> Option<Self> {
                Some($builder(config, entries).build())
            }

            fn contains(&self, key: &K) -> bool {
                self.contains_key(key)
            }

            #[inline]
            fn get(&self, key: &K) -> Option<V> {
                self.get(key)
            }

            #[inline]
            fn insert(&self, key: K, value: V) {
                self.insert(key, value);
            }

            #[inline]
            fn get_or_insert_with(&self, key: &K, load: impl FnOnce() -> V) -> V {
                self.get_or_insert_with(key, load)
            }

            fn settle(&self) {
                self.run_pending_tasks();
            }

            fn expired_share(&self) -> Option<f64> {
                let $version::Stats { expirations, evictions, .. } = self.stats();
                (expirations > 0).then(|| expirations as f64 / (expirations + evictions) as f64)
            }
        }
    };
}

enter_version!(sharded_arc, "sharded-arc", our_builder, 64);
// The commit that `scripts/bench-against` was given.
#[cfg(feature = "earlier")]
enter_version!(earlier, "earlier", earlier_builder, 256);

/// This crate's `LoadingCache`, whose loader gives each key as its own value.
pub type OursLoading = LoadingCache<u64, u64, fn(&u64) -> Result<Option<u64>, Infallible>>;

impl Cache<u64, u64> for OursLoading {
    const NAME: &'static str = "sharded-arc";

    fn build(config: Config, entries: u64) -> Option<Self> {
        let load: fn(&u64) -> _ = |&key| Ok(Some(key));
        Some(our_builder(config, entries).loader(load).build())
    }

    fn get(&self, key: &u64) -> Option<u64> {
        self.get_if_present(key)
    }

    fn insert(&self, key: u64, value: u64) {
        self.insert(key, value);
    }

    /// The cache's own loader stands in for the caller's, which gives the same value.
    #[inline]
    fn get_or_insert_with(&self, key: &u64, _: impl FnOnce() -> u64) -> u64 {
        self.get(key).ok().flatten().expect("the loader finds every key")
    }

    fn settle(&self) {
        self.cache().run_pending_tasks();
    }
}

/// `quick_cache` with no settings.
pub type Quick<K, V> = quick_cache::sync::Cache<K, V, quick_cache::UnitWeighter, RandomState>;

impl<K: Key, V: Value> Cache<K, V> for Quick<K, V> {
    const NAME: &'static str = "quick_cache";

    fn build(config: Config, entries: u64) -> Option<Self> {
        matches!(config, Config::Plain | Config::PlainOn16Cores)
            .then(|| quick(config, entries, quick_cache::UnitWeighter))
    }

    fn contains(&self, key: &K) -> bool {
        self.contains_key(key)
    }

    #[inline]
    fn get(&self, key: &K) -> Option<V> {
        self.get(key)
    }

    #[inline]
    fn insert(&self, key: K, value: V) {
        self.insert(key, value);
    }

    #[inline]
    fn get_or_insert_with(&self, key: &K, load: impl FnOnce() -> V) -> V {
        let Ok(value) = self.get_or_insert_with(key, || Ok::<_, Infallible>(load()));
        value
    }
}

fn quick<K: Key, V: Value, W: quick_cache::Weighter<K, V> + Clone>(
    config: Config,
    entries: u64,
    weighter: W,
) -> quick_cache::sync::Cache<K, V, W, RandomState> {
    let mut options = quick_cache::OptionsBuilder::new();
    options.estimated_items_capacity(entries as usize).weight_capacity(config.capacity(entries));
    if config.is_on_16_cores() {
        options.shards(64);
    }
    let options = options.build().expect("the capacity is set");
    quick_cache::sync::Cache::with_options(
        options,
        weighter,
        RandomState::new(),
        Default::default(),
    )
}

/// `quick_cache` with lifetimes, which it lacks: each value carries a deadline that reads check.
///
/// That is less than the others do. An expired entry keeps its room until it is evicted or loaded
/// again, and there is no listener.
#[derive(Debug)]
pub struct QuickTimed<K, V> {
    cache: quick_cache::sync::Cache<K, (V, Instant), QuickWeighter, RandomState>,
    config: Config,
}

#[derive(Clone, Debug)]
struct QuickWeighter(Config);

impl<K: Key, V> quick_cache::Weighter<K, V> for QuickWeighter {
    #[inline]
    fn weight(&self, key: &K, _: &V) -> u64 {
        if self.0.is_server() { key.weight() } else { 1 }
    }
}

impl<K: Key, V> QuickTimed<K, V> {
    fn deadline(&self, key: &K) -> Instant {
        Instant::now()
            + if self.config == Config::HalfExpiring { key.mixed_lifetime() } else { HOUR }
    }
}

impl<K: Key, V: Value> Cache<K, V> for QuickTimed<K, V> {
    const NAME: &'static str = "quick_cache";

    fn build(config: Config, entries: u64) -> Option<Self> {
        (config == Config::TimeToLive || config.is_server())
            .then(|| Self { cache: quick(config, entries, QuickWeighter(config)), config })
    }

    #[inline]
    fn get(&self, key: &K) -> Option<V> {
        let (value, deadline) = self.cache.get(key)?;
        (Instant::now() < deadline).then_some(value)
    }

    #[inline]
    fn insert(&self, key: K, value: V) {
        let deadline = self.deadline(&key);
        self.cache.insert(key, (value, deadline));
    }

    #[inline]
    fn get_or_insert_with(&self, key: &K, load: impl FnOnce() -> V) -> V {
        use quick_cache::sync::GuardResult;
        loop {
            match self.cache.get_value_or_guard(key, None) {
                GuardResult::Value((value, deadline)) if Instant::now() < deadline => return value,
                GuardResult::Value((_, expired)) => {
                    self.cache.remove_if(key, |&(_, deadline)| deadline == expired);
                }
                GuardResult::Guard(guard) => {
                    let value = load();
                    // It fails only if another write came first.
                    let _ = guard.insert((value.clone(), self.deadline(key)));
                    return value;
                }
                GuardResult::Timeout => unreachable!("no timeout was given"),
            }
        }
    }
}

/// `moka`.
pub type Moka<K, V> = moka::sync::Cache<K, V, RandomState>;

struct MixedLifetimes;

impl<K: Key, V> moka::Expiry<K, V> for MixedLifetimes {
    fn expire_after_create(&self, key: &K, _: &V, _: Instant) -> Option<Duration> {
        Some(key.mixed_lifetime())
    }
}

impl<K: Key, V: Value> Cache<K, V> for Moka<K, V> {
    const NAME: &'static str = "moka";

    fn build(config: Config, entries: u64) -> Option<Self> {
        let mut builder = moka::sync::CacheBuilder::new(config.capacity(entries));
        if config.is_server() {
            builder = builder.weigher(|key: &K, _| key.weight() as u32).eviction_listener(
                |key, value, _| {
                    black_box((&key, &value));
                },
            );
        }
        let builder = match config {
            Config::Plain => builder,
            Config::TimeToLive | Config::Server => builder.time_to_live(HOUR),
            // Filling it with millions of entries would take longer than all the rest.
            Config::PlainOn16Cores | Config::ServerOn16Cores => return None,
            Config::TimeToIdle => builder.time_to_idle(HOUR),
            Config::HalfExpiring => builder.expire_after(MixedLifetimes),
        };
        Some(builder.build_with_hasher(RandomState::new()))
    }

    #[inline]
    fn get(&self, key: &K) -> Option<V> {
        self.get(key)
    }

    #[inline]
    fn insert(&self, key: K, value: V) {
        self.insert(key, value);
    }

    #[inline]
    fn get_or_insert_with(&self, key: &K, load: impl FnOnce() -> V) -> V {
        self.get_with_by_ref(key, load)
    }

    fn settle(&self) {
        self.run_pending_tasks();
    }
}

/// `papaya`, a map that never evicts, pinned for each operation as a cache would be.
pub type Papaya<K, V> = papaya::HashMap<K, V, RandomState>;

impl<K: Key, V: Value> Cache<K, V> for Papaya<K, V> {
    const NAME: &'static str = "papaya";

    fn build(config: Config, entries: u64) -> Option<Self> {
        (config == Config::Plain)
            .then(|| Self::with_capacity_and_hasher(entries as usize, RandomState::new()))
    }

    #[inline]
    fn get(&self, key: &K) -> Option<V> {
        self.pin().get(key).cloned()
    }

    #[inline]
    fn insert(&self, key: K, value: V) {
        self.pin().insert(key, value);
    }
}

/// `foyer-memory`.
#[cfg(feature = "more-peers")]
pub type Foyer<K, V> = foyer_memory::Cache<K, V, RandomState>;

#[cfg(feature = "more-peers")]
impl<K: Key, V: Value> Cache<K, V> for Foyer<K, V> {
    const NAME: &'static str = "foyer-memory";

    fn build(config: Config, entries: u64) -> Option<Self> {
        let builder = foyer_memory::CacheBuilder::new(entries as usize);
        (config == Config::Plain).then(|| builder.with_hash_builder(RandomState::new()).build())
    }

    #[inline]
    fn get(&self, key: &K) -> Option<V> {
        self.get(key).map(|entry| entry.value().clone())
    }

    #[inline]
    fn insert(&self, key: K, value: V) {
        self.insert(key, value);
    }
}

/// `TinyUFO`, which keeps hashes in place of keys.
#[cfg(feature = "more-peers")]
pub type TinyUfo<K, V> = tinyufo::TinyUfo<K, V>;

#[cfg(feature = "more-peers")]
impl<K: Key, V: Value> Cache<K, V> for TinyUfo<K, V> {
    const NAME: &'static str = "TinyUFO";

    fn build(config: Config, entries: u64) -> Option<Self> {
        (config == Config::Plain).then(|| Self::new(entries as usize, entries as usize))
    }

    #[inline]
    fn get(&self, key: &K) -> Option<V> {
        self.get(key)
    }

    #[inline]
    fn insert(&self, key: K, value: V) {
        self.put(key, value, 1);
    }
}
