//! `get_batch` and `read_batch`.

use std::thread;

use sharded_arc::{ManualClock, ShardedArc};

use crate::common::{Gate, GatedKey, Rng};
use crate::setup::{SECOND, Setup, fill};

/// Enough for a batch to be prefetched.
const LARGE: u64 = 40_000;

#[test]
fn a_batch_of_any_length_answers_and_counts_as_single_reads_do() {
    for entries in [100, LARGE] {
        let [batched, single] = [(); 2].map(|()| Setup::SHARDED.cache(entries));
        (0..entries).for_each(|key| _ = [&batched, &single].map(|cache| cache.insert(key, !key)));
        let mut rng = Rng::new(1);
        for len in [0, 1, 2, 15, 16, 17, 32, 1_000] {
            let keys: Vec<_> = (0..len).map(|_| rng.below(2 * entries)).collect();
            let expected: Vec<_> = keys.iter().chain(&keys).map(|key| single.get(key)).collect();
            let mut found = batched.get_batch(&keys);
            batched.read_batch(&keys, |value| found.push(value.copied()));
            assert_eq!(found, expected);
        }
        assert_eq!(batched.stats(), single.stats());
        assert_eq!(batched.hottest(50), single.hottest(50));
    }
}

#[test]
fn a_batch_restarts_idle_times_and_skips_what_has_expired() {
    let clock = ManualClock::new();
    let cache = Setup::SHARDED.builder(100).clock(clock.clone()).time_to_idle(3 * SECOND).build();
    fill(&cache, 0..3);
    clock.advance(2 * SECOND);
    cache.get_batch(&[0, 2]);
    clock.advance(2 * SECOND);
    assert_eq!(cache.get_batch(&[0, 1, 2]), [Some(1), None, Some(1)]);
}

#[test]
fn later_keys_of_a_batch_see_what_its_closure_wrote() {
    let cache = Setup::SHARDED.cache(LARGE);
    fill(&cache, 0..LARGE);
    let mut found = Vec::new();
    cache.read_batch(&[0, 1, 2], |value| {
        found.push(value.copied());
        cache.clear();
        cache.insert(2, 7);
    });
    assert_eq!(found, [Some(1), None, Some(7)]);
}

#[test]
fn a_batch_does_not_wait_for_a_stalled_writer() {
    let (cache, gate) = (ShardedArc::builder(LARGE).shards(1).build(), Gate::new());
    let keys: Vec<_> = (0..LARGE).map(GatedKey::plain).collect();
    keys.iter().for_each(|key| _ = cache.insert(key.clone(), key.id));
    thread::scope(|scope| {
        scope.spawn(|| cache.insert(GatedKey::gated(0, &gate), 0));
        gate.wait_for_arrivals(1);
        assert!(cache.get_batch(&keys).into_iter().eq((0..LARGE).map(Some)));
        gate.open();
    });
}
