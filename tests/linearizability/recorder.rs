//! Running threads against a cache, and writing down what each call saw.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::hash::{Hash, Hasher};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use sharded_arc::{
    BoxedLoadingCache, Clock, ComputeOutcome, InsertOutcome, ManualClock, Op, RemovalCause,
    ShardedArc, Stats,
};

use crate::checker::Event;
use crate::common::{Rng, SeededHash, on_threads};
use crate::dawdle::dawdle;
use crate::register::{Found, Id, Step};

const THREADS: u64 = 4;
const CALLS_PER_THREAD: u64 = 4_000;
/// Half of the calls go to these.
const HOT_KEYS: u64 = 3;

#[derive(Clone, Debug)]
pub struct Scenario {
    pub shards: usize,
    pub capacity: u64,
    pub keys: u64,
    /// How many keys have each hash.
    pub keys_per_hash: u64,
    pub weighted: bool,
    pub expires: bool,
    /// Whether it is a loading cache, whose values are due for refresh after a second.
    pub reloads: bool,
    /// Without a listener, the cache takes other paths, and no value may be lost at all.
    pub listens: bool,
    pub calls_per_clear: u64,
}

impl Default for Scenario {
    fn default() -> Self {
        Self {
            shards: 1,
            capacity: 1 << 20,
            keys: 16,
            keys_per_hash: 1,
            weighted: false,
            expires: false,
            reloads: false,
            listens: true,
            calls_per_clear: 200,
        }
    }
}

pub struct History {
    /// The events of each key.
    pub keys: Vec<Vec<Event>>,
    pub stats: Stats,
}

#[derive(Clone)]
struct Key {
    number: u64,
    hash: u64,
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        dawdle();
        self.number == other.number
    }
}

impl Eq for Key {}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.hash.hash(state);
    }
}

struct Value(Id);

impl Clone for Value {
    fn clone(&self) -> Self {
        dawdle();
        Self(self.0)
    }
}

/// A value with a destructor is reclaimed sooner, so its slot is reused sooner.
impl Drop for Value {
    fn drop(&mut self) {
        self.0 = Id::MAX;
    }
}

/// In seconds. One value in four lives for ever.
fn lifetime(id: Id) -> Option<u64> {
    Some(id % 4).filter(|&seconds| seconds != 0)
}

struct Departure {
    key: u64,
    id: Id,
    cause: RemovalCause,
}

thread_local! {
    /// What the listener has heard during this thread's present call.
    static HEARD: RefCell<Vec<Departure>> = const { RefCell::new(Vec::new()) };
    /// The value that this thread's present call would write.
    static OFFERED: Cell<Id> = const { Cell::new(0) };
    /// If that call has two steps: the first, and the tick by which it had been taken.
    static BEGUN: Cell<Option<(Step, u64)>> = const { Cell::new(None) };
}

/// What the threads share.
struct Run<'a> {
    scenario: &'a Scenario,
    cache: Arc<ShardedArc<Key, Value, SeededHash>>,
    loading: Option<BoxedLoadingCache<Key, Value, (), SeededHash>>,
    clock: ManualClock,
    ticks: Arc<AtomicU64>,
    /// The ticks between which the clock came to its first second, its second, and so on.
    seconds: Mutex<Vec<(u64, u64)>>,
}

/// What one thread writes down.
#[derive(Default)]
struct Log {
    events: Vec<(u64, Event)>,
    /// For each value, what the clock said before and after the call that wrote it.
    births: HashMap<Id, (u64, u64)>,
    /// The key, the value, and the tick by which its expiry was reported.
    expiries: Vec<(u64, Id, u64)>,
}

#[derive(Clone, Copy)]
enum Call {
    Get,
    Peek,
    Insert,
    InsertIfAbsent,
    Remove,
    Invalidate,
    Compute,
    Load,
    Lock,
    Refresh,
    LoadingGet,
    Persist,
    ExpireNow,
    Clear,
    Tidy,
    AdvanceClock,
}

pub fn record(scenario: &Scenario, seed: u64) -> History {
    let run = Run::new(scenario, seed);
    let mut logs = on_threads(THREADS, |thread| {
        let (mut rng, mut log) = (Rng::new(seed * THREADS + thread), Log::default());
        for number in 0..CALLS_PER_THREAD {
            let keys = if rng.below(2) == 0 { HOT_KEYS } else { scenario.keys };
            let id = thread * CALLS_PER_THREAD + number;
            run.make(choose(scenario, &mut rng), rng.below(keys), id, &mut log);
        }
        log
    });

    // Shows what each key was left with, and has every expiry reported.
    let (mut last, unused) = (Log::default(), THREADS * CALLS_PER_THREAD);
    (0..scenario.keys).for_each(|key| run.make(Call::Peek, key, unused, &mut last));
    run.make(Call::Clear, 0, unused, &mut last);
    logs.push(last);
    run.into_history(&logs)
}

