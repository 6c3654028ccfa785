//! Where a shard's entries are, and the lock holder's view of them.

use smallvec::SmallVec;

use super::array::{Array, RawArray, SharedArray};
use super::cpu;
use super::directory::{ChunkLayout, Directory};
use super::hash::KeyHash;
use super::slot::{Header, SlotId};
use super::swappable::Swappable;
use super::table::{Bucket, Table};
use super::timer::Timer;

/// The home buckets that one call of `note_hashes` covers.
const BUCKETS_PER_STRETCH: usize = 2;

/// The two pointers that every reader of a shard loads. They are alone in their cache line.
#[repr(align(64))]
pub(super) struct Roots {
    pub(super) table: SharedArray<Bucket>,
    pub(super) directory: Swappable<Directory>,
}

impl Roots {
    pub(super) fn new(layout: ChunkLayout) -> Self {
        Self {
            table: SharedArray::new(Table::with_room_for(0)),
            directory: Swappable::new(Directory::empty(layout)),
        }
    }
}

/// The lock holder's own copy of the [`Roots`], which it reads without atomics.
#[derive(Clone, Copy)]
pub(super) struct RootsCopy {
    table: RawArray<Bucket>,
    directory: *const Directory,
}

impl RootsCopy {
    /// # Safety
    /// The caller holds the shard's lock, or has not shared the shard yet.
    pub(super) unsafe fn of(roots: &Roots) -> Self {
        // SAFETY: only the lock holder frees these.
        let (table, directory) = unsafe { (Table(roots.table.load()), roots.directory.load()) };
        Self { table: table.0.into_raw(), directory }
    }
}

/// A locked shard in which nothing is freed for `'w`. It shows no key or value.
///
/// Methods panic on an id whose chunk is not allocated.
#[derive(Clone, Copy)]
pub(crate) struct Entries<'w>(&'w RootsCopy);

impl<'w> Entries<'w> {
    /// # Safety
    /// `roots` is up to date. The caller holds the shard's lock, and for `'w` neither unlocks it nor
    /// frees what `roots` points to.
    #[inline]
    pub(super) unsafe fn new(roots: &'w RootsCopy) -> Self {
        Self(roots)
    }

    #[inline]
    pub(super) fn table(self) -> Table<'w> {
        // SAFETY: as the caller of `new` has promised.
        Table(unsafe { Array::from_raw(self.0.table) })
    }

    #[inline]
    pub(super) fn directory(self) -> &'w Directory {
        // SAFETY: as in `table`.
        unsafe { &*self.0.directory }
    }

    /// A pointer that is good for the whole of a slot, and its header.
    #[inline]
    pub(super) fn slot_and_header(self, id: SlotId) -> (*const Header, &'w Header) {
        let slot = self.directory().header(id).unwrap_or_else(|| no_such_slot());
        // SAFETY: a header is valid for as long as its chunk, and nothing is freed during `'w`.
        (slot, unsafe { &*slot })
    }

    #[inline]
    pub(crate) fn header(self, id: SlotId) -> &'w Header {
        self.slot_and_header(id).1
    }

    /// The timer of an entry that has one.
    #[inline]
    pub(crate) fn timer(self, id: SlotId) -> Option<Timer<'w>> {
        self.header(id).is_timed().then(|| self.timer_words(id)).flatten()
    }

    /// Whether a linked entry has expired by `now`. That is then final.
    #[inline]
    pub(crate) fn has_expired(self, id: SlotId, now: u64) -> bool {
        self.timer(id).is_some_and(|timer| timer.expiry_after(now).is_none())
    }

    /// Like `timer`, for a caller who knows that the entry has one. It does not touch the slot.
    #[inline]
    pub(crate) fn timer_words(self, id: SlotId) -> Option<Timer<'w>> {
        // SAFETY: nothing is freed during `'w`.
        unsafe { self.directory().timer(id) }
    }

    /// The timer's words, allocated if need be.
    #[inline]
    pub(super) fn timer_to_start(self, id: SlotId) -> Timer<'w> {
        self.timer_words(id).unwrap_or_else(|| {
            self.directory().allocate_timers(id);
            self.timer_words(id).expect("they have just been allocated")
        })
    }

    /// Every linked entry that has `hash`.
    pub(crate) fn with_hash(self, hash: KeyHash) -> SmallVec<[SlotId; 4]> {
        let mut ids = SmallVec::new();
        self.table().find(hash, |candidate| {
            let id = SlotId::new(candidate.id);
            if self.header(id).hash() == hash {
                ids.push(id);
            }
            None::<()>
        });
        ids
    }

    /// How many calls of `note_hashes` would cover the whole index. It is a power of two.
    pub(crate) fn stretches(self) -> usize {
        self.table().buckets().len().div_ceil(BUCKETS_PER_STRETCH)
    }

    /// Appends the distinct hashes in `from..=to`, up to the end of the stretch that holds `from`. Returns
    /// the hash to resume at, if any, which stays valid when the table is rebuilt.
    pub(crate) fn note_hashes(
        self,
        from: KeyHash,
        to: KeyHash,
        hashes: &mut Vec<KeyHash>,
    ) -> Option<KeyHash> {
        let last = self.table().last_beside(from, BUCKETS_PER_STRETCH).min(to);
        // The tags that are noted, which spare most hashes the search for a repeat.
        let (start, mut seen) = (hashes.len(), [false; 256]);
        self.table().for_each_between(from, last, |id| {
            let hash = self.header(SlotId::new(id)).hash();
            let may_repeat = std::mem::replace(&mut seen[usize::from(hash.tag())], true);
            if (from..=last).contains(&hash) && !(may_repeat && hashes[start..].contains(&hash)) {
                hashes.push(hash);
            }
        });
        (last < to).then(|| KeyHash::from_bits(last.bits() + 1))
    }

    /// Prefetches the buckets that `note_hashes` will read, going on from `from`.
    pub(crate) fn prefetch_buckets_from(self, from: KeyHash) {
        let last = self.table().last_beside(from, BUCKETS_PER_STRETCH);
        self.table().homes(from, last).iter().for_each(|bucket| cpu::prefetch(bucket));
    }

    /// Likewise the slots, which it finds in those buckets.
    pub(crate) fn prefetch_slots_from(self, from: KeyHash) {
        let last = self.table().last_beside(from, BUCKETS_PER_STRETCH);
        self.table().for_each_between(from, last, |id| self.prefetch(SlotId::new(id)));
    }

    /// Starts to fetch a slot. Any id will do.
    #[inline]
    pub(crate) fn prefetch(self, id: SlotId) {
        if let Some(header) = self.directory().header(id) {
            cpu::prefetch(header);
        }
    }

    /// Starts to fetch the part of the index where `hash` belongs.
    #[inline]
    pub(crate) fn prefetch_bucket(self, hash: KeyHash) {
        self.table().prefetch(hash);
    }
}

/// Out of line, or each lookup would load the message in case it were needed.
#[cold]
#[inline(never)]
pub(super) fn no_such_slot() -> ! {
    panic!("the slot's chunk is not allocated")
}
