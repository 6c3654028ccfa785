//! Choosing a near cache's settings.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;
use std::{error, fmt};

use sharded_arc::{Builder, Codec, DefaultHashBuilder, ShardedArc};

use crate::backend::{Backend, Topology};
use crate::cache::NearCache;
use crate::context::{Context, Invalidation, OnEvent};
use crate::endpoint::Settings;
use crate::error::Error;
use crate::event::Event;
use crate::key::Key;
use crate::reader::Reader;
use crate::source::{AnyCodec, Loader, Source};
use crate::turns::Turns;

/// Longer than any use needs, and short enough for Redis and for timers.
const LONGEST_LEASE: Duration = Duration::from_secs(24 * 60 * 60);

/// The settings of a near cache, from [`NearCache::builder`].
#[must_use = "a builder does nothing until it connects"]
pub struct NearCacheBuilder<K, V, S = DefaultHashBuilder> {
    cache: Builder<K, V, S>,
    codec: Box<dyn AnyCodec<V>>,
    topology: Topology,
    settings: Settings,
    remember_not_found: Option<Duration>,
    load_lease: Duration,
    on_event: OnEvent,
}

impl<K, V, S> NearCache<K, V, S> {
    /// Begins a near cache for the Redis at `url`, such as `redis://user:password@host:6379/0`.
    ///
    /// `cache` gives the local capacity, weigher, lifetimes, policy and listeners. Values are decoded
    /// once, when they are read from Redis, and each hit clones one.
    pub fn builder<C>(url: &str, cache: Builder<K, V, S>, codec: C) -> NearCacheBuilder<K, V, S>
    where
        C: Codec<V, Error: Into<Box<dyn error::Error + Send + Sync>>> + Send + Sync + 'static,
    {
        NearCacheBuilder::new(Topology::Standalone(url.to_owned()), cache, Box::new(codec))
    }

    /// As [`builder`](Self::builder), for the primary that the Sentinels at `urls` call `name`.
    /// The cache follows it through failovers. Needs the `sentinel` feature.
    ///
    /// List every Sentinel: the cache serves only while half of those listed name its primary. The
    /// primary is reached with the first URL's scheme, database and login, unless
    /// [`primary_login`](NearCacheBuilder::primary_login) gives it another.
    ///
    /// ```no_run
    /// # use sharded_arc_redis::{Error, NearCache, Utf8};
    /// # async fn example(local: sharded_arc::Builder<String, String>) -> Result<(), Error> {
    /// let sentinels = ["redis://one:26379", "redis://two:26379", "redis://three:26379"];
    /// let near = NearCache::sentinel(sentinels, "mymaster", local, Utf8).connect().await?;
    /// # Ok(())
    /// # }
    /// ```
    #[cfg(feature = "sentinel")]
    pub fn sentinel<C>(
        urls: impl IntoIterator<Item = impl AsRef<str>>,
        name: &str,
        cache: Builder<K, V, S>,
        codec: C,
    ) -> NearCacheBuilder<K, V, S>
    where
        C: Codec<V, Error: Into<Box<dyn error::Error + Send + Sync>>> + Send + Sync + 'static,
    {
        let urls = urls.into_iter().map(|url| url.as_ref().to_owned()).collect();
        let topology = Topology::Sentinel { urls, name: name.to_owned() };
        NearCacheBuilder::new(topology, cache, Box::new(codec))
    }

    /// As [`builder`](Self::builder), for the Redis Cluster that has nodes at `urls`. The cache
    /// follows its failovers, and the slots that move. Needs the `cluster` feature.
    ///
    /// One node that answers is enough. The others are reached with the first URL's scheme and login.
    ///
    /// ```no_run
    /// # use sharded_arc_redis::{Error, NearCache, Utf8};
    /// # async fn example(local: sharded_arc::Builder<String, String>) -> Result<(), Error> {
    /// let near = NearCache::cluster(["redis://one", "redis://two"], local, Utf8).connect().await?;
    /// # Ok(())
    /// # }
    /// ```
    #[cfg(feature = "cluster")]
    pub fn cluster<C>(
        urls: impl IntoIterator<Item = impl AsRef<str>>,
        cache: Builder<K, V, S>,
        codec: C,
    ) -> NearCacheBuilder<K, V, S>
    where
        C: Codec<V, Error: Into<Box<dyn error::Error + Send + Sync>>> + Send + Sync + 'static,
    {
        let urls = urls.into_iter().map(|url| url.as_ref().to_owned()).collect();
        NearCacheBuilder::new(Topology::Cluster(urls), cache, Box::new(codec))
    }
}

impl<K, V, S> NearCacheBuilder<K, V, S> {
    fn new(topology: Topology, cache: Builder<K, V, S>, codec: Box<dyn AnyCodec<V>>) -> Self {
        Self {
            cache,
            codec,
            topology,
            settings: Settings {
                timeout: Duration::from_secs(2),
                #[cfg(feature = "tls")]
                certificates: None,
                #[cfg(feature = "sentinel")]
                primary_login: None,
            },
            remember_not_found: None,
            load_lease: Duration::from_secs(10),
            on_event: Box::new(|_| ()),
        }
    }

    /// Sets the local cache's [`time_to_live`](Builder::time_to_live): how long a value stays in
    /// memory, unless `expire_after` gives it a lifetime. A shorter lifetime in Redis always wins.
    pub fn time_to_live(mut self, lifetime: Duration) -> Self {
        self.cache = self.cache.time_to_live(lifetime);
        self
    }

