//! Choosing a near cache's settings.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;
use std::{error, fmt};

use sharded_arc::{Builder, Codec, DefaultHashBuilder};

use crate::cache::NearCache;
use crate::endpoint::{Endpoint, Settings};
use crate::error::Error;
use crate::event::Event;
use crate::key::Key;
use crate::link::{Link, OnEvent};
use crate::session::Invalidation;
use crate::source::{AnyCodec, Loader, Source};

/// The settings of a near cache, from [`NearCache::builder`].
#[must_use = "a builder does nothing until it connects"]
pub struct NearCacheBuilder<K, V, S = DefaultHashBuilder> {
    cache: Builder<K, V, S>,
    codec: Box<dyn AnyCodec<V>>,
    settings: Settings,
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
        let settings = Settings {
            url: url.to_owned(),
            timeout: Duration::from_secs(2),
            #[cfg(feature = "tls")]
            certificates: None,
        };
        NearCacheBuilder { cache, codec: Box::new(codec), settings, on_event: Box::new(|_| ()) }
    }
}

impl<K, V, S> NearCacheBuilder<K, V, S> {
    /// Sets the local cache's [`time_to_live`](Builder::time_to_live): how long a value stays in
    /// memory, unless `expire_after` gives it a lifetime. A shorter lifetime in Redis always wins.
    pub fn time_to_live(mut self, lifetime: Duration) -> Self {
        self.cache = self.cache.time_to_live(lifetime);
        self
    }

    /// How long Redis gets to accept a connection, or to answer a command or a heartbeat. The
    /// default is 2 seconds.
    ///
    /// A heartbeat goes out every second, so on a connection that has gone silent, hits may be stale
    /// for a second more than this.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings.timeout = timeout;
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
        let endpoint = Endpoint::new(&self.settings)?;
        let link = Arc::new(Link::new());
        let source =
            Arc::new(Source { link: Arc::clone(&link), codec: self.codec, reads: 0.into() });
        let entries = self.cache.loader(Loader(Arc::clone(&source))).build_async();

        let cache = Arc::clone(entries.cache());
        let invalidate = move |what: Invalidation<'_>| match what {
            Invalidation::Key(name) => {
                if let Some(key) = K::from_name(name) {
                    cache.invalidate(&key);
                }
            }
            Invalidation::All => cache.clear(),
        };
        let supervision = link.start(endpoint, invalidate, self.on_event).await?;
        Ok(NearCache { entries, source, _supervision: Arc::new(supervision) })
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
