//! A store with its keys and values: what the holder of a shard's lock can do with them.

use std::cell::{Cell, UnsafeCell};
use std::marker::PhantomData;
use std::ops::Deref;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::{mem, ptr};

use crossbeam_utils::CachePadded;

use super::allocator::SlotAllocator;
use super::directory::ChunkLayout;
use super::entries::{Entries, no_such_slot};
use super::hash::{KeyHash, SHARD_SHIFT};
use super::slot::{Slot, SlotId};
use super::table::{self, Candidate, Probe};
use super::timer::{Deadlines, TimerKind};
use super::untyped::{Hold, Lock, UntypedGuard, UntypedStore};
use super::writer::{Payload, Writer};
use crate::sync::AtomicU32;
use crate::unwind::FirstPanic;

/// Made on first use, as many caches never need one.
type Extra<X> = Option<Box<CachePadded<X>>>;

/// Entries of `K` and `V`, and an `X` for each shard that its lock guards too.
#[repr(C)]
pub(crate) struct Store<K, V, P: Payload, X> {
    untyped: UntypedStore<P>,
    extras: Box<[UnsafeCell<Extra<X>>]>,
    /// The store owns its entries, and is invariant in them because `&self` can add one.
    _entries: PhantomData<Cell<(K, V)>>,
}

// SAFETY: the store owns its entries and extras. `Sync` is asked of keys and values too so that one
// rule covers both impls.
unsafe impl<K: Send + Sync, V: Send + Sync, P: Payload, X: Send> Send for Store<K, V, P, X> where
    UntypedStore<P>: Send
{
}

// SAFETY: through `&Store`, entries are read by many threads at once (`Sync`) and dropped by a
// thread that did not make them (`Send`). An `X` is reached only with its shard's lock.
unsafe impl<K: Send + Sync, V: Send + Sync, P: Payload, X: Send> Sync for Store<K, V, P, X> where
    UntypedStore<P>: Sync
{
}

/// An entry, and where in the index it was found.
#[derive(Clone, Copy)]
pub(crate) struct Linked {
    id: SlotId,
    pub(crate) is_timed: bool,
    /// A lane of `table`.
    lane: *const AtomicU32,
    /// Its address, with the bits that give its length.
    table: usize,
}

impl Linked {
    #[inline]
    pub(crate) fn id(self) -> SlotId {
        self.id
    }
}

impl<K, V, P: Payload, X> Store<K, V, P, X> {
    pub(crate) fn new(
        shards: usize,
        timers: TimerKind,
        shared: P::Shared,
        new_locked: &dyn Fn(usize) -> P::Locked,
    ) -> Self {
        let (layout, needs_drop) = (ChunkLayout::of::<K, V>(timers), mem::needs_drop::<(K, V)>());
        Self {
            untyped: UntypedStore::new(shards, layout, needs_drop, shared, new_locked),
            extras: (0..shards).map(|_| UnsafeCell::new(None)).collect(),
            _entries: PhantomData,
        }
    }

    /// Locks a shard, to work on no key in particular.
    pub(crate) fn guard(&self, index: usize) -> Guard<'_, K, V, P, X> {
        self.guard_for(KeyHash::from_bits((index as u64) << SHARD_SHIFT))
    }

    /// Locks the shard of `hash`, to work on a key that has it.
    #[inline]
    pub(crate) fn guard_for(&self, hash: KeyHash) -> Guard<'_, K, V, P, X> {
        // SAFETY: `shard_of` masks by the length less one.
        let lock = unsafe { self.untyped.locks.get_unchecked(self.shard_of(hash)) };
        Guard { store: self, lock, hash, guard: UntypedGuard(lock.mutex.lock()) }
    }

    /// # Panics
    /// If `hold` is another store's.
    #[inline]
    pub(crate) fn read_held<'h, R>(
        &'h self,
        hold: &'h Hold<'_, P>,
        f: impl FnOnce(&'h K, &'h V) -> R,
    ) -> R {
        assert!(ptr::eq(&self.untyped, hold.store), "the hold is another store's");
        // SAFETY: the slot is this store's. It was filled when the hold began, and is not emptied
        // while that lasts.
        unsafe { (*hold.slot.cast::<Slot<K, V>>()).read(f) }
    }
}

/// Holds a shard's lock, and reaches its keys and values.
pub(crate) struct Guard<'a, K, V, P: Payload, X> {
    store: &'a Store<K, V, P, X>,
    lock: &'a Lock<P>,
    /// It is this shard's, as it must be: scans look only at the hazards that name the shard.
    hash: KeyHash,
    guard: UntypedGuard<'a, P>,
}

