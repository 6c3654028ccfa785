//! The steps of a load that take a shard's lock: joining it, starting it, and ending it without a
//! value. A load that has a value ends with a write.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::call::Call;
use super::in_flight::{Found, Handover, InFlight, LoadId, RefreshLimit, Run};
use super::shards::{Guard, Held, Shards, peek_live};
use super::wait_queue::{NoValue, Outcome, Place, WaitQueue};
use crate::raw::{KeyHash, NEVER, Timer, thread_token};
use crate::unwind::FirstPanic;

/// Failures and absences that one cache remembers at most.
const MAX_REMEMBERED: usize = 65_536;
/// The longest that callers wait for a refresh after its value has gone, in nanoseconds.
const MAX_REFRESH_GRACE: u64 = 60_000_000_000;

/// Who needs a key loaded.
#[derive(Clone, Copy)]
pub(crate) struct Caller {
    /// Whether its loader blocks the thread that it runs on.
    pub(crate) blocks: bool,
    pub(crate) accepts: Accepts,
}

/// What a caller takes for an answer in place of a load.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Accepts {
    Nothing,
    Value,
    ValueOrRemembered,
}

impl Caller {
    #[inline]
    fn run(self, refresh: Option<RefreshLimit>) -> Run {
        Run { thread: self.blocks.then(thread_token).flatten(), refresh }
    }
}

/// What a caller who needs a key loaded is to do.
pub(crate) enum JoinResult<'a, K, V> {
    /// Take the value that the key has by now.
    Present(Held<'a, K, V>),
    Remembered(NoValue),
    Lead {
        id: LoadId,
        has_value: bool,
    },
    Wait(Waiter<'a, K, V>),
    /// Give up: the load that it would wait for is further up its own stack.
    Recursive,
}

/// A future of another caller's load. It gives `None` if that load has lost its leader.
///
/// The caller then joins again, and drops this only afterwards: dropping a waiter that was woken to
/// lead wakes the next one.
pub(crate) struct Waiter<'a, K, V> {
    shards: &'a Shards<K, V>,
    hash: KeyHash,
    id: LoadId,
    place: Place<V>,
}

impl<K, V> Future for Waiter<'_, K, V> {
    type Output = Option<Arc<Outcome<V>>>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.get_mut().place.poll(cx)
    }
}

impl<K, V> Drop for Waiter<'_, K, V> {
    fn drop(&mut self) {
        if self.place.leave() {
            hand_over(self.shards, self.hash, |table| table.decline(self.hash, self.id));
        }
    }
}

/// The load or remembered outcome that speaks for a key.
#[inline]
fn current<K, V>(
    guard: &mut Guard<'_, K, V>,
    hash: KeyHash,
    is_key: impl Fn(&K) -> bool,
) -> Option<LoadId> {
    guard.extra_if_any()?.current(hash, is_key)
}

/// Marks what `current` gives, for the write that has the lock.
#[inline(always)]
pub(super) fn mark_current<K, V>(
    guard: &mut Guard<'_, K, V>,
    hash: KeyHash,
    is_key: impl Fn(&K) -> bool,
) {
    if guard.writer().state().may_have_loads {
        let loads = guard.extra();
        loads.marked = loads.current(hash, is_key).map(|id| (hash, id));
        guard.writer().state_mut().may_have_loads = !guard.extra().is_empty();
    }
}

#[inline]
fn start<K, V>(
    guard: &mut Guard<'_, K, V>,
    hash: KeyHash,
    key: K,
    run: Run,
    waiters: Option<WaitQueue<V>>,
) -> LoadId {
    guard.writer().state_mut().may_have_loads = true;
    guard.extra().start(hash, key, run, waiters)
}

/// Starts a load and takes `key` for it, if nothing has its hash. Most misses need no more than
/// this, which reads no clock and runs no users' code.
#[inline]
pub(crate) fn try_lead<K, V>(
    shards: &Shards<K, V>,
    hash: KeyHash,
    key: &mut Option<K>,
    caller: Caller,
) -> Option<LoadId> {
    shards.prefetch(hash);
    let mut guard = shards.store.guard_for(hash);
    if guard.find(|_| true).is_some() {
        return None;
    }
    if current(&mut guard, hash, |_| true).is_some() {
        return None;
    }
    Some(start(&mut guard, hash, key.take()?, caller.run(None), None))
}

/// Joins the load of `key`, or starts one and takes the key for it.
pub(crate) fn join<'a, K: Eq, V>(
    shards: &'a Shards<K, V>,
    call: &mut Call<'_, K, V>,
    hash: KeyHash,
    key: &mut Option<K>,
    caller: Caller,
) -> JoinResult<'a, K, V> {
    let (now, is_key) = (call.cx.now, |other: &K| key.as_ref() == Some(other));
    let mut guard = shards.store.guard_for(hash);
    let entry = peek_live(&mut guard, is_key, now);
    if let Some(id) = entry.filter(|_| caller.accepts != Accepts::Nothing) {
        return JoinResult::Present(shards.hold(guard.writer(), id));
    }
    let writer = guard.writer();
    let timer = entry.and_then(|id| writer.entries().timer(id));
    let run = caller.run(timer.map(|timer| refresh_limit(shards, timer, now)));
    let (table, has_value) = (guard.extra(), entry.is_some());
    let waiters = match table.join(hash, is_key, thread_token(), run, now) {
        Found::Nothing(waiters) => waiters,
        Found::Vacant(id) => return JoinResult::Lead { id, has_value },
        Found::Running(id, place) => return JoinResult::Wait(Waiter { shards, hash, id, place }),
        Found::Recursive => return JoinResult::Recursive,
        Found::Remembered(id, until, outcome) => {
            if now < until && caller.accepts == Accepts::ValueOrRemembered {
                return JoinResult::Remembered(outcome);
            }
            call.leftovers.add_loads(&mut call.cx, table.remove(hash, id));
            None
        }
    };
    let key = key.take().expect("a key starts one load");
    JoinResult::Lead { id: start(&mut guard, hash, key, run, waiters), has_value }
}

