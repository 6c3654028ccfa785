//! One shard's eviction order, under whichever policy the cache has.

use super::balance::{Summary, View};
use super::lists::{Lists, PINNED};
use super::slot_vec::SlotVec;
use super::uses::{Grant, HitRecord};
use super::{
    Admission, AnyPolicy, Env, Eviction, Occupancy, PolicySettings, Search, ShardState, Side,
    Victim, dispatch, evict,
};
use crate::raw::{Entries, KeyHash, SlotId};

/// All that the policy needs to know of a pinned entry is whether it was hit.
const WHILE_PINNED: Grant = Grant::counted(1);

/// An entry that has been taken out of the order.
#[derive(Clone, Copy)]
pub(crate) struct Departure {
    pub(crate) id: SlotId,
    pub(crate) weight: u64,
    pub(crate) was_pinned: bool,
}

/// An entry's rank in its shard's order.
#[derive(Clone, Copy)]
pub(crate) struct Rank {
    pub(crate) id: SlotId,
    /// Its list and its count there. The greatest is the hottest.
    pub(crate) tier: [u8; 2],
    /// How many entries of its list are newer.
    pub(crate) depth: u32,
    /// The hits that the policy credits it with.
    pub(crate) hits: u32,
}

#[derive(Clone)]
#[repr(C)]
pub(crate) struct Order {
    /// Of all the entries, pinned or not.
    pub(crate) weight: u64,
    is_exact: bool,
    pub(crate) view: View,
    policy: AnyPolicy,
    lists: Lists,
    /// What each pinned entry had earned when it left the policy's lists.
    pinned_hits: SlotVec<u32>,
}

/// Like `dispatch!`, and with `$env` bound to what the policy works on.
macro_rules! with_policy {
    ($order:expr, $entries:expr, |$policy:ident, $env:ident| $body:expr) => {
        dispatch!(&mut $order.policy, $policy => {
            let $env = &mut Env { entries: $entries, lists: &mut $order.lists, view: &mut $order.view };
            $body
        })
    };
}

impl Order {
    /// The order of the first shard of a new cache.
    pub(crate) fn new(settings: PolicySettings, capacity: u64, shards: usize) -> Self {
        let policy = AnyPolicy::new(settings, capacity, shards);
        let view =
            View::new(dispatch!(&policy, policy => policy.ticks(shards as u64)), capacity, shards);
        let (is_exact, lists) = (settings.exact_order, Lists::new(settings.is_weighted));
        Self { weight: 0, is_exact, view, policy, lists, pinned_hits: SlotVec::default() }
    }

    /// The order of another shard of the same cache. This one must be empty.
    pub(crate) fn sibling(&self, shard: usize) -> Self {
        let mut order = self.clone();
        order.view.shard = shard as u16;
        order
    }

    pub(crate) fn pinned_len(&self) -> usize {
        self.lists.len(PINNED)
    }

    /// Any id may be asked about, here and in `is_pinned`.
    pub(crate) fn contains(&self, id: SlotId) -> bool {
        self.lists.list_of(id).is_some()
    }

    pub(crate) fn is_pinned(&self, id: SlotId) -> bool {
        self.lists.list_of(id) == Some(PINNED)
    }

    /// Notes a request for a key that has no entry, and is about to be given one.
    #[inline]
    pub(crate) fn admit(&mut self, entries: Entries<'_>, hash: KeyHash, weight: u64) -> Admission {
        with_policy!(self, entries, |policy, env| policy.admit(env, hash, weight))
    }

    /// Notes a read that missed. Returns whether the policy learnt from it.
    pub(crate) fn note_miss(&mut self, entries: Entries<'_>, hash: KeyHash) -> bool {
        with_policy!(self, entries, |policy, env| policy.note_miss(env, hash))
    }

    /// Adds an entry, as just used.
    #[inline(always)]
    pub(crate) fn insert(
        &mut self,
        entries: Entries<'_>,
        id: SlotId,
        weight: u64,
        admission: Admission,
    ) {
        self.weight += weight;
        self.lists.set_weight(id, weight);
        self.view.add_work(weight);
        with_policy!(self, entries, |policy, env| policy.insert(env, id, admission));
    }

    /// Adds an entry that is not to be evicted until it is removed and inserted again.
    pub(crate) fn insert_pinned(
        &mut self,
        entries: Entries<'_>,
        Departure { id, weight, .. }: Departure,
        admission: Admission,
    ) {
        self.weight += weight;
        self.pinned_hits.set(id, admission.hits);
        self.lists.push(PINNED, id, self.view.stamp());
        WHILE_PINNED.give(&entries.header(id).uses, 0);
    }

    /// Takes an entry out and leaves no ghost. Also returns what its key has earned.
    #[inline(always)]
    pub(crate) fn remove(&mut self, entries: Entries<'_>, id: SlotId) -> (Departure, Admission) {
        let (weight, was_pinned) = (self.lists.weight_of(id), self.is_pinned(id));
        self.weight -= weight;
        let admission = if was_pinned {
            self.lists.unlink(id);
            let hits = WHILE_PINNED.used(&entries.header(id).uses);
            Admission::with_hits(self.pinned_hits[id].saturating_add(hits.into()))
        } else {
            with_policy!(self, entries, |policy, env| policy.remove(env, id))
        };
        (Departure { id, weight, was_pinned }, admission)
    }

