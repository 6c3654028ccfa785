//! What the module exports, used wrongly.

use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::{Deadlines, KeyHash, Linked, NEVER, Payload, SlotId, Store, TimerKind};

struct Nothing;

impl Payload for Nothing {
    type Shared = ();
    type Locked = ();
    type Local = ();

    fn new_local(_: usize) {}
}

/// A value's count of references tells how many entries have not been dropped.
type TestStore = Store<u64, Arc<()>, Nothing, ()>;

fn new_store() -> TestStore {
    Store::new(1, TimerKind::Fixed, (), &|_| ())
}

fn add(store: &TestStore, key: u64, value: &Arc<()>, deadlines: Option<&Deadlines>) -> Linked {
    let mut guard = store.guard_for(KeyHash::mix(key));
    guard.reserve_slot();
    guard.reserve_lane();
    guard.vacancy().add((key, Arc::clone(value)), deadlines);
    guard.find(|&other| other == key).unwrap()
}

/// False if the new entry was taken back.
fn replace(store: &TestStore, key: u64, old: Linked, value: &Arc<()>) -> bool {
    let mut guard = store.guard_for(KeyHash::mix(key));
    guard.reserve_slot();
    guard.vacancy().replace(old, (key, Arc::clone(value)), None).is_ok()
}

fn unlink(store: &TestStore, key: u64, id: SlotId) {
    store.lock(0).writer().unlink(KeyHash::mix(key), id);
}

/// Sweeps, and returns the keys of the entries that this frees.
fn collect(store: &TestStore) -> Vec<u64> {
    let mut guard = store.guard(0);
    store.sweep(guard.writer(), usize::MAX);
    (0..guard.writer().garbage()).filter_map(|_| Some(guard.take_garbage()?.0)).collect()
}

fn panics<R>(f: impl FnOnce() -> R) -> bool {
    catch_unwind(AssertUnwindSafe(f)).is_err()
}

#[test]
fn an_id_that_is_not_linked_is_refused() {
    let (store, value) = (new_store(), Arc::new(()));
    let gone = add(&store, 1, &value, None).id();
    unlink(&store, 1, gone);
    let deadlines = Deadlines { expiry: NEVER, limit: NEVER, refresh: NEVER, idle: NEVER };
    for id in [gone, SlotId::new(gone.get() + 1), SlotId::new(u32::MAX)] {
        assert!(panics(|| unlink(&store, 1, id)));
        assert!(panics(|| store.hold(store.lock(0).writer(), id)));
        assert!(panics(|| store.lock(0).writer().set_deadlines(id, deadlines)));
    }
    assert_eq!(collect(&store), [1]);
}

#[test]
fn an_entry_cannot_be_replaced_where_it_no_longer_is() {
    let (store, value) = (new_store(), Arc::new(()));
    let [replaced, moved] = [0, 1].map(|key| add(&store, key, &value, None));
    assert!(replace(&store, 0, replaced, &value));
    assert!(panics(|| replace(&store, 0, replaced, &value)));
    (2..100).for_each(|key| _ = add(&store, key, &value, None));
    assert_eq!(collect(&store), [0]);
    assert!(panics(|| replace(&store, 1, moved, &value)));
    drop(store);
    assert_eq!(Arc::strong_count(&value), 1);
}

#[test]
fn another_stores_writer_and_hold_are_refused() {
    let (store, other, value) = (new_store(), new_store(), Arc::new(()));
    let id = add(&store, 1, &value, None).id();
    assert!(panics(|| other.hold(store.lock(0).writer(), id)));
    assert!(panics(|| other.sweep(store.lock(0).writer(), 0)));
    assert!(panics(|| other.shrink(store.lock(0).writer())));
    let hold = store.hold(store.lock(0).writer(), id);
    assert!(panics(|| other.read_held(&hold, |_, _| ())));
    assert_eq!(store.read_held(&hold, |&key, _| key), 1);
}

#[test]
fn an_entry_that_was_taken_back_is_neither_held_nor_dropped_again() {
    let (store, value) = (new_store(), Arc::new(()));
    let expired = Deadlines { expiry: 0, limit: 0, refresh: NEVER, idle: NEVER };
    let old = add(&store, 1, &value, Some(&expired));
    assert!(!replace(&store, 1, old, &value));
    assert!(panics(|| store.hold_retired(store.lock(0).writer())));
    assert!(collect(&store).is_empty());
    assert_eq!(Arc::strong_count(&value), 2);
}

#[test]
fn a_leaked_read_or_hold_keeps_only_its_entry_and_only_until_the_store_is_dropped() {
    let (store, value) = (new_store(), Arc::new(()));
    let ids = [0, 1, 2, 3].map(|key| add(&store, key, &value, None).id());
    mem::forget(store.find_live(KeyHash::mix(0), &|&key| key == 0, &mut |_| true));
    mem::forget(store.hold(store.lock(0).writer(), ids[1]));
    (0..).zip(ids).for_each(|(key, id)| unlink(&store, key, id));
    mem::forget(store.hold_retired(store.lock(0).writer()));
    assert!(panics(|| store.hold_retired(store.lock(0).writer())));
    assert_eq!(collect(&store), [2]);
    assert_eq!(Arc::strong_count(&value), 4);
    drop(store);
    assert_eq!(Arc::strong_count(&value), 1);
}

#[test]
fn a_pin_keeps_its_entry_until_it_is_given_up_or_the_store_is_dropped() {
    let (store, value) = (new_store(), Arc::new(()));
    let ids = [0, 1].map(|key| add(&store, key, &value, None).id());
    let [first, second, leaked] = [0, 0, 1].map(|key| store.pin(store.lock(0).writer(), ids[key]));
    (0..).zip(ids).for_each(|(key, id)| unlink(&store, key, id));
    assert!(store.unpin(store.lock(0).writer(), first).is_none());
    assert!(collect(&store).is_empty());
    assert!(Arc::ptr_eq(store.pinned_value(&second), &value));
    assert!(store.unpin(store.lock(0).writer(), second).is_some());
    assert_eq!(collect(&store), [0]);
    drop(store);
    assert_eq!(Arc::strong_count(&value), 1);

    // A new store may well have the old one's address.
    let other = new_store();
    assert!(panics(|| other.pinned_value(&leaked)));
    assert!(panics(|| other.unpin(other.lock(0).writer(), leaked)));
}
