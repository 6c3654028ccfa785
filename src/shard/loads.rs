//! The steps of a load that take a shard's lock: joining it, starting it, and ending it without a
//! value. A load that has a value ends with a write.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::call::Call;
use super::in_flight::{InFlight, Load, LoadId, Reload, Run, Status};
use super::shards::{Guard, Held, Shards, peek_live};
use super::wait_queue::{NoValue, Outcome, Place, WaitQueue};
use crate::raw::{KeyHash, SlotId, Timer, thread_token};
use crate::unwind::drop_and_wake;

/// Failures and absences that one cache remembers at most.
const MAX_REMEMBERED: usize = 65_536;
/// The longest that callers wait for a reload after its value has gone, in nanoseconds.
const MAX_RELOAD_GRACE: u64 = 60_000_000_000;
const LINE_LASTS: &str = "a line outlasts its members";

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
    fn run(self, reload: Option<Reload>) -> Run {
        Run { thread: self.blocks.then(thread_token).flatten(), reload }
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
    place: Place<V>,
}

impl<'a, K, V> Waiter<'a, K, V> {
    fn new(shards: &'a Shards<K, V>, hash: KeyHash, load: &mut Load<K, V>) -> Self {
        Self { shards, hash, place: load.waiters.get_or_insert_default().place() }
    }
}

impl<K, V> Future for Waiter<'_, K, V> {
    type Output = Option<Arc<Outcome<V>>>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.get_mut().place.poll(cx)
    }
}

impl<K, V> Drop for Waiter<'_, K, V> {
    fn drop(&mut self) {
        // Whoever has taken the load over meanwhile has given it another id.
        if let Some(vacant) = self.place.leave() {
            abandon(self.shards, self.hash, vacant);
        }
    }
}

/// Calls `f` under the lock of the shard of `hash`.
pub(crate) fn with_table<K, V, R>(
    shards: &Shards<K, V>,
    hash: KeyHash,
    f: impl FnOnce(&mut InFlight<K, V>) -> R,
) -> R {
    f(shards.store.guard_for(hash).extra())
}

/// The table, for a caller who is about to make a key busy.
#[inline]
fn occupy<'g, K, V>(guard: &'g mut Guard<'_, K, V>) -> &'g mut InFlight<K, V> {
    guard.writer().state_mut().may_have_loads = true;
    guard.extra()
}

/// The row that speaks for a key.
#[inline]
pub(super) fn current<K, V>(
    guard: &mut Guard<'_, K, V>,
    hash: KeyHash,
    is_key: impl Fn(&K) -> bool,
) -> Option<LoadId> {
    if !guard.writer().state().may_have_loads {
        return None;
    }
    guard.writer().state_mut().may_have_loads = !guard.extra().is_empty();
    guard.extra().current(hash, is_key)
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
    if guard.find(|_| true).is_some() || guard.extra().search(hash, &|_| true).is_some() {
        return None;
    }
    Some(occupy(&mut guard).add(hash, Load::new(key.take()?, caller.run(None), None)))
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
    // Declared before the guard, so that a panic in `Eq` does not close the queue under the lock.
    let mut waiters = None;
    let (mut guard, accepts) = (shards.store.guard_for(hash), caller.accepts);
    let entry = peek_live(&mut guard, is_key, now);
    if let Some(id) = entry.filter(|_| accepts != Accepts::Nothing) {
        return JoinResult::Present(shards.hold(guard.writer(), id));
    }
    let reload = entry.and_then(|id| reload(shards, guard.writer().entries().timer(id)?, now));
    let table = guard.extra();
    if let Some(id) = table.current(hash, is_key) {
        match take_over(shards, call, table, hash, id, entry, accepts) {
            Ok(inherited) => waiters = inherited,
            Err(instead) => return instead,
        }
    }
    if let Some(line) = table.due_guard(hash, is_key) {
        let waiter = Waiter::new(shards, hash, table.get(hash, line).expect("it was just found"));
        // Closing the queue wakes the guard. The other waiters join again, and end up here too.
        drop((guard, waiters));
        return JoinResult::Wait(waiter);
    }
    let load = Load::new(key.take().expect("a key starts one load"), caller.run(reload), waiters);
    JoinResult::Lead { id: occupy(&mut guard).add(hash, load), has_value: entry.is_some() }
}

