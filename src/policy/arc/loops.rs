//! The rules of [`Policy::LoopResistantArc`](crate::Policy::LoopResistantArc).
//!
//! ARC takes every ghost hit as proof that the key deserves room. In a loop longer than the cache,
//! every key earns that, and each pushes out the one that is needed next. So these rules:
//!
//! - give T2 to the first keys that come to an empty cache;
//! - let a key that returns into T2 only if it is reused sooner than the oldest entry there, much as
//!   LIRS does (Jiang and Zhang, SIGMETRICS 2002);
//! - keep a sample of the ghosts that B1 forgets, the *far* ghosts, and so notice loops of up to
//!   nine capacities. A far ghost that enters T2 stands for the keys that were not sampled, and
//!   lets as many new keys in after it. A scan has no keys that return, and so admits nothing.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;

use super::ghosts::{Ghost, GhostList, Ghosts};
use super::{Adaptive, Rules, T1, T2, Verdict, entries_in_cache};
use crate::policy::balance::View;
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

/// Of the capacity. Unlike ARC's, B1 stays long while T1 is, or a loop would never be noticed.
const B1_SIZE: Share = Share(3, 4);
/// Of the capacity. B2 only moves the target, and a short list does that as well as a long one.
const B2_SIZE: Share = Share(1, 8);
/// Of the number of entries. With the sampling, the far ghosts reach eight capacities beyond B1.
const FAR_SIZE: Share = Share(1, 2);
/// One in this many of the ghosts that B1 forgets becomes a far ghost.
const FAR_SAMPLING: u64 = 16;
/// The most new keys that far ghosts can have let in ahead. Far ghosts come in bunches, so what one
/// has left is kept, but a burst of them must not open T2 to the scan that follows.
const MAX_PASSES: u64 = 4 * FAR_SAMPLING;
/// Of the age of T2's oldest entry: a key must return sooner than this to enter T2. Without the
/// margin, the keys of a loop would pass or fail by chance.
const SOONER: Share = Share(3, 5);
/// Of the capacity: only a ghost this near the top of B1 raises the target, as a little more room
/// would have kept it.
const NEAR: Share = Share(2, 5);
/// B2 is the shorter list, so each of its ghosts lowers the target by this many times its weight.
const B2_STEPS: f64 = 4.0;
/// Of the capacity: the least that T1 and T2 are each meant to have, and the most by which one
/// heavy key raises the target.
const SLIVER: u64 = 100;
/// A hit in this newest part of T1 belongs to the use that brought the entry in.
const BURST_PART: u32 = 8;
/// Of the capacity: a cache that has overflowed by less has no loop worth keeping, and loses its
/// oldest keys as ARC would.
const OVERFLOW: Share = Share(1, 32);
/// Of the capacity: once this much is being reused, objects of mixed sizes are seldom in a loop,
/// and keeping the first of them would cost more bytes than the other rules win.
const REUSED: Share = Share(1, 16);
/// The entries that one write hands to T2 at most, while the cache is filling.
const FILL_BATCH: usize = 64;

#[derive(Clone, Default)]
pub(in crate::policy) struct LoopResistant {
    /// Whether this shard is done with handing its first keys to T2.
    has_filled: bool,
    /// Counts the ghosts that B1 forgets, to draw the sample.
    forgotten: u64,
    /// How many keys without a ghost may go straight to T2. The shards share it, as the keys that
    /// come next in a loop belong to any of them.
    passes: Arc<CachePadded<Hint>>,
}

impl Rules for LoopResistant {
    const MAX_COUNT: u8 = 2;
    const COUNT_PER_PASS: u8 = 1;
    // These rules compare ages within a list, which takes a fine clock.
    const MIN_TICKS: u64 = 256;
    const NEEDS_STAMPS: bool = true;
    // Only they can lower the target.
    const MIN_B2_LEN: usize = 8;

