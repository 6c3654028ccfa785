//! The rules of [`Policy::LoopResistantArc`](crate::Policy::LoopResistantArc).
//!
//! ARC takes every ghost hit as proof that the key deserves room. In a loop longer than the cache,
//! every key earns that, and each pushes out the one that is needed next. So these rules:
//!
//! - give T2 to the first keys that come to an empty cache;
//! - let a key that returns into T2 only if it is reused sooner than the oldest entry there, much as
//!   LIRS does (Jiang and Zhang, SIGMETRICS 2002);
//! - keep a sample of the ghosts that B1 forgets, the *far* ghosts, and so notice loops of up to
//!   nine capacities. When far ghosts return close together, they stand for the keys that were not
//!   sampled, and new keys are judged as if they had been away as long. A scan has no keys that
//!   return, and so admits nothing.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;

use super::ghosts::{Detail, Ghost, GhostId, GhostList, Ghosts};
use super::{Adaptive, Rules, T1, T2, Verdict, entries_in_cache};
use crate::policy::balance::{ENOUGH_TICKS, TICKS_PER_SHARD, View};
use crate::policy::lists::Stamp;
use crate::policy::{Admission, Env, Part, Side};
use crate::raw::KeyHash;
use crate::sync::Hint;

/// A fraction that is one or less.
#[derive(Clone, Copy)]
struct Share(u64, u64);

impl Share {
    #[inline]
    fn of(self, whole: u64) -> u64 {
        let Self(numerator, denominator) = self;
        whole / denominator * numerator + (whole % denominator * numerator).div_ceil(denominator)
    }
}

/// B1's share of the capacity. Unlike in ARC, it holds while T1 is long, or no loop would be noticed.
const B1_SIZE: Share = Share(3, 4);
/// B2's share of the capacity. B2 only moves the target, which a short list does as well as a long one.
const B2_SIZE: Share = Share(1, 8);
/// Far ghosts for each entry. With `FAR_SAMPLING`, they reach eight capacities beyond B1.
const FAR_SIZE: Share = Share(1, 2);
/// One in this many of the ghosts that B1 forgets becomes a far ghost.
const FAR_SAMPLING: u64 = 16;
/// Each far ghost that returns adds this to the evidence of a loop, and each new key takes one off.
/// So the evidence grows while more than two thirds of the new keys have been here before.
const EVIDENCE_PER_RETURN: u32 = 24;
/// Evidence above this means a loop. That takes two far ghosts that return close together, which other
/// traffic seldom has.
const ENOUGH_EVIDENCE: u32 = 32;
/// Caps the evidence, so that a loop which ends does not open T2 to the scan that follows.
const MAX_EVIDENCE: u32 = 64;
/// To enter T2, a key must return within this share of the age of T2's oldest entry. Without the
/// margin, the keys of a loop would pass or fail by chance.
const SOONER: f64 = 0.6;
/// Bounds the factor on `SOONER`, which is T2's mean weight over the key's. A lighter key may take
/// longer, as it gives more hits for its room. The bounds keep size from outweighing reuse.
const LIGHTNESS: RangeInclusive<f64> = 0.75..=2.0;
/// Only a ghost within this share of the capacity from B1's newest end raises the target, as a little
/// more room would have kept its entry.
const NEAR: Share = Share(2, 5);
/// A long loop raises the target only to this share of the capacity, though all its ghosts end up
/// `NEAR`. This much flushes stale entries from T2, and more would let a scan evict hot ones.
const TARGET_IN_LOOP: Share = Share(1, 16);
/// B2 is the shorter list, so each of its ghosts lowers the target by this many times its weight.
const B2_STEPS: f64 = 4.0;
/// The capacity divided by this is the least that T1 and T2 are each meant to have, and the most by
/// which one heavy key raises the target.
const SLIVER: u64 = 100;
/// A hit in the newest 1/`BURST_PART` of T1, by age, is ignored as part of the entry's first use.
const BURST_PART: u32 = 8;
/// Until B1 exceeds this share of the capacity, there is no loop worth keeping, and the cache loses its
/// oldest keys as ARC would.
const OVERFLOW: Share = Share(1, 32);
/// With a weigher, `fill_t2` gives up once T2 exceeds this share of the capacity. Such traffic is
/// seldom a loop, and keeping its first keys would cost more bytes than the other rules win.
const REUSED: Share = Share(1, 16);
/// The entries that one write hands to T2 at most, while the cache is filling.
const FILL_BATCH: usize = 64;

