//! How a reader tells the policy of a hit, and when it need not.
//!
//! A reader notes a hit on the entry itself, so it cannot be lost: replay applies it, or else the
//! evictor does when it gets there. Two kinds of hit need less than that:
//!
//! - Each entry put at the top of the order is stamped from a counter. One with a *fresh* stamp is
//!   in the newest quarter there, so a hit on it would change little and is left out.
//! - A shard that has gone long without evicting is *calm*. Nothing depends on its order for now,
//!   so a hit on a stamped entry is noted but not sent for replay, and later ones find it there.
//!
//! A shard is *churning* from an eviction until it is calm. Fresh and stale hits then come in no
//! pattern. A processor would often guess wrong, and learn so only when the entry's line arrived, so
//! both take the same steps.
//!
//! All of these words are advice to the policy, and none needs ordering.

use std::sync::atomic::Ordering::Relaxed;

use crate::raw::Usage;
use crate::sync::{AtomicU8, AtomicU32};

/// The stamp of an entry that is not at the top.
pub(super) const UNSTAMPED: u32 = 0;
/// The stamp of an entry that has been hit, under a policy that tells no more than that. It is the
/// freshest of all, so one comparison turns away every hit that need not be noted.
pub(super) const MARKED: u32 = u32::MAX;

/// What a shard tells its readers. It changes seldom, as every hit reads it.
#[derive(Default)]
pub(super) struct Hints {
    stale_up_to: AtomicU32,
    /// The same, except that no stamp is above it while the shard churns.
    skip_above: AtomicU32,
    phase: AtomicU8,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    Ordinary,
    Calm,
    /// Only under a policy that takes its hits as marks.
    Churning,
}

impl Hints {
    pub(super) fn set(&self, stale_up_to: u32, phase: Phase) {
        self.stale_up_to.store(stale_up_to, Relaxed);
        self.skip_above.store(if phase == Phase::Churning { MARKED } else { stale_up_to }, Relaxed);
        self.phase.store(phase as u8, Relaxed);
    }

    #[inline(always)]
    pub(super) fn is_churning(&self) -> bool {
        self.phase.load(Relaxed) == Phase::Churning as u8
    }

    /// Whether a hit need take no step at all.
    #[inline(always)]
    pub(super) fn skips(&self, usage: Usage<'_>) -> bool {
        usage.stamp.load(Relaxed) > self.skip_above.load(Relaxed)
    }

    /// `note_hit` for a churning shard. If the entry is fresh, the mark goes to `spare` instead.
    #[inline(always)]
    pub(super) fn mark_if_stale(&self, usage: Usage<'_>, spare: &AtomicU32) -> bool {
        let is_stale = usage.stamp.load(Relaxed) <= self.stale_up_to.load(Relaxed);
        if is_stale { usage.stamp } else { spare }.store(MARKED, Relaxed);
        is_stale
    }

    /// Notes a hit, if the entry is stale and has fewer than `limit`. Returns whether to replay it.
    #[inline(always)]
    pub(super) fn note_hit(&self, usage: Usage<'_>, limit: u8) -> bool {
        let stamp = usage.stamp.load(Relaxed);
        if stamp > self.stale_up_to.load(Relaxed) {
            return false;
        }
        if limit == 1 {
            usage.stamp.store(MARKED, Relaxed);
        } else {
            let add = |hits| (hits < limit).then(|| hits + 1);
            if usage.hits.fetch_update(Relaxed, Relaxed, add).is_err() {
                return false;
            }
        }
        self.phase.load(Relaxed) != Phase::Calm as u8 || stamp == UNSTAMPED
    }
}

/// The hits on an entry that the policy has not been told of.
#[inline(always)]
pub(super) fn waiting(usage: Usage<'_>) -> u8 {
    usage.hits.load(Relaxed) | u8::from(usage.stamp.load(Relaxed) == MARKED)
}
