//! Least recently used.

use super::{Placed, Replacement, ShardState, Standing};
use crate::list::{self, Links, List};
use crate::raw::SlotId;

pub(crate) struct Lru {
    links: Links,
    list: [List; 1],
}

impl Default for Lru {
    fn default() -> Self {
        Self { links: Links::default(), list: [List::EMPTY] }
    }
}

impl Replacement for Lru {
    fn insert(&mut self, id: SlotId, _: u64, _: Standing, _: u64) -> Placed {
        self.links.push(&mut self.list, 0, id);
        Placed::Top
    }

    fn hit(&mut self, id: SlotId, weight: u64, _: u32) -> Placed {
        let standing = self.remove(id, weight);
        self.insert(id, weight, standing, 0)
    }

    fn victim(&mut self, _: Standing) -> Option<SlotId> {
        self.list[0].oldest()
    }

    fn remove(&mut self, id: SlotId, _: u64) -> Standing {
        self.links.unlink(&mut self.list, id);
        Standing::default()
    }

    fn contains(&self, id: SlotId) -> bool {
        self.links.list_of(id).is_some()
    }

    fn top(&self) -> list::Iter<'_> {
        self.links.iter(self.list[0])
    }

    fn tiers(&self) -> Vec<list::Iter<'_>> {
        vec![self.top()]
    }

    fn state(&self) -> ShardState {
        ShardState { t1: self.list[0].len(), ..ShardState::default() }
    }

    fn shrink_to(&mut self, limit: usize) {
        self.links.shrink_to(limit);
    }
}
