use std::convert::Infallible;
use std::time::{Duration, Instant};

use sharded_arc::ShardedArc;
use sharded_arc_redis::{NearCache, NearCacheBuilder, Utf8};

use crate::support::{PATIENCE, Redis};

pub type Texts = NearCache<String, String>;

/// For the tests that wait for a timeout, and the bound on staleness that it gives.
pub const TIMEOUT: Duration = Duration::from_secs(2);
pub const BOUND: Duration = Duration::from_secs(3);

pub const HOUR: Duration = Duration::from_secs(3600);

/// The commands that the manual says a user needs.
pub const PERMISSIONS: &str =
    "+get +pttl +strlen +set +del +eval +pexpire +ping +select +client|tracking";

pub fn builder(url: &str) -> NearCacheBuilder<String, String> {
    NearCache::builder(url, ShardedArc::builder(10_000), Utf8).timeout(PATIENCE)
}

pub async fn connect(url: &str) -> Texts {
    builder(url).connect().await.unwrap()
}

/// Reads `key`, which must have `value` and be cached afterwards.
pub async fn warm(near: &Texts, key: &str, value: &str) {
    assert_eq!(near.get(key).await.unwrap().as_deref(), Some(value));
    assert!(near.cache().contains_key(key), "{key} is not cached");
}

pub fn numbered(prefix: &str, count: usize) -> Vec<String> {
    (0..count).map(|number| format!("{prefix}{number}")).collect()
}

/// Gives each key its own name as its value.
pub fn fill(redis: &Redis, keys: &[String]) {
    redis
        .run(&keys.iter().fold("MSET".to_owned(), |command, key| format!("{command} {key} {key}")));
}

/// `eventually`, for a condition that has to be awaited.
pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds().await {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

/// Reads `key` until it has `value` and is cached.
pub async fn await_cached(near: &Texts, key: &str, value: &str) {
    until(&format!("{key} is cached as {value}"), async || {
        near.get(key).await.is_ok() && near.cache().peek(key).as_deref() == Some(value)
    })
    .await;
}

/// A loader that gives `value`.
pub async fn loaded(value: &str) -> Result<String, Infallible> {
    Ok(value.to_owned())
}

/// Makes every call, on keys that begin with `app:`, and checks that `other` follows.
pub async fn use_every_call(near: &Texts, other: &Texts) {
    until("both are connected", async || near.is_connected() && other.is_connected()).await;
    near.health().await.unwrap();
    let keys = numbered("app:", 40);
    for key in &keys {
        near.set_with_ttl(key, key, HOUR).await.unwrap();
    }
    let values = other.get_many(numbered("app:", 50)).await.unwrap();
    assert_eq!(values, keys.iter().map(|key| (key.clone(), key.clone())).collect());
    assert_eq!(other.cache().len(), keys.len());

    other.cache().insert(keys[0].clone(), "restored".to_owned());
    other.revalidate().await.unwrap();
    assert_eq!(other.get(&keys[0]).await.unwrap().as_ref(), Some(&keys[0]));
    for key in &keys {
        near.set(key, &"new".to_owned()).await.unwrap();
        await_cached(other, key, "new").await;
        assert!(near.delete(key).await.unwrap());
        until("the deletion shows", async || other.get(key).await.unwrap().is_none()).await;
        assert_eq!(near.get_or_load(key, HOUR, loaded("loaded")).await.unwrap(), "loaded");
        await_cached(other, key, "loaded").await;
    }
}
