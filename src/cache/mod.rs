//! The public type: it hashes keys, and hands the work to the shards.

mod batch;
mod builder;
mod compute;
mod hasher;
mod iter;
mod key_guard;
mod maintenance;
mod nesting;
mod pin;
mod progress;
mod read;
mod removal_channel;
mod threads;
mod turn;
mod write;

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::time::Duration;

pub use self::builder::Builder;
pub use self::compute::{ComputeOutcome, Op};
pub use self::hasher::{DefaultHashBuilder, DefaultHasher};
pub use self::iter::Iter;
pub use self::key_guard::KeyGuard;
pub use self::maintenance::Maintenance;
pub use self::pin::{OwnedPinGuard, PinGuard};
pub use self::removal_channel::{
    Removal, RemovalFlusher, RemovalReceiver, RemovalSender, removal_channel,
};
use self::threads::Threads;
use crate::policy::ShardState;
use crate::raw::KeyHash;
use crate::shard::{Shards, upkeep};
use crate::stats::Stats;

/// A function of an entry that a user has given.
type PerEntry<K, V, T> = Box<dyn Fn(&K, &V) -> T + Send + Sync>;

/// A bounded cache for many threads. Share it as an `Arc<ShardedArc<K, V>>`.
///
/// ```
/// use sharded_arc::ShardedArc;
/// use std::{sync::Arc, thread};
///
/// let cache = Arc::new(ShardedArc::new(10_000));
/// let writer = Arc::clone(&cache);
/// thread::spawn(move || writer.insert("answer".to_owned(), 42)).join().unwrap();
///
/// assert_eq!(cache.get("answer"), Some(42));
/// ```
///
/// # Consistency
///
/// Calls on one key take effect in one order that all threads agree on. A key never reads as
/// absent because it is being replaced, and once a write or removal has returned, no read sees the
/// older value and no earlier load brings it back. Calls on the whole cache, such as `clear` and
/// `iter`, are not atomic across keys.
///
/// # Your code
///
/// Closures, listeners, `Clone` and `Drop` run with no lock held, and may call the cache. `Eq` may
/// run under a lock, and must not call the cache. A panic in any of them reaches the caller and
/// leaves the cache consistent.
///
/// # Forking
///
/// A child that is forked from a process with other threads must not use or drop a cache, not even
/// a new one. It could wait for ever for a lock or a load that belongs to a thread it does not have.
///
/// # Threads
///
/// The cache is `Send` and `Sync` if its keys, values and hasher are both.
pub struct ShardedArc<K, V, S = DefaultHashBuilder> {
    pub(crate) shards: Shards<K, V>,
    hasher: S,
    weigher: Option<PerEntry<K, V, u64>>,
    expire_after: Option<PerEntry<K, V, Option<Duration>>>,
    maintenance: Threads,
    #[cfg(feature = "metrics")]
    pub(crate) published: crate::published::Published,
}

impl<K, V, S> ShardedArc<K, V, S> {
    /// The number of entries. Like [`weight`](Self::weight), it includes expired ones that have not
    /// been taken out yet; [`run_pending_tasks`](Self::run_pending_tasks) takes them all out.
    pub fn len(&self) -> usize {
        self.shards.len()
    }

    /// Whether [`len`](Self::len) is zero.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The total weight of the entries, including room that writes under way have reserved. It
    /// never exceeds the capacity, except until a [lowered capacity](Self::set_capacity) is met.
    pub fn weight(&self) -> u64 {
        self.shards.weight()
    }

    /// The most that the entries may weigh together.
    pub fn capacity(&self) -> u64 {
        self.shards.capacity()
    }

    /// Changes the capacity, and evicts down to it before returning. Other calls go on meanwhile.
    ///
    /// It never waits for a [pinned](Self::pin) entry. If those alone outweigh the new capacity, it
    /// evicts all the others and returns. Writes are then refused, and each pinned entry is evicted
    /// as its last guard is dropped, until the rest fit.
    ///
    /// The number of shards stays as it was built, so build a cache that will grow a lot at its
    /// largest size, and then lower it.
    ///
    /// ```
    /// # let cache = sharded_arc::ShardedArc::new(100);
    /// (0..100).for_each(|key| drop(cache.insert(key, ())));
    /// cache.set_capacity(10);
    /// assert_eq!(cache.len(), 10);
    /// ```
    pub fn set_capacity(&self, capacity: u64) {
        upkeep::set_capacity(&self.shards, capacity);
    }

    /// Does the housekeeping that other calls do a little at a time. It applies the hits that
    /// threads have buffered to the eviction order, removes expired entries, and drops the values
    /// that have left the cache and are no longer being read.
    ///
    /// A cache never needs this to stay correct or within its capacity.
    ///
    /// ```
    /// use sharded_arc::{ManualClock, ShardedArc};
    /// use std::time::Duration;
    ///
    /// let clock = ManualClock::new();
    /// let cache = ShardedArc::builder(100).clock(clock.clone()).build();
    /// cache.insert_with_ttl("key", 1, Duration::from_secs(1));
    /// clock.advance(Duration::from_secs(60));
    ///
    /// assert_eq!(cache.len(), 1);
    /// cache.run_pending_tasks();
    /// assert_eq!(cache.len(), 0);
    /// ```
    pub fn run_pending_tasks(&self) {
        upkeep::run_pending_tasks(&self.shards);
    }

    /// Counts of what the cache has done. It takes no lock.
    ///
    /// ```
    /// # let cache = sharded_arc::ShardedArc::new(10);
    /// cache.insert("key", 1);
    /// cache.get("key");
    /// cache.get("other");
    /// assert_eq!((cache.stats().hits, cache.stats().misses), (1, 1));
    /// ```
    pub fn stats(&self) -> Stats {
        self.shards.stats()
    }

    /// The policy's state in each shard, with every thread's buffered hits applied.
    pub fn shard_states(&self) -> Vec<ShardState> {
        upkeep::states(&self.shards)
    }

    /// The hasher that the cache was built with.
    pub fn hasher(&self) -> &S {
        &self.hasher
    }
}

impl<K, V, S: BuildHasher> ShardedArc<K, V, S> {
    #[inline]
    pub(crate) fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> KeyHash {
        hasher::hash_key(&self.hasher, key)
    }
}

impl<K, V, S> fmt::Debug for ShardedArc<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ShardedArc")
            .field("len", &self.len())
            .field("weight", &self.weight())
            .field("capacity", &self.capacity())
            .finish_non_exhaustive()
    }
}

// A panic leaves the cache consistent, so only what is inside it can be seen half changed.
impl<K: UnwindSafe, V: UnwindSafe, S: UnwindSafe> UnwindSafe for ShardedArc<K, V, S> {}
impl<K: RefUnwindSafe, V: RefUnwindSafe, S: RefUnwindSafe> RefUnwindSafe for ShardedArc<K, V, S> {}
