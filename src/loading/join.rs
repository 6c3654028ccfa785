//! Joining a key's load, and waiting until it has an answer or needs a leader.

use std::any::Any;
use std::ptr;
use std::sync::Arc;

use super::leader::Leader;
use crate::ShardedArc;
use crate::raw::KeyHash;
use crate::shard::{self, Access, Caller, JoinResult, NoValue, Outcome, Waiter, loads};

/// What a caller gets in place of a value, and how that passes between the callers of one load.
pub(crate) trait Failure: Sized {
    /// What the waiters are told. If nothing, one of them takes over the load.
    fn share(&self) -> Option<NoValue>;

    /// Takes another caller's outcome as this caller's own, if it is of the right kind.
    fn accept(shared: &NoValue) -> Option<Self>;
}

/// An error that goes to its own caller only.
pub(crate) struct Private<E>(pub(crate) E);

impl<E> Failure for Private<E> {
    fn share(&self) -> Option<NoValue> {
        None
    }

    fn accept(_: &NoValue) -> Option<Self> {
        None
    }
}

impl<E: Any + Send + Sync> Failure for Arc<E> {
    fn share(&self) -> Option<NoValue> {
        Some(NoValue::Failed(self.clone()))
    }

    fn accept(shared: &NoValue) -> Option<Self> {
        let NoValue::Failed(error) = shared else { return None };
        Arc::clone(error).downcast().ok()
    }
}

pub(super) struct NotFound;

impl Failure for NotFound {
    fn share(&self) -> Option<NoValue> {
        Some(NoValue::NotFound)
    }

    fn accept(shared: &NoValue) -> Option<Self> {
        matches!(shared, NoValue::NotFound).then_some(Self)
    }
}

/// What falls to a caller who has joined.
pub(super) enum Role<'a, K, V, S> {
    /// Nothing, as the key has a value by now, or a remembered outcome.
    Served(Outcome<V>),
    Lead(Leader<'a, K, V, S>),
    Wait(Waiter<'a, K, V>),
}

/// How a caller's waiting ends.
pub(super) enum Resolved<'a, K, V, S, E> {
    Answer(Result<V, E>),
    Lead(Leader<'a, K, V, S>),
}

/// Joins the load of `key`, or starts one.
///
/// # Panics
/// If the load is the caller's own.
#[inline]
pub(super) fn join<K: Eq, V: Clone, S>(
    cache: &ShardedArc<K, V, S>,
    hash: KeyHash,
    key: K,
    caller: Caller,
) -> Role<'_, K, V, S> {
    let mut key = Some(key);
    match loads::try_lead(&cache.shards, hash, &mut key, caller) {
        Some(id) => Role::Lead(Leader::new(cache, hash, id, false)),
        None => join_contended(cache, hash, key, caller),
    }
}

#[inline(never)]
fn join_contended<K: Eq, V: Clone, S>(
    cache: &ShardedArc<K, V, S>,
    hash: KeyHash,
    mut key: Option<K>,
    caller: Caller,
) -> Role<'_, K, V, S> {
    // The leader is made within the call, so that a panic at its end cannot strand the load.
    shard::call(&cache.shards, |call| {
        let role = match loads::join(&cache.shards, call, hash, &mut key, caller) {
            JoinResult::Present(entry) => {
                // Not looked up anew: a key whose `Eq` lies could miss and join for ever.
                let value = entry.read(|key, value| {
                    let is_entry = |other: &K| ptr::eq(key, other);
                    shard::read(&cache.shards, hash, is_entry, Access::Use, |_, _| ());
                    value.clone()
                });
                Role::Served(Ok(value))
            }
            JoinResult::Remembered(outcome) => {
                call.counters().shared_waits.bump();
                Role::Served(Err(outcome))
            }
            JoinResult::Lead { id, has_value } => {
                Role::Lead(Leader::new(cache, hash, id, has_value))
            }
            JoinResult::Wait(waiter) => Role::Wait(waiter),
            JoinResult::Recursive => {
                panic!("recursive load: a loader asked the cache for the key that it is loading")
            }
        };
        drop(key);
        role
    })
}

/// Waits, and joins again as often as need be, until the caller has an answer or leads the load.
pub(super) async fn resolve<'a, K, V: Clone, S, E: Failure>(
    cache: &'a ShardedArc<K, V, S>,
    mut role: Role<'a, K, V, S>,
    rejoin: impl Fn() -> Role<'a, K, V, S>,
) -> Resolved<'a, K, V, S, E> {
    loop {
        role = match role {
            Role::Lead(leader) => return Resolved::Lead(leader),
            Role::Served(outcome) => match accept(outcome) {
                Some(answer) => return Resolved::Answer(answer),
                None => rejoin(),
            },
            Role::Wait(mut waiter) => match wait(cache, &mut waiter).await {
                Some(answer) => {
                    drop(waiter);
                    return Resolved::Answer(answer);
                }
                None => {
                    let next = rejoin();
                    drop(waiter);
                    next
                }
            },
        }
    }
}

/// The outcome of another caller's load, if it has one that this caller can take.
pub(super) async fn wait<K, V: Clone, S, E: Failure>(
    cache: &ShardedArc<K, V, S>,
    waiter: &mut Waiter<'_, K, V>,
) -> Option<Result<V, E>> {
    let answer = outcome(waiter).await?;
    cache.shards.count_with(|counters| counters.shared_waits.bump());
    Some(answer)
}

/// `wait` for the caller who started the load, and so does not count as sharing it.
pub(super) async fn outcome<K, V: Clone, E: Failure>(
    waiter: &mut Waiter<'_, K, V>,
) -> Option<Result<V, E>> {
    let outcome = waiter.await?;
    let answer = accept(Outcome::clone(&outcome));
    drop(outcome);
    answer
}

pub(super) fn accept<V, E: Failure>(outcome: Outcome<V>) -> Option<Result<V, E>> {
    match outcome {
        Ok(value) => Some(Ok(value)),
        Err(shared) => E::accept(&shared).map(Err),
    }
}
