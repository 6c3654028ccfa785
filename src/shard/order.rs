//! Joins the policy to the entries: their weights, the hits waiting on them, and their stamps.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::Relaxed;

use super::Settings;
use super::hints::{Hints, MARKED, UNSTAMPED, waiting};
use super::ring::{Records, Ring};
use crate::list::SlotVec;
use crate::policy::{Adaptive, Lfu, Lru, Placed, PlainArc, Policy, Random, Replacement, Standing};
use crate::raw::{Arrival, Entries, KeyHash, SlotId, Usage, Vacant};
use crate::sync;

/// The fewest promotions without an eviction that make a shard calm.
const CALM_AFTER: usize = sync::size(256, 1);

#[repr(C)]
pub(super) struct Order<P: ?Sized> {
    last_stamp: u32,
    /// The last stamp before the latest eviction.
    unrest: u32,
    /// What the hints say.
    stale_up_to: u32,
    is_calm: bool,
    /// Whether a calm spell may have left hits that no ring has a record of.
    has_been_calm: bool,
    exact: bool,
    /// Whether readers count past one.
    counts_hits: bool,
    /// Of all the entries in the policy.
    weight: u64,
    /// Absent if every entry weighs one.
    weights: Option<Box<SlotVec<u64>>>,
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
                unrest: UNSTAMPED,
                stale_up_to: UNSTAMPED,
                is_calm: false,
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
    pub(super) fn absorb<K, V>(&mut self, entries: Entries<'_, K, V>, ring: &Ring, hints: &Hints) {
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
        entries: Entries<'_, K, V>,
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
        self.stamp(entries, entries.usage(id), placed);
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
        entries: Entries<'_, K, V>,
        standing: Standing,
        len: usize,
    ) -> Option<(SlotId, KeyHash)> {
        let id = self.reprieve(entries, standing, len)?;
        let hash = entries.hash(id);
        let weight = self.weight_of(id);
        self.weight -= weight;
        self.unrest = self.last_stamp;
        self.policy.evict(id, hash, weight, standing);
        Some((id, hash))
    }

    /// Applies the hits on each victim in turn, and returns the first that has none.
    #[inline(never)]
    fn reprieve<K, V>(
        &mut self,
        entries: Entries<'_, K, V>,
        standing: Standing,
        len: usize,
    ) -> Option<SlotId> {
        // Enough to pass over every entry in each of two lists. Readers who hit entries as fast as
        // they are passed over must not keep the writer here for ever.
        let mut reprieves = 2 * len;
        loop {
            let id = self.policy.victim(standing)?;
            if waiting(entries.usage(id)) == 0 || reprieves == 0 {
                return Some(id);
            }
            self.apply_hits(entries, id);
            reprieves -= 1;
        }
    }

    #[inline(always)]
    pub(super) fn replay<K, V>(&mut self, entries: Entries<'_, K, V>, ring: &Ring) {
        if !ring.is_empty() {
            self.replay_records(entries, ring);
        }
    }

    #[inline(never)]
    fn replay_records<K, V>(&mut self, entries: Entries<'_, K, V>, ring: &Ring) {
        ring.drain(|records| {
            if self.counts_hits {
                return self.replay_counts(entries, records);
            }
            for id in records {
                if self.policy.contains(id) {
                    self.apply_mark(entries, id);
                }
            }
        });
    }

    #[inline(never)]
    fn replay_counts<K, V>(&mut self, entries: Entries<'_, K, V>, records: Records<'_>) {
        // In exact order, each hit has a record of its own and must wait for it.
        let most = if self.exact { 1 } else { u8::MAX };
        for id in records {
            if self.policy.contains(id) {
                self.apply_count(entries, id, most);
            }
        }
    }

    /// Applies the hits that a calm spell has left, for a caller who wants to see the order.
    pub(super) fn catch_up<K, V>(&mut self, entries: Entries<'_, K, V>) {
        if std::mem::take(&mut self.has_been_calm) {
            let was_hit = |&id: &SlotId| waiting(entries.usage(id)) != 0;
            let hit: Vec<_> = self.policy.tiers().into_iter().flatten().filter(was_hit).collect();
            for id in hit {
                self.apply_hits(entries, id);
            }
            self.unrest = self.last_stamp;
        }
    }

    /// Moves all hits from the entry to the policy.
    #[inline(always)]
    fn apply_hits<K, V>(&mut self, entries: Entries<'_, K, V>, id: SlotId) {
        if self.counts_hits {
            self.apply_count(entries, id, u8::MAX);
        } else {
            self.apply_mark(entries, id);
        }
    }

