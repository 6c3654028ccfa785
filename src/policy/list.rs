//! Doubly linked lists of slot ids, threaded through one array, and side arrays to go with them.

use std::ops::{Index, IndexMut};

use crate::raw::{SlotId, WritePrefetcher, prefetch};

const NIL: u32 = u32::MAX;

/// One `T` for each slot id.
pub(crate) struct SlotVec<T>(Vec<T>);

impl<T> Default for SlotVec<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Clone + Default> SlotVec<T> {
    #[inline]
    pub(crate) fn set(&mut self, id: SlotId, value: T) {
        match self.0.get_mut(id.index()) {
            Some(place) => *place = value,
            None => self.grow_and_set(id, value),
        }
    }

    /// Grows by a quarter, and a long array by a sixteenth. Doubling would leave up to half of a full
    /// cache's array unused.
    #[cold]
    fn grow_and_set(&mut self, id: SlotId, value: T) {
        let len = id.index() + (id.index() / 4).min(256).max(id.index() / 16) + 8;
        self.0.reserve_exact(len - self.0.len());
        self.0.resize(len, T::default());
        self.0[id.index()] = value;
    }

    /// Forgets the ids from `limit` up.
    pub(crate) fn shrink_to(&mut self, limit: usize) {
        self.0.truncate(limit);
        self.0.shrink_to_fit();
    }

    /// Starts to fetch the value of `id`. Any id will do.
    #[inline]
    fn prefetch(&self, id: SlotId) {
        prefetch(self.0.as_ptr().wrapping_add(id.index()));
    }
}

impl<T> Index<SlotId> for SlotVec<T> {
    type Output = T;

    #[inline]
    fn index(&self, id: SlotId) -> &T {
        &self.0[id.index()]
    }
}

impl<T> IndexMut<SlotId> for SlotVec<T> {
    #[inline]
    fn index_mut(&mut self, id: SlotId) -> &mut T {
        &mut self.0[id.index()]
    }
}

/// The weight of each entry. It holds for a retired one too, until its slot is reused.
pub(crate) struct Weights {
    /// Empty unless it `is_weighted`.
    weights: SlotVec<u64>,
    is_weighted: bool,
}

impl Weights {
    pub(crate) fn new(is_weighted: bool) -> Self {
        Self { weights: SlotVec::default(), is_weighted }
    }

    #[inline]
    pub(crate) fn of(&self, id: SlotId) -> u64 {
        if self.is_weighted { self.weights[id] } else { 1 }
    }

    #[inline]
    pub(crate) fn prefetch(&self, id: SlotId) {
        if self.is_weighted {
            self.weights.prefetch(id);
        }
    }

    #[inline]
    pub(crate) fn set(&mut self, id: SlotId, weight: u64) {
        if self.is_weighted {
            self.weights.set(id, weight);
        }
    }

    pub(crate) fn shrink_to(&mut self, limit: usize) {
        self.weights.shrink_to(limit);
    }
}

/// The ends of one list.
#[derive(Clone, Copy)]
#[repr(align(16))]
pub(crate) struct List {
    oldest: u32,
    newest: u32,
    len: u32,
}

impl List {
    pub(crate) const EMPTY: Self = Self { oldest: NIL, newest: NIL, len: 0 };

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len as usize
    }

    #[inline]
    pub(crate) fn oldest(&self) -> Option<SlotId> {
        some(self.oldest)
    }
}

#[inline]
fn some(id: u32) -> Option<SlotId> {
    (id != NIL).then_some(SlotId::new(id))
}

/// The bit of [`Node::older`] that tells which of two lists the node is in.
const SECOND_LIST: u32 = 1 << 31;

/// The outward link of a node at a list's end means nothing. Not keeping it saves writing a
/// neighbour's cache line each time an end is taken off.
#[derive(Clone, Copy)]
#[repr(align(8))]
struct Node {
    older: u32,
    /// `NIL` if the node is in no list.
    newer: u32,
}

impl Node {
    #[inline]
    fn older(self) -> SlotId {
        SlotId::new(self.older & !SECOND_LIST)
    }

    #[inline]
    fn newer(self) -> SlotId {
        SlotId::new(self.newer)
    }
}

impl Default for Node {
    fn default() -> Self {
        Self { older: NIL, newer: NIL }
    }
}

/// The links of a family of lists: two at most, unless it has `MANY`. An id is in at most one.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Links<const MANY: bool = false> {
    nodes: SlotVec<Node>,
    prefetcher: WritePrefetcher,
    /// Which list each id is in, if there are `MANY`.
    lists: SlotVec<u16>,
}

