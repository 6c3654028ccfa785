//! The ghosts: the hashes of keys that were evicted lately, in lists that share one index.

mod index;
mod queue;

use std::mem;

use self::index::Index;
use self::queue::{Fingerprint, Queue};
use crate::policy::Side;
use crate::policy::lists::Stamp;
use crate::raw::KeyHash;

/// A list is cut to this many before its queue grows, so that a position and a list fit in 32 bits.
const MAX_LEN: usize = 1 << 28;
/// A queue or the index grows by this part of its length. Doubling would leave half of it unused
/// in a full cache.
const GROWTH_PART: usize = 8;
/// A queue or the index is rebuilt smaller once it has this many times the room that it needs, and
/// more than `SMALL` to spare.
const SPARSE: usize = 3;
const SMALL: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::policy) enum GhostList {
    B1,
    B2,
    /// Ghosts that are kept after B1 has forgotten them, under rules that do so.
    Far,
}

impl GhostList {
    const ALL: [Self; 3] = [Self::B1, Self::B2, Self::Far];

    /// The side that its keys were evicted from.
    pub(super) fn side(self) -> Side {
        if self == Self::B2 { Side::Frequent } else { Side::Recent }
    }
}

impl From<Side> for GhostList {
    fn from(side: Side) -> Self {
        if side == Side::Recent { Self::B1 } else { Self::B2 }
    }
}

/// Where a ghost is. It is good until the lists next change.
#[derive(Clone, Copy)]
pub(in crate::policy) struct Ghost {
    pub(super) list: GhostList,
    position: usize,
}

impl Ghost {
    /// What the index keeps of it.
    fn pack(self) -> u32 {
        (self.position as u32) << 2 | self.list as u32
    }

    fn unpack(packed: u32) -> Self {
        Self { list: GhostList::ALL[packed as usize & 3], position: packed as usize >> 2 }
    }
}

#[derive(Clone)]
#[repr(C)]
pub(in crate::policy) struct Ghosts {
    /// How many more ghosts the index has room for.
    vacancies: usize,
    index: Index,
    is_stamped: bool,
    is_weighted: bool,
    queues: [Queue; 3],
}

impl Ghosts {
    /// Weighted ghosts are always stamped, as they are forgotten by age.
    pub(super) fn new(is_stamped: bool, is_weighted: bool) -> Self {
        Self {
            vacancies: 0,
            index: Index::with_room_for(0),
            is_stamped: is_stamped || is_weighted,
            is_weighted,
            queues: Default::default(),
        }
    }

    /// Forgets every ghost, and frees their memory.
    pub(super) fn clear(&mut self) {
        *self = Self::new(self.is_stamped, self.is_weighted);
    }

    pub(super) fn is_weighted(&self) -> bool {
        self.is_weighted
    }

    #[inline]
    fn queue(&self, list: impl Into<GhostList>) -> &Queue {
        &self.queues[list.into() as usize]
    }

    #[inline]
    pub(super) fn len(&self, list: impl Into<GhostList>) -> usize {
        self.queue(list).len()
    }

    /// The length of all the lists together.
    pub(super) fn total(&self) -> usize {
        self.queues.iter().map(Queue::len).sum()
    }

    #[inline]
    pub(super) fn weight(&self, side: Side) -> u128 {
        self.queue(side).weight()
    }

    #[inline(always)]
    pub(super) fn push(&mut self, list: GhostList, hash: KeyHash, weight: u64, stamp: Stamp) {
        if self.queue(list).is_full() || self.vacancies == 0 {
            self.grow(list);
        }
        self.vacancies -= 1;
        let queue = &mut self.queues[list as usize];
        let seat = self.index.insert(hash, Ghost { list, position: queue.back() }.pack());
        queue.push(Fingerprint::new(hash, seat), weight, stamp);
    }

    /// With a chance of one in `period`, adds the oldest ghost of `from` to `to`. The caller then
    /// forgets it in `from`. The draw is by hash and stamp, so it differs each time a key has a ghost.
    pub(super) fn sample_oldest(&mut self, from: GhostList, to: GhostList, period: u64) {
        let (queue, Some(at)) = (self.queue(from), self.queue(from).oldest()) else { return };
        let (hash, weight, stamp) = (queue.get(at).hash(), queue.weight_at(at), queue.stamp(at));
        let draw = KeyHash::mix(hash.bits() >> 8 ^ u64::from(stamp.age_at(0))).bits() >> 32;
        if draw % period == 0 {
            self.push(to, hash, weight, stamp);
        }
    }

    /// Prefetches the bucket that `push` or `find` will need.
    #[inline]
    pub(super) fn prefetch(&self, hash: KeyHash) {
        self.index.prefetch(hash);
    }

    /// Prefetches the bucket that `forget_oldest` will need.
    #[inline]
    pub(super) fn prefetch_oldest(&self, side: Side) {
        if let Some(hash) = self.queue(side).peek() {
            self.index.prefetch(hash);
        }
    }

    #[inline]
    pub(super) fn find(&self, hash: KeyHash) -> Option<Ghost> {
        self.index.find(hash, |packed| {
            let ghost = Ghost::unpack(packed);
            self.queue(ghost.list).get(ghost.position).is_of(hash).then_some(ghost)
        })
    }

    pub(super) fn weight_of(&self, ghost: Ghost) -> u64 {
        self.queue(ghost.list).weight_at(ghost.position)
    }

    /// How far down its list a ghost is, from 0 at the newest end to 1 at the oldest.
    pub(super) fn depth_of(&self, ghost: Ghost) -> f64 {
        self.queue(ghost.list).depth(ghost.position)
    }

