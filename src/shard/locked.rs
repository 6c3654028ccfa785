//! A shard while a call holds its lock: removing entries, and updating shared state before the unlock.

use std::mem;

use super::context::Context;
use super::listeners::{Event, RemovalCause};
use super::state::Writer;
use super::{news, reclaim};
use crate::policy::{Admission, Departure, Order, Search, Victim};
use crate::raw::{KeyHash, NEVER, SlotId};

/// Whoever changes a shard through this must [`close`](Self::close) it. No users' code may run in
/// between, as a panic would skip that.
///
/// It is two pointers. Methods that a write seldom calls take it by value, so that the write can
/// keep it in registers.
pub(super) struct Locked<'c, 'a> {
    pub(super) cx: &'c mut Context<'a>,
    pub(super) writer: Writer<'c>,
}

impl<'c, 'a> Locked<'c, 'a> {
    pub(super) fn new(cx: &'c mut Context<'a>, writer: Writer<'c>) -> Self {
        Self { cx, writer }
    }

    pub(super) fn reborrow(&mut self) -> Locked<'_, 'a> {
        Locked { cx: self.cx, writer: self.writer.reborrow() }
    }

    pub(super) fn order(&self) -> &Order {
        &self.writer.state().order
    }

    pub(super) fn order_mut(&mut self) -> &mut Order {
        &mut self.writer.state_mut().order
    }

    /// Locks a shard, and opens and closes it around `f`.
    pub(super) fn with<R>(
        cx: &mut Context<'a>,
        index: usize,
        f: impl FnOnce(&mut Locked<'_, 'a>) -> R,
    ) -> R {
        let mut guard = cx.core.lock(index);
        let mut shard = Locked::new(cx, guard.writer());
        shard.open();
        let result = f(&mut shard);
        shard.close();
        result
    }

    /// Like `with`, for a second shard, but the call keeps `in_hand`. `None` if that shard is busy and
    /// this call, lacking the rebalance lock, may not wait for it.
    pub(super) fn visit<R>(
        &mut self,
        index: usize,
        f: impl FnOnce(&mut Locked<'_, 'a>) -> R,
    ) -> Option<R> {
        let (core, may_wait) = (self.cx.core, self.cx.rebalancing.is_some());
        let mut guard = if may_wait { core.lock(index) } else { core.try_lock(index)? };
        let mut other = Locked::new(self.cx, guard.writer());
        other.open();
        let result = f(&mut other);
        other.publish();
        Some(result)
    }

    /// Refreshes a stale `View` and replays this thread's hits, so that both count before what follows.
    pub(super) fn open(&mut self) {
        news::catch_up(self.cx.core, self.writer.reborrow(), self.cx.local);
    }

    /// Returns `in_hand` to the budget, publishes the shard's changes, and queues a sweep if one is due.
    #[inline]
    pub(super) fn close(&mut self) {
        if self.cx.in_hand != 0 {
            self.cx.core.shared.budget.give_back(mem::take(&mut self.cx.in_hand));
        }
        self.publish();
    }

    #[inline]
    fn publish(&mut self) {
        // Without weights, the budget counts the entries.
        if self.cx.core.shared.is_weighted {
            self.cx.core.publish_len(&self.writer);
        }
        if self.order().view.has_news() {
            news::share_after_write(self.cx.core, self.writer.reborrow());
        }
        if reclaim::is_due(self.cx, &self.writer) {
            self.sweep_soon();
        }
    }

    /// `is_home` says that the shard is making room for its own keys.
    pub(super) fn synchronise(&mut self, is_home: bool) {
        news::synchronise(self.cx.core, self.writer.reborrow(), is_home);
    }

    /// Whether the entry has expired at `cx.now`. If that is zero, the call began before the first
    /// insert with a deadline ended, and sees only an expiry that another thread has marked.
    pub(super) fn has_expired(&self, id: SlotId) -> bool {
        self.writer.entries().has_expired(id, self.cx.now)
    }

    /// Sets the entry's timer to `expiry`, or cancels it if that is `NEVER`.
    #[inline]
    pub(super) fn schedule(&mut self, id: SlotId, expiry: u64) {
        if expiry == NEVER {
            self.writer.state_mut().timers.cancel(id);
        } else if self.writer.state_mut().timers.schedule(id, expiry) {
            self.reborrow().lower_due();
        }
    }

    #[cold]
    fn lower_due(self) {
        let (due, index) = (&self.cx.core.shared.due, self.writer.index());
        if self.cx.core.shard_count() > 1 && self.writer.state().timers.due() < due.get(index) {
            due.set(index, self.writer.state().timers.due());
        }
    }

