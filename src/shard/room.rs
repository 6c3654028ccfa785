//! Finding room: first what is free, then what has expired anywhere, and only then live entries.
//!
//! Shards are kept level in their number of entries, not in weight. Hashing deals out keys evenly,
//! so that is how one undivided cache would lie, and a heavy entry does not cost its neighbours
//! their places.

use std::mem;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::Relaxed;

use super::locked::Locked;
use super::{Call, Conflict, InsertOutcome, Shards, Write};
use crate::policy::Standing;
use crate::sync::{self, MutexGuard};

/// Shards within this fraction of the mean count as level.
const TOLERANCE: usize = 16;

/// A write needs `weight` to be spare, and the rest should come from other shards.
pub(super) struct Short {
    weight: u64,
}

impl Short {
    /// It needs no weight, only to look at its key again.
    pub(super) const TRY_AGAIN: Self = Self { weight: 0 };
}

#[inline(always)]
pub(super) fn is_level(len: usize, mean: usize) -> bool {
    len >= mean - mean / TOLERANCE
}

impl<K, V> Shards<K, V> {
    #[inline]
    fn mean_len(&self) -> usize {
        self.budget.entries() >> self.count().trailing_zeros()
    }

    /// Whether a shard of `len` entries should make its own room.
    #[inline]
    fn is_level(&self, len: usize) -> bool {
        is_level(len, self.mean_len()) || self.count() == 1
    }

    /// One shard's part of `weight`.
    #[inline]
    pub(super) fn share_of(&self, weight: u64) -> u64 {
        weight >> self.count().trailing_zeros()
    }

    /// The shards, other than `except`, in which something may have expired.
    #[inline]
    fn due_shards(&self, now: Option<u64>, except: Option<usize>) -> impl Iterator<Item = usize> {
        let all = 0..now.map_or(0, |_| self.due.len());
        all.filter(move |&index| {
            Some(self.due[index].load(Relaxed)) <= now && Some(index) != except
        })
    }
}

impl<K, V> Locked<'_, '_, K, V> {
    /// Brings the call's spare weight up to `weight`.
    #[inline]
    pub(super) fn make_room(&mut self, weight: u64, standing: Standing) -> Result<(), Short> {
        let shards = self.call.shards;
        while self.call.lacks(weight) {
            if self.expire_one() {
                continue;
            }
            let is_level = shards.is_level(self.writer.len());
            let expired_elsewhere =
                shards.due_shards(self.call.now, Some(self.writer.index())).next().is_some();
            if expired_elsewhere || !is_level || !self.evict_one(standing) {
                return Err(Short { weight });
            }
        }
        Ok(())
    }

    /// Brings what the policy has learnt within the shard's present size.
    pub(super) fn fit_policy(&mut self) {
        // The call's spare weight is not counted, as it is on its way elsewhere.
        let shards = self.call.shards;
        let size = self
            .writer
            .state()
            .order
            .weight()
            .saturating_add(shards.share_of(shards.budget.free()));
        self.writer.state_mut().order.policy.fit(size);
    }
}

impl<'a, K, V> Call<'a, K, V> {
    /// Whether the spare weight is below `weight`, even with all that is free.
    #[inline]
    fn lacks(&mut self, weight: u64) -> bool {
        if self.spare < weight {
            self.spare += self.shards.budget.take(weight - self.spare);
        }
        self.spare < weight
    }

    #[cold]
    pub(super) fn put_across_shards(
        &mut self,
        write: &mut Write<K, V>,
    ) -> Result<InsertOutcome, Conflict>
    where
        K: Eq,
    {
        let home = self.shards.store.shard_of(write.hash);
        let mut turn = Turn::take(self);
        loop {
            let mut shard = turn.lock(home);
            match shard.try_put(write) {
                Ok(result) => return result,
                Err(Short { weight }) => {
                    drop(shard);
                    turn.gather(weight, Some(home));
                }
            }
        }
    }

    /// Takes a step towards a capacity that was lowered. False once it is met.
    ///
    /// The steps are short so that listeners, drops and other writers get in between.
    pub(super) fn shed_excess(&mut self) -> bool {
        let budget = &self.shards.budget;
        let mut turn = Turn::take(self);
        let used = budget.used();
        let excess = used.saturating_sub(budget.capacity());
        turn.gather(excess.min(used / 64 + 64), None);
        excess != 0
    }
}

/// A call that has the budget's turn.
struct Turn<'c, 'a, K, V> {
    call: &'c mut Call<'a, K, V>,
    next_donor: MutexGuard<'a, usize>,
}

impl<'c, 'a, K, V> Turn<'c, 'a, K, V> {
    fn take(call: &'c mut Call<'a, K, V>) -> Self {
        let next_donor = call.shards.budget.turn();
        call.has_turn = true;
        Self { call, next_donor }
    }

    /// Brings the spare weight nearer to `weight`, from shards other than `home`.
    fn gather(&mut self, weight: u64, home: Option<usize>) {
        let shards = self.shards;
        let mut any_due = false;
        for index in shards.due_shards(self.now, home) {
            if self.lacks(weight) {
                any_due = true;
                let mut shard = self.lock(index);
                while shard.call.lacks(weight) && shard.expire_one() {}
            }
        }
        if any_due {
            // If that was not enough, it is for the home shard to evict first.
            return;
        }

        // Each lap of the shards cuts them down to a lower level.
        let mut level = shards.mean_len();
        loop {
            for _ in 0..shards.count() {
                let index = *self.next_donor;
                if Some(index) != home && self.lacks(weight) {
                    let mut shard = self.lock(index);
                    while shard.call.lacks(weight)
                        && shard.writer.len() > level
                        && (shard.expire_one() || shard.evict_one(Standing::default()))
                    {
                    }
                    // A lower capacity is fitted once it is met. Before that, weight that was
                    // shed beyond the need would make the shard look smaller than it is.
                    if home.is_some() {
                        shard.fit_policy();
                    }
                }
                if !self.lacks(weight) {
                    return;
                }
                *self.next_donor = (index + 1) % shards.count();
            }
            if level == 0 {
                // The rest is in the home shard, or in the hands of a write that is under way.
                return sync::yield_now();
            }
            level -= level.div_ceil(TOLERANCE);
        }
    }
}

impl<'a, K, V> Deref for Turn<'_, 'a, K, V> {
    type Target = Call<'a, K, V>;

    fn deref(&self) -> &Self::Target {
        self.call
    }
}

impl<K, V> DerefMut for Turn<'_, '_, K, V> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        self.call
    }
}

impl<K, V> Drop for Turn<'_, '_, K, V> {
    fn drop(&mut self) {
        self.call.has_turn = false;
        self.call.shards.budget.give_back(mem::take(&mut self.call.spare));
    }
}
