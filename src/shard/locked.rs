//! A shard while a call holds its lock: entries leaving, and the accounts settled before the unlock.

use std::mem;
use std::sync::atomic::Ordering::Relaxed;

use super::context::Context;
use super::listeners::{Event, RemovalCause};
use super::reclaim;
use super::state::Writer;
use crate::policy::{Admission, Search, Victim};
use crate::raw::{KeyHash, NEVER, SlotId};

/// The shards that one write visits at most to forget their ghosts.
const GHOST_VISITS: usize = 4;

/// Whoever changes a shard through this must [`close`](Self::close) it. No users' code may run in
/// between, as a panic would skip that.
///
/// It is two pointers, and methods that are out of line take it by value, so that the write path
/// keeps it in registers.
pub(super) struct Locked<'c, 'a> {
    pub(super) cx: &'c mut Context<'a>,
    pub(super) writer: Writer<'c>,
}

impl<'c, 'a> Locked<'c, 'a> {
    #[inline]
    pub(super) fn new(cx: &'c mut Context<'a>, writer: Writer<'c>) -> Self {
        Self { cx, writer }
    }

    #[inline]
    pub(super) fn reborrow(&mut self) -> Locked<'_, 'a> {
        Locked { cx: self.cx, writer: self.writer.reborrow() }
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
        shard.close(shard.cx.core.needs_drop());
        result
    }

    /// Likewise for a second shard, which passes on the weight in hand. `None` if it is busy and
    /// this call, lacking the rebalance lock, may not wait for it.
    pub(super) fn visit<R>(
        &mut self,
        index: usize,
        may_wait: bool,
        f: impl FnOnce(&mut Locked<'_, 'a>) -> R,
    ) -> Option<R> {
        let core = self.cx.core;
        let mut guard = if may_wait { core.lock(index) } else { core.try_lock(index)? };
        let mut other = Locked::new(self.cx, guard.writer());
        other.open();
        let result = f(&mut other);
        other.publish(core.needs_drop());
        Some(result)
    }

    /// Replays this thread's hits, so that they count before what follows.
    pub(super) fn open(&mut self) {
        self.cx.core.shared.catch_up(self.writer.reborrow(), self.cx.local);
    }

    /// Settles with the budget and the other shards.
    #[inline(always)]
    pub(super) fn close(&mut self, needs_drop: bool) {
        if self.cx.in_hand != 0 {
            self.cx.core.shared.budget.give_back(mem::take(&mut self.cx.in_hand));
        }
        self.publish(needs_drop);
    }

    #[inline(always)]
    fn publish(&mut self, needs_drop: bool) {
        if self.writer.state().order.has_news() {
            self.reborrow().publish_news();
        }
        if reclaim::is_due(&self.writer, needs_drop) {
            self.sweep_soon();
        }
    }

    /// Keeps the cache's length right, where the budget does not count the entries.
    #[inline(always)]
    pub(super) fn publish_len(&self) {
        if self.cx.core.shared.is_weighted {
            self.cx.core.publish_len(&self.writer);
        }
    }

    #[inline]
    pub(super) fn synchronise(&mut self, is_home: bool) {
        self.cx.core.shared.synchronise(self.writer.reborrow(), is_home);
    }

    #[inline]
    pub(super) fn is_worth_prefetching(&self) -> bool {
        self.writer.state().order.is_worth_prefetching()
    }

    /// Starts to fetch what a write of `hash` will touch. That is a score of scattered lines, and its
    /// steps are too long for the processor to overlap their misses by itself.
    #[inline(never)]
    pub(super) fn prefetch_write(self, hash: KeyHash) {
        let (entries, state) = (self.writer.entries(), self.writer.state());
        let Some(id) = self.writer.next_vacancy() else { return };
        state.order.prefetch_write(entries, hash, id);
        entries.prefetch(id);
        if let Some(timer) = entries.timer_words(id) {
            timer.prefetch();
            state.timers.prefetch(id);
        }
    }

