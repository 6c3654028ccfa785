//! What the cache does to the heap.
//!
//! Most tests count only their own thread's allocations. Those that need threads count the whole
//! process's, and so run alone.

#[path = "../../../tests/common/mod.rs"]
mod common;

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::{Arc, PoisonError, RwLock};
use std::thread;
use std::time::Duration;

use sharded_arc::{Builder, ManualClock, Policy, ShardedArc};

use self::common::{CountingAllocator, POLICIES, Rng, SeededHash};

#[global_allocator]
static HEAP: CountingAllocator = CountingAllocator;
static PROCESS: RwLock<()> = RwLock::new(());

const KIB: isize = 1024;
const HOUR: Duration = Duration::from_secs(3_600);

type Cache = ShardedArc<u64, u64, SeededHash>;

fn beside_others() -> impl Sized {
    PROCESS.read().unwrap_or_else(PoisonError::into_inner)
}

fn alone() -> impl Sized {
    PROCESS.write().unwrap_or_else(PoisonError::into_inner)
}

fn builder(capacity: u64) -> Builder<u64, u64, SeededHash> {
    ShardedArc::builder(capacity).shards(32).hasher(SeededHash(1))
}

fn request(cache: &Cache, keys: impl IntoIterator<Item = u64>) {
    for key in keys {
        if cache.get(&key).is_none() {
            cache.insert(key, key);
        }
    }
}

/// Gives the bytes that this thread has come to hold since the call.
fn meter() -> impl Fn() -> isize {
    let start = HEAP.thread_use().bytes;
    move || HEAP.thread_use().bytes - start
}

#[test]
fn an_empty_cache_of_any_capacity_is_small() {
    let _turn = beside_others();
    for policy in POLICIES {
        for capacity in [0, 1_000, 1 << 30, u64::MAX] {
            let held = meter();
            let cache = builder(capacity).policy(policy).time_to_live(HOUR).build();
            assert_eq!(cache.get(&0), None);
            assert!(held() < 64 * KIB, "{policy:?}: {} bytes", held());
        }
    }
}

/// The entries that are left after four million inserts, and the bytes held for each.
fn footprint_after_churn(builder: Builder<u64, u64, SeededHash>) -> (usize, f64) {
    let _turn = beside_others();
    let held = meter();
    let cache = builder.build();
    for key in 0..4_000_000 {
        cache.insert(key, key);
        if key % 2 == 0 {
            cache.get(&key);
        }
    }
    let bytes_per_entry = held() as f64 / cache.len() as f64;
    println!("{bytes_per_entry:.1} bytes per entry");
    (cache.len(), bytes_per_entry)
}

#[test]
fn a_pair_of_integers_takes_at_most_73_bytes_with_its_ghosts() {
    let (entries, bytes_per_entry) = footprint_after_churn(builder(1_000_000));
    assert_eq!(entries, 1_000_000);
    assert!(bytes_per_entry <= 73.0);
}

#[test]
fn a_pair_of_integers_takes_at_most_95_bytes_with_loop_resistance() {
    let builder = builder(1_000_000).policy(Policy::LoopResistantArc);
    let (entries, bytes_per_entry) = footprint_after_churn(builder);
    assert_eq!(entries, 1_000_000);
    assert!(bytes_per_entry <= 95.0);
}

#[test]
fn a_pair_of_integers_with_a_weight_and_a_lifetime_takes_at_most_110_bytes() {
    let builder = builder(4_000_000).weigher(|key, _| 1 + key % 7).time_to_live(HOUR);
    let (entries, bytes_per_entry) = footprint_after_churn(builder);
    assert!(entries.abs_diff(1_000_000) < 10_000, "{entries} entries");
    assert!(bytes_per_entry <= 110.0);
}

#[test]
fn a_megabyte_cache_in_256_shards_takes_under_a_megabyte_of_its_own() {
    let _turn = beside_others();
    let held = meter();
    let cache = builder(1_000_000).shards(256).weigher(|_, _| 1_000).time_to_live(HOUR).build();
    request(&cache, (0..20_000).map(|round| round * 2 / 3));
    println!("{} bytes", held());
    assert_eq!((cache.len(), cache.shard_states().len()), (1_000, 256));
    assert!(held() < 1_000_000);
}

