//! The place where one entry lives.

use std::mem::MaybeUninit;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::cpu;
use super::hash::KeyHash;
use crate::sync::{self, AtomicBool, AtomicU8, AtomicU16, AtomicU32, AtomicU64, UnsafeCell};

/// Names a slot within its shard. Ids are dense, so they index side arrays too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SlotId(u32);

impl SlotId {
    #[inline]
    pub(crate) const fn new(id: u32) -> Self {
        Self(id)
    }

    #[inline]
    pub(crate) fn get(self) -> u32 {
        self.0
    }

    #[inline]
    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

// A slot's state is its entry's hash with some of these bits flipped. So one comparison tells a
// reader that the slot has its hash, has been linked and has no timer.
const TIMED: u64 = 1;
const UNPUBLISHED: u64 = 2;
const TAKEN_BACK: u64 = 4;

/// `safe_until` drops this many bits of a time. It so counts in seconds, roughly, for 146 years.
const COARSE_BITS: u32 = 30;

/// A slot's state, as seen by a reader who is searching for some hash.
#[derive(Clone, Copy)]
pub(super) struct SlotState(u64);

impl SlotState {
    /// It holds the hash, has been linked, and has no timer.
    #[inline]
    pub(super) fn is_published_untimed(self) -> bool {
        self.0 == 0
    }

    /// It holds the hash, has been linked, and has a timer.
    #[inline]
    pub(super) fn is_published_timed(self) -> bool {
        self.0 == TIMED
    }

    /// It holds the hash.
    #[inline]
    pub(super) fn matches(self) -> bool {
        self.0 < TAKEN_BACK
    }

    /// For a state that matches.
    #[inline]
    pub(super) fn is_timed(self) -> bool {
        self.0 & TIMED != 0
    }
}

/// The part of a slot that is valid to read whether or not the slot holds an entry.
///
/// Outside this module, only the holder of the shard's lock is given a reference to one.
pub(crate) struct Header {
    /// Of the latest entry. Before the first it is zero, which reads as taken back.
    state: AtomicU64,
    /// A time before which a timed entry cannot expire, so that most hits need not fetch its timer.
    /// It publishes no other memory.
    safe_until: AtomicU32,
    /// The holds that were taken while the entry was linked. Raised under the shard's lock only.
    holds: AtomicU16,
    /// Where readers note their hits for the policy.
    pub(crate) uses: AtomicU8,
    /// Whether the call that unlinked the entry still needs it. That hold has one owner, and so
    /// takes no read-modify-write and has no limit to reach.
    is_held: AtomicBool,
}

impl Header {
    /// For a reader, who may have come here by an id that has since been reused.
    #[inline]
    pub(super) fn state(&self, hash: KeyHash) -> SlotState {
        // Pairs with the stores in `fill` and `publish`: a reader who sees a later entry's hash sees
        // that entry whole, sees that the one it came for was unlinked, and sees the link and the
        // timer if it is published.
        SlotState(self.state.load(Acquire) ^ hash.bits())
    }

    /// For those who know that the slot is not being refilled.
    #[inline]
    pub(crate) fn hash(&self) -> KeyHash {
        KeyHash::from_bits(self.state.load(Relaxed))
    }

    /// Tells readers that the entry has been linked, so that they need not check.
    ///
    /// # Safety
    /// The caller holds the lock. The slot is filled under `hash` and has been linked, and its
    /// timer has been started if it is `timed`.
    #[inline]
    pub(super) unsafe fn publish(&self, hash: KeyHash, timed: bool) {
        // Pairs with the load in `state`.
        self.state.store(hash.bits() ^ if timed { TIMED } else { 0 }, Release);
    }

    /// For the lock holder, and a slot that is not free.
    #[inline]
    pub(super) fn is_timed(&self) -> bool {
        self.state.load(Relaxed) & TIMED == 0
    }

