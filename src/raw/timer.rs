//! The deadlines of one entry, kept beside the slots so that entries without any pay nothing.
//!
//! Times are nanoseconds on the cache's clock, and publish no other memory.
//!
//! An entry may expire just as it is being replaced. Reader and writer then race to settle its
//! *fate*: either it has lapsed, and the write must start again, or it has a successor, and the key
//! was never without a value.

use std::sync::atomic::Ordering::{Relaxed, Release};

use super::SlotId;
use crate::sync::{AtomicU32, AtomicU64};

/// A time that no clock reaches.
pub(crate) const NEVER: u64 = u64::MAX;
/// A time that every clock has reached.
const DEAD: u64 = 0;

/// The fates that are not a successor's id.
const UNSETTLED: u32 = u32::MAX;
const LAPSED: u32 = u32::MAX - 1;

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
    fate: AtomicU32,
}

impl Timer {
    pub(super) fn start(&self, deadlines: Deadlines) {
        self.expiry.store(deadlines.expiry, Relaxed);
        self.limit.store(deadlines.limit, Relaxed);
        self.refresh.store(deadlines.refresh, Relaxed);
        self.failed_refreshes.store(0, Relaxed);
        self.fate.store(UNSETTLED, Relaxed);
    }

    pub(crate) fn deadlines(&self) -> Deadlines {
        let (expiry, limit) = (self.expiry.load(Relaxed), self.limit.load(Relaxed));
        Deadlines { expiry, limit, refresh: self.refresh.load(Relaxed) }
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

    /// Names the filled slot that is to take this entry's place. False if it has lapsed.
    pub(super) fn hand_over(&self, successor: SlotId) -> bool {
        // Pairs with the fence of the search that follows `lapse`: the successor is seen filled.
        self.fate.compare_exchange(UNSETTLED, successor.get(), Release, Relaxed).is_ok()
    }

    /// Rules out a successor, or returns the one that the entry has already.
    pub(super) fn lapse(&self) -> Option<SlotId> {
        let lapse = |fate| (fate == UNSETTLED).then_some(LAPSED);
        let fate = self.fate.fetch_update(Relaxed, Relaxed, lapse).err()?;
        (fate != LAPSED).then_some(SlotId::new(fate))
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
