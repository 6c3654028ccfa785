//! Finding an entry without a lock.

use std::ptr;
use std::sync::atomic::Ordering::Relaxed;

use super::entries::Roots;
use super::hash::KeyHash;
use super::hazard::Hazard;
use super::slot::{Slot, SlotId};
use super::store::Store;
use super::table::{Candidate, Probe, Table};
use super::timer::Timer;
use super::writer::Payload;
use crate::sync::{AtomicU8, AtomicU64};

/// What one look at the likeliest place in the index shows, with this thread's payload.
pub(crate) enum FastLookup<'a, K, V, L> {
    Absent(&'a L),
    Untimed(Found<'a, K, V>, &'a L),
    Timed(TimedCandidate<'a, K, V>, &'a L),
    /// It takes a whole search to tell.
    Unsure,
}

/// An entry with a timer and the right hash, while the search that came to it is still announced.
pub(crate) struct TimedCandidate<'a, K, V> {
    roots: &'a Roots,
    id: SlotId,
    slot: *const Slot<K, V>,
    hazard: Hazard<'a>,
}

/// An entry that stays where it is for as long as this lives.
pub(crate) struct Found<'a, K, V> {
    id: SlotId,
    // Pointers, as references would have to stay valid for the whole of a call that drops `self`.
    slot: *const Slot<K, V>,
    /// Empty if the entry has no timer.
    timer: *const [AtomicU64],
    _hazard: Hazard<'a>,
}

impl<K, V, P: Payload, X> Store<K, V, P, X> {
    /// Looks in the likeliest place for the entry that has `hash` and a key that `is_key` accepts.
    #[inline(always)]
    pub(crate) fn fast_lookup(
        &self,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
    ) -> FastLookup<'_, K, V, P::Local> {
        let Some((hazard, local)) = self.records.try_announce(hash) else {
            return FastLookup::Unsure;
        };
        // SAFETY: it has just been announced.
        unsafe { self.look(hash, hazard, local, |table| table.probe_home(hash), is_key) }
    }

    /// The entry that has `hash`, live or not, if one look shows that no other has it.
    #[inline]
    pub(crate) fn fast_lookup_by_hash(&self, hash: KeyHash) -> Option<Found<'_, K, V>> {
        let hazard = self.records.announce(hash);
        // SAFETY: it has just been announced.
        match unsafe { self.look(hash, hazard, &(), |table| table.probe_sole(hash), |_| true) } {
            FastLookup::Untimed(found, _) => Some(found),
            FastLookup::Timed(candidate, _) => candidate.confirm(|_| true),
            FastLookup::Absent(_) | FastLookup::Unsure => None,
        }
    }

    /// Examines the one candidate that `probe` takes from the index.
    ///
    /// # Safety
    /// `hazard` announces a search for `hash` in this store.
    #[inline(always)]
    unsafe fn look<'a, L>(
        &'a self,
        hash: KeyHash,
        hazard: Hazard<'a>,
        local: &'a L,
        probe: impl FnOnce(Table<'_>) -> Probe<'_>,
        is_key: impl Fn(&K) -> bool,
    ) -> FastLookup<'a, K, V, L> {
        let roots = self.roots_of(hash);
        // SAFETY: the search is announced, which keeps the table, directory and chunk. The id
        // was linked after that, and the state is of that entry or a later one. So if it is published
        // under `hash`, every scan that could free the slot sees the announcement.
        unsafe {
            let id = match probe(Table(roots.table.load())) {
                Probe::Absent => return FastLookup::Absent(local),
                Probe::Elsewhere => return FastLookup::Unsure,
                Probe::Likely(candidate) => SlotId::new(candidate.id),
            };
            let Some(slot) = roots.directory.load().slot::<K, V>(id) else {
                return FastLookup::Unsure;
            };
            slot.prefetch_rest();
            let state = slot.header.state(hash);
            if state.is_published_untimed() && slot.read(|key, _| is_key(key)) {
                return FastLookup::Untimed(Found::new(hazard, hash, id, slot, None), local);
            }
            if slot.header.state(hash).is_published_timed() {
                return FastLookup::Timed(TimedCandidate { roots, id, slot, hazard }, local);
            }
            FastLookup::Unsure
        }
    }

    /// Finds the linked entry that has `hash` and a key that `is_key` accepts. It starts again if the
    /// index changes.
    fn search(&self, hash: KeyHash, is_key: &dyn Fn(&K) -> bool) -> Option<Found<'_, K, V>> {
        let roots = self.roots_of(hash);
        let hazard = self.records.announce(hash);
        // SAFETY: the search was announced above, and lasts until `Found::new` narrows it. Only a
        // slot that `examine` finds linked is read or returned.
        unsafe {
            loop {
                let table = Table(roots.table.load());
                let examined = table.find(hash, |candidate| {
                    match examine::<K, V>(roots, table, hash, candidate) {
                        Examined::OtherHash => None,
                        Examined::Linked(_, slot) if !slot.read(|key, _| is_key(key)) => None,
                        examined => Some(examined),
                    }
                });
                if let Examined::Linked(id, slot) = examined? {
                    let is_timed = slot.header.state(hash).is_timed();
                    let timer = is_timed.then(|| roots.directory.load().timer(id)).flatten();
                    return Some(Found::new(hazard, hash, id, slot, timer));
                }
            }
        }
    }

    /// Finds the entry that has `hash` and a key that `is_key` accepts, unless its timer fails
    /// `is_live`, which must then have found it expired or superseded.
    pub(crate) fn find_live(
        &self,
        hash: KeyHash,
        is_key: &dyn Fn(&K) -> bool,
        is_live: &mut dyn FnMut(Timer<'_>) -> bool,
    ) -> Option<Found<'_, K, V>> {
        loop {
            let found = self.search(hash, is_key)?;
            match found.timer() {
                Some(timer) if !is_live(timer) => self.help_replace(&found, timer)?,
                _ => return Some(found),
            }
        }
    }

    /// Links the successor of an entry, or returns `None` if it has none. Its writer may have
    /// stalled before doing so, and no read waits.
    #[cold]
    fn help_replace(&self, old: &Found<'_, K, V>, timer: Timer<'_>) -> Option<()> {
        let hash = timer.is_superseded().then(|| old.hash())?;
        // Its fence acquires what `supersede` released, and passes that on to other readers.
        let _search = self.records.announce(hash);
        let ids = self.locks[self.shard_of(hash)].handover.load(Relaxed);
        if (ids >> 32) as u32 == old.id.get() {
            // SAFETY: the search was announced above, and outlives `table`.
            let table = unsafe { Table(self.roots_of(hash).table.load()) };
            // `old` keeps its id from reuse, so a lane that holds it has not been written since.
            table.help_replace(hash, old.id.get(), ids as u32);
        }
        Some(())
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
/// The shard's entries are of `K` and `V`. A search for `hash` is announced for `'s`, which keeps
/// every table, directory and chunk that it can reach, and every slot that is linked under `hash`
/// at any time meanwhile.
#[inline]
unsafe fn examine<'s, K, V>(
    roots: &'s Roots,
    table: Table<'_>,
    hash: KeyHash,
    candidate: Candidate<'_>,
) -> Examined<'s, K, V> {
    let id = SlotId::new(candidate.id);
    // SAFETY: as the caller promises.
    let slot = unsafe { roots.directory.load().slot::<K, V>(id) };
    match slot.filter(|slot| slot.header.state(hash).matches()) {
        None => Examined::OtherHash,
        // The id may have been another key's, and reused for a value of ours that is not linked.
        // Its writer may yet take that back, and reading it early would let a later read go back in
        // time. Acquiring the state has shown this thread that unlink, but only in the current table.
        Some(_) if !(candidate.is_linked() && roots.table.is_current(table.0)) => Examined::Moved,
        Some(slot) => Examined::Linked(id, slot),
    }
}

