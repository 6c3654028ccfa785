//! Random replacement.

use super::balance::View;
use super::lists::Lists;
use super::slot_vec::SlotVec;
use super::uses::Grant;
use super::{Admission, Env, Eviction, ShardState, Side};
use crate::raw::SlotId;

/// The order of insertion, which stands in when an order is asked for.
const INSERTED: usize = 0;

#[derive(Clone)]
pub(super) struct Random {
    /// The entries, packed, so that one draw picks any of them with the same chance.
    pool: Vec<SlotId>,
    positions: SlotVec<u32>,
    /// Picks the candidate, and is drawn anew when an entry leaves.
    draw: u64,
}

impl Random {
    pub(super) fn new() -> Self {
        Self { pool: Vec::new(), positions: SlotVec::default(), draw: 0x2545_f491_4f6c_dd1d }
    }
}

impl Eviction for Random {
    fn insert(&mut self, env: &mut Env<'_>, id: SlotId, _: Admission) {
        Grant::NONE.give(env.uses(id), 0);
        self.positions.set(id, self.pool.len() as u32);
        self.pool.push(id);
        env.lists.push(INSERTED, id, env.view.stamp());
    }

    fn remove(&mut self, env: &mut Env<'_>, id: SlotId) -> Admission {
        let position = self.positions[id];
        self.pool.swap_remove(position as usize);
        if let Some(&moved) = self.pool.get(position as usize) {
            self.positions[moved] = position;
        }
        env.lists.unlink(id);
        // Marsaglia's xorshift.
        self.draw ^= self.draw << 13;
        self.draw ^= self.draw >> 7;
        self.draw ^= self.draw << 17;
        Admission::default()
    }

    fn apply_hits(&mut self, _: &mut Env<'_>, _: SlotId, _: u8) -> bool {
        false
    }

    fn candidate(&self, _: &Lists, side: Side) -> Option<SlotId> {
        let position = (u128::from(self.draw) * self.pool.len() as u128) >> 64;
        self.pool.get(position as usize).copied().filter(|_| side == Side::Recent)
    }

    fn ticks(&self, _: u64) -> u64 {
        0
    }

    /// The longest shard gives the victim, as under LFU.
    fn age(&self, _: &Env<'_>, _: SlotId) -> u32 {
        self.pool.len() as u32
    }

    fn state(&self, _: &Lists, _: &View) -> ShardState {
        ShardState { t1: self.pool.len(), ..ShardState::default() }
    }

    fn shrink_to(&mut self, limit: usize) {
        self.pool.shrink_to_fit();
        self.positions.shrink_to(limit);
    }
}
