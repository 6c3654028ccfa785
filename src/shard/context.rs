//! The part of one call into the cache that does not depend on its key and value types.

use smallvec::SmallVec;

use super::listeners::Event;
use super::state::{Core, Hold, Local};
use crate::sync::MutexGuard;

/// The timers that one call may look at in vain, in search of entries that have expired.
const TIMER_EFFORT: u32 = 256;
/// How often one call may evict at home because the shard with a better victim is busy. A light
/// write so never waits for another shard, and a heavy one cannot empty its own.
const SHORTCUTS: u8 = 4;

/// How soon the values that leave during a call must be dropped.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Urgency {
    /// They may wait for a batch.
    Batch,
    /// Before the call returns.
    Removal,
    /// Likewise, and so must all that were in use at earlier sweeps, however many.
    Upkeep,
}

/// An entry that came or went, kept readable until the listeners have heard of it.
pub(super) struct Notice<'a> {
    pub(super) entry: Hold<'a>,
    pub(super) event: Event,
    pub(super) shard: u16,
    /// What is reserved for it in the removal channel.
    pub(super) place: Option<u32>,
}

/// What a call is to do once its locks are released.
pub(super) struct Deferred<'a> {
    pub(super) notices: SmallVec<[Notice<'a>; 32]>,
    /// The shards whose retired entries are to be freed.
    pub(super) sweeps: SmallVec<[u16; 32]>,
}

#[repr(C)]
pub(super) struct Context<'a> {
    pub(super) core: &'a Core,
    pub(super) local: &'a Local,
    /// Read before any lock is taken. It is zero if nothing can have expired.
    pub(super) now: u64,
    /// Weight that is taken from the budget and belongs to no entry. It goes back before the call's
    /// last lock is released.
    pub(super) in_hand: u64,
    /// How many more entries the call may take out. Only a step of a bulk removal has a limit.
    pub(super) allowance: usize,
    pub(super) timer_effort: u32,
    pub(super) shortcuts: u8,
    pub(super) urgency: Urgency,
    /// Whether entries that leave get a notice.
    pub(super) holds_departures: bool,
    /// The rebalance lock, with which the call may wait for a second shard.
    pub(super) rebalancing: Option<MutexGuard<'a, ()>>,
    /// Most calls have none.
    pub(super) deferred: Option<Deferred<'a>>,
}

impl<'a> Context<'a> {
    #[inline]
    pub(super) fn new(core: &'a Core, local: &'a Local, now: u64) -> Self {
        Self {
            core,
            local,
            now,
            in_hand: 0,
            allowance: usize::MAX,
            timer_effort: TIMER_EFFORT,
            shortcuts: SHORTCUTS,
            urgency: core.shared.least_urgency,
            holds_departures: core.shared.holds_departures,
            rebalancing: None,
            deferred: None,
        }
    }

    /// Has what leaves from here on dropped before the call returns. It is held until this call
    /// sweeps it, or another thread could take it and still be dropping it then.
    pub(super) fn hurry(&mut self, urgency: Urgency) {
        if urgency > self.urgency {
            self.urgency = urgency;
        }
        self.holds_departures |= self.core.needs_drop();
    }

    /// Takes the rebalance lock. No other may be held, and the caller must give it up.
    pub(super) fn start_rebalancing(&mut self) {
        self.rebalancing = Some(self.core.shared.budget.lock_rebalance());
    }

    /// Whether the call should take out another entry, to bring the weight in hand up to `weight`.
    pub(super) fn wants_more(&mut self, weight: u64) -> bool {
        self.allowance != 0 && !self.secure(weight)
    }

    /// Brings the weight in hand up to `weight`, if that much is free.
    #[inline]
    pub(super) fn secure(&mut self, weight: u64) -> bool {
        if self.in_hand >= weight {
            return true;
        }
        let is_taken = self.core.shared.budget.try_take(weight - self.in_hand);
        if is_taken {
            self.in_hand = weight;
        }
        is_taken
    }

    #[inline]
    pub(super) fn defer(&mut self) -> &mut Deferred<'a> {
        self.deferred
            .get_or_insert_with(|| Deferred { notices: SmallVec::new(), sweeps: SmallVec::new() })
    }

    #[inline]
    pub(super) fn notify_later(
        &mut self,
        entry: Hold<'a>,
        event: Event,
        shard: usize,
        place: Option<u32>,
    ) {
        self.defer().notices.push(Notice { entry, event, shard: shard as u16, place });
    }

    #[inline(never)]
    pub(super) fn sweep_later(&mut self, shard: usize) {
        let sweeps = &mut self.defer().sweeps;
        if !sweeps.contains(&(shard as u16)) {
            sweeps.push(shard as u16);
        }
    }
}
