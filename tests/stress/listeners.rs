//! Listeners read entries after the lock is gone, while other threads remove them.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use sharded_arc::{ManualClock, RemovalCause, ShardedArc};

use crate::common::{Drops, Rng, hang_guard, on_threads};
use crate::specimens::{Boxed, Specimen};

type Cache = ShardedArc<u64, Boxed>;

const KEYS: u64 = 200;
const CALLS: u64 = 10_000;
const SECOND: Duration = Duration::from_secs(1);

/// What was heard of one value.
#[derive(Default)]
struct Heard {
    inserts: usize,
    causes: Vec<RemovalCause>,
}

#[test]
fn listeners_that_call_the_cache_hear_of_each_value_coming_and_going_once() {
    hang_guard(|| {
        let (clock, drops) = (ManualClock::new(), Drops::new());
        let heard = Arc::new(Mutex::new(HashMap::<_, Heard>::new()));
        let cache = Arc::new_cyclic(|cache: &Weak<Cache>| {
            let (cache, inserts, removals) = (cache.clone(), heard.clone(), heard.clone());
            Cache::builder(128)
                .shards(4)
                .clock(clock.clone())
                .time_to_live(SECOND)
                .weigher(|key, _| 1 + key % 7)
                .insert_listener(move |_, value| {
                    let id = value.id();
                    inserts.lock().unwrap().entry(id).or_default().inserts += 1;
                })
                .removal_listener(move |&key, value, cause| {
                    let cache = cache.upgrade().unwrap();
                    cache.read(&key, Boxed::id);
                    if key % 4 == 0 {
                        cache.invalidate(&(key + 1));
                        cache.run_pending_tasks();
                    }
                    let id = value.id();
                    removals.lock().unwrap().entry(id).or_default().causes.push(cause);
                })
                .build()
        });

        on_threads(4, |thread| {
            let mut rng = Rng::new(thread);
            for id in thread * CALLS..(thread + 1) * CALLS {
                let key = rng.below(KEYS);
                match rng.below(500) {
                    0 => cache.clear(),
                    1..5 => clock.advance(SECOND / 2),
                    5..50 => _ = cache.remove(&key),
                    50..200 => _ = cache.get_or_insert_with(&key, || Boxed::new(id, &drops)),
                    _ => _ = cache.insert(key, Boxed::new(id, &drops)),
                }
            }
        });
        cache.clear();

        let (heard, stats) = (heard.lock().unwrap(), cache.stats());
        assert!(heard.values().all(|value| value.inserts == 1 && value.causes.len() == 1));
        let left_by = |cause| heard.values().filter(|value| value.causes == [cause]).count() as u64;
        assert_eq!(heard.len() as u64, stats.inserts);
        assert_eq!(left_by(RemovalCause::Evicted), stats.evictions);
        assert_eq!(left_by(RemovalCause::Expired), stats.expirations);
        assert!(stats.evictions > 0 && stats.expirations > 0);
        assert_eq!(drops.alive(), 0);
    });
}
