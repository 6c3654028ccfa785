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
#[derive(Default)]
pub(super) struct Hints {
    pub(super) stale_up_to: AtomicU32,
    pub(super) calm: AtomicBool,
}

impl Hints {
    #[inline(always)]
    pub(super) fn is_stale(&self, usage: Usage<'_>) -> bool {
        usage.stamp.load(Relaxed) <= self.stale_up_to.load(Relaxed)
    }

    /// Notes a hit on a stale entry, unless `limit` are waiting. Returns whether to replay it too.
    #[inline(always)]
    pub(super) fn note_hit(&self, usage: Usage<'_>, limit: u8) -> bool {
        let stamp = usage.stamp.load(Relaxed);
        if limit == 1 {
            usage.stamp.store(MARKED, Relaxed);
        } else {
            let add = |hits| (hits < limit).then(|| hits + 1);
            if usage.hits.fetch_update(Relaxed, Relaxed, add).is_err() {
                return false;
            }
        }
        stamp == UNSTAMPED || !self.calm.load(Relaxed)
    }
}

/// The hits on an entry that the policy has not been told of.
#[inline(always)]
pub(super) fn waiting(usage: Usage<'_>) -> u8 {
    usage.hits.load(Relaxed) | u8::from(usage.stamp.load(Relaxed) == MARKED)
}
