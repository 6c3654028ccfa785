//! A pinned entry is never evicted, and its value lasts exactly as long as it is needed.

use modelled::InsertOutcome;

use crate::support::*;

fn is_stored(cache: &Cache, key: u64, number: u64) -> bool {
    cache.insert(key, Value::new(number)) != InsertOutcome::Refused
}

#[test]
fn a_pin_either_comes_too_late_or_keeps_its_entry() {
    let seen = outcomes(|| {
        let pin = |c: &Cache| c.pin(&1).map(|guard| (guard.number(), c.look(1)));
        race(&filled(builder(1), &[(1, 10)]), pin, |c| is_stored(c, 2, 20))
    });
    let kept = Some((10, Some(10)));
    assert_eq!(seen, [(None, true), (kept, false), (kept, true)]);
}

#[test]
fn a_removed_value_goes_with_the_later_of_the_removal_and_its_guard() {
    model(|| {
        let cache = holding(&[(1, 10)]);
        let guard = cache.pin_owned(&1).unwrap();
        race(&cache, move |_| assert_eq!(guard.number(), 10), |c| assert!(c.invalidate(&1)));
        assert_eq!((alive(), cache.pinned_weight(), cache.weight()), (vec![], 0, 0));
    });
}

#[test]
fn a_replaced_value_goes_with_the_last_of_two_guards() {
    model(|| {
        let cache = holding(&[(1, 10)]);
        let [a, b] = [(); 2].map(|()| cache.pin_owned(&1).unwrap());
        cache.put(1, 11);
        race(&cache, move |_| assert_eq!(a.number(), 10), move |_| assert_eq!(b.number(), 10));
        assert_eq!(alive(), [11]);
    });
}

#[test]
fn a_write_does_not_wait_for_room_that_another_shard_pins_meanwhile() {
    let ([a], [b]) = (in_shard(0), in_shard(1));
    let seen = outcomes(move || {
        let cache = filled(builder(4).shards(2).weigher(|_, value| value.number()), &[]);
        let pin_for_ever = |key| {
            move |c: &Cache| c.insert_pinned(key, Value::new(3)).map(std::mem::forget).is_some()
        };
        let stored = race(&cache, pin_for_ever(a), pin_for_ever(b));
        assert_eq!((cache.pinned_weight(), cache.weight()), (3, 3));
        stored
    });
    assert_eq!(seen, [(false, true), (true, false)]);
}

#[test]
fn a_capacity_that_is_lowered_as_a_guard_is_dropped_is_met() {
    let [key] = in_shard(1);
    model(move || {
        let cache = filled(builder(2).shards(2), &[(key, 10)]);
        let guard = cache.pin_owned(&key).unwrap();
        race(&cache, |c| c.set_capacity(0), move |_| drop(guard));
        assert_eq!((cache.weight(), cache.look(key)), (0, None));
    });
}
