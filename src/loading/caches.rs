//! The loading caches for threads and for tasks.

use std::collections::HashMap;
use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use equivalent::Equivalent;

use super::boxed::BoxedAsyncLoader;
use super::engine::Engine;
use super::loader::{AsyncLoader, Blocking, Loader};
use crate::park::block_on;
use crate::{DefaultHashBuilder, InsertOutcome, ShardedArc, Stats};

/// A cache that fills its misses from a [`Loader`]. Clones are handles to the same cache.
///
/// ```
/// use sharded_arc::ShardedArc;
/// use std::{num::ParseIntError, time::Duration};
///
/// let numbers = ShardedArc::builder(1_000)
///     .time_to_live(Duration::from_secs(60))
///     .loader(|text: &String| -> Result<Option<u64>, ParseIntError> { text.parse().map(Some) })
///     .refresh_after(Duration::from_secs(45))
///     .remember_failures(Duration::from_secs(1))
///     .build();
///
/// assert_eq!(numbers.get("42"), Ok(Some(42)));
/// assert!(numbers.get("forty-two").is_err());
/// ```
pub struct LoadingCache<K, V, L, S = DefaultHashBuilder> {
    pub(super) engine: Engine<K, V, Blocking<L>, S>,
}

/// A [`LoadingCache`] for tasks on any runtime, with an [`AsyncLoader`].
///
/// ```
/// use sharded_arc::ShardedArc;
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() {
/// let users = ShardedArc::builder(1_000)
///     .loader(|id: u64| async move { std::io::Result::Ok(Some(format!("user {id}"))) })
///     .refresh_after(std::time::Duration::from_secs(45))
///     .spawner(|refresh| drop(tokio::spawn(refresh)))
///     .build_async();
///
/// assert_eq!(users.get(&7).await.unwrap().unwrap(), "user 7");
/// # }
/// ```
pub struct AsyncLoadingCache<K, V, L, S = DefaultHashBuilder> {
    pub(super) engine: Engine<K, V, L, S>,
}

/// A [`LoadingCache`] with any loader that fails with `E`: see
/// [`LoadingBuilder::boxed`](crate::LoadingBuilder::boxed).
pub type BoxedLoadingCache<K, V, E, S = DefaultHashBuilder> =
    LoadingCache<K, V, Box<dyn Loader<K, V, Error = E>>, S>;

/// An [`AsyncLoadingCache`] with any loader that fails with `E`: see
/// [`LoadingBuilder::boxed`](crate::LoadingBuilder::boxed).
pub type BoxedAsyncLoadingCache<K, V, E, S = DefaultHashBuilder> =
    AsyncLoadingCache<K, V, BoxedAsyncLoader<K, V, E>, S>;

impl<K, V, L, S> LoadingCache<K, V, L, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    L: Loader<K, V>,
    S: BuildHasher + Send + Sync + 'static,
{
    /// Returns the key's value, loading it if need be, or `None` if the loader does not find it.
    /// Callers share a load as in [`ShardedArc::get_or_insert_with`].
    ///
    /// # Errors
    /// The loader's, which goes to everyone who shared the load.
    ///
    /// # Panics
    /// If the loader asks for the key that it is loading.
    #[inline]
    pub fn get<Q>(&self, key: &Q) -> Result<Option<V>, Arc<L::Error>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        self.engine.get_blocking(key, Q::to_owned)
    }

    /// Like [`get`](Self::get), for keys that are made with `From`, as an `Arc<str>` or a
    /// `Box<str>` is from a `&str`. The owned key is made only on a miss.
    ///
    /// ```
    /// # use std::sync::Arc;
    /// let length = |name: &Arc<str>| Ok::<_, ()>(Some(name.len()));
    /// let lengths = sharded_arc::ShardedArc::builder(10).loader(length).build();
    /// assert_eq!(lengths.get_by_ref("four"), Ok(Some(4)));
    /// ```
    ///
    /// # Errors
    /// As for [`get`](Self::get).
    #[inline]
    pub fn get_by_ref<Q>(&self, key: &Q) -> Result<Option<V>, Arc<L::Error>>
    where
        Q: Hash + Equivalent<K> + ?Sized,
        K: for<'q> From<&'q Q>,
    {
        self.engine.get_blocking(key, |key| K::from(key))
    }

    /// Returns the values of those keys that have one. Missing keys that are being loaded are waited
    /// for, and the rest are fetched with one [`Loader::load_many`], in the order given. The keys
    /// that are due for refresh share a second `load_many`, which goes to the spawner if there is one.
    ///
    /// # Errors
    /// The error of any of the keys. The values of the others are stored all the same.
    pub fn get_many(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<HashMap<K, V>, Arc<L::Error>> {
        block_on(self.engine.get_many(keys.into_iter().collect()))
    }

    /// Loads the key now, whether or not it has a value, and returns what the loader found. Readers
    /// get the old value meanwhile. If the loader no longer finds the key, the value is removed.
    ///
    /// The answer comes from a load that began after this call, so it reflects a change that was
    /// made to the source before. If a load is under way, the call waits for it to end and then
    /// shares the next one. The caller does the work, not the spawner. It is not a hit, so the idle
    /// time of a value that it replaces runs on.
    ///
    /// ```
    /// use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
    ///
    /// static PRICE: AtomicU64 = AtomicU64::new(10);
    /// let price = |_: &&str| Ok::<_, ()>(Some(PRICE.load(SeqCst)));
    /// let prices = sharded_arc::ShardedArc::builder(10).loader(price).build();
    /// assert_eq!(prices.get(&"tea"), Ok(Some(10)));
    ///
    /// PRICE.store(12, SeqCst);
    /// assert_eq!(prices.refresh(&"tea"), Ok(Some(12)));
    /// assert_eq!(prices.get(&"tea"), Ok(Some(12)));
    /// ```
    ///
    /// # Errors
    /// The loader's. The old value stays.
    ///
    /// # Panics
    /// If the loader refreshes the key that it is loading.
    pub fn refresh<Q>(&self, key: &Q) -> Result<Option<V>, Arc<L::Error>>
    where
        Q: ToOwned<Owned = K> + ?Sized,
    {
        block_on(self.engine.refresh(key))
    }

    /// Like [`refresh`](Self::refresh), with one [`Loader::load_many`] for all the keys that are
    /// not being loaded already.
    ///
    /// ```
    /// let double = |n: &u64| Ok::<_, ()>(Some(n * 2));
    /// let doubles = sharded_arc::ShardedArc::builder(10).loader(double).build();
    /// doubles.insert(1, 0);
    /// assert_eq!(doubles.refresh_many(doubles.cache().keys()), Ok([(1, 2)].into()));
    /// ```
    ///
    /// # Errors
    /// The error of any of the keys. The values of the others are stored all the same.
    pub fn refresh_many(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<HashMap<K, V>, Arc<L::Error>> {
        block_on(self.engine.refresh_many(keys.into_iter().collect()))
    }
}

impl<K, V, L, S> AsyncLoadingCache<K, V, L, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    L: AsyncLoader<K, V>,
    S: BuildHasher + Send + Sync + 'static,
{
    /// As [`LoadingCache::get`]. What [`ShardedArc::get_or_insert_async`] says of dropped and stalled
    /// futures holds here too.
    ///
    /// # Errors
    /// The loader's, which goes to everyone who shared the load.
    // Not `async fn`s: when `Send` is left to inference, it cannot be proved for keys like `&str`.
    pub fn get<Q>(&self, key: &Q) -> impl Future<Output = Result<Option<V>, Arc<L::Error>>> + Send
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + Sync + ?Sized,
    {
        self.engine.get(key, Q::to_owned)
    }

    /// As [`LoadingCache::get_by_ref`].
    ///
    /// # Errors
    /// As for [`get`](Self::get).
    pub fn get_by_ref<Q>(
        &self,
        key: &Q,
    ) -> impl Future<Output = Result<Option<V>, Arc<L::Error>>> + Send
    where
        Q: Hash + Equivalent<K> + Sync + ?Sized,
        K: for<'q> From<&'q Q>,
    {
        self.engine.get(key, |key| K::from(key))
    }

    /// As [`LoadingCache::get_many`].
    ///
    /// # Errors
    /// The error of any of the keys. The values of the others are stored all the same.
    pub fn get_many(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> impl Future<Output = Result<HashMap<K, V>, Arc<L::Error>>> + Send {
        self.engine.get_many(keys.into_iter().collect())
    }

    /// As [`LoadingCache::refresh`]. To refresh in the background, spawn a task that awaits this.
    ///
    /// # Errors
    /// The loader's. The old value stays.
    pub fn refresh<Q>(
        &self,
        key: &Q,
    ) -> impl Future<Output = Result<Option<V>, Arc<L::Error>>> + Send
    where
        Q: ToOwned<Owned = K> + Sync + ?Sized,
    {
        self.engine.refresh(key)
    }

    /// As [`LoadingCache::refresh_many`].
    ///
    /// # Errors
    /// The error of any of the keys. The values of the others are stored all the same.
    pub fn refresh_many(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> impl Future<Output = Result<HashMap<K, V>, Arc<L::Error>>> + Send {
        self.engine.refresh_many(keys.into_iter().collect())
    }
}

/// The methods that load nothing, and so are the same for threads and tasks.
macro_rules! shared_methods {
    ($cache:ident) => {
        impl<K, V, L, S> $cache<K, V, L, S> {
            /// The cache underneath, for everything that is not loading. Writes and removals there
            /// invalidate loads just as those here do.
            pub fn cache(&self) -> &Arc<ShardedArc<K, V, S>> {
                &self.engine.source.cache
            }

            /// As [`ShardedArc::clear`].
            pub fn clear(&self) {
                self.cache().clear();
            }

            /// As [`ShardedArc::stats`].
            pub fn stats(&self) -> Stats {
                self.cache().stats()
            }
        }

        impl<K: Hash + Eq, V, L, S: BuildHasher> $cache<K, V, L, S> {
            /// Returns the key's value if it is cached. It neither loads nor refreshes.
            pub fn get_if_present<Q>(&self, key: &Q) -> Option<V>
            where
                Q: Hash + Equivalent<K> + ?Sized,
                V: Clone,
            {
                self.cache().get(key)
            }

            /// As [`ShardedArc::insert`].
            pub fn insert(&self, key: K, value: V) -> InsertOutcome {
                self.cache().insert(key, value)
            }

            /// As [`ShardedArc::invalidate`].
            pub fn invalidate<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> bool {
                self.cache().invalidate(key)
            }
        }

        impl<K, V, L, S> Clone for $cache<K, V, L, S> {
            fn clone(&self) -> Self {
                Self { engine: self.engine.clone() }
            }
        }

        impl<K, V, L, S> fmt::Debug for $cache<K, V, L, S> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($cache))
                    .field("cache", self.cache())
                    .finish_non_exhaustive()
            }
        }
    };
}

shared_methods!(LoadingCache);
shared_methods!(AsyncLoadingCache);
