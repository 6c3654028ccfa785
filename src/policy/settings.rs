//! The choice of policy, and the state that a policy reports.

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
    /// A variant of ARC for traffic that loops over more keys than the cache holds. ARC and LRU
    /// evict each key of such a loop before it comes round again, and this keeps a part of them.
    ///
    /// It hits a little more often on most other traffic too. It takes more memory, and is slower
    /// to follow a working set that is replaced every few uses.
    LoopResistantArc,
    /// Evicts the least recently used entry.
    Lru,
    /// Evicts the least frequently used entry. An entry's count stops at 15, and is halved from
    /// time to time while the entry is not used.
    Lfu,
    /// Evicts an entry at random. Hits do not affect the choice.
    Random,
}

/// The policy's state in one shard, from [`ShardedArc::shard_states`](crate::ShardedArc::shard_states).
///
/// Policies other than the two ARCs have no ghosts and no target. `Lfu` counts the entries that
/// have been hit under `t2`; `Lru` and `Random` count every entry under `t1`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct ShardState {
    /// The entries in T1, ARC's list of those that have been used once.
    pub t1: usize,
    /// The entries in T2, ARC's list of those that have been used again.
    pub t2: usize,
    /// The ghosts in B1: keys that were evicted from T1, and whose hashes are remembered.
    pub b1: usize,
    /// The ghosts in B2: keys that were evicted from T2, and whose hashes are remembered.
    pub b2: usize,
    /// This shard's part of ARC's `p`, the weight that T1 is meant to have. The shards share one
    /// target, and each reports an equal part of its latest copy of that.
    pub target: f64,
}

/// The policy and its options, as a builder collects them.
#[derive(Clone, Copy)]
pub(crate) struct PolicySettings {
    pub(crate) policy: Policy,
    pub(crate) promote_after: u32,
    pub(crate) exact_order: bool,
    pub(crate) is_weighted: bool,
}
