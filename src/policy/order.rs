//! One shard's eviction order, under whichever policy the cache has.

use super::admission::{Admission, Search, Side, Victim};
use super::arc::Adaptive;
use super::balance::{Balance, Occupancy, Summary, View};
use super::classic::Classic;
use super::lfu::Lfu;
use super::list::Weights;
use super::lru::Lru;
use super::random::Random;
use super::settings::{Policy, PolicySettings, ShardState};
use super::uses::Record;
use crate::raw::{Entries, Header, KeyHash, SlotId};

/// Fewer entries, some 2 MB, fit in a core's own cache. Fetching ahead there only takes lines from
/// other cores.
const PREFETCH_FROM: u64 = 1 << 15;

#[allow(clippy::large_enum_variant, reason = "the large one must be near the lock")]
#[repr(u8)]
enum Lists {
    Arc(Adaptive),
    /// With the weight of its entries.
    Classic(u64, Box<dyn Classic>),
}

/// An entry's place in its shard's order. The greatest is the hottest.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub(crate) id: SlotId,
    /// Its list and its count there.
    pub(crate) tier: (u8, u8),
    /// How many entries of its list are newer.
    pub(crate) depth: u32,
}

#[repr(C)]
pub(crate) struct Order {
    lists: Lists,
    view: View,
    weights: Weights,
    is_exact: bool,
}

impl Order {
    pub(crate) fn new(
        settings: PolicySettings,
        capacity: u64,
        index: usize,
        shards: usize,
    ) -> Self {
        let lists = match settings.policy {
            Policy::Arc | Policy::LoopResistantArc => Lists::Arc(Adaptive::new(settings)),
            Policy::Lru => Lists::Classic(0, Box::new(Lru::new(settings.exact_order))),
            Policy::Lfu => Lists::Classic(0, Box::new(Lfu::new(settings.exact_order))),
            Policy::Random => Lists::Classic(0, Box::new(Random::default())),
        };
        Self {
            lists,
            view: View::new(settings, capacity, index, shards),
            weights: Weights::new(settings.is_weighted),
            is_exact: settings.exact_order,
        }
    }

    /// Of all the entries in the order.
    #[inline]
    pub(crate) fn weight(&self) -> u64 {
        match &self.lists {
            Lists::Arc(arc) => arc.weight(Side::Recent) + arc.weight(Side::Frequent),
            Lists::Classic(weight, _) => *weight,
        }
    }

    #[inline]
    pub(crate) fn weight_of(&self, id: SlotId) -> u64 {
        self.weights.of(id)
    }

    /// Notes a request for a key that has no entry, and is about to be given one.
    #[inline(always)]
    pub(crate) fn admit(&mut self, hash: KeyHash, weight: u64) -> Admission {
        match &mut self.lists {
            Lists::Arc(arc) => arc.admit(&mut self.view, hash, weight),
            Lists::Classic(..) => Admission::default(),
        }
    }

    /// Notes a read that missed. Returns whether the policy learnt from it.
    pub(crate) fn note_miss(&mut self, hash: KeyHash) -> bool {
        match &mut self.lists {
            Lists::Arc(arc) => arc.note_miss(&mut self.view, hash),
            Lists::Classic(..) => false,
        }
    }

    /// Adds an entry that no reader has yet.
    #[inline(always)]
    pub(crate) fn insert(
        &mut self,
        entries: Entries<'_>,
        entry: (SlotId, &Header),
        weight: u64,
        admission: Admission,
    ) {
        self.weights.set(entry.0, weight);
        self.view.add_work(weight);
        match &mut self.lists {
            Lists::Arc(arc) => arc.insert(&self.view, entry, weight, admission),
            Lists::Classic(total, policy) => {
                *total += weight;
                policy.insert(entries, entry.0, admission.hits, self.view.stamp());
            }
        }
    }

    /// Brings the lists within their bounds, after an insert that added weight and left `free`.
    #[inline(always)]
    pub(crate) fn settle(
        &mut self,
        entries: Entries<'_>,
        is_full: bool,
        free: impl FnOnce() -> u64,
    ) {
        if let Lists::Arc(arc) = &mut self.lists {
            arc.settle(&mut self.view, entries, &self.weights, is_full, free);
        }
    }

    /// Takes an entry out and leaves no trace of it. `uses` is its byte of those, as lately read.
    #[inline(always)]
    pub(crate) fn remove(
        &mut self,
        entries: Entries<'_>,
        id: SlotId,
        uses: u8,
        weight: u64,
    ) -> Admission {
        match &mut self.lists {
            Lists::Arc(arc) => arc.remove(id, uses, weight),
            Lists::Classic(total, policy) => {
                *total -= weight;
                Admission::with_hits(policy.remove(entries, id))
            }
        }
    }

