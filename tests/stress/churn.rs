//! Threads come and go, and there are more of them than the first block of per-thread records holds.

use std::cell::RefCell;
use std::sync::{Arc, Barrier};
use std::thread;

use sharded_arc::ShardedArc;

use crate::common::{Drops, Gate, Rng, hang_guard, on_threads};
use crate::specimens::{Boxed, Specimen};

type Cache = ShardedArc<u64, Boxed>;

const THREADS: u64 = 300;

/// Makes `count` lookups, and as many writes.
fn use_cache(cache: &Cache, drops: &Drops, seed: u64, count: u64) {
    let mut rng = Rng::new(seed);
    for _ in 0..count {
        let id = rng.below(8);
        cache.read(&id, |value| value.assert_is(id));
        cache.insert(id, Boxed::new(id, drops));
    }
}

#[test]
fn each_of_hundreds_of_stalled_readers_holds_back_its_own_value_and_no_other() {
    hang_guard(|| {
        let (cache, drops, gate) = (Cache::new(10_000), Drops::new(), Gate::new());
        (0..10_000).for_each(|id| _ = cache.insert(id, Boxed::new(id, &drops)));
        let read = |id| {
            cache.read(&id, |value| {
                gate.pass();
                value.assert_is(id);
            })
        };
        thread::scope(|scope| {
            scope.spawn(|| on_threads(THREADS, read));
            gate.wait_for_arrivals(THREADS as usize);
            cache.clear();
            let held_back = drops.alive();
            // These would take the readers' slots, were they free.
            (10_000..20_000).for_each(|id| _ = cache.insert(id, Boxed::new(id, &drops)));
            gate.open();
            assert_eq!(held_back, THREADS as usize);
        });
        cache.clear();
        assert_eq!(drops.alive(), 0);
    });
}

#[test]
fn threads_with_high_numbers_read_and_write_like_any_other() {
    hang_guard(|| {
        let (cache, drops) = (Cache::new(1_000), Drops::new());
        let all_have_records = Barrier::new(THREADS as usize);
        on_threads(THREADS, |id| {
            cache.insert(id, Boxed::new(id, &drops));
            all_have_records.wait();
            let held = cache.read(&id, |value| {
                (0..40).for_each(|_| _ = cache.insert(id, Boxed::new(id, &drops)));
                value.assert_is(id);
            });
            assert!(held.is_some());
        });
        cache.run_pending_tasks();
        assert_eq!((cache.stats().hits, cache.stats().inserts), (THREADS, THREADS * 41));
        assert_eq!(drops.alive(), THREADS as usize);
    });
}

#[test]
fn threads_that_inherit_records_lose_no_count_and_no_value() {
    const WAVES: u64 = 5;
    const LOOKUPS: u64 = 50;
    hang_guard(|| {
        let (cache, drops) = (Cache::builder(64).shards(4).build(), Drops::new());
        // Two sets of waves, so that some threads start while others end.
        on_threads(2, |_| {
            for wave in 0..WAVES {
                let all_have_records = Barrier::new(THREADS as usize);
                on_threads(THREADS, |thread| {
                    cache.peek(&0);
                    all_have_records.wait();
                    use_cache(&cache, &drops, wave * THREADS + thread, LOOKUPS);
                });
            }
        });
        let (stats, calls) = (cache.stats(), 2 * WAVES * THREADS * LOOKUPS);
        assert_eq!((stats.lookups(), stats.inserts), (calls, calls));
        cache.run_pending_tasks();
        assert_eq!(drops.alive(), cache.len());
    });
}

#[test]
fn ending_threads_use_the_cache_from_destructors_while_new_ones_take_their_records() {
    const GENERATIONS: u64 = 40;
    const LOOKUPS: u64 = 50;

    struct Farewell(Arc<Cache>, Drops);

    impl Drop for Farewell {
        fn drop(&mut self) {
            use_cache(&self.0, &self.1, 0, LOOKUPS);
        }
    }

    thread_local! {
        static FAREWELL: RefCell<Option<Farewell>> = const { RefCell::new(None) };
    }

    hang_guard(|| {
        let (cache, drops) = (Arc::new(Cache::new(64)), Drops::new());
        on_threads(8, |_| {
            for generation in 0..GENERATIONS {
                let (cache, drops) = (cache.clone(), drops.clone());
                let life = move || {
                    // The destructor runs before the cache's own or after it, by which is set first.
                    if generation % 2 == 0 {
                        cache.peek(&0);
                    }
                    FAREWELL.set(Some(Farewell(cache.clone(), drops.clone())));
                    use_cache(&cache, &drops, generation, LOOKUPS);
                };
                thread::spawn(life).join().unwrap();
            }
        });
        assert_eq!(cache.stats().lookups(), 8 * GENERATIONS * 2 * LOOKUPS);
        drop(cache);
        assert_eq!(drops.alive(), 0);
    });
}
