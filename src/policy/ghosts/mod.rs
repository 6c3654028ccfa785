//! B1 and B2: the hashes of keys that were evicted lately.

mod index;
mod queue;

use std::mem;

use self::index::Index;
use self::queue::{Queue, Record};
use super::admission::Side;
use crate::raw::{KeyHash, prefetch};

/// A list is cut to this many before its queue grows, so that a position and a side fit in 32 bits.
const MAX_LEN: usize = 1 << 29;

/// A ghost that was looked up. It is good until the lists next change.
#[derive(Clone, Copy)]
pub(super) struct Ghost {
    pub(super) side: Side,
    position: usize,
}

/// The part of a list that only weights and loop resistance need, by position in the queue.
#[derive(Default)]
struct Details {
    /// Wider than a weight, as the ghosts together may outweigh the largest capacity.
    total: u128,
    /// The stamp that each entry had when it was evicted.
    stamps: Box<[u32]>,
    /// Empty if every entry weighs one.
    weights: Box<[u64]>,
}

impl Details {
    #[inline]
    fn weight(&self, position: usize) -> u64 {
        self.weights.get(position).map_or(1, |&weight| weight)
    }
}

#[repr(C)]
pub(super) struct Ghosts {
    queues: [Queue; 2],
    /// How many more ghosts the index has room for.
    vacancies: usize,
    index: Index,
    details: Option<Box<[Details; 2]>>,
    is_weighted: bool,
}

/// What the index keeps of a ghost.
#[inline]
fn place(side: Side, position: usize) -> u32 {
    (position as u32) << 1 | side as u32
}

impl Ghosts {
    pub(super) fn new(is_stamped: bool, is_weighted: bool) -> Self {
        Self {
            queues: Default::default(),
            vacancies: 0,
            index: Index::with_room_for(0),
            details: (is_stamped || is_weighted).then(Box::default),
            is_weighted,
        }
    }

    #[inline]
    pub(super) fn has_details(&self) -> bool {
        self.details.is_some()
    }

    #[inline]
    pub(super) fn is_weighted(&self) -> bool {
        self.is_weighted
    }

    #[inline]
    pub(super) fn len(&self, side: Side) -> usize {
        self.queues[side as usize].len()
    }

    #[inline]
    fn total(&self) -> usize {
        self.len(Side::Recent) + self.len(Side::Frequent)
    }

    #[inline]
    pub(super) fn weight(&self, side: Side) -> u128 {
        self.details(side).map_or(self.len(side) as u128, |details| details.total)
    }

    #[inline]
    fn details(&self, side: Side) -> Option<&Details> {
        self.details.as_ref().map(|details| &details[side as usize])
    }

    #[inline]
    fn details_mut(&mut self, side: Side) -> Option<&mut Details> {
        self.details.as_mut().map(|details| &mut details[side as usize])
    }

    #[inline(always)]
    pub(super) fn push(&mut self, side: Side, hash: KeyHash, weight: u64, stamp: u32) {
        if self.queues[side as usize].is_full() || self.vacancies == 0 {
            self.grow(side);
        }
        self.vacancies -= 1;
        let queue = &mut self.queues[side as usize];
        let position = queue.back();
        queue.push(Record::new(hash, self.index.insert(hash, place(side, position))));
        if let Some(details) = self.details_mut(side) {
            details.total += u128::from(weight);
            details.stamps[position] = stamp;
            if let Some(kept) = details.weights.get_mut(position) {
                *kept = weight;
            }
        }
    }

    /// Starts to fetch what `push` or `find` will need.
    #[inline]
    pub(super) fn prefetch(&self, hash: KeyHash) {
        self.index.prefetch(hash);
    }

    /// Starts to fetch both ends of a list.
    #[inline]
    pub(super) fn prefetch_ends(&self, side: Side) {
        let queue = &self.queues[side as usize];
        for end in queue.ends() {
            queue.prefetch(end);
            if let Some(details) = self.details(side) {
                prefetch(details.stamps.as_ptr().wrapping_add(end));
                prefetch(details.weights.as_ptr().wrapping_add(end));
            }
        }
    }

    /// Starts to fetch the bucket that `forget_oldest` will need.
    #[inline]
    pub(super) fn prefetch_oldest(&self, side: Side) {
        if let Some(hash) = self.queues[side as usize].peek() {
            self.index.prefetch(hash);
        }
    }

    #[inline]
    pub(super) fn find(&self, hash: KeyHash) -> Option<Ghost> {
        self.index.find(hash, |place| {
            let side = if place & 1 == 0 { Side::Recent } else { Side::Frequent };
            let position = place as usize >> 1;
            self.queues[side as usize].get(position).is_of(hash).then_some(Ghost { side, position })
        })
    }

    pub(super) fn weight_of(&self, ghost: Ghost) -> u64 {
        self.details(ghost.side).map_or(1, |details| details.weight(ghost.position))
    }

    /// How far down its list a ghost is, from 0 at the newest end to 1 at the oldest.
    pub(super) fn depth_of(&self, ghost: Ghost) -> f64 {
        self.queues[ghost.side as usize].depth(ghost.position)
    }

