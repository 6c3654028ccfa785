//! Operations on the whole cache, done a shard at a time.

use super::locked::Locked;
use super::{Call, RemovalCause, Shards};
use crate::policy::ShardState;
use crate::unwind::FirstPanic;

/// Entries expired under one hold of a lock.
const EXPIRED_PER_HOLD: usize = 4096;

impl<K, V> Shards<K, V> {
    /// Calls `f` on each shard in turn, and settles what is owed after each.
    pub(super) fn each<R>(&self, mut f: impl FnMut(&mut Locked<'_, '_, K, V>) -> R) -> Vec<R> {
        (0..self.count()).map(|index| self.call(|call| f(&mut call.lock(index)))).collect()
    }

    pub(crate) fn clear(&self) {
        let mut panics = FirstPanic::default();
        for index in 0..self.count() {
            // A listener's panic must not leave the other shards full.
            self.repeat(&mut panics, |call| {
                call.lock(index).clear();
                false
            });
        }
        panics.resume();
    }

    pub(crate) fn run_pending_tasks(&self) {
        let mut panics = FirstPanic::default();
        for index in 0..self.count() {
            self.repeat(&mut panics, |call| !call.lock(index).run_pending_tasks());
        }
        panics.resume();
    }

    /// Makes a call of `step` until it returns false, though listeners, drops or the clock panic.
    fn repeat(&self, panics: &mut FirstPanic, mut step: impl FnMut(&mut Call<'_, K, V>) -> bool) {
        let mut more = true;
        while std::mem::take(&mut more) {
            let mut now = None;
            panics.catch(|| now = self.now());
            panics.catch(|| self.call_at(now, |call| more = step(call)));
        }
    }

    pub(crate) fn set_capacity(&self, capacity: u64) {
        self.budget.set_capacity(capacity);
        // Waits for the writes that are still going by the old capacity.
        (0..self.count()).for_each(|index| drop(self.store.lock(index)));
        // A listener's panic must not leave the cache over its capacity.
        let mut panics = FirstPanic::default();
        self.repeat(&mut panics, |call| call.shed_excess());
        for index in 0..self.count() {
            self.repeat(&mut panics, |call| {
                let mut shard = call.lock(index);
                shard.fit_policy();
                shard.reclaim_all();
                false
            });
        }
        panics.resume();
    }

    pub(crate) fn states(&self) -> Vec<ShardState> {
        self.each(|shard| {
            shard.replay_all();
            shard.writer.state().order.policy.state()
        })
    }

    /// ARC's target for T1, as a share of the cache.
    #[cfg(feature = "snapshot")]
    pub(crate) fn target_share(&self) -> f64 {
        let target: f64 = self.states().iter().map(|state| state.target).sum();
        (target / self.capacity().max(1) as f64).min(1.0)
    }

    #[cfg(feature = "snapshot")]
    pub(crate) fn set_target_share(&self, share: f64) {
        self.each(|shard| {
            let target = share * shard.size() as f64;
            shard.writer.state_mut().order.policy.set_target(target);
        });
    }
}

impl<K, V> Locked<'_, '_, K, V> {
    /// Replays every thread's hits.
    pub(super) fn replay_all(&mut self) {
        let index = self.writer.index();
        let (entries, state) = self.writer.split();
        for local in self.call.shards.store.locals() {
            state.order.replay_records(entries, local.buffers[index].take_new());
        }
    }

    /// False if there is more to do.
    fn run_pending_tasks(&mut self) -> bool {
        self.replay_all();
        self.forget_stale_outcomes();
        self.reclaim_all();
        !(0..EXPIRED_PER_HOLD).all(|_| self.expire_one())
    }

    fn clear(&mut self) {
        self.overrule_all_loads();
        let ids: Vec<_> = self.writer.state().order.policy.tiers().into_iter().flatten().collect();
        for id in ids {
            let cause =
                if self.has_expired(id) { RemovalCause::Expired } else { RemovalCause::Cleared };
            self.remove(id, cause);
        }
        self.writer.state_mut().order.policy.fit(0);
        self.reclaim_all();
    }
}

#[cfg(test)]
mod tests {
    use crate::ShardedArc;

    #[test]
    fn an_empty_shard_waits_for_its_stragglers_before_it_shrinks_again() {
        let cache = ShardedArc::builder(10_000).shards(1).build();
        (0..10_000).for_each(|key| _ = cache.insert(key, ()));
        let would_shrink = cache.read(&9_999, |()| {
            cache.clear();
            cache.shards.store.lock(0).can_shrink()
        });
        assert_eq!(would_shrink, Some(false));
    }

    #[test]
    fn a_few_entries_that_come_and_go_beside_a_straggler_start_no_shrink() {
        let cache = ShardedArc::builder(100_000).shards(1).build();
        (0..100_000).for_each(|key| _ = cache.insert(key, ()));
        cache.retain(|&key, ()| key == 99_999);
        cache.run_pending_tasks();
        let would_shrink_after = |visitors| {
            (0..visitors).for_each(|key| _ = cache.insert(key, ()));
            cache.shards.call(|call| {
                let mut shard = call.lock(0);
                for _ in 0..visitors {
                    let newest = shard.writer.state().order.policy.tiers()[0].next_back().unwrap();
                    shard.remove(newest, crate::RemovalCause::Removed);
                }
                shard.writer.can_shrink()
            })
        };
        assert!(!would_shrink_after(3));
        assert!(would_shrink_after(100));
    }
}