/// Starts a reload of `key`, if its entry's refresh has been claimed and none is under way.
pub(crate) fn start_refresh<K: Eq, V>(
    shards: &Shards<K, V>,
    hash: KeyHash,
    key: &mut Option<K>,
    caller: Caller,
) -> Option<LoadId> {
    let (now, is_key) = (shards.expiry.now_if_started(), |other: &K| key.as_ref() == Some(other));
    let mut guard = shards.store.guard_for(hash);
    let id = peek_live(&mut guard, is_key, now)?;
    let writer = guard.writer();
    let timer = writer.entries().timer(id).filter(|timer| timer.is_refresh_claimed())?;
    let run = caller.run(Some(refresh_limit(shards, timer, now)));
    if current(&mut guard, hash, is_key).is_some() {
        return None;
    }
    Some(start(&mut guard, hash, key.take()?, run, None))
}

/// A refresh is overdue about one lifetime after its value has expired.
fn refresh_limit<K, V>(shards: &Shards<K, V>, timer: Timer<'_>, now: u64) -> RefreshLimit {
    let expiry = timer.deadlines().map_or(NEVER, |deadlines| deadlines.expiry);
    let age = shards.expiry.refresh_after.unwrap_or(0);
    let lifetime = expiry.saturating_sub(now).saturating_add(age);
    RefreshLimit { started: now, expiry, grace: lifetime.min(MAX_REFRESH_GRACE) }
}

/// Gives up the claim to refresh an entry, if that is still there. `next_attempt` is told how many
/// were given up before. Both closures run under the lock.
pub(crate) fn postpone_refresh<K, V>(
    shards: &Shards<K, V>,
    hash: KeyHash,
    is_key: impl Fn(&K) -> bool,
    next_attempt: impl FnOnce(u32) -> u64,
) {
    let mut guard = shards.store.guard_for(hash);
    let entry = guard.find(is_key);
    let writer = guard.writer();
    let timer = entry.and_then(|entry| writer.entries().timer(entry.id()));
    if let Some(timer) = timer.filter(|timer| timer.is_refresh_claimed()) {
        timer.postpone_refresh(next_attempt);
    }
}

/// Ends a load that has no value to store, and returns its waiters.
///
/// Until `remember_until`, `outcome` is the key's answer, unless the load was invalidated.
pub(crate) fn end<K, V>(
    Call { shards, cx, leftovers }: &mut Call<'_, K, V>,
    hash: KeyHash,
    id: LoadId,
    outcome: &NoValue,
    remember_until: Option<u64>,
) -> Option<WaitQueue<V>> {
    let mut guard = shards.store.guard_for(hash);
    let table = guard.extra();
    if let Some(until) = remember_until.filter(|_| table.is_valid(hash, id)) {
        let waiters = table.remember(hash, id, outcome.clone(), until);
        leftovers.add_loads(cx, table.forget(cx.now, MAX_REMEMBERED / shards.count()));
        return waiters;
    }
    let mut load = table.remove(hash, id)?;
    let waiters = load.waiters.take();
    leftovers.add_loads(cx, [load]);
    waiters
}

/// Gives up leading a load. One of its waiters takes over.
pub(crate) fn abandon<K, V>(shards: &Shards<K, V>, hash: KeyHash, id: LoadId) {
    hand_over(shards, hash, |table| table.abandon(hash, id));
}

fn hand_over<K, V>(
    shards: &Shards<K, V>,
    hash: KeyHash,
    step: impl FnOnce(&mut InFlight<K, V>) -> Option<Handover<K, V>>,
) {
    let handover = step(shards.store.guard_for(hash).extra());
    // The caller may be unwinding already.
    let mut panics = FirstPanic::default();
    panics.catch(|| match handover {
        Some(Handover::Wake(waker)) => waker.wake(),
        Some(Handover::Drop(load)) => drop(load),
        None => {}
    });
    panics.resume();
}

/// Invalidates the loads and remembered outcomes of the keys that match. The predicate runs with no
/// lock held.
pub(crate) fn invalidate_if<K, V>(shards: &Shards<K, V>, matches: impl Fn(&K) -> bool) {
    let store = &shards.store;
    for index in 0..shards.count() {
        let keys = store.guard(index).extra_if_any().map(InFlight::share_keys);
        for (hash, id, _) in keys.into_iter().flatten().filter(|(.., key)| matches(key)) {
            let removed = store.guard(index).extra().invalidate(hash, id);
            drop(removed);
        }
    }
}
