//! A short way through the commonest write: ARC as it comes, with no weight, listener or deadline.
//!
//! It takes the steps of [`Call::put`](super::Call::put), less the accounting that those features
//! need. A large shard also puts off the replay, and the relinking of overwritten entries. Anything
//! else is left to `put`, before an entry has changed.

use super::batch::plain_batch_is_full;
use super::order::{AnyOrder, Order};
use super::room::is_level;
use super::{Flight, Hints, InsertOutcome, Layout, Local, Shards, State, Ticket};
use crate::policy::{PlainArc, Replacement, Standing};
use crate::raw::{Entries, KeyHash, Lookup, Occupied, Vacant, Writer};
use crate::sync;
use crate::unwind::FirstPanic;

/// Fewer entries fit in a core's own cache, where fetching ahead only takes lines from other cores.
const PREFETCH_FROM: u64 = sync::size(1 << 13, 1) as u64;

/// A shard that is locked for a write by the short way.
///
/// The steps are the caller's to take, so that its key is compared where it lies and moved only
/// once. A processor is slow to read a copy of what has only just been written.
pub(crate) struct PlainWrite<'a, K, V> {
    shards: &'a Shards<K, V>,
    local: &'a Local,
    hash: KeyHash,
    writer: Writer<'a, K, V, Layout<K, V>>,
}

/// Where an entry is to go, with the room for it found.
pub(crate) struct Plan<'w, K, V> {
    shards: &'w Shards<K, V>,
    local: &'w Local,
    hash: KeyHash,
    hints: &'w Hints,
    entries: Entries<'w, K, V>,
    order: &'w mut Order<PlainArc>,
    way: Way<'w, K, V>,
}

enum Way<'w, K, V> {
    Replace(Occupied<'w, K, V>),
    /// Its weight has been taken from the budget.
    Add(Vacant<'w, K, V>),
    Displace(Vacant<'w, K, V>),
}

impl<K, V> Shards<K, V> {
    /// Starts the write of an entry that has no lifetime, if the cache is a plain one.
    #[inline(always)]
    pub(crate) fn plain_write(&self, hash: KeyHash) -> Option<PlainWrite<'_, K, V>> {
        let local = self.is_plain().then(|| self.store.local())??;
        Some(PlainWrite { shards: self, local, hash, writer: self.store.lock_for(hash) })
    }
}

impl<K: Eq, V> PlainWrite<'_, K, V> {
    /// Finds a place for `key`, unless that takes the general way. The plan must be carried out.
    ///
    /// If the write is to end a `load`, that must have been neither overruled nor joined.
    #[inline(always)]
    pub(crate) fn plan(&mut self, key: &K, load: Option<Ticket>) -> Option<Plan<'_, K, V>> {
        let Self { shards, local, hash, ref mut writer } = *self;
        let (index, hints) = (writer.index(), writer.shared());
        // A shard without a wheel has no entry that can expire.
        let (exchange, State { order: AnyOrder::Plain(order), wheel: None, flights, .. }) =
            writer.exchange(hash)?
        else {
            return None;
        };
        if !load.map_or(flights.is_empty(), |ticket| flights.is_solitary(hash, ticket)) {
            return None;
        }
        let entries = exchange.entries();
        // A shard shrinks only after following its log, so an eager one has none.
        if order.is_eager() {
            order.replay(entries, &local.buffers[index]);
        }
        let way = match exchange.look_up(|other| key == other) {
            Lookup::Occupied(entry) => Way::Replace(entry),
            Lookup::Vacant(mut entry) => {
                if let Some(log) = entry.drain_log() {
                    order.follow(log);
                }
                let (len, used, capacity) =
                    (order.weight() as usize, shards.budget.used(), shards.budget.capacity());
                if used == capacity && len != 0 && is_level(len, shards.share_of(used) as usize) {
                    Way::Displace(entry)
                } else if entry.has_room() && shards.budget.take(1) == 1 {
                    Way::Add(entry)
                } else {
                    return None;
                }
            }
        };
        Some(Plan { shards, local, hash, hints, entries, order, way })
    }

    /// Ends the `load` that was planned for, releases the lock, and drops one entry that has left.
    #[inline(always)]
    pub(crate) fn finish(self, load: Option<Ticket>) {
        let Self { shards, local, hash, mut writer } = self;
        let loaded_key = load.and_then(|ticket| {
            local.counters.loads.bump();
            writer.state_mut().flights.remove(hash, ticket).map(Flight::into_key)
        });
        let garbage = writer.take_garbage();
        if garbage.is_none() && plain_batch_is_full(&writer) {
            return sweep(shards, writer, loaded_key);
        }
        drop(writer);
        discard(garbage, loaded_key).resume();
    }
}

impl<K, V> Plan<'_, K, V> {
    #[inline(always)]
    pub(crate) fn store(self, pair: (K, V)) -> InsertOutcome {
        let Self { shards, local, hash, hints, entries, order, way } = self;
        let outcome = match way {
            Way::Replace(entry) => {
                local.counters.inserts.bump();
                order.overwrite(entries, entry, pair);
                InsertOutcome::Replaced
            }
            Way::Add(entry) => {
                local.counters.inserts.bump();
                let free = shards.budget.free();
                let size = order.weight() + shards.share_of(free + 1);
                let standing = order.policy.request(hash, 1, size);
                local.counters.ghost_hits.add(standing.ghost.is_some().into());
                order.insert(entries, entry.add(pair).0, 1, standing, shards.share_of(free));
                InsertOutcome::Added
            }
            Way::Displace(entry) => {
                displace(order, entries, entry, local, hash, pair);
                if shards.budget.used() >= PREFETCH_FROM {
                    order.prefetch_victims(entries);
                }
                InsertOutcome::Added
            }
        };
        order.publish(hints);
        outcome
    }
}

/// Relinks the overwritten entries in the log, which only a plain order has. It must come before the
/// lists are read or changed, and before a slot is freed. Only the hints go by T2's length without
/// it, which may be a batch short.
#[inline(always)]
pub(super) fn follow_log<K, V>(writer: &mut Writer<'_, K, V, Layout<K, V>>) {
    if let Some((log, State { order: AnyOrder::Plain(order), .. })) = writer.drain_log() {
        order.follow(log);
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
    local.counters.displacements.bump();
}

/// The rest of `finish`, for the write that ends a batch and frees its slots.
#[inline(never)]
fn sweep<K, V>(
    shards: &Shards<K, V>,
    mut writer: Writer<'_, K, V, Layout<K, V>>,
    loaded_key: Option<K>,
) {
    follow_log(&mut writer);
    writer.sweep();
    let (garbage, index) = (writer.take_garbage(), writer.index());
    // Entries that readers had held can swell a batch, and dropping one for each that is retired
    // would never work that off.
    let must_reclaim = plain_batch_is_full(&writer) || writer.can_shrink();
    drop(writer);
    let mut panics = discard(garbage, loaded_key);
    if must_reclaim {
        panics.catch(|| shards.call_at(None, |call| call.lock(index).reclaim_soon()));
    }
    panics.resume();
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