/// Gives `key` to the guard whose turn it is in `line`, unless it is being loaded. Returns its entry.
pub(crate) fn lock<'a, K: Eq, V>(
    shards: &'a Shards<K, V>,
    call: &mut Call<'_, K, V>,
    hash: KeyHash,
    key: &K,
    line: LoadId,
) -> Result<Option<Held<'a, K, V>>, JoinResult<'a, K, V>> {
    let (mut guard, is_key) = (shards.store.guard_for(hash), |other: &K| key == other);
    let entry = peek_live(&mut guard, is_key, call.cx.now);
    let held = entry.map(|id| shards.hold(guard.writer(), id));
    let (table, mut waiters) = (occupy(&mut guard), None);
    if let Some(id) = table.current(hash, is_key) {
        let row = table.get(hash, id).expect("it is current");
        if let Status::Remembered(..) = row.status {
            row.is_hidden = true;
            table.line(hash, line).expect(LINE_LASTS).hidden = Some(id);
        } else {
            table.get(hash, line).expect(LINE_LASTS).status = Status::Behind(id);
            waiters = take_over(shards, call, table, hash, id, entry, Accepts::Nothing)?;
        }
    }
    table.get(hash, line).expect(LINE_LASTS).status = Status::Running(Run::default());
    // The waiters of a load that has lost its leader join again, and so wait for the guard.
    drop((guard, waiters));
    Ok(held)
}

/// Invalidates the row `id`, which speaks for a key, and returns its waiters. If the row is to stay,
/// says what the caller is to do instead.
fn take_over<'a, K, V>(
    shards: &'a Shards<K, V>,
    Call { cx, leftovers, .. }: &mut Call<'_, K, V>,
    table: &mut InFlight<K, V>,
    hash: KeyHash,
    id: LoadId,
    entry: Option<SlotId>,
    accepts: Accepts,
) -> Result<Option<WaitQueue<V>>, JoinResult<'a, K, V>> {
    let load = table.get(hash, id).expect("it is current");
    match &mut load.status {
        Status::Running(run) if run.thread.is_some() && run.thread == thread_token() => {
            return Err(JoinResult::Recursive);
        }
        // While the key has a value, a reload takes as long as it needs.
        Status::Running(Run { reload: Some(reload), .. })
            if entry.is_none() && is_overdue(reload, cx.now) => {}
        Status::Running(run) => {
            if let Some(reload) = run.reload.as_mut().filter(|_| accepts != Accepts::Nothing) {
                reload.idle = None;
            }
            return Err(JoinResult::Wait(Waiter::new(shards, hash, load)));
        }
        Status::Remembered(until, outcome)
            if cx.now < *until && accepts == Accepts::ValueOrRemembered =>
        {
            return Err(JoinResult::Remembered(outcome.clone()));
        }
        Status::Remembered(..) | Status::Vacant | Status::Invalidated | Status::Behind(_) => {}
    }
    let waiters = load.waiters.take().inspect(WaitQueue::occupy);
    leftovers.add_loads(cx, table.invalidate(hash, id));
    Ok(waiters)
}

/// Notes which thread, if any, a load now blocks, and returns a waiter for the load. Only its leader
/// may call this.
pub(crate) fn move_to<K, V>(
    shards: &Shards<K, V>,
    hash: KeyHash,
    id: LoadId,
    thread: Option<usize>,
) -> Waiter<'_, K, V> {
    let mut guard = shards.store.guard_for(hash);
    let load = guard.extra().get(hash, id).expect("a load stays until its leader ends it");
    if let Status::Running(run) = &mut load.status {
        run.thread = thread;
    }
    Waiter::new(shards, hash, load)
}

/// Starts a reload of `key`, if its entry's refresh has been claimed and the key is not busy.
pub(crate) fn start_refresh<K: Eq, V>(
    shards: &Shards<K, V>,
    hash: KeyHash,
    key: &mut Option<K>,
    caller: Caller,
) -> Option<LoadId> {
    let (now, is_key) = (shards.expiry.now_if_started(), |other: &K| key.as_ref() == Some(other));
    let mut guard = shards.store.guard_for(hash);
    let (id, writer) = (peek_live(&mut guard, is_key, now)?, guard.writer());
    let timer = writer.entries().timer(id).filter(|timer| timer.is_refresh_claimed())?;
    let run = caller.run(reload(shards, timer, now));
    let table = guard.extra();
    if table.current(hash, is_key).or_else(|| table.due_guard(hash, is_key)).is_some() {
        return None;
    }
    Some(occupy(&mut guard).add(hash, Load::new(key.take()?, run, None)))
}

