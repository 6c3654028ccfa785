//! Calls from within calls, and calls that are never finished.

use std::cell::Cell;
use std::future::pending;
use std::mem;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use sharded_arc::{ManualClock, Op, ShardedArc};

use crate::common::{Counted, Drops, hang_guard, on_threads};
use crate::polling::{finish, poll, start};

#[test]
fn a_thousand_nested_reads_each_keep_their_own_value() {
    fn descend(cache: &ShardedArc<u64, Counted>, drops: &Drops, depth: u64) {
        if depth == 1_000 {
            // From another thread, which has to find every one of this thread's reads.
            on_threads(1, |_| {
                cache.clear();
                (0..5_000).for_each(|key| _ = cache.insert(key, drops.value(u64::MAX)));
                cache.clear();
            });
            return assert_eq!(drops.alive(), 1_000);
        }
        let read = cache.read(&depth, |value| {
            descend(cache, drops, depth + 1);
            value.id
        });
        assert_eq!(read, Some(depth));
        cache.run_pending_tasks();
        assert_eq!(drops.alive() as u64, depth);
    }
    hang_guard(|| {
        let (cache, drops) = (ShardedArc::builder(2_000).shards(4).build(), Drops::new());
        (0..2_000).for_each(|key| _ = cache.insert(key, drops.value(key)));
        let roomy = thread::Builder::new().stack_size(64 << 20);
        roomy.spawn(move || descend(&cache, &drops, 0)).unwrap().join().unwrap();
    });
}

#[test]
fn a_forgotten_load_blocks_only_its_key_and_only_until_that_is_invalidated() {
    let (cache, drops) = (ShardedArc::builder(10).shards(1).build(), Drops::new());
    mem::forget(start(cache.get_or_insert_async(&1, pending())));
    let mut stuck = start(cache.get_or_insert_async(&1, pending()));
    assert_eq!(cache.get_or_insert_with(&2, || drops.value(2)).id, 2);
    assert!(poll(&mut stuck).is_pending());
    drop(stuck);
    cache.invalidate(&1);
    assert_eq!(cache.get_or_insert_with(&1, || drops.value(1)).id, 1);
    drop(cache);
    assert_eq!(drops.alive(), 0);
}

#[test]
fn a_forgotten_waiter_holds_up_nobody() {
    let cache = ShardedArc::new(10);
    let leader = start(cache.get_or_insert_async(&1, pending()));
    mem::forget(start(cache.get_or_insert_async(&1, pending())));
    let waiter = start(cache.get_or_insert_async(&1, async { 7 }));
    drop(leader);
    assert_eq!(finish(waiter), 7);
}

#[test]
fn a_forgotten_iterator_holds_no_lock_and_no_value() {
    hang_guard(|| {
        let (cache, drops) = (ShardedArc::builder(100).shards(1).build(), Drops::new());
        (0..100).for_each(|key| _ = cache.insert(key, drops.value(key)));
        let mut entries = cache.iter();
        assert!(entries.next().is_some());
        mem::forget(entries);
        cache.clear();
        assert_eq!(drops.alive(), 0);
    });
}

type Cache = ShardedArc<Meddler, Meddler>;

thread_local! {
    /// Calls back that are still allowed, as each can cause more. Were it shared, one thread would keep
    /// refilling it while the other went deeper.
    static BUDGET: Cell<u64> = const { Cell::new(0) };
}

/// What meddlers and callbacks share.
struct Stage {
    cache: Weak<Cache>,
    drops: Drops,
}

/// A key or value whose `Clone` and `Drop` call the cache that it is in.
struct Meddler(Counted, Arc<Stage>);

impl Stage {
    fn meddler(self: &Arc<Self>, id: u64) -> Meddler {
        Meddler(self.drops.value(id), self.clone())
    }

    fn meddle(self: &Arc<Self>, id: u64) {
        let left = BUDGET.get();
        if left == 0 {
            return;
        }
        BUDGET.set(left - 1);
        if let Some(cache) = self.cache.upgrade() {
            self.call(&cache, left + id, id);
        }
    }

    fn call(self: &Arc<Self>, cache: &Cache, choice: u64, id: u64) {
        let make = || self.meddler(id);
        match choice % 17 {
            0 => assert!(cache.get(&make()).is_none_or(|value| value.0.id == id)),
            1 => _ = cache.remove(&make()),
            2 => _ = cache.compute(make(), |_| Op::Put(make())),
            3 => _ = cache.insert_with_ttl(make(), make(), Duration::from_secs(1)),
            // Polled just once, as it may have met a load that is further up this stack.
            4 | 5 => _ = poll(&mut Box::pin(cache.get_or_insert_async(&make(), async { make() }))),
            6 => cache.retain(|key, _| key.0.id != id),
            7 => cache.run_pending_tasks(),
            8 => _ = cache.iter().next(),
            9 if id % 8 == 0 => cache.clear(),
            10 if id % 4 == 0 => cache.set_capacity(16 + id),
            _ => _ = cache.insert(make(), make()),
        }
    }
}

impl Clone for Meddler {
    fn clone(&self) -> Self {
        self.1.meddle(self.0.id);
        self.1.meddler(self.0.id)
    }
}

impl Drop for Meddler {
    fn drop(&mut self) {
        self.1.meddle(self.0.id);
    }
}

impl std::hash::Hash for Meddler {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl PartialEq for Meddler {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl Eq for Meddler {}

#[test]
fn clones_drops_weighers_and_listeners_may_all_call_the_cache() {
    hang_guard(|| {
        let (clock, drops) = (ManualClock::new(), Drops::new());
        let [came, left] = [(); 2].map(|()| Arc::new(AtomicU64::new(0)));
        let counting = |count: &Arc<AtomicU64>| {
            let count = count.clone();
            move |key: &Meddler, _: &Meddler| {
                count.fetch_add(1, SeqCst);
                key.1.meddle(key.0.id);
            }
        };
        let on_removal = counting(&left);
        let builder = Cache::builder(32).shards(4).clock(clock.clone()).weigher(|key, _| {
            key.1.meddle(key.0.id);
            1 + key.0.id % 3
        });
        let builder = builder.insert_listener(counting(&came));
        let cache = Arc::new(builder.removal_listener(move |k, v, _| on_removal(k, v)).build());
        let stage = Arc::new(Stage { cache: Arc::downgrade(&cache), drops: drops.clone() });
        on_threads(2, |thread| {
            for step in 0..5_000 {
                BUDGET.set(step % 13);
                stage.call(&cache, step + thread, step * 7 % 40);
                clock.advance(Duration::from_millis(50));
            }
        });
        cache.run_pending_tasks();
        assert!(cache.weight() <= cache.capacity());
        assert_eq!(cache.keys().map(|key| 1 + key.0.id % 3).sum::<u64>(), cache.weight());
        assert_eq!(came.load(SeqCst) - left.load(SeqCst), cache.len() as u64);
        drop(cache);
        assert_eq!(drops.alive(), 0);
    });
}
