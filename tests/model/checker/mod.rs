//! Runs operations on a cache and on models of it, and panics where they differ.
//!
//! Every configuration is held to the [`Ledger`]. An exact one is held to the [`ArcModel`] too.
//! The fuzz target includes this module, so it uses nothing but `std` and the cache.

mod arc;
mod ledger;
mod operation;

use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use sharded_arc::{ComputeOutcome, ManualClock, Op, PinGuard, RemovalCause, ShardedArc};

use self::arc::ArcModel;
use self::ledger::{Effect, Entry, Event, Ledger};
pub use self::operation::{Config, Key, Operation, Shape};

/// Longer than the millisecond by which idle expiry may be early, and not a round number.
const TICK: Duration = Duration::from_nanos(1_234_567);

#[derive(Debug)]
pub struct Payload {
    serial: u64,
    shape: Shape,
}

type Value = Arc<Payload>;

/// Where a write gets its lifetime from.
#[derive(Clone, Copy)]
enum Lifetime {
    Default,
    Given(u32),
    /// From the key's present value, if it has one.
    Kept,
}

pub fn check(config: &Config, hasher: impl BuildHasher, operations: &[Operation]) {
    let (clock, (sender, events)) = (ManualClock::new(), mpsc::channel());
    let cache = build(config, hasher, &clock, sender);
    let mut checker = Checker {
        config,
        cache: &cache,
        clock,
        events: &events,
        ledger: Ledger::new(config),
        arc: config.is_exact().then(|| ArcModel::new(config.capacity, config.weighted)),
        made: Vec::new(),
        guards: Vec::new(),
    };
    for &operation in operations.iter().chain(&[Operation::Inspect, Operation::RunPendingTasks]) {
        checker.step(operation);
    }
    while !checker.guards.is_empty() {
        checker.step(Operation::Unpin(0));
    }
    let made = std::mem::take(&mut checker.made);
    drop(checker);
    drop(cache);
    assert_eq!(events.try_iter().next(), None, "dropping the cache called a listener");
    assert!(made.iter().all(|value| value.strong_count() == 0), "a value was leaked");
}

struct Checker<'a, S> {
    config: &'a Config,
    cache: &'a ShardedArc<Key, Value, S>,
    clock: ManualClock,
    events: &'a Receiver<Event>,
    ledger: Ledger,
    arc: Option<ArcModel>,
    /// Every value so far, by serial number.
    made: Vec<std::sync::Weak<Payload>>,
    /// In the order of the ledger's `pins`.
    guards: Vec<PinGuard<'a, Key, Value, S>>,
}

fn build<S>(
    config: &Config,
    hasher: S,
    clock: &ManualClock,
    inserts: Sender<Event>,
) -> ShardedArc<Key, Value, S> {
    let removals = inserts.clone();
    let mut builder = ShardedArc::<Key, Value>::builder(config.capacity)
        .hasher(hasher)
        .shards(config.shards)
        .policy(config.policy)
        .promote_after(config.promote_after)
        .exact_order(config.exact_order)
        .clock(clock.clone())
        .expire_after(|_, value| value.shape.lifetime.map(|ticks| TICK * ticks))
        .insert_listener(move |&key, value| {
            inserts.send(Event::Inserted(key, value.serial)).unwrap();
        })
        .removal_listener(move |&key, value, cause| {
            removals.send(Event::Left(key, value.serial, cause)).unwrap();
        });
    if config.weighted {
        builder = builder.weigher(|_, value| value.shape.weight);
    }
    if let Some(ticks) = config.time_to_live {
        builder = builder.time_to_live(TICK * ticks);
    }
    if let Some(ticks) = config.time_to_idle {
        builder = builder.time_to_idle(TICK * ticks);
    }
    builder.build()
}

