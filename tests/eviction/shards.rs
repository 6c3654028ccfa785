//! The number of shards does not show in the hit ratio.

use std::collections::HashMap;
use std::env;
use std::hash::BuildHasher;
use std::path::PathBuf;

use arc_trace::Request;
use arc_trace::workload::{Phases, Zipf};

use crate::common::SeededHash;
use crate::setup::{ARC_POLICIES, Cache, Setup, percent, request};

/// How far the hit ratio may be from one shard's, in points.
const TOLERANCE: f64 = 1.5;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Weights {
    None,
    Equal,
    /// Pareto with a shape of 1.2, cut off at a hundred times the least.
    HeavyTailed,
    /// One key in ten weighs fifty times as much as the others.
    TwoSizes,
}

impl Weights {
    const ALL: [Self; 4] = [Self::None, Self::Equal, Self::HeavyTailed, Self::TwoSizes];

    fn of(self, key: u64) -> u64 {
        let draw = SeededHash(2).hash_one(key) as f64 / u64::MAX as f64;
        match self {
            Self::None => 1,
            Self::Equal => 1_000_000,
            Self::HeavyTailed => (1_000.0 * draw.powf(-1.0 / 1.2).min(100.0)) as u64,
            Self::TwoSizes if draw < 0.1 => 50_000,
            Self::TwoSizes => 1_000,
        }
    }

    fn mean(self) -> u64 {
        (0..1_000).map(|key| self.of(key)).sum::<u64>() / 1_000
    }
}

/// Describes each policy for which the shards show.
fn differences(case: &str, trace: &[Request], build: impl Fn(Setup) -> Cache) -> Vec<String> {
    let differs = |policy| {
        let ratios = [1, 32, 256].map(|shards| {
            let cache = build(Setup { policy, shards });
            let hits = trace.iter().filter(|next| request(&cache, next.key, next.size));
            percent(hits.count() as u64, trace.len() as u64)
        });
        let line = format!("{case}, {policy:?}: {ratios:.1?}");
        println!("{line}");
        ratios.iter().any(|ratio| (ratio - ratios[0]).abs() > TOLERANCE).then_some(line)
    };
    ARC_POLICIES.into_iter().filter_map(differs).collect()
}

/// Zipf traffic over twenty times as many keys as fit.
fn zipf_differences(entries: u64, weights: Weights, requests: usize) -> Vec<String> {
    let keys = Zipf::new(20 * entries, 0.9, entries).take(requests);
    let trace: Vec<_> = keys.map(|key| Request::sized(key, weights.of(key))).collect();
    let capacity = entries * weights.mean();
    differences(&format!("{entries} entries, {weights:?}"), &trace, |setup| match weights {
        Weights::None => setup.unweighted(capacity),
        _ => setup.weighted(capacity),
    })
}

#[test]
fn shards_do_not_show_when_a_hundred_heavy_entries_fit() {
    assert_eq!(zipf_differences(100, Weights::Equal, 20_000), [""; 0]);
}

#[test]
fn shards_do_not_show_when_loops_replace_one_another() {
    let keys = Phases::new((0..800).cycle(), 800, 15 * 800).take(60_000);
    let trace: Vec<_> = keys.map(|key| Request::sized(key, 1)).collect();
    assert_eq!(differences("loops", &trace, |setup| setup.unweighted(1_000)), [""; 0]);
}

#[test]
#[ignore = "slow unless optimised"]
fn shards_do_not_show_at_any_size_or_spread_of_weights() {
    let mut found = Vec::new();
    for entries in [20, 100, 1_000, 10_000, 100_000] {
        for weights in Weights::ALL {
            found.extend(zipf_differences(entries, weights, 100_000 + 6 * entries as usize));
        }
    }
    assert_eq!(found, [""; 0]);
}

#[test]
#[ignore = "needs SHARDED_ARC_TRACES"]
fn shards_do_not_show_on_web_objects() {
    let traces = PathBuf::from(env::var_os("SHARDED_ARC_TRACES").expect("SHARDED_ARC_TRACES"));
    let trace = arc_trace::read_all(traces.join("request.trace.xz"), None).unwrap();
    let sizes: HashMap<_, _> = trace.iter().map(|request| (request.key, request.size)).collect();
    let found = [1, 3, 10, 30, 100, 300].map(|thousandths| {
        let capacity = sizes.values().sum::<u64>() * thousandths / 1_000;
        differences(&format!("{capacity} bytes"), &trace, |setup| setup.weighted(capacity))
    });
    assert_eq!(found.concat(), [""; 0]);
}
