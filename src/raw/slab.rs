//! Slots in chunks that never move, and the directory that finds them by id.

use std::alloc::{self, Layout};
use std::iter;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::slot::Slot;
use super::{SlotId, Timer};
use crate::sync::{self, AtomicPtr};

/// Owns `len` values that start on a cache line, and that other threads point into.
pub(super) struct Block<T> {
    start: NonNull<T>,
    len: usize,
}

impl<T> Block<T> {
    fn layout(len: usize) -> Layout {
        let layout = Layout::array::<T>(len).and_then(|array| array.align_to(64));
        layout.ok().filter(|layout| layout.size() != 0).expect("a block has a valid size")
    }

    /// Allocates a block, and returns its start. It leaks unless that is passed to `from_raw`.
    pub(super) fn allocate(len: usize, new: fn() -> T) -> *mut T {
        let layout = Self::layout(len);
        // SAFETY: the layout's size is not zero.
        let start = unsafe { alloc::alloc(layout) }.cast::<T>();
        if start.is_null() {
            alloc::handle_alloc_error(layout);
        }
        for offset in 0..len {
            // SAFETY: within the allocation, which nobody else has seen.
            unsafe { start.add(offset).write(new()) };
        }
        start
    }

    /// # Safety
    /// `start` is null or came from `allocate` with `len`, and is passed here only once.
    pub(super) unsafe fn from_raw(start: *mut T, len: usize) -> Option<Self> {
        NonNull::new(start).map(|start| Self { start, len })
    }

    /// Allocates a block, and gives it to `cell` until `unpublish`.
    fn publish(cell: &AtomicPtr<T>, len: usize, new: fn() -> T) {
        // Pairs with the load in `element`.
        cell.store(Self::allocate(len, new), Release);
    }

    /// # Safety
    /// `cell` is null or was published with `len`, and no copy of it is unpublished too.
    unsafe fn unpublish(cell: &AtomicPtr<T>, len: usize) -> Option<Self> {
        // SAFETY: as the caller promises.
        unsafe { Self::from_raw(cell.swap(ptr::null_mut(), Relaxed), len) }
    }

    /// # Safety
    /// `cell` is null or was published with more than `offset`, and that block outlives `'a`.
    #[inline(always)]
    unsafe fn element<'a>(cell: &AtomicPtr<T>, offset: usize) -> Option<&'a T> {
        // Pairs with the store in `publish`.
        let start = NonNull::new(cell.load(Acquire))?;
        // SAFETY: as the caller promises.
        Some(unsafe { start.add(offset).as_ref() })
    }
}

impl<T> Drop for Block<T> {
    fn drop(&mut self) {
        // SAFETY: `allocate` filled it with this length, and those who pointed into it have
        // promised to be gone by now.
        unsafe {
            ptr::slice_from_raw_parts_mut(self.start.as_ptr(), self.len).drop_in_place();
            alloc::dealloc(self.start.as_ptr().cast(), Self::layout(self.len));
        }
    }
}

/// The memory of a chunk that is no longer in the directory.
pub(super) type ChunkMemory<K, V> = (Option<Block<Slot<K, V>>>, Option<Block<Timer>>);

/// Points to chunks but does not own them: a shard's current directory does, by `release`.
///
/// Each pointer is null or a block of `CHUNK` elements.
pub(super) struct Directory<K, V> {
    slots: Box<[AtomicPtr<Slot<K, V>>]>,
    /// As many. A chunk's are allocated when an entry there first has a deadline.
    timers: Box<[AtomicPtr<Timer>]>,
}

impl<K, V> Directory<K, V> {
    /// Slots in a chunk: a power of two that fills about a page.
    pub(super) const CHUNK: usize = {
        let fit = 4096 / size_of::<Slot<K, V>>();
        sync::size(if fit == 0 { 1 } else { 1 << fit.ilog2() }, 2)
    };

    pub(super) fn empty() -> Self {
        Self { slots: Box::default(), timers: Box::default() }
    }

    /// A copy with room for `len` chunks. For the writer only.
    pub(super) fn resized(&self, len: usize) -> Self {
        fn copy<T>(old: &[AtomicPtr<T>], len: usize) -> Box<[AtomicPtr<T>]> {
            let pointers = old.iter().map(|cell| cell.load(Relaxed));
            pointers.chain(iter::repeat(ptr::null_mut())).take(len).map(AtomicPtr::new).collect()
        }
        Self { slots: copy(&self.slots, len), timers: copy(&self.timers, len) }
    }

    pub(super) fn len(&self) -> usize {
        self.slots.len()
    }

    /// For the writer only.
    pub(super) fn is_allocated(&self, chunk: usize) -> bool {
        self.slots.get(chunk).is_some_and(|slots| !slots.load(Relaxed).is_null())
    }

    pub(super) fn allocate(&self, chunk: usize) {
        Block::publish(&self.slots[chunk], Self::CHUNK, Slot::vacant);
    }

    pub(super) fn allocate_timer(&self, id: SlotId) {
        let timers = &self.timers[id.index() / Self::CHUNK];
        if timers.load(Relaxed).is_null() {
            Block::publish(timers, Self::CHUNK, Timer::default);
        }
    }

    /// # Safety
    /// This is the shard's current directory.
    pub(super) unsafe fn release(&self, chunk: usize) -> ChunkMemory<K, V> {
        let (slots, timers) = (&self.slots[chunk], &self.timers[chunk]);
        // SAFETY: both were published with this length, and older copies never release.
        unsafe { (Block::unpublish(slots, Self::CHUNK), Block::unpublish(timers, Self::CHUNK)) }
    }

    /// # Safety
    /// The memory of the slot's chunk, if it has any, outlives `'a`.
    #[inline(always)]
    pub(super) unsafe fn slot<'a>(&self, id: SlotId) -> Option<&'a Slot<K, V>> {
        let chunk = self.slots.get(id.index() / Self::CHUNK)?;
        // SAFETY: the offset is within a chunk, and the caller promises the rest.
        unsafe { Block::element(chunk, id.index() % Self::CHUNK) }
    }

    /// # Safety
    /// As for `slot`.
    #[inline]
    pub(super) unsafe fn timer<'a>(&self, id: SlotId) -> Option<&'a Timer> {
        let chunk = self.timers.get(id.index() / Self::CHUNK)?;
        // SAFETY: the offset is within a chunk, and the caller promises the rest.
        unsafe { Block::element(chunk, id.index() % Self::CHUNK) }
    }
}
