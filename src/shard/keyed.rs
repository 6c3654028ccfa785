//! The calls on one key that store no value: removing it, holding it, and changing its deadlines.

use super::call::Call;
use super::context::Urgency;
use super::listeners::RemovalCause;
use super::locked::Locked;
use super::shards::Held;
use super::state::Writer;
use super::write::{Conflict, Expect, Survey, find_live, survey};
use crate::raw::{Deadlines, KeyHash, Linked, NEVER, SlotId};

/// Removes a key's entry and invalidates any load of it. Says whether it had an entry.
pub(crate) fn remove<K, V>(
    call: &mut Call<'_, K, V>,
    hash: KeyHash,
    is_key: &dyn Fn(&K) -> bool,
    expect: Expect,
) -> Result<bool, Conflict> {
    remove_after(call, hash, is_key, expect, &mut |_, _| {})
}

/// Removes a key's entry, and keeps it readable.
pub(crate) fn take<'a, K, V>(
    call: &mut Call<'a, K, V>,
    hash: KeyHash,
    is_key: &dyn Fn(&K) -> bool,
) -> Option<Held<'a, K, V>> {
    let (shards, mut held) = (call.shards, None);
    let hold = &mut |writer: Writer<'_>, id| held = Some(shards.hold(writer, id));
    remove_after(call, hash, is_key, Expect::Anything, hold).ok().and(held)
}

/// Like `remove`, but first shows the entry to `f`, which may refuse by panicking.
fn remove_after<K, V>(
    Call { shards, cx, leftovers }: &mut Call<'_, K, V>,
    hash: KeyHash,
    is_key: &dyn Fn(&K) -> bool,
    expect: Expect,
    f: &mut dyn FnMut(Writer<'_>, SlotId),
) -> Result<bool, Conflict> {
    cx.hurry(Urgency::Removal);
    let mut guard = shards.store.guard_for(hash);
    Locked::new(cx, guard.writer()).open();
    let found = survey(cx, &mut guard, hash, is_key, expect);
    if let Ok(Survey { entry, load }) = found {
        if let Some(entry) = entry {
            f(guard.writer(), entry.id());
            Locked::new(cx, guard.writer()).remove(entry.id(), RemovalCause::Removed);
        }
        leftovers.add_loads(cx, load.and_then(|load| guard.extra().invalidate(hash, load)));
    }
    Locked::new(cx, guard.writer()).close();
    found.map(|found| found.entry.is_some())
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