    /// Stores the time of this shard's next timer in `Shared::due`, for the other shards to read.
    pub(super) fn publish_due(&mut self) {
        let (due, index) = (&self.cx.core.shared.due, self.writer.index());
        if self.cx.core.shard_count() > 1 {
            due.set(index, self.writer.state().timers.due());
            due.repair(index);
        }
    }

    /// Takes an entry out of the `Order`, and so out of reach of eviction and expiry, though readers
    /// still find it. Also returns the `Admission` that its key has earned.
    #[inline(always)]
    pub(super) fn withdraw(&mut self, id: SlotId) -> (Departure, Admission) {
        let (entries, state) = self.writer.split();
        state.order.remove(entries, id)
    }

    /// Takes out an entry that the policy did not choose.
    pub(super) fn remove(mut self, id: SlotId, cause: RemovalCause) {
        let (entry, _) = self.withdraw(id);
        self.unlink(entry, cause);
    }

    /// Takes an entry that was withdrawn out of the index too.
    pub(super) fn unlink(mut self, entry: Departure, cause: RemovalCause) {
        if cause == RemovalCause::Expired {
            self.cx.local.counters.expirations.bump();
        }
        self.order_mut().view.add_work(entry.weight);
        self.retire(entry, self.writer.entries().header(entry.id).hash(), cause);
    }

    /// Evicts an entry, and returns its weight, unless the shard has none that the search accepts.
    #[inline(always)]
    pub(super) fn evict(&mut self, search: &mut Search) -> Option<u64> {
        let (entries, state) = self.writer.split();
        let Victim { id, hash, weight } = state.order.evict(entries, search)?;
        let victim = Departure { id, weight, was_pinned: false };
        // The search for expired entries may have given up before it came to this one.
        if self.is_due() && self.has_expired(victim.id) {
            self.reborrow().unlink(victim, RemovalCause::Expired);
        } else {
            self.cx.local.counters.evictions.bump();
            self.cx.local.counters.evicted_weight.add(victim.weight);
            self.retire(victim, hash, RemovalCause::Evicted);
        }
        Some(victim.weight)
    }

    /// Whether an entry here may have expired.
    pub(super) fn is_due(&self) -> bool {
        self.writer.state().timers.due() <= self.cx.now
    }

    /// Takes out up to `most` expired entries, stopping early if `timer_effort` runs out. Returns
    /// whether it took any.
    pub(super) fn expire(mut self, most: usize) -> bool {
        let expire_one = |_: &usize| {
            let (now, (entries, state)) = (self.cx.now, self.writer.split());
            let timer = |id| state.order.contains(id).then(|| entries.timer_words(id)).flatten();
            let expiry_of = |id| timer(id).map_or(Some(NEVER), |timer| timer.expiry_after(now));
            let expired = state.timers.pop(now, &mut self.cx.timer_effort, expiry_of);
            expired.inspect(|&id| self.reborrow().remove(id, RemovalCause::Expired)).is_some()
        };
        (0..most).take_while(expire_one).count() != 0
    }

    #[inline(always)]
    fn retire(&mut self, entry: Departure, hash: KeyHash, cause: RemovalCause) {
        self.writer.unlink(hash, entry.id);
        self.cx.in_hand += entry.weight;
        self.cx.allowance = self.cx.allowance.saturating_sub(1);
        self.note_retired(entry);
        self.announce_departure(cause);
    }

    /// Accounts for an entry that is retired under this hold of the lock.
    #[inline]
    pub(super) fn note_retired(&mut self, entry: Departure) {
        let state = self.writer.state_mut();
        state.retired_weight = state.retired_weight.wrapping_add(entry.weight);
        if entry.was_pinned {
            self.cx.core.shared.budget.remove_pinned(entry.weight);
        }
    }

    /// Queues a `Notice` for the entry that has just been retired, if `holds_departures` is set.
    #[inline(always)]
    pub(super) fn announce_departure(&mut self, cause: RemovalCause) {
        if self.cx.holds_departures {
            let (core, index) = (self.cx.core, self.writer.index());
            let place = core.shared.reserve_removal.as_ref().and_then(|reserve| reserve());
            let hold = core.hold_retired(self.writer.reborrow());
            self.cx.notify_later(hold, Event::Left(cause), index, place);
        }
    }

    /// Fits the policy's target and ghosts to the present capacity and entries, and synchronises.
    pub(super) fn fit_order(&mut self) {
        let (budget, (entries, state)) = (&self.cx.core.shared.budget, self.writer.split());
        state.order.fit(entries, budget.capacity(), budget.free());
        self.synchronise(false);
    }

    /// Has the shard swept before the call returns.
    pub(super) fn sweep_soon(&mut self) {
        self.cx.sweep_later(self.writer.index());
    }
}
