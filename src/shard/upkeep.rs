//! Operations on the whole cache, done a shard at a time.

use super::call::{Call, call, call_at};
use super::context::Urgency;
use super::listeners::RemovalCause;
use super::locked::Locked;
use super::room;
use super::shards::Shards;
use crate::policy::ShardState;
use crate::unwind::FirstPanic;

/// The timers that upkeep looks at, and the entries that it expires, under one hold of a lock.
const TIMERS_PER_HOLD: u32 = 256;

/// Calls `f` on each shard in turn, and runs the deferred work after each.
pub(super) fn for_each_shard<K, V>(shards: &Shards<K, V>, f: &mut dyn FnMut(&mut Locked<'_, '_>)) {
    (0..shards.count())
        .for_each(|index| call(shards, |call| Locked::with(&mut call.cx, index, &mut *f)));
}

/// Makes a call of `step` on each of `count` shards until it returns false. A panic in a listener, a
/// drop or the clock must not leave the job half done, and so waits in `panics`.
fn repeat<K, V>(
    shards: &Shards<K, V>,
    count: usize,
    panics: &mut FirstPanic,
    step: &dyn Fn(&mut Call<'_, K, V>, usize) -> bool,
) {
    for index in 0..count {
        let mut more = true;
        while std::mem::take(&mut more) {
            let mut now = 0;
            panics.catch(|| now = shards.expiry.now_if_started());
            panics.catch(|| call_at(shards, now, |call| more = step(call, index)));
        }
    }
}

pub(crate) fn clear<K, V>(shards: &Shards<K, V>) {
    let mut panics = FirstPanic::default();
    repeat(shards, shards.count(), &mut panics, &|Call { cx, leftovers, .. }, index| {
        cx.hurry(Urgency::Upkeep);
        let mut guard = shards.store.guard(index);
        if let Some(loads) = guard.extra_if_any() {
            leftovers.add_loads(cx, loads.invalidate_all());
        }
        clear_shard(Locked::new(cx, guard.writer()));
        false
    });
    panics.resume();
}

fn clear_shard(mut shard: Locked<'_, '_>) {
    let places = shard.writer.state().order.places(shard.writer.entries());
    for id in places.map(|place| place.id).collect::<Vec<_>>() {
        let cause =
            if shard.has_expired(id) { RemovalCause::Expired } else { RemovalCause::Cleared };
        shard.remove(id, cause);
    }
    shard.writer.state_mut().order.forget(&shard.cx.core.shared.balance);
    shard.synchronise(false);
    shard.sweep_soon();
    shard.close(shard.cx.core.needs_drop());
}

pub(crate) fn run_pending_tasks<K, V>(shards: &Shards<K, V>) {
    let mut panics = FirstPanic::default();
    repeat(shards, shards.count(), &mut panics, &|Call { cx, leftovers, .. }, index| {
        cx.hurry(Urgency::Upkeep);
        let mut guard = shards.store.guard(index);
        if let Some(loads) = guard.extra_if_any() {
            leftovers.add_loads(cx, loads.forget(cx.now, usize::MAX));
        }
        tidy(Locked::new(cx, guard.writer()))
    });
    panics.resume();
}

/// Returns whether there is more to do.
fn tidy(mut shard: Locked<'_, '_>) -> bool {
    shard.open();
    replay_all(&mut shard);
    shard.sweep_soon();
    shard.cx.timer_effort = TIMERS_PER_HOLD;
    shard.reborrow().expire(TIMERS_PER_HOLD);
    shard.publish_due();
    shard.close(shard.cx.core.needs_drop());
    shard.is_due()
}

/// Replays every thread's hits.
pub(super) fn replay_all(shard: &mut Locked<'_, '_>) {
    let index = shard.writer.index();
    let (entries, state) = shard.writer.split();
    for local in shard.cx.core.records.locals() {
        state.order.replay(entries, local.buffers[index].take_new());
    }
}

pub(crate) fn set_capacity<K, V>(shards: &Shards<K, V>, capacity: u64) {
    shards.store.shared.budget.set_capacity(capacity);
    // Waits for the writes that are still going by the old capacity.
    (0..shards.count()).for_each(|index| drop(shards.store.lock(index)));
    let mut panics = FirstPanic::default();
    repeat(shards, 1, &mut panics, &|call, index| {
        let _rebalancing = shards.store.shared.budget.lock_rebalance();
        Locked::with(&mut call.cx, index, shed_excess)
    });
    repeat(shards, shards.count(), &mut panics, &|call, index| {
        call.cx.hurry(Urgency::Upkeep);
        Locked::with(&mut call.cx, index, fit);
        false
    });
    panics.resume();
}

/// Takes a step towards a capacity that was lowered. False once it is met.
///
/// The steps are short so that listeners, drops and other writers get in between.
fn shed_excess(shard: &mut Locked<'_, '_>) -> bool {
    let budget = &shard.cx.core.shared.budget;
    let used = budget.used();
    let excess = used.saturating_sub(budget.capacity());
    shard.cx.timer_effort = u32::MAX;
    room::shed(shard, excess.min(used / 64 + 64));
    excess != 0
}

/// Brings what the policy has learnt within the capacity.
fn fit(shard: &mut Locked<'_, '_>) {
    shard.synchronise(false);
    shard.trim_order();
    shard.sweep_soon();
}

pub(crate) fn states<K, V>(shards: &Shards<K, V>) -> Vec<ShardState> {
    // Every shard gives its news before any is read, or reading one would change the others' targets.
    for_each_shard(shards, &mut |shard| {
        replay_all(shard);
        shard.synchronise(true);
    });
    let mut states = Vec::with_capacity(shards.count());
    for_each_shard(shards, &mut |shard| {
        shard.synchronise(true);
        states.push(shard.writer.state().order.state());
    });
    states
}

/// ARC's target for T1, as a share of the cache.
#[cfg(feature = "snapshot")]
pub(crate) fn target_share<K, V>(shards: &Shards<K, V>) -> f64 {
    let target: f64 = states(shards).iter().map(|state| state.target).sum();
    (target / shards.capacity().max(1) as f64).min(1.0)
}

#[cfg(feature = "snapshot")]
pub(crate) fn set_target_share<K, V>(shards: &Shards<K, V>, share: f64) {
    let target = share * shards.capacity() as f64;
    for_each_shard(shards, &mut |shard| {
        shard.writer.state_mut().order.set_target(&shards.store.shared.balance, target);
        shard.synchronise(true);
    });
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ShardedArc;

    #[test]
    fn an_empty_shard_waits_for_its_stragglers_before_it_shrinks_again() {
        let cache = ShardedArc::builder(10_000).shards(1).build();
        (0..10_000).for_each(|key| _ = cache.insert(key, ()));
        let would_shrink = cache.read(&9_999, |()| {
            cache.clear();
            cache.shards.store.lock(0).writer().can_shrink()
        });
        assert_eq!(would_shrink, Some(false));
    }

    #[test]
    fn a_few_entries_that_come_and_go_beside_a_straggler_start_no_shrink() {
        let cache = ShardedArc::builder(100_000).shards(1).build();
        (0..100_000).for_each(|key| _ = cache.insert(key, ()));
        cache.retain(|&key, ()| key == 99_999);
        cache.run_pending_tasks();
        let would_shrink_after = |visitors| {
            (0..visitors).for_each(|key| _ = cache.insert(key, ()));
            call(&cache.shards, |call| {
                let mut guard = cache.shards.store.lock(0);
                let mut shard = Locked::new(&mut call.cx, guard.writer());
                for _ in 0..visitors {
                    let newest =
                        shard.writer.state().order.places(shard.writer.entries()).next_back();
                    shard.remove(newest.unwrap().id, RemovalCause::Removed);
                }
                shard.writer.can_shrink()
            })
        };
        assert!(!would_shrink_after(3));
        assert!(would_shrink_after(100));
    }

    #[test]
    fn reading_the_states_of_an_idle_cache_twice_gives_the_same() {
        for _ in 0..50 {
            let cache = ShardedArc::builder(400).shards(4).weigher(|_, _| 2).build();
            for request in 0..2_000_u64 {
                let key = request.wrapping_mul(0x9e37_79b9_7f4a_7c15) % (request % 997 + 1);
                cache.get_or_insert_with(&key, || ());
            }
            assert_eq!(cache.shard_states(), cache.shard_states());
        }
    }
}
