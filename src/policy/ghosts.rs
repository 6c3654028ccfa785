//! B1 and B2: the hashes of keys that were evicted lately.
//!
//! Ghosts nearly always leave in the order they came, so each list is a queue, eight bytes a ghost
//! and written in sequence. One that is asked for again leaves a hole, and a queue is compacted
//! when half of it is holes.

use std::collections::VecDeque;

use super::Side;
use super::loops::History;
use crate::raw::{KeyHash, Table};

/// No hash is even.
const HOLE: u64 = 0;
/// A ghost's id in the table is its side, then its place in the queue, which wraps.
const SIDE_SHIFT: u32 = 30;
const PLACE_MASK: u32 = (1 << SIDE_SHIFT) - 1;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Ghost {
    pub(super) weight: u64,
    pub(super) history: History,
}

#[derive(Default)]
struct Queue {
    hashes: VecDeque<u64>,
    /// The place of the front of `hashes`.
    front: u32,
    len: u32,
}

/// The part of a queue that only weights and loop resistance need.
#[derive(Default)]
struct Details {
    /// In step with `Queue::hashes`.
    ghosts: VecDeque<Ghost>,
    /// Wider than a weight, as the ghosts together may outweigh the largest capacity.
    weight: u128,
}

/// `PLAIN` ghosts have no details, and do not look for them.
#[repr(C)]
pub(super) struct Ghosts<const PLAIN: bool> {
    queues: [Queue; 2],
    table: Table,
    details: Option<Box<[Details; 2]>>,
}

impl Queue {
    fn id(&self, side: usize, offset: usize) -> u32 {
        (side as u32) << SIDE_SHIFT | self.front.wrapping_add(offset as u32) & PLACE_MASK
    }
}

/// Grows by a quarter, since doubling would leave up to half of a full cache's queue unused.
#[inline]
fn push<T>(queue: &mut VecDeque<T>, item: T) {
    if queue.len() == queue.capacity() {
        queue.reserve_exact(queue.len() / 4 + 8);
    }
    queue.push_back(item);
}

impl<const PLAIN: bool> Ghosts<PLAIN> {
    pub(super) fn new(keep_details: bool) -> Self {
        Self {
            queues: Default::default(),
            table: Table::with_room_for(0),
            details: keep_details.then(Box::default),
        }
    }

    #[inline]
    pub(super) fn len(&self, side: Side) -> usize {
        self.queues[side as usize].len as usize
    }

    #[inline]
    fn total(&self) -> usize {
        self.len(Side::Recent) + self.len(Side::Frequent)
    }

    #[inline]
    pub(super) fn weight(&self, side: Side) -> u128 {
        match self.details.as_ref().filter(|_| !PLAIN) {
            Some(details) => details[side as usize].weight,
            None => self.len(side) as u128,
        }
    }

    #[inline]
    pub(super) fn push(&mut self, side: Side, hash: KeyHash, ghost: Ghost) {
        if self.queues[side as usize].hashes.len() > PLACE_MASK as usize {
            self.forget_oldest(side);
        }
        if self.total() == self.table.room() {
            self.rebuild_table(self.total() + 1);
        }
        let queue = &mut self.queues[side as usize];
        self.table.insert(hash, queue.id(side as usize, queue.hashes.len()));
        push(&mut queue.hashes, hash.bits());
        queue.len += 1;
        if let Some(details) = self.details.as_mut().filter(|_| !PLAIN) {
            push(&mut details[side as usize].ghosts, ghost);
            details[side as usize].weight += u128::from(ghost.weight);
        }
    }

    /// Starts to fetch what `push` or `take` will need.
    #[inline(always)]
    pub(super) fn prefetch(&self, hash: KeyHash) {
        if self.total() != 0 {
            self.table.prefetch(hash);
        }
    }

    /// Removes the ghost of `hash`, if it has one.
    #[inline(always)]
    pub(super) fn take(&mut self, hash: KeyHash) -> Option<(Side, Ghost)> {
        if self.total() == 0 {
            return None;
        }
        let (side, offset) = self.table.find(hash, |candidate| {
            let side = if candidate.id >> SIDE_SHIFT == 0 { Side::Recent } else { Side::Frequent };
            let queue = &self.queues[side as usize];
            let offset = (candidate.id.wrapping_sub(queue.front) & PLACE_MASK) as usize;
            (queue.hashes[offset] == hash.bits()).then_some((side, offset))
        })?;
        Some((side, self.remove(side, offset)))
    }