/// Checks full caches with each choice of settings. The pairs are made beforehand, so only the
/// cache's own allocations count.
fn assert_few_writes_allocate<K, V>(pair: impl Fn(u64) -> (K, V))
where
    K: Hash + Eq + 'static,
    V: Borrow<u64> + 'static,
{
    const SHARDS: usize = 8;
    const ENTRIES: u64 = 300 * SHARDS as u64;
    const WARM_UP: u64 = 10 * ENTRIES;
    const WRITES: u64 = 4 * ENTRIES;
    const TICK: Duration = Duration::from_millis(1);

    let _turn = beside_others();
    let plain = || ShardedArc::<K, V>::builder(ENTRIES);
    let weighted =
        || ShardedArc::builder(4 * ENTRIES).weigher(|_, value: &V| 1 + value.borrow() % 7);
    let server = || weighted().time_to_live(HOUR).removal_listener(|_, _, _| ());
    let half_expire = |_: &K, value: &V| (value.borrow() % 2 == 0).then_some(250 * TICK);
    let configurations = [
        ("no settings", plain()),
        ("weigher", weighted()),
        ("listener", plain().removal_listener(|_, _, _| ())),
        ("lifetime", plain().time_to_live(HOUR)),
        ("idle time", plain().time_to_idle(HOUR)),
        ("server", server()),
        ("loop-resistant server", server().policy(Policy::LoopResistantArc)),
        ("expiring", plain().expire_after(half_expire)),
        ("expiring server", server().expire_after(half_expire)),
    ];
    for (name, builder) in configurations {
        let clock = ManualClock::new();
        let cache = builder.shards(SHARDS).hasher(SeededHash(1)).clock(clock.clone()).build();
        // Every fourth write is an overwrite, and every third key is read.
        let write_allocates = |round: u64| {
            let (key, value) = pair(if round % 4 == 3 { round - 2 } else { round });
            let allocations = HEAP.measure(|| _ = cache.insert(key, value)).allocations;
            if round % 3 == 0 {
                cache.read(&pair(round).0, |_| ());
            }
            clock.advance(TICK);
            allocations > 0
        };
        (0..WARM_UP).for_each(|round| _ = write_allocates(round));
        let warm = cache.stats();
        let allocating =
            (WARM_UP..WARM_UP + WRITES).filter(|&round| write_allocates(round)).count();

        let stats = cache.stats().since(&warm);
        println!("{name}: {allocating} of {WRITES} writes allocate");
        assert!(stats.evictions > WRITES / 10, "{name} is not full");
        assert_eq!(stats.expirations > WRITES / 10, name.starts_with("expiring"), "{name}");
        assert!((allocating as u64) < WRITES / 100, "{name}");
    }
}

#[test]
fn fewer_than_one_write_of_integers_in_a_hundred_allocates() {
    assert_few_writes_allocate(|number| (number, number));
}

#[test]
fn fewer_than_one_write_of_strings_in_a_hundred_allocates() {
    assert_few_writes_allocate(|number| (number.to_string(), Arc::new(number)));
}

#[test]
fn a_warm_hit_allocates_nothing() {
    let _turn = beside_others();
    for policy in POLICIES {
        let variants: [fn(_) -> Builder<_, _, _>; 4] = [
            |builder: Builder<_, _, _>| builder,
            |builder| builder.exact_order(true).promote_after(3),
            |builder| builder.time_to_idle(HOUR),
            |builder| builder.weigher(|_, _| 1).removal_listener(|_, _, _| ()),
        ];
        for variant in variants {
            let cache = variant(builder(10_000).policy(policy)).build();
            request(&cache, 0..10_000);
            let used = HEAP.measure(|| {
                for key in (0..10_000).cycle().take(30_000) {
                    assert_eq!((cache.get(&key), cache.peek(&key)), (Some(key), Some(key)));
                    assert_eq!(cache.get_or_insert_with(&key, || 0), key);
                }
            });
            assert_eq!(used.allocations, 0, "{policy:?}");
        }
    }
}

