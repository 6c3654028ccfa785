//! One load of a key across all instances.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::time::Duration;

use sharded_arc::Equivalent;
use tokio::time::sleep;

use crate::cache::{NearCache, Written};
use crate::error::{Error, LoadError};
use crate::key::Key;
use crate::lease::Lease;

/// The pause between a waiter's questions doubles from the first of these to the second.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// How a wait for somebody else's load ends.
enum Waited<V> {
    Value(V),
    Lease(Lease),
}

impl<K, V, S> NearCache<K, V, S>
where
    K: Key,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    /// Returns the key's value from memory or from Redis, or else runs `load` and stores what that
    /// gives in Redis for `ttl`. `Duration::MAX` is for ever.
    ///
    /// Of all the callers that miss the key, in any process, one runs its `load` and the others
    /// wait for the value. If that one fails or is cancelled, another takes over at once. If its
    /// process dies, another does within the [`load_lease`](crate::NearCacheBuilder::load_lease).
    ///
    /// A [`set`](Self::set) or a [`delete`](Self::delete) through any near cache during the load
    /// wins, and the loaded value is not stored. After a `set`, this call returns the value that
    /// was set. After a `delete`, or if Redis is lost during the load, it returns the loaded value.
    ///
    /// ```
    /// use sharded_arc_redis::{LoadError, NearCache};
    /// use std::{io, time::Duration};
    /// # async fn query(_: &str) -> io::Result<String> { Ok(String::new()) }
    ///
    /// async fn name(near: &NearCache<String, String>, key: &str) -> io::Result<String> {
    ///     match near.get_or_load(key, Duration::from_secs(600), query(key)).await {
    ///         Ok(name) => Ok(name),
    ///         Err(LoadError::Loader(error)) => Err(error),
    ///         Err(LoadError::Cache(_)) => query(key).await,
    ///     }
    /// }
    /// ```
    ///
    /// # Errors
    /// [`LoadError::Loader`] if this caller's `load` fails. [`LoadError::Cache`] as for
    /// [`get`](Self::get) and [`set_with_ttl`](Self::set_with_ttl).
    pub async fn get_or_load<Q, E>(
        &self,
        key: &Q,
        ttl: Duration,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<V, LoadError<E>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + Sync + ?Sized,
    {
        if ttl.is_zero() {
            return Err(Error::Refused("invalid expire time: it is zero".to_owned()).into());
        }
        match self.get(key).await? {
            Some(value) => Ok(value),
            // Boxed, so that a hit does not carry the state of a load.
            None => Box::pin(self.load_absent(key.to_owned(), ttl, load)).await,
        }
    }

    async fn load_absent<E>(
        &self,
        key: K,
        ttl: Duration,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<V, LoadError<E>> {
        let name = key.name();
        let lease = match self.source.turns.take(&name, self.wait(&key, &name)).await? {
            Waited::Value(value) => return Ok(value),
            Waited::Lease(lease) => lease,
        };
        // The lease is renewed here and not by a task, so that it ends if this future stalls.
        let value = tokio::select! {
            loaded = load => loaded.map_err(LoadError::Loader)?,
            never = lease.keep() => match never {},
        };
        let bytes = self.source.codec.encode(&value)?;
        let stored = {
            let _written = Written(self.cache(), &key);
            lease.store(&name, &bytes, ttl).await
        };
        match stored {
            Ok(true) => Ok(value),
            Ok(false) => Ok(self.read_afresh(&key).await.ok().flatten().unwrap_or(value)),
            // An error would only send the caller to its database a second time.
            Err(error) if error.is_outage() => Ok(value),
            Err(error) => Err(error.into()),
        }
    }

    /// Asks Redis until it has the value or gives us the lease.
    async fn wait(&self, key: &K, name: &[u8]) -> Result<Waited<V>, Error> {
        // The caller before us may have read it.
        self.admit().await?;
        if let Some(value) = self.cache().peek(key) {
            return Ok(Waited::Value(value));
        }
        let (backend, term) = (&self.source.backend, self.source.load_lease);
        let mut pause = FIRST_PAUSE;
        loop {
            let lease = Lease::take(backend, &self.supervision, name, term).await?;
            // Even with the lease, as it may be free because a load has just ended.
            match (self.read_afresh(key).await?, lease) {
                (Some(value), _) => return Ok(Waited::Value(value)),
                (None, Some(lease)) => return Ok(Waited::Lease(lease)),
                (None, None) => sleep(pause).await,
            }
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    /// Reads from Redis, ignoring a remembered absence and any read in flight. It counts no miss.
    async fn read_afresh(&self, key: &K) -> Result<Option<V>, Error> {
        self.admit().await?;
        self.entries.refresh(key).await.map_err(Arc::unwrap_or_clone)
    }
}
