//! The write path. Every insert, update and loaded value goes through [`put`]:
//!
//! ```text
//! lock → find → stage → link → commit → unlock → listeners and drops
//! ```
//!
//! The steps here need the key and value types. The others are in [`stage`](super::stage).

use std::mem;

use super::call::Call;
use super::context::Context;
use super::in_flight::{Load, LoadId};
use super::listeners::RemovalCause;
use super::loads;
use super::locked::Locked;
use super::room::NoRoom;
use super::shards::Guard;
use crate::expiry::Expiry;
use crate::policy::Admission;
use crate::raw::{Deadlines, KeyHash, Linked, NEVER, Pin, SlotId};

/// What an insert did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum InsertOutcome {
    /// The key had no value, and now has this one.
    Added,
    /// This value took the place of another.
    Replaced,
    /// The value was not stored, as it has a lifetime of zero or outweighs what pinned entries leave
    /// of the capacity. The key's older value is gone all the same.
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
    /// On the stored entry, if the terms ask for it.
    pub(crate) pin: Option<Pin>,
    /// Where a key's guard makes the write, this gives the pair for each hold of the lock.
    pub(crate) commit: Option<loads::Commit<V>>,
}

impl<K, V> Write<K, V> {
    pub(crate) fn new(pair: (K, V), terms: Terms) -> Self {
        Self { pair: Some(pair), terms, deadlines: None, completed: None, pin: None, commit: None }
    }
}

/// All of a write but its key, value and deadlines.
#[derive(Clone, Copy)]
pub(crate) struct Terms {
    pub(crate) hash: KeyHash,
    /// At least one.
    pub(crate) weight: u64,
    /// Whether it takes over the lifetime of the key's present value, if there is one.
    pub(crate) keeps_lifetime: bool,
    /// Whether the entry is pinned before any other write can evict it.
    pub(crate) is_pinned: bool,
    pub(crate) expect: Expect,
    /// How the policy is to take a new key. It is asked once, if this does not say.
    pub(crate) admission: Option<Admission>,
}

impl Terms {
    /// A write that expects nothing.
    #[inline]
    pub(crate) fn new(hash: KeyHash, weight: u64) -> Self {
        let expect = Expect::Anything;
        Self { hash, weight, keeps_lifetime: false, is_pinned: false, expect, admission: None }
    }
}

type Stored = Result<InsertOutcome, Conflict>;

/// Why an attempt at a write must be made again.
enum Retry {
    /// A reader with a later time than this call's has just seen the old value expire, so the write
    /// must not build on it or claim to have replaced it.
    Expired,
    NeedsRebalance,
}

/// Stores `write`, unless its key is not as it expects.
#[inline]
pub(crate) fn put<K: Eq, V>(call: &mut Call<'_, K, V>, write: &mut Write<K, V>) -> Stored {
    let result = loop {
        match attempt(call, write) {
            Ok(result) => break result,
            Err(Retry::Expired) => {}
            Err(Retry::NeedsRebalance) => call.cx.start_rebalancing(),
        }
    };
    call.cx.rebalancing = None;
    result
}

/// Makes one attempt, under one hold of the shard's lock.
#[inline(never)]
fn attempt<K: Eq, V>(
    Call { shards, cx, leftovers }: &mut Call<'_, K, V>,
    write: &mut Write<K, V>,
) -> Result<Stored, Retry> {
    let hash = write.terms.hash;
    let mut guard = shards.store.guard_for(hash);
    if let Some(commit) = &mut write.commit {
        let Some(pair) = commit.take_pair(guard.extra(), hash) else { return Ok(Err(Conflict)) };
        write.pair = Some(pair);
    }
    if mem::needs_drop::<(K, V)>() && leftovers.pair.is_none() {
        leftovers.pair = guard.take_garbage();
    }
    guard.reserve_slot();

    let (key, _) = write.pair.as_ref().expect("a write is stored once");
    let attempt = match survey(cx, &mut guard, hash, move |other| key == other, write.terms.expect)
    {
        Ok(Survey { entry, load }) => {
            let stored = store(cx, &mut guard, &shards.expiry, entry, write);
            // Only now: a write that must try again would leave the key with neither value meanwhile.
            if let (Ok(_), Some(load)) = (&stored, load) {
                leftovers.add_loads(cx, guard.extra().invalidate(hash, load));
            }
            stored.map(Ok)
        }
        Err(Conflict) => Ok(Err(Conflict)),
    };
    if let (Expect::Load(id), Ok(_)) = (write.terms.expect, &attempt) {
        write.completed = guard.extra().remove(hash, id);
    }
    if let (Err(_), Some(commit)) = (&attempt, &mut write.commit) {
        commit.put_back(guard.extra(), hash, write.pair.take().expect("it was not stored"));
    }
    Locked::new(cx, guard.writer()).close();
    attempt
}

