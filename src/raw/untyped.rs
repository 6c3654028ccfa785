//! The part of a store that never touches a key or a value. It is compiled once, however many types
//! of cache a program has.

use std::ptr;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;

use super::allocator::SlotAllocator;
use super::cpu::WritePrefetcher;
use super::directory::ChunkLayout;
use super::entries::{Roots, RootsCopy};
use super::hash::{KeyHash, SHARD_SHIFT};
use super::pins::StoreId;
use super::records::Records;
use super::slot::{Header, SlotId};
use super::writer::{Guarded, Payload, Writer};
use crate::sync::{AtomicU32, AtomicU64, Mutex, MutexGuard};

/// A shard's lock, and two words that its holder writes for those who do not take it.
#[repr(C)]
pub(super) struct Lock<P: Payload> {
    /// The ids of the latest timed entry to be replaced, and of its successor.
    pub(super) handover: AtomicU64,
    /// As of the last [`UntypedStore::publish_len`].
    len: AtomicU32,
    pub(super) mutex: Mutex<Guarded<P>>,
}

/// Methods that change a shard or hold its entries panic if given a writer of another store.
#[repr(C)]
pub(crate) struct UntypedStore<P: Payload> {
    /// One for each shard: a power of two of them, at most `1 << 16`.
    pub(super) roots: Box<[Roots]>,
    pub(super) locks: Box<[CachePadded<Lock<P>>]>,
    /// The bits of a hash that choose its shard.
    shard_bits: usize,
    needs_drop: bool,
    pub(super) id: StoreId,
    pub(crate) records: Records<P::Local>,
    pub(crate) shared: P::Shared,
}

// SAFETY: the raw pointers inside own what they point to, as boxes would, or point to what the store
// owns. Nothing here reaches a key or a value.
unsafe impl<P: Payload<Shared: Send, Locked: Send, Local: Send>> Send for UntypedStore<P> {}

// SAFETY: as above. `Locked` is reached only with the shard's lock, and all
// else that is written is atomic. Any thread may make, use or drop a `Local`.
unsafe impl<P: Payload<Shared: Sync, Locked: Send, Local: Send + Sync>> Sync for UntypedStore<P> {}

impl<P: Payload> UntypedStore<P> {
    pub(super) fn new(
        shards: usize,
        layout: ChunkLayout,
        needs_drop: bool,
        shared: P::Shared,
        new_locked: &dyn Fn(usize) -> P::Locked,
    ) -> Self {
        assert!(shards.is_power_of_two() && shards <= 1 << 16);
        let roots: Box<[_]> = (0..shards).map(|_| Roots::new(layout)).collect();
        let new_lock = |(index, roots)| {
            let guarded = Guarded {
                slots: SlotAllocator::default(),
                payload: new_locked(index),
                // SAFETY: no other thread has the shard yet.
                roots: unsafe { RootsCopy::of(roots) },
                identity: ptr::from_ref(roots).addr(),
                index: index as u32,
                prefetcher: WritePrefetcher::default(),
            };
            let (handover, len) = Default::default();
            CachePadded::new(Lock { handover, len, mutex: Mutex::new(guarded) })
        };
        Self {
            locks: roots.iter().enumerate().map(new_lock).collect(),
            roots,
            shard_bits: (shards - 1) << SHARD_SHIFT,
            needs_drop,
            id: StoreId::new(),
            records: Records::new(shards, P::new_local),
            shared,
        }
    }

    #[inline]
    pub(crate) fn shard_count(&self) -> usize {
        self.locks.len()
    }

    #[inline]
    pub(crate) fn shard_of(&self, hash: KeyHash) -> usize {
        (hash.bits() as usize & self.shard_bits) >> SHARD_SHIFT
    }

    /// Whether keys or values have destructors.
    #[inline]
    pub(crate) fn needs_drop(&self) -> bool {
        self.needs_drop
    }

    #[inline]
    pub(super) fn roots_of(&self, hash: KeyHash) -> &Roots {
        let offset = (hash.bits() as usize & self.shard_bits) * (size_of::<Roots>() >> SHARD_SHIFT);
        // SAFETY: that is the size, a multiple of 64, times an index masked by the length less one.
        unsafe { &*self.roots.as_ptr().byte_add(offset) }
    }

    /// Prefetches the bucket of `hash`.
    #[inline]
    pub(crate) fn prefetch(&self, hash: KeyHash) {
        self.roots_of(hash).table.prefetch(hash.bits());
    }

