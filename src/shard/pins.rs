//! Pinning. A pinned entry is in none of the policy's lists, so no search for a victim meets it.

use super::call::{Call, call_at};
use super::context::Urgency;
use super::listeners::Event;
use super::locked::Locked;
use super::shards::Shards;
use super::{keyed, upkeep};
use crate::raw::{KeyHash, Pin, SlotId};
use crate::unwind::FirstPanic;

/// Pins a key's live entry.
pub(crate) fn pin<K, V>(
    call: &mut Call<'_, K, V>,
    hash: KeyHash,
    is_key: &dyn Fn(&K) -> bool,
) -> Option<Pin> {
    keyed::with_live(call, hash, is_key, |shard, entry| shard.pin(entry.id()))
}

pub(crate) fn unpin<K, V>(shards: &Shards<K, V>, pin: Pin) {
    let mut panics = FirstPanic::default();
    let unpin = |call: &mut Call<'_, K, V>| {
        Locked::with(&mut call.cx, pin.shard(), |shard| shard.unpin(pin));
    };
    panics.catch(|| call_at(shards, 0, unpin));
    // Whoever lowers the capacity passes through the shard's lock, so one of us sees the other.
    if shards.store.shared.budget.excess() != 0 {
        upkeep::shed_excess(shards, &mut panics);
    }
    panics.resume();
}

impl Locked<'_, '_> {
    /// Pins a linked entry.
    pub(super) fn pin(&mut self, id: SlotId) -> Pin {
        let pin = self.cx.core.pin(self.writer.reborrow(), id);
        let (entries, state) = self.writer.split();
        if !state.order.is_pinned(id) {
            let (entry, earned) = state.order.remove(entries, id);
            state.order.insert_pinned(entries, entry, earned);
            state.order.view.add_work(entry.weight);
            self.cx.core.shared.budget.add_pinned(entry.weight);
        }
        pin
    }

    fn unpin(&mut self, pin: Pin) {
        let Some(hold) = self.cx.core.unpin(self.writer.reborrow(), pin) else { return };
        let (index, id, (entries, state)) = (self.writer.index(), hold.id(), self.writer.split());
        if state.order.is_pinned(id) {
            let (entry, earned) = state.order.remove(entries, id);
            state.order.insert(entries, id, entry.weight, earned);
            self.cx.core.shared.budget.remove_pinned(entry.weight);
        } else {
            // The key has been taken away, and the value goes with its last pin.
            self.cx.hurry(Urgency::Removal);
            self.cx.notify_later(hold, Event::Unpinned, index, None);
            self.sweep_soon();
        }
    }
}
