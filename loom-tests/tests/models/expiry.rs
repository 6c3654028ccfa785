//! Readers and the lock holder agree on when an entry has expired.

use std::sync::Arc;
use std::time::Duration;

use modelled::{ComputeOutcome, InsertOutcome, ManualClock, Op};

use crate::support::*;

const LIFE: Duration = Duration::from_secs(10);

/// A cache whose key 1 is halfway through the life that `rule` gives it.
fn half_spent(rule: fn(CacheBuilder, Duration) -> CacheBuilder) -> (Arc<Cache>, ManualClock) {
    let clock = ManualClock::new();
    let cache = filled(rule(builder(8).clock(clock.clone()), LIFE), &[(1, 10)]);
    clock.advance(LIFE / 2);
    (cache, clock)
}

#[test]
fn a_hit_against_expiry_finds_the_value_or_nothing() {
    let seen = outcomes(|| {
        let (cache, clock) = half_spent(CacheBuilder::time_to_live);
        let expire = move |c: &Cache| {
            clock.advance(LIFE);
            c.run_pending_tasks();
        };
        let (hit, ()) = race(&cache, |c| c.hit(1), expire);
        assert_eq!((cache.len(), cache.stats().expirations), (0, 1));
        hit
    });
    assert_eq!(seen, [None, Some(10)]);
}

#[test]
fn a_key_that_is_overwritten_in_time_never_reads_as_expired() {
    let seen = outcomes(|| {
        let (cache, clock) = half_spent(CacheBuilder::time_to_live);
        let renew = move |c: &Cache| {
            c.put(1, 11);
            clock.advance(LIFE * 3 / 4);
        };
        race(&cache, |c| c.look(1), renew).0
    });
    assert_eq!(seen, [Some(10), Some(11)]);
}

#[test]
fn a_hit_either_extends_an_idle_entry_or_misses_it() {
    let seen = outcomes(|| {
        let (cache, clock) = half_spent(CacheBuilder::time_to_idle);
        let expire = move |c: &Cache| {
            clock.advance(LIFE * 3 / 4);
            c.run_pending_tasks();
        };
        (race(&cache, |c| c.hit(1), expire).0, cache.look(1))
    });
    assert_eq!(seen, [(None, None), (Some(10), Some(10))]);
}

#[test]
fn an_entry_that_has_read_as_expired_is_not_revived_by_a_slow_hit() {
    let seen = outcomes(|| {
        let (cache, clock) = half_spent(CacheBuilder::time_to_idle);
        let look_later = move |c: &Cache| {
            clock.advance(LIFE * 3 / 4);
            c.look(1)
        };
        (race(&cache, |c| c.hit(1), look_later), cache.look(1))
    });
    assert_eq!(seen, [((None, None), None), ((Some(10), Some(10)), Some(10))]);
}

#[test]
fn a_reader_finds_the_first_timer_of_a_chunk_whole() {
    let seen = outcomes(|| {
        let cache = filled(builder(8).clock(ManualClock::new()), &[(1, 10)]);
        race(&cache, |c| c.remaining_ttl(&1), |c| c.insert_with_ttl(1, Value::new(11), LIFE)).0
    });
    assert_eq!(seen, [None, Some(LIFE)]);
}

#[test]
#[ignore = "slow"]
fn a_value_that_has_read_as_expired_is_not_then_replaced_as_a_live_one() {
    let seen = outcomes(|| {
        let (cache, clock) = half_spent(CacheBuilder::time_to_live);
        let expire = move |c: &Cache| {
            clock.advance(LIFE * 3 / 4);
            c.contains_key(&1)
        };
        race(&cache, expire, |c| c.insert(1, Value::new(11)) == InsertOutcome::Replaced)
    });
    assert_eq!(seen, [(false, false), (true, false), (true, true)]);
}

#[test]
#[ignore = "slow"]
fn an_overwrite_under_way_does_not_keep_an_expired_value_readable() {
    let seen = outcomes(|| {
        let (cache, clock) = half_spent(CacheBuilder::time_to_live);
        let expire = move |c: &Cache| {
            clock.advance(LIFE * 3 / 4);
            c.look(1)
        };
        race(&cache, expire, |c| c.insert(1, Value::new(11))).0
    });
    assert_eq!(seen, [None, Some(11)]);
}

#[test]
#[ignore = "slow"]
fn compute_does_not_build_on_a_value_that_has_read_as_expired() {
    let seen = outcomes(|| {
        let (cache, clock) = half_spent(CacheBuilder::time_to_live);
        let expire = move |c: &Cache| {
            clock.advance(LIFE * 3 / 4);
            c.contains_key(&1)
        };
        let put = |c: &Cache| c.compute(1, |_| Op::Put(Value::new(11)));
        race(&cache, expire, move |c| put(c) == ComputeOutcome::Replaced)
    });
    assert_eq!(seen, [(false, false), (true, false), (true, true)]);
}

