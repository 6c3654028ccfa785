//! The shards and the per-thread records, tied together so that neither is used with another's.

use std::marker::PhantomData;
use std::mem;

use crossbeam_utils::CachePadded;

use super::hazard::Hazards;
use super::per_thread::PerThread;
use super::slab::Directory;
use super::swappable::Swappable;
use super::writer::{Annex, Ledger};
use super::{KeyHash, Reader, SlotId, Table, Writer, hash};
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

pub(super) struct Published<K, V, P: Payload> {
    pub(super) table: Swappable<Table>,
    pub(super) directory: Swappable<Directory<K, V>>,
    pub(super) payload: P::Shared,
}

#[repr(C)]
pub(super) struct Guarded<K, V, P: Payload> {
    pub(super) ledger: Ledger,
    pub(super) payload: P::Locked,
    pub(super) annex: Annex<K, V>,
}

pub(super) struct Shard<K, V, P: Payload> {
    pub(super) published: CachePadded<Published<K, V, P>>,
    pub(super) lock: CachePadded<Mutex<Guarded<K, V, P>>>,
}

#[repr(C)]
pub(super) struct Record<P: Payload> {
    pub(super) hazards: Hazards,
    pub(super) payload: P::Local,
}

pub(crate) struct Store<K, V, P: Payload> {
    /// A power of two of them, at most `1 << 16`.
    shards: Box<[Shard<K, V, P>]>,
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
        let new_shard = |_| Shard {
            published: CachePadded::new(Published {
                table: Swappable::new(Table::with_room_for(0)),
                directory: Swappable::new(Directory::empty()),
                payload: P::Shared::default(),
            }),
            lock: CachePadded::new(Mutex::new(Guarded {
                ledger: Ledger::default(),
                payload: new_locked(),
                annex: Annex::default(),
            })),
        };
        Self {
            shards: (0..shards).map(new_shard).collect(),
            records: PerThread::new(),
            _entries: PhantomData,
        }
    }

    #[inline(always)]
    pub(crate) fn shard_count(&self) -> usize {
        self.shards.len()
    }

    #[inline(always)]
    pub(crate) fn shard_of(&self, hash: KeyHash) -> usize {
        hash::shard_of(hash.bits(), self.shards.len())
    }

    #[inline(always)]
    pub(super) fn shard_for(&self, hash: KeyHash) -> &Shard<K, V, P> {
        // SAFETY: the index is masked by the length less one, and the length is not zero.
        unsafe { self.shards.get_unchecked(self.shard_of(hash)) }
    }

    /// Calls `f` with this thread's means of reading.
    #[inline(always)]
    pub(crate) fn with_reader<R>(&self, f: impl FnOnce(Reader<'_, K, V, P>) -> R) -> R {
        let new_record = || {
            let payload = P::new_local(self.shards.len());
            CachePadded::new(Record { hazards: Hazards::default(), payload })
        };
        self.records.with(
            new_record,
            #[inline(always)]
            |record| f(Reader::new(self, record)),
        )
    }

    /// Like `with_reader`, but gives `argument` back if this thread has no record yet.
    #[inline(always)]
    pub(crate) fn try_with_reader<A, R>(
        &self,
        argument: A,
        f: impl FnOnce(Reader<'_, K, V, P>, A) -> Result<R, A>,
    ) -> Result<R, A> {
        self.records.try_with(
            argument,
            #[inline(always)]
            |record, argument| f(Reader::new(self, record), argument),
        )
    }

    /// The payload of every thread that has used the store.
    pub(crate) fn locals(&self) -> impl Iterator<Item = &P::Local> {
        self.records.iter().map(|record| &record.payload)
    }

    #[inline]
    pub(crate) fn lock(&self, index: usize) -> Writer<'_, K, V, P> {
        let shard = &self.shards[index];
        Writer::new(self, index, &shard.published, shard.lock.lock())
    }

    pub(crate) fn try_lock(&self, index: usize) -> Option<Writer<'_, K, V, P>> {
        let shard = &self.shards[index];
        Some(Writer::new(self, index, &shard.published, shard.lock.try_lock()?))
    }
}

impl<K, V, P: Payload> Drop for Store<K, V, P> {
    fn drop(&mut self) {
        let mut panics = FirstPanic::default();
        for shard in &self.shards {
            let retired = shard.lock.lock().unlinked().collect::<Vec<_>>();
            // SAFETY: `&mut self` means that there is no reader, pin or writer. Nothing looks at
            // the shard afterwards.
            unsafe {
                let directory = shard.published.directory.load();
                if mem::needs_drop::<(K, V)>() {
                    let linked = shard.published.table.load().ids().map(SlotId::new);
                    let pairs = linked.chain(retired).filter_map(|id| directory.slot(id)?.take());
                    pairs.for_each(|pair| panics.drop_pair(pair));
                }
                (0..directory.len()).for_each(|chunk| drop(directory.release(chunk)));
            }
        }
        panics.resume();
    }
}
