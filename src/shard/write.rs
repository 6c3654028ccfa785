//! The write path. Every insert, update and loaded value goes through [`attempt`]:
//!
//! ```text
//! lock → find → make room → link → unlock → listeners and drops
//! ```
//!
//! Each setting is a predictable branch on the way. The steps are forced inline, since the path takes
//! twice the instructions if its state has to go through memory between them.

use std::mem;
use std::sync::atomic::Ordering::Relaxed;

use super::call::{Call, Leftovers};
use super::context::{Context, Urgency};
use super::in_flight::{InFlight, Load, LoadId};
use super::listeners::RemovalCause;
use super::loads;
use super::locked::Locked;
use super::room::{self, NeedsRebalance};
use super::shards::{Guard, Held, Shards};
use super::state::Core;
use crate::expiry::Expiry;
use crate::policy::{Admission, Victim};
use crate::raw::{Deadlines, KeyHash, Linked, NEVER, SlotId};

/// Expired entries that a write takes out in passing: more than it adds, so they never pile up.
const EXPIRED_PER_WRITE: u32 = 4;

/// What an insert did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum InsertOutcome {
    /// The key had no value, and now has this one.
    Added,
    /// This value took the place of another.
    Replaced,
    /// The value was not stored, as it outweighs the whole cache or has a lifetime of zero. The
    /// key's older value is gone all the same.
    Refused,
}

/// What must hold of a key for a change to go ahead.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Expect {
    Anything,
    /// This is its entry, which the caller keeps from reuse, or it has none.
    Entry(Option<SlotId>),
    /// Nobody has written or removed it since this load began.
    Load(LoadId),
}

/// The key was not as expected, and nothing was changed.
#[derive(Clone, Copy)]
pub(crate) struct Conflict;

/// An entry on its way in. The caller owns it, so what is not stored is dropped outside any lock.
pub(crate) struct Write<K, V> {
    /// Taken when it is stored.
    pub(crate) pair: Option<(K, V)>,
    pub(crate) terms: Terms,
    pub(crate) deadlines: Option<Deadlines>,
    /// The load that the terms expect, which the write ends whatever else comes of it.
    pub(crate) completed: Option<Load<K, V>>,
}

/// All of a write but its key, value and deadlines.
#[derive(Clone, Copy)]
pub(crate) struct Terms {
    pub(crate) hash: KeyHash,
    /// At least one.
    pub(crate) weight: u64,
    /// Whether it takes over the lifetime of the key's present value, if there is one.
    pub(crate) keeps_lifetime: bool,
    pub(crate) expect: Expect,
    /// How the policy is to take a new key. It is asked once, if this does not say.
    pub(crate) admission: Option<Admission>,
}

impl Terms {
    /// A write that expects nothing.
    #[inline]
    pub(crate) fn new(hash: KeyHash, weight: u64) -> Self {
        Self { hash, weight, keeps_lifetime: false, expect: Expect::Anything, admission: None }
    }
}

/// How an attempt at a write ended.
#[derive(Clone, Copy)]
enum Attempt {
    Done(InsertOutcome),
    Conflict,
    /// A reader with a later time than this call's has just seen the old value expire, so the write
    /// must not build on it or claim to have replaced it.
    Expired,
    NeedsRebalance,
}

/// Stores `write`, unless its key is not as it expects.
#[inline(never)]
pub(crate) fn put<K: Eq, V>(
    call: &mut Call<'_, K, V>,
    write: &mut Write<K, V>,
) -> Result<InsertOutcome, Conflict> {
    let (Write { pair, terms, deadlines, completed }, mut rebalance) = (write, None);
    loop {
        match attempt(
            call.shards,
            call,
            (pair, terms, deadlines.as_ref()),
            Some(completed),
            rebalance.is_some(),
        ) {
            Attempt::Done(outcome) => return Ok(outcome),
            Attempt::Conflict => return Err(Conflict),
            Attempt::Expired => {}
            Attempt::NeedsRebalance => {
                rebalance = Some(call.cx.core.shared.budget.lock_rebalance())
            }
        }
    }
}

