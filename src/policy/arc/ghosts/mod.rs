//! The ghosts: the hashes of keys that were evicted lately, in lists that share one index.

mod index;
mod queue;

use self::index::Index;
use self::queue::Queue;
pub(super) use self::queue::{Detail, Ghost};
use crate::policy::Side;
use crate::raw::{KeyHash, WritePrefetcher};

/// A list is cut to this many before its queue grows, so that a [`GhostId`] fits in 32 bits.
const MAX_LEN: usize = 1 << 25;
/// The index grows by this part of its length, and a queue by twice that, as it also collects holes.
/// Doubling would leave half of either unused in a full cache.
const GROWTH_PART: usize = 8;
/// A queue grows by this many at least, so that a short one is not rebuilt for every few ghosts.
const LEAST_GROWTH: usize = 12;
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
pub(in crate::policy) struct GhostId(u32);

impl GhostId {
    fn new(list: GhostList, queue: &Queue, position: u32) -> Self {
        Self(position << 3 | u32::from(queue.generation) << 2 | list as u32)
    }

    pub(super) fn list(self) -> GhostList {
        GhostList::ALL[self.0 as usize & 3]
    }

    fn position(self) -> u32 {
        self.0 >> 3
    }
}

#[derive(Clone)]
#[repr(C)]
pub(in crate::policy) struct Ghosts {
    index: Index,
    /// How many more ghosts the index has room for.
    vacancies: u32,
    prefetcher: WritePrefetcher,
    queues: [Queue; 3],
}

impl Ghosts {
    pub(super) fn new(detail: Detail) -> Self {
        let queues = GhostList::ALL.map(|_| Queue::with_room_for(0, detail));
        Self {
            index: Index::with_room_for(0),
            vacancies: 0,
            prefetcher: Default::default(),
            queues,
        }
    }

    /// Forgets every ghost, and frees their memory.
    pub(super) fn clear(&mut self) {
        *self = Self::new(self.queues[0].detail.min(Detail::Weight));
    }

    pub(super) fn is_weighted(&self) -> bool {
        self.queues[0].detail >= Detail::Weight
    }

    pub(super) fn is_stamped(&self) -> bool {
        self.queues[0].detail != Detail::Hash
    }

    fn queue(&self, list: impl Into<GhostList>) -> &Queue {
        &self.queues[list.into() as usize]
    }

    pub(super) fn len(&self, list: impl Into<GhostList>) -> usize {
        self.queue(list).len()
    }

    /// The length of all the lists together.
    pub(super) fn total(&self) -> usize {
        self.queues.iter().map(Queue::len).sum()
    }

    pub(super) fn weight(&self, side: Side) -> u128 {
        self.queue(side).weight()
    }

    #[inline(always)]
    pub(super) fn push(&mut self, list: GhostList, ghost: Ghost) {
        let queue = self.queue(list);
        if queue.is_full() || queue.is_too_narrow_for(ghost) || self.vacancies == 0 {
            self.grow(list, ghost);
        }
        self.vacancies -= 1;
        let position = self.queues[list as usize].push(ghost);
        self.index.insert(ghost.hash, GhostId::new(list, self.queue(list), position).0);
    }

    /// Prefetches the buckets of `hashes` and of the oldest ghost of `side`, and the record that the next
    /// `push` to `side` writes.
    #[inline]
    pub(super) fn prefetch(&self, side: Side, hashes: [KeyHash; 2]) {
        self.prefetcher.fetch(hashes.map(|hash| self.index.address(hash)));
        self.prefetcher.fetch([self.queue(side).back_address()]);
        self.oldest(side).inspect(|it| self.prefetcher.fetch([self.index.address(it.hash)]));
    }

    pub(super) fn find(&self, hash: KeyHash) -> Option<GhostId> {
        self.index.find(hash, |id| self.get(GhostId(id)).hash == hash).map(GhostId)
    }

    pub(super) fn get(&self, id: GhostId) -> Ghost {
        self.queue(id.list()).get(id.position())
    }

    pub(super) fn oldest(&self, side: Side) -> Option<Ghost> {
        self.queue(side).oldest().map(|position| self.queue(side).get(position))
    }

    /// How far down its list a ghost is, from 0 at the newest end to 1 at the oldest.
    pub(super) fn depth_of(&self, id: GhostId) -> f64 {
        self.queue(id.list()).depth(id.position())
    }

    /// Notes that the ghost's key was asked for. False if that was noted before.
    pub(super) fn count(&mut self, id: GhostId) -> bool {
        let queue = &mut self.queues[id.list() as usize];
        let is_first = !queue.is_counted(id.position());
        queue.mark_counted(id.position());
        is_first
    }

