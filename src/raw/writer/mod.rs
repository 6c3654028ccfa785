//! What the holder of a shard's lock may do: link, unlink, pin and reclaim.

mod entries;
mod exchange;
mod reclaim;
mod shrink;
mod spare;

use std::cell::Cell;

pub(crate) use entries::{Entries, Linked, Pinned};
pub(crate) use exchange::{Lookup, Occupied, Vacant};
pub(crate) use spare::Log;

use self::shrink::Parked;
use self::spare::Spare;
use super::row::OwnedRow;
use super::slab::{ChunkMemory, Directory};
use super::store::{Guarded, Published};
use super::swappable::Swapped;
use super::table::{Bucket, Table};
use super::{Deadlines, KeyHash, Payload, SlotId, Store};
use crate::sync::MutexGuard;

/// Leaves the top of the id range free for the lists' and tables' own use.
const MAX_SLOTS: usize = 1 << 31;

/// Memory that was unpublished and may still have searchers in it. It is held only to be dropped.
#[expect(dead_code)]
enum Outgrown<K, V> {
    Table(OwnedRow<Bucket>),
    Directory(Swapped<Directory<K, V>>),
    Chunk(ChunkMemory<K, V>),
}

/// With the [`Annex`], accounts for every slot: each is free, parked, retired, held or linked.
#[derive(Default)]
#[repr(C)]
pub(super) struct Ledger {
    spare: Spare,
    linked: u32,
    /// The most that were linked since memory was last given back.
    peak: u32,
}

impl Ledger {
    #[inline(always)]
    fn count_arrival(&mut self) {
        self.linked += 1;
        self.peak = self.peak.max(self.linked);
    }
}

impl<K, V, P: Payload> Guarded<K, V, P> {
    /// The slots that are neither linked nor free.
    pub(super) fn unlinked(&self) -> impl Iterator<Item = SlotId> {
        self.ledger.spare.retired().chain(self.annex.held.iter().copied())
    }
}

/// The part of the accounts that is seldom written, and is kept out of the lines that often are.
pub(super) struct Annex<K, V> {
    outgrown: Vec<Outgrown<K, V>>,
    /// Keys and values that a sweep has taken out of their slots.
    pub(super) garbage: Vec<(K, V)>,
    /// Every chunk below this one is allocated.
    first_vacant_chunk: usize,
    parked: Option<Box<Parked>>,
    /// Retired slots that were in use at a scan. They are set aside so that a great many of them do
    /// not slow every scan.
    held: Vec<SlotId>,
    /// Work done since `held` was last looked at, which pays for doing so again.
    credit: usize,
    /// Until an entry is pinned, reclaiming need not look at the slots.
    has_pinned: Cell<bool>,
}

impl<K, V> Default for Annex<K, V> {
    fn default() -> Self {
        Self {
            outgrown: Vec::new(),
            garbage: Vec::new(),
            first_vacant_chunk: 0,
            parked: None,
            held: Vec::new(),
            credit: 0,
            has_pinned: Cell::new(false),
        }
    }
}

/// A locked shard.
pub(crate) struct Writer<'a, K, V, P: Payload> {
    store: &'a Store<K, V, P>,
    index: usize,
    published: &'a Published<K, V, P>,
    guard: MutexGuard<'a, Guarded<K, V, P>>,
}

impl<'a, K, V, P: Payload> Writer<'a, K, V, P> {
    #[inline]
    pub(super) fn new(
        store: &'a Store<K, V, P>,
        index: usize,
        published: &'a Published<K, V, P>,
        guard: MutexGuard<'a, Guarded<K, V, P>>,
    ) -> Self {
        Self { store, index, published, guard }
    }

    #[inline]
    pub(crate) fn index(&self) -> usize {
        self.index
    }