#[derive(Clone, Default)]
pub(in crate::policy) struct LoopResistant {
    /// Whether this shard is done with handing its first keys to T2.
    has_filled: bool,
    /// The bits of an [`Evidence`]. The shards share it, as the keys that come next in a loop belong
    /// to any of them.
    evidence: Arc<CachePadded<Hint>>,
}

/// Evidence of a loop that is too long for B1.
#[derive(Clone, Copy)]
struct Evidence {
    amount: u32,
    /// How long the latest far ghost to return had been away.
    unused_for: u32,
}

impl LoopResistant {
    /// Replaces the evidence with `f`'s result and returns the old one. `None` if `f` returns `None`.
    #[inline]
    fn update_evidence(&self, f: impl Fn(Evidence) -> Option<Evidence>) -> Option<Evidence> {
        let unpack = |bits: u64| Evidence { amount: bits as u32, unused_for: (bits >> 32) as u32 };
        let pack = |new: Evidence| u64::from(new.unused_for) << 32 | u64::from(new.amount);
        self.evidence
            .fetch_update(Relaxed, Relaxed, |bits| f(unpack(bits)).map(pack))
            .ok()
            .map(unpack)
    }
}

impl Rules for LoopResistant {
    const MAX_COUNT: u8 = 2;
    const COUNT_PER_PASS: u8 = 1;
    const SPARE_HITS: u32 = Self::MAX_COUNT as u32;
    const GHOST_DETAIL: Detail = Detail::Stamp;
    // Only B2's ghosts can lower the target, so some are always kept.
    const MIN_B2_LEN: usize = 8;

    /// These rules compare ages within a list, which takes a fine clock.
    fn ticks(shards: u64) -> u64 {
        (TICKS_PER_SHARD * shards).max(ENOUGH_TICKS)
    }

    fn on_ghost_hit(arc: &Adaptive<Self>, env: &Env<'_>, ghost: GhostId, weight: u64) -> Verdict {
        // A ghost of T2 has gone unused for longer than any entry there, so it starts afresh.
        if ghost.list() == GhostList::B2 {
            return Verdict { admission: Admission::default(), steps: -B2_STEPS };
        }
        let view = &*env.view;
        if !is_reused_sooner(env, view.age(arc.ghosts.get(ghost).stamp), weight) {
            return Verdict { admission: Admission::default(), steps: 0.0 };
        }
        let depth = arc.ghosts.depth_of(ghost) * arc.ghosts_in_cache(view, Side::Recent);
        let is_capped = arc.rules.evidence.load(Relaxed) as u32 > ENOUGH_EVIDENCE
            && arc.target.get() > TARGET_IN_LOOP.of(view.room()) as f64;
        let is_near =
            ghost.list() == GhostList::B1 && depth < NEAR.of(view.room()) as f64 && !is_capped;
        let steps = (view.room() as f64 / SLIVER as f64 / weight as f64).min(1.0);
        Verdict { admission: Admission::FREQUENT, steps: if is_near { steps } else { 0.0 } }
    }

    fn b1_bound(size: u64, _: u64) -> u64 {
        B1_SIZE.of(size)
    }

    fn b2_bound(size: u64, _: u64, _: u64) -> u128 {
        B2_SIZE.of(size).into()
    }

    fn target_floor(capacity: u64) -> u64 {
        capacity / SLIVER
    }

    #[inline]
    fn on_new_key(&self, env: &Env<'_>, weight: u64) -> Admission {
        let spend = |old: Evidence| Some(Evidence { amount: old.amount.checked_sub(1)?, ..old });
        let is_in_loop =
            self.update_evidence(spend).is_some_and(|Evidence { amount, unused_for }| {
                amount > ENOUGH_EVIDENCE && is_reused_sooner(env, unused_for, weight)
            });
        if is_in_loop { Admission::FREQUENT } else { Admission::default() }
    }

