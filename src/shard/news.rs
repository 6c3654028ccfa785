//! Keeping a shard's order in step with the other shards', and with the hits that readers record.

use super::state::{Core, LARGE, Local, Writer};
use crate::policy::{Occupancy, Part};

/// The shards that one write visits at most to forget their ghosts.
const GHOST_VISITS: usize = 4;

/// Brings a shard's order up to date with the other shards and with this thread's hits.
pub(super) fn catch_up(core: &Core, mut writer: Writer<'_>, local: &Local) {
    if writer.state().order.view.is_behind() {
        synchronise(core, writer.reborrow(), true);
    }
    let buffer = &local.buffers[writer.index()];
    if !buffer.is_empty() {
        let (entries, state) = writer.split();
        state.order.replay(entries, buffer.drain());
    }
}

/// Publishes the shard's list weights and ages, and refreshes its `View` of the other shards. `is_home`
/// says that the shard is making room for its own keys.
#[inline(never)]
pub(super) fn synchronise(core: &Core, mut writer: Writer<'_>, is_home: bool) {
    let (used, pinned) = (core.shared.budget.used(), core.shared.budget.pinned());
    let is_lenient = is_home && is_large(&writer);
    let (unpinned, (entries, state)) = (used.saturating_sub(pinned), writer.split());
    state.order.synchronise(entries, Occupancy { unpinned, pinned, is_lenient });
}

/// Whether the shard has `LARGE` unpinned entries or more, and so is a fair sample of the cache.
pub(super) fn is_large(writer: &Writer<'_>) -> bool {
    writer.len() >= LARGE + writer.state().order.pinned_len()
}

#[inline]
pub(super) fn share_if_any(core: &Core, writer: Writer<'_>) {
    if writer.state().order.view.has_news() {
        synchronise(core, writer, true);
    }
}

/// Synchronises, and forgets the cache's oldest ghosts if it has too many. It visits other shards for
/// that, as one keeps more than its part while they are young, and may not be written again for long.
pub(super) fn share_after_write(core: &Core, mut home: Writer<'_>) {
    home.state_mut().order.shed_ghosts(None);
    synchronise(core, home.reborrow(), true);
    for _ in 0..GHOST_VISITS {
        let Some(side) = home.state().order.view.excess_ghosts else { return };
        let Some(index) = home.state().order.view.shard_with_oldest(Part::Ghosts(side)) else {
            return;
        };
        let shed = |mut writer: Writer<'_>| {
            synchronise(core, writer.reborrow(), false);
            writer.state_mut().order.shed_ghosts(Some(side));
            synchronise(core, writer, false);
        };
        if index == home.index() {
            shed(home.reborrow());
        } else if let Some(mut other) = core.try_lock(index) {
            shed(other.writer());
        }
        home.state().order.view.repair(Part::Ghosts(side), index);
        synchronise(core, home.reborrow(), true);
    }
}
