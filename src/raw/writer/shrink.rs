//! Giving memory back when a shard has emptied.
//!
//! Entries never move, so a chunk can only be freed once all of its entries have left. To bring
//! that about, a sparse shard stops reusing its higher slots.

use super::{Outgrown, Writer};
use crate::raw::slab::Directory;
use crate::raw::slot::Slot;
use crate::raw::{Payload, SlotId};
use crate::sync;

/// A shard of this many chunks is left alone, or it would free and allocate them by turns.
const SMALL: usize = sync::size(2, 0);

/// Free slots that are kept from use, so that their chunks may empty.
pub(super) struct Parked {
    /// Slots from here up are parked as they become free.
    pub(super) from: usize,
    pub(super) ids: Vec<SlotId>,
    /// How many there will be when half of those that are still in use have come in.
    sweep_at: usize,
}

impl<K, V, P: Payload> Writer<'_, K, V, P> {
    /// Whether the shard or its stragglers have halved since it last shrank, and it is worth the work.
    pub(crate) fn can_shrink(&self) -> bool {
        let (ledger, parked) = (&self.guard.ledger, &self.guard.annex.parked);
        let has_halved = ledger.peak != 0 && ledger.linked <= ledger.peak / 2;
        (has_halved && self.is_worth_shrinking())
            || parked.as_ref().is_some_and(|parked| parked.ids.len() >= parked.sweep_at)
    }

    /// Shrinking walks the directory, which one straggler can keep long. So there must have been a
    /// byte of entries for each step, or a key that came and went would pay for the whole walk.
    /// That holds only while slots are parked, as nothing else would notice the straggler leave.
    fn is_worth_shrinking(&self) -> bool {
        let chunks = self.entries().directory.len();
        let bytes = self.guard.ledger.peak as usize * size_of::<Slot<K, V>>();
        chunks > SMALL && (bytes >= chunks || self.guard.annex.parked.is_none())
    }

    /// Gives up unused chunks and table space, if it can. Returns a bound on the ids that remain.
    ///
    /// The memory is freed by the next [`reclaim`](Self::reclaim).
    pub(crate) fn shrink(&mut self) -> Option<usize> {
        if !self.can_shrink() {
            return None;
        }
        self.guard.ledger.peak = self.guard.ledger.linked;
        self.release_empty_chunks();

        let directory = self.entries().directory;
        let last = (0..directory.len()).rfind(|&chunk| directory.is_allocated(chunk));
        let chunks = last.map_or(0, |last| last + 1);
        if chunks <= directory.len() / 2 {
            self.resize_directory(chunks);
        }
        if self.len() <= self.entries().table.room() / 4 {
            self.rebuild_table(self.len() * 2);
        }
        Some(chunks * Directory::<K, V>::CHUNK)
    }

    fn release_empty_chunks(&mut self) {
        let chunk_len = Directory::<K, V>::CHUNK;
        let from = (self.len() + self.len() / 4 + chunk_len).next_multiple_of(chunk_len);
        let mut free = self.guard.ledger.spare.take_all_free();
        free.extend(self.guard.annex.parked.take().into_iter().flat_map(|parked| parked.ids));
        // The lowest ids end up on top, so that new entries gather in few chunks.
        free.sort_unstable_by(|a, b| b.cmp(a));

        let mut parked = Vec::new();
        for ids in free.chunk_by(|a, b| a.index() / chunk_len == b.index() / chunk_len) {
            if ids.len() == chunk_len {
                // SAFETY: `entries` has the current directory.
                let memory =
                    unsafe { self.entries().directory.release(ids[0].index() / chunk_len) };
                self.guard.annex.outgrown.push(Outgrown::Chunk(memory));
            } else if ids[0].index() >= from {
                parked.extend(ids);
            } else {
                self.guard.ledger.spare.add_free(ids.iter().copied());
            }
        }
        self.guard.annex.first_vacant_chunk = 0;

        let directory = self.entries().directory;
        let high =
            (from / chunk_len..directory.len()).filter(|&chunk| directory.is_allocated(chunk));
        let stragglers = high.count() * chunk_len - parked.len();
        let sweep_at = parked.len() + stragglers.div_ceil(2);
        self.guard.annex.parked =
            (stragglers != 0).then(|| Box::new(Parked { from, ids: parked, sweep_at }));
    }
}
