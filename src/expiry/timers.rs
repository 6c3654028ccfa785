//! Finding the entries of one shard that have expired.
//!
//! Slots are taken in groups of eight, and a tree keeps a time before which nothing in each group
//! expires. Only an earlier deadline lowers that bound. An entry that leaves, or whose deadline a
//! hit puts off, leaves it too early, and it is corrected when the time comes. So a write costs a
//! comparison or two, nothing is ever moved, and the answer is exact to the nanosecond.
//!
//! A slot stays scheduled when its entry leaves, as the next one there is likely to have a deadline
//! too. Most writes then only read this state, so its cache lines stay shared between cores.

use std::cell::Cell;

use crate::min_tree::MinTree;
use crate::raw::{NEVER, SlotId};

const GROUP: usize = u8::BITS as usize;

pub(crate) struct Timers {
    /// The least of `bounds`.
    due: u64,
    /// No group that has a scheduled slot has a later bound. Most deadlines are later still, and so
    /// need no look at their group's.
    latest: u64,
    /// For each group, a bit for each slot that is scheduled.
    scheduled: Box<[u8]>,
    bounds: MinTree<Cell<u64>>,
}

impl Default for Timers {
    fn default() -> Self {
        Self { due: NEVER, latest: 0, scheduled: Box::default(), bounds: MinTree::new(0) }
    }
}

impl Timers {
    /// No entry expires before this.
    #[inline]
    pub(crate) fn due(&self) -> u64 {
        self.due
    }

    /// Also for a new deadline of an id that is scheduled. Returns whether `due` has changed.
    #[inline]
    pub(crate) fn schedule(&mut self, id: SlotId, deadline: u64) -> bool {
        if !self.is_scheduled(id) {
            self.toggle(id);
        } else if deadline >= self.latest {
            return false;
        }
        self.lower_bound(id.index() / GROUP, deadline)
    }

    /// For a slot whose entry has no deadline.
    #[inline]
    pub(crate) fn cancel(&mut self, id: SlotId) {
        if self.is_scheduled(id) {
            self.toggle(id);
        }
    }

    #[inline]
    fn is_scheduled(&self, id: SlotId) -> bool {
        self.scheduled
            .get(id.index() / GROUP)
            .is_some_and(|bits| bits >> (id.index() % GROUP) & 1 == 1)
    }

    #[inline(never)]
    fn toggle(&mut self, id: SlotId) {
        let group = id.index() / GROUP;
        if group >= self.scheduled.len() {
            self.resize(group + group / 4 + 1);
        }
        self.scheduled[group] ^= 1 << (id.index() % GROUP);
    }

    fn lower_bound(&mut self, group: usize, deadline: u64) -> bool {
        let bound = self.bounds.get(group);
        self.latest = self.latest.max(bound.min(deadline));
        deadline < bound && self.set_bound(group, deadline)
    }

    #[inline(never)]
    fn set_bound(&mut self, group: usize, bound: u64) -> bool {
        self.bounds.set(group, bound);
        std::mem::replace(&mut self.due, self.bounds.min()) != self.due
    }

    /// Takes out an id that has expired by `now`.
    ///
    /// `expiry_of` gives the deadline that holds now, `NEVER` if the entry has left, or `None` if it has
    /// expired. A group that is searched in vain costs `effort` one for each timer left in it, and at
    /// least one. The search gives up when that is spent.
    pub(crate) fn pop(
        &mut self,
        now: u64,
        effort: &mut u32,
        expiry_of: impl Fn(SlotId) -> Option<u64>,
    ) -> Option<SlotId> {
        while self.due <= now && *effort != 0 {
            let group = self.bounds.position_of_min();
            let (mut rest, mut bound, mut expired) = (self.scheduled[group], NEVER, None);
            while rest != 0 {
                let id = SlotId::new((group * GROUP) as u32 + rest.trailing_zeros());
                match expiry_of(id) {
                    Some(NEVER) => self.toggle(id),
                    Some(deadline) => bound = bound.min(deadline),
                    None if expired.is_none() => expired = Some(id),
                    // The group is due still, so its bound stands.
                    None => break,
                }
                rest &= rest - 1;
            }
            expired.into_iter().for_each(|id| self.toggle(id));
            if rest == 0 {
                self.set_bound(group, bound);
                if self.scheduled[group] != 0 {
                    self.latest = self.latest.max(bound);
                }
            }
            if expired.is_some() {
                return expired;
            }
            *effort = effort.saturating_sub(self.scheduled[group].count_ones().max(1));
        }
        None
    }

    /// Gives up the room for ids from `limit` up, which are not in use.
    pub(crate) fn shrink_to(&mut self, limit: usize) {
        self.resize(limit.div_ceil(GROUP).min(self.scheduled.len()));
    }

    #[cold]
    fn resize(&mut self, groups: usize) {
        let old = self.scheduled.iter().copied();
        self.scheduled = old.chain(std::iter::repeat(0)).take(groups).collect();
        self.bounds = self.bounds.resized(groups);
        self.due = self.bounds.min();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_come_out_exactly_at_their_deadlines_up_to_the_end_of_time() {
        for origin in [0, 12_345, (1 << 60) - 70, NEVER - (1 << 41)] {
            let deadline = |id: SlotId| origin + 1 + (3_u64 << id.get()) / 2;
            let ids = || (0..40).map(SlotId::new);
            let mut timers = Timers::default();
            ids().rev().for_each(|id| _ = timers.schedule(id, deadline(id)));
            let mut pop =
                |now| timers.pop(now, &mut 100, |id| Some(deadline(id)).filter(|&at| at > now));
            for id in ids() {
                assert_eq!(pop(deadline(id) - 1), None);
                assert_eq!(pop(deadline(id)), Some(id));
            }
            assert_eq!(pop(NEVER - 1), None);
        }
    }

    #[test]
    fn no_search_looks_at_more_than_a_few_hundred_timers() {
        let (mut timers, looked_at) = (Timers::default(), Cell::new(0));
        let (hours, jump) = (2 * 3_600_000_000_000, 1 << 42);
        (0..1_000_000).for_each(|id| _ = timers.schedule(SlotId::new(id), hours + u64::from(id)));
        let mut pop = |now, expiry| {
            let id = timers.pop(now, &mut 256, |_| (looked_at.set(looked_at.get() + 1), expiry).1);
            (id.is_some(), looked_at.take())
        };
        // None is due; all were put off by hits; all have expired.
        assert_eq!(pop(jump, Some(hours)), (false, 0));
        assert_eq!(pop(2 * hours, Some(3 * hours)), (false, 256));
        assert_eq!(pop(4 * hours, None), (true, 2));
    }
}
