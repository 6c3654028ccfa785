//! Counts of what a cache has done.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::sync::AtomicU64;

/// A count that one thread writes and any may read.
#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub(crate) fn set(&self, count: u64) {
        self.0.store(count, Relaxed);
    }

    /// Stops at the limit.
    #[inline]
    pub(crate) fn add(&self, amount: u64) {
        self.0.store(self.0.load(Relaxed).saturating_add(amount), Relaxed);
    }

    /// Adds one. At one a nanosecond, the limit is centuries away.
    #[inline]
    pub(crate) fn bump(&self) {
        self.0.store(self.0.load(Relaxed).wrapping_add(1), Relaxed);
    }

    /// Adds one, and returns true for one call in `period`, at uneven gaps: a fixed one would keep
    /// meeting the same keys of a loop.
    #[inline]
    pub(crate) fn bump_and_sample(&self, period: u32) -> bool {
        const GOLDEN_RATIO: u32 = 0x9e37_79b9;
        let count = self.0.load(Relaxed).wrapping_add(1);
        self.0.store(count, Relaxed);
        (count as u32).wrapping_mul(GOLDEN_RATIO) <= u32::MAX / period
    }
}

/// Declares each count once, as a field of [`Stats`] and of the per-thread [`Counters`].
macro_rules! counts {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// What a cache has done since it was built, from [`ShardedArc::stats`](crate::ShardedArc::stats).
        ///
        /// Nothing is sampled: every call that has returned is counted. Counts stop at `u64::MAX`.
        ///
        /// ```
        /// # let cache = sharded_arc::ShardedArc::new(10);
        /// cache.insert(1, "one");
        /// let before = cache.stats();
        /// cache.get(&1);
        /// cache.get(&2);
        /// assert_eq!(cache.stats().since(&before).hit_rate(), 0.5);
        /// ```
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct Stats {
            $($(#[$doc])* pub $name: u64,)*
        }

        impl Stats {
            /// What happened between `earlier` and this. `self - earlier` is the same.
            #[must_use]
            pub fn since(&self, earlier: &Self) -> Self {
                Self { $($name: self.$name.saturating_sub(earlier.$name),)* }
            }
        }

        /// One thread's share of the counts. The hits come first, in the line of its hazard word.
        #[derive(Default)]
        #[repr(C)]
        pub(crate) struct Counters {
            $(pub(crate) $name: Counter,)*
        }

        impl Counters {
            pub(crate) fn add_to(&self, total: Stats) -> Stats {
                Stats { $($name: total.$name.saturating_add(self.$name.get()),)* }
            }
        }
    };
}

counts! {
    /// Lookups that found a value. `peek` and `contains_key` are not lookups.
    hits,
    /// Lookups that found none, including those that went on to load one or to wait for one.
    misses,
    /// Values that were stored, whether they were added, replaced others or were loaded.
    inserts,
    /// Entries that left to make room.
    evictions,
    /// The total weight of the evicted entries.
    evicted_weight,
    /// Entries that have been taken out because their time was up.
    expirations,
    /// Values that were not stored: see [`InsertOutcome::Refused`](crate::InsertOutcome::Refused).
    refusals,
    /// Inserts of keys that ARC remembered evicting. A larger cache might have kept them.
    ghost_hits,
    /// Loads that have ended, in any way. A bulk load counts once for each key.
    loads,
    /// Loads that returned an error, panicked or were cancelled.
    load_failures,
    /// Misses that were answered by another caller's load, or by a remembered failure or absence.
    shared_waits,
    /// Nanoseconds spent in the loader of a loading cache: see [`load_time`](Self::load_time).
    load_nanos,
}

impl Stats {
    /// Hits and misses together.
    pub fn lookups(&self) -> u64 {
        self.hits.saturating_add(self.misses)
    }

    /// The share of lookups that were hits, from 0 to 1. It is 0 before the first lookup.
    pub fn hit_rate(&self) -> f64 {
        self.hits as f64 / self.lookups().max(1) as f64
    }

    /// The time spent in the loader of a loading cache, by the cache's clock.
    ///
    /// Loaders that are passed to a call, as to `get_or_insert_with`, are not timed, so that a cache
    /// without expiry reads no clock.
    pub fn load_time(&self) -> Duration {
        Duration::from_nanos(self.load_nanos)
    }
}

impl std::ops::Sub for Stats {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        self.since(&earlier)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_stop_at_their_limit() {
        let counters = Counters::default();
        counters.hits.add(u64::MAX - 1);
        counters.misses.add(1);
        (0..3).for_each(|_| counters.hits.add(1));
        let total = counters.add_to(counters.add_to(Stats::default()));
        assert_eq!((total.hits, total.lookups(), total.misses), (u64::MAX, u64::MAX, 2));
        assert_eq!(Stats::default() - total, Stats::default());
    }

    #[test]
    fn sampling_loses_no_count() {
        let counter = Counter::default();
        let samples = |calls| (0..calls).filter(|_| counter.bump_and_sample(16)).count();
        assert!(samples(1_600).abs_diff(100) <= 2);
        assert_eq!(counter.0.load(Relaxed), 1_600);
    }
}
