//! A cache whose every callback can panic, and calls that reach each of its methods.

use std::cell::Cell;
use std::hash::BuildHasher;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use sharded_arc::{
    Batch, Clock, Loaded, Loader, LoadingCache, ManualClock, Op, Policy, ShardedArc,
};

use crate::common::SeededHash;
use crate::fuse::{Site, Token, trip};
use crate::polling::{finish, slowly, start};

pub const CAPACITY: u64 = 32;
/// The script's keys are below this.
pub const KEYS: u64 = 100;
/// Its weight is most of the capacity.
const HEAVY: u64 = 90;
/// Its weight is more than the capacity.
const TOO_HEAVY: u64 = 91;
const ABSENT: u64 = 92;
const BROKEN: u64 = 93;
const SECOND: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub shards: usize,
    pub policy: Policy,
    pub weighted: bool,
    pub listeners: bool,
    /// Whether it has a cache-wide lifetime, refreshes, and remembers.
    pub timed: bool,
    pub spawner: bool,
    pub bulk: bool,
}

impl Setup {
    pub fn weight(&self, key: u64) -> u64 {
        match key {
            _ if !self.weighted => 1,
            HEAVY => CAPACITY - 4,
            TOO_HEAVY => CAPACITY + 1,
            KEYS.. => 1,
            _ => 1 + key % 3,
        }
    }
}

#[derive(Default)]
pub struct Source {
    has_bulk_call: bool,
    /// If set, every key is as this one.
    outage: Arc<Mutex<Option<u64>>>,
}

impl Loader<Token, Token> for Source {
    type Error = Token;

    fn load(&self, key: &Token) -> Result<Option<Loaded<Token>>, Token> {
        trip(Site::Loader);
        match self.outage.lock().unwrap().unwrap_or(key.id) {
            ABSENT => Ok(None),
            BROKEN => Err(Token::value()),
            _ => Ok(Some(Token::value().into())),
        }
    }

    fn load_many(&self, keys: &[Token]) -> Result<Batch<Token, Token, Token>, Token> {
        if !self.has_bulk_call {
            return (|_: &Token| Ok(None)).load_many(keys);
        }
        if keys.iter().any(|key| key.id == BROKEN) {
            return Err(value());
        }
        let mut batch = Batch::new();
        for key in keys {
            if let Some(value) = self.load(key)? {
                batch.insert(key.clone(), value);
            }
        }
        (KEYS..KEYS + 2).for_each(|unasked| batch.insert(Token::key(unasked), value().into()));
        Ok(batch)
    }
}

struct FusedClock(ManualClock);

impl Clock for FusedClock {
    fn now(&self) -> Duration {
        trip(Site::Clock);
        self.0.now()
    }
}

/// The ids of the values that the listeners have been told of.
#[derive(Default)]
pub struct Heard {
    pub came: Mutex<Vec<u64>>,
    pub left: Mutex<Vec<u64>>,
}

pub struct World {
    pub setup: Setup,
    pub loading: LoadingCache<Token, Token, Source, SeededHash>,
    pub clock: ManualClock,
    pub heard: Arc<Heard>,
    pub outage: Arc<Mutex<Option<u64>>>,
    /// A caller who waits for a step's load, and outlives a panic in it.
    pub waiter: Cell<Option<Pin<Box<dyn Future<Output = ()>>>>>,
}

