//! The hit path. It never waits for a lock, allocates, or drops a key or value.

use std::sync::atomic::Ordering::Relaxed;

use super::order::Hints;
use super::{Layout, Local, Shards};
use crate::raw::{Found, KeyHash, Reader, SlotId, Timer, Usage};

/// What a read counts as.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    /// A use of the entry, and a hit or a miss.
    Lookup,
    /// A use of the entry, by a call that has been counted already.
    Use,
    /// Nothing.
    Peek,
}

/// An entry that a read has found.
pub(crate) type Entry<'a, K, V> = Found<'a, K, V, Hints>;

impl<K, V> Shards<K, V> {
    /// Calls `f` with the live entry for a key, and with the time if the entry has a timer.
    #[inline(always)]
    pub(crate) fn read<R>(
        &self,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool + Copy,
        access: Access,
        f: impl FnOnce(&Entry<'_, K, V>, u64) -> R,
    ) -> Option<R> {
        self.store.with_reader(|reader| {
            let mut now = 0;
            let is_live = |timer: &Timer| {
                self.time_if_live(timer, access).inspect(|&time| now = time).is_some()
            };
            match reader.find_live(hash, is_key, is_live) {
                Some(found) => Some(self.hit(&reader, hash, &found, access, |found| f(found, now))),
                None => miss(&reader, access),
            }
        })
    }

    #[inline(never)]
    fn time_if_live(&self, timer: &Timer, access: Access) -> Option<u64> {
        // A peek may be after the time that remains, which must be exact.
        let now =
            if access == Access::Peek { self.expiry.now() } else { self.expiry.now_for(timer) };
        timer.expiry_after(now)?;
        (access == Access::Peek || self.expiry.note_use(timer, now)).then_some(now)
    }

    #[inline(always)]
    fn hit<R>(
        &self,
        reader: &Reader<'_, K, V, Layout<K, V>>,
        hash: KeyHash,
        found: &Entry<'_, K, V>,
        access: Access,
        f: impl FnOnce(&Entry<'_, K, V>) -> R,
    ) -> R {
        if access == Access::Lookup {
            reader.local().counters.hits.bump();
        }
        if access != Access::Peek {
            let (hints, usage) = (found.shared(), found.usage());
            if hints.wants_hit(usage, self.hit_limit) {
                self.record(reader.local(), hints, hash, found.id(), usage);
            }
        }
        f(found)
    }

    #[inline(never)]
    fn record(&self, local: &Local, hints: &Hints, hash: KeyHash, id: SlotId, usage: Usage<'_>) {
        if self.hit_limit == 1 {
            usage.hits.store(1, Relaxed);
        } else {
            let _ = usage.hits.fetch_update(Relaxed, Relaxed, |hits| hits.checked_add(1));
        }
        let shard = self.store.shard_of(hash);
        let ring = &local.rings[shard];
        if hints.wants_replay(usage) && ring.push(id) {
            if let Some(mut writer) = self.store.try_lock(shard) {
                let (entries, state) = writer.split();
                state.order.absorb(&entries, ring, hints);
            }
        }
    }
}

#[inline(always)]
fn miss<K, V, R>(reader: &Reader<'_, K, V, Layout<K, V>>, access: Access) -> Option<R> {
    if access == Access::Lookup {
        reader.local().counters.misses.bump();
    }
    None
}