/// `put` for a write that expects nothing. The first attempt is inline, where that folds away.
#[inline(always)]
pub(crate) fn insert<K: Eq, V>(
    shards: &Shards<K, V>,
    call: &mut Call<'_, K, V>,
    (pair, mut terms, deadlines): (&mut Option<(K, V)>, Terms, Option<&Deadlines>),
) -> InsertOutcome {
    match attempt(shards, call, (pair, &mut terms, deadlines), None, false) {
        Attempt::Done(InsertOutcome::Added) => InsertOutcome::Added,
        Attempt::Done(InsertOutcome::Replaced) => InsertOutcome::Replaced,
        attempt => finish_insert(
            call,
            Write { pair: pair.take(), terms, deadlines: deadlines.copied(), completed: None },
            attempt,
        ),
    }
}

#[cold]
#[inline(never)]
fn finish_insert<K: Eq, V>(
    call: &mut Call<'_, K, V>,
    mut write: Write<K, V>,
    attempt: Attempt,
) -> InsertOutcome {
    let outcome = match attempt {
        Attempt::Done(outcome) => outcome,
        _ => put(call, &mut write)
            .unwrap_or_else(|Conflict| unreachable!("the write expects nothing")),
    };
    call.shards.discard(&write.pair);
    outcome
}

/// The parts of a [`Write`], which the compiler keeps in registers if they are apart.
type Parts<'w, K, V> = (&'w mut Option<(K, V)>, &'w mut Terms, Option<&'w Deadlines>);

#[inline(always)]
fn attempt<K: Eq, V>(
    shards: &Shards<K, V>,
    Call { cx, leftovers, .. }: &mut Call<'_, K, V>,
    (pair, terms, deadlines): Parts<'_, K, V>,
    completed: Option<&mut Option<Load<K, V>>>,
    is_rebalancing: bool,
) -> Attempt {
    let (hash, (key, _)) = (terms.hash, pair.as_ref().expect("a write is stored once"));
    let mut guard = shards.store.guard_for(hash);
    if mem::needs_drop::<(K, V)>() && leftovers.pair.is_none() {
        leftovers.pair = guard.take_garbage();
    }
    guard.reserve_slot();
    let shard = Locked::new(cx, guard.writer());
    if shard.is_worth_prefetching() {
        shard.prefetch_write(hash);
    }

    let is_key = move |other: &K| key == other;
    let attempt = match survey(cx, &mut guard, (hash, is_key), terms.expect) {
        Ok(Some(old)) => {
            replace(shards, cx, &mut guard, old, (pair, terms, deadlines), is_rebalancing)
        }
        Ok(None) => add(shards, cx, &mut guard, (pair, terms, deadlines), is_rebalancing),
        Err(Conflict) => Attempt::Conflict,
    };
    if let Attempt::Done(_) = attempt {
        invalidate_load((cx, leftovers), &mut guard);
    }
    if let (Expect::Load(id), Some(completed), Attempt::Done(_) | Attempt::Conflict) =
        (terms.expect, completed, attempt)
    {
        *completed = guard.extra().remove(hash, id);
    }
    Locked::new(cx, guard.writer()).close(mem::needs_drop::<(K, V)>());
    attempt
}

/// Finds the live entry of a key that is about to change, and marks any load of it. `Eq` runs here,
/// before anything has changed. The caller must close the shard.
#[inline(always)]
fn survey<K, V>(
    cx: &mut Context<'_>,
    guard: &mut Guard<'_, K, V>,
    (hash, is_key): (KeyHash, impl Fn(&K) -> bool + Copy),
    expect: Expect,
) -> Result<Option<Linked>, Conflict> {
    match expect {
        Expect::Load(id) if !guard.extra().is_valid(hash, id) => return Err(Conflict),
        Expect::Load(_) => guard.extra().marked = None,
        _ => loads::mark_current(guard, hash, is_key),
    }
    let entry = find_live(cx, guard, is_key);
    match expect {
        Expect::Entry(expected) if expected != entry.map(Linked::id) => Err(Conflict),
        _ => Ok(entry),
    }
}

