//! Looking at a locked shard's entries, and holding on to one beyond the lock.

use std::marker::PhantomData;
use std::ops::RangeInclusive;

use crate::raw::slab::Directory;
use crate::raw::slot::Slot;
use crate::raw::store::Published;
use crate::raw::table::{Candidate, Glance, Place, Table};
use crate::raw::{Deadlines, KeyHash, Payload, SlotId, Timer, Usage, cpu};

/// An entry, and where in the index it was found.
#[derive(Clone, Copy)]
pub(crate) struct Linked {
    pub(crate) id: SlotId,
    pub(super) place: Place,
}

/// A shard in which nothing is freed for `'w`. Methods panic on an id whose chunk is not allocated.
pub(crate) struct Entries<'w, K, V> {
    pub(super) table: Table<'w>,
    pub(super) directory: &'w Directory<K, V>,
    _this_thread_only: PhantomData<*const ()>,
}

impl<K, V> Clone for Entries<'_, K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for Entries<'_, K, V> {}

impl<'w, K, V> Entries<'w, K, V> {
    /// # Safety
    /// The caller holds the shard's lock, and for `'w` neither unlocks it nor frees anything.
    #[inline(always)]
    pub(super) unsafe fn new<P: Payload>(published: &'w Published<K, V, P>) -> Self {
        // SAFETY: only the lock holder frees these.
        let (table, directory) =
            unsafe { (Table(published.table.load()), published.directory.load()) };
        Self { table, directory, _this_thread_only: PhantomData }
    }

    #[inline(always)]
    pub(super) fn slot(&self, id: SlotId) -> &'w Slot<K, V> {
        // SAFETY: nothing is freed during `'w`.
        unsafe { self.directory.slot(id) }.unwrap_or_else(|| no_such_slot())
    }

    /// # Safety
    /// The slot is free.
    #[inline(always)]
    pub(super) unsafe fn fill(
        &self,
        id: SlotId,
        hash: KeyHash,
        pair: (K, V),
        deadlines: Option<Deadlines>,
    ) -> &'w Slot<K, V> {
        if let Some(deadlines) = deadlines {
            self.directory.allocate_timer(id);
            self.timer_of(id).start(deadlines);
        }
        let slot = self.slot(id);
        cpu::prefetch_to_write(slot);
        // SAFETY: the lock is held, and the caller promises the rest.
        unsafe { slot.fill(hash, pair, deadlines.is_some()) };
        slot
    }

    #[inline]
    fn timer_of(&self, id: SlotId) -> &'w Timer {
        // SAFETY: nothing is freed during `'w`.
        unsafe { self.directory.timer(id) }.expect("the timer exists")
    }

    #[inline(always)]
    pub(crate) fn find(self, hash: KeyHash, is_key: impl Fn(&K) -> bool) -> Option<Linked> {
        let lane = self.find_lane(hash, is_key)?;
        Some(Linked { id: SlotId::new(lane.id), place: self.table.place_of(lane) })
    }

    #[inline(always)]
    pub(super) fn find_lane(
        self,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
    ) -> Option<Candidate<'w>> {
        match self.table.glance(hash) {
            Glance::Absent => None,
            Glance::Likely(lane) if self.holds(lane, hash, &is_key) => Some(lane),
            _ => self.search(hash, is_key),
        }
    }

    #[cold]
    #[inline(never)]
    fn search(self, hash: KeyHash, is_key: impl Fn(&K) -> bool) -> Option<Candidate<'w>> {
        self.table.find(hash, |lane| self.holds(lane, hash, &is_key).then_some(lane))
    }

    #[inline(always)]
    fn holds(self, lane: Candidate<'_>, hash: KeyHash, is_key: impl Fn(&K) -> bool) -> bool {
        let slot = self.slot(SlotId::new(lane.id));
        // SAFETY: the slot is linked, and is not freed during `'w`.
        slot.label(hash).matches() && unsafe { slot.read(|key, _| is_key(key)) }
    }

    /// Every linked entry that has `hash`.
    pub(crate) fn with_hash(&self, hash: KeyHash) -> Vec<SlotId> {
        let mut ids = Vec::new();
        self.table.find(hash, |candidate| {
            let id = SlotId::new(candidate.id);
            ids.extend((self.hash(id) == hash).then_some(id));
            None::<()>
        });
        ids
    }

    /// The length of the index, a power of two.
    pub(crate) fn buckets(&self) -> usize {
        self.table.buckets().len()
    }

    /// Adds the first bucket's worth of the hashes in `range` to `hashes`, and says where to go on from
    /// if that is not all. The place stays good however the table is rebuilt.
    pub(crate) fn note_hashes(
        &self,
        range: RangeInclusive<KeyHash>,
        hashes: &mut Vec<KeyHash>,
    ) -> Option<KeyHash> {
        let (from, to) = range.into_inner();
        let (ids, last) = self.table.ids_from(from);
        let nearby = ids.map(|id| self.hash(SlotId::new(id)));
        hashes.extend(nearby.filter(|hash| (from..=last.min(to)).contains(hash)));
        (last < to).then(|| KeyHash::from_bits(last.bits() + 1))
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = SlotId> + use<'w, K, V> {
        self.table.ids().map(SlotId::new)
    }

    #[inline(always)]
    pub(crate) fn hash(&self, id: SlotId) -> KeyHash {
        self.slot(id).hash()
    }

    #[inline(always)]
    pub(crate) fn usage(&self, id: SlotId) -> Usage<'w> {
        self.slot(id).usage()
    }

    #[inline(always)]
    pub(crate) fn header(&self, id: SlotId) -> (KeyHash, Usage<'w>) {
        let slot = self.slot(id);
        (slot.hash(), slot.usage())
    }

    #[inline]
    pub(crate) fn timer(&self, id: SlotId) -> Option<&'w Timer> {
        self.slot(id).is_timed().then(|| self.timer_of(id))
    }

    /// Starts to fetch a slot. Any id will do.
    #[inline(always)]
    pub(crate) fn prefetch(&self, id: SlotId) {
        // SAFETY: nothing is freed during `'w`.
        if let Some(slot) = unsafe { self.directory.slot(id) } {
            cpu::prefetch(slot);
        }
    }

    /// Starts to fetch the part of the index where `hash` belongs.
    #[inline(always)]
    pub(crate) fn prefetch_bucket(&self, hash: KeyHash) {
        self.table.prefetch(hash);
    }

    /// # Safety
    /// The slot is filled and is not free, and the store outlives `'a`.
    pub(super) unsafe fn pin<'a>(&self, id: SlotId) -> Pinned<'a, K, V> {
        let slot = self.slot(id);
        let timer = self.timer(id).map_or(std::ptr::null(), std::ptr::from_ref);
        slot.pin();
        Pinned { id, slot, timer, _store: PhantomData }
    }
}

