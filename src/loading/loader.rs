//! What a loading cache asks of its source.

use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

/// A value from a loader, perhaps with a lifetime and a refresh age of its own.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Loaded<V> {
    pub(super) value: V,
    pub(super) timing: Timing,
}

/// What a loader says of a value's deadlines, in place of the cache's settings.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Timing {
    pub(super) ttl: Option<Duration>,
    pub(super) max_ttl: Option<Duration>,
    pub(super) refresh_after: Option<Duration>,
}

impl<V> Loaded<V> {
    /// A value that lives as long as the cache's settings say.
    pub fn new(value: V) -> Self {
        Self { value, timing: Timing::default() }
    }

    /// A value that expires after `ttl`, as with
    /// [`insert_with_ttl`](crate::ShardedArc::insert_with_ttl).
    pub fn with_ttl(value: V, ttl: Duration) -> Self {
        Self { value, timing: Timing { ttl: Some(ttl), ..Timing::default() } }
    }

    /// Caps the value's lifetime at `limit`. A shorter lifetime still applies, whether it is the
    /// value's own or the cache's.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # let (token, time_left) = ("secret", Duration::from_secs(3_600));
    /// let loaded = sharded_arc::Loaded::new(token).with_max_ttl(time_left);
    /// ```
    #[must_use]
    pub fn with_max_ttl(mut self, limit: Duration) -> Self {
        self.timing.max_ttl = Some(limit);
        self
    }

    /// Reloads this value when it is asked for at this age or later. It overrides the builder's
    /// [`refresh_after`](crate::LoadingBuilder::refresh_after), and also works without that.
    /// `Duration::MAX` is never.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # let (token, lifetime) = ("secret", Duration::from_secs(3_600));
    /// let loaded = sharded_arc::Loaded::with_ttl(token, lifetime).with_refresh_after(lifetime / 2);
    /// assert_eq!(loaded.refresh_after(), Some(Duration::from_secs(1_800)));
    /// ```
    #[must_use]
    pub fn with_refresh_after(mut self, age: Duration) -> Self {
        self.timing.refresh_after = Some(age);
        self
    }

    /// The value.
    pub fn into_value(self) -> V {
        self.value
    }

    /// Its own lifetime, if it has one.
    pub fn ttl(&self) -> Option<Duration> {
        self.timing.ttl
    }

    /// Its own refresh age, if it has one.
    pub fn refresh_after(&self) -> Option<Duration> {
        self.timing.refresh_after
    }

    pub(crate) fn try_map<T, E>(self, f: impl FnOnce(V) -> Result<T, E>) -> Result<Loaded<T>, E> {
        Ok(Loaded { value: f(self.value)?, timing: self.timing })
    }
}

impl<V> From<V> for Loaded<V> {
    fn from(value: V) -> Self {
        Self::new(value)
    }
}

/// The answer to a bulk load, in any order. It can be collected from pairs of key and value.
///
/// A key that is left out was not found. One that was not asked for is not stored.
#[derive(Debug)]
pub struct Batch<K, V, E> {
    pub(super) answers: Vec<(K, Result<Loaded<V>, E>)>,
    /// False from a loader that has no bulk call: the keys left out are still to be loaded.
    pub(super) is_complete: bool,
}

impl<K, V, E> Batch<K, V, E> {
    /// An answer in which nothing was found.
    pub fn new() -> Self {
        Self { answers: Vec::new(), is_complete: true }
    }

    /// Gives a key's value.
    pub fn insert(&mut self, key: K, value: Loaded<V>) {
        self.answers.push((key, Ok(value)));
    }

    /// Fails one key, and leaves the others to be stored.
    pub fn fail(&mut self, key: K, error: E) {
        self.answers.push((key, Err(error)));
    }

    /// Converts each value. A key whose value does not convert has failed.
    pub(crate) fn try_map<T>(
        self,
        f: impl Fn(Loaded<V>) -> Result<Loaded<T>, E>,
    ) -> Batch<K, T, E> {
        let answers = self.answers.into_iter().map(|(key, answer)| (key, answer.and_then(&f)));
        Batch { answers: answers.collect(), is_complete: self.is_complete }
    }

    fn declined() -> Self {
        Self { answers: Vec::new(), is_complete: false }
    }
}

impl<K, V, E> Default for Batch<K, V, E> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K, V, E> FromIterator<(K, V)> for Batch<K, V, E> {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(pairs: I) -> Self {
        let answers = pairs.into_iter().map(|(key, value)| (key, Ok(Loaded::new(value)))).collect();
        Self { answers, is_complete: true }
    }
}

