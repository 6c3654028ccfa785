//! Memory comes back, but never from under a thread that is using it.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use modelled::RemovalCause;

use crate::support::*;

/// A cache that gives up its chunks, directory and index when `key`, its last entry, goes.
fn about_to_shrink(builder: CacheBuilder, key: u64) -> Arc<Cache> {
    let cache = filled(builder, &[(key, 10), (2, 20), (3, 30)]);
    assert!(cache.invalidate(&2) && cache.invalidate(&3));
    cache
}

#[test]
fn a_removed_value_outlasts_the_removal_only_for_a_reader() {
    let left = outcomes(|| {
        let cache = holding(&[(1, 10)]);
        race(&cache, |c| c.hit(1), |c| c.invalidate(&1));
        let left = alive();
        cache.run_pending_tasks();
        assert_eq!(alive(), []);
        left
    });
    assert_eq!(left, [vec![], vec![10]]);
}

#[test]
fn a_reader_holds_back_only_what_it_reads() {
    model(|| {
        let remove_other = |c: &Cache| {
            c.invalidate(&2);
            assert_eq!(alive(), [10]);
        };
        race(&holding(&[(1, 10), (2, 20)]), |c| assert_eq!(c.hit(1), Some(10)), remove_other);
    });
}

#[test]
fn a_read_is_over_before_its_value_is_dropped_on_the_word_of_the_next_one() {
    let seen = outcomes(|| {
        race(&holding(&[(1, 10), (2, 20)]), |c| (c.look(1), c.look(2)), |c| c.invalidate(&1)).0
    });
    assert_eq!(seen, [(None, Some(20)), (Some(10), Some(20))]);
}

#[test]
fn nested_reads_each_keep_their_value() {
    let seen = outcomes(|| {
        let nested = |c: &Cache| c.read(&1, |outer| (c.look(2), outer.number()));
        race(&holding(&[(1, 10), (2, 20)]), nested, Cache::clear).0
    });
    assert_eq!(seen, [None, Some((None, 10)), Some((Some(20), 10))]);
}

#[test]
fn a_reader_may_overwrite_what_it_is_reading_while_another_thread_reclaims() {
    model(|| {
        let overwrite = |c: &Cache| {
            c.read(&1, |old| {
                c.put(1, 11);
                old.number()
            })
        };
        let (old, ()) = race(&holding(&[(1, 10)]), overwrite, Cache::run_pending_tasks);
        assert_eq!(old, Some(10));
    });
}

#[test]
fn values_without_a_destructor_are_not_overwritten_under_a_reader() {
    let seen = outcomes(|| {
        let cache = holding(&[]);
        let plain = modelled::ShardedArc::builder(8).shards(1).hasher(cache.hasher().clone());
        let reader = Arc::new(plain.build());
        let (writer, _dropped_last) = (Arc::clone(&reader), Arc::clone(&reader));
        reader.insert(1_u64, 10);
        let overwrite = move |_: &Cache| [writer.insert(1, 11), writer.insert(1, 12)];
        race(&cache, move |_| reader.peek(&1), overwrite).0
    });
    assert_eq!(seen, [Some(10), Some(11), Some(12)]);
}

#[test]
fn an_iterator_keeps_the_value_that_it_is_cloning() {
    let seen = outcomes(|| {
        let values = |c: &Cache| c.values().map(|value| value.number()).collect::<Vec<_>>();
        race(&holding(&[(1, 10)]), values, |c| c.invalidate(&1)).0
    });
    assert_eq!(seen, [vec![], vec![10]]);
}

#[test]
fn a_listener_keeps_its_value_and_hears_of_each_departure_once() {
    let seen = outcomes(|| {
        let log = Arc::new(Mutex::new(Vec::new()));
        let heard = Arc::clone(&log);
        let builder = builder(8)
            .insert_listener(|_, value| assert!(value.number() >= 10))
            .removal_listener(move |_, value, cause| {
                heard.lock().unwrap().push((value.number(), cause == RemovalCause::Replaced));
            });
        race(&filled(builder, &[(1, 10)]), |c| c.put(1, 11), |c| c.invalidate(&1));
        let mut log = log.lock().unwrap().clone();
        log.sort_unstable();
        log
    });
    assert_eq!(seen, [vec![(10, false)], vec![(10, true), (11, false)]]);
}