/// Out of line, or each lookup would load the message in case it were needed.
#[cold]
#[inline(never)]
fn no_such_slot() -> ! {
    panic!("the slot's chunk is not allocated")
}

/// An entry that stays where it is for as long as this lives, so its id names no other.
pub(crate) struct Pinned<'a, K, V> {
    id: SlotId,
    // Pointers, as references would have to stay valid for the whole of a call that drops `self`.
    slot: *const Slot<K, V>,
    timer: *const Timer,
    _store: PhantomData<&'a ()>,
}

impl<K, V> Pinned<'_, K, V> {
    fn slot(&self) -> &Slot<K, V> {
        // SAFETY: a pinned slot is not freed, so nor is its chunk, and the store is borrowed.
        unsafe { &*self.slot }
    }

    pub(crate) fn id(&self) -> SlotId {
        self.id
    }

    pub(crate) fn hash(&self) -> KeyHash {
        self.slot().hash()
    }

    pub(crate) fn read<R>(&self, f: impl FnOnce(&K, &V) -> R) -> R {
        // SAFETY: the slot was filled when it was pinned, and is not emptied while it is.
        unsafe { self.slot().read(f) }
    }

    #[cfg_attr(not(feature = "snapshot"), expect(dead_code))]
    pub(crate) fn timer(&self) -> Option<&Timer> {
        // SAFETY: it is null, or lives as long as the slot's chunk.
        unsafe { self.timer.as_ref() }
    }
}

impl<K, V> Drop for Pinned<'_, K, V> {
    fn drop(&mut self) {
        // SAFETY: the slot is pinned until this takes effect.
        unsafe { Slot::unpin(self.slot) };
    }
}
