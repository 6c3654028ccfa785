//! The deadlines of one entry, kept beside the slots so that entries without any pay nothing.
//!
//! Times are nanoseconds on the cache's clock, and publish no other memory.
//!
//! An entry may expire just as it is being replaced. Reader and writer then race to change its
//! expiry word: either it has *expired*, and the write must start again, or it is *superseded*, and
//! the key was never without a value. Both states are final.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::sync::AtomicU64;

/// A time that no clock reaches.
pub(crate) const NEVER: u64 = u64::MAX;
/// The time at which every clock stands still.
pub(crate) const END_OF_TIME: u64 = NEVER - 2;
const SUPERSEDED: u64 = NEVER - 1;
const EXPIRED: u64 = 0;
/// In place of the time of a refresh, while a reader has the duty to do it.
const CLAIMED: u64 = SUPERSEDED;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Deadlines {
    /// When the entry expires unless it is used first.
    pub(crate) expiry: u64,
    /// When it expires however much it is used.
    pub(crate) limit: u64,
    /// When a reader should reload it.
    pub(crate) refresh: u64,
    /// When its idle time runs out, even if that is beyond the limit. A reload takes this over.
    pub(crate) idle: u64,
}

/// Which deadlines a cache's timers have room for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum TimerKind {
    /// The expiry alone, which is then the limit too.
    Fixed,
    /// An expiry that hits put off, and its limit.
    Idle,
    /// Those, the time of the next refresh, and how many have failed.
    Refreshing,
    /// Those, and the end of the idle time, which the expiry hides when the limit is nearer.
    RefreshingIdle,
}

impl TimerKind {
    pub(super) fn words(self) -> usize {
        match self {
            Self::Fixed => 1,
            Self::Idle => 2,
            Self::Refreshing => 4,
            Self::RefreshingIdle => 5,
        }
    }
}

/// The words of one timer, in the order that [`TimerKind`] lists them.
#[derive(Clone, Copy)]
pub(crate) struct Timer<'a>(&'a [AtomicU64]);

/// A deadline beyond the end of time never comes, and must not be taken for a state.
#[inline]
fn encode(deadline: u64) -> u64 {
    if deadline == SUPERSEDED { NEVER } else { deadline }
}

#[inline]
fn is_final(word: u64) -> bool {
    word == EXPIRED || word == SUPERSEDED
}

impl<'a> Timer<'a> {
    #[inline]
    pub(super) fn new(words: &'a [AtomicU64]) -> Option<Self> {
        (!words.is_empty()).then_some(Self(words))
    }