    #[inline]
    pub(crate) fn lock(&self, index: usize) -> UntypedGuard<'_, P> {
        UntypedGuard(self.locks[index].mutex.lock())
    }

    pub(crate) fn try_lock(&self, index: usize) -> Option<UntypedGuard<'_, P>> {
        self.locks[index].mutex.try_lock().map(UntypedGuard)
    }

    /// The roots of a writer's shard.
    #[inline]
    pub(super) fn check(&self, writer: &Writer<'_, P>) -> &Roots {
        let roots = &self.roots[writer.index()];
        assert!(ptr::from_ref(roots).addr() == writer.0.identity, "the writer is another store's");
        roots
    }

    #[inline]
    pub(crate) fn publish_len(&self, writer: &Writer<'_, P>) {
        self.locks[writer.index()].len.store(writer.0.slots.linked, Relaxed);
    }

    /// The sum of the lengths that the shards have published.
    pub(crate) fn published_len(&self) -> usize {
        self.locks.iter().map(|lock| lock.len.load(Relaxed) as usize).sum()
    }

    /// Keeps the entry that was retired last readable after the lock is released.
    ///
    /// # Panics
    /// If there is none since the last sweep, or it is held already.
    #[inline(always)]
    pub(crate) fn hold_retired(&self, writer: Writer<'_, P>) -> Hold<'_, P> {
        self.check(&writer);
        let (entries, slots, _) = writer.0.parts();
        let id = *slots.retired.last().expect("an entry has just been retired");
        let (slot, header) = entries.slot_and_header(id);
        assert!(!header.was_taken_back());
        header.hold();
        slots.has_held = true;
        Hold { slot, store: self, id, is_counted: false }
    }

    /// Keeps a linked entry readable after the lock is released, whatever then becomes of it.
    ///
    /// # Panics
    /// If `id` is not linked, or has 65,535 holds. Nothing has changed then.
    pub(crate) fn hold(&self, writer: Writer<'_, P>, id: SlotId) -> Hold<'_, P> {
        self.check(&writer);
        let (entries, slots, _) = writer.0.parts();
        let (slot, header) = entries.slot_and_header(id);
        assert!(entries.table().contains(header.hash(), id.get()), "only an entry can be held");
        header.add_hold();
        slots.has_held = true;
        Hold { slot, store: self, id, is_counted: true }
    }

    /// Makes sure that a shard has a free slot.
    #[cold]
    pub(super) fn add_slots(&self, writer: Writer<'_, P>) {
        let roots = self.check(&writer);
        writer.0.restructure(roots, |slots, entries| slots.grow(roots, entries));
    }

    /// Makes room in a shard's index for one more key than it has had.
    #[cold]
    pub(super) fn raise_peak(&self, writer: Writer<'_, P>) {
        let (roots, room) = (self.check(&writer), writer.len() + 1);
        writer.0.slots.peak = room as u32;
        if room > writer.entries().table().room() {
            writer.0.restructure(roots, |slots, entries| slots.rebuild_table(roots, entries, room));
        }
    }

    /// Frees what no reader can reach. Keys and values that need dropping stay as garbage, since
    /// that runs users' code. Returns the number of threads that it had to look at.
    ///
    /// `effort` is how many entries that were in use at earlier sweeps it may look at again.
    pub(crate) fn sweep(&self, writer: Writer<'_, P>, effort: usize) -> usize {
        self.check(&writer);
        let Guarded { slots, roots, index, .. } = writer.0;
        // SAFETY: these are the shard's, its lock is held, and `writer` rules out any `Entries`.
        unsafe { slots.sweep(roots, &self.records, *index as usize, self.needs_drop, effort) }
    }

    /// Gives up unused chunks and table space. Returns a bound on the ids that remain.
    pub(crate) fn shrink(&self, writer: Writer<'_, P>) -> usize {
        let roots = self.check(&writer);
        let limit = writer.0.restructure(roots, |slots, entries| slots.shrink(roots, entries));
        self.sweep(writer, 0);
        limit
    }
}

impl<P: Payload> Drop for UntypedStore<P> {
    fn drop(&mut self) {
        for roots in &self.roots {
            // SAFETY: `&mut self` means that there is no reader, hold or writer, and nothing looks at
            // the shard afterwards.
            unsafe {
                let directory = roots.directory.load();
                (0..directory.len()).for_each(|chunk| drop(directory.release(chunk)));
            }
        }
    }
}

/// Holds a shard's lock.
pub(crate) struct UntypedGuard<'a, P: Payload>(pub(super) MutexGuard<'a, Guarded<P>>);

impl<P: Payload> UntypedGuard<'_, P> {
    #[inline]
    pub(crate) fn writer(&mut self) -> Writer<'_, P> {
        Writer(&mut self.0)
    }
}

/// An entry that stays where it is for as long as this lives, so its id names no other.
pub(crate) struct Hold<'a, P: Payload> {
    /// A pointer, as a reference would have to stay valid for the whole of a call that drops `self`.
    pub(super) slot: *const Header,
    pub(super) store: &'a UntypedStore<P>,
    pub(super) id: SlotId,
    /// Whether it is in the header's count, and not its flag.
    pub(super) is_counted: bool,
}

// SAFETY: a hold is a shared borrow of its store and of one slot there. It is given up with an atomic
// write, and is not tied to the thread that took it.
unsafe impl<P: Payload> Send for Hold<'_, P> where UntypedStore<P>: Sync {}

impl<P: Payload> Hold<'_, P> {
    #[inline]
    pub(crate) fn id(&self) -> SlotId {
        self.id
    }
}

impl<P: Payload> Drop for Hold<'_, P> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the slot has the kind of hold that `is_counted` says, until this takes effect.
        unsafe {
            if self.is_counted {
                Header::remove_hold(self.slot)
            } else {
                Header::release(self.slot)
            }
        }
    }
}
