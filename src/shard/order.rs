//! Joins the policy to the entries: their weights, the hits waiting on them, and their stamps.
//!
//! A reader counts a hit on the entry itself, so it cannot be lost: replay applies it, or else the
//! evictor does when it gets there. Two kinds of hit need less than that:
//!
//! - Each entry put at the top of the order is stamped from a counter. One with a *fresh* stamp is
//!   in the newest quarter there, so a hit on it would change little and is left out.
//! - A shard that has gone long without evicting is *calm*. Nothing depends on its order for now,
//!   so a hit on a stamped entry is counted but not sent for replay, and later ones find it there.
//!
//! All of these words are advice to the policy, and none needs ordering.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::Relaxed;

use super::Settings;
use super::ring::Ring;
use crate::list::SlotVec;
use crate::policy::{Adaptive, Lfu, Lru, Placed, PlainArc, Policy, Random, Replacement, Standing};
use crate::raw::{Entries, KeyHash, SlotId, Usage};
use crate::sync::{self, AtomicBool, AtomicU32};

/// The stamp of an entry that is not at the top.
const UNSTAMPED: u32 = 0;
/// The fewest promotions without an eviction that make a shard calm.
const CALM_AFTER: usize = sync::size(256, 1);

/// What a shard tells its readers. It changes seldom, as every hit reads it.
#[derive(Default)]
pub(crate) struct Hints {
    stale_up_to: AtomicU32,
    calm: AtomicBool,
}

impl Hints {
    /// Whether an entry is stale and has fewer than `limit` hits waiting.
    ///
    /// Either half alone is hard to predict, so they are made into one comparison.
    #[inline(always)]
    pub(super) fn wants_hit(&self, usage: Usage<'_>, limit: u8) -> bool {
        let freshness = usage.stamp.load(Relaxed).saturating_sub(self.stale_up_to.load(Relaxed));
        (u64::from(freshness) << 8 | u64::from(usage.waiting())) < u64::from(limit)
    }

    #[inline]
    pub(super) fn wants_replay(&self, usage: Usage<'_>) -> bool {
        usage.stamp.load(Relaxed) == UNSTAMPED || !self.calm.load(Relaxed)
    }
}

#[repr(C)]
pub(super) struct Order<P: ?Sized> {
    /// Absent if every entry weighs one.
    weights: Option<Box<SlotVec<u64>>>,
    exact: bool,
    /// Whether readers count past one.
    counts_hits: bool,
    /// Whether a calm spell may have left hits that no ring has a record of.
    has_been_calm: bool,
    last_stamp: u32,
    promotions_since_eviction: u32,
    /// Of all the entries in the policy.
    weight: u64,
    pub(super) policy: P,
}

/// An order with any policy. The default one is inline, for the paths that are worth compiling for it.
#[expect(
    clippy::large_enum_variant,
    reason = "the large one is the one that must be near the lock"
)]
#[repr(u8)]
pub(super) enum AnyOrder {
    Plain(Order<PlainArc>),
    Other(Box<Order<dyn Replacement>>),
}

impl AnyOrder {
    pub(super) fn new<K, V>(settings: &Settings<K, V>, weighted: bool) -> Self {
        fn order<P, K, V>(policy: P, settings: &Settings<K, V>, weighted: bool) -> Order<P> {
            Order {
                weights: weighted.then(Box::default),
                exact: settings.exact_order,
                counts_hits: settings.hit_limit() > 1,
                has_been_calm: false,
                last_stamp: UNSTAMPED,
                promotions_since_eviction: 0,
                weight: 0,
                policy,
            }
        }
        if settings.has_plain_policy() && !weighted {
            return Self::Plain(order(PlainArc::new(1, false, false), settings, false));
        }
        Self::Other(match settings.policy {
            Policy::Arc | Policy::LoopResistantArc => {
                let resist_loops = settings.policy == Policy::LoopResistantArc;
                let arc = Adaptive::<false>::new(settings.promote_after, weighted, resist_loops);
                Box::new(order(arc, settings, weighted))
            }
            Policy::Lru => Box::new(order(Lru::default(), settings, weighted)),
            Policy::Lfu => Box::new(order(Lfu::default(), settings, weighted)),
            Policy::Random => Box::new(order(Random::default(), settings, weighted)),
        })
    }

    /// Replays `ring` and brings the hints up to date.
    pub(super) fn absorb<K, V>(&mut self, entries: &Entries<'_, K, V>, ring: &Ring, hints: &Hints) {
        match self {
            Self::Plain(order) => {
                order.replay(entries, ring);
                order.publish(hints);
            }
            Self::Other(order) => {
                order.replay(entries, ring);
                order.publish(hints);
            }
        }
    }
}

impl Deref for AnyOrder {
    type Target = Order<dyn Replacement>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        match self {
            Self::Plain(order) => order,
            Self::Other(order) => order,
        }
    }
}

impl DerefMut for AnyOrder {
    #[inline]
    fn deref_mut(&mut self) -> &mut Self::Target {
        match self {
            Self::Plain(order) => order,
            Self::Other(order) => order,
        }
    }
}

impl<P: Replacement + ?Sized> Order<P> {
    #[inline]
    pub(super) fn weight(&self) -> u64 {
        self.weight
    }

    /// Holds for a retired entry too, until its slot is reused.
    #[inline(always)]
    pub(super) fn weight_of(&self, id: SlotId) -> u64 {
        self.weights.as_ref().map_or(1, |weights| weights[id])
    }

