//! Loading on tokio's multi-threaded runtime, with timeouts and aborts.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use sharded_arc::{ManualClock, ShardedArc};
use tokio::sync::{Semaphore, oneshot};
use tokio::task::{JoinHandle, spawn_blocking, yield_now};
use tokio::time::{sleep, timeout};

use crate::backend::{Backend, SECOND};
use crate::common::{HANG, Rng};
use crate::encoded::Digits;
use crate::polling::slowly;

const MOMENT: Duration = Duration::from_millis(1);

async fn until(done: impl Fn() -> bool) {
    let wait = async {
        while !done() {
            sleep(MOMENT).await;
        }
    };
    timeout(HANG, wait).await.expect("it never came about");
}

async fn joined<T>(task: JoinHandle<T>) -> T {
    timeout(HANG, task).await.expect("the task hung").unwrap()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn one_of_eight_waiters_takes_over_from_a_leader_that_is_lost() {
    for fate in ["abort", "timeout", "panic"] {
        let cache = Arc::new(ShardedArc::<u64, u64>::new(10));
        let ((started, has_started), (doom, doomed)) = (oneshot::channel(), oneshot::channel());
        let shared = cache.clone();
        let leader = tokio::spawn(async move {
            let mut load = Box::pin(shared.get_or_insert_async(&1, async {
                started.send(()).unwrap();
                doomed.await.unwrap();
                assert_ne!(fate, "panic");
                pending().await
            }));
            while timeout(MOMENT, &mut load).await.is_err() {
                if fate == "timeout" && shared.stats().misses == 9 {
                    return;
                }
            }
        });
        has_started.await.unwrap();
        let waiters = (0..8).map(|value| {
            let cache = cache.clone();
            if value % 2 == 0 {
                tokio::spawn(async move { cache.get_or_insert_async(&1, slowly(value)).await })
            } else {
                spawn_blocking(move || cache.get_or_insert_with(&1, || value))
            }
        });
        let waiters: Vec<_> = waiters.collect();
        until(|| cache.stats().misses == 9).await;
        match fate {
            "abort" => leader.abort(),
            "panic" => doom.send(()).unwrap(),
            _ => {}
        }
        for waiter in waiters {
            assert_eq!(Some(joined(waiter).await), cache.peek(&1));
        }
        assert_eq!(leader.await.is_ok(), fate == "timeout");
        assert_eq!(cache.stats().inserts, 1);
    }
}

/// Marks a key as being loaded, and counts the times that it already was.
struct Loading<'a>(&'a AtomicBool);

impl<'a> Loading<'a> {
    fn new(flag: &'a AtomicBool, overlaps: &AtomicU64) -> Self {
        overlaps.fetch_add(flag.swap(true, SeqCst).into(), SeqCst);
        Self(flag)
    }
}

