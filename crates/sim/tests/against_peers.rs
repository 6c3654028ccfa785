//! `Policy::LoopResistantArc` against `Policy::Arc`, `quick_cache` and `moka`.
//!
//! Run optimised, with `--ignored --nocapture` to see the figures.

#![cfg(feature = "peers")]

mod common;

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use arc_trace::workload::{Phases, ShortLived, Zipf};
use common::{arc_sim, column};
use tempfile::NamedTempFile;

/// The points by which the policy may trail the best of the others on any one case.
const WORST_GAP: f64 = 3.0;

/// What a cache has seen before the requests that are counted.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Start {
    Empty,
    /// Twenty capacities of other traffic: Zipf 0.9, over twenty capacities of keys.
    Warm,
}

/// The size of a key's object, with its mean.
type Sizes = Option<(fn(u64) -> u64, u64)>;

/// Hit ratios in percent.
#[derive(Debug)]
struct Scores {
    case: String,
    ours: f64,
    ours_in_256_shards: f64,
    arc: f64,
    quick_cache: f64,
    moka: f64,
}

impl Scores {
    fn rivals(&self) -> [f64; 3] {
        [self.arc, self.quick_cache, self.moka]
    }
}

fn trace_path(file: &str) -> PathBuf {
    Path::new(&std::env::var_os("SHARDED_ARC_TRACES").expect("SHARDED_ARC_TRACES")).join(file)
}

fn hash(key: u64) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(key)
}

/// Replays `keys` on caches that have room for `entries` of the mean size.
fn score(name: &str, keys: &[u64], entries: u64, start: Start, sizes: Sizes) -> Scores {
    let warm_up = if start == Start::Warm { 20 * entries } else { 0 };
    let other_keys = Zipf::new(20 * entries, 0.9, 1).map(|key| key | 1 << 62);
    let (size_of, mean_size) = sizes.unwrap_or((|_| 1, 1));
    let file = NamedTempFile::new().unwrap();
    let mut writer = BufWriter::new(&file);
    for key in other_keys.take(warm_up as usize).chain(keys.iter().copied()) {
        writeln!(writer, "0 {key} {}", size_of(key)).unwrap();
    }
    writer.flush().unwrap();

    let percentages = |policies: &str| {
        let (capacity, sizes) = (entries * mean_size, sizes.map_or("--ignore-sizes", |_| ""));
        let arguments =
            format!("--format sized {sizes} -c {capacity} --warm-up {warm_up} {policies}");
        let hits = column(arc_sim(&arguments).arg(file.path()), "hits").into_iter();
        hits.map(|hits| 100.0 * hits as f64 / keys.len() as f64).collect::<Vec<_>>()
    };
    let all = percentages("--policy loop-resistant-arc,arc,quick_cache,moka");
    let [ours, arc, quick_cache, moka] = all.try_into().unwrap();
    let ours_in_256_shards = percentages("--policy loop-resistant-arc --shards 256")[0];
    let case = format!("{name} at {entries}, {start:?}");
    let scores = Scores { case, ours, ours_in_256_shards, arc, quick_cache, moka };
    println!("{scores:.1?}");
    scores
}

fn replay(name: &str, keys: impl Iterator<Item = u64>, capacities: &[u64]) -> Vec<Scores> {
    let keys: Vec<_> = keys.collect();
    capacities.iter().map(|&entries| score(name, &keys, entries, Start::Empty, None)).collect()
}

/// Replays the requests for one key in `scale`, on caches that are smaller by the same factor.
fn replay_sample(file: &str, scale: u64, capacities: &[u64], start: Start) -> Vec<Scores> {
    let mut keys = arc_trace::read_keys(trace_path(file), None).unwrap();
    keys.retain(|&key| hash(key).is_multiple_of(scale));
    let name = format!("1/{scale} of {file}");
    capacities.iter().map(|capacity| score(&name, &keys, capacity / scale, start, None)).collect()
}

#[track_caller]
fn assert_never_far_behind(cases: &[Scores]) {
    let is_far_behind = |case: &&Scores| case.rivals().iter().any(|r| r - case.ours > WORST_GAP);
    let behind: Vec<_> = cases.iter().filter(is_far_behind).map(|scores| &scores.case).collect();
    assert!(behind.is_empty(), "too far behind on {behind:?}");
}

#[track_caller]
fn assert_best_on_average(cases: &[Scores]) {
    let mean = |of: fn(&Scores) -> f64| cases.iter().map(of).sum::<f64>() / cases.len() as f64;
    let ours = [mean(|case| case.ours), mean(|case| case.ours_in_256_shards)];
    let rivals = [mean(|case| case.arc), mean(|case| case.quick_cache), mean(|case| case.moka)];
    println!("means: {ours:.1?}, against {rivals:.1?} for Arc, quick_cache and moka");
    assert!(ours.iter().all(|ours| rivals.iter().all(|rival| ours > rival)));
}

/// Checks the means from either start, and each case from an empty one.
fn assert_leads_on(traces: &[(&str, u64, &[u64])]) {
    let [empty, warm] = [Start::Empty, Start::Warm].map(|start| {
        let replay = |&(file, scale, sizes)| replay_sample(file, scale, sizes, start);
        traces.iter().flat_map(replay).collect::<Vec<_>>()
    });
    assert_best_on_average(&empty);
    assert_best_on_average(&warm);
    assert_never_far_behind(&empty);
}

