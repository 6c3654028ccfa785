//! The cache without its hasher: the read path, and all that happens under a shard's lock.
//!
//! # Rules
//!
//! - The only users' code that runs under a lock is `Eq`, and only before anything is changed on
//!   its account. All else is queued on the [`Call`], and runs once the locks are released.
//! - A thread that holds a shard's lock may try for a second, but waits for one only if it holds the
//!   rebalance lock. That is taken before any shard's lock, never after.
//!
//! # Files
//!
//! The files under "Not generic" do not depend on the key and value types, and so are compiled once.
//!
//! | Job | Not generic | Generic |
//! |---|---|---|
//! | the state of the cache, a shard and a thread | `state` | `shards`, `listeners` |
//! | one call, and the work that it defers | `context` | `call` |
//! | reading, and buffering hits | `buffer` | `read` |
//! | writing and removing | `locked`, `stage` | `write`, `keyed` |
//! | pinning | `pins` | |
//! | keeping the shards' orders in step | `news` | |
//! | the shared capacity, and making room | `budget`, `room` | |
//! | freeing the entries that have left | `reclaim` | |
//! | busy keys, and who waits for them | | `loads`, `in_flight`, `wait_queue`, `turns` |
//! | iteration, and calls on the whole cache | | `walk`, `upkeep` |

mod budget;
mod buffer;
mod call;
mod context;
mod in_flight;
pub(crate) mod keyed;
mod listeners;
pub(crate) mod loads;
mod locked;
mod news;
pub(crate) mod pins;
mod read;
mod reclaim;
mod room;
mod shards;
mod stage;
mod state;
mod turns;
pub(crate) mod upkeep;
mod wait_queue;
pub(crate) mod walk;
pub(crate) mod write;

pub(crate) use self::call::{Call, call, call_at};
pub(crate) use self::in_flight::LoadId;
pub(crate) use self::listeners::Listeners;
pub use self::listeners::RemovalCause;
pub(crate) use self::loads::{Accepts, Caller, JoinResult, Waiter};
pub(crate) use self::read::{Access, read};
pub(crate) use self::shards::{Held, Settings, Shards};
pub(crate) use self::turns::Taker;
pub(crate) use self::wait_queue::{NoValue, Outcome};
pub use self::write::InsertOutcome;
pub(crate) use self::write::{Conflict, Expect, Terms, Write};
