//! Calls that remove many entries do so in short steps.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock, Weak};

use sharded_arc::{Builder, ManualClock, RemovalReceiver, removal_channel};

use crate::common::SeededHash;
use crate::setup::{Cache, HOUR, Setup, fill};

const ENTRIES: u64 = 20_000;

/// Runs each kind of bulk removal on a full cache, which `watch` gives a listener.
fn for_each_bulk_removal(
    watch: impl Fn(Builder<u64, u64, SeededHash>, Arc<OnceLock<Weak<Cache>>>) -> Cache,
    check: impl Fn(&str),
) {
    type Remove = fn(&Cache, &ManualClock);
    let removals: [(_, Remove); 3] = [
        ("clear", |cache, _| cache.clear()),
        ("set_capacity", |cache, _| cache.set_capacity(ENTRIES / 2)),
        ("expiry", |cache, clock| (clock.advance(HOUR), cache.run_pending_tasks()).1),
    ];
    for setup in [Setup::ONE_SHARD, Setup::SHARDED] {
        for (name, remove) in removals {
            let (clock, handle) = (ManualClock::new(), Arc::new(OnceLock::new()));
            let builder = setup.builder(ENTRIES).clock(clock.clone()).time_to_live(HOUR);
            let cache = Arc::new(watch(builder, Arc::clone(&handle)));
            handle.set(Arc::downgrade(&cache)).unwrap();
            fill(&cache, 0..ENTRIES);
            remove(&cache, &clock);
            assert!(cache.weight() <= ENTRIES / 2);
            check(&format!("{name} on {} shards", setup.shards));
        }
    }
}

#[test]
fn no_step_takes_more_than_a_few_hundred_entries() {
    let longest = Arc::new(AtomicU64::new(0));
    for_each_bulk_removal(
        |builder, cache| {
            let (longest, before) = (Arc::clone(&longest), AtomicU64::new(ENTRIES));
            let measure = move |_: &u64, _: &u64, _| {
                let weight = cache.get().and_then(Weak::upgrade).unwrap().weight();
                longest.fetch_max(before.swap(weight, Relaxed) - weight, Relaxed);
            };
            builder.removal_listener(measure).build()
        },
        |case| assert!((1..=256).contains(&longest.swap(0, Relaxed)), "{case}"),
    );
}

#[test]
fn a_receiver_that_keeps_up_gets_every_removal_however_short_its_channel() {
    let (received, overflowed) = (Arc::new(AtomicU64::new(0)), Arc::new(AtomicU64::new(0)));
    for_each_bulk_removal(
        |builder, _| {
            let (received, overflowed) = (Arc::clone(&received), Arc::clone(&overflowed));
            let (sender, receiver) =
                removal_channel(50, move |_| _ = overflowed.fetch_add(1, Relaxed));
            let receiver: Mutex<RemovalReceiver<u64, u64>> = Mutex::new(receiver);
            // The listener runs just after each removal is sent, and so keeps up exactly.
            let receive = move |_: &u64, _: &u64, _| {
                received.fetch_add(receiver.lock().unwrap().try_recv().is_some().into(), Relaxed);
            };
            builder.send_removals(sender).removal_listener(receive).build()
        },
        |case| {
            assert_eq!(overflowed.load(Relaxed), 0, "{case}");
            assert!(received.swap(0, Relaxed) >= ENTRIES / 2, "{case}");
        },
    );
}

#[test]
fn clear_does_not_wait_for_a_receiver_that_has_stopped() {
    let overflowed = Arc::new(AtomicU64::new(0));
    let count = Arc::clone(&overflowed);
    let (sender, _receiver) = removal_channel(50, move |_| _ = count.fetch_add(1, Relaxed));
    let cache = Setup::SHARDED.builder(ENTRIES).send_removals(sender).build();
    fill(&cache, 0..ENTRIES);
    cache.clear();
    assert_eq!(overflowed.load(Relaxed), ENTRIES - 50);
}

#[test]
fn clear_finds_a_key_that_is_updated_between_its_steps() {
    let handle = Arc::new(OnceLock::<Weak<Cache>>::new());
    let cache = Arc::clone(&handle);
    let update_another = move |&key: &u64, _: &u64, cause| {
        if cause == sharded_arc::RemovalCause::Cleared {
            let update = |old: Option<&u64>| match old {
                Some(old) => sharded_arc::Op::Update(old + 1),
                None => sharded_arc::Op::Keep,
            };
            cache.get().and_then(Weak::upgrade).unwrap().compute(key ^ 1, update);
        }
    };
    let cache = Arc::new(Setup::ONE_SHARD.builder(2_000).removal_listener(update_another).build());
    handle.set(Arc::downgrade(&cache)).unwrap();
    fill(&cache, 0..2_000);
    cache.clear();
    assert!(cache.stats().inserts > 2_500 && cache.is_empty());
}

#[test]
fn clear_spares_a_guard_whose_key_it_has_cleared_already() {
    use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
    use std::sync::{OnceLock, mpsc};

    use sharded_arc::{Op, ShardedArc};

    // The first key to leave is locked while later steps are still to come.
    let (locked, guards) = mpsc::channel();
    let (home, is_first) = (&*Box::leak(Box::new(OnceLock::new())), AtomicBool::new(true));
    let builder = ShardedArc::builder(2_000).shards(1).removal_listener(move |&key: &u32, _, _| {
        if is_first.swap(false, SeqCst) {
            let cache: &ShardedArc<u32, ()> = home.get().unwrap();
            locked.send(cache.lock_key(key)).unwrap();
        }
    });
    let cache = home.get_or_init(|| builder.build());
    (0..2_000).for_each(|key| _ = cache.insert(key, ()));
    cache.clear();
    assert!(guards.recv().unwrap().commit(Op::Put(())).is_ok());
    assert_eq!(cache.len(), 1);
}
