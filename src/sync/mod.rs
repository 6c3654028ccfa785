//! Every primitive that threads meet on, so that loom can stand in for all of them at once.
//!
//! `loom-tests` compiles this crate with `sharded_arc_loom` set. Outside this module, only sizes
//! and two instructions in `raw/cpu.rs` depend on it.

#[cfg_attr(sharded_arc_loom, path = "loom/mod.rs")]
#[cfg_attr(not(sharded_arc_loom), path = "native.rs")]
mod backend;

pub(crate) use backend::*;

/// Whether atomics are loom's, which no instruction can be pointed at.
pub(crate) const IS_MODELLED: bool = cfg!(sharded_arc_loom);

/// Picks a size: `real` in the shipped crate, or one that a model of a few operations outgrows.
pub(crate) const fn size(real: usize, modelled: usize) -> usize {
    if IS_MODELLED { modelled } else { real }
}