    /// Puts `new`, which no reader has yet, in the place of `old`. It counts as a hit on the key.
    #[inline(always)]
    pub(crate) fn replace(
        &mut self,
        entries: Entries<'_>,
        old: (SlotId, u8, u64),
        new: (SlotId, &Header),
        weight: u64,
    ) {
        self.view.add_work(weight);
        match &mut self.lists {
            Lists::Arc(arc) => arc.replace(&self.view, old, new, weight),
            Lists::Classic(total, policy) => {
                *total = *total - old.2 + weight;
                let hits = policy.remove(entries, old.0).saturating_add(1);
                policy.insert(entries, new.0, hits, self.view.stamp());
            }
        }
        self.weights.set(new.0, weight);
    }

    /// Notes that `weight` has left, other than for an insert here.
    #[inline]
    pub(crate) fn note_departure(&mut self, weight: u64) {
        self.view.add_work(weight);
    }

    /// Acts on records of hits, which may name any ids.
    pub(crate) fn replay(&mut self, entries: Entries<'_>, records: impl Iterator<Item = Record>) {
        let Self { lists, view, weights, is_exact } = self;
        match lists {
            Lists::Arc(arc) => {
                records.for_each(|record| arc.replay(view, entries, weights, record))
            }
            Lists::Classic(_, policy) => {
                // In exact order, each hit has a record of its own and must wait for it.
                let most = if *is_exact { 1 } else { u8::MAX };
                for Record { id, .. } in records {
                    if policy.apply_hits(entries, id, most, view.stamp()) {
                        view.add_work(weights.of(id));
                    }
                }
            }
        }
    }

    /// Takes out the first candidate for eviction, unless it calls for a [search](Self::evict).
    #[inline(always)]
    pub(crate) fn evict_first(
        &mut self,
        entries: Entries<'_>,
        admission: Admission,
    ) -> Option<Victim> {
        match &mut self.lists {
            Lists::Arc(arc) => arc.evict_first(&mut self.view, entries, &self.weights, admission),
            Lists::Classic(..) => None,
        }
    }

    /// Takes out an entry, unless the shard has none that the cache as a whole agrees with.
    pub(crate) fn evict(&mut self, entries: Entries<'_>, search: &mut Search) -> Option<Victim> {
        match &mut self.lists {
            Lists::Arc(arc) => arc.evict(&mut self.view, entries, &self.weights, search),
            Lists::Classic(..) => self.evict_classic(entries, search.must_find),
        }
    }

    fn evict_classic(&mut self, entries: Entries<'_>, must_find: bool) -> Option<Victim> {
        let Self { lists: Lists::Classic(total, policy), view, weights, .. } = self else {
            return None;
        };
        // Readers who hit entries as fast as they are passed over must not keep the writer for ever.
        let ShardState { t1, t2, .. } = policy.state();
        let mut passes = 0..t1 + t2;
        loop {
            let oldest = policy.oldest_stamp(entries, view.stamp())?;
            let id =
                policy.candidate().filter(|_| must_find || view.may_evict(Side::Recent, oldest))?;
            if passes.next().is_none() || !policy.apply_hits(entries, id, u8::MAX, view.stamp()) {
                policy.remove(entries, id);
                *total -= weights.of(id);
                return Some(Victim {
                    id,
                    hash: entries.header(id).hash(),
                    weight: weights.of(id),
                });
            }
            view.add_work(weights.of(id));
        }
    }

    /// Whether the cache is full, and too large to stay in a core's own cache.
    #[inline]
    pub(crate) fn is_worth_prefetching(&self) -> bool {
        self.view.is_worth_prefetching
    }

    /// Starts to fetch what adding `hash` as `id` will touch.
    #[inline]
    pub(crate) fn prefetch_write(&self, entries: Entries<'_>, hash: KeyHash, id: SlotId) {
        self.weights.prefetch(id);
        if let Lists::Arc(arc) = &self.lists {
            arc.prefetch_write(&self.view, entries, &self.weights, (hash, id));
        }
    }

    /// The second step of that, once the key is known to be new.
    #[inline]
    pub(crate) fn prefetch_victims(&self, entries: Entries<'_>) {
        if let Lists::Arc(arc) = &self.lists {
            arc.prefetch_victims(&self.view, entries, &self.weights);
        }
    }

    /// Whether the shard has done enough that the others should hear of it.
    #[inline]
    pub(crate) fn has_news(&self) -> bool {
        self.view.has_news()
    }

    /// Whether the others have done enough that the shard should hear of it.
    #[inline]
    pub(crate) fn is_behind(&self, balance: &Balance) -> bool {
        self.view.is_behind(balance)
    }

