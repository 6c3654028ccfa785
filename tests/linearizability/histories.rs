//! Histories of real threads.

use std::env;

use sharded_arc::Stats;

use crate::checker::check;
use crate::common::hang_guard;
use crate::recorder::{Scenario, record};

/// Checks every key under several seeds and shard counts. `happened` counts what the scenario is
/// there to bring about.
fn assert_linearizable(scenario: Scenario, happened: fn(Stats) -> u64) {
    let seeds = env::var("SHARDED_ARC_SEEDS")
        .map_or(2, |seeds| seeds.parse().expect("SHARDED_ARC_SEEDS is a number"));
    for seed in 0..seeds {
        for shards in [1, 2, 8] {
            let scenario = Scenario { shards, ..scenario.clone() };
            hang_guard(move || {
                let history = record(&scenario, seed);
                assert_ne!(happened(history.stats), 0, "{:?}", history.stats);
                for (key, events) in history.keys.into_iter().enumerate() {
                    if let Err(violation) = check(events) {
                        panic!("key {key}, seed {seed}, {scenario:?}: {violation}");
                    }
                }
            });
        }
    }
}

#[test]
fn a_cache_with_room_loses_nothing() {
    assert_linearizable(Scenario { listens: false, ..Scenario::default() }, |stats| stats.hits);
}

#[test]
fn listeners_hear_of_the_very_value_that_a_write_displaced() {
    assert_linearizable(Scenario::default(), |stats| stats.hits);
}

#[test]
fn keys_with_one_hash_stay_apart() {
    let scenario = Scenario { keys: 40, keys_per_hash: 20, listens: false, ..Scenario::default() };
    assert_linearizable(scenario, |stats| stats.hits);
}

#[test]
fn keys_stay_put_while_the_index_grows_and_shrinks() {
    let scenario =
        Scenario { keys: 3_000, calls_per_clear: 3_000, listens: false, ..Scenario::default() };
    assert_linearizable(scenario, |stats| stats.hits);
}

#[test]
fn a_full_cache_loses_only_what_it_reports() {
    let scenario =
        Scenario { capacity: 64, keys: 300, calls_per_clear: 2_000, ..Scenario::default() };
    assert_linearizable(scenario, |stats| stats.evictions);
}

#[test]
fn writes_that_take_room_from_other_shards_are_atomic() {
    let scenario = Scenario { capacity: 64, keys: 32, weighted: true, ..Scenario::default() };
    assert_linearizable(scenario, |stats| stats.evictions);
}

#[test]
fn a_value_expires_at_one_moment_for_every_thread() {
    let scenario = Scenario { expires: true, ..Scenario::default() };
    assert_linearizable(scenario, |stats| stats.expirations);
}

#[test]
fn eviction_expiry_weights_and_collisions_hold_together() {
    for reloads in [false, true] {
        let scenario = Scenario {
            capacity: 64,
            keys: 48,
            keys_per_hash: 4,
            weighted: true,
            expires: true,
            reloads,
            ..Scenario::default()
        };
        assert_linearizable(scenario, |stats| stats.evictions.min(stats.expirations));
    }
}

#[test]
fn a_reload_replaces_only_the_value_that_it_began_with() {
    assert_linearizable(Scenario { reloads: true, ..Scenario::default() }, |stats| stats.loads);
}
