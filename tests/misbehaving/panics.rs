//! A panic at each call of users' code in turn.

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use sharded_arc::Policy;

use crate::common::hang_guard;
use crate::fuse::{self, SITES, Site, Token};
use crate::polling::finish;
use crate::script::{CAPACITY, KEYS, SCRIPT, Setup, World};

const EVERYTHING: Setup = Setup {
    shards: 1,
    policy: Policy::Arc,
    weighted: true,
    listeners: true,
    timed: true,
    spawner: true,
    bulk: true,
};

fn sorted(mut ids: Vec<u64>) -> Vec<u64> {
    ids.sort_unstable();
    ids
}

fn assert_accounts_agree(world: &World) {
    let cache = world.cache();
    assert!(cache.weight() <= cache.capacity(), "it is over its capacity");
    cache.run_pending_tasks();
    let entries: Vec<_> = cache.iter().map(|(key, value)| (key.id, value.id)).collect();
    assert_eq!(cache.len(), entries.len(), "len");
    let weight: u64 = entries.iter().map(|&(key, _)| world.setup.weight(key)).sum();
    assert_eq!(cache.weight(), weight, "weight");
    assert_eq!(cache.hottest(usize::MAX).len(), entries.len(), "entries in the policy");
    for &(key, value) in &entries {
        assert_eq!(cache.peek(&Token::key(key)).map(|value| value.id), Some(value));
    }
    if world.setup.listeners {
        let mut accounted = world.heard.left.lock().unwrap().clone();
        accounted.extend(entries.iter().map(|&(_, value)| value));
        let came = world.heard.came.lock().unwrap().clone();
        assert_eq!(sorted(came), sorted(accounted), "each value is there or was heard to leave");
    }
}

fn assert_no_load_is_stranded(world: &World) {
    let cache = world.cache();
    world.waiter.take().map(finish);
    for id in 0..KEYS {
        // It fails at once if it gets to load, so the entries stay as they are.
        let _ = finish(cache.try_get_or_insert_async(&Token::key(id), async { Err(()) }));
    }
    if world.setup.timed {
        *world.outage.lock().unwrap() = None;
        world.clock.advance(Duration::from_secs(100));
        for (key, old) in cache.iter().collect::<Vec<_>>() {
            drop(world.loading.get(&key));
            assert_ne!(cache.peek(&key).map(|new| new.id), Some(old.id), "{key:?} is stale");
        }
    }
}

fn assert_all_capacity_is_usable(world: &World) {
    let cache = world.cache();
    cache.set_capacity(CAPACITY);
    cache.retain(|_, _| false);
    (KEYS..KEYS + CAPACITY).for_each(|id| _ = cache.insert(Token::key(id), Token::value()));
    assert_eq!(cache.len() as u64, CAPACITY);
    cache.insert(Token::key(0), Token::value());
    assert_eq!(cache.weight(), CAPACITY);
    cache.clear();
    assert_eq!(fuse::alive(), [], "tokens outlived `clear`");
}

/// Runs `call`, and says whether it panicked, which it must if and only if the fuse blew.
fn panics(call: impl FnOnce()) -> bool {
    let payload = catch_unwind(AssertUnwindSafe(call)).err();
    let site = payload.map(|payload| *payload.downcast::<Site>().expect("a second panic"));
    assert_eq!(site, fuse::blown(), "the panic did not reach the caller");
    site.is_some()
}

/// Runs the script up to the panic, or else to the drop of the cache, and notes the step it is at.
fn run(setup: Setup, step: &mut &'static str) {
    let world = World::new(setup);
    let interrupted = SCRIPT.iter().any(|&(text, call)| {
        *step = text;
        panics(|| call(&world))
    });
    if interrupted {
        assert_accounts_agree(&world);
        assert_no_load_is_stranded(&world);
        assert_all_capacity_is_usable(&world);
        assert_accounts_agree(&world);
    } else {
        *step = "drop(cache)";
        panics(|| drop(world));
        assert_eq!(fuse::alive(), [], "tokens outlived the cache");
    }
}

/// Returns the kinds of code that panicked.
fn panic_at_every_call(setup: Setup) -> BTreeSet<Site> {
    hang_guard(move || {
        let (mut sites, mut faults) = (BTreeSet::new(), BTreeSet::new());
        for calls in 0.. {
            let mut step = "";
            fuse::arm(calls);
            if let Err(fault) = catch_unwind(AssertUnwindSafe(|| run(setup, &mut step))) {
                let text = fault.downcast_ref::<String>().map(String::as_str);
                let text = text.or(fault.downcast_ref::<&str>().copied());
                let fault = text.and_then(|text| text.lines().next());
                faults.insert(format!("{:?} in {step}: {fault:?}", fuse::blown()));
            }
            let Some(site) = fuse::blown() else { break };
            sites.insert(site);
        }
        assert!(faults.is_empty(), "{faults:#?}");
        sites
    })
}

#[test]
fn one_shard_with_every_feature_survives_each_panic() {
    assert_eq!(panic_at_every_call(EVERYTHING).len(), SITES);
}

#[test]
fn weighted_shards_survive_each_panic() {
    let sites = panic_at_every_call(Setup { shards: 4, spawner: false, ..EVERYTHING });
    assert_eq!(sites.len(), SITES - 1);
}

#[test]
fn unweighted_shards_survive_each_panic() {
    let (policy, weighted, bulk) = (Policy::Lfu, false, false);
    let sites = panic_at_every_call(Setup { shards: 4, policy, weighted, bulk, ..EVERYTHING });
    assert_eq!(sites.len(), SITES - 1);
}

#[test]
fn a_plain_cache_survives_each_panic() {
    let (weighted, listeners, timed) = (false, false, false);
    let sites = panic_at_every_call(Setup { shards: 2, weighted, listeners, timed, ..EVERYTHING });
    assert_eq!(sites.len(), SITES - 5);
}
