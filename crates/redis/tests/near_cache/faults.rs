//! One server, when the scheduler, the network or Redis does not play along.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use sharded_arc_redis::{Error, Event};

use crate::common::{
    BOUND, PERMISSIONS, TIMEOUT, await_cached, builder, connect, numbered, until, use_every_call,
    warm,
};
use crate::support::{PATIENCE, Redis, Relay, eventually};

#[tokio::test(flavor = "current_thread")]
#[ignore = "needs redis-server"]
async fn a_task_that_only_hits_lets_invalidations_in() {
    let redis = Redis::start();
    // So that the bound on staleness cannot be what ends the loops.
    let near = builder(&redis.url()).timeout(PATIENCE * 10).connect().await.unwrap();
    let deadline = Instant::now() + PATIENCE;

    redis.run("MSET one old many old");
    warm(&near, "one", "old").await;
    redis.run("SET one new");
    while near.get("one").await.unwrap().unwrap() == "old" {
        assert!(Instant::now() < deadline);
    }
    warm(&near, "many", "old").await;
    redis.run("SET many new");
    while near.get_many(["many".to_owned()]).await.unwrap()["many"] == "old" {
        assert!(Instant::now() < deadline);
    }
}

#[tokio::test(flavor = "current_thread")]
#[ignore = "needs redis-server"]
async fn the_first_read_after_a_freeze_is_not_stale() {
    let redis = Redis::start();
    redis.run("SET key old");
    let connect = async || builder(&redis.url()).timeout(TIMEOUT).connect().await.unwrap();
    let caches = [connect().await, connect().await, connect().await];
    for near in &caches {
        warm(near, "key", "old").await;
    }

    redis.run("SET key new");
    // No other task runs meanwhile, nor before each of these reads has begun.
    std::thread::sleep(BOUND);
    let (one, many, loaded) = tokio::join!(
        caches[0].get("key"),
        caches[1].get_many(["key".to_owned()]),
        caches[2].get_or_load("key", Duration::MAX, crate::common::loaded("unused")),
    );
    let many = many.map(|mut values| values.remove("key"));
    // A heartbeat that was in flight may have timed out, and then the read fails.
    for value in [one.ok(), many.ok(), loaded.ok().map(Some)].into_iter().flatten() {
        assert_eq!(value.as_deref(), Some("new"));
    }
    await_cached(&caches[0], "key", "new").await;
}