    /// How long Redis gets to accept a connection, or to answer a command or a heartbeat. The
    /// default is 2 seconds.
    ///
    /// It also sets the [bound on staleness](NearCache).
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings.timeout = timeout;
        self
    }

    /// Remembers that a key is absent until it is written, and for `duration` at most.
    /// `Duration::MAX` is no limit.
    ///
    /// Absences take none of the capacity, and the cache keeps 65,536 at most. But each takes a place
    /// in Redis's tracking table, so do not set this if strangers choose the keys.
    pub fn remember_not_found(mut self, duration: Duration) -> Self {
        self.remember_not_found = Some(duration);
        self
    }

    /// How long [`get_or_load`](NearCache::get_or_load) waits for a loader whose process has died or
    /// frozen. The default is 10 seconds, and the most is a day.
    ///
    /// A load may take longer than this, as a live caller renews its lease.
    pub fn load_lease(mut self, lease: Duration) -> Self {
        self.load_lease = lease;
        self
    }

    /// Logs in to the primary as `user`, which is `"default"` for a plain password. The login in the
    /// URLs is then for the Sentinels alone. Only for [`NearCache::sentinel`].
    #[cfg(feature = "sentinel")]
    pub fn primary_login(mut self, user: impl Into<String>, password: impl Into<String>) -> Self {
        self.settings.primary_login = Some((user.into(), password.into()));
        self
    }

    /// Calls `listener` when the connection is made or lost, or cannot be made. It must not block.
    pub fn on_event(mut self, listener: impl Fn(Event<'_>) + Send + Sync + 'static) -> Self {
        self.on_event = Box::new(listener);
        self
    }

    /// Trusts the certificates in `pem` in place of the system's. Needs the `tls` feature, and a
    /// `rediss://` URL.
    #[cfg(feature = "tls")]
    pub fn root_certificates(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.certificates().root_cert = Some(pem.into());
        self
    }

    /// Presents this certificate chain and its private key, both in PEM, to a Redis that asks for
    /// them. Needs the `tls` feature, and a `rediss://` URL.
    #[cfg(feature = "tls")]
    pub fn client_certificate(
        mut self,
        chain: impl Into<Vec<u8>>,
        key: impl Into<Vec<u8>>,
    ) -> Self {
        self.certificates().client_tls =
            Some(redis::ClientTlsConfig { client_cert: chain.into(), client_key: key.into() });
        self
    }

    #[cfg(feature = "tls")]
    fn certificates(&mut self) -> &mut redis::TlsCertificates {
        let none = redis::TlsCertificates { client_tls: None, root_cert: None };
        self.settings.certificates.get_or_insert(none)
    }

    /// Makes the cache and connects it, on the current tokio runtime.
    ///
    /// A Redis that cannot be reached is no error: the cache starts disconnected and keeps trying.
    /// Call [`NearCache::health`] next if your service should not start without Redis.
    ///
    /// # Errors
    /// [`Error::Setup`], if retrying cannot help: a bad URL or a rejected login, say.
    pub async fn connect(self) -> Result<NearCache<K, V, S>, Error>
    where
        K: Key,
        V: Send + Sync + 'static,
        S: BuildHasher + Send + Sync + 'static,
    {
        self.validate()?;
        let context = Arc::new(Context::new(self.settings.timeout, self.on_event));
        let (backend, supervision) =
            Backend::connect(self.topology, &self.settings, &context).await?;
        let source = Arc::new(Source {
            backend: Arc::new(backend),
            context,
            reader: Reader::new(self.remember_not_found.is_some()),
            codec: self.codec,
            reads: 0.into(),
            turns: Turns::default(),
            load_lease: self.load_lease,
        });
        let entries = self.cache.loader(Loader(Arc::clone(&source)));
        let mut entries = entries.spawner(|load| drop(tokio::spawn(load))).detach_loads(true);
        if let Some(duration) = self.remember_not_found {
            entries = entries.remember_not_found(duration);
        }
        let entries = entries.build_async();
        let cache = Arc::clone(entries.cache());
        source.context.attach(move |what| invalidate(&cache, what));
        Ok(NearCache { entries, source, supervision: Arc::new(supervision) })
    }

    fn validate(&self) -> Result<(), Error> {
        let fault = match &self.topology {
            _ if self.settings.timeout.is_zero() => "the Redis timeout must be more than zero",
            _ if self.load_lease.is_zero() || self.load_lease > LONGEST_LEASE => {
                "the load lease must be more than zero, and a day at most"
            }
            #[cfg(feature = "sentinel")]
            Topology::Sentinel { .. } => return Ok(()),
            #[cfg(feature = "sentinel")]
            _ if self.settings.primary_login.is_some() => "`primary_login` is only for Sentinel",
            _ => return Ok(()),
        };
        Err(Error::Setup(fault.to_owned()))
    }
}

fn invalidate<K: Key, V, S: BuildHasher>(cache: &ShardedArc<K, V, S>, what: Invalidation<'_>) {
    match what {
        Invalidation::Key(name) => {
            if let Some(key) = K::from_name(name) {
                cache.invalidate(&key);
            }
        }
        #[cfg(feature = "cluster")]
        Invalidation::Matching(matches) => {
            let matches = |key: &K| matches(&key.name());
            // A listener that panics ends the walk, and what it left must not be served.
            let walk = std::panic::AssertUnwindSafe(|| cache.invalidate_keys_if(matches));
            if std::panic::catch_unwind(walk).is_err() {
                cache.clear();
            }
        }
        Invalidation::All => cache.clear(),
    }
}

impl<K, V, S> fmt::Debug for NearCacheBuilder<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NearCacheBuilder")
            .field("cache", &self.cache)
            .field("timeout", &self.settings.timeout)
            .finish_non_exhaustive()
    }
}
