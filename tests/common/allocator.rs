//! An allocator that counts. A binary opts in with
//! `#[global_allocator] static HEAP: CountingAllocator = CountingAllocator;`.

#![allow(unsafe_code, reason = "an allocator cannot be written without it")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

static LIVE_BYTES: AtomicIsize = AtomicIsize::new(0);

thread_local! {
    // It has no destructor, so it can be used for as long as the thread allocates.
    static THREAD_USE: Cell<HeapUse> = const { Cell::new(HeapUse { allocations: 0, bytes: 0 }) };
}

/// What one thread has done to the heap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HeapUse {
    /// Allocations and reallocations.
    pub allocations: u64,
    /// Bytes allocated less bytes freed.
    pub bytes: isize,
}

pub struct CountingAllocator;

impl CountingAllocator {
    /// The bytes in use in the whole process, which other running tests change too.
    pub fn live_bytes(&self) -> isize {
        LIVE_BYTES.load(Relaxed)
    }

    /// What this thread has done so far. Other threads cannot disturb it.
    pub fn thread_use(&self) -> HeapUse {
        THREAD_USE.get()
    }

    /// What this thread does while it runs `f`.
    pub fn measure(&self, f: impl FnOnce()) -> HeapUse {
        let before = self.thread_use();
        f();
        let after = self.thread_use();
        HeapUse {
            allocations: after.allocations - before.allocations,
            bytes: after.bytes - before.bytes,
        }
    }
}

fn record(allocations: u64, bytes: isize) {
    LIVE_BYTES.fetch_add(bytes, Relaxed);
    let so_far = THREAD_USE.get();
    THREAD_USE.set(HeapUse {
        allocations: so_far.allocations + allocations,
        bytes: so_far.bytes + bytes,
    });
}

// SAFETY: every request goes to `System` unchanged, and counting neither allocates nor unwinds.
unsafe impl GlobalAlloc for CountingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        record(1, layout.size() as isize);
        // SAFETY: the caller's duties are the same for both allocators.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        record(0, -(layout.size() as isize));
        // SAFETY: `block` came from `System` with this layout.
        unsafe { System.dealloc(block, layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        record(1, size as isize - layout.size() as isize);
        // SAFETY: `block` came from `System` with this layout, and the caller vouches for `size`.
        unsafe { System.realloc(block, layout, size) }
    }
}
