//! ARC (Megiddo and Modha, FAST 2003), in weights, with removal, and with a size that may change.
//!
//! Unless the order is exact, T2 is a clock, as in CAR (Bansal and Modha, FAST 2004): a hit there
//! only raises the entry's count, and the evictor lowers the count and passes over the entry.
//!
//! The paper trims the ghost lists before it makes room. Here they are trimmed afterwards, back to
//! the paper's two invariants, which forgets the same ghosts and needs no case for each way in.
//!
//! The loop-resistant policy is the same, but for the rules in [`loops`].

use super::admission::{Admission, Search, Side, Victim};
use super::balance::{Summary, View};
use super::ghosts::{Ghost, Ghosts};
use super::list::{self, Links, List, SlotVec, Weights};
use super::loops;
use super::settings::{Policy, PolicySettings, ShardState};
use super::uses::{Grant, Record};
use crate::raw::{Entries, Header, KeyHash, SlotId};

const T1: usize = Side::Recent as usize;
const T2: usize = Side::Frequent as usize;

/// How T2 counts hits. Under either policy, an entry that is no longer used lasts two passes of the
/// clock at most. With three, the cache is slow to follow a change of working set.
struct Counts {
    max: u8,
    lost_per_pass: u8,
}

impl Counts {
    const fn of(resists_loops: bool) -> Self {
        // ARC asks for more hits before it grants a second pass, which keeps it nearer to the paper.
        if resists_loops {
            Self { max: 2, lost_per_pass: 1 }
        } else {
            Self { max: 3, lost_per_pass: 2 }
        }
    }
}

/// Fields that every write changes come first.
#[repr(C)]
pub(super) struct Adaptive {
    lists: [List; 2],
    weights: [u64; 2],
    ghosts: Ghosts,
    links: Links,
    /// What an entry of each list is granted.
    grants: [Grant; 2],
    is_exact: bool,
    /// Whether any hit in T1 takes its entry to the clock.
    promotes_at_once: bool,
    /// The highest count in T2. It is all ones, or zero if the order is exact.
    max_count: u8,
    promote_after: u32,
    /// The hits of T1's entries, kept only if promotion takes more than one.
    hits: SlotVec<u32>,
}

impl Adaptive {
    pub(super) fn new(settings: PolicySettings) -> Self {
        let PolicySettings { policy, promote_after, exact_order, is_weighted } = settings;
        let resists_loops = policy == Policy::LoopResistantArc;
        let max_count = Counts::of(resists_loops).max;
        let inexact = [Grant::buffered(promote_after), Grant::counted(max_count)];
        Self {
            lists: [List::EMPTY; 2],
            weights: [0; 2],
            ghosts: Ghosts::new(resists_loops, is_weighted),
            links: Links::default(),
            grants: if exact_order { [Grant::EXACT; 2] } else { inexact },
            is_exact: exact_order,
            promotes_at_once: promote_after <= 1 && !exact_order && policy == Policy::Arc,
            max_count: if exact_order { 0 } else { max_count },
            promote_after,
            hits: SlotVec::default(),
        }
    }

    #[inline]
    pub(super) fn weight(&self, side: Side) -> u64 {
        self.weights[side as usize]
    }

    /// Notes a request for a key that has no entry, and is about to be given one.
    #[inline]
    pub(super) fn admit(&mut self, view: &mut View, hash: KeyHash, weight: u64) -> Admission {
        self.ghosts
            .find(hash)
            .map_or(Admission::default(), |ghost| self.readmit(view, ghost, weight))
    }

    #[inline(never)]
    fn readmit(&mut self, view: &mut View, ghost: Ghost, weight: u64) -> Admission {
        let admission = self.learn_from(view, ghost, weight);
        self.ghosts.remove(ghost);
        admission
    }

    /// Notes a read that missed. Returns whether that taught anything.
    pub(super) fn note_miss(&mut self, view: &mut View, hash: KeyHash) -> bool {
        let before = view.target();
        if let Some(ghost) = self.ghosts.find(hash) {
            self.learn_from(view, ghost, self.ghosts.weight_of(ghost));
        }
        view.target() != before
    }

