//! The calls that the threads make.
//!
//! Threads claim operations in batches. Some batches come with a chore on the whole cache, and the
//! chores repeat in a cycle, so a run has the same shape on a fast machine and on a slow one.

use std::future::{pending, ready};
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, RwLock};
use std::task::{Context, Waker};
use std::time::Duration;

use sharded_arc::{LoadingCache, Op, OwnedPinGuard, Refresh, RemovalCause, ShardedArc};

use crate::common::Rng;
use crate::tally::Count;
use crate::value::Value;
use crate::{HEAP, audit};

pub type Cache = ShardedArc<u64, Value>;
type Guard = OwnedPinGuard<u64, Value>;
type Load = fn(&u64) -> Result<Option<Value>, Unavailable>;

struct Unavailable;

const CAPACITY: u64 = 1 << 15;
const LOWERED_CAPACITY: u64 = CAPACITY / 16;
/// They fit in the cache, and get seven calls in eight.
const HOT_KEYS: u64 = 2_000;
/// The guards that are kept at once. Only light entries are pinned, so that they fit any capacity.
const PINS: usize = 32;
const ALL_KEYS: u64 = 1_000_000;

const OPERATIONS_PER_BATCH: u64 = 1_000;
const BATCHES_PER_CYCLE: u64 = 1_000;
const MOST_BATCHES_PER_SHIFT: u64 = 100;

/// Mostly small, but a few need room from several shards, and fewer still fit nowhere.
pub fn weight_of(key: u64) -> u64 {
    match key % 4_096 {
        4_095 => CAPACITY + 1,
        4_094 => CAPACITY / 20,
        rest => 1 + rest % 7,
    }
}

fn load(&key: &u64) -> Result<Option<Value>, Unavailable> {
    match key % 101 {
        0 => Err(Unavailable),
        1 => Ok(None),
        _ => Ok(Some(key.into())),
    }
}

fn note_departure(&key: &u64, value: &Value, cause: RemovalCause) {
    value.assert_belongs_to(key);
    Count::Departures.add(1);
    match cause {
        RemovalCause::Evicted => Count::Evictions.add(1),
        RemovalCause::Expired => Count::Expirations.add(1),
        _ => {}
    }
}

/// Starts a task, and cancels it if it has to wait.
fn poll_once(task: impl Future) {
    let _ = pin!(task).poll(&mut Context::from_waker(Waker::noop()));
}

pub struct Soak {
    loading: LoadingCache<u64, Value, Load>,
    /// Each thread runs all that are here after each of its batches.
    refreshes: Arc<Mutex<Vec<Refresh>>>,
    operations: u64,
    next_batch: AtomicU64,
    /// Shared during a batch, so that an audit can stop them all. It holds the heap's samples.
    pause: RwLock<Vec<isize>>,
    /// Guards that outlive their threads, each until another takes its place.
    pins: [Mutex<Option<(u64, Guard)>>; PINS],
    resizing: Mutex<()>,
    /// Odd from when the capacity has been lowered until it is about to be raised.
    resizes: AtomicU64,
}

impl Soak {
    pub const FEWEST_OPERATIONS: u64 = 8 * BATCHES_PER_CYCLE * OPERATIONS_PER_BATCH;

    pub fn new(operations: u64) -> Self {
        let refreshes = Arc::new(Mutex::new(Vec::new()));
        let queue = Arc::clone(&refreshes);
        let millis = Duration::from_millis;
        let loading = Cache::builder(CAPACITY)
            .shards(16)
            .weigher(|&key, _| weight_of(key))
            .time_to_live(millis(2_000))
            .time_to_idle(millis(1_000))
            .expire_after(move |key, _| (key % 16 == 0).then_some(millis(5)))
            .insert_listener(|&key, value| {
                value.assert_belongs_to(key);
                Count::Arrivals.add(1);
            })
            .removal_listener(note_departure)
            .discard_listener(|&key, value| value.assert_belongs_to(key))
            .loader(load as Load)
            .refresh_after(millis(10))
            .refresh_backoff(millis(1))
            .remember_failures(millis(5))
            .remember_not_found(millis(5))
            .spawner(move |refresh| queue.lock().unwrap().push(refresh))
            .build();
        Self {
            loading,
            refreshes,
            operations,
            next_batch: AtomicU64::new(0),
            pause: RwLock::default(),
            pins: Default::default(),
            resizing: Mutex::default(),
            resizes: AtomicU64::new(0),
        }
    }

    pub fn cache(&self) -> &Arc<Cache> {
        self.loading.cache()
    }

    pub fn has_work_left(&self) -> bool {
        self.next_batch.load(SeqCst) * OPERATIONS_PER_BATCH < self.operations
    }

    /// One thread's life.
    pub fn work_a_shift(&self, seed: u64) {
        let mut rng = Rng::new(seed);
        for _ in 0..=rng.below(MOST_BATCHES_PER_SHIFT) {
            let batch = self.next_batch.fetch_add(1, SeqCst);
            let left = self.operations.saturating_sub(batch * OPERATIONS_PER_BATCH);
            if left == 0 {
                return;
            }
            let place_in_cycle = batch % BATCHES_PER_CYCLE;
            if place_in_cycle == BATCHES_PER_CYCLE - 1 {
                self.audit();
            }

            let _running = self.pause.read().unwrap();
            self.do_chore(place_in_cycle);
            let operations = left.min(OPERATIONS_PER_BATCH);
            (0..operations).for_each(|_| self.operate(&mut rng));
            self.run_refreshes();
            Count::Operations.add(operations);
        }
    }

    /// The refresh of a batch spawns single ones. Any left in the queue would keep the cache alive.
    fn run_refreshes(&self) {
        let next = || self.refreshes.lock().unwrap().pop();
        while let Some(refresh) = next() {
            Count::Refreshes.add(1);
            refresh.run();
        }
    }

