//! The latency of a near hit, beside a round trip to a Redis that this starts on loopback.
//! With their features, it measures Sentinel and Cluster too.
//!
//! One task on a current-thread runtime makes one call at a time, and times each.

#[path = "../tests/support/mod.rs"]
mod support;

use std::hint::black_box;
use std::time::{Duration, Instant};

use bytes::Bytes;
use sharded_arc::ShardedArc;
use sharded_arc_redis::{NearCache, NearCacheBuilder, Raw};

use crate::support::{PATIENCE, Redis};

const KEYS: usize = 10_000;
const VALUE_BYTES: usize = 100;
/// Each measurement goes through the keys this often, after one pass that warms up.
const PASSES: usize = 5;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("{KEYS} keys, values of {VALUE_BYTES} bytes, {} calls a row\n", KEYS * PASSES);
    println!("| Call | Median, ns | 99th percentile, ns |\n|---|---|---|");
    let keys: Vec<_> = (0..KEYS).map(|number| format!("user:{number}")).collect();
    let local = || ShardedArc::builder(KEYS as u64);

    #[cfg(feature = "sentinel")]
    {
        let fleet = support::Sentinels::start();
        measure_near("Sentinel", NearCache::sentinel(fleet.urls(), "main", local(), Raw), &keys)
            .await?;
    }
    #[cfg(feature = "cluster")]
    {
        let cluster = support::Cluster::start();
        measure_near("Cluster", NearCache::cluster(cluster.urls(), local(), Raw), &keys).await?;
    }
    let redis = Redis::start();
    measure_near("one server", NearCache::builder(&redis.url(), local(), Raw), &keys).await?;

    let config = redis::AsyncConnectionConfig::new().set_response_timeout(Some(PATIENCE));
    let client = redis::Client::open(redis.url())?;
    let mut plain = client.get_multiplexed_async_connection_with_config(&config).await?;
    let round_trip = async |key: &str| {
        let value: Vec<u8> = redis::cmd("GET").arg(key).query_async(&mut plain).await.unwrap();
        assert_eq!(value.len(), VALUE_BYTES);
    };
    measure("`GET` with the `redis` crate", &keys, || (), round_trip).await;
    measure("Reading the clock, which each row includes", &keys, || (), async |_| ()).await;
    Ok(())
}

async fn measure_near(
    topology: &str,
    near: NearCacheBuilder<String, Bytes>,
    keys: &[String],
) -> Result<(), sharded_arc_redis::Error> {
    let near = near.timeout(PATIENCE).connect().await?;
    let value = Bytes::from_static(&[b'x'; VALUE_BYTES]);
    for key in keys {
        // With a lifetime, so that a hit has a deadline to check.
        near.set_with_ttl(key, &value, Duration::from_secs(3600)).await?;
    }
    let get = async |key: &str| assert!(black_box(near.get(key).await.unwrap()).is_some());

    measure(&format!("Near miss, {topology}"), keys, || near.cache().clear(), get).await;
    let reads = near.reads();
    assert_eq!(reads, (KEYS * (PASSES + 1)) as u64, "every call was to miss");
    measure(&format!("Near hit, {topology}"), keys, || (), get).await;
    assert_eq!(near.reads(), reads, "every call was to hit");
    Ok(())
}

async fn measure(name: &str, keys: &[String], reset: impl Fn(), mut call: impl AsyncFnMut(&str)) {
    let mut nanos = Vec::with_capacity(keys.len() * (PASSES + 1));
    for _ in 0..=PASSES {
        reset();
        for key in keys {
            let start = Instant::now();
            call(key).await;
            nanos.push(start.elapsed().as_nanos());
        }
    }
    let warm = &mut nanos[keys.len()..];
    warm.sort_unstable();
    println!("| {name} | {} | {} |", warm[warm.len() / 2], warm[warm.len() * 99 / 100]);
}
