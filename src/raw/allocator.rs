//! A shard's slot allocator. It accounts for every slot that is not linked.
//!
//! Entries never move, so a chunk can be freed only once all of its entries have left. To bring
//! that about, a shard that has emptied *parks* its higher slots instead of reusing them.

use std::mem;

use super::array::OwnedArray;
use super::directory::{ChunkMemory, Directory};
use super::entries::{Entries, Roots, RootsCopy};
use super::hazard::Claim;
use super::pins::Pins;
use super::records::Records;
use super::slot::SlotId;
use super::swappable::Swapped;
use super::table::{Bucket, Table};
use crate::sync;

/// Leaves the top of the id range free for the lists' and tables' own use.
const MAX_SLOTS: usize = 1 << 31;
/// More than the threads of most machines, each of which may be on one entry.
const FEW: usize = 256;
/// A shard of this many chunks is not shrunk, or it would free and allocate them by turns.
const SMALL: usize = sync::size(2, 0);

/// Memory that readers can no longer find, but may still be in. It is kept only to be dropped.
#[expect(dead_code)]
enum RetiredMemory {
    Table(OwnedArray<Bucket>),
    Directory(Swapped<Directory>),
    Chunk(ChunkMemory),
}

/// Free slots that are kept from use, so that their chunks may empty.
struct Parked {
    /// Slots from here up are parked as they become free.
    from: usize,
    ids: Vec<SlotId>,
    /// How many there will be when half of those that are still in use have come in.
    shrink_at: usize,
}

/// Fields that every write changes come first.
#[derive(Default)]
#[repr(C)]
pub(super) struct SlotAllocator {
    /// The last is the next to be used.
    pub(super) free: Vec<SlotId>,
    /// Unlinked since the last scan.
    pub(super) retired: Vec<SlotId>,
    pub(super) linked: u32,
    /// The most that were linked since memory was last given back. The index has room for them.
    pub(super) peak: u32,
    /// How many retired entries call for a sweep. It is zero while there is retired memory.
    pub(super) batch: u32,
    /// Until an entry is held, a scan need not look at the slots.
    pub(super) has_held: bool,
    /// Slots that nobody can reach, whose keys and values are still to be taken out and dropped.
    pub(super) garbage: Vec<SlotId>,
    memory: Vec<RetiredMemory>,
    /// Retired slots that were in use at a scan. They are set aside so that a great many of them do
    /// not slow every scan.
    deferred: Vec<SlotId>,
    /// Work done since `deferred` was last looked at, which pays for doing so again.
    credit: usize,
    /// Every chunk below this one is allocated.
    first_vacant_chunk: usize,
    parked: Option<Box<Parked>>,
    /// Made by the first pin.
    pub(super) pins: Option<Box<Pins>>,
}

impl SlotAllocator {
    /// The slots that are neither linked nor free.
    pub(super) fn unlinked(&self) -> impl Iterator<Item = SlotId> {
        let listed = self.retired.iter().chain(&self.deferred).chain(&self.garbage);
        listed.copied().chain(self.pins.iter().flat_map(|pins| pins.slots_set_aside()))
    }

    pub(super) fn set_batch(&mut self, entries: u32) {
        self.batch = if self.memory.is_empty() { entries } else { 0 };
    }

    fn retire_memory(&mut self, memory: RetiredMemory) {
        self.memory.push(memory);
        self.batch = 0;
    }

    /// Takes back a slot that holds nothing to drop, and that nobody can reach.
    #[inline]
    pub(super) fn recycle(&mut self, id: SlotId) {
        match &mut self.parked {
            Some(parked) if id.index() >= parked.from => parked.ids.push(id),
            _ => self.free.push(id),
        }
    }

    /// Scans the hazards. Each retired slot that nobody is on becomes garbage, or free if entries
    /// need no drop. Returns the number of threads scanned.
    ///
    /// Slots that an earlier scan had to leave are tried again if they are few, or once the slots
    /// retired since and the `effort` of callers add up to their number.
    ///
    /// # Safety
    /// `roots`, up to date, and `records` are those of this allocator's shard, which is `shard`. The caller
    /// holds its lock, and has no [`Entries`].
    pub(super) unsafe fn sweep<T>(
        &mut self,
        roots: &RootsCopy,
        records: &Records<T>,
        shard: usize,
        needs_drop: bool,
        effort: usize,
    ) -> usize {
        self.credit = self.credit.saturating_add(effort).saturating_add(self.retired.len());
        if self.deferred.len() <= self.credit.max(FEW) {
            self.credit = 0;
            self.retired.append(&mut self.deferred);
        }
        if self.retired.is_empty() && self.memory.is_empty() {
            return 0;
        }
        // SAFETY: the lock is held, and `entries` is not used once retired memory is freed.
        let entries = unsafe { Entries::new(roots) };
        if self.has_held {
            let before = self.deferred.len();
            self.defer(|id| entries.header(id).is_in_use());
            for index in (before..self.deferred.len()).rev() {
                if self.pins.as_mut().is_some_and(|pins| pins.set_aside(self.deferred[index])) {
                    self.deferred.swap_remove(index);
                }
            }
        }
        let mut is_searched = false;
        let threads = records.scan(shard, |claim| match claim {
            Claim::Prefetching => is_searched = true,
            Claim::Reading(slot) => self.defer(|id| id == slot),
            Claim::Searching(hash) => {
                is_searched = true;
                self.defer(|id| entries.header(id).hash() == hash);
            }
        });
        self.deferred.shrink_to(FEW.max(2 * self.deferred.len()));

        if needs_drop {
            self.garbage.append(&mut self.retired);
        } else if self.parked.is_none() {
            // The first to be retired is the first to be reused, so that none waits long enough to
            // drop out of the processor's cache.
            self.retired.reverse();
            self.free.append(&mut self.retired);
        } else {
            while let Some(id) = self.retired.pop() {
                self.recycle(id);
            }
        }
        if !is_searched && !self.memory.is_empty() {
            self.memory = Vec::new();
        }
        threads
    }

