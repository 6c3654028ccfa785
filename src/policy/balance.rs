//! What makes the shards' lists act as those of one cache.
//!
//! A logical clock runs on the weight that joins and leaves the lists, and stamps each entry, so
//! the ages of entries in different shards can be compared. The [`Balance`] has that clock, the
//! weight of the entries and of the ghosts on each side, and the oldest of each in each shard.
//!
//! A shard works from a [`View`] of these, and *synchronises* after a tick or two of its own work, or
//! when the clock has moved well on. So a shard with hundreds of entries touches shared memory once in
//! a hundred writes, and one with a few entries on every write, as it must. The view says how old an
//! entry must be before the cache as a whole *agrees* with evicting it.
//!
//! All of this only guides the choice of victim, so `Relaxed` ordering is enough.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;

use super::Side;
use super::lists::Stamp;
use crate::min_tree::{EMPTY, MinTree};
use crate::sync::Hint;

/// The clock ticks this many times for each shard in a *turnover*, which is the work of replacing
/// the whole cache. More ticks mean more synchronising, and barely raise the hit ratio.
pub(super) const TICKS_PER_SHARD: u64 = 16;
/// With many shards each tends to be small, and would synchronise too often. So a turnover has at most
/// this many ticks, unless that would leave a shard fewer than `FEWEST_TICKS_PER_SHARD`.
pub(super) const ENOUGH_TICKS: u64 = 256;
const FEWEST_TICKS_PER_SHARD: u64 = 4;
/// The *margin* is a turnover divided by this. Ages that differ by less count as equal.
const MARGIN_PART: u64 = 16;
/// The shards' unpublished changes of weight add up to at most the cache's weight divided by this.
const SLACK_PART: u64 = 64;
/// The clock starts here, so that subtracting any `u32` age from it cannot underflow.
const START_OF_TIME: u64 = 1 << 32;
/// An age that no entry has.
const TOO_OLD: u32 = u32::MAX;

pub(super) fn usual_ticks(shards: u64) -> u64 {
    (TICKS_PER_SHARD * shards).min(ENOUGH_TICKS).max(FEWEST_TICKS_PER_SHARD * shards)
}

/// How far a shard may stray from what an undivided cache would do, to save touching the others.
#[derive(Clone, Copy)]
struct Tolerance {
    /// The ticks of its own work after which the shard synchronises.
    ticks: u64,
    /// The margins by which its view may lag, and by which its victim may be younger than the oldest.
    margins: u32,
    /// The eighths of the oldest's age by which its victim may be younger, besides.
    eighths: u32,
}

const STRICT: Tolerance = Tolerance { ticks: 1, margins: 1, eighths: 1 };
/// For a shard of many entries, whose ages stay close to the cache's, so that its errors even out.
const LENIENT: Tolerance = Tolerance { ticks: 2, margins: 4, eighths: 3 };

/// One of the four lists that the shards compare.
#[derive(Clone, Copy)]
pub(crate) enum Part {
    Entries(Side),
    Ghosts(Side),
}

const PARTS: usize = 4;

impl Part {
    #[inline]
    fn index(self) -> usize {
        match self {
            Self::Entries(side) => side as usize,
            Self::Ghosts(side) => 2 + side as usize,
        }
    }
}

struct Totals {
    clock: Hint,
    weights: [Hint; PARTS],
}

struct Balance {
    totals: CachePadded<Totals>,
    /// For each part, when each shard's oldest was stamped.
    oldest: [MinTree<Hint>; PARTS],
}

/// How full the cache is.
#[derive(Clone, Copy)]
pub(crate) struct Occupancy {
    /// The weight of the entries that may be evicted, and of those that may not.
    pub(crate) unpinned: u64,
    pub(crate) pinned: u64,
    /// Whether this shard may evict entries well short of the oldest, to save a visit to another.
    pub(crate) is_lenient: bool,
}

/// What a shard says of its lists: those of entries first, and then those of ghosts.
#[derive(Default)]
pub(super) struct Summary {
    pub(super) weights: [u64; PARTS],
    /// The age of each list's oldest.
    pub(super) ages: [Option<u32>; PARTS],
}

/// One shard's knowledge of the whole cache. Fields that every write uses come first.
#[derive(Clone)]
#[repr(C)]
pub(crate) struct View {
    /// The weight that has joined and left the lists since the last tick.
    work: u64,
    /// The value of `work` at which the shard should synchronise.
    news: u64,
    now: u64,
    /// How many ticks the shared clock may be ahead of `now` before this view is out of date.
    patience: u32,
    /// The cache has `1 << shard_bits` shards.
    pub(super) shard_bits: u32,
    balance: Arc<Balance>,
    /// For each part, the least age at which this shard may give up its oldest. See `agrees`.
    min_ages: [u32; PARTS],
    /// The ticks in one turnover. Zero if the clock stands still.
    ticks: u64,
    occupancy: Occupancy,
    pub(super) capacity: u64,
    /// Each part's weight as this shard last published it, and the sum that the other shards published.
    shared: [u64; PARTS],
    others: [u64; PARTS],
    /// The age of each part's oldest, in the whole cache.
    ages: [Option<u32>; PARTS],
    /// A side whose ghosts are well over their bound, in the whole cache.
    pub(crate) excess_ghosts: Option<Side>,
    pub(super) shard: u16,
}