    /// Moves the target towards a ghost that was asked for, the first time that it is.
    fn learn_from(&mut self, view: &mut View, ghost: Ghost, weight: u64) -> Admission {
        let (admission, steps) = if view.resists_loops {
            loops::judge_return(view, &self.ghosts, ghost, weight)
        } else {
            self.by_paper(view, ghost)
        };
        if self.ghosts.count(ghost) {
            view.move_target(steps * weight as f64);
            view.add_work(weight);
        }
        Admission { was_ghost: true, was_in_b2: ghost.side == Side::Frequent, ..admission }
    }

    /// How a key that returns is admitted, and by how many times its weight the target moves.
    fn by_paper(&self, view: &View, ghost: Ghost) -> (Admission, f64) {
        let weight = |side| view.ghosts_weight(side, self.ghosts.weight(side));
        let steps = (weight(ghost.side.other()) / weight(ghost.side)).max(1.0);
        (Admission::with_hits(u32::MAX), if ghost.side == Side::Recent { steps } else { -steps })
    }

    /// Puts an entry that no reader has yet at the newest end of the list that it has earned.
    #[inline(always)]
    pub(super) fn insert(
        &mut self,
        view: &View,
        (id, header): (SlotId, &Header),
        weight: u64,
        admission: Admission,
    ) {
        let list = usize::from(admission.hits >= self.promote_after);
        self.push(view, list, (id, header), weight);
        self.grants[list].give(&header.uses, admission.count & self.max_count);
        if self.promote_after > 1 {
            self.hits.set(id, admission.hits);
        }
    }

    #[inline(always)]
    fn push(&mut self, view: &View, list: usize, (id, header): (SlotId, &Header), weight: u64) {
        self.links.push(&mut self.lists, list, id);
        self.weights[list] += weight;
        header.stamp.set(view.stamp());
    }

    #[inline(always)]
    fn unlink(&mut self, id: SlotId, weight: u64) -> usize {
        let list = self.links.unlink(&mut self.lists, id);
        self.weights[list] -= weight;
        list
    }

    /// Takes an entry out and leaves no ghost.
    #[inline(always)]
    pub(super) fn remove(&mut self, id: SlotId, uses: u8, weight: u64) -> Admission {
        let list = self.unlink(id, weight);
        let used = self.grants[list].used_by(uses);
        match list {
            T2 => Admission { hits: u32::MAX, count: used, ..Admission::default() },
            _ => Admission::with_hits(self.t1_hits(id).saturating_add(used.into())),
        }
    }

    /// Puts `new` where a hit on `old`, which has `uses` and leaves, would have put that. In T2 the
    /// key goes to the top, and keeps its count.
    #[inline(always)]
    pub(super) fn replace(
        &mut self,
        view: &View,
        (old, uses, old_weight): (SlotId, u8, u64),
        new: (SlotId, &Header),
        weight: u64,
    ) {
        if self.promote_after > 1 {
            let admission = self.remove(old, uses, old_weight);
            return self.insert(view, new, weight, admission.rewritten());
        }
        let list = self.unlink(old, old_weight);
        self.push(view, T2, new, weight);
        let count = if list == T2 { self.grants[T2].used_by(uses) & self.max_count } else { 0 };
        self.grants[T2].give(&new.1.uses, count);
    }

    #[inline]
    fn t1_hits(&self, id: SlotId) -> u32 {
        if self.promote_after > 1 { self.hits[id] } else { 0 }
    }

    /// Acts on the record of a hit. Any id will do.
    #[inline(always)]
    pub(super) fn replay(
        &mut self,
        view: &mut View,
        entries: Entries<'_>,
        weights: &Weights,
        Record { id, is_sample }: Record,
    ) {
        let Some(list) = self.links.list_of(id) else { return };
        if list == T2 && !self.is_exact {
            // It keeps its count. Any other record is of a hit that the evictor has seen to.
            if is_sample {
                self.move_to(view, T2, (id, entries.header(id)), weights.of(id));
            }
            return;
        }
        let entry = (id, entries.header(id));
        match self.grants[list].used(&entry.1.uses) {
            0 => {}
            _ if self.promotes_at_once => self.promote(view, entry, weights.of(id)),
            // In exact order, each hit has a record of its own and must wait for it.
            used => self.apply_hits(
                view,
                list,
                entry,
                weights.of(id),
                if self.is_exact { 1 } else { used },
            ),
        }
    }

