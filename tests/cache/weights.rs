//! Entries of different weights.

use sharded_arc::{InsertOutcome, RemovalCause};

use crate::common::{Rng, hang_guard, on_threads};
use crate::setup::{Departures, Setup, count_present, fill, request, setups};

#[test]
fn any_entry_up_to_the_whole_capacity_is_stored() {
    for setup in setups() {
        for weight in [600, 999, 1_000] {
            for key in [0, 5_000] {
                let cache = setup.weighted(1_000).build();
                fill(&cache, 0..1_000);
                assert_ne!(cache.insert(key, weight), InsertOutcome::Refused);
                assert_eq!((cache.get(&key), cache.weight()), (Some(weight), 1_000));
            }
        }
    }
}

#[test]
fn an_entry_that_outweighs_the_cache_takes_only_its_keys_older_value_with_it() {
    for setup in setups() {
        let departures = Departures::default();
        let cache = setup.weighted(1_000).removal_listener(departures.listener()).build();
        fill(&cache, 1..=400);
        cache.insert(0, 600);
        assert_eq!(cache.insert(0, 1_001), InsertOutcome::Refused);
        assert_eq!((cache.get(&0), count_present(&cache, 1..=400)), (None, 400));
        assert_eq!(departures.take(), [(0, 600, RemovalCause::Replaced)]);
    }
}

#[test]
fn a_full_cache_of_small_entries_uses_nearly_all_its_capacity() {
    for setup in setups() {
        let (cache, mut rng) = (setup.weighted(100_000).build(), Rng::new(1));
        for round in 0..30_000 {
            cache.insert(rng.below(5_000), 1 + rng.below(1_000));
            cache.get(&rng.below(5_000));
            assert!(round < 1_000 || (95_000..=100_000).contains(&cache.weight()));
        }
    }
}

#[test]
fn weightless_entries_and_their_ghosts_are_bounded() {
    for setup in setups() {
        let cache = setup.builder(1_000).weigher(|_, _| 0).build();
        request(&cache, (0..40_000).map(|round| round / 2).chain(20_000..40_000));
        let ghosts: usize = cache.shard_states().iter().map(|state| state.b1 + state.b2).sum();
        assert_eq!(cache.len(), 1_000);
        assert!(ghosts <= 2_000, "{ghosts} ghosts");
    }
}

#[test]
fn light_ghosts_do_not_pile_up_behind_a_few_heavy_entries() {
    for setup in setups() {
        let cache = setup.weighted(20_000).build();
        request(&cache, (0..40_000).map(|round| round / 2));
        cache.insert(u64::MAX, 20_000);
        let ghosts: usize = cache.shard_states().iter().map(|state| state.b1 + state.b2).sum();
        assert!(ghosts <= 20 * setup.shards, "{ghosts} ghosts");
    }
}

#[test]
fn the_largest_weights_do_not_overflow() {
    for setup in setups() {
        let cache = setup.weighted(u64::MAX).build();
        let weights = [u64::MAX, u64::MAX - 1, 1, u64::MAX / 2 + 1, u64::MAX / 2, 2, u64::MAX / 3];
        for (round, weight) in weights.repeat(30).into_iter().enumerate() {
            let key = round as u64 % 5;
            cache.insert(key, weight);
            assert_eq!(cache.get(&key), Some(weight));
            assert_eq!(cache.values().map(u128::from).sum::<u128>(), cache.weight().into());
        }
        assert_eq!(cache.stats().evicted_weight, u64::MAX);
    }
}

#[test]
fn threads_that_each_need_most_of_the_cache_all_get_it() {
    for setup in setups() {
        hang_guard(move || {
            let cache = setup.weighted(1_000).build();
            on_threads(4, |thread| {
                let mut rng = Rng::new(thread);
                for _ in 0..2_000 {
                    let weight = [1, 5, 600, 1_000][rng.below(4) as usize];
                    assert_ne!(cache.insert(rng.below(40), weight), InsertOutcome::Refused);
                    assert!(cache.weight() <= 1_000);
                }
            });
            assert_eq!(cache.values().sum::<u64>(), cache.weight());
        });
    }
}

#[test]
fn a_ghost_hit_moves_the_target_by_its_weight() {
    let cache = Setup::EXACT.weighted(100).build();
    for key in [0, 0, 1, 2] {
        cache.insert(key, if key == 0 { 60 } else { 20 });
    }
    cache.insert(3, 20);
    assert_eq!((cache.contains_key(&1), cache.shard_states()[0].target), (false, 0.0));
    cache.insert(1, 20);
    assert_eq!(cache.shard_states()[0].target, 20.0);
}

#[test]
fn shedding_more_weight_than_a_lower_capacity_needs_forgets_no_extra_ghost() {
    let cache = Setup::EXACT.weighted(100).build();
    for (key, weight) in [(0, 30), (0, 30), (1, 70)] {
        cache.insert(key, weight);
    }
    cache.set_capacity(99);
    assert_eq!((cache.weight(), cache.shard_states()[0].b1), (30, 1));
}
