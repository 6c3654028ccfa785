//! `get_or_insert_with` on real threads.

use std::panic::catch_unwind;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread::{self, JoinHandle};

use sharded_arc::ShardedArc;

use crate::common::{ConstantHash, Gate, GatedKey, hang_guard, on_threads};
use crate::polling::{finish, slowly, start};

type Cache = Arc<ShardedArc<GatedKey, u64>>;

fn key() -> GatedKey {
    GatedKey::plain(1)
}

/// Starts eight threads, and returns once each has met the load of [`key`] that is under way.
pub fn join_eight<R: Send + 'static>(
    ask: impl Fn(&GatedKey) -> R + Clone + Send + 'static,
) -> Vec<JoinHandle<R>> {
    // With no entry to compare it to, a key's first `Eq` is with the load's, under the lock.
    let comparisons = Gate::new();
    comparisons.open();
    let spawn = |_| {
        let (ask, key) = (ask.clone(), GatedKey::gated(1, &comparisons));
        thread::spawn(move || ask(&key))
    };
    let threads = (0..8).map(spawn).collect();
    comparisons.wait_for_arrivals(8);
    threads
}

pub fn results<R: Send + 'static>(threads: Vec<JoinHandle<R>>) -> Vec<R> {
    hang_guard(|| threads.into_iter().map(|thread| thread.join().unwrap()).collect())
}

/// A load that is stalled on one thread, with eight more waiting. They would load 100, 101, ...
struct Stalled {
    gate: Gate,
    leader: JoinHandle<Result<u64, &'static str>>,
    waiters: Vec<JoinHandle<u64>>,
}

impl Stalled {
    fn new(cache: &Cache, end: fn() -> Result<u64, &'static str>) -> Self {
        let gate = Gate::new();
        let leader = thread::spawn({
            let (cache, gate) = (cache.clone(), gate.clone());
            move || {
                cache.try_get_or_insert_with(&key(), || {
                    gate.pass();
                    end()
                })
            }
        });
        gate.wait_for_arrivals(1);
        let (cache, next) = (cache.clone(), Arc::new(AtomicU64::new(100)));
        let waiters =
            join_eight(move |key| cache.get_or_insert_with(key, || next.fetch_add(1, SeqCst)));
        Self { gate, leader, waiters }
    }

    /// What the leader got, unless it panicked, and what the waiters got.
    fn release(self) -> (Option<Result<u64, &'static str>>, Vec<u64>) {
        self.gate.open();
        (self.leader.join().ok(), results(self.waiters))
    }
}

#[test]
fn callers_share_one_load_which_is_one_request_to_the_policy() {
    let cache = Arc::new(ShardedArc::builder(10).shards(1).exact_order(true).build());
    assert_eq!(Stalled::new(&cache, || Ok(7)).release(), (Some(Ok(7)), vec![7; 8]));
    let stats = cache.stats();
    assert_eq!((stats.hits, stats.misses, stats.loads, stats.shared_waits), (0, 9, 1, 8));
    let lists = || cache.shard_states().iter().map(|state| (state.t1, state.t2)).next();
    assert_eq!(lists(), Some((1, 0)));
    assert_eq!(cache.get_or_insert_with(&key(), || unreachable!()), 7);
    assert_eq!(lists(), Some((0, 1)));
}

#[test]
fn a_removal_keeps_a_stalled_load_out_of_the_cache() {
    let removals: [fn(&Cache); 2] =
        [|cache| assert_eq!(cache.remove(&key()), None), |cache| cache.clear()];
    for remove in removals {
        let cache = Arc::new(ShardedArc::new(10));
        let load = Stalled::new(&cache, || Ok(7));
        remove(&cache);
        assert_eq!(load.release(), (Some(Ok(7)), vec![7; 8]));
        assert!(cache.is_empty());
    }
}

#[test]
fn an_insert_outlasts_a_stalled_load() {
    let cache = Arc::new(ShardedArc::new(10));
    let load = Stalled::new(&cache, || Ok(7));
    cache.insert(key(), 8);
    assert_eq!(load.release(), (Some(Ok(7)), vec![7; 8]));
    assert_eq!(cache.get(&key()), Some(8));
}

#[test]
fn an_error_goes_to_its_own_caller_and_one_waiter_takes_over() {
    let cache = Arc::new(ShardedArc::new(10));
    assert_eq!(Stalled::new(&cache, || Err("down")).release(), (Some(Err("down")), vec![100; 8]));
    assert_eq!((cache.stats().loads, cache.stats().load_failures), (2, 1));
}

#[test]
fn a_panic_goes_to_its_own_caller_and_one_waiter_takes_over() {
    let cache = Arc::new(ShardedArc::new(10));
    assert_eq!(Stalled::new(&cache, || panic!("loader")).release(), (None, vec![100; 8]));
    assert_eq!((cache.stats().loads, cache.stats().load_failures), (2, 1));
}

