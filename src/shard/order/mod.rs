//! Joins the policy to the entries: their weights, the hits waiting on them, and their stamps.

mod any;
mod plain;
mod stamps;

use std::num::NonZeroU32;
use std::sync::atomic::Ordering::Relaxed;

pub(super) use self::any::AnyOrder;
use super::buffer::{Buffer, Records};
use super::hints::{MARKED, waiting};
use crate::list::SlotVec;
use crate::policy::{Placed, Replacement, Standing};
use crate::raw::{Entries, KeyHash, SlotId};

#[repr(C)]
pub(super) struct Order<P: ?Sized> {
    last_stamp: u32,
    /// The stamp when the order last mattered. How far `last_stamp` is beyond it tells whether the
    /// shard is calm.
    rest_began: u32,
    /// What the hints say.
    stale_up_to: u32,
    /// Later stamps were fresh at the end of a calm spell, when hits hardly age them.
    hidden_after: Option<NonZeroU32>,
    is_calm: bool,
    /// Since it was last calm.
    has_evicted: bool,
    /// Whether a calm spell may have left hits that no buffer has a record of.
    has_been_calm: bool,
    exact: bool,
    /// How far readers count the hits on an entry. If it is one, they mark it instead.
    hit_limit: u8,
    /// Of all the entries in the policy.
    weight: u64,
    /// Absent if every entry weighs one.
    weights: Option<Box<SlotVec<u64>>>,
    pub(super) policy: P,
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
        self.note_eviction();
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
            if self.hidden_after.is_some() && self.policy.top().next() == Some(id) {
                self.credit_hidden_hits(entries);
            }
            self.apply_hits(entries, id);
            reprieves -= 1;
        }
    }

    /// Replays and empties this thread's `buffer`.
    #[inline(always)]
    pub(super) fn replay<K, V>(&mut self, entries: Entries<'_, K, V>, buffer: &Buffer) {
        if !buffer.is_empty() {
            self.replay_records(entries, buffer.drain());
        }
    }

    #[inline(never)]
    pub(super) fn replay_records<K, V>(
        &mut self,
        entries: Entries<'_, K, V>,
        records: Records<'_>,
    ) {
        if self.hit_limit > 1 {
            return self.replay_counts(entries, records);
        }
        for id in records {
            if self.policy.contains(id) {
                self.apply_mark(entries, id);
            }
        }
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
            self.credit_hidden_hits(entries);
            let was_hit = |&id: &SlotId| waiting(entries.usage(id)) != 0;
            let hit: Vec<_> = self.policy.tiers().into_iter().flatten().filter(was_hit).collect();
            for id in hit {
                self.apply_hits(entries, id);
            }
            self.rest_began = self.last_stamp;
        }
    }

    /// Moves all hits from the entry to the policy.
    #[inline(always)]
    fn apply_hits<K, V>(&mut self, entries: Entries<'_, K, V>, id: SlotId) {
        if self.hit_limit > 1 {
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

    pub(super) fn shrink_to(&mut self, limit: usize) {
        self.policy.shrink_to(limit);
        if let Some(weights) = &mut self.weights {
            weights.shrink_to(limit);
        }
    }
}
