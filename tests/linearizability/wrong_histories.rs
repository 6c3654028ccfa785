//! The checker can fail. Each wrong history stands beside the nearest right one.

use crate::checker::{Event, check};
use crate::recorder::{Scenario, record};
use crate::register::Step::*;
use crate::register::{Found, Id, Step};

fn is_accepted(history: &[(u64, u64, Step)]) -> bool {
    check(history.iter().map(|&(start, end, step)| Event { start, end, step }).collect()).is_ok()
}

fn put(id: Id) -> Step {
    Write(Found::Unknown, Some(id))
}

fn swap(old: Option<Id>, new: Option<Id>) -> Step {
    Write(Found::Exactly(old), new)
}

#[test]
fn a_stale_read_is_rejected() {
    let read_from = |start| [(0, 1, put(1)), (2, 5, put(2)), (start, 9, Read(Some(1)))];
    assert!(is_accepted(&read_from(4)));
    assert!(!is_accepted(&read_from(6)));
}

#[test]
fn reads_that_go_back_in_time_during_one_write_are_rejected() {
    let reads = |a, b| [(0, 1, put(1)), (2, 9, put(2)), (3, 4, Read(a)), (5, 6, Read(b))];
    assert!(is_accepted(&reads(Some(1), Some(2))));
    assert!(!is_accepted(&reads(Some(2), Some(1))));
}

#[test]
fn a_key_that_reads_as_absent_while_it_is_replaced_is_rejected() {
    let read = |value| [(0, 1, put(1)), (2, 5, put(2)), (3, 4, Read(value))];
    assert!(is_accepted(&read(Some(1))));
    assert!(!is_accepted(&read(None)));
}

#[test]
fn a_value_may_vanish_only_when_its_loss_is_reported() {
    let (stored, missed) = ((0, 1, put(1)), (4, 5, Read(None)));
    assert!(is_accepted(&[stored, missed, (2, 7, Lose(1))]));
    assert!(!is_accepted(&[stored, missed]));
    assert!(!is_accepted(&[stored, missed, (6, 7, Lose(1))]));
    assert!(!is_accepted(&[stored, missed, (2, 7, Lose(2))]));
    assert!(!is_accepted(&[stored, missed, (2, 7, Lose(1)), (2, 7, Lose(1))]));
}

#[test]
fn a_lost_update_is_rejected() {
    let second_saw =
        |id| [(0, 1, put(1)), (2, 5, swap(Some(1), Some(2))), (3, 6, swap(Some(id), Some(3)))];
    assert!(is_accepted(&second_saw(2)));
    assert!(!is_accepted(&second_saw(1)));
}

#[test]
fn a_load_that_brings_back_a_removed_value_is_rejected() {
    let then = |value| {
        [(0, 1, BeginLoad(1)), (2, 3, swap(None, None)), (4, 5, EndLoad(1)), (6, 7, Read(value))]
    };
    assert!(is_accepted(&then(None)));
    assert!(!is_accepted(&then(Some(1))));
}

#[test]
fn joining_a_load_after_it_was_overruled_is_rejected() {
    let join_from = |start| {
        [(0, 1, BeginLoad(1)), (3, 4, swap(None, None)), (start, 9, Share(1)), (6, 7, EndLoad(1))]
    };
    assert!(is_accepted(&join_from(2)));
    assert!(!is_accepted(&join_from(5)));
}

#[test]
fn a_load_that_is_dropped_with_no_write_to_overrule_it_is_rejected() {
    let [begin, end, miss] = [(0, 1, BeginLoad(1)), (3, 4, EndLoad(1)), (5, 6, Read(None))];
    assert!(is_accepted(&[begin, end, miss, (2, 9, swap(None, None))]));
    assert!(!is_accepted(&[begin, end, miss]));
    assert!(!is_accepted(&[begin, end, miss, (2, 9, put(2))]));
}

#[test]
fn one_stale_read_at_the_end_of_a_real_history_is_rejected() {
    let mut events = record(&Scenario::default(), 0).keys.swap_remove(0);
    assert!(check(events.clone()).is_ok());

    let seen = events.iter().find(|event| matches!(event.step, Read(Some(_))));
    let step = seen.expect("some read was a hit").step;
    events.push(Event { start: u64::MAX, end: u64::MAX, step });
    assert!(check(events).is_err());
}

#[test]
fn two_guards_of_one_key_are_rejected() {
    let second_by = |end| [(0, 1, Lock(1, None)), (5, 6, Unlock(1, None)), (2, end, Lock(2, None))];
    assert!(is_accepted(&second_by(7)));
    assert!(!is_accepted(&second_by(4)));
}

#[test]
fn a_commit_must_fail_if_and_only_if_the_key_was_written() {
    let (locked, removed) = ((0, 1, Lock(1, None)), (2, 3, swap(None, None)));
    let (committed, failed) =
        ((4, 5, Commit(1, Found::Unknown, Some(1))), (4, 5, Unlock(1, Some(true))));
    assert!(is_accepted(&[locked, committed]) && is_accepted(&[locked, removed, failed]));
    assert!(!is_accepted(&[locked, failed]) && !is_accepted(&[locked, removed, committed]));
}

#[test]
fn a_load_under_a_guard_is_rejected() {
    for load in [BeginLoad(2), BeginReload(2)] {
        let load_by = |end| [(0, 1, Lock(1, None)), (5, 6, Unlock(1, None)), (2, end, load)];
        assert!(is_accepted(&load_by(7)));
        assert!(!is_accepted(&load_by(4)));
    }
}

#[test]
fn a_reload_that_replaces_a_later_write_is_rejected() {
    let displacing = |id| {
        [
            (0, 1, put(1)),
            (2, 3, BeginReload(2)),
            (4, 5, put(3)),
            (6, 7, EndReload(2, Found::Exactly(id))),
        ]
    };
    assert!(is_accepted(&displacing(None)));
    assert!(!is_accepted(&displacing(Some(3))));
}

#[test]
fn a_value_that_expires_after_its_lifetime_was_lifted_is_rejected() {
    let (stored, expired) = ((0, 1, put(1)), (4, 5, Expire(1)));
    assert!(is_accepted(&[stored, expired]));
    assert!(!is_accepted(&[stored, (2, 3, Persist), expired]));
}
