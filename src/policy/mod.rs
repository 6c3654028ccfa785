//! Which entry leaves next. Safe, single-threaded code that knows entries only by slot id.

mod arc;
mod ghosts;
mod lfu;
mod loops;
mod lru;
mod random;

pub(crate) use self::arc::Adaptive;
pub(crate) use self::lfu::Lfu;
pub(crate) use self::lru::Lru;
pub(crate) use self::random::Random;
use crate::list;
use crate::raw::{KeyHash, SlotId};

/// How a full cache chooses the entry to evict.
///
/// Every policy works with every other feature, and no policy makes a hit wait.
///
/// ```
/// use sharded_arc::{Policy, ShardedArc};
///
/// let cache = ShardedArc::builder(1_000).policy(Policy::LoopResistantArc).build();
/// cache.insert("key", "value");
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Policy {
    /// The Adaptive Replacement Cache of Megiddo and Modha, which learns how to split the cache
    /// between entries used once and entries used again.
    #[default]
    Arc,
    /// ARC, changed to keep part of a loop that is too long to keep whole, where ARC and LRU keep
    /// none of it. It remembers more of the evicted keys, and when each was last used.
    LoopResistantArc,
    /// The least recently used entry.
    Lru,
    /// The least frequently used entry. Counts stop at 15, and halve while an entry goes unused.
    Lfu,
    /// Any entry. Hits are not recorded at all.
    Random,
}

/// The policy's state in one shard, from [`ShardedArc::shard_states`](crate::ShardedArc::shard_states).
///
/// Policies other than the two ARCs have no ghosts and no target. `Lfu` counts the entries that
/// have been hit under `t2`; `Lru` and `Random` count every entry under `t1`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct ShardState {
    /// Entries that have been used once.
    pub t1: usize,
    /// Entries that have been used again.
    pub t2: usize,
    /// Remembered keys that were evicted from T1.
    pub b1: usize,
    /// Remembered keys that were evicted from T2.
    pub b2: usize,
    /// ARC's `p`: the weight that T1 is meant to have.
    pub target: f64,
}

/// What the policy knows of a key whose entry is in none of its lists at the moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Standing {
    /// Hits to its credit. `u32::MAX` is as many as any policy asks for.
    pub(crate) hits: u32,
    pub(crate) ghost: Option<Side>,
    /// Whether it has come round in a loop, and is to take the place of T1's newest.
    in_loop: bool,
}

impl Standing {
    pub(crate) fn with_hits(hits: u32) -> Self {
        Self { hits, ..Self::default() }
    }

    /// For the successor of an entry with `waiting` hits on it. Writing a key again is one more.
    #[inline]
    pub(crate) fn rewritten(self, waiting: u8) -> Self {
        Self::with_hits(self.hits.saturating_add(u32::from(waiting) + 1))
    }
}

/// ARC's two halves: T1 and B1, or T2 and B2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    Recent = 0,
    Frequent = 1,
}

/// Where an entry is after an insert or a hit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Placed {
    /// At the newest end of the list that is evicted last, where another hit changes little.
    Top,
    Lower,
}

/// An eviction policy. `size` is always the weight that the shard has room for at present.
pub(crate) trait Replacement: Send {
    /// Notes a request for a key that has no entry.
    fn request(&mut self, _hash: KeyHash, _weight: u64, _size: u64) -> Standing {
        Standing::default()
    }

    fn insert(&mut self, id: SlotId, weight: u64, standing: Standing, size: u64) -> Placed;

    fn hit(&mut self, id: SlotId, weight: u64, hits: u32) -> Placed;

    /// Called after each insert and hit. Returns an entry that has lost rank by going unused.
    fn age(&mut self) -> Option<SlotId> {
        None
    }

    /// The entry to evict in favour of one with `standing`.
    fn victim(&mut self, standing: Standing) -> Option<SlotId>;

    fn evict(&mut self, id: SlotId, _hash: KeyHash, weight: u64, _standing: Standing) {
        self.remove(id, weight);
    }

    /// Takes an entry out and leaves no trace of it.
    fn remove(&mut self, id: SlotId, weight: u64) -> Standing;

    /// Any id may be asked about.
    fn contains(&self, id: SlotId) -> bool;

    /// The list that [`Placed::Top`] speaks of.
    fn top(&self) -> list::Iter<'_>;

    /// Every list, from the coldest to the hottest.
    fn tiers(&self) -> Vec<list::Iter<'_>>;

    /// The hits to an entry's credit, as `remove` would report them.
    fn hits(&self, _id: SlotId) -> u32 {
        0
    }

    fn state(&self) -> ShardState;

    /// Gives up the room for ids from `limit` up, which are not in use.
    fn shrink_to(&mut self, limit: usize);

    /// Brings whatever has been learnt within `size`. A size of zero forgets it all.
    fn fit(&mut self, _size: u64) {}

    /// Sets [`ShardState::target`].
    #[cfg(feature = "snapshot")]
    fn set_target(&mut self, _target: f64) {}
}

/// The default policy, with none of the options.
pub(crate) type PlainArc = Adaptive<true>;

impl Policy {
    /// How many of an entry's unreplayed hits the policy can tell apart.
    pub(crate) fn hits_worth_counting(self, promote_after: u32) -> u8 {
        match self {
            Self::Random => 0,
            Self::Lru => 1,
            Self::Lfu => lfu::MAX_COUNT as u8,
            Self::Arc | Self::LoopResistantArc => promote_after.clamp(1, u8::MAX.into()) as u8,
        }
    }
}