    #[inline(always)]
    fn move_to(&mut self, view: &mut View, list: usize, entry: (SlotId, &Header), weight: u64) {
        self.unlink(entry.0, weight);
        self.push(view, list, entry, weight);
        view.add_work(weight);
    }

    #[inline(always)]
    fn promote(&mut self, view: &mut View, entry: (SlotId, &Header), weight: u64) {
        self.move_to(view, T2, entry, weight);
        self.grants[T2].give(&entry.1.uses, 0);
    }

    /// Moves an entry of `list` as `hits` recorded hits on it call for.
    #[inline(never)]
    fn apply_hits(
        &mut self,
        view: &mut View,
        list: usize,
        entry: (SlotId, &Header),
        weight: u64,
        hits: u8,
    ) {
        let (id, header) = entry;
        if list == T1 && view.resists_loops && loops::is_in_burst(view, header.stamp.get()) {
            view.add_work(weight);
            return Grant::refund(&header.uses, hits);
        }
        let total =
            if list == T1 { self.t1_hits(id).saturating_add(hits.into()) } else { u32::MAX };
        let to = usize::from(total >= self.promote_after);
        self.move_to(view, to, entry, weight);
        if to == T1 {
            self.hits[id] = total;
        }
        if self.grants[to] == self.grants[list] {
            Grant::refund(&header.uses, hits);
        } else {
            // An entry that was hit must outlast those that `fill_t2` is yet to put behind it.
            self.grants[to].give(&header.uses, u8::from(view.is_filling && !self.is_exact));
        }
    }

    /// The list that this shard would evict from, were it the whole cache.
    #[inline(always)]
    fn own_choice(&self, view: &View, admission: Admission) -> Side {
        let t1 = self.weights[T1];
        let is_tie = || admission.was_in_b2 && t1 as f64 == view.target();
        if t1 > view.t1_share || is_tie() { Side::Recent } else { Side::Frequent }
    }

    /// The entry that a search is to look at next.
    #[inline]
    fn candidate(&self, view: &View, search: &Search) -> Option<(Side, SlotId)> {
        let oldest = |side| Some((side, self.lists[side as usize].oldest()?));
        let side = search.side.unwrap_or_else(|| self.own_choice(view, search.admission));
        oldest(side)
            .or_else(|| oldest(side.other()).filter(|_| search.side.is_none() || search.must_find))
    }

    /// Evicts the first candidate that has not been hit, unless that calls for a search.
    #[inline(always)]
    pub(super) fn evict_first(
        &mut self,
        view: &mut View,
        entries: Entries<'_>,
        weights: &Weights,
        admission: Admission,
    ) -> Option<Victim> {
        loop {
            let side = self.own_choice(view, admission);
            let id = self.lists[side as usize].oldest()?;
            let header = entries.header(id);
            if self.grants[side as usize].used(&header.uses) == 0 {
                return view.may_evict(side, header.stamp.get()).then(
                    #[inline(always)]
                    || self.evict_oldest(side, (id, header), weights.of(id), admission),
                );
            }
            if side == Side::Frequent || !self.promotes_at_once {
                return None;
            }
            self.promote_oldest(view, (id, header), weights.of(id));
        }
    }

    /// `promote`, for an entry whose record has not been replayed by the time that it is the oldest.
    #[inline(never)]
    fn promote_oldest(&mut self, view: &mut View, entry: (SlotId, &Header), weight: u64) {
        self.links.pop_oldest(&mut self.lists[T1]);
        self.weights[T1] -= weight;
        self.push(view, T2, entry, weight);
        view.add_work(weight);
        self.grants[T2].give(&entry.1.uses, 0);
    }