impl<'a, S: BuildHasher> Checker<'a, S> {
    fn step(&mut self, operation: Operation) {
        let effect = self.perform(operation);
        let events: Vec<_> = self.events.try_iter().collect();
        self.follow_in_arc(operation, &effect, &events);
        self.ledger.settle(&events, effect);

        let (cache, ledger) = (self.cache, &mut self.ledger);
        assert_eq!((cache.len(), cache.weight().into()), (ledger.entries.len(), ledger.weight()));
        assert_eq!(cache.capacity(), ledger.capacity);
        assert_eq!(cache.pinned_weight(), ledger.pinned_weight());
        assert!(cache.weight() <= cache.capacity().max(cache.pinned_weight()));
        assert!(self.guards.iter().map(|guard| &guard.serial).eq(&ledger.pins));
        // Only the policy knows its ghosts.
        ledger.stats.ghost_hits =
            self.arc.as_ref().map_or(cache.stats().ghost_hits, |arc| arc.ghost_hits);
        assert_eq!(cache.stats(), ledger.stats);
        match operation {
            Operation::Clear => assert!(cache.is_empty()),
            Operation::RunPendingTasks => {
                assert!(!ledger.holds_expired());
                let alive = (0..).zip(&self.made).filter(|(_, value)| value.strong_count() > 0);
                let kept = ledger.entries.values().map(|entry| &entry.serial).chain(&ledger.pins);
                assert!(alive.map(|(serial, _)| serial).eq(BTreeSet::from_iter(kept.copied())));
            }
            Operation::Inspect => self.inspect(),
            _ => {}
        }
    }

    /// Calls the cache and checks what it returns.
    fn perform(&mut self, operation: Operation) -> Effect {
        let serial = |value: Option<Value>| value.map(|value| value.serial);
        match operation {
            Operation::Get(key) => assert_eq!(serial(self.cache.get(&key)), self.look_up(key)),
            Operation::Peek(key) => {
                assert_eq!(serial(self.cache.peek(&key)), self.serial(key));
                assert_eq!(self.cache.contains_key(&key), self.serial(key).is_some());
                let expiry = self.ledger.live(key).and_then(|entry| self.ledger.expiry(entry));
                let left = expiry.map(|expiry| TICK * (expiry - self.ledger.now) as u32);
                assert_eq!(self.cache.remaining_ttl(&key), left);
            }
            Operation::Insert(key, shape) => {
                return self.write(key, shape, Lifetime::Default, |cache, value| {
                    cache.insert(key, value).into()
                });
            }
            Operation::InsertWithTtl(key, shape, ticks) => {
                return self.write(key, shape, Lifetime::Given(ticks), |cache, value| {
                    cache.insert_with_ttl(key, value, TICK * ticks).into()
                });
            }
            Operation::InsertIfAbsent(key, shape) if self.serial(key).is_some() => {
                let value = self.make(shape);
                assert_eq!(self.cache.insert_if_absent(key, value), ComputeOutcome::Unchanged);
            }
            Operation::InsertIfAbsent(key, shape) => {
                return self.write(key, shape, Lifetime::Default, |cache, new| {
                    cache.insert_if_absent(key, new)
                });
            }
            Operation::GetOrInsert(key, shape) => return self.get_or_insert(key, shape),
            Operation::ComputePut(key, shape) => {
                let old = self.serial(key);
                return self.write(key, shape, Lifetime::Default, |cache, value| {
                    compute(cache, key, old, Op::Put(value))
                });
            }
            Operation::ComputePutFor(key, shape, ticks) => {
                let old = self.serial(key);
                return self.write(key, shape, Lifetime::Given(ticks), |cache, value| {
                    compute(cache, key, old, Op::PutFor(value, TICK * ticks))
                });
            }
            Operation::ComputeUpdate(key, shape) => {
                let old = self.serial(key);
                return self.write(key, shape, Lifetime::Kept, |cache, value| {
                    compute(cache, key, old, Op::Update(value))
                });
            }
            Operation::SetTtl(key, ticks) => {
                let (now, is_live) = (self.ledger.now, self.serial(key).is_some());
                assert_eq!(self.cache.set_ttl(&key, TICK * ticks), is_live);
                if let Some(entry) = self.ledger.entries.get_mut(&key).filter(|_| is_live) {
                    (entry.end_of_life, entry.last_used) = (Some(now + u64::from(ticks)), now);
                }
            }
            Operation::ComputeRemove(key) => {
                let old = self.serial(key);
                let outcome = old.map_or(ComputeOutcome::Unchanged, |_| ComputeOutcome::Removed);
                assert_eq!(compute(self.cache, key, old, Op::Remove), outcome);
                return self.removal(RemovalCause::Removed, |other| other == key);
            }
            Operation::ComputeKeep(key) => {
                let outcome = compute(self.cache, key, self.serial(key), Op::Keep);
                assert_eq!(outcome, ComputeOutcome::Unchanged);
            }
            Operation::Remove(key) => {
                assert_eq!(serial(self.cache.remove(&key)), self.serial(key));
                return self.removal(RemovalCause::Removed, |other| other == key);
            }
            Operation::Invalidate(key) => {
                assert_eq!(self.cache.invalidate(&key), self.serial(key).is_some());
                return self.removal(RemovalCause::Removed, |other| other == key);
            }
            Operation::RemoveIf(key, verdict) => {
                let removed = serial(self.cache.remove_if(&key, |_| verdict));
                assert_eq!(removed, self.serial(key).filter(|_| verdict));
                return self.removal(RemovalCause::Removed, |other| verdict && other == key);
            }
            Operation::Pin(key) => {
                let guard = self.cache.pin(&key);
                assert_eq!(guard.as_ref().map(|guard| guard.serial), self.look_up(key));
                self.keep(guard);
            }
            Operation::InsertPinned(key, shape) => {
                let (cache, had_value, mut guard) = (self.cache, self.serial(key).is_some(), None);
                let effect = self.write(key, shape, Lifetime::Default, |_, value| {
                    guard = cache.insert_pinned(key, value);
                    match guard {
                        Some(_) if had_value => ComputeOutcome::Replaced,
                        Some(_) => ComputeOutcome::Added,
                        None => ComputeOutcome::Refused,
                    }
                });
                self.keep(guard);
                return effect;
            }
            Operation::Unpin(choice) => self.unpin(choice.into()),
            Operation::Retain(step) => {
                let goes = |key: Key| key % (Key::from(step) + 1) == 0;
                self.cache.retain(|&key, value| {
                    assert_eq!(Some(value.serial), self.serial(key));
                    !goes(key)
                });
                return self.removal(RemovalCause::Removed, goes);
            }
            Operation::Clear => {
                self.cache.clear();
                return self.removal(RemovalCause::Cleared, |_| true);
            }
            Operation::SetCapacity(capacity) => {
                self.cache.set_capacity(capacity);
                self.ledger.capacity = capacity;
            }
            Operation::Advance(ticks) => {
                self.clock.advance(TICK * ticks);
                self.ledger.now += u64::from(ticks);
            }
            Operation::RunPendingTasks => self.cache.run_pending_tasks(),
            Operation::Inspect => {}
        }
        Effect::default()
    }

