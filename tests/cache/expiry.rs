//! Lifetimes and idle times, on a manual clock.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use sharded_arc::{Clock, ComputeOutcome, InsertOutcome, ManualClock, Op, RemovalCause};

use crate::common::{Drops, Rng, SeededHash, wait_until};
use crate::setup::{Cache, Departures, HOUR, SECOND, Setup, count_present, fill, request, setups};

const NANOSECOND: Duration = Duration::from_nanos(1);

#[test]
fn an_entry_lives_to_the_nanosecond_and_hits_do_not_prolong_it() {
    for setup in setups() {
        let clock = ManualClock::new();
        let cache = setup.builder(100).time_to_live(HOUR).clock(clock.clone()).build();
        cache.insert(0, 0);
        clock.advance(HOUR - NANOSECOND);
        cache.run_pending_tasks();
        assert_eq!((cache.get(&0), cache.remaining_ttl(&0)), (Some(0), Some(NANOSECOND)));
        clock.advance(NANOSECOND);
        cache.run_pending_tasks();
        assert!(cache.is_empty());
    }
}

#[test]
fn no_method_shows_an_expired_entry_and_its_cause_is_always_expiry() {
    let finds_nothing: [fn(&Cache) -> bool; 17] = [
        |cache| cache.get(&0).is_none(),
        |cache| cache.peek(&0).is_none(),
        |cache| cache.read(&0, |_| ()).is_none(),
        |cache| !cache.contains_key(&0),
        |cache| cache.remaining_ttl(&0).is_none(),
        |cache| cache.remove(&0).is_none(),
        |cache| !cache.invalidate(&0),
        |cache| cache.remove_if(&0, |_| panic!("shown")).is_none(),
        |cache| cache.iter().count() + cache.keys().count() + cache.values().count() == 0,
        |cache| cache.hottest(9).is_empty() && cache.coldest(9).is_empty(),
        |cache| cache.insert(0, 2) == InsertOutcome::Added,
        |cache| cache.insert_if_absent(0, 2) == ComputeOutcome::Added,
        |cache| cache.compute(0, |_| Op::Remove) == ComputeOutcome::Unchanged,
        |cache| cache.get_or_insert_with(&0, || 2) == 2,
        |cache| (cache.retain(|_, _| panic!("shown")), true).1,
        |cache| (cache.clear(), cache.is_empty()).1,
        |cache| (cache.set_capacity(0), cache.is_empty()).1,
    ];
    for (position, finds_nothing) in finds_nothing.into_iter().enumerate() {
        let (clock, departures) = (ManualClock::new(), Departures::default());
        let builder = Setup::SHARDED.builder(100).removal_listener(departures.listener());
        let cache = builder.time_to_live(SECOND).clock(clock.clone()).build();
        cache.insert(0, 1);
        clock.advance(SECOND);
        assert!(finds_nothing(&cache), "method {position}");
        cache.run_pending_tasks();
        assert_eq!(departures.take(), [(0, 1, RemovalCause::Expired)], "method {position}");
    }
}

#[test]
fn entries_that_expire_during_an_iteration_are_left_out() {
    let clock = ManualClock::new();
    let cache = Setup::SHARDED.builder(100).time_to_live(SECOND).clock(clock.clone()).build();
    fill(&cache, 0..100);
    assert_eq!(cache.iter().inspect(|_| clock.advance(SECOND)).count(), 1);
}

#[test]
fn an_argument_beats_a_computed_lifetime_which_beats_the_time_to_live() {
    let builder = Setup::ONE_SHARD.builder(10).clock(ManualClock::new()).time_to_live(SECOND * 5);
    let cache = builder.expire_after(|_, &seconds: &Option<u32>| Some(SECOND * seconds?)).build();
    cache.insert(0, None);
    cache.insert(1, Some(7));
    cache.insert_with_ttl(2, Some(7), SECOND * 9);
    let lifetimes = [0, 1, 2].map(|key| cache.remaining_ttl(&key));
    assert_eq!(lifetimes, [5, 7, 9].map(|seconds| Some(SECOND * seconds)));
}

#[test]
fn an_overwrite_starts_a_new_lifetime_or_ends_the_old_one() {
    let clock = ManualClock::new();
    let cache = Setup::ONE_SHARD.builder(10).clock(clock.clone()).build();
    (0..2).for_each(|key| _ = cache.insert_with_ttl(key, 0, SECOND));
    cache.insert(0, 1);
    cache.insert_with_ttl(1, 1, HOUR);
    clock.advance(SECOND);
    cache.run_pending_tasks();
    assert_eq!((cache.get(&0), cache.remaining_ttl(&0)), (Some(1), None));
    assert_eq!(cache.remaining_ttl(&1), Some(HOUR - SECOND));
}