fn choose(scenario: &Scenario, rng: &mut Rng) -> Call {
    if rng.below(scenario.calls_per_clear) == 0 {
        return Call::Clear;
    }
    match rng.below(100) {
        0..22 => Call::Insert,
        22..25 => Call::InsertIfAbsent,
        25..30 => Call::Remove,
        30..35 => Call::Invalidate,
        35..47 => Call::Compute,
        47..60 => Call::Load,
        60 => Call::Tidy,
        61..66 if scenario.expires => Call::AdvanceClock,
        66..76 => Call::Peek,
        76..82 => Call::Lock,
        82 => Call::Persist,
        83 if scenario.listens => Call::ExpireNow,
        84..88 if scenario.reloads => Call::Refresh,
        88..94 if scenario.reloads => Call::LoadingGet,
        _ => Call::Get,
    }
}

impl<'a> Run<'a> {
    fn new(scenario: &'a Scenario, seed: u64) -> Self {
        let clock = ManualClock::new();
        let mut builder = ShardedArc::<Key, Value>::builder(scenario.capacity)
            .shards(scenario.shards)
            .hasher(SeededHash(seed))
            .clock(clock.clone());
        if scenario.weighted {
            builder = builder.weigher(|_, value| 1 + value.0 % 13);
        }
        if scenario.expires {
            builder = builder.expire_after(|_, value| lifetime(value.0).map(Duration::from_secs));
        }
        if scenario.listens {
            builder = builder.removal_listener(|key, value, cause| {
                let departure = Departure { key: key.number, id: value.0, cause };
                HEARD.with_borrow_mut(|heard| heard.push(departure));
            });
        }
        let ticks = Arc::<AtomicU64>::default();
        let loader = {
            let ticks = Arc::clone(&ticks);
            move |_: &Key| {
                begin(Step::BeginReload(OFFERED.get()), &ticks);
                Ok(Some(Value(OFFERED.get())))
            }
        };
        let (cache, loading) = if scenario.reloads {
            let loading =
                builder.loader(loader).refresh_after(Duration::from_secs(1)).boxed().build();
            (Arc::clone(loading.cache()), Some(loading))
        } else {
            (Arc::new(builder.build()), None)
        };
        Self { scenario, cache, loading, clock, ticks, seconds: Mutex::default() }
    }

    fn tick(&self) -> u64 {
        self.ticks.fetch_add(1, SeqCst)
    }

    /// Makes one call on key `number`. If that writes a value, it is `id`.
    fn make(&self, call: Call, number: u64, id: Id, log: &mut Log) {
        let key = Key { number, hash: number / self.scenario.keys_per_hash };
        let (before, mut start) = (self.clock.now().as_secs(), self.tick());
        OFFERED.set(id);
        let mut step = self.perform(call, key, id);
        let end = self.tick();
        log.births.insert(id, (before, self.clock.now().as_secs()));

        let mut displaced = HashMap::new();
        for Departure { key, id, cause } in HEARD.take() {
            match cause {
                RemovalCause::Evicted => {
                    log.events.push((key, Event { start, end, step: Step::Lose(id) }));
                }
                RemovalCause::Expired
                    if key == number
                        && matches!((call, step), (Call::ExpireNow, Some(Step::Contains))) =>
                {
                    step = Some(Step::Lose(id));
                }
                RemovalCause::Expired => log.expiries.push((key, id, end)),
                _ => assert_eq!(displaced.insert(key, id), None, "one call displaced two values"),
            }
        }
        if let Some((step, tick)) = BEGUN.take() {
            log.events.push((number, Event { start, end: tick, step }));
            start = tick + 1;
        }
        let keys =
            if matches!(call, Call::Clear) { 0..self.scenario.keys } else { number..number + 1 };
        for key in keys {
            let step = match step {
                Some(Step::Write(found, value)) if self.scenario.listens => {
                    Step::Write(confirm(found, displaced.remove(&key)), value)
                }
                Some(Step::Commit(id, found, value)) if self.scenario.listens => {
                    Step::Commit(id, confirm(found, displaced.remove(&key)), value)
                }
                Some(Step::EndReload(id, found)) if self.scenario.listens => {
                    Step::EndReload(id, confirm(found, displaced.remove(&key)))
                }
                Some(step) => step,
                None => continue,
            };
            log.events.push((key, Event { start, end, step }));
        }
        assert!(displaced.is_empty(), "no write accounts for the departure of {displaced:?}");
    }

