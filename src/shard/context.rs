//! The part of one call into the cache that does not depend on its key and value types.

use smallvec::SmallVec;

use super::listeners::Event;
use super::state::{Core, Hold, Local};
use crate::sync::MutexGuard;

/// How many timers that turn out not to be due one call may check, in search of expired entries.
const TIMER_EFFORT: u32 = 256;
/// How often one call may evict from its own shard because the shard with a better victim is busy. A
/// light write then never waits for another shard, and a heavy one cannot empty its own.
const SHORTCUTS: u8 = 4;

/// How soon the values that leave during a call must be dropped.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Urgency {
    /// They may wait for a batch.
    Batch,
    /// Before the call returns.
    Removal,
    /// Before the call returns, along with all the values that earlier sweeps found still in use.
    Upkeep,
}

/// An entry that was inserted or has left, kept readable until the listeners have run for it.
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
    /// Whether each entry that leaves gets a `Notice`, which keeps it readable.
    pub(super) holds_departures: bool,
    /// The rebalance lock, with which the call may wait for a second shard.
    pub(super) rebalancing: Option<MutexGuard<'a, ()>>,
    /// `None` until the call defers some work, which most calls never do.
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

    /// Makes the call drop, before it returns, the values that leave from now on. Each is held until
    /// this call sweeps it, or another thread could take it and still be dropping it at the return.
    pub(super) fn hurry(&mut self, urgency: Urgency) {
        if urgency > self.urgency {
            self.urgency = urgency;
        }
        self.holds_departures |= self.core.needs_drop();
    }

    /// Takes the rebalance lock. The caller must hold no other lock, and must clear `rebalancing` after.
    pub(super) fn start_rebalancing(&mut self) {
        self.rebalancing = Some(self.core.shared.budget.lock_rebalance());
    }

    /// Tries to `secure` `weight`. True if that fails and `allowance` permits taking out another entry.
    pub(super) fn wants_more(&mut self, weight: u64) -> bool {
        self.allowance != 0 && !self.secure(weight)
    }

    /// Raises `in_hand` to `weight` from the budget. False, with nothing taken, if too little is free.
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