#[test]
fn hits_put_off_idle_expiry_until_the_lifetime_ends_and_peeks_do_not() {
    for setup in setups() {
        let clock = ManualClock::new();
        let builder = setup.builder(100).time_to_idle(SECOND * 2).time_to_live(SECOND * 10);
        let cache = builder.clock(clock.clone()).build();
        fill(&cache, 0..2);
        for second in 1..=10 {
            clock.advance(SECOND);
            cache.run_pending_tasks();
            assert_eq!(cache.get(&0).is_some(), second < 10);
            assert_eq!(cache.peek(&1).is_some(), second < 2);
        }
    }
}

#[test]
fn rapid_hits_keep_an_entry_alive_without_each_moving_its_deadline() {
    let (clock, step) = (ManualClock::new(), Duration::from_micros(10));
    let cache = Setup::ONE_SHARD.builder(10).time_to_idle(SECOND / 10).clock(clock.clone()).build();
    cache.insert(0, 0);
    let moved_deadline = |_: &u32| {
        clock.advance(step);
        assert_eq!(cache.get(&0), Some(0));
        let left = cache.remaining_ttl(&0).unwrap();
        assert!(left >= SECOND / 10 - Duration::from_millis(1));
        left == SECOND / 10
    };
    assert!((0..30_000).filter(moved_deadline).count() <= 300);
}

#[test]
fn the_longest_lifetime_never_ends_and_an_empty_one_is_never_served() {
    type Builder = sharded_arc::Builder<u64, u64, SeededHash>;
    let configure: [fn(Builder, Duration) -> Builder; 3] = [
        |builder, span| builder.time_to_live(span),
        |builder, span| builder.time_to_idle(span),
        |builder, span| builder.expire_after(move |_, _| Some(span)),
    ];
    for configure in configure {
        let clock = ManualClock::new();
        let cache =
            |span| configure(Setup::SHARDED.builder(100), span).clock(clock.clone()).build();
        let (for_ever, never) = (cache(Duration::MAX), cache(Duration::ZERO));
        for jump in [Duration::ZERO, HOUR, Duration::MAX] {
            clock.advance(jump);
            for_ever.insert_if_absent(0, jump.as_secs());
            for_ever.insert_with_ttl(1, 0, Duration::MAX);
            assert_eq!(for_ever.get(&1), Some(0));
            assert_eq!(for_ever.insert_with_ttl(1, 0, Duration::ZERO), InsertOutcome::Refused);
            assert_eq!(never.insert(0, 0), InsertOutcome::Refused);
            for_ever.run_pending_tasks();
            assert_eq!((for_ever.get(&0), for_ever.get(&1), never.get(&0)), (Some(0), None, None));
        }
    }
}

#[test]
fn a_jump_of_an_hour_empties_the_cache_and_drops_every_value() {
    for setup in setups() {
        let (clock, drops) = (ManualClock::new(), Drops::new());
        let cache = setup.builder(20_000).time_to_live(SECOND).clock(clock.clone()).build();
        for key in (0..10_000).chain((0..10_000).step_by(7)) {
            cache.insert(key, drops.value(key));
            clock.advance(Duration::from_micros(10));
        }
        clock.advance(HOUR);
        cache.run_pending_tasks();
        assert_eq!((cache.len(), cache.weight(), drops.alive()), (0, 0, 0));
        assert_eq!(cache.stats().expirations, 10_000);
    }
}

#[test]
fn expired_entries_in_any_shard_go_before_live_ones() {
    for setup in setups() {
        let clock = ManualClock::new();
        let cache = setup.builder(1_000).clock(clock.clone()).build();
        fill(&cache, 0..990);
        // The newest and most used, which every policy but one would keep.
        (990..1_000).for_each(|key| _ = cache.insert_with_ttl(key, 1, SECOND));
        request(&cache, 990..1_000);
        clock.advance(SECOND);
        fill(&cache, 1_000..1_005);
        cache.set_capacity(995);
        assert_eq!((count_present(&cache, 0..1_005), cache.stats().evictions), (995, 0));
    }
}

#[test]
fn writes_alone_keep_expired_entries_from_piling_up() {
    for setup in setups() {
        let clock = ManualClock::new();
        let cache = setup.builder(u64::MAX).time_to_live(SECOND * 500).clock(clock.clone()).build();
        for key in 0..20_000 {
            cache.insert(key, 1);
            clock.advance(SECOND);
            assert!(cache.len() < 1_000);
        }
    }
}

