//! The hit path. It never waits for a lock, allocates, or drops a key or value.

use super::{Hints, Layout, Local, Shards};
use crate::raw::{Found, Glimpse, KeyHash, Sighting, SlotId, Timer, Usage};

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
        let attempt = self.store.try_with_reader(
            f,
            #[inline(always)]
            |reader, f| {
                let (local, seen) = match reader.glimpse(hash, is_key) {
                    Glimpse::Present(seen) => (reader.local(), seen),
                    Glimpse::Absent => return Ok(miss(reader.local(), access)),
                    Glimpse::Unsure => return Err(f),
                };
                if seen.is_timed() {
                    return Ok(self.read_timed(local, seen, is_key, access, f));
                }
                let (hints, found) = (seen.shared(), seen.hold());
                self.note_hit(local, hints, hash, &found, access);
                Ok(Some(f(&found, 0)))
            },
        );
        attempt.unwrap_or_else(|f| self.read_with_care(hash, is_key, access, f))
    }

    /// The rest of `read`, kept apart so that entries without a timer need fewer registers.
    #[inline(never)]
    fn read_timed<R>(
        &self,
        local: &Local,
        seen: Sighting<'_, K, V, Layout<K, V>>,
        is_key: impl Fn(&K) -> bool + Copy,
        access: Access,
        f: impl FnOnce(&Found<'_, K, V>, u64) -> R,
    ) -> Option<R> {
        let (hash, hints, found) = (seen.hash(), seen.shared(), seen.hold());
        let Some(now) = found.timer().and_then(|timer| self.time_if_live(timer, access)) else {
            drop(found);
            return self.read_with_care(hash, is_key, access, f);
        };
        self.note_hit(local, hints, hash, &found, access);
        Some(f(&found, now))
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
            self.note_hit(reader.local(), reader.shared(hash), hash, &found, access);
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
        local: &Local,
        hints: &Hints,
        hash: KeyHash,
        found: &Found<'_, K, V>,
        access: Access,
    ) {
        if access == Access::Lookup {
            local.counters.hits.bump();
        }
        if access != Access::Peek && hints.wants_hit(found.usage(), self.hit_limit) {
            self.record(local, hints, hash, found.id(), found.usage());
        }
    }

    #[inline(never)]
    fn record(&self, local: &Local, hints: &Hints, hash: KeyHash, id: SlotId, usage: Usage<'_>) {
        let shard = self.store.shard_of(hash);
        if hints.note_hit(usage, self.hit_limit) && local.rings[shard].push(id) {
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
fn miss<R>(local: &Local, access: Access) -> Option<R> {
    if access == Access::Lookup {
        local.counters.misses.bump();
    }
    None
}