    /// `None` if ghosts are not stamped.
    pub(super) fn stamp_of(&self, ghost: Ghost) -> Option<u32> {
        Some(self.details(ghost.side)?.stamps[ghost.position])
    }

    /// Likewise, for the oldest of a list.
    pub(super) fn oldest_stamp(&mut self, side: Side) -> Option<u32> {
        let stamps = &self.details.as_ref()?[side as usize].stamps;
        Some(stamps[self.queues[side as usize].oldest()?])
    }

    /// Notes that the ghost's key was asked for. False if that was noted before.
    #[inline]
    pub(super) fn count(&mut self, Ghost { side, position }: Ghost) -> bool {
        let queue = &mut self.queues[side as usize];
        let is_first = !queue.get(position).is_counted();
        queue.mark_counted(position);
        is_first
    }

    pub(super) fn remove(&mut self, Ghost { side, position }: Ghost) {
        let record = self.queues[side as usize].take(position);
        self.finish_removal(side, position, record);
    }

    /// The list must not be empty.
    #[inline(always)]
    pub(super) fn forget_oldest(&mut self, side: Side) {
        let (position, record) = self.queues[side as usize].pop();
        self.finish_removal(side, position, record);
    }

    #[inline(always)]
    fn finish_removal(&mut self, side: Side, position: usize, record: Record) {
        self.index.remove(record.hash(), record.seat(), place(side, position));
        self.vacancies += 1;
        if let Some(details) = self.details_mut(side) {
            details.total -= u128::from(details.weight(position));
        }
    }

    /// Gives memory back if a list is much shorter than it was.
    #[inline]
    pub(super) fn shrink_if_sparse(&mut self) {
        for side in Side::BOTH {
            if self.queues[side as usize].capacity() > self.len(side) * 3 + 32 {
                self.shrink(side);
            }
        }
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
        if self.vacancies == 0 {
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
        let weights = if self.is_weighted { capacity } else { 0 };
        if let Some(details) = self.details_mut(side) {
            details.stamps = compact(&old, &details.stamps, capacity);
            details.weights = compact(&old, &details.weights, weights);
        }
        // Displaced ghosts are found by their places, which are about to be ambiguous.
        for (position, record) in old.iter().filter(|(_, record)| record.seat().is_displaced()) {
            self.index.remove(record.hash(), record.seat(), place(side, position));
        }
        for (_, record) in old.iter() {
            let (hash, seat) = (record.hash(), record.seat());
            let queue = &mut self.queues[side as usize];
            let place = place(side, queue.back());
            if seat.is_displaced() {
                queue.push(record.with_seat(self.index.insert(hash, place)));
            } else {
                self.index.set_place(hash, seat, place);
                queue.push(record);
            }
        }
    }

    fn rebuild_index(&mut self, room: usize) {
        self.index = Index::with_room_for(room);
        self.vacancies = self.index.room() - self.total();
        for side in [Side::Recent, Side::Frequent] {
            self.queues[side as usize].update(|position, record| {
                record.with_seat(self.index.insert(record.hash(), place(side, position)))
            });
        }
    }
}

/// `len` values, starting with those that `values` has for the ghosts of `queue`, oldest first.
fn compact<T: Copy + Default>(queue: &Queue, values: &[T], len: usize) -> Box<[T]> {
    let mut compacted = vec![T::default(); len];
    for (kept, (position, _)) in compacted.iter_mut().zip(queue.iter()) {
        *kept = values[position];
    }
    compacted.into()
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    /// Checks a long random run against two plain queues. `hash` must keep keys apart.
    fn check_against_plain_queues(hash: fn(u64) -> KeyHash) {
        let mut ghosts = Ghosts::new(true, true);
        let mut plain = [VecDeque::new(), VecDeque::new()];
        for step in 0..40_000 {
            let random = KeyHash::mix(KeyHash::mix(step).bits()).bits() >> 8;
            let (key, side) =
                ((random >> 1) % 1_500, [Side::Recent, Side::Frequent][random as usize % 2]);
            let expected = [Side::Recent, Side::Frequent].into_iter().find_map(|side| {
                let queue = &mut plain[side as usize];
                let position = queue.iter().position(|&other| other == key)?;
                queue.remove(position).map(|key| (side, key, Some(key as u32)))
            });
            let found = ghosts.find(hash(key));
            let details =
                |ghost: Ghost| (ghost.side, ghosts.weight_of(ghost), ghosts.stamp_of(ghost));
            assert_eq!(found.map(details), expected);
            found.into_iter().for_each(|ghost| ghosts.remove(ghost));
            ghosts.push(side, hash(key), key, key as u32);
            let queue = &mut plain[side as usize];
            queue.push_back(key);
            // The bound swings, so that the queues and the index both grow and shrink.
            while queue.len() > [500, 3, 60][step as usize / 3_000 % 3] {
                queue.pop_front();
                ghosts.forget_oldest(side);
            }
            ghosts.shrink_if_sparse();
            assert_eq!(ghosts.len(side), queue.len());
            assert_eq!(ghosts.weight(side), queue.iter().sum::<u64>().into());
            assert_eq!(ghosts.oldest_stamp(side), queue.front().map(|&key| key as u32));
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
