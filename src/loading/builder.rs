//! Choosing a loading cache's settings.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use super::boxed::{StoreAsyncLoader, StoreLoader};
use super::caches::{AsyncLoadingCache, LoadingCache};
use super::engine::Engine;
use super::loader::{AsyncLoader, Blocking, Loader};
use super::source::{Options, Source};
use super::spawn::Refresh;
use crate::expiry::nanos;
use crate::{Builder, DefaultHashBuilder};

/// The settings of a loading cache, from [`Builder::loader`].
#[must_use = "a builder does nothing until it is built"]
pub struct LoadingBuilder<K, V, L, S = DefaultHashBuilder, B = Unboxed> {
    pub(crate) cache: Builder<K, V, S>,
    loader: L,
    options: Options,
    boxing: PhantomData<B>,
}

/// Marks a [`LoadingBuilder`] whose cache will have the loader's type in its own.
#[derive(Debug)]
pub enum Unboxed {}

/// Marks a [`LoadingBuilder`] on which [`boxed`](LoadingBuilder::boxed) has been called.
#[derive(Debug)]
pub enum Boxed {}

impl<K, V, S> Builder<K, V, S> {
    /// Makes this the builder of a cache that fills its own misses from a [`Loader`] or an
    /// [`AsyncLoader`]. Call it after the other settings of [`Builder`].
    pub fn loader<L>(mut self, loader: L) -> LoadingBuilder<K, V, L, S> {
        self.settings.expiry.can_refresh = true;
        let options = Options {
            remember_failures: None,
            remember_not_found: None,
            refresh_backoff: nanos(Duration::from_secs(1)),
            spawner: None,
            detach_loads: false,
        };
        LoadingBuilder { cache: self, loader, options, boxing: PhantomData }
    }
}

impl<K, V, L, S, B> LoadingBuilder<K, V, L, S, B> {
    /// Reloads a value when it is asked for at this age or later. Until that is done, readers get
    /// the value that is there. If the loader no longer finds the key, the value is removed. A reload
    /// starts a new lifetime, but is not a hit: the value's idle time runs on.
    ///
    /// No second refresh starts while one is under way, so give the loader a timeout. If the value
    /// expires or is evicted meanwhile, callers wait for the reload. The reload is given up after a
    /// grace period: about the value's lifetime, and a minute at most. The next caller then starts
    /// a new load, which the waiters share. The period counts from the value's expiry, or from the
    /// start of the reload if the value was evicted sooner.
    pub fn refresh_after(mut self, age: Duration) -> Self {
        self.cache.settings.expiry.refresh_after = Some(nanos(age));
        self
    }

    /// How long to wait after a failed refresh, during which the old value is served unless it
    /// expires. It doubles with each failure in a row, up to 64 times this. The default is a second.
    pub fn refresh_backoff(mut self, wait: Duration) -> Self {
        self.options.refresh_backoff = nanos(wait);
        self
    }

    /// Runs refreshes elsewhere: `|refresh| drop(tokio::spawn(refresh))`, say, or
    /// `|refresh| pool.execute(|| refresh.run())`.
    ///
    /// Without a spawner, the caller who finds a refresh due does it. That caller gets the new
    /// value, or the old one if the refresh fails.
    ///
    /// A running [`Refresh`] may call the spawner too: if the loader has no `load_many`, the job
    /// for a batch hands over one job for each key.
    pub fn spawner(mut self, spawn: impl Fn(Refresh) + Send + Sync + 'static) -> Self {
        self.options.spawner = Some(Box::new(spawn));
        self
    }

