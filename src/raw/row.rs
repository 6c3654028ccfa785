//! An array that the lock holder replaces while readers may still be in the old one.
//!
//! Its length is a power of two and is kept in the spare bits of its address, so one load gives a
//! reader both.

use std::marker::PhantomData;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::{mem, slice};

use super::slab::Block;
use crate::sync::AtomicPtr;

/// The address bits that hold the length, as the shift that takes [`LONGEST`] to it.
const SHIFT_BITS: usize = 63;
/// Any `u64`, shifted as far, is below 64 times the length.
const LONGEST: u64 = 1 << 58;

pub(super) struct Row<'a, T> {
    tagged: *mut T,
    _borrows: PhantomData<&'a [T]>,
}

impl<T> Clone for Row<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Row<'_, T> {}

impl<'a, T> Row<'a, T> {
    #[inline(always)]
    fn shift(self) -> usize {
        self.tagged.addr() & SHIFT_BITS
    }

    #[inline(always)]
    fn start(self) -> *mut T {
        self.tagged.map_addr(|address| address & !SHIFT_BITS)
    }

    #[inline(always)]
    pub(super) fn as_slice(self) -> &'a [T] {
        // SAFETY: `OwnedRow::new` wrote this many, and they last for `'a`.
        unsafe { slice::from_raw_parts(self.start(), (LONGEST >> self.shift()) as usize) }
    }

    /// The element that lies `fraction` of the way along, where 2^64 would be the whole way.
    #[inline(always)]
    pub(super) fn at(self, fraction: u64) -> &'a T {
        let index_times_64 = (fraction >> self.shift()) as usize & !63;
        // SAFETY: as in `as_slice`. The index is in bounds, and an element's size is a multiple of 64.
        unsafe { &*self.start().byte_add(index_times_64 * (size_of::<T>() / 64)) }
    }
}

/// Not a `Box`, which would claim to be the only pointer to its elements.
pub(super) struct OwnedRow<T>(*mut T);

impl<T> OwnedRow<T> {
    /// At least `len` elements.
    pub(super) fn new(len: usize, new: fn() -> T) -> Self {
        let len = len.checked_next_power_of_two().expect("a row fits in memory");
        const { assert!(align_of::<T>() > SHIFT_BITS) };
        let start = Block::allocate(len, new);
        Self(start.map_addr(|address| address | (LONGEST / len as u64).ilog2() as usize))
    }

    pub(super) fn get(&self) -> Row<'_, T> {
        Row { tagged: self.0, _borrows: PhantomData }
    }

    fn into_raw(self) -> *mut T {
        mem::ManuallyDrop::new(self).0
    }
}

impl<T> Drop for OwnedRow<T> {
    fn drop(&mut self) {
        let (start, len) = (self.get().start(), self.get().as_slice().len());
        // SAFETY: `new` allocated it with this length, and callers of `SharedRow::load` have
        // promised to be gone by now.
        drop(unsafe { Block::from_raw(start, len) });
    }
}

pub(super) struct SharedRow<T> {
    /// Always from `OwnedRow::into_raw`.
    current: AtomicPtr<T>,
    _owns: PhantomData<OwnedRow<T>>,
}

impl<T> SharedRow<T> {
    pub(super) fn new(row: OwnedRow<T>) -> Self {
        Self { current: AtomicPtr::new(row.into_raw()), _owns: PhantomData }
    }

    /// # Safety
    /// If the row is swapped out, its [`OwnedRow`] must outlive what this returns.
    #[inline(always)]
    pub(super) unsafe fn load(&self) -> Row<'_, T> {
        // Pairs with the swap in `swap`.
        Row { tagged: self.current.load(Acquire), _borrows: PhantomData }
    }

    /// Whether `row` has not been swapped out. The caller provides the ordering.
    #[inline(always)]
    pub(super) fn is_current(&self, row: Row<'_, T>) -> bool {
        self.current.load(Relaxed) == row.tagged
    }

    pub(super) fn swap(&self, row: OwnedRow<T>) -> OwnedRow<T> {
        // Pairs with the load in `load`.
        OwnedRow(self.current.swap(row.into_raw(), Release))
    }
}

impl<T> Drop for SharedRow<T> {
    fn drop(&mut self) {
        drop(OwnedRow(self.current.load(Relaxed)));
    }
}
