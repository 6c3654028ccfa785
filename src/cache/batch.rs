//! Reading many keys in one call.

use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::ShardedArc;
use crate::raw::KeyHash;
use crate::shard::Access;

/// The keys whose cache misses overlap. A core cannot wait for many more at once.
const GROUP: usize = 16;

impl<K, V, S: BuildHasher> ShardedArc<K, V, S> {
    /// Returns a clone of each key's value, in the order of the keys. Each counts as a
    /// [`get`](Self::get) does.
    ///
    /// In a large cache this is faster than a loop of `get`, as it waits for the memory of several
    /// keys at once. The keys are read one after another, not at one instant.
    ///
    /// ```
    /// # let cache = sharded_arc::ShardedArc::new(10);
    /// cache.insert("one".to_owned(), 1);
    /// cache.insert("two".to_owned(), 2);
    /// assert_eq!(cache.get_batch(["two", "six", "one"]), [Some(2), None, Some(1)]);
    /// ```
    pub fn get_batch<'k, Q>(&self, keys: impl IntoIterator<Item = &'k Q>) -> Vec<Option<V>>
    where
        Q: Hash + Equivalent<K> + ?Sized + 'k,
        V: Clone,
    {
        let keys = keys.into_iter();
        let mut values = Vec::with_capacity(keys.size_hint().0);
        self.for_each_prefetched(keys, |hash, key| {
            values.push(self.get_hashed(hash, key, Access::Lookup));
        });
        values
    }

    /// Like [`get_batch`](Self::get_batch), but calls `f` with a reference to each key's value, or
    /// with `None`. It allocates nothing, however many keys there are.
    ///
    /// `keys` is read up to 16 keys ahead of `f`. A key's value is looked up only when its turn
    /// comes, so `f` may write to the cache and later keys see that.
    ///
    /// ```
    /// # let cache = sharded_arc::ShardedArc::new(10);
    /// cache.insert(1, vec![0_u8; 100]);
    /// cache.insert(2, vec![0_u8; 20]);
    ///
    /// let mut bytes = 0;
    /// cache.read_batch(&[1, 2, 3], |page| bytes += page.map_or(0, Vec::len));
    /// assert_eq!(bytes, 120);
    /// ```
    pub fn read_batch<'k, Q>(
        &self,
        keys: impl IntoIterator<Item = &'k Q>,
        mut f: impl FnMut(Option<&V>),
    ) where
        Q: Hash + Equivalent<K> + ?Sized + 'k,
    {
        self.for_each_prefetched(keys, |hash, key| {
            let hit = self.find(hash, key, Access::Lookup, |entry, _| {
                entry.read(|_, value| f(Some(value)));
            });
            if hit.is_none() {
                f(None);
            }
        });
    }

    /// Calls `f` with each key and its hash, in order, once its entry has been prefetched.
    #[inline]
    pub(crate) fn for_each_prefetched<'k, Q: Hash + ?Sized + 'k>(
        &self,
        keys: impl IntoIterator<Item = &'k Q>,
        mut f: impl FnMut(KeyHash, &'k Q),
    ) {
        let mut keys = keys.into_iter().fuse();
        while let Some(first) = keys.next() {
            let (mut group, mut hashes, mut len) = ([first; GROUP], [self.hash(first); GROUP], 1);
            for key in keys.by_ref().take(GROUP - 1) {
                (group[len], hashes[len]) = (key, self.hash(key));
                len += 1;
            }
            self.shards.prefetch_reads(&hashes[..len]);
            hashes[..len].iter().zip(&group).for_each(|(&hash, key)| f(hash, key));
        }
    }
}
