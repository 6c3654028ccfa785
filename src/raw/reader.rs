//! Finding an entry without a lock.

use std::marker::PhantomData;
use std::ptr;

use super::hazard::Hazard;
use super::slot::Slot;
use super::store::{Published, Record};
use super::table::{Candidate, Glance};
use super::{KeyHash, Payload, SlotId, Store, Table, Timer, Usage};

/// A store, and the record that belongs to this thread for `'a`.
pub(crate) struct Reader<'a, K, V, P: Payload> {
    store: &'a Store<K, V, P>,
    record: &'a Record<P>,
    /// Two threads with one record could take the same hazard word.
    _this_thread_only: PhantomData<*const ()>,
}

/// An entry that stays where it is for as long as this lives.
pub(crate) struct Found<'a, K, V, T> {
    shared: &'a T,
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

    /// Finds the entry that has `hash` and a key that `is_key` accepts.
    #[inline(always)]
    fn find(
        &self,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
    ) -> Option<Found<'a, K, V, P::Shared>> {
        let shard = &self.store.shard_for(hash).published;
        let hazard = self.record.hazards.search(hash);
        // SAFETY: the search was announced above, and is until `narrow`, after which only the slot
        // that was found is used.
        let (id, slot, timer) = unsafe {
            let table = shard.table.load();
            let first = match table.glance(hash) {
                Glance::Absent => return None,
                Glance::Likely(candidate) => examine(shard, table, hash, candidate),
                Glance::Elsewhere => Examined::OtherHash,
            };
            let (id, slot) = match first {
                Examined::Linked(id, slot) if slot.read(|key, _| is_key(key)) => (id, slot),
                _ => search(shard, hash, is_key)?,
            };
            let timer = slot.is_timed().then(|| shard.directory.load().timer(id)).flatten();
            (id, slot, timer.map_or(ptr::null(), ptr::from_ref))
        };
        hazard.narrow(hash, id);
        Some(Found { shared: &shard.payload, id, slot, timer, _hazard: hazard })
    }

    /// Like `find`, but an entry whose timer fails `is_live` lapses, and is absent from then on.
    #[inline(always)]
    pub(crate) fn find_live(
        &self,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool + Copy,
        mut is_live: impl FnMut(&Timer) -> bool,
    ) -> Option<Found<'a, K, V, P::Shared>> {
        loop {
            let found = self.find(hash, is_key)?;
            let Some(expired) = found.timer().filter(|timer| !is_live(timer)) else {
                return Some(found);
            };
            // The writer of the successor may have stalled before linking it, and no read waits.
            let successor = expired.lapse()?;
            let _search = self.record.hazards.search(hash);
            // SAFETY: the search was announced above.
            let table = unsafe { self.store.shard_for(hash).published.table.load() };
            // The search's fence passes on what `hand_over` released. `found` keeps its id from
            // reuse, so a lane that holds it has not been written since the hand-over.
            table.help_replace(hash, found.id.get(), successor.get());
        }
    }
}

enum Examined<'s, K, V> {
    OtherHash,
    /// It holds the hash, and is filled for as long as the search is announced.
    Linked(SlotId, &'s Slot<K, V>),
    /// The index has changed, and the search must start again.
    Moved,
}

/// # Safety
/// A search for `hash` is announced for `'s`, which keeps every table, directory and chunk that it
/// can reach, and every slot that holds `hash` at any time meanwhile.
#[inline(always)]
unsafe fn examine<'s, K, V, P: Payload>(
    shard: &'s Published<K, V, P>,
    table: &Table,
    hash: KeyHash,
    candidate: Candidate<'_>,
) -> Examined<'s, K, V> {
    let id = SlotId::new(candidate.id);
    // SAFETY: as the caller promises.
    let slot = unsafe { shard.directory.load().slot(id) };
    match slot.inspect(|slot| slot.prefetch_rest()).filter(|slot| slot.holds(hash)) {
        None => Examined::OtherHash,
        // The id may have been another key's, and reused for a value of ours that is not linked
        // yet. Reading that early would let a later read go back in time.
        Some(_) if !(candidate.is_linked() && shard.table.is_current(table)) => Examined::Moved,
        Some(slot) => Examined::Linked(id, slot),
    }
}

/// The whole search, for the few that a glance does not settle.
///
/// # Safety
/// As for [`examine`].
#[cold]
#[inline(never)]
unsafe fn search<K, V, P: Payload>(
    shard: &Published<K, V, P>,
    hash: KeyHash,
    is_key: impl Fn(&K) -> bool,
) -> Option<(SlotId, &Slot<K, V>)> {
    loop {
        // SAFETY: as the caller promises.
        let settled = unsafe {
            let table = shard.table.load();
            table.find(hash, |candidate| match examine(shard, table, hash, candidate) {
                Examined::Linked(id, slot) if slot.read(|key, _| is_key(key)) => {
                    Some(Some((id, slot)))
                }
                Examined::Moved => Some(None),
                _ => None,
            })?
        };
        if settled.is_some() {
            return settled;
        }
    }
}

impl<K, V, T> Found<'_, K, V, T> {
    /// The payload that the entry's shard shares.
    #[inline(always)]
    pub(crate) fn shared(&self) -> &T {
        self.shared
    }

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
