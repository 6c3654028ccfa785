//! Carrying deadlines from one cache's clock to another's, by way of the wall clock.
//!
//! All times are in nanoseconds, and [`NEVER`] stays never through every step.

use std::time::Duration;

use crate::expiry::{Expiry, nanos, wall_time};
use crate::raw::{Deadlines, NEVER};

/// The time until each of an entry's [`Deadlines`].
#[derive(Clone, Copy, PartialEq)]
pub(super) struct TimeLeft {
    pub(super) expiry: u64,
    pub(super) limit: u64,
    pub(super) refresh: u64,
}

impl TimeLeft {
    const FOR_EVER: Self = Self { expiry: NEVER, limit: NEVER, refresh: NEVER };

    pub(super) fn until(deadlines: Deadlines, now: u64) -> Self {
        Self {
            expiry: less(deadlines.expiry, now),
            limit: less(deadlines.limit, now),
            refresh: less(deadlines.refresh, now),
        }
    }

    pub(super) fn deadlines(self, now: u64) -> Deadlines {
        Deadlines {
            expiry: now.saturating_add(self.expiry),
            idle: now.saturating_add(self.expiry),
            limit: now.saturating_add(self.limit),
            refresh: now.saturating_add(self.refresh),
        }
    }
}

/// Works out what saved entries have left in the cache that is restoring them.
pub(super) struct Resumption {
    downtime: u64,
    time_to_live: u64,
    /// `None` if no hit would put off an idle deadline.
    time_to_idle: Option<u64>,
    /// `None` if there is no loader to refresh with. A value may have its own age without the setting.
    refresh_after: Option<u64>,
}

impl Resumption {
    /// For a snapshot that was saved at `saved_at`, by a cache with the time to live `saved_ttl`.
    pub(super) fn new(saved_at: u64, saved_ttl: u64, settings: &Expiry) -> Self {
        Self {
            // If the wall clock has stepped back, there is no telling, and nothing gains time.
            downtime: wall_clock().saturating_sub(saved_at),
            // Unless it was shortened, an entry with more left has a lifetime of its own.
            time_to_live: span(settings.time_to_live.filter(|&ttl| ttl < saved_ttl)),
            time_to_idle: settings.time_to_idle.filter(|&idle| idle != NEVER),
            refresh_after: settings.can_refresh.then(|| span(settings.refresh_after)),
        }
    }

    /// `lifetime` is what the cache's `expire_after` gives the entry. `None` is no deadline at all.
    pub(super) fn time_left(
        &self,
        saved: Option<TimeLeft>,
        lifetime: Option<Duration>,
    ) -> Option<TimeLeft> {
        let saved = saved.unwrap_or(TimeLeft::FOR_EVER);
        let resume = |saved: u64, setting: u64| less(saved.min(setting), self.downtime);
        let resume_if_set =
            |saved, setting: Option<u64>| setting.map_or(NEVER, |setting| resume(saved, setting));
        let limit = match lifetime {
            // It may be counting down to a date in the value, so the downtime is not taken off it.
            Some(lifetime) => less(saved.limit, self.downtime).min(nanos(lifetime)),
            None => resume(saved.limit, self.time_to_live),
        };
        let left = TimeLeft {
            expiry: limit.min(resume_if_set(saved.expiry, self.time_to_idle)),
            limit,
            refresh: resume_if_set(saved.refresh, self.refresh_after),
        };
        (left != TimeLeft::FOR_EVER).then_some(left)
    }
}

/// The time since 1970.
pub(super) fn wall_clock() -> u64 {
    nanos(wall_time())
}

pub(super) fn span(setting: Option<u64>) -> u64 {
    setting.unwrap_or(NEVER)
}

fn less(time: u64, passed: u64) -> u64 {
    if time == NEVER { NEVER } else { time.saturating_sub(passed) }
}