/// Invalidates the load that `survey` marked. Not before the change has taken effect: a write that
/// must try again would leave the key with neither value meanwhile.
#[inline(always)]
fn invalidate_load<K, V>(
    (cx, leftovers): (&mut Context<'_>, &mut Leftovers<K, V>),
    guard: &mut Guard<'_, K, V>,
) {
    #[inline(never)]
    fn invalidate<K, V>(
        cx: &mut Context<'_>,
        leftovers: &mut Leftovers<K, V>,
        loads: &mut InFlight<K, V>,
    ) {
        if let Some((hash, id)) = loads.marked.take() {
            leftovers.add_loads(cx, loads.invalidate(hash, id));
        }
    }
    if guard.writer().state().may_have_loads {
        invalidate(cx, leftovers, guard.extra());
    }
}

/// Finds a key's entry. One that has expired is taken out instead.
#[inline(always)]
fn find_live<K, V>(
    cx: &mut Context<'_>,
    guard: &mut Guard<'_, K, V>,
    is_key: impl Fn(&K) -> bool,
) -> Option<Linked> {
    let entry = guard.find(is_key)?;
    let mut shard = Locked::new(cx, guard.writer());
    if entry.is_timed && shard.has_timed_out(entry.id()) {
        shard.remove(entry.id(), RemovalCause::Expired);
        return None;
    }
    Some(entry)
}

/// Makes room for a new key, and links it.
#[inline(always)]
fn add<K, V>(
    shards: &Shards<K, V>,
    cx: &mut Context<'_>,
    guard: &mut Guard<'_, K, V>,
    (pair, terms, deadlines): Parts<'_, K, V>,
    is_rebalancing: bool,
) -> Attempt {
    let (Terms { hash, weight, .. }, mut shard) = (*terms, Locked::new(cx, guard.writer()));
    if is_refused(&shards.store, shard.cx, weight, deadlines) {
        return refuse(shard, None);
    }
    if shard.is_worth_prefetching() {
        shard.reborrow().prefetch_victims();
    }
    if !is_current(&shards.store, &shard) {
        catch_up(shard.reborrow());
    }
    let admission = terms.admission.unwrap_or_else(
        #[inline(always)]
        || shard.admit(hash, weight),
    );
    let Ok(is_full) = room::make(&mut shard, weight, admission, is_rebalancing) else {
        terms.admission = Some(admission);
        shard.publish_len();
        return Attempt::NeedsRebalance;
    };

    guard.reserve_lane();
    // The order has the entry before readers do, so that none of their hits is lost.
    let (vacancy, state) = guard.vacancy();
    let id = vacancy.id();
    state.order.insert(vacancy.entries(), (id, vacancy.header()), weight, admission);
    vacancy.add(pair.take().expect("a write is stored once"), deadlines);

    let mut shard = Locked::new(cx, guard.writer());
    shard.cx.in_hand -= weight;
    note_stored(shards, &mut shard, id, deadlines);
    shard.publish_len();
    settle(&mut shard, is_full);
    Attempt::Done(InsertOutcome::Added)
}

/// Makes room for any weight that a key gains, and links its new entry in the place of `old`.
#[inline(always)]
fn replace<K, V>(
    shards: &Shards<K, V>,
    cx: &mut Context<'_>,
    guard: &mut Guard<'_, K, V>,
    old: Linked,
    (pair, terms, deadlines): Parts<'_, K, V>,
    is_rebalancing: bool,
) -> Attempt {
    let (Terms { hash, weight, .. }, shard) = (*terms, Locked::new(cx, guard.writer()));
    let inherited =
        terms.keeps_lifetime.then(|| inherit_lifetime(&shards.expiry, &shard, old.id(), deadlines));
    let deadlines = match &inherited {
        Some(Some(deadlines)) => deadlines.as_ref(),
        Some(None) => return Attempt::Expired,
        None => deadlines,
    };
    if is_refused(&shards.store, shard.cx, weight, deadlines) {
        return refuse(shard, Some(old.id()));
    }
    let (old_weight, mut uses) = (shard.writer.state().order.weight_of(old.id()), old.uses);
    let is_simple = weight == old_weight && is_current(&shards.store, &shard);
    if !is_simple {
        let Ok(now) = make_way(shard, old.id(), weight, is_rebalancing) else {
            return Attempt::NeedsRebalance;
        };
        uses = now;
    }

    let (vacancy, state) = guard.vacancy();
    let id = vacancy.id();
    state.order.replace(
        vacancy.entries(),
        (old.id(), uses, old_weight),
        (id, vacancy.header()),
        weight,
    );
    if old.is_timed {
        state.timers.cancel(old.id());
    }
    let linked = vacancy.replace(old, pair.take().expect("a write is stored once"), deadlines);

    let mut shard = Locked::new(cx, guard.writer());
    if let Err(unstored) = linked {
        *pair = Some(unstored);
        shard.reborrow().withdraw(id);
        shard.unlink(Victim { id: old.id(), hash, weight: old_weight }, RemovalCause::Expired);
        return Attempt::Expired;
    }
    shard.note_retired(old_weight, RemovalCause::Replaced);
    note_stored(shards, &mut shard, id, deadlines);
    if !is_simple {
        settle_after_overwrite(shard, old_weight, weight);
    }
    Attempt::Done(InsertOutcome::Replaced)
}

/// Catches up, takes out what has expired, and makes room for the entry `old` to grow to `weight`.
/// Returns its byte of uses.
#[inline(never)]
fn make_way(
    mut shard: Locked<'_, '_>,
    old: SlotId,
    weight: u64,
    is_rebalancing: bool,
) -> Result<u8, NeedsRebalance> {
    shard.open();
    let growth = weight.saturating_sub(shard.writer.state().order.weight_of(old));
    if shard.is_due() || !shard.cx.secure(growth) {
        // Readers go on finding it, but it cannot be chosen to make room for its successor.
        let (entry, admission) = shard.withdraw(old);
        shard.reborrow().expire(EXPIRED_PER_WRITE);
        let room = room::make(&mut shard, growth, admission.rewritten(), is_rebalancing);
        shard.reinstate(entry, admission);
        shard.publish_len();
        room?;
    }
    Ok(shard.writer.entries().header(old).uses.load(Relaxed))
}

/// Whether a write may go ahead with nothing done first. This thread's hits can wait for a batch, as
/// the evictor sees them on their entries.
#[inline(always)]
fn is_current(core: &Core, shard: &Locked<'_, '_>) -> bool {
    !shard.is_due() && shard.writer.state().order.is_current(&core.shared.balance)
}

#[inline(never)]
fn catch_up(mut shard: Locked<'_, '_>) {
    shard.open();
    if shard.is_due() {
        shard.expire(EXPIRED_PER_WRITE);
    }
}

#[inline(always)]
fn is_refused(core: &Core, cx: &Context<'_>, weight: u64, deadlines: Option<&Deadlines>) -> bool {
    match deadlines {
        Some(deadlines) if deadlines.expiry <= cx.now => true,
        _ => weight > core.shared.budget.capacity(),
    }
}

#[cold]
fn refuse(mut shard: Locked<'_, '_>, old: Option<SlotId>) -> Attempt {
    if let Some(old) = old {
        shard.remove(old, RemovalCause::Replaced);
    }
    shard.cx.local.counters.refusals.bump();
    Attempt::Done(InsertOutcome::Refused)
}

/// Accounts for an entry that has just been linked.
#[inline(always)]
fn note_stored<K, V>(
    shards: &Shards<K, V>,
    shard: &mut Locked<'_, '_>,
    id: SlotId,
    deadlines: Option<&Deadlines>,
) {
    if let Some(deadlines) = deadlines {
        shard.schedule(id, deadlines.expiry);
    }
    shard.cx.local.counters.inserts.bump();
    if shards.listeners.insert.is_some() {
        shard.reborrow().announce_insert(id);
    }
}

/// Brings the order within its bounds.
#[inline(always)]
fn settle(shard: &mut Locked<'_, '_>, is_full: bool) {
    // What is in hand is part of what is used, so this does not overflow.
    let free = || shard.cx.core.shared.budget.free() + shard.cx.in_hand;
    let (entries, state) = shard.writer.split();
    state.order.settle(entries, is_full, free);
}

#[inline(never)]
fn settle_after_overwrite(mut shard: Locked<'_, '_>, old_weight: u64, weight: u64) {
    shard.cx.in_hand = shard.cx.in_hand + old_weight - weight;
    settle(&mut shard, false);
}

/// The deadlines `fresh` of a write, with the lifetime of the entry `old` in place of their own.
/// `None` if that has just expired.
#[cold]
fn inherit_lifetime(
    expiry: &Expiry,
    shard: &Locked<'_, '_>,
    old: SlotId,
    fresh: Option<&Deadlines>,
) -> Option<Option<Deadlines>> {
    let before = shard.writer.entries().timer(old).and_then(|timer| timer.deadlines());
    if shard.has_expired(old) {
        return None;
    }
    let (limit, refresh) =
        (before.map_or(NEVER, |before| before.limit), fresh.map_or(NEVER, |fresh| fresh.refresh));
    Some(expiry.with_limit(limit, refresh, shard.cx.now))
}

/// Removes a key's entry and invalidates any load of it. If the key has one, returns it held if the
/// caller `wants_value`.
fn remove_entry<'a, K, V>(
    Call { shards, cx, leftovers }: &mut Call<'a, K, V>,
    (hash, is_key): (KeyHash, &dyn Fn(&K) -> bool),
    expect: Expect,
    wants_value: bool,
) -> Result<Option<Option<Held<'a, K, V>>>, Conflict> {
    cx.hurry(Urgency::Removal);
    let mut guard = shards.store.guard_for(hash);
    Locked::new(cx, guard.writer()).open();
    let result = survey(cx, &mut guard, (hash, is_key), expect).map(|entry| {
        let id = entry?.id();
        // First, as it may refuse.
        let held = wants_value.then(|| shards.hold(guard.writer(), id));
        Locked::new(cx, guard.writer()).remove(id, RemovalCause::Removed);
        Some(held)
    });
    if result.is_ok() {
        invalidate_load((cx, leftovers), &mut guard);
    }
    close_after_removal(Locked::new(cx, guard.writer()));
    result
}

