//! Finds a ghost's position in its queue by its hash.
//!
//! It is laid out as the entries' index is. But it has no readers to allow for, and may have any
//! number of buckets, which keeps it dense.

use crate::raw::{KeyHash, match_tag, match_zero};

const LANES: usize = 12;
/// Ghosts for each bucket at which the index asks to grow.
const LOAD: usize = 8;

#[derive(Clone, Default)]
#[repr(C, align(64))]
struct Bucket {
    /// A tag for each lane, or zero. The last four count the ghosts that found the bucket full, by
    /// class of hash. A count that reaches its limit has lost track, and stays.
    bytes: [u8; 16],
    positions: [u32; LANES],
}

impl Bucket {
    fn words(&self) -> [u64; 2] {
        let bytes = u128::from_le_bytes(self.bytes);
        [bytes as u64, (bytes >> 64) as u64]
    }

    /// The first lane that has the tag of `hash`, and a position that `is_wanted` accepts.
    #[inline]
    fn find(&self, hash: KeyHash, is_wanted: impl Fn(u32) -> bool) -> Option<usize> {
        let mut lanes = match_tag(self.words(), hash);
        loop {
            let lane = lanes.trailing_zeros() as usize;
            if is_wanted(*self.positions.get(lane)?) {
                return Some(lane);
            }
            lanes &= lanes - 1;
        }
    }

    fn add_overflow(&mut self, hash: KeyHash, change: i8) {
        let count = &mut self.bytes[overflow_byte(hash)];
        if *count != u8::MAX {
            *count = count.wrapping_add_signed(change);
        }
    }
}

fn overflow_byte(hash: KeyHash) -> usize {
    LANES + hash.class() as usize / 2
}

#[derive(Clone)]
pub(super) struct Index(Box<[Bucket]>);

impl Index {
    pub(super) fn with_room_for(ghosts: usize) -> Self {
        Self(vec![Bucket::default(); ghosts / LOAD + 1].into())
    }

    pub(super) fn room(&self) -> usize {
        self.0.len() * LOAD
    }

    fn after(&self, bucket: usize) -> usize {
        if bucket + 1 == self.0.len() { 0 } else { bucket + 1 }
    }

    /// Where `hash` belongs, for a prefetch.
    pub(super) fn address(&self, hash: KeyHash) -> *const impl Sized {
        self.0.as_ptr().wrapping_add(hash.home(self.0.len()))
    }

    /// The first position that may have been stored under `hash`, and that `is_wanted` accepts.
    pub(super) fn find(&self, hash: KeyHash, is_wanted: impl Fn(u32) -> bool) -> Option<u32> {
        self.search(hash, is_wanted).map(|(bucket, lane)| self.0[bucket].positions[lane])
    }

    /// `old` must be there.
    pub(super) fn replace(&mut self, hash: KeyHash, old: u32, new: u32) {
        let (bucket, lane) = self.search(hash, |other| other == old).expect("it is indexed");
        self.0[bucket].positions[lane] = new;
    }

    #[inline]
    fn search(&self, hash: KeyHash, is_wanted: impl Fn(u32) -> bool) -> Option<(usize, usize)> {
        let home = hash.home(self.0.len());
        let mut at = home;
        loop {
            if let Some(lane) = self.0[at].find(hash, &is_wanted) {
                return Some((at, lane));
            }
            if self.0[at].bytes[overflow_byte(hash)] == 0 || self.after(at) == home {
                return None;
            }
            at = self.after(at);
        }
    }

    /// There must be room.
    #[inline]
    pub(super) fn insert(&mut self, hash: KeyHash, position: u32) {
        let mut at = hash.home(self.0.len());
        loop {
            let bucket = &mut self.0[at];
            let lane = match_zero(bucket.words()).trailing_zeros() as usize;
            if lane < LANES {
                (bucket.bytes[lane], bucket.positions[lane]) = (hash.tag(), position);
                return;
            }
            bucket.add_overflow(hash, 1);
            at = self.after(at);
        }
    }

    /// It must be there.
    #[inline]
    pub(super) fn remove(&mut self, hash: KeyHash, position: u32) {
        let mut at = hash.home(self.0.len());
        loop {
            let bucket = &mut self.0[at];
            if let Some(lane) = bucket.find(hash, |other| other == position) {
                bucket.bytes[lane] = 0;
                return;
            }
            bucket.add_overflow(hash, -1);
            at = self.after(at);
        }
    }
}