    /// Takes out a victim, unless the shard has none that the cache as a whole agrees with.
    #[inline(always)]
    pub(crate) fn evict(&mut self, entries: Entries<'_>, search: &mut Search) -> Option<Victim> {
        let victim = with_policy!(self, entries, |policy, env| evict::evict(policy, env, search))?;
        self.weight -= victim.weight;
        Some(victim)
    }

    /// Restores the policy's invariants, after a write that left `free` unused in the cache.
    #[inline(always)]
    pub(crate) fn settle(&mut self, entries: Entries<'_>, free: u64) {
        with_policy!(self, entries, |policy, env| policy.settle(env, free));
    }

    /// Brings what has been learnt within a cache of `capacity`, of which `free` is unused.
    pub(crate) fn fit(&mut self, entries: Entries<'_>, capacity: u64, free: u64) {
        self.view.capacity = capacity;
        with_policy!(self, entries, |policy, env| policy.fit(env, free));
        self.shed_ghosts(None);
    }

    /// Acts on records of hits, which may name any ids.
    pub(crate) fn replay(
        &mut self,
        entries: Entries<'_>,
        records: impl Iterator<Item = HitRecord>,
    ) {
        // In exact order, each hit has a record of its own and must wait for it.
        let most = if self.is_exact { 1 } else { u8::MAX };
        with_policy!(self, entries, |policy, env| for record in records {
            if env.lists.list_of(record.id).is_some_and(|list| list != PINNED) {
                policy.replay(env, record, most);
            }
        });
    }

    /// Prefetches the buckets that it takes to admit `hash` and to evict the likely victim. An
    /// eviction's steps are too long for the processor to overlap their misses by itself.
    #[inline]
    pub(crate) fn prefetch_admit(&self, entries: Entries<'_>, hash: KeyHash) {
        dispatch!(&self.policy, policy => {
            let side = policy.side_in_shard(&self.lists, Admission::default());
            let Some(victim) = policy.candidate(&self.lists, side) else { return };
            let victim = entries.header(victim).hash();
            entries.prefetch_bucket(victim);
            policy.prefetch_ghosts(side, [hash, victim]);
        });
    }

    /// Prefetches what `insert` will write for `id`.
    pub(crate) fn prefetch_links(&self, id: SlotId) {
        self.lists.prefetch(id);
    }

    /// Exchanges news with the other shards.
    pub(crate) fn synchronise(&mut self, entries: Entries<'_>, occupancy: Occupancy) {
        self.view.tick(occupancy);
        with_policy!(self, entries, |policy, env| {
            let age = |side| Some(policy.age(env, policy.candidate(env.lists, side)?));
            let ages = [age(Side::Recent), age(Side::Frequent), None, None];
            policy.exchange(env, Summary { ages, ..Summary::default() });
        });
    }

    /// The side that an undivided cache would evict from.
    pub(crate) fn side_to_evict(&self) -> Side {
        dispatch!(&self.policy, policy => policy.side_in_cache(&self.lists, &self.view))
    }

    /// See [`Eviction::shed_ghosts`]. It allocates, so reads must not call it.
    pub(crate) fn shed_ghosts(&mut self, excess: Option<Side>) {
        dispatch!(&mut self.policy, policy => policy.shed_ghosts(&mut self.view, excess));
    }

    /// Forgets all that has been learnt. It must be done in each shard.
    pub(crate) fn reset(&mut self) {
        dispatch!(&mut self.policy, policy => policy.reset());
    }

    /// Sets ARC's target for the whole cache. It must be done in each shard.
    #[cfg(feature = "snapshot")]
    pub(crate) fn set_target(&mut self, target: f64) {
        dispatch!(&mut self.policy, policy => policy.set_target(target));
    }

    /// Every entry, list by list from the hottest, and newest first within a list.
    pub(crate) fn ranks<'a>(&'a self, entries: Entries<'a>) -> impl Iterator<Item = Rank> {
        (0..=PINNED).rev().flat_map(move |list| {
            self.lists.iter(list).zip(0..).map(move |(id, depth)| {
                let uses = &entries.header(id).uses;
                let Admission { hits, count, .. } = match list {
                    PINNED => Admission::with_hits(self.pinned_hits[id]),
                    _ => dispatch!(&self.policy, policy => policy.standing(&self.lists, id, uses)),
                };
                Rank { id, tier: [list as u8, count], depth, hits }
            })
        })
    }

    pub(crate) fn state(&self) -> ShardState {
        dispatch!(&self.policy, policy => policy.state(&self.lists, &self.view))
    }

    /// Frees the room for ids from `limit` up, which are not in use.
    pub(crate) fn shrink_to(&mut self, limit: usize) {
        self.lists.shrink_to(limit);
        self.pinned_hits.shrink_to(limit);
        dispatch!(&mut self.policy, policy => policy.shrink_to(limit));
    }
}
