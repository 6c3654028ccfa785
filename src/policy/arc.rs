//! ARC (Megiddo and Modha, FAST 2003), in weights, with removal, and with a size that may change.
//!
//! The paper trims the ghost lists before it makes room. Here they are trimmed afterwards, back to
//! the paper's two invariants, which forgets the same ghosts and needs no case for each way in.

use std::ops::{Add, Sub};

use super::ghosts::{Ghost, Ghosts};
use super::loops::LoopGuard;
use super::{Placed, Replacement, ShardState, Side, Standing};
use crate::list::{self, Links, List, SlotVec};
use crate::raw::{KeyHash, SlotId};

const T1: usize = Side::Recent as usize;
const T2: usize = Side::Frequent as usize;

/// `PLAIN` is ARC as published: unit weights, promotion on the first hit and no loop guard. It is a
/// constant so that the default cache carries no trace of the options.
#[repr(C)]
pub(crate) struct Adaptive<const PLAIN: bool> {
    lists: [List; 2],
    /// The paper's `p`. It is a real number: rounding it changes the published hit counts.
    target: f64,
    ghosts: Ghosts<PLAIN>,
    links: Links,
    weights: [u64; 2],
    promote_after: u32,
    weighted: bool,
    /// The hits of T1's entries, kept only if promotion takes more than one.
    hits: SlotVec<u32>,
    loops: Option<Box<LoopGuard>>,
}

impl<const PLAIN: bool> Adaptive<PLAIN> {
    pub(crate) fn new(promote_after: u32, weighted: bool, resist_loops: bool) -> Self {
        Self {
            lists: [List::EMPTY; 2],
            weights: [0; 2],
            target: 0.0,
            ghosts: Ghosts::new(weighted || resist_loops),
            links: Links::default(),
            promote_after,
            weighted,
            hits: SlotVec::default(),
            loops: resist_loops.then(Box::default),
        }
    }

    #[inline]
    fn weight(&self, list: usize) -> u64 {
        if PLAIN { self.lists[list].len() as u64 } else { self.weights[list] }
    }

    #[inline]
    fn promote_after(&self) -> u32 {
        if PLAIN { 1 } else { self.promote_after }
    }

    #[inline]
    fn loops(&self) -> Option<&LoopGuard> {
        self.loops.as_deref().filter(|_| !PLAIN)
    }

    #[inline(always)]
    fn place(&mut self, id: SlotId, weight: u64, hits: u32) -> Placed {
        let list = if hits >= self.promote_after() { T2 } else { T1 };
        self.links.push(&mut self.lists, list, id);
        if !PLAIN {
            self.weights[list] += weight;
            if self.promote_after > 1 {
                self.hits.set(id, hits);
            }
            if let Some(loops) = &mut self.loops {
                loops.touch(id);
            }
        }
        if list == T2 { Placed::Top } else { Placed::Lower }
    }

    #[inline(always)]
    fn unlink(&mut self, id: SlotId, weight: u64) -> usize {
        let list = self.links.unlink(&mut self.lists, id);
        if !PLAIN {
            self.weights[list] -= weight;
        }
        list
    }

    #[inline]
    fn hits_in(&self, list: usize, id: SlotId) -> u32 {
        match list {
            T2 => u32::MAX,
            _ if self.promote_after() > 1 => self.hits[id],
            _ => 0,
        }
    }

    /// Starts to fetch what `request` or `evict` will need for `hash`.
    #[inline(always)]
    pub(crate) fn prefetch(&self, hash: KeyHash) {
        self.ghosts.prefetch(hash);
    }

    /// The likeliest next two victims. Also starts to fetch B1's oldest ghost, the likeliest to go.
    #[inline(always)]
    pub(crate) fn next_victims(&self) -> Option<[SlotId; 2]> {
        let side = self.loser(Standing::default());
        self.ghosts.prefetch_oldest(Side::Recent);
        self.links.two_oldest(&self.lists[side as usize])
    }

    /// The list that gives up an entry for one with `standing`, unless it is empty.
    #[inline(always)]
    fn loser(&self, standing: Standing) -> Side {
        let t1 = self.weight(T1) as f64;
        let from_t1 =
            t1 > self.target || (t1 == self.target && standing.ghost == Some(Side::Frequent));
        if from_t1 { Side::Recent } else { Side::Frequent }
    }

    /// Remembers an entry that has been taken off the list of `side`.
    #[inline(always)]
    fn bury(&mut self, side: Side, id: SlotId, hash: KeyHash, weight: u64, standing: Standing) {
        // A sum, as a branch on the side alone could not be predicted.
        let t2_before = self.lists[T2].len() + usize::from(side == Side::Frequent);
        if PLAIN && standing.hits == 0 && t2_before == 0 {
            // T1 is the whole shard and will be again, so the ghost would be forgotten at once.
            return;
        }
        let loops = self.loops.as_mut().filter(|_| !PLAIN);
        let history = loops.map(|loops| loops.evict(id, side, weight)).unwrap_or_default();
        self.ghosts.push(side, hash, Ghost { weight, history });
    }

