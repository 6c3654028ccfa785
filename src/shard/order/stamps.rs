//! The lock holder's side of the [hints](crate::shard::hints): issuing stamps, and saying which are stale.

use std::num::NonZeroU32;
use std::sync::atomic::Ordering::Relaxed;

use super::Order;
use crate::policy::{Placed, Replacement};
use crate::raw::{Entries, Usage};
use crate::shard::hints::{Hints, MARKED, Phase, UNSTAMPED, add_hit};
use crate::sync;

/// The fewest promotions without an eviction that make a shard calm.
const CALM_AFTER: usize = sync::size(256, 1);
/// The fewest for each entry at the top. With fewer, the list is often still filling, and the cold
/// entries that join it pass the hot ones, whose marks stand.
const CALM_TURNS: usize = sync::size(8, 1);

impl<P: Replacement + ?Sized> Order<P> {
    #[inline(always)]
    pub(super) fn stamp<K, V>(
        &mut self,
        entries: Entries<'_, K, V>,
        usage: Usage<'_>,
        placed: Placed,
    ) {
        if placed == Placed::Top && !self.exact {
            if self.last_stamp == MARKED - 1 {
                self.restart_stamps(entries);
            }
            self.last_stamp += 1;
            usage.stamp.store(self.last_stamp, Relaxed);
        }
        if let Some(demoted) = self.policy.age() {
            entries.usage(demoted).stamp.store(UNSTAMPED, Relaxed);
        }
    }

    /// Makes every stamp stale, once in four billion promotions, so that none is ever compared
    /// across a wrap.
    #[cold]
    fn restart_stamps<K, V>(&mut self, entries: Entries<'_, K, V>) {
        self.last_stamp = UNSTAMPED + 1;
        (self.rest_began, self.hidden_after) = (self.last_stamp, None);
        for id in entries.ids() {
            let age = |stamp: u32| (stamp != MARKED).then(|| stamp.min(UNSTAMPED + 1));
            let _ = entries.usage(id).stamp.fetch_update(Relaxed, Relaxed, age);
        }
    }

    #[inline(always)]
    pub(super) fn note_eviction(&mut self) {
        (self.rest_began, self.has_evicted) = (self.last_stamp, true);
    }

    /// Credits a hit to each entry whose stamp may have hidden some, before the marks of a calm spell
    /// are applied. With none to show, the hottest entries would be passed by every marked one.
    #[cold]
    pub(super) fn credit_hidden_hits<K, V>(&mut self, entries: Entries<'_, K, V>) {
        let Some(after) = self.hidden_after.take().map(u32::from) else { return };
        let newest = self.policy.top().rev().take(self.last_stamp.saturating_sub(after) as usize);
        for usage in newest.map(|id| entries.usage(id)) {
            if usage.stamp.load(Relaxed) > after {
                add_hit(usage, self.hit_limit);
            }
        }
    }

    /// Brings the hints up to date. They are written only when they are well out.
    #[inline(always)]
    pub(in crate::shard) fn publish(&mut self, hints: &Hints) {
        let quarter = self.policy.top().len() as u32 / 4;
        let is_out = self.last_stamp.wrapping_sub(self.stale_up_to) > quarter.max(1);
        if is_out || (self.is_calm && !self.is_at_rest()) {
            self.write_hints(hints);
        }
    }

    #[inline(always)]
    fn is_at_rest(&self) -> bool {
        (self.last_stamp - self.rest_began) as usize >= CALM_AFTER
    }

    #[inline(never)]
    fn write_hints(&mut self, hints: &Hints) {
        let (top, rest) = (self.policy.top().len(), (self.last_stamp - self.rest_began) as usize);
        let was_calm = self.is_calm;
        self.is_calm = rest >= CALM_AFTER && (was_calm || rest / CALM_TURNS >= top);
        let (quarter, was_stale_up_to) = ((top as u32 / 4).max(1), self.stale_up_to);
        self.stale_up_to = self.last_stamp.saturating_sub(quarter - quarter / 4).max(1);
        if self.is_calm && was_calm {
            // One step behind, as the entries that turn stale now have had no time to be marked.
            self.hidden_after = NonZeroU32::new(was_stale_up_to);
        } else if self.is_calm {
            // An entry that goes unused in the calm must not be credited with a hit.
            self.stale_up_to = self.last_stamp;
            self.hidden_after = NonZeroU32::new(self.last_stamp);
        }
        self.has_been_calm |= self.is_calm;
        self.has_evicted &= !self.is_calm;
        let phase = if self.is_calm {
            Phase::Calm(self.rest_began)
        } else if self.hit_limit == 1 && self.has_evicted {
            Phase::Churning
        } else {
            Phase::Ordinary
        };
        hints.set(self.stale_up_to, phase);
    }
}

#[cfg(test)]
mod tests {
    use crate::{Policy, ShardedArc};

    #[test]
    fn a_shard_that_takes_hits_as_marks_churns_from_an_eviction_until_it_is_calm() {
        for promote_after in [1, 2] {
            let cache = ShardedArc::builder(100).shards(1).promote_after(promote_after).build();
            let churns_after = |keys: std::ops::Range<u32>, requests| {
                for key in keys.cycle().take(requests) {
                    (0..3).for_each(|_| cache.get_or_insert_with(&key, || ()));
                }
                cache.shards.store.lock(0).shared().is_churning()
            };
            assert!(!churns_after(0..100, 100));
            assert_eq!(churns_after(100..1_000, 900), promote_after == 1);
            assert!(!churns_after(0..90, 2_000));
            // This ends the calm, but is no eviction.
            cache.hottest(1);
            assert!(!churns_after(0..90, 90));
        }
    }

    #[test]
    fn a_second_hit_in_a_churning_shard_starts_no_replay() {
        let cache = ShardedArc::builder(2_000).shards(1).build();
        for key in 0..4_000 {
            (0..1 + u32::from(key % 10 == 0)).for_each(|_| _ = cache.insert(key, ()));
        }
        assert!(cache.shards.store.lock(0).shared().is_churning());
        let promotions = || cache.shards.store.lock(0).state().order.last_stamp;
        let at_start = promotions();
        for key in 3_900..4_000 {
            cache.get(&key);
            let after_first = promotions();
            cache.get(&key);
            assert_eq!(promotions(), after_first);
        }
        assert!(promotions() > at_start);
    }

    #[test]
    fn random_eviction_records_no_hit_even_if_it_is_sampled() {
        let cache = ShardedArc::builder(100).shards(1).policy(Policy::Random).build();
        cache.insert(0, ());
        for _ in 0..1_000 {
            cache.get(&0);
            assert!(cache.shards.store.with_reader(|reader| reader.local().buffers[0].is_empty()));
        }
    }

    #[test]
    fn hits_still_count_after_the_stamps_run_out() {
        let cache = ShardedArc::builder(100).shards(1).build();
        let state = || cache.shards.store.lock(0);
        state().state_mut().order.last_stamp = super::MARKED - 1 - 90;
        for key in 0..100 {
            cache.insert(key, ());
            cache.get(&key);
        }
        cache.run_pending_tasks();
        assert!(state().state().order.last_stamp < 100);
        // Stamped just before the limit, and so the likeliest to be taken for fresh.
        cache.get(&89);
        assert_eq!(cache.hottest(2), [89, 99]);
    }
}
