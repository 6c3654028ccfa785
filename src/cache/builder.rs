//! Choosing a cache's settings.

use std::fmt;
use std::ops::RangeInclusive;
use std::sync::LazyLock;
use std::time::Duration;

use super::threads::Threads;
use super::{DefaultHashBuilder, PerEntry, ShardedArc};
use crate::expiry::{Clock, Expiry, Jitter, nanos};
use crate::policy::{Policy, PolicySettings};
use crate::shard::{Listeners, RemovalCause, Settings, Shards};
use crate::sync;

const MAX_SHARDS: usize = 1024;
/// More shards mean fewer waits for a lock, but a cache of few entries in many shards must often
/// evict from another shard. Only the entries show how many there will be, if they have weights.
const SHARDS_PER_CORE: usize = 4;
const DEFAULT_SHARDS: RangeInclusive<usize> = 32..=128;
/// The capacity that each shard gets at least, by default and if the number is chosen.
const DEFAULT_SHARD_CAPACITY: u64 = 128;
const MIN_SHARD_CAPACITY: u64 = sync::size(8, 1) as u64;

impl<K, V> ShardedArc<K, V> {
    /// A cache of at most `capacity` entries. Zero stores nothing.
    ///
    /// Memory is taken as entries arrive, so a capacity of `u64::MAX` costs nothing.
    ///
    /// ```
    /// let cache = sharded_arc::ShardedArc::new(2);
    /// for key in ["a", "b", "c"] {
    ///     cache.insert(key, 0);
    /// }
    /// assert_eq!(cache.len(), 2);
    /// ```
    pub fn new(capacity: u64) -> Self {
        Self::builder(capacity).build()
    }

    /// Starts a cache whose entries weigh at most `capacity` together. Without a
    /// [weigher](Builder::weigher), each weighs one.
    ///
    /// ```
    /// use sharded_arc::ShardedArc;
    /// use std::time::Duration;
    ///
    /// let cache = ShardedArc::builder(1_000).time_to_live(Duration::from_secs(60)).build();
    /// cache.insert("key", 1);
    /// assert!(cache.remaining_ttl("key").is_some());
    /// ```
    pub fn builder(capacity: u64) -> Builder<K, V> {
        Builder::new(capacity)
    }
}

/// The settings of a cache, from [`ShardedArc::builder`].
///
/// ```
/// use sharded_arc::ShardedArc;
/// use std::time::Duration;
///
/// let pages = ShardedArc::builder(64 << 20)
///     .weigher(|url: &String, body: &Vec<u8>| (url.len() + body.len()) as u64)
///     .time_to_live(Duration::from_secs(300))
///     .removal_listener(|url, _, cause| println!("{url} left: {cause:?}"))
///     .build();
///
/// pages.insert("/".to_owned(), vec![0; 99]);
/// assert_eq!(pages.weight(), 100);
/// ```
#[must_use = "a builder does nothing until it is built"]
pub struct Builder<K, V, S = DefaultHashBuilder> {
    pub(crate) settings: Settings<K, V>,
    shards: Option<usize>,
    hasher: S,
    pub(crate) weigher: Option<PerEntry<K, V, u64>>,
    expire_after: Option<PerEntry<K, V, Option<Duration>>>,
}

impl<K, V> Builder<K, V> {
    pub(super) fn new(capacity: u64) -> Self {
        let settings = Settings {
            capacity,
            order: PolicySettings {
                policy: Policy::default(),
                promote_after: 1,
                exact_order: false,
                is_weighted: false,
            },
            eager_drop: false,
            expiry: Expiry::default(),
            listeners: Listeners::default(),
        };
        Self {
            settings,
            shards: None,
            hasher: DefaultHashBuilder::new(),
            weigher: None,
            expire_after: None,
        }
    }
}

impl<K, V, S> Builder<K, V, S> {
    /// Sets the number of shards, each of which has a lock for its writers. The shards share the
    /// capacity and choose victims together, so their number hardly affects the hit ratio.
    ///
    /// The number is rounded up to a power of two. It is then lowered to 1,024 at most, and to one
    /// shard for each 8 of capacity. The default is 4 for each core, from 32 to 128, but at most
    /// one for each 128 of capacity. There is always at least one.
    ///
    /// ```
    /// let cache = sharded_arc::ShardedArc::<&str, i32>::builder(10_000).shards(6).build();
    /// assert_eq!(cache.shard_states().len(), 8);
    /// ```
    pub fn shards(mut self, shards: usize) -> Self {
        self.shards = Some(shards);
        self
    }