/// The source behind a [`LoadingCache`](crate::LoadingCache).
///
/// Any `Fn(&K) -> Result<Option<V>, E>` is one, and so are an `Arc` of a loader and a
/// `Box<dyn Loader>`. Implement it for bulk loads or lifetimes:
///
/// ```
/// use sharded_arc::{Batch, Loaded, Loader, ShardedArc};
/// use std::{convert::Infallible, time::Duration};
///
/// struct Squares;
///
/// impl Loader<u64, u64> for Squares {
///     type Error = Infallible;
///
///     fn load(&self, n: &u64) -> Result<Option<Loaded<u64>>, Infallible> {
///         Ok(Some(Loaded::with_ttl(n * n, Duration::from_secs(60))))
///     }
///
///     fn load_many(&self, keys: &[u64]) -> Result<Batch<u64, u64, Infallible>, Infallible> {
///         Ok(keys.iter().map(|&n| (n, n * n)).collect())
///     }
/// }
///
/// let squares = ShardedArc::builder(100).loader(Squares).build();
/// assert_eq!(squares.get_many([2, 3]).unwrap()[&3], 9);
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a blocking loader of `{V}` by `{K}`",
    note = "if the loader is async, finish with `build_async` in place of `build`",
    note = "a blocking loader is a `Fn(&{K}) -> Result<Option<{V}>, E>`, or implements `Loader`"
)]
pub trait Loader<K, V>: Send + Sync + 'static {
    /// Why a load can fail. Callers get it in an `Arc`, as they may share it.
    type Error: Send + Sync + 'static;

    /// Fetches a key's value. `None` means that it has none.
    fn load(&self, key: &K) -> Result<Option<Loaded<V>>, Self::Error>;

    /// Fetches distinct keys at once. An error fails them all. It must not ask the cache for any of
    /// them, as they all count as being loaded until it returns.
    ///
    /// If you do not implement it, the cache calls [`load`](Self::load) for each key in turn.
    fn load_many(&self, keys: &[K]) -> Result<Batch<K, V, Self::Error>, Self::Error> {
        let _ = keys;
        Ok(Batch::declined())
    }
}

#[diagnostic::do_not_recommend]
impl<K, V, E, F> Loader<K, V> for F
where
    F: Fn(&K) -> Result<Option<V>, E> + Send + Sync + 'static,
    E: Send + Sync + 'static,
{
    type Error = E;

    fn load(&self, key: &K) -> Result<Option<Loaded<V>>, E> {
        Ok(self(key)?.map(Loaded::new))
    }
}

/// Implements [`Loader`] for a pointer to one.
macro_rules! forward_loader {
    ($($header:tt)*) => {
        $($header)* {
            type Error = E;

            fn load(&self, key: &K) -> Result<Option<Loaded<V>>, E> {
                (**self).load(key)
            }

            fn load_many(&self, keys: &[K]) -> Result<Batch<K, V, E>, E> {
                (**self).load_many(keys)
            }
        }
    };
}

forward_loader! {
    impl<K, V, E: Send + Sync + 'static, L: Loader<K, V, Error = E> + ?Sized> Loader<K, V> for Arc<L>
}
forward_loader! {
    impl<K: 'static, V: 'static, E: Send + Sync + 'static> Loader<K, V>
        for Box<dyn Loader<K, V, Error = E>>
}

/// The source behind an [`AsyncLoadingCache`](crate::AsyncLoadingCache): a [`Loader`] whose methods
/// are `async fn`s.
///
/// Any `Fn(K) -> impl Future<Output = Result<Option<V>, E>>` is one, and so is an `Arc` of one.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an async loader of `{V}` by `{K}`",
    note = "if the loader blocks, finish with `build` in place of `build_async`",
    note = "an async loader is a `Fn({K}) -> impl Future<Output = Result<Option<{V}>, E>> + Send`, \
            or implements `AsyncLoader`"
)]
pub trait AsyncLoader<K: Clone + Send + Sync, V: Send>: Send + Sync + 'static {
    /// Why a load can fail. Callers get it in an `Arc`, as they may share it.
    type Error: Send + Sync + 'static;

    /// Fetches a key's value. `None` means that it has none.
    fn load(&self, key: &K) -> impl Future<Output = Result<Option<Loaded<V>>, Self::Error>> + Send;

    /// As [`Loader::load_many`].
    fn load_many(
        &self,
        keys: &[K],
    ) -> impl Future<Output = Result<Batch<K, V, Self::Error>, Self::Error>> + Send {
        let _ = keys;
        ready(Ok(Batch::declined()))
    }
}

impl<K, V, E, F, Fut> AsyncLoader<K, V> for F
where
    K: Clone + Send + Sync,
    V: Send,
    F: Fn(K) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<Option<V>, E>> + Send,
    E: Send + Sync + 'static,
{
    type Error = E;

    async fn load(&self, key: &K) -> Result<Option<Loaded<V>>, E> {
        Ok(self(key.clone()).await?.map(Loaded::new))
    }
}

impl<K: Clone + Send + Sync, V: Send, L: AsyncLoader<K, V>> AsyncLoader<K, V> for Arc<L> {
    type Error = L::Error;

    fn load(&self, key: &K) -> impl Future<Output = Result<Option<Loaded<V>>, L::Error>> + Send {
        (**self).load(key)
    }

    fn load_many(
        &self,
        keys: &[K],
    ) -> impl Future<Output = Result<Batch<K, V, L::Error>, L::Error>> + Send {
        (**self).load_many(keys)
    }
}

/// A synchronous loader as one whose futures are ready at once.
pub(super) struct Blocking<L>(pub(super) L);

impl<K: Clone + Send + Sync, V: Send, L: Loader<K, V>> AsyncLoader<K, V> for Blocking<L> {
    type Error = L::Error;

    fn load(&self, key: &K) -> impl Future<Output = Result<Option<Loaded<V>>, L::Error>> + Send {
        ready(self.0.load(key))
    }

    fn load_many(
        &self,
        keys: &[K],
    ) -> impl Future<Output = Result<Batch<K, V, L::Error>, L::Error>> + Send {
        ready(self.0.load_many(keys))
    }
}
