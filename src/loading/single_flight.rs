//! `get_or_insert_with` and its variants.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use equivalent::Equivalent;

use super::entry_ref::EntryRef;
use crate::ShardedArc;

impl<K: Hash + Eq, V: Clone, S: BuildHasher> ShardedArc<K, V, S> {
    /// Returns the key's value, calling `load` for it if there is none.
    ///
    /// Callers who miss the same key share one load, whether they are threads or tasks. No lock is
    /// held while it runs, so other keys are not held up and `load` may use the cache. If it panics,
    /// the newest waiter loads in its place.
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
        self.owned_entry(key).or_insert_with(load)
    }

    /// Like [`get_or_insert_with`](Self::get_or_insert_with), with a loader that can fail.
    ///
    /// # Errors
    /// The error of this call's own `load`. Nothing is stored, and the newest waiter tries its own
    /// loader. [`try_get_or_insert_shared`](Self::try_get_or_insert_shared) shares the error instead.
    #[inline]
    pub fn try_get_or_insert_with<Q, E>(
        &self,
        key: &Q,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        self.owned_entry(key).or_try_insert_with(load)
    }

    /// Like [`try_get_or_insert_with`](Self::try_get_or_insert_with), but those who wait get the
    /// error too, so a failing source is asked once for them all. The error is not remembered.
    ///
    /// A waiter gets the error only if it called one of the `_shared` methods with the same `E`.
    /// Any other waiter goes on to try its own loader.
    ///
    /// ```
    /// # let cache = sharded_arc::ShardedArc::<String, u16>::new(10);
    /// let setting = String::from("eighty");
    /// let port = cache.try_get_or_insert_shared("port", || setting.parse());
    /// assert_eq!(port.unwrap_err().to_string(), "invalid digit found in string");
    /// ```
    ///
    /// # Errors
    /// The error of the load that this call led or shared.
    #[inline]
    pub fn try_get_or_insert_shared<Q, E>(
        &self,
        key: &Q,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, Arc<E>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
        E: Send + Sync + 'static,
    {
        self.owned_entry(key).or_try_insert_shared(load)
    }

    /// Like [`get_or_insert_with`](Self::get_or_insert_with), with a loader that may find nothing.
    ///
    /// `None` is not stored. It goes to the waiters who called one of the `_optional` methods or a
    /// loading cache. Any other waiter goes on to try its own loader.
    ///
    /// ```
    /// # let cache = sharded_arc::ShardedArc::<String, usize>::new(10);
    /// let names = ["ada", "bob"];
    /// let find = |name| cache.get_or_insert_optional(name, || names.iter().position(|n| *n == name));
    /// assert_eq!((find("bob"), find("eve")), (Some(1), None));
    /// assert_eq!(cache.len(), 1);
    /// ```
    #[inline]
    pub fn get_or_insert_optional<Q>(&self, key: &Q, load: impl FnOnce() -> Option<V>) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        self.owned_entry(key).or_insert_optional(load)
    }

    /// Like [`get_or_insert_with`](Self::get_or_insert_with), for a task on any runtime. `load` is
    /// polled only if this call is the one to load.
    ///
    /// The caller's own future does the loading. If it is dropped, the newest waiter takes over, as
    /// it has most of its timeout left. A `load` that awaits its own key waits for ever, and so does
    /// a blocking call for that key on the only thread that could poll it.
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
    /// is polled or dropped. The same holds for a waiter that was woken to take over and is not
    /// polled, unless a new caller takes over first. Put a timeout around the call, and use
    /// [`invalidate`](Self::invalidate) to let the next caller start a new load:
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
    pub fn get_or_insert_async<Q>(
        &self,
        key: &Q,
        load: impl Future<Output = V>,
    ) -> impl Future<Output = V>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        self.owned_entry(key).or_insert_async(load)
    }

    /// Like [`get_or_insert_async`](Self::get_or_insert_async), with a loader that can fail.
    ///
    /// # Errors
    /// As for [`try_get_or_insert_with`](Self::try_get_or_insert_with).
    pub fn try_get_or_insert_async<Q, E>(
        &self,
        key: &Q,
        load: impl Future<Output = Result<V, E>>,
    ) -> impl Future<Output = Result<V, E>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        self.owned_entry(key).or_try_insert_async(load)
    }

    /// [`try_get_or_insert_shared`](Self::try_get_or_insert_shared) for a task.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() {
    /// # let cache = sharded_arc::ShardedArc::<u64, String>::new(10);
    /// let ask = || {
    ///     cache.try_get_or_insert_shared_async(&7, async {
    ///         tokio::task::yield_now().await;
    ///         Err("the database is down")
    ///     })
    /// };
    /// let (first, second) = tokio::join!(ask(), ask());
    /// assert!(first.is_err() && second.is_err());
    /// assert_eq!(cache.stats().loads, 1);
    /// # }
    /// ```
    ///
    /// # Errors
    /// The error of the load that this call led or shared.
    pub fn try_get_or_insert_shared_async<Q, E>(
        &self,
        key: &Q,
        load: impl Future<Output = Result<V, E>>,
    ) -> impl Future<Output = Result<V, Arc<E>>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
        E: Send + Sync + 'static,
    {
        self.owned_entry(key).or_try_insert_shared_async(load)
    }

    /// [`get_or_insert_optional`](Self::get_or_insert_optional) for a task.
    ///
    /// ```
    /// # async fn find(_: u64) -> Option<String> { None }
    /// async fn name(cache: &sharded_arc::ShardedArc<u64, String>, id: u64) -> Option<String> {
    ///     cache.get_or_insert_optional_async(&id, find(id)).await
    /// }
    /// ```
    pub fn get_or_insert_optional_async<Q>(
        &self,
        key: &Q,
        load: impl Future<Output = Option<V>>,
    ) -> impl Future<Output = Option<V>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        self.owned_entry(key).or_insert_optional_async(load)
    }

    /// Offers [`get_or_insert_with`](Self::get_or_insert_with) and its variants for keys that are
    /// made with `From`, as an `Arc<str>` or a `Box<str>` is from a `&str`. The owned key is made
    /// only on a miss.
    ///
    /// ```
    /// # use std::sync::Arc;
    /// let lengths = sharded_arc::ShardedArc::<Arc<str>, usize>::new(10);
    /// assert_eq!(lengths.entry_ref("four").or_insert_with(|| 4), 4);
    /// assert_eq!(lengths.get("four"), Some(4));
    /// ```
    #[inline]
    pub fn entry_ref<'k, Q>(&self, key: &'k Q) -> EntryRef<'_, 'k, K, V, Q, S>
    where
        Q: Hash + Equivalent<K> + ?Sized,
        K: for<'q> From<&'q Q>,
    {
        EntryRef { cache: self, key, to_key: |key| K::from(key) }
    }

    #[inline]
    pub(crate) fn owned_entry<'k, Q>(&self, key: &'k Q) -> EntryRef<'_, 'k, K, V, Q, S>
    where
        Q: ToOwned<Owned = K> + ?Sized,
    {
        EntryRef { cache: self, key, to_key: Q::to_owned }
    }
}
