//! An array that the lock holder replaces while readers may still be in the old one.
//!
//! Its length is a power of two and is kept in the spare bits of its address, so one load gives a
//! reader both.

use std::marker::PhantomData;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::{mem, slice};

use super::block::Block;
use super::cpu;
use crate::sync::{AtomicPtr, IS_MODELLED};

/// The address bits that hold the length, as the shift that takes [`LONGEST`] to it.
const SHIFT_BITS: usize = 63;
/// Any `u64`, shifted as far, is below 64 times the length.
const LONGEST: u64 = 1 << 58;

pub(super) struct Array<'a, T> {
    raw: RawArray<T>,
    _borrows: PhantomData<&'a [T]>,
}

/// An [`Array`] that borrows nothing.
pub(super) struct RawArray<T> {
    pub(super) start: *mut T,
    /// The address as it is published, with the shift in its lowest bits.
    pub(super) tagged: usize,
}

impl<T> Clone for RawArray<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for RawArray<T> {}

impl<T> Clone for Array<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Array<'_, T> {}

impl<'a, T> Array<'a, T> {
    #[inline]
    fn new(tagged: *mut T) -> Self {
        let start = tagged.map_addr(|address| address & !SHIFT_BITS);
        Self { raw: RawArray { start, tagged: tagged.addr() }, _borrows: PhantomData }
    }

    #[inline]
    pub(super) fn into_raw(self) -> RawArray<T> {
        self.raw
    }

    /// # Safety
    /// `raw` is from `into_raw`, and its array lasts for `'a`.
    #[inline]
    pub(super) unsafe fn from_raw(raw: RawArray<T>) -> Self {
        Self { raw, _borrows: PhantomData }
    }

    #[inline]
    fn shift(self) -> usize {
        self.raw.tagged & SHIFT_BITS
    }

    #[inline]
    fn start(self) -> *mut T {
        self.raw.start
    }

    #[inline]
    pub(super) fn as_slice(self) -> &'a [T] {
        // SAFETY: `OwnedArray::new` wrote this many, and they last for `'a`.
        unsafe { slice::from_raw_parts(self.start(), (LONGEST >> self.shift()) as usize) }
    }

    #[inline]
    fn address_of(self, fraction: u64) -> *const T {
        let index_times_64 = (fraction >> self.shift()) as usize & !63;
        self.start().wrapping_byte_add(index_times_64 * (size_of::<T>() / 64))
    }

    /// The element that lies `fraction` of the way along, where 2^64 would be the whole way.
    #[inline]
    pub(super) fn at(self, fraction: u64) -> &'a T {
        // SAFETY: as in `as_slice`. The index is in bounds, and an element's size is a multiple of 64.
        unsafe { &*self.address_of(fraction) }
    }
}

/// Not a `Box`, which would claim to be the only pointer to its elements.
pub(super) struct OwnedArray<T>(*mut T);

impl<T> OwnedArray<T> {
    /// At least `len` elements.
    pub(super) fn new(len: usize, new: fn() -> T) -> Self {
        let len = len.checked_next_power_of_two().expect("an array fits in memory");
        const { assert!(align_of::<T>() > SHIFT_BITS) };
        let start = Block::allocate(len, new);
        Self(start.map_addr(|address| address | (LONGEST / len as u64).ilog2() as usize))
    }

    pub(super) fn get(&self) -> Array<'_, T> {
        Array::new(self.0)
    }

    fn into_raw(self) -> *mut T {
        mem::ManuallyDrop::new(self).0
    }
}

impl<T> Drop for OwnedArray<T> {
    fn drop(&mut self) {
        let (start, len) = (self.get().start(), self.get().as_slice().len());
        // SAFETY: `new` allocated it with this length, and callers of `SharedArray::load` have
        // promised to be gone by now.
        drop(unsafe { Block::from_raw(start, len) });
    }
}

pub(super) struct SharedArray<T> {
    /// Always from `OwnedArray::into_raw`.
    current: AtomicPtr<T>,
    _owns: PhantomData<OwnedArray<T>>,
}

impl<T> SharedArray<T> {
    pub(super) fn new(array: OwnedArray<T>) -> Self {
        Self { current: AtomicPtr::new(array.into_raw()), _owns: PhantomData }
    }

    /// # Safety
    /// If the array is swapped out, its [`OwnedArray`] must outlive what this returns.
    #[inline]
    pub(super) unsafe fn load(&self) -> Array<'_, T> {
        // Pairs with the swap in `swap`.
        Array::new(self.current.load(Acquire))
    }

    /// Starts to fetch the element that [`Array::at`] would give. It reads nothing of the array, so
    /// that may be freed meanwhile.
    #[inline]
    pub(super) fn prefetch(&self, fraction: u64) {
        // A model would try each value of the load, to no effect.
        if !IS_MODELLED {
            cpu::prefetch(Array::new(self.current.load(Relaxed)).address_of(fraction));
        }
    }

    /// The number of elements, as of lately. Like `prefetch`, it reads nothing of the array.
    #[inline]
    pub(super) fn len(&self) -> usize {
        (LONGEST >> Array::new(self.current.load(Relaxed)).shift()) as usize
    }

    /// Whether `array` has not been swapped out. It is borrowed, so no other can have its address.
    /// The caller provides the ordering.
    #[inline]
    pub(super) fn is_current(&self, array: Array<'_, T>) -> bool {
        self.current.load(Relaxed).addr() == array.raw.tagged
    }

    pub(super) fn swap(&self, array: OwnedArray<T>) -> OwnedArray<T> {
        // Pairs with the load in `load`.
        OwnedArray(self.current.swap(array.into_raw(), Release))
    }
}

impl<T> Drop for SharedArray<T> {
    fn drop(&mut self) {
        drop(OwnedArray(self.current.load(Relaxed)));
    }
}
