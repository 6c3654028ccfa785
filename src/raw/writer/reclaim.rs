//! Freeing what no reader can reach.

use std::mem;

use super::{Entries, Writer};
use crate::raw::hazard::{self, Claim};
use crate::raw::store::Guarded;
use crate::raw::{Payload, SlotId};

/// More than the threads of most machines, each of which may be on one entry.
const FEW: usize = 256;

impl<K, V, P: Payload> Writer<'_, K, V, P> {
    /// The entries that are waiting for [`reclaim`](Self::reclaim).
    #[inline]
    pub(crate) fn retired(&self) -> impl ExactSizeIterator<Item = SlotId> {
        self.guard.ledger.spare.retired()
    }

    /// How many entries are retired, or swept and not yet taken.
    #[inline(always)]
    pub(crate) fn waiting(&self) -> usize {
        let swept = if mem::needs_drop::<(K, V)>() { self.guard.annex.garbage.len() } else { 0 };
        self.retired().len() + swept
    }

    /// How many threads' hazards a scan has to look at.
    #[inline]
    pub(crate) fn threads(&self) -> usize {
        self.store.records.len()
    }

    /// Whether a table, directory or chunk is waiting for a scan.
    #[inline]
    pub(crate) fn has_outgrown_memory(&self) -> bool {
        !self.guard.annex.outgrown.is_empty()
    }

    /// Whether `reclaim` has anything to look at.
    pub(crate) fn can_reclaim(&self) -> bool {
        self.waiting() + self.guard.annex.held.len() != 0 || self.has_outgrown_memory()
    }

    /// Like `reclaim`, but keeps the keys and values for `take_garbage`.
    #[inline(never)]
    pub(crate) fn sweep(&mut self) {
        let mut garbage = mem::take(&mut self.guard.annex.garbage);
        self.reclaim(&mut garbage, 0);
        self.guard.annex.garbage = garbage;
    }

    #[inline(always)]
    pub(crate) fn take_garbage(&mut self) -> Option<(K, V)> {
        mem::needs_drop::<(K, V)>().then(|| self.guard.annex.garbage.pop())?
    }

    /// Frees each retired slot that nobody is on. Keys and values that need dropping are moved to
    /// `garbage`, since that runs users' code and must wait for the unlock.
    ///
    /// Slots that an earlier scan had to leave are tried again if they are few, or once the slots
    /// retired since and the `effort` of callers add up to their number.
    pub(crate) fn reclaim(&mut self, garbage: &mut Vec<(K, V)>, effort: usize) {
        // SAFETY: the lock is held, and `entries` is not used once outgrown memory is freed.
        let entries = unsafe { Entries::new(self.published) };
        let Guarded { ledger, annex, .. } = &mut *self.guard;
        if annex.garbage.capacity() != 0 {
            garbage.append(&mut mem::take(&mut annex.garbage));
        }
        annex.credit =
            annex.credit.saturating_add(effort).saturating_add(ledger.spare.retired().len());
        if annex.held.len() <= annex.credit.max(FEW) {
            annex.credit = 0;
            annex.held.drain(..).for_each(|id| ledger.spare.retire(id));
        }
        let mut sieve = ledger.spare.sift();
        if annex.has_pinned.get() {
            // Before the fence, which then also acquires what the holders of pins did.
            sieve.keep(|id| entries.slot(id).is_pinned());
        }
        let mut searched = false;
        hazard::before_scan();
        for record in self.store.records.iter() {
            record.hazards.scan(self.index, self.store.shard_count(), |claim| match claim {
                Claim::Reading(slot) => sieve.keep(|id| id == slot),
                Claim::Searching(hash) => {
                    searched = true;
                    sieve.keep(|id| entries.hash(id) == hash);
                }
            });
        }

        let freed = sieve.finish(&mut annex.held);
        annex.held.shrink_to(FEW.max(2 * annex.held.len()));
        if mem::needs_drop::<(K, V)>() {
            garbage.reserve(freed);
            for id in ledger.spare.latest_free(freed) {
                // SAFETY: it was unlinked before the scan, which found nobody on it. Nobody can
                // reach it anew, and it now counts as free.
                if let Some(pair) = unsafe { entries.slot(id).take() } {
                    garbage.push(pair);
                }
            }
        }
        if let Some(parked) = &mut annex.parked {
            ledger.spare.withdraw_free(freed, |id| id.index() >= parked.from, &mut parked.ids);
        }
        if !searched && !annex.outgrown.is_empty() {
            annex.outgrown = Vec::new();
        }
    }
}
