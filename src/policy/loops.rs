//! What [`Policy::LoopResistantArc`](super::Policy::LoopResistantArc) adds to ARC.
//!
//! ARC takes every ghost hit as proof that the key deserves room. In a loop longer than the cache,
//! every key earns that, and each pushes out the one that is needed next. So here a key that comes
//! back from B1 is *slow* if keeping it was out of the question:
//!
//! - it was away for longer than T2's oldest entry, which it would displace, has been; or
//! - it is so far down B1 that T1 would have lost it even with the whole cache to itself.
//!
//! A slow key leaves the target alone, and enters T2 only at the expense of a T1 that is over it.

use super::Side;
use super::ghosts::Ghost;
use crate::list::SlotVec;
use crate::raw::SlotId;

/// When a ghost's entry was last used and when it was evicted, by the guard's two clocks.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct History {
    last_used: u64,
    left_t1: u64,
}

/// Both clocks are only ever compared by their differences, so they may wrap.
#[derive(Default)]
pub(super) struct LoopGuard {
    /// Counts uses of the shard.
    clock: u64,
    /// Counts the weight that is evicted from T1.
    left_t1: u64,
    last_used: SlotVec<u64>,
}

impl LoopGuard {
    pub(super) fn touch(&mut self, id: SlotId) {
        self.clock = self.clock.wrapping_add(1);
        self.last_used.set(id, self.clock);
    }

    pub(super) fn evict(&mut self, id: SlotId, side: Side, weight: u64) -> History {
        if side == Side::Recent {
            self.left_t1 = self.left_t1.wrapping_add(weight);
        }
        History { last_used: self.last_used[id], left_t1: self.left_t1 }
    }

    /// `b1` is the weight of B1, and `reach` how much of it ARC would have kept.
    pub(super) fn is_slow(
        &self,
        ghost: Ghost,
        t2_oldest: Option<SlotId>,
        b1: u128,
        reach: u64,
    ) -> bool {
        let age = |last_used| self.clock.wrapping_sub(last_used);
        let depth = self.left_t1.wrapping_sub(ghost.history.left_t1);
        t2_oldest.is_some_and(|rival| age(ghost.history.last_used) > age(self.last_used[rival]))
            || b1.min(depth.into()) > reach.into()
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slowness_is_judged_across_the_wrap_of_both_clocks() {
        let mut guard =
            LoopGuard { clock: u64::MAX - 2, left_t1: u64::MAX - 1, ..LoopGuard::default() };
        let [early, rival, late] = [0, 1, 2].map(SlotId::new);
        [early, rival, late].into_iter().for_each(|id| guard.touch(id));
        let [early, late] =
            [early, late].map(|id| Ghost { weight: 1, history: guard.evict(id, Side::Recent, 1) });
        assert!(guard.is_slow(early, Some(rival), 9, 9) && !guard.is_slow(late, Some(rival), 9, 9));
        assert!(guard.is_slow(early, None, 9, 0) && !guard.is_slow(early, None, 9, 1));
    }
}
