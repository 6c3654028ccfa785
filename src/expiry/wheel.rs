//! A hierarchical timer wheel that is exact to the nanosecond.
//!
//! Read times as numbers in base 64. An id waits on the level of the highest digit in which its
//! deadline differs from `elapsed`, in the bucket of that digit. When time reaches a bucket, each
//! of its ids is expired or moves down a level, so none is looked at more than eleven times.

use crate::list::{Links, List};
use crate::raw::{NEVER, SlotId};

const DIGIT_BITS: u32 = 6;
const BASE: usize = 1 << DIGIT_BITS;
const LEVELS: usize = u64::BITS.div_ceil(DIGIT_BITS) as usize;
/// The list of ids that have expired and wait to be handed out.
const EXPIRED: usize = LEVELS * BASE;

pub(crate) struct Wheel {
    /// Every bucket that starts before this is empty.
    elapsed: u64,
    /// No id expires before this.
    due: u64,
    links: Links<true>,
    /// A bit for each bucket that is not empty.
    occupied: [u64; LEVELS],
    lists: [List; EXPIRED + 1],
}

impl Wheel {
    pub(crate) fn new(now: u64) -> Self {
        Self {
            elapsed: now,
            due: NEVER,
            links: Links::default(),
            occupied: [0; LEVELS],
            lists: [List::EMPTY; EXPIRED + 1],
        }
    }

    /// The earliest time at which `pop` may have something.
    #[inline]
    pub(crate) fn due(&self) -> u64 {
        self.due
    }

    pub(crate) fn schedule(&mut self, id: SlotId, deadline: u64) {
        let deadline = deadline.max(self.elapsed);
        let level = ((deadline ^ self.elapsed) | 1).ilog2() / DIGIT_BITS;
        let digit = (deadline >> (level * DIGIT_BITS)) as usize % BASE;
        self.links.push(&mut self.lists, level as usize * BASE + digit, id);
        self.occupied[level as usize] |= 1 << digit;
        self.due = self.due.min(self.start_of(level as usize, digit));
    }

    /// Does nothing if `id` is not scheduled.
    pub(crate) fn cancel(&mut self, id: SlotId) {
        if self.links.list_of(id).is_some() {
            let list = self.links.unlink(&mut self.lists, id);
            if list != EXPIRED && self.lists[list].len() == 0 {
                self.occupied[list / BASE] &= !(1 << (list % BASE));
            }
        }
    }

    /// Takes out an id that has expired by `now`.
    ///
    /// Hits put deadlines off without telling the wheel, so `expiry_of` is asked for the deadline
    /// that holds now, and answers `None` if it has passed.
    pub(crate) fn pop(
        &mut self,
        now: u64,
        expiry_of: impl Fn(SlotId) -> Option<u64>,
    ) -> Option<SlotId> {
        while self.lists[EXPIRED].len() == 0 {
            let next = self.next_bucket();
            let Some((bucket, start)) = next.filter(|&(_, start)| start <= now) else {
                self.elapsed = self.elapsed.max(now);
                self.due = next.map_or(NEVER, |(_, start)| start);
                return None;
            };
            self.elapsed = start;
            // Ids that move on go to other buckets, since their deadlines are after `start`.
            while let Some(id) = self.lists[bucket].oldest() {
                self.cancel(id);
                match expiry_of(id) {
                    Some(deadline) => self.schedule(id, deadline),
                    None => self.links.push(&mut self.lists, EXPIRED, id),
                }
            }
        }
        let id = self.lists[EXPIRED].oldest()?;
        self.cancel(id);
        Some(id)
    }

    /// The earliest bucket that is not empty, and when it starts.
    fn next_bucket(&self) -> Option<(usize, u64)> {
        let level = self.occupied.iter().position(|&buckets| buckets != 0)?;
        let digit = self.occupied[level].trailing_zeros() as usize;
        Some((level * BASE + digit, self.start_of(level, digit)))
    }

    fn start_of(&self, level: usize, digit: usize) -> u64 {
        let shift = level as u32 * DIGIT_BITS;
        let higher_digits = self.elapsed >> shift & !(BASE as u64 - 1);
        (higher_digits | digit as u64) << shift
    }

    pub(crate) fn shrink_to(&mut self, limit: usize) {
        self.links.shrink_to(limit);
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
            let mut wheel = Wheel::new(origin);
            ids().rev().for_each(|id| wheel.schedule(id, deadline(id)));
            let mut pop = |now| {
                let due = wheel.due();
                let id = wheel.pop(now, |id| Some(deadline(id)).filter(|&at| at > now));
                assert!(id.is_none() || due <= now);
                id
            };
            for id in ids() {
                assert_eq!(pop(deadline(id) - 1), None);
                assert_eq!(pop(deadline(id)), Some(id));
            }
            assert_eq!(pop(NEVER - 1), None);
        }
    }
}
