//! `get_or_insert_with` and its kin.

use std::convert::Infallible;
use std::future::ready;
use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::block_on::block_on;
use super::lead::{Role, Style};
use crate::ShardedArc;
use crate::raw::KeyHash;
use crate::shard::{Access, Outcome};

impl<K: Hash + Eq, V: Clone, S: BuildHasher> ShardedArc<K, V, S> {
    /// Returns the key's value, calling `load` for it if there is none.
    ///
    /// Callers who miss the same key share one load, whether they are threads or tasks. No lock is
    /// held while it runs, so other keys are not held up and `load` may use the cache. If it panics,
    /// one of those who were waiting loads in its place.
    ///
    /// If the key is written or removed meanwhile, those who share the load still get its value,
    /// but it is not stored, and later callers do not join it.
    ///
    /// ```
    /// # let cache = sharded_arc::ShardedArc::<String, usize>::new(10);
    /// assert_eq!(cache.get_or_insert_with("word", || 4), 4);
    /// assert_eq!(cache.get_or_insert_with("word", || unreachable!()), 4);
    /// ```
    ///
    /// # Panics
    /// If `load` asks for its own key, which could never be answered. Two loaders on different
    /// threads that ask for each other's keys are not detected, and wait for ever.
    #[inline]
    pub fn get_or_insert_with<Q>(&self, key: &Q, load: impl FnOnce() -> V) -> V
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let Ok(value) = self.try_get_or_insert_with(key, || Ok::<_, Infallible>(load()));
        value
    }

    /// Like [`get_or_insert_with`](Self::get_or_insert_with), with a loader that can fail.
    ///
    /// # Errors
    /// The error of this call's own `load`. Nothing is stored, and one of those who were waiting
    /// tries its own loader. A [`LoadingCache`](crate::LoadingCache) shares the error instead.
    #[inline]
    pub fn try_get_or_insert_with<Q, E>(
        &self,
        key: &Q,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let hash = self.hash(key);
        match self.get_hashed(hash, key, Access::Lookup) {
            Some(value) => Ok(value),
            None => self.load_blocking(hash, key, load),
        }
    }

    /// Like [`get_or_insert_with`](Self::get_or_insert_with), for a task on any runtime. `load` is
    /// polled only if this call is the one to load.
    ///
    /// The caller's own future does the loading. If it is dropped, one of those who were waiting
    /// takes over. A `load` that awaits its own key waits for ever, and so does a blocking call for
    /// that key on the only thread that could poll it.
    ///
    /// ```
    /// # async fn fetch(_: u64) -> String { String::new() }
    /// async fn name(cache: &sharded_arc::ShardedArc<u64, String>, id: u64) -> String {
    ///     cache.get_or_insert_async(&id, fetch(id)).await
    /// }
    /// ```
    ///
    /// # Stalled futures
    /// If the loading future is kept but no longer polled, those who share its load wait until it
    /// is polled or dropped. A caller gets out with a timeout, and
    /// [`invalidate`](Self::invalidate) lets the next one start afresh:
    ///
    /// ```
    /// # use std::{future::pending, time::Duration};
    /// # use tokio::time::timeout;
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() {
    /// # let cache = sharded_arc::ShardedArc::<u64, &str>::new(10);
    /// let patience = Duration::from_millis(10);
    /// let mut stalled = Box::pin(cache.get_or_insert_async(&1, pending()));
    /// assert!(timeout(patience, &mut stalled).await.is_err());
    ///
    /// let ask = || cache.get_or_insert_async(&1, async { "fresh" });
    /// assert!(timeout(patience, ask()).await.is_err());
    /// cache.invalidate(&1);
    /// assert_eq!(ask().await, "fresh");
    /// # }
    /// ```
    pub async fn get_or_insert_async<Q>(&self, key: &Q, load: impl Future<Output = V>) -> V
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let Ok(value) =
            self.try_get_or_insert_async(key, async { Ok::<_, Infallible>(load.await) }).await;
        value
    }

    /// Like [`get_or_insert_async`](Self::get_or_insert_async), with a loader that can fail.
    ///
    /// # Errors
    /// As for [`try_get_or_insert_with`](Self::try_get_or_insert_with).
    pub async fn try_get_or_insert_async<Q, E>(
        &self,
        key: &Q,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<V, E>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let hash = self.hash(key);
        if let Some(value) = self.get_hashed(hash, key, Access::Lookup) {
            return Ok(value);
        }
        self.load(hash, key, Style::Async, || load).await
    }

    #[inline(never)]
    fn load_blocking<Q, E>(
        &self,
        hash: KeyHash,
        key: &Q,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E>
    where
        Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        // Most callers lead, and so have no need of a future.
        let lead = self.try_lead(hash, &mut Some(key.to_owned()), Style::Blocking.rider(false));
        match lead {
            Some(lead) => lead.conclude(key, load()),
            None => block_on(self.load(hash, key, Style::Blocking, || ready(load()))),
        }
    }

    async fn load<Q, E, F>(
        &self,
        hash: KeyHash,
        key: &Q,
        style: Style,
        load: impl FnOnce() -> F,
    ) -> Result<V, E>
    where
        Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
        F: Future<Output = Result<V, E>>,
    {
        let value = loop {
            match self.board(hash, key.to_owned(), style.rider(false)) {
                Role::Served(value) => break value,
                Role::Wait(waiter) => {
                    let outcome = waiter.await;
                    if let Outcome::Loaded(value) = &*outcome {
                        self.shards.count_with(|counters| counters.shared_waits.add(1));
                        let value = value.clone();
                        drop(outcome);
                        break value;
                    }
                }
                Role::Lead(lead) => {
                    let loaded = load().await;
                    return lead.conclude(key, loaded);
                }
            }
        };
        drop(load);
        Ok(value)
    }
}
