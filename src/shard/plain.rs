//! A short way through the commonest write: a unit weight, and no listener, deadline or load.
//!
//! It takes the same steps as [`Call::put`](super::Call::put), less the accounting that those
//! features need, and leaves anything else to that before it has changed a thing.

use super::locked::batch_is_full;
use super::{InsertOutcome, Layout, Local, Shards};
use crate::policy::{Replacement, Standing};
use crate::raw::{KeyHash, Writer};

impl<K: Eq, V> Shards<K, V> {
    /// Stores `pair`, or gives it back. The cache must have no weigher, and the entry no lifetime.
    #[inline]
    pub(crate) fn try_put_plain(
        &self,
        hash: KeyHash,
        pair: (K, V),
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
                let (entries, state) = writer.split();
                if state.wheel.is_some() || !state.flights.is_empty() || self.budget.capacity() == 0
                {
                    return Err(pair);
                }
                state.order.replay(&entries, &local.rings[index]);

                let old = entries.find(hash, |other| pair.0 == *other);
                let standing = match old {
                    Some(old) => state.order.remove(old).rewritten(entries.usage(old).waiting()),
                    None => match self.admit(&mut writer, local, hash) {
                        Some(standing) => standing,
                        None => return Err(pair),
                    },
                };
                let id = writer.link(hash, pair, None, old);
                let (hints, room) = (writer.shared(), self.share_of(self.budget.free()));
                let (entries, state) = writer.split();
                state.order.insert(&entries, id, 1, standing, room);
                state.order.publish(hints);
                local.counters.inserts.add(1);

                if batch_is_full(&writer) {
                    drop(writer);
                    self.reclaim(index);
                }
                Ok(if old.is_some() { InsertOutcome::Replaced } else { InsertOutcome::Added })
            },
        )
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
        let (entries, state) = writer.split();
        let standing = state.order.policy.request(hash, 1, len as u64 + room);
        local.counters.ghost_hits.add(standing.ghost.is_some().into());
        if must_evict {
            let victim = state.order.evict(&entries, standing, len).expect("the shard has entries");
            writer.unlink(victim);
            local.counters.evictions.add(1);
            local.counters.evicted_weight.add(1);
        }
        Some(standing)
    }

    #[inline(never)]
    fn reclaim(&self, index: usize) {
        self.call_at(None, |call| call.lock(index).reclaim_soon());
    }
}
