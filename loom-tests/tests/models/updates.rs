//! Changes that depend on a key's value are atomic.

use modelled::{ComputeOutcome, Op};

use crate::support::*;

fn increment(cache: &Cache) {
    cache.compute(1, |old| Op::Put(Value::new(old.map_or(0, Value::number) + 1)));
}

/// What key 1, which starts at 10, can hold after `a` and `b` have raced.
fn results(a: fn(&Cache), b: fn(&Cache)) -> Vec<Option<u64>> {
    outcomes(move || {
        let cache = holding(&[(1, 10)]);
        race(&cache, a, b);
        cache.look(1)
    })
}

#[test]
fn compute_comes_wholly_before_or_after_an_insert() {
    assert_eq!(results(increment, |c| c.put(1, 20)), [Some(20), Some(21)]);
}

#[test]
fn compute_does_not_mistake_a_later_value_in_the_same_slot_for_the_one_that_it_saw() {
    let twice = |c: &Cache| [20, 30].into_iter().for_each(|number| c.put(1, number));
    assert_eq!(results(increment, twice), [Some(30), Some(31)]);
}

#[test]
fn compute_does_not_bring_back_a_removed_value() {
    assert_eq!(results(increment, |c| assert!(c.invalidate(&1))), [None, Some(1)]);
}

#[test]
fn two_computes_lose_no_update() {
    assert_eq!(results(increment, increment), [Some(12)]);
}

#[test]
fn a_conditional_removal_spares_a_value_that_it_did_not_judge() {
    let remove_old = |c: &Cache| drop(c.remove_if(&1, |value| value.number() == 10));
    assert_eq!(results(remove_old, |c| c.put(1, 20)), [Some(20)]);
}

#[test]
fn retain_spares_a_value_that_it_did_not_judge() {
    let remove_old = |c: &Cache| c.retain(|_, value| value.number() != 10);
    assert_eq!(results(remove_old, |c| c.put(1, 20)), [Some(20)]);
}

#[test]
fn one_of_two_inserts_if_absent_wins() {
    let offer = |number| {
        move |c: &Cache| c.insert_if_absent(1, Value::new(number)) == ComputeOutcome::Added
    };
    let seen = outcomes(move || {
        let cache = holding(&[]);
        (race(&cache, offer(10), offer(20)), cache.look(1))
    });
    assert_eq!(seen, [((false, true), Some(20)), ((true, false), Some(10))]);
}
