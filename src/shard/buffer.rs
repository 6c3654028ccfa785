//! One thread's record of its hits in one shard, replayed in batches as in BP-Wrapper (Ding, Jiang
//! and Zhang, ICDE 2009).
//!
//! Only its owner writes the length, and only the holder of the shard's lock says how much has been
//! replayed. A record only says where to look: the hit itself is counted on the entry. So a stale or
//! lost one is harmless, and nothing here needs ordering.

use std::sync::atomic::Ordering::Relaxed;

use crate::policy::uses::HitRecord;
use crate::raw::SlotId;
use crate::sync::{self, AtomicU8, AtomicU32};

/// With the counts, fills two cache lines.
const CAPACITY: usize = sync::size(31, 2);
/// The rest of the room is for hits that find the lock taken.
const FULL_BATCH: usize = CAPACITY / 2 + 1;
/// Marks the record of a sampled hit. No id has this bit.
const SAMPLE: u32 = 1 << 31;
const SMALLEST_BATCH: usize = sync::size(1, 2);

/// Aligned, since even a hot hit may write here and must share no line.
#[repr(C, align(64))]
pub(super) struct Buffer {
    len: AtomicU8,
    replayed: AtomicU8,
    /// The length at which its owner tries to replay it.
    batch: AtomicU8,
    ids: [AtomicU32; CAPACITY],
}

impl Buffer {
    pub(super) fn new() -> Self {
        Self {
            len: AtomicU8::new(0),
            replayed: AtomicU8::new(0),
            batch: AtomicU8::new(SMALLEST_BATCH as u8),
            ids: std::array::from_fn(|_| AtomicU32::new(0)),
        }
    }

    #[inline]
    fn len(&self) -> usize {
        self.len.load(Relaxed).into()
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Records `id` if there is room. Returns whether it is time to replay.
    #[inline]
    pub(super) fn push(&self, id: SlotId) -> bool {
        let len = self.len();
        if let Some(vacant) = self.ids.get(len) {
            vacant.store(id.get(), Relaxed);
            self.len.store(len as u8 + 1, Relaxed);
        }
        len + 1 >= self.batch.load(Relaxed).into()
    }

    /// Like `push`, for a hit that can wait for a full batch. A hot entry is recorded only once.
    pub(super) fn push_sample(&self, id: SlotId) -> bool {
        let is_new = !self.records(0, self.len.load(Relaxed)).any(|record| record.id == id);
        is_new && self.push(SlotId::new(id.get() | SAMPLE)) && self.len() >= FULL_BATCH
    }

    /// Makes the next batch a small part of a shard of `entries`, so that the order is never far
    /// behind the hits.
    pub(super) fn fit_batch(&self, entries: usize) {
        self.batch.store((entries / 16).clamp(SMALLEST_BATCH, FULL_BATCH) as u8, Relaxed);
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
    pub(super) fn take_new(&self) -> Records<'_> {
        let (from, to) = (self.replayed.load(Relaxed), self.len.load(Relaxed));
        if from != to {
            self.replayed.store(to, Relaxed);
        }
        self.records(from, to)
    }

    #[inline]
    fn records(&self, from: u8, to: u8) -> Records<'_> {
        // `from` is beyond `to` only if a suspended read has written to another thread's buffer.
        Records(self.ids[from.min(to).into()..to.into()].iter())
    }
}

/// Oldest first. If its push was under way, a record may be any number.
pub(super) struct Records<'a>(std::slice::Iter<'a, AtomicU32>);

impl Iterator for Records<'_> {
    type Item = HitRecord;

    #[inline]
    fn next(&mut self) -> Option<HitRecord> {
        let bits = self.0.next()?.load(Relaxed);
        Some(HitRecord { id: SlotId::new(bits & !SAMPLE), is_sample: bits & SAMPLE != 0 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_buffer_keeps_its_oldest_records() {
        let buffer = Buffer::new();
        buffer.fit_batch(1_000);
        let ids = || (0..CAPACITY as u32 * 2).map(SlotId::new);
        assert_eq!(ids().filter(|&id| !buffer.push(id)).count(), CAPACITY / 2);
        assert!(buffer.drain().map(|record| record.id).eq(ids().take(CAPACITY)));
        assert_eq!(buffer.drain().count(), 0);
    }

    #[test]
    fn records_pushed_while_another_thread_replays_are_each_seen_once() {
        let buffer = Buffer::new();
        let ids = |range: std::ops::Range<u32>| range.map(SlotId::new);
        ids(0..3).for_each(|id| _ = buffer.push(id));
        let being_replayed = buffer.take_new();
        ids(3..5).for_each(|id| _ = buffer.push(id));
        assert!(being_replayed.map(|record| record.id).eq(ids(0..3)));
        assert!(buffer.drain().map(|record| record.id).eq(ids(3..5)));
        assert!(buffer.is_empty() && buffer.take_new().next().is_none());
    }

    #[test]
    fn samples_of_a_few_hot_entries_never_start_a_replay() {
        let buffer = Buffer::new();
        assert!(!(0..1_000).any(|hit| buffer.push_sample(SlotId::new(hit % 10))));
        assert_eq!(buffer.drain().filter(|record| record.is_sample).count(), 10);
    }
}
