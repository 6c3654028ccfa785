//! Runs a workload on each cache, from several threads.

use std::hint::black_box;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::{Duration, Instant};

use crate::caches::{self, Cache, Value};
use crate::config::{Config, Key};
use crate::workloads::{Action, Workload};

/// The thread counts that are measured.
pub const THREADS: [usize; 3] = [1, 2, 8];
/// Operations between two looks at the limit.
pub const BATCH: usize = 512;
/// The name of this crate with no settings, where it runs beside itself with a lifetime.
pub const BASELINE: &str = "no settings";
/// How long the resident keys are read in turn before a workload, so that a slow cache does fewer laps.
const WARM_UP: Duration = Duration::from_millis(200);

/// When a run stops.
#[derive(Clone, Copy, Debug)]
pub enum Limit {
    /// After this long.
    Time(Duration),
    /// After each thread has done this many batches.
    Batches(u64),
}

/// What a run did.
#[derive(Clone, Copy, Debug)]
pub struct Run {
    /// By all threads together.
    pub operations: u64,
    /// Reads that found nothing.
    pub misses: u64,
    /// From the first thread's start to the last one's end.
    pub elapsed: Duration,
}

/// One cache, warmed up for one workload.
pub trait Contestant {
    /// The cache's crate.
    fn name(&self) -> &'static str;

    /// As [`Cache::expired_share`].
    fn expired_share(&self) -> Option<f64>;

    /// Goes on with the workload.
    fn run(&mut self, threads: usize, limit: Limit) -> Run;
}

/// This crate, and then each peer that can run `workload`.
pub fn contestants(workload: &Workload) -> Vec<Box<dyn Contestant>> {
    let keys = workload.keys();
    let mut all = Vec::new();
    if workload.strings {
        let highest = keys.iter().copied().max().unwrap_or(0).max(workload.entries);
        let strings = Strings((0..=highest).map(String::from_number).collect());
        all.extend(enter::<_, caches::Ours<_, _>>(workload, &keys, &strings));
        all.extend(peers(workload, &keys, &strings));
    } else {
        all.extend(match workload.action {
            Action::LoadThrough => enter::<_, caches::OursLoading>(workload, &keys, &Numbers),
            _ => enter::<_, caches::Ours<_, _>>(workload, &keys, &Numbers),
        });
        all.extend(peers(workload, &keys, &Numbers));
    }
    if matches!(workload.config, Config::TimeToLive | Config::TimeToIdle) {
        let plain = caches::Ours::build(Config::Plain, workload.capacity());
        all.extend(plain.map(|cache| warm_up(BASELINE, cache, workload, &keys, &Numbers)));
    }
    all
}

fn peers<T: Types>(workload: &Workload, keys: &Arc<[u64]>, types: &T) -> Vec<Box<dyn Contestant>> {
    let mut all = Vec::new();
    #[cfg(feature = "earlier")]
    all.extend(enter::<T, earlier::ShardedArc<_, _>>(workload, keys, types));
    all.extend(enter::<T, caches::Quick<_, _>>(workload, keys, types));
    all.extend(enter::<T, caches::QuickTimed<_, _>>(workload, keys, types));
    all.extend(enter::<T, caches::Moka<_, _>>(workload, keys, types));
    if workload.action == Action::Read {
        all.extend(enter::<T, caches::Papaya<_, _>>(workload, keys, types));
    }
    #[cfg(feature = "more-peers")]
    if !matches!(workload.action, Action::LoadHit | Action::LoadMiss | Action::LoadThrough) {
        all.extend(enter::<T, caches::Foyer<_, _>>(workload, keys, types));
        all.extend(enter::<T, caches::TinyUfo<_, _>>(workload, keys, types));
    }
    all
}

fn enter<T: Types, C: Cache<T::Key, T::Value>>(
    workload: &Workload,
    keys: &Arc<[u64]>,
    types: &T,
) -> Option<Box<dyn Contestant>> {
    let cache = C::build(workload.config, workload.capacity())?;
    Some(warm_up(C::NAME, cache, workload, keys, types))
}

fn warm_up<T: Types, C: Cache<T::Key, T::Value>>(
    name: &'static str,
    cache: C,
    workload: &Workload,
    keys: &Arc<[u64]>,
    types: &T,
) -> Box<dyn Contestant> {
    let batches = |operations| Limit::Batches(operations / BATCH as u64);
    let limit = match workload.action {
        Action::Read | Action::Mixed | Action::LoadHit => {
            (0..workload.entries).for_each(|n| cache.insert(types.key(&n).clone(), types.value(n)));
            // Every cache does more on an entry's first hits, which a skewed draw takes long to get past.
            let start = Instant::now();
            for _ in (0..40).take_while(|&lap| lap < 2 || start.elapsed() < WARM_UP) {
                (0..workload.entries).for_each(|n| drop(cache.get(types.key(&n))));
            }
            Limit::Time(WARM_UP / 4)
        }
        Action::ReadThrough | Action::LoadThrough => batches(7 * workload.capacity()),
        // T2 fills at a quarter of the rate of the inserts.
        Action::InsertNew => batches(5 * workload.capacity()),
        Action::LoadMiss => batches(2 * workload.capacity()),
    };
    let (action, keys, types) = (workload.action, Arc::clone(keys), types.clone());
    let mut entrant =
        Entrant { name, cache, action, keys, types, next_new_key: AtomicU64::new(0), position: 0 };
    entrant.run(1, limit);
    entrant.cache.settle();
    Box::new(entrant)
}

