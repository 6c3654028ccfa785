//! A short way through the commonest write: ARC as it comes, with no weight, listener or deadline.
//!
//! It takes the same steps as [`Call::put`](super::Call::put), less the accounting that those
//! features need, and leaves anything else to that before it has changed a thing.

use super::batch::plain_batch_is_full;
use super::order::{AnyOrder, Order};
use super::room::is_level;
use super::{Flight, InsertOutcome, Layout, Local, Shards, State, Ticket};
use crate::policy::{PlainArc, Replacement, Standing};
use crate::raw::{Entries, KeyHash, Lookup, Vacant, Writer};
use crate::sync;
use crate::unwind::FirstPanic;

/// Fewer entries fit in a core's own cache, where fetching ahead only takes lines from other cores.
const PREFETCH_FROM: u64 = sync::size(1 << 15, 1) as u64;

impl<K: Eq, V> Shards<K, V> {
    /// Stores `pair`, or gives it back. The entry must weigh one and have no lifetime.
    ///
    /// If `load` is given, this ends that flight and takes the ticket, provided that it has been
    /// neither overruled nor joined.
    #[inline(always)]
    pub(crate) fn try_put_plain(
        &self,
        hash: KeyHash,
        pair: (K, V),
        load: &mut Option<Ticket>,
    ) -> Result<InsertOutcome, (K, V)> {
        if !self.is_plain() {
            return Err(pair);
        }
        self.store.try_with_local(
            pair,
            #[inline(always)]
            |local, pair| {
                let mut writer = self.store.lock_for(hash);
                let (ring, hints) = (writer.index(), writer.shared());
                let Some((
                    exchange,
                    State { order: AnyOrder::Plain(order), wheel: None, flights, .. },
                )) = writer.exchange(hash)
                else {
                    return Err(pair);
                };
                if !load.map_or(flights.is_empty(), |ticket| flights.is_solitary(hash, ticket)) {
                    return Err(pair);
                }
                let entries = exchange.entries();
                // `Eq` may panic here, so `pair` is only lent: it outlives `writer`.
                let outcome = match exchange.look_up(|other| pair.0 == *other) {
                    Lookup::Occupied(entry) => {
                        order.replay(entries, &local.rings[ring]);
                        let old = entry.id();
                        order.succeed(entries, old, entry.replace(pair));
                        InsertOutcome::Replaced
                    }
                    Lookup::Vacant(entry) => {
                        order.policy.prefetch(hash);
                        order.replay(entries, &local.rings[ring]);
                        let (used, capacity) = (self.budget.used(), self.budget.capacity());
                        if used < capacity && entry.has_room() && self.budget.take(1) == 1 {
                            self.add(order, entries, entry, local, hash, pair);
                        } else if used == capacity && self.should_evict(order.weight(), used) {
                            displace(order, entries, entry, local, hash, pair);
                            if used >= PREFETCH_FROM {
                                order.prefetch_victims(entries);
                            }
                        } else {
                            return Err(pair);
                        }
                        InsertOutcome::Added
                    }
                };
                order.publish(hints);
                local.counters.inserts.bump();
                let loaded_key = load.take().and_then(|ticket| {
                    local.counters.loads.bump();
                    flights.remove(hash, ticket).map(Flight::into_key)
                });
                let garbage = writer.take_garbage();
                if garbage.is_none() && plain_batch_is_full(&writer) {
                    self.sweep(writer, loaded_key);
                } else {
                    drop(writer);
                    discard(garbage, loaded_key).resume();
                }
                Ok(outcome)
            },
        )
    }

    /// Whether a shard of `len` entries makes its own room in a full cache of `used`.
    #[inline(always)]
    fn should_evict(&self, len: u64, used: u64) -> bool {
        len != 0 && is_level(len as usize, self.share_of(used) as usize)
    }

    /// Stores a new key in room that has been taken from the budget.
    #[inline(always)]
    fn add(
        &self,
        order: &mut Order<PlainArc>,
        entries: Entries<'_, K, V>,
        entry: Vacant<'_, K, V>,
        local: &Local,
        hash: KeyHash,
        pair: (K, V),
    ) {
        let free = self.budget.free();
        let standing = order.policy.request(hash, 1, order.weight() + self.share_of(free + 1));
        local.counters.ghost_hits.add(standing.ghost.is_some().into());
        order.insert(entries, entry.add(pair).0, 1, standing, self.share_of(free));
    }

    /// Frees the slots of a batch, and drops the first of its entries. Each later write drops one.
    #[inline(never)]
    fn sweep(&self, mut writer: Writer<'_, K, V, Layout<K, V>>, loaded_key: Option<K>) {
        writer.sweep();
        let (garbage, index, can_shrink) =
            (writer.take_garbage(), writer.index(), writer.can_shrink());
        drop(writer);
        let mut panics = discard(garbage, loaded_key);
        if can_shrink {
            panics.catch(|| self.call_at(None, |call| call.lock(index).reclaim_soon()));
        }
        panics.resume();
    }
}

/// Stores a new key in the place of the shard's coldest.
#[inline(always)]
fn displace<K, V>(
    order: &mut Order<PlainArc>,
    entries: Entries<'_, K, V>,
    entry: Vacant<'_, K, V>,
    local: &Local,
    hash: KeyHash,
    pair: (K, V),
) {
    let standing = order.policy.request(hash, 1, order.weight());
    // Compiled twice, as most of the steps are shorter once they know which it is.
    if standing.ghost.is_some() {
        local.counters.ghost_hits.bump();
        order.displace(entries, entry, pair, standing);
    } else {
        order.displace(entries, entry, pair, Standing::default());
    }
    local.counters.evictions.bump();
}

#[inline(always)]
fn discard<K, V>(garbage: Option<(K, V)>, loaded_key: Option<K>) -> FirstPanic {
    let mut panics = FirstPanic::default();
    if let Some(pair) = garbage {
        panics.drop_pair(pair);
    }
    if let Some(key) = loaded_key {
        panics.catch(|| drop(key));
    }
    panics
}
