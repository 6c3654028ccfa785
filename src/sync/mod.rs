//! Every primitive that threads meet on, so that loom can stand in for all of them at once.
//!
//! `loom-tests` compiles this crate with `sharded_arc_loom` set. Nothing outside this module
//! asks which side it is on.

#[cfg_attr(sharded_arc_loom, path = "loom/mod.rs")]
#[cfg_attr(not(sharded_arc_loom), path = "native.rs")]
mod backend;

pub(crate) use backend::*;

/// Picks a size: `real` in the shipped crate, or one that a model of a few operations outgrows.
pub(crate) const fn size(real: usize, modelled: usize) -> usize {
    if cfg!(sharded_arc_loom) { modelled } else { real }
}
