//! Finding an entry without a lock.

use std::marker::PhantomData;
use std::ptr;

use super::hazard::Hazard;
use super::slot::Slot;
use super::store::{Published, Record};
use super::table::{Candidate, Glance, Table};
use super::{KeyHash, Payload, SlotId, Store, Timer, Usage};

/// A store, and the record that belongs to this thread for `'a`.
pub(crate) struct Reader<'a, K, V, P: Payload> {
    store: &'a Store<K, V, P>,
    record: &'a Record<P>,
    /// Two threads with one record could take the same hazard word.
    _this_thread_only: PhantomData<*const ()>,
}

/// What one look at the index shows.
pub(crate) enum Glimpse<'a, K, V, P: Payload> {
    Absent,
    /// With the payload that its shard shares.
    Untimed(Found<'a, K, V>, &'a P::Shared),
    Timed(Sighting<'a, K, V, P>),
    /// It takes a whole search to tell.
    Unsure,
}

/// An entry with a timer that a search has come to, while the search is still announced.
pub(crate) struct Sighting<'a, K, V, P: Payload> {
    shard: &'a Published<K, V, P>,
    id: SlotId,
    slot: *const Slot<K, V>,
    hazard: Hazard<'a>,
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

    /// The payload that the shard of `hash` shares.
    #[inline(always)]
    pub(crate) fn shared(&self, hash: KeyHash) -> &'a P::Shared {
        &self.store.published(hash).payload
    }

    /// Looks in the likeliest place for the entry that has `hash` and a key that `is_key` accepts.
    #[inline(always)]
    pub(crate) fn glimpse(
        &self,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
    ) -> Glimpse<'a, K, V, P> {
        let shard = self.store.published(hash);
        let Some(hazard) = self.record.hazards.try_search(hash) else { return Glimpse::Unsure };
        // SAFETY: the search was announced above. It keeps all that it can reach, and each slot
        // that is linked under `hash` at any time meanwhile, as one with a sealed label has been.
        unsafe {
            let id = match Table(shard.table.load()).glance(hash) {
                Glance::Absent => return Glimpse::Absent,
                Glance::Elsewhere => return Glimpse::Unsure,
                Glance::Likely(candidate) => SlotId::new(candidate.id),
            };
            let Some(slot) = shard.directory.load().slot(id) else { return Glimpse::Unsure };
            slot.prefetch_rest();
            let label = slot.label(hash);
            if label.is_plain() && slot.read(|key, _| is_key(key)) {
                return Glimpse::Untimed(Found::new(hazard, hash, id, slot, None), &shard.payload);
            }
            if slot.label(hash).is_timed() {
                return Glimpse::Timed(Sighting { shard, id, slot, hazard });
            }
            Glimpse::Unsure
        }
    }

    /// Finds the entry that has `hash` and a key that `is_key` accepts.
    #[inline(always)]
    fn find(&self, hash: KeyHash, is_key: impl Fn(&K) -> bool) -> Option<Found<'a, K, V>> {
        let shard = self.store.published(hash);
        let hazard = self.record.hazards.search(hash);
        // SAFETY: the search was announced above.
        unsafe {
            loop {
                let table = Table(shard.table.load());
                let settled =
                    table.find(hash, |candidate| match examine(shard, table, hash, candidate) {
                        Examined::Linked(id, slot) if slot.read(|key, _| is_key(key)) => {
                            Some(Some((id, slot)))
                        }
                        Examined::Moved => Some(None),
                        _ => None,
                    })?;
                if let Some((id, slot)) = settled {
                    let timer = slot.is_timed().then(|| shard.directory.load().timer(id)).flatten();
                    return Some(Found::new(hazard, hash, id, slot, timer));
                }
            }
        }
    }

    /// Like `find`, but an entry whose timer fails `is_live` lapses, and is absent from then on.
    #[inline(always)]
    pub(crate) fn find_live(
        &self,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool + Copy,
        mut is_live: impl FnMut(&Timer) -> bool,
    ) -> Option<Found<'a, K, V>> {
        loop {
            let found = self.find(hash, is_key)?;
            let Some(expired) = found.timer().filter(|timer| !is_live(timer)) else {
                return Some(found);
            };
            // The writer of the successor may have stalled before linking it, and no read waits.
            let successor = expired.lapse()?;
            let _search = self.record.hazards.search(hash);
            // SAFETY: the search was announced above.
            let table = unsafe { Table(self.store.published(hash).table.load()) };
            // The search's fence passes on what `hand_over` released. `found` keeps its id from
            // reuse, so a lane that holds it has not been written since the hand-over.
            table.help_replace(hash, found.id.get(), successor.get());
        }
    }
}

enum Examined<'s, K, V> {
    OtherHash,
    /// It holds the hash and has been linked, so it is filled for as long as the search is announced.
    Linked(SlotId, &'s Slot<K, V>),
    /// The index has changed, and the search must start again.
    Moved,
}

/// # Safety
/// A search for `hash` is announced for `'s`, which keeps every table, directory and chunk that it
/// can reach, and every slot that is linked under `hash` at any time meanwhile.
#[inline(always)]
unsafe fn examine<'s, K, V, P: Payload>(
    shard: &'s Published<K, V, P>,
    table: Table<'_>,
    hash: KeyHash,
    candidate: Candidate<'_>,
) -> Examined<'s, K, V> {
    let id = SlotId::new(candidate.id);
    // SAFETY: as the caller promises.
    let slot = unsafe { shard.directory.load().slot(id) };
    match slot.inspect(|slot| slot.prefetch_rest()).filter(|slot| slot.label(hash).matches()) {
        None => Examined::OtherHash,
        // The id may have been another key's, and reused for a value of ours that is not linked.
        // Its writer may yet take that back, and reading it early would let a later read go back in
        // time.
        Some(_) if !(candidate.is_linked() && shard.table.is_current(table.0)) => Examined::Moved,
        Some(slot) => Examined::Linked(id, slot),
    }
}

impl<'a, K, V, P: Payload> Sighting<'a, K, V, P> {
    /// Ends the search, and holds on to the entry if `is_key` accepts its key.
    #[inline(always)]
    pub(crate) fn hold(self, is_key: impl Fn(&K) -> bool) -> Option<Found<'a, K, V>> {
        let Self { shard, id, slot, hazard } = self;
        // SAFETY: the slot was linked while `hazard` announced its hash, as it still does.
        unsafe {
            let (hash, timer) = ((*slot).hash(), shard.directory.load().timer(id));
            (*slot).read(|key, _| is_key(key)).then(|| Found::new(hazard, hash, id, slot, timer))
        }
    }
}

impl<'a, K, V> Found<'a, K, V> {
    /// Ends a search, and holds on to this one entry.
    ///
    /// # Safety
    /// `slot` and `timer` are those of `id`, which was linked while `hazard` announced `hash`.
    #[inline(always)]
    unsafe fn new(
        hazard: Hazard<'a>,
        hash: KeyHash,
        id: SlotId,
        slot: *const Slot<K, V>,
        timer: Option<&Timer>,
    ) -> Self {
        let timer = timer.map_or(ptr::null(), ptr::from_ref);
        hazard.narrow(hash, id);
        Self { id, slot, timer, _hazard: hazard }
    }

    #[inline(always)]
    pub(crate) fn hash(&self) -> KeyHash {
        // SAFETY: as in `read`.
        unsafe { (*self.slot).hash() }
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
