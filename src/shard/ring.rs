//! One thread's record of its hits in one shard.
//!
//! The thread pushes, and whoever holds the shard's lock drains. A record only says where to look:
//! the hit itself is counted on the entry. So a stale or lost one is harmless, and nothing here
//! needs ordering.

use std::sync::atomic::Ordering::Relaxed;

use crate::raw::SlotId;
use crate::sync::{self, AtomicU8, AtomicU32};

/// Divides 256, so that positions may wrap.
const LEN: usize = sync::size(32, 2);

#[repr(C)]
pub(super) struct Ring {
    pushed: AtomicU8,
    drained: AtomicU8,
    ids: [AtomicU32; LEN],
}

impl Ring {
    pub(super) fn new() -> Self {
        Self {
            pushed: AtomicU8::new(0),
            drained: AtomicU8::new(0),
            ids: std::array::from_fn(|_| AtomicU32::new(0)),
        }
    }

    /// Records `id` if there is room. Returns whether the ring is worth draining.
    #[inline]
    pub(super) fn push(&self, id: SlotId) -> bool {
        let pushed = self.pushed.load(Relaxed);
        let len = usize::from(pushed.wrapping_sub(self.drained.load(Relaxed)));
        if len < LEN {
            self.ids[usize::from(pushed) % LEN].store(id.get(), Relaxed);
            self.pushed.store(pushed.wrapping_add(1), Relaxed);
        }
        len >= LEN / 2
    }

    #[inline(always)]
    pub(super) fn is_empty(&self) -> bool {
        self.drained.load(Relaxed) == self.pushed.load(Relaxed)
    }

    /// Shows `f` the records, oldest first, and then forgets them.
    #[inline]
    pub(super) fn drain(&self, f: impl FnOnce(Records<'_>)) {
        let (next, end) = (self.drained.load(Relaxed), self.pushed.load(Relaxed));
        f(Records { ring: self, next, end });
        self.drained.store(end, Relaxed);
    }
}

#[derive(Clone)]
pub(super) struct Records<'a> {
    ring: &'a Ring,
    next: u8,
    end: u8,
}

impl Iterator for Records<'_> {
    type Item = SlotId;

    #[inline]
    fn next(&mut self) -> Option<SlotId> {
        (self.next != self.end).then(|| {
            let id = self.ring.ids[usize::from(self.next) % LEN].load(Relaxed);
            self.next = self.next.wrapping_add(1);
            SlotId::new(id)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_ring_keeps_its_oldest_records_across_the_wrap_of_its_positions() {
        let ring = Ring::new();
        ring.pushed.store(u8::MAX - 3, Relaxed);
        ring.drained.store(u8::MAX - 3, Relaxed);
        let ids = || (0..LEN as u32 * 2).map(SlotId::new);
        assert_eq!(ids().filter(|&id| !ring.push(id)).count(), LEN / 2);
        let mut seen = Vec::new();
        (0..2).for_each(|_| ring.drain(|records| seen.extend(records)));
        assert!(seen.into_iter().eq(ids().take(LEN)));
    }
}
