//! Inserting and removing.

use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use equivalent::Equivalent;

use super::ShardedArc;
use crate::raw::{KeyHash, SlotId};
use crate::shard::walk::{self, Visited, Walk};
use crate::shard::{
    self, Conflict, Expect, InsertOutcome, Terms, Write, keyed, loads, upkeep, write,
};

impl<K: Hash + Eq, V, S: BuildHasher> ShardedArc<K, V, S> {
    /// Stores a value, evicting others if there is no room for it.
    ///
    /// ```
    /// use sharded_arc::{InsertOutcome, ShardedArc};
    ///
    /// let cache = ShardedArc::new(10);
    /// assert_eq!(cache.insert("key", 1), InsertOutcome::Added);
    /// assert_eq!(cache.insert("key", 2), InsertOutcome::Replaced);
    /// ```
    pub fn insert(&self, key: K, value: V) -> InsertOutcome {
        self.insert_for(key, value, None)
    }

    /// Stores a value that expires after `ttl`, whatever the builder's
    /// [`time_to_live`](crate::Builder::time_to_live) and
    /// [`expire_after`](crate::Builder::expire_after) say. The cache needs no expiry setting.
    ///
    /// `Duration::MAX` is for ever. With `Duration::ZERO` the value is
    /// [refused](InsertOutcome::Refused).
    ///
    /// ```
    /// use sharded_arc::{ManualClock, ShardedArc};
    /// use std::time::Duration;
    ///
    /// let clock = ManualClock::new();
    /// let cache = ShardedArc::builder(100).clock(clock.clone()).build();
    /// cache.insert_with_ttl("code", 4711, Duration::from_secs(30));
    /// assert_eq!(cache.get("code"), Some(4711));
    ///
    /// clock.advance(Duration::from_secs(30));
    /// assert_eq!(cache.get("code"), None);
    /// ```
    pub fn insert_with_ttl(&self, key: K, value: V, ttl: Duration) -> InsertOutcome {
        self.insert_for(key, value, Some(ttl))
    }

    fn insert_for(&self, key: K, value: V, ttl: Option<Duration>) -> InsertOutcome {
        let (shards, hash) = (&self.shards, self.hash(&key));
        let is_timed = ttl.is_some() || shards.expiry.concerns_writes();
        shards.prefetch(hash);
        let (mut write, lifetime) = self.prepare(hash, key, value, ttl);
        let now =
            if is_timed { shards.expiry.time_write(lifetime, &mut write.deadlines) } else { 0 };
        shard::call_at(shards, now, |call| {
            let outcome = write::put(call, &mut write);
            shards.discard(&write.pair);
            outcome.unwrap_or_else(|Conflict| unreachable!("the write expects nothing"))
        })
    }

