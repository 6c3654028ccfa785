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
    /// Stores an entry that has no lifetime, or else passes it to `otherwise`.
    ///
    /// If `load` is given, storing ends that flight, provided that it has been neither overruled nor
    /// joined, and takes the ticket.
    ///
    /// The entry does not come back in a `Result`, which the compiler would copy in odd pieces that
    /// the processor is slow to read again.
    #[inline(always)]
    pub(crate) fn put_plain<R>(
        &self,
        hash: KeyHash,
        key: K,
        value: V,
        load: &mut Option<Ticket>,
        otherwise: impl FnOnce(K, V) -> R,
    ) -> Result<InsertOutcome, R> {
        'plain: {
            let Some(local) = self.is_plain().then(|| self.store.local()).flatten() else {
                break 'plain;
            };
            let mut writer = self.store.lock_for(hash);
            let (index, hints) = (writer.index(), writer.shared());
            let Some((exchange, state)) = writer.exchange(hash) else { break 'plain };
            let State { order: AnyOrder::Plain(order), wheel: None, flights, .. } = state else {
                break 'plain;
            };
            if !load.map_or(flights.is_empty(), |ticket| flights.is_solitary(hash, ticket)) {
                break 'plain;
            }
            let entries = exchange.entries();
            // `Eq` may panic here, and the entry is then dropped after `writer`.
            let outcome = match exchange.look_up(|other| key == *other) {
                Lookup::Occupied(entry) => {
                    order.replay(entries, &local.rings[index]);
                    let old = entry.id();
                    order.succeed(entries, old, entry.replace((key, value)));
                    InsertOutcome::Replaced
                }
                Lookup::Vacant(entry) => {
                    order.policy.prefetch(hash);
                    order.replay(entries, &local.rings[index]);
                    let (used, capacity) = (self.budget.used(), self.budget.capacity());
                    if used < capacity && entry.has_room() && self.budget.take(1) == 1 {
                        self.add(order, entries, entry, local, hash, (key, value));
                    } else if used == capacity && self.should_evict(order.weight(), used) {
                        displace(order, entries, entry, local, hash, (key, value));
                        if used >= PREFETCH_FROM {
                            order.prefetch_victims(entries);
                        }
                    } else {
                        break 'plain;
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
            self.unlock(writer, loaded_key);
            return Ok(outcome);
        }
        Err(otherwise(key, value))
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

    /// Releases the lock, and then drops one entry of the last batch.
    #[inline(always)]
    fn unlock(&self, mut writer: Writer<'_, K, V, Layout<K, V>>, loaded_key: Option<K>) {
        let garbage = writer.take_garbage();
        if garbage.is_none() && plain_batch_is_full(&writer) {
            return self.sweep(writer, loaded_key);
        }
        drop(writer);
        discard(garbage, loaded_key).resume();
    }

    /// `unlock`, for the write that ends a batch and frees its slots.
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
