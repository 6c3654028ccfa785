//! The rules that give an entry its deadlines.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use super::clock::{self, Clock, nanos};
use super::jitter::Jitter;
use super::recent;
use crate::raw::{Deadlines, END_OF_TIME, NEVER, Timer, TimerKind};
use crate::sync::AtomicBool;

const MILLISECOND: u64 = 1_000_000;

/// The lifetimes that apply to a whole cache, in nanoseconds.
#[derive(Default)]
pub(crate) struct Expiry {
    /// The system's monotonic clock if there is none.
    pub(crate) clock: Option<Box<dyn Clock>>,
    pub(crate) time_to_live: Option<u64>,
    pub(crate) time_to_idle: Option<u64>,
    pub(crate) refresh_after: Option<u64>,
    pub(crate) jitter: Option<Jitter>,
    /// Whether any entry may be given a time to refresh.
    pub(crate) can_refresh: bool,
    /// The spans of an entry that has none of its own, before any jitter.
    usual: Option<Spans>,
    /// Whether anything has ever had a deadline. Until then, the clock is left alone.
    has_started: AtomicBool,
    /// Whether writes must read the clock: an entry has had a deadline, or the settings can give one.
    concerns_writes: AtomicBool,
}

/// How long after its write each of an entry's [`Deadlines`] comes.
#[derive(Clone, Copy)]
pub(crate) struct Spans(Deadlines);

impl Spans {
    #[inline]
    pub(crate) fn counted_from(self, now: u64) -> Deadlines {
        let Deadlines { expiry, limit, refresh, idle } = self.0;
        let [expiry, limit, refresh, idle] =
            [expiry, limit, refresh, idle].map(|span| now.saturating_add(span));
        Deadlines { expiry, limit, refresh, idle }
    }
}

impl Expiry {
    pub(crate) fn timer_kind(&self) -> TimerKind {
        match (self.can_refresh, self.time_to_idle) {
            (true, Some(_)) => TimerKind::RefreshingIdle,
            (true, None) => TimerKind::Refreshing,
            (false, Some(_)) => TimerKind::Idle,
            (false, None) => TimerKind::Fixed,
        }
    }

    /// How long a write may leave an expired entry in another shard, and evict instead. When entries
    /// expire by the thousand each millisecond, their own shards' writes so get to them first.
    pub(crate) fn grace(&self) -> u64 {
        if self.clock.is_none() { MILLISECOND } else { 0 }
    }

    /// Runs users' code, so no lock may be held.
    pub(crate) fn now(&self) -> u64 {
        self.clock
            .as_ref()
            .map_or_else(clock::system_nanos, |clock| nanos(clock.now()).min(END_OF_TIME))
    }

    /// The time, or zero if nothing can have expired. Runs users' code.
    #[inline]
    pub(crate) fn now_if_started(&self) -> u64 {
        if self.has_started.load(Relaxed) { self.now() } else { 0 }
    }

    /// The time, for a caller who is about to set a deadline. Runs users' code.
    #[inline]
    pub(crate) fn start(&self) -> u64 {
        // Pairs with the store below: whoever skips that sees `concerns_writes` set all the same.
        if !self.has_started.load(Acquire) {
            self.concerns_writes.store(true, Relaxed);
            // Pairs with the load above.
            self.has_started.store(true, Release);
        }
        self.now()
    }

    /// Ends the choice of settings. With `has_own_lifetimes`, any value may get a lifetime.
    pub(crate) fn seal(&mut self, has_own_lifetimes: bool) {
        let [limit, refresh] = self.usual_limit_and_refresh();
        self.usual = self.with_limit(limit, refresh, 0).map(Spans);
        self.concerns_writes.store(has_own_lifetimes || self.usual.is_some(), Relaxed);
    }

    /// Whether a write that brings no lifetime of its own need call `time_write`.
    #[inline]
    pub(crate) fn concerns_writes(&self) -> bool {
        self.concerns_writes.load(Relaxed)
    }

    /// Sets the deadlines of an entry that is written now, and returns the time for the write.
    #[inline]
    pub(crate) fn time_write(
        &self,
        lifetime: Option<Duration>,
        deadlines: &mut Option<Deadlines>,
    ) -> u64 {
        let Some(spans) = self.spans(lifetime, None) else { return self.now_if_started() };
        let now = self.start();
        *deadlines = Some(spans.counted_from(now));
        now
    }

    /// The time, unless `timer` has run out. It may be a little stale if that makes no difference.
    /// The timer is not read while the time is short of `safe_until`, before which it cannot run out.
    #[inline(always)]
    pub(crate) fn time_if_live(&self, timer: Timer<'_>, safe_until: u64) -> Option<u64> {
        if self.clock.is_none() {
            let lately = recent::reading(|| self.now());
            let latest = lately + recent::MAX_AGE;
            if latest < safe_until || timer.lasts_beyond(latest) {
                return Some(lately);
            }
        }
        self.exact_time_if_live(timer)
    }

    /// The time, unless `timer` has run out.
    #[inline(never)]
    pub(crate) fn exact_time_if_live(&self, timer: Timer<'_>) -> Option<u64> {
        let now = self.now();
        timer.expiry_after(now).map(|_| now)
    }

    /// The spans of an entry that may have some of its own. `None` if it has no deadline.
    #[inline]
    pub(crate) fn spans(
        &self,
        lifetime: Option<Duration>,
        refresh_after: Option<Duration>,
    ) -> Option<Spans> {
        if lifetime.is_none() && refresh_after.is_none() && self.jitter.is_none() {
            return self.usual;
        }
        let usual = self.usual_limit_and_refresh();
        let [limit, refresh] = self.jitter.map_or(usual, |jitter| jitter.shorten(usual));
        let (limit, refresh) =
            (lifetime.map_or(limit, nanos), refresh_after.map_or(refresh, nanos));
        self.with_limit(limit, refresh, 0).map(Spans)
    }

    fn usual_limit_and_refresh(&self) -> [u64; 2] {
        [self.time_to_live, self.refresh_after].map(|span| span.unwrap_or(NEVER))
    }

    /// The deadlines of an entry that is used at `now`. `None` if it has none.
    #[inline]
    pub(crate) fn with_limit(&self, limit: u64, refresh: u64, now: u64) -> Option<Deadlines> {
        let idle = self.time_to_idle.map_or(NEVER, |idle| now.saturating_add(idle));
        let expiry = limit.min(idle);
        (expiry & refresh != NEVER).then_some(Deadlines { expiry, limit, refresh, idle })
    }

    /// The `deadlines` of an entry that is written at `now`, if it may live for `most` at most.
    pub(crate) fn cap(
        &self,
        deadlines: Option<Deadlines>,
        most: Duration,
        now: u64,
    ) -> Option<Deadlines> {
        let (limit, refresh) = deadlines.map_or((NEVER, NEVER), |own| (own.limit, own.refresh));
        self.with_limit(limit.min(now.saturating_add(nanos(most))), refresh, now)
    }

    /// Restarts an entry's idle time. False if it has expired after all.
    ///
    /// Only a gain of some size is written down, so that a hot entry's line stays shared. The entry
    /// may expire early by that much, and never late.
    #[inline(always)]
    pub(crate) fn note_use(&self, timer: Timer<'_>, now: u64) -> bool {
        self.time_to_idle
            .is_none_or(|idle| timer.extend(now.saturating_add(idle), (idle / 64).min(MILLISECOND)))
    }
}