#[test]
#[ignore = "needs redis-server"]
fn a_cache_whose_runtime_is_stuck_fails_reads_from_another() {
    let redis = Redis::start();
    redis.run("SET key old");
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let stuck = runtime();
    let near = stuck.block_on(builder(&redis.url()).timeout(TIMEOUT).connect()).unwrap();
    stuck.block_on(warm(&near, "key", "old"));

    std::thread::sleep(BOUND);
    assert!(matches!(runtime().block_on(near.get("key")), Err(Error::TimedOut)));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn an_address_that_moves_after_a_failover_is_connected_to_afresh() {
    let [old, new] = [(); 2].map(|()| Redis::start_with("repl-diskless-sync-delay 0"));
    new.follow(&old);
    let address = Relay::to(&old);
    let (writer, idle) = (connect(&address.url()).await, connect(&address.url()).await);
    let value = "value".to_owned();
    writer.set("key", &value).await.unwrap();

    old.run("FAILOVER");
    eventually("the roles have changed", || new.is_primary() && old.reports("no-failover"));
    until("a write is refused", async || {
        matches!(writer.set("key", &value).await, Err(Error::Refused(text)) if text.contains("READONLY"))
    })
    .await;
    address.redirect(&new);

    // Even the one that has had no write refused.
    eventually("both have moved", || new.statistic("tracking_clients:") == Some(2));
    for near in [writer, idle] {
        until("it writes", async || near.set("key", &value).await.is_ok()).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn a_replica_that_has_lost_its_primary_has_its_values_dropped() {
    let mut primary = Redis::start_with("repl-diskless-sync-delay 0");
    let replica = Redis::start_with("replica-serve-stale-data no");
    primary.run("SET key old");
    replica.follow(&primary);
    let near = connect(&replica.url()).await;
    warm(&near, "key", "old").await;

    primary.kill();
    eventually("the cache is cleared", || near.cache().is_empty());
    assert!(near.get("key").await.unwrap_err().to_string().contains("MASTERDOWN"));
}

/// A Redis with `count` values of 200 KB, which closes a connection that is 2 MB behind.
fn with_large_values(count: usize) -> (Redis, Vec<String>) {
    let redis = Redis::start_with("client-output-buffer-limit normal 2mb 0 0");
    let keys = numbered("large", count);
    for key in &keys {
        redis.run(&format!("SETRANGE {key} 199999 x"));
    }
    (redis, keys)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn many_large_values_are_read_within_the_output_limit() {
    let (redis, keys) = with_large_values(256);
    redis.run("SET bystander value");
    let near = connect(&redis.url()).await;
    warm(&near, "bystander", "value").await;

    let values = near.get_many(keys).await.unwrap();
    assert!(values.len() == 256 && values.values().all(|value| value.len() == 200_000));
    assert_eq!(near.cache().len(), 257);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn large_values_that_were_not_measured_fail_one_read_at_most() {
    // Too few keys to be asked about first, and a user who may not ask.
    for (count, permission) in [(30, "+strlen"), (64, "-strlen")] {
        let (redis, keys) = with_large_values(count);
        redis.run(&format!("ACL SETUSER default {permission}"));
        let near = connect(&redis.url()).await;
        if near.get_many(keys.clone()).await.is_err() {
            until("it has reconnected", async || near.get("absent").await.is_ok()).await;
        }
        assert_eq!(near.get_many(keys).await.unwrap().len(), count);
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn paused_writes_hold_up_neither_reads_nor_the_heartbeat() {
    let redis = Redis::start();
    redis.run("MSET hit 1 miss 2");
    let losses = Arc::new(AtomicUsize::new(0));
    let count = Arc::clone(&losses);
    let near = builder(&redis.url()).timeout(TIMEOUT).on_event(move |event| {
        count.fetch_add(matches!(event, Event::Lost { .. }).into(), SeqCst);
    });
    let near = near.connect().await.unwrap();
    warm(&near, "hit", "1").await;

    redis.run("CLIENT PAUSE 600000 WRITE");
    let value = "value".to_owned();
    let (write, ()) = tokio::join!(near.set("written", &value), async {
        until("the write waits", async || redis.statistic("blocked_clients:") == Some(1)).await;
        warm(&near, "miss", "2").await;
    });
    assert!(matches!(write, Err(Error::TimedOut)));
    tokio::time::sleep(BOUND).await;
    near.health().await.unwrap();
    assert_eq!((near.cache().len(), losses.load(SeqCst)), (2, 0));

    redis.run("CLIENT UNPAUSE");
    near.set("written", &value).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn a_user_with_the_documented_permissions_is_denied_nothing() {
    let redis = Redis::start();
    redis.run(&format!("ACL SETUSER cache on >secret ~app:* ~sharded-arc:health {PERMISSIONS}"));
    let url = redis.url().replace("//", "//cache:secret@") + "/1";
    use_every_call(&connect(&url).await, &connect(&url).await).await;
    assert_eq!(redis.denials(), []);
    // Redis 7.0 has no `CLIENT SETINFO` to deny, and counts it as an error.
    assert_eq!(redis.statistic("total_error_replies:"), Some(0));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn a_user_who_may_not_touch_leases_still_writes() {
    let redis = Redis::start();
    redis.run("ACL SETUSER cache on >secret ~key +get +pttl +set +del +ping +client|tracking");
    let near = connect(&redis.url().replace("//", "//cache:secret@")).await;
    near.set("key", &"value".to_owned()).await.unwrap();
    assert!(near.delete("key").await.unwrap());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn an_absence_is_remembered_until_the_key_is_written() {
    let redis = Redis::start();
    let near = builder(&redis.url()).remember_not_found(Duration::MAX).connect().await.unwrap();
    for _ in 0..1000 {
        assert_eq!(near.get("key").await.unwrap(), None);
    }
    assert_eq!((redis.gets(), near.reads()), (1, 1));
    near.set("key", &"ours".to_owned()).await.unwrap();
    assert_eq!(near.get("key").await.unwrap().unwrap(), "ours");

    // Far more than would be tracked without the setting.
    let keys = numbered("absent", 300);
    for _ in 0..2 {
        assert!(near.get_many(keys.clone()).await.unwrap().is_empty());
    }
    assert_eq!(near.reads(), 302);
    crate::common::fill(&redis, &keys);
    until("all show", async || near.get_many(keys.clone()).await.unwrap().len() == 300).await;

    assert_eq!(near.get("unseen").await.unwrap(), None);
    redis.run("CLIENT KILL TYPE normal");
    redis.run("SET unseen value");
    await_cached(&near, "unseen", "value").await;
}
