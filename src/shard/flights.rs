//! The loads that are under way in a shard, and the failed ones that it still remembers.
//!
//! They are kept under the shard's lock, so that a write overrules a load in the same step as it
//! changes the entry. An overruled flight stays until its leader ends it, but nobody new joins it
//! and its value is not stored.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::flight_map::FlightMap;
use super::locked::Locked;
use super::{Call, Rendezvous, Shards, Waiter};
use crate::raw::{KeyHash, Pinned};

/// Failures and absences that one cache remembers at most.
const MAX_REMEMBERED: usize = 65_536;

/// Tells one flight from every other in its shard.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(u64);

pub(crate) struct Flight<K, V> {
    key: K,
    status: Status,
    /// The thread that the loader blocks, if it is synchronous.
    thread: Option<usize>,
    /// Made when the first caller joins, so that a load which nobody shares allocates nothing.
    pub(crate) rendezvous: Option<Arc<Rendezvous<V>>>,
}

impl<K, V> Flight<K, V> {
    #[inline]
    pub(super) fn into_key(self) -> K {
        self.key
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Status {
    Loading,
    Overruled,
    /// It ended without a value, and stands as the answer until this time.
    Remembered(u64),
}

pub(super) struct Flights<K, V> {
    all: FlightMap<(KeyHash, Ticket), Flight<K, V>>,
    issued: u64,
    /// By the time at which each is forgotten.
    remembered: BTreeSet<(u64, KeyHash, Ticket)>,
}

impl<K, V> Default for Flights<K, V> {
    fn default() -> Self {
        Self { all: FlightMap::new(), issued: 0, remembered: BTreeSet::new() }
    }
}

impl<K, V> Flights<K, V> {
    /// The flight that speaks for a key. There is one at most.
    #[inline]
    fn current(
        &mut self,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
    ) -> Option<(Ticket, &mut Flight<K, V>)> {
        if self.all.is_empty() {
            return None;
        }
        let same_hash = self.all.range_mut((hash, Ticket(0))..=(hash, Ticket(u64::MAX)));
        same_hash
            .map(|((_, ticket), flight)| (ticket, flight))
            .find(|(_, flight)| flight.status != Status::Overruled && is_key(&flight.key))
    }

    #[inline]
    pub(super) fn start(&mut self, hash: KeyHash, key: K, thread: Option<usize>) -> Ticket {
        self.issued = self.issued.wrapping_add(1);
        let flight = Flight { key, status: Status::Loading, thread, rendezvous: None };
        self.all.insert((hash, Ticket(self.issued)), flight);
        Ticket(self.issued)
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub(super) fn is_current(&mut self, hash: KeyHash, ticket: Ticket) -> bool {
        self.all.get_mut((hash, ticket)).is_some_and(|flight| flight.status == Status::Loading)
    }

    /// Whether a flight is current, and nobody has joined it.
    #[inline]
    pub(super) fn is_solitary(&mut self, hash: KeyHash, ticket: Ticket) -> bool {
        let flight = self.all.get_mut((hash, ticket));
        flight.is_some_and(|flight| flight.status == Status::Loading && flight.rendezvous.is_none())
    }

    #[inline]
    pub(super) fn remove(&mut self, hash: KeyHash, ticket: Ticket) -> Option<Flight<K, V>> {
        let flight = self.all.remove((hash, ticket))?;
        if let Status::Remembered(until) = flight.status {
            self.remembered.remove(&(until, hash, ticket));
        }
        Some(flight)
    }
}

/// What a caller who missed is to do.
pub(crate) enum Boarding<'a, K, V> {
    /// Take the value that the key has by now, and [release](Call::release) its entry.
    Present(Pinned<'a, K, V>),
    Lead(Ticket),
    Wait(Waiter<V>),
    /// Give up: the load that it would wait for is further up its own stack.
    Recursive,
}

impl<K: Eq, V> Shards<K, V> {
    /// Starts a load of `key`, and takes the key for it, if it is absent and the shard has no other.
    #[inline(always)]
    pub(crate) fn try_lead(
        &self,
        hash: KeyHash,
        key: &mut Option<K>,
        rider: Rider,
    ) -> Option<Ticket> {
        let mut writer = self.store.lock_for(hash);
        let (entries, state) = writer.split();
        if !state.flights.is_empty()
            || entries.find(hash, |other| key.as_ref() == Some(other)).is_some()
        {
            return None;
        }
        Some(state.flights.start(hash, key.take()?, rider.blocked_thread()))
    }
}

impl<'a, K, V> Call<'a, K, V> {
    /// Joins the load of `key`, or starts one and takes the key for it.
    pub(crate) fn board(
        &mut self,
        hash: KeyHash,
        key: &mut Option<K>,
        rider: Rider,
    ) -> Boarding<'a, K, V>
    where
        K: Eq,
    {
        let is_key = |other: &K| key.as_ref() == Some(other);
        let now = self.now.unwrap_or(0);
        let mut shard = self.lock_for(hash);
        if let Some(id) = shard.peek_live(hash, is_key) {
            return Boarding::Present(shard.writer.pin(id));
        }
        if let Some((ticket, flight)) = shard.writer.state_mut().flights.current(hash, is_key) {
            match flight.status {
                Status::Remembered(until) if until <= now || !rider.shares_failures => {
                    shard.forget(hash, ticket)
                }
                Status::Loading if flight.thread.is_some() && flight.thread == rider.thread => {
                    return Boarding::Recursive;
                }
                _ => {
                    return Boarding::Wait(Waiter::new(Arc::clone(
                        flight.rendezvous.get_or_insert_default(),
                    )));
                }
            }
        }
        let key = key.take().expect("a key boards once");
        Boarding::Lead(shard.writer.state_mut().flights.start(hash, key, rider.blocked_thread()))
    }

    /// Starts a reload of `key`, if its entry's refresh has been claimed and none is under way.
    pub(crate) fn board_refresh(
        &mut self,
        hash: KeyHash,
        key: &mut Option<K>,
        rider: Rider,
    ) -> Option<Ticket>
    where
        K: Eq,
    {
        let is_key = |other: &K| key.as_ref() == Some(other);
        let mut shard = self.lock_for(hash);
        let id = shard.peek_live(hash, is_key)?;
        let is_claimed = shard.writer.entries().timer(id)?.is_refresh_claimed();
        let flights = &mut shard.writer.state_mut().flights;
        let is_alone = flights.current(hash, is_key).is_none();
        key.take_if(|_| is_claimed && is_alone)
            .map(|key| flights.start(hash, key, rider.blocked_thread()))
    }

    /// Gives up the claim to refresh an entry, if that is still there. `next_attempt` is told how
    /// many were given up before. Both closures run under the lock.
    pub(crate) fn postpone_refresh(
        &mut self,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
        next_attempt: impl FnOnce(u32) -> u64,
    ) {
        let shard = self.lock_for(hash);
        let entries = shard.writer.entries();
        let timer = entries.find(hash, is_key).and_then(|entry| entries.timer(entry.id));
        if let Some(timer) = timer.filter(|timer| timer.is_refresh_claimed()) {
            timer.postpone_refresh(next_attempt);
        }
    }

    /// Ends a flight that has no value to store, and returns where its callers wait.
    ///
    /// Until `remember_until`, later callers are sent there too.
    pub(crate) fn land_empty(
        &mut self,
        hash: KeyHash,
        ticket: Ticket,
        remember_until: Option<u64>,
    ) -> Option<Arc<Rendezvous<V>>> {
        let mut shard = self.lock_for(hash);
        let flights = &mut shard.writer.state_mut().flights;
        let flight = flights.all.get_mut((hash, ticket))?;
        let Some(until) = remember_until.filter(|_| flight.status == Status::Loading) else {
            let rendezvous = flight.rendezvous.take();
            shard.forget(hash, ticket);
            return rendezvous;
        };
        flight.status = Status::Remembered(until);
        let rendezvous = Arc::clone(flight.rendezvous.get_or_insert_default());
        flights.remembered.insert((until, hash, ticket));
        shard.forget_stale_outcomes();
        Some(rendezvous)
    }
}

/// Who is boarding.
#[derive(Clone, Copy)]
pub(crate) struct Rider {
    pub(crate) thread: Option<usize>,
    /// Whether its loader would block that thread.
    pub(crate) blocks: bool,
    /// Whether it can take a remembered failure or absence for an answer.
    pub(crate) shares_failures: bool,
}

impl Rider {
    #[inline]
    fn blocked_thread(self) -> Option<usize> {
        self.thread.filter(|_| self.blocks)
    }
}

impl<K, V> Locked<'_, '_, K, V> {
    /// The flight that a change to the key would overrule.
    #[inline]
    pub(super) fn find_load(
        &mut self,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
    ) -> Option<Ticket> {
        let flights = &mut self.writer.state_mut().flights;
        if flights.all.is_empty() {
            return None;
        }
        flights.current(hash, is_key).map(|(ticket, _)| ticket)
    }

    #[cold]
    pub(super) fn overrule(&mut self, hash: KeyHash, ticket: Ticket) {
        match self.writer.state_mut().flights.all.get_mut((hash, ticket)) {
            Some(flight) if flight.status == Status::Loading => flight.status = Status::Overruled,
            _ => self.forget(hash, ticket),
        }
    }

    pub(super) fn overrule_all_loads(&mut self) {
        while let Some(&(_, hash, ticket)) = self.writer.state().flights.remembered.first() {
            self.forget(hash, ticket);
        }
        self.writer
            .state_mut()
            .flights
            .all
            .values_mut()
            .for_each(|flight| flight.status = Status::Overruled);
    }

    /// Forgets the remembered outcomes whose time is up, and then any that there is no room for.
    pub(super) fn forget_stale_outcomes(&mut self) {
        let room = MAX_REMEMBERED / self.call.shards.count();
        loop {
            let remembered = &self.writer.state().flights.remembered;
            match remembered.first() {
                Some(&(until, hash, ticket))
                    if Some(until) <= self.call.now || remembered.len() > room =>
                {
                    self.forget(hash, ticket);
                }
                _ => return,
            }
        }
    }

    fn forget(&mut self, hash: KeyHash, ticket: Ticket) {
        let flight = self.writer.state_mut().flights.remove(hash, ticket);
        self.call.owed().flights.extend(flight);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flights_stay_distinct_across_the_wrap_of_their_tickets() {
        let mut flights = Flights::<u8, ()> { issued: u64::MAX - 2, ..Flights::default() };
        let hash = KeyHash::mix(1);
        let tickets: Vec<_> = (0..5).map(|key| flights.start(hash, key, None)).collect();
        for (key, ticket) in (0..).zip(tickets) {
            assert!(
                flights
                    .current(hash, |&other| other == key)
                    .is_some_and(|(found, _)| found == ticket)
            );
            assert_eq!(flights.remove(hash, ticket).map(|flight| flight.key), Some(key));
        }
    }
}
