//! What the holder of a shard's lock can do with slot ids alone.

use super::allocator::SlotAllocator;
use super::cpu::WritePrefetcher;
use super::entries::{Entries, Roots, RootsCopy};
use super::hash::KeyHash;
use super::slot::SlotId;
use super::timer::Deadlines;

/// What the layer above keeps beside the entries, in the cache lines that it needs them in.
pub(crate) trait Payload {
    /// For the whole store.
    type Shared;
    /// For each shard, under its lock.
    type Locked;
    /// For each thread.
    type Local;

    fn new_local(shards: usize) -> Self::Local;
}

/// What a shard's lock guards.
#[repr(C)]
pub(super) struct Guarded<P: Payload> {
    pub(super) slots: SlotAllocator,
    /// Taken anew each time that the table or the directory is replaced.
    pub(super) roots: RootsCopy,
    /// The address of the shard's `Roots`, which tells its store from any other.
    pub(super) identity: usize,
    pub(super) index: u32,
    pub(super) prefetcher: WritePrefetcher,
    pub(super) payload: P::Locked,
}

impl<P: Payload> Guarded<P> {
    #[inline]
    pub(super) fn parts(&mut self) -> (Entries<'_>, &mut SlotAllocator, &mut P::Locked) {
        // SAFETY: `&mut self` shows that the lock is held. Memory is freed only by the unsafe
        // `SlotAllocator::sweep`, whose caller has no `Entries`.
        (unsafe { Entries::new(&self.roots) }, &mut self.slots, &mut self.payload)
    }

    /// Calls `f`, which may replace the table or the directory in this shard's `roots`.
    #[cold]
    pub(super) fn restructure<R>(
        &mut self,
        roots: &Roots,
        f: impl FnOnce(&mut SlotAllocator, Entries<'_>) -> R,
    ) -> R {
        /// The copy must be renewed even if `f` panics.
        struct Renew<'a, P: Payload>(&'a mut Guarded<P>, &'a Roots);
        impl<P: Payload> Drop for Renew<'_, P> {
            fn drop(&mut self) {
                // SAFETY: the borrow of what the lock guards shows that it is held.
                self.0.roots = unsafe { RootsCopy::of(self.1) };
            }
        }
        let renew = Renew(self, roots);
        let (entries, slots, _) = renew.0.parts();
        f(slots, entries)
    }
}

/// A locked shard. It is one pointer, so that it stays in a register.
pub(crate) struct Writer<'w, P: Payload>(pub(super) &'w mut Guarded<P>);

impl<P: Payload> Writer<'_, P> {
    #[inline]
    pub(crate) fn reborrow(&mut self) -> Writer<'_, P> {
        Writer(self.0)
    }

    #[inline]
    pub(crate) fn index(&self) -> usize {
        self.0.index as usize
    }

    /// How many entries are linked.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.0.slots.linked as usize
    }

    #[inline]
    pub(crate) fn state(&self) -> &P::Locked {
        &self.0.payload
    }

    #[inline]
    pub(crate) fn state_mut(&mut self) -> &mut P::Locked {
        &mut self.0.payload
    }

    #[inline]
    pub(crate) fn entries(&self) -> Entries<'_> {
        // SAFETY: the lock is held, and the borrow of `self` keeps this writer from freeing anything.
        unsafe { Entries::new(&self.0.roots) }
    }

    /// The entries and the payload together.
    #[inline]
    pub(crate) fn split(&mut self) -> (Entries<'_>, &mut P::Locked) {
        let (entries, _, payload) = self.0.parts();
        (entries, payload)
    }

    /// The slot that the next entry will take, if one is free. It is prefetched for writing, as
    /// readers of its last entry are likely to have it in their caches.
    #[inline]
    pub(crate) fn prefetch_vacancy(&self) -> Option<SlotId> {
        let id = *self.0.slots.free.last()?;
        self.0.prefetcher.fetch([self.entries().slot_and_header(id).0]);
        Some(id)
    }

    /// Prefetches a slot's timer for writing.
    #[inline]
    pub(crate) fn prefetch_timer(&self, id: SlotId) {
        let timer = self.entries().timer_words(id);
        timer.inspect(|timer| self.0.prefetcher.fetch([timer.words().as_ptr()]));
    }

    /// Unlinks an entry and retires it.
    ///
    /// # Panics
    /// If `id` is not linked under `hash`.
    #[inline]
    pub(crate) fn unlink(&mut self, hash: KeyHash, id: SlotId) {
        let (prefetcher, (entries, slots, _)) = (self.0.prefetcher, self.0.parts());
        prefetcher.fetch([entries.table().home(hash)]);
        entries.table().remove(hash, id.get());
        slots.linked -= 1;
        slots.retired.push(id);
    }

    /// Gives a linked entry a new expiry and limit. False if it has expired.
    ///
    /// # Panics
    /// If `id` is not linked.
    pub(crate) fn set_deadlines(&mut self, id: SlotId, deadlines: Deadlines) -> bool {
        let entries = self.entries();
        let header = entries.header(id);
        assert!(entries.table().contains(header.hash(), id.get()), "only an entry has deadlines");
        // Not the new expiry: were that later, a hit could revive an entry that has just expired.
        header.set_safe_until(0);
        if let Some(timer) = entries.timer(id) {
            let is_live = timer.restart(deadlines);
            header.set_safe_until(if is_live { deadlines.expiry } else { 0 });
            return is_live;
        }
        header.set_safe_until(deadlines.expiry);
        entries.timer_to_start(id).start(&deadlines);
        // SAFETY: the lock is held, the slot is linked, and its timer has just been started.
        unsafe { header.publish(header.hash(), true) };
        true
    }

    /// How many entries were unlinked since the last sweep.
    #[inline]
    pub(crate) fn retired(&self) -> usize {
        self.0.slots.retired.len()
    }

    /// How many entries a sweep has left for [`take_garbage`](super::Guard::take_garbage).
    #[inline]
    pub(crate) fn garbage(&self) -> usize {
        self.0.slots.garbage.len()
    }

    /// Makes `id` the next to be taken, if it is garbage.
    pub(crate) fn prefer_garbage(&mut self, id: SlotId) {
        let garbage = &mut self.0.slots.garbage;
        if let Some(position) = garbage.iter().rposition(|&other| other == id) {
            garbage[position..].rotate_left(1);
        }
    }

    /// Whether a batch of entries has been retired, or a table, directory or chunk has.
    #[inline]
    pub(crate) fn is_sweep_due(&self) -> bool {
        self.retired() >= self.0.slots.batch as usize
    }

    pub(crate) fn set_batch(&mut self, entries: u32) {
        self.0.slots.set_batch(entries);
    }

    pub(crate) fn can_shrink(&self) -> bool {
        self.0.slots.can_shrink(self.entries())
    }
}
