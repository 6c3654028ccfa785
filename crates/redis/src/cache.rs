//! The near cache.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{fmt, mem};

use sharded_arc::{AsyncLoadingCache, DefaultHashBuilder, Equivalent, ShardedArc};
use tokio::task::coop::consume_budget;

use crate::error::Error;
use crate::key::Key;
use crate::lease;
use crate::link::Supervision;
use crate::reader::{BATCH_KEYS, Record};
use crate::source::{Loader, Source};

/// Revalidation holds copies of about this much at once at most.
const BATCH_BYTES: usize = 1 << 20;

/// A local cache of the strings in Redis. Clones are handles to the same cache.
///
/// Redis reports each change to a key that the cache has read, whoever made it, and the local copy
/// is dropped. A write through this cache shows in its next read. Other writes show once their
/// invalidation has arrived.
///
/// **The bound on staleness.** A read never returns a value that Redis replaced more than
/// [`timeout`](crate::NearCacheBuilder::timeout) plus one second before the read began. That holds
/// if the network goes silent, the runtime is starved or the process is frozen: a read waits or
/// fails instead.
///
/// When a server's connection closes, or a heartbeat goes unanswered, its values are dropped and
/// calls on its keys fail with [`Error::Unavailable`] until the cache has reconnected by itself.
/// Dropping the last handle closes the connections and clears the cache.
pub struct NearCache<K, V, S = DefaultHashBuilder> {
    pub(crate) entries: AsyncLoadingCache<K, V, Loader<V>, S>,
    pub(crate) source: Arc<Source<V>>,
    pub(crate) supervision: Arc<Supervision>,
}

impl<K, V, S> NearCache<K, V, S> {
    /// The local cache, for its stats, its maintenance and snapshots.
    ///
    /// Redis does not report changes to values that you insert or restore there, until you call
    /// [`revalidate`](Self::revalidate).
    pub fn cache(&self) -> &Arc<ShardedArc<K, V, S>> {
        self.entries.cache()
    }

    /// Whether the connection is up and Redis is reporting changes: in a Cluster, at every primary.
    /// Unlike [`health`](Self::health), it does not ask Redis.
    pub fn is_connected(&self) -> bool {
        self.source.backend.is_connected()
    }

    /// Checks that a miss would succeed now, in one round trip.
    ///
    /// # Errors
    /// Why it would not: there is no connection, Redis serves no data, or the user may not run
    /// `GET` or `PTTL`. Writes are not checked. In a Cluster it checks every primary, and names
    /// those that fail.
    pub async fn health(&self) -> Result<(), Error> {
        self.source.backend.check().await
    }

    /// How many keys misses have asked of Redis, including those still awaited.
    pub fn reads(&self) -> u64 {
        self.source.reads.load(Relaxed)
    }

    /// Comes before each read of the local cache, and keeps the bound on staleness.
    #[inline]
    pub(crate) async fn admit(&self) -> Result<(), Error> {
        // Or a task that only hits would never yield to the one that applies invalidations.
        consume_budget().await;
        let trust = &self.source.context.trust;
        // Boxed, so that a hit does not carry the state of a wait.
        if trust.is_current() { Ok(()) } else { Box::pin(trust.restored()).await }
    }
}