    /// Hashes keys with `hasher`. If untrusted users choose the keys, use a randomly keyed hasher.
    /// [`DefaultHashBuilder`] says how far the default protects against them.
    ///
    /// ```
    /// use sharded_arc::ShardedArc;
    /// use std::hash::RandomState;
    ///
    /// let cache: ShardedArc<&str, i32, RandomState> =
    ///     ShardedArc::builder(100).hasher(RandomState::new()).build();
    /// ```
    pub fn hasher<H>(self, hasher: H) -> Builder<K, V, H> {
        let Self { settings, shards, weigher, expire_after, hasher: _ } = self;
        Builder { settings, shards, hasher, weigher, expire_after }
    }

    /// Makes every hit move its entry in the eviction order. By default, most repeated hits on an
    /// entry do not move it, so the order is approximate.
    ///
    /// With one shard and one thread, the cache then follows its policy exactly. Hits on hot
    /// entries become slower, as each writes to memory that other threads read.
    ///
    /// ```
    /// use sharded_arc::{Policy, ShardedArc};
    ///
    /// let lru = ShardedArc::builder(2).policy(Policy::Lru).shards(1).exact_order(true).build();
    /// lru.insert("a", 1);
    /// lru.insert("b", 2);
    /// lru.get("a");
    /// lru.insert("c", 3);
    /// assert!(lru.contains_key("a") && !lru.contains_key("b"));
    /// ```
    pub fn exact_order(mut self, exact: bool) -> Self {
        self.settings.order.exact_order = exact;
        self
    }

    /// Sets how the entry to evict is chosen. The default is [`Policy::Arc`].
    ///
    /// ```
    /// use sharded_arc::{Policy, ShardedArc};
    ///
    /// let cache = ShardedArc::<&str, i32>::builder(100).policy(Policy::LoopResistantArc).build();
    /// ```
    pub fn policy(mut self, policy: Policy) -> Self {
        self.settings.order.policy = policy;
        self
    }

    /// Sets how many hits move an entry from ARC's list of new entries (T1) to its list of entries
    /// in regular use (T2). The default is one.
    ///
    /// A higher number suits keys that are read a few times in a burst and then never again. Zero
    /// puts every entry straight in T2. Policies other than the two ARCs ignore it.
    ///
    /// ```
    /// // A request reads its key twice, so only a third hit shows that the key is in regular use.
    /// let cache = sharded_arc::ShardedArc::<&str, i32>::builder(100).promote_after(3).build();
    /// ```
    pub fn promote_after(mut self, hits: u32) -> Self {
        self.settings.order.promote_after = hits;
        self
    }

    /// Gives each entry a weight, in the unit of the capacity. `weigher` is called once, when the
    /// entry is written. A weight of zero counts as one, so that the capacity also bounds the
    /// number of entries.
    ///
    /// ```
    /// let cache = sharded_arc::ShardedArc::builder(1 << 20)
    ///     .weigher(|key: &String, value: &Vec<u8>| (key.len() + value.len()) as u64)
    ///     .build();
    ///
    /// cache.insert("logo".to_owned(), vec![0; 1_000]);
    /// assert_eq!(cache.weight(), 1_004);
    /// ```
    pub fn weigher(mut self, weigher: impl Fn(&K, &V) -> u64 + Send + Sync + 'static) -> Self {
        self.weigher = Some(Box::new(weigher));
        self
    }

    /// Calls `listener` exactly once for each stored value that leaves, with the cause.
    ///
    /// Listeners run in the thread whose call made the change, after it has taken effect and before
    /// the call returns, with no lock held. One call's events come in the order they happened, so
    /// an insert reports what it displaced and then itself. Events of different threads come in no
    /// set order, even for one value. If a listener panics, the call's other events are delivered
    /// and then the panic reaches the caller.
    ///
    /// Dropping the cache drops its values and calls no listener. To be told of them, call
    /// [`clear`](ShardedArc::clear) first.
    ///
    /// ```
    /// use sharded_arc::{RemovalCause, ShardedArc};
    /// use std::sync::mpsc;
    ///
    /// let (report, reports) = mpsc::channel();
    /// let cache = ShardedArc::builder(100)
    ///     .removal_listener(move |_, &value, cause| report.send((value, cause)).unwrap())
    ///     .build();
    ///
    /// cache.insert("key", 1);
    /// cache.insert("key", 2);
    /// assert_eq!(reports.try_recv(), Ok((1, RemovalCause::Replaced)));
    /// ```
    pub fn removal_listener(
        mut self,
        listener: impl Fn(&K, &V, RemovalCause) + Send + Sync + 'static,
    ) -> Self {
        self.settings.listeners.removal = Some(Box::new(listener));
        self
    }

