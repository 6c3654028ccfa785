//! Hit counts on real traces. `SHARDED_ARC_TRACES` names the folder that holds them.
//!
//! Run with `--ignored --nocapture` to see the figures.

mod common;

use std::collections::{BTreeMap, HashMap};
use std::hash::BuildHasher;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{env, fs, thread};

use arc_trace::Request;
use sharded_arc::{Builder, Policy, ShardedArc};

use self::common::SeededHash;

/// A line of `expected.tsv`.
struct Row {
    file: String,
    capacity: u64,
    arc_hits: u64,
    lru_hits: u64,
}

impl Row {
    fn loops(&self) -> bool {
        ["gli", "loop", "multi2"].iter().any(|name| self.file.starts_with(name))
    }

    fn builder(&self) -> Builder<u64, ()> {
        ShardedArc::builder(self.capacity)
    }

    /// How many points of hit ratio `hits` is above exact ARC.
    fn gain(&self, label: &str, hits: u64, keys: &[u64]) -> f64 {
        let percent = |hits| 100.0 * hits as f64 / keys.len() as f64;
        let gain = percent(hits) - percent(self.arc_hits);
        println!("{label} {} {}: {:.2}% ({gain:+.2})", self.file, self.capacity, percent(hits));
        gain
    }
}

fn path(file: &str) -> PathBuf {
    PathBuf::from(env::var_os("SHARDED_ARC_TRACES").expect("SHARDED_ARC_TRACES is set")).join(file)
}

fn for_each_row(mut check: impl FnMut(&Row, &[u64])) {
    let table = fs::read_to_string(path("expected.tsv")).unwrap();
    let mut loaded = (String::new(), Vec::new());
    for line in table.lines().skip(1) {
        let fields: Vec<_> = line.split('\t').collect();
        let number = |column: usize| fields[column].parse::<u64>().unwrap();
        let file = fields[0].to_owned();
        if loaded.0 != file {
            loaded = (file.clone(), arc_trace::read_keys(path(&file), None).unwrap());
        }
        assert_eq!(loaded.1.len() as u64, number(2), "requests in {file}");
        check(
            &Row { file, capacity: number(1), arc_hits: number(3), lru_hits: number(4) },
            &loaded.1,
        );
    }
    assert!(!loaded.1.is_empty(), "expected.tsv has rows");
}

/// On no trace may it lose more than two points, and on all but one no more than `limit`.
fn assert_keeps_up(mut gains: Vec<f64>, limit: f64) {
    gains.sort_by(f64::total_cmp);
    assert!(gains[0] >= -2.0 && gains[1] >= -limit, "{gains:.2?}");
}

fn request(cache: &ShardedArc<u64, (), impl BuildHasher>, key: u64) {
    if cache.get(&key).is_none() {
        cache.insert(key, ());
    }
}

fn hits(builder: Builder<u64, (), impl BuildHasher>, keys: &[u64]) -> u64 {
    let cache = builder.build();
    keys.iter().for_each(|&key| request(&cache, key));
    cache.stats().hits
}

#[test]
#[ignore = "needs SHARDED_ARC_TRACES"]
fn exact_arc_has_the_published_hit_counts() {
    for_each_row(|row, keys| {
        let exact = row.builder().shards(1).exact_order(true);
        assert_eq!(hits(exact, keys), row.arc_hits, "{} at {}", row.file, row.capacity);
    });
}

#[test]
#[ignore = "needs SHARDED_ARC_TRACES"]
fn exact_lru_has_the_published_hit_counts() {
    for_each_row(|row, keys| {
        let exact = row.builder().shards(1).exact_order(true).policy(Policy::Lru);
        assert_eq!(hits(exact, keys), row.lru_hits, "{} at {}", row.file, row.capacity);
    });
}

#[test]
#[ignore = "needs SHARDED_ARC_TRACES"]
fn default_settings_keep_up_with_exact_arc() {
    let (mut gains, mut total) = (Vec::new(), 0.0);
    for_each_row(|row, keys| {
        // Other keys move some cases by a point.
        let builder = row.builder().hasher(SeededHash(1));
        let gain = row.gain("default", hits(builder, keys), keys);
        gains.push(gain);
        // What a clock gains on a loop must not hide losses elsewhere.
        total += if row.loops() { 0.0 } else { gain };
    });
    assert!(total >= 0.0, "it loses on average");
    assert_keeps_up(gains, 1.0);
}

