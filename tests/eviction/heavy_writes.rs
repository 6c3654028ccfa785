//! One write that evicts many entries chooses them as many light writes would, with bounded work.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use sharded_arc::{ManualClock, Policy, RemovalCause, ShardedArc};

use crate::common::{Gate, GatedKey, SeededHash, wait_until};
use crate::setup::{Setup, request_all};

const ENTRIES: u64 = 32_000;
const MINUTE: Duration = Duration::from_secs(60);

/// Inserts `weight` while another shard is locked. One key in `every` is read, and lives for ever.
/// Returns how many of those were evicted.
fn valuable_victims_beside_a_locked_shard(every: u64, others_expire: bool, weight: u64) -> u64 {
    let (clock, gate, victims) = (ManualClock::new(), Gate::new(), Arc::new(AtomicU64::new(0)));
    let count = Arc::clone(&victims);
    let cache = ShardedArc::builder(ENTRIES)
        .hasher(SeededHash(1))
        .shards(32)
        .clock(clock.clone())
        .weigher(|_, &weight| weight)
        .expire_after(move |key: &GatedKey, _| (key.id % every != 0).then_some(MINUTE))
        .removal_listener(move |key, _, cause| {
            count
                .fetch_add((key.id % every == 0 && cause == RemovalCause::Evicted).into(), Relaxed);
        })
        .build();
    (0..ENTRIES).for_each(|id| _ = cache.insert(GatedKey::plain(id), 1));
    (0..ENTRIES).step_by(every as usize).for_each(|id| _ = cache.get(&GatedKey::plain(id)));
    cache.run_pending_tasks();
    clock.advance(if others_expire { MINUTE } else { Duration::ZERO });

    thread::scope(|scope| {
        scope.spawn(|| cache.insert(GatedKey::gated(0, &gate), 1));
        gate.wait_for_arrivals(1);
        let writer = scope.spawn(|| cache.insert(GatedKey::plain(ENTRIES + 1), weight));
        let departures = || cache.stats().evictions + cache.stats().expirations;
        wait_until("the write to start evicting", || departures() != 0);
        // Until it has gone as far as it will without the locked shard.
        let mut seen = 0;
        while std::mem::replace(&mut seen, departures()) != seen && !writer.is_finished() {
            thread::sleep(Duration::from_millis(50));
        }
        gate.open();
    });
    victims.load(Relaxed)
}

#[test]
fn a_write_that_finds_the_best_shard_busy_takes_only_a_few_hot_entries_at_home() {
    let victims = valuable_victims_beside_a_locked_shard(4, false, ENTRIES / 2);
    assert!(victims <= 4, "{victims}");
}

#[test]
fn a_write_that_finds_expired_entries_in_a_busy_shard_takes_only_a_few_live_ones() {
    let victims = valuable_victims_beside_a_locked_shard(2, true, ENTRIES / 5);
    assert!(victims <= 4, "{victims}");
}

#[test]
fn the_limit_on_passing_over_hot_entries_is_for_the_whole_write() {
    let cache = Setup { policy: Policy::Arc, shards: 1 }.weighted(50_000);
    request_all(&cache, (0..50_000).cycle().take(250_000), 1);
    let before = cache.hottest(usize::MAX);
    cache.insert(50_000, 100);
    // An entry that is passed over loses count, and so ranks below those that are not.
    let after = cache.hottest(usize::MAX);
    let untouched = before.iter().zip(&after).take_while(|(before, after)| before == after).count();
    assert!(untouched > 45_000, "{untouched}");
}

#[test]
fn a_victim_that_has_expired_is_reported_as_expired() {
    let (clock, causes) = (ManualClock::new(), Arc::new(Mutex::new(Vec::new())));
    let log = Arc::clone(&causes);
    let cache = (Setup { policy: Policy::Arc, shards: 1 }.builder(ENTRIES))
        .clock(clock.clone())
        .time_to_idle(3 * MINUTE)
        .removal_listener(move |_, _, cause| log.lock().unwrap().push(cause))
        .build();
    // The keys that are read come first, so a search for expired ones meets their timers first.
    request_all(&cache, 0..ENTRIES, 1);
    clock.advance(2 * MINUTE);
    request_all(&cache, 0..ENTRIES / 10 * 9, 1);
    clock.advance(2 * MINUTE);
    request_all(&cache, ENTRIES..ENTRIES + 50, 1);
    assert_eq!(causes.lock().unwrap()[..50], [RemovalCause::Expired; 50]);
}

#[test]
fn an_overwrite_keeps_any_count_in_t2() {
    let cache =
        Setup { policy: Policy::LoopResistantArc, shards: 1 }.builder(100).promote_after(0).build();
    request_all(&cache, [0, 0], 1);
    cache.insert(0, 1);
    cache.insert(1, 1);
    // With no count, key 0 would rank below the newer key.
    assert_eq!(cache.hottest(2), [0, 1]);
}