#[test]
#[ignore = "slow"]
fn a_compute_under_way_does_not_keep_an_expired_value_readable() {
    let seen = outcomes(|| {
        let (cache, clock) = half_spent(CacheBuilder::time_to_live);
        let expire = move |c: &Cache| {
            clock.advance(LIFE * 3 / 4);
            c.look(1)
        };
        let add_one = |old: Option<&Value>| Op::Put(Value::new(old.map_or(0, Value::number) + 1));
        (race(&cache, expire, move |c| c.compute(1, add_one)).0, cache.look(1))
    });
    assert_eq!(seen, [(None, Some(1)), (Some(1), Some(1)), (Some(11), Some(11))]);
}

#[test]
fn a_reader_finds_the_timer_that_an_entry_is_given_whole() {
    let seen = outcomes(|| {
        let cache = filled(builder(8).clock(ManualClock::new()), &[(1, 10)]);
        race(&cache, |c| (c.hit(1), c.remaining_ttl(&1)), |c| assert!(c.set_ttl(&1, LIFE))).0
    });
    assert_eq!(seen, [(Some(10), None), (Some(10), Some(LIFE))]);
}

#[test]
fn a_hit_does_not_keep_an_idle_entry_beyond_a_lifetime_that_is_set_meanwhile() {
    model(|| {
        let (cache, clock) = half_spent(CacheBuilder::time_to_idle);
        assert_eq!(race(&cache, |c| c.hit(1), |c| c.set_ttl(&1, LIFE / 10)), (Some(10), true));
        clock.advance(LIFE / 10);
        assert_eq!(cache.look(1), None);
    });
}

#[test]
fn an_idle_entry_that_was_given_a_longer_lifetime_does_not_expire_by_its_old_one() {
    let seen = outcomes(|| {
        let (cache, clock) = half_spent(|cache, life| cache.time_to_live(life).time_to_idle(life));
        let expire = move |c: &Cache| {
            clock.advance(LIFE * 3 / 4);
            c.hit(1)
        };
        (race(&cache, |c| c.set_ttl(&1, LIFE), expire), cache.look(1))
    });
    assert_eq!(seen, [((false, None), None), ((true, Some(10)), Some(10))]);
}

#[test]
fn a_call_that_cuts_the_life_of_an_idle_entry_short_says_that_it_did() {
    let seen = outcomes(|| {
        let (cache, clock) = half_spent(CacheBuilder::time_to_idle);
        let look_later = move |c: &Cache| {
            clock.advance(LIFE / 5);
            c.look(1)
        };
        race(&cache, |c| c.set_ttl(&1, LIFE / 10), look_later)
    });
    assert_eq!(seen, [(true, None), (true, Some(10))]);
}

#[test]
#[ignore = "takes five minutes"]
fn among_three_threads_a_successor_that_one_reader_links_is_whole_for_another() {
    let seen = outcomes(|| {
        let (cache, clock) = half_spent(CacheBuilder::time_to_live);
        let writer = spawn_warm(&cache, |c| c.put(1, 11));
        let helper = spawn_warm(&cache, move |c| {
            clock.advance(LIFE * 3 / 4);
            c.look(1);
        });
        let reader = spawn_warm(&cache, |c| c.look(1));
        go(&[writer.thread(), helper.thread(), reader.thread()]);
        writer.join().and(helper.join()).and(reader.join()).unwrap()
    });
    assert_eq!(seen, [None, Some(10), Some(11)]);
}

#[test]
fn a_thread_that_sets_one_of_the_first_deadlines_sees_it_pass() {
    model(|| {
        let clock = ManualClock::new();
        let cache = filled(builder(8).clock(clock.clone()), &[(1, 10)]);
        let outlive = move |c: &Cache| {
            // With an insert in its place, the model passes even if the `Acquire` is weakened.
            assert!(c.set_ttl(&1, LIFE));
            clock.advance(LIFE);
            c.insert(1, Value::new(11))
        };
        let (outcome, _) = race(&cache, outlive, |c| c.set_ttl(&2, LIFE));
        assert_eq!(outcome, InsertOutcome::Added);
    });
}

/// Only on the system's clock do hits go by the coarse deadline in an entry's header.
fn lasting_an_hour(entries: &[(u64, u64)]) -> std::sync::Arc<Cache> {
    filled(builder(8).time_to_live(Duration::from_secs(3_600)), entries)
}

#[test]
fn hits_that_skip_the_timer_never_go_back_to_a_replaced_value() {
    let seen = outcomes(|| {
        race(&lasting_an_hour(&[(1, 10)]), |c| [c.hit(1), c.hit(1)], |c| c.put(1, 11)).0
    });
    assert_eq!(seen, [[10, 10], [10, 11], [11, 11]].map(|pair| pair.map(Some)));
}

#[test]
fn hits_that_skip_the_timer_never_revive_an_entry_whose_life_was_cut_short() {
    let seen = outcomes(|| {
        let cut_short = |c: &Cache| assert!(c.set_ttl(&1, Duration::from_nanos(1)));
        // A peek always reads the timer.
        race(&lasting_an_hour(&[(1, 10)]), |c| [c.look(1), c.hit(1)], cut_short).0
    });
    assert_eq!(seen, [[None, None], [Some(10), None], [Some(10), Some(10)]]);
}
