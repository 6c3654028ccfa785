//! One thread's record of its hits in one shard.
//!
//! The thread pushes, and whoever holds the shard's lock drains. If the two race, a record may be
//! lost or seen twice. That is harmless, as a record only says where to look: the hit itself is
//! counted on the entry. So nothing here needs ordering.

use std::sync::atomic::Ordering::Relaxed;

use crate::raw::SlotId;
use crate::sync::{self, AtomicU32};

/// With the length, fills two cache lines.
const CAPACITY: usize = sync::size(31, 2);
/// The rest of the room is for hits that find the lock taken.
const DRAIN_AT: usize = CAPACITY / 2 + 1;

/// Aligned, since even a hot hit may write here and must share no line.
#[repr(C, align(64))]
pub(super) struct Buffer {
    len: AtomicU32,
    ids: [AtomicU32; CAPACITY],
}

impl Buffer {
    pub(super) fn new() -> Self {
        Self { len: AtomicU32::new(0), ids: std::array::from_fn(|_| AtomicU32::new(0)) }
    }

    #[inline(always)]
    fn len(&self) -> usize {
        self.len.load(Relaxed) as usize
    }

    #[inline(always)]
    pub(super) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline(always)]
    pub(super) fn is_worth_draining(&self) -> bool {
        self.len() >= DRAIN_AT
    }

    /// Records `id` if there is room.
    #[inline]
    pub(super) fn push(&self, id: SlotId) {
        let len = self.len();
        if let Some(vacant) = self.ids.get(len) {
            vacant.store(id.get(), Relaxed);
            self.len.store(len as u32 + 1, Relaxed);
        }
    }

    /// Records `id` if it is `wanted`, without branching on that. The closure may scribble on the cell
    /// that it is lent. Returns false, and does not ask, if the buffer is worth draining.
    #[inline(always)]
    pub(super) fn try_push_if(&self, id: SlotId, wanted: impl FnOnce(&AtomicU32) -> bool) -> bool {
        let len = self.len();
        let Some(vacant) = self.ids[..DRAIN_AT].get(len) else { return false };
        let wanted = wanted(vacant);
        vacant.store(id.get(), Relaxed);
        self.len.store(len as u32 + u32::from(wanted), Relaxed);
        true
    }

    /// Empties the buffer, and returns its records, oldest first. After a race, one may be any number.
    #[inline]
    pub(super) fn drain(&self) -> impl Iterator<Item = SlotId> {
        let len = self.len();
        self.len.store(0, Relaxed);
        self.ids[..len].iter().map(|id| SlotId::new(id.load(Relaxed)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_buffer_keeps_its_oldest_records() {
        let buffer = Buffer::new();
        let ids = || (0..CAPACITY as u32 * 2).map(SlotId::new);
        let pushes = ids().inspect(|&id| buffer.push(id));
        assert_eq!(pushes.filter(|_| !buffer.is_worth_draining()).count(), CAPACITY / 2);
        assert!(buffer.drain().eq(ids().take(CAPACITY)));
        assert_eq!(buffer.drain().count(), 0);
    }

    #[test]
    fn a_push_that_is_not_wanted_leaves_no_record() {
        let buffer = Buffer::new();
        let push = |&id: &u32| {
            buffer.try_push_if(SlotId::new(id), |cell| {
                cell.store(u32::MAX, Relaxed);
                id % 3 == 0
            })
        };
        let wanted: Vec<_> = (0..).take_while(push).step_by(3).map(SlotId::new).collect();
        assert_eq!(wanted.len(), DRAIN_AT);
        assert!(buffer.drain().eq(wanted));
    }
}