#[test]
fn waiters_get_a_value_that_the_cache_does_not_keep() {
    let builder = || ShardedArc::builder(10);
    for cache in [
        ShardedArc::new(0),
        builder().weigher(|_, _| 11).build(),
        builder().time_to_live(std::time::Duration::ZERO).build(),
    ] {
        let cache = Arc::new(cache);
        assert_eq!(Stalled::new(&cache, || Ok(7)).release(), (Some(Ok(7)), vec![7; 8]));
        assert_eq!((cache.len(), cache.stats().refusals), (0, 1));
    }
}

#[test]
fn threads_share_a_tasks_load_or_take_it_over() {
    for (is_cancelled, expected) in [(false, 7), (true, 8)] {
        let (cache, key): (Cache, _) = (Arc::new(ShardedArc::new(10)), key());
        let task = start(cache.get_or_insert_async(&key, slowly(7)));
        let shared = cache.clone();
        let waiters = join_eight(move |key| shared.get_or_insert_with(key, || 8));
        if is_cancelled {
            drop(task);
        } else {
            assert_eq!(finish(task), 7);
        }
        assert_eq!(results(waiters), [expected; 8]);
        assert_eq!(cache.stats().inserts, 1);
    }
}

#[test]
fn a_task_shares_a_threads_load() {
    let (cache, key) = (Arc::new(ShardedArc::new(10)), key());
    let load = Stalled::new(&cache, || Ok(7));
    let task = start(cache.get_or_insert_async(&key, async { unreachable!() }));
    load.release();
    assert_eq!(finish(task), 7);
}

#[test]
fn a_stalled_load_holds_up_no_other_key_even_of_the_same_hash() {
    hang_guard(|| {
        let (cache, gate) = (ShardedArc::builder(10).hasher(ConstantHash).build(), Gate::new());
        thread::scope(|scope| {
            scope.spawn(|| cache.get_or_insert_with(&1, || gate.pass()));
            gate.wait_for_arrivals(1);
            cache.get_or_insert_with(&2, || ());
            cache.insert(3, ());
            assert!(cache.invalidate(&2));
            cache.run_pending_tasks();
            assert_eq!(cache.keys().collect::<Vec<_>>(), [3]);
            gate.open();
        });
        assert!(cache.contains_key(&1), "writes to other keys overruled the load");
    });
}

#[test]
fn nested_loads_memoise_fibonacci_on_one_shard() {
    fn fibonacci(cache: &ShardedArc<u64, u64>, n: u64) -> u64 {
        let load = || if n < 2 { n } else { fibonacci(cache, n - 1) + fibonacci(cache, n - 2) };
        cache.get_or_insert_with(&n, load)
    }
    hang_guard(|| {
        let cache = ShardedArc::builder(100).shards(1).build();
        assert_eq!(on_threads(4, |_| fibonacci(&cache, 30)), [832_040; 4]);
        assert_eq!(cache.stats().loads, 31);
    });
}

#[test]
fn a_loader_that_asks_for_its_own_key_panics_with_the_cause() {
    hang_guard(|| {
        let cache = ShardedArc::new(10);
        let load = |key, inner: &dyn Fn() -> u64| cache.get_or_insert_with(&key, inner);
        let panic = catch_unwind(|| load(1, &|| load(2, &|| load(1, &|| 7)))).unwrap_err();
        assert!(panic.downcast_ref::<&str>().unwrap().contains("recursive load"));
        assert_eq!((load(1, &|| 8), load(2, &|| 9)), (8, 9));
    });
}

#[test]
fn a_hit_builds_no_owned_key() {
    #[derive(Hash, PartialEq, Eq)]
    struct Unclonable;

    impl Clone for Unclonable {
        fn clone(&self) -> Self {
            panic!("the key was cloned")
        }
    }

    let loading = ShardedArc::builder(10).loader(|_: &Unclonable| Err(())).build();
    let cache = loading.cache();
    cache.insert(Unclonable, 7);
    assert_eq!(cache.get_or_insert_with(&Unclonable, || 8), 7);
    assert_eq!(finish(cache.get_or_insert_async(&Unclonable, async { 8 })), 7);
    assert_eq!(loading.get(&Unclonable), Ok(Some(7)));
}

#[test]
fn no_load_brings_back_what_was_invalidated() {
    hang_guard(|| {
        let (cache, source, published) =
            (ShardedArc::new(10), AtomicU64::new(0), AtomicU64::new(0));
        on_threads(4, |thread| {
            for version in 1..=10_000 {
                if thread == 0 {
                    source.store(version, SeqCst);
                    cache.invalidate(&());
                    published.store(version, SeqCst);
                }
                let floor = published.load(SeqCst);
                let value = cache.get_or_insert_with(&(), || {
                    let value = source.load(SeqCst);
                    if value % 64 == 0 {
                        thread::yield_now();
                    }
                    value
                });
                assert!(value >= floor, "read {value} after {floor} was published");
            }
        });
    });
}
