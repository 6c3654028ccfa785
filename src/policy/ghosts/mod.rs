//! B1 and B2: the hashes of keys that were evicted lately.

mod index;
mod queue;

use std::mem;

use self::index::Index;
use self::queue::{Queue, Record};
use super::Side;
use super::loops::History;
use crate::raw::KeyHash;

/// A list is cut to this many before its queue grows, so that a position and a side fit in 32 bits.
const MAX_LEN: usize = 1 << 29;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Ghost {
    pub(super) weight: u64,
    pub(super) history: History,
}

/// The part of a list that only weights and loop resistance need.
#[derive(Default)]
struct Details {
    /// By position in the queue.
    ghosts: Box<[Ghost]>,
    /// Wider than a weight, as the ghosts together may outweigh the largest capacity.
    weight: u128,
}

/// `PLAIN` ghosts have no details, and do not look for them.
#[repr(C)]
pub(super) struct Ghosts<const PLAIN: bool> {
    queues: [Queue; 2],
    index: Index,
    details: Option<Box<[Details; 2]>>,
}

/// What the index keeps of a ghost.
#[inline(always)]
fn place(side: Side, position: usize) -> u32 {
    (position as u32) << 1 | side as u32
}

impl<const PLAIN: bool> Ghosts<PLAIN> {
    pub(super) fn new(keep_details: bool) -> Self {
        Self {
            queues: Default::default(),
            index: Index::with_room_for(0),
            details: keep_details.then(Box::default),
        }
    }

    #[inline(always)]
    pub(super) fn len(&self, side: Side) -> usize {
        self.queues[side as usize].len()
    }

    #[inline(always)]
    fn total(&self) -> usize {
        self.len(Side::Recent) + self.len(Side::Frequent)
    }

    #[inline(always)]
    pub(super) fn weight(&self, side: Side) -> u128 {
        match self.details.as_ref().filter(|_| !PLAIN) {
            Some(details) => details[side as usize].weight,
            None => self.len(side) as u128,
        }
    }

    #[inline(always)]
    fn details(&mut self, side: Side) -> Option<&mut Details> {
        self.details.as_mut().filter(|_| !PLAIN).map(|details| &mut details[side as usize])
    }

    #[inline(always)]
    pub(super) fn push(&mut self, side: Side, hash: KeyHash, ghost: Ghost) {
        if self.queues[side as usize].is_full() || self.total() == self.index.room() {
            self.grow(side);
        }
        let queue = &mut self.queues[side as usize];
        let position = queue.back();
        queue.push(position, Record::new(hash, self.index.insert(hash, place(side, position))));
        if let Some(details) = self.details(side) {
            details.ghosts[position] = ghost;
            details.weight += u128::from(ghost.weight);
        }
    }

    /// Starts to fetch what `push` or `take` will need.
    #[inline(always)]
    pub(super) fn prefetch(&self, hash: KeyHash) {
        self.index.prefetch(hash);
    }

    /// Starts to fetch what `forget_oldest` will need.
    #[inline(always)]
    pub(super) fn prefetch_oldest(&self, side: Side) {
        if let Some(hash) = self.queues[side as usize].peek() {
            self.index.prefetch(hash);
        }
        self.queues[side as usize].prefetch();
    }

    /// Removes the ghost of `hash`, if it has one.
    #[inline(always)]
    pub(super) fn take(&mut self, hash: KeyHash) -> Option<(Side, Ghost)> {
        let (side, position) = self.index.find(hash, |place| {
            let side = if place & 1 == 0 { Side::Recent } else { Side::Frequent };
            let position = place as usize >> 1;
            self.queues[side as usize].get(position).is_of(hash).then_some((side, position))
        })?;
        let record = self.queues[side as usize].take(position);
        Some((side, self.finish_removal(side, position, record)))
    }

    /// The list must not be empty.
    #[inline(always)]
    pub(super) fn forget_oldest(&mut self, side: Side) {
        let (position, record) = self.queues[side as usize].pop();
        self.finish_removal(side, position, record);
    }

    #[inline(always)]
    fn finish_removal(&mut self, side: Side, position: usize, record: Record) -> Ghost {
        self.index.remove(record.hash(), record.seat(), place(side, position));
        let ghost = self.details(side).map_or(Ghost { weight: 1, ..Ghost::default() }, |details| {
            details.weight -= u128::from(details.ghosts[position].weight);
            details.ghosts[position]
        });
        if self.queues[side as usize].capacity() > self.len(side) * 3 + 32 {
            self.shrink(side);
        }
        ghost
    }

