//! Absent keys take little room in Redis's tracking table, however they are read.

use tokio::task::JoinSet;

use crate::common::{connect, fill, numbered, until, warm};
use crate::support::{Redis, Relay, eventually};

fn tracked_keys(redis: &Redis) -> u64 {
    redis.statistic("tracking_total_keys:").unwrap()
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn absent_keys_are_hardly_tracked_in_a_batch_or_all_at_once() {
    let redis = Redis::start();
    let relay = Relay::to(&redis);
    let near = connect(&relay.url()).await;
    assert!(near.get_many(numbered("batch", 1024)).await.unwrap().is_empty());
    assert_eq!(tracked_keys(&redis), 0);

    relay.hold();
    let mut reads = JoinSet::new();
    for key in numbered("single", 500) {
        let near = near.clone();
        reads.spawn(async move { near.get(&key).await.unwrap() });
    }
    eventually("all are under way", || near.reads() == 1524);
    relay.release();
    assert!(reads.join_all().await.iter().all(Option::is_none));
    assert_eq!(tracked_keys(&redis), 32);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn among_absent_keys_those_that_exist_are_cached_and_tracked() {
    let redis = Redis::start();
    let present = numbered("present", 320);
    fill(&redis, &present);
    let near = connect(&redis.url()).await;
    for (key, absent) in present.iter().zip(numbered("absent", 320)) {
        assert_eq!(near.get(&absent).await.unwrap(), None);
        warm(&near, key, key).await;
    }
    assert!(tracked_keys(&redis) <= 320 + 32 + 320 / 16);

    fill(&redis, &present);
    eventually("every change is reported", || near.cache().is_empty());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn misses_take_one_round_trip_again_once_they_find_values() {
    let redis = Redis::start();
    let present = numbered("present", 200);
    fill(&redis, &present);
    let near = connect(&redis.url()).await;
    for key in numbered("absent", 100) {
        near.get(&key).await.unwrap();
    }

    // A read that asks first sends `PTTL` twice.
    let pttls = || redis.statistic("cmdstat_pttl:calls=").unwrap();
    let before = pttls();
    for key in &present {
        warm(&near, key, key).await;
    }
    assert_eq!(pttls() - before, 200 + 16);
}

#[tokio::test(flavor = "current_thread")]
#[ignore = "needs redis-server"]
async fn concurrent_misses_share_the_question_whether_a_key_exists() {
    let redis = Redis::start();
    let relay = Relay::to(&redis);
    let near = connect(&relay.url()).await;
    for key in numbered("absent", 32) {
        near.get(&key).await.unwrap();
    }

    relay.hold();
    let mut reads = JoinSet::new();
    for near in std::iter::repeat_n(near.clone(), 50) {
        reads.spawn(async move { near.get("key").await.unwrap() });
    }
    until("all have missed", async || near.cache().stats().misses == 82).await;
    relay.release();
    assert!(reads.join_all().await.iter().all(Option::is_none));
    assert_eq!((near.reads(), redis.gets()), (33, 32));
}
