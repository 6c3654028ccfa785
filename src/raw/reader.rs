//! Finding an entry without a lock.

use std::marker::PhantomData;

use super::hazard::Hazard;
use super::slot::Slot;
use super::store::Record;
use super::{KeyHash, Payload, SlotId, Store, Timer, Usage};

/// A store, and the record that belongs to this thread for `'a`.
pub(crate) struct Reader<'a, K, V, P: Payload> {
    store: &'a Store<K, V, P>,
    record: &'a Record<P>,
    /// Two threads with one record could take the same hazard word.
    _this_thread_only: PhantomData<*const ()>,
}

/// An entry that stays where it is for as long as this lives.
pub(crate) struct Found<'a, K, V> {
    id: SlotId,
    // Pointers, as references would have to stay valid for the whole of a call that drops `self`.
    slot: *const Slot<K, V>,
    timer: *const Timer,
    _hazard: Hazard<'a>,
}

impl<'a, K, V, P: Payload> Reader<'a, K, V, P> {
    #[inline(always)]
    pub(super) fn new(store: &'a Store<K, V, P>, record: &'a Record<P>) -> Self {
        Self { store, record, _this_thread_only: PhantomData }
    }

    #[inline(always)]
    pub(crate) fn local(&self) -> &'a P::Local {
        &self.record.payload
    }

    #[inline(always)]
    pub(crate) fn shared(&self, hash: KeyHash) -> &'a P::Shared {
        &self.store.shard_for(hash).published.payload
    }

    /// Finds the entry that has `hash` and a key that `is_key` accepts.
    #[inline(always)]
    pub(crate) fn find(
        &self,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
    ) -> Option<Found<'a, K, V>> {
        let shard = &self.store.shard_for(hash).published;
        let hazard = self.record.hazards.search(hash);
        loop {
            // SAFETY: a search keeps every table, directory and chunk that it can reach.
            let table = unsafe { shard.table.load() };
            let settled = table.find(
                hash,
                #[inline(always)]
                |candidate| {
                    let id = SlotId::new(candidate.id);
                    // SAFETY: as above.
                    let slot = unsafe { shard.directory.load().slot(id) }?;
                    if !slot.holds(hash) {
                        return None;
                    }
                    // The id may have been another key's, and reused for a value of ours that is
                    // not linked yet. Reading that early would let a later read go back in time.
                    if !(candidate.is_linked() && shard.table.is_current(table)) {
                        return Some(None);
                    }
                    // SAFETY: the slot has held `hash` at some time since the search was
                    // announced, so it is filled and the search keeps it so.
                    unsafe { slot.read(|key, _| is_key(key)) }.then_some(Some((id, slot)))
                },
            )?;
            let Some((id, slot)) = settled else { continue };
            let mut timer = std::ptr::null();
            if slot.is_timed() {
                // SAFETY: as above; the search is still announced.
                timer = unsafe { shard.directory.load().timer(id) }.expect("it is timed");
            }
            hazard.narrow(hash, id);
            return Some(Found { id, slot, timer, _hazard: hazard });
        }
    }
}

impl<K, V> Found<'_, K, V> {
    #[inline(always)]
    pub(crate) fn id(&self) -> SlotId {
        self.id
    }

    #[inline(always)]
    pub(crate) fn read<R>(&self, f: impl FnOnce(&K, &V) -> R) -> R {
        // SAFETY: the hazard keeps the slot filled, and so its chunk allocated.
        unsafe { (*self.slot).read(f) }
    }

    #[inline(always)]
    pub(crate) fn usage(&self) -> Usage<'_> {
        // SAFETY: as in `read`.
        unsafe { (*self.slot).usage() }
    }

    #[inline(always)]
    pub(crate) fn timer(&self) -> Option<&Timer> {
        // SAFETY: it is null, or lives as long as the slot's chunk.
        unsafe { self.timer.as_ref() }
    }
}
