//! What a cache keeps besides its keys and values: for each shard, for each thread, and for all.

use super::budget::Budget;
use super::buffer::Buffer;
use super::context::Urgency;
use super::listeners::Reserve;
use crate::expiry::Timers;
use crate::min_tree::MinTree;
use crate::policy::Order;
use crate::raw::{self, Payload};
use crate::stats::{Counter, Counters};
use crate::sync::Hint;

/// From this many entries, a shard is a fair sample of the cache, and seldom needs the others.
pub(super) const LARGE: usize = 16;

pub(super) type Core = raw::UntypedStore<Layout>;
pub(super) type Writer<'w> = raw::Writer<'w, Layout>;
pub(super) type Hold<'a> = raw::Hold<'a, Layout>;

/// What a shard's lock guards, besides the entries. Fields that every write changes come first.
///
/// With the lock, it should not come to a multiple of 256 bytes: the shards would then compete for a
/// few sets of the processor's cache.
#[repr(C)]
pub(crate) struct State {
    /// The weight that has left since the last sweep.
    pub(super) retired_weight: u64,
    pub(super) timers: Timers,
    /// False only if the shard has no load and no remembered outcome, which spares most writes a
    /// look at that table.
    pub(super) may_have_loads: bool,
    pub(super) order: Order,
}

impl State {
    pub(super) fn new(order: Order) -> Self {
        Self { retired_weight: 0, timers: Timers::default(), may_have_loads: false, order }
    }
}

/// What one thread keeps in one cache.
#[repr(C)]
pub(crate) struct Local {
    /// One for each shard.
    pub(super) buffers: Box<[Buffer]>,
    /// The count of misses at which the policy is next told of one.
    pub(super) next_sampled_miss: Counter,
    pub(super) counters: Counters,
}

pub(crate) struct Layout;

impl Payload for Layout {
    type Shared = Shared;
    type Locked = State;
    type Local = Local;

    fn new_local(shards: usize) -> Local {
        Local {
            buffers: (0..shards).map(|_| Buffer::new()).collect(),
            next_sampled_miss: Counter::default(),
            counters: Counters::default(),
        }
    }
}

/// What all the shards share.
pub(crate) struct Shared {
    pub(super) budget: Budget,
    /// For each shard, a time before which nothing in it expires. The shard lowers it when it must,
    /// and it is raised by whoever finds it too early. It has no leaves if there is one shard.
    pub(super) due: MinTree<Hint>,
    /// How long an entry in another shard may have expired for before a write goes to take it out.
    pub(super) expiry_grace: u64,
    pub(super) is_weighted: bool,
    pub(super) is_exact: bool,
    /// Whether the policy has ghosts, and is told of misses.
    pub(super) samples_misses: bool,
    pub(super) has_insert_listener: bool,
    /// Whether every call gives a notice to each entry that leaves.
    pub(super) holds_departures: bool,
    pub(super) least_urgency: Urgency,
    pub(super) reserve_removal: Option<Reserve>,
}