    /// Calls `listener` once for each value that is stored, by any method. It runs as a
    /// [`removal_listener`](Self::removal_listener) does.
    ///
    /// ```
    /// let (report, reports) = std::sync::mpsc::channel();
    /// let cache = sharded_arc::ShardedArc::builder(100)
    ///     .insert_listener(move |&key, &value| report.send((key, value)).unwrap())
    ///     .build();
    ///
    /// cache.get_or_insert_with(&"key", || 1);
    /// assert_eq!(reports.try_recv(), Ok(("key", 1)));
    /// ```
    pub fn insert_listener(mut self, listener: impl Fn(&K, &V) + Send + Sync + 'static) -> Self {
        self.settings.listeners.insert = Some(Box::new(listener));
        self
    }

    /// Calls `listener` for each value that was offered or loaded, and never stored. Use it beside a
    /// [`removal_listener`](Self::removal_listener) if every value needs cleaning up.
    ///
    /// A value is discarded if:
    ///
    /// - the cache [refuses](crate::InsertOutcome::Refused) it;
    /// - `insert_if_absent` or `get_or_insert` finds that the key has a value;
    /// - a `compute` closure returns it, but the key has changed, so the closure runs again;
    /// - its key is written or removed while it is being loaded;
    /// - a bulk loader returns it for a key that was not asked for.
    ///
    /// The listener runs in the thread that offered or loaded the value, with no lock held. A
    /// load's callers still get their clones of a value that is discarded.
    ///
    /// ```
    /// use std::sync::mpsc;
    ///
    /// let (report, reports) = mpsc::channel();
    /// let files = sharded_arc::ShardedArc::builder(100)
    ///     .weigher(|_, &(_, size): &(&str, u64)| size)
    ///     .discard_listener(move |_, &(path, _)| report.send(path).unwrap())
    ///     .build();
    ///
    /// files.insert(1, ("huge.tmp", 101));
    /// assert_eq!(reports.try_recv(), Ok("huge.tmp"));
    /// ```
    pub fn discard_listener(mut self, listener: impl Fn(&K, &V) + Send + Sync + 'static) -> Self {
        self.settings.listeners.discard = Some(Box::new(listener));
        self
    }

    /// Expires each value this long after it is written, unless it has a lifetime of its own.
    ///
    /// ```
    /// use sharded_arc::{ManualClock, ShardedArc};
    /// use std::time::Duration;
    ///
    /// let clock = ManualClock::new();
    /// let minute = Duration::from_secs(60);
    /// let cache = ShardedArc::builder(100).time_to_live(minute).clock(clock.clone()).build();
    ///
    /// cache.insert("key", 1);
    /// clock.advance(minute);
    /// assert_eq!(cache.get("key"), None);
    /// ```
    pub fn time_to_live(mut self, lifetime: Duration) -> Self {
        self.settings.expiry.time_to_live = Some(nanos(lifetime));
        self
    }

    /// Expires a value that goes this long without a hit, whatever is left of its lifetime.
    ///
    /// A value may expire early by about a millisecond or a 64th of `idle`, whichever is less. That
    /// spares most hits on a hot entry from writing a new deadline.
    ///
    /// ```
    /// use sharded_arc::{ManualClock, ShardedArc};
    /// use std::time::Duration;
    ///
    /// let clock = ManualClock::new();
    /// let minute = Duration::from_secs(60);
    /// let cache = ShardedArc::builder(100).time_to_idle(3 * minute).clock(clock.clone()).build();
    /// cache.insert("busy", 1);
    /// cache.insert("idle", 2);
    ///
    /// clock.advance(2 * minute);
    /// cache.get("busy");
    /// clock.advance(2 * minute);
    /// assert_eq!((cache.get("busy"), cache.get("idle")), (Some(1), None));
    /// ```
    pub fn time_to_idle(mut self, idle: Duration) -> Self {
        self.settings.expiry.time_to_idle = Some(nanos(idle));
        self
    }