impl<K, V, S> NearCache<K, V, S>
where
    K: Key,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    /// Returns the key's value from memory, or else from Redis.
    ///
    /// Concurrent misses on a key share one read, even if it fails. The read runs in a task of its
    /// own, so its value is stored even if every caller has given up. Errors are not cached, and nor are
    /// absent keys without [`remember_not_found`](crate::NearCacheBuilder::remember_not_found).
    ///
    /// # Errors
    /// If Redis cannot be read, or the key holds something that does not decode.
    // Not `async fn`s: when `Send` is left to inference, it cannot be proved for keys like `&str`.
    #[expect(clippy::manual_async_fn)]
    pub fn get<Q>(&self, key: &Q) -> impl Future<Output = Result<Option<V>, Error>> + Send
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + Sync + ?Sized,
    {
        async move {
            self.admit().await?;
            self.entries.get(key).await.map_err(Arc::unwrap_or_clone)
        }
    }

    /// Returns the values of those keys that have one. Misses are read in pipelines, and are
    /// otherwise as in [`get`](Self::get).
    ///
    /// # Errors
    /// The error of any of the keys. If it concerns that key alone, the others' values are stored
    /// all the same.
    pub fn get_many(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> impl Future<Output = Result<HashMap<K, V>, Error>> + Send {
        let keys = Vec::from_iter(keys);
        async move {
            self.admit().await?;
            // This looks the keys up as `read_batch` does, and counts each of them once.
            self.entries.get_many(keys).await.map_err(Arc::unwrap_or_clone)
        }
    }

    /// Sets the key in Redis, with no lifetime there.
    ///
    /// The value is not cached until it is read, as Redis reports changes only to keys that this
    /// cache has read.
    ///
    /// # Errors
    /// If the value does not encode, or Redis does not confirm the write.
    pub fn set<Q>(&self, key: &Q, value: &V) -> impl Future<Output = Result<(), Error>> + Send
    where
        Q: ToOwned<Owned = K> + ?Sized,
    {
        self.set_with_ttl(key, value, Duration::MAX)
    }

    /// As [`set`](Self::set), for `ttl`, which is rounded up to a millisecond. `Duration::MAX` is
    /// for ever.
    ///
    /// # Errors
    /// As for `set`. Redis refuses a lifetime of zero.
    pub fn set_with_ttl<Q>(
        &self,
        key: &Q,
        value: &V,
        ttl: Duration,
    ) -> impl Future<Output = Result<(), Error>> + Send
    where
        Q: ToOwned<Owned = K> + ?Sized,
    {
        let key = key.to_owned();
        async move {
            let bytes = self.source.codec.encode(value)?;
            let _written = Written(self.cache(), &key);
            lease::set(&self.source.backend, &key.name(), &bytes, ttl).await
        }
    }

    /// Deletes the key in Redis, and says whether it was there.
    ///
    /// # Errors
    /// If Redis does not confirm it.
    pub fn delete<Q>(&self, key: &Q) -> impl Future<Output = Result<bool, Error>> + Send
    where
        Q: ToOwned<Owned = K> + ?Sized,
    {
        let key = key.to_owned();
        async move {
            let _written = Written(self.cache(), &key);
            lease::delete(&self.source.backend, &key.name()).await
        }
    }

    /// Checks every local entry against Redis, and returns how many passed. Call it after restoring
    /// a snapshot into [`cache`](Self::cache), and before the first read.
    ///
    /// An entry stays only if Redis has an equal value that expires no sooner. It keeps its place
    /// in the eviction order, and Redis reports changes to it from then on. This reads each value
    /// from Redis once, in pipelines.
    ///
    /// # Errors
    /// If Redis cannot be read. The cache is then cleared, as it is if this future is dropped
    /// part way. A Cluster that has lost a node loses only that node's entries, with no error.
    pub async fn revalidate(&self) -> Result<usize, Error>
    where
        V: PartialEq,
    {
        let unchecked = ClearOnDrop(self.cache());
        let mut pending = Vec::from_iter(self.cache().keys());
        let mut passed = 0;
        while !pending.is_empty() {
            let (keys, values) = self.next_batch(&mut pending);
            let records = self.source.read(&keys).await?;
            // Nothing is inserted here, so an invalidation that comes meanwhile is never undone.
            for ((key, value), record) in keys.iter().zip(values).zip(records) {
                if matches!(record, Ok(Some(record)) if self.confirms(&record, key, &value)) {
                    passed += 1;
                } else {
                    self.cache().invalidate(key);
                }
            }
        }
        mem::forget(unchecked);
        Ok(passed)
    }

    fn next_batch(&self, pending: &mut Vec<K>) -> (Vec<K>, Vec<V>) {
        let (mut keys, mut values, mut bytes) = (Vec::new(), Vec::new(), 0);
        while keys.len() < BATCH_KEYS && bytes < BATCH_BYTES {
            let Some(key) = pending.pop() else { break };
            let Some(value) = self.cache().peek(&key) else { continue };
            bytes += self.source.codec.encode(&value).map_or(0, |encoded| encoded.len());
            keys.push(key);
            values.push(value);
        }
        (keys, values)
    }

    fn confirms(&self, record: &Record, key: &K, value: &V) -> bool
    where
        V: PartialEq,
    {
        let (theirs, ours) = (record.remaining_ttl(), self.cache().remaining_ttl(key));
        self.cache().contains_key(key)
            && ours.unwrap_or(Duration::MAX) <= theirs.unwrap_or(Duration::MAX)
            && self.source.codec.decode(&record.bytes).is_ok_and(|decoded| decoded == *value)
    }
}

/// Drops our copy of a key when a write ends, since Redis's invalidation may come later than the
/// writer's next read. A write that failed or was cancelled may have been applied too.
pub(crate) struct Written<'a, K: Key, V, S: BuildHasher>(
    pub(crate) &'a ShardedArc<K, V, S>,
    pub(crate) &'a K,
);

impl<K: Key, V, S: BuildHasher> Drop for Written<'_, K, V, S> {
    fn drop(&mut self) {
        self.0.invalidate(self.1);
    }
}

struct ClearOnDrop<'a, K, V, S>(&'a ShardedArc<K, V, S>);

impl<K, V, S> Drop for ClearOnDrop<'_, K, V, S> {
    fn drop(&mut self) {
        self.0.clear();
    }
}

impl<K, V, S> Clone for NearCache<K, V, S> {
    fn clone(&self) -> Self {
        Self {
            entries: self.entries.clone(),
            source: Arc::clone(&self.source),
            supervision: Arc::clone(&self.supervision),
        }
    }
}

impl<K, V, S> fmt::Debug for NearCache<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NearCache")
            .field("cache", self.cache())
            .field("is_connected", &self.is_connected())
            .finish_non_exhaustive()
    }
}