    /// Evicts an entry, unless the shard has none that the cache agrees with.
    pub(super) fn evict(
        &mut self,
        view: &mut View,
        entries: Entries<'_>,
        weights: &Weights,
        search: &mut Search,
    ) -> Option<Victim> {
        let (side, id) = self.sweep(view, entries, weights, search)?;
        Some(self.evict_oldest(side, (id, entries.header(id)), weights.of(id), search.admission))
    }

    #[inline(always)]
    fn evict_oldest(
        &mut self,
        side: Side,
        (id, header): (SlotId, &Header),
        weight: u64,
        admission: Admission,
    ) -> Victim {
        let hash = header.hash();
        self.links.pop_oldest(&mut self.lists[side as usize]);
        self.weights[side as usize] -= weight;
        // If T1 is the whole shard and will be again, the ghost would be forgotten at once.
        let is_all_t1 = self.lists[T2].len() == 0 && side == Side::Recent && admission.hits == 0;
        if !is_all_t1 || self.ghosts.has_details() {
            self.ghosts.push(side, hash, weight, header.stamp.get());
        }
        Victim { id, hash, weight }
    }

    /// Gives a second chance to each candidate that was hit, and returns the first that was not.
    #[inline]
    fn sweep(
        &mut self,
        view: &mut View,
        entries: Entries<'_>,
        weights: &Weights,
        search: &mut Search,
    ) -> Option<(Side, SlotId)> {
        // Every hit in T1 is honoured. But readers who hit entries as fast as they are passed over
        // must not keep the writer here for ever.
        let mut t1_passes = self.lists[T1].len();
        loop {
            let (mut side, mut id) = self.candidate(view, search)?;
            if search.passes == 0 && side == Side::Frequent {
                // T2 is hot as far as the hand has come, so T1 gives what it has.
                (side, id) = self.lists[T1].oldest().map_or((side, id), |id| (Side::Recent, id));
            }
            let header = entries.header(id);
            if !search.must_find && search.passes != 0 && !view.may_evict(side, header.stamp.get())
            {
                return None;
            }
            let (list, used) = (side as usize, self.grants[side as usize].used(&header.uses));
            if used == 0 || if list == T1 { t1_passes == 0 } else { search.passes == 0 } {
                return Some((side, id));
            }
            if list == T1 {
                t1_passes -= 1;
            } else {
                search.passes -= 1;
            }
            if list == T1 || self.is_exact {
                self.apply_hits(view, list, (id, header), weights.of(id), used);
                if search.side.is_some() && !search.must_find {
                    // The promotion may have taken T1 below its target.
                    search.side = Some(view.side_to_evict(self.weights[T1]));
                }
            } else {
                self.move_to(view, T2, (id, header), weights.of(id));
                let lost = Counts::of(view.resists_loops).lost_per_pass;
                self.grants[T2].give(&header.uses, used.saturating_sub(lost));
            }
        }
    }

    /// Brings the lists within their bounds, after an insert that left `free` unused in the cache.
    #[inline(always)]
    pub(super) fn settle(
        &mut self,
        view: &mut View,
        entries: Entries<'_>,
        weights: &Weights,
        is_full: bool,
        free: impl FnOnce() -> u64,
    ) {
        if !is_full || self.ghosts.has_details() {
            return self.settle_in_full(view, entries, weights, free());
        }
        // In a full shard whose entries each weigh one, the paper's bounds come to this.
        let [t1, t2] = self.lists.map(|list| list.len());
        let [b1, b2] = Side::BOTH.map(|side| self.ghosts.len(side));
        // An insert breaks one of them by one ghost, as a rule, and which cannot be predicted.
        let (length, bound) = (b1 + b2.max(t1), t1 + t2);
        if length == bound + 1 {
            self.ghosts.forget_oldest(if b1 > t2 { Side::Recent } else { Side::Frequent });
        } else if length > bound {
            self.settle_in_full(view, entries, weights, free());
        }
    }

