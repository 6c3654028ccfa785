//! A shard while a call holds its lock: entries leaving, and the accounts settled on unlock.

use std::mem;
use std::sync::atomic::Ordering::Relaxed;

use super::batch::batch_is_full;
use super::listeners::Event;
use super::plain::follow_log;
use super::{Call, Layout, RemovalCause};
use crate::policy::Standing;
use crate::raw::{KeyHash, Linked, NEVER, SlotId, Writer};

pub(super) struct Locked<'c, 'a, K, V> {
    pub(super) call: &'c mut Call<'a, K, V>,
    pub(super) writer: Writer<'a, K, V, Layout<K, V>>,
    len_when_locked: usize,
    must_reclaim: bool,
}

impl<'a, K, V> Call<'a, K, V> {
    /// Locks a shard, and replays this thread's hits in it so that they count before what follows.
    #[inline]
    pub(super) fn lock(&mut self, index: usize) -> Locked<'_, 'a, K, V> {
        let mut writer = self.shards.store.lock(index);
        follow_log(&mut writer);
        let (entries, state) = writer.split();
        state.order.replay(entries, &self.local.buffers[index]);
        Locked { len_when_locked: writer.len(), call: self, writer, must_reclaim: false }
    }

    #[inline]
    pub(super) fn lock_for(&mut self, hash: KeyHash) -> Locked<'_, 'a, K, V> {
        self.lock(self.shards.store.shard_of(hash))
    }
}

impl<K, V> Locked<'_, '_, K, V> {
    /// Finds a key's entry. One that has expired is taken out instead.
    #[inline]
    pub(super) fn find_live(
        &mut self,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
    ) -> Option<Linked> {
        let entry = self.writer.entries().find(hash, is_key)?;
        if self.has_expired(entry.id) {
            self.remove(entry.id, RemovalCause::Expired);
            return None;
        }
        Some(entry)
    }

    /// Finds a key's entry. One that has expired is left, so that no listener becomes due.
    #[inline]
    pub(super) fn peek_live(&self, hash: KeyHash, is_key: impl Fn(&K) -> bool) -> Option<SlotId> {
        self.writer
            .entries()
            .find(hash, is_key)
            .map(|entry| entry.id)
            .filter(|&id| !self.has_expired(id))
    }

    #[inline]
    pub(super) fn has_expired(&self, id: SlotId) -> bool {
        // A call without the time began before the first timed insert ended.
        let now = self.call.now.unwrap_or(0);
        self.writer.entries().timer(id).is_some_and(|timer| timer.expiry_after(now).is_none())
    }

    /// Takes out an entry that the policy did not choose.
    pub(super) fn remove(&mut self, id: SlotId, cause: RemovalCause) {
        self.writer.state_mut().order.remove(id);
        self.note_departure(id, cause);
        self.writer.unlink(self.writer.entries().hash(id), id);
    }

    /// Evicts an entry in favour of one with `standing`. False if there is none.
    #[inline]
    pub(super) fn evict_one(&mut self, standing: Standing) -> bool {
        let len = self.writer.len();
        let (entries, state) = self.writer.split();
        let Some((id, hash)) = state.order.evict(entries, standing, len) else { return false };
        let counters = self.call.counters();
        counters.evictions.bump();
        counters.evicted_weight.add(state.order.weight_of(id));
        self.note_departure(id, RemovalCause::Evicted);
        self.writer.unlink(hash, id);
        true
    }

    /// Takes out an entry that has expired. False if there is none.
    #[inline]
    pub(super) fn expire_one(&mut self) -> bool {
        let Some(now) = self.call.now else { return false };
        let (entries, state) = self.writer.split();
        let Some(wheel) = state.wheel.as_mut().filter(|wheel| wheel.due() <= now) else {
            return false;
        };
        let expired = wheel.pop(now, |id| entries.timer(id)?.expiry_after(now));
        expired.inspect(|&id| self.remove(id, RemovalCause::Expired)).is_some()
    }

