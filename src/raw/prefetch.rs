//! Fetching the index buckets and slots of many keys at once, so that their cache misses overlap.

use super::cpu;
use super::hash::KeyHash;
use super::slot::SlotId;
use super::table::{Probe, Table};
use super::untyped::UntypedStore;
use super::writer::Payload;
use crate::sync;

/// A store with fewer index buckets, and so under 2 MB of small entries, stays in a core's own
/// cache. There is no miss to hide.
const BUCKETS_WORTH_PREFETCHING: usize = sync::size(4096, 0);

impl<P: Payload> UntypedStore<P> {
    /// Prefetches the bucket of each hash, and then the slot that each bucket names for it.
    pub(crate) fn prefetch_entries(&self, hashes: &[KeyHash]) {
        // One key has no other to overlap with.
        let &[first, _, ..] = hashes else { return };
        let buckets = self.roots_of(first).table.len() * self.shard_count();
        if !(BUCKETS_WORTH_PREFETCHING..).contains(&buckets) {
            return;
        }
        // First, as its fence would wait for the prefetches.
        let Some(_prefetching) = self.records.try_announce_prefetch() else { return };
        hashes.iter().for_each(|&hash| self.roots_of(hash).table.prefetch(hash.bits()));
        for &hash in hashes {
            let roots = self.roots_of(hash);
            // SAFETY: the announcement keeps every shard's index and directory, and outlives these.
            let (table, directory) = unsafe { (Table(roots.table.load()), roots.directory.load()) };
            let Probe::Likely(candidate) = table.probe_home(hash) else { continue };
            if let Some(slot) = directory.header(SlotId::new(candidate.id)) {
                cpu::prefetch(slot);
                cpu::prefetch(slot.wrapping_byte_add(directory.layout.stride.min(64) - 1));
            }
        }
    }
}
