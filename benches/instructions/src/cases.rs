//! The operations that are counted, and the caches that they run on.

use std::fmt;
use std::hint::black_box;
use std::time::Duration;

use sharded_arc::{Builder, Policy, ShardedArc};

/// The operations that are counted in each case.
pub const OPERATIONS: u64 = 60_000;
/// The name of [`counted`], as callgrind knows it.
pub const COUNTED: &str = "arc_instructions::cases::counted";
/// Likewise of [`uncounted`].
pub const UNCOUNTED: &str = "arc_instructions::cases::uncounted";

/// Inserts before the count, in capacities. T2 and then its ghosts fill at a quarter of their rate.
const WARM_UP_LAPS: u64 = 6;
/// Enough to use up the hits that an entry's header counts.
const WARM_UP_HITS: u64 = 4;
/// Weights are 1 to 7 times this many bytes.
const KILOBYTE: u64 = 1024;
const MEAN_WEIGHT: u64 = 4 * KILOBYTE;
const HOUR: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    /// An evicting insert of a new key. Every fourth key is then read once, outside the count, as a
    /// cache that is never read keeps no ghosts.
    Insert,
    /// An insert of a resident key, drawn uniformly.
    Overwrite,
    /// A read of a resident key, drawn uniformly.
    Hit,
}

impl Operation {
    pub const ALL: [Self; 3] = [Self::Insert, Self::Overwrite, Self::Hit];

    pub fn name(self) -> &'static str {
        match self {
            Self::Insert => "insert",
            Self::Overwrite => "overwrite",
            Self::Hit => "hit",
        }
    }
}

/// A cache and its settings.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Setup {
    Plain,
    Weigher,
    Listener,
    Lifetime,
    /// A weigher, a listener and a lifetime.
    Server,
    Idle,
    LoopResistant,
    QuickCache,
}

impl Setup {
    pub const ALL: [Self; 8] = [
        Self::Plain,
        Self::Weigher,
        Self::Listener,
        Self::Lifetime,
        Self::Server,
        Self::Idle,
        Self::LoopResistant,
        Self::QuickCache,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Plain => "plain",
            Self::Weigher => "weigher",
            Self::Listener => "listener",
            Self::Lifetime => "lifetime",
            Self::Server => "server",
            Self::Idle => "idle",
            Self::LoopResistant => "loop-resistant",
            Self::QuickCache => "quick_cache",
        }
    }
}

/// One operation on one cache.
#[derive(Clone, Copy, Debug)]
pub struct Case {
    pub setup: Setup,
    pub operation: Operation,
    pub entries: u64,
    pub shards: usize,
}

impl Case {
    /// Brings a cache to a steady state, and then does [`OPERATIONS`] inside [`counted`].
    pub fn run(self) {
        let cache = self.build();
        let (cache, entries) = (black_box(&*cache), self.entries);
        if self.operation == Operation::Insert {
            let insert = |key, read: &dyn Fn(u64)| {
                cache.insert(key, key);
                if key % 4 == 0 {
                    read(key);
                }
            };
            let read = |key| _ = black_box(cache.get(key));
            let warm_up = (WARM_UP_LAPS * entries).max(OPERATIONS);
            (0..warm_up).for_each(|key| insert(key, &read));
            let (keys, read) = (warm_up..warm_up + OPERATIONS, |key| uncounted(|| read(key)));
            counted(|| keys.for_each(|key| insert(key, &read)));
        } else {
            (0..entries).for_each(|key| cache.insert(key, key));
            (0..WARM_UP_HITS * entries).for_each(|key| _ = cache.get(key % entries));
            let operate = |key| match self.operation {
                Operation::Overwrite => cache.insert(key, !key),
                _ => _ = black_box(cache.get(key)),
            };
            // They are computed, as a table of them would add its own cache lines.
            let keys = |from, count| (from..from + count).map(|n| scatter(n) % entries);
            keys(OPERATIONS, 2 * entries).for_each(operate);
            counted(|| keys(0, OPERATIONS).for_each(operate));
        }
        let len = cache.len();
        assert!(len.abs_diff(entries) < entries / 10, "{len} entries are resident");
    }

    fn build(self) -> Box<dyn Cache> {
        let plain = || ShardedArc::builder(self.entries);
        let weighted = || {
            ShardedArc::builder(MEAN_WEIGHT * self.entries)
                .weigher(|key, _| KILOBYTE * (1 + key % 7))
        };
        let builder = match self.setup {
            Setup::Plain => plain(),
            Setup::Weigher => weighted(),
            Setup::Listener => with_listener(plain()),
            Setup::Lifetime => plain().time_to_live(HOUR),
            Setup::Server => with_listener(weighted()).time_to_live(HOUR),
            Setup::Idle => plain().time_to_idle(HOUR),
            Setup::LoopResistant => plain().policy(Policy::LoopResistantArc),
            Setup::QuickCache => return self.quick_cache(),
        };
        Box::new(builder.shards(self.shards).build())
    }

    fn quick_cache(self) -> Box<dyn Cache> {
        let options = quick_cache::OptionsBuilder::new()
            .shards(self.shards)
            .estimated_items_capacity(self.entries as usize)
            .weight_capacity(self.entries)
            .build()
            .expect("the capacity is set");
        let (weighter, hasher, lifecycle) = Default::default();
        Box::new(Quick::with_options(options, weighter, hasher, lifecycle))
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { setup, operation, entries, shards } = self;
        write!(f, "{} {} --entries {entries} --shards {shards}", setup.name(), operation.name())
    }
}

fn scatter(number: u64) -> u64 {
    let product = number.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (product ^ product >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 32
}

/// Callgrind counts only while this function runs.
#[inline(never)]
fn counted(work: impl FnOnce()) {
    work();
    // Keeps the call from becoming a jump.
    black_box(());
}

/// Callgrind pauses its count while this runs, so it may be called only within [`counted`].
#[inline(never)]
fn uncounted(work: impl FnOnce()) {
    work();
    black_box(0);
}

/// Called through `dyn`, so that no work moves out of the loop around a call.
trait Cache {
    fn get(&self, key: u64) -> Option<u64>;
    fn insert(&self, key: u64, value: u64);
    fn len(&self) -> u64;
}

macro_rules! forward_to_inherent_methods {
    ($($cache:ty),*) => {$(
        impl Cache for $cache {
            fn get(&self, key: u64) -> Option<u64> {
                self.get(&key)
            }

            fn insert(&self, key: u64, value: u64) {
                self.insert(key, value);
            }

            fn len(&self) -> u64 {
                self.len() as u64
            }
        }
    )*};
}

type Quick = quick_cache::sync::Cache<u64, u64, quick_cache::UnitWeighter, ahash::RandomState>;

forward_to_inherent_methods!(ShardedArc<u64, u64>, Quick);

fn with_listener(builder: Builder<u64, u64>) -> Builder<u64, u64> {
    builder.removal_listener(|key, value, _| {
        black_box((key, value));
    })
}
