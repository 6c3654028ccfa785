//! Least recently used.
//!
//! Unless the order is exact, hits on the newest entries are left out: moving such an entry would
//! change little, and a hot one then writes nothing. Those entries are a list of their own.

use super::balance::View;
use super::lists::Lists;
use super::uses::Grant;
use super::{Admission, Env, Eviction, ShardState, Side};
use crate::raw::SlotId;

const OLDER: usize = 0;
const NEWEST: usize = 1;
/// One entry in this many is among the newest.
const NEWEST_PART: usize = 4;

#[derive(Clone)]
pub(super) struct Lru {
    /// For the older list.
    grant: Grant,
}

impl Lru {
    pub(super) fn new(is_exact: bool) -> Self {
        Self { grant: if is_exact { Grant::EXACT } else { Grant::buffered(1) } }
    }

    fn push(&self, env: &mut Env<'_>, id: SlotId) {
        if self.grant == Grant::EXACT {
            return env.lists.push(OLDER, id, env.view.stamp());
        }
        env.lists.push(NEWEST, id, env.view.stamp());
        Grant::NONE.give(env.uses(id), 0);
        while env.lists.len(NEWEST) > (len(env.lists) / NEWEST_PART).max(1) {
            let Some(aged) = env.lists.oldest(NEWEST) else { break };
            env.lists.unlink(aged);
            env.lists.push(OLDER, aged, env.lists.stamp_of(aged));
            self.grant.give(env.uses(aged), 0);
        }
    }
}

fn len(lists: &Lists) -> usize {
    lists.len(OLDER) + lists.len(NEWEST)
}

impl Eviction for Lru {
    fn insert(&mut self, env: &mut Env<'_>, id: SlotId, _: Admission) {
        self.grant.give(env.uses(id), 0);
        self.push(env, id);
    }

    fn remove(&mut self, env: &mut Env<'_>, id: SlotId) -> Admission {
        env.lists.unlink(id);
        Admission::default()
    }

    fn apply_hits(&mut self, env: &mut Env<'_>, id: SlotId, most: u8) -> bool {
        let is_older = env.lists.list_of(id) == Some(OLDER);
        let hits = if is_older { self.grant.used(env.uses(id)).min(most) } else { 0 };
        if hits != 0 {
            Grant::refund(env.uses(id), hits);
            env.lists.unlink(id);
            self.push(env, id);
            env.view.add_work(env.lists.weight_of(id));
        }
        hits != 0
    }

    fn candidate(&self, lists: &Lists, side: Side) -> Option<SlotId> {
        lists.oldest(OLDER).or(lists.oldest(NEWEST)).filter(|_| side == Side::Recent)
    }

    fn state(&self, lists: &Lists, _: &View) -> ShardState {
        ShardState { t1: len(lists), ..ShardState::default() }
    }
}
