//! Each key is linearizable, though reads take no lock.

use std::sync::Arc;

use crate::support::*;

/// What two reads of `key`, one after the other, can find while `write` runs.
fn reads_during(
    scene: impl Fn() -> Arc<Cache> + Send + Sync + 'static,
    key: u64,
    write: impl Fn(&Cache) + Copy + Send + Sync + 'static,
) -> Vec<[Option<u64>; 2]> {
    outcomes(move || race(&scene(), move |c| [c.look(key), c.look(key)], write).0)
}

/// Every pair of reads that is true to a key which has each of `states` in turn.
fn in_order(states: &[Option<u64>]) -> Vec<[Option<u64>; 2]> {
    let from = |first: usize| states[first..].iter().map(move |&later| [states[first], later]);
    let mut pairs: Vec<_> = (0..states.len()).flat_map(from).collect();
    pairs.sort_unstable();
    pairs
}

fn reinsert(cache: &Cache, key: u64) {
    cache.invalidate(&key);
    cache.put(key, 11);
}

#[test]
fn a_hit_finds_a_first_insert_whole_or_not_at_all() {
    let seen = outcomes(|| race(&holding(&[]), |c| c.hit(1), |c| c.put(1, 10)).0);
    assert_eq!(seen, [None, Some(10)]);
}

#[test]
fn a_hit_does_not_take_what_its_key_left_in_a_slot_for_the_new_value() {
    let seen = outcomes(|| {
        let cache = holding(&[(1, 10)]);
        cache.invalidate(&1);
        race(&cache, |c| c.hit(1), |c| c.put(1, 11)).0
    });
    assert_eq!(seen, [None, Some(11)]);
}

#[test]
fn a_hit_finds_a_key_that_is_being_overwritten() {
    // The third value goes to the slot that the first one left.
    let scene = || holding(&[(1, 10), (1, 11)]);
    let seen = outcomes(move || race(&scene(), |c| c.hit(1), |c| c.put(1, 12)).0);
    assert_eq!(seen, [Some(11), Some(12)]);
}

#[test]
fn reads_never_go_back_across_overwrites() {
    let seen = reads_during(|| holding(&[(1, 10)]), 1, |c| (11..=12).for_each(|n| c.put(1, n)));
    assert_eq!(seen, in_order(&[Some(10), Some(11), Some(12)]));
}

#[test]
fn a_hit_against_a_removal_finds_the_value_or_nothing() {
    let seen = outcomes(|| {
        race(&holding(&[(1, 10)]), |c| c.hit(1), |c| c.remove(&1).map(|value| value.number()))
    });
    assert_eq!(seen, [(None, Some(10)), (Some(10), Some(10))]);
}

#[test]
fn a_hit_against_an_eviction_finds_the_value_or_nothing() {
    let seen = outcomes(|| {
        let cache = filled(builder(1), &[(1, 10)]);
        let (hit, ()) = race(&cache, |c| c.hit(1), |c| c.put(2, 20));
        assert_eq!((cache.look(1), cache.look(2)), (None, Some(20)));
        hit
    });
    assert_eq!(seen, [None, Some(10)]);
}

#[test]
fn a_hit_never_finds_the_value_of_the_key_that_took_its_slot_and_lane() {
    let [key, other] = lookalikes();
    let seen = outcomes(move || {
        let swap_keys = move |c: &Cache| {
            c.invalidate(&key);
            c.put(other, 20);
        };
        race(&holding(&[(key, 10)]), move |c| c.hit(key), swap_keys).0
    });
    assert_eq!(seen, [None, Some(10)]);
}

#[test]
fn a_hit_finds_its_key_while_the_index_and_the_directory_grow() {
    let scene = || holding(&[(1, 10), (2, 20)]);
    let seen = outcomes(move || race(&scene(), |c| c.hit(1), |c| c.put(3, 30)).0);
    assert_eq!(seen, [Some(10)]);
}

#[test]
fn a_read_finds_an_overflowed_key_while_the_bucket_that_it_passed_empties() {
    let [a, b, key] = lookalikes();
    let seen = outcomes(move || {
        let cache = holding(&[(a, 1), (b, 2), (key, 10)]);
        race(&cache, move |c| c.look(key), move |c| c.invalidate(&a))
    });
    assert_eq!(seen, [(Some(10), true)]);
}

#[test]
fn reads_never_go_back_when_a_key_returns_to_its_lane() {
    let seen = reads_during(|| holding(&[(1, 10)]), 1, |c| reinsert(c, 1));
    assert_eq!(seen, in_order(&[Some(10), None, Some(11)]));
}

#[test]
#[ignore = "slow"]
fn reads_never_go_back_when_a_key_overflows_its_bucket_again() {
    let [a, b, key] = lookalikes();
    let scene = move || holding(&[(a, 1), (b, 2), (key, 10)]);
    let seen = reads_during(scene, key, move |c| reinsert(c, key));
    assert_eq!(seen, in_order(&[Some(10), None, Some(11)]));
}

#[test]
#[ignore = "slow"]
fn a_stale_id_does_not_show_a_value_before_it_is_linked() {
    let [key, other] = lookalikes();
    let reuse_slot = move |c: &Cache| {
        c.invalidate(&other);
        c.put(key, 10);
    };
    let seen = reads_during(move || holding(&[(other, 20)]), key, reuse_slot);
    assert_eq!(seen, in_order(&[None, Some(10)]));
}

#[test]
fn a_whole_search_does_not_show_a_value_before_it_is_linked() {
    let [key, other] = lookalikes();
    let seen = outcomes(move || {
        // The second entry keeps the index from being replaced.
        let cache = holding(&[(other, 20), (0, 30)]);
        let writer = spawn_warm(&cache, move |c| {
            c.invalidate(&other);
            c.put(key, 10);
        });
        // A thread's first read is a whole search.
        let reader = spawn(&cache, move |c| [c.look(key), c.look(key)]);
        go(&[writer.thread(), reader.thread()]);
        writer.join().and(reader.join()).unwrap()
    });
    assert_eq!(seen, in_order(&[None, Some(10)]));
}

#[test]
#[ignore = "slow"]
fn an_id_in_an_outgrown_index_does_not_show_a_value_before_it_is_linked() {
    let [key, other] = lookalikes();
    let grow_and_reuse_slot = move |c: &Cache| {
        c.put(0, 30);
        c.invalidate(&other);
        c.put(key, 10);
    };
    let seen = reads_during(move || holding(&[(other, 20)]), key, grow_and_reuse_slot);
    assert_eq!(seen, in_order(&[None, Some(10)]));
}

#[test]
fn no_read_finds_a_value_once_clear_has_returned() {
    let seen = outcomes(|| {
        let (cleared, told) = Signal::pair();
        let clear = move |c: &Cache| {
            c.clear();
            cleared.raise();
        };
        race(&holding(&[(1, 10)]), move |c| (told.is_raised(), c.look(1)), clear).0
    });
    assert_eq!(seen, [(false, None), (false, Some(10)), (true, None)]);
}
