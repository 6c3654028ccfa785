//! Visiting entries while the cache is in use.
//!
//! A walk remembers hashes, not slots: a key keeps its hash through any overwrite or rebuilding of
//! the index, so one that is present throughout is visited exactly once.

use std::cmp::Reverse;
use std::collections::HashSet;

use smallvec::SmallVec;

use super::locked::Locked;
use super::shards::{Held, Shards};
use super::state::Core;
use super::upkeep;
use crate::raw::{Entries, Found, KeyHash, SlotId};

/// A position in the sequence of all hashes in the cache.
#[derive(Default)]
pub(crate) struct Walk {
    shard: usize,
    within: ShardWalk,
}

impl Walk {
    pub(crate) fn next<K, V>(&mut self, shards: &Shards<K, V>) -> Option<KeyHash> {
        self.within.noted.pop().or_else(|| self.note_more(&shards.store))
    }

    fn note_more(&mut self, store: &Core) -> Option<KeyHash> {
        while self.within.noted.is_empty() && self.shard < store.shard_count() {
            self.within.note_more(store.lock(self.shard).writer().entries());
            self.shard += usize::from(std::mem::take(&mut self.within.has_noted_all));
        }
        self.within.noted.pop()
    }
}

/// A position in the sequence of all hashes in one shard.
#[derive(Default)]
pub(super) struct ShardWalk {
    /// Where to go on, if the walk has started.
    cursor: Option<Cursor>,
    pub(super) noted: Vec<KeyHash>,
    pub(super) has_noted_all: bool,
}

impl ShardWalk {
    /// Whether the walk is done with `hash`, whether or not an entry had it.
    pub(super) fn has_passed(&self, hash: KeyHash) -> bool {
        let rank = |at: KeyHash, within: u64| ((at.bits() | within).reverse_bits(), at);
        let is_ahead = |next: Cursor| rank(hash, next.within) < rank(next.from, next.within);
        self.cursor.map_or(self.has_noted_all, is_ahead) && !self.noted.contains(&hash)
    }

    /// Notes the hashes of a few more buckets. After the last, it starts over.
    pub(super) fn note_more(&mut self, entries: Entries<'_>) {
        let cursor = self.cursor.unwrap_or_else(|| Cursor::new(entries.stretches()));
        let last = KeyHash::from_bits(cursor.from.bits() | cursor.within);
        self.cursor = match entries.note_hashes(cursor.from, last, &mut self.noted) {
            Some(from) => Some(Cursor { from, ..cursor }),
            None => cursor.next_stretch(),
        };
        // Stretches are far apart in memory, and so are slots. Each is fetched a hold ahead.
        if let Some(next) = self.cursor {
            entries.prefetch_slots_from(next.from);
            next.next_stretch().inspect(|after| entries.prefetch_buckets_from(after.from));
        }
        self.has_noted_all = self.cursor.is_none();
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

    fn next_stretch(self) -> Option<Self> {
        let next = (self.from.bits() | self.within).reverse_bits().checked_add(1)?.reverse_bits();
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
    /// Its tier, then its distance from its list's newest end. The least is the hottest.
    rank: (Reverse<[u8; 2]>, u32),
}

/// Up to `limit` distinct hashes of live entries, in order from `end`.
///
/// Each shard has an order of its own. They are merged by taking from each in turn.
pub(crate) fn ranked<K, V>(shards: &Shards<K, V>, end: End, limit: usize) -> Vec<Ranked> {
    let mut all = Vec::new();
    upkeep::for_each_shard(shards, &mut |shard| rank_shard(shard, end, limit, &mut all));
    merge(all, end, limit)
}

// Inline so that only the programs which rank entries compile the sorts.
#[inline]
fn rank_shard(shard: &mut Locked<'_, '_>, end: End, limit: usize, all: &mut Vec<Ranked>) {
    upkeep::replay_all(shard);
    let entries = shard.writer.entries();
    let mut live: Vec<_> =
        shard.order().ranks(entries).filter(|rank| !shard.has_expired(rank.id)).collect();
    live.sort_by_key(|rank| Reverse(rank.tier));
    if end == End::Coldest {
        live.reverse();
    }
    all.extend(live.into_iter().take(limit).map(|rank| Ranked {
        hash: entries.header(rank.id).hash(),
        hits: rank.hits,
        rank: (Reverse(rank.tier), rank.depth),
    }));
}

#[inline]
fn merge(mut all: Vec<Ranked>, end: End, limit: usize) -> Vec<Ranked> {
    all.sort_unstable_by_key(|entry| (entry.rank, entry.hash));
    if end == End::Coldest {
        all.reverse();
    }
    all.truncate(limit);
    let mut seen = HashSet::with_capacity(all.len());
    all.retain(|entry| seen.insert(entry.hash));
    all
}

/// An entry that a walk has come to. It stays where it is for as long as this lives.
pub(crate) enum Visited<'a, K, V> {
    Found(Found<'a, K, V>),
    Held(Held<'a, K, V>),
}

impl<K, V> Visited<'_, K, V> {
    pub(crate) fn id(&self) -> SlotId {
        match self {
            Self::Found(entry) => entry.id(),
            Self::Held(entry) => entry.id(),
        }
    }

    #[inline]
    pub(crate) fn read<R>(&self, f: impl FnOnce(&K, &V) -> R) -> R {
        match self {
            Self::Found(entry) => entry.read(f),
            Self::Held(entry) => entry.read(f),
        }
    }
}

/// Calls `f` with each live entry that has `hash`. It takes the lock unless one look finds just one.
#[inline]
pub(crate) fn visit<'a, K, V>(
    shards: &'a Shards<K, V>,
    hash: KeyHash,
    mut f: impl FnMut(Visited<'a, K, V>),
) {
    let is_live = |found: &Found<'_, K, V>| {
        let time_if_live = |timer| shards.expiry.time_if_live(timer, found.safe_until());
        found.timer().is_none_or(|timer| time_if_live(timer).is_some())
    };
    match shards.store.fast_lookup_by_hash(hash).filter(is_live) {
        Some(found) => f(Visited::Found(found)),
        None => hold_all(shards, hash).into_iter().map(Visited::Held).for_each(f),
    }
}

/// Keeps every live entry that has `hash` readable.
#[inline(never)]
pub(crate) fn hold_all<K, V>(
    shards: &Shards<K, V>,
    hash: KeyHash,
) -> SmallVec<[Held<'_, K, V>; 1]> {
    let now = shards.expiry.now_if_started();
    let mut guard = shards.store.guard_for(hash);
    let mut live = guard.writer().entries().with_hash(hash);
    live.retain(|id| !guard.writer().entries().has_expired(*id, now));
    live.into_iter().map(|id| shards.hold(guard.writer(), id)).collect()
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
