//! The deadlines of one entry, kept beside the slots so that entries without any pay nothing.
//!
//! Times are nanoseconds on the cache's clock. The words publish no other memory.

use std::sync::atomic::Ordering::{Relaxed, Release};

use crate::sync::{AtomicU32, AtomicU64};

/// A time that no clock reaches.
pub(crate) const NEVER: u64 = u64::MAX;
/// A time that every clock has reached.
const DEAD: u64 = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Deadlines {
    /// When the entry expires unless it is used first.
    pub(crate) expiry: u64,
    /// When it expires however much it is used.
    pub(crate) limit: u64,
    /// When a reader should reload it.
    pub(crate) refresh: u64,
}

#[derive(Default)]
pub(crate) struct Timer {
    expiry: AtomicU64,
    limit: AtomicU64,
    refresh: AtomicU64,
    failed_refreshes: AtomicU32,
}

impl Timer {
    pub(super) fn start(&self, deadlines: Deadlines) {
        self.expiry.store(deadlines.expiry, Relaxed);
        self.limit.store(deadlines.limit, Relaxed);
        self.refresh.store(deadlines.refresh, Relaxed);
        self.failed_refreshes.store(0, Relaxed);
    }

    pub(crate) fn deadlines(&self) -> Deadlines {
        let (expiry, limit) = (self.expiry.load(Relaxed), self.limit.load(Relaxed));
        Deadlines { expiry: expiry.min(limit), limit, refresh: self.refresh.load(Relaxed) }
    }

    #[inline]
    pub(crate) fn lasts_beyond(&self, time: u64) -> bool {
        self.expiry.load(Relaxed) > time
    }

    /// When the entry will expire, or `None` if it has by `now`.
    ///
    /// Expiring is final: a hit that read the clock earlier cannot revive the entry afterwards,
    /// and nor can a clock that steps back.
    #[inline]
    pub(crate) fn expiry_after(&self, now: u64) -> Option<u64> {
        let kill = |expiry| (expiry != DEAD && expiry <= now).then_some(DEAD);
        self.expiry.fetch_update(Relaxed, Relaxed, kill).err().filter(|&expiry| expiry != DEAD)
    }

    /// Keeps an entry that is about to be replaced from expiring first. False if it is too late.
    pub(crate) fn stop(&self) -> bool {
        let stop = |expiry| {
            // For those who ask how long it has left.
            self.limit.store(expiry, Relaxed);
            (expiry != DEAD).then_some(NEVER)
        };
        self.expiry.fetch_update(Relaxed, Relaxed, stop).is_ok()
    }

    /// For an entry that has just been replaced: whether a reader may have found it expired.
    pub(crate) fn was_seen_to_expire(&self) -> bool {
        // Pairs with the fence of the second search of a reader who kills the entry after this:
        // that finds the successor.
        self.expiry.fetch_or(0, Release) == DEAD
    }

    /// Puts expiry off to `until`, unless that gains less than `step`. False if it is too late.
    #[inline]
    pub(crate) fn extend(&self, until: u64, step: u64) -> bool {
        let extend = |expiry: u64| {
            let worthwhile = expiry != DEAD && until.saturating_sub(expiry) >= step;
            let until = worthwhile.then(|| until.min(self.limit.load(Relaxed)))?;
            (until > expiry).then_some(until)
        };
        self.expiry.fetch_update(Relaxed, Relaxed, extend) != Err(DEAD)
    }

    #[inline]
    pub(crate) fn is_refresh_due(&self, now: u64) -> bool {
        self.refresh.load(Relaxed) <= now
    }

    /// True for exactly one of the callers who find a refresh due.
    #[inline]
    pub(crate) fn claim_refresh(&self, now: u64) -> bool {
        self.refresh.fetch_update(Relaxed, Relaxed, |due| (due <= now).then_some(NEVER)).is_ok()
    }

    pub(crate) fn is_refresh_claimed(&self) -> bool {
        self.refresh.load(Relaxed) == NEVER
    }

    /// Gives up a claim. `next_attempt` is told how many were given up before.
    pub(crate) fn postpone_refresh(&self, next_attempt: impl FnOnce(u32) -> u64) {
        let failures = self.failed_refreshes.load(Relaxed);
        self.failed_refreshes.store(failures.saturating_add(1), Relaxed);
        self.refresh.store(next_attempt(failures), Relaxed);
    }
}
