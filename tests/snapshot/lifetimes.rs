//! Deadlines across a restart. Time is spent down by moving a snapshot's date, not by sleeping.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use sharded_arc::{Builder, Clock, Loaded, Loader, ManualClock, ShardedArc};

use crate::{format, numbers, snapshot_of};

type Cache = ShardedArc<u64, u64>;

const HOUR: Duration = Duration::from_secs(60 * 60);
const KEY: u64 = 1;

fn builder() -> Builder<u64, u64> {
    Cache::builder(10)
}

/// A clock that has been running for a while, as no two processes' clocks agree.
fn clock_at(hours: u32) -> ManualClock {
    let clock = ManualClock::new();
    clock.advance(hours * HOUR);
    clock
}

/// A snapshot of [`KEY`] at the age of `hours`.
fn saved(builder: Builder<u64, u64>, ttl: Option<Duration>, hours: u32) -> Vec<u8> {
    let clock = clock_at(1_000);
    let cache = builder.clock(clock.clone()).build();
    match ttl {
        Some(ttl) => cache.insert_with_ttl(KEY, 0, ttl),
        None => cache.insert(KEY, 0),
    };
    clock.advance(hours * HOUR);
    snapshot_of(&cache)
}

fn after_downtime(snapshot: &[u8], hours: i64) -> Vec<u8> {
    let downtime = hours * HOUR.as_nanos() as i64;
    format::edit_summary(snapshot, format::SAVED_AT, |at| at.wrapping_add_signed(-downtime))
}

fn restart(snapshot: &[u8], hours_down: i64, builder: Builder<u64, u64>) -> (Cache, ManualClock) {
    let clock = clock_at(7);
    let cache = builder.clock(clock.clone()).build();
    cache.restore(&after_downtime(snapshot, hours_down)[..]).unwrap();
    (cache, clock)
}

/// Rounded up, since the test's own running time is downtime too. `None` is for ever.
fn hours_left(cache: &Cache) -> Option<u128> {
    assert!(cache.contains_key(&KEY));
    cache.remaining_ttl(&KEY).map(|left| left.as_nanos().div_ceil(HOUR.as_nanos()))
}

#[test]
fn a_lifetime_loses_the_time_spent_down() {
    let (cache, clock) = restart(&saved(builder(), Some(10 * HOUR), 2), 3, builder());
    assert_eq!(hours_left(&cache), Some(5));
    clock.advance(5 * HOUR);
    cache.run_pending_tasks();
    assert!(cache.is_empty());
}

#[test]
fn a_wall_clock_that_stepped_back_adds_no_time() {
    let (cache, _) = restart(&saved(builder(), Some(10 * HOUR), 2), -100, builder());
    assert_eq!(hours_left(&cache), Some(8));
}

#[test]
fn an_entry_that_has_expired_is_not_saved() {
    let report = builder().build().restore(&saved(builder(), Some(HOUR), 1)[..]).unwrap();
    assert_eq!(report, Default::default());
}

#[test]
fn an_entry_that_expired_while_down_takes_no_room() {
    let old = builder().build();
    old.insert(2, 0);
    old.insert_with_ttl(KEY, 0, HOUR);
    old.get(&KEY);
    let cache = Cache::new(1);
    let report = cache.restore(&after_downtime(&snapshot_of(&old), 1)[..]).unwrap();
    assert_eq!((cache.hottest(2), report.expired, report.did_not_fit), (vec![2], 1, 0));
}

#[test]
fn expired_entries_in_the_cache_give_up_their_room() {
    let clock = ManualClock::new();
    let cache = Cache::builder(1).clock(clock.clone()).build();
    cache.insert_with_ttl(5, 5, HOUR);
    clock.advance(HOUR);
    assert_eq!(cache.restore(&snapshot_of(&numbers(1))[..]).unwrap().restored, 1);
}

#[test]
fn the_idle_deadline_resumes_and_hits_put_it_off_up_to_the_lifetime() {
    let settings = || builder().time_to_idle(4 * HOUR).time_to_live(8 * HOUR);
    let (cache, clock) = restart(&saved(settings(), None, 1), 1, settings());
    assert_eq!(hours_left(&cache), Some(2));
    cache.get(&KEY);
    assert_eq!(hours_left(&cache), Some(4));
    clock.advance(3 * HOUR);
    cache.get(&KEY);
    assert_eq!(hours_left(&cache), Some(3));
}

