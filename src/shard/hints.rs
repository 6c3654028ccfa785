//! How a reader tells the policy of a hit, and when it need not.
//!
//! A reader notes a hit on the entry itself, so it cannot be lost: replay applies it, or else the
//! evictor does when it gets there. Two kinds of hit need less than that:
//!
//! - Each entry put at the top of the order is stamped from a counter. One with a *fresh* stamp is
//!   in the newest quarter there, so a hit on it would change little and is left out.
//! - A shard that has gone long without evicting is *calm*. Nothing depends on its order for now,
//!   so a hit on an entry that it promoted in that time is noted but not sent for replay, and later
//!   ones find it there. A sample of those is sent, so that the order follows the traffic, slowly.
//!
//! A shard is *churning* from an eviction until it is calm. Fresh and stale hits then come in no
//! pattern. A processor would often guess wrong, and learn so only when the entry's line arrived, so
//! both take the same steps.
//!
//! All of these words are advice to the policy, and none needs ordering.

use std::sync::atomic::Ordering::Relaxed;

use crate::raw::Usage;
use crate::sync::{AtomicBool, AtomicU32};

/// The stamp of an entry that is not at the top.
pub(super) const UNSTAMPED: u32 = 0;
/// The stamp of an entry that has been hit, under a policy that tells no more than that. It is the
/// freshest of all, so one comparison turns away every hit that need not be noted.
pub(super) const MARKED: u32 = u32::MAX;

/// What a shard tells its readers. It changes seldom, as every hit reads it.
pub(super) struct Hints {
    stale_up_to: AtomicU32,
    /// The same, except that no stamp is above it while the shard churns.
    skip_above: AtomicU32,
    /// A hit on an entry with a later stamp is only noted.
    replay_up_to: AtomicU32,
    is_churning: AtomicBool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    Ordinary,
    /// With the last stamp from before the spell without evictions.
    Calm(u32),
    /// Only under a policy that takes its hits as marks.
    Churning,
}

impl Default for Hints {
    fn default() -> Self {
        Self {
            stale_up_to: AtomicU32::new(UNSTAMPED),
            skip_above: AtomicU32::new(UNSTAMPED),
            replay_up_to: AtomicU32::new(MARKED),
            is_churning: AtomicBool::new(false),
        }
    }
}

impl Hints {
    pub(super) fn set(&self, stale_up_to: u32, phase: Phase) {
        let (skip_above, replay_up_to) = match phase {
            Phase::Ordinary => (stale_up_to, MARKED),
            Phase::Calm(rest_began) => (stale_up_to, rest_began),
            Phase::Churning => (MARKED, MARKED),
        };
        self.stale_up_to.store(stale_up_to, Relaxed);
        self.skip_above.store(skip_above, Relaxed);
        self.replay_up_to.store(replay_up_to, Relaxed);
        self.is_churning.store(phase == Phase::Churning, Relaxed);
    }

    #[inline(always)]
    pub(super) fn is_churning(&self) -> bool {
        self.is_churning.load(Relaxed)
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
        let (stamp, replay_up_to) = (usage.stamp.load(Relaxed), self.replay_up_to.load(Relaxed));
        if stamp != MARKED {
            if stamp > self.stale_up_to.load(Relaxed) {
                return false;
            }
            if add_hit(usage, limit) {
                return stamp <= replay_up_to;
            }
        }
        // Noted already. In a calm shard, only a sampled hit comes this far.
        replay_up_to != MARKED
    }
}

/// Notes a hit on an entry. Returns false if it is counting them and has `limit` already.
#[inline(always)]
pub(super) fn add_hit(usage: Usage<'_>, limit: u8) -> bool {
    if limit == 1 {
        usage.stamp.store(MARKED, Relaxed);
        return true;
    }
    usage.hits.fetch_update(Relaxed, Relaxed, |hits| (hits < limit).then(|| hits + 1)).is_ok()
}

/// The hits on an entry that the policy has not been told of.
#[inline(always)]
pub(super) fn waiting(usage: Usage<'_>) -> u8 {
    usage.hits.load(Relaxed) | u8::from(usage.stamp.load(Relaxed) == MARKED)
}