impl Drop for Loading<'_> {
    fn drop(&mut self) {
        self.0.store(false, SeqCst);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn a_key_has_one_load_at_a_time_amid_failures_timeouts_and_aborts() {
    let flags: [AtomicBool; 6] = Default::default();
    let shared = Arc::new((ShardedArc::<usize, usize>::new(2), flags, AtomicU64::new(0)));
    let mut rng = Rng::new(1);
    for _ in 0..100 {
        let calls = (0..40).map(|_| {
            let (shared, key, kind) = (shared.clone(), rng.below(6) as usize, rng.below(8));
            let answer = if kind == 1 { Err(()) } else { Ok(key) };
            let call = if kind == 0 {
                spawn_blocking(move || {
                    let (cache, flags, overlaps) = &*shared;
                    Some(cache.try_get_or_insert_with(&key, || {
                        let _loading = Loading::new(&flags[key], overlaps);
                        std::thread::yield_now();
                        answer
                    }))
                })
            } else {
                tokio::spawn(async move {
                    let (cache, flags, overlaps) = &*shared;
                    let call = cache.try_get_or_insert_async(&key, async {
                        let _loading = Loading::new(&flags[key], overlaps);
                        yield_now().await;
                        if kind == 2 || kind == 3 { pending().await } else { answer }
                    });
                    timeout(if kind == 2 { MOMENT } else { HANG }, call).await.ok()
                })
            };
            (key, kind, call)
        });
        let calls: Vec<_> = calls.collect();
        sleep(MOMENT).await;
        let (aborted, kept): (Vec<_>, _) = calls.into_iter().partition(|&(_, kind, _)| kind == 3);
        aborted.iter().for_each(|(.., call)| call.abort());
        for (key, kind, call) in kept {
            match joined(call).await {
                Some(Ok(value)) => assert_eq!(value, key),
                Some(Err(())) => assert_eq!(kind, 1),
                None => assert_eq!(kind, 2),
            }
        }
    }
    let (cache, _, overlaps) = &*shared;
    assert_eq!(overlaps.load(SeqCst), 0);
    assert!(cache.stats().load_failures > 0 && cache.stats().shared_waits > 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn overlapping_bulk_loads_end_and_fetch_each_key_once() {
    let cache = Backend::default().cache().build_async();
    for round in 0..200 {
        let tasks = [1, 2, 3, 4, 5, 6].map(|step| {
            let keys = (0..4).map(move |index| round * 7 + (index + 1) * step % 7);
            let cache = cache.clone();
            tokio::spawn(async move { cache.get_many(keys).await })
        });
        for task in tasks {
            let values = joined(task).await.unwrap();
            assert_eq!(values.iter().filter(|(key, value)| key == value).count(), 4);
        }
        assert_eq!(cache.stats().loads, (round + 1) * 6);
        cache.clear();
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn readers_keep_the_old_value_while_one_spawned_refresh_runs() {
    let (clock, permits, calls) =
        (ManualClock::new(), Arc::new(Semaphore::new(1)), Arc::new(AtomicU64::new(0)));
    let source = (permits.clone(), calls.clone());
    let cache = ShardedArc::builder(10)
        .clock(clock.clone())
        .loader(move |_: u64| {
            let (permits, calls) = source.clone();
            async move {
                let version = calls.fetch_add(1, SeqCst);
                permits.acquire().await.map(|permit| permit.forget()).map(|()| Some(version))
            }
        })
        .refresh_after(SECOND)
        .spawner(|refresh| drop(tokio::spawn(refresh)))
        .build_async();
    assert_eq!(cache.get(&1).await.unwrap(), Some(0));
    clock.advance(SECOND);
    let readers = [(); 32].map(|()| {
        let cache = cache.clone();
        tokio::spawn(async move { cache.get(&1).await })
    });
    for reader in readers {
        assert_eq!(joined(reader).await.unwrap(), Some(0));
    }
    permits.add_permits(1);
    until(|| cache.get_if_present(&1) == Some(1)).await;
    assert_eq!(calls.load(SeqCst), 2);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn futures_can_be_spawned_with_owned_and_borrowed_keys() {
    let length = |key: String| async move { Ok::<_, ()>(Some(key.len())) };
    let owned = ShardedArc::builder(10).loader(length).build_async();
    let length = |key: &'static str| async move { Ok::<_, ()>(Some(key.len())) };
    let borrowed = ShardedArc::builder(10).loader(length).build_async();
    let encoded = ShardedArc::<String, _>::builder(10).build_encoded(Digits);
    let task = tokio::spawn(async move {
        let key = String::from("four");
        assert_eq!(owned.get(key.as_str()).await, Ok(Some(4)));
        assert_eq!(owned.get(&key).await, Ok(Some(4)));
        assert_eq!(owned.get_many([key.clone(), "a".into()]).await.unwrap()["a"], 1);
        assert_eq!(owned.cache().get_or_insert_async("new", slowly(key.len())).await, 4);
        let load = async { Ok::<_, ()>(key.len()) };
        assert_eq!(owned.cache().try_get_or_insert_async(&key[1..], load).await, Ok(4));

        assert_eq!(borrowed.get(&"four").await, Ok(Some(4)));
        assert_eq!(borrowed.get_many(["a", "bc"]).await.unwrap()["bc"], 2);
        assert_eq!(borrowed.cache().get_or_insert_async(&"new", slowly(5)).await, 5);

        let load = slowly(Ok::<_, String>(12));
        assert_eq!(encoded.try_get_or_insert_async(key.as_str(), load).await, Ok(12));
    });
    joined(task).await;
}