fn close_after_removal(mut shard: Locked<'_, '_>) {
    let (needs_drop, retired) = (shard.cx.core.needs_drop(), shard.writer.retired());
    // Entries that need no drop may wait for a batch, unless they are all that holds the memory.
    if retired > shard.writer.len() || (needs_drop && retired + shard.writer.garbage() != 0) {
        shard.sweep_soon();
    }
    shard.close(needs_drop);
}

/// Removes a key's entry, and says whether it had one.
pub(crate) fn remove<K, V>(
    call: &mut Call<'_, K, V>,
    hash: KeyHash,
    is_key: &dyn Fn(&K) -> bool,
    expect: Expect,
) -> Result<bool, Conflict> {
    Ok(remove_entry(call, (hash, is_key), expect, false)?.is_some())
}

/// Removes a key's entry, and keeps it readable.
pub(crate) fn take<'a, K, V>(
    call: &mut Call<'a, K, V>,
    hash: KeyHash,
    is_key: &dyn Fn(&K) -> bool,
) -> Option<Held<'a, K, V>> {
    remove_entry(call, (hash, is_key), Expect::Anything, true).ok()??
}

/// Calls `f` under the lock with a key's live entry, if it has one.
fn with_live<K, V, R>(
    Call { shards, cx, .. }: &mut Call<'_, K, V>,
    (hash, is_key): (KeyHash, &dyn Fn(&K) -> bool),
    f: impl FnOnce(&mut Locked<'_, '_>, Linked) -> R,
) -> Option<R> {
    let mut guard = shards.store.guard_for(hash);
    let entry = find_live(cx, &mut guard, is_key);
    let mut shard = Locked::new(cx, guard.writer());
    let result = entry.map(|entry| f(&mut shard, entry));
    shard.close(mem::needs_drop::<(K, V)>());
    result
}

