//! The two faces of the loading cache.

use std::collections::HashMap;
use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use equivalent::Equivalent;

use super::block_on::block_on;
use super::engine::Engine;
use super::loader::Blocking;
use super::{AsyncLoader, Loader};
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
    pub(super) engine: Arc<Engine<K, V, Blocking<L>, S>>,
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
    pub(super) engine: Arc<Engine<K, V, L, S>>,
}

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
    pub fn get<Q>(&self, key: &Q) -> Result<Option<V>, Arc<L::Error>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        block_on(self.engine.get(key))
    }

    /// Returns the values of those keys that have one. Missing keys that are being loaded are waited
    /// for, and the rest are fetched with one [`Loader::load_many`], in the order given. Refreshes
    /// are not part of it: each is a [`Loader::load`].
    ///
    /// # Errors
    /// The error of any of the keys. The values of the others are stored all the same.
    pub fn get_many(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<HashMap<K, V>, Arc<L::Error>> {
        block_on(self.engine.get_many(keys.into_iter().collect()))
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
        self.engine.get(key)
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
}

/// The methods that load nothing, and so are the same for threads and tasks.
macro_rules! shared_methods {
    ($cache:ident) => {
        impl<K, V, L, S> $cache<K, V, L, S> {
            /// The cache underneath, for everything that is not loading. Writes and removals there
            /// overrule loads just as those here do.
            pub fn cache(&self) -> &Arc<ShardedArc<K, V, S>> {
                &self.engine.cache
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
                Self { engine: Arc::clone(&self.engine) }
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
