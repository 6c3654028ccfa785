//! Reading by key. None of these waits for a lock.

use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use equivalent::Equivalent;

use super::ShardedArc;
use crate::raw::{Deadlines, Found, KeyHash, NEVER};
use crate::shard::{self, Access};

impl<K, V, S: BuildHasher> ShardedArc<K, V, S> {
    /// Returns a clone of the key's value. Put a large value in an `Arc`, or use [`read`](Self::read).
    ///
    /// ```
    /// # let cache = sharded_arc::ShardedArc::new(10);
    /// cache.insert("pi".to_owned(), "3.14");
    /// assert_eq!(cache.get("pi"), Some("3.14"));
    /// assert_eq!(cache.get("tau"), None);
    /// ```
    #[inline]
    pub fn get<Q>(&self, key: &Q) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
        V: Clone,
    {
        self.read(key, V::clone)
    }

    /// Calls `f` with a reference to the key's value, without cloning it. It counts as a hit or a
    /// miss, as `get` does.
    ///
    /// However long `f` takes, nobody waits for it, and it keeps only this one value from being
    /// dropped.
    ///
    /// ```
    /// # let cache = sharded_arc::ShardedArc::new(10);
    /// cache.insert(1, vec![0_u8; 1 << 20]);
    /// assert_eq!(cache.read(&1, |page| page.len()), Some(1 << 20));
    /// ```
    #[inline]
    pub fn read<Q, R>(&self, key: &Q, f: impl FnOnce(&V) -> R) -> Option<R>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        self.find(self.hash(key), key, Access::Lookup, |entry, _| entry.read(|_, value| f(value)))
    }

    /// Like [`get`](Self::get), but does not count as a hit or a miss. The eviction order, the idle
    /// timer and the stats stay as they are.
    ///
    /// ```
    /// # let cache = sharded_arc::ShardedArc::new(10);
    /// cache.insert("key", 1);
    /// assert_eq!(cache.peek("key"), Some(1));
    /// assert_eq!(cache.stats().hits, 0);
    /// ```
    pub fn peek<Q>(&self, key: &Q) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
        V: Clone,
    {
        self.get_hashed(self.hash(key), key, Access::Peek)
    }

    /// Whether the key has a value. Like [`peek`](Self::peek), it does not count as a hit, and does
    /// not reset the idle timer.
    ///
    /// ```
    /// # let cache = sharded_arc::ShardedArc::new(10);
    /// cache.insert("key", 1);
    /// assert!(cache.contains_key("key") && !cache.contains_key("other"));
    /// ```
    pub fn contains_key<Q>(&self, key: &Q) -> bool
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        self.find(self.hash(key), key, Access::Peek, |_, _| ()).is_some()
    }

    /// How long until the key's value expires, by its lifetime or by going unused, whichever is
    /// sooner. `None` if it has no value, or one that never expires.
    ///
    /// Like [`peek`](Self::peek), it does not count as a hit, and does not reset the idle timer.
    ///
    /// ```
    /// use sharded_arc::{ManualClock, ShardedArc};
    /// use std::time::Duration;
    ///
    /// let clock = ManualClock::new();
    /// let cache = ShardedArc::builder(100).clock(clock.clone()).build();
    /// cache.insert_with_ttl("key", 1, Duration::from_secs(60));
    ///
    /// clock.advance(Duration::from_secs(15));
    /// assert_eq!(cache.remaining_ttl("key"), Some(Duration::from_secs(45)));
    /// ```
    pub fn remaining_ttl<Q>(&self, key: &Q) -> Option<Duration>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let hash = self.hash(key);
        loop {
            let (deadlines, now) = self.find(hash, key, Access::Peek, |entry, now| {
                Some((entry.timer()?.deadlines(), now))
            })??;
            // It has none if it was replaced just now.
            if let Some(Deadlines { expiry, .. }) = deadlines {
                return (expiry != NEVER).then(|| Duration::from_nanos(expiry.saturating_sub(now)));
            }
        }
    }

    #[inline(always)]
    pub(crate) fn get_hashed<Q>(&self, hash: KeyHash, key: &Q, access: Access) -> Option<V>
    where
        Q: Equivalent<K> + ?Sized,
        V: Clone,
    {
        self.find(hash, key, access, |entry, _| entry.read(|_, value| value.clone()))
    }

    #[inline(always)]
    pub(crate) fn find<Q, R>(
        &self,
        hash: KeyHash,
        key: &Q,
        access: Access,
        f: impl FnOnce(&Found<'_, K, V>, u64) -> R,
    ) -> Option<R>
    where
        Q: Equivalent<K> + ?Sized,
    {
        shard::read(&self.shards, hash, move |other| key.equivalent(other), access, f)
    }
}