    #[inline(always)]
    fn apply_mark<K, V>(&mut self, entries: Entries<'_, K, V>, id: SlotId) {
        let usage = entries.usage(id);
        if usage.stamp.load(Relaxed) == MARKED {
            let placed = self.policy.hit(id, self.weight_of(id), 1);
            // So the new stamp takes the mark off.
            debug_assert!(placed == Placed::Top && !self.exact);
            self.stamp(entries, usage, placed);
        }
    }

    fn apply_count<K, V>(&mut self, entries: Entries<'_, K, V>, id: SlotId, most: u8) {
        let usage = entries.usage(id);
        let hits = usage.hits.load(Relaxed).min(most);
        if hits != 0 {
            usage.hits.fetch_sub(hits, Relaxed);
            let placed = self.policy.hit(id, self.weight_of(id), hits.into());
            self.stamp(entries, usage, placed);
        }
    }

    #[inline(always)]
    fn stamp<K, V>(&mut self, entries: Entries<'_, K, V>, usage: Usage<'_>, placed: Placed) {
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
        self.unrest = self.last_stamp;
        for id in entries.ids() {
            let age = |stamp: u32| (stamp != MARKED).then(|| stamp.min(UNSTAMPED + 1));
            let _ = entries.usage(id).stamp.fetch_update(Relaxed, Relaxed, age);
        }
    }

    /// Brings the hints up to date. They are written only when they are well out.
    #[inline(always)]
    pub(super) fn publish(&mut self, hints: &Hints) {
        let quarter = self.policy.top_len() as u32 / 4;
        let is_out = self.last_stamp.wrapping_sub(self.stale_up_to) > quarter.max(1);
        if is_out || (self.is_calm && !self.is_at_rest()) {
            self.write_hints(hints);
        }
    }

    #[inline(always)]
    fn is_at_rest(&self) -> bool {
        (self.last_stamp - self.unrest) as usize >= CALM_AFTER
    }

    #[inline(never)]
    fn write_hints(&mut self, hints: &Hints) {
        let top = self.policy.top_len() as u32;
        let quarter = (top / 4).max(1);
        self.stale_up_to = self.last_stamp.saturating_sub(quarter - quarter / 4).max(1);
        self.is_calm = self.is_at_rest() && (self.is_calm || self.last_stamp - self.unrest >= top);
        self.has_been_calm |= self.is_calm;
        hints.stale_up_to.store(self.stale_up_to, Relaxed);
        hints.calm.store(self.is_calm, Relaxed);
    }

    pub(super) fn shrink_to(&mut self, limit: usize) {
        self.policy.shrink_to(limit);
        if let Some(weights) = &mut self.weights {
            weights.shrink_to(limit);
        }
    }
}

impl Order<PlainArc> {
    /// Gives the place of `old` to the entry that has overwritten it.
    #[inline(always)]
    pub(super) fn succeed<K, V>(
        &mut self,
        entries: Entries<'_, K, V>,
        old: SlotId,
        (new, usage): Arrival<'_>,
    ) {
        self.policy.succeed(old, new);
        self.stamp(entries, usage, Placed::Top);
    }

    /// Evicts an entry, of which there must be one, and stores `pair` in its stead.
    #[inline(always)]
    pub(super) fn displace<K, V>(
        &mut self,
        entries: Entries<'_, K, V>,
        entry: Vacant<'_, K, V>,
        pair: (K, V),
        standing: Standing,
    ) {
        let oldest = |order: &Self| order.policy.oldest(standing).expect("the shard has entries");
        let mut victim = oldest(self);
        let (mut hash, usage) = entries.header(victim.1);
        if waiting(usage) != 0 {
            self.reprieve(entries, standing, self.weight as usize);
            victim = oldest(self);
            hash = entries.hash(victim.1);
        }
        self.unrest = self.last_stamp;
        self.policy.evict_oldest(victim, hash, standing);
        let (id, usage) = entry.displace(victim.1, hash, pair);
        let placed = self.policy.insert(id, 1, standing, self.weight);
        self.stamp(entries, usage, placed);
    }

    /// Finding a victim is three cache misses, each waiting for the one before. So each eviction
    /// takes one step for each of the next two.
    #[inline(always)]
    pub(super) fn prefetch_victims<K, V>(&self, entries: Entries<'_, K, V>) {
        if let Some([next, after]) = self.policy.next_victims() {
            let hash = entries.hash(next);
            entries.prefetch(after);
            entries.prefetch_bucket(hash);
            self.policy.prefetch(hash);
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