    fn serial(&self, key: Key) -> Option<u64> {
        self.ledger.live(key).map(|entry| entry.serial)
    }

    fn make(&mut self, shape: Shape) -> Value {
        let value = Arc::new(Payload { serial: self.made.len() as u64, shape });
        self.made.push(Arc::downgrade(&value));
        value
    }

    fn keep(&mut self, guard: Option<PinGuard<'a, Key, Value, S>>) {
        // The paper has no pins.
        self.arc.take_if(|_| guard.is_some());
        self.ledger.pins.extend(guard.iter().map(|guard| guard.serial));
        self.guards.extend(guard);
    }

    fn unpin(&mut self, choice: usize) {
        let Some(index) = choice.checked_rem(self.guards.len()) else { return };
        drop(self.guards.remove(index));
        let serial = self.ledger.pins.remove(index);
        let is_stored = self.ledger.entries.values().any(|entry| entry.serial == serial);
        let is_dropped = self.made[serial as usize].strong_count() == 0;
        assert!(is_stored || is_dropped != self.ledger.pins.contains(&serial), "value {serial}");
    }

    /// Tells the models of a hit or a miss.
    fn look_up(&mut self, key: Key) -> Option<u64> {
        let Some(serial) = self.serial(key) else {
            self.ledger.stats.misses += 1;
            return None;
        };
        self.ledger.stats.hits += 1;
        self.ledger.entries.get_mut(&key)?.last_used = self.ledger.now;
        self.arc.iter_mut().for_each(|arc| arc.hit(key));
        Some(serial)
    }

    fn get_or_insert(&mut self, key: Key, shape: Shape) -> Effect {
        if let Some(serial) = self.look_up(key) {
            let value = self.cache.get_or_insert_with(&key, || panic!("{key} is present"));
            assert_eq!(value.serial, serial);
            return Effect::default();
        }
        self.ledger.stats.loads += 1;
        self.write(key, shape, Lifetime::Default, |cache, value| {
            assert!(Arc::ptr_eq(&cache.get_or_insert_with(&key, || value.clone()), &value));
            if cache.contains_key(&key) { ComputeOutcome::Added } else { ComputeOutcome::Refused }
        })
    }

