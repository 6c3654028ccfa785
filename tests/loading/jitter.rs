//! Lifetimes and refresh ages that are shortened at random.

use std::panic::catch_unwind;
use std::time::Duration;

use sharded_arc::{Builder, InsertOutcome, Loaded, Loader, ManualClock, Op, ShardedArc};

use crate::backend::{Down, SECOND};

const LIFE: Duration = Duration::from_secs(100);

fn jittered(fraction: f64) -> Builder<u64, u64> {
    ShardedArc::builder(10_000).clock(ManualClock::new()).time_to_live(LIFE).jitter(fraction)
}

/// Gives each value a limit that is too long to matter.
struct Capped;

impl Loader<u64, u64> for Capped {
    type Error = Down;

    fn load(&self, _: &u64) -> Result<Option<Loaded<u64>>, Down> {
        Ok(Some(Loaded::new(0).with_max_ttl(LIFE * 2)))
    }
}

#[test]
fn every_kind_of_write_spreads_lifetimes_evenly_over_the_fraction() {
    let loading = jittered(0.1).loader(Capped).build();
    let cache = loading.cache();
    let writes: [&dyn Fn(u64); 5] = [
        &|key| _ = cache.insert(key, 0),
        &|key| _ = cache.compute(key, |_| Op::Put(0)),
        &|key| _ = cache.lock_key(key).commit(Op::Put(0)),
        &|key| _ = cache.get_or_insert_with(&key, || 0),
        &|key| _ = loading.get(&key),
    ];
    for write in writes {
        cache.clear();
        let mut by_second = [0; 10];
        for key in 0..2_000 {
            write(key);
            by_second[(LIFE - cache.remaining_ttl(&key).unwrap()).as_secs() as usize] += 1;
        }
        // Each bound is over seven standard deviations from the mean.
        assert!(by_second.iter().all(|count| (100..300).contains(count)), "{by_second:?}");
    }
}

#[test]
fn refreshes_are_spread_and_each_still_comes_before_its_value_expires() {
    let clock = ManualClock::new();
    let cache =
        jittered(0.5).clock(clock.clone()).loader(Capped).refresh_after(SECOND * 90).build();
    (0..500).for_each(|key| _ = cache.insert(key, 1));
    let mut reloads = Vec::new();
    for _ in 0..90 {
        clock.advance(SECOND);
        reloads.push(
            (0..500)
                .filter(|key| cache.get_if_present(key) == Some(1) && cache.get(key) == Ok(Some(0)))
                .count(),
        );
    }
    assert_eq!((reloads[..44].iter().sum(), reloads.iter().sum()), (0_usize, 500_usize));
    assert!(reloads.iter().all(|&count| count < 50), "{reloads:?}");
}

#[test]
fn other_lifetimes_stay_exact() {
    let cache = jittered(1.0).expire_after(|&key, _| (key == 1).then_some(LIFE)).build();
    cache.insert(1, 0);
    cache.insert_with_ttl(2, 0, LIFE);
    assert_eq!([1, 2].map(|key| cache.remaining_ttl(&key)), [Some(LIFE); 2]);

    let for_ever = || jittered(1.0).time_to_live(Duration::MAX);
    for (builder, left) in [
        (jittered(0.0), Some(LIFE)),
        (for_ever(), None),
        (for_ever().time_to_idle(LIFE), Some(LIFE)),
    ] {
        let cache = builder.build();
        cache.insert(1, 0);
        assert_eq!((cache.peek(&1), cache.remaining_ttl(&1)), (Some(0), left));
    }
}

#[test]
fn no_lifetime_is_cut_to_nothing() {
    let cache = jittered(1.0).time_to_live(Duration::from_nanos(1)).build();
    assert!((0..1_000).all(|key| cache.insert(key, 0) == InsertOutcome::Added));
}

#[test]
fn a_fraction_outside_zero_to_one_is_named_in_the_panic() {
    for fraction in [-0.1, 1.01, 10.0, f64::NAN, f64::INFINITY] {
        let message =
            *catch_unwind(|| jittered(fraction)).unwrap_err().downcast::<String>().unwrap();
        assert!(
            message.contains("from 0 to 1") && message.ends_with(&fraction.to_string()),
            "{message}"
        );
    }
}
