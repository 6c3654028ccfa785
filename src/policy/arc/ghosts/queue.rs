//! One list of ghosts, oldest first.
//!
//! Ghosts nearly always leave in the order they came, so a list is a ring that is written in
//! sequence. One that is asked for again leaves a hole.

use crate::policy::lists::Stamp;
use crate::raw::KeyHash;

/// The first word of a removed ghost. No hash has it, as a hash's lowest bits are set.
const HOLE: u32 = 0;
/// The bit of a ghost's first word that is cleared once the ghost has moved the target.
const UNCOUNTED: u32 = 1;

/// What is remembered of an evicted entry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::policy) struct Ghost {
    pub(in crate::policy) hash: KeyHash,
    pub(in crate::policy) stamp: Stamp,
    pub(in crate::policy) weight: u64,
}

/// Which fields of a [`Ghost`] a queue stores. The value is the length of a record in words. A missing
/// stamp reads as zero, and a missing weight as one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::policy) enum Detail {
    Hash = 2,
    Stamp = 3,
    /// With the stamp, as weighted ghosts are forgotten by age.
    Weight = 4,
    /// For a queue that has met a weight of more than one word.
    WideWeight = 5,
}

/// The words of the longest record.
const WINDOW: usize = Detail::WideWeight as usize;

/// Wider than a weight, as the ghosts together may outweigh the largest capacity. It is packed so as
/// not to pad all that contains it.
#[derive(Clone, Copy)]
#[repr(Rust, packed(8))]
struct Total(u128);

#[derive(Clone)]
pub(super) struct Queue {
    /// The records, padded so that a `WINDOW` of words can be sliced at any position.
    words: Box<[u32]>,
    pub(super) detail: Detail,
    /// Flips when the list moves to a new queue, so that the ghosts' old and new ids differ meanwhile.
    pub(super) generation: bool,
    /// The position of the oldest ghost. A position is the index of a ghost's first word.
    front: u32,
    /// The position of the next ghost to be pushed. One position is always unused, so this is
    /// `front` only if the queue is empty.
    back: u32,
    len: u32,
    weight: Total,
}

impl Queue {
    pub(super) fn with_room_for(ghosts: usize, detail: Detail) -> Self {
        let len = if ghosts == 0 { 0 } else { ghosts * detail as usize + WINDOW };
        let words = vec![HOLE; len].into();
        Self { words, detail, generation: false, front: 0, back: 0, len: 0, weight: Total(0) }
    }

    pub(super) fn len(&self) -> usize {
        self.len as usize
    }

    pub(super) fn weight(&self) -> u128 {
        self.weight.0
    }

    pub(super) fn holes(&self) -> usize {
        self.older_than(self.back) - self.len()
    }

    /// The ring's positions, which are one more than the ghosts that fit.
    pub(super) fn capacity(&self) -> usize {
        (self.words.len() + self.detail as usize).saturating_sub(WINDOW) / self.detail as usize
    }

    pub(super) fn is_full(&self) -> bool {
        self.after(self.back) == self.front
    }

    pub(super) fn is_too_narrow_for(&self, ghost: Ghost) -> bool {
        ghost.weight > u32::MAX.into() && self.detail != Detail::WideWeight
    }

    fn after(&self, position: u32) -> u32 {
        let next = position + self.detail as u32;
        if next as usize + WINDOW <= self.words.len() { next } else { 0 }
    }

    /// The position of the oldest ghost.
    pub(super) fn oldest(&self) -> Option<u32> {
        (self.len != 0).then_some(self.front)
    }

    #[inline]
    pub(super) fn get(&self, position: u32) -> Ghost {
        let words = &self.words[position as usize..position as usize + WINDOW];
        let join = |high: u32, low: u32| u64::from(high) << 32 | u64::from(low);
        let word = |at: usize, missing| if at < self.detail as usize { words[at] } else { missing };
        Ghost {
            hash: KeyHash::from_bits(join(words[1], words[0])),
            stamp: Stamp(word(2, 0)),
            weight: join(word(4, 0), word(3, 1)),
        }
    }

    /// Adds a ghost, and returns its position. There must be room.
    #[inline]
    pub(super) fn push(&mut self, Ghost { hash, stamp, weight }: Ghost) -> u32 {
        let (position, hash) = (self.back, hash.bits());
        let words = &mut self.words[position as usize..position as usize + WINDOW];
        (words[0], words[1]) = (hash as u32, (hash >> 32) as u32);
        let rest = [stamp.0, weight as u32, (weight >> 32) as u32];
        (2..WINDOW)
            .take_while(|&at| at < self.detail as usize)
            .for_each(|at| words[at] = rest[at - 2]);
        self.back = self.after(position);
        self.len += 1;
        self.weight.0 += u128::from(weight);
        position
    }

    #[inline(always)]
    pub(super) fn take(&mut self, position: u32) -> Ghost {
        let ghost = self.get(position);
        self.len -= 1;
        self.weight.0 -= u128::from(ghost.weight);
        if position == self.front {
            self.front = self.after(position);
            while self.front != self.back && self.words[self.front as usize] == HOLE {
                self.front = self.after(self.front);
            }
        } else {
            self.words[position as usize] = HOLE;
        }
        ghost
    }

    pub(super) fn is_counted(&self, position: u32) -> bool {
        self.words[position as usize] & UNCOUNTED == 0
    }

    pub(super) fn mark_counted(&mut self, position: u32) {
        self.words[position as usize] &= !UNCOUNTED;
    }

    /// The share of the ghosts and holes that are newer than the middle of the one at `position`.
    pub(super) fn depth(&self, position: u32) -> f64 {
        1.0 - (self.older_than(position) as f64 + 0.5) / self.older_than(self.back) as f64
    }

    /// How many ghosts and holes come before `position`.
    fn older_than(&self, position: u32) -> usize {
        let [index, front] = [position, self.front].map(|at| (at / self.detail as u32) as usize);
        if index < front { index + self.capacity() - front } else { index - front }
    }

    /// Where `push` will write, for a prefetch.
    pub(super) fn back_address(&self) -> *const u32 {
        self.words.as_ptr().wrapping_add(self.back as usize)
    }

    /// The positions of the ghosts, oldest first.
    pub(super) fn positions(&self) -> impl Iterator<Item = u32> {
        let all = std::iter::successors(Some(self.front), |&position| Some(self.after(position)));
        all.filter(|&position| self.words[position as usize] != HOLE).take(self.len())
    }
}
