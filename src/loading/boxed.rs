//! Loaders whose type is erased.

use std::fmt;
use std::pin::Pin;

use super::builder::{Boxed, Unboxed};
use super::loader::{AsyncLoader, Batch, Loaded, Loader};

type BoxedFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// [`AsyncLoader`] with boxed futures, so that it can be a trait object.
trait DynLoader<K, V, E>: Send + Sync {
    fn load<'a>(&'a self, key: &'a K) -> BoxedFuture<'a, Result<Option<Loaded<V>>, E>>;
    fn load_many<'a>(&'a self, keys: &'a [K]) -> BoxedFuture<'a, Result<Batch<K, V, E>, E>>;
}

impl<K, V, L> DynLoader<K, V, L::Error> for L
where
    K: Clone + Send + Sync + 'static,
    V: Send + 'static,
    L: AsyncLoader<K, V>,
{
    fn load<'a>(&'a self, key: &'a K) -> BoxedFuture<'a, Result<Option<Loaded<V>>, L::Error>> {
        Box::pin(AsyncLoader::load(self, key))
    }

    fn load_many<'a>(
        &'a self,
        keys: &'a [K],
    ) -> BoxedFuture<'a, Result<Batch<K, V, L::Error>, L::Error>> {
        Box::pin(AsyncLoader::load_many(self, keys))
    }
}

/// Any [`AsyncLoader`] that fails with `E`, as one type. It stands in for `Box<dyn AsyncLoader>`,
/// which Rust does not allow, and costs an allocation for each load.
///
/// [`LoadingBuilder::boxed`](crate::LoadingBuilder::boxed) makes one for you. Make it yourself to
/// choose a loader at run time:
///
/// ```
/// use sharded_arc::{BoxedAsyncLoader, BoxedAsyncLoadingCache, ShardedArc};
///
/// fn prices(is_free: bool) -> BoxedAsyncLoadingCache<u64, u64, std::io::Error> {
///     let loader = match is_free {
///         true => BoxedAsyncLoader::new(|_: u64| async { Ok(Some(0)) }),
///         false => BoxedAsyncLoader::new(|id: u64| async move { Ok(Some(id * 10)) }),
///     };
///     ShardedArc::builder(100).loader(loader).build_async()
/// }
/// ```
pub struct BoxedAsyncLoader<K, V, E>(Box<dyn DynLoader<K, V, E>>);

impl<K: Clone + Send + Sync + 'static, V: Send + 'static, E> BoxedAsyncLoader<K, V, E> {
    /// Erases the type of `loader`.
    pub fn new(loader: impl AsyncLoader<K, V, Error = E>) -> Self {
        Self(Box::new(loader))
    }
}

impl<K, V, E> AsyncLoader<K, V> for BoxedAsyncLoader<K, V, E>
where
    K: Clone + Send + Sync + 'static,
    V: Send + 'static,
    E: Send + Sync + 'static,
{
    type Error = E;

    async fn load(&self, key: &K) -> Result<Option<Loaded<V>>, E> {
        DynLoader::load(&*self.0, key).await
    }

    async fn load_many(&self, keys: &[K]) -> Result<Batch<K, V, E>, E> {
        DynLoader::load_many(&*self.0, keys).await
    }
}

impl<K, V, E> fmt::Debug for BoxedAsyncLoader<K, V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BoxedAsyncLoader").finish_non_exhaustive()
    }
}

/// How a builder's marker has the cache store a [`Loader`]. Users cannot name this trait.
pub trait StoreLoader<K, V, L> {
    type Stored;

    fn store(loader: L) -> Self::Stored;
}

impl<K, V, L> StoreLoader<K, V, L> for Unboxed {
    type Stored = L;

    fn store(loader: L) -> L {
        loader
    }
}

impl<K, V, L: Loader<K, V>> StoreLoader<K, V, L> for Boxed {
    type Stored = Box<dyn Loader<K, V, Error = L::Error>>;

    fn store(loader: L) -> Self::Stored {
        Box::new(loader)
    }
}

/// As [`StoreLoader`], for an [`AsyncLoader`].
pub trait StoreAsyncLoader<K, V, L> {
    type Stored;

    fn store(loader: L) -> Self::Stored;
}

impl<K, V, L> StoreAsyncLoader<K, V, L> for Unboxed {
    type Stored = L;

    fn store(loader: L) -> L {
        loader
    }
}

impl<K, V, L> StoreAsyncLoader<K, V, L> for Boxed
where
    K: Clone + Send + Sync + 'static,
    V: Send + 'static,
    L: AsyncLoader<K, V>,
{
    type Stored = BoxedAsyncLoader<K, V, L::Error>;

    fn store(loader: L) -> Self::Stored {
        BoxedAsyncLoader::new(loader)
    }
}
