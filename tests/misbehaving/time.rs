//! A clock that steps back.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use sharded_arc::{Clock, ShardedArc};

use crate::common::{Drops, Rng, hang_guard};

const SECOND: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
struct WallClock(Arc<AtomicU64>);

impl WallClock {
    fn set(&self, seconds: u64) {
        self.0.store(seconds, Relaxed);
    }
}

impl Clock for WallClock {
    fn now(&self) -> Duration {
        Duration::from_secs(self.0.load(Relaxed))
    }
}

#[test]
fn a_value_that_was_seen_to_expire_stays_expired() {
    let clock = WallClock::default();
    let cache = ShardedArc::builder(10).time_to_live(SECOND * 10).clock(clock.clone()).build();
    cache.insert(1, "old");
    clock.set(10);
    assert_eq!(cache.get(&1), None);
    clock.set(5);
    assert_eq!((cache.get(&1), cache.remaining_ttl(&1), cache.iter().count()), (None, None, 0));
    assert_eq!(cache.get_or_insert_with(&1, || "new"), "new");
}

#[test]
fn a_value_written_after_the_step_is_served_for_its_lifetime_and_then_taken_out() {
    let clock = WallClock::default();
    let cache = ShardedArc::builder(10).time_to_live(SECOND * 10).clock(clock.clone()).build();
    clock.set(1_000);
    cache.insert(1, "before");
    clock.set(100);
    cache.insert(2, "after");
    for (now, after) in [(109, Some("after")), (110, None)] {
        clock.set(now);
        cache.run_pending_tasks();
        assert_eq!((cache.get(&1), cache.get(&2)), (Some("before"), after));
    }
    clock.set(1_011);
    cache.run_pending_tasks();
    assert!(cache.is_empty());
}

#[test]
fn a_step_back_during_a_load_counts_as_no_time() {
    let clock = WallClock::default();
    clock.set(100);
    let builder = ShardedArc::builder(10).clock(clock.clone());
    let loader = move |_: &u64| {
        clock.set(0);
        Ok::<_, ()>(Some(7))
    };
    let cache = builder.loader(loader).build();
    assert_eq!((cache.get(&1), cache.stats().load_nanos), (Ok(Some(7)), 0));
}

#[test]
fn a_clock_that_jumps_about_loses_no_entry_and_no_capacity() {
    hang_guard(|| {
        let (clock, drops, mut rng) = (WallClock::default(), Drops::new(), Rng::new(1));
        let builder = ShardedArc::builder(64).shards(4).clock(clock.clone());
        let source = drops.clone();
        let loader =
            move |&key: &u64| if key % 7 == 0 { Err(()) } else { Ok(Some(source.value(key))) };
        let builder = builder.time_to_idle(SECOND * 500).loader(loader);
        let loading = builder.refresh_after(SECOND * 5).remember_failures(SECOND).build();
        let cache = loading.cache();
        for _ in 0..50_000 {
            let (key, scale) = (rng.below(200), 1 << rng.below(30));
            match rng.below(20) {
                0 => clock.set(rng.below(scale)),
                1 => cache.run_pending_tasks(),
                2..10 => _ = cache.insert_with_ttl(key, drops.value(key), SECOND * scale as u32),
                _ => {
                    assert!(loading.get(&key).ok().flatten().map_or(key % 7 == 0, |v| v.id == key))
                }
            }
            assert!(cache.len() <= 64);
        }
        clock.set(1 << 31);
        cache.run_pending_tasks();
        assert_eq!((cache.len(), drops.alive()), (0, 0));
        (0..64).for_each(|key| _ = cache.insert(key, drops.value(key)));
        assert_eq!(cache.iter().count(), 64);
    });
}
