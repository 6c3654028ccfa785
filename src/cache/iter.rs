//! Listing what is in the cache. None of these counts as a hit.

use std::hash::{BuildHasher, Hash};
use std::{fmt, iter};

use smallvec::SmallVec;

use super::{DefaultHashBuilder, ShardedArc};
use crate::raw::KeyHash;
use crate::shard::walk::{self, End, Walk};

impl<K, V, S> ShardedArc<K, V, S> {
    /// Clones of the entries, in no particular order.
    ///
    /// No lock is held between items, so the loop's body may use the cache. A key that is present
    /// throughout comes up exactly once; one that is added or removed meanwhile, once at most.
    ///
    /// ```
    /// # let cache = sharded_arc::ShardedArc::new(10);
    /// cache.insert('a', 1);
    /// cache.insert('b', 2);
    /// assert_eq!(cache.iter().map(|(_, value)| value).sum::<i32>(), 3);
    /// ```
    pub fn iter(&self) -> impl Iterator<Item = (K, V)>
    where
        K: Clone,
        V: Clone,
    {
        self.into_iter()
    }

    /// Removes the entries one at a time, and gives a clone of each, in no particular order.
    ///
    /// An entry is removed when the iterator gives it, as by [`remove`](Self::remove), so those that
    /// it has not reached stay in the cache. So may entries that are added meanwhile.
    ///
    /// ```
    /// # let cache = sharded_arc::ShardedArc::new(10);
    /// cache.insert('a', 1);
    /// assert_eq!(cache.drain().collect::<Vec<_>>(), [('a', 1)]);
    /// assert!(cache.is_empty());
    /// ```
    pub fn drain(&self) -> impl Iterator<Item = (K, V)>
    where
        K: Hash + Eq + Clone,
        V: Clone,
        S: BuildHasher,
    {
        self.keys().filter_map(|key| self.remove(&key).map(|value| (key, value)))
    }

    /// Clones of the keys, as [`iter`](Self::iter) gives them.
    ///
    /// ```
    /// # let cache = sharded_arc::ShardedArc::new(10);
    /// cache.insert("key", 1);
    /// assert_eq!(cache.keys().collect::<Vec<_>>(), ["key"]);
    /// ```
    pub fn keys(&self) -> impl Iterator<Item = K>
    where
        K: Clone,
    {
        self.walk(|key, _| key.clone())
    }

    /// Clones of the values, as [`iter`](Self::iter) gives them.
    ///
    /// ```
    /// # let cache = sharded_arc::ShardedArc::new(10);
    /// cache.insert("a", 1);
    /// cache.insert("b", 2);
    /// assert_eq!(cache.values().max(), Some(2));
    /// ```
    pub fn values(&self) -> impl Iterator<Item = V>
    where
        V: Clone,
    {
        self.walk(|_, value| value.clone())
    }

    /// Up to `limit` keys, starting with the one that the policy values most.
    ///
    /// Under ARC, entries that were hit come first, ranked by their recent hits. The others follow
    /// from newest to oldest. Each shard has its own order, and they are interleaved. Without
    /// [`exact_order`](crate::Builder::exact_order), the order is approximate. The call looks at
    /// every entry, a shard at a time.
    ///
    /// ```
    /// # let cache = sharded_arc::ShardedArc::new(10);
    /// for key in ["hit", "old", "new"] {
    ///     cache.insert(key, ());
    /// }
    /// cache.get("hit");
    /// assert_eq!(cache.hottest(2), ["hit", "new"]);
    /// assert_eq!(cache.coldest(1), ["old"]);
    /// ```
    pub fn hottest(&self, limit: usize) -> Vec<K>
    where
        K: Clone,
    {
        self.keys_from(End::Hottest, limit)
    }

    /// Up to `limit` keys, in the reverse of the order of [`hottest`](Self::hottest).
    ///
    /// ```
    /// # let cache = sharded_arc::ShardedArc::new(10);
    /// cache.insert("old", 1);
    /// cache.insert("new", 2);
    /// assert_eq!(cache.coldest(1), ["old"]);
    /// ```
    pub fn coldest(&self, limit: usize) -> Vec<K>
    where
        K: Clone,
    {
        self.keys_from(End::Coldest, limit)
    }

    fn keys_from(&self, end: End, limit: usize) -> Vec<K>
    where
        K: Clone,
    {
        let ranked = walk::ranked(&self.shards, end, limit).into_iter();
        ranked
            .flat_map(|entry| self.map_hash(entry.hash, |key, _| key.clone()))
            .take(limit)
            .collect()
    }

    fn walk<T>(&self, f: fn(&K, &V) -> T) -> impl Iterator<Item = T> {
        let mut walk = Walk::default();
        iter::from_fn(move || walk.next(&self.shards)).flat_map(move |hash| self.map_hash(hash, f))
    }

    fn map_hash<T>(&self, hash: KeyHash, f: fn(&K, &V) -> T) -> SmallVec<[T; 1]> {
        let mut items = SmallVec::new();
        walk::visit(&self.shards, hash, |entry| items.push(entry.read(f)));
        items
    }
}

/// Clones of a cache's entries, as [`ShardedArc::iter`] gives them.
///
/// ```
/// # let cache = sharded_arc::ShardedArc::new(10);
/// cache.insert('a', 1);
/// for (key, value) in &cache {
///     assert_eq!((key, value), ('a', 1));
/// }
/// ```
#[must_use = "iterators are lazy and do nothing unless consumed"]
pub struct Iter<'a, K, V, S = DefaultHashBuilder> {
    cache: &'a ShardedArc<K, V, S>,
    walk: Walk,
    /// The entries of the latest hash that are still to be given.
    pending: SmallVec<[(K, V); 1]>,
}

impl<K: Clone, V: Clone, S> Iterator for Iter<'_, K, V, S> {
    type Item = (K, V);

    #[inline]
    fn next(&mut self) -> Option<(K, V)> {
        while self.pending.is_empty() {
            let hash = self.walk.next(&self.cache.shards)?;
            walk::visit(&self.cache.shards, hash, |entry| {
                self.pending.push(entry.read(|key, value| (key.clone(), value.clone())));
            });
        }
        self.pending.pop()
    }
}

impl<'a, K: Clone, V: Clone, S> IntoIterator for &'a ShardedArc<K, V, S> {
    type Item = (K, V);
    type IntoIter = Iter<'a, K, V, S>;

    fn into_iter(self) -> Iter<'a, K, V, S> {
        Iter { cache: self, walk: Walk::default(), pending: SmallVec::new() }
    }
}

impl<K, V, S> fmt::Debug for Iter<'_, K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").finish_non_exhaustive()
    }
}