    #[inline(never)]
    fn settle_in_full(
        &mut self,
        view: &mut View,
        entries: Entries<'_>,
        weights: &Weights,
        free: u64,
    ) {
        if view.is_filling {
            self.fill_t2(view, entries, weights);
        }
        self.trim_ghosts(
            view,
            (self.weights[T1] + self.weights[T2]).saturating_add(free >> view.shard_bits),
        );
    }

    /// Keeps the first lap of a loop. Once the cache has plainly overflowed, moves what T1 has beyond
    /// its target to T2, a batch for each insert.
    #[cold]
    fn fill_t2(&mut self, view: &mut View, entries: Entries<'_>, weights: &Weights) {
        const BATCH: usize = 64;
        if !loops::has_overflowed(view, &self.ghosts) {
            // Objects of mixed sizes that are being reused are seldom in a loop, and on such traffic
            // keeping the first of them costs more bytes than the other rules win.
            let t2 = view.entries_weight(Side::Frequent, self.weights[T2]);
            view.is_filling = !self.ghosts.is_weighted() || t2 <= view.capacity / 16;
            return;
        }
        for _ in 0..BATCH {
            let t1 = view.entries_weight(Side::Recent, self.weights[T1]);
            let oldest = self.lists[T1].oldest();
            let rest = t1 - oldest.map_or(0, |id| weights.of(id));
            view.is_filling = self.weights[T1] > view.t1_share && rest as f64 > view.target();
            let Some(id) = oldest.filter(|_| view.is_filling) else { return };
            let header = entries.header(id);
            let used = self.grants[T1].used(&header.uses);
            self.move_to(view, T2, (id, header), weights.of(id));
            self.grants[T2]
                .give(&header.uses, if self.is_exact { used } else { used.min(self.max_count) });
        }
    }

    /// Forgets the ghosts that a shard of `size` has no room for, unless the cache as a whole has.
    #[inline(always)]
    pub(super) fn trim_ghosts(&mut self, view: &View, size: u64) {
        let [b1, b2] = view.ghost_bounds(size, self.weights, self.ghosts.weight(Side::Recent));
        if self.ghosts.is_weighted() {
            self.trim_by_weight(view, Side::Recent, b1);
            // A heavy ghost may have left B1 well under its bound, and the rest is B2's.
            let [_, b2] = view.ghost_bounds(size, self.weights, self.ghosts.weight(Side::Recent));
            self.trim_by_weight(view, Side::Frequent, b2);
            self.trim_ghosts_by_count();
        } else {
            self.trim_to_len(Side::Recent, b1);
            self.trim_to_len(Side::Frequent, b2);
        }
    }

    #[inline(always)]
    fn trim_to_len(&mut self, side: Side, bound: u128) {
        while self.ghosts.len(side) as u128 > bound {
            self.ghosts.forget_oldest(side);
        }
    }

    #[inline(always)]
    fn trim_by_weight(&mut self, view: &View, side: Side, bound: u128) {
        while self.ghosts.weight(side) > bound && self.may_forget(view, side) {
            self.ghosts.forget_oldest(side);
        }
    }

    #[inline]
    fn may_forget(&mut self, view: &View, side: Side) -> bool {
        let is_needed = side == Side::Frequent
            && view.resists_loops
            && self.ghosts.len(side) <= loops::MIN_B2_LEN >> view.shard_bits;
        !is_needed
            && self.ghosts.oldest_stamp(side).is_some_and(|stamp| view.may_forget(side, stamp))
    }

    /// Light ghosts behind heavy entries could otherwise outnumber them without limit.
    #[inline]
    fn trim_ghosts_by_count(&mut self) {
        let limit = 2 * (self.lists[T1].len() + self.lists[T2].len()) + 16;
        loop {
            let [b1, b2] = Side::BOTH.map(|side| self.ghosts.len(side));
            if b1 + b2 <= limit {
                return;
            }
            self.forget_oldest(if b1 > b2 { Side::Recent } else { Side::Frequent });
        }
    }

    #[cold]
    fn forget_oldest(&mut self, side: Side) {
        self.ghosts.forget_oldest(side);
    }

