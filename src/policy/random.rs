//! Random replacement.

use super::{Placed, Replacement, ShardState, Standing};
use crate::list::{self, Links, List, SlotVec};
use crate::raw::SlotId;

pub(crate) struct Random {
    /// The entries, packed, so that one draw picks any of them with the same chance.
    pool: Vec<SlotId>,
    positions: SlotVec<u32>,
    /// The order of insertion, which stands in when an order is asked for.
    links: Links,
    list: [List; 1],
    state: u64,
}

impl Default for Random {
    fn default() -> Self {
        Self {
            pool: Vec::new(),
            positions: SlotVec::default(),
            links: Links::default(),
            list: [List::EMPTY],
            state: 0x2545_f491_4f6c_dd1d,
        }
    }
}

impl Replacement for Random {
    fn insert(&mut self, id: SlotId, _: u64, _: Standing, _: u64) -> Placed {
        self.positions.set(id, self.pool.len() as u32);
        self.pool.push(id);
        self.links.push(&mut self.list, 0, id);
        Placed::Lower
    }

    fn hit(&mut self, _: SlotId, _: u64, _: u32) -> Placed {
        Placed::Lower
    }

    fn victim(&mut self, _: Standing) -> Option<SlotId> {
        // Marsaglia's xorshift.
        self.state ^= self.state << 13;
        self.state ^= self.state >> 7;
        self.state ^= self.state << 17;
        let draw = (u128::from(self.state) * self.pool.len() as u128) >> 64;
        self.pool.get(draw as usize).copied()
    }

    fn remove(&mut self, id: SlotId, _: u64) -> Standing {
        let position = self.positions[id];
        self.pool.swap_remove(position as usize);
        if let Some(&moved) = self.pool.get(position as usize) {
            self.positions[moved] = position;
        }
        self.links.unlink(&mut self.list, id);
        Standing::default()
    }

    fn contains(&self, id: SlotId) -> bool {
        self.links.list_of(id).is_some()
    }

    fn top(&self) -> list::Iter<'_> {
        self.links.iter(List::EMPTY)
    }

    fn tiers(&self) -> Vec<list::Iter<'_>> {
        vec![self.links.iter(self.list[0])]
    }

    fn state(&self) -> ShardState {
        ShardState { t1: self.pool.len(), ..ShardState::default() }
    }

    fn shrink_to(&mut self, limit: usize) {
        self.pool.shrink_to_fit();
        self.positions.shrink_to(limit);
        self.links.shrink_to(limit);
    }
}