impl<K, V, P: Payload, X> Guard<'_, K, V, P, X> {
    #[inline]
    pub(crate) fn writer(&mut self) -> Writer<'_, P> {
        self.guard.writer()
    }

    #[inline]
    pub(crate) fn extra(&mut self) -> &mut X
    where
        X: Default,
    {
        #[cold]
        #[inline(never)]
        fn new<X: Default>() -> Box<CachePadded<X>> {
            Box::default()
        }
        self.extra_cell().get_or_insert_with(new)
    }

    /// `None` until [`extra`](Self::extra) has been called for the shard.
    #[inline]
    pub(crate) fn extra_if_any(&mut self) -> Option<&mut X> {
        self.extra_cell().as_deref_mut().map(|extra| &mut **extra)
    }

    #[inline]
    fn extra_cell(&mut self) -> &mut Extra<X> {
        // SAFETY: a shard has one guard at a time, and this borrows it.
        unsafe { &mut *self.store.extras[self.guard.0.index as usize].get() }
    }

    /// Finds the entry that has the guard's hash and a key that `is_key` accepts.
    #[inline]
    pub(crate) fn find(&mut self, is_key: impl Fn(&K) -> bool) -> Option<Linked> {
        let (hash, (entries, ..)) = (self.hash, self.guard.0.parts());
        // SAFETY: the entries are this store's, and each lane is from their index.
        unsafe {
            match entries.table().probe_home(hash) {
                Probe::Absent => return None,
                Probe::Likely(lane) => {
                    let entry = check::<K, V>(entries, lane, hash, &is_key);
                    if entry.is_some() {
                        return entry;
                    }
                }
                Probe::Elsewhere => {}
            }
            check::<K, V>(entries, search::<K, V>(entries, hash, is_key)?, hash, &|_| true)
        }
    }

    /// Makes sure that the next [`vacancy`](Self::vacancy) finds a free slot.
    ///
    /// # Panics
    /// If the shard has 2^31 slots in use.
    #[inline]
    pub(crate) fn reserve_slot(&mut self) {
        if self.guard.0.slots.free.is_empty() {
            self.store.add_slots(self.guard.writer());
        }
    }

    /// Makes sure that the index has room for a new key.
    #[inline]
    pub(crate) fn reserve_lane(&mut self) {
        let writer = self.guard.writer();
        if writer.0.slots.linked >= writer.0.slots.peak {
            self.store.raise_peak(writer);
        }
    }

    /// Takes the [next free slot](Writer::prefetch_vacancy), for an entry with the guard's hash.
    ///
    /// # Panics
    /// If none was reserved.
    #[inline]
    pub(crate) fn vacancy(&mut self) -> Vacancy<'_, K, V, P> {
        let (entries, slots, _) = self.guard.0.parts();
        let id = slots.free.pop().expect("a slot was reserved");
        // SAFETY: the entries are this store's, and a chunk's slots leave the free list before it
        // is released.
        let slot = unsafe { entries.directory().allocated_slot(id) };
        Vacancy { entries, slots, lock: self.lock, hash: self.hash, id, slot }
    }

    /// Takes out a key and value that nobody can reach, for the caller to drop once it has unlocked.
    #[inline]
    pub(crate) fn take_garbage(&mut self) -> Option<(K, V)> {
        let (entries, slots, _) = self.guard.0.parts();
        let id = mem::needs_drop::<(K, V)>().then(|| slots.garbage.pop())??;
        slots.recycle(id);
        // SAFETY: the entries are this store's. The slot was unlinked before a scan that found
        // nobody on it, so nobody can reach it anew, and it now counts as free.
        unsafe { slot(entries, id).take() }
    }
}

/// The entry in `lane`, if it has `hash` and a key that `is_key` accepts.
///
/// # Safety
/// The entries are of a store of `K` and `V`, and `lane` is from their index.
#[inline]
unsafe fn check<K, V>(
    entries: Entries<'_>,
    lane: Candidate<'_>,
    hash: KeyHash,
    is_key: &impl Fn(&K) -> bool,
) -> Option<Linked> {
    let id = SlotId::new(lane.id);
    // SAFETY: as the caller promises.
    let slot = unsafe { slot::<K, V>(entries, id) };
    let state = slot.header.state(hash);
    // SAFETY: the slot is linked, and stays so while `entries` lives.
    let is_match = state.matches() && unsafe { slot.read(|key, _| is_key(key)) };
    is_match.then(|| Linked {
        id,
        is_timed: state.is_timed(),
        lane: lane.lane(),
        table: entries.table().0.into_raw().tagged,
    })
}

/// The whole of a search, for the few that the home bucket does not settle.
///
/// # Safety
/// The entries are of a store of `K` and `V`.
#[cold]
#[inline(never)]
unsafe fn search<K, V>(
    entries: Entries<'_>,
    hash: KeyHash,
    is_key: impl Fn(&K) -> bool,
) -> Option<Candidate<'_>> {
    entries.table().find(hash, |lane| {
        // SAFETY: the lane is from the index, and the caller promises the rest.
        unsafe { check::<K, V>(entries, lane, hash, &is_key) }.map(|_| lane)
    })
}

