//! A primary that Sentinels watch.

use std::sync::mpsc;

use sharded_arc::ShardedArc;
use sharded_arc_redis::{Error, NearCache, NearCacheBuilder, Utf8};

use crate::common::{BOUND, TIMEOUT, await_cached, until, use_every_call};
use crate::support::{PATIENCE, Redis, Relay, Sentinels, eventually};

pub fn builder(urls: impl IntoIterator<Item = String>) -> NearCacheBuilder<String, String> {
    NearCache::sentinel(urls, "main", ShardedArc::builder(10_000), Utf8).timeout(PATIENCE)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn after_a_planned_failover_the_old_primarys_values_are_not_served() {
    let fleet = Sentinels::start();
    let (log, lines) = mpsc::channel();
    let near = builder(fleet.urls())
        .timeout(TIMEOUT)
        .on_event(move |event| drop(log.send(event.to_string())));
    let near = near.connect().await.unwrap();
    fleet.primary().run("SET key old");
    await_cached(&near, "key", "old").await;

    fleet.fail_over();
    fleet.primary().run("SET key new");
    tokio::time::sleep(BOUND).await;
    assert_ne!(near.get("key").await.ok().flatten().as_deref(), Some("old"));
    await_cached(&near, "key", "new").await;
    near.set("key", &"ours".to_owned()).await.unwrap();
    assert_eq!(fleet.primary().query::<String>("GET key"), "ours");
    let lines = Vec::from_iter(lines.try_iter());
    assert!(lines.iter().any(|line| line.starts_with("lost Redis")), "{lines:?}");
    assert_eq!(lines.last(), Some(&format!("tracking Redis at {}", fleet.primary().address())));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn every_call_works_at_the_new_primary_when_the_old_one_is_killed() {
    let mut fleet = Sentinels::start();
    let connect = async || builder(fleet.urls()).connect().await.unwrap();
    let (near, other) = (connect().await, connect().await);
    fleet.primary().run("SET key old");
    await_cached(&other, "key", "old").await;

    fleet.kill_primary();
    fleet.primary().run("SET key new");
    await_cached(&other, "key", "new").await;
    other.cache().clear();
    use_every_call(&near, &other).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn it_serves_while_half_of_the_sentinels_answer() {
    let mut fleet = Sentinels::start();
    fleet.primary().run("SET key value");
    let near = builder(fleet.urls()).timeout(TIMEOUT).connect().await.unwrap();
    await_cached(&near, "key", "value").await;

    fleet.sentinels[0].freeze();
    tokio::time::sleep(BOUND).await;
    assert_eq!((near.get("key").await.unwrap().unwrap().as_str(), near.reads()), ("value", 1));

    fleet.sentinels[0].kill();
    fleet.sentinels[1].kill();
    eventually("the cache is cleared", || near.cache().is_empty());
    let health = near.health().await.unwrap_err().to_string();
    assert!(
        health.contains("Sentinels") && health.contains(&fleet.sentinels[1].address()),
        "{health}"
    );

    // It starts without them too, and waits.
    let late = builder(fleet.urls()).connect().await.unwrap();
    fleet.sentinels[1].restart("");
    until("both serve", async || near.health().await.and(late.health().await).is_ok()).await;
}

/// A Sentinel with more lines of configuration, whose quorum is too large for any failover.
fn watch(primary: &Redis, config: &str) -> Redis {
    Redis::start_with(&format!("sentinel monitor main 127.0.0.1 {} 9\n{config}", primary.port))
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn a_sentinel_that_cannot_reach_the_primary_does_not_keep_the_cache_from_it() {
    let primary = Redis::start_with("requirepass admin");
    let blind = watch(&primary, "sentinel down-after-milliseconds main 100");
    let sighted = watch(&primary, "sentinel auth-pass main admin");
    eventually("one thinks it down", || blind.reports("status=sdown"));

    // The blind one answers first, and that is half.
    let relay = Relay::to(&sighted);
    relay.hold();
    let near = builder([blind.url(), relay.url()]).primary_login("default", "admin").connect();
    let (near, ()) = tokio::join!(near, async {
        until("the other is tried", async || relay.connections() >= 2).await;
        relay.release();
    });
    let near = near.unwrap();
    until("it is healthy", async || near.health().await.is_ok()).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn a_slow_primary_is_given_the_whole_timeout() {
    let primary = Redis::start();
    let sentinel = watch(&primary, "");
    primary.run("CLIENT PAUSE 3000");
    builder([sentinel.url()]).connect().await.unwrap().health().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn a_slow_sentinel_is_connected_to_once_and_let_go_with_the_cache() {
    let primary = Redis::start();
    let (quick, slow) = (watch(&primary, ""), watch(&primary, ""));
    let relay = Relay::to(&slow);
    relay.hold();
    let near = builder([quick.url(), relay.url()]).connect().await.unwrap();
    near.health().await.unwrap();

    relay.release();
    let is_asked = || slow.query::<String>("CLIENT LIST").contains("get-master-addr-by-name");
    eventually("the slow one is asked", is_asked);
    assert_eq!(relay.connections(), 1);
    drop(near);
    eventually("the connection closes", || !is_asked());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn wrong_settings_are_refused_with_the_reason() {
    let redis = Redis::start();
    let sentinel = Redis::start_with(&format!("sentinel monitor other 127.0.0.1 {} 1", redis.port));
    let socket = format!("unix://{}/socket", tempfile::tempdir().unwrap().path().display());
    for (builder, reason) in [
        (builder([]), "at least one URL"),
        (builder([sentinel.address()]), "Redis URL"),
        (builder([socket]), "Unix socket"),
        (builder([sentinel.url(), sentinel.url() + "/1"]), "must agree"),
        (builder([redis.url()]), "a standalone server, not a Sentinel"),
        (builder([sentinel.url()]), "no primary of that name"),
        (crate::common::builder(&sentinel.url()), "a Sentinel, not a standalone server"),
        (crate::common::builder(&redis.url()).primary_login("a", "b"), "only for Sentinel"),
    ] {
        let Err(Error::Setup(text)) = builder.connect().await else { panic!("{reason}") };
        assert!(text.contains(reason), "{text}");
    }
}