    fn on_return(arc: &Adaptive<Self>, view: &View, ghost: GhostId) {
        if ghost.list() == GhostList::Far {
            let unused_for = view.age(arc.ghosts.get(ghost).stamp);
            arc.rules.update_evidence(|Evidence { amount, .. }| {
                Some(Evidence {
                    amount: (amount + EVIDENCE_PER_RETURN).min(MAX_EVIDENCE),
                    unused_for,
                })
            });
        }
    }

    #[inline]
    fn on_t1_hit(&self, view: &View, stamp: Stamp) -> Option<u8> {
        if !self.has_filled {
            // An entry that was hit must outlast those that `fill_t2` is yet to put behind it.
            return Some(Self::MAX_COUNT);
        }
        let oldest = view.oldest_age(Part::Entries(Side::Recent)).unwrap_or(0);
        (view.age(stamp) >= oldest / BURST_PART).then_some(0)
    }

    #[inline]
    fn on_b1_forget(ghosts: &mut Ghosts, ghost: Ghost) {
        // At random, since every sixteenth could be the same keys in each lap of a loop. The stamp
        // makes the draw differ each time that a key has a ghost.
        let draw = KeyHash::mix(ghost.hash.bits() >> 8 ^ u64::from(ghost.stamp.age_at(0)));
        if (draw.bits() >> 32) % FAR_SAMPLING == 0 {
            ghosts.push(GhostList::Far, ghost);
        }
    }

    #[inline]
    fn on_change(arc: &mut Adaptive<Self>, env: &mut Env<'_>) {
        let len = env.lists.len(T1) + env.lists.len(T2);
        while arc.ghosts.len(GhostList::Far) as u64 > FAR_SIZE.of(len as u64 + 1) {
            arc.ghosts.forget_oldest(GhostList::Far);
        }
        if !arc.rules.has_filled {
            arc.rules.has_filled = fill_t2(arc, env);
        }
    }

    fn reset(&mut self) {
        self.has_filled = false;
        self.evidence.store(0, Relaxed);
    }
}

/// Whether a key that was unused for `unused_for` ticks deserves the room of T2's oldest entry.
fn is_reused_sooner(env: &Env<'_>, unused_for: u32, weight: u64) -> bool {
    let Some(rival) = env.view.oldest_age(Part::Entries(Side::Frequent)) else { return true };
    let lightness = match env.lists.len(T2) {
        0 => 1.0,
        len => env.lists.weight(T2) as f64 / len as f64 / weight as f64,
    };
    let lightness = lightness.clamp(*LIGHTNESS.start(), *LIGHTNESS.end());
    f64::from(unused_for) < SOONER * lightness * f64::from(rival)
}

/// Keeps the first lap of a loop. Once B1 exceeds `OVERFLOW`, moves a batch of what T1 has beyond its
/// target to T2. Returns whether the filling is over.
#[cold]
fn fill_t2(arc: &mut Adaptive<LoopResistant>, env: &mut Env<'_>) -> bool {
    // B2 ghosts in other shards show that T2 is full, though this shard may have given it nothing.
    if env.view.weight_elsewhere(Part::Ghosts(Side::Frequent)) != 0 {
        return true;
    }
    let room = env.view.room();
    if arc.ghosts_in_cache(env.view, Side::Recent) <= OVERFLOW.of(room) as f64 {
        let t2 = entries_in_cache(env.lists, env.view, Side::Frequent);
        return arc.ghosts.is_weighted() && t2 > REUSED.of(room);
    }
    for _ in 0..FILL_BATCH {
        let Some(id) = env.lists.oldest(T1) else { return true };
        let rest = entries_in_cache(env.lists, env.view, Side::Recent) - env.lists.weight_of(id);
        if env.lists.weight(T1) <= arc.target.share || rest as f64 <= arc.target.get() {
            return true;
        }
        let hits = arc.grants[T1].used(env.uses(id));
        env.move_to(T2, id);
        // With `exact_order`, T1 and T2 have the same grant, and hits stay in `uses` until replayed.
        if arc.has_clock {
            arc.grant(env.uses(id), T2, if hits == 0 { 0 } else { LoopResistant::MAX_COUNT });
        }
    }
    false
}
