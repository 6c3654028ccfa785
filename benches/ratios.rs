//! Prints this crate's throughput as a multiple of each peer's.
//!
//! Arguments: words that choose workloads by name, such as `grid`, `--rounds N`, and `--plot FILE`.

use std::time::Duration;

use arc_bench::contest::{BASELINE, Limit, THREADS, contestants};
use arc_bench::workloads::{self, Action, Workload};
use arc_bench::{chart, median};

const TURN: Duration = Duration::from_millis(30);
/// Before each turn, since the previous one has left the processor's caches full of another's data.
const WARM_UP: Duration = Duration::from_millis(10);

/// `scripts/bench-against` enters an earlier commit of this crate.
const PEERS: &[&str] = if cfg!(feature = "earlier") {
    &["quick_cache", "moka", "earlier"]
} else {
    &["quick_cache", "moka"]
};

/// The workloads that fit in a chart. The server ones come first.
const PLOTTED: usize = 10;

/// One cache's results on one workload, for each of [`THREADS`].
struct Score {
    name: &'static str,
    /// Millions of operations a second in each round.
    rates: [Vec<f64>; 3],
    hit_ratio: f64,
    expired_share: Option<f64>,
}

/// The caches take short turns, so that whatever else the machine does falls on all of them.
/// Each round starts with a different one, as the first with more threads finds a core idle.
fn measure(workload: &Workload, rounds: usize) -> Vec<Score> {
    let mut caches = contestants(workload);
    let new_score =
        |name| Score { name, rates: Default::default(), hit_ratio: 0.0, expired_share: None };
    let mut scores: Vec<_> = caches.iter().map(|cache| new_score(cache.name())).collect();
    for round in 0..rounds {
        for (column, threads) in THREADS.into_iter().enumerate() {
            for turn in 0..caches.len() {
                let index = (round + turn) % caches.len();
                let (cache, score) = (&mut caches[index], &mut scores[index]);
                cache.run(threads, Limit::Time(WARM_UP));
                let run = cache.run(threads, Limit::Time(TURN));
                score.rates[column].push(run.operations as f64 / run.elapsed.as_secs_f64() / 1e6);
                if threads == 2 {
                    score.hit_ratio +=
                        (1.0 - run.misses as f64 / run.operations as f64) / rounds as f64;
                }
            }
        }
    }
    for (score, cache) in scores.iter_mut().zip(&caches) {
        score.expired_share = cache.expired_share();
    }
    scores
}

fn cells(value: impl Fn(usize) -> f64) -> String {
    let cell = |column| match value(column) {
        value @ ..3.0 => format!("{value:.2}"),
        value @ ..30.0 => format!("{value:.1}"),
        value => format!("{value:.0}"),
    };
    [0, 1, 2].map(cell).join(" / ")
}

fn ratios(scores: &[Score], peer: &str) -> String {
    let Some(peer) = scores.iter().find(|score| score.name == peer) else { return "-".to_owned() };
    let ours = &scores[0];
    cells(|column| {
        median(ours.rates[column].iter().zip(&peer.rates[column]).map(|(a, b)| a / b).collect())
    })
}

fn columns(cell: impl Fn(&str) -> String) -> String {
    PEERS.iter().map(|peer| format!(" {:18} |", cell(peer))).collect()
}

fn main() {
    let (mut words, mut rounds, mut plot) = (Vec::new(), 5, None);
    let mut arguments = std::env::args().skip(1).filter(|argument| argument != "--bench");
    while let Some(argument) = arguments.next() {
        match argument.as_str() {
            "--rounds" => {
                let number = arguments.next().and_then(|number| number.parse().ok());
                rounds =
                    number.filter(|&number| number > 0).expect("--rounds takes a positive number");
            }
            "--plot" => plot = Some(arguments.next().expect("--plot takes a file name")),
            _ => words.push(argument),
        }
    }
    let mut workloads = [workloads::all(), workloads::grid()].concat();
    workloads.retain(|workload| {
        words.is_empty() || words.iter().any(|word| workload.name.contains(word))
    });
    assert!(!workloads.is_empty(), "no workload has any of {words:?} in its name");

    println!("At 1 / 2 / 8 threads, median of {rounds} rounds:\n");
    println!("| {:36} |{}", "Workload", columns(|peer| format!("x {peer}")));
    println!("| {:-<36} |{}", "", columns(|_| "-".repeat(18)));
    let mut results = Vec::new();
    for workload in workloads {
        let scores = measure(&workload, rounds);
        println!("| {:36} |{}", workload.name, columns(|peer| ratios(&scores, peer)));
        results.push((workload, scores));
    }

    println!();
    for (workload, scores) in &results {
        if scores.iter().any(|score| score.name == BASELINE) {
            println!("{}: {} of a hit with no settings", workload.name, ratios(scores, BASELINE));
        }
    }

    println!("\nMillions of operations a second, and the hit ratio with two threads:\n");
    let mut groups = Vec::new();
    for (workload, scores) in &results {
        for score in scores {
            let rates = cells(|column| median(score.rates[column].clone()));
            let misses = workload.action == Action::ReadThrough || score.hit_ratio < 0.999;
            let hits =
                if misses { format!("{:.1}%", 100.0 * score.hit_ratio) } else { String::new() };
            let expired = score
                .expired_share
                .map(|share| format!("{:.0}% left by expiry", 100.0 * share))
                .unwrap_or_default();
            println!("{:38}{:14}{rates:22}{hits}{expired}", workload.name, score.name);
        }
        let bars = scores.iter().map(|score| (score.name, median(score.rates[1].clone())));
        groups.push((workload.name.as_str(), bars.collect()));
    }
    if let Some(path) = plot {
        groups.truncate(PLOTTED);
        let svg = chart::render(
            "Millions of operations a second, two threads (each workload on its own scale)",
            &groups,
        );
        std::fs::write(&path, svg).unwrap_or_else(|error| panic!("{path}: {error}"));
    }
}