    #[inline(always)]
    pub(super) fn remove(&mut self, id: GhostId) -> Ghost {
        let ghost = self.queues[id.list() as usize].take(id.position());
        self.index.remove(ghost.hash, id.0);
        self.vacancies += 1;
        ghost
    }

    #[inline(always)]
    pub(super) fn forget_oldest(&mut self, list: GhostList) -> Option<Ghost> {
        let queue = self.queue(list);
        Some(self.remove(GhostId::new(list, queue, queue.oldest()?)))
    }

    /// Frees memory if a list is much shorter than it was.
    pub(super) fn shrink_if_sparse(&mut self) {
        for list in GhostList::ALL {
            if self.queue(list).capacity() > SPARSE * self.len(list) + SMALL {
                self.rebuild_queue(list, self.len(list) / GROWTH_PART, self.queue(list).detail);
                if self.index.room() > SPARSE * self.total() + SMALL {
                    self.rebuild_index();
                }
            }
        }
    }

    /// Makes room for one more ghost.
    #[cold]
    fn grow(&mut self, list: GhostList, ghost: Ghost) {
        while self.len(list) >= MAX_LEN {
            self.forget_oldest(list);
        }
        let queue = self.queue(list);
        let detail = if queue.is_too_narrow_for(ghost) { Detail::WideWeight } else { queue.detail };
        if queue.is_full() || detail != queue.detail {
            // One that fills with holes needs more slack, or it would be rebuilt too often.
            let slack = (2 * queue.holes()).clamp(2 * (queue.len() / GROWTH_PART), queue.len());
            self.rebuild_queue(list, slack.max(LEAST_GROWTH), detail);
        }
        if self.vacancies == 0 {
            self.rebuild_index();
        }
    }

    /// Moves a list to a queue that has no holes, and room for `slack` more.
    #[cold]
    fn rebuild_queue(&mut self, list: GhostList, slack: usize, detail: Detail) {
        let old = &self.queues[list as usize];
        let mut new = Queue::with_room_for(old.len() + slack, detail);
        new.generation = !old.generation;
        for from in old.positions() {
            let ghost = old.get(from);
            let to = new.push(ghost);
            if old.is_counted(from) {
                new.mark_counted(to);
            }
            let [from, to] = [GhostId::new(list, old, from), GhostId::new(list, &new, to)];
            self.index.replace(ghost.hash, from.0, to.0);
        }
        self.queues[list as usize] = new;
    }

    #[cold]
    fn rebuild_index(&mut self) {
        self.index = Index::with_room_for(self.total() + self.total() / GROWTH_PART);
        self.vacancies = (self.index.room() - self.total()) as u32;
        for (list, queue) in GhostList::ALL.into_iter().zip(&self.queues) {
            for position in queue.positions() {
                self.index.insert(queue.get(position).hash, GhostId::new(list, queue, position).0);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;
    use crate::policy::lists::Stamp;

    /// Checks a long random run against two plain queues. `hash` must keep keys apart.
    fn check_against_plain_queues(hash: fn(u64) -> KeyHash) {
        let mut ghosts = Ghosts::new(Detail::Weight);
        let ghost = |key| Ghost { hash: hash(key), stamp: Stamp::at(key), weight: key << 22 };
        let mut plain = [VecDeque::new(), VecDeque::new()];
        for step in 0..40_000 {
            let random = KeyHash::mix(KeyHash::mix(step).bits()).bits() >> 8;
            let (key, side) =
                ((random >> 1) % 1_500, [Side::Recent, Side::Frequent][random as usize % 2]);
            let expected = [Side::Recent, Side::Frequent].into_iter().find_map(|side| {
                let queue = &mut plain[side as usize];
                let position = queue.iter().position(|&other| other == key)?;
                queue.remove(position).map(|key| (side, ghost(key)))
            });
            let found = ghosts.find(hash(key));
            assert_eq!(found.map(|id| (id.list().side(), ghosts.remove(id))), expected);
            ghosts.push(side.into(), ghost(key));
            let queue = &mut plain[side as usize];
            queue.push_back(key);
            // The bound swings, so that the queues and the index both grow and shrink.
            while queue.len() > [500, 3, 60][step as usize / 3_000 % 3] {
                queue.pop_front();
                ghosts.forget_oldest(side.into());
            }
            ghosts.shrink_if_sparse();
            assert_eq!(ghosts.len(side), queue.len());
            assert_eq!(ghosts.weight(side), (queue.iter().sum::<u64>() << 22).into());
            assert_eq!(ghosts.oldest(side), queue.front().copied().map(ghost));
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
