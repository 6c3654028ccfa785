//! An array that is indexed by slot id, and grows as ids are set.

use std::ops::{Index, IndexMut};

use crate::raw::SlotId;

#[derive(Clone, Default)]
pub(super) struct SlotVec<T>(Vec<T>);

impl<T: Clone + Default> SlotVec<T> {
    #[inline]
    pub(super) fn set(&mut self, id: SlotId, value: T) {
        if id.index() >= self.0.len() {
            self.grow_for(id);
        }
        self.0[id.index()] = value;
    }

    /// Grows by a quarter, and a long array by a sixteenth. Doubling would leave up to half of a full
    /// cache's array unused.
    #[cold]
    fn grow_for(&mut self, id: SlotId) {
        let len = id.index() + (id.index() / 4).min(256).max(id.index() / 16) + 8;
        self.0.reserve_exact(len - self.0.len());
        self.0.resize(len, T::default());
    }

    /// Forgets the ids from `limit` up.
    pub(super) fn shrink_to(&mut self, limit: usize) {
        self.0.truncate(limit);
        self.0.shrink_to_fit();
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub(super) fn get(&self, id: SlotId) -> Option<&T> {
        self.0.get(id.index())
    }

    /// Where the value of `id` would be, for a prefetch. Any id will do.
    #[inline]
    pub(super) fn address(&self, id: SlotId) -> *const T {
        self.0.as_ptr().wrapping_add(id.index())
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