    #[inline(never)]
    pub(super) fn prefetch_victims(self) {
        self.writer.state().order.prefetch_victims(self.writer.entries());
    }

    /// Notes a request for a key that has no entry, and says how the policy will take it.
    #[inline(always)]
    pub(super) fn admit(&mut self, hash: KeyHash, weight: u64) -> Admission {
        let admission = self.writer.state_mut().order.admit(hash, weight);
        if admission.was_ghost {
            self.cx.local.counters.ghost_hits.bump();
            if self.writer.state().order.has_news() {
                self.synchronise(true);
            }
        }
        admission
    }

    /// For an entry that has a timer. A call without the time began before the first timed insert
    /// ended, and finds nothing expired by itself.
    #[inline(always)]
    pub(super) fn has_timed_out(&self, id: SlotId) -> bool {
        let timer = self.writer.entries().timer_words(id);
        timer.is_some_and(|timer| timer.expiry_after(self.cx.now).is_none())
    }

    pub(super) fn has_expired(&self, id: SlotId) -> bool {
        self.writer.entries().timer(id).is_some() && self.has_timed_out(id)
    }

    /// Has a linked entry taken out at `expiry`.
    #[inline(always)]
    pub(super) fn schedule(&mut self, id: SlotId, expiry: u64) {
        if expiry != NEVER && self.writer.state_mut().timers.schedule(id, expiry) {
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

    /// Tells the other shards exactly when this one is next due.
    pub(super) fn publish_due(&mut self) {
        let (due, index) = (&self.cx.core.shared.due, self.writer.index());
        if self.cx.core.shard_count() > 1 {
            due.set(index, self.writer.state().timers.due());
            due.repair(index);
        }
    }

    /// Takes an entry out of the order and the timers, though readers still find it. Also says how
    /// to put it back.
    pub(super) fn withdraw(&mut self, id: SlotId) -> (Victim, Admission) {
        let (entries, state) = self.writer.split();
        let (header, weight) = (entries.header(id), state.order.weight_of(id));
        state.timers.cancel(id);
        let admission = state.order.remove(entries, id, header.uses.load(Relaxed), weight);
        (Victim { id, hash: header.hash(), weight }, admission)
    }

    /// Undoes `withdraw`.
    pub(super) fn reinstate(&mut self, Victim { id, weight, .. }: Victim, admission: Admission) {
        let (entries, state) = self.writer.split();
        state.order.insert(entries, (id, entries.header(id)), weight, admission);
        let deadlines = entries.timer(id).and_then(|timer| timer.deadlines());
        // An entry that a reader has just seen expire is due at the first moment that there is.
        self.schedule(id, deadlines.map_or(NEVER, |deadlines| deadlines.expiry.max(1)));
    }

    /// Takes out an entry that the policy did not choose.
    #[inline]
    pub(super) fn remove(&mut self, id: SlotId, cause: RemovalCause) {
        let (entry, _) = self.reborrow().withdraw(id);
        self.reborrow().unlink(entry, cause);
    }

    /// Takes an entry that has left the order out of the index too.
    #[inline(never)]
    pub(super) fn unlink(mut self, entry: Victim, cause: RemovalCause) {
        if cause == RemovalCause::Expired {
            self.cx.local.counters.expirations.bump();
        }
        self.writer.state_mut().order.note_departure(entry.weight);
        self.retire(entry, cause);
        self.publish_len();
    }

    /// Evicts the shard's first candidate. False if that calls for a search.
    #[inline(always)]
    pub(super) fn evict_first(&mut self, admission: Admission) -> bool {
        let (entries, state) = self.writer.split();
        state
            .order
            .evict_first(entries, admission)
            .map(|victim| self.finish_eviction(victim))
            .is_some()
    }

    /// Evicts an entry, and returns its weight, unless the shard has none that the search accepts.
    #[inline(never)]
    pub(super) fn evict(&mut self, search: &mut Search) -> Option<u64> {
        let (entries, state) = self.writer.split();
        let victim = state.order.evict(entries, search)?;
        self.finish_eviction(victim);
        self.publish_len();
        Some(victim.weight)
    }

    #[inline(always)]
    fn finish_eviction(&mut self, victim: Victim) {
        self.writer.state_mut().timers.cancel(victim.id);
        self.cx.local.counters.evictions.bump();
        self.cx.local.counters.evicted_weight.add(victim.weight);
        self.retire(victim, RemovalCause::Evicted);
    }

    /// Whether an entry here may have expired.
    #[inline]
    pub(super) fn is_due(&self) -> bool {
        self.writer.state().timers.due() <= self.cx.now
    }

    /// Takes out up to `most` entries that have expired, as far as the call's effort goes. Returns
    /// whether there were any.
    #[inline(never)]
    pub(super) fn expire(mut self, most: u32) -> bool {
        let expire_one = |_: &u32| {
            let (now, (entries, state)) = (self.cx.now, self.writer.split());
            let expiry_of = |id| entries.timer_words(id)?.expiry_after(now);
            let expired = state.timers.pop(now, &mut self.cx.timer_effort, expiry_of);
            expired.inspect(|&id| self.remove(id, RemovalCause::Expired)).is_some()
        };
        (0..most).take_while(expire_one).count() != 0
    }

    #[inline(always)]
    fn retire(&mut self, Victim { id, hash, weight }: Victim, cause: RemovalCause) {
        self.writer.unlink(hash, id);
        self.cx.in_hand += weight;
        self.note_retired(weight, cause);
    }

    /// Accounts for the entry that has just been retired.
    #[inline(always)]
    pub(super) fn note_retired(&mut self, weight: u64, cause: RemovalCause) {
        let state = self.writer.state_mut();
        state.retired_weight = state.retired_weight.wrapping_add(weight);
        if self.cx.holds_departures {
            self.reborrow().announce_departure(cause);
        }
    }

    #[inline(never)]
    fn announce_departure(self, cause: RemovalCause) {
        let (core, index) = (self.cx.core, self.writer.index());
        let place = core.shared.reserve_removal.as_ref().and_then(|reserve| reserve());
        self.cx.notify_later(core.hold_retired(self.writer), Event::Left(cause), index, place);
    }

    #[inline(never)]
    pub(super) fn announce_insert(self, id: SlotId) {
        let index = self.writer.index();
        self.cx.notify_later(self.cx.core.hold(self.writer, id), Event::Inserted, index, None);
    }

    /// Brings what the policy has learnt within the shard's present size, and tells the others.
    pub(super) fn trim_order(&mut self) {
        let budget = &self.cx.core.shared.budget;
        self.writer.state_mut().order.fit(budget.capacity(), budget.free());
        self.synchronise(false);
    }

    /// Has the shard swept before the call returns.
    #[inline]
    pub(super) fn sweep_soon(&mut self) {
        self.cx.sweep_later(self.writer.index());
    }

    /// Synchronises, and forgets the oldest ghosts of the cache if it has too many. A shard keeps
    /// more than its part of them while they are young, and may not be written again for long.
    #[inline(never)]
    fn publish_news(mut self) {
        let (shared, home) = (&self.cx.core.shared, self.writer.index());
        self.writer.state_mut().order.shrink_ghosts();
        self.synchronise(true);
        for _ in 0..if shared.is_weighted { GHOST_VISITS } else { 0 } {
            let Some(side) = self.writer.state().order.side_with_excess_ghosts() else { return };
            let Some(index) = shared.balance.oldest_ghost(side) else { return };
            let shed = |mut writer: Writer<'_>| {
                shared.synchronise(writer.reborrow(), false);
                writer.state_mut().order.shed_ghosts(side);
                writer.state_mut().order.shrink_ghosts();
                shared.synchronise(writer, false);
            };
            if index == home {
                shed(self.writer.reborrow());
            } else if let Some(mut other) = self.cx.core.try_lock(index) {
                shed(other.writer());
            }
            shared.balance.repair(index);
            self.synchronise(true);
        }
    }
}
