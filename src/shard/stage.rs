//! The steps of a [write](super::write) that do not depend on its key and value types.

use super::listeners::{Event, RemovalCause};
use super::locked::Locked;
use super::news;
use super::room::{self, NoRoom};
use super::write::{InsertOutcome, Terms};
use crate::policy::{Admission, Departure};
use crate::raw::{KeyHash, NEVER, SlotId};

/// Expired entries that a write takes out in passing: more than it adds, so they never pile up.
const EXPIRED_PER_WRITE: usize = 4;
/// Smaller caches skip `prefetch_admit`: their entries, some 2 MB at most, stay in a core's own cache.
const PREFETCH_FROM: usize = 1 << 15;

impl Locked<'_, '_> {
    /// Makes room for a new key's entry and gives it to the order. Returns the slot that it is to take.
    pub(super) fn stage_new(mut self, terms: &mut Terms, expiry: u64) -> Result<SlotId, NoRoom> {
        let Terms { hash, weight, .. } = *terms;
        if !self.may_store(weight, expiry) {
            return Err(self.refuse(None));
        }
        if self.writer.len().saturating_mul(self.cx.core.shard_count()) >= PREFETCH_FROM {
            self.order().prefetch_admit(self.writer.entries(), hash);
        }
        let id = self.prefetch_vacancy(expiry);
        if self.is_stale() {
            self.open();
            self.reborrow().expire(EXPIRED_PER_WRITE);
        }
        let admission = terms.admission.unwrap_or_else(|| self.admit(hash, weight));
        if let Err(why) = room::make(&mut self, weight, None, admission) {
            terms.admission = Some(admission);
            return Err(if why == NoRoom::Refused { self.refuse(None) } else { why });
        }
        self.enter(id, weight, admission, expiry);
        self.settle();
        Ok(id)
    }

    /// Like `stage_new`, for an entry that replaces `old`. `old` leaves the order, though readers still
    /// find it. A refusal removes `old`.
    pub(super) fn stage_overwrite(
        mut self,
        old: SlotId,
        weight: u64,
        expiry: u64,
    ) -> Result<SlotId, NoRoom> {
        let id = self.prefetch_vacancy(expiry);
        let is_stale = self.is_stale();
        if is_stale {
            self.open();
        }
        // Withdrawn first, so that `old` is not evicted to make room for its own replacement.
        let (old, earned) = self.withdraw(old);
        if !self.may_store(weight, expiry) {
            return Err(self.refuse(Some(old)));
        }
        if weight > old.weight || old.was_pinned || is_stale {
            self.reborrow().make_room_beside(old, earned, weight)?;
        }
        self.note_retired(old);
        self.cx.in_hand += old.weight;
        self.enter(id, weight, earned.rewritten(), expiry);
        if weight != old.weight || is_stale {
            self.settle();
        }
        Ok(id)
    }

    /// Makes room for an entry of `weight` in the place of `old`, or undoes its withdrawal.
    #[inline(never)]
    fn make_room_beside(
        mut self,
        old: Departure,
        earned: Admission,
        weight: u64,
    ) -> Result<(), NoRoom> {
        if self.is_due() {
            self.reborrow().expire(EXPIRED_PER_WRITE);
        }
        let room = room::make(&mut self, weight, Some(old), earned.rewritten());
        match room {
            Ok(()) => {}
            Err(NoRoom::Refused) => _ = self.refuse(Some(old)),
            Err(NoRoom::NeedsRebalance) => self.reinstate(old, earned),
        }
        room
    }

    /// Returns the slot that the entry is to take, and prefetches it with its links and timer. Stores
    /// wait for their cache lines one after another, whereas prefetches overlap.
    #[inline(always)]
    fn prefetch_vacancy(&self, expiry: u64) -> SlotId {
        let id = self.writer.prefetch_vacancy().expect("a slot was reserved");
        self.order().prefetch_links(id);
        if expiry != NEVER {
            self.writer.prefetch_timer(id);
        }
        id
    }

    fn may_store(&self, weight: u64, expiry: u64) -> bool {
        expiry > self.cx.now && weight <= self.cx.core.shared.budget.capacity()
    }

    /// Whether a write must call `open` first. If not, this thread's buffered hits can wait for a
    /// batch, as the evictor also sees them in each entry's `uses`.
    fn is_stale(&self) -> bool {
        self.cx.core.shared.is_exact || self.is_due() || self.order().view.is_behind()
    }

    /// Takes `weight` from `in_hand`, and adds the entry to the order and the timers. This comes before
    /// readers can find the entry, so that none of their hits is lost.
    #[inline(always)]
    fn enter(&mut self, id: SlotId, weight: u64, admission: Admission, expiry: u64) {
        self.cx.in_hand -= weight;
        let (entries, state) = self.writer.split();
        state.order.insert(entries, id, weight, admission);
        self.schedule(id, expiry);
    }

    #[inline(always)]
    fn settle(&mut self) {
        // `in_hand` is counted in the budget's `used`, so the sum does not overflow.
        let free = self.cx.core.shared.budget.free() + self.cx.in_hand;
        let (entries, state) = self.writer.split();
        state.order.settle(entries, free);
    }

    /// Accounts for a staged entry that has been linked.
    #[inline]
    pub(super) fn commit(&mut self, id: SlotId, outcome: InsertOutcome) {
        let (core, index) = (self.cx.core, self.writer.index());
        if outcome == InsertOutcome::Replaced {
            self.announce_departure(RemovalCause::Replaced);
        }
        self.cx.local.counters.inserts.bump();
        if core.shared.has_insert_listener {
            let hold = core.hold(self.writer.reborrow(), id);
            self.cx.notify_later(hold, Event::Inserted, index, None);
        }
    }

    /// Undoes `stage_overwrite` for an entry that could not be linked, as the old one expired first.
    #[cold]
    pub(super) fn unstage(mut self, id: SlotId, old: SlotId) {
        self.cx.in_hand += self.withdraw(id).0.weight;
        self.cx.local.counters.expirations.bump();
        self.writer.unlink(self.writer.entries().header(old).hash(), old);
        self.announce_departure(RemovalCause::Expired);
    }

    /// Notes a request for a key that has no entry, and says how the policy will take it.
    #[inline]
    fn admit(&mut self, hash: KeyHash, weight: u64) -> Admission {
        let (entries, state) = self.writer.split();
        let admission = state.order.admit(entries, hash, weight);
        if admission.ghost.is_some() {
            self.cx.local.counters.ghost_hits.bump();
            news::share_if_any(self.cx.core, self.writer.reborrow());
        }
        admission
    }

    #[cold]
    fn refuse(mut self, old: Option<Departure>) -> NoRoom {
        old.into_iter().for_each(|old| self.reborrow().unlink(old, RemovalCause::Replaced));
        self.cx.local.counters.refusals.bump();
        NoRoom::Refused
    }

    /// Undoes `withdraw`.
    #[cold]
    fn reinstate(mut self, entry: Departure, earned: Admission) {
        let (entries, state) = self.writer.split();
        if entry.was_pinned {
            state.order.insert_pinned(entries, entry, earned);
        } else {
            state.order.insert(entries, entry.id, entry.weight, earned);
        }
        let deadlines = entries.timer(entry.id).and_then(|timer| timer.deadlines());
        // An entry that a reader has just seen expire is due at the first moment that there is.
        self.schedule(entry.id, deadlines.map_or(NEVER, |deadlines| deadlines.expiry.max(1)));
    }
}