    /// For the lock holder, and a slot that is not free.
    #[inline]
    pub(super) fn was_taken_back(&self) -> bool {
        self.state.load(Relaxed) & TAKEN_BACK == 0
    }

    /// For the lock holder. `expiry` is no later than the timer says, now or before the next call.
    #[inline]
    pub(super) fn set_safe_until(&self, expiry: u64) {
        self.safe_until.store((expiry >> COARSE_BITS).try_into().unwrap_or(u32::MAX), Relaxed);
    }

    /// For a timed entry.
    #[inline]
    pub(super) fn safe_until(&self) -> u64 {
        u64::from(self.safe_until.load(Relaxed)) << COARSE_BITS
    }

    /// # Panics
    /// If the count is at its limit. Nothing has changed then.
    pub(super) fn add_hold(&self) {
        let raised = self.holds.fetch_update(Relaxed, Relaxed, |holds| holds.checked_add(1));
        assert!(raised.is_ok(), "more than 65,535 calls are working on one entry at once");
    }

    /// Takes a pointer because the chunk may be freed before this returns.
    ///
    /// # Safety
    /// The caller has one of the counted holds on the slot, and gives it up.
    pub(super) unsafe fn remove_hold(header: *const Self) {
        // SAFETY: the hold keeps the chunk allocated up to the subtraction.
        let holds = unsafe { &(*header).holds };
        // Pairs with the load in `is_in_use`: the reads are over before the slot is emptied.
        holds.fetch_sub(1, Release);
    }

    /// For the lock holder.
    ///
    /// # Panics
    /// If the slot is held already.
    #[inline]
    pub(super) fn hold(&self) {
        // Pairs with the store in `release`, as a sweep will see only the end of the later hold.
        // Unseen by loom: the cache never holds an entry twice.
        assert!(!self.is_held.load(Acquire), "the entry is held already");
        self.is_held.store(true, Relaxed);
    }

    /// Takes a pointer for the reason that `remove_hold` does.
    ///
    /// # Safety
    /// The caller holds the slot, and gives it up.
    #[inline]
    pub(super) unsafe fn release(header: *const Self) {
        // SAFETY: the hold keeps the chunk allocated up to the store.
        let is_held = unsafe { &(*header).is_held };
        // Pairs with the load in `is_in_use`: the reads are over before the slot is emptied.
        is_held.store(false, Release);
    }

    /// Whether the slot has a hold of either kind.
    #[inline]
    pub(super) fn is_in_use(&self) -> bool {
        // These pair with `remove_hold` and `release`.
        // Unseen by loom: a sweep scans next, and the fence of the scan acquires as well.
        self.holds.load(Acquire) != 0 || self.is_held.load(Acquire)
    }
}

/// A header, and then the entry. The header comes first so that a pointer to one is a pointer to
/// the other.
#[repr(C)]
pub(super) struct Slot<K, V> {
    pub(super) header: Header,
    pair: UnsafeCell<MaybeUninit<(K, V)>>,
}

impl<K, V> Slot<K, V> {
    /// A power of two that fills 1 KiB at most, which is what a shard with one entry costs.
    pub(super) const PER_CHUNK: usize = {
        let fit = 1024 / size_of::<Self>();
        sync::size(if fit == 0 { 1 } else { 1 << fit.ilog2() }, 2)
    };

    pub(super) fn vacant() -> Self {
        let header = Header {
            state: AtomicU64::new(0),
            safe_until: AtomicU32::new(0),
            holds: AtomicU16::new(0),
            uses: AtomicU8::new(0),
            is_held: AtomicBool::new(false),
        };
        Self { header, pair: UnsafeCell::new(MaybeUninit::uninit()) }
    }

