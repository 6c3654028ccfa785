//! Each cache at its defaults, with `ahash` if it takes a hasher.

use std::convert::Infallible;
use std::hash::Hash;
use std::time::Duration;

use ahash::RandomState;
use sharded_arc::ShardedArc;

/// What every cache here accepts as a key or value.
pub trait Data: Hash + Eq + Clone + Send + Sync + 'static {}

impl<T: Hash + Eq + Clone + Send + Sync + 'static> Data for T {}

/// The operations that are measured.
pub trait Cache<K: Data, V: Data>: Sized + Send + Sync + 'static {
    /// The crate's name.
    const NAME: &'static str;

    /// An empty cache.
    fn new(capacity: u64) -> Self;

    /// An empty cache whose entries expire, if the crate can do that.
    fn with_ttl(_capacity: u64, _ttl: Duration) -> Option<Self> {
        None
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
}

/// This crate.
pub type Ours<K, V> = ShardedArc<K, V>;

impl<K: Data, V: Data> Cache<K, V> for Ours<K, V> {
    const NAME: &'static str = "sharded-arc";

    fn new(capacity: u64) -> Self {
        Self::new(capacity)
    }

    fn with_ttl(capacity: u64, ttl: Duration) -> Option<Self> {
        Some(Self::builder(capacity).time_to_live(ttl).build())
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
}

/// `quick_cache`.
pub type Quick<K, V> = quick_cache::sync::Cache<K, V, quick_cache::UnitWeighter, RandomState>;

impl<K: Data, V: Data> Cache<K, V> for Quick<K, V> {
    const NAME: &'static str = "quick_cache";

    fn new(capacity: u64) -> Self {
        Self::with(
            capacity as usize,
            capacity,
            quick_cache::UnitWeighter,
            RandomState::new(),
            Default::default(),
        )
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

/// `moka`.
pub type Moka<K, V> = moka::sync::Cache<K, V, RandomState>;

impl<K: Data, V: Data> Cache<K, V> for Moka<K, V> {
    const NAME: &'static str = "moka";

    fn new(capacity: u64) -> Self {
        moka::sync::CacheBuilder::new(capacity).build_with_hasher(RandomState::new())
    }

    fn with_ttl(capacity: u64, ttl: Duration) -> Option<Self> {
        Some(
            moka::sync::CacheBuilder::new(capacity)
                .time_to_live(ttl)
                .build_with_hasher(RandomState::new()),
        )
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

impl<K: Data, V: Data> Cache<K, V> for Papaya<K, V> {
    const NAME: &'static str = "papaya";

    fn new(capacity: u64) -> Self {
        Self::with_capacity_and_hasher(capacity as usize, RandomState::new())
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
impl<K: Data, V: Data> Cache<K, V> for Foyer<K, V> {
    const NAME: &'static str = "foyer-memory";

    fn new(capacity: u64) -> Self {
        foyer_memory::CacheBuilder::new(capacity as usize)
            .with_hash_builder(RandomState::new())
            .build()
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
impl<K: Data, V: Data> Cache<K, V> for TinyUfo<K, V> {
    const NAME: &'static str = "TinyUFO";

    fn new(capacity: u64) -> Self {
        Self::new(capacity as usize, capacity as usize)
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
