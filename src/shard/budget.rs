//! The one capacity that all shards draw on.
//!
//! Weight is taken from the budget before an entry is linked, and given back after it is unlinked,
//! so what is stored never exceeds `used`. A write passes the weight of what it evicts straight to
//! its own entry, and settles only the difference here, in one step.
//!
//! The counts publish no other memory, so they need no ordering. Weight is taken only under a shard's
//! lock, and `upkeep::set_capacity` takes each of those in turn after it changes the capacity.

use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;

use crate::sync::{AtomicU64, Mutex, MutexGuard};

pub(super) struct Budget {
    /// On another cache line than `used`, as every write reads the limits and few change them.
    limits: CachePadded<Limits>,
    used: CachePadded<AtomicU64>,
    /// The right to wait for other shards' locks while holding weight. If two writers did so at
    /// once, each could end up with half of what both need.
    rebalance: CachePadded<Mutex<()>>,
}

struct Limits {
    capacity: AtomicU64,
    /// The part of `used` that may not be evicted.
    pinned: AtomicU64,
}

impl Budget {
    pub(super) fn new(capacity: u64) -> Self {
        let limits = Limits { capacity: AtomicU64::new(capacity), pinned: AtomicU64::new(0) };
        Self {
            limits: CachePadded::new(limits),
            used: CachePadded::new(AtomicU64::new(0)),
            rebalance: CachePadded::new(Mutex::new(())),
        }
    }

    pub(super) fn capacity(&self) -> u64 {
        self.limits.capacity.load(Relaxed)
    }

    pub(super) fn set_capacity(&self, capacity: u64) {
        let _rebalancing = self.lock_rebalance();
        self.limits.capacity.store(capacity, Relaxed);
    }

    pub(super) fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub(super) fn free(&self) -> u64 {
        self.capacity().saturating_sub(self.used())
    }

    pub(super) fn pinned(&self) -> u64 {
        self.limits.pinned.load(Relaxed)
    }

    pub(super) fn add_pinned(&self, weight: u64) {
        self.limits.pinned.fetch_add(weight, Relaxed);
    }

    pub(super) fn remove_pinned(&self, weight: u64) {
        self.limits.pinned.fetch_sub(weight, Relaxed);
    }

    /// The weight that is yet to be evicted for a capacity that was lowered.
    pub(super) fn excess(&self) -> u64 {
        self.used().saturating_sub(self.capacity().max(self.pinned()))
    }

    /// Takes all of `weight`, which is not zero, or none of it.
    #[inline]
    pub(super) fn try_take(&self, weight: u64) -> bool {
        let Some(most) = self.capacity().checked_sub(weight) else { return false };
        let take = |used| (used <= most).then(|| used + weight);
        self.used.fetch_update(Relaxed, Relaxed, take).is_ok()
    }

    pub(super) fn give_back(&self, weight: u64) {
        self.used.fetch_sub(weight, Relaxed);
    }

    #[cold]
    pub(super) fn lock_rebalance(&self) -> MutexGuard<'_, ()> {
        #[cfg(test)]
        tests::REBALANCES.set(tests::REBALANCES.get() + 1);
        self.rebalance.lock()
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::thread;
    use std::time::Duration;

    use crate::{ManualClock, ShardedArc};

    thread_local!(pub(super) static REBALANCES: Cell<u64> = const { Cell::new(0) });

    #[test]
    fn under_one_write_in_a_hundred_takes_the_rebalance_lock_though_entries_keep_expiring() {
        const WRITES: u64 = 50_000;
        let clock = ManualClock::new();
        let lifetime = |key: &u64, (): &()| (key % 2 == 0).then_some(Duration::from_nanos(2_000));
        let builder = ShardedArc::builder(40_000).shards(32).clock(clock.clone());
        let cache = builder.weigher(|key, ()| 1 + key % 7).expire_after(lifetime).build();
        let write = |keys: std::ops::Range<u64>| {
            keys.for_each(|key| (cache.insert(key, ()), clock.advance(Duration::from_nanos(1))).1);
            REBALANCES.take()
        };
        write(0..WRITES);
        let rebalances = thread::scope(|scope| {
            [1, 2]
                .map(|n| scope.spawn(move || write(n * WRITES..(n + 1) * WRITES)))
                .map(|thread| thread.join().unwrap())
        });
        let stats = cache.stats();
        assert!(stats.expirations > WRITES && stats.evictions > WRITES, "{stats:?}");
        assert!(rebalances.iter().all(|&count| count < WRITES / 100), "{rebalances:?}");
    }
}
