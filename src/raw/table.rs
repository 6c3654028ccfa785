//! A hash table of 32-bit ids with one writer and any number of readers, who write only to help
//! it. It is safe code.
//!
//! An id stays in the lane it was put in, so a search cannot miss one that is there throughout.
//! Each bucket counts the ids that passed it because it was full, which tells a search when to
//! stop and leaves no tombstones.
//!
//! Linking and unlinking each take effect at the store of the id. The tag and the counts lead to
//! a lane from before that store until after it, or a search that saw the change through one word
//! could be followed by one that misses it through another.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::array::{Array, OwnedArray};
use super::cpu;
use super::hash::KeyHash;
use crate::sync::{self, AtomicU32, AtomicU64};

const LANES: usize = sync::size(12, 2);
/// Ids per bucket at which the table asks to grow.
const LOAD: usize = sync::size(9, 1);
const EMPTY: u32 = u32::MAX;
/// The half of the second tag word that has no tags holds eight overflow counts of four bits, one
/// for each class of hash, so that a search seldom goes on for another key's sake.
const OVERFLOW_SHIFT: u32 = 32;
/// A count that gets here has lost track, and stays.
const OVERFLOW_MAX: u64 = 0xf;

#[inline]
fn overflow_shift(hash: KeyHash) -> u32 {
    OVERFLOW_SHIFT + 4 * hash.class()
}

#[derive(Clone, Copy)]
struct Overflows(u64);

impl Overflows {
    #[inline]
    fn of(self, hash: KeyHash) -> u64 {
        self.0 >> overflow_shift(hash) & OVERFLOW_MAX
    }

    #[inline]
    fn any(self) -> bool {
        self.0 >> OVERFLOW_SHIFT != 0
    }
}

#[repr(align(64))]
pub(super) struct Bucket {
    tags: [AtomicU64; 2],
    ids: [AtomicU32; LANES],
}

impl Bucket {
    fn new() -> Self {
        Self {
            tags: std::array::from_fn(|_| AtomicU64::new(0)),
            ids: std::array::from_fn(|_| AtomicU32::new(EMPTY)),
        }
    }

    /// The lanes that hold the tag of `hash`.
    ///
    /// Tags only steer a search. What it may trust is decided by the id, so it need not acquire.
    #[inline]
    fn scan(&self, hash: KeyHash) -> u32 {
        cpu::match_tag(cpu::load_bytes(&self.tags), hash) & ((1 << LANES) - 1)
    }

    /// The ids that have overflowed from here.
    #[inline]
    fn overflows(&self) -> Overflows {
        Overflows(self.tags[1].load(Relaxed))
    }

    /// The lowest of `lanes`.
    #[inline]
    fn candidate(&self, lanes: u32) -> Candidate<'_> {
        let lane = lanes.trailing_zeros() as usize;
        // Pairs with the store in `link`: the slot is seen filled.
        Candidate { id: self.ids[lane].load(Acquire), bucket: self, lane }
    }

    /// False if the bucket is full.
    #[inline(always)]
    fn try_insert(&self, tag: u8, id: u32) -> bool {
        let vacant = cpu::match_zero(cpu::load_bytes(&self.tags)) & ((1 << LANES) - 1);
        if vacant != 0 {
            let lane = vacant.trailing_zeros() as usize;
            self.change_tag(lane, |word, shift| word | u64::from(tag) << shift);
            link(&self.ids[lane], id);
        }
        vacant != 0
    }

    /// Changes the word that has the tag of `lane`. `change` is also given the tag's position in it.
    #[inline]
    fn change_tag(&self, lane: usize, change: impl FnOnce(u64, u32) -> u64) {
        let word = &self.tags[lane / 8];
        // Pairs with the fence of the search after one that this turned away: the id is gone too.
        word.store(change(word.load(Relaxed), lane as u32 % 8 * 8), Release);
    }

    fn add_overflow(&self, hash: KeyHash, change: i64) {
        let word = self.tags[1].load(Relaxed);
        if Overflows(word).of(hash) != OVERFLOW_MAX {
            // Pairs as the store in `change_tag` does.
            self.tags[1].store(word.wrapping_add_signed(change << overflow_shift(hash)), Release);
        }
    }
}

/// Puts `id` in a lane. If that held another, a search finds one or the other.
#[inline]
pub(super) fn link(lane: &AtomicU32, id: u32) {
    // Pairs with the load in `candidate`.
    lane.store(id, Release);
}

