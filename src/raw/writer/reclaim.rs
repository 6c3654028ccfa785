//! Freeing what no reader can reach.

use std::mem;

use super::{Entries, Writer};
use crate::raw::hazard::{self, Claim};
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
        if let Some(parked) = &mut annex.parked {
            let freed = freed.len();
            ledger.spare.withdraw_free(freed, |id| id.index() >= parked.from, &mut parked.ids);
        }
        if !searched && !annex.outgrown.is_empty() {
            annex.outgrown = Vec::new();
        }
    }
}
