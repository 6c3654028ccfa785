//! Worker threads share one cache, and the program shows how ARC adapts to what they ask for.
//!
//! ```text
//! cargo run --release --example workers
//! cargo run --release --example workers -- OLTP.lis.zst --threads 8 --capacity 15000
//! cargo run --release --example workers -- --server
//! ```

use std::error::Error;
use std::io::{self, Write};
use std::num::{NonZeroU64, NonZeroUsize};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use arc_trace::workload::HotSetWithScans;
use arc_trace::{Format, Trace};
use sharded_arc::ShardedArc;

type Cache = ShardedArc<u64, u64>;
type Result<T> = std::result::Result<T, Box<dyn Error>>;

const USAGE: &str =
    "usage: workers [FILE] [--threads N] [--capacity ENTRIES] [--format FORMAT] [--server]
FILE is an arc-format trace, plain or compressed. Without one, a built-in workload runs.
--server adds what a server would set: weights of 1 to 7, a one-hour lifetime and a listener.";

/// The requests are served in this many stages, with a look at the cache after each.
const STAGES: usize = 15;

/// Workers claim a few requests at a time, so that they do not queue for the cursor.
const CLAIM: usize = 32;

fn main() -> ExitCode {
    let is_closed_pipe = |error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe;
    match run(std::env::args_os().skip(1), &mut io::stdout()) {
        Err(error) if !error.downcast_ref().is_some_and(is_closed_pipe) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

/// A cache for about this many entries, with weights, a lifetime, and a listener that counts.
fn server_cache(entries: u64, removals: &Arc<AtomicUsize>) -> Cache {
    const MEAN_WEIGHT: u64 = 4;
    let removals = Arc::clone(removals);
    Cache::builder(entries.saturating_mul(MEAN_WEIGHT))
        .weigher(|key, _| 1 + key % 7)
        .time_to_live(Duration::from_secs(3600))
        .removal_listener(move |_, _, _| {
            removals.fetch_add(1, Ordering::Relaxed);
        })
        .build()
}

/// Serves `keys` from several threads, which take them in order from a shared cursor.
fn serve(cache: &Arc<Cache>, keys: &[u64], threads: usize) {
    let cursor = &AtomicUsize::new(0);
    thread::scope(|scope| {
        for _ in 0..threads {
            let cache = Arc::clone(cache);
            scope.spawn(move || {
                while let Some(claim) =
                    keys.chunks(CLAIM).nth(cursor.fetch_add(1, Ordering::Relaxed))
                {
                    for &key in claim {
                        if cache.get(&key).is_none() {
                            // A server would fetch the value from its database here.
                            cache.insert(key, key);
                        }
                    }
                }
            });
        }
    });
}

fn run(args: impl Iterator<Item = std::ffi::OsString>, out: &mut impl Write) -> Result<()> {
    let Some(settings) = Settings::parse(args).map_err(|error| format!("{error}\n{USAGE}"))? else {
        return Ok(writeln!(out, "{USAGE}")?);
    };
    let Settings { threads, capacity, .. } = settings;
    let keys = settings.keys(out)?;
    let removals = Arc::new(AtomicUsize::new(0));
    let cache = Arc::new(if settings.server {
        server_cache(capacity, &removals)
    } else {
        Cache::new(capacity)
    });
    let shards = cache.shard_states().len();
    writeln!(
        out,
        "{} requests, {threads} threads, capacity {}, {shards} shards\n",
        keys.len(),
        cache.capacity()
    )?;

    writeln!(out, "{:>10} {:>10} {:>8} {:>8} {:>8}", "requests", "hit ratio", "T1", "T2", "p")?;
    let mut busy = Duration::ZERO;
    for stage in keys.chunks(keys.len().div_ceil(STAGES)) {
        let (hits_before, start) = (cache.stats().hits, Instant::now());
        serve(&cache, stage, threads);
        busy += start.elapsed();

        let (stats, states) = (cache.stats(), cache.shard_states());
        let hit_ratio = 100.0 * (stats.hits - hits_before) as f64 / stage.len() as f64;
        let t1: usize = states.iter().map(|shard| shard.t1).sum();
        let t2: usize = states.iter().map(|shard| shard.t2).sum();
        let p: f64 = states.iter().map(|shard| shard.target).sum();
        writeln!(out, "{:>10} {hit_ratio:>9.2}% {t1:>8} {t2:>8} {p:>8.0}", stats.lookups())?;
    }
    writeln!(out, "\nT1 holds keys seen once, T2 keys seen again, and p is ARC's target for T1.")?;
    if settings.server {
        writeln!(out, "T1 and T2 count entries. The capacity and p are weights.")?;
    }
    writeln!(out)?;

    let stats = cache.stats();
    let millions_a_second = keys.len() as f64 / busy.as_secs_f64() / 1e6;
    writeln!(out, "throughput  {millions_a_second:.1} million requests a second")?;
    writeln!(
        out,
        "hit ratio   {:.2}% ({} hits, {} misses)",
        100.0 * stats.hit_rate(),
        stats.hits,
        stats.misses
    )?;
    if settings.server {
        writeln!(out, "weight      {} in {} entries", cache.weight(), cache.len())?;
        writeln!(out, "removals    {} heard by the listener", removals.load(Ordering::Relaxed))?;
    }
    Ok(())
}

struct Settings {
    file: Option<PathBuf>,
    format: Format,
    threads: usize,
    capacity: u64,
    server: bool,
}

impl Settings {
    /// Returns `None` if help was asked for.
    fn parse(args: impl Iterator<Item = std::ffi::OsString>) -> Result<Option<Self>> {
        use lexopt::prelude::*;

        let cores = thread::available_parallelism().map_or(1, NonZeroUsize::get);
        let mut settings = Self {
            file: None,
            format: Format::Arc,
            threads: cores.clamp(2, 8),
            capacity: 15_000,
            server: false,
        };
        let mut parser = lexopt::Parser::from_args(args);
        while let Some(arg) = parser.next()? {
            match arg {
                Long("threads") => settings.threads = parser.value()?.parse()?,
                Long("capacity") => {
                    settings.capacity = parser.value()?.parse::<NonZeroU64>()?.get()
                }
                Long("format") => settings.format = parser.value()?.parse()?,
                Long("server") => settings.server = true,
                Long("help") | Short('h') => return Ok(None),
                Value(file) if settings.file.is_none() => settings.file = Some(file.into()),
                _ => return Err(arg.unexpected().into()),
            }
        }
        if !(1..=1024).contains(&settings.threads) {
            return Err("--threads must be from 1 to 1024".into());
        }
        Ok(Some(settings))
    }

    /// All keys are ready beforehand, so that the throughput is the cache's and not the disk's.
    fn keys(&self, out: &mut impl Write) -> Result<Vec<u64>> {
        let Some(file) = &self.file else {
            writeln!(
                out,
                "A skewed hot set; every fifth stage is a scan of keys never seen again."
            )?;
            let workload = HotSetWithScans::new(100_000, 1);
            let three_cycles = 3 * workload.cycle_len() as usize;
            return Ok(workload.take(three_cycles).collect());
        };
        let trace = Trace::open(file, &self.format.into())?;
        writeln!(out, "{}", trace.name())?;
        for note in trace.notes() {
            writeln!(out, "note: {note}")?;
        }
        Ok(trace.map(|request| Ok(request?.key)).collect::<arc_trace::Result<_>>()?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn output(args: &[&str]) -> Result<String> {
        let mut out = Vec::new();
        run(args.iter().map(Into::into), &mut out)?;
        Ok(String::from_utf8(out)?)
    }

    fn replay(trace: &str, threads: &str) -> Result<String> {
        replay_with(trace, &["--threads", threads])
    }

    fn replay_with(trace: &str, options: &[&str]) -> Result<String> {
        let folder = tempfile::tempdir()?;
        let file = folder.path().join("disk.lis");
        std::fs::write(&file, trace)?;
        output(&[&[file.to_str().unwrap()], options].concat())
    }

    #[test]
    fn a_trace_is_replayed_once_however_many_threads_share_it() {
        assert!(replay("0 5000 0 0\n", "4").unwrap().contains("(0 hits, 5000 misses)"));
        assert!(
            replay("0 300 0 0\n200 200 0 1\n", "1")
                .unwrap()
                .contains("20.00% (100 hits, 400 misses)")
        );
    }

    #[test]
    fn the_built_in_workload_has_a_scan_in_every_fifth_stage() {
        let output = output(&[]).unwrap();
        let stages = output.lines().filter(|line| line.starts_with(' ') && line.contains('%'));
        let scans = (1..).zip(stages).filter(|(_, line)| line.contains(" 0.00%"));
        assert_eq!(scans.map(|(stage, _)| stage).collect::<Vec<_>>(), [5, 10, 15]);
    }

    #[test]
    fn the_server_configuration_weighs_entries_and_hears_of_each_removal() {
        let roomy = replay_with("0 700 0 0\n", &["--server"]).unwrap();
        assert!(roomy.contains("2800 in 700 entries\nremovals    0 heard"), "{roomy}");

        let tight = replay_with("0 700 0 0\n", &["--server", "--capacity", "100"]).unwrap();
        let words = Vec::from_iter(tight.split_whitespace());
        let number_before = |word| {
            let at = words.iter().position(|&found| found == word).unwrap();
            words[at - 1].parse::<u64>().unwrap()
        };
        assert!(number_before("entries") < 200, "{tight}");
        assert_eq!(number_before("entries") + number_before("heard"), 700, "{tight}");
    }

    #[test]
    fn a_malformed_file_is_named_with_the_line() {
        let error = replay("1 1 0 0\n\n2 x 0 0\n", "2").unwrap_err().to_string();
        assert!(error.contains("disk.lis: line 3: expected four whole numbers"), "{error}");
    }

    #[test]
    fn a_missing_or_empty_file_is_named() {
        assert!(output(&["absent.lis"]).unwrap_err().to_string().starts_with("absent.lis: "));
        assert!(replay("", "2").unwrap_err().to_string().ends_with("disk.lis: holds no requests"));
    }

    #[test]
    fn bad_arguments_get_the_usage() {
        for args in [&["--threads", "0"][..], &["--capacity", "many"], &["--fast"], &["one", "two"]]
        {
            assert!(output(args).unwrap_err().to_string().contains("usage:"), "{args:?}");
        }
    }
}