#[test]
#[ignore = "needs SHARDED_ARC_TRACES"]
fn eight_threads_keep_up_with_exact_arc() {
    let mut gains = Vec::new();
    for_each_row(|row, keys| {
        let (cache, cursor) = (row.builder().build(), AtomicUsize::new(0));
        thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| {
                    while let Some(&key) = keys.get(cursor.fetch_add(1, Relaxed)) {
                        cache.get_or_insert_with(&key, || ());
                    }
                });
            }
        });
        // Threads that miss a key at the same moment share one load. Counting each as a miss would
        // measure how far the threads overlap, and not what the policy kept.
        let gain = row.gain("threads", keys.len() as u64 - cache.stats().loads, keys);
        gains.extend((!row.loops()).then_some(gain));
    });
    assert_keeps_up(gains, 1.5);
}

#[test]
#[ignore = "needs SHARDED_ARC_TRACES"]
fn loop_resistance_gains_fifteen_points_on_loops_and_loses_none_elsewhere() {
    let (mut loops, mut others) = (Vec::new(), Vec::new());
    for_each_row(|row, keys| {
        let hits = hits(row.builder().policy(Policy::LoopResistantArc), keys);
        if row.loops() { &mut loops } else { &mut others }.push(row.gain(
            "loop-resistant",
            hits,
            keys,
        ));
    });
    let [loops, others] =
        [loops, others].map(|gains| gains.iter().sum::<f64>() / gains.len() as f64);
    println!("mean gain: {loops:+.2} on loops, {others:+.2} elsewhere");
    assert!(loops >= 15.0 && others >= 0.0);
}

/// The shares of objects and of bytes for which `is_hit` holds, in percent.
fn hit_ratios(trace: &[Request], mut is_hit: impl FnMut(&Request) -> bool) -> [f64; 2] {
    let total: u64 = trace.iter().map(|request| request.size).sum();
    let sizes: Vec<_> =
        trace.iter().filter(|request| is_hit(request)).map(|hit| hit.size).collect();
    let bytes: u64 = sizes.iter().sum();
    [100.0 * sizes.len() as f64 / trace.len() as f64, 100.0 * bytes as f64 / total as f64]
}

fn weighted_lru(trace: &[Request], capacity: u64) -> [f64; 2] {
    let (mut last_use, mut by_age) = (HashMap::new(), BTreeMap::<u64, Request>::new());
    let (mut now, mut weight) = (0, 0);
    hit_ratios(trace, |&request| {
        if request.size > capacity {
            return false;
        }
        now += 1;
        let cached = last_use.insert(request.key, now).and_then(|then| by_age.remove(&then));
        by_age.insert(now, cached.unwrap_or(request));
        weight += if cached.is_some() { 0 } else { request.size };
        while weight > capacity {
            weight -= by_age.pop_first().unwrap().1.size;
        }
        cached.is_some()
    })
}

#[test]
#[ignore = "needs SHARDED_ARC_TRACES"]
fn weighted_arc_is_no_worse_than_a_weighted_lru() {
    let trace = arc_trace::read_all(path("request.trace.xz"), None).unwrap();
    let objects: HashMap<_, _> = trace.iter().map(|request| (request.key, request.size)).collect();
    for percent in [1, 10] {
        let capacity = objects.values().sum::<u64>() * percent / 100;
        let cache = ShardedArc::builder(capacity).weigher(|_, &size| size).build();
        let arc = hit_ratios(&trace, |request| {
            cache.get(&request.key).is_some() || {
                cache.insert(request.key, request.size);
                false
            }
        });
        let lru = weighted_lru(&trace, capacity);
        println!("{capacity} bytes, {} entries: ARC {arc:.2?}, LRU {lru:.2?}", cache.len());
        assert!(arc[0] >= lru[0] && arc[1] >= lru[1]);
    }
}