impl<'a, K, V> TimedCandidate<'a, K, V> {
    /// Ends the search, and holds on to the entry if `is_key` accepts its key.
    #[inline]
    pub(crate) fn confirm(self, is_key: impl Fn(&K) -> bool) -> Option<Found<'a, K, V>> {
        let Self { roots, id, slot, hazard } = self;
        // SAFETY: the slot was linked while `hazard` announced its hash, as it still does.
        unsafe {
            let (hash, timer) = ((*slot).header.hash(), roots.directory.load().timer(id));
            (*slot).read(|key, _| is_key(key)).then(|| Found::new(hazard, hash, id, slot, timer))
        }
    }
}

impl<'a, K, V> Found<'a, K, V> {
    /// Ends a search, and holds on to this one entry.
    ///
    /// # Safety
    /// `slot` and `timer` are those of `id`, which was linked while `hazard` announced `hash`.
    #[inline]
    unsafe fn new(
        hazard: Hazard<'a>,
        hash: KeyHash,
        id: SlotId,
        slot: *const Slot<K, V>,
        timer: Option<Timer<'_>>,
    ) -> Self {
        let timer = ptr::from_ref(timer.map_or(&[][..], Timer::words));
        hazard.narrow(hash, id);
        Self { id, slot, timer, _hazard: hazard }
    }

    #[inline]
    pub(crate) fn hash(&self) -> KeyHash {
        // SAFETY: as in `read`.
        unsafe { (*self.slot).header.hash() }
    }

    #[inline]
    pub(crate) fn id(&self) -> SlotId {
        self.id
    }

    #[inline]
    pub(crate) fn read<R>(&self, f: impl FnOnce(&K, &V) -> R) -> R {
        // SAFETY: the hazard keeps the slot filled, and so its chunk allocated.
        unsafe { (*self.slot).read(f) }
    }

    #[inline]
    pub(crate) fn uses(&self) -> &AtomicU8 {
        // SAFETY: as in `read`.
        unsafe { &(*self.slot).header.uses }
    }

    /// A time before which the entry, which must have a timer, cannot expire.
    #[inline]
    pub(crate) fn safe_until(&self) -> u64 {
        // SAFETY: as in `read`.
        unsafe { (*self.slot).header.safe_until() }
    }

    #[inline]
    pub(crate) fn timer(&self) -> Option<Timer<'_>> {
        // SAFETY: it is empty, or is freed with the slot's chunk, which the hazard keeps.
        Timer::new(unsafe { &*self.timer })
    }
}
