//! The hit path. It never waits for a lock, allocates, or drops a key or value.

use super::{Layout, Local, Shards};
use crate::raw::{Found, Glimpse, KeyHash, Reader, Sighting, Timer};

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
        is_key: impl Fn(&K) -> bool + Copy,
        access: Access,
        f: impl FnOnce(&Found<'_, K, V>, u64) -> R,
    ) -> Option<R> {
        self.store.try_with_reader(
            #[inline(always)]
            |reader| {
                let Some(reader) = reader else {
                    return self.read_with_care(hash, is_key, access, f);
                };
                match reader.glimpse(hash, is_key) {
                    Glimpse::Untimed(found, hints) => {
                        count_hit(reader.local(), access);
                        if access != Access::Peek && hints.is_stale(found.usage()) {
                            return self.read_stale(reader, found, f);
                        }
                        Some(f(&found, 0))
                    }
                    Glimpse::Timed(seen) => self.read_timed(reader, hash, seen, is_key, access, f),
                    Glimpse::Absent => miss(reader.local(), access),
                    Glimpse::Unsure => self.read_with_care(hash, is_key, access, f),
                }
            },
        )
    }

    /// The rest of `read`, for a hit that the policy may want to hear of. Like the next two, it ends
    /// the read, so that `read` keeps nothing across a call and has no registers to save.
    #[inline(never)]
    fn read_stale<R>(
        &self,
        reader: Reader<'_, K, V, Layout<K, V>>,
        found: Found<'_, K, V>,
        f: impl FnOnce(&Found<'_, K, V>, u64) -> R,
    ) -> Option<R> {
        self.record(&reader, &found);
        Some(f(&found, 0))
    }

    /// The rest of `read`, for an entry that has a timer.
    #[inline(never)]
    fn read_timed<R>(
        &self,
        reader: Reader<'_, K, V, Layout<K, V>>,
        hash: KeyHash,
        seen: Sighting<'_, K, V, Layout<K, V>>,
        is_key: impl Fn(&K) -> bool + Copy,
        access: Access,
        f: impl FnOnce(&Found<'_, K, V>, u64) -> R,
    ) -> Option<R> {
        if let Some(found) = seen.hold(is_key) {
            if let Some(now) = found.timer().and_then(|timer| self.time_if_live(timer, access)) {
                self.note_hit(&reader, &found, access);
                return Some(f(&found, now));
            }
        }
        self.read_with_care(hash, is_key, access, f)
    }

    /// The whole of `read`, for the few that a glimpse does not settle.
    #[cold]
    #[inline(never)]
    fn read_with_care<R>(
        &self,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool + Copy,
        access: Access,
        f: impl FnOnce(&Found<'_, K, V>, u64) -> R,
    ) -> Option<R> {
        self.store.with_reader(|reader| {
            let mut now = None;
            let is_live = |timer: &Timer| {
                now = self.time_if_live(timer, access);
                now.is_some()
            };
            let Some(found) = reader.find_live(hash, is_key, is_live) else {
                return miss(reader.local(), access);
            };
            self.note_hit(&reader, &found, access);
            Some(f(&found, now.unwrap_or(0)))
        })
    }

    #[inline]
    fn time_if_live(&self, timer: &Timer, access: Access) -> Option<u64> {
        // A peek may be after the time that remains, which must be exact.
        let now =
            if access == Access::Peek { self.expiry.now() } else { self.expiry.now_for(timer) };
        timer.expiry_after(now)?;
        (access == Access::Peek || self.expiry.note_use(timer, now)).then_some(now)
    }

    #[inline(always)]
    fn note_hit(
        &self,
        reader: &Reader<'_, K, V, Layout<K, V>>,
        found: &Found<'_, K, V>,
        access: Access,
    ) {
        count_hit(reader.local(), access);
        if access != Access::Peek && reader.shared(found.hash()).is_stale(found.usage()) {
            self.record(reader, found);
        }
    }

    #[inline(always)]
    fn record(&self, reader: &Reader<'_, K, V, Layout<K, V>>, found: &Found<'_, K, V>) {
        let (local, hints, shard) =
            (reader.local(), reader.shared(found.hash()), self.store.shard_of(found.hash()));
        if hints.note_hit(found.usage(), self.hit_limit) && local.rings[shard].push(found.id()) {
            self.try_replay(local, shard);
        }
    }

    #[inline(never)]
    fn try_replay(&self, local: &Local, shard: usize) {
        if let Some(mut writer) = self.store.try_lock(shard) {
            let hints = writer.shared();
            let (entries, state) = writer.split();
            state.order.absorb(entries, &local.rings[shard], hints);
        }
    }
}

#[inline(always)]
fn count_hit(local: &Local, access: Access) {
    if access == Access::Lookup {
        local.counters.hits.bump();
    }
}

#[inline(always)]
fn miss<R>(local: &Local, access: Access) -> Option<R> {
    if access == Access::Lookup {
        local.counters.misses.bump();
    }
    None
}
