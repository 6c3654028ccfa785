//! Where a cache gets the time from.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use super::nanos;
use crate::sync::AtomicU64;

/// A source of time for expiry, in place of the system's monotonic clock.
///
/// A cache reads its clock only once some entry has a deadline, and never under a lock.
pub trait Clock: Send + Sync + 'static {
    /// The time since a fixed moment of the clock's choosing. The cache counts nanoseconds in 64
    /// bits, so to it time stands still from some 584 years after that moment.
    ///
    /// It should never decrease. If it does, entries live longer by the size of the step, but one
    /// that has been seen to expire stays expired. Its memory may not come back until the clock
    /// has caught up.
    fn now(&self) -> Duration;
}

impl<C: Clock + ?Sized> Clock for Arc<C> {
    fn now(&self) -> Duration {
        C::now(self)
    }
}

#[inline]
pub(super) fn system_now() -> Duration {
    static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
    ORIGIN.elapsed()
}

/// A clock that moves only when told to, for testing expiry without sleeping. Clones share a time.
///
/// ```
/// use sharded_arc::{ManualClock, ShardedArc};
/// use std::time::Duration;
///
/// let clock = ManualClock::new();
/// let minute = Duration::from_secs(60);
/// let cache = ShardedArc::builder(100).time_to_live(minute).clock(clock.clone()).build();
///
/// cache.insert("session", 7);
/// clock.advance(minute);
/// assert_eq!(cache.get("session"), None);
/// ```
#[derive(Clone, Debug, Default)]
pub struct ManualClock {
    nanos: Arc<AtomicU64>,
}

impl ManualClock {
    /// A clock that stands at zero.
    pub fn new() -> Self {
        Self::default()
    }

    /// Moves this clock and its clones forward. They stop after some 584 years.
    pub fn advance(&self, duration: Duration) {
        let _ = self
            .nanos
            .fetch_update(Relaxed, Relaxed, |now| Some(now.saturating_add(nanos(duration))));
    }
}

impl Clock for ManualClock {
    fn now(&self) -> Duration {
        Duration::from_nanos(self.nanos.load(Relaxed))
    }
}