/// An id, and the lane it was read from.
#[derive(Clone, Copy)]
pub(super) struct Candidate<'a> {
    pub(super) id: u32,
    bucket: &'a Bucket,
    lane: usize,
}

impl<'a> Candidate<'a> {
    #[inline]
    pub(super) fn lane(self) -> &'a AtomicU32 {
        &self.bucket.ids[self.lane]
    }

    #[inline(always)]
    fn clear(self) {
        self.bucket.ids[self.lane].store(EMPTY, Relaxed);
        self.bucket.change_tag(self.lane, |word, shift| word & (!0xff_u64).rotate_left(shift));
    }

    /// Whether the lane still holds the id. The caller provides the ordering.
    #[inline]
    pub(super) fn is_linked(&self) -> bool {
        self.bucket.ids[self.lane].load(Relaxed) == self.id
    }
}

pub(super) enum Probe<'a> {
    Absent,
    /// The id may be `u32::MAX`, if its lane has just been emptied.
    Likely(Candidate<'a>),
    /// Not in its home bucket, but perhaps in a later one.
    Elsewhere,
}

#[derive(Clone, Copy)]
pub(super) struct Table<'a>(pub(super) Array<'a, Bucket>);

impl<'a> Table<'a> {
    /// The buckets of an empty table.
    pub(super) fn with_room_for(ids: usize) -> OwnedArray<Bucket> {
        OwnedArray::new(ids.div_ceil(LOAD), Bucket::new)
    }

    #[inline]
    pub(super) fn buckets(self) -> &'a [Bucket] {
        self.0.as_slice()
    }

    /// How many ids the table should hold at most.
    #[inline]
    pub(super) fn room(self) -> usize {
        self.buckets().len() * LOAD
    }

    #[inline]
    pub(super) fn prefetch(self, hash: KeyHash) {
        cpu::prefetch(self.home(hash));
    }

    /// Every bucket once, starting from the home of `hash`.
    #[inline]
    fn probe_sequence(self, hash: KeyHash) -> impl Iterator<Item = &'a Bucket> {
        let (before, from_home) = self.buckets().split_at(hash.home(self.buckets().len()));
        from_home.iter().chain(before)
    }

    /// The bucket that [`KeyHash::home`] names, found with fewer instructions.
    #[inline]
    pub(super) fn home(self, hash: KeyHash) -> &'a Bucket {
        self.0.at(hash.bits())
    }

    /// The first step of [`find`](Self::find), which is nearly always the last.
    #[inline(always)]
    pub(super) fn probe_home(self, hash: KeyHash) -> Probe<'a> {
        let bucket = self.home(hash);
        match bucket.scan(hash) {
            0 if bucket.overflows().of(hash) == 0 => Probe::Absent,
            0 => Probe::Elsewhere,
            lanes => Probe::Likely(bucket.candidate(lanes)),
        }
    }

    /// Like `probe_home`, but no candidate is likely unless it is the only one.
    #[inline]
    pub(super) fn probe_sole(self, hash: KeyHash) -> Probe<'a> {
        let bucket = self.home(hash);
        match bucket.scan(hash) {
            lanes if lanes.is_power_of_two() && bucket.overflows().of(hash) == 0 => {
                Probe::Likely(bucket.candidate(lanes))
            }
            _ => Probe::Elsewhere,
        }
    }

    /// Offers `check` each id that may have been stored under `hash`, until it accepts one.
    #[inline]
    pub(super) fn find<T>(
        self,
        hash: KeyHash,
        mut check: impl FnMut(Candidate<'a>) -> Option<T>,
    ) -> Option<T> {
        let buckets = self.buckets();
        let home = hash.home(buckets.len());
        for step in 0..buckets.len() {
            let bucket = &buckets[(home + step) & (buckets.len() - 1)];
            let mut lanes = bucket.scan(hash);
            while lanes != 0 {
                let candidate = bucket.candidate(lanes);
                if candidate.id != EMPTY {
                    if let Some(found) = check(candidate) {
                        return Some(found);
                    }
                }
                lanes &= lanes - 1;
            }
            if bucket.overflows().of(hash) == 0 {
                break;
            }
        }
        None
    }

    fn locate(self, hash: KeyHash, id: u32) -> Option<Candidate<'a>> {
        self.find(hash, |candidate| (candidate.id == id).then_some(candidate))
    }

    pub(super) fn contains(self, hash: KeyHash, id: u32) -> bool {
        self.locate(hash, id).is_some()
    }

    /// # Panics
    /// If every lane is taken.
    #[inline(always)]
    pub(super) fn insert(self, hash: KeyHash, id: u32) {
        if !self.home(hash).try_insert(hash.tag(), id) {
            self.insert_overflowing(hash, id);
        }
    }

    #[cold]
    fn insert_overflowing(self, hash: KeyHash, id: u32) {
        for bucket in self.probe_sequence(hash) {
            if bucket.try_insert(hash.tag(), id) {
                return;
            }
            bucket.add_overflow(hash, 1);
        }
        unreachable!("tables grow before they are full");
    }

    /// Does the writer's part in replacing `old`, if that is still to do. The caller keeps `old` from
    /// being reused, and has issued a fence that stands in for the ordering of [`link`].
    pub(super) fn help_replace(self, hash: KeyHash, old: u32, new: u32) {
        if let Some(Candidate { bucket, lane, .. }) = self.locate(hash, old) {
            let _ = bucket.ids[lane].compare_exchange(old, new, Relaxed, Relaxed);
        }
    }

    /// # Panics
    /// If `id` is not stored under `hash`.
    #[inline(always)]
    pub(super) fn remove(self, hash: KeyHash, id: u32) {
        match self.probe_home(hash) {
            Probe::Likely(candidate) if candidate.id == id && id != EMPTY => candidate.clear(),
            _ => self.remove_anywhere(hash, id),
        }
    }

    #[cold]
    fn remove_anywhere(self, hash: KeyHash, id: u32) {
        let candidate = self.locate(hash, id).expect("the id is linked");
        candidate.clear();
        let passed = self.probe_sequence(hash);
        for bucket in passed.take_while(|&bucket| !std::ptr::eq(bucket, candidate.bucket)) {
            bucket.add_overflow(hash, -1);
        }
    }

    /// Every id. For the writer only.
    pub(super) fn ids(self) -> impl Iterator<Item = u32> {
        self.buckets().iter().flat_map(ids_in)
    }

    /// Splits the table into groups of `buckets`, a power of two, and returns the last hash of the group
    /// that holds `hash`.
    #[inline]
    pub(super) fn last_beside(self, hash: KeyHash, buckets: usize) -> KeyHash {
        let groups = self.buckets().len().div_ceil(buckets);
        KeyHash::from_bits(hash.bits() | u64::MAX >> groups.ilog2())
    }

    /// The buckets that are home to the hashes from `from` to `to`.
    #[inline]
    pub(super) fn homes(self, from: KeyHash, to: KeyHash) -> &'a [Bucket] {
        &self.buckets()[from.home(self.buckets().len())..=to.home(self.buckets().len())]
    }

    /// Calls `f` with a superset of the ids that have hashes from `from` to `to`. For the writer only.
    #[inline]
    pub(super) fn for_each_between(self, from: KeyHash, to: KeyHash, mut f: impl FnMut(u32)) {
        let homes = self.homes(from, to).len();
        for (bucket, seen) in self.probe_sequence(from).zip(1..) {
            ids_in(bucket).for_each(&mut f);
            if seen >= homes && !bucket.overflows().any() {
                return;
            }
        }
    }
}