    /// # Safety
    /// The caller holds the shard's lock, and the slot is free. If it is `timed`, its timer has been
    /// started.
    #[inline]
    pub(super) unsafe fn fill(&self, hash: KeyHash, pair: (K, V), timed: bool) {
        // SAFETY: nobody reads the pair of a free slot.
        self.pair.with_mut(|cell| unsafe { cell.write(MaybeUninit::new(pair)) });
        // Pairs with the load in `state`.
        self.header.state.store(hash.bits() ^ UNPUBLISHED ^ if timed { TIMED } else { 0 }, Release);
    }

    /// Writes nothing, as the line is likely to be in other cores' caches.
    ///
    /// # Safety
    /// The slot was not free, nobody else can read its pair, and it counts as free from here on.
    #[inline]
    pub(super) unsafe fn take(&self) -> Option<(K, V)> {
        if self.header.was_taken_back() {
            return None;
        }
        // SAFETY: it is filled, and the caller promises the rest.
        Some(self.pair.with_mut(|cell| unsafe { cell.read().assume_init() }))
    }

    /// Empties a slot that is not to be freed yet.
    ///
    /// # Safety
    /// The caller has just filled it, and has neither linked it nor let it supersede a timer.
    pub(super) unsafe fn take_back(&self) -> (K, V) {
        self.header.state.store(self.header.hash().bits() ^ TAKEN_BACK, Relaxed);
        // SAFETY: as the caller promises. Being marked empty, it is not taken again.
        self.pair.with_mut(|cell| unsafe { cell.read().assume_init() })
    }

    /// # Safety
    /// The slot is filled, and is not emptied while `f` or its result can use the references.
    #[inline]
    pub(super) unsafe fn read<'s, R>(&'s self, f: impl FnOnce(&'s K, &'s V) -> R) -> R {
        self.pair.with(|cell| {
            // SAFETY: as the caller promises. A filled pair is never written.
            let (key, value) = unsafe { (*cell).assume_init_ref() };
            f(key, value)
        })
    }

    /// Starts to fetch the line after the header's, if the slot may reach into it.
    #[inline]
    pub(super) fn prefetch_rest(&self) {
        if 64 % size_of::<Self>() != 0 {
            cpu::prefetch(
                std::ptr::from_ref(self).wrapping_byte_add(size_of::<Self>().min(64) - 1),
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_state_lets_a_reader_in_only_to_its_own_hash_and_while_the_pair_is_there() {
        let hashes = [0, 8, 1 << 63, u64::MAX].map(KeyHash::from_bits);
        for (hash, timed) in hashes.into_iter().flat_map(|hash| [(hash, false), (hash, true)]) {
            let slot = Slot::vacant();
            let reads_as = || {
                let mut others = hashes.into_iter().filter(|&other| other != hash);
                assert!(!others.any(|other| slot.header.state(other).matches()));
                let state = slot.header.state(hash);
                (state.matches(), state.is_published_untimed(), state.is_published_timed())
            };
            assert_eq!(reads_as(), (false, false, false));
            // SAFETY: no other thread has the slot, and it is empty before each `fill`.
            unsafe {
                slot.fill(hash, (1, 10), timed);
                assert_eq!(reads_as(), (true, false, false));
                assert_eq!(slot.take_back(), (1, 10));
                assert_eq!(reads_as(), (false, false, false));
                assert_eq!((slot.header.hash(), slot.take()), (hash, None));

                slot.fill(hash, (2, 20), timed);
                slot.header.publish(hash, timed);
                assert_eq!(reads_as(), (true, !timed, timed));
                assert_eq!((slot.header.hash(), slot.header.is_timed()), (hash, timed));
                assert_eq!(slot.take(), Some((2, 20)));
            }
        }
    }

    #[test]
    fn the_hold_count_refuses_to_wrap() {
        let header = Slot::<(), ()>::vacant().header;
        header.holds.store(u16::MAX - 1, Relaxed);
        header.add_hold();
        assert!(
            std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| header.add_hold())).is_err()
        );
        assert_eq!(header.holds.load(Relaxed), u16::MAX);
    }
}