    #[inline]
    pub(super) fn words(self) -> &'a [AtomicU64] {
        self.0
    }

    #[inline]
    fn expiry(self) -> &'a AtomicU64 {
        &self.0[0]
    }

    #[inline]
    fn limit(self) -> Option<&'a AtomicU64> {
        self.0.get(1)
    }

    /// The time of the next refresh, and the number that have failed.
    #[inline]
    fn refresh(self) -> Option<&'a [AtomicU64; 2]> {
        self.0.get(2..)?.first_chunk()
    }

    #[inline]
    fn idle(self) -> Option<&'a AtomicU64> {
        self.0.get(4)
    }

    #[inline]
    pub(super) fn start(self, deadlines: &Deadlines) {
        self.expiry().store(encode(deadlines.expiry), Relaxed);
        if let Some(limit) = self.limit() {
            limit.store(deadlines.limit, Relaxed);
            if let Some([refresh, failures]) = self.refresh() {
                refresh.store(encode(deadlines.refresh), Relaxed);
                failures.store(0, Relaxed);
                self.idle().inspect(|idle| idle.store(deadlines.idle, Relaxed));
            }
        }
    }

    /// `None` once the entry is superseded, which the lock holder never finds of a linked one. A
    /// refresh that has been claimed reads as due.
    pub(crate) fn deadlines(self) -> Option<Deadlines> {
        let expiry = Some(self.expiry().load(Relaxed)).filter(|&word| word != SUPERSEDED)?;
        let limit = self.limit().map_or(expiry, |limit| limit.load(Relaxed));
        let refresh = self.refresh().map_or(NEVER, |[refresh, _]| refresh.load(Relaxed));
        let refresh = if refresh == CLAIMED { 0 } else { refresh };
        let idle = self.idle().map_or(expiry, |idle| idle.load(Relaxed));
        Some(Deadlines { expiry: expiry.min(limit), limit, refresh, idle })
    }

    /// A hit that races `restart` may put the expiry off beyond the new limit, so that counts too.
    #[inline]
    fn deadline(self, word: u64) -> u64 {
        self.limit().map_or(word, |limit| word.min(limit.load(Relaxed)))
    }

    #[inline]
    pub(crate) fn lasts_beyond(self, time: u64) -> bool {
        let word = self.expiry().load(Relaxed);
        word != SUPERSEDED && self.deadline(word) > time
    }

    /// When the entry will expire, or `None` if it has by `now` or is superseded.
    ///
    /// Expiring is final: a hit that read the clock earlier cannot revive the entry afterwards,
    /// and nor can a clock that steps back.
    #[inline]
    pub(crate) fn expiry_after(self, now: u64) -> Option<u64> {
        // Pairs with the update in `restart`: a new expiry is not cut short by the old limit.
        let mut word = self.expiry().load(Acquire);
        while !is_final(word) {
            let deadline = self.deadline(word);
            if deadline > now {
                return Some(deadline);
            }
            // A failure pairs as the load above does.
            word = self.expiry().compare_exchange(word, EXPIRED, Relaxed, Acquire).err()?;
        }
        None
    }

    /// Sets a live entry's expiry and limit anew. False if it is too late.
    pub(super) fn restart(self, deadlines: Deadlines) -> bool {
        // The limit is raised before the expiry changes, and lowered after. Otherwise a reader could
        // end the entry's life by a limit that has been lifted, or by one that is not in force yet.
        if let Some(limit) = self.limit() {
            limit.fetch_max(deadlines.limit, Relaxed);
        }
        let restart = |word| (!is_final(word)).then_some(encode(deadlines.expiry));
        // Pairs with the loads in `expiry_after`.
        let is_live = self.expiry().fetch_update(Release, Relaxed, restart).is_ok();
        if let Some(limit) = self.limit() {
            limit.store(deadlines.limit, Relaxed);
        }
        self.idle().inspect(|idle| _ = idle.fetch_max(deadlines.idle, Relaxed));
        is_live
    }

    /// Hands the key over to a slot that has been filled. False if the entry has expired.
    #[inline]
    pub(super) fn supersede(self) -> bool {
        let supersede = |word| (word != EXPIRED).then_some(SUPERSEDED);
        // Pairs with the fence of the search that follows `is_superseded`: the successor is seen
        // named and filled.
        self.expiry().fetch_update(Release, Relaxed, supersede).is_ok()
    }

    pub(super) fn is_superseded(self) -> bool {
        self.expiry().load(Relaxed) == SUPERSEDED
    }

    /// Puts expiry off to `until`, unless that gains less than `step`. False if it is too late.
    #[inline]
    pub(crate) fn extend(self, until: u64, step: u64) -> bool {
        if let Some(idle) = self.idle() {
            if until.saturating_sub(idle.load(Relaxed)) >= step.max(1) {
                idle.fetch_max(until, Relaxed);
            }
        }
        let extend = |word: u64| {
            let worthwhile = !is_final(word) && until.saturating_sub(word) >= step;
            let until = worthwhile.then(|| encode(self.deadline(until)))?;
            (until > word).then_some(until)
        };
        !self.expiry().fetch_update(Relaxed, Relaxed, extend).is_err_and(is_final)
    }

    #[inline]
    pub(crate) fn is_refresh_due(self, now: u64) -> bool {
        self.refresh().is_some_and(|[due, _]| due.load(Relaxed) <= now)
    }

    /// True for exactly one of the callers who find a refresh due.
    pub(crate) fn claim_refresh(self, now: u64) -> bool {
        let claim = |due| (due <= now).then_some(CLAIMED);
        self.refresh().is_some_and(|[due, _]| due.fetch_update(Relaxed, Relaxed, claim).is_ok())
    }

    pub(crate) fn is_refresh_claimed(self) -> bool {
        self.refresh().is_some_and(|[due, _]| due.load(Relaxed) == CLAIMED)
    }

    /// Gives up a claim. `next_attempt` is told how many were given up before.
    pub(crate) fn postpone_refresh(self, next_attempt: impl FnOnce(u32) -> u64) {
        if let Some([due, failures]) = self.refresh() {
            let before = failures.load(Relaxed) as u32;
            failures.store(before.saturating_add(1).into(), Relaxed);
            due.store(next_attempt(before).min(END_OF_TIME), Relaxed);
        }
    }
}
