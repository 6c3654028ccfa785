//! The read path. It never waits for a lock, allocates, or drops a key or value.

use super::news;
use super::shards::Shards;
use super::state::{Core, Local};
use crate::expiry::Expiry;
use crate::policy::uses;
use crate::raw::{FastLookup, Found, KeyHash, SlotId, TimedCandidate, Timer};
use crate::sync::{self, AtomicU8};

/// One in this many of a thread's hits moves its entry to the top of T2, which counts alone would
/// leave in no particular order.
const HIT_SAMPLE_PERIOD: u32 = sync::size(256, 8) as u32;
/// The policy hears of about one in this many of a thread's misses, and of the next if that one
/// taught it something. So it learns from keys that are written first and read later.
const MISS_SAMPLE_PERIOD: u64 = 64;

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

/// Calls `f` with the live entry for a key, and with the time if the entry has a timer.
///
/// Each of the functions that this calls ends the read, so it has no registers to save.
#[inline(always)]
pub(crate) fn read<K, V, R>(
    shards: &Shards<K, V>,
    hash: KeyHash,
    is_key: impl Fn(&K) -> bool + Copy,
    access: Access,
    f: impl FnOnce(&Found<'_, K, V>, u64) -> R,
) -> Option<R> {
    match shards.store.fast_lookup(hash, is_key) {
        FastLookup::Untimed(found, local) => match count_hit(local, found.uses(), access) {
            Hit::Counted => Some(f(&found, 0)),
            hit => read_noting(shards, local, found, hit, f),
        },
        FastLookup::Timed(candidate, local) => {
            read_timed(shards, local, hash, candidate, is_key, access, f)
        }
        FastLookup::Absent(local) => {
            count_miss(&shards.store, local, hash, access);
            None
        }
        FastLookup::Unsure => read_slowly(shards, hash, is_key, access, f),
    }
}

#[inline(never)]
fn read_noting<K, V, R>(
    shards: &Shards<K, V>,
    local: &Local,
    found: Found<'_, K, V>,
    hit: Hit,
    f: impl FnOnce(&Found<'_, K, V>, u64) -> R,
) -> Option<R> {
    note_hit(shards, local, &found, hit);
    Some(f(&found, 0))
}

#[inline(never)]
fn read_timed<K, V, R>(
    shards: &Shards<K, V>,
    local: &Local,
    hash: KeyHash,
    candidate: TimedCandidate<'_, K, V>,
    is_key: impl Fn(&K) -> bool + Copy,
    access: Access,
    f: impl FnOnce(&Found<'_, K, V>, u64) -> R,
) -> Option<R> {
    if let Some(found) = candidate.confirm(is_key) {
        let if_live = |timer| time_if_live(&shards.expiry, timer, found.safe_until(), access);
        if let Some(now) = found.timer().and_then(if_live) {
            note_hit(shards, local, &found, count_hit(local, found.uses(), access));
            return Some(f(&found, now));
        }
    }
    read_slowly(shards, hash, is_key, access, f)
}

/// The whole of `read`, for the few that a fast lookup does not settle.
#[cold]
#[inline(never)]
fn read_slowly<K, V, R>(
    shards: &Shards<K, V>,
    hash: KeyHash,
    is_key: impl Fn(&K) -> bool,
    access: Access,
    f: impl FnOnce(&Found<'_, K, V>, u64) -> R,
) -> Option<R> {
    let (found, now) = search(shards, hash, &is_key, access)?;
    Some(f(&found, now))
}

fn search<'a, K, V>(
    shards: &'a Shards<K, V>,
    hash: KeyHash,
    is_key: &dyn Fn(&K) -> bool,
    access: Access,
) -> Option<(Found<'a, K, V>, u64)> {
    let mut now = None;
    let found = shards.store.find_live(hash, is_key, &mut |timer| {
        now = time_if_live(&shards.expiry, timer, 0, access);
        now.is_some()
    });
    let (local, _lease) = shards.store.records.local();
    match &found {
        Some(found) => note_hit(shards, local, found, count_hit(local, found.uses(), access)),
        None => count_miss(&shards.store, local, hash, access),
    }
    Some((found?, now.unwrap_or(0)))
}

#[inline(always)]
fn time_if_live(expiry: &Expiry, timer: Timer<'_>, safe_until: u64, access: Access) -> Option<u64> {
    // A peek may be after the time that remains, which must be exact.
    if access == Access::Peek {
        return expiry.exact_time_if_live(timer);
    }
    expiry.time_if_live(timer, safe_until).filter(|&now| expiry.note_use(timer, now))
}

/// What is left to do for a hit that has been counted.
#[derive(Clone, Copy, PartialEq)]
enum Hit {
    Counted,
    Wanted,
    Sampled,
}

#[inline]
fn count_hit(local: &Local, uses: &AtomicU8, access: Access) -> Hit {
    match access {
        Access::Lookup if local.counters.hits.bump_and_sample(HIT_SAMPLE_PERIOD) => Hit::Sampled,
        Access::Lookup | Access::Use if uses::wants_hit(uses) => Hit::Wanted,
        _ => Hit::Counted,
    }
}

#[inline(always)]
fn note_hit<K, V>(shards: &Shards<K, V>, local: &Local, found: &Found<'_, K, V>, hit: Hit) {
    if hit == Hit::Counted {
        return;
    }
    if uses::note_hit(found.uses()) {
        let index = shards.store.shard_of(found.hash());
        if local.buffers[index].push(found.id()) {
            try_replay(&shards.store, local, index);
        }
    } else if hit == Hit::Sampled {
        sample_hit(&shards.store, local, found.hash(), found.id());
    }
}

#[cold]
fn sample_hit(core: &Core, local: &Local, hash: KeyHash, id: SlotId) {
    let index = core.shard_of(hash);
    if !core.shared.is_exact && local.buffers[index].push_sample(id) {
        try_replay(core, local, index);
    }
}

#[cold]
fn try_replay(core: &Core, local: &Local, index: usize) {
    if let Some(mut guard) = core.try_lock(index) {
        let mut writer = guard.writer();
        local.buffers[index].fit_batch(writer.len());
        news::catch_up(core, writer.reborrow(), local);
        news::share_if_any(core, writer);
    }
}

#[inline]
fn count_miss(core: &Core, local: &Local, hash: KeyHash, access: Access) {
    if access == Access::Lookup {
        local.counters.misses.bump();
        if local.counters.misses.get() >= local.next_sampled_miss.get() + sync::size(0, 8) as u64 {
            sample_miss(core, local, hash);
        }
    }
}

#[cold]
fn sample_miss(core: &Core, local: &Local, hash: KeyHash) {
    let guard = core.shared.samples_misses.then(|| core.try_lock(core.shard_of(hash))).flatten();
    let has_taught = guard.is_some_and(|mut guard| {
        let mut writer = guard.writer();
        news::catch_up(core, writer.reborrow(), local);
        let (entries, state) = writer.split();
        let has_taught = state.order.note_miss(entries, hash);
        news::share_if_any(core, writer);
        has_taught
    });
    // The gaps are uneven, since a fixed one would keep meeting the same step of a pattern.
    let misses = local.counters.misses.get();
    let gap = MISS_SAMPLE_PERIOD / 2 + (KeyHash::mix(misses).bits() >> 32) % MISS_SAMPLE_PERIOD;
    local.next_sampled_miss.set(misses.saturating_add(if has_taught { 1 } else { gap }));
}