#[test]
fn a_hit_that_relinks_overwritten_entries_allocates_nothing() {
    let _turn = beside_others();
    let cache = ShardedArc::builder(2_000).shards(1).build();
    // At some of these lengths, the overwrite takes a slot that the lists have no room for yet.
    for len in 256..600_u64 {
        cache.clear();
        (0..len).chain([0]).for_each(|key| _ = cache.insert(key, key));
        let used = HEAP.measure(|| (1..40).for_each(|key| assert_eq!(cache.get(&key), Some(key))));
        assert_eq!(used.allocations, 0, "{len}");
    }
}

#[test]
fn steady_inserts_of_values_that_need_dropping_allocate_nothing() {
    let _turn = beside_others();
    let (cache, value) = (ShardedArc::builder(10_000).shards(1).build(), Arc::new(()));
    let insert_all = |keys: std::ops::Range<u64>| {
        keys.for_each(|key| _ = cache.insert(key, Arc::clone(&value)));
    };
    insert_all(0..20_000);
    assert_eq!(HEAP.measure(|| insert_all(20_000..40_000)).allocations, 0);
    assert_eq!(HEAP.measure(|| insert_all(30_000..40_000)).allocations, 0);
    assert!(Arc::strong_count(&value) <= 1 + 10_000 + 32);
}

#[test]
fn steady_inserts_of_integers_allocate_nothing() {
    let _turn = beside_others();
    for policy in POLICIES {
        let cache = builder(10_000).policy(policy).build();
        let churn = |keys: std::ops::Range<u64>| {
            for key in keys {
                cache.insert(key, key);
                if key % 2 == 0 {
                    cache.insert(key, 0);
                }
            }
        };
        churn(0..300_000);
        assert_eq!(HEAP.measure(|| churn(300_000..400_000)).allocations, 0, "{policy:?}");
    }
}

#[test]
fn the_heap_stays_flat_through_a_scan_of_ten_million_keys() {
    let _turn = beside_others();
    let held = meter();
    let cache = builder(10_000).build();
    request(&cache, (0..200_000).map(|round| round / 2).chain(100_000..200_000));
    let warm = held();
    for million in 1..=10 {
        (million * 1_000_000..(million + 1) * 1_000_000).for_each(|key| _ = cache.insert(key, 0));
        assert!(held() <= warm + warm / 10, "{warm} bytes became {}", held());
        let remembered: usize =
            cache.shard_states().iter().map(|s| s.t1 + s.t2 + s.b1 + s.b2).sum();
        assert!(remembered <= 20_000, "{remembered} entries and ghosts");
    }
}

#[test]
fn the_heap_stays_flat_under_mixed_traffic_with_every_feature() {
    let _turn = beside_others();
    for policy in POLICIES {
        let (held, clock, mut rng) = (meter(), ManualClock::new(), Rng::new(1));
        let builder = builder(20_000).policy(policy).weigher(|key, _| key % 8);
        let cache = builder.time_to_idle(HOUR).clock(clock.clone()).build();
        let mut traffic = || {
            for _ in 0..100_000 {
                request(&cache, [rng.below(15_000)]);
                cache.invalidate(&rng.below(150_000));
                clock.advance(HOUR / 10_000);
            }
            held()
        };
        let warm = traffic();
        let later = [traffic(), traffic(), traffic()];
        assert!(later[2] <= warm + warm / 5, "{policy:?}: {warm} bytes became {later:?}");
    }
}

/// Checks that `empty` leaves a full cache with less than one part in `parts` of its memory.
fn assert_leaves_under(parts: isize, empty: fn(&Cache, &ManualClock)) {
    let _turn = beside_others();
    for policy in [Policy::Arc, Policy::Lfu, Policy::Random] {
        let (held, clock) = (meter(), ManualClock::new());
        let builder = builder(100_000).policy(policy).time_to_live(HOUR);
        let cache = builder.clock(clock.clone()).build();
        request(&cache, 0..100_000);
        let full = held();
        empty(&cache, &clock);
        let left = held();
        println!("{policy:?}: {full} bytes became {left}");
        assert!(left < full / parts);
    }
}

