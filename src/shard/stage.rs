//! The steps of a [write](super::write) that do not depend on its key and value types.

use super::listeners::{Event, RemovalCause};
use super::locked::Locked;
use super::news;
use super::room::{self, NoRoom};
use super::write::Terms;
use crate::policy::{Admission, Departure};
use crate::raw::{KeyHash, NEVER, SlotId};

/// Expired entries that a write takes out in passing: more than it adds, so they never pile up.
const EXPIRED_PER_WRITE: usize = 4;

/// An entry that has its room and its place in the order, and is yet to be linked.
pub(super) struct Staged {
    pub(super) id: SlotId,
    /// The key's present entry. It has left the order, though readers still find it.
    old: Option<Departure>,
}

impl Locked<'_, '_> {
    /// Prefetches what `stage` needs first if `hash` turns out to be a new key's.
    #[inline]
    pub(super) fn prefetch_admit(&self, hash: KeyHash) {
        if self.writer.state().is_worth_prefetching {
            self.order().prefetch_admit(hash);
        }
    }

    /// Makes room for an entry that expires at `expiry`, and gives it to the order. The order has it
    /// before readers do, so that none of their hits is lost. A refusal removes `old`.
    pub(super) fn stage(
        mut self,
        old: Option<SlotId>,
        terms: &mut Terms,
        expiry: u64,
    ) -> Result<Staged, NoRoom> {
        let (shared, weight) = (&self.cx.core.shared, terms.weight);
        if expiry <= self.cx.now || weight > shared.budget.capacity() {
            old.into_iter().for_each(|id| self.reborrow().remove(id, RemovalCause::Replaced));
            return Err(self.refuse(None));
        }
        if old.is_none() && self.writer.state().is_worth_prefetching {
            self.order().prefetch_victims(self.writer.entries());
        }
        // Otherwise this thread's hits can wait for a batch, as the evictor sees them on their entries.
        let is_stale = shared.is_exact || self.is_due() || self.order().is_behind();
        if is_stale {
            self.open();
        }

        // The old entry is withdrawn first, so that it is not chosen to make room for its successor.
        let (old, earned) = old.map(|id| self.withdraw(id)).unzip();
        let admission = match earned {
            Some(earned) => earned.rewritten(),
            None => terms.admission.unwrap_or_else(|| self.admit(terms.hash, weight)),
        };
        if self.is_due() {
            self.reborrow().expire(EXPIRED_PER_WRITE);
        }
        match room::make(&mut self, weight, old, admission) {
            Ok(()) => {}
            Err(NoRoom::Refused) => return Err(self.refuse(old)),
            Err(NoRoom::NeedsRebalance) => {
                match old.zip(earned) {
                    Some((old, earned)) => self.reborrow().reinstate(old, earned),
                    None => terms.admission = Some(admission),
                }
                return Err(NoRoom::NeedsRebalance);
            }
        }

        let id = self.writer.next_vacancy().expect("a slot was reserved");
        let freed = old.map_or(0, |old| old.weight);
        self.cx.in_hand = self.cx.in_hand + freed - weight;
        let (entries, state) = self.writer.split();
        state.order.insert(entries, id, weight, admission);
        if weight != freed || is_stale {
            // What is in hand is part of what is used, so this does not overflow.
            state.order.settle(entries, shared.budget.free() + self.cx.in_hand);
        }
        self.schedule(id, expiry);
        Ok(Staged { id, old })
    }

    /// Accounts for a staged entry that has been linked.
    #[inline]
    pub(super) fn commit(&mut self, staged: &Staged) {
        let (core, index) = (self.cx.core, self.writer.index());
        if let Some(old) = staged.old {
            self.note_retired(old, RemovalCause::Replaced);
        }
        self.cx.local.counters.inserts.bump();
        if core.shared.has_insert_listener {
            let hold = core.hold(self.writer.reborrow(), staged.id);
            self.cx.notify_later(hold, Event::Inserted, index, None);
        }
    }

    /// Undoes `stage` for an entry that could not be linked, as the old one expired first.
    #[cold]
    pub(super) fn unstage(mut self, Staged { id, old }: Staged) {
        let old = old.expect("only a replacement can fail");
        self.cx.in_hand = self.cx.in_hand + self.withdraw(id).0.weight - old.weight;
        self.unlink(old, RemovalCause::Expired);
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