/// Keeps a key's live entry readable, without changing it.
pub(crate) fn hold<'a, K, V>(
    call: &mut Call<'a, K, V>,
    hash: KeyHash,
    is_key: &dyn Fn(&K) -> bool,
) -> Option<Held<'a, K, V>> {
    let shards = call.shards;
    with_live(call, (hash, is_key), |shard, entry| shards.hold(shard.writer.reborrow(), entry.id()))
}

/// Gives a key's live entry a new expiry and limit, and says whether it had one.
pub(crate) fn set_deadlines<K, V>(
    call: &mut Call<'_, K, V>,
    hash: KeyHash,
    is_key: &dyn Fn(&K) -> bool,
    deadlines: Option<Deadlines>,
) -> bool {
    with_live(call, (hash, is_key), |shard, entry| restart(shard, entry, deadlines)) == Some(true)
}

/// False if the entry has just expired.
fn restart(shard: &mut Locked<'_, '_>, entry: Linked, deadlines: Option<Deadlines>) -> bool {
    let for_ever = Deadlines { expiry: NEVER, limit: NEVER, refresh: NEVER };
    let Some(deadlines) = deadlines.or(entry.is_timed.then_some(for_ever)) else { return true };
    if deadlines.expiry <= shard.cx.now {
        shard.remove(entry.id(), RemovalCause::Expired);
        return true;
    }
    let is_live = shard.writer.set_deadlines(entry.id(), deadlines);
    if is_live {
        shard.schedule(entry.id(), deadlines.expiry);
    }
    is_live
}
