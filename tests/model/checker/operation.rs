//! What a test case is made of. Times are in ticks of the manual clock.

use sharded_arc::Policy;

pub type Key = u16;

#[derive(Clone, Debug)]
pub struct Config {
    pub capacity: u64,
    pub shards: usize,
    pub policy: Policy,
    pub promote_after: u32,
    pub exact_order: bool,
    pub weighted: bool,
    pub time_to_live: Option<u32>,
    pub time_to_idle: Option<u32>,
}

impl Config {
    /// The settings under which the cache follows the paper to the letter.
    pub fn exact(self) -> Self {
        Self { shards: 1, policy: Policy::Arc, promote_after: 1, exact_order: true, ..self }
    }

    pub fn is_exact(&self) -> bool {
        (self.shards, self.policy, self.promote_after, self.exact_order)
            == (1, Policy::Arc, 1, true)
    }
}

/// What the weigher and `expire_after` are to say of a value.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub weight: u64,
    pub lifetime: Option<u32>,
}

#[derive(Clone, Copy, Debug)]
pub enum Operation {
    Get(Key),
    Peek(Key),
    Insert(Key, Shape),
    InsertWithTtl(Key, Shape, u32),
    InsertIfAbsent(Key, Shape),
    GetOrInsert(Key, Shape),
    ComputePut(Key, Shape),
    ComputePutFor(Key, Shape, u32),
    ComputeUpdate(Key, Shape),
    ComputeRemove(Key),
    ComputeKeep(Key),
    SetTtl(Key, u32),
    Remove(Key),
    Invalidate(Key),
    RemoveIf(Key, bool),
    Pin(Key),
    InsertPinned(Key, Shape),
    /// Drops the guard that this number picks from those that are alive.
    Unpin(u8),
    /// Removes the keys that this number plus one divides.
    Retain(u8),
    Clear,
    SetCapacity(u64),
    Advance(u32),
    RunPendingTasks,
    /// Compares the whole contents and order. It applies waiting hits, so it is not done each step.
    Inspect,
}