    /// Makes the checks that need every thread to have ended, and drops the cache.
    pub fn finish(self) {
        let cache = self.cache();
        self.pins.iter().for_each(|pin| drop(pin.lock().unwrap().take()));
        assert_eq!(cache.pinned_weight(), 0, "the pinned weight, with no guard left");
        audit::every_feature_was_at_work(cache);
        audit::heap_is_flat(&self.pause.read().unwrap());
        audit::listeners_heard_everything(cache);
        cache.clear();
        assert_eq!((cache.len(), cache.weight()), (0, 0), "the accounts of an empty cache");
        audit::listeners_heard_everything(cache);
    }

    fn operate(&self, rng: &mut Rng) {
        let keys = if rng.below(8) == 0 { ALL_KEYS } else { HOT_KEYS };
        let (cache, key) = (self.cache(), rng.below(keys));
        let check = |value: &Value| value.assert_belongs_to(key);
        match rng.below(1_000) {
            0..750 => return cache.read(&key, check).unwrap_or(()),
            750..752 => cache.get_batch(&[key, key + 1]).iter().take(1).flatten().for_each(check),
            752..760 if weight_of(key) >= 8 => {}
            752..757 => self.keep_pinned(key, cache.pin_owned(&key), rng),
            757..760 => cache.insert_pinned(key, key.into()).as_deref().into_iter().for_each(check),
            760..764 => _ = cache.set_ttl(&key, Duration::from_millis(rng.below(20))),
            764..767 => check(&cache.get_or_insert(key, key.into())),
            767..770 => _ = cache.compute(key, |_| Op::Update(key.into())),
            770..772 => poll_once(cache.compute_async(key, |_| ready(Op::Put(key.into())))),
            772 => poll_once(cache.compute_async(key, |_| pending())),
            773..776 => {
                let value = cache.try_get_or_insert_shared(&key, || load(&key)?.ok_or(Unavailable));
                value.iter().for_each(check);
            }
            776..779 => {
                cache.get_or_insert_optional(&key, || load(&key).ok()?).iter().for_each(check);
            }
            779 => self.loading.refresh(&key).iter().flatten().for_each(check),
            780..860 => return cache.get(&key).iter().for_each(check),
            860..880 => return cache.peek(&key).iter().for_each(check),
            880..930 => self.loading.get(&key).iter().flatten().for_each(check),
            930..945 => check(&cache.get_or_insert_with(&key, || key.into())),
            945..975 => _ = cache.insert(key, key.into()),
            975..980 => _ = cache.insert_with_ttl(key, key.into(), Duration::from_millis(1)),
            980..988 => {
                cache.compute(key, |old| {
                    old.into_iter().for_each(check);
                    Op::Put(key.into())
                });
            }
            988..993 => cache.remove(&key).iter().for_each(check),
            993..998 => _ = cache.invalidate(&key),
            998 => {
                let values = self.loading.get_many(key..key + 4).unwrap_or_default();
                values.iter().for_each(|(&key, value)| value.assert_belongs_to(key));
            }
            _ => poll_once(cache.get_or_insert_async(&key, pending())),
        }
        self.assert_within_capacity();
    }

    fn keep_pinned(&self, key: u64, guard: Option<Guard>, rng: &mut Rng) {
        let Some(guard) = guard else { return };
        let old = self.pins[rng.below(PINS as u64) as usize].lock().unwrap().replace((key, guard));
        old.into_iter().for_each(|(key, guard)| guard.assert_belongs_to(key));
    }

    fn assert_within_capacity(&self) {
        let before = self.resizes.load(SeqCst);
        let weight = self.cache().weight();
        let is_lowered = before % 2 == 1 && self.resizes.load(SeqCst) == before;
        let capacity = if is_lowered { LOWERED_CAPACITY } else { CAPACITY };
        assert!(weight <= capacity, "the cache weighs {weight}, over its capacity of {capacity}");
    }

    /// Those that shrink the cache come early, so that it is full again by the audit.
    fn do_chore(&self, place_in_cycle: u64) {
        let cache = self.cache();
        match place_in_cycle {
            50 => cache.clear(),
            200 | 300 => self.lower_or_raise_capacity(),
            450 => cache.retain(|key, _| key % 3 != 0),
            500 => cache.invalidate_keys_if(|key| key % 5 == 0),
            #[cfg(feature = "snapshot")]
            600 => {
                let mut snapshot = Vec::new();
                cache.save(&mut snapshot).expect("a snapshot is saved");
                cache.restore(&snapshot[..]).expect("a snapshot is restored");
            }
            700 => cache.iter().for_each(|(key, value)| value.assert_belongs_to(key)),
            800 => assert!(cache.hottest(100).len() <= 100),
            #[cfg(feature = "metrics")]
            900 => cache.publish_metrics("soak"),
            _ => {}
        }
    }

    fn lower_or_raise_capacity(&self) {
        let _resizing = self.resizing.lock().unwrap();
        if self.resizes.load(SeqCst) % 2 == 0 {
            self.cache().set_capacity(LOWERED_CAPACITY);
            self.resizes.fetch_add(1, SeqCst);
        } else {
            self.resizes.fetch_add(1, SeqCst);
            self.cache().set_capacity(CAPACITY);
        }
    }

    fn audit(&self) {
        let mut samples = self.pause.write().unwrap();
        audit::entries_fit(self.cache());
        self.cache().run_pending_tasks();
        let own_bytes = samples.capacity() * size_of::<isize>();
        samples.push(HEAP.live_bytes() - own_bytes as isize);
        if samples.len() % 100 == 0 {
            println!("{} operations done", Count::Operations.total());
        }
    }
}
