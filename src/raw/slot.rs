//! The place where one entry lives.

use std::mem::MaybeUninit;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::{KeyHash, cpu};
use crate::sync::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, UnsafeCell};

/// Names a slot within its shard. Ids are dense, so they index side arrays too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SlotId(u32);

impl SlotId {
    #[inline(always)]
    pub(crate) const fn new(id: u32) -> Self {
        Self(id)
    }

    #[inline(always)]
    pub(crate) fn get(self) -> u32 {
        self.0
    }

    #[inline(always)]
    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

/// The words through which readers and the policy speak of an entry. Storage only clears them.
#[derive(Clone, Copy)]
pub(crate) struct Usage<'a> {
    pub(crate) stamp: &'a AtomicU32,
    pub(crate) hits: &'a AtomicU8,
}

/// A slot's label is its entry's hash, with some of the [spare bits](KeyHash::SPARE) flipped. So one
/// comparison tells a reader that it has come to the commonest kind of entry, and may go ahead.
const TIMED: u64 = 1;
/// It may not have been linked yet.
const UNSEALED: u64 = 2;
const TAKEN_BACK: u64 = 4;

/// What a slot's label tells a reader who is searching for some hash.
#[derive(Clone, Copy)]
pub(super) struct Label(u64);

impl Label {
    /// It holds the hash, has been linked, and has no timer.
    #[inline(always)]
    pub(super) fn is_plain(self) -> bool {
        self.0 == 0
    }

    /// It holds the hash, has been linked, and has a timer.
    #[inline(always)]
    pub(super) fn is_timed(self) -> bool {
        self.0 == TIMED
    }

    /// It holds the hash.
    #[inline(always)]
    pub(super) fn matches(self) -> bool {
        self.0 < TAKEN_BACK
    }
}

/// A header, which is always valid to read, and then the entry, which is not.
#[repr(C)]
pub(super) struct Slot<K, V> {
    /// Of the latest entry. Before the first it is zero, which reads as taken back.
    label: AtomicU64,
    stamp: AtomicU32,
    /// Raised under the shard's lock only.
    pins: AtomicU16,
    hits: AtomicU8,
    pair: UnsafeCell<MaybeUninit<(K, V)>>,
}

impl<K, V> Slot<K, V> {
    pub(super) fn vacant() -> Self {
        Self {
            label: AtomicU64::new(0),
            stamp: AtomicU32::new(0),
            pins: AtomicU16::new(0),
            hits: AtomicU8::new(0),
            pair: UnsafeCell::new(MaybeUninit::uninit()),
        }
    }

    /// # Safety
    /// The caller holds the shard's lock, and the slot is free.
    #[inline]
    pub(super) unsafe fn fill(&self, hash: KeyHash, pair: (K, V), timed: bool) {
        // SAFETY: nobody reads the pair of a free slot.
        self.pair.with_mut(|cell| unsafe { cell.write(MaybeUninit::new(pair)) });
        self.stamp.store(0, Relaxed);
        self.hits.store(0, Relaxed);
        // Pairs with the load in `label`.
        self.label.store(hash.bits() ^ UNSEALED ^ if timed { TIMED } else { 0 }, Release);
    }

    /// Tells readers that the entry has been linked, so that they need not check.
    ///
    /// # Safety
    /// The caller has just filled it with this `hash` and `timed`, and linked it.
    #[inline(always)]
    pub(super) unsafe fn seal(&self, hash: KeyHash, timed: bool) {
        // Pairs with the load in `label`.
        self.label.store(hash.bits() ^ if timed { TIMED } else { 0 }, Release);
    }

    /// Writes nothing, as the line is likely to be in other cores' caches.
    ///
    /// # Safety
    /// The slot was not free, nobody else can read its pair, and it counts as free from here on.
    #[inline]
    pub(super) unsafe fn take(&self) -> Option<(K, V)> {
        if self.was_taken_back() {
            return None;
        }
        // SAFETY: it is filled, and the caller promises the rest.
        Some(self.pair.with_mut(|cell| unsafe { cell.read().assume_init() }))
    }

    /// Empties a slot that is not to be freed yet.
    ///
    /// # Safety
    /// The caller has just filled it, and has neither linked it nor handed a timer over to it.
    pub(super) unsafe fn take_back(&self) -> (K, V) {
        self.label.store(self.hash().bits() ^ TAKEN_BACK, Relaxed);
        // SAFETY: as the caller promises. Being marked empty, it is not taken again.
        self.pair.with_mut(|cell| unsafe { cell.read().assume_init() })
    }