    /// Whether a change may be made without catching up with the other shards or with recorded hits.
    #[inline]
    pub(crate) fn is_current(&self, balance: &Balance) -> bool {
        !self.is_exact && !self.is_behind(balance)
    }

    /// Exchanges news with the other shards.
    pub(crate) fn synchronise(
        &mut self,
        entries: Entries<'_>,
        balance: &Balance,
        occupancy: Occupancy,
    ) {
        self.view.tick(balance, occupancy);
        let Occupancy { capacity, used, len, .. } = occupancy;
        self.view.is_worth_prefetching =
            len << self.view.shard_bits >= PREFETCH_FROM && used >= capacity - capacity / 16;
        let summary = match &mut self.lists {
            Lists::Arc(arc) => arc.summary(entries),
            Lists::Classic(weight, policy) => Summary {
                weights: [*weight, 0, 0, 0],
                oldest: [policy.oldest_stamp(entries, self.view.stamp()), None, None, None],
            },
        };
        self.view.exchange(balance, &summary, occupancy);
    }

    /// Gives back the memory of ghost lists that have become short. It allocates, so reads must not.
    pub(crate) fn shrink_ghosts(&mut self) {
        if let Lists::Arc(arc) = &mut self.lists {
            arc.shrink_ghosts();
        }
    }

    /// The list that an undivided cache would evict from.
    pub(crate) fn side_to_evict(&self) -> Side {
        match &self.lists {
            Lists::Arc(arc) => self.view.side_to_evict(arc.weight(Side::Recent)),
            Lists::Classic(..) => Side::Recent,
        }
    }

    /// A ghost list that is well over its bound in the cache as a whole.
    pub(crate) fn side_with_excess_ghosts(&self) -> Option<Side> {
        Side::BOTH.into_iter().find(|&side| self.view.has_excess_ghosts(side))
    }

    /// Forgets some of this shard's part of that excess.
    pub(crate) fn shed_ghosts(&mut self, side: Side) {
        if let Lists::Arc(arc) = &mut self.lists {
            arc.shed_ghosts(&mut self.view, side);
        }
    }

    /// Brings what has been learnt within a cache of `capacity`, of which `free` is unused.
    pub(crate) fn fit(&mut self, capacity: u64, free: u64) {
        let size = self.weight().saturating_add(free >> self.view.shard_bits);
        self.view.set_capacity(capacity);
        match &mut self.lists {
            Lists::Arc(arc) if capacity == 0 => arc.forget_all_ghosts(),
            Lists::Arc(arc) => arc.trim_ghosts(&self.view, size),
            Lists::Classic(..) => {}
        }
        self.shrink_ghosts();
    }

    /// Forgets all that has been learnt. It must be done in each shard.
    pub(crate) fn forget(&mut self, balance: &Balance) {
        self.set_target(balance, 0.0);
        self.view.is_filling = self.view.resists_loops;
        if let Lists::Arc(arc) = &mut self.lists {
            arc.forget_all_ghosts();
        }
    }

    /// Sets ARC's target for the whole cache. It must be done in each shard.
    pub(crate) fn set_target(&mut self, balance: &Balance, target: f64) {
        if let Lists::Arc(_) = self.lists {
            self.view.set_target(balance, target);
        }
    }

    /// Every entry, list by list from the coldest, and oldest first within a list.
    pub(crate) fn places<'a>(
        &'a self,
        entries: Entries<'a>,
    ) -> impl DoubleEndedIterator<Item = Place> {
        let (tiers, arc) = match &self.lists {
            Lists::Arc(arc) => (arc.tiers(), Some(arc)),
            Lists::Classic(_, policy) => (policy.tiers(), None),
        };
        tiers.into_iter().enumerate().flat_map(move |(tier, ids)| {
            let depths = (0..ids.len() as u32).rev();
            ids.zip(depths).map(move |(id, depth)| {
                let count = arc.map_or(0, |arc| arc.count(id, entries.header(id)));
                Place { id, tier: (tier as u8, count), depth }
            })
        })
    }

    /// The hits to an entry's credit.
    pub(crate) fn hits(&self, id: SlotId) -> u32 {
        match &self.lists {
            Lists::Arc(arc) => arc.hits(id),
            Lists::Classic(_, policy) => policy.hits(id),
        }
    }

    pub(crate) fn state(&self) -> ShardState {
        match &self.lists {
            Lists::Arc(arc) => arc.state(&self.view),
            Lists::Classic(_, policy) => policy.state(),
        }
    }

    /// Gives up the room for ids from `limit` up, which are not in use.
    pub(crate) fn shrink_to(&mut self, limit: usize) {
        self.weights.shrink_to(limit);
        match &mut self.lists {
            Lists::Arc(arc) => arc.shrink_to(limit),
            Lists::Classic(_, policy) => policy.shrink_to(limit),
        }
    }
}
