//! An array that is indexed by slot id, and grows as ids are set.

use std::ops::{Index, IndexMut};

use crate::raw::SlotId;

#[derive(Clone, Default)]
pub(super) struct SlotVec<T>(Box<[T]>);

impl<T: Clone + Default> SlotVec<T> {
    #[inline]
    pub(super) fn set(&mut self, id: SlotId, value: T) {
        if id.index() >= self.0.len() {
            self.grow_for(id);
        }
        self[id] = value;
    }

    /// Grows by a quarter, and a long array by a sixteenth. Doubling would leave up to half of a full
    /// cache's array unused. It ends where a chunk of slots does, so a shard seldom allocates for it alone.
    #[cold]
    fn grow_for(&mut self, id: SlotId) {
        let id = id.index();
        let len = id + (id / 4).min(256).max(id / 16) + 1;
        self.resize(len.next_multiple_of(id.next_power_of_two().clamp(8, 32)));
    }

    /// Forgets the ids from `limit` up.
    pub(super) fn shrink_to(&mut self, limit: usize) {
        self.resize(limit.min(self.len()));
    }

    fn resize(&mut self, len: usize) {
        let mut values = std::mem::take(&mut self.0).into_vec();
        values.reserve_exact(len.saturating_sub(values.len()));
        values.resize(len, T::default());
        self.0 = values.into();
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn get(&self, id: SlotId) -> Option<&T> {
        self.0.get(id.index())
    }

    /// Where the value of `id` would be, for a prefetch. Any id will do.
    pub(super) fn address(&self, id: SlotId) -> *const T {
        self.0.as_ptr().wrapping_add(id.index())
    }
}

impl<T> Index<SlotId> for SlotVec<T> {
    type Output = T;

    fn index(&self, id: SlotId) -> &T {
        &self.0[id.index()]
    }
}

impl<T> IndexMut<SlotId> for SlotVec<T> {
    fn index_mut(&mut self, id: SlotId) -> &mut T {
        &mut self.0[id.index()]
    }
}