/// Turns the numbers of a workload into keys and values.
trait Types: Clone + Sync + 'static {
    type Key: Key;
    type Value: Value;

    fn key<'a>(&'a self, n: &'a u64) -> &'a Self::Key;
    fn value(&self, n: u64) -> Self::Value;
}

#[derive(Clone)]
struct Numbers;

impl Types for Numbers {
    type Key = u64;
    type Value = u64;

    fn key<'a>(&'a self, n: &'a u64) -> &'a u64 {
        n
    }

    fn value(&self, n: u64) -> u64 {
        n
    }
}

#[derive(Clone)]
struct Strings(Arc<[String]>);

impl Types for Strings {
    type Key = String;
    type Value = Arc<[u8]>;

    fn key<'a>(&'a self, n: &'a u64) -> &'a String {
        &self.0[*n as usize]
    }

    fn value(&self, n: u64) -> Arc<[u8]> {
        Arc::from([n as u8; 128])
    }
}

/// Aligned so that the cache's own fields share no line with the runner's.
#[repr(C, align(128))]
struct Entrant<T, C> {
    next_new_key: AtomicU64,
    /// How far the first thread has come.
    position: usize,
    name: &'static str,
    action: Action,
    keys: Arc<[u64]>,
    types: T,
    cache: C,
}

impl<T: Types, C: Cache<T::Key, T::Value>> Entrant<T, C> {
    /// Does one batch, and returns how many of its reads missed.
    fn batch(&self, position: usize) -> u64 {
        let (cache, types) = (&self.cache, &self.types);
        let drawn = || &self.keys[position % (self.keys.len() / BATCH) * BATCH..][..BATCH];
        let new = || {
            let first = self.next_new_key.fetch_add(BATCH as u64, Relaxed);
            first..first + BATCH as u64
        };
        let read = |n| u64::from(black_box(cache.get(types.key(n))).is_none());
        let write = |n: &u64| cache.insert(types.key(n).clone(), types.value(*n));
        let load =
            |n: &u64| drop(black_box(cache.get_or_insert_with(types.key(n), || types.value(*n))));
        let mut misses = 0;
        match self.action {
            Action::Read => misses = drawn().iter().map(read).sum(),
            Action::Mixed => {
                for four in drawn().chunks_exact(4) {
                    misses += four[..3].iter().map(read).sum::<u64>();
                    write(&four[3]);
                }
            }
            Action::ReadThrough => {
                for n in drawn().iter().filter(|n| read(n) == 1) {
                    misses += 1;
                    write(n);
                }
            }
            Action::InsertNew => {
                for n in new() {
                    cache.insert(Key::from_number(n), types.value(n));
                    if n % 4 == 0 {
                        black_box(cache.get(&Key::from_number(n)));
                    }
                }
            }
            Action::LoadHit | Action::LoadThrough => drawn().iter().for_each(load),
            Action::LoadMiss => new().for_each(|n| load(&n)),
        }
        misses
    }
}

impl<T: Types, C: Cache<T::Key, T::Value>> Contestant for Entrant<T, C> {
    fn name(&self) -> &'static str {
        self.name
    }

    fn expired_share(&self) -> Option<f64> {
        self.cache.expired_share()
    }

    fn run(&mut self, threads: usize, limit: Limit) -> Run {
        let (this, start_line) = (&*self, &Barrier::new(threads));
        let first_start = &std::sync::OnceLock::new();
        let work = move |thread: usize| {
            let position = this.position + this.keys.len() / BATCH * thread / threads;
            start_line.wait();
            let start = *first_start.get_or_init(Instant::now);
            let (mut batches, mut misses) = (0, 0);
            while match limit {
                Limit::Time(time) => start.elapsed() < time,
                Limit::Batches(most) => batches < most,
            } {
                misses += this.batch(position + batches as usize);
                batches += 1;
            }
            Run { operations: batches * BATCH as u64, misses, elapsed: start.elapsed() }
        };
        let runs: Vec<Run> = thread::scope(|scope| {
            let workers: Vec<_> =
                (0..threads).map(|thread| scope.spawn(move || work(thread))).collect();
            workers.into_iter().map(|worker| worker.join().unwrap()).collect()
        });
        self.position += runs[0].operations as usize / BATCH;
        Run {
            operations: runs.iter().map(|run| run.operations).sum(),
            misses: runs.iter().map(|run| run.misses).sum(),
            elapsed: runs.iter().map(|run| run.elapsed).max().unwrap_or_default(),
        }
    }
}
