//! Random sequences of all that can happen to a refresh, against a model of what must hold.
//!
//! The source has a version, which only rises, and a value is the version at which it was read.
//!
//! - **Safety.** No key goes back to an older version, or stays behind a write, a removal or a manual
//!   refresh that has returned.
//! - **Liveness.** Once the source is well, every call ends, and every key that is read becomes fresh.

use std::cell::Cell;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use sharded_arc::{AsyncLoadingCache, Op, Refresh, ShardedArc};

use crate::backend::{Backend, SECOND};
use crate::common::Rng;
use crate::polling::slowly;
use crate::task::Task;

const KEYS: u64 = 3;
const AGE: Duration = Duration::from_secs(30);
/// The longest wait after a failed refresh.
const MAX_BACKOFF: Duration = Duration::from_secs(64);

type Cache = AsyncLoadingCache<u64, u64, Backend>;

/// For each key, the oldest version that it may have from now on.
#[derive(Default)]
struct Model([Cell<u64>; KEYS as usize]);

impl Model {
    fn raise(&self, key: u64, version: u64) {
        let floor = &self.0[key as usize];
        floor.set(floor.get().max(version));
    }

    fn observe(&self, key: u64, version: u64) {
        let floor = self.0[key as usize].replace(version);
        assert!(version >= floor, "key {key} went back from version {floor} to {version}");
    }
}

struct World<'a> {
    backend: &'a Backend,
    cache: &'a Cache,
    model: &'a Model,
    spawned: Receiver<Refresh>,
    /// Calls and spawned jobs that have not ended.
    tasks: Vec<Task<'a, ()>>,
}

impl<'a> World<'a> {
    fn version(&self) -> u64 {
        self.backend.state().offset
    }

    /// Adds a task, and polls it once.
    fn call(&mut self, call: impl Future<Output = ()> + 'a) {
        self.tasks.push(Task::new(call));
        self.poll(self.tasks.len() - 1);
    }

    fn poll(&mut self, index: usize) {
        if self.tasks[index].is_woken() && self.tasks[index].step().is_ready() {
            self.tasks.remove(index);
        }
        self.tasks.extend(self.spawned.try_iter().map(Task::new));
    }

    fn step(&mut self, rng: &mut Rng) {
        let (Self { cache, model, backend, .. }, version) = (&*self, self.version());
        let (cache, model, backend, key) = (*cache, *model, *backend, rng.below(KEYS));
        let task = rng.below(self.tasks.len().max(1) as u64) as usize;
        match rng.below(40) {
            0..6 => self.call(async move { drop(cache.get(&key).await) }),
            6..9 => self.call(async move { drop(cache.get_many(0..=key).await) }),
            9..12 => self.call(async move {
                if let Ok(value) = cache.refresh(&key).await {
                    assert!(value.is_none_or(|value| value - key >= version));
                    model.raise(key, version);
                }
            }),
            12..14 => self.call(async move {
                if cache.refresh_many(key..KEYS).await.is_ok() {
                    (key..KEYS).for_each(|key| model.raise(key, version));
                }
            }),
            14 => self.call(async move {
                let guard = cache.cache().lock_key_async(key).await;
                let value = key + backend.state().offset;
                let _ = guard
                    .commit(slowly(if version % 2 == 0 { Op::Put(value) } else { Op::Keep }).await);
            }),
            15..23 if task < self.tasks.len() => self.poll(task),
            23..27 if task < self.tasks.len() => drop(self.tasks.remove(task)),
            27 => {
                if rng.below(2) == 0 {
                    _ = cache.insert(key, key + version)
                } else {
                    _ = cache.invalidate(&key)
                }
                model.raise(key, version);
            }
            28 if rng.below(4) == 0 => {
                [0, 100].into_iter().for_each(|room| cache.cache().set_capacity(room))
            }
            29 | 30 => backend.state().down = rng.below(2) == 0,
            31 => backend.state().broken = vec![rng.below(2 * KEYS)],
            32 => backend.state().absent = vec![rng.below(4 * KEYS)],
            33..36 => backend.state().offset += 1,
            _ => backend.clock.advance(SECOND * [1, 10, 31, 61][rng.below(4) as usize]),
        }
        for key in 0..KEYS {
            cache.cache().peek(&key).inspect(|value| model.observe(key, value - key));
        }
    }

    fn run_to_the_end(&mut self) {
        while !self.tasks.is_empty() {
            self.poll(self.tasks.iter().position(Task::is_woken).expect("every task is waiting"));
        }
    }

    fn assert_recovery(&mut self, in_bulk: bool) {
        let (cache, mut state) = (self.cache, self.backend.state());
        (state.down, state.broken, state.absent) = Default::default();
        drop(state);
        self.run_to_the_end();

        self.backend.state().offset += 1;
        self.backend.clock.advance(AGE.max(MAX_BACKOFF));
        if in_bulk {
            self.call(async move { drop(cache.get_many(0..KEYS).await.unwrap()) });
        } else {
            (0..KEYS).for_each(|key| self.call(async move { _ = cache.get(&key).await.unwrap() }));
        }
        self.run_to_the_end();
        for key in 0..KEYS {
            assert_eq!(cache.cache().peek(&key), Some(key + self.version()), "key {key} is stale");
        }
    }
}

/// Names the seed if its run fails.
struct Seed(u64);

impl Drop for Seed {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the seed is {}", self.0);
        }
    }
}

#[test]
fn no_key_goes_back_and_once_the_source_is_well_each_that_is_read_becomes_fresh() {
    for seed in (0..600).map(Seed) {
        let (mut rng, backend, (spawn, spawned)) =
            (Rng::new(seed.0), Backend::default(), mpsc::channel());
        let mut builder = ShardedArc::builder(100).clock(backend.clock.clone());
        // Most have no lifetime, as expiry would hide a refresh that never comes.
        match rng.below(5) {
            0 => builder = builder.time_to_live(SECOND * 100),
            1 => builder = builder.time_to_idle(SECOND * 200),
            _ => {}
        }
        let mut builder = builder.loader(backend.clone()).refresh_after(AGE);
        if rng.below(3) != 0 {
            builder =
                builder.spawner(move |job| _ = spawn.send(job)).detach_loads(rng.below(2) == 0);
        }
        if rng.below(2) == 0 {
            builder = builder.remember_failures(SECOND * 5).remember_not_found(SECOND * 5);
        }
        let (cache, model) = (&builder.build_async(), &Model::default());
        let mut world = World { backend: &backend, cache, model, spawned, tasks: Vec::new() };
        for _ in 0..5 {
            (0..rng.below(120)).for_each(|_| world.step(&mut rng));
            world.assert_recovery(rng.below(2) == 0);
        }
    }
}
