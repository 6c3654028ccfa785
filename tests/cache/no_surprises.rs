//! The cache does nothing that it was not asked to, and works wherever a map would.

use std::cell::RefCell;
use std::hash::BuildHasher;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;
use std::thread::{self, ThreadId};
use std::time::Duration;

use sharded_arc::{Builder, Clock, Equivalent, Maintenance, Op, ShardedArc};

use crate::setup::{Cache, Setup, fill, request, setups};

#[test]
fn the_clock_is_not_read_while_nothing_can_expire() {
    struct Forbidden;
    impl Clock for Forbidden {
        fn now(&self) -> Duration {
            panic!("the clock was read")
        }
    }
    for setup in setups() {
        let cache = setup.builder(100).expire_after(|_, _| None).clock(Forbidden).build();
        request(&cache, (0..300).chain(250..300));
        cache.insert_with_ttl(1, 1, Duration::MAX);
        assert_eq!(cache.remaining_ttl(&1), None);
        cache.compute(1, |_| Op::Put(2));
        assert_eq!(cache.get_or_insert_with(&999, || 3), 3);
        cache.remove(&999);
        cache.retain(|key, _| key % 2 == 0);
        cache.set_capacity(10);
        assert_eq!(cache.iter().count(), cache.hottest(10).len());
        cache.run_pending_tasks();
        cache.clear();
    }
}

#[test]
fn listeners_and_drops_run_on_the_calling_thread() {
    struct Homebound(ThreadId);
    impl Drop for Homebound {
        fn drop(&mut self) {
            assert_eq!(self.0, thread::current().id());
        }
    }
    let (home, (report, reports)) = (thread::current().id(), std::sync::mpsc::channel());
    let listener = move |_: &u64, _: &Homebound, _| report.send(thread::current().id()).unwrap();
    let cache = ShardedArc::builder(100).removal_listener(listener).build();
    (0..1_000).for_each(|key| _ = cache.insert(key, Homebound(home)));
    assert_eq!(reports.try_iter().collect::<Vec<_>>(), [home; 900]);
}

#[test]
fn each_cache_hashes_with_its_own_keys() {
    let hash = || ShardedArc::<u64, ()>::new(10).hasher().hash_one(7_u64);
    assert_ne!(hash(), hash());
}

#[test]
fn the_cache_works_from_a_thread_local_destructor() {
    struct Farewell(Arc<Cache>, u64);
    impl Drop for Farewell {
        fn drop(&mut self) {
            let Self(cache, key) = self;
            cache.insert(*key, 1);
            let nested = cache.read(key, |outer| outer + cache.get(key).unwrap_or(0));
            cache.compute(*key, |_| Op::Put(nested.unwrap_or(0)));
            cache.run_pending_tasks();
        }
    }
    thread_local! {
        static BEFORE: RefCell<Option<Farewell>> = const { RefCell::new(None) };
        static AFTER: RefCell<Option<Farewell>> = const { RefCell::new(None) };
    }
    let cache = Arc::new(Setup::SHARDED.cache(1_000));
    let threads = [0, 2, 4, 6].map(|key| {
        let cache = Arc::clone(&cache);
        // One destructor is registered before the cache's own and one after, so either order of
        // running them is covered. The last thread first meets the cache in a destructor.
        thread::spawn(move || {
            BEFORE.set(Some(Farewell(Arc::clone(&cache), key)));
            fill(&cache, (key != 6).then_some(key));
            AFTER.set(Some(Farewell(cache, key + 1)));
        })
    });
    threads.into_iter().for_each(|thread| thread.join().unwrap());
    assert_eq!(cache.values().collect::<Vec<_>>(), [2; 8]);
    assert_eq!(cache.stats().hits, 16);
}

#[test]
fn the_cache_crosses_threads_and_unwinding_and_may_borrow() {
    fn shareable<T: Send + Sync + UnwindSafe + RefUnwindSafe>() {}
    fn sendable<T: Send>() {}
    shareable::<ShardedArc<String, Vec<u8>>>();
    sendable::<Builder<String, Vec<u8>>>();
    sendable::<Maintenance>();

    let text = "borrowed".to_owned();
    let cache = ShardedArc::new(10);
    thread::scope(|scope| _ = scope.spawn(|| cache.insert(&text[..3], &text[3..])));
    assert_eq!(cache.get(&"bor"), Some("rowed"));
}

#[test]
fn lookups_take_borrowed_and_equivalent_keys_and_need_no_clone() {
    #[derive(Hash)]
    struct Borrowed<'a>(&'a str, u8);
    impl Equivalent<(String, u8)> for Borrowed<'_> {
        fn equivalent(&self, key: &(String, u8)) -> bool {
            (self.0, self.1) == (&key.0, key.1)
        }
    }
    struct Unique(u8);

    let cache = ShardedArc::new(10);
    cache.insert(("a".to_owned(), 1), Unique(7));
    assert_eq!(cache.read(&Borrowed("a", 1), |value| value.0), Some(7));
    assert!(!cache.invalidate(&Borrowed("a", 2)) && cache.invalidate(&Borrowed("a", 1)));
}

#[test]
fn empty_large_and_overaligned_types_are_stored() {
    #[derive(Clone)]
    #[repr(align(512))]
    struct Aligned([u8; 5_000]);

    let (empty, large) = (ShardedArc::new(10), ShardedArc::new(10));
    for round in 0..100 {
        empty.insert((), ());
        large.insert(round, Aligned([round; 5_000]));
        let seen = large.read(&round, |value| (std::ptr::from_ref(value).addr(), value.0[4_999]));
        assert_eq!(seen.map(|(address, last)| (address % 512, last)), Some((0, round)));
    }
    assert_eq!((empty.len(), empty.get(&())), (1, Some(())));
}
