//! Finds a ghost's position in its queue by its hash.
//!
//! It is laid out as the entries' index is, but has no readers to allow for. A ghost remembers its
//! [`Seat`], so forgetting one takes no search.

use crate::raw::{KeyHash, WritePrefetcher, match_tag, match_zero, prefetch};

const LANES: usize = 12;
/// Ghosts for each bucket at which the index asks to grow.
const LOAD: usize = 8;

/// Where a ghost is in the index: its lane, and whether that is beyond its home bucket.
#[derive(Clone, Copy)]
pub(super) struct Seat(u8);

impl Seat {
    pub(super) const BITS: u64 = 0x1f;
    const DISPLACED: u8 = 0x10;

    pub(super) fn from_bits(bits: u64) -> Self {
        Self((bits & Self::BITS) as u8)
    }

    #[inline]
    pub(super) fn bits(self) -> u64 {
        self.0.into()
    }

    pub(super) fn is_displaced(self) -> bool {
        self.0 >= Self::DISPLACED
    }
}

#[derive(Clone, Default)]
#[repr(C, align(64))]
struct Bucket {
    /// A tag for each lane, or zero. The last four count the ghosts that found the bucket full, by
    /// class of hash. A count that reaches its limit has lost track, and stays.
    bytes: [u8; 16],
    positions: [u32; LANES],
}

impl Bucket {
    #[inline]
    fn words(&self) -> [u64; 2] {
        let bytes = u128::from_le_bytes(self.bytes);
        [bytes as u64, (bytes >> 64) as u64]
    }

    #[inline]
    fn lanes_with(&self, hash: KeyHash) -> u32 {
        match_tag(self.words(), hash) & ((1 << LANES) - 1)
    }

    #[inline]
    fn try_insert(&mut self, hash: KeyHash, position: u32) -> Option<u8> {
        let lane = match_zero(self.words()).trailing_zeros() as usize;
        *self.positions.get_mut(lane)? = position;
        self.bytes[lane] = hash.tag();
        Some(lane as u8)
    }

    fn add_overflow(&mut self, hash: KeyHash, change: i8) {
        let count = &mut self.bytes[overflow_byte(hash)];
        if *count != u8::MAX {
            *count = count.wrapping_add_signed(change);
        }
    }
}

#[inline]
fn overflow_byte(hash: KeyHash) -> usize {
    LANES + hash.class() as usize / 2
}

#[derive(Clone)]
pub(super) struct Index {
    buckets: Box<[Bucket]>,
    prefetcher: WritePrefetcher,
}

impl Index {
    pub(super) fn with_room_for(ghosts: usize) -> Self {
        Self {
            buckets: vec![Bucket::default(); ghosts / LOAD + 1].into(),
            prefetcher: WritePrefetcher::default(),
        }
    }

    pub(super) fn room(&self) -> usize {
        self.buckets.len() * LOAD
    }

    #[inline]
    fn home(&self, hash: KeyHash) -> usize {
        // Ghosts do not keep the lowest byte.
        ((u128::from(hash.bits() | 0xff) * self.buckets.len() as u128) >> 64) as usize
    }

    #[inline]
    fn home_mut(&mut self, hash: KeyHash) -> &mut Bucket {
        let bucket = &mut self.buckets[self.home(hash)];
        self.prefetcher.fetch([&raw const *bucket]);
        bucket
    }

    fn after(&self, bucket: usize) -> usize {
        if bucket + 1 == self.buckets.len() { 0 } else { bucket + 1 }
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: KeyHash) {
        prefetch(self.buckets.as_ptr().wrapping_add(self.home(hash)));
    }

    /// Offers `check` each position that may have been stored under `hash`, until it accepts one.
    #[inline]
    pub(super) fn find<T>(&self, hash: KeyHash, check: impl Fn(u32) -> Option<T>) -> Option<T> {
        let home = self.home(hash);
        let bucket = &self.buckets[home];
        if bucket.lanes_with(hash) == 0 && bucket.bytes[overflow_byte(hash)] == 0 {
            return None;
        }
        self.search(hash, check)
    }

    #[inline(never)]
    fn search<T>(&self, hash: KeyHash, check: impl Fn(u32) -> Option<T>) -> Option<T> {
        let home = self.home(hash);
        let mut at = home;
        loop {
            let bucket = &self.buckets[at];
            let mut lanes = bucket.lanes_with(hash);
            while lanes != 0 {
                if let Some(found) = check(bucket.positions[lanes.trailing_zeros() as usize]) {
                    return Some(found);
                }
                lanes &= lanes - 1;
            }
            if bucket.bytes[overflow_byte(hash)] == 0 {
                return None;
            }
            at = self.after(at);
            if at == home {
                return None;
            }
        }
    }

    /// There must be room.
    #[inline]
    pub(super) fn insert(&mut self, hash: KeyHash, position: u32) -> Seat {
        match self.home_mut(hash).try_insert(hash, position) {
            Some(lane) => Seat(lane),
            None => self.insert_displaced(hash, position),
        }
    }

    #[cold]
    fn insert_displaced(&mut self, hash: KeyHash, position: u32) -> Seat {
        let mut at = self.home(hash);
        loop {
            self.buckets[at].add_overflow(hash, 1);
            at = self.after(at);
            if let Some(lane) = self.buckets[at].try_insert(hash, position) {
                return Seat(lane | Seat::DISPLACED);
            }
        }
    }

    #[inline]
    pub(super) fn remove(&mut self, hash: KeyHash, seat: Seat, position: u32) {
        if seat.is_displaced() {
            self.remove_displaced(hash, seat, position);
        } else {
            self.home_mut(hash).bytes[usize::from(seat.0)] = 0;
        }
    }

    #[cold]
    fn remove_displaced(&mut self, hash: KeyHash, seat: Seat, position: u32) {
        let (mut at, lane) = (self.home(hash), usize::from(seat.0 & !Seat::DISPLACED));
        while self.buckets[at].bytes[lane] == 0 || self.buckets[at].positions[lane] != position {
            self.buckets[at].add_overflow(hash, -1);
            at = self.after(at);
        }
        self.buckets[at].bytes[lane] = 0;
    }

    /// For a ghost that is not displaced.
    pub(super) fn update(&mut self, hash: KeyHash, seat: Seat, position: u32) {
        self.home_mut(hash).positions[usize::from(seat.0)] = position;
    }
}