    /// How many entries are linked.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.guard.ledger.linked as usize
    }

    #[inline]
    pub(crate) fn shared(&self) -> &'a P::Shared {
        &self.published.payload
    }

    #[inline]
    pub(crate) fn state(&self) -> &P::Locked {
        &self.guard.payload
    }

    #[inline]
    pub(crate) fn state_mut(&mut self) -> &mut P::Locked {
        &mut self.guard.payload
    }

    #[inline(always)]
    pub(crate) fn entries(&self) -> Entries<'_, K, V> {
        // SAFETY: the lock is held, and the borrow of `self` keeps this writer from changing anything.
        unsafe { Entries::new(self.published) }
    }

    /// The entries and the payload together.
    #[inline(always)]
    pub(crate) fn split(&mut self) -> (Entries<'_, K, V>, &mut P::Locked) {
        // SAFETY: as in `entries`.
        (unsafe { Entries::new(self.published) }, &mut self.guard.payload)
    }

    /// Keeps an entry readable after the lock is released, whatever then becomes of it.
    ///
    /// # Panics
    /// If `id` is neither linked nor waiting for its first scan.
    pub(crate) fn pin(&self, id: SlotId) -> Pinned<'a, K, V> {
        let entries = self.entries();
        let is_taken = entries.table.contains(entries.hash(id), id.get())
            || self.retired().any(|old| old == id);
        assert!(is_taken && !entries.slot(id).was_taken_back(), "only an entry can be pinned");
        self.guard.annex.has_pinned.set(true);
        // SAFETY: as asserted, and `self` borrows the store for `'a`.
        unsafe { entries.pin(id) }
    }

    /// Links an entry for a key that has none.
    ///
    /// # Panics
    /// If `hash` is another shard's.
    #[inline(always)]
    pub(crate) fn add(
        &mut self,
        hash: KeyHash,
        pair: (K, V),
        deadlines: Option<Deadlines>,
    ) -> SlotId {
        // Scans look only at the hazards that name this shard.
        assert_eq!(self.store.shard_of(hash), self.index);
        if self.len() == self.entries().table.room() {
            self.rebuild_table(self.len() + 1);
        }
        self.reserve_slot();
        // SAFETY: the lock is held, and nothing is freed below.
        let entries = unsafe { Entries::new(self.published) };
        let ledger = &mut self.guard.ledger;
        let id = ledger.spare.take(None);
        // SAFETY: the slot was free until just now.
        let slot = unsafe { entries.fill(id, hash, pair, deadlines) };
        entries.table.insert(hash, id.get());
        // SAFETY: it has just been filled and linked.
        unsafe { slot.seal(hash, deadlines.is_some()) };
        ledger.count_arrival();
        id
    }

    /// Links an entry in the place of `old`, and retires that. If `old` has
    /// [lapsed](super::Reader::find_live), it stays where it is and `pair` comes back.
    ///
    /// # Panics
    /// If `old` is no longer where it was found.
    #[inline(always)]
    pub(crate) fn replace(
        &mut self,
        old: Linked,
        pair: (K, V),
        deadlines: Option<Deadlines>,
    ) -> Result<SlotId, (K, V)> {
        self.reserve_slot();
        // SAFETY: the lock is held, and nothing is freed below.
        let entries = unsafe { Entries::new(self.published) };
        let lane = entries.table.revisit(old.place, old.id.get()).expect("`old` is linked");
        let (hash, timer) = (entries.hash(old.id), entries.timer(old.id));
        let spare = &mut self.guard.ledger.spare;
        let id = spare.next();
        // SAFETY: the slot is free, and is taken below whatever comes of it.
        let slot = unsafe { entries.fill(id, hash, pair, deadlines) };
        if timer.is_none_or(|timer| timer.hand_over(id)) {
            lane.replace(id.get());
            // SAFETY: it has just been filled and linked.
            unsafe { slot.seal(hash, deadlines.is_some()) };
            return Ok(spare.take(Some(old.id)));
        }
        // A reader who came by a stale id may have seen the hash, so the slot must await a scan.
        spare.take(Some(id));
        // SAFETY: no reader touches the pair of a slot that is not linked.
        Err(unsafe { slot.take_back() })
    }

    #[inline(always)]
    fn reserve_slot(&mut self) {
        if self.guard.ledger.spare.free() == 0 {
            self.find_free_slots();
        }
    }

    /// Unlinks an entry and retires it.
    ///
    /// # Panics
    /// If `id` is not linked under `hash`.
    #[inline(always)]
    pub(crate) fn unlink(&mut self, hash: KeyHash, id: SlotId) {
        self.entries().table.remove(hash, id.get());
        self.guard.ledger.linked -= 1;
        self.guard.ledger.spare.retire(id);
    }

    #[cold]
    fn rebuild_table(&mut self, room: usize) {
        let (entries, buckets) = (self.entries(), Table::with_room_for(room));
        let table = Table(buckets.get());
        entries.ids().for_each(|id| table.insert(entries.hash(id), id.get()));
        let old = self.published.table.swap(buckets);
        self.guard.annex.outgrown.push(Outgrown::Table(old));
    }

    #[cold]
    fn resize_directory(&mut self, chunks: usize) {
        let old = self.published.directory.swap(self.entries().directory.resized(chunks));
        self.guard.annex.outgrown.push(Outgrown::Directory(old));
    }

    #[cold]
    fn find_free_slots(&mut self) {
        let mut chunk = self.guard.annex.first_vacant_chunk;
        while self.entries().directory.is_allocated(chunk) {
            chunk += 1;
        }
        let first = chunk * Directory::<K, V>::CHUNK;
        // A shard that has grown again has a use for the slots that it was emptying.
        if let Some(parked) = self.guard.annex.parked.take_if(|parked| first >= parked.from) {
            self.guard.ledger.spare.add_free(parked.ids.into_iter());
            if self.guard.ledger.spare.free() != 0 {
                return;
            }
        }
        assert!(first < MAX_SLOTS, "a shard holds at most 2^31 entries");
        if chunk >= self.entries().directory.len() {
            self.resize_directory((chunk + 1).next_power_of_two());
        }
        self.entries().directory.allocate(chunk);
        self.guard.annex.first_vacant_chunk = chunk + 1;
        let ids = (first..first + Directory::<K, V>::CHUNK).rev();
        self.guard.ledger.spare.add_free(ids.map(|id| SlotId::new(id as u32)));
    }
}