    /// Moves the target towards the side whose ghost was just asked for.
    fn adapt(&mut self, side: Side, ghost: Ghost, weight: u64, size: u64) {
        // The paper counts the ghost that was hit as still in its list.
        let own = real(self.ghosts.weight(side) + u128::from(ghost.weight));
        let step = |other| (real(other) / own).max(1.0) * weight as f64;
        let b1 = self.ghosts.weight(Side::Recent).min(self.reach(size).into());
        self.target = match side {
            Side::Recent => {
                (self.target + step(self.ghosts.weight(Side::Frequent))).min(size as f64)
            }
            Side::Frequent => (self.target - step(b1)).max(0.0),
        };
    }

    /// How much of B1 the paper keeps. Ghosts beyond that have no say in the target.
    fn reach(&self, size: u64) -> u64 {
        size.saturating_sub(self.weight(T1))
    }

    #[inline(always)]
    fn trim_ghosts(&mut self, size: u64) {
        while let Some(side) = self.overfull(size) {
            self.ghosts.forget_oldest(side);
        }
    }

    /// The ghost list that is over its bound, if either is.
    #[inline(always)]
    fn overfull(&self, size: u64) -> Option<Side> {
        if PLAIN {
            let (b1, b2) = (self.ghosts.len(Side::Recent), self.ghosts.len(Side::Frequent));
            let lens = [self.weight(T1), self.weight(T2), b1 as u64, b2 as u64];
            return over_bound(lens, size.min(u64::MAX / 2));
        }
        let size = u128::from(size);
        let (t1, t2) = (u128::from(self.weight(T1)), u128::from(self.weight(T2)));
        let (b1, b2) = (self.ghosts.weight(Side::Recent), self.ghosts.weight(Side::Frequent));
        let by_weight = if self.loops().is_some() {
            LoopGuard::overfull(t1, b1, b2, size)
        } else {
            over_bound([t1, t2, b1, b2], size)
        };
        by_weight.or_else(|| self.weighted.then(|| self.overfull_by_count())?)
    }

    /// Light ghosts behind heavy entries could otherwise outnumber them without limit.
    fn overfull_by_count(&self) -> Option<Side> {
        let [b1, b2] = [Side::Recent, Side::Frequent].map(|side| self.ghosts.len(side));
        let limit = 2 * (self.lists[T1].len() + self.lists[T2].len()) + 16;
        (b1 + b2 > limit).then_some(if b1 > b2 { Side::Recent } else { Side::Frequent })
    }
}

/// Short forms of the steps of [`Replacement`].
impl Adaptive<true> {
    /// As `victim`, with the list that it is the oldest of.
    #[inline(always)]
    pub(crate) fn oldest(&self, standing: Standing) -> Option<(Side, SlotId)> {
        let oldest = |side| Some((side, self.lists[side as usize].oldest()?));
        oldest(self.loser(standing)).or_else(|| oldest(Side::Recent).or(oldest(Side::Frequent)))
    }

    /// As `evict`, for what `oldest` has just returned.
    #[inline(always)]
    pub(crate) fn evict_oldest(
        &mut self,
        (side, id): (Side, SlotId),
        hash: KeyHash,
        standing: Standing,
    ) {
        self.links.pop_oldest(&mut self.lists[side as usize]);
        self.bury(side, id, hash, 1, standing);
    }

    /// As `insert`, for an entry that fills the shard, which leaves less of the bounds to work out.
    #[inline(always)]
    pub(crate) fn refill(&mut self, id: SlotId, standing: Standing) -> Placed {
        let placed = self.place(id, 1, standing.hits);
        let (t1, t2) = (self.lists[T1].len(), self.lists[T2].len());
        loop {
            let (b1, b2) = (self.ghosts.len(Side::Recent), self.ghosts.len(Side::Frequent));
            // Both bounds in one comparison, as which of them is broken cannot be predicted.
            if b1 + b2.max(t1) <= t1 + t2 {
                return placed;
            }
            self.ghosts.forget_oldest(if b1 > t2 { Side::Recent } else { Side::Frequent });
        }
    }

    /// Makes sure that `succeed` will not allocate for `new`.
    #[inline(always)]
    pub(crate) fn reserve_link(&mut self, new: SlotId) {
        self.links.reserve(new);
    }

    /// Starts to fetch what `succeed` will need first.
    #[inline(always)]
    pub(crate) fn prefetch_link(&self, old: SlotId) {
        self.links.prefetch_to_write(old);
    }