#[test]
#[ignore = "needs SHARDED_ARC_TRACES"]
fn it_leads_on_ordinary_traces() {
    let traces: [(_, _, &[u64]); 5] = [
        ("OLTP.lis.zst", 4, &[1_000, 2_000, 5_000, 15_000]),
        ("P3.lis.zst", 16, &[16_384, 32_768, 65_536, 131_072, 262_144]),
        ("P6.lis.zst", 32, &[16_384, 32_768, 65_536, 131_072]),
        ("web07.trace.xz", 1, &[1_000, 4_000]),
        ("orm-busy.trace.xz", 8, &[2_000, 10_000]),
    ];
    assert_leads_on(&traces);
}

#[test]
#[ignore = "needs SHARDED_ARC_TRACES"]
fn it_leads_on_looping_traces() {
    assert_leads_on(&[
        ("gli.trace.gz", 1, &[500, 1_000]),
        ("multi2.trace.gz", 1, &[500, 1_000, 2_000]),
        ("loop.trace.gz", 1, &[500, 750]),
    ]);
}

#[test]
#[ignore = "needs SHARDED_ARC_TRACES"]
fn it_leads_on_the_whole_traces_of_the_manual() {
    let traces: [(_, &[u64]); 7] = [
        ("OLTP.lis.zst", &[1_000, 15_000]),
        ("P3.lis.zst", &[32_768, 262_144]),
        ("web07.trace.xz", &[1_000, 4_000]),
        ("orm-busy.trace.xz", &[1_000]),
        ("gli.trace.gz", &[500, 1_000]),
        ("multi2.trace.gz", &[1_000, 2_000]),
        ("loop.trace.gz", &[500]),
    ];
    for start in [Start::Empty, Start::Warm] {
        let replay = |&(file, sizes): &(_, &[u64])| replay_sample(file, 1, sizes, start);
        assert_best_on_average(&traces.iter().flat_map(replay).collect::<Vec<_>>());
    }
}

/// Twenty laps of each loop, alone and with a read of a hot set after every second key.
fn assert_keeps_loops_in_a_warm_cache(sizes: Sizes) {
    const ENTRIES: u64 = 2_000;
    let mut cases = Vec::new();
    for (tenths, has_hot_set) in
        [13, 20, 30, 50, 80].into_iter().flat_map(|n| [(n, false), (n, true)])
    {
        let length = ENTRIES * tenths / 10;
        let hot =
            |step| (has_hot_set && step % 2 == 0).then(|| length + hash(step) % (ENTRIES / 4));
        let keys = (0..20 * length).flat_map(|step| [Some(step % length), hot(step)]).flatten();
        let name = format!("a loop of {length}, hot set {has_hot_set}");
        cases.push(score(&name, &keys.collect::<Vec<_>>(), ENTRIES, Start::Warm, sizes));
    }
    assert_best_on_average(&cases);
    let trails = |case: &&Scores| case.moka - case.ours.min(case.ours_in_256_shards) > WORST_GAP;
    let behind: Vec<_> = cases.iter().filter(trails).collect();
    assert!(behind.is_empty(), "{behind:#.1?}");
}

#[test]
#[ignore = "slow unless optimised"]
fn it_keeps_loops_that_start_in_a_warm_cache() {
    assert_keeps_loops_in_a_warm_cache(None);
}

#[test]
#[ignore = "slow unless optimised"]
fn it_keeps_loops_of_weighted_entries_that_start_in_a_warm_cache() {
    assert_keeps_loops_in_a_warm_cache(Some((|key| 1_000 * (1 + hash(key) % 7), 4_000)));
}

#[test]
#[ignore = "slow unless optimised"]
fn it_keeps_up_with_quick_cache_on_steady_zipf_traffic() {
    let cases = replay("Zipf 0.99", Zipf::new(100_000, 0.99, 1).take(400_000), &[1_000, 10_000]);
    assert!(cases.iter().all(|case| case.ours >= case.quick_cache - 1.0), "{cases:#.1?}");
    assert_never_far_behind(&cases);
}

#[test]
#[ignore = "slow unless optimised"]
fn it_follows_changes_of_phase_and_short_lived_keys() {
    let workloads: [(_, &mut dyn Iterator<Item = u64>); 5] = [
        ("shifting Zipf", &mut Phases::new(Zipf::new(10_000, 0.9, 1), 10_000, 20_000)),
        ("working sets", &mut Phases::new(Zipf::new(900, 0.0, 1), 900, 20_000)),
        ("brief working sets", &mut Phases::new(Zipf::new(900, 0.0, 1), 900, 10_000)),
        ("loops", &mut Phases::new((0..800).cycle(), 800, 15 * 800)),
        ("short-lived keys", &mut ShortLived::new(500, 1)),
    ];
    for (name, keys) in workloads {
        assert_never_far_behind(&replay(name, keys.take(150_000), &[1_000]));
    }
}

#[test]
#[ignore = "needs SHARDED_ARC_TRACES"]
fn with_weights_it_is_no_worse_than_arc() {
    // 1% and 10% of the trace's distinct bytes.
    for capacity in ["2792615", "27926154"] {
        for measure in ["hits", "hit_bytes"] {
            let mut command = arc_sim("--policy loop-resistant-arc,arc --capacity");
            let counts = column(command.arg(capacity).arg(trace_path("request.trace.xz")), measure);
            println!("{measure} at {capacity}: {counts:?}");
            assert!(counts[0] >= counts[1], "{measure} at {capacity}: {counts:?}");
        }
    }
}
