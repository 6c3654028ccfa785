//! Freeing what no reader can reach, and giving memory back when a shard has emptied.

use std::mem;

use super::{Entries, Outgrown, Writer};
use crate::raw::hazard::{self, Claim};
use crate::raw::slab::Directory;
use crate::raw::store::Guarded;
use crate::raw::{Payload, SlotId};

impl<K, V, P: Payload> Writer<'_, K, V, P> {
    /// The entries that are waiting for [`reclaim`](Self::reclaim).
    #[inline]
    pub(crate) fn retired(&self) -> &[SlotId] {
        self.guard.ledger.retired()
    }

    /// How many threads' hazards it has to look at.
    #[inline]
    pub(crate) fn threads(&self) -> usize {
        self.store.records.len()
    }

    /// Whether a table, directory or chunk is waiting for it.
    #[inline]
    pub(crate) fn has_outgrown_memory(&self) -> bool {
        !self.guard.annex.outgrown.is_empty()
    }

    /// Frees each retired slot that nobody is on. Keys and values that need dropping are moved to
    /// `garbage`, since that runs users' code and must wait for the unlock.
    pub(crate) fn reclaim(&mut self, garbage: &mut Vec<(K, V)>) {
        if self.retired().is_empty() && !self.has_outgrown_memory() {
            return;
        }
        // SAFETY: the lock is held, and `entries` is not used once outgrown memory is freed.
        let entries = unsafe { Entries::new(self.published) };
        let Guarded { ledger, annex, .. } = &mut *self.guard;
        let mut sieve = ledger.spare.sift();
        if annex.has_pinned.get() {
            // Before the fence, which then also acquires what the holders of pins did.
            sieve.keep(|id| entries.slot(id).is_pinned());
        }
        let mut searched = false;
        hazard::before_scan();
        for record in self.store.records.iter() {
            for claim in record.hazards.claims(self.index, self.store.shard_count()) {
                match claim {
                    Claim::Reading(slot) => sieve.keep(|id| id == slot),
                    Claim::Searching(hash) => {
                        searched = true;
                        sieve.keep(|id| entries.hash(id) == hash);
                    }
                }
            }
        }

        let freed = sieve.free_the_rest();
        if mem::needs_drop::<(K, V)>() {
            // SAFETY: these are filled and were unlinked before the scan, which found nobody on
            // them. Nobody can reach them anew, and they now count as free.
            garbage.extend(freed.iter().map(|&id| unsafe { entries.slot(id).take() }));
        }
        if !searched && !annex.outgrown.is_empty() {
            annex.outgrown = Vec::new();
        }
    }

    /// Gives up unused chunks and table space if the shard has halved since it last did, which
    /// makes the cost constant per removal. Returns a bound on the ids that remain.
    ///
    /// The memory is freed by the next [`reclaim`](Self::reclaim).
    pub(crate) fn shrink(&mut self) -> Option<usize> {
        let chunk_len = Directory::<K, V>::CHUNK;
        let ledger = &mut self.guard.ledger;
        if ledger.linked > ledger.peak / 2 || ledger.spare.free() < 2 * chunk_len {
            return None;
        }
        ledger.peak = ledger.linked;

        // The lowest ids end up on top, so that new entries gather in few chunks.
        let mut free = ledger.spare.take_all_free();
        self.guard.annex.first_vacant_chunk = 0;
        free.sort_unstable_by(|a, b| b.cmp(a));
        for ids in free.chunk_by(|a, b| a.index() / chunk_len == b.index() / chunk_len) {
            if ids.len() == chunk_len {
                // SAFETY: `entries` has the current directory.
                let memory =
                    unsafe { self.entries().directory.release(ids[0].index() / chunk_len) };
                self.guard.annex.outgrown.push(Outgrown::Chunk(memory));
            } else {
                self.guard.ledger.spare.add_free(ids.iter().copied());
            }
        }

        let directory = self.entries().directory;
        let last = (0..directory.len()).rfind(|&chunk| directory.is_allocated(chunk));
        let chunks = last.map_or(0, |last| last + 1);
        if chunks <= directory.len() / 2 {
            self.resize_directory(chunks);
        }
        if self.len() <= self.entries().table.room() / 4 {
            self.rebuild_table(self.len() * 2);
        }
        Some(chunks * chunk_len)
    }
}
