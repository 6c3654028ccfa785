//! Tools that the test binaries share.

#![allow(dead_code, unused_imports, reason = "each binary uses only some of these")]

mod allocator;
mod drops;
mod gate;
mod hashers;
mod rng;
mod threads;

pub use self::allocator::{CountingAllocator, HeapUse};
pub use self::drops::{Counted, Drops};
pub use self::gate::{Gate, GatedKey, GatedValue};
pub use self::hashers::{ConstantHash, IdentityHash, SeededHash};
pub use self::rng::Rng;
pub use self::threads::{HANG, hang_guard, on_threads, wait_until};

use sharded_arc::Policy;

pub const POLICIES: [Policy; 5] =
    [Policy::Arc, Policy::LoopResistantArc, Policy::Lru, Policy::Lfu, Policy::Random];