    /// Works out each value's own lifetime when it is written.
    ///
    /// If `lifetime` returns `None`, [`time_to_live`](Self::time_to_live) applies. It is not called
    /// for a write that brings its own lifetime, such as [`ShardedArc::insert_with_ttl`].
    ///
    /// ```
    /// use sharded_arc::{ManualClock, ShardedArc};
    /// use std::time::Duration;
    ///
    /// let clock = ManualClock::new();
    /// let statuses = ShardedArc::builder(100)
    ///     .expire_after(|_, &status| (status >= 500).then_some(Duration::from_secs(1)))
    ///     .clock(clock.clone())
    ///     .build();
    /// statuses.insert("/", 200);
    /// statuses.insert("/report", 503);
    ///
    /// clock.advance(Duration::from_secs(1));
    /// assert_eq!((statuses.get("/"), statuses.get("/report")), (Some(200), None));
    /// ```
    pub fn expire_after(
        mut self,
        lifetime: impl Fn(&K, &V) -> Option<Duration> + Send + Sync + 'static,
    ) -> Self {
        self.expire_after = Some(Box::new(lifetime));
        self
    }

    /// Makes each write drop the values that it evicts or replaces before it returns, as a removal
    /// does. A value that another call is reading is dropped by a later write to its shard, or by
    /// [`run_pending_tasks`](ShardedArc::run_pending_tasks).
    ///
    /// By default such values wait in small batches, which makes writes faster. Use this if each
    /// value holds something scarce, such as an open file.
    ///
    /// ```
    /// use std::sync::Arc;
    ///
    /// let file = Arc::new("an open file");
    /// let cache = sharded_arc::ShardedArc::builder(100).eager_drop(true).build();
    /// (0..1_000).for_each(|key| _ = cache.insert(key, Arc::clone(&file)));
    /// assert_eq!(Arc::strong_count(&file), 1 + 100);
    /// ```
    pub fn eager_drop(mut self, eager: bool) -> Self {
        self.settings.eager_drop = eager;
        self
    }

    /// Shortens each value's [`time_to_live`](Self::time_to_live) and
    /// [`refresh_after`](crate::LoadingBuilder::refresh_after) at random, by up to `fraction` of
    /// them. Values that were loaded together then do not expire or reload together.
    ///
    /// It never lengthens either, and takes the same share off both. The idle time stays exact, and
    /// so do a value's own lifetime and refresh age.
    ///
    /// ```
    /// use sharded_arc::{ManualClock, ShardedArc};
    /// use std::time::Duration;
    ///
    /// let cache = ShardedArc::builder(100)
    ///     .time_to_live(Duration::from_secs(100))
    ///     .jitter(0.1)
    ///     .clock(ManualClock::new())
    ///     .build();
    /// cache.insert("key", 1);
    /// assert!((90..=100).contains(&cache.remaining_ttl("key").unwrap().as_secs()));
    /// ```
    ///
    /// # Panics
    /// If `fraction` is not from 0 to 1.
    #[track_caller]
    pub fn jitter(mut self, fraction: f64) -> Self {
        self.settings.expiry.jitter = Jitter::new(fraction);
        self
    }

    /// Takes the time from `clock`, such as a [`ManualClock`](crate::ManualClock) in a test.
    ///
    /// ```
    /// use sharded_arc::{BootClock, ShardedArc};
    ///
    /// // Values go on ageing while the machine is suspended.
    /// let cache = ShardedArc::<&str, i32>::builder(100).clock(BootClock).build();
    /// ```
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.settings.expiry.clock = Some(Box::new(clock));
        self
    }

    /// Makes the cache.
    pub fn build(mut self) -> ShardedArc<K, V, S> {
        let count = shard_count(self.shards, self.settings.capacity);
        self.settings.expiry.seal(self.expire_after.is_some());
        self.settings.order.is_weighted = self.weigher.is_some();
        ShardedArc {
            shards: Shards::new(self.settings, count),
            hasher: self.hasher,
            weigher: self.weigher,
            expire_after: self.expire_after,
            maintenance: Threads::default(),
            #[cfg(feature = "metrics")]
            published: Default::default(),
        }
    }
}

fn shard_count(hint: Option<usize>, capacity: u64) -> usize {
    // Asked once, since finding out reads files.
    static CORES: LazyLock<usize> =
        LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
    let (wanted, shard_capacity) = match hint {
        Some(hint) => (hint.min(MAX_SHARDS), MIN_SHARD_CAPACITY),
        None => (
            (*CORES * SHARDS_PER_CORE).clamp(*DEFAULT_SHARDS.start(), *DEFAULT_SHARDS.end()),
            DEFAULT_SHARD_CAPACITY,
        ),
    };
    1 << wanted.next_power_of_two().ilog2().min((capacity / shard_capacity).max(1).ilog2())
}

impl<K, V, S> fmt::Debug for Builder<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("capacity", &self.settings.capacity)
            .field("policy", &self.settings.order.policy)
            .finish_non_exhaustive()
    }
}