    /// Accounts for an entry that is out of the policy, as it leaves the index.
    #[inline]
    pub(super) fn note_departure(&mut self, id: SlotId, cause: RemovalCause) {
        let state = self.writer.state_mut();
        let weight = state.order.weight_of(id);
        state.retired_weight = state.retired_weight.saturating_add(weight);
        if let Some(wheel) = &mut state.wheel {
            wheel.cancel(id);
        }
        self.call.spare += weight;
        if cause == RemovalCause::Expired {
            self.call.counters().expirations.bump();
        }
        self.announce(id, Event::Left(cause));
    }

    #[inline]
    pub(super) fn announce(&mut self, id: SlotId, event: Event) {
        if self.call.shards.listeners.want(event) {
            self.queue_event(id, event);
        }
    }

    #[inline(never)]
    fn queue_event(&mut self, id: SlotId, event: Event) {
        self.call.owed().events.push((self.writer.pin(id), event));
    }

    /// The shard's part of the weight that no entry has.
    #[inline]
    pub(super) fn room(&self) -> u64 {
        let shards = self.call.shards;
        shards.share_of(shards.budget.free().saturating_add(self.call.spare))
    }

    /// The weight that the policy should plan for.
    #[inline]
    pub(super) fn size(&self) -> u64 {
        self.writer.state().order.weight().saturating_add(self.room())
    }

    /// Has every retired entry that nobody is on dropped before the call returns.
    pub(super) fn reclaim_soon(&mut self) {
        self.must_reclaim = true;
    }

    /// Like `reclaim_soon`, however many entries were in use at earlier scans.
    pub(super) fn reclaim_all(&mut self) {
        self.call.effort = usize::MAX;
        self.reclaim_soon();
    }

    /// Entries that need no drop may wait for a batch, unless the shard is running empty.
    pub(super) fn reclaim_after_removal(&mut self) {
        self.call.drained = self.is_drained();
        self.must_reclaim |= mem::needs_drop::<(K, V)>() || self.call.drained;
    }

    /// Whether retired entries outnumber live ones, and so may be all that holds the memory.
    pub(super) fn is_drained(&self) -> bool {
        self.writer.retired().len() > self.writer.len()
    }

    #[inline(never)]
    fn reclaim(&mut self) {
        if self.call.has_events() {
            let (index, reclaims) = (self.writer.index(), &mut self.call.owed().reclaims);
            reclaims.extend((!reclaims.contains(&index)).then_some(index));
            return;
        }
        if !self.writer.can_reclaim() && !self.writer.can_shrink() {
            return;
        }
        self.writer.state_mut().retired_weight = 0;
        let effort = self.call.effort;
        // Entries that need no drop make no garbage, so the call need not come to owe anything.
        let mut none = Vec::new();
        let garbage =
            if mem::needs_drop::<(K, V)>() { &mut self.call.owed().garbage } else { &mut none };
        self.writer.reclaim(garbage, effort);
        if let Some(limit) = self.writer.shrink() {
            self.writer.reclaim(garbage, 0);
            let due = &self.call.shards.due[self.writer.index()];
            let state = self.writer.state_mut();
            state.order.shrink_to(limit);
            match &mut state.wheel {
                Some(wheel) if limit > 0 => wheel.shrink_to(limit),
                wheel => {
                    *wheel = None;
                    due.store(NEVER, Relaxed);
                }
            }
        }
    }
}

impl<K, V> Drop for Locked<'_, '_, K, V> {
    #[inline]
    fn drop(&mut self) {
        let shards = self.call.shards;
        shards.budget.recount(self.len_when_locked, self.writer.len());
        if !self.call.has_turn {
            shards.budget.give_back(mem::take(&mut self.call.spare));
        }
        let (hints, index) = (self.writer.shared(), self.writer.index());
        let state = self.writer.state_mut();
        state.order.publish(hints);
        if let Some(wheel) = &state.wheel {
            if shards.due[index].load(Relaxed) != wheel.due() {
                shards.due[index].store(wheel.due(), Relaxed);
            }
        }
        if self.must_reclaim || batch_is_full(&self.writer) {
            self.reclaim();
        }
    }
}
