//! Leading a load to its end.

use super::loader::Timing;
use crate::ShardedArc;
use crate::raw::KeyHash;
use crate::shard::{Call, Expect, LoadId, NoValue, keyed, loads, write};

/// The duty to end a load. Dropped early, as by a panic or with a future, it counts as a failed
/// load, and one of the waiters takes over.
pub(super) struct Leader<'a, K, V, S> {
    cache: &'a ShardedArc<K, V, S>,
    hash: KeyHash,
    /// Until the load has ended.
    id: Option<LoadId>,
    /// Whether the key had a value when the load began.
    pub(super) is_refresh: bool,
}

impl<'a, K, V, S> Leader<'a, K, V, S> {
    #[inline]
    pub(super) fn new(
        cache: &'a ShardedArc<K, V, S>,
        hash: KeyHash,
        id: LoadId,
        is_refresh: bool,
    ) -> Self {
        Self { cache, hash, id: Some(id), is_refresh }
    }

    #[inline]
    fn id(&self) -> LoadId {
        self.id.expect("a load ends once")
    }

    /// Stores a clone of `value`, unless the load was invalidated. The waiters get it either way.
    #[inline]
    pub(super) fn store(mut self, call: &mut Call<'_, K, V>, key: K, value: &V, timing: &Timing)
    where
        K: Eq,
        V: Clone,
    {
        let shards = &self.cache.shards;
        // A reload is no use of the key, so the idle time runs on.
        let keeps_idle = self.is_refresh && shards.expiry.time_to_idle.is_some();
        let idle = keeps_idle.then(|| loads::idle_until(shards, self.hash, self.id(), &key));
        let (mut write, lifetime) = self.cache.prepare(self.hash, key, value.clone(), timing.ttl);
        write.deadlines = call.deadlines(lifetime, timing.refresh_after);
        if let Some(max_ttl) = timing.max_ttl {
            write.deadlines = shards.expiry.cap(write.deadlines, max_ttl, call.start_clock());
        }
        if let Some((deadlines, idle)) = write.deadlines.as_mut().zip(idle.flatten()) {
            (deadlines.idle, deadlines.expiry) = (idle, deadlines.limit.min(idle));
        }
        write.terms.expect = Expect::Load(self.id());
        let _ = write::put(call, &mut write);
        self.id = None;
        call.counters().loads.bump();
        if let Some(unstored) = write.pair.take() {
            call.discard_later(unstored);
        }
        if let Some(waiters) = write.completed.as_mut().and_then(|load| load.waiters.take()) {
            waiters.complete(Ok(value.clone()));
        }
    }

    /// Removes the value that was being refreshed, unless the load was invalidated.
    pub(super) fn remove_value(&self, call: &mut Call<'_, K, V>, key: &K)
    where
        K: Eq,
    {
        let _ = keyed::remove(call, self.hash, &|other| key == other, Expect::Load(self.id()));
    }

    /// Ends the load without a value. For `remember` nanoseconds, that is the key's answer.
    pub(super) fn fail(mut self, call: &mut Call<'_, K, V>, why: NoValue, remember: Option<u64>) {
        let until = remember.map(|span| call.start_clock().saturating_add(span));
        let waiters = loads::end(call, self.hash, self.id(), &why, until);
        self.id = None;
        call.counters().loads.bump();
        call.counters().load_failures.add(matches!(why, NoValue::Failed(_)).into());
        if let Some(waiters) = waiters {
            waiters.complete(Err(why));
        }
    }

    /// Gives up a load whose loader was never asked, so that it counts as no load.
    pub(super) fn withdraw(self) {
        let (shards, (hash, id)) = (&self.cache.shards, self.into_parts());
        loads::abandon(shards, hash, id);
    }

    /// Hands the duty to the caller, who must make a leader of the load again.
    pub(super) fn into_parts(mut self) -> (KeyHash, LoadId) {
        let id = self.id();
        self.id = None;
        (self.hash, id)
    }

    #[cold]
    fn abandon(&self, id: LoadId) {
        self.cache.shards.count_with(|counters| {
            counters.loads.bump();
            counters.load_failures.bump();
        });
        loads::abandon(&self.cache.shards, self.hash, id);
    }
}

impl<K, V, S> Drop for Leader<'_, K, V, S> {
    #[inline]
    fn drop(&mut self) {
        if let Some(id) = self.id {
            self.abandon(id);
        }
    }
}
