//! A hash table of 32-bit ids with one writer and any number of readers. It is safe code.
//!
//! An id stays in the lane it was put in, so a search cannot miss one that is there throughout.
//! Each bucket counts the ids that passed it because it was full, which tells a search when to
//! stop and leaves no tombstones.
//!
//! Linking and unlinking each take effect at the store of the id. The tag and the counts lead to
//! a lane from before that store until after it, or a search that saw the change through one word
//! could be followed by one that misses it through another.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::{KeyHash, cpu};
use crate::sync::{self, AtomicU32, AtomicU64};

const LANES: usize = sync::size(12, 2);
/// Ids per bucket at which the table asks to grow.
const LOAD: usize = sync::size(9, 1);
const EMPTY: u32 = u32::MAX;
/// The overflow count lives in the half of the second tag word that has no tags.
const ONE_OVERFLOW: u64 = 1 << 32;

#[repr(align(64))]
struct Bucket {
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

    /// The lanes that hold `tag`, and whether any id has overflowed from here.
    ///
    /// Tags only steer a search. What it may trust is decided by the id, so it need not acquire.
    #[inline(always)]
    fn scan(&self, tag: u8) -> (u32, bool) {
        let words = [self.tags[0].load(Relaxed), self.tags[1].load(Relaxed)];
        (cpu::match_tag(words, tag) & ((1 << LANES) - 1), words[1] >= ONE_OVERFLOW)
    }

    #[inline]
    fn set_tag(&self, lane: usize, tag: u8) {
        let (word, shift) = (&self.tags[lane / 8], lane % 8 * 8);
        // Pairs with the fence of the search after one that this turned away: the id is gone too.
        word.store(word.load(Relaxed) & !(0xff << shift) | u64::from(tag) << shift, Release);
    }

    fn add_overflow(&self, change: i64) {
        let word = &self.tags[1];
        // Pairs as the store in `set_tag` does.
        word.store(word.load(Relaxed).wrapping_add_signed(change * ONE_OVERFLOW as i64), Release);
    }
}

/// An id, and the lane it was read from.
#[derive(Clone, Copy)]
pub(crate) struct Candidate<'a> {
    pub(crate) id: u32,
    bucket: &'a Bucket,
    lane: usize,
}

impl Candidate<'_> {
    /// Whether the lane still holds the id. The caller provides the ordering.
    #[inline(always)]
    pub(super) fn is_linked(&self) -> bool {
        self.bucket.ids[self.lane].load(Relaxed) == self.id
    }
}

pub(crate) struct Table {
    /// A power of two of them.
    buckets: Box<[Bucket]>,
}

impl Table {
    pub(crate) fn with_room_for(ids: usize) -> Self {
        let buckets = ids.div_ceil(LOAD).next_power_of_two();
        Self { buckets: (0..buckets).map(|_| Bucket::new()).collect() }
    }

    /// How many ids the table should hold at most.
    #[inline]
    pub(crate) fn room(&self) -> usize {
        self.buckets.len() * LOAD
    }

    #[inline(always)]
    pub(crate) fn prefetch(&self, hash: KeyHash) {
        cpu::prefetch(self.buckets.as_ptr().wrapping_add(hash.home(self.buckets.len())));
    }

    /// Every bucket once, starting from the home of `hash`.
    #[inline(always)]
    fn probe(&self, hash: KeyHash) -> impl Iterator<Item = &Bucket> {
        let len = self.buckets.len();
        let home = hash.home(len);
        (0..len).map(move |step| &self.buckets[(home + step) & (len - 1)])
    }

    /// Offers `check` each id that may have been stored under `hash`, until it accepts one.
    #[inline(always)]
    pub(crate) fn find<'a, T>(
        &'a self,
        hash: KeyHash,
        mut check: impl FnMut(Candidate<'a>) -> Option<T>,
    ) -> Option<T> {
        for bucket in self.probe(hash) {
            let (mut lanes, overflowed) = bucket.scan(hash.tag());
            while lanes != 0 {
                let lane = lanes.trailing_zeros() as usize;
                lanes &= lanes - 1;
                // Pairs with the stores in `insert` and `replace`: the slot is seen filled.
                let id = bucket.ids[lane].load(Acquire);
                if id != EMPTY {
                    if let Some(found) = check(Candidate { id, bucket, lane }) {
                        return Some(found);
                    }
                }
            }
            if !overflowed {
                break;
            }
        }
        None
    }

    #[inline]
    fn locate(&self, hash: KeyHash, id: u32) -> Option<Candidate<'_>> {
        self.find(hash, |candidate| (candidate.id == id).then_some(candidate))
    }

    pub(super) fn contains(&self, hash: KeyHash, id: u32) -> bool {
        self.locate(hash, id).is_some()
    }

    /// # Panics
    /// If every lane is taken.
    #[inline]
    pub(crate) fn insert(&self, hash: KeyHash, id: u32) {
        for bucket in self.probe(hash) {
            let (vacant, _) = bucket.scan(0);
            if vacant != 0 {
                let lane = vacant.trailing_zeros() as usize;
                bucket.set_tag(lane, hash.tag());
                // Pairs with the load in `find`.
                bucket.ids[lane].store(id, Release);
                return;
            }
            bucket.add_overflow(1);
        }
        unreachable!("tables grow before they are full");
    }

    /// Swaps the ids in one step, so that a search finds one or the other.
    ///
    /// # Panics
    /// If `old` is not stored under `hash`.
    #[inline]
    pub(crate) fn replace(&self, hash: KeyHash, old: u32, new: u32) {
        let place = self.locate(hash, old).expect("the id is linked");
        // Pairs with the load in `find`.
        place.bucket.ids[place.lane].store(new, Release);
    }

    /// # Panics
    /// If `id` is not stored under `hash`.
    #[inline]
    pub(crate) fn remove(&self, hash: KeyHash, id: u32) {
        let place = self.locate(hash, id).expect("the id is linked");
        place.bucket.ids[place.lane].store(EMPTY, Relaxed);
        place.bucket.set_tag(place.lane, 0);
        for passed in self.probe(hash).take_while(|&bucket| !std::ptr::eq(bucket, place.bucket)) {
            passed.add_overflow(-1);
        }
    }

    /// Every id. For the writer only.
    pub(super) fn ids(&self) -> impl Iterator<Item = u32> {
        self.buckets.iter().flat_map(ids_in)
    }

    /// Returns a superset of the ids whose hashes lie between `from` and the hash that is
    /// returned with them, inclusive. For the writer only.
    pub(super) fn ids_from(&self, from: KeyHash) -> (impl Iterator<Item = u32>, KeyHash) {
        let mut more = true;
        let run = self
            .probe(from)
            .take_while(move |bucket| std::mem::replace(&mut more, bucket.scan(0).1));
        let last = from.bits() | u64::MAX >> self.buckets.len().ilog2();
        (run.flat_map(ids_in), KeyHash::from_bits(last))
    }
}

fn ids_in(bucket: &Bucket) -> impl Iterator<Item = u32> {
    bucket.ids.iter().map(|id| id.load(Relaxed)).filter(|&id| id != EMPTY)
}