    fn on_ghost_hit(arc: &Adaptive<Self>, view: &View, ghost: Ghost, weight: u64) -> Verdict {
        // A ghost of T2 has gone unused for longer than any entry there, so it starts afresh.
        if ghost.list == GhostList::B2 {
            return Verdict { admission: Admission::default(), steps: -B2_STEPS };
        }
        let unused_for = view.age(arc.ghosts.stamp_of(ghost));
        let rival = view.oldest_age(Part::Entries(Side::Frequent)).unwrap_or(u32::MAX);
        if u64::from(unused_for) >= SOONER.of(rival.into()) {
            return Verdict { admission: Admission::default(), steps: 0.0 };
        }
        let depth = arc.ghosts.depth_of(ghost) * arc.ghosts_in_cache(view, Side::Recent);
        let is_near = ghost.list == GhostList::B1 && depth < NEAR.of(view.room()) as f64;
        let steps = (view.room() as f64 / SLIVER as f64 / weight as f64).min(1.0);
        Verdict { admission: Admission::FREQUENT, steps: if is_near { steps } else { 0.0 } }
    }

    #[inline]
    fn b1_bound(size: u64, _: u64) -> u64 {
        B1_SIZE.of(size)
    }

    #[inline]
    fn b2_bound(size: u64, _: u64, _: u64) -> u128 {
        B2_SIZE.of(size).into()
    }

    fn target_floor(capacity: u64) -> u64 {
        capacity / SLIVER
    }

    #[inline]
    fn on_admit(&self, ghost: Option<GhostList>, admission: Admission) -> Admission {
        let update = |f: fn(u64) -> Option<u64>| self.passes.fetch_update(Relaxed, Relaxed, f);
        match ghost {
            None if update(|passes| passes.checked_sub(1)).is_ok() => return Admission::FREQUENT,
            Some(GhostList::Far) if admission.hits != 0 => {
                let _ = update(|passes| Some((passes + FAR_SAMPLING - 1).min(MAX_PASSES)));
            }
            _ => {}
        }
        admission
    }

    #[inline]
    fn on_t1_hit(&self, view: &View, stamp: Stamp) -> Option<u8> {
        if !self.has_filled {
            // An entry that was hit must outlast those that `fill_t2` is yet to put behind it.
            return Some(1);
        }
        let oldest = view.oldest_age(Part::Entries(Side::Recent)).unwrap_or(0);
        (view.age(stamp) >= oldest / BURST_PART).then_some(0)
    }

    #[inline]
    fn on_forget(&mut self, ghosts: &mut Ghosts, side: Side) {
        self.forgotten += 1;
        // At random, since every sixteenth could be the same keys in each lap of a loop.
        let draw = KeyHash::mix(KeyHash::mix(self.forgotten).bits()).bits() >> 32;
        if side == Side::Recent && draw % FAR_SAMPLING == 0 {
            ghosts.copy_oldest(GhostList::B1, GhostList::Far);
        }
    }

    #[inline]
    fn on_write(arc: &mut Adaptive<Self>, env: &mut Env<'_>) {
        if !arc.rules.has_filled {
            arc.rules.has_filled = fill_t2(arc, env);
        }
    }

    #[inline]
    fn on_trimmed(ghosts: &mut Ghosts, len: usize) {
        while ghosts.len(GhostList::Far) as u64 > FAR_SIZE.of(len as u64 + 1) {
            ghosts.forget_oldest(GhostList::Far);
        }
    }

    fn reset(&mut self) {
        self.has_filled = false;
        self.passes.store(0, Relaxed);
    }
}

/// Keeps the first lap of a loop. Once the cache has plainly overflowed, moves a batch of what T1
/// has beyond its target to T2. Returns whether that is over.
#[cold]
fn fill_t2(arc: &mut Adaptive<LoopResistant>, env: &mut Env<'_>) -> bool {
    // Once T2 is evicted from it is full, though this shard may have given it nothing.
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
        // In exact order both lists have one grant, and the hits wait for their records.
        if arc.has_clock {
            arc.grant(env.uses(id), T2, hits);
        }
    }
    false
}