    /// Makes room for one more ghost.
    #[cold]
    fn grow(&mut self, side: Side) {
        while self.len(side) >= MAX_LEN {
            self.forget_oldest(side);
        }
        let queue = &self.queues[side as usize];
        if queue.is_full() {
            // Doubling would leave half of a full cache's queue unused. But one that fills with
            // holes needs the slack, or it would be rebuilt too often.
            let slack = (2 * queue.holes()).clamp(queue.len() / 4, queue.len());
            self.rebuild_queue(side, slack);
        }
        if self.total() == self.index.room() {
            self.rebuild_index(self.total() + self.total() / 2);
        }
    }

    #[cold]
    fn shrink(&mut self, side: Side) {
        self.rebuild_queue(side, self.len(side) / 4);
        if self.index.room() > self.total() * 4 + 32 {
            self.rebuild_index(self.total() * 2);
        }
    }

    /// Moves a list to a queue that has no holes, and room for `slack` more.
    fn rebuild_queue(&mut self, side: Side, slack: usize) {
        let capacity = self.len(side) + slack + 8;
        let old = mem::replace(&mut self.queues[side as usize], Queue::with_capacity(capacity));
        if let Some(details) = self.details(side) {
            let kept = old.iter().map(|(position, _)| details.ghosts[position]);
            details.ghosts =
                kept.chain(std::iter::repeat(Ghost::default())).take(capacity).collect();
        }
        // Displaced ghosts are found by their places, which are about to be ambiguous.
        for (position, record) in old.iter().filter(|(_, record)| record.seat().is_displaced()) {
            self.index.remove(record.hash(), record.seat(), place(side, position));
        }
        for (_, record) in old.iter() {
            let (hash, seat) = (record.hash(), record.seat());
            let queue = &mut self.queues[side as usize];
            let (back, place) = (queue.back(), place(side, queue.back()));
            if seat.is_displaced() {
                queue.push(back, Record::new(hash, self.index.insert(hash, place)));
            } else {
                self.index.set_place(hash, seat, place);
                queue.push(back, record);
            }
        }
    }

    fn rebuild_index(&mut self, room: usize) {
        self.index = Index::with_room_for(room);
        for side in [Side::Recent, Side::Frequent] {
            self.queues[side as usize].update(|position, record| {
                let hash = record.hash();
                Record::new(hash, self.index.insert(hash, place(side, position)))
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    /// Checks a long random run against two plain queues. `hash` must keep keys apart.
    fn check_against_plain_queues(hash: fn(u64) -> KeyHash) {
        let mut ghosts = Ghosts::<false>::new(true);
        let mut plain = [VecDeque::new(), VecDeque::new()];
        let ghost = |key| Ghost { weight: key, ..Ghost::default() };
        for step in 0..40_000 {
            let random = KeyHash::mix(KeyHash::mix(step).bits()).bits() >> 8;
            let (key, side) =
                ((random >> 1) % 1_500, [Side::Recent, Side::Frequent][random as usize % 2]);
            let expected = [Side::Recent, Side::Frequent].into_iter().find_map(|side| {
                let queue = &mut plain[side as usize];
                let position = queue.iter().position(|&other| other == key)?;
                queue.remove(position).map(|key| (side, ghost(key)))
            });
            assert_eq!(ghosts.take(hash(key)), expected);
            ghosts.push(side, hash(key), ghost(key));
            let queue = &mut plain[side as usize];
            queue.push_back(key);
            // The bound swings, so that the queues and the index both grow and shrink.
            while queue.len() > [500, 3, 60][step as usize / 3_000 % 3] {
                queue.pop_front();
                ghosts.forget_oldest(side);
            }
            assert_eq!(ghosts.len(side), queue.len());
            assert_eq!(ghosts.weight(side), queue.iter().sum::<u64>().into());
        }
    }

    #[test]
    fn ghosts_behave_as_two_queues() {
        check_against_plain_queues(KeyHash::mix);
    }

    #[test]
    fn ghosts_behave_as_two_queues_when_all_share_the_last_bucket_and_a_tag() {
        check_against_plain_queues(|key| KeyHash::from_bits(u64::MAX << 24 | key << 8));
    }
}