    /// Runs the loads of missing keys on the [spawner](Self::spawner), so that a load outlives the
    /// callers who wait for it. By default the first caller's own future does the loading, and a
    /// timeout around that call cancels the load: if the source is slower than the callers' timeout,
    /// no load ever ends.
    ///
    /// No caller then cancels a load that hangs, so give the loader a timeout of its own. If the
    /// spawner drops a load, or the loader panics there, a caller who still waits loads the key
    /// itself. A loader that asks the cache for other keys waits for further jobs, so the spawner
    /// must be able to run those meanwhile. A manual `refresh` still runs in its caller.
    ///
    /// ```
    /// use sharded_arc::ShardedArc;
    /// use std::time::Duration;
    /// use tokio::time::{sleep, timeout};
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() {
    /// let slow = |id: u64| async move {
    ///     sleep(Duration::from_secs(3)).await;
    ///     std::io::Result::Ok(Some(id))
    /// };
    /// let cache = ShardedArc::builder(100)
    ///     .loader(slow)
    ///     .spawner(|load| drop(tokio::spawn(load)))
    ///     .detach_loads(true)
    ///     .build_async();
    ///
    /// let ask = || timeout(Duration::from_secs(2), cache.get(&7));
    /// assert!(ask().await.is_err());
    /// assert!(ask().await.is_ok());
    /// assert_eq!(cache.stats().loads, 1);
    /// # }
    /// ```
    ///
    /// # Panics
    /// Building the cache panics if this is set and there is no spawner.
    pub fn detach_loads(mut self, detach: bool) -> Self {
        self.options.detach_loads = detach;
        self
    }

    /// Answers a key with its load's error for this long, without asking the loader again.
    ///
    /// Writing, removing or clearing the key forgets the error. A failed refresh is not remembered:
    /// see [`refresh_backoff`](Self::refresh_backoff).
    ///
    /// Remembered errors and absences take none of the capacity. The cache keeps 65,536 at most,
    /// split evenly between its shards. A full shard forgets its oldest error or its oldest absence,
    /// whichever kind it has more of.
    pub fn remember_failures(mut self, duration: Duration) -> Self {
        self.options.remember_failures = Some(nanos(duration));
        self
    }

    /// Like [`remember_failures`](Self::remember_failures), for keys that the loader did not find.
    pub fn remember_not_found(mut self, duration: Duration) -> Self {
        self.options.remember_not_found = Some(nanos(duration));
        self
    }

    pub(crate) fn map_loader<M, C>(self, f: impl FnOnce(L) -> M) -> LoadingBuilder<K, V, M, S, C> {
        let Self { cache, loader, options, .. } = self;
        LoadingBuilder { cache, loader: f(loader), options, boxing: PhantomData }
    }

    fn into_engine<M>(self, blocks: bool, adapt: impl FnOnce(L) -> M) -> Engine<K, V, M, S> {
        assert!(
            !self.options.detach_loads || self.options.spawner.is_some(),
            "detach_loads(true) needs a spawner to run the loads on: add one to the builder, such \
             as .spawner(|load| drop(tokio::spawn(load)))"
        );
        let (cache, loader) = (Arc::new(self.cache.build()), adapt(self.loader));
        Engine { source: Arc::new(Source { cache, loader, blocks, options: self.options }) }
    }
}

impl<K, V, L, S> LoadingBuilder<K, V, L, S> {
    /// Keeps the loader's type out of the cache's, so that a cache whose loader is a closure can be
    /// named in a struct. `build` then gives a [`BoxedLoadingCache`](crate::BoxedLoadingCache), and
    /// `build_async` a [`BoxedAsyncLoadingCache`](crate::BoxedAsyncLoadingCache). Hits cost the same.
    ///
    /// ```
    /// use sharded_arc::{BoxedAsyncLoadingCache, BoxedLoadingCache, ShardedArc};
    /// use std::io;
    ///
    /// struct App {
    ///     lengths: BoxedLoadingCache<String, usize, io::Error>,
    ///     users: BoxedAsyncLoadingCache<u64, String, io::Error>,
    /// }
    ///
    /// let length = |text: &String| Ok(Some(text.len()));
    /// let user = |id: u64| async move { Ok(Some(format!("user {id}"))) };
    /// let app = App {
    ///     lengths: ShardedArc::builder(100).loader(length).boxed().build(),
    ///     users: ShardedArc::builder(100).loader(user).boxed().build_async(),
    /// };
    /// assert_eq!(app.lengths.get("four").unwrap(), Some(4));
    /// ```
    pub fn boxed(self) -> LoadingBuilder<K, V, L, S, Boxed> {
        self.map_loader(|loader| loader)
    }
}

// Each of these is one method for both markers: with two, the path `LoadingBuilder::build` would be
// ambiguous. The compiler quotes the bound on `build`, with its comment. For a closure that takes
// the wrong argument, that is the only hint that it shows.
impl<K, V, L, S, B> LoadingBuilder<K, V, L, S, B> {
    /// Makes a cache for threads: a `LoadingCache<K, V, L, S>`, or after [`boxed`](Self::boxed) a
    /// [`BoxedLoadingCache`](crate::BoxedLoadingCache).
    pub fn build(self) -> LoadingCache<K, V, B::Stored, S>
    where
        L: Loader<K, V>, // For an async loader, call `build_async`.
        B: StoreLoader<K, V, L>,
    {
        LoadingCache { engine: self.into_engine(true, |loader| Blocking(B::store(loader))) }
    }

    /// Makes a cache for tasks: an `AsyncLoadingCache<K, V, L, S>`, or after [`boxed`](Self::boxed)
    /// a [`BoxedAsyncLoadingCache`](crate::BoxedAsyncLoadingCache).
    pub fn build_async(self) -> AsyncLoadingCache<K, V, B::Stored, S>
    where
        K: Clone + Send + Sync,
        V: Send,
        L: AsyncLoader<K, V>,
        B: StoreAsyncLoader<K, V, L>,
    {
        AsyncLoadingCache { engine: self.into_engine(false, B::store) }
    }
}

impl<K, V, L, S, B> fmt::Debug for LoadingBuilder<K, V, L, S, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LoadingBuilder").field("cache", &self.cache).finish_non_exhaustive()
    }
}
