//! One list of ghosts, oldest first.
//!
//! Ghosts nearly always leave in the order they came, so a list is a ring, eight bytes a ghost and
//! written in sequence. One that is asked for again leaves a hole.

use super::index::Seat;
use crate::raw::{KeyHash, prefetch};

/// A ghost's hash, with its seat and two flags in place of the lowest bits. Zero is a hole.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Record(u64);

impl Record {
    const HOLE: Self = Self(0);
    const PRESENT: u64 = Seat::BITS + 1;
    const COUNTED: u64 = Self::PRESENT << 1;
    const OWN_BITS: u64 = Self::COUNTED | Self::PRESENT | Seat::BITS;

    #[inline]
    pub(super) fn new(hash: KeyHash, seat: Seat) -> Self {
        Self(hash.bits() & !Self::OWN_BITS | Self::PRESENT | seat.bits())
    }

    pub(super) fn with_seat(self, seat: Seat) -> Self {
        Self(self.0 & !Seat::BITS | seat.bits())
    }

    /// Whether a read that missed the key has been counted as a hit on this ghost.
    #[inline]
    pub(super) fn is_counted(self) -> bool {
        self.0 & Self::COUNTED != 0
    }

    #[inline]
    pub(super) fn is_of(self, hash: KeyHash) -> bool {
        self.0 ^ hash.bits() <= Self::OWN_BITS
    }

    /// Right in all the bits that the index looks at.
    #[inline]
    pub(super) fn hash(self) -> KeyHash {
        KeyHash::from_bits(self.0)
    }

    #[inline]
    pub(super) fn seat(self) -> Seat {
        Seat::from_bits(self.0)
    }
}

#[derive(Default)]
#[repr(C)]
pub(super) struct Queue {
    /// The position of the oldest ghost, or of a hole before it.
    front: u32,
    /// The position of the next ghost to be pushed. One position is always unused, so this is
    /// `front` only if there is neither a ghost nor a hole.
    back: u32,
    len: u32,
    records: Box<[Record]>,
}

impl Queue {
    pub(super) fn with_capacity(capacity: usize) -> Self {
        Self { records: vec![Record::HOLE; capacity].into(), ..Self::default() }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len as usize
    }

    pub(super) fn holes(&self) -> usize {
        self.older_than(self.back as usize) - self.len()
    }

    #[inline]
    pub(super) fn capacity(&self) -> usize {
        self.records.len()
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.after(self.back) == self.front
    }

    #[inline]
    fn after(&self, position: u32) -> u32 {
        if position + 1 < self.capacity() as u32 { position + 1 } else { 0 }
    }

    /// Those of the ghosts and the holes, oldest first.
    fn positions(&self) -> impl Iterator<Item = usize> + use<> {
        let (front, back) = (self.front as usize, self.back as usize);
        if front <= back {
            (front..back).chain(0..0)
        } else {
            (front..self.capacity()).chain(0..back)
        }
    }

    #[inline]
    pub(super) fn get(&self, position: usize) -> Record {
        self.records[position]
    }

    /// The share of the ghosts and holes that are newer than the middle of the one at `position`.
    pub(super) fn depth(&self, position: usize) -> f64 {
        1.0 - (self.older_than(position) as f64 + 0.5) / self.older_than(self.back as usize) as f64
    }

    /// How many ghosts and holes come before `position`.
    fn older_than(&self, position: usize) -> usize {
        let front = self.front as usize;
        if position < front { position + self.capacity() - front } else { position - front }
    }

    pub(super) fn mark_counted(&mut self, position: usize) {
        self.records[position].0 |= Record::COUNTED;
    }

    /// The position of the oldest ghost. It skips the holes before that for good.
    #[inline]
    pub(super) fn oldest(&mut self) -> Option<usize> {
        while self.len != 0 && self.records[self.front as usize] == Record::HOLE {
            self.front = self.after(self.front);
        }
        (self.len != 0).then_some(self.front as usize)
    }

    /// The oldest ghost's hash, or a useless one.
    #[inline]
    pub(super) fn peek(&self) -> Option<KeyHash> {
        self.records.get(self.front as usize).map(|record| record.hash())
    }

    /// The positions that the next `pop` and `push` will come to.
    #[inline]
    pub(super) fn ends(&self) -> [usize; 2] {
        [self.front as usize, self.back as usize]
    }

    #[inline]
    pub(super) fn prefetch(&self, position: usize) {
        prefetch(self.records.as_ptr().wrapping_add(position));
    }

    #[inline]
    pub(super) fn back(&self) -> usize {
        self.back as usize
    }

    /// Adds a ghost at `back`. There must be room.
    #[inline]
    pub(super) fn push(&mut self, record: Record) {
        debug_assert!(!self.is_full());
        let back = self.back;
        self.back = self.after(back);
        self.records[back as usize] = record;
        self.len += 1;
    }

    /// Takes out the oldest ghost, of which there must be one.
    #[inline(always)]
    pub(super) fn pop(&mut self) -> (usize, Record) {
        loop {
            let position = self.front as usize;
            let record = self.records[position];
            self.front = self.after(self.front);
            if record != Record::HOLE {
                self.len -= 1;
                return (position, record);
            }
        }
    }

    #[inline]
    pub(super) fn take(&mut self, position: usize) -> Record {
        self.len -= 1;
        std::mem::replace(&mut self.records[position], Record::HOLE)
    }

    /// Replaces each ghost with what `f` makes of it and its position.
    pub(super) fn update(&mut self, mut f: impl FnMut(usize, Record) -> Record) {
        for position in self.positions() {
            if self.records[position] != Record::HOLE {
                self.records[position] = f(position, self.records[position]);
            }
        }
    }

    /// The ghosts and their positions, oldest first.
    pub(super) fn iter(&self) -> impl Iterator<Item = (usize, Record)> {
        self.positions()
            .map(|at| (at, self.records[at]))
            .filter(|&(_, record)| record != Record::HOLE)
    }
}
