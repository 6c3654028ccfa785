//! The cache, in front of whichever origin the flags choose.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use sharded_arc::ShardedArc;
use sharded_arc_redis::{Error, NearCache, Raw};

use crate::built_in::BuiltIn;
use crate::options::Options;

pub type Cache = ShardedArc<Bytes, Bytes>;

/// An allowance for an entry's bookkeeping and allocations, so that tiny entries are not free.
const ENTRY_OVERHEAD: usize = 200;

const ORIGIN_READS: &str = "arc_server_origin_reads_total";
const ORIGIN_UP: &str = "arc_server_origin_up";

/// Clones are handles to the same store.
#[derive(Clone)]
pub enum Store {
    BuiltIn(BuiltIn),
    Redis(NearCache<Bytes, Bytes>),
}

impl Store {
    /// Connects to the origin, or keeps trying in the background. Fails only on wrong settings.
    pub async fn open(options: &Options) -> Result<Self> {
        let cache = Cache::builder(options.capacity.as_u64())
            .weigher(|key, value| (key.len() + value.len() + ENTRY_OVERHEAD) as u64);
        let Options { redis, redis_cluster, redis_sentinel, .. } = options;
        let is_for_sentinel =
            options.redis_primary.is_some() || options.redis_primary_login.is_some();
        ensure!(
            !is_for_sentinel || !redis_sentinel.is_empty(),
            "--redis-primary and --redis-primary-login need --redis-sentinel"
        );
        // Said here, so that it does not depend on the features that other packages turn on.
        let is_tls = |url: &String| url.starts_with("rediss:") || url.starts_with("valkeys:");
        let is_tls = redis.iter().chain(redis_cluster).chain(redis_sentinel).any(is_tls);
        ensure!(!is_tls, "the Redis URL asks for TLS, which this server does not have");

        let mut near = match (redis, &options.redis_primary) {
            (Some(url), _) => NearCache::builder(url, cache, Raw),
            (_, Some(name)) => NearCache::sentinel(redis_sentinel, name, cache, Raw),
            _ if !redis_cluster.is_empty() => NearCache::cluster(redis_cluster, cache, Raw),
            _ => {
                let cache = cache.time_to_live(options.ttl);
                return Ok(Self::BuiltIn(BuiltIn::new(cache, options.origin_delay)));
            }
        };
        if let Some(login) = &options.redis_primary_login {
            // Not checked by the parser, whose message would quote the password.
            let (user, password) = login
                .split_once(':')
                .context("--redis-primary-login must be USER:PASSWORD or :PASSWORD")?;
            near = near.primary_login(if user.is_empty() { "default" } else { user }, password);
        }
        let near = near
            .time_to_live(options.ttl)
            .timeout(options.redis_timeout)
            .on_event(|event| log!("{event}"));
        Ok(Self::Redis(near.connect().await?))
    }

    pub fn cache(&self) -> &Arc<Cache> {
        match self {
            Self::BuiltIn(pages) => pages.cache(),
            Self::Redis(near) => near.cache(),
        }
    }

    pub fn redis(&self) -> Option<&NearCache<Bytes, Bytes>> {
        match self {
            Self::BuiltIn(_) => None,
            Self::Redis(near) => Some(near),
        }
    }

    pub async fn get(&self, key: &Bytes) -> Result<Option<Bytes>, Error> {
        match self {
            Self::BuiltIn(pages) => Ok(pages.get(key).await),
            Self::Redis(near) => near.get(key).await,
        }
    }

    pub async fn health(&self) -> Result<(), Error> {
        match self {
            Self::BuiltIn(_) => Ok(()),
            Self::Redis(near) => near.health().await,
        }
    }

    /// Drops each entry that the origin does not confirm, and says how many stay.
    pub async fn revalidate(&self) -> Result<usize, Error> {
        match self {
            Self::BuiltIn(pages) => Ok(pages.revalidate()),
            Self::Redis(near) => near.revalidate().await,
        }
    }

    /// The cache's series and the server's own, in Prometheus's text format.
    pub fn metrics(&self) -> String {
        let (reads, is_up) = match self {
            Self::BuiltIn(pages) => (pages.reads(), true),
            Self::Redis(near) => (near.reads(), near.is_connected()),
        };
        format!(
            "{cache}\
             # HELP {ORIGIN_READS} Reads that misses have asked of the origin.\n\
             # TYPE {ORIGIN_READS} counter\n\
             {ORIGIN_READS} {reads}\n\
             # HELP {ORIGIN_UP} 1 while the origin is connected and values are being cached.\n\
             # TYPE {ORIGIN_UP} gauge\n\
             {ORIGIN_UP} {up}\n",
            cache = self.cache().prometheus_text("server"),
            up = u8::from(is_up),
        )
    }
}
