//! The calls on one key that store no value: removing it, holding it, and changing its deadlines.

use super::call::Call;
use super::context::Urgency;
use super::listeners::RemovalCause;
use super::locked::Locked;
use super::shards::Held;
use super::write::{Conflict, Expect, find_live, invalidate_load, survey};
use crate::raw::{Deadlines, KeyHash, Linked, NEVER};

/// Removes a key's entry and invalidates any load of it. If the key has one, returns it held if the
/// caller `wants_value`.
fn remove_entry<'a, K, V>(
    Call { shards, cx, leftovers }: &mut Call<'a, K, V>,
    hash: KeyHash,
    is_key: &dyn Fn(&K) -> bool,
    expect: Expect,
    wants_value: bool,
) -> Result<Option<Option<Held<'a, K, V>>>, Conflict> {
    cx.hurry(Urgency::Removal);
    let mut guard = shards.store.guard_for(hash);
    Locked::new(cx, guard.writer()).open();
    let result = survey(cx, &mut guard, hash, is_key, expect).map(|entry| {
        let id = entry?.id();
        // First, as it may refuse.
        let held = wants_value.then(|| shards.hold(guard.writer(), id));
        Locked::new(cx, guard.writer()).remove(id, RemovalCause::Removed);
        Some(held)
    });
    if result.is_ok() {
        invalidate_load(cx, leftovers, &mut guard);
    }
    Locked::new(cx, guard.writer()).close();
    result
}

/// Removes a key's entry, and says whether it had one.
pub(crate) fn remove<K, V>(
    call: &mut Call<'_, K, V>,
    hash: KeyHash,
    is_key: &dyn Fn(&K) -> bool,
    expect: Expect,
) -> Result<bool, Conflict> {
    Ok(remove_entry(call, hash, is_key, expect, false)?.is_some())
}

/// Removes a key's entry, and keeps it readable.
pub(crate) fn take<'a, K, V>(
    call: &mut Call<'a, K, V>,
    hash: KeyHash,
    is_key: &dyn Fn(&K) -> bool,
) -> Option<Held<'a, K, V>> {
    remove_entry(call, hash, is_key, Expect::Anything, true).ok()??
}

/// Calls `f` under the lock with a key's live entry, if it has one.
pub(super) fn with_live<K, V, R>(
    Call { shards, cx, .. }: &mut Call<'_, K, V>,
    hash: KeyHash,
    is_key: &dyn Fn(&K) -> bool,
    f: impl FnOnce(&mut Locked<'_, '_>, Linked) -> R,
) -> Option<R> {
    let mut guard = shards.store.guard_for(hash);
    let entry = find_live(cx, &mut guard, is_key);
    let mut shard = Locked::new(cx, guard.writer());
    let result = entry.map(|entry| f(&mut shard, entry));
    shard.close();
    result
}

/// Keeps a key's live entry readable, without changing it.
pub(crate) fn hold<'a, K, V>(
    call: &mut Call<'a, K, V>,
    hash: KeyHash,
    is_key: &dyn Fn(&K) -> bool,
) -> Option<Held<'a, K, V>> {
    let shards = call.shards;
    with_live(call, hash, is_key, |shard, entry| shards.hold(shard.writer.reborrow(), entry.id()))
}

/// Gives a key's live entry a new expiry and limit, and says whether it had one.
pub(crate) fn set_deadlines<K, V>(
    call: &mut Call<'_, K, V>,
    hash: KeyHash,
    is_key: &dyn Fn(&K) -> bool,
    deadlines: Option<Deadlines>,
) -> bool {
    with_live(call, hash, is_key, |shard, entry| restart(shard, entry, deadlines)) == Some(true)
}

/// False if the entry has just expired.
fn restart(shard: &mut Locked<'_, '_>, entry: Linked, deadlines: Option<Deadlines>) -> bool {
    let for_ever = Deadlines { expiry: NEVER, limit: NEVER, refresh: NEVER, idle: NEVER };
    let Some(deadlines) = deadlines.or(entry.is_timed.then_some(for_ever)) else { return true };
    if deadlines.expiry <= shard.cx.now {
        shard.reborrow().remove(entry.id(), RemovalCause::Expired);
        return true;
    }
    let is_live = shard.writer.set_deadlines(entry.id(), deadlines);
    if is_live {
        shard.schedule(entry.id(), deadlines.expiry);
    }
    is_live
}