/// # Safety
/// The entries are of a store of `K` and `V`.
#[inline]
unsafe fn slot<K, V>(entries: Entries<'_>, id: SlotId) -> &Slot<K, V> {
    // SAFETY: nothing is freed while `entries` lives, and the caller promises the layout.
    unsafe { entries.directory().slot(id) }.unwrap_or_else(|| no_such_slot())
}

impl<K, V, P: Payload, X> Deref for Store<K, V, P, X> {
    type Target = UntypedStore<P>;

    #[inline]
    fn deref(&self) -> &UntypedStore<P> {
        &self.untyped
    }
}

impl<K, V, P: Payload, X> Drop for Store<K, V, P, X> {
    fn drop(&mut self) {
        let mut panics = FirstPanic::default();
        for index in (0..self.shard_count()).filter(|_| mem::needs_drop::<(K, V)>()) {
            let mut guard = self.lock(index);
            let (entries, slots, _) = guard.0.parts();
            for id in entries.table().ids().map(SlotId::new).chain(slots.unlinked()) {
                // SAFETY: `&mut self` means that there is no reader or hold. Each slot that is not
                // free is listed once, and no pair is looked at afterwards.
                if let Some(pair) = unsafe { slot::<K, V>(entries, id).take() } {
                    panics.drop_pair(pair);
                }
            }
        }
        panics.resume();
    }
}

/// A free slot, and the hash of the entry that is to go there. Dropping it leaks the slot.
pub(crate) struct Vacancy<'w, K, V, P: Payload> {
    entries: Entries<'w>,
    slots: &'w mut SlotAllocator,
    lock: &'w Lock<P>,
    hash: KeyHash,
    id: SlotId,
    slot: &'w Slot<K, V>,
}

impl<K, V, P: Payload> Vacancy<'_, K, V, P> {
    #[inline]
    fn fill(&self, pair: (K, V), deadlines: Option<&Deadlines>) {
        if let Some(deadlines) = deadlines {
            self.entries.timer_to_start(self.id).start(deadlines);
            self.slot.header.set_safe_until(deadlines.expiry);
        }
        // SAFETY: the lock is held, the slot came off the free list, and any timer is started. Each
        // caller consumes the vacancy.
        unsafe { self.slot.fill(self.hash, pair, deadlines.is_some()) };
    }

    /// Fills the slot and links it under a new key, for which a lane must have been reserved.
    #[inline]
    pub(crate) fn add(self, pair: (K, V), deadlines: Option<&Deadlines>) {
        self.fill(pair, deadlines);
        self.entries.table().insert(self.hash, self.id.get());
        // SAFETY: it has just been filled and linked.
        unsafe { self.slot.header.publish(self.hash, deadlines.is_some()) };
        self.slots.linked += 1;
    }

    /// Fills the slot and links it in the place of `old`, which is retired. If a reader has just seen
    /// `old` expire, that stays where it is and `pair` comes back.
    ///
    /// # Panics
    /// If `old` is not where it was found.
    #[inline]
    pub(crate) fn replace(
        self,
        old: Linked,
        pair: (K, V),
        deadlines: Option<&Deadlines>,
    ) -> Result<(), (K, V)> {
        let table = self.entries.table().0.into_raw();
        assert!(table.tagged == old.table, "the index has not been rebuilt");
        // SAFETY: a table of this address and length has a lane at that address. The pointer comes
        // from the current table, as `old` may be from a freed one that lay in the same place.
        let lane = unsafe { &*table.start.cast::<AtomicU32>().with_addr(old.lane.addr()) };
        assert!(lane.load(Relaxed) == old.id.get(), "`old` is linked");
        self.fill(pair, deadlines);
        let Self { entries, slots, lock, hash, id, slot } = self;
        if let Some(timer) = old.is_timed.then(|| entries.timer_words(old.id)).flatten() {
            // Pairs with the fence of the search that follows `help_replace`: a reader who finds a
            // later handover here finds its own entry replaced.
            // Unseen by loom: without it a reader would only search again.
            lock.handover.store(u64::from(old.id.get()) << 32 | u64::from(id.get()), Release);
            if !timer.supersede() {
                // A reader who came by a stale id may have seen the hash, so it awaits a scan.
                slots.retired.push(id);
                // SAFETY: it has just been filled. It was never linked, and no reader will link it,
                // as the timer was not superseded.
                return Err(unsafe { slot.take_back() });
            }
        }
        table::link(lane, id.get());
        // SAFETY: it has just been filled and linked.
        unsafe { slot.header.publish(hash, deadlines.is_some()) };
        slots.retired.push(old.id);
        Ok(())
    }
}
