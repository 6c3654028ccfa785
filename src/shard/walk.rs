//! Visiting entries while the cache is in use.
//!
//! A walk remembers hashes, not slots: a key keeps its hash through any overwrite or rebuilding of
//! the index, so one that is present throughout is visited exactly once.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::ops::RangeInclusive;

use super::{Call, Shards};
use crate::raw::{KeyHash, Pinned};

/// Buckets that are read under one hold of a lock.
const BUCKETS_PER_HOLD: usize = 8;

/// A place in the sequence of all hashes in the cache.
#[derive(Default)]
pub(crate) struct Walk {
    shard: usize,
    /// Where to go on in that shard, if it has been started.
    cursor: Option<Cursor>,
    noted: Vec<KeyHash>,
}

impl Walk {
    pub(crate) fn next<K, V>(&mut self, shards: &Shards<K, V>) -> Option<KeyHash> {
        while self.noted.is_empty() && self.shard < shards.count() {
            let writer = shards.store.lock(self.shard);
            let entries = writer.entries();
            let start = self.cursor.unwrap_or_else(|| Cursor::new(entries.buckets()));
            self.cursor = (0..BUCKETS_PER_HOLD).try_fold(start, |cursor, _| {
                match entries.note_hashes(cursor.rest_of_stretch(), &mut self.noted) {
                    Some(from) => Some(Cursor { from, ..cursor }),
                    None => cursor.next_stretch(),
                }
            });
            self.shard += usize::from(self.cursor.is_none());
            drop(writer);
            self.noted.sort_unstable();
            self.noted.dedup();
        }
        self.noted.pop()
    }
}

/// Divides the hashes into equal stretches, and takes those in the order of their reversed bits.
///
/// Rising order would leave the entries that a `retain` has yet to remove at one end. Once the index
/// shrank, they would crowd a few of its buckets, and every search would go through them all. So would
/// the entries that a loop copies to a growing cache with the same hasher.
#[derive(Clone, Copy)]
struct Cursor {
    from: KeyHash,
    /// The bits that vary within a stretch.
    within: u64,
}

impl Cursor {
    /// The start of the first of `stretches`, a power of two.
    fn new(stretches: usize) -> Self {
        Self { from: KeyHash::from_bits(0), within: u64::MAX >> stretches.ilog2() }
    }

    fn last(self) -> KeyHash {
        KeyHash::from_bits(self.from.bits() | self.within)
    }

    fn rest_of_stretch(self) -> RangeInclusive<KeyHash> {
        self.from..=self.last()
    }

    fn next_stretch(self) -> Option<Self> {
        let next = self.last().bits().reverse_bits().checked_add(1)?.reverse_bits();
        Some(Self { from: KeyHash::from_bits(next & !self.within), ..self })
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

#[cfg(test)]
mod tests {
    use super::Walk;
    use crate::ShardedArc;

    #[test]
    fn every_part_of_a_walk_is_spread_over_the_index() {
        let cache = ShardedArc::builder(20_000).shards(1).build();
        (0..20_000).for_each(|key| _ = cache.insert(key, ()));
        let mut walk = Walk::default();
        let hashes: Vec<_> = std::iter::from_fn(|| walk.next(&cache.shards)).collect();
        assert_eq!(hashes.len(), 20_000);
        for part in hashes.chunks(4_000) {
            let mut eighths = [0; 8];
            part.iter().for_each(|hash| eighths[(hash.bits() >> 61) as usize] += 1);
            assert!(eighths.iter().all(|count| (250..750).contains(count)), "{eighths:?}");
        }
    }
}
