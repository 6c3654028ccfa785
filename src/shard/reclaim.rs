//! When the entries that have left a shard are freed.
//!
//! They wait in a batch, so that one scan of the hazards serves them all. A sweep leaves keys and
//! values that need dropping as garbage, and each later write drops one. Frees and allocations then
//! alternate, which keeps the allocator on its per-thread fast path.

use super::context::{Context, Urgency};
use super::state::{Core, Writer};
use crate::sync;

/// A batch is small so that its slots are reused while they are still in the processor's cache.
/// Allocators, too, reuse a few freed blocks far faster than many.
const SMALLEST_BATCH: usize = sync::size(8, 1);
const LARGEST_BATCH: usize = sync::size(64, 1);
/// A scan reads a cache line of each other thread, so the batch grows by this many entries for each. If
/// entries need dropping, it grows by only one entry for every `THREADS_PER_OWNING_ENTRY` threads.
const ENTRIES_PER_THREAD: usize = sync::size(32, 0);
const THREADS_PER_OWNING_ENTRY: usize = 4;
/// Caps a batch at 1/`FRACTION` of the shard: its growth by count, or by weight if entries need dropping.
const FRACTION: u64 = 8;

#[inline]
pub(super) fn is_due(cx: &Context<'_>, writer: &Writer<'_>) -> bool {
    let is_urgent = cx.urgency != Urgency::Batch;
    if cx.core.needs_drop() {
        let has_any = || writer.retired() + writer.garbage() != 0;
        writer.is_sweep_due() || is_heavy(writer) || (is_urgent && has_any())
    } else {
        // With nothing to drop, even removed entries wait for a batch, unless they outnumber live ones.
        writer.is_sweep_due() || (is_urgent && writer.retired() > writer.len())
    }
}

fn is_heavy(writer: &Writer<'_>) -> bool {
    writer.state().retired_weight > writer.state().order.weight / FRACTION
}

/// Sweeps a shard, and returns how much of its garbage the caller is to drop now.
pub(super) fn sweep(cx: &mut Context<'_>, mut writer: Writer<'_>) -> usize {
    let (core, urgency, index) = (cx.core, cx.urgency, writer.index());
    let notices = &mut cx.defer().notices;
    let effort = if urgency == Urgency::Upkeep { usize::MAX } else { notices.len() };
    let removed = notices.iter().find(|notice| usize::from(notice.shard) == index);
    let removed = removed.map(|notice| notice.entry.id());
    if removed.is_some() {
        notices.retain(|notice| usize::from(notice.shard) != index);
    }
    let threads = core.sweep(writer.reborrow(), effort);
    if let Some(id) = removed {
        writer.prefer_garbage(id);
    }

    let must_drop_all = urgency != Urgency::Batch || is_heavy(&writer) || writer.can_shrink();
    let wanted = if core.needs_drop() {
        threads / THREADS_PER_OWNING_ENTRY
    } else {
        (threads.saturating_sub(1) * ENTRIES_PER_THREAD).min(writer.len() / FRACTION as usize)
    };
    let batch = wanted.clamp(SMALLEST_BATCH, LARGEST_BATCH);
    writer.set_batch(batch as u32);
    writer.state_mut().retired_weight = 0;
    writer.garbage().saturating_sub(if must_drop_all { 0 } else { 2 * batch })
}

/// Gives memory back if the shard has emptied.
pub(super) fn shrink(core: &Core, mut writer: Writer<'_>) {
    if writer.can_shrink() {
        let limit = core.shrink(writer.reborrow());
        writer.state_mut().order.shrink_to(limit);
        writer.state_mut().timers.shrink_to(limit);
    }
}
