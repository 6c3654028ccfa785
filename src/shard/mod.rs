//! The cache without its hasher: the hit path, and all that happens under a shard's lock.
//!
//! The only users' code that runs under a lock is `Eq`, and only before anything is changed on
//! its account. All else is queued on the [`Call`], and runs once the locks are released.
//!
//! A thread holds one shard's lock at most. The budget's turn is taken before it, never after.

mod batch;
mod budget;
mod buffer;
mod call;
mod flight_map;
mod flights;
mod hints;
mod hit;
mod listeners;
mod locked;
mod order;
mod plain;
mod rendezvous;
mod room;
mod upkeep;
mod walk;
mod write;

use std::marker::PhantomData;
use std::sync::atomic::Ordering::Relaxed;

use self::budget::Budget;
use self::buffer::Buffer;
pub(crate) use self::call::Call;
use self::flights::Flights;
pub(crate) use self::flights::{Boarding, Flight, Rider, Ticket};
use self::hints::Hints;
pub(crate) use self::hit::Access;
pub(crate) use self::listeners::Listeners;
pub use self::listeners::RemovalCause;
use self::order::AnyOrder;
pub(crate) use self::rendezvous::{Outcome, Rendezvous, Waiter};
pub(crate) use self::walk::{End, Walk};
pub use self::write::InsertOutcome;
pub(crate) use self::write::{Conflict, Expect, Write};
use crate::expiry::{Expiry, Wheel};
use crate::policy::Policy;
use crate::raw::{NEVER, Payload, Store};
use crate::stats::{Counters, Stats};
use crate::sync::{AtomicBool, AtomicU64};

/// The choices that a builder collects.
pub(crate) struct Settings<K, V> {
    pub(crate) capacity: u64,
    pub(crate) policy: Policy,
    pub(crate) promote_after: u32,
    pub(crate) exact_order: bool,
    pub(crate) expiry: Expiry,
    pub(crate) listeners: Listeners<K, V>,
}

impl<K, V> Settings<K, V> {
    fn has_plain_policy(&self) -> bool {
        self.policy == Policy::Arc && self.promote_after == 1
    }

    fn hit_limit(&self) -> u8 {
        match self.policy.hits_worth_counting(self.promote_after) {
            1.. if self.exact_order => u8::MAX,
            limit => limit,
        }
    }
}

/// What a shard's lock guards, besides the entries. Fields that every write changes come first.
#[repr(C)]
struct State<K, V> {
    order: AnyOrder,
    /// The weight that has left since the last reclaim, other than by the plain path.
    retired_weight: u64,
    /// Made when an entry here first has a deadline.
    wheel: Option<Box<Wheel>>,
    flights: Flights<K, V>,
}

/// What one thread keeps in one cache.
#[repr(C)]
struct Local {
    /// One for each shard.
    buffers: Box<[Buffer]>,
    counters: Counters,
}

struct Layout<K, V>(PhantomData<(K, V)>);

impl<K, V> Payload for Layout<K, V> {
    type Shared = Hints;
    type Locked = State<K, V>;
    type Local = Local;

    fn new_local(shards: usize) -> Local {
        Local {
            buffers: (0..shards).map(|_| Buffer::new()).collect(),
            counters: Counters::default(),
        }
    }
}

#[repr(C)]
pub(crate) struct Shards<K, V> {
    store: Store<K, V, Layout<K, V>>,
    budget: Budget,
    /// A hit on an entry that has this many waiting is not recorded.
    hit_limit: u8,
    pub(crate) expiry: Expiry,
    /// Whether anything has ever had a deadline. Until then, the clock is left alone.
    timed: AtomicBool,
    /// Each shard's [`Wheel::due`], packed so that a writer can afford to look at them all.
    due: Box<[AtomicU64]>,
    listeners: Listeners<K, V>,
    /// Whether the order is plain, there is no listener, and nothing has had or may get a deadline.
    plain: AtomicBool,
}

impl<K, V> Shards<K, V> {
    pub(crate) fn new(settings: Settings<K, V>, shards: usize, weighted: bool) -> Self {
        let new_state = || State {
            order: AnyOrder::new(&settings, weighted),
            retired_weight: 0,
            wheel: None,
            flights: Flights::default(),
        };
        let (store, hit_limit) = (Store::new(shards, new_state), settings.hit_limit());
        let has_plain_policy = settings.has_plain_policy() && !weighted;
        let Settings { capacity, expiry, listeners, .. } = settings;
        Self {
            store,
            budget: Budget::new(capacity, weighted),
            hit_limit,
            plain: AtomicBool::new(
                has_plain_policy
                    && listeners.insert.is_none()
                    && listeners.removal.is_none()
                    && !expiry.applies(None),
            ),
            expiry,
            timed: AtomicBool::new(false),
            due: (0..shards).map(|_| AtomicU64::new(NEVER)).collect(),
            listeners,
        }
    }

    #[inline]
    pub(crate) fn count(&self) -> usize {
        self.store.shard_count()
    }

    pub(crate) fn len(&self) -> usize {
        self.budget.entries()
    }

    pub(crate) fn weight(&self) -> u64 {
        self.budget.used()
    }

    pub(crate) fn capacity(&self) -> u64 {
        self.budget.capacity()
    }

    pub(crate) fn stats(&self) -> Stats {
        self.store.locals().fold(Stats::default(), |total, local| local.counters.add_to(total))
    }

    /// Calls `f` with this thread's counters.
    pub(crate) fn count_with(&self, f: impl FnOnce(&Counters)) {
        self.store.with_reader(|reader| f(&reader.local().counters));
    }

    #[inline]
    fn is_plain(&self) -> bool {
        self.plain.load(Relaxed)
    }

    /// Sends all later writes the general way, as they may have deadlines to set or to find.
    pub(crate) fn rule_out_plain_writes(&self) {
        self.plain.store(false, Relaxed);
    }

    /// The time, or `None` if nothing can have expired. Runs users' code.
    #[inline]
    fn now(&self) -> Option<u64> {
        self.timed.load(Relaxed).then(|| self.expiry.now())
    }
}
