//! Least frequently used, with one list for each count, so that every step takes constant time.
//!
//! Ageing is spread over the operations too: each looks at the oldest entry of one list, and
//! halves its count if it has gone unused for long.

use super::balance::View;
use super::lists::{Lists, PINNED, Stamp};
use super::uses::Grant;
use super::{Admission, Env, Eviction, ShardState, Side};
use crate::raw::SlotId;
use crate::sync::AtomicU8;

const MAX_COUNT: usize = PINNED - 1;
/// An unused entry's count halves each time the shard is used this many times its length.
const HALF_LIFE: u64 = 16;

#[derive(Clone, Default)]
pub(super) struct Lfu {
    /// Bit `n` is set if the list for count `n` is not empty.
    occupied: u32,
    len: usize,
    /// Counts uses of the shard. An entry's stamp is when its count last changed.
    clock: u64,
    /// The list that was last looked at for ageing.
    hand: u32,
    is_exact: bool,
}

impl Lfu {
    pub(super) fn new(is_exact: bool) -> Self {
        Self { is_exact, ..Self::default() }
    }

    /// An entry with the highest count needs only to show that it is still in use.
    fn grant(&self, count: usize) -> Grant {
        match count {
            _ if self.is_exact => Grant::EXACT,
            MAX_COUNT => Grant::counted(1),
            _ => Grant::buffered(MAX_COUNT as u32),
        }
    }

    fn link(&mut self, lists: &mut Lists, id: SlotId, count: usize) {
        lists.push(count, id, Stamp::at(self.clock));
        self.occupied |= 1 << count;
        self.len += 1;
    }

    fn unlink(&mut self, lists: &mut Lists, id: SlotId) -> usize {
        let count = lists.unlink(id);
        if lists.len(count) == 0 {
            self.occupied &= !(1 << count);
        }
        self.len -= 1;
        count
    }

    /// Gives an entry a new count, for which `hits` of its grant have been applied.
    fn recount(&mut self, env: &mut Env<'_>, id: SlotId, count: usize, hits: u8) {
        let before = self.unlink(env.lists, id);
        self.link(env.lists, id, count);
        if self.grant(count) == self.grant(before) {
            Grant::refund(env.uses(id), hits);
        } else {
            self.grant(count).give(env.uses(id), 0);
        }
    }

    fn count_hits(&mut self, env: &mut Env<'_>, id: SlotId, most: u8) -> bool {
        let Some(count) = env.lists.list_of(id) else { return false };
        let hits = self.grant(count).used(env.uses(id)).min(most);
        if hits != 0 {
            self.recount(env, id, (count + usize::from(hits)).min(MAX_COUNT), hits);
        }
        hits != 0
    }

    /// Moves the hand to the next list of entries that have been hit, and ages its oldest.
    fn decay(&mut self, env: &mut Env<'_>) {
        self.clock += 1;
        let ahead = self.occupied & (!1 << self.hand);
        let lists = if ahead != 0 { ahead } else { self.occupied & !1 };
        let Some(id) = oldest_in_first(env.lists, lists) else { return };
        self.hand = lists.trailing_zeros();
        let idle = env.lists.stamp_of(id).age_at(self.clock);
        let half_life = (HALF_LIFE * self.len as u64).min((Stamp::MAX_AGE / 2).into());
        if u64::from(idle) > half_life && !self.count_hits(env, id, u8::MAX) {
            self.recount(env, id, self.hand as usize / 2, 0);
        }
    }
}

/// The oldest entry of the first list that has a bit in `set`.
fn oldest_in_first(lists: &Lists, set: u32) -> Option<SlotId> {
    (set != 0).then(|| lists.oldest(set.trailing_zeros() as usize))?
}

impl Eviction for Lfu {
    fn insert(&mut self, env: &mut Env<'_>, id: SlotId, admission: Admission) {
        env.lists.reserve();
        let count = admission.hits.min(MAX_COUNT as u32) as usize;
        self.grant(count).give(env.uses(id), 0);
        self.link(env.lists, id, count);
        self.decay(env);
    }

    fn remove(&mut self, env: &mut Env<'_>, id: SlotId) -> Admission {
        let count = self.unlink(env.lists, id);
        Admission::with_hits(count as u32 + u32::from(self.grant(count).used(env.uses(id))))
    }

    fn apply_hits(&mut self, env: &mut Env<'_>, id: SlotId, most: u8) -> bool {
        let was_hit = self.count_hits(env, id, most);
        if was_hit {
            self.decay(env);
            env.view.add_work(env.lists.weight_of(id));
        }
        was_hit
    }

    fn candidate(&self, lists: &Lists, side: Side) -> Option<SlotId> {
        oldest_in_first(lists, self.occupied).filter(|_| side == Side::Recent)
    }

    fn ticks(&self, _: u64) -> u64 {
        0
    }

    /// The victim is not the oldest entry, so the longest shard gives it. That keeps the shards
    /// level, as hashing would.
    fn age(&self, _: &Env<'_>, _: SlotId) -> u32 {
        self.len as u32
    }

    fn standing(&self, lists: &Lists, id: SlotId, _: &AtomicU8) -> Admission {
        Admission::with_hits(lists.list_of(id).unwrap_or(0) as u32)
    }

    fn state(&self, lists: &Lists, _: &View) -> ShardState {
        ShardState { t1: lists.len(0), t2: self.len - lists.len(0), ..ShardState::default() }
    }
}
