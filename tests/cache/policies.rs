//! What sets each policy apart. The other modules run every policy with every feature.

use sharded_arc::{Policy, ShardState};

use crate::common::Rng;
use crate::setup::{Cache, Setup, count_present, fill, request};

const LAYOUTS: [Setup; 3] = [Setup::EXACT, Setup::ONE_SHARD, Setup::SHARDED];

fn lists(cache: &Cache) -> [usize; 4] {
    let states = cache.shard_states();
    let sum = |length: fn(&ShardState) -> usize| states.iter().map(length).sum();
    [sum(|s| s.t1), sum(|s| s.t2), sum(|s| s.b1), sum(|s| s.b2)]
}

#[test]
fn arc_takes_each_case_of_the_papers_table() {
    let cache = Setup::EXACT.cache(2);
    let steps = [
        (0, [1, 0, 0, 0], 0.0),
        (1, [2, 0, 0, 0], 0.0),
        // T1 fills the cache, so its oldest leaves no ghost.
        (2, [2, 0, 0, 0], 0.0),
        (1, [1, 1, 0, 0], 0.0),
        (3, [1, 1, 1, 0], 0.0),
        // A hit in B1, and then one in B2.
        (2, [1, 1, 0, 1], 1.0),
        (1, [0, 2, 1, 0], 0.0),
        (4, [1, 1, 1, 1], 0.0),
    ];
    for (key, lengths, target) in steps {
        request(&cache, [key]);
        assert_eq!((lists(&cache), cache.shard_states()[0].target), (lengths, target), "{key}");
    }
}

#[test]
fn a_removed_key_leaves_no_ghost_and_a_miss_changes_nothing() {
    let cache = Setup::EXACT.cache(2);
    request(&cache, [0, 0, 1, 2]);
    let before = cache.shard_states();
    assert_eq!((cache.get(&1), cache.shard_states()), (None, before));
    cache.remove(&0);
    fill(&cache, [0]);
    assert_eq!((lists(&cache)[1], cache.stats().ghost_hits), (0, 0));
}

#[test]
fn a_scan_flushes_the_hot_set_only_from_lru_and_random() {
    let kept = [
        (Policy::Arc, 500..=500),
        (Policy::LoopResistantArc, 500..=500),
        (Policy::Lfu, 500..=500),
        (Policy::Lru, 0..=0),
        (Policy::Random, 0..=25),
    ];
    for (policy, kept) in kept {
        for setup in LAYOUTS.map(|setup| setup.with(policy)) {
            let cache = setup.cache(2_000);
            request(&cache, (0..500).cycle().take(2_000).chain(10_000..20_000));
            let present = count_present(&cache, 0..500);
            assert!(kept.contains(&present), "{setup:?} kept {present}");
        }
    }
}

#[test]
#[ignore = "slow"]
fn every_policy_moves_on_to_a_new_working_set() {
    for policy in crate::common::POLICIES {
        for setup in LAYOUTS.map(|setup| setup.with(policy)) {
            let (cache, mut rng) = (setup.cache(1_000), Rng::new(1));
            request(&cache, (0..1_000).cycle().take(30_000));
            let mut today = |count| request(&cache, (0..count).map(|_| 5_000 + rng.below(800)));
            // Lfu is the slowest: a count of 15 takes four halvings, of 16 lengths each.
            today(300_000);
            let hits = today(10_000);
            assert!(hits > 9_900, "{setup:?} had {hits} hits");
        }
    }
}

#[test]
fn lfu_evicts_the_least_used_however_recent() {
    for setup in [Setup::EXACT, Setup::ONE_SHARD] {
        let cache = setup.with(Policy::Lfu).cache(3);
        request(&cache, [0, 0, 0, 0, 1, 1, 1, 2, 2, 3]);
        assert_eq!(cache.hottest(3), [0, 1, 3]);
    }
}

#[test]
fn lfu_keeps_a_favourite_that_stays_in_use_and_ages_one_that_does_not() {
    for setup in LAYOUTS {
        let cache = setup.with(Policy::Lfu).cache(500);
        request(&cache, [0, 1].repeat(1_000));
        for key in 10..100_000 {
            request(&cache, [key, key]);
            assert!(key % 100 != 0 || cache.get(&0).is_some(), "{setup:?} lost it at {key}");
        }
        assert!(!cache.contains_key(&1), "{setup:?}");
    }
}

#[test]
fn random_takes_victims_of_every_age_alike() {
    let cache = Setup::ONE_SHARD.with(Policy::Random).cache(4_000);
    request(&cache, (0..4_000).chain(0..1_000));
    cache.set_capacity(2_000);
    for quarter in 0..4 {
        let present = count_present(&cache, quarter * 1_000..(quarter + 1) * 1_000);
        assert!((430..570).contains(&present), "quarter {quarter} kept {present}");
    }
}

#[test]
fn loop_resistance_keeps_part_of_a_loop_that_arc_loses_whole() {
    for setup in LAYOUTS {
        let [plain, resistant] = [Policy::Arc, Policy::LoopResistantArc].map(|policy| {
            request(&setup.with(policy).cache(2_000), (0..3_000).cycle().take(60_000))
        });
        assert!(plain < 3_000 && resistant > 24_000, "{setup:?}: {plain} and {resistant}");
    }
}

#[test]
fn promotion_takes_exactly_the_number_of_hits_asked_for() {
    for policy in [Policy::Arc, Policy::LoopResistantArc] {
        for setup in LAYOUTS.map(|setup| setup.with(policy)) {
            for hits in [0, 1, 2, 5, 300] {
                let cache = setup.builder(1_000).promote_after(hits).build();
                fill(&cache, 0..20);
                for _ in 0..hits {
                    // Looking would apply the waiting hits, so some runs do not look.
                    assert!(hits == 300 || lists(&cache)[1] == 0, "{setup:?}, {hits} hits");
                    request(&cache, 0..20);
                }
                assert_eq!(lists(&cache), [0, 20, 0, 0], "{setup:?}, {hits} hits");
            }
        }
    }
}

#[test]
fn late_promotion_keeps_short_bursts_from_displacing_the_hot_set() {
    for setup in LAYOUTS {
        let [eager, patient] = [1, 3].map(|hits| {
            let cache = setup.builder(1_000).promote_after(hits).build();
            let bursts = (1_000..6_000).flat_map(|key| [key; 3]);
            request(&cache, (0..200).cycle().take(1_000).chain(bursts));
            count_present(&cache, 0..200)
        });
        assert_eq!((eager, patient), (0, 200), "{setup:?}");
    }
}

#[test]
fn reading_the_states_of_an_idle_cache_twice_gives_the_same() {
    for _ in 0..50 {
        let cache = sharded_arc::ShardedArc::builder(400).shards(4).weigher(|_, _| 2).build();
        for request in 0..2_000_u64 {
            let key = request.wrapping_mul(0x9e37_79b9_7f4a_7c15) % (request % 997 + 1);
            cache.get_or_insert_with(&key, || ());
        }
        assert_eq!(cache.shard_states(), cache.shard_states());
    }
}
