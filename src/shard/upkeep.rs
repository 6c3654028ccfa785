//! Operations on the whole cache, done a shard at a time.

use super::call::{Call, call, call_at};
use super::context::Urgency;
use super::listeners::RemovalCause;
use super::locked::Locked;
use super::room;
use super::shards::Shards;
use super::walk::ShardWalk;
use crate::policy::ShardState;
use crate::unwind::FirstPanic;

/// The entries that a bulk removal takes out in one step. Listeners, drops and other writers get in
/// between the steps.
const STEP: usize = 256;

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
    step: &mut dyn FnMut(&mut Call<'_, K, V>, usize) -> bool,
) {
    for index in 0..count {
        let mut more = true;
        while std::mem::take(&mut more) {
            let allowance = shards.listeners.pace.as_ref().map_or(STEP, |pace| pace(STEP));
            let mut now = 0;
            panics.catch(|| now = shards.expiry.now_if_started());
            panics.catch(|| {
                call_at(shards, now, |call| {
                    call.cx.allowance = allowance;
                    more = step(call, index);
                });
            });
        }
    }
}

pub(crate) fn clear<K, V>(shards: &Shards<K, V>) {
    let (mut panics, mut walk) = (FirstPanic::default(), ShardWalk::default());
    repeat(shards, shards.count(), &mut panics, &mut |Call { cx, leftovers, .. }, index| {
        cx.hurry(Urgency::Upkeep);
        let mut guard = shards.store.guard(index);
        // A key's loads go in the same step as its entry, so that each key is cleared at one moment.
        let mut rows = guard.extra_if_any().map_or(Vec::new(), |loads| loads.rows());
        rows.retain(|&(hash, _)| !walk.has_passed(hash));
        let has_more = clear_some(Locked::new(cx, guard.writer()), &mut walk);
        for (hash, id) in rows.into_iter().filter(|&(hash, _)| walk.has_passed(hash)) {
            leftovers.add_loads(cx, guard.extra().invalidate(hash, id));
        }
        // The walk starts over for the next shard.
        walk.has_noted_all &= has_more;
        has_more
    });
    panics.resume();
}

/// Returns whether there is more to do. It goes by hash, and so finds a key however it is rewritten
/// between the steps.
fn clear_some(mut shard: Locked<'_, '_>, walk: &mut ShardWalk) -> bool {
    let has_more = loop {
        match walk.noted.last() {
            None if walk.has_noted_all => break false,
            None => walk.note_more(shard.writer.entries()),
            Some(_) if shard.cx.allowance == 0 => break true,
            Some(&hash) => {
                for id in shard.writer.entries().with_hash(hash) {
                    let has_expired = shard.has_expired(id);
                    let cause =
                        if has_expired { RemovalCause::Expired } else { RemovalCause::Cleared };
                    shard.reborrow().remove(id, cause);
                }
                walk.noted.pop();
            }
        }
    };
    if !has_more {
        shard.order_mut().reset();
        shard.synchronise(false);
    }
    shard.sweep_soon();
    shard.close();
    has_more
}

pub(crate) fn run_pending_tasks<K, V>(shards: &Shards<K, V>) {
    let mut panics = FirstPanic::default();
    repeat(shards, shards.count(), &mut panics, &mut |Call { cx, leftovers, .. }, index| {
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
    let allowance = shard.cx.allowance;
    shard.reborrow().expire(allowance);
    shard.publish_due();
    shard.close();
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
    shed_excess(shards, &mut panics);
    repeat(shards, shards.count(), &mut panics, &mut |call, index| {
        call.cx.hurry(Urgency::Upkeep);
        Locked::with(&mut call.cx, index, |shard| {
            shard.synchronise(false);
            shard.fit_order();
            shard.sweep_soon();
        });
        false
    });
    panics.resume();
}

/// Evicts until the cache is within its capacity, or has only pinned entries.
pub(super) fn shed_excess<K, V>(shards: &Shards<K, V>, panics: &mut FirstPanic) {
    repeat(shards, 1, panics, &mut |Call { cx, .. }, index| {
        cx.start_rebalancing();
        Locked::with(cx, index, room::shed);
        cx.rebalancing = None;
        cx.core.shared.budget.excess() != 0
    });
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
        states.push(shard.order().state());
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
        shard.order_mut().set_target(target);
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
                    let newest = shard.order().ranks(shard.writer.entries()).next();
                    shard.reborrow().remove(newest.unwrap().id, RemovalCause::Removed);
                }
                shard.writer.can_shrink()
            })
        };
        assert!(!would_shrink_after(3));
        assert!(would_shrink_after(100));
    }
}
