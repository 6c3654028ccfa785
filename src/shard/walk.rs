//! Visiting entries while the cache is in use.
//!
//! A walk remembers hashes, not slots: a key keeps its hash through any overwrite or rebuilding of
//! the index, so one that is present throughout is visited exactly once.

use std::cmp::Reverse;
use std::collections::HashSet;

use super::{Call, Shards};
use crate::raw::{KeyHash, Pinned};

/// Hashes that are noted under one hold of a lock.
const HASHES_PER_HOLD: usize = 32;

/// A place in the sequence of all hashes in the cache.
#[derive(Default)]
pub(crate) struct Walk {
    shard: usize,
    /// Where to go on in that shard, if it has been started.
    from: Option<KeyHash>,
    noted: Vec<KeyHash>,
}

impl Walk {
    pub(crate) fn next<K, V>(&mut self, shards: &Shards<K, V>) -> Option<KeyHash> {
        while self.noted.is_empty() && self.shard < shards.count() {
            let writer = shards.store.lock(self.shard);
            self.from.get_or_insert(KeyHash::from_bits(0));
            while let Some(from) = self.from.filter(|_| self.noted.len() < HASHES_PER_HOLD) {
                self.from = writer.entries().hashes_from(from, &mut self.noted);
            }
            self.shard += usize::from(self.from.is_none());
            drop(writer);
            self.noted.sort_unstable();
            self.noted.dedup();
        }
        self.noted.pop()
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum End {
    Hottest,
    Coldest,
}

/// An entry's place in the policy's order.
pub(crate) struct Ranked {
    pub(crate) hash: KeyHash,
    /// The hits that the policy credits it with.
    #[cfg_attr(not(feature = "snapshot"), expect(dead_code))]
    pub(crate) hits: u32,
    /// Its list, then its distance from that list's newest end. The least is the hottest.
    rank: (Reverse<u8>, u32),
}

impl<K, V> Shards<K, V> {
    /// Up to `limit` distinct hashes of live entries, in order from `end`.
    ///
    /// Each shard has an order of its own. They are merged by taking from each in turn.
    pub(crate) fn ranked(&self, end: End, limit: usize) -> Vec<Ranked> {
        let mut all = Vec::new();
        self.each(|shard| {
            shard.replay_all();
            let (entries, state) = shard.writer.split();
            state.order.catch_up(entries);

            let (entries, policy) = (shard.writer.entries(), &shard.writer.state().order.policy);
            let tiers = policy.tiers().into_iter().enumerate();
            let coldest_first = tiers.flat_map(|(tier, ids)| {
                let depths = (0..ids.len() as u32).rev();
                ids.zip(depths).map(move |(id, depth)| (id, (Reverse(tier as u8), depth)))
            });
            let mut live = coldest_first.filter(|&(id, _)| !shard.has_expired(id));
            let from_end = std::iter::from_fn(|| {
                if end == End::Coldest { live.next() } else { live.next_back() }
            });
            all.extend(from_end.take(limit).map(|(id, rank)| Ranked {
                hash: entries.hash(id),
                hits: policy.hits(id),
                rank,
            }));
        });
        all.sort_unstable_by_key(|entry| (entry.rank, entry.hash));
        if end == End::Coldest {
            all.reverse();
        }
        all.truncate(limit);
        let mut seen = HashSet::with_capacity(all.len());
        all.retain(|entry| seen.insert(entry.hash));
        all
    }
}

impl<'a, K, V> Call<'a, K, V> {
    /// Keeps every live entry that has `hash` readable.
    pub(crate) fn pin_all(&mut self, hash: KeyHash) -> Vec<Pinned<'a, K, V>> {
        let shard = self.lock_for(hash);
        let live =
            shard.writer.entries().with_hash(hash).into_iter().filter(|&id| !shard.has_expired(id));
        live.map(|id| shard.writer.pin(id)).collect()
    }
}
