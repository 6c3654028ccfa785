//! Short forms of an overwrite and an eviction, for the [plain path](crate::shard::plain).

use super::Order;
use crate::policy::{Placed, PlainArc, Standing};
use crate::raw::{Entries, Log, Occupied, Vacant};
use crate::shard::hints::waiting;
use crate::sync;

/// With fewer entries, the hits in a half-full buffer are a large part of the shard.
const BATCHES_FROM: u64 = sync::size(256, 3) as u64;

impl Order<PlainArc> {
    /// Whether a write should replay its thread's buffer first, and relink at once. In a large shard
    /// both can wait for a batch: the evictor sees the marks, and follows the log before it starts.
    #[inline(always)]
    pub(in crate::shard) fn is_eager(&self) -> bool {
        self.weight < BATCHES_FROM || self.exact
    }

    /// Overwrites `entry`, which counts as a hit on it.
    #[inline(always)]
    pub(in crate::shard) fn overwrite<K, V>(
        &mut self,
        entries: Entries<'_, K, V>,
        entry: Occupied<'_, K, V>,
        pair: (K, V),
    ) {
        let usage = if self.is_eager() {
            let old = entry.id();
            let (new, usage) = entry.replace(pair);
            self.policy.succeed(old, new);
            usage
        } else {
            let (new, usage) = entry.replace_logged(pair);
            // It may be a hit that follows the log.
            self.policy.reserve_link(new);
            usage
        };
        self.stamp(entries, usage, Placed::Top);
    }

    /// Relinks the entries that were overwritten. One at a time, each would wait for up to five lines
    /// that other cores hold; in a batch, the waits overlap.
    #[inline(never)]
    pub(in crate::shard) fn follow(&mut self, log: Log<'_>) {
        log.iter().for_each(|(old, _)| self.policy.prefetch_link(old));
        log.iter().for_each(|(old, new)| self.policy.succeed(old, new));
    }

    /// Evicts an entry, of which there must be one, and stores `pair` in its stead.
    #[inline(always)]
    pub(in crate::shard) fn displace<K, V>(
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
        self.note_eviction();
        self.policy.evict_oldest(victim, hash, standing);
        let (id, usage) = entry.displace(victim.1, hash, pair);
        let placed = self.policy.refill(id, standing);
        self.stamp(entries, usage, placed);
    }

    /// Finding a victim is three cache misses, each waiting for the one before. So each eviction
    /// takes one step for each of the next two.
    #[inline(always)]
    pub(in crate::shard) fn prefetch_victims<K, V>(&self, entries: Entries<'_, K, V>) {
        if let Some([next, after]) = self.policy.next_victims() {
            let hash = entries.hash(next);
            entries.prefetch(after);
            entries.prefetch_bucket(hash);
            self.policy.prefetch(hash);
        }
    }
}