impl View {
    /// The view of the first shard of a new cache. Its clones share its balance.
    pub(super) fn new(ticks: u64, capacity: u64, shards: usize) -> Self {
        let totals = Totals { clock: Hint::new(START_OF_TIME), weights: Default::default() };
        let oldest = std::array::from_fn(|_| MinTree::new(if shards > 1 { shards } else { 0 }));
        Self {
            work: 0,
            news: 1,
            now: START_OF_TIME,
            patience: 0,
            balance: Arc::new(Balance { totals: CachePadded::new(totals), oldest }),
            min_ages: [0; PARTS],
            shard_bits: shards.ilog2(),
            ticks,
            occupancy: Occupancy { unpinned: 0, pinned: 0, is_lenient: false },
            capacity,
            shared: [0; PARTS],
            others: [0; PARTS],
            ages: [None; PARTS],
            excess_ghosts: None,
            shard: 0,
        }
    }

    pub(super) fn stamp(&self) -> Stamp {
        Stamp::at(self.now)
    }

    /// An age wraps after tens of thousands of turnovers, and then passes for young.
    pub(super) fn age(&self, stamp: Stamp) -> u32 {
        stamp.age_at(self.now)
    }

    /// Notes that `weight` has joined or left the lists.
    pub(crate) fn add_work(&mut self, weight: u64) {
        self.work = self.work.wrapping_add(weight);
    }

    /// Whether the shard has done enough `work` that it should synchronise.
    pub(crate) fn has_news(&self) -> bool {
        self.work >= self.news
    }

    /// Whether the shared clock is more than `patience` ahead, so that the shard should synchronise.
    pub(crate) fn is_behind(&self) -> bool {
        self.balance.totals.clock.load(Relaxed).wrapping_sub(self.now) > self.patience.into()
    }

    fn tolerance(&self) -> Tolerance {
        if self.occupancy.is_lenient { LENIENT } else { STRICT }
    }

    /// The capacity that is left for the entries in the lists.
    pub(super) fn room(&self) -> u64 {
        self.capacity.saturating_sub(self.occupancy.pinned)
    }

    /// The weight by which the totals may be out.
    pub(super) fn slack(&self) -> u64 {
        self.occupancy.unpinned / SLACK_PART
    }

    /// How far T1's weight may exceed its target before T2 is protected from eviction.
    pub(super) fn leeway(&self) -> u64 {
        self.slack() * self.tolerance().ticks
    }

    /// Whether this shard may give up its oldest of `part`, aged `age`: it is nearly the cache's oldest.
    pub(super) fn agrees(&self, part: Part, age: u32) -> bool {
        age >= self.min_ages[part.index()]
    }

    /// Makes `agrees` false for `part` until the next `exchange`.
    pub(super) fn protect(&mut self, part: Part) {
        self.min_ages[part.index()] = TOO_OLD;
    }

    /// The weight of `part` in the other shards.
    pub(super) fn weight_elsewhere(&self, part: Part) -> u64 {
        self.others[part.index()]
    }

    /// The age of the oldest of `part` in the whole cache.
    pub(super) fn oldest_age(&self, part: Part) -> Option<u32> {
        self.ages[part.index()]
    }

    /// The shard that has the oldest of `part`, as far as the shards have said.
    pub(crate) fn shard_with_oldest(&self, part: Part) -> Option<usize> {
        let tree = &self.balance.oldest[part.index()];
        (tree.min() != EMPTY).then(|| tree.position_of_min())
    }

    /// Repairs the min-tree of `part` above `shard`, which a race may have left wrongly named as oldest.
    pub(crate) fn repair(&self, part: Part, shard: usize) {
        self.balance.oldest[part.index()].repair(shard);
    }

    /// Advances the clock by the work done. Call it before building a `Summary`, whose ages use `now`.
    pub(super) fn tick(&mut self, occupancy: Occupancy) {
        self.occupancy = occupancy;
        let turnover = if self.ticks == 0 { usual_ticks(1 << self.shard_bits) } else { self.ticks };
        let period = (occupancy.unpinned / turnover).max(1);
        self.news = period.saturating_mul(self.tolerance().ticks);
        let ticks = (self.work / period).min(turnover);
        self.work %= period;
        if self.ticks != 0 {
            // A tick that is lost to a race does no harm, so this need not be one atomic step.
            let clock = self.balance.totals.clock.load(Relaxed);
            self.now = self.now.max(clock) + ticks;
            if self.now != clock {
                self.balance.totals.clock.store(self.now, Relaxed);
            }
            let margin = (occupancy.unpinned.min(turnover) / MARGIN_PART) as u32;
            self.patience = margin * self.tolerance().margins;
        }
    }

    /// Publishes `own` to the balance, reads the other shards' totals, and sets each of `min_ages` a
    /// little under the age of that part's oldest in the whole cache.
    pub(super) fn exchange(&mut self, own: &Summary) {
        if self.shard_bits == 0 {
            self.ages = own.ages;
            return;
        }
        let (balance, slack) = (&*self.balance, self.slack() >> self.shard_bits);
        let eighths = self.tolerance().eighths;
        for part in 0..PARTS {
            let (total, weight) = (&balance.totals.weights[part], own.weights[part]);
            let shared = &mut self.shared[part];
            if weight.abs_diff(*shared) > slack || (weight == 0 && *shared != 0) {
                total.fetch_add(weight.wrapping_sub(*shared), Relaxed);
                *shared = weight;
            }
            self.others[part] = total.load(Relaxed).wrapping_sub(*shared);

            let time = own.ages[part].map_or(EMPTY, |age| self.now - u64::from(age));
            balance.oldest[part].set(self.shard.into(), time);
            let oldest = balance.oldest[part].min().min(time);
            let age = self.now.saturating_sub(oldest).min((TOO_OLD - 1).into()) as u32;
            self.ages[part] = (oldest != EMPTY).then_some(age);
            self.min_ages[part] = (age - age / 8 * eighths).saturating_sub(self.patience);
        }
    }
}