    fn defer(&mut self, is_in_use: impl Fn(SlotId) -> bool) {
        let mut from = 0;
        while let Some(offset) = self.retired[from..].iter().position(|&id| is_in_use(id)) {
            from += offset;
            self.deferred.push(self.retired.swap_remove(from));
        }
    }

    // The rest retire memory and free none. `entries` is the present view of `roots`.

    #[cold]
    pub(super) fn rebuild_table(&mut self, roots: &Roots, entries: Entries<'_>, room: usize) {
        let buckets = Table::with_room_for(room);
        let table = Table(buckets.get());
        entries
            .table()
            .ids()
            .for_each(|id| table.insert(entries.header(SlotId::new(id)).hash(), id));
        self.retire_memory(RetiredMemory::Table(roots.table.swap(buckets)));
    }

    fn replace_directory(&mut self, roots: &Roots, directory: Directory) {
        self.retire_memory(RetiredMemory::Directory(roots.directory.swap(directory)));
    }

    /// Makes sure that there is a free slot.
    #[cold]
    pub(super) fn grow(&mut self, roots: &Roots, entries: Entries<'_>) {
        let directory = entries.directory();
        let chunk = (self.first_vacant_chunk..).find(|&chunk| !directory.is_allocated(chunk));
        let (chunk, chunk_len) = (chunk.expect("the directory ends"), directory.layout.len());
        let first = chunk * chunk_len;
        // A shard that has grown again has a use for the slots that it was emptying.
        if let Some(parked) = self.parked.take_if(|parked| first >= parked.from) {
            self.free.extend(parked.ids);
            if !self.free.is_empty() {
                return;
            }
        }
        assert!(first < MAX_SLOTS, "a shard holds at most 2^31 entries");
        if chunk < directory.len() {
            directory.allocate(chunk);
        } else {
            let larger = directory.resized((chunk + 1).next_power_of_two());
            larger.allocate(chunk);
            self.replace_directory(roots, larger);
        }
        self.first_vacant_chunk = chunk + 1;
        self.free.extend((first..first + chunk_len).rev().map(|id| SlotId::new(id as u32)));
    }

    /// Whether the shard or its stragglers have halved since it last shrank, and it is worth the work.
    pub(super) fn can_shrink(&self, entries: Entries<'_>) -> bool {
        let has_halved = self.peak != 0 && self.linked <= self.peak / 2;
        (has_halved && self.is_worth_shrinking(entries.directory()))
            || self.parked.as_ref().is_some_and(|parked| parked.ids.len() >= parked.shrink_at)
    }

    /// Shrinking walks the directory, which one straggler can keep long. So there must have been a
    /// byte of entries for each step, or a key that came and went would pay for the whole walk.
    /// That holds only while slots are parked, as nothing else would notice the straggler leave.
    fn is_worth_shrinking(&self, directory: &Directory) -> bool {
        let bytes = self.peak as usize * directory.layout.stride;
        directory.len() > SMALL && (bytes >= directory.len() || self.parked.is_none())
    }

    /// Retires unused chunks and table space. Returns a bound on the ids that remain.
    pub(super) fn shrink(&mut self, roots: &Roots, entries: Entries<'_>) -> usize {
        let (directory, len) = (entries.directory(), self.linked as usize);
        self.peak = self.linked;
        self.retire_empty_chunks(directory);
        self.retired.shrink_to_fit();
        self.garbage.shrink_to_fit();

        if len <= entries.table().room() / 4 {
            self.rebuild_table(roots, entries, len * 2);
        }
        let last = (0..directory.len()).rfind(|&chunk| directory.is_allocated(chunk));
        let chunks = last.map_or(0, |last| last + 1);
        if chunks <= directory.len() / 2 {
            self.replace_directory(roots, directory.resized(chunks));
        }
        chunks * directory.layout.len()
    }

    fn retire_empty_chunks(&mut self, directory: &Directory) {
        let (chunk_len, len) = (directory.layout.len(), self.linked as usize);
        let from = (len + len / 4 + chunk_len).next_multiple_of(chunk_len);
        let mut free = mem::take(&mut self.free);
        free.extend(self.parked.take().into_iter().flat_map(|parked| parked.ids));
        // The lowest ids end up on top, so that new entries gather in few chunks.
        free.sort_unstable_by(|a, b| b.cmp(a));

        let mut parked = Vec::new();
        for ids in free.chunk_by(|a, b| a.index() / chunk_len == b.index() / chunk_len) {
            if ids.len() == chunk_len {
                // SAFETY: the directory is the current one. Every slot of the chunk is free, so only
                // a search can be in it, and `sweep` keeps retired memory for those.
                let memory = unsafe { directory.release(ids[0].index() / chunk_len) };
                self.retire_memory(RetiredMemory::Chunk(memory));
            } else if ids[0].index() >= from {
                parked.extend(ids);
            } else {
                self.free.extend(ids);
            }
        }
        self.first_vacant_chunk = 0;

        let high =
            (from / chunk_len..directory.len()).filter(|&chunk| directory.is_allocated(chunk));
        let stragglers = high.count() * chunk_len - parked.len();
        let shrink_at = parked.len() + stragglers.div_ceil(2);
        self.parked = (stragglers != 0).then(|| Box::new(Parked { from, ids: parked, shrink_at }));
    }
}
