//! One thread's record of its hits in one shard.
//!
//! Only its owner writes the length, and only the holder of the shard's lock says how much has been
//! replayed. A record only says where to look: the hit itself is counted on the entry. So a stale or
//! lost one is harmless, and nothing here needs ordering.

use std::sync::atomic::Ordering::Relaxed;

use crate::raw::SlotId;
use crate::sync::{self, AtomicU16, AtomicU32};

/// With the two counts, fills two cache lines.
const CAPACITY: usize = sync::size(31, 2);
/// The rest of the room is for hits that find the lock taken.
const DRAIN_AT: usize = CAPACITY / 2 + 1;

/// Aligned, since even a hot hit may write here and must share no line.
#[repr(C, align(64))]
pub(super) struct Buffer {
    len: AtomicU16,
    replayed: AtomicU16,
    ids: [AtomicU32; CAPACITY],
}

impl Buffer {
    pub(super) fn new() -> Self {
        let ids = std::array::from_fn(|_| AtomicU32::new(0));
        Self { len: AtomicU16::new(0), replayed: AtomicU16::new(0), ids }
    }

    #[inline(always)]
    fn len(&self) -> usize {
        self.len.load(Relaxed).into()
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
            self.len.store(len as u16 + 1, Relaxed);
        }
    }

    /// Records `id` if it is `wanted`, without branching on that. The closure may scribble on the cell
    /// that it is lent. Returns false, and does not ask, if one more record would make the
    /// buffer worth draining.
    #[inline(always)]
    pub(super) fn try_push_if(&self, id: SlotId, wanted: impl FnOnce(&AtomicU32) -> bool) -> bool {
        let len = self.len();
        let Some(vacant) = self.ids[..DRAIN_AT - 1].get(len) else { return false };
        let wanted = wanted(vacant);
        vacant.store(id.get(), Relaxed);
        self.len.store(len as u16 + u16::from(wanted), Relaxed);
        true
    }

    /// Empties the buffer. For its owner, with the lock held.
    #[inline]
    pub(super) fn drain(&self) -> Records<'_> {
        let records = self.records(self.replayed.load(Relaxed), self.len.load(Relaxed));
        self.len.store(0, Relaxed);
        self.replayed.store(0, Relaxed);
        records
    }

    /// The records that have not been replayed, for whoever holds the lock. It frees no room, as the
    /// owner may be pushing.
    #[inline]
    pub(super) fn take_new(&self) -> Records<'_> {
        let (from, to) = (self.replayed.load(Relaxed), self.len.load(Relaxed));
        if from != to {
            self.replayed.store(to, Relaxed);
        }
        self.records(from, to)
    }

    #[inline(always)]
    fn records(&self, from: u16, to: u16) -> Records<'_> {
        Records(self.ids[from.into()..to.into()].iter())
    }
}

/// Oldest first. If its push was under way, a record may be any number.
pub(super) struct Records<'a>(std::slice::Iter<'a, AtomicU32>);

impl Iterator for Records<'_> {
    type Item = SlotId;

    #[inline(always)]
    fn next(&mut self) -> Option<SlotId> {
        self.0.next().map(|id| SlotId::new(id.load(Relaxed)))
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
    fn records_pushed_while_another_thread_replays_are_each_seen_once() {
        let buffer = Buffer::new();
        let ids = |range: std::ops::Range<u32>| range.map(SlotId::new);
        ids(0..3).for_each(|id| buffer.push(id));
        let being_replayed = buffer.take_new();
        ids(3..5).for_each(|id| buffer.push(id));
        assert!(being_replayed.eq(ids(0..3)));
        assert!(buffer.drain().eq(ids(3..5)));
        assert!(buffer.is_empty() && buffer.take_new().next().is_none());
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
        assert_eq!(wanted.len(), DRAIN_AT - 1);
        assert!(buffer.drain().eq(wanted));
    }
}
