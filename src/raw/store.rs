//! The shards and the per-thread records, tied together so that neither is used with another's.

use std::marker::PhantomData;
use std::mem;

use crossbeam_utils::CachePadded;

use super::hash::SHARD_SHIFT;
use super::hazard::Hazards;
use super::per_thread::PerThread;
use super::row::SharedRow;
use super::slab::Directory;
use super::swappable::Swappable;
use super::table::{Bucket, Table};
use super::writer::{Annex, Ledger};
use super::{KeyHash, Reader, SlotId, Writer, cpu};
use crate::sync::Mutex;
use crate::unwind::FirstPanic;

/// What the layer above keeps beside the entries, in the cache lines that it needs them in.
pub(crate) trait Payload {
    /// For each shard, beside the pointers that every reader loads.
    type Shared: Default;
    /// For each shard, under its lock.
    type Locked;
    /// For each thread.
    type Local;

    fn new_local(shards: usize) -> Self::Local;
}

#[repr(align(64))]
pub(super) struct Published<K, V, P: Payload> {
    pub(super) table: SharedRow<Bucket>,
    pub(super) directory: Swappable<Directory<K, V>>,
    pub(super) payload: P::Shared,
}

#[repr(C)]
pub(super) struct Guarded<K, V, P: Payload> {
    pub(super) ledger: Ledger,
    pub(super) payload: P::Locked,
    pub(super) annex: Annex<K, V>,
}

type Lock<K, V, P> = CachePadded<Mutex<Guarded<K, V, P>>>;

#[repr(C)]
pub(super) struct Record<P: Payload> {
    pub(super) hazards: Hazards,
    pub(super) payload: P::Local,
}

pub(crate) struct Store<K, V, P: Payload> {
    /// One for each shard: a power of two of them, at most `1 << 16`.
    published: Box<[Published<K, V, P>]>,
    locks: Box<[Lock<K, V, P>]>,
    /// The bits of a hash that choose its shard.
    shard_bits: usize,
    pub(super) records: PerThread<CachePadded<Record<P>>>,
    /// The store owns its entries, and is invariant in them because `&self` can add one.
    _entries: PhantomData<std::cell::Cell<(K, V)>>,
}

// SAFETY: the raw pointers inside own what they point to, as boxes would. `Sync` is asked of keys
// and values too so that one rule covers both impls.
unsafe impl<K: Send + Sync, V: Send + Sync, P> Send for Store<K, V, P> where
    P: Payload<Shared: Send, Locked: Send, Local: Send>
{
}

// SAFETY: through `&Store`, entries are read by many threads at once (`Sync`) and dropped by a
// thread that did not make them (`Send`). `Locked` is only reached through a mutex.
unsafe impl<K: Send + Sync, V: Send + Sync, P> Sync for Store<K, V, P> where
    P: Payload<Shared: Sync, Locked: Send, Local: Send + Sync>
{
}

impl<K, V, P: Payload> Store<K, V, P> {
    pub(crate) fn new(shards: usize, mut new_locked: impl FnMut() -> P::Locked) -> Self {
        assert!(shards.is_power_of_two() && shards <= 1 << 16);
        cpu::detect();
        let new_published = |_| Published {
            table: SharedRow::new(Table::with_room_for(0)),
            directory: Swappable::new(Directory::empty()),
            payload: P::Shared::default(),
        };
        let new_lock = |_| {
            let (ledger, annex) = Default::default();
            CachePadded::new(Mutex::new(Guarded { ledger, payload: new_locked(), annex }))
        };
        Self {
            published: (0..shards).map(new_published).collect(),
            locks: (0..shards).map(new_lock).collect(),
            shard_bits: (shards - 1) << SHARD_SHIFT,
            records: PerThread::new(),
            _entries: PhantomData,
        }
    }

    #[inline(always)]
    pub(crate) fn shard_count(&self) -> usize {
        self.locks.len()
    }

    #[inline(always)]
    pub(crate) fn shard_of(&self, hash: KeyHash) -> usize {
        (hash.bits() as usize & self.shard_bits) >> SHARD_SHIFT
    }

    #[inline(always)]
    pub(super) fn published(&self, hash: KeyHash) -> &Published<K, V, P> {
        let mut offset = hash.bits() as usize & self.shard_bits;
        offset *= size_of::<Published<K, V, P>>() >> SHARD_SHIFT;
        // SAFETY: that is the size, a multiple of 64, times an index masked by the length less one.
        unsafe { &*self.published.as_ptr().byte_add(offset) }
    }

    /// Calls `f` with this thread's means of reading.
    #[inline(always)]
    pub(crate) fn with_reader<R>(&self, f: impl FnOnce(Reader<'_, K, V, P>) -> R) -> R {
        let new_record = || {
            let payload = P::new_local(self.locks.len());
            CachePadded::new(Record { hazards: Hazards::default(), payload })
        };
        self.records.with(
            new_record,
            #[inline(always)]
            |record| f(Reader::new(self, record)),
        )
    }

    /// Like `with_reader`, but `f` gets nothing unless this thread's record is at hand.
    #[inline(always)]
    pub(crate) fn try_with_reader<R>(&self, f: impl FnOnce(Option<Reader<'_, K, V, P>>) -> R) -> R {
        self.records.try_with(
            #[inline(always)]
            |record| f(record.map(|record| Reader::new(self, record))),
        )
    }

    /// This thread's payload, if it has one yet.
    #[inline(always)]
    pub(crate) fn local(&self) -> Option<&P::Local> {
        self.records.current().map(|record| &record.payload)
    }

    /// The payload of every thread that has used the store.
    pub(crate) fn locals(&self) -> impl Iterator<Item = &P::Local> {
        self.records.iter().map(|record| &record.payload)
    }

    #[inline]
    pub(crate) fn lock(&self, index: usize) -> Writer<'_, K, V, P> {
        Writer::new(self, index, &self.published[index], self.locks[index].lock())
    }

    #[inline(always)]
    pub(crate) fn lock_for(&self, hash: KeyHash) -> Writer<'_, K, V, P> {
        let index = self.shard_of(hash);
        Writer::new(self, index, self.published(hash), self.locks[index].lock())
    }

    pub(crate) fn try_lock(&self, index: usize) -> Option<Writer<'_, K, V, P>> {
        Some(Writer::new(self, index, &self.published[index], self.locks[index].try_lock()?))
    }
}

impl<K, V, P: Payload> Drop for Store<K, V, P> {
    fn drop(&mut self) {
        let mut panics = FirstPanic::default();
        for (published, lock) in self.published.iter().zip(&self.locks) {
            let retired = lock.lock().unlinked().collect::<Vec<_>>();
            let garbage = mem::take(&mut lock.lock().annex.garbage);
            garbage.into_iter().for_each(|pair| panics.drop_pair(pair));
            // SAFETY: `&mut self` means that there is no reader, pin or writer. Each slot that is
            // not free is listed once, and nothing looks at the shard afterwards.
            unsafe {
                let directory = published.directory.load();
                if mem::needs_drop::<(K, V)>() {
                    let linked = Table(published.table.load()).ids().map(SlotId::new);
                    let pairs = linked.chain(retired).filter_map(|id| directory.slot(id)?.take());
                    pairs.for_each(|pair| panics.drop_pair(pair));
                }
                (0..directory.len()).for_each(|chunk| drop(directory.release(chunk)));
            }
        }
        panics.resume();
    }
}
