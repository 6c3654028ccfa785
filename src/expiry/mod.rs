//! Time: the clock, the rules that give an entry its deadlines, and the search for those that are due.
//!
//! | File | Job |
//! |---|---|
//! | `clock` | the [`Clock`] trait, and the clocks that come with the crate |
//! | `recent` | reusing a reading of the system clock, so that most hits need none |
//! | `rules` | turning a cache's settings into an entry's deadlines, and checking them on a hit |
//! | `jitter` | shortening the cache's lifetimes at random |
//! | `timers` | finding a shard's expired entries, with a min-tree over groups of slots |
//!
//! The deadlines themselves are in a [`Timer`](crate::raw::Timer), which readers use without a lock.

mod clock;
mod jitter;
mod recent;
mod rules;
mod timers;

pub(crate) use self::clock::nanos;
pub use self::clock::{BootClock, Clock, ManualClock};
pub(crate) use self::jitter::Jitter;
pub(crate) use self::rules::Expiry;
pub(crate) use self::timers::Timers;
#[cfg(feature = "snapshot")]
pub(crate) use clock::wall_time;