    fn perform(&self, call: Call, key: Key, id: Id) -> Option<Step> {
        let cache = &self.cache;
        let id_of = |value: Option<Value>| value.map(|value| value.0);
        let found = |any| if any { Found::SomeValue } else { Found::Exactly(None) };
        Some(match call {
            Call::Get => Step::Read(id_of(cache.get(&key))),
            Call::Peek => Step::Read(id_of(cache.peek(&key))),
            Call::Insert => {
                let outcome = cache.insert(key, Value(id));
                Step::Write(found(outcome == InsertOutcome::Replaced), Some(id))
            }
            Call::InsertIfAbsent => match cache.insert_if_absent(key, Value(id)) {
                ComputeOutcome::Unchanged => Step::Contains,
                _ => Step::Write(found(false), Some(id)),
            },
            Call::Remove => Step::Write(Found::Exactly(id_of(cache.remove(&key))), None),
            Call::Invalidate => Step::Write(found(cache.invalidate(&key)), None),
            Call::Compute => self.compute(key, id),
            Call::Load => {
                let value = cache.get_or_insert_with(&key, || {
                    begin(Step::BeginLoad(id), &self.ticks);
                    Value(id)
                });
                assert_eq!(BEGUN.get().is_some(), value.0 == id, "a loader gets its own value");
                if value.0 == id { Step::EndLoad(id) } else { Step::Share(value.0) }
            }
            Call::Lock => self.lock(key, id),
            Call::Refresh | Call::LoadingGet => {
                let loading = self.loading.as_ref().expect("the scenario reloads");
                let answer = if matches!(call, Call::Refresh) {
                    loading.refresh(&key)
                } else {
                    loading.get(&key)
                };
                let value = id_of(answer.unwrap()).expect("the loader finds every key");
                assert_eq!(BEGUN.get().is_some(), value == id, "a loader gets its own value");
                if value == id { Step::EndReload(id, Found::Unknown) } else { Step::Share(value) }
            }
            Call::Persist if cache.set_ttl(&key, Duration::MAX) => Step::Persist,
            // The listener says which value it was.
            Call::ExpireNow if cache.set_ttl(&key, Duration::ZERO) => Step::Contains,
            Call::Persist | Call::ExpireNow => Step::Read(None),
            Call::Clear => {
                cache.clear();
                Step::Write(Found::Unknown, None)
            }
            Call::Tidy => {
                cache.run_pending_tasks();
                return None;
            }
            Call::AdvanceClock => {
                let mut seconds = self.seconds.lock().unwrap();
                let start = self.tick();
                self.clock.advance(Duration::from_secs(1));
                seconds.push((start, self.tick()));
                return None;
            }
        })
    }

    fn compute(&self, key: Key, id: Id) -> Step {
        let mut last_attempt = None;
        self.cache.compute(key, |value| {
            let seen = value.map(|value| value.0);
            let (op, step) = match id % 7 {
                0 => (Op::Keep, Step::Read(seen)),
                1 => (Op::Remove, Step::Write(Found::Exactly(seen), None)),
                _ => (Op::Put(Value(id)), Step::Write(Found::Exactly(seen), Some(id))),
            };
            last_attempt = Some(step);
            dawdle();
            op
        });
        last_attempt.expect("compute calls its closure")
    }

    fn lock(&self, key: Key, id: Id) -> Step {
        let guard = self.cache.lock_key(key);
        begin(Step::Lock(id, guard.value().map(|value| value.0)), &self.ticks);
        let (op, value) = match id % 7 {
            0 => return Step::Unlock(id, None),
            1 => return Step::Unlock(id, Some(guard.commit(Op::Keep).is_err())),
            2 => (Op::Remove, None),
            _ => (Op::Put(Value(id)), Some(id)),
        };
        match guard.commit(op) {
            Ok(ComputeOutcome::Replaced | ComputeOutcome::Removed) => {
                Step::Commit(id, Found::SomeValue, value)
            }
            Ok(_) => Step::Commit(id, Found::Exactly(None), value),
            Err(_) => Step::Unlock(id, Some(true)),
        }
    }

    fn into_history(self, logs: &[Log]) -> History {
        let mut keys = vec![Vec::new(); self.scenario.keys as usize];
        for &(key, event) in logs.iter().flat_map(|log| &log.events) {
            keys[key as usize].push(event);
        }
        // A value expires when the clock comes to its deadline, however much later that is reported.
        let seconds = self.seconds.into_inner().unwrap();
        for &(key, id, reported) in logs.iter().flat_map(|log| &log.expiries) {
            let (earliest, latest) = logs[(id / CALLS_PER_THREAD) as usize].births[&id];
            let lifetime = lifetime(id).expect("a value with no lifetime expired");
            let deadline = |birth| seconds.get((birth + lifetime - 1) as usize);
            let start = deadline(earliest).map_or(u64::MAX, |&(start, _)| start);
            assert!(start < reported, "value {id} expired early");
            let end = deadline(latest).map_or(reported, |&(_, end)| end.min(reported));
            keys[key as usize].push(Event { start, end, step: Step::Expire(id) });
        }
        History { keys, stats: self.cache.stats() }
    }
}

/// Notes the first of a call's two steps, and gives other threads time to come between them.
fn begin(step: Step, ticks: &AtomicU64) {
    BEGUN.set(Some((step, ticks.fetch_add(1, SeqCst))));
    (0..8).for_each(|_| dawdle());
}

/// Checks what a write returned against what the listener heard it displace.
fn confirm(found: Found, heard: Option<Id>) -> Found {
    assert!(found.allows(heard), "a write found {found:?}, but the listener heard of {heard:?}");
    Found::Exactly(heard)
}
