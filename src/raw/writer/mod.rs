//! What the holder of a shard's lock may do: link, unlink, pin and reclaim.

mod entries;
mod reclaim;

pub(crate) use entries::{Entries, Pinned};

use super::slab::{ChunkMemory, Directory};
use super::store::{Guarded, Published};
use super::swappable::Swapped;
use super::{Deadlines, KeyHash, Payload, SlotId, Store, Table};
use crate::sync::MutexGuard;

/// Leaves the top of the id range free for the lists' and tables' own use.
const MAX_SLOTS: usize = 1 << 31;

/// Memory that was unpublished and may still have searchers in it. It is held only to be dropped.
#[expect(dead_code)]
enum Outgrown<K, V> {
    Table(Swapped<Table>),
    Directory(Swapped<Directory<K, V>>),
    Chunk(ChunkMemory<K, V>),
}

/// Accounts for every slot: each is in `free`, in `retired`, or linked in the table.
#[repr(C)]
pub(super) struct Ledger<K, V> {
    outgrown: Vec<Outgrown<K, V>>,
    /// Every chunk below this one is allocated.
    first_vacant_chunk: usize,
    /// The most that were linked since memory was last given back.
    peak: u32,
    linked: u32,
    free: Vec<SlotId>,
    retired: Vec<SlotId>,
}

impl<K, V> Default for Ledger<K, V> {
    fn default() -> Self {
        Self {
            outgrown: Vec::new(),
            first_vacant_chunk: 0,
            peak: 0,
            linked: 0,
            free: Vec::new(),
            retired: Vec::new(),
        }
    }
}

impl<K, V> Ledger<K, V> {
    pub(super) fn take_retired(&mut self) -> Vec<SlotId> {
        std::mem::take(&mut self.retired)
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

    #[inline]
    pub(crate) fn entries(&self) -> Entries<'_, K, V> {
        // SAFETY: the lock is held, and the borrow of `self` keeps this writer from changing anything.
        unsafe { Entries::new(self.published) }
    }

    /// The entries and the payload together.
    #[inline]
    pub(crate) fn split(&mut self) -> (Entries<'_, K, V>, &mut P::Locked) {
        // SAFETY: as in `entries`.
        (unsafe { Entries::new(self.published) }, &mut self.guard.payload)
    }

    /// Keeps a linked entry readable after the lock is released, whatever then becomes of it.
    ///
    /// # Panics
    /// If `id` is not linked.
    pub(crate) fn pin(&self, id: SlotId) -> Pinned<'a, K, V> {
        self.entries().pin(id)
    }

    /// Links a new entry, in the place of `old` if that is given, which is then retired.
    ///
    /// # Panics
    /// If `hash` is another shard's, or `old` is not linked under it.
    #[inline]
    pub(crate) fn link(
        &mut self,
        hash: KeyHash,
        pair: (K, V),
        deadlines: Option<Deadlines>,
        old: Option<SlotId>,
    ) -> SlotId {
        // Scans look only at the hazards that name this shard.
        assert_eq!(self.store.shard_of(hash), self.index);
        if old.is_none() && self.len() == self.entries().table.room() {
            self.rebuild_table(self.len() + 1);
        }
        let id = self.guard.ledger.free.pop().unwrap_or_else(|| self.add_chunk());
        let entries = self.entries();
        if let Some(deadlines) = deadlines {
            entries.directory.allocate_timer(id);
            entries.timer_of(id).start(deadlines);
        }
        // SAFETY: the lock is held, and the slot has just left the free list.
        unsafe { entries.slot(id).fill(hash, pair, deadlines.is_some()) };
        match old {
            Some(old) => {
                entries.table.replace(hash, old.get(), id.get());
                self.guard.ledger.retired.push(old);
            }
            None => {
                entries.table.insert(hash, id.get());
                let ledger = &mut self.guard.ledger;
                ledger.linked += 1;
                ledger.peak = ledger.peak.max(ledger.linked);
            }
        }
        id
    }

    /// Unlinks an entry and retires it.
    ///
    /// # Panics
    /// If `id` is not linked.
    #[inline]
    pub(crate) fn unlink(&mut self, id: SlotId) {
        let entries = self.entries();
        entries.table.remove(entries.hash(id), id.get());
        self.guard.ledger.linked -= 1;
        self.guard.ledger.retired.push(id);
    }

    #[cold]
    fn rebuild_table(&mut self, room: usize) {
        let (entries, table) = (self.entries(), Table::with_room_for(room));
        entries.ids().for_each(|id| table.insert(entries.hash(id), id.get()));
        let old = self.published.table.swap(table);
        self.guard.ledger.outgrown.push(Outgrown::Table(old));
    }

    #[cold]
    fn resize_directory(&mut self, chunks: usize) {
        let old = self.published.directory.swap(self.entries().directory.resized(chunks));
        self.guard.ledger.outgrown.push(Outgrown::Directory(old));
    }

    /// Allocates a chunk, returns one of its slots and puts the others on the free list.
    #[cold]
    fn add_chunk(&mut self) -> SlotId {
        let mut chunk = self.guard.ledger.first_vacant_chunk;
        while self.entries().directory.is_allocated(chunk) {
            chunk += 1;
        }
        let first = chunk * Directory::<K, V>::CHUNK;
        assert!(first < MAX_SLOTS, "a shard holds at most 2^31 entries");
        if chunk >= self.entries().directory.len() {
            self.resize_directory((chunk + 1).next_power_of_two());
        }
        self.entries().directory.allocate(chunk);
        let ledger = &mut self.guard.ledger;
        ledger.first_vacant_chunk = chunk + 1;
        let others = (first + 1..first + Directory::<K, V>::CHUNK).rev();
        ledger.free.extend(others.map(|id| SlotId::new(id as u32)));
        SlotId::new(first as u32)
    }
}
