//! A short way through the commonest write: ARC as it comes, with no weight, listener or deadline.
//!
//! It takes the same steps as [`Call::put`](super::Call::put), less the accounting that those
//! features need, and leaves anything else to that before it has changed a thing.

use super::locked::batch_is_full;
use super::order::{AnyOrder, Order};
use super::{InsertOutcome, Layout, Local, Shards, State, Ticket};
use crate::policy::{PlainArc, Replacement, Standing};
use crate::raw::{Entries, KeyHash, Writer};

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
                let outcome = self.store_plain(&mut writer, local, hash, pair)?;
                // It holds a key, so it is dropped after the unlock.
                let _flight = load.take().and_then(|ticket| {
                    local.counters.loads.bump();
                    writer.state_mut().flights.remove(hash, ticket)
                });
                let must_reclaim = batch_is_full(&writer);
                drop(writer);
                if must_reclaim {
                    self.reclaim(index);
                }
                Ok(outcome)
            },
        )
    }

    #[inline(always)]
    fn store_plain(
        &self,
        writer: &mut Writer<'_, K, V, Layout<K, V>>,
        local: &Local,
        hash: KeyHash,
        pair: (K, V),
    ) -> Result<InsertOutcome, (K, V)> {
        let ring = &local.rings[writer.index()];
        let (entries, order) = split(writer);
        entries.prefetch_bucket(hash);
        order.policy.prefetch(hash);
        order.replay(&entries, ring);
        let old = entries.find(hash, |other| pair.0 == *other);
        let (standing, room) = match old {
            // The shard's size does not change, so the policy has nothing to fit to it.
            Some(old) => {
                (order.remove(old.id).rewritten(entries.usage(old.id).waiting()), u64::MAX)
            }
            None => match self.admit(writer, local, hash) {
                Some(standing) => (standing, self.share_of(self.budget.free())),
                None => return Err(pair),
            },
        };
        let id = writer.link(hash, pair, None, old);
        let hints = writer.shared();
        let (entries, order) = split(writer);
        order.insert(&entries, id, 1, standing, room);
        order.publish(hints);
        local.counters.inserts.bump();
        Ok(if old.is_some() { InsertOutcome::Replaced } else { InsertOutcome::Added })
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
            if let Some([next, after]) = order.policy.next_victims() {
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
    fn reclaim(&self, index: usize) {
        self.call_at(None, |call| call.lock(index).reclaim_soon());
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
