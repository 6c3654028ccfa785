//! Which entry leaves next. Safe code that knows entries only by slot id.
//!
//! Each shard has an [`Order`] under its lock, which runs one policy through [`Eviction`]. The
//! orders compare ages and weights, so that together they choose victims as an undivided cache
//! would.
//!
//! | File | Job |
//! |---|---|
//! | `order` | one shard's eviction order, as the rest of the crate sees it |
//! | `evict` | the loop that finds a victim |
//! | `arc`, `lru`, `lfu`, `random` | the policies |
//! | `lists`, `slot_vec` | the linked lists that every policy keeps its entries in, and their arrays |
//! | `balance` | ages and weights across shards |
//! | `uses` | the byte in which readers count their hits on an entry |
//! | `admission` | what the policy knows of a key that is in none of its lists |
//! | `settings` | the choice of policy, and its public state |

mod admission;
mod arc;
mod balance;
mod evict;
mod lfu;
mod lists;
mod lru;
mod order;
mod random;
mod settings;
mod slot_vec;
pub(crate) mod uses;

pub(crate) use self::admission::{Admission, Side};
use self::arc::{Adaptive, LoopResistant, Paper};
pub(crate) use self::balance::{Occupancy, Part};
use self::balance::{Summary, View};
pub(crate) use self::evict::{Search, Victim};
use self::lfu::Lfu;
use self::lists::Lists;
use self::lru::Lru;
pub(crate) use self::order::{Departure, Order};
use self::random::Random;
pub(crate) use self::settings::PolicySettings;
pub use self::settings::{Policy, ShardState};
use self::uses::HitRecord;
use crate::raw::{Entries, KeyHash, SlotId};
use crate::sync::AtomicU8;

/// What a policy works on: its shard's entries and lists, and its view of the other shards.
struct Env<'a> {
    entries: Entries<'a>,
    lists: &'a mut Lists,
    view: &'a mut View,
}

impl<'a> Env<'a> {
    /// The byte in which readers count their hits on an entry.
    fn uses(&self, id: SlotId) -> &'a AtomicU8 {
        &self.entries.header(id).uses
    }

    /// Makes an entry the newest of `list`, for having been used.
    #[inline]
    fn move_to(&mut self, list: usize, id: SlotId) {
        self.lists.unlink(id);
        self.lists.push(list, id, self.view.stamp());
        self.view.add_work(self.lists.weight_of(id));
    }
}