#[test]
fn lifetimes_of_every_scale_end_on_time_wherever_the_clock_starts() {
    for start in [0, 123_456_789, (1 << 60) - 1_000, u64::MAX - (1 << 50) - 2] {
        let (clock, mut rng) = (ManualClock::new(), Rng::new(start));
        clock.advance(Duration::from_nanos(start));
        let cache = Setup::SHARDED.builder(1_000).clock(clock.clone()).build();
        let mut lifetimes: Vec<_> = (0..500).map(|key| 1 + rng.below(2 << (key % 50))).collect();
        lifetimes.sort_unstable();
        lifetimes.dedup();
        for &lifetime in &lifetimes {
            cache.insert_with_ttl(lifetime, 0, Duration::from_nanos(lifetime));
        }
        let mut elapsed = 0;
        for (ended, &lifetime) in lifetimes.iter().enumerate() {
            for (time, ended) in [(lifetime - 1, ended), (lifetime, ended + 1)] {
                clock.advance(Duration::from_nanos(time - elapsed));
                elapsed = time;
                cache.run_pending_tasks();
                assert_eq!(cache.len(), lifetimes.len() - ended);
            }
        }
    }
}

#[test]
fn a_lifetime_that_reaches_past_the_end_of_the_clock_does_not_wrap() {
    let clock = ManualClock::new();
    clock.advance(Duration::from_nanos(u64::MAX) - SECOND * 2);
    let cache = Setup::ONE_SHARD.builder(10).time_to_idle(HOUR).clock(clock.clone()).build();
    cache.insert(0, 0);
    cache.insert_with_ttl(1, 1, SECOND);
    clock.advance(Duration::MAX);
    cache.run_pending_tasks();
    assert_eq!((cache.get(&0), cache.len()), (Some(0), 1));
}

/// A clock that can be set to any second.
#[derive(Default)]
struct Dial(AtomicU64);

impl Clock for Dial {
    fn now(&self) -> Duration {
        Duration::from_secs(self.0.load(SeqCst))
    }
}

#[test]
fn a_clock_that_steps_back_revives_nothing_and_expiry_goes_on() {
    let (dial, departures) = (Arc::new(Dial::default()), Departures::default());
    let builder = Setup::ONE_SHARD.builder(3).removal_listener(departures.listener());
    let cache = builder.time_to_live(SECOND * 10).clock(Arc::clone(&dial)).build();
    dial.0.store(1_000, SeqCst);
    cache.insert(0, 0);
    dial.0.store(1_005, SeqCst);
    cache.insert(1, 1);
    dial.0.store(1_010, SeqCst);
    assert_eq!(cache.get(&0), None);

    dial.0.store(100, SeqCst);
    cache.insert(2, 2);
    assert_eq!([0, 1, 2].map(|key| cache.get(&key)), [None, Some(1), Some(2)]);
    dial.0.store(110, SeqCst);
    assert_eq!(cache.get(&2), None);
    dial.0.store(2_000, SeqCst);
    cache.run_pending_tasks();
    assert!(departures.take().iter().map(|event| event.2).eq([RemovalCause::Expired; 3]));
}

#[test]
fn the_system_clock_is_the_default() {
    let cache = Setup::ONE_SHARD.cache(10);
    cache.insert_with_ttl(0, 0, Duration::from_millis(5));
    cache.insert_with_ttl(1, 1, HOUR);
    wait_until("the entry expires", || cache.get(&0).is_none());
    assert!(cache.remaining_ttl(&1).is_some_and(|left| left < HOUR));
}

#[test]
fn a_value_that_is_replaced_while_it_is_asked_about_still_has_a_lifetime() {
    /// Runs a closure the next time that it is read.
    #[derive(Default)]
    struct Interrupting(Mutex<Option<Box<dyn FnOnce() + Send>>>);

    impl Clock for Interrupting {
        fn now(&self) -> Duration {
            let interruption = self.0.lock().unwrap().take();
            interruption.into_iter().for_each(|run| run());
            Duration::ZERO
        }
    }

    let writes: [fn(&Cache); 2] =
        [|cache| _ = cache.insert(0, 1), |cache| _ = cache.compute(0, |_| Op::Put(1))];
    for (setup, write) in setups().flat_map(|setup| writes.map(|write| (setup, write))) {
        let clock = Arc::new(Interrupting::default());
        let cache =
            Arc::new(setup.builder(100).time_to_idle(HOUR).clock(Arc::clone(&clock)).build());
        cache.insert(0, 0);
        let writer = Arc::clone(&cache);
        *clock.0.lock().unwrap() = Some(Box::new(move || write(&writer)));
        assert_eq!((cache.remaining_ttl(&0), cache.peek(&0)), (Some(HOUR), Some(1)));
    }
}

#[test]
fn by_the_system_clock_no_hit_begins_after_the_deadline() {
    // Long enough that early hits reuse a reading of the clock, and late ones do not.
    let lifetime = Duration::from_millis(120);
    let cache = sharded_arc::ShardedArc::new(10);
    let earliest = Instant::now() + lifetime;
    cache.insert_with_ttl(0, 0, lifetime);
    let latest = Instant::now() + lifetime;
    loop {
        let began = Instant::now();
        match cache.get(&0) {
            Some(_) => assert!(began < latest),
            None => return assert!(Instant::now() >= earliest),
        }
    }
}
