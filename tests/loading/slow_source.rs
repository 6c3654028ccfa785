//! Refreshes and loads from a source that takes its time. Tokio's clock is paused, and is the cache's.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use sharded_arc::{
    AsyncLoader, AsyncLoadingCache, Builder, Clock, Loaded, LoadingBuilder, ShardedArc,
};
use tokio::time::{Instant, sleep, timeout};

use crate::backend::{Down, SECOND};

const MINUTE: Duration = Duration::from_secs(60);
const DAY: Duration = Duration::from_secs(86_400);

type Cache = AsyncLoadingCache<u64, u64, Arc<Source>>;

/// A key's value is the second at which it was asked for.
struct Source {
    epoch: Instant,
    latency: Duration,
    is_down: AtomicBool,
    requests: AtomicU64,
}

impl Source {
    fn taking(seconds: u32) -> Arc<Self> {
        let (is_down, requests) = Default::default();
        Arc::new(Self { epoch: Instant::now(), latency: SECOND * seconds, is_down, requests })
    }

    fn seconds(&self) -> u64 {
        self.epoch.elapsed().as_secs()
    }

    fn behind(self: &Arc<Self>, cache: Builder<u64, u64>) -> LoadingBuilder<u64, u64, Arc<Self>> {
        let cache = cache.clock(Since(self.epoch)).loader(self.clone());
        cache.spawner(|job| drop(tokio::spawn(job)))
    }
}

impl AsyncLoader<u64, u64> for Source {
    type Error = Down;

    async fn load(&self, _: &u64) -> Result<Option<Loaded<u64>>, Down> {
        self.requests.fetch_add(1, SeqCst);
        let answer =
            if self.is_down.load(SeqCst) { Err(Down) } else { Ok(Some(self.seconds().into())) };
        sleep(self.latency).await;
        answer
    }
}

struct Since(Instant);

impl Clock for Since {
    fn now(&self) -> Duration {
        self.0.elapsed()
    }
}

fn cache() -> Builder<u64, u64> {
    ShardedArc::builder(100)
}

async fn refresh(cache: Cache, in_bulk: bool) {
    if in_bulk { drop(cache.refresh_many([1]).await) } else { drop(cache.refresh(&1).await) }
}

#[tokio::test(start_paused = true)]
async fn refreshes_that_come_faster_than_the_source_answers_are_stored() {
    for in_bulk in [false, true] {
        let source = Source::taking(61);
        let cache = source.behind(cache().time_to_live(DAY)).build_async();
        cache.insert(1, 0);
        for _ in 0..200 {
            tokio::spawn(refresh(cache.clone(), in_bulk));
            sleep(MINUTE).await;
            let age = source.seconds() - cache.get_if_present(&1).unwrap();
            assert!(age <= 180, "the value is {age} s old");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn refreshes_go_on_after_a_manual_one_has_met_a_slow_one_and_come_to_nothing() {
    for case in 0..8 {
        let [is_cancelled, manual_in_bulk, read_in_bulk] = [1, 2, 4].map(|bit| case & bit != 0);
        let source = Source::taking(70);
        let cache = source.behind(cache().time_to_live(DAY)).refresh_after(MINUTE).build_async();
        let read = async || match read_in_bulk {
            true => cache.get_many([1]).await.unwrap()[&1],
            false => cache.get(&1).await.unwrap().unwrap(),
        };
        cache.insert(1, 0);
        sleep(MINUTE).await;
        read().await;
        sleep(MINUTE).await;
        source.is_down.store(true, SeqCst);
        let patience = if is_cancelled { SECOND } else { DAY };
        let manual = timeout(patience, refresh(cache.clone(), manual_in_bulk)).await;
        assert_eq!(manual.is_err(), is_cancelled);
        source.is_down.store(false, SeqCst);

        sleep(MINUTE * 10).await;
        let asked = source.seconds();
        read().await;
        sleep(MINUTE * 2).await;
        assert_eq!(read().await, asked, "case {case}");
    }
}

#[tokio::test(start_paused = true)]
async fn keys_that_only_a_timer_refreshes_idle_out() {
    // With a lifetime below the idle time, the expiry does not show when a key was last read.
    for (latency, lifetime) in [(0, DAY), (0, SECOND * 45), (7, SECOND * 45), (29, DAY)] {
        let source = Source::taking(latency);
        let cache =
            source.behind(cache().time_to_idle(MINUTE).time_to_live(lifetime)).build_async();
        (1..=2).for_each(|key| _ = cache.insert(key, 0));
        for second in 1..300 {
            sleep(SECOND).await;
            if second % 30 == 25 {
                for key in cache.cache().keys() {
                    let cache = cache.clone();
                    tokio::spawn(async move { cache.refresh(&key).await });
                }
            }
            if second == 40 {
                assert!(cache.get_if_present(&2).is_some());
            }
            let present = [1, 2].map(|key| cache.cache().contains_key(&key));
            assert_eq!(
                present,
                [second < 60, second < 100],
                "at {second} s, with a latency of {latency}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_who_misses_during_a_reload_starts_the_idle_time_afresh() {
    let source = Source::taking(20);
    let cache = source.behind(cache().time_to_idle(MINUTE)).build_async();
    cache.insert(1, 0);
    sleep(SECOND * 50).await;
    tokio::spawn(refresh(cache.clone(), false));
    sleep(SECOND * 15).await;
    assert_eq!(cache.get(&1).await, Ok(Some(50)));
    assert_eq!(cache.cache().remaining_ttl(&1), Some(MINUTE));
}

#[tokio::test(start_paused = true)]
async fn a_detached_load_outlives_callers_who_time_out() {
    for (detach, expected) in [(false, (0, 100)), (true, (98, 1))] {
        let source = Source::taking(3);
        let cache = source.behind(cache()).detach_loads(detach).build_async();
        let mut callers = Vec::new();
        for _ in 0..100 {
            let (cache, patience) = (cache.clone(), SECOND * 2 - Duration::from_millis(10));
            callers
                .push(tokio::spawn(async move { timeout(patience, cache.get(&1)).await.is_ok() }));
            sleep(SECOND).await;
        }
        let mut served = 0;
        for caller in callers {
            served += u32::from(caller.await.unwrap());
        }
        assert_eq!((served, source.requests.load(SeqCst)), expected);
    }
}
