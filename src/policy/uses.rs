//! The byte in which readers note their hits on an entry.
//!
//! The policy *grants* an entry the number of hits that it can tell apart, and each hit takes one
//! off. Once none is left, hits only read the byte, so a hot entry's cache line stays shared.
//!
//! A grant may also ask for each hit to be recorded in the reader's buffer. The record only says
//! where to look. The hit is in the byte, where the evictor finds it if the record is lost.
//!
//! The byte publishes no other memory, and needs no ordering.

use std::sync::atomic::Ordering::Relaxed;

use crate::raw::SlotId;
use crate::sync::AtomicU8;

const BUFFERED: u8 = 0x80;
const LEFT: u8 = !BUFFERED;

/// The record of a hit, in a reader's buffer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct HitRecord {
    pub(crate) id: SlotId,
    /// Whether the reader picked the hit by chance, where the grant did not ask for a record.
    pub(crate) is_sample: bool,
}

/// Whether a hit has anything to note.
#[inline]
pub(crate) fn wants_hit(uses: &AtomicU8) -> bool {
    uses.load(Relaxed) & LEFT != 0
}

/// Notes a hit. Returns whether to record it in a buffer too.
#[inline]
pub(crate) fn note_hit(uses: &AtomicU8) -> bool {
    let mut byte = uses.load(Relaxed);
    while byte & LEFT != 0 {
        match uses.compare_exchange(byte, byte - 1, Relaxed, Relaxed) {
            Ok(_) => return byte & BUFFERED != 0,
            Err(newer) => byte = newer,
        }
    }
    false
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Grant(u8);

impl Grant {
    pub(super) const NONE: Self = Self(0);
    /// Every hit, as far as a byte goes.
    pub(super) const EXACT: Self = Self::buffered(u32::MAX);

    /// Up to `hits`, which the policy looks at only when it comes to the entry.
    pub(super) const fn counted(hits: u8) -> Self {
        Self(hits)
    }

    /// Up to `hits`, and at least one, each recorded for replay.
    pub(super) const fn buffered(hits: u32) -> Self {
        let hits = if hits > LEFT as u32 { LEFT } else { hits as u8 };
        Self(BUFFERED | if hits == 0 { 1 } else { hits })
    }

    /// Starts an entry off, with `hits` of the grant used already. It must have that many.
    #[inline]
    pub(super) fn give(self, uses: &AtomicU8, hits: u8) {
        uses.store(self.0 - hits, Relaxed);
    }

    /// How much of this grant, which the entry must have been given, is used.
    #[inline]
    pub(super) fn used(self, uses: &AtomicU8) -> u8 {
        self.0 - uses.load(Relaxed)
    }

    /// Puts back `hits` that the policy has applied, and keeps any that readers note meanwhile.
    pub(super) fn refund(uses: &AtomicU8, hits: u8) {
        uses.fetch_add(hits, Relaxed);
    }
}
