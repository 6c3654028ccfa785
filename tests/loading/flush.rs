//! Waiting for the receiver of a removal channel to catch up.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::mpsc;
use std::thread;

use sharded_arc::{RemovalReceiver, ShardedArc, removal_channel};

use crate::common::{hang_guard, on_threads};
use crate::polling::{finish, start};
use crate::task::Task;

type Cache = ShardedArc<u64, u64>;

fn sending() -> (Cache, RemovalReceiver<u64, u64>) {
    let (sender, removals) = removal_channel(100, |_| panic!("it overflowed"));
    (Cache::builder(100).send_removals(sender).build(), removals)
}

fn remove(cache: &Cache, key: u64, value: u64) {
    cache.insert(key, value);
    cache.invalidate(&key);
}

#[test]
fn a_flush_ends_when_the_receiver_comes_back_from_the_last_removal_before_it() {
    let (cache, mut removals) = sending();
    let flusher = removals.flusher();
    finish(flusher.flush());
    (1..=2).for_each(|value| remove(&cache, 0, value));
    let (flush, unpolled) = (Task::start(flusher.flush()), flusher.flush());
    drop(start(flusher.flush()));
    remove(&cache, 0, 3);
    let later = Task::start(flusher.flush());
    for value in 1..=3 {
        assert!(!flush.is_woken());
        assert_eq!(removals.try_recv().unwrap().value, value);
    }
    flush.finish();
    finish(unpolled);
    assert!(!later.is_woken());
    drop(start(removals.recv()));
    later.finish();
}

#[test]
fn a_flush_ends_once_a_dropped_receiver_has_passed_the_rest_to_overflow() {
    let (overflow, overflowed) = mpsc::channel();
    let (sender, removals) =
        removal_channel(10, move |removal| overflow.send(removal.value).unwrap());
    let (cache, flusher) = (Cache::builder(10).send_removals(sender).build(), removals.flusher());
    remove(&cache, 0, 1);
    let flush = Task::start(flusher.flush());
    drop(removals);
    flush.finish();
    remove(&cache, 0, 2);
    finish(flusher.flush());
    assert_eq!(overflowed.try_iter().collect::<Vec<_>>(), [1, 2]);
}

#[test]
fn after_a_flush_each_thread_finds_its_removal_dealt_with() {
    hang_guard(|| {
        let ((cache, mut removals), cleaned) = (sending(), [const { AtomicU64::new(0) }; 3]);
        let (flusher, cleaned) = (removals.flusher(), &cleaned);
        thread::scope(|scope| {
            scope.spawn(move || {
                while let Some(removal) = removals.blocking_recv() {
                    cleaned[removal.key as usize].store(removal.value, SeqCst);
                }
            });
            let cache = cache;
            on_threads(3, |key| {
                for value in 1..500 {
                    remove(&cache, key, value);
                    flusher.blocking_flush();
                    assert_eq!(cleaned[key as usize].load(SeqCst), value);
                }
            });
        });
    });
}
