//! Doubly linked lists of slot ids, threaded through one array. An id is in at most one.

use super::slot_vec::SlotVec;
use crate::raw::{SlotId, WritePrefetcher};

/// The list of pinned entries. Those below it are the policy's, from its coldest to its hottest.
pub(super) const PINNED: usize = 16;

const LIST_BITS: u32 = 5;
/// In place of a list, for an id that is in none.
const UNLINKED: u32 = (1 << LIST_BITS) - 1;

/// When an entry was last linked. It keeps the low 27 bits of the time.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Stamp(pub(super) u32);

impl Stamp {
    /// The greatest age. One beyond it wraps, and passes for young.
    pub(super) const MAX_AGE: u32 = u32::MAX >> LIST_BITS;

    pub(super) fn at(time: u64) -> Self {
        Self((time as u32) << LIST_BITS)
    }

    pub(super) fn age_at(self, time: u64) -> u32 {
        Self::at(time).0.wrapping_sub(self.0) >> LIST_BITS
    }
}

/// The outward link of a node at a list's end means nothing. Not keeping it saves writing a
/// neighbour's cache line each time an end is taken off.
#[derive(Clone, Copy)]
struct Node {
    older: SlotId,
    newer: SlotId,
    /// Its [`Stamp`], with its list in the low bits.
    tag: u32,
}

impl Default for Node {
    fn default() -> Self {
        Self { older: SlotId::default(), newer: SlotId::default(), tag: UNLINKED }
    }
}

/// The ends of one list, which mean nothing while it is empty.
#[derive(Clone, Copy, Default)]
struct List {
    oldest: SlotId,
    newest: SlotId,
    len: u32,
    weight: u64,
}

#[derive(Clone, Default)]
#[repr(C)]
pub(super) struct Lists {
    nodes: SlotVec<Node>,
    /// Empty if every entry weighs one. An id keeps its weight until it is reused.
    weights: SlotVec<u64>,
    is_weighted: bool,
    prefetcher: WritePrefetcher,
    lists: Ends,
}

/// Most shards use only the first two lists, so the others are allocated when one is written.
#[derive(Clone, Default)]
struct Ends([List; 2], Option<Box<[List; PINNED - 1]>>);

impl Ends {
    #[inline]
    fn get(&self, index: usize) -> List {
        if index < 2 {
            self.0[index]
        } else {
            self.1.as_ref().map_or(List::default(), |rest| rest[index - 2])
        }
    }

    fn get_mut(&mut self, index: usize) -> &mut List {
        if index < 2 { &mut self.0[index] } else { &mut self.rest()[index - 2] }
    }

    #[inline(never)]
    fn rest(&mut self) -> &mut [List] {
        &mut **self.1.get_or_insert_default()
    }
}

impl Lists {
    pub(super) fn new(is_weighted: bool) -> Self {
        Self { is_weighted, ..Self::default() }
    }

    pub(super) fn len(&self, list: usize) -> usize {
        self.lists.get(list).len as usize
    }

    /// Allocates the ends of every list, so that moving an entry for a hit need not.
    pub(super) fn reserve(&mut self) {
        self.lists.rest();
    }

    /// A bound on the length of all the lists together.
    pub(super) fn max_len(&self) -> usize {
        self.nodes.len()
    }

    pub(super) fn weight(&self, list: usize) -> u64 {
        self.lists.get(list).weight
    }

    pub(super) fn oldest(&self, list: usize) -> Option<SlotId> {
        (self.len(list) != 0).then_some(self.lists.get(list).oldest)
    }

    /// Which list `id` is in. Any id may be asked about.
    #[inline]
    pub(super) fn list_of(&self, id: SlotId) -> Option<usize> {
        let list = self.nodes.get(id)?.tag & UNLINKED;
        (list != UNLINKED).then_some(list as usize)
    }

    /// It holds for an entry that has just been unlinked, too.
    pub(super) fn stamp_of(&self, id: SlotId) -> Stamp {
        Stamp(self.nodes[id].tag & !UNLINKED)
    }

    pub(super) fn weight_of(&self, id: SlotId) -> u64 {
        self.weights.get(id).map_or(1, |&weight| weight)
    }

    /// For an id that is in no list.
    #[inline]
    pub(super) fn set_weight(&mut self, id: SlotId, weight: u64) {
        if self.is_weighted {
            self.weights.set(id, weight);
        }
    }

    /// Makes `id`, which is in no list, the newest of list `index`.
    #[inline]
    pub(super) fn push(&mut self, index: usize, id: SlotId, stamp: Stamp) {
        let (weight, list) = (self.weight_of(id), self.lists.get_mut(index));
        let older = std::mem::replace(&mut list.newest, id);
        self.prefetcher.fetch([self.nodes.address(older)]);
        match list.len {
            0 => list.oldest = id,
            _ => self.nodes[older].newer = id,
        }
        list.len += 1;
        list.weight += weight;
        self.nodes.set(id, Node { older, newer: id, tag: stamp.0 | index as u32 });
    }

    /// Takes `id` out of the list that it is in, and says which that was.
    #[inline(always)]
    pub(super) fn unlink(&mut self, id: SlotId) -> usize {
        let Node { older, newer, tag } = self.nodes[id];
        self.nodes[id].tag = tag | UNLINKED;
        let index = (tag & UNLINKED) as usize;
        let (weight, list) = (self.weight_of(id), self.lists.get_mut(index));
        list.len -= 1;
        list.weight -= weight;
        if list.oldest == id {
            list.oldest = newer;
        } else if list.newest == id {
            list.newest = older;
        } else {
            self.prefetcher.fetch([older, newer].map(|id| self.nodes.address(id)));
            self.nodes[older].newer = newer;
            self.nodes[newer].older = older;
        }
        index
    }

    /// Prefetches an entry's links and weight. Any id will do.
    #[inline]
    pub(super) fn prefetch(&self, id: SlotId) {
        self.prefetcher.fetch([self.nodes.address(id)]);
        if self.is_weighted {
            self.prefetcher.fetch([self.weights.address(id)]);
        }
    }

    /// The ids of `list`, newest first.
    pub(super) fn iter(&self, list: usize) -> impl Iterator<Item = SlotId> {
        let older = |&id: &SlotId| Some(self.nodes.get(id)?.older);
        std::iter::successors(Some(self.lists.get(list).newest), older).take(self.len(list))
    }

    /// Frees the room for ids from `limit` up, which are not in use.
    pub(super) fn shrink_to(&mut self, limit: usize) {
        self.nodes.shrink_to(limit);
        self.weights.shrink_to(limit);
    }
}
