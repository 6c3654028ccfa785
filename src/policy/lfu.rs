//! Least frequently used, with one list for each count, so that every step takes constant time.
//!
//! Ageing is spread over the operations too: each looks at the oldest entry of one list, and
//! halves its count if it has gone unused for long.

use super::{Placed, Replacement, ShardState, Standing};
use crate::list::{self, Links, List, SlotVec};
use crate::raw::SlotId;

pub(super) const MAX_COUNT: usize = 15;
/// An unused entry's count halves each time the shard is used this many times its length.
const HALF_LIFE: u64 = 16;

pub(crate) struct Lfu {
    links: Links<true>,
    /// Indexed by count.
    lists: [List; MAX_COUNT + 1],
    /// Bit `n` is set if `lists[n]` is not empty.
    occupied: u32,
    len: usize,
    clock: u64,
    last_changed: SlotVec<u64>,
    /// The list that was last looked at for ageing.
    hand: u32,
}

impl Default for Lfu {
    fn default() -> Self {
        Self {
            links: Links::default(),
            lists: [List::EMPTY; MAX_COUNT + 1],
            occupied: 0,
            len: 0,
            clock: 0,
            last_changed: SlotVec::default(),
            hand: 0,
        }
    }
}

impl Lfu {
    fn link(&mut self, id: SlotId, count: usize) {
        self.links.push(&mut self.lists, count, id);
        self.last_changed.set(id, self.clock);
        self.occupied |= 1 << count;
        self.len += 1;
    }

    fn unlink(&mut self, id: SlotId) -> usize {
        let count = self.links.unlink(&mut self.lists, id);
        if self.lists[count].len() == 0 {
            self.occupied &= !(1 << count);
        }
        self.len -= 1;
        count
    }
}

impl Replacement for Lfu {
    fn insert(&mut self, id: SlotId, _: u64, standing: Standing, _: u64) -> Placed {
        let count = standing.hits.min(MAX_COUNT as u32) as usize;
        self.link(id, count);
        if count == MAX_COUNT { Placed::Top } else { Placed::Lower }
    }

    fn hit(&mut self, id: SlotId, weight: u64, hits: u32) -> Placed {
        let earlier = self.unlink(id) as u32;
        self.insert(id, weight, Standing::with_hits(earlier.saturating_add(hits)), 0)
    }

    /// Moves the hand to the next list of entries that have been hit, and ages its oldest.
    fn age(&mut self) -> Option<SlotId> {
        self.clock = self.clock.wrapping_add(1);
        let ahead = self.occupied & (!1 << self.hand);
        let choices = if ahead != 0 { ahead } else { self.occupied & !1 };
        let count = choices.trailing_zeros();
        let id = self.lists.get(count as usize)?.oldest()?;
        self.hand = count;
        (self.clock.wrapping_sub(self.last_changed[id]) > HALF_LIFE * self.len as u64).then(|| {
            self.unlink(id);
            self.link(id, count as usize / 2);
            id
        })
    }

    fn victim(&mut self, _: Standing) -> Option<SlotId> {
        self.lists.get(self.occupied.trailing_zeros() as usize)?.oldest()
    }

    fn remove(&mut self, id: SlotId, _: u64) -> Standing {
        Standing::with_hits(self.unlink(id) as u32)
    }

    fn contains(&self, id: SlotId) -> bool {
        self.links.list_of(id).is_some()
    }

    fn top(&self) -> list::Iter<'_> {
        self.links.iter(self.lists[MAX_COUNT])
    }

    fn tiers(&self) -> Vec<list::Iter<'_>> {
        self.lists.iter().map(|&list| self.links.iter(list)).collect()
    }

    fn hits(&self, id: SlotId) -> u32 {
        self.links.list_of(id).unwrap_or(0) as u32
    }

    fn state(&self) -> ShardState {
        let t1 = self.lists[0].len();
        ShardState { t1, t2: self.len - t1, ..ShardState::default() }
    }

    fn shrink_to(&mut self, limit: usize) {
        self.links.shrink_to(limit);
        self.last_changed.shrink_to(limit);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ageing_keeps_its_pace_across_the_wrap_of_the_clock() {
        let uses_until_aged = |clock| {
            let mut lfu = Lfu { clock, ..Lfu::default() };
            let (idle, busy) = (SlotId::new(0), SlotId::new(1));
            lfu.insert(idle, 1, Standing::with_hits(8), 2);
            lfu.insert(busy, 1, Standing::default(), 2);
            (0..1_000).position(|_| {
                lfu.hit(busy, 1, 1);
                lfu.age() == Some(idle) && lfu.hits(idle) == 4
            })
        };
        assert!(uses_until_aged(0).is_some());
        assert_eq!(uses_until_aged(u64::MAX - 5), uses_until_aged(0));
    }
}