#[inline]
fn ids_in(bucket: &Bucket) -> impl Iterator<Item = u32> {
    // The tags say which lanes are in use, with no branch to mispredict for each.
    let mut lanes = !cpu::match_zero(cpu::load_bytes(&bucket.tags)) & ((1 << LANES) - 1);
    std::iter::from_fn(move || {
        let id = bucket.ids.get(lanes.trailing_zeros() as usize)?.load(Relaxed);
        lanes &= lanes - 1;
        Some(id)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_probe_and_a_search_start_in_the_same_bucket() {
        let hashes = (0..1_000).map(KeyHash::mix).chain([0, u64::MAX].map(KeyHash::from_bits));
        for buckets in [0, 1, 10, 100, 10_000].map(Table::with_room_for) {
            let table = Table(buckets.get());
            for hash in hashes.clone() {
                assert!(std::ptr::eq(table.home(hash), table.probe_sequence(hash).next().unwrap()));
            }
        }
    }

    #[test]
    fn ids_are_found_after_an_overflow_count_has_reached_its_limit() {
        let buckets = Table::with_room_for(100);
        let (table, hash) = (Table(buckets.get()), KeyHash::mix(7));
        (0..100).for_each(|id| table.insert(hash, id));
        assert_eq!(table.home(hash).overflows().of(hash), OVERFLOW_MAX);
        for id in 0..100 {
            assert!((id..100).all(|id| table.contains(hash, id)));
            table.remove(hash, id);
        }
        assert_eq!(table.ids().count(), 0);
    }
}