/// What a reload that starts `now` is to know of the entry with this `timer`. Its grace is about
/// one lifetime of that value.
fn reload<K, V>(shards: &Shards<K, V>, timer: Timer<'_>, now: u64) -> Option<Reload> {
    let (old, age) = (timer.deadlines()?, shards.expiry.refresh_after.unwrap_or(0));
    let grace = old.expiry.saturating_sub(now).saturating_add(age).min(MAX_RELOAD_GRACE);
    Some(Reload { started: now, expiry: old.expiry, grace, idle: Some(old.idle) })
}

fn is_overdue(reload: &Reload, now: u64) -> bool {
    let since = if now < reload.expiry { reload.started } else { reload.expiry };
    now.saturating_sub(since) >= reload.grace
}

/// The end of the idle time that a reloaded value takes over, if it does not start a new one.
pub(crate) fn idle_until<K: Eq, V>(
    shards: &Shards<K, V>,
    hash: KeyHash,
    id: LoadId,
    key: &K,
) -> Option<u64> {
    let mut guard = shards.store.guard_for(hash);
    let Status::Running(run) = guard.extra().get(hash, id)?.status else { return None };
    let at_start = run.reload?.idle?;
    let (entry, writer) = (guard.find(|other| key == other), guard.writer());
    let by_now = entry.and_then(|entry| writer.entries().timer(entry.id())?.deadlines());
    Some(by_now.map_or(at_start, |deadlines| deadlines.idle))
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
    let (entry, writer) = (guard.find(is_key), guard.writer());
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
        table.deadlines_of(outcome).insert((until, hash, id));
        let load = table.get(hash, id)?;
        load.status = Status::Remembered(until, outcome.clone());
        let waiters = load.waiters.take();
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
    let (ended, heir) = with_table(shards, hash, |table| table.abandon(hash, id));
    drop_and_wake(ended, heir);
}

/// Invalidates the loads, guards and remembered outcomes of the keys that match. The predicate runs
/// with no lock held.
pub(crate) fn invalidate_if<K, V>(shards: &Shards<K, V>, matches: impl Fn(&K) -> bool) {
    for index in 0..shards.count() {
        let rows = shards.store.guard(index).extra_if_any().map(|table| table.rows());
        for (hash, id) in rows.into_iter().flatten() {
            // One at a time, as a guard cannot store a key that is shared.
            let key = with_table(shards, hash, |table| table.share_key(hash, id));
            if key.as_deref().is_some_and(&matches) {
                drop(with_table(shards, hash, |table| table.invalidate(hash, id)));
            }
        }
    }
}

/// A guard's value, on its way to be stored under the key that is in the guard's line.
///
/// The key leaves the line only while the shard is locked, or a write could pass the guard unseen.
pub(crate) struct Commit<V> {
    pub(crate) line: LoadId,
    pub(crate) ticket: u64,
    pub(crate) value: Option<V>,
}

impl<V> Commit<V> {
    /// Takes the key out of the line, which ends the guard's hold on it. `None` if the guard has been
    /// invalidated, or if the predicate of an `invalidate_if` is looking at the key.
    pub(super) fn take_pair<K>(
        &mut self,
        table: &mut InFlight<K, V>,
        hash: KeyHash,
    ) -> Option<(K, V)> {
        if !table.is_valid(hash, self.line) {
            return None;
        }
        let keys = &mut table.line(hash, self.line)?.keys;
        let key = Arc::try_unwrap(keys.remove(&self.ticket)?);
        let key = key.map_err(|shared| keys.insert(self.ticket, shared)).ok()?;
        table.invalidate(hash, self.line);
        Some((key, self.value.take()?))
    }

    /// Undoes `take_pair`, for a write that must release the lock and try again.
    pub(super) fn put_back<K>(
        &mut self,
        table: &mut InFlight<K, V>,
        hash: KeyHash,
        (key, value): (K, V),
    ) {
        table.line(hash, self.line).expect(LINE_LASTS).keys.insert(self.ticket, Arc::new(key));
        table.get(hash, self.line).expect(LINE_LASTS).status = Status::Running(Run::default());
        self.value = Some(value);
    }
}