impl World {
    pub fn new(setup: Setup) -> Self {
        let (clock, heard) = (ManualClock::new(), Arc::<Heard>::default());
        let mut builder = ShardedArc::builder(CAPACITY)
            .shards(setup.shards)
            .policy(setup.policy)
            .hasher(SeededHash(1))
            .clock(FusedClock(clock.clone()));
        if setup.weighted {
            builder =
                builder.weigher(move |key: &Token, _| after(Site::Weigher, setup.weight(key.id)));
        }
        if setup.listeners {
            let (inserts, removals) = (heard.clone(), heard.clone());
            builder = builder
                .insert_listener(move |_, value: &Token| {
                    inserts.came.lock().unwrap().push(value.id);
                    trip(Site::InsertListener);
                })
                .removal_listener(move |_, value, _| {
                    removals.left.lock().unwrap().push(value.id);
                    trip(Site::RemovalListener);
                });
        }
        if setup.timed {
            builder = builder.time_to_idle(SECOND * 10_000).expire_after(|key, _| {
                after(Site::ExpireAfter, (key.id % 8 == 7).then_some(SECOND))
            });
        }
        let source = Source { has_bulk_call: setup.bulk, ..Source::default() };
        let outage = source.outage.clone();
        let mut builder = builder.loader(source);
        if setup.timed {
            builder = builder.refresh_after(SECOND * 10);
            builder = builder.remember_failures(SECOND).remember_not_found(SECOND);
        }
        if setup.spawner {
            builder = builder.spawner(|refresh| {
                trip(Site::Spawner);
                refresh.run();
            });
        }
        Self { setup, loading: builder.build(), clock, heard, outage, waiter: Cell::default() }
    }

    pub fn cache(&self) -> &Arc<ShardedArc<Token, Token, impl BuildHasher + use<>>> {
        self.loading.cache()
    }

    fn fill(&self, keys: std::ops::Range<u64>) {
        keys.for_each(|id| _ = self.cache().insert(key(id), value()));
    }

    fn get_many(&self, ids: &[u64]) {
        // Emptied first, as a `HashMap` leaks the rest if one drop panics.
        let values = self.loading.get_many(ids.iter().copied().map(key));
        drop(values.map(Vec::from_iter));
    }

    /// Loads a key while another caller waits, and does `meanwhile` before the load ends.
    fn share_load(&self, id: u64, succeeds: bool, meanwhile: impl FnOnce()) {
        let (cache, asked) = (self.cache().clone(), key(id));
        let load = async {
            slowly(()).await;
            after(Site::Loader, succeeds).then(value).ok_or(())
        };
        let leader = start(self.cache().try_get_or_insert_async(&asked, load));
        self.waiter.set(Some(start(async move {
            drop(cache.get_or_insert_async(&key(id), async { value() }).await);
        })));
        meanwhile();
        drop(finish(leader));
        finish(self.waiter.take().unwrap());
    }

    /// Ages the values, and reads one from a source that treats every key as `outage`.
    fn refresh(&self, outage: Option<u64>) {
        *self.outage.lock().unwrap() = outage;
        self.clock.advance(SECOND * 10);
        drop(self.loading.get(&key(60)));
        *self.outage.lock().unwrap() = None;
    }
}

fn key(id: u64) -> Token {
    Token::key(id)
}

fn value() -> Token {
    Token::value()
}

fn after<T>(site: Site, result: T) -> T {
    trip(site);
    result
}

macro_rules! steps {
    (|$world:ident, $cache:ident| $($step:expr;)*) => {
        &[$((stringify!($step), |$world| {
            let $cache = $world.cache();
            let _ = $cache;
            let _ = $step;
        }),)*]
    };
}