    /// # Safety
    /// The slot is filled, and is not emptied until `f` returns.
    #[inline(always)]
    pub(super) unsafe fn read<R>(&self, f: impl FnOnce(&K, &V) -> R) -> R {
        self.pair.with(
            #[inline(always)]
            |cell| {
                // SAFETY: as the caller promises. A filled pair is never written.
                let (key, value) = unsafe { (*cell).assume_init_ref() };
                f(key, value)
            },
        )
    }

    /// Starts to fetch the line after the header's, if the slot may reach into it.
    #[inline(always)]
    pub(super) fn prefetch_rest(&self) {
        if 64 % size_of::<Self>() != 0 {
            cpu::prefetch(
                std::ptr::from_ref(self).wrapping_byte_add(size_of::<Self>().min(64) - 1),
            );
        }
    }

    /// For a reader, who may have come here by an id that has since been reused.
    #[inline(always)]
    pub(super) fn label(&self, hash: KeyHash) -> Label {
        // Pairs with the stores in `fill` and `seal`: a reader who sees a later entry's hash sees that
        // entry whole, sees that the one it came for was unlinked, and sees the link if it is sealed.
        Label(self.label.load(Acquire) ^ hash.bits())
    }

    /// For those who know that the slot is not being refilled.
    #[inline(always)]
    pub(super) fn hash(&self) -> KeyHash {
        KeyHash::from_bits(self.label.load(Relaxed))
    }

    #[inline(always)]
    pub(super) fn usage(&self) -> Usage<'_> {
        Usage { stamp: &self.stamp, hits: &self.hits }
    }

    /// For a slot that is not free.
    #[inline(always)]
    pub(super) fn is_timed(&self) -> bool {
        self.label.load(Relaxed) & TIMED == 0
    }

    /// For a slot that is not free.
    #[inline(always)]
    pub(super) fn was_taken_back(&self) -> bool {
        self.label.load(Relaxed) & TAKEN_BACK == 0
    }

    /// # Panics
    /// If the count is at its limit.
    pub(super) fn pin(&self) {
        let raised = self.pins.fetch_update(Relaxed, Relaxed, |pins| pins.checked_add(1));
        assert!(raised.is_ok(), "more than 65,535 calls are working on one entry at once");
    }

    /// Takes a pointer because the chunk may be freed before this returns.
    ///
    /// # Safety
    /// The caller holds a pin on `slot`, and gives it up.
    pub(super) unsafe fn unpin(slot: *const Self) {
        // SAFETY: the pin keeps the chunk allocated up to the subtraction.
        let pins = unsafe { &(*slot).pins };
        // Pairs with the fence after `is_pinned`: the reads are over before the slot is emptied.
        pins.fetch_sub(1, Release);
    }

    /// An acquiring fence must come between a `false` and emptying the slot.
    #[inline]
    pub(super) fn is_pinned(&self) -> bool {
        self.pins.load(Relaxed) != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_lets_a_reader_in_only_to_its_own_hash_and_while_the_pair_is_there() {
        let hashes = [0, 8, 1 << 63, u64::MAX].map(KeyHash::from_bits);
        for (hash, timed) in hashes.into_iter().flat_map(|hash| [(hash, false), (hash, true)]) {
            let slot = Slot::vacant();
            let reads_as = || {
                let mut others = hashes.into_iter().filter(|&other| other != hash);
                assert!(!others.any(|other| slot.label(other).matches()));
                let label = slot.label(hash);
                (label.matches(), label.is_plain(), label.is_timed())
            };
            assert_eq!(reads_as(), (false, false, false));
            // SAFETY: no other thread has the slot, and it is empty before each `fill`.
            unsafe {
                slot.fill(hash, (1, 10), timed);
                assert_eq!(reads_as(), (true, false, false));
                assert_eq!(slot.take_back(), (1, 10));
                assert_eq!(reads_as(), (false, false, false));
                assert_eq!((slot.hash(), slot.take()), (hash, None));

                slot.fill(hash, (2, 20), timed);
                slot.seal(hash, timed);
                assert_eq!(reads_as(), (true, !timed, timed));
                assert_eq!((slot.hash(), slot.is_timed()), (hash, timed));
                assert_eq!(slot.take(), Some((2, 20)));
            }
        }
    }

    #[test]
    fn the_pin_count_refuses_to_wrap() {
        let slot = Slot::<(), ()>::vacant();
        slot.pins.store(u16::MAX - 1, Relaxed);
        slot.pin();
        assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| slot.pin())).is_err());
        assert_eq!(slot.pins.load(Relaxed), u16::MAX);
    }
}
