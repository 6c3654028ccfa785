//! How many entries may wait to be dropped, so that one scan of the hazards serves them all.

use std::mem;

use super::Layout;
use crate::raw::Writer;
use crate::sync;

const LARGEST: usize = sync::size(32, 1);
/// Batches of entries that own memory start this small, and grow with the threads that a scan must
/// visit. Allocators reuse a few freed blocks far faster than many.
const SMALLEST: usize = sync::size(3, 1);
/// The plain path frees one for each that it stores, so only its hold on memory limits it.
const SMALLEST_PLAIN: usize = sync::size(8, 1);
/// Nor may they outweigh this fraction of the shard's live entries.
const FRACTION: u64 = 8;

type Shard<'a, K, V> = Writer<'a, K, V, Layout<K, V>>;

/// Whether it is time to reclaim.
#[inline(always)]
pub(super) fn batch_is_full<K, V>(writer: &Shard<'_, K, V>) -> bool {
    let state = writer.state();
    // The plain path does not add to `retired_weight`. Its entries weigh one each.
    let weight = state.retired_weight.max(writer.waiting() as u64);
    is_full(writer, SMALLEST, weight, state.order.weight()) || writer.has_outgrown_memory()
}

/// Whether it is time for the plain path to sweep.
#[inline(always)]
pub(super) fn plain_batch_is_full<K, V>(writer: &Shard<'_, K, V>) -> bool {
    is_full(writer, SMALLEST_PLAIN, writer.waiting() as u64, writer.len() as u64)
}

#[inline(always)]
fn is_full<K, V>(writer: &Shard<'_, K, V>, smallest: usize, weight: u64, live: u64) -> bool {
    if !mem::needs_drop::<(K, V)>() {
        return writer.waiting() >= LARGEST;
    }
    writer.waiting() >= (writer.threads() / 2).clamp(smallest, LARGEST) || weight > live / FRACTION
}
