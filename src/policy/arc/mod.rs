//! ARC (Megiddo and Modha, FAST 2003), in weights, with removal, and with a size that may change.
//!
//! | Figure 4 of the paper | Here |
//! |---|---|
//! | Case I: the key is in T1 or T2 | `apply_hits` |
//! | Cases II and III: it is in B1 or B2 | `admit`, and [`Rules::on_ghost_hit`] for the adaptation |
//! | Case IV: it is in none of them | `admit`, and `bounds` for the ghosts that it deletes |
//! | `REPLACE` | `side_in_shard` chooses the list, and `evict` moves its oldest entry to the ghosts |
//!
//! Unless the order is exact, T2 is a clock, as in CAR (Bansal and Modha, FAST 2004): a hit there
//! only raises the entry's count, and the evictor lowers the count and passes over the entry.
//!
//! What the two ARC policies do differently is their [`Rules`], in `paper` and `loops`.

mod bounds;
mod ghosts;
mod loops;
mod paper;
mod target;

use self::ghosts::{Detail, Ghost, GhostId, Ghosts};
pub(super) use self::loops::LoopResistant;
pub(super) use self::paper::Paper;
use self::target::Target;
use super::balance::{self, Summary, View};
use super::lists::{Lists, Stamp};
use super::slot_vec::SlotVec;
use super::uses::{Grant, HitRecord};
use super::{Admission, Env, Eviction, Part, PolicySettings, ShardState, Side, Victim};
use crate::raw::{KeyHash, SlotId};
use crate::sync::AtomicU8;

const T1: usize = Side::Recent as usize;
const T2: usize = Side::Frequent as usize;

/// What becomes of a key that has a ghost.
pub(super) struct Verdict {
    admission: Admission,
    /// By how many times the key's weight the target moves.
    steps: f64,
}

/// The choices in which one kind of ARC differs from another.
pub(super) trait Rules: Clone + Default {
    /// The highest count in T2's clock, and what one pass of the hand takes off it. An entry that is
    /// no longer used should last two passes at most: with three, the cache is slow to follow a
    /// change of working set.
    const MAX_COUNT: u8;
    const COUNT_PER_PASS: u8;
    /// The hits that T1 counts beyond those that promote an entry. They become its count in T2, so
    /// that an entry whose record is replayed late is not taken for one that was hit only once.
    const SPARE_HITS: u32 = 0;
    /// What the rules need to know of a ghost.
    const GHOST_DETAIL: Detail;
    /// The ghosts that B2 keeps in the whole cache, however heavy they are.
    const MIN_B2_LEN: usize = 0;

