//! The hit path. It never waits for a lock, allocates, or drops a key or value.

use std::sync::atomic::Ordering::Relaxed;

use super::plain::follow_log;
use super::{Hints, Layout, Local, Shards};
use crate::raw::{self, Found, Glimpse, KeyHash, Sighting, Timer};
use crate::sync;

type Reader<'a, K, V> = raw::Reader<'a, K, V, Layout<K, V>>;

/// One in this many of a thread's hits is sampled for the [hints](super::hints).
const SAMPLE_PERIOD: u32 = sync::size(256, 8) as u32;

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
                        if self.try_note_hit(reader.local(), hints, hash, &found, access) {
                            Some(f(&found, 0))
                        } else {
                            self.read_recording(reader, found, f)
                        }
                    }
                    Glimpse::Timed(seen) => self.read_timed(reader, hash, seen, is_key, access, f),
                    Glimpse::Absent => miss(reader.local(), access),
                    Glimpse::Unsure => self.read_with_care(hash, is_key, access, f),
                }
            },
        )
    }

    /// The rest of `read`, for a hit that must be recorded. Like the next two, it ends the read, so
    /// that `read` keeps nothing across a call and has no registers to save.
    #[inline(never)]
    fn read_recording<R>(
        &self,
        reader: Reader<'_, K, V>,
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
        reader: Reader<'_, K, V>,
        hash: KeyHash,
        seen: Sighting<'_, K, V, Layout<K, V>>,
        is_key: impl Fn(&K) -> bool + Copy,
        access: Access,
        f: impl FnOnce(&Found<'_, K, V>, u64) -> R,
    ) -> Option<R> {
        if let Some(found) = seen.hold(is_key) {
            if let Some(now) = found.timer().and_then(|timer| self.time_if_live(timer, access)) {
                self.note_hit(&reader, hash, &found, access);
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
            self.note_hit(&reader, hash, &found, access);
            Some(f(&found, now.unwrap_or(0)))
        })
    }

    #[inline(always)]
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
        reader: &Reader<'_, K, V>,
        hash: KeyHash,
        found: &Found<'_, K, V>,
        access: Access,
    ) {
        if !self.try_note_hit(reader.local(), reader.shared(hash), hash, found, access) {
            self.record(reader, found);
        }
    }

    /// Counts a hit. Returns whether that was all, or the caller must `record` it.
    #[inline(always)]
    fn try_note_hit(
        &self,
        local: &Local,
        hints: &Hints,
        hash: KeyHash,
        found: &Found<'_, K, V>,
        access: Access,
    ) -> bool {
        match access {
            Access::Lookup if local.counters.hits.bump_and_sample(SAMPLE_PERIOD) => return false,
            Access::Lookup | Access::Use => {}
            Access::Peek => return true,
        }
        let usage = found.usage();
        if hints.skips(usage) {
            true
        } else if hints.is_churning() {
            local.buffers.get(self.store.shard_of(hash)).is_some_and(|buffer| {
                buffer.try_push_if(found.id(), |spare| hints.mark_if_stale(usage, spare))
            })
        } else {
            usage.hits.load(Relaxed) >= self.hit_limit
        }
    }

    #[inline(always)]
    fn record(&self, reader: &Reader<'_, K, V>, found: &Found<'_, K, V>) {
        let (hash, local) = (found.hash(), reader.local());
        let shard = self.store.shard_of(hash);
        if reader.shared(hash).note_hit(found.usage(), self.hit_limit) {
            local.buffers[shard].push(found.id());
            if local.buffers[shard].is_worth_draining() {
                self.try_replay(local, shard);
            }
        }
    }

    #[inline(never)]
    fn try_replay(&self, local: &Local, shard: usize) {
        if let Some(mut writer) = self.store.try_lock(shard) {
            follow_log(&mut writer);
            let hints = writer.shared();
            let (entries, state) = writer.split();
            state.order.absorb(entries, &local.buffers[shard], hints);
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