#[test]
fn a_sweep_by_another_thread_spares_a_departed_value_until_the_listener_has_read_it() {
    let seen = outcomes(|| {
        let log = Arc::new(Mutex::new(Vec::new()));
        let heard = Arc::clone(&log);
        let listen = move |_: &u64, value: &Value, _| heard.lock().unwrap().push(value.number());
        let cache = filled(builder(8).removal_listener(listen), &[(1, 10)]);
        let sweep = |c: &Cache| {
            let has_departed = c.look(1) == Some(11);
            c.run_pending_tasks();
            has_departed && alive().contains(&10)
        };
        let ((), was_spared) = race(&cache, |c| c.put(1, 11), sweep);
        cache.run_pending_tasks();
        assert_eq!((log.lock().unwrap().clone(), alive()), (vec![10], vec![11]));
        was_spared
    });
    assert_eq!(seen, [false, true]);
}

#[test]
fn a_shard_that_shrinks_frees_nothing_under_a_search() {
    let [key, absent] = lookalikes();
    model(move || {
        let cache = about_to_shrink(builder(8), key);
        let (found, _) = race(&cache, move |c| c.look(absent), move |c| c.invalidate(&key));
        assert_eq!(found, None);
    });
}

#[test]
fn a_shard_that_shrinks_keeps_the_chunk_and_the_timer_of_a_reader() {
    let seen = outcomes(|| {
        let timed = builder(8).clock(modelled::ManualClock::new());
        let cache = about_to_shrink(timed.time_to_live(Duration::from_secs(1)), 1);
        race(&cache, |c| c.remaining_ttl(&1), |c| c.invalidate(&1)).0
    });
    assert_eq!(seen, [None, Some(Duration::from_secs(1))]);
}

#[test]
fn a_stale_id_may_lead_a_search_into_a_chunk_that_was_allocated_anew() {
    let [key, other] = lookalikes();
    let seen = outcomes(move || {
        let shrink_and_grow = move |c: &Cache| {
            c.invalidate(&other);
            c.put(key, 11);
        };
        race(&about_to_shrink(builder(8), other), move |c| c.look(key), shrink_and_grow).0
    });
    assert_eq!(seen, [None, Some(11)]);
}

#[test]
fn a_stale_id_may_lead_a_search_into_a_new_chunk_of_the_same_directory() {
    let [key, other] = lookalikes();
    let seen = outcomes(move || {
        // The first chunk goes with `other`. The second is full, and keeps the directory.
        let cache = holding(&[(other, 10), (2, 20), (3, 30), (4, 40)]);
        assert!(cache.invalidate(&2));
        let shrink_and_grow = move |c: &Cache| {
            c.invalidate(&other);
            c.put(key, 11);
        };
        race(&cache, move |c| c.look(key), shrink_and_grow).0
    });
    assert_eq!(seen, [None, Some(11)]);
}

#[test]
fn a_batch_prefetches_through_an_index_and_a_directory_that_are_being_given_up() {
    let seen = outcomes(|| {
        let batch = |c: &Cache| {
            let mut numbers = Vec::new();
            c.read_batch(&[1, 2], |value| numbers.push(value.map(Value::number)));
            numbers
        };
        race(&about_to_shrink(builder(8), 1), batch, |c| c.invalidate(&1)).0
    });
    assert_eq!(seen, [[None, None], [Some(10), None]]);
}

#[test]
fn with_eager_drop_a_replaced_value_outlasts_the_write_only_for_a_reader() {
    let left = outcomes(|| {
        let cache = filled(builder(8).eager_drop(true), &[(1, 10)]);
        let (seen, ()) = race(&cache, |c| c.hit(1), |c| c.put(1, 11));
        (seen, alive())
    });
    assert!(left.contains(&(Some(10), vec![10, 11])) && left.contains(&(Some(11), vec![11])));
}
