//! Changes that depend on the present value are atomic for each key.

use std::thread;

use sharded_arc::{ComputeOutcome, ManualClock, Op};

use crate::common::{Gate, on_threads};
use crate::setup::{Cache, SECOND, Setup, fill, setups};

#[test]
fn no_increment_is_lost() {
    for setup in setups() {
        let cache = setup.cache(100);
        let taken = on_threads(4, |_| {
            let mut taken = 0;
            for round in 0..6_000 {
                cache.compute(round % 3, |count| Op::Put(count.unwrap_or(&0) + 1));
                taken += cache.remove_if(&(round % 3), |count| count % 10 == 0).unwrap_or(0);
            }
            taken
        });
        assert_eq!(taken.into_iter().chain(cache.values()).sum::<u64>(), 24_000);
    }
}

#[test]
fn one_of_many_threads_wins_each_absent_key() {
    for setup in setups() {
        let cache = setup.cache(5_000);
        let wins = on_threads(4, |thread| {
            let won = |&key: &u64| cache.insert_if_absent(key, thread) == ComputeOutcome::Added;
            (0..5_000).filter(won).inspect(|key| assert_eq!(cache.get(key), Some(thread))).count()
        });
        assert_eq!(wins.iter().sum::<usize>(), 5_000);
    }
}

#[test]
fn the_closure_is_asked_again_if_the_key_changed_in_any_way_meanwhile() {
    type Change = fn(&Cache, &ManualClock);
    let changes: [(Change, Option<u64>); 6] = [
        (|cache, _| _ = cache.insert(0, 7), Some(7)),
        (|cache, _| fill(cache, [0; 200]), Some(1)),
        (|cache, _| _ = cache.remove(&0), None),
        (|cache, _| cache.clear(), None),
        (|cache, _| fill(cache, 1..100), None),
        (|_, clock| clock.advance(SECOND), None),
    ];
    for (change, afterwards) in changes {
        let (clock, gate, mut seen) = (ManualClock::new(), Gate::new(), Vec::new());
        let cache = Setup::ONE_SHARD.builder(10).time_to_live(SECOND).clock(clock.clone()).build();
        cache.insert(0, 1);
        thread::scope(|scope| {
            scope.spawn(|| {
                cache.compute(0, |value| {
                    seen.push(value.copied());
                    gate.pass();
                    Op::Put(value.unwrap_or(&0) + 100)
                })
            });
            gate.wait_for_arrivals(1);
            change(&cache, &clock);
            gate.open();
        });
        assert_eq!(seen, [Some(1), afterwards]);
        assert_eq!(cache.get(&0), Some(afterwards.unwrap_or(0) + 100));
    }
}

#[test]
fn a_conditional_removal_spares_a_value_that_it_was_not_asked_about() {
    let cache = Setup::ONE_SHARD.cache(10);
    cache.insert(0, "stale");
    let removed = cache.remove_if(&0, |&value| {
        let stale = value == "stale";
        if stale {
            cache.insert(0, "fresh");
        }
        stale
    });
    assert_eq!((removed, cache.get(&0)), (None, Some("fresh")));
}

#[test]
fn a_lifetime_starts_when_a_slow_closure_returns() {
    let clock = ManualClock::new();
    let cache = Setup::ONE_SHARD.builder(10).time_to_live(SECOND).clock(clock.clone()).build();
    for key in 0..2 {
        cache.compute(key, |_| {
            clock.advance(SECOND * 5);
            Op::Put(0)
        });
        assert_eq!(cache.remaining_ttl(&key), Some(SECOND));
    }
}

#[test]
fn a_growing_value_is_updated_atomically_while_it_takes_room_from_other_shards() {
    let cache = Setup::SHARDED.weighted(1_000).build();
    on_threads(4, |thread| {
        for round in 0..2_000 {
            fill(&cache, [1 + thread * 2_000 + round]);
            let mut seen = None;
            let outcome = cache.compute(0, |weight| {
                seen = weight.copied();
                Op::Put(weight.map_or(1, |weight| weight % 900 + 1))
            });
            let expected = seen.map_or(ComputeOutcome::Added, |_| ComputeOutcome::Replaced);
            assert_eq!(outcome, expected);
        }
    });
    assert_eq!(cache.stats().inserts, 16_000);
    assert_eq!(cache.values().sum::<u64>(), cache.weight());
}