    /// `room` is the shard's part of the weight that is unused once the entry is in.
    #[inline(always)]
    pub(super) fn insert<K, V>(
        &mut self,
        entries: &Entries<'_, K, V>,
        id: SlotId,
        weight: u64,
        standing: Standing,
        room: u64,
    ) {
        if let Some(weights) = &mut self.weights {
            weights.set(id, weight);
        }
        self.weight += weight;
        let placed = self.policy.insert(id, weight, standing, self.weight.saturating_add(room));
        self.stamp(entries, id, placed);
    }

    #[inline(always)]
    pub(super) fn remove(&mut self, id: SlotId) -> Standing {
        let weight = self.weight_of(id);
        self.weight -= weight;
        self.policy.remove(id, weight)
    }

    /// Takes out the entry that should make room for one with `standing`.
    #[inline(always)]
    pub(super) fn evict<K, V>(
        &mut self,
        entries: &Entries<'_, K, V>,
        standing: Standing,
        len: usize,
    ) -> Option<(SlotId, KeyHash)> {
        // Enough to pass over every entry in each of two lists. Readers who hit entries as fast as
        // they are passed over must not keep the writer here for ever.
        let mut reprieves = 2 * len;
        let (id, hash) = loop {
            let id = self.policy.victim(standing)?;
            let (hash, usage) = entries.header(id);
            if usage.waiting() == 0 || reprieves == 0 {
                break (id, hash);
            }
            self.apply_hits(entries, id, u8::MAX);
            reprieves -= 1;
        };
        let weight = self.weight_of(id);
        self.weight -= weight;
        self.promotions_since_eviction = 0;
        self.policy.evict(id, hash, weight, standing);
        Some((id, hash))
    }

    #[inline(always)]
    pub(super) fn replay<K, V>(&mut self, entries: &Entries<'_, K, V>, ring: &Ring) {
        if !ring.is_empty() {
            self.replay_records(entries, ring);
        }
    }

    #[inline(never)]
    fn replay_records<K, V>(&mut self, entries: &Entries<'_, K, V>, ring: &Ring) {
        ring.drain(|records| {
            // In exact order, each hit has a record of its own and must wait for it.
            let most = if self.exact { 1 } else { u8::MAX };
            for id in records {
                if self.policy.contains(id) {
                    self.apply_hits(entries, id, most);
                }
            }
        });
    }

    /// Applies the hits that a calm spell has left, for a caller who wants to see the order.
    pub(super) fn catch_up<K, V>(&mut self, entries: &Entries<'_, K, V>) {
        if std::mem::take(&mut self.has_been_calm) {
            let was_hit = |&id: &SlotId| entries.usage(id).waiting() != 0;
            let hit: Vec<_> = self.policy.tiers().into_iter().flatten().filter(was_hit).collect();
            for id in hit {
                self.apply_hits(entries, id, u8::MAX);
            }
            self.promotions_since_eviction = 0;
        }
    }

    /// Moves up to `most` hits from the entry to the policy.
    #[inline]
    fn apply_hits<K, V>(&mut self, entries: &Entries<'_, K, V>, id: SlotId, most: u8) {
        let waiting = entries.usage(id).hits;
        let hits = waiting.load(Relaxed).min(most);
        if hits == 0 {
            return;
        }
        if self.counts_hits {
            waiting.fetch_sub(hits, Relaxed);
        } else {
            // Readers leave a count alone once it is one, so there is nothing to race with.
            waiting.store(0, Relaxed);
        }
        let placed = self.policy.hit(id, self.weight_of(id), hits.into());
        self.stamp(entries, id, placed);
    }

    #[inline(always)]
    fn stamp<K, V>(&mut self, entries: &Entries<'_, K, V>, id: SlotId, placed: Placed) {
        if placed == Placed::Top && !self.exact {
            if self.last_stamp == u32::MAX {
                self.restart_stamps(entries);
            }
            self.last_stamp += 1;
            self.promotions_since_eviction = self.promotions_since_eviction.saturating_add(1);
            entries.usage(id).stamp.store(self.last_stamp, Relaxed);
        }
        if let Some(demoted) = self.policy.age() {
            entries.usage(demoted).stamp.store(UNSTAMPED, Relaxed);
        }
    }

    /// Makes every stamp stale, once in four billion promotions, so that none is ever compared
    /// across a wrap.
    #[cold]
    fn restart_stamps<K, V>(&mut self, entries: &Entries<'_, K, V>) {
        self.last_stamp = UNSTAMPED + 1;
        for id in entries.ids() {
            entries.usage(id).stamp.fetch_min(self.last_stamp, Relaxed);
        }
    }

    /// Brings the hints up to date. They are written only when they are well out.
    #[inline(always)]
    pub(super) fn publish(&mut self, hints: &Hints) {
        let top = self.policy.top_len();
        let quarter = (top as u32 / 4).max(1);
        if self.last_stamp.wrapping_sub(hints.stale_up_to.load(Relaxed)) > quarter {
            let fresh = quarter - quarter / 4;
            hints.stale_up_to.store(self.last_stamp.saturating_sub(fresh).max(1), Relaxed);
        }
        let calm = self.promotions_since_eviction as usize >= top.max(CALM_AFTER);
        if calm != hints.calm.load(Relaxed) {
            hints.calm.store(calm, Relaxed);
        }
        if calm && !self.has_been_calm {
            self.has_been_calm = true;
        }
    }

    pub(super) fn shrink_to(&mut self, limit: usize) {
        self.policy.shrink_to(limit);
        if let Some(weights) = &mut self.weights {
            weights.shrink_to(limit);
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::ShardedArc;

    #[test]
    fn hits_still_count_after_the_stamps_run_out() {
        let cache = ShardedArc::builder(100).shards(1).build();
        let state = || cache.shards.store.lock(0);
        state().state_mut().order.last_stamp = u32::MAX - 90;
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