    /// The stamp that its entry had. The ghosts must be stamped.
    pub(super) fn stamp_of(&self, ghost: Ghost) -> Stamp {
        self.queue(ghost.list).stamp(ghost.position)
    }

    /// Likewise, for the oldest of a list.
    #[inline]
    pub(super) fn oldest_stamp(&self, side: Side) -> Option<Stamp> {
        let queue = self.queue(side);
        queue.oldest().map(|position| queue.stamp(position))
    }

    /// Notes that the ghost's key was asked for. False if that was noted before.
    pub(super) fn count(&mut self, Ghost { list, position }: Ghost) -> bool {
        let queue = &mut self.queues[list as usize];
        let is_first = !queue.get(position).is_counted();
        queue.mark_counted(position);
        is_first
    }

    /// Returns the ghost's weight.
    #[inline(always)]
    pub(super) fn remove(&mut self, ghost: Ghost) -> u64 {
        let (fingerprint, weight) = self.queues[ghost.list as usize].take(ghost.position);
        self.index.remove(fingerprint.hash(), fingerprint.seat(), ghost.pack());
        self.vacancies += 1;
        weight
    }

    /// Returns the ghost's weight, or zero if the list is empty.
    #[inline(always)]
    pub(super) fn forget_oldest(&mut self, list: GhostList) -> u64 {
        let Some(position) = self.queue(list).oldest() else { return 0 };
        self.remove(Ghost { list, position })
    }

    /// Frees memory if a list is much shorter than it was.
    pub(super) fn shrink_if_sparse(&mut self) {
        for list in GhostList::ALL {
            if self.queue(list).capacity() > SPARSE * self.len(list) + SMALL {
                self.rebuild_queue(list, self.len(list) / GROWTH_PART);
                if self.index.room() > SPARSE * self.total() + SMALL {
                    self.rebuild_index();
                }
            }
        }
    }

    /// Makes room for one more ghost.
    #[cold]
    fn grow(&mut self, list: GhostList) {
        while self.len(list) >= MAX_LEN {
            self.forget_oldest(list);
        }
        let queue = self.queue(list);
        if queue.is_full() {
            // One that fills with holes needs more slack, or it would be rebuilt too often.
            let slack = (2 * queue.holes()).clamp(queue.len() / GROWTH_PART, queue.len());
            self.rebuild_queue(list, slack);
        }
        if self.vacancies == 0 {
            self.rebuild_index();
        }
    }

    /// Moves a list to a queue that has no holes, and room for `slack` more.
    #[cold]
    fn rebuild_queue(&mut self, list: GhostList, slack: usize) {
        let new = Queue::with_room_for(self.len(list) + slack, self.is_stamped, self.is_weighted);
        let queue = &mut self.queues[list as usize];
        let old = mem::replace(queue, new);
        // Displaced ghosts are found by their positions, which are about to be ambiguous.
        for (position, ghost) in old.iter().filter(|(_, ghost)| ghost.seat().is_displaced()) {
            self.index.remove(ghost.hash(), ghost.seat(), Ghost { list, position }.pack());
        }
        for (position, mut ghost) in old.iter() {
            let packed = Ghost { list, position: queue.back() }.pack();
            if ghost.seat().is_displaced() {
                ghost = ghost.with_seat(self.index.insert(ghost.hash(), packed));
            } else {
                self.index.update(ghost.hash(), ghost.seat(), packed);
            }
            queue.push(ghost, old.weight_at(position), old.stamp(position));
        }
    }

    #[cold]
    fn rebuild_index(&mut self) {
        self.index = Index::with_room_for(self.total() + self.total() / GROWTH_PART);
        self.vacancies = self.index.room() - self.total();
        for list in GhostList::ALL {
            self.queues[list as usize].update(|position, ghost| {
                ghost.with_seat(self.index.insert(ghost.hash(), Ghost { list, position }.pack()))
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
        let mut ghosts = Ghosts::new(true, true);
        let mut plain = [VecDeque::new(), VecDeque::new()];
        for step in 0..40_000 {
            let random = KeyHash::mix(KeyHash::mix(step).bits()).bits() >> 8;
            let (key, side) =
                ((random >> 1) % 1_500, [Side::Recent, Side::Frequent][random as usize % 2]);
            let expected = [Side::Recent, Side::Frequent].into_iter().find_map(|side| {
                let queue = &mut plain[side as usize];
                let position = queue.iter().position(|&other| other == key)?;
                queue.remove(position).map(|key| (side, key, Stamp::at(key)))
            });
            let found = ghosts.find(hash(key));
            let details =
                |ghost: Ghost| (ghost.list.side(), ghosts.weight_of(ghost), ghosts.stamp_of(ghost));
            assert_eq!(found.map(details), expected);
            found.into_iter().for_each(|ghost| _ = ghosts.remove(ghost));
            ghosts.push(side.into(), hash(key), key, Stamp::at(key));
            let queue = &mut plain[side as usize];
            queue.push_back(key);
            // The bound swings, so that the queues and the index both grow and shrink.
            while queue.len() > [500, 3, 60][step as usize / 3_000 % 3] {
                queue.pop_front();
                ghosts.forget_oldest(side.into());
            }
            ghosts.shrink_if_sparse();
            assert_eq!(ghosts.len(side), queue.len());
            assert_eq!(ghosts.weight(side), queue.iter().sum::<u64>().into());
            assert_eq!(ghosts.oldest_stamp(side), queue.front().map(|&key| Stamp::at(key)));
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