    /// Forgets a tick's worth of the ghosts that the cache as a whole has no room for.
    pub(super) fn shed_ghosts(&mut self, view: &mut View, side: Side) {
        while !view.has_news() && self.may_forget(view, side) {
            let before = self.ghosts.weight(side);
            self.forget_oldest(side);
            view.add_work((before - self.ghosts.weight(side)) as u64);
        }
    }

    pub(super) fn forget_all_ghosts(&mut self) {
        for side in Side::BOTH {
            (0..self.ghosts.len(side)).for_each(|_| self.forget_oldest(side));
        }
    }

    /// The list that the next eviction is likely to take from.
    #[inline]
    fn likely_side(&self, view: &View) -> Side {
        self.own_choice(view, Admission::default())
    }

    /// Starts to fetch what adding `hash` as `id` will touch, as far as its addresses are at hand.
    #[inline]
    pub(super) fn prefetch_write(
        &self,
        view: &View,
        entries: Entries<'_>,
        weights: &Weights,
        (hash, id): (KeyHash, SlotId),
    ) {
        let side = self.likely_side(view);
        self.ghosts.prefetch(hash);
        self.links.prefetch(id);
        if let Some(victim) = self.lists[side as usize].oldest() {
            entries.prefetch(victim);
            weights.prefetch(victim);
            self.links.prefetch(victim);
        }
        self.ghosts.prefetch_ends(side);
    }

    /// Starts to fetch what that has led to: the victim's buckets, and the victim after it.
    #[inline]
    pub(super) fn prefetch_victims(&self, view: &View, entries: Entries<'_>, weights: &Weights) {
        let side = self.likely_side(view);
        self.ghosts.prefetch_oldest(side);
        if let Some([victim, next]) = self.links.two_oldest(&self.lists[side as usize]) {
            let hash = entries.header(victim).hash();
            entries.prefetch(next);
            weights.prefetch(next);
            self.links.prefetch(next);
            entries.prefetch_bucket(hash);
            self.ghosts.prefetch(hash);
        }
    }

    pub(super) fn shrink_ghosts(&mut self) {
        self.ghosts.shrink_if_sparse();
    }

    pub(super) fn summary(&mut self, entries: Entries<'_>) -> Summary {
        let [t1, t2] = self.lists.map(|list| Some(entries.header(list.oldest()?).stamp.get()));
        let [b1, b2] = Side::BOTH
            .map(|side| self.ghosts.is_weighted().then(|| self.ghosts.oldest_stamp(side))?);
        let ghosts = Side::BOTH.map(|side| self.ghosts.weight(side).min(u64::MAX.into()) as u64);
        Summary {
            weights: [self.weights[T1], self.weights[T2], ghosts[0], ghosts[1]],
            oldest: [t1, t2, b1, b2],
        }
    }

    /// Every list, from the coldest to the hottest.
    pub(super) fn tiers(&self) -> Vec<list::Iter<'_>> {
        self.lists.iter().map(|&list| self.links.iter(list)).collect()
    }

    /// An entry's count in T2's clock.
    pub(super) fn count(&self, id: SlotId, header: &Header) -> u8 {
        let is_counted = self.links.list_of(id) == Some(T2) && !self.is_exact;
        if is_counted { self.grants[T2].used(&header.uses) } else { 0 }
    }

    /// The hits to an entry's credit.
    pub(super) fn hits(&self, id: SlotId) -> u32 {
        if self.links.list_of(id) == Some(T2) { u32::MAX } else { self.t1_hits(id) }
    }

    pub(super) fn state(&self, view: &View) -> ShardState {
        ShardState {
            t1: self.lists[T1].len(),
            t2: self.lists[T2].len(),
            b1: self.ghosts.len(Side::Recent),
            b2: self.ghosts.len(Side::Frequent),
            target: view.target() / f64::from(1 << view.shard_bits),
        }
    }

    pub(super) fn shrink_to(&mut self, limit: usize) {
        self.links.shrink_to(limit);
        self.hits.shrink_to(limit);
    }
}