    /// # Panics
    /// If the list is empty.
    #[inline]
    pub(super) fn forget_oldest(&mut self, side: Side) {
        self.remove(side, 0);
        if let Some(&next) = self.queues[side as usize].hashes.front() {
            self.table.prefetch(KeyHash::from_bits(next));
        }
    }

    #[inline]
    fn remove(&mut self, side: Side, offset: usize) -> Ghost {
        let side = side as usize;
        let queue = &mut self.queues[side];
        self.table.remove(KeyHash::from_bits(queue.hashes[offset]), queue.id(side, offset));
        queue.len -= 1;

        // The front of a queue is never a hole.
        let mut passed = 0;
        if offset == 0 {
            while passed == 0 || queue.hashes.front() == Some(&HOLE) {
                queue.hashes.pop_front();
                passed += 1;
            }
            queue.front = queue.front.wrapping_add(passed as u32);
        } else {
            queue.hashes[offset] = HOLE;
        }
        let plain = Ghost { weight: 1, history: History::default() };
        let ghost = self.details.as_mut().filter(|_| !PLAIN).map_or(plain, |details| {
            let ghost = details[side].ghosts[offset];
            details[side].ghosts.drain(..passed);
            details[side].weight -= u128::from(ghost.weight);
            ghost
        });

        let len = queue.len as usize;
        if queue.hashes.len() > len * 2 + 16 || queue.hashes.capacity() > len * 3 + 32 {
            self.compact(side);
        }
        ghost
    }

    /// Closes the holes in a queue, and gives back the memory that it does not need.
    #[cold]
    fn compact(&mut self, side: usize) {
        let queue = &mut self.queues[side];
        let room = queue.len as usize + queue.len as usize / 4 + 8;
        if let Some(details) = &mut self.details {
            let mut hashes = queue.hashes.iter();
            details[side].ghosts.retain(|_| hashes.next() != Some(&HOLE));
            details[side].ghosts.shrink_to(room);
        }
        let ghosts = queue.hashes.iter().enumerate().filter(|&(_, &hash)| hash != HOLE);
        for (new, (old, &hash)) in ghosts.enumerate().filter(|&(new, (old, _))| new != old) {
            self.table.replace(KeyHash::from_bits(hash), queue.id(side, old), queue.id(side, new));
        }
        queue.hashes.retain(|&hash| hash != HOLE);
        queue.hashes.shrink_to(room);
        if self.table.room() > self.total() * 8 + 32 {
            self.rebuild_table(self.total() * 2);
        }
    }

    #[cold]
    fn rebuild_table(&mut self, room: usize) {
        self.table = Table::with_room_for(room);
        for (side, queue) in self.queues.iter().enumerate() {
            for (offset, &hash) in
                queue.hashes.iter().enumerate().filter(|(_, hash)| **hash != HOLE)
            {
                self.table.insert(KeyHash::from_bits(hash), queue.id(side, offset));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ghosts_are_found_across_the_wrap_of_their_places() {
        for front in [PLACE_MASK - 50, u32::MAX - 50] {
            let mut ghosts = Ghosts::<false>::new(true);
            ghosts.queues[1].front = front;
            let ghost = |key| Ghost { weight: key, history: History::default() };
            (0..200).for_each(|key| ghosts.push(Side::Frequent, KeyHash::mix(key), ghost(key)));
            ghosts.forget_oldest(Side::Frequent);
            assert_eq!(ghosts.take(KeyHash::mix(0)), None);
            // Odd keys first, which leaves enough holes to force a compaction.
            for key in (1..200).step_by(2).chain((2..200).step_by(2)) {
                assert_eq!(ghosts.take(KeyHash::mix(key)), Some((Side::Frequent, ghost(key))));
            }
            assert_eq!((ghosts.total(), ghosts.weight(Side::Frequent)), (0, 0));
        }
    }
}
