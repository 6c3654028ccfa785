//! The one capacity that all shards draw on.
//!
//! Weight is taken from the budget before an entry is linked, and given back after it is unlinked,
//! so what is stored never exceeds `used`. A write that evicts as much as it adds passes the weight
//! from one entry to the other, and writes nothing here.
//!
//! The counts publish no other memory, so they need no ordering. Weight is taken only under a
//! shard's lock or the turn, and whoever lowers the capacity passes through all of those.

use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;

use crate::sync::{AtomicU64, AtomicUsize, Mutex, MutexGuard};

pub(super) struct Budget {
    counts: CachePadded<Counts>,
    /// The right to gather weight from several shards. If two threads gathered at once, each could
    /// end up with half of what both need. It holds the shard to ask next.
    turn: CachePadded<Mutex<usize>>,
}

struct Counts {
    capacity: AtomicU64,
    used: AtomicU64,
    /// Absent if every entry weighs one, as `used` then counts them.
    entries: Option<AtomicUsize>,
}

impl Budget {
    pub(super) fn new(capacity: u64, weighted: bool) -> Self {
        let counts = Counts {
            capacity: AtomicU64::new(capacity),
            used: AtomicU64::new(0),
            entries: weighted.then(|| AtomicUsize::new(0)),
        };
        Self { counts: CachePadded::new(counts), turn: CachePadded::new(Mutex::new(0)) }
    }

    #[inline]
    pub(super) fn capacity(&self) -> u64 {
        self.counts.capacity.load(Relaxed)
    }

    pub(super) fn set_capacity(&self, capacity: u64) {
        let _turn = self.turn();
        self.counts.capacity.store(capacity, Relaxed);
    }

    #[inline]
    pub(super) fn used(&self) -> u64 {
        self.counts.used.load(Relaxed)
    }

    #[inline]
    pub(super) fn free(&self) -> u64 {
        self.capacity().saturating_sub(self.used())
    }

    #[inline]
    pub(super) fn entries(&self) -> usize {
        self.counts
            .entries
            .as_ref()
            .map_or_else(|| self.used() as usize, |count| count.load(Relaxed))
    }

    /// Notes that a shard went from `before` entries to `after`.
    #[inline]
    pub(super) fn recount(&self, before: usize, after: usize) {
        if let Some(entries) = self.counts.entries.as_ref().filter(|_| before != after) {
            entries.fetch_add(after.wrapping_sub(before), Relaxed);
        }
    }

    /// Takes as much of `wanted` as is free.
    #[inline]
    pub(super) fn take(&self, wanted: u64) -> u64 {
        let capacity = self.capacity();
        let share = |used| wanted.min(capacity.saturating_sub(used));
        let add = |used| (share(used) != 0).then(|| used + share(used));
        self.counts.used.fetch_update(Relaxed, Relaxed, add).map_or(0, share)
    }

    #[inline]
    pub(super) fn give_back(&self, weight: u64) {
        if weight != 0 {
            self.counts.used.fetch_sub(weight, Relaxed);
        }
    }

    pub(super) fn turn(&self) -> MutexGuard<'_, usize> {
        self.turn.lock()
    }
}