    /// As `remove` and `insert`, for an overwrite. It is a hit, so `new` is at the top.
    #[inline(always)]
    pub(crate) fn succeed(&mut self, old: SlotId, new: SlotId) {
        self.unlink(old, 1);
        self.place(new, 1, u32::MAX);
    }
}

impl<const PLAIN: bool> Replacement for Adaptive<PLAIN> {
    #[inline(always)]
    fn request(&mut self, hash: KeyHash, weight: u64, size: u64) -> Standing {
        let Some((side, ghost)) = self.ghosts.take(hash) else { return Standing::default() };
        let returned = |hits, in_loop| Standing { hits, ghost: Some(side), in_loop };
        if let (Some(loops), Side::Recent) = (self.loops(), side) {
            let (b1, reach) = (self.ghosts.weight(side), self.reach(size));
            if loops.is_slow(ghost, self.lists[T2].oldest(), b1, reach) {
                let spare = LoopGuard::t1_has_spare(self.weight(T1), self.target, weight, size);
                return returned(if spare { u32::MAX } else { 0 }, spare);
            }
        }
        self.adapt(side, ghost, weight, size);
        returned(u32::MAX, false)
    }

    #[inline(always)]
    fn insert(&mut self, id: SlotId, weight: u64, standing: Standing, size: u64) -> Placed {
        let placed = self.place(id, weight, standing.hits);
        self.trim_ghosts(size);
        placed
    }

    #[inline(always)]
    fn hit(&mut self, id: SlotId, weight: u64, hits: u32) -> Placed {
        let earlier = self.remove(id, weight).hits;
        self.place(id, weight, earlier.saturating_add(hits))
    }

    #[inline(always)]
    fn victim(&mut self, standing: Standing) -> Option<SlotId> {
        if !PLAIN && standing.in_loop && self.lists[T1].len() != 0 {
            // In a loop, what was used last is needed last.
            return self.lists[T1].newest();
        }
        let first = self.loser(standing) as usize;
        self.lists[first].oldest().or_else(|| self.lists[1 - first].oldest())
    }

    #[inline(always)]
    fn evict(&mut self, id: SlotId, hash: KeyHash, weight: u64, standing: Standing) {
        let side = if self.unlink(id, weight) == T1 { Side::Recent } else { Side::Frequent };
        self.bury(side, id, hash, weight, standing);
    }

    #[inline(always)]
    fn remove(&mut self, id: SlotId, weight: u64) -> Standing {
        let list = self.unlink(id, weight);
        Standing::with_hits(self.hits_in(list, id))
    }

    #[inline]
    fn contains(&self, id: SlotId) -> bool {
        self.links.list_of(id).is_some()
    }

    #[inline]
    fn top(&self) -> list::Iter<'_> {
        self.links.iter(self.lists[T2])
    }

    fn tiers(&self) -> Vec<list::Iter<'_>> {
        self.lists.iter().map(|&list| self.links.iter(list)).collect()
    }

    fn hits(&self, id: SlotId) -> u32 {
        self.links.list_of(id).map_or(0, |list| self.hits_in(list, id))
    }

    fn state(&self) -> ShardState {
        ShardState {
            t1: self.lists[T1].len(),
            t2: self.lists[T2].len(),
            b1: self.ghosts.len(Side::Recent),
            b2: self.ghosts.len(Side::Frequent),
            target: self.target,
        }
    }

    fn shrink_to(&mut self, limit: usize) {
        self.links.shrink_to(limit);
        self.hits.shrink_to(limit);
        if let Some(loops) = &mut self.loops {
            loops.shrink_to(limit);
        }
    }

    fn fit(&mut self, size: u64) {
        self.target = self.target.min(size as f64);
        self.trim_ghosts(size);
    }

    #[cfg(feature = "snapshot")]
    fn set_target(&mut self, target: f64) {
        self.target = target;
    }
}

/// The ghost list that breaks the paper's bounds, if either does.
#[inline(always)]
fn over_bound<T>([t1, t2, b1, b2]: [T; 4], size: T) -> Option<Side>
where
    T: Add<Output = T> + Sub<Output = T> + Copy + Ord,
{
    // Which of the two it is cannot be predicted, so neither is branched on.
    let kept_b1 = b1.min(size - t1.min(size));
    let kept_b2 = b2.min(size + size - (t1 + t2 + b1).min(size + size));
    (kept_b1 + kept_b2 < b1 + b2).then_some(if kept_b1 < b1 {
        Side::Recent
    } else {
        Side::Frequent
    })
}

/// Converts in two halves, since a cast from `u128` is a slow library call.
#[inline]
fn real(weight: u128) -> f64 {
    (weight >> 32) as u64 as f64 * (1_u64 << 32) as f64 + f64::from(weight as u32)
}
