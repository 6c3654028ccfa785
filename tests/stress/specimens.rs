//! Keys and values of awkward shapes, which notice when they are misused.
//!
//! A sanitizer sees a chunk of slots as one allocation, so it cannot tell when a slot is refilled
//! under a reader. Each specimen has a canary for that: a word that no other has.

use std::cell::Cell;
use std::hash::{Hash, Hasher};
use std::hint::black_box;
use std::sync::atomic::{AtomicIsize, AtomicU64, Ordering::Relaxed};

use crate::common::{Counted, Drops};
use crate::dawdle::dawdle;

pub trait Specimen: Clone + Eq + Hash + Send + Sync + 'static {
    fn new(id: u64, drops: &Drops) -> Self;

    /// Its id, if it has room for one, and its canary. Panics if it is damaged.
    fn examine(&self) -> (Option<u64>, u64);

    /// Its id, after giving other threads the chance to drop or overwrite it.
    fn id(&self) -> Option<u64> {
        let before = self.examine();
        dawdle();
        assert_eq!(black_box(self).examine(), before, "it changed while it was borrowed");
        before.0
    }

    /// Panics unless it was made with `id`.
    fn assert_is(&self, id: u64) {
        assert_eq!(self.id().unwrap_or(id), id);
    }
}

fn new_canary() -> u64 {
    static THREADS: AtomicU64 = AtomicU64::new(1);
    thread_local! {
        static LAST: Cell<u64> = Cell::new(THREADS.fetch_add(1, Relaxed) << 32);
    }
    LAST.set(LAST.get() + 1);
    LAST.get()
}

/// Keeps a copy of its canary on the heap, which is wiped when it is dropped.
pub struct Boxed {
    counted: Counted,
    canary: u64,
    copy: Box<AtomicU64>,
}

impl Boxed {
    fn around(counted: Counted) -> Self {
        let canary = new_canary();
        Self { counted, canary, copy: Box::new(AtomicU64::new(canary)) }
    }
}

impl Specimen for Boxed {
    fn new(id: u64, drops: &Drops) -> Self {
        Self::around(drops.value(id))
    }

    fn examine(&self) -> (Option<u64>, u64) {
        assert_eq!(self.copy.load(Relaxed), self.canary, "it has been dropped");
        (Some(self.counted.id), self.canary)
    }
}

impl Clone for Boxed {
    fn clone(&self) -> Self {
        self.id();
        Self::around(self.counted.clone())
    }
}

impl Drop for Boxed {
    fn drop(&mut self) {
        self.examine();
        black_box(&self.copy).store(0, Relaxed);
    }
}

/// Has no destructor, so the cache reuses its slot without taking it out.
#[derive(Clone, Copy)]
pub struct Plain {
    id: u64,
    canary: u64,
    checksum: u64,
}

impl Specimen for Plain {
    fn new(id: u64, _: &Drops) -> Self {
        let canary = new_canary();
        Self { id, canary, checksum: !(id ^ canary) }
    }

    fn examine(&self) -> (Option<u64>, u64) {
        assert_eq!(self.checksum, !(self.id ^ self.canary), "it is torn");
        (Some(self.id), self.canary)
    }
}

/// Is aligned beyond a cache line. As both key and value, it leaves room in a chunk for one slot.
#[derive(Clone)]
#[repr(align(1024))]
pub struct Aligned(Boxed);

impl Specimen for Aligned {
    fn new(id: u64, drops: &Drops) -> Self {
        Self(Boxed::new(id, drops))
    }

    fn examine(&self) -> (Option<u64>, u64) {
        assert!(black_box(std::ptr::from_ref(self)).is_aligned());
        self.0.examine()
    }
}

/// Has no size, and yet a destructor. Its count is global, so only one test may use it.
pub struct Empty(());

static EMPTIES: AtomicIsize = AtomicIsize::new(0);

impl Empty {
    pub fn alive() -> isize {
        EMPTIES.load(Relaxed)
    }

    fn counted() -> Self {
        EMPTIES.fetch_add(1, Relaxed);
        Self(())
    }
}

impl Specimen for Empty {
    fn new(_: u64, _: &Drops) -> Self {
        Self::counted()
    }

    fn examine(&self) -> (Option<u64>, u64) {
        (None, 0)
    }
}

impl Clone for Empty {
    fn clone(&self) -> Self {
        Self::counted()
    }
}

impl Drop for Empty {
    fn drop(&mut self) {
        EMPTIES.fetch_sub(1, Relaxed);
    }
}

macro_rules! compare_by_id {
    ($($specimen:ty),*) => {$(
        impl PartialEq for $specimen {
            fn eq(&self, other: &Self) -> bool {
                self.id() == other.id()
            }
        }

        impl Eq for $specimen {}

        impl Hash for $specimen {
            fn hash<H: Hasher>(&self, state: &mut H) {
                // Ids collide in pairs, so that a search goes on after it has dawdled in `eq`.
                self.examine().0.map(|id| id / 2).hash(state);
            }
        }
    )*};
}

compare_by_id!(Boxed, Plain, Aligned, Empty);
