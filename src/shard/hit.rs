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

impl<K, V> Shards<K, V> {
    /// Calls `f` with the live entry for a key, and with the time if the entry has a timer.
    #[inline(always)]
    pub(crate) fn read<R>(
        &self,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
        access: Access,
        f: impl FnOnce(&Found<'_, K, V>, u64) -> R,
    ) -> Option<R> {
        self.store.with_reader(
            #[inline(always)]
            move |reader| {
                let local = reader.local();
                let live = match reader.find(hash, &is_key) {
                    Some(found) if found.timer().is_none() => Some((found, 0)),
                    Some(found) => self.unless_expired(&reader, found, hash, &is_key, access),
                    None => None,
                };
                let Some((found, now)) = live else {
                    if access == Access::Lookup {
                        local.counters.misses.add(1);
                    }
                    return None;
                };
                if access == Access::Lookup {
                    local.counters.hits.add(1);
                }
                if access != Access::Peek {
                    let (hints, usage) = (reader.shared(hash), found.usage());
                    // One branch for both, as either alone is hard to predict.
                    if !((usage.hits.load(Relaxed) >= self.hit_limit) | hints.is_fresh(usage)) {
                        self.record(local, hints, hash, found.id(), usage);
                    }
                }
                Some(f(&found, now))
            },
        )
    }

    #[inline(never)]
    fn unless_expired<'a>(
        &self,
        reader: &Reader<'a, K, V, Layout<K, V>>,
        mut found: Found<'a, K, V>,
        hash: KeyHash,
        is_key: &impl Fn(&K) -> bool,
        access: Access,
    ) -> Option<(Found<'a, K, V>, u64)> {
        loop {
            let now = self.expiry.now();
            if found.timer().is_none_or(|timer| self.is_live(timer, now, access)) {
                return Some((found, now));
            }
            // The entry may have been replaced in good time, before the clock was read.
            let current = reader.find(hash, is_key)?;
            if current.id() == found.id() {
                return None;
            }
            found = current;
        }
    }

    #[inline]
    fn is_live(&self, timer: &Timer, now: u64, access: Access) -> bool {
        timer.expiry_after(now).is_some()
            && (access == Access::Peek || self.expiry.note_use(timer, now))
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
                state.order.replay(&entries, ring);
                state.order.publish(hints);
            }
        }
    }
}
