//! One call into the cache, and the users' code that it owes once its locks are released.

use std::mem;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::listeners::Event;
use super::{Flight, Local, Shards};
use crate::raw::{Deadlines, Pinned};
use crate::stats::Counters;
use crate::unwind::FirstPanic;

pub(crate) struct Call<'a, K, V> {
    pub(super) shards: &'a Shards<K, V>,
    pub(super) local: &'a Local,
    /// Read before any lock is taken, and absent if nothing can have expired.
    pub(super) now: Option<u64>,
    /// Weight that is taken from the budget and belongs to no entry.
    pub(super) spare: u64,
    /// Whether this call has the budget's turn, and so keeps `spare` from one lock to the next.
    pub(super) has_turn: bool,
    /// Whether this call's latest removal left its shard nearly empty.
    pub(super) drained: bool,
    /// How many entries a reclaim may look at again on this call's account.
    pub(super) effort: usize,
    /// Made when first needed, which for most calls is never.
    owed: Option<Box<Owed<'a, K, V>>>,
}

pub(super) struct Owed<'a, K, V> {
    pub(super) events: Vec<(Pinned<'a, K, V>, Event)>,
    /// Shards to reclaim once `events` no longer pins their entries.
    pub(super) reclaims: Vec<usize>,
    pub(super) garbage: Vec<(K, V)>,
    pub(super) flights: Vec<Flight<K, V>>,
}

impl<K, V> Shards<K, V> {
    /// Runs `f`, and then the listeners and drops that it made due, even if it panics.
    #[inline]
    pub(crate) fn call<R>(&self, f: impl FnOnce(&mut Call<'_, K, V>) -> R) -> R {
        self.call_at(self.now(), f)
    }

    /// A call that takes `now` for the time. Without one, it finds nothing expired.
    #[inline]
    pub(crate) fn call_at<R>(
        &self,
        now: Option<u64>,
        f: impl FnOnce(&mut Call<'_, K, V>) -> R,
    ) -> R {
        self.store.with_reader(|reader| {
            let local = reader.local();
            let mut call = Call {
                shards: self,
                local,
                now,
                spare: 0,
                has_turn: false,
                drained: false,
                effort: 0,
                owed: None,
            };
            let result = f(&mut call);
            // Not left to `drop`, where a panic would leak the result.
            call.settle();
            result
        })
    }
}

impl<'a, K, V> Call<'a, K, V> {
    #[inline]
    pub(crate) fn counters(&self) -> &'a Counters {
        &self.local.counters
    }

    /// Reads the time again, after users' code that may have been slow. No lock may be held.
    pub(crate) fn read_clock(&mut self) {
        self.now = self.shards.now();
    }

    /// The time, for a call that is about to set a deadline. No lock may be held.
    pub(crate) fn start_clock(&mut self) -> u64 {
        *self.now.get_or_insert_with(|| {
            self.shards.rule_out_plain_writes();
            self.shards.timed.store(true, Relaxed);
            self.shards.expiry.now()
        })
    }

    /// The deadlines of an entry that is written now. No lock may be held.
    #[inline]
    pub(crate) fn deadlines(&mut self, lifetime: Option<Duration>) -> Option<Deadlines> {
        let expiry = &self.shards.expiry;
        expiry.applies(lifetime).then(|| expiry.deadlines(lifetime, self.start_clock()))
    }

    pub(super) fn owed(&mut self) -> &mut Owed<'a, K, V> {
        self.owed.get_or_insert_with(|| {
            let (events, reclaims, garbage, flights) = Default::default();
            Box::new(Owed { events, reclaims, garbage, flights })
        })
    }

    #[inline]
    pub(super) fn has_events(&self) -> bool {
        self.owed.as_ref().is_some_and(|owed| !owed.events.is_empty())
    }

    /// Unpins an entry that this call may have unlinked, and sees to it that it is dropped.
    pub(crate) fn release(&mut self, entry: Pinned<'_, K, V>) {
        if mem::needs_drop::<(K, V)>() || self.drained {
            // Unpinned under the lock, or another thread could take the value and still be dropping
            // it when this call returns.
            let mut shard = self.lock_for(entry.hash());
            drop(entry);
            shard.reclaim_soon();
        }
    }

    #[inline]
    fn settle(&mut self) {
        if let Some(owed) = self.owed.take() {
            self.pay(owed);
        }
    }

    #[inline(never)]
    fn pay(&mut self, mut owed: Box<Owed<'a, K, V>>) {
        let mut panics = FirstPanic::default();
        for (entry, event) in &owed.events {
            panics.catch(|| {
                entry.read(|key, value| self.shards.listeners.notify(*event, key, value))
            });
        }
        let (mut events, reclaims) = (mem::take(&mut owed.events), mem::take(&mut owed.reclaims));
        self.owed = Some(owed);
        self.effort = self.effort.max(events.len());
        for index in reclaims {
            let store = &self.shards.store;
            let mut shard = self.lock(index);
            // Under the lock, for the reason that `release` gives.
            events.retain(|(entry, _)| store.shard_of(entry.hash()) != index);
            shard.reclaim_soon();
        }
        drop(events);
        if let Some(owed) = self.owed.take() {
            owed.garbage.into_iter().for_each(|pair| panics.drop_pair(pair));
            owed.flights.into_iter().for_each(|flight| panics.catch(|| drop(flight)));
        }
        panics.resume();
    }
}

impl<K, V> Drop for Call<'_, K, V> {
    #[inline]
    fn drop(&mut self) {
        self.settle();
    }
}
