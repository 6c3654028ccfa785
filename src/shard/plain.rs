//! A short way through the commonest write: ARC as it comes, with no weight, listener or deadline.
//!
//! It takes the same steps as [`Call::put`](super::Call::put), less the accounting that those
//! features need, and leaves anything else to that before it has changed a thing.

use super::locked::batch_is_full;
use super::order::{AnyOrder, Order};
use super::{Flight, InsertOutcome, Layout, Local, Rider, Shards, State, Ticket};
use crate::policy::{PlainArc, Replacement, Standing};
use crate::raw::{Entries, KeyHash, Linked, Writer};
use crate::sync;

/// Fewer entries fit in a core's own cache, where fetching ahead only takes lines from other cores.
const PREFETCH_FROM: usize = sync::size(1 << 15, 1);

/// Where a new entry is to go, with the room for it made.
struct Place {
    old: Option<Linked>,
    standing: Standing,
    /// As for [`Order::insert`].
    room: u64,
}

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
        self.store.try_with_reader(
            pair,
            #[inline(always)]
            |reader, pair| {
                let (index, local) = (self.store.shard_of(hash), reader.local());
                let mut writer = self.store.lock(index);
                let state = writer.state_mut();
                let loads_allow = match *load {
                    Some(ticket) => state.flights.is_solitary(hash, ticket),
                    None => state.flights.is_empty(),
                };
                if !loads_allow || state.wheel.is_some() || self.budget.capacity() == 0 {
                    return Err(pair);
                }
                // `Eq` may panic here, so `pair` is only lent: it outlives `writer`.
                let Some(place) = self.find_place(&mut writer, local, hash, &pair.0) else {
                    return Err(pair);
                };
                let id = match place.old {
                    Some(old) => writer.replace(old, pair, None).ok().expect("nothing is timed"),
                    None => writer.add(hash, pair, None),
                };
                let hints = writer.shared();
                let (entries, order) = split(&mut writer);
                order.insert(&entries, id, 1, place.standing, place.room);
                order.publish(hints);
                local.counters.inserts.bump();

                let flight = load.take().and_then(|ticket| {
                    local.counters.loads.bump();
                    writer.state_mut().flights.remove(hash, ticket)
                });
                let must_reclaim = batch_is_full(&writer);
                drop(writer);
                if must_reclaim {
                    self.reclaim(index, flight);
                }
                Ok(if place.old.is_some() { InsertOutcome::Replaced } else { InsertOutcome::Added })
            },
        )
    }

    /// Starts a load of `key`, and takes the key for it, if it is absent and the shard has no other.
    #[inline(always)]
    pub(crate) fn try_lead(
        &self,
        hash: KeyHash,
        key: &mut Option<K>,
        rider: Rider,
    ) -> Option<Ticket> {
        let mut writer = self.store.lock(self.store.shard_of(hash));
        let (entries, state) = writer.split();
        if !state.flights.is_empty()
            || entries.find(hash, |other| key.as_ref() == Some(other)).is_some()
        {
            return None;
        }
        Some(state.flights.start(hash, key.take()?, rider.blocked_thread()))
    }

    #[inline(always)]
    fn find_place(
        &self,
        writer: &mut Writer<'_, K, V, Layout<K, V>>,
        local: &Local,
        hash: KeyHash,
        key: &K,
    ) -> Option<Place> {
        let ring = &local.rings[writer.index()];
        let (entries, order) = split(writer);
        entries.prefetch_bucket(hash);
        order.policy.prefetch(hash);
        order.replay(&entries, ring);
        let old = entries.find(hash, |other| key == other);
        let (standing, room) = match old {
            // The shard's size does not change, so the policy has nothing to fit to it.
            Some(old) => {
                (order.remove(old.id).rewritten(entries.usage(old.id).waiting()), u64::MAX)
            }
            None => (self.admit(writer, local, hash)?, self.share_of(self.budget.free())),
        };
        Some(Place { old, standing, room })
    }

    /// Finds room for a new key, unless that has to come from another shard.
    #[inline(always)]
    fn admit(
        &self,
        writer: &mut Writer<'_, K, V, Layout<K, V>>,
        local: &Local,
        hash: KeyHash,
    ) -> Option<Standing> {
        let (len, must_evict) = (writer.len(), self.budget.take(1) == 0);
        if must_evict && (len == 0 || !self.is_level(len)) {
            return None;
        }
        let room = if must_evict { 0 } else { self.share_of(self.budget.free() + 1) };
        let (entries, order) = split(writer);
        let standing = order.policy.request(hash, 1, len as u64 + room);
        if standing.ghost.is_some() {
            local.counters.ghost_hits.bump();
        }
        if must_evict {
            let (victim, hash) =
                order.evict(&entries, standing, len).expect("the shard has entries");
            // Finding a victim is three cache misses, each waiting for the one before. So each
            // eviction takes one step for each of the next two.
            let is_large = len * self.count() >= PREFETCH_FROM;
            if let Some([next, after]) = is_large.then(|| order.policy.next_victims()).flatten() {
                entries.prefetch(after);
                entries.prefetch_bucket(entries.hash(next));
                order.policy.prefetch(entries.hash(next));
            }
            writer.unlink(hash, victim);
            local.counters.evictions.bump();
            local.counters.evicted_weight.bump();
        }
        Some(standing)
    }

    #[inline(never)]
    fn reclaim(&self, index: usize, flight: Option<Flight<K, V>>) {
        self.call_at(None, |call| {
            // Dropped with the garbage, so that two panicking drops cannot abort the process.
            if let Some(flight) = flight.filter(|_| std::mem::needs_drop::<K>()) {
                call.owed().flights.push(flight);
            }
            call.lock(index).reclaim_soon();
        });
    }
}

#[inline(always)]
fn split<'w, K, V>(
    writer: &'w mut Writer<'_, K, V, Layout<K, V>>,
) -> (Entries<'w, K, V>, &'w mut Order<PlainArc>) {
    match writer.split() {
        (entries, State { order: AnyOrder::Plain(order), .. }) => (entries, order),
        _ => unreachable!("plain settings make a plain order"),
    }
}