    fn write(
        &mut self,
        key: Key,
        shape: Shape,
        lifetime: Lifetime,
        store: impl FnOnce(&ShardedArc<Key, Value, S>, Value) -> ComputeOutcome,
    ) -> Effect {
        let value = self.make(shape);
        let after = |ticks| self.ledger.now + u64::from(ticks);
        let end_of_life = match (lifetime, self.ledger.live(key)) {
            (Lifetime::Given(ticks), _) => Some(after(ticks)),
            (Lifetime::Kept, Some(old)) => old.end_of_life,
            _ => shape.lifetime.or(self.config.time_to_live).map(after),
        };
        let entry = Entry {
            serial: value.serial,
            weight: if self.config.weighted { shape.weight.max(1) } else { 1 },
            payload: Arc::downgrade(&value),
            end_of_life,
            last_used: self.ledger.now,
        };
        let refused = entry.weight > self.ledger.room_for(key) || self.ledger.has_expired(&entry);
        let outcome = match self.serial(key) {
            _ if refused => ComputeOutcome::Refused,
            Some(_) => ComputeOutcome::Replaced,
            None => ComputeOutcome::Added,
        };
        assert_eq!(store(self.cache, value), outcome);
        self.ledger.stats.refusals += u64::from(refused);
        let effect = self.removal(RemovalCause::Replaced, |other| other == key);
        Effect { arrival: (!refused).then_some((key, entry)), ..effect }
    }

    fn removal(&self, cause: RemovalCause, goes: impl Fn(Key) -> bool) -> Effect {
        let keys = self.ledger.live_keys().filter(|&key| goes(key));
        Effect { departures: keys.map(|key| (key, cause)).collect(), arrival: None }
    }

    /// The cache chooses when to take out expired entries. All else is the model's to predict.
    fn follow_in_arc(&mut self, operation: Operation, effect: &Effect, events: &[Event]) {
        let Some(arc) = &mut self.arc else { return };
        let left_by = |wanted| {
            events.iter().filter_map(move |&event| match event {
                Event::Left(key, _, cause) if cause == wanted => Some(key),
                _ => None,
            })
        };
        left_by(RemovalCause::Expired).for_each(|key| assert!(arc.remove(key).is_some()));
        match (operation, &effect.arrival) {
            (Operation::Clear, _) => arc.clear(),
            (Operation::SetCapacity(capacity), _) => arc.set_capacity(capacity),
            (_, Some((key, entry))) => arc.insert(*key, entry.weight),
            _ => effect.departures.iter().for_each(|&(key, _)| assert!(arc.remove(key).is_some())),
        }
        let evicted: Vec<_> = left_by(RemovalCause::Evicted).collect();
        assert_eq!(evicted, std::mem::take(&mut arc.evicted), "the victims of {operation:?}");
    }

    fn inspect(&self) {
        let mut contents: Vec<_> = self.cache.iter().map(|(k, v)| (k, Some(v.serial))).collect();
        contents.sort_unstable();
        let expected: Vec<_> = self.ledger.live_keys().map(|key| (key, self.serial(key))).collect();
        assert_eq!(contents, expected);

        let states = self.cache.shard_states();
        let unpinned = self.ledger.entries.values().filter(|entry| !self.ledger.is_pinned(entry));
        assert_eq!(states.iter().map(|state| state.t1 + state.t2).sum::<usize>(), unpinned.count());
        let mut coldest = self.cache.coldest(usize::MAX);
        if let Some(arc) = &self.arc {
            let state = states[0];
            assert_eq!([state.t1, state.t2, state.b1, state.b2], arc.lengths());
            assert_eq!(state.target, arc.p);
            let live = arc.coldest_first().filter(|&key| self.serial(key).is_some());
            assert_eq!(coldest, live.collect::<Vec<_>>());
        }
        coldest.sort_unstable();
        assert_eq!(coldest, self.ledger.live_keys().collect::<Vec<_>>());
    }
}

/// Calls `compute`, which should show `expected` once.
fn compute<S: BuildHasher>(
    cache: &ShardedArc<Key, Value, S>,
    key: Key,
    expected: Option<u64>,
    op: Op<Value>,
) -> ComputeOutcome {
    let mut op = Some(op);
    cache.compute(key, |seen| {
        assert_eq!(seen.map(|value| value.serial), expected);
        op.take().expect("nothing else writes, so there is no retry")
    })
}
