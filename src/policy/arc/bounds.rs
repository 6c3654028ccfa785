//! Keeping the four lists within their bounds, in one shard and across all of them.
//!
//! The paper deletes ghosts before it makes room. Here the ghost lists are trimmed to their bounds
//! afterwards, which forgets the same ghosts without a branch for each of the paper's cases.

use super::ghosts::Ghost;
use super::{Adaptive, Rules, T1, T2, entries_in_cache};
use crate::policy::balance::{Summary, View};
use crate::policy::{Env, Part, Side};

/// Light ghosts behind heavy entries could outnumber them without limit. So a shard keeps this many
/// for each entry at most, and a few more for when it has hardly any entries.
const GHOSTS_PER_ENTRY: usize = 2;
const SPARE_GHOSTS: usize = 16;

impl<R: Rules> Adaptive<R> {
    /// Forgets the ghosts that the shard has no room for. `free` is the weight unused in the cache.
    #[inline(always)]
    pub(super) fn trim_ghosts(&mut self, env: &Env<'_>, free: u64) {
        let [t1, t2] = [T1, T2].map(|list| env.lists.weight(list));
        let size = (t1 + t2).saturating_add(free >> env.view.shard_bits);
        let b1_bound = R::b1_bound(size, t1);
        self.trim(env.view, Side::Recent, b1_bound.into());
        let b1_room = u128::from(b1_bound).saturating_sub(self.ghosts.weight(Side::Recent)) as u64;
        self.trim(env.view, Side::Frequent, R::b2_bound(size, t2, b1_room));

        // Without weights, `size` says how many entries the shard has room for.
        let len = (env.lists.len(T1) + env.lists.len(T2)) as u64;
        let entries = if self.ghosts.is_weighted() { len } else { size };
        while self.ghosts.is_stamped() {
            let [b1, b2] = Side::BOTH.map(|side| self.ghosts.len(side));
            if (b1 + b2).saturating_sub(SPARE_GHOSTS).div_ceil(GHOSTS_PER_ENTRY) as u64 <= entries {
                break;
            }
            self.forget_oldest(if b1 > b2 { Side::Recent } else { Side::Frequent });
        }
    }

    #[inline(always)]
    fn trim(&mut self, view: &View, side: Side, bound: u128) {
        while self.ghosts.weight(side) > bound && self.may_forget(view, side) {
            self.forget_oldest(side);
        }
    }

    /// Whether the cache as a whole can spare this shard's oldest ghost. Ghosts spread unevenly over
    /// the shards, so if they are stamped, a shard keeps more than its part while they are young.
    #[inline]
    pub(super) fn may_forget(&self, view: &View, side: Side) -> bool {
        if !self.ghosts.is_stamped() {
            return self.ghosts.len(side) != 0;
        }
        let kept = if side == Side::Frequent { R::MIN_B2_LEN >> view.shard_bits } else { 0 };
        let is_old = |ghost: Ghost| view.agrees(Part::Ghosts(side), view.age(ghost.stamp));
        self.ghosts.len(side) > kept && self.ghosts.oldest(side).is_some_and(is_old)
    }

    /// Forgets the oldest ghost of `side` and returns its weight, or zero if there is none.
    #[inline(always)]
    pub(super) fn forget_oldest(&mut self, side: Side) -> u64 {
        let Some(ghost) = self.ghosts.forget_oldest(side.into()) else { return 0 };
        if side == Side::Recent {
            R::on_b1_forget(&mut self.ghosts, ghost);
        }
        ghost.weight
    }

    /// Synchronises with the other shards. Then it protects each list that is well under its bound in
    /// the whole cache, and sets `excess_ghosts` if a ghost list is well over.
    pub(super) fn exchange_and_judge(&mut self, env: &mut Env<'_>, mut summary: Summary) {
        let view = &mut *env.view;
        for side in Side::BOTH {
            let index = side as usize;
            summary.weights[index] = env.lists.weight(index);
            summary.weights[2 + index] = self.ghosts.weight(side).try_into().unwrap_or(u64::MAX);
            if self.ghosts.is_stamped() {
                summary.ages[2 + index] = self.ghosts.oldest(side).map(|it| view.age(it.stamp));
            }
        }
        view.exchange(&summary);
        let (room, slack) = (view.room(), view.slack());
        self.target.set_range(room, R::target_floor(room));
        if view.shard_bits == 0 {
            return;
        }
        self.target.exchange(slack >> view.shard_bits);

        let [t1, t2] = Side::BOTH.map(|side| entries_in_cache(env.lists, view, side));
        let has_any = |view: &View, side| view.oldest_age(Part::Entries(side)).is_some();
        let target = self.target.get() as u64;
        if t1.saturating_add(slack) <= target && has_any(view, Side::Frequent) {
            view.protect(Part::Entries(Side::Recent));
        }
        if t1.saturating_sub(view.leeway()) > target && has_any(view, Side::Recent) {
            view.protect(Part::Entries(Side::Frequent));
        }

        view.excess_ghosts = None;
        if self.ghosts.is_stamped() {
            let [b1, b2] = Side::BOTH.map(|side| {
                let own = summary.weights[2 + side as usize];
                view.weight_elsewhere(Part::Ghosts(side)).saturating_add(own)
            });
            let b1_bound = R::b1_bound(room, t1);
            let b2_bound =
                R::b2_bound(room, t2, b1_bound.saturating_sub(b1)).try_into().unwrap_or(u64::MAX);
            for (side, weight, bound) in
                [(Side::Frequent, b2, b2_bound), (Side::Recent, b1, b1_bound)]
            {
                if weight.saturating_add(slack) <= bound {
                    view.protect(Part::Ghosts(side));
                } else if weight.saturating_sub(slack) > bound {
                    view.excess_ghosts = Some(side);
                }
            }
        }
    }
}