impl<const MANY: bool> Links<MANY> {
    /// Which list `id` is in. Any id may be asked about.
    #[inline]
    pub(crate) fn list_of(&self, id: SlotId) -> Option<usize> {
        let node = *self.nodes.0.get(id.index()).filter(|node| node.newer != NIL)?;
        Some(self.list_holding(id, node))
    }

    #[inline]
    fn list_holding(&self, id: SlotId, node: Node) -> usize {
        if MANY { self.lists[id].into() } else { usize::from(node.older & SECOND_LIST != 0) }
    }

    /// Makes `id`, which is in no list, the newest of `lists[index]`.
    #[inline(always)]
    pub(crate) fn push(&mut self, lists: &mut [List], index: usize, id: SlotId) {
        debug_assert!(index <= if MANY { u16::MAX.into() } else { 1 });
        let list = &mut lists[index];
        let newest = std::mem::replace(&mut list.newest, id.get());
        let node = Node { older: newest & !SECOND_LIST | (index as u32) << 31, newer: id.get() };
        list.len += 1;
        self.prefetch_to_write([id, SlotId::new(newest)]);
        match self.nodes.0.get_mut(newest as usize) {
            Some(before) => before.newer = id.get(),
            None => list.oldest = id.get(),
        }
        self.nodes.set(id, node);
        if MANY {
            self.lists.set(id, index as u16);
        }
    }

    /// Takes `id` out of the list it is in, and says which that was.
    #[inline(always)]
    pub(crate) fn unlink(&mut self, lists: &mut [List], id: SlotId) -> usize {
        let node = self.nodes[id];
        self.nodes[id].newer = NIL;
        let index = self.list_holding(id, node);
        let list = &mut lists[index];
        list.len -= 1;
        match (list.oldest == id.get(), list.newest == id.get()) {
            (true, true) => *list = List::EMPTY,
            (true, false) => list.oldest = node.newer,
            (false, true) => list.newest = node.older().get(),
            (false, false) => {
                self.prefetch_to_write([node.older(), node.newer()]);
                self.nodes[node.older()].newer = node.newer;
                self.nodes[node.newer()].older = node.older;
            }
        }
        index
    }

    /// Takes out the oldest of `list`, which must have one.
    #[inline]
    pub(crate) fn pop_oldest(&mut self, list: &mut List) {
        list.oldest = std::mem::replace(&mut self.nodes[SlotId::new(list.oldest)].newer, NIL);
        list.len -= 1;
        if list.len == 0 {
            *list = List::EMPTY;
        }
    }

    #[inline]
    pub(crate) fn two_oldest(&self, list: &List) -> Option<[SlotId; 2]> {
        let first = list.oldest().filter(|_| list.len >= 2)?;
        Some([first, self.nodes[first].newer()])
    }

    #[inline]
    pub(crate) fn prefetch(&self, id: SlotId) {
        self.nodes.prefetch(id);
    }

    /// Starts to fetch two links. Any ids will do.
    #[inline]
    fn prefetch_to_write(&self, ids: [SlotId; 2]) {
        self.prefetcher.fetch(ids.map(|id| self.nodes.0.as_ptr().wrapping_add(id.index())));
    }

    /// The ids of `list`, oldest first.
    pub(crate) fn iter(&self, list: List) -> Iter<'_> {
        Iter { nodes: &self.nodes, rest: list }
    }

    pub(crate) fn shrink_to(&mut self, limit: usize) {
        self.nodes.shrink_to(limit);
        self.lists.shrink_to(limit);
    }
}

pub(crate) struct Iter<'a> {
    nodes: &'a SlotVec<Node>,
    rest: List,
}

impl Iterator for Iter<'_> {
    type Item = SlotId;

    fn next(&mut self) -> Option<SlotId> {
        self.rest.len = self.rest.len.checked_sub(1)?;
        let id = SlotId::new(self.rest.oldest);
        self.rest.oldest = self.nodes[id].newer;
        Some(id)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.rest.len(), Some(self.rest.len()))
    }
}

impl DoubleEndedIterator for Iter<'_> {
    fn next_back(&mut self) -> Option<SlotId> {
        self.rest.len = self.rest.len.checked_sub(1)?;
        let id = SlotId::new(self.rest.newest);
        self.rest.newest = self.nodes[id].older().get();
        Some(id)
    }
}

impl ExactSizeIterator for Iter<'_> {}
