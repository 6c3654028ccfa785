//! Finding room: first what is free, then what has expired anywhere, and only then live entries.
//!
//! A write evicts from its own shard if the victim there is nearly the cache's oldest (`View::agrees`),
//! as it almost always is in a large shard. Otherwise it visits the shard that has the oldest.

use super::locked::Locked;
use super::news;
use crate::policy::{Admission, Departure, Part, Search};
use crate::sync;

/// The shards that may be visited in vain for one victim. Each visit corrects what the others knew
/// of that shard, so only a storm of hits or writes can use these up.
const MAX_VISITS: usize = 4096;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum NoRoom {
    /// The entry cannot be stored, whatever is evicted.
    Refused,
    /// The room must come from a shard that is busy, or from a write that is under way. Only the
    /// holder of the rebalance lock may wait for those.
    NeedsRebalance,
}

/// Raises `in_hand` to what an entry of `weight` needs beyond the weight of `old`, which it replaces.
#[inline(always)]
pub(super) fn make(
    shard: &mut Locked<'_, '_>,
    weight: u64,
    old: Option<Departure>,
    admission: Admission,
) -> Result<(), NoRoom> {
    let budget = &shard.cx.core.shared.budget;
    let needed = weight.saturating_sub(old.map_or(0, |old| old.weight));
    let unpinned = old.filter(|old| old.was_pinned).map_or(0, |old| old.weight);
    let mut search = Search::new(admission);
    loop {
        // Read on each pass, as other threads may pin entries that this write was going to evict.
        let pinned = budget.pinned();
        let fits = pinned == 0 || weight <= budget.capacity().saturating_sub(pinned - unpinned);
        if fits && shard.cx.secure(needed) {
            return Ok(());
        }
        if may_have_expired(shard) && take_expired(shard.reborrow(), needed)? {
            continue;
        }
        if !fits {
            return Err(NoRoom::Refused);
        }
        if shard.evict(&mut search).is_none() {
            evict_anywhere(shard.reborrow(), needed, &mut search)?;
            (search.side, search.must_find) = (None, false);
        }
        if shard.cx.in_hand >= needed {
            return Ok(());
        }
    }
}

/// Evicts up to `allowance` entries after the capacity was lowered. The caller holds the rebalance lock.
pub(super) fn shed(shard: &mut Locked<'_, '_>) {
    let (budget, mut search) = (&shard.cx.core.shared.budget, Search::new(Admission::default()));
    shard.cx.timer_effort = u32::MAX;
    // Stop once `search` is spent: the next step starts a new one, which can still spare hot entries.
    while shard.cx.allowance != 0 && !search.is_spent() {
        let excess = budget.excess();
        if shard.cx.in_hand >= excess {
            return;
        }
        if !matches!(take_expired(shard.reborrow(), excess), Ok(true)) {
            search.must_find = false;
            let _ = evict_anywhere(shard.reborrow(), excess, &mut search);
        }
    }
}

fn may_have_expired(shard: &Locked<'_, '_>) -> bool {
    shard.cx.now != 0 && (shard.is_due() || is_due_elsewhere(shard))
}

fn is_due_elsewhere(shard: &Locked<'_, '_>) -> bool {
    shard.cx.core.shared.due.min() <= shard.cx.now.saturating_sub(shard.cx.core.shared.expiry_grace)
}

/// Spends one of the call's `shortcuts`, to evict from its own shard when the better one is busy. Fails
/// if none is left, or if its own shard is too small to have a victim that is nearly as good.
fn take_shortcut(shard: &mut Locked<'_, '_>) -> Result<(), NoRoom> {
    let left = shard.cx.shortcuts.checked_sub(1).filter(|_| news::is_large(&shard.writer));
    shard.cx.shortcuts = left.ok_or(NoRoom::NeedsRebalance)?;
    Ok(())
}

/// Takes out entries that have expired, in any shard. False if it finds none.
#[inline(never)]
fn take_expired(mut shard: Locked<'_, '_>, weight: u64) -> Result<bool, NoRoom> {
    if shard.reborrow().expire(1) {
        return Ok(true);
    }
    while shard.cx.timer_effort != 0 && is_due_elsewhere(&shard) {
        let index = shard.cx.core.shared.due.position_of_min();
        let expire = |other: &mut Locked<'_, '_>| {
            let has_found = other.reborrow().expire(1);
            while has_found && other.cx.wants_more(weight) && other.reborrow().expire(1) {}
            other.publish_due();
            has_found
        };
        if index == shard.writer.index() {
            shard.publish_due();
        } else {
            match shard.visit(index, expire) {
                Some(true) => return Ok(true),
                Some(false) => {}
                None => return take_shortcut(&mut shard).map(|()| false),
            }
        }
        shard.cx.timer_effort = shard.cx.timer_effort.saturating_sub(1);
    }
    Ok(false)
}

/// Evicts what an unsharded cache would, from any shard. Yields if other writes hold all the weight.
#[inline(never)]
fn evict_anywhere(
    mut shard: Locked<'_, '_>,
    weight: u64,
    search: &mut Search,
) -> Result<(), NoRoom> {
    let (budget, home) = (&shard.cx.core.shared.budget, shard.writer.index());
    let shards = shard.cx.core.shard_count();
    // A call that is lowering the capacity has no shard of its own to prefer.
    let is_home = budget.used() <= budget.capacity();
    for _ in 0..MAX_VISITS {
        shard.synchronise(is_home);
        let side = shard.order().side_to_evict();
        search.side = Some(side).filter(|_| shards > 1);
        if evict(shard.reborrow(), search).is_some() {
            return Ok(());
        }
        let Some(index) = shard.order().view.shard_with_oldest(Part::Entries(side)) else { break };
        if index != home {
            match shard.visit(index, |other| donate(other, weight, search)) {
                Some(true) => return Ok(()),
                Some(false) => {}
                None => {
                    take_shortcut(&mut shard)?;
                    break;
                }
            }
        }
        shard.order().view.repair(Part::Entries(side), index);
    }

    // No shard is known to have a better victim, so any will do.
    search.must_find = true;
    if evict(shard.reborrow(), search).is_some() {
        return Ok(());
    }
    if shard.cx.rebalancing.is_none() {
        return Err(NoRoom::NeedsRebalance);
    }
    let mut others = (home + 1..shards).chain(0..home);
    let mut take =
        |other: &mut Locked<'_, '_>| evict(other.reborrow(), search).map(|_| other.fit_order());
    if !others.any(|index| shard.visit(index, &mut take).flatten().is_some()) {
        // No shard has a victim: the remaining weight is `in_hand` in a write that is under way.
        sync::yield_now();
    }
    Ok(())
}

/// Evicts from a shard for as long as it has the cache's best victims. False if it has none.
fn donate(donor: &mut Locked<'_, '_>, weight: u64, search: &mut Search) -> bool {
    let mut has_evicted = false;
    // The first victim comes from the side that the visiting shard chose. Near the target the two
    // shards may choose different sides, and each would then leave the eviction to the other.
    while let Some(evicted) = evict(donor.reborrow(), search) {
        donor.order_mut().view.add_work(evicted);
        has_evicted = true;
        if !donor.cx.wants_more(weight) || donor.order().view.has_news() || search.is_spent() {
            break;
        }
        search.side = Some(donor.order().side_to_evict());
    }
    donor.fit_order();
    has_evicted
}

/// `Locked::evict` out of line, so that the searches across shards share one copy of the policies' code.
#[inline(never)]
fn evict(mut shard: Locked<'_, '_>, search: &mut Search) -> Option<u64> {
    shard.evict(search)
}
