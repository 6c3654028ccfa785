//! Doubly linked lists of slot ids, threaded through one array, and side arrays to go with them.

use std::ops::{Index, IndexMut};

use crate::raw::{SlotId, prefetch};

const NIL: u32 = u32::MAX;

/// One `T` for each slot id.
pub(crate) struct SlotVec<T>(Vec<T>);

impl<T> Default for SlotVec<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Clone + Default> SlotVec<T> {
    #[inline(always)]
    pub(crate) fn set(&mut self, id: SlotId, value: T) {
        if id.index() >= self.0.len() {
            self.grow(id);
        }
        self.0[id.index()] = value;
    }

    /// Grows by a quarter, since doubling would leave up to half of a full cache's array unused.
    #[cold]
    fn grow(&mut self, id: SlotId) {
        let len = id.index() + id.index() / 4 + 8;
        self.0.reserve_exact(len - self.0.len());
        self.0.resize(len, T::default());
    }

    /// Forgets the ids from `limit` up.
    pub(crate) fn shrink_to(&mut self, limit: usize) {
        self.0.truncate(limit);
        self.0.shrink_to_fit();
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

/// The ends of one list.
#[derive(Clone, Copy)]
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

    #[inline]
    pub(crate) fn newest(&self) -> Option<SlotId> {
        some(self.newest)
    }
}

#[inline]
fn some(id: u32) -> Option<SlotId> {
    (id != NIL).then_some(SlotId::new(id))
}

/// The outward link of a node at a list's end means nothing. Not keeping it saves writing a
/// neighbour's cache line each time an end is taken off.
#[derive(Clone, Copy)]
struct Node {
    older: u32,
    newer: u32,
    list: u32,
}

impl Default for Node {
    fn default() -> Self {
        Self { older: NIL, newer: NIL, list: NIL }
    }
}

/// The links of a family of lists. An id is in at most one of them.
#[derive(Default)]
pub(crate) struct Links(SlotVec<Node>);

impl Links {
    /// Which list `id` is in. Any id may be asked about.
    #[inline]
    pub(crate) fn list_of(&self, id: SlotId) -> Option<usize> {
        self.0.0.get(id.index()).filter(|node| node.list != NIL).map(|node| node.list as usize)
    }

    /// Makes `id`, which is in no list, the newest of `lists[index]`.
    #[inline(always)]
    pub(crate) fn push(&mut self, lists: &mut [List], index: usize, id: SlotId) {
        let list = &mut lists[index];
        self.0.set(id, Node { older: list.newest, newer: NIL, list: index as u32 });
        match some(list.newest) {
            Some(newest) => self.0[newest].newer = id.get(),
            None => list.oldest = id.get(),
        }
        list.newest = id.get();
        list.len += 1;
    }

    /// Takes `id` out of the list it is in, and says which that was.
    #[inline(always)]
    pub(crate) fn unlink(&mut self, lists: &mut [List], id: SlotId) -> usize {
        let Node { older, newer, list: index } = self.0[id];
        self.0[id].list = NIL;
        let list = &mut lists[index as usize];
        list.len -= 1;
        match (list.oldest == id.get(), list.newest == id.get()) {
            (true, true) => *list = List::EMPTY,
            (true, false) => list.oldest = newer,
            (false, true) => list.newest = older,
            (false, false) => {
                self.0[SlotId::new(older)].newer = newer;
                self.0[SlotId::new(newer)].older = older;
            }
        }
        index as usize
    }

    /// The two oldest of `list`, with the link of the second on its way to the processor.
    #[inline(always)]
    pub(crate) fn two_oldest(&self, list: &List) -> Option<[SlotId; 2]> {
        let first = list.oldest().filter(|_| list.len >= 2)?;
        let second = SlotId::new(self.0[first].newer);
        prefetch(self.0.0.as_ptr().wrapping_add(second.index()));
        Some([first, second])
    }

    /// The ids of `list`, oldest first.
    pub(crate) fn iter(&self, list: List) -> Iter<'_> {
        Iter { links: self, rest: list }
    }

    pub(crate) fn shrink_to(&mut self, limit: usize) {
        self.0.shrink_to(limit);
    }
}

pub(crate) struct Iter<'a> {
    links: &'a Links,
    rest: List,
}

impl Iterator for Iter<'_> {
    type Item = SlotId;

    fn next(&mut self) -> Option<SlotId> {
        self.rest.len = self.rest.len.checked_sub(1)?;
        let id = SlotId::new(self.rest.oldest);
        self.rest.oldest = self.links.0[id].newer;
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
        self.rest.newest = self.links.0[id].older;
        Some(id)
    }
}

impl ExactSizeIterator for Iter<'_> {}
