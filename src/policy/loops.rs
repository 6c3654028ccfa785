//! What [`Policy::LoopResistantArc`](super::Policy::LoopResistantArc) adds to ARC.
//!
//! ARC takes every ghost hit as proof that the key deserves room. In a loop longer than the cache,
//! every key earns that, and each pushes out the one that is needed next. So a key is only let
//! displace T2's entries if it came back sooner than T2's oldest has.

use super::Side;
use super::ghosts::Ghost;
use crate::list::SlotVec;
use crate::raw::SlotId;

#[derive(Default)]
pub(super) struct LoopGuard {
    /// Counts uses of the shard. It would take centuries to wrap.
    clock: u64,
    last_used: SlotVec<u64>,
}

impl LoopGuard {
    pub(super) fn touch(&mut self, id: SlotId) {
        self.clock = self.clock.wrapping_add(1);
        self.last_used.set(id, self.clock);
    }

    pub(super) fn last_used(&self, id: SlotId) -> u64 {
        self.last_used[id]
    }

    /// Whether `ghost` went unused for longer than `rival` has so far.
    pub(super) fn is_slower_than(&self, ghost: Ghost, rival: Option<SlotId>) -> bool {
        let age = |last_used| self.clock.wrapping_sub(last_used);
        rival.is_some_and(|rival| age(ghost.last_used) > age(self.last_used[rival]))
    }

    /// Whether T2 can take an entry at T1's expense. T1 keeps a hundredth, to notice new keys in.
    pub(super) fn t1_has_spare(t1: u64, target: f64, weight: u64, size: u64) -> bool {
        t1 as f64 > target.max(size as f64 / 100.0) + weight as f64
    }

    /// The ghost list to trim. Unlike ARC's, B1 may be long while T1 fills the cache, or a loop
    /// would never be noticed.
    pub(super) fn overfull(t1: u128, b1: u128, b2: u128, size: u128) -> Option<Side> {
        let limit = size + size / 2;
        let from_b1 = b2 == 0 || (b1 > 0 && t1 + b1 >= limit);
        (b1 + b2 > limit).then_some(if from_b1 { Side::Recent } else { Side::Frequent })
    }

    pub(super) fn shrink_to(&mut self, limit: usize) {
        self.last_used.shrink_to(limit);
    }
}