/// Links a write's entry, in the place of `old` if the key has one.
#[inline]
fn store<K, V>(
    cx: &mut Context<'_>,
    guard: &mut Guard<'_, K, V>,
    expiry: &Expiry,
    old: Option<Linked>,
    write: &mut Write<K, V>,
) -> Result<InsertOutcome, Retry> {
    let shard = Locked::new(cx, guard.writer());
    let inherited;
    let mut deadlines = write.deadlines.as_ref();
    if let Some(old) = old.filter(|_| write.terms.keeps_lifetime) {
        inherited = inherit_lifetime(expiry, &shard, old.id(), deadlines).ok_or(Retry::Expired)?;
        deadlines = inherited.as_ref();
    }
    let expiry = deadlines.map_or(NEVER, |deadlines| deadlines.expiry);
    let staged = match old {
        Some(old) => shard.stage_overwrite(old.id(), write.terms.weight, expiry),
        None => shard.stage_new(&mut write.terms, expiry),
    };
    let id = match staged {
        Ok(id) => id,
        Err(NoRoom::Refused) => return Ok(InsertOutcome::Refused),
        Err(NoRoom::NeedsRebalance) => return Err(Retry::NeedsRebalance),
    };

    let pair = write.pair.take().expect("a write is stored once");
    if let Some(old) = old {
        if let Err(pair) = guard.vacancy().replace(old, pair, deadlines) {
            write.pair = Some(pair);
            Locked::new(cx, guard.writer()).unstage(id, old.id());
            return Err(Retry::Expired);
        }
    } else {
        guard.reserve_lane();
        guard.vacancy().add(pair, deadlines);
    }

    let mut shard = Locked::new(cx, guard.writer());
    let outcome = if old.is_some() { InsertOutcome::Replaced } else { InsertOutcome::Added };
    shard.commit(id, outcome);
    if write.terms.is_pinned {
        write.pin = Some(shard.pin(id));
    }
    Ok(outcome)
}

/// What a change of a key displaces.
#[derive(Clone, Copy)]
pub(super) struct Survey {
    pub(super) entry: Option<Linked>,
    /// The load, guard or remembered outcome that the change is to invalidate.
    pub(super) load: Option<LoadId>,
}

/// Looks up a key that is about to change. `Eq` runs here, before anything has changed. The caller
/// must close the shard.
#[inline]
pub(super) fn survey<K, V>(
    cx: &mut Context<'_>,
    guard: &mut Guard<'_, K, V>,
    hash: KeyHash,
    is_key: impl Fn(&K) -> bool + Copy,
    expect: Expect,
) -> Result<Survey, Conflict> {
    let load = match expect {
        Expect::Load(id) if !guard.extra().is_valid(hash, id) => return Err(Conflict),
        Expect::Load(_) => None,
        _ => loads::current(guard, hash, is_key),
    };
    let entry = find_live(cx, guard, is_key);
    match expect {
        Expect::Entry(expected) if expected != entry.map(Linked::id) => Err(Conflict),
        _ => Ok(Survey { entry, load }),
    }
}

/// Finds a key's entry. One that has expired is taken out instead.
#[inline(always)]
pub(super) fn find_live<K, V>(
    cx: &mut Context<'_>,
    guard: &mut Guard<'_, K, V>,
    is_key: impl Fn(&K) -> bool,
) -> Option<Linked> {
    let entry = guard.find(is_key)?;
    let shard = Locked::new(cx, guard.writer());
    if entry.is_timed && shard.has_expired(entry.id()) {
        shard.remove(entry.id(), RemovalCause::Expired);
        return None;
    }
    Some(entry)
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
