//! One list of ghosts, oldest first.
//!
//! Ghosts nearly always leave in the order they came, so a list is a ring, eight bytes a ghost and
//! written in sequence. One that is asked for again leaves a hole.

use super::index::Seat;
use crate::policy::lists::Stamp;
use crate::raw::KeyHash;

/// Positions beyond those asked for, so that a short queue is not rebuilt for each ghost.
const SPARE: usize = 4;

/// A ghost's hash, with its seat and two flags in place of the lowest bits. Zero is a hole.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Fingerprint(u64);

impl Fingerprint {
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

#[derive(Clone, Default)]
#[repr(C)]
pub(super) struct Queue {
    /// The position of the oldest ghost.
    front: u32,
    /// The position of the next ghost to be pushed. One position is always unused, so this is
    /// `front` only if the queue is empty.
    back: u32,
    len: u32,
    /// Wider than a weight, as the ghosts together may outweigh the largest capacity.
    weight: u128,
    ghosts: Box<[Fingerprint]>,
    /// The stamp that each entry had when it was evicted. Empty if ghosts are not stamped.
    stamps: Box<[Stamp]>,
    /// Empty if every entry weighs one.
    weights: Box<[u64]>,
}

impl Queue {
    pub(super) fn with_room_for(ghosts: usize, is_stamped: bool, is_weighted: bool) -> Self {
        let len_if = |is_kept| if is_kept { ghosts + SPARE } else { 0 };
        Self {
            ghosts: vec![Fingerprint::HOLE; ghosts + SPARE].into(),
            stamps: vec![Stamp::default(); len_if(is_stamped)].into(),
            weights: vec![0; len_if(is_weighted)].into(),
            ..Self::default()
        }
    }

    pub(super) fn weight(&self) -> u128 {
        self.weight
    }

    #[inline]
    pub(super) fn weight_at(&self, position: usize) -> u64 {
        self.weights.get(position).map_or(1, |&weight| weight)
    }

    #[inline]
    pub(super) fn stamp(&self, position: usize) -> Stamp {
        self.stamps.get(position).copied().unwrap_or_default()
    }

    pub(super) fn len(&self) -> usize {
        self.len as usize
    }

    pub(super) fn holes(&self) -> usize {
        self.older_than(self.back as usize) - self.len()
    }

    pub(super) fn capacity(&self) -> usize {
        self.ghosts.len()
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
    pub(super) fn get(&self, position: usize) -> Fingerprint {
        self.ghosts[position]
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
        self.ghosts[position].0 |= Fingerprint::COUNTED;
    }

    /// The position of the oldest ghost.
    #[inline]
    pub(super) fn oldest(&self) -> Option<usize> {
        (self.len != 0).then_some(self.front as usize)
    }

    /// The oldest ghost's hash, or a useless one.
    #[inline]
    pub(super) fn peek(&self) -> Option<KeyHash> {
        self.ghosts.get(self.front as usize).map(|ghost| ghost.hash())
    }

    pub(super) fn back(&self) -> usize {
        self.back as usize
    }

    /// Adds a ghost at `back`. There must be room.
    #[inline]
    pub(super) fn push(&mut self, ghost: Fingerprint, weight: u64, stamp: Stamp) {
        debug_assert!(!self.is_full());
        let back = self.back();
        self.back = self.after(self.back);
        self.ghosts[back] = ghost;
        if let Some(kept) = self.stamps.get_mut(back) {
            *kept = stamp;
        }
        if let Some(kept) = self.weights.get_mut(back) {
            *kept = weight;
        }
        self.len += 1;
        self.weight += u128::from(weight);
    }

    /// Takes out a ghost, and returns it with its weight.
    #[inline]
    pub(super) fn take(&mut self, position: usize) -> (Fingerprint, u64) {
        let weight = self.weight_at(position);
        self.len -= 1;
        self.weight -= u128::from(weight);
        let ghost = std::mem::replace(&mut self.ghosts[position], Fingerprint::HOLE);
        let mut is_hole = position == self.front as usize;
        while is_hole {
            self.front = self.after(self.front);
            is_hole = self.front != self.back && self.get(self.front as usize) == Fingerprint::HOLE;
        }
        (ghost, weight)
    }

    /// Replaces each ghost with what `f` makes of it and its position.
    pub(super) fn update(&mut self, mut f: impl FnMut(usize, Fingerprint) -> Fingerprint) {
        for position in self.positions() {
            if self.ghosts[position] != Fingerprint::HOLE {
                self.ghosts[position] = f(position, self.ghosts[position]);
            }
        }
    }

    /// The ghosts and their positions, oldest first.
    pub(super) fn iter(&self) -> impl Iterator<Item = (usize, Fingerprint)> {
        self.positions()
            .map(|at| (at, self.ghosts[at]))
            .filter(|&(_, ghost)| ghost != Fingerprint::HOLE)
    }
}
