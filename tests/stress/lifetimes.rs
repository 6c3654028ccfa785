//! Timers live beside the slots, and come and go with their entries' lifetimes.

use std::time::Duration;

use sharded_arc::{ManualClock, ShardedArc};

use crate::common::{Drops, hang_guard};
use crate::race::race;
use crate::specimens::{Boxed, Specimen};

const SECOND: Duration = Duration::from_secs(1);

#[test]
fn a_key_can_switch_between_a_lifetime_and_none_while_it_is_read_and_removed() {
    hang_guard(|| {
        let (clock, drops) = (ManualClock::new(), Drops::new());
        let cache = ShardedArc::builder(8).clock(clock.clone()).build();
        race(
            3,
            |_, rng| {
                for _ in 0..20_000 {
                    match rng.below(8) {
                        0..3 => _ = cache.insert('k', Boxed::new(7, &drops)),
                        3..6 => _ = cache.insert_with_ttl('k', Boxed::new(7, &drops), SECOND),
                        6 => cache.remove(&'k').iter().for_each(|value| value.assert_is(7)),
                        _ => clock.advance(SECOND / 2),
                    }
                }
            },
            |_| {
                cache.read(&'k', |value| value.assert_is(7));
                assert!(cache.remaining_ttl(&'k') <= Some(SECOND));
            },
        );
        assert_ne!(cache.stats().expirations, 0);

        // No timer is left over from the race to take out a value that has none.
        cache.insert('k', Boxed::new(7, &drops));
        clock.advance(SECOND * 3_600);
        cache.run_pending_tasks();
        assert_eq!((cache.len(), drops.alive()), (1, 1));
    });
}

#[test]
fn mass_expiry_frees_no_timer_that_a_hit_is_extending() {
    const KEYS: u64 = 2_000;
    hang_guard(|| {
        let (clock, drops) = (ManualClock::new(), Drops::new());
        let builder = ShardedArc::builder(KEYS).shards(2).clock(clock.clone());
        let cache = builder.time_to_idle(SECOND).build();
        let expire_all = || {
            clock.advance(SECOND);
            cache.run_pending_tasks();
        };
        race(
            2,
            |_, _| {
                for _ in 0..10 {
                    (0..KEYS).for_each(|id| _ = cache.insert(id, Boxed::new(id, &drops)));
                    clock.advance(SECOND / 2);
                    expire_all();
                }
            },
            |rng| {
                let id = rng.below(KEYS);
                cache.read(&id, |value| value.assert_is(id));
                clock.advance(Duration::from_micros(1));
            },
        );
        expire_all();
        assert_eq!((cache.len(), drops.alive()), (0, 0));
    });
}