/// A call's text, and the call.
pub type Step = (&'static str, fn(&World));

pub const SCRIPT: &[Step] = steps! { |world, cache|
    world.fill(0..8);
    cache.insert(key(1), value());
    cache.get(&key(1));
    cache.peek(&key(2));
    cache.contains_key(&key(3));
    cache.read(&key(4), |_| trip(Site::Closure));
    cache.read(&key(4), |_| cache.invalidate(&key(4)));
    cache.remove(&key(0));
    cache.invalidate(&key(1));
    cache.insert_if_absent(key(1), value());
    cache.insert_if_absent(key(1), value());
    cache.compute(key(0), |_| after(Site::Closure, Op::Put(value())));
    cache.compute(key(0), |_| after(Site::Closure, Op::Put(value())));
    cache.compute(key(0), |_| after(Site::Closure, Op::Keep));
    cache.compute(key(0), |_| after(Site::Closure, Op::Remove));
    cache.compute(key(2), |old| {
        if old.is_some() {
            cache.invalidate(&key(2));
        }
        Op::Put(value())
    });
    finish(start(cache.compute_async(key(3), |old| {
        drop(old);
        slowly(after(Site::Closure, Op::Put(value())))
    })));
    drop(start(cache.compute_async(key(3), |_| slowly(Op::Remove))));
    cache.lock_key(key(3)).commit(Op::Remove);
    cache.lock_key(key(3)).commit(Op::Put(value()));
    cache.lock_key(key(3)).commit(Op::Update(value()));
    (cache.lock_key(key(3)), start(cache.lock_key_async(key(3))));
    cache.get_or_insert(key(0), value());
    cache.get_or_insert(key(0), value());
    cache.remove_if(&key(2), |_| after(Site::Closure, false));
    cache.remove_if(&key(2), |_| after(Site::Closure, true));
    cache.iter().for_each(drop);
    cache.keys().for_each(drop);
    cache.values().for_each(drop);
    cache.hottest(3);
    cache.coldest(3);
    cache.shard_states();
    cache.retain(|key, _| after(Site::Closure, key.id < 5));

    world.fill(0..44);
    world.fill(0..4);
    cache.insert(key(HEAVY), value());
    cache.insert(key(TOO_HEAVY), value());
    world.fill(10..20);
    cache.insert_with_ttl(key(10), value(), Duration::ZERO);
    (20..24).for_each(|id| _ = cache.insert_with_ttl(key(id), value(), SECOND));
    cache.remaining_ttl(&key(20));
    world.clock.advance(SECOND);
    cache.get(&key(20));
    cache.remove(&key(21));
    cache.insert(key(22), value());
    cache.run_pending_tasks();
    cache.set_capacity(6);
    cache.set_capacity(CAPACITY);

    cache.get_or_insert_with(&key(50), || after(Site::Loader, value()));
    cache.get_or_insert_with(&key(50), value);
    cache.get_or_insert_with(&key(51), || {
        drop(cache.get_or_insert_with(&key(52), value));
        value()
    });
    cache.get_or_insert_with(&key(TOO_HEAVY), value);
    cache.get_or_insert_with(&key(HEAVY), value);
    cache.try_get_or_insert_with(&key(53), || after(Site::Loader, Err(value())));
    drop(start(cache.get_or_insert_async(&key(53), slowly(value()))));
    cache.try_get_or_insert_shared(&key(53), || after(Site::Loader, Err(value())));
    cache.get_or_insert_optional(&key(53), || after(Site::Loader, None));
    world.share_load(55, true, || cache.invalidate_keys_if(|key| after(Site::Closure, key.id > 50)));
    world.share_load(54, true, || ());
    world.share_load(56, false, || ());
    world.share_load(57, true, || world.fill(57..58));
    world.share_load(58, true, || cache.clear());

    world.loading.get(&key(60));
    world.loading.get_if_present(&key(60));
    [ABSENT, BROKEN, ABSENT, BROKEN].map(|id| drop(world.loading.get(&key(id))));
    world.get_many(&[60, 61, 62, 61, ABSENT, TOO_HEAVY]);
    world.loading.invalidate(&key(BROKEN));
    world.get_many(&[64, 65, BROKEN]);
    world.refresh(None);
    world.refresh(Some(BROKEN));
    world.get_many(&[60, 61, 66]);
    world.loading.refresh(&key(61));
    drop(world.loading.refresh_many([61, 67].map(key)).map(Vec::from_iter));
    world.refresh(Some(ABSENT));
    cache.run_pending_tasks();
    world.loading.clear();
    world.fill(0..6);
    world.loading.get(&key(BROKEN));
    world.loading.get(&key(ABSENT));
};