#[test]
fn nearly_all_memory_comes_back_after_clear_or_expiry() {
    assert_leaves_under(10, |cache, _| cache.clear());
    assert_leaves_under(10, |cache, clock| {
        clock.advance(HOUR);
        cache.run_pending_tasks();
    });
}

#[test]
fn clear_gives_back_the_memory_of_the_ghosts_too() {
    let _turn = beside_others();
    let held = meter();
    let cache = builder(1_000_000).build();
    request(&cache, (0..2_000_000).flat_map(|key| [key, key / 2 * 2]));
    assert!(cache.shard_states().iter().map(|shard| shard.b1 + shard.b2).sum::<usize>() > 500_000);
    cache.clear();
    assert!(held() < 1_000 * KIB, "{} bytes", held());
}

#[test]
fn a_batch_of_any_length_is_read_without_allocating() {
    let _turn = beside_others();
    let (cache, keys) = (builder(100_000).build(), Vec::from_iter(0..200_000));
    request(&cache, 0..100_000);
    let (before, mut hits) = (HEAP.thread_use().allocations, 0);
    cache.read_batch(&keys, |value| hits += u64::from(value.is_some()));
    assert_eq!((hits, HEAP.thread_use().allocations), (100_000, before));
}

#[test]
fn nearly_all_memory_comes_back_after_removing_everything() {
    assert_leaves_under(10, |cache, _| cache.retain(|_, _| false));
    assert_leaves_under(10, |cache, _| cache.set_capacity(0));
    assert_leaves_under(10, |cache, _| (0..100_000).for_each(|key| _ = cache.remove(&key)));
}

#[test]
fn memory_comes_back_when_a_straggler_leaves_a_shard_that_has_grown_a_little() {
    let _turn = beside_others();
    let held = meter();
    let cache = ShardedArc::builder(100_000).shards(1).build();
    let fill = |keys| (0..keys).for_each(|key| _ = cache.insert(key, [0_u8; 480]));
    fill(100_000);
    cache.retain(|&key, _| key == 99_999);
    cache.run_pending_tasks();
    fill(20);
    cache.clear();
    assert!(held() < 64 * KIB, "{} bytes", held());
}

#[test]
fn memory_follows_a_lower_capacity() {
    let _turn = beside_others();
    let (held, mut rng) = (meter(), Rng::new(1));
    let cache = builder(200_000).build();
    request(&cache, (0..600_000).map(|_| rng.below(400_000)));
    let full = held();
    cache.set_capacity(4_000);
    let at_once = held();
    // Entries never move, so the survivors keep their chunks until others take their places.
    // That takes keys that are asked for again and keys that are not, or one of ARC's lists stays.
    request(&cache, (0..200_000).map(|_| 1_000_000 + rng.below(8_000)));
    assert_eq!(cache.keys().filter(|&key| key < 1_000_000).count(), 0);
    cache.run_pending_tasks();
    println!("{full} bytes became {at_once} at once, and then {}", held());
    assert!(at_once < full * 3 / 4 && held() < full / 10);
}

#[test]
fn short_lived_caches_leave_nothing_on_their_thread() {
    let _turn = beside_others();
    let use_once = |_| request(&builder(1_000).build(), [1, 2, 1]);
    use_once(0);
    assert_eq!(HEAP.measure(|| (0..10_000).for_each(use_once)).bytes, 0);
}

#[test]
fn short_lived_threads_leave_nothing_in_their_cache() {
    let _turn = alone();
    let cache = Arc::new(builder(1_000).build());
    let visit = |key: u64| {
        let cache = Arc::clone(&cache);
        thread::spawn(move || request(&cache, [key % 100; 2])).join().unwrap();
    };
    (0..200).for_each(visit);
    let warm = HEAP.live_bytes();
    (0..10_000).for_each(visit);
    // The allowance is for the test harness, whose threads do not stop.
    assert!(HEAP.live_bytes() - warm < 32 * KIB, "grew by {}", HEAP.live_bytes() - warm);
}