#[test]
fn the_restoring_caches_settings_shorten_but_never_lengthen() {
    let ttl = |hours: u32| builder().time_to_live(hours * HOUR);
    let tti = |hours: u32| builder().time_to_idle(hours * HOUR);
    let each = |hours: u32| builder().expire_after(move |_, _| Some(hours * HOUR));
    // Saved when an hour old, and down for two.
    let cases = [
        (builder(), builder(), None),
        (ttl(10), ttl(10), Some(7)),
        (ttl(10), ttl(50), Some(7)),
        (ttl(10), builder(), Some(7)),
        (ttl(10), ttl(5), Some(3)),
        (builder(), ttl(5), Some(3)),
        (tti(10), tti(50), Some(7)),
        (tti(10), tti(5), Some(3)),
        (builder(), tti(5), Some(3)),
        (tti(10), builder(), None),
        (tti(2).time_to_live(10 * HOUR), builder(), Some(7)),
        (each(10), each(10), Some(7)),
        (each(10), each(10).time_to_live(HOUR), Some(7)),
        (each(10), each(5), Some(5)),
        (builder(), each(5), Some(5)),
    ];
    for (case, (before, after, expected)) in cases.into_iter().enumerate() {
        let (cache, _) = restart(&saved(before, None, 1), 2, after);
        assert_eq!(hours_left(&cache), expected, "case {case}");
    }
}

#[test]
fn a_lifetime_of_its_own_still_wins_over_an_unchanged_time_to_live() {
    let settings = || builder().time_to_live(HOUR);
    for (own, expected) in [(10 * HOUR, Some(7)), (Duration::MAX, None)] {
        let (cache, _) = restart(&saved(settings(), Some(own), 1), 2, settings());
        assert_eq!(hours_left(&cache), expected);
    }
}

#[test]
fn a_cache_without_expiry_reads_no_clock() {
    struct Forbidden;
    impl Clock for Forbidden {
        fn now(&self) -> Duration {
            panic!("the clock was read")
        }
    }
    let cache = builder().clock(Forbidden).build();
    cache.restore(&snapshot_of(&numbers(5))[..]).unwrap();
    assert_eq!(cache.save(Vec::new()).unwrap().entries, 5);
}

/// The whole hours for which the restored [`KEY`] is served before a refresh replaces its value.
fn hours_until_refresh(snapshot: &[u8], hours_down: i64) -> Option<usize> {
    let clock = clock_at(7);
    let loader = |_: &u64| Ok::<_, Infallible>(Some(99));
    let cache = builder().clock(clock.clone()).loader(loader).refresh_after(10 * HOUR).build();
    cache.cache().restore(&after_downtime(snapshot, hours_down)[..]).unwrap();
    (0..20).position(|_| {
        let refreshed = cache.get(&KEY) == Ok(Some(99));
        clock.advance(HOUR);
        refreshed
    })
}

#[test]
fn refreshes_resume_and_one_that_was_under_way_is_due_at_once() {
    let (clock, queue) = (clock_at(1_000), Arc::new(Mutex::new(Vec::new())));
    let spawned = Arc::clone(&queue);
    let old = builder()
        .clock(clock.clone())
        .loader(|_: &u64| Ok::<_, Infallible>(Some(0)))
        .refresh_after(10 * HOUR)
        .spawner(move |refresh| spawned.lock().unwrap().push(refresh))
        .build();
    old.get(&KEY).unwrap();
    clock.advance(HOUR);
    assert_eq!(hours_until_refresh(&snapshot_of(old.cache()), 2), Some(7));

    clock.advance(9 * HOUR);
    old.get(&KEY).unwrap();
    let under_way = queue.lock().unwrap().pop();
    assert!(under_way.is_some());
    assert_eq!(hours_until_refresh(&snapshot_of(old.cache()), 0), Some(0));
}

#[test]
fn entries_from_a_cache_that_never_refreshed_are_refreshed() {
    assert_eq!(hours_until_refresh(&saved(builder(), None, 0), 2), Some(8));
}

/// Gives one value, with a refresh age of its own.
struct Aging(u64, Duration);

impl Loader<u64, u64> for Aging {
    type Error = Infallible;

    fn load(&self, _: &u64) -> Result<Option<Loaded<u64>>, Infallible> {
        Ok(Some(Loaded::new(self.0).with_refresh_after(self.1)))
    }
}

#[test]
fn a_values_own_refresh_age_survives_without_the_setting() {
    let old = builder().clock(clock_at(1_000)).loader(Aging(0, 5 * HOUR)).build();
    old.get(&KEY).unwrap();

    let clock = clock_at(7);
    let new = builder().clock(clock.clone()).loader(Aging(99, 5 * HOUR)).build();
    new.cache().restore(&after_downtime(&snapshot_of(old.cache()), 2)[..]).unwrap();
    clock.advance(2 * HOUR);
    assert_eq!(new.get(&KEY), Ok(Some(0)));
    clock.advance(HOUR);
    assert_eq!(new.get(&KEY), Ok(Some(99)));
}

#[test]
fn a_value_that_is_never_refreshed_is_not_taken_for_one_that_is_being_refreshed() {
    let timed = builder().clock(clock_at(1_000)).time_to_live(100 * HOUR);
    let old = timed.loader(Aging(0, Duration::MAX)).refresh_after(HOUR).build();
    old.get(&KEY).unwrap();
    assert_eq!(hours_until_refresh(&snapshot_of(old.cache()), 2), Some(8));
}