    /// Judges a key that was asked for, by a read or a write, and has a ghost.
    fn on_ghost_hit(arc: &Adaptive<Self>, env: &Env<'_>, ghost: GhostId, weight: u64) -> Verdict;

    /// The most that B1 may weigh in a cache or shard of `size`, beside a T1 of `t1`.
    fn b1_bound(size: u64, t1: u64) -> u64;

    /// The most that B2 may weigh. `b1_room` is what B1 leaves unused of its bound.
    fn b2_bound(size: u64, t2: u64, b1_room: u64) -> u128;

    /// The least weight that T1 and T2 are each meant to have.
    fn target_floor(_capacity: u64) -> u64 {
        0
    }

    /// See [`Eviction::ticks`].
    fn ticks(shards: u64) -> u64 {
        balance::usual_ticks(shards)
    }

    /// How a key without a ghost is admitted.
    fn on_new_key(&self, _env: &Env<'_>, _weight: u64) -> Admission {
        Admission::default()
    }

    /// Called when a ghost's key is about to be given an entry.
    fn on_return(_arc: &Adaptive<Self>, _view: &View, _ghost: GhostId) {}

    /// For a hit on an entry of T1: the count that it would start with in T2, or `None` to ignore it.
    fn on_t1_hit(&self, _view: &View, _stamp: Stamp) -> Option<u8> {
        Some(0)
    }

    /// Called with each ghost that B1 forgets.
    fn on_b1_forget(_ghosts: &mut Ghosts, _ghost: Ghost) {}

    /// Called after entries have come or gone, once B1 and B2 are trimmed.
    fn on_change(_arc: &mut Adaptive<Self>, _env: &mut Env<'_>) {}

    fn reset(&mut self) {}
}

#[derive(Clone)]
#[repr(C)]
pub(super) struct Adaptive<R> {
    /// What an entry of T1 and of T2 is granted.
    grants: [Grant; 2],
    /// Whether T2 is a clock. If not, it is in the order of use.
    has_clock: bool,
    promote_after: u32,
    target: Target,
    ghosts: Ghosts,
    /// The hits of T1's entries, kept only if promotion takes more than one.
    hits: SlotVec<u32>,
    rules: R,
}

impl<R: Rules> Adaptive<R> {
    pub(super) fn new(settings: PolicySettings, capacity: u64, shards: usize) -> Self {
        let PolicySettings { promote_after, exact_order, is_weighted, .. } = settings;
        let inexact = [
            Grant::buffered(promote_after.saturating_add(R::SPARE_HITS)),
            Grant::counted(R::MAX_COUNT),
        ];
        let mut target = Target::new(shards);
        target.set_range(capacity, R::target_floor(capacity));
        Self {
            grants: if exact_order { [Grant::EXACT; 2] } else { inexact },
            has_clock: !exact_order,
            promote_after,
            target,
            ghosts: Ghosts::new(if is_weighted { Detail::Weight } else { R::GHOST_DETAIL }),
            hits: SlotVec::default(),
            rules: R::default(),
        }
    }

    fn t1_hits(&self, id: SlotId) -> u32 {
        if self.promote_after > 1 { self.hits[id] } else { 0 }
    }

    /// Gives an entry that has joined `list` its grant, with `count` on the clock if it is on one.
    #[inline]
    fn grant(&self, uses: &AtomicU8, list: usize, count: u8) {
        let count = if list == T2 && self.has_clock { count.min(R::MAX_COUNT) } else { 0 };
        self.grants[list].give(uses, count);
    }

    /// Case I for an entry of T1, which goes to T2 once it has had enough hits.
    #[inline]
    fn hit_in_t1(&mut self, env: &mut Env<'_>, id: SlotId, hits: u8) {
        let Some(count) = self.rules.on_t1_hit(env.view, env.lists.stamp_of(id)) else {
            env.view.add_work(env.lists.weight_of(id));
            return Grant::refund(env.uses(id), hits);
        };
        let total = self.t1_hits(id).saturating_add(hits.into());
        let list = if total >= self.promote_after { T2 } else { T1 };
        env.move_to(list, id);
        if list == T1 {
            self.hits[id] = total;
        }
        if list == T2 && self.has_clock {
            let spare = (total - self.promote_after).min(R::SPARE_HITS) as u8;
            self.grant(env.uses(id), T2, count.max(spare));
        } else {
            Grant::refund(env.uses(id), hits);
        }
    }

    /// Moves the target for a ghost that was asked for, the first time that it is.
    #[inline(never)]
    fn adapt(&mut self, env: &mut Env<'_>, ghost: GhostId, weight: u64) -> Admission {
        let Verdict { admission, steps } = R::on_ghost_hit(self, env, ghost, weight);
        if self.ghosts.count(ghost) {
            self.target.shift(steps * weight as f64);
            env.view.add_work(weight);
        }
        Admission { ghost: Some(ghost.list().side()), ..admission }
    }

    /// The weight of a side's ghosts in the whole cache.
    fn ghosts_in_cache(&self, view: &View, side: Side) -> f64 {
        let total =
            self.ghosts.weight(side) + u128::from(view.weight_elsewhere(Part::Ghosts(side)));
        // In two halves, since a cast from `u128` is a slow library call.
        (total >> 32) as u64 as f64 * (1_u64 << 32) as f64 + f64::from(total as u32)
    }
}

/// The weight of a side's entries in the whole cache.
fn entries_in_cache(lists: &Lists, view: &View, side: Side) -> u64 {
    view.weight_elsewhere(Part::Entries(side)).saturating_add(lists.weight(side as usize))
}

impl<R: Rules> Eviction for Adaptive<R> {
    /// Case I.
    #[inline]
    fn apply_hits(&mut self, env: &mut Env<'_>, id: SlotId, most: u8) -> bool {
        let list = if env.lists.list_of(id) == Some(T2) { T2 } else { T1 };
        let hits = self.grants[list].used(env.uses(id)).min(most);
        if hits == 0 {
            return false;
        }
        if list == T1 {
            self.hit_in_t1(env, id, hits);
        } else if self.has_clock {
            env.move_to(T2, id);
            self.grant(env.uses(id), T2, hits.saturating_sub(R::COUNT_PER_PASS));
        } else {
            env.move_to(T2, id);
            Grant::refund(env.uses(id), hits);
        }
        true
    }

    #[inline]
    fn replay(&mut self, env: &mut Env<'_>, record: HitRecord, most: u8) {
        if !self.has_clock || env.lists.list_of(record.id) == Some(T1) {
            self.apply_hits(env, record.id, most);
        } else if record.is_sample {
            // It keeps its count. Any other record for T2 is of a hit that the evictor has seen to.
            env.move_to(T2, record.id);
        }
    }

    /// Cases II, III and IV, up to their call of `REPLACE`.
    #[inline]
    fn admit(&mut self, env: &mut Env<'_>, hash: KeyHash, weight: u64) -> Admission {
        let Some(ghost) = self.ghosts.find(hash) else {
            return self.rules.on_new_key(env, weight);
        };
        let admission = self.adapt(env, ghost, weight);
        R::on_return(self, env.view, ghost);
        self.ghosts.remove(ghost);
        admission
    }

    /// The test in `REPLACE`.
    #[inline]
    fn side_in_shard(&self, lists: &Lists, admission: Admission) -> Side {
        let t1 = lists.weight(T1);
        let is_tie = || admission.ghost == Some(Side::Frequent) && t1 as f64 == self.target.get();
        if t1 > self.target.share || is_tie() { Side::Recent } else { Side::Frequent }
    }

    /// The same test, on the lists of all the shards.
    fn side_in_cache(&self, lists: &Lists, view: &View) -> Side {
        let is_over = entries_in_cache(lists, view, Side::Recent) as f64 > self.target.get();
        let side = if is_over { Side::Recent } else { Side::Frequent };
        if view.oldest_age(Part::Entries(side)).is_some() { side } else { side.other() }
    }

    fn candidate(&self, lists: &Lists, side: Side) -> Option<SlotId> {
        lists.oldest(side as usize)
    }

    /// The rest of `REPLACE`.
    #[inline]
    fn evict(&mut self, env: &mut Env<'_>, side: Side, Victim { id, hash, weight }: Victim) {
        let stamp = env.lists.stamp_of(id);
        env.lists.unlink(id);
        self.ghosts.push(side.into(), Ghost { hash, stamp, weight });
    }

    /// The last line of cases II, III and IV.
    #[inline(always)]
    fn insert(&mut self, env: &mut Env<'_>, id: SlotId, admission: Admission) {
        let list = if admission.hits >= self.promote_after { T2 } else { T1 };
        env.lists.push(list, id, env.view.stamp());
        self.grant(env.uses(id), list, admission.count);
        if self.promote_after > 1 {
            self.hits.set(id, admission.hits);
        }
    }

    #[inline(always)]
    fn settle(&mut self, env: &mut Env<'_>, free: u64) {
        self.trim_ghosts(env, free);
        R::on_change(self, env);
    }

    #[inline(always)]
    fn remove(&mut self, env: &mut Env<'_>, id: SlotId) -> Admission {
        if env.lists.unlink(id) == T2 {
            return Admission { count: self.grants[T2].used(env.uses(id)), ..Admission::FREQUENT };
        }
        let hits = self.grants[T1].used(env.uses(id));
        Admission::with_hits(self.t1_hits(id).saturating_add(hits.into()))
    }

    fn note_miss(&mut self, env: &mut Env<'_>, hash: KeyHash) -> bool {
        let before = self.target.get();
        let Some(ghost) = self.ghosts.find(hash) else { return false };
        self.adapt(env, ghost, self.ghosts.get(ghost).weight);
        self.target.get() != before
    }

    fn ticks(&self, shards: u64) -> u64 {
        R::ticks(shards)
    }

    fn exchange(&mut self, env: &mut Env<'_>, summary: Summary) {
        self.exchange_and_judge(env, summary);
    }

    fn fit(&mut self, env: &mut Env<'_>, free: u64) {
        self.target.set_range(env.view.room(), R::target_floor(env.view.room()));
        match env.view.capacity {
            0 => self.ghosts.clear(),
            _ => self.settle(env, free),
        }
    }

    fn shed_ghosts(&mut self, view: &mut View, excess: Option<Side>) {
        while let Some(side) =
            excess.filter(|&side| !view.has_news() && self.may_forget(view, side))
        {
            view.add_work(self.forget_oldest(side));
        }
        self.ghosts.shrink_if_sparse();
    }

    fn reset(&mut self) {
        self.target.set(0.0);
        self.ghosts.clear();
        self.rules.reset();
    }

    #[cfg(feature = "snapshot")]
    fn set_target(&mut self, target: f64) {
        self.target.set(target);
    }

    fn standing(&self, lists: &Lists, id: SlotId, uses: &AtomicU8) -> Admission {
        if lists.list_of(id) == Some(T1) {
            return Admission::with_hits(self.t1_hits(id));
        }
        let count = if self.has_clock { self.grants[T2].used(uses) } else { 0 };
        Admission { count, ..Admission::FREQUENT }
    }

    fn state(&self, lists: &Lists, view: &View) -> ShardState {
        let b2 = self.ghosts.len(Side::Frequent);
        let target = self.target.get() / f64::from(1 << view.shard_bits);
        ShardState {
            t1: lists.len(T1),
            t2: lists.len(T2),
            b1: self.ghosts.total() - b2,
            b2,
            target,
        }
    }

    fn shrink_to(&mut self, limit: usize) {
        self.hits.shrink_to(limit);
    }

    fn prefetch_ghosts(&self, side: Side, hashes: [KeyHash; 2]) {
        self.ghosts.prefetch(side, hashes);
    }
}