/// An eviction policy. The provided methods are right for one that has a single side and no ghosts.
trait Eviction {
    /// Links an entry that is in no list, and gives it a [grant](uses::Grant).
    fn insert(&mut self, env: &mut Env<'_>, id: SlotId, admission: Admission);

    /// Unlinks an entry, and returns its hits and count, so that it can be linked again with them.
    fn remove(&mut self, env: &mut Env<'_>, id: SlotId) -> Admission;

    /// Applies up to `most` of the hits in the entry's `uses`, which may move it. False if it has none.
    fn apply_hits(&mut self, env: &mut Env<'_>, id: SlotId, most: u8) -> bool;

    /// The entry that `side` gives up next, unless it has been hit.
    fn candidate(&self, lists: &Lists, side: Side) -> Option<SlotId>;

    /// An entry's hits and count, without the hits that are yet to be applied.
    fn standing(&self, _lists: &Lists, _id: SlotId, _uses: &AtomicU8) -> Admission {
        Admission::default()
    }

    fn state(&self, lists: &Lists, view: &View) -> ShardState;

    /// Acts on a reader's record of a hit, whose entry is in one of the policy's lists.
    fn replay(&mut self, env: &mut Env<'_>, record: HitRecord, most: u8) {
        self.apply_hits(env, record.id, most);
    }

    /// Unlinks the candidate of `side`, for good.
    fn evict(&mut self, env: &mut Env<'_>, _side: Side, victim: Victim) {
        self.remove(env, victim.id);
    }

    /// How often the logical clock ticks while the whole cache is replaced once. Zero stops the clock.
    fn ticks(&self, shards: u64) -> u64 {
        balance::usual_ticks(shards)
    }

    /// A candidate's age. The shard with the oldest gives the cache's next victim.
    fn age(&self, env: &Env<'_>, id: SlotId) -> u32 {
        env.view.age(env.lists.stamp_of(id))
    }

    /// The side that this shard would evict from for `admission`, were it the whole cache.
    fn side_in_shard(&self, _lists: &Lists, _admission: Admission) -> Side {
        Side::Recent
    }

    /// The side that an undivided cache would evict from.
    fn side_in_cache(&self, _lists: &Lists, _view: &View) -> Side {
        Side::Recent
    }

    /// Publishes this shard's `summary`, which has the candidates' ages, and refreshes its `View`.
    fn exchange(&mut self, env: &mut Env<'_>, summary: Summary) {
        env.view.exchange(&summary);
    }

    /// Decides how a key that has no entry is to be linked.
    fn admit(&mut self, _env: &mut Env<'_>, _hash: KeyHash, _weight: u64) -> Admission {
        Admission::default()
    }

    /// Notes a read that missed. Returns whether the policy learnt from it.
    fn note_miss(&mut self, _env: &mut Env<'_>, _hash: KeyHash) -> bool {
        false
    }

    /// Restores the policy's invariants after a write. `free` is the weight unused in the cache.
    fn settle(&mut self, _env: &mut Env<'_>, _free: u64) {}

    /// Like `settle`, after entries were evicted for another shard's write, or the capacity has changed.
    fn fit(&mut self, _env: &mut Env<'_>, _free: u64) {}

    /// Frees the memory of ghost lists that have become short. If `excess` names a side with too many
    /// ghosts in the whole cache, it first forgets some here, as long as they are among the oldest.
    fn shed_ghosts(&mut self, _view: &mut View, _excess: Option<Side>) {}

    /// Forgets all that has been learnt.
    fn reset(&mut self) {}

    /// Sets the weight that the recent side is meant to have in the whole cache.
    #[cfg(feature = "snapshot")]
    fn set_target(&mut self, _target: f64) {}

    /// Frees the memory kept for ids from `limit` up, which are not in use.
    fn shrink_to(&mut self, _limit: usize) {}

    /// Prefetches the buckets needed to find or add the ghosts of `hashes`, and to forget one of `side`.
    fn prefetch_ghosts(&self, _side: Side, _hashes: [KeyHash; 2]) {}
}

/// An enum, so that a write reaches its policy without a pointer or an indirect call. A clone of an
/// empty one serves another shard of the same cache.
#[derive(Clone)]
#[repr(u8)] // A tag of its own is quicker to test than one that is folded into a field.
enum AnyPolicy {
    Arc(Adaptive<Paper>),
    LoopResistantArc(Adaptive<LoopResistant>),
    Lru(Lru),
    Lfu(Lfu),
    Random(Random),
}

impl AnyPolicy {
    fn new(settings: PolicySettings, capacity: u64, shards: usize) -> Self {
        match settings.policy {
            Policy::Arc => Self::Arc(Adaptive::new(settings, capacity, shards)),
            Policy::LoopResistantArc => {
                Self::LoopResistantArc(Adaptive::new(settings, capacity, shards))
            }
            Policy::Lru => Self::Lru(Lru::new(settings.exact_order)),
            Policy::Lfu => Self::Lfu(Lfu::new(settings.exact_order)),
            Policy::Random => Self::Random(Random::new()),
        }
    }
}

/// Evaluates `$body` with `$policy` bound to whichever policy an [`AnyPolicy`] holds.
macro_rules! dispatch {
    ($any:expr, $policy:ident => $body:expr) => {
        match $any {
            AnyPolicy::Arc($policy) => $body,
            AnyPolicy::LoopResistantArc($policy) => $body,
            AnyPolicy::Lru($policy) => $body,
            AnyPolicy::Lfu($policy) => $body,
            AnyPolicy::Random($policy) => $body,
        }
    };
}
use dispatch;
