//! Each key behaves as one register.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use sharded_arc::{ManualClock, Op};

use crate::common::on_threads;
use crate::setup::{Cache, HOUR, Setup, fill, setups};

/// Repeats `read` on two threads for as long as `write` runs on a third.
fn race(write: impl Fn() + Sync, read: impl Fn() + Sync) {
    struct Finish<'a>(&'a AtomicBool);
    impl Drop for Finish<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let done = AtomicBool::new(false);
    on_threads(3, |thread| {
        if thread == 0 {
            let _finish = Finish(&done);
            write();
        }
        while !done.load(SeqCst) {
            read();
        }
    });
}

#[test]
fn a_key_that_is_being_replaced_is_never_absent_or_stale() {
    for setup in setups() {
        let (cache, written) = (setup.cache(100), AtomicU64::new(0));
        cache.insert(0, 0);
        let write = || {
            for version in 1..20_000 {
                match version % 3 {
                    0 => _ = cache.insert(0, version),
                    1 => _ = cache.insert_with_ttl(0, version, HOUR),
                    _ => _ = cache.compute(0, |_| Op::Put(version)),
                }
                written.store(version, SeqCst);
            }
        };
        race(write, || {
            let floor = written.load(SeqCst);
            assert!(cache.get(&0) >= Some(floor));
        });
    }
}

#[test]
fn keys_stay_visible_while_the_index_grows_and_shrinks() {
    for setup in [Setup::ONE_SHARD, Setup::SHARDED] {
        let cache = setup.cache(u64::MAX);
        fill(&cache, 0..50);
        let write = || {
            for _ in 0..5 {
                fill(&cache, 50..20_000);
                cache.retain(|&key, _| key < 50);
            }
        };
        race(write, || (0..50).for_each(|key| assert_eq!(cache.get(&key), Some(1))));
    }
}

#[test]
fn a_value_is_not_seen_once_its_removal_has_returned() {
    let removals: [fn(&Cache); 4] = [
        |cache| _ = cache.remove(&0),
        |cache| _ = cache.compute(0, |_| Op::Remove),
        |cache| cache.retain(|_, _| false),
        |cache| cache.clear(),
    ];
    for remove in removals {
        let (cache, removed) = (Setup::SHARDED.cache(1_000), AtomicU64::new(0));
        let write = || {
            for version in 1..5_000 {
                cache.insert(0, version);
                remove(&cache);
                removed.store(version, SeqCst);
            }
        };
        race(write, || {
            let gone = removed.load(SeqCst);
            assert!(cache.get(&0).is_none_or(|version| version > gone));
        });
    }
}

#[test]
fn a_key_that_switches_between_a_lifetime_and_none_reads_whole_values() {
    let clock = ManualClock::new();
    let cache = Setup::ONE_SHARD.builder(4).clock(clock.clone()).build();
    let write = || {
        for round in 0..50_000_u64 {
            match round % 5 {
                0 | 3 => _ = cache.insert(0, vec![round; 4]),
                1 => _ = cache.insert_with_ttl(0, vec![round; 4], HOUR),
                _ => clock.advance(HOUR * (round % 2) as u32),
            }
        }
    };
    race(write, || {
        for value in [cache.get(&0), cache.peek(&0), cache.remove(&0)].into_iter().flatten() {
            assert_eq!(value, [value[0]; 4]);
        }
        assert!(cache.remaining_ttl(&0) <= Some(HOUR));
    });
}