    /// Gives the key's present value a new lifetime, counted from now. Returns false if the key has
    /// no value.
    ///
    /// The value's idle time starts again too. `Duration::MAX` is for ever, and `Duration::ZERO`
    /// expires the value at once. This is neither a hit nor an insert.
    ///
    /// ```
    /// use sharded_arc::{ManualClock, ShardedArc};
    /// use std::time::Duration;
    ///
    /// let sessions = ShardedArc::builder(100).clock(ManualClock::new()).build();
    /// sessions.insert_with_ttl("alice", 7, Duration::from_secs(60));
    ///
    /// assert!(sessions.set_ttl("alice", Duration::from_secs(3600)));
    /// assert_eq!(sessions.remaining_ttl("alice"), Some(Duration::from_secs(3600)));
    /// assert!(!sessions.set_ttl("bob", Duration::from_secs(3600)));
    /// ```
    pub fn set_ttl<Q>(&self, key: &Q, ttl: Duration) -> bool
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let hash = self.hash(key);
        shard::call(&self.shards, |call| {
            let deadlines = call.deadlines(Some(ttl), None);
            keyed::set_deadlines(call, hash, &|other| key.equivalent(other), deadlines)
        })
    }

    /// Removes the key's value and returns a clone of it, since other threads may still be reading
    /// the original. [`invalidate`](Self::invalidate) removes it without cloning.
    ///
    /// ```
    /// # let cache = sharded_arc::ShardedArc::new(10);
    /// cache.insert("key", 1);
    /// assert_eq!(cache.remove("key"), Some(1));
    /// assert_eq!(cache.remove("key"), None);
    /// ```
    pub fn remove<Q>(&self, key: &Q) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
        V: Clone,
    {
        let hash = self.hash(key);
        shard::call(&self.shards, |call| {
            let entry = keyed::take(call, hash, &|other| key.equivalent(other))?;
            Some(entry.read(|_, value| value.clone()))
        })
    }

    /// Removes the key's value, and says whether it had one.
    ///
    /// Like every removal, it drops the value before it returns, unless another call is reading the
    /// value. A load of the key that is under way will not be stored.
    ///
    /// ```
    /// # let cache = sharded_arc::ShardedArc::new(10);
    /// cache.insert("key", 1);
    /// assert!(cache.invalidate("key"));
    /// assert_eq!(cache.get("key"), None);
    /// ```
    pub fn invalidate<Q>(&self, key: &Q) -> bool
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let hash = self.hash(key);
        shard::call(&self.shards, |call| {
            matches!(
                keyed::remove(call, hash, &|other| key.equivalent(other), Expect::Anything),
                Ok(true)
            )
        })
    }

    /// Removes the entries for which `keep` returns false.
    ///
    /// `keep` sees each entry that is present for the whole call. It may miss values that are
    /// written or loaded meanwhile, and those stay in the cache.
    ///
    /// ```
    /// # let cache = sharded_arc::ShardedArc::new(10);
    /// cache.insert(("alice", 1), "draft");
    /// cache.insert(("bob", 1), "draft");
    /// cache.retain(|&(user, _), _| user != "alice");
    /// assert_eq!(cache.len(), 1);
    /// ```
    pub fn retain(&self, mut keep: impl FnMut(&K, &V) -> bool) {
        self.remove_where(|key, value| !keep(key, value), |seen| Expect::Entry(Some(seen)));
    }

    /// Does what [`invalidate`](Self::invalidate) does for every key that `matches`.
    ///
    /// Unlike [`retain`](Self::retain), it also reaches keys that have no value: their loads under
    /// way are not stored, and their remembered failures and absences are forgotten. So nothing that
    /// was read from the source before this call is in the cache after it. Other keys are left alone.
    ///
    /// ```
    /// # let cache = sharded_arc::ShardedArc::new(10);
    /// cache.insert(("alice", 1), "draft");
    /// cache.insert(("bob", 1), "draft");
    /// cache.invalidate_keys_if(|&(user, _)| user == "alice");
    /// assert_eq!(cache.len(), 1);
    /// ```
    pub fn invalidate_keys_if(&self, matches: impl Fn(&K) -> bool) {
        // Loads first: one that ends before it is reached leaves an entry for the walk to find.
        loads::invalidate_if(&self.shards, &matches);
        self.remove_where(|key, _| matches(key), |_| Expect::Anything);
    }

    /// Removes the key of each entry that `matches`, if the key is then as `expect` says.
    fn remove_where(&self, mut matches: impl FnMut(&K, &V) -> bool, expect: fn(SlotId) -> Expect) {
        let mut walk = Walk::default();
        while let Some(hash) = walk.next(&self.shards) {
            walk::visit(&self.shards, hash, |entry| {
                if entry.read(&mut matches) {
                    let expect = expect(entry.id());
                    self.remove_visited(hash, entry, expect);
                }
            });
        }
    }

    #[inline(never)]
    fn remove_visited(&self, hash: KeyHash, entry: Visited<'_, K, V>, expect: Expect) {
        shard::call(&self.shards, |call| {
            let _ = entry.read(|key, _| keyed::remove(call, hash, &|other| key == other, expect));
            // Before the call ends, so that it can drop the value.
            drop(entry);
        });
    }
}

/// Inserts each pair in turn. It needs no `mut` access to the cache: `(&cache).extend(pairs)`.
///
/// ```
/// # let cache = sharded_arc::ShardedArc::new(10);
/// (&cache).extend([("a", 1), ("b", 2)]);
/// assert_eq!(cache.get("b"), Some(2));
/// ```
impl<K: Hash + Eq, V, S: BuildHasher> Extend<(K, V)> for &ShardedArc<K, V, S> {
    fn extend<I: IntoIterator<Item = (K, V)>>(&mut self, pairs: I) {
        pairs.into_iter().for_each(|(key, value)| _ = self.insert(key, value));
    }
}

/// Inserts each pair in turn.
impl<K: Hash + Eq, V, S: BuildHasher> Extend<(K, V)> for ShardedArc<K, V, S> {
    fn extend<I: IntoIterator<Item = (K, V)>>(&mut self, pairs: I) {
        (&*self).extend(pairs);
    }
}

impl<K, V, S> ShardedArc<K, V, S> {
    /// Removes every entry, and resets what the policy has learnt. Loads that are under way will not
    /// be stored, and remembered failures and absences are forgotten. Stats are kept.
    ///
    /// ```
    /// # let cache = sharded_arc::ShardedArc::new(10);
    /// cache.insert("key", 1);
    /// cache.clear();
    /// assert!(cache.is_empty());
    /// ```
    pub fn clear(&self) {
        upkeep::clear(&self.shards);
    }

    /// Asks the user's functions about an entry. Returns its write, and the lifetime that the
    /// write's deadlines are to be set from.
    #[inline]
    pub(crate) fn prepare(
        &self,
        hash: KeyHash,
        key: K,
        value: V,
        ttl: Option<Duration>,
    ) -> (Write<K, V>, Option<Duration>) {
        let (terms, lifetime) =
            (Terms::new(hash, self.weigh(&key, &value)), self.lifetime(&key, &value, ttl));
        (Write::new((key, value), terms), lifetime)
    }

    #[inline]
    pub(super) fn weigh(&self, key: &K, value: &V) -> u64 {
        self.weigher.as_ref().map_or(1, |weigh| weigh(key, value).max(1))
    }

    /// An entry's own lifetime, of which `ttl` is the first choice.
    #[inline]
    pub(super) fn lifetime(&self, key: &K, value: &V, ttl: Option<Duration>) -> Option<Duration> {
        ttl.or_else(|| self.expire_after.as_ref()?(key, value))
    }
}
