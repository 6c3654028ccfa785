//! All the shards of a cache, with their keys and values.

use super::budget::Budget;
use super::context::Urgency;
use super::in_flight::InFlight;
use super::listeners::Listeners;
use super::state::{Hold, Layout, Shared, State, Writer};
use crate::expiry::Expiry;
use crate::min_tree::MinTree;
use crate::policy::{Order, Policy, PolicySettings};
use crate::raw::{self, Deadlines, KeyHash, Linked, Pin, SlotId, Store};
use crate::stats::{Counters, Stats};

pub(super) type Guard<'a, K, V> = raw::Guard<'a, K, V, Layout, InFlight<K, V>>;

/// The choices that a builder collects.
pub(crate) struct Settings<K, V> {
    pub(crate) capacity: u64,
    pub(crate) order: PolicySettings,
    pub(crate) eager_drop: bool,
    pub(crate) expiry: Expiry,
    pub(crate) listeners: Listeners<K, V>,
}

#[repr(C)]
pub(crate) struct Shards<K, V> {
    pub(super) store: Store<K, V, Layout, InFlight<K, V>>,
    pub(crate) expiry: Expiry,
    pub(crate) listeners: Listeners<K, V>,
}

impl<K, V> Shards<K, V> {
    pub(crate) fn new(settings: Settings<K, V>, shards: usize) -> Self {
        let Settings { capacity, order, eager_drop, expiry, mut listeners } = settings;
        let is_eager = eager_drop && std::mem::needs_drop::<(K, V)>();
        let has_ghosts = matches!(order.policy, Policy::Arc | Policy::LoopResistantArc);
        let shared = Shared {
            budget: Budget::new(capacity),
            due: MinTree::new(if shards > 1 { shards } else { 0 }),
            expiry_grace: expiry.grace(),
            is_weighted: order.is_weighted,
            is_exact: order.exact_order,
            samples_misses: has_ghosts && !order.exact_order,
            has_insert_listener: listeners.insert.is_some(),
            holds_departures: is_eager || listeners.removal.is_some() || listeners.send.is_some(),
            least_urgency: if is_eager { Urgency::Removal } else { Urgency::Batch },
            reserve_removal: listeners.reserve.take(),
        };
        let first = Order::new(order, capacity, shards);
        let new_state = |index| State::new(first.sibling(index));
        let store = Store::new(shards, expiry.timer_kind(), shared, &new_state);
        Self { store, expiry, listeners }
    }

    pub(crate) fn count(&self) -> usize {
        self.store.shard_count()
    }

    /// Prefetches the bucket of `hash`, so that its miss overlaps reading the clock and taking the lock.
    pub(crate) fn prefetch(&self, hash: KeyHash) {
        self.store.prefetch(hash);
    }

    /// Prefetches what reads of `hashes` will need.
    pub(crate) fn prefetch_reads(&self, hashes: &[KeyHash]) {
        self.store.prefetch_entries(hashes);
    }

    pub(crate) fn len(&self) -> usize {
        // The shards are not counted at one moment, but no entry weighs less than one.
        let most = usize::try_from(self.weight()).unwrap_or(usize::MAX);
        if self.store.shared.is_weighted { self.store.published_len().min(most) } else { most }
    }

    pub(crate) fn weight(&self) -> u64 {
        self.store.shared.budget.used()
    }

    pub(crate) fn pinned_weight(&self) -> u64 {
        self.store.shared.budget.pinned()
    }

    pub(crate) fn pinned_value<'a>(&'a self, pin: &'a Pin) -> &'a V {
        self.store.pinned_value(pin)
    }

    pub(crate) fn capacity(&self) -> u64 {
        self.store.shared.budget.capacity()
    }

    pub(crate) fn stats(&self) -> Stats {
        self.store
            .records
            .locals()
            .fold(Stats::default(), |total, local| local.counters.add_to(total))
    }

    /// Calls `f` with this thread's counters.
    #[inline]
    pub(crate) fn count_with(&self, f: impl FnOnce(&Counters)) {
        let (local, _lease) = self.store.records.local();
        f(&local.counters);
    }

    /// Tells the discard listener of a pair that a write has left unstored. No lock may be held.
    #[inline]
    pub(crate) fn discard(&self, pair: &Option<(K, V)>) {
        if let Some(((key, value), listener)) = pair.as_ref().zip(self.listeners.discard.as_ref()) {
            listener(key, value);
        }
    }

    /// Keeps a key's live entry readable. It needs no [`Call`](super::Call), so a task can await.
    pub(crate) fn hold_live(
        &self,
        hash: KeyHash,
        is_key: &dyn Fn(&K) -> bool,
    ) -> Option<Held<'_, K, V>> {
        let now = self.expiry.now_if_started();
        let mut guard = self.store.guard_for(hash);
        let id = peek_live(&mut guard, is_key, now)?;
        Some(self.hold(guard.writer(), id))
    }

    /// Keeps a linked entry readable after the lock is released.
    pub(super) fn hold(&self, writer: Writer<'_>, id: SlotId) -> Held<'_, K, V> {
        let deadlines = writer.entries().timer(id).and_then(|timer| timer.deadlines());
        Held { shards: self, hold: self.store.hold(writer, id), deadlines }
    }
}

/// Finds a key's entry. One that has expired is left, so that no listener becomes due.
pub(super) fn peek_live<K, V>(
    guard: &mut Guard<'_, K, V>,
    is_key: impl Fn(&K) -> bool,
    now: u64,
) -> Option<SlotId> {
    guard.find(is_key).map(Linked::id).filter(|&id| !guard.writer().entries().has_expired(id, now))
}

/// An entry that stays where it is for as long as this lives, so its id names no other.
///
/// Drop it before the end of the [`Call`](super::Call) that removes the entry, or the value
/// outlasts that call.
pub(crate) struct Held<'a, K, V> {
    shards: &'a Shards<K, V>,
    hold: Hold<'a>,
    /// As they were when the hold began.
    #[cfg_attr(not(feature = "snapshot"), expect(dead_code))]
    pub(crate) deadlines: Option<Deadlines>,
}

impl<K, V> Held<'_, K, V> {
    pub(crate) fn id(&self) -> SlotId {
        self.hold.id()
    }

    pub(crate) fn read<'h, R>(&'h self, f: impl FnOnce(&'h K, &'h V) -> R) -> R {
        self.shards.store.read_held(&self.hold, f)
    }
}
