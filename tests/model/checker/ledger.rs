//! What any cache must hold, whatever its policy, given what its listeners have reported.

use std::collections::BTreeMap;
use std::sync::Weak;

use sharded_arc::{RemovalCause, Stats};

use super::{Config, Key, Payload};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event {
    Inserted(Key, u64),
    Left(Key, u64, RemovalCause),
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub serial: u64,
    pub weight: u64,
    pub payload: Weak<Payload>,
    pub end_of_life: Option<u64>,
    pub last_used: u64,
}

/// What an operation should do, besides whatever it expires or evicts.
#[derive(Default)]
pub struct Effect {
    pub departures: Vec<(Key, RemovalCause)>,
    pub arrival: Option<(Key, Entry)>,
}

#[derive(Default)]
pub struct Ledger {
    /// Expired entries stay here until the cache reports them.
    pub entries: BTreeMap<Key, Entry>,
    /// The serial number of each guard's value.
    pub pins: Vec<u64>,
    pub capacity: u64,
    pub now: u64,
    pub stats: Stats,
    time_to_idle: Option<u64>,
}

impl Ledger {
    pub fn new(config: &Config) -> Self {
        let time_to_idle = config.time_to_idle.map(u64::from);
        Self { capacity: config.capacity, time_to_idle, ..Self::default() }
    }

    pub fn expiry(&self, entry: &Entry) -> Option<u64> {
        let end_of_idling = self.time_to_idle.map(|idle| entry.last_used + idle);
        entry.end_of_life.into_iter().chain(end_of_idling).min()
    }

    pub fn has_expired(&self, entry: &Entry) -> bool {
        self.expiry(entry).is_some_and(|expiry| expiry <= self.now)
    }

    pub fn live(&self, key: Key) -> Option<&Entry> {
        self.entries.get(&key).filter(|entry| !self.has_expired(entry))
    }

    pub fn live_keys(&self) -> impl Iterator<Item = Key> {
        self.entries.keys().copied().filter(|&key| self.live(key).is_some())
    }

    pub fn holds_expired(&self) -> bool {
        self.entries.values().any(|entry| self.has_expired(entry))
    }

    pub fn weight(&self) -> u128 {
        self.entries.values().map(|entry| u128::from(entry.weight)).sum()
    }

    pub fn is_pinned(&self, entry: &Entry) -> bool {
        self.pins.contains(&entry.serial)
    }

    pub fn pinned_weight(&self) -> u64 {
        self.entries.values().filter(|entry| self.is_pinned(entry)).map(|entry| entry.weight).sum()
    }

    /// The most that a new value of `key` may weigh. Entries that have expired make way, pinned or not.
    pub fn room_for(&self, key: Key) -> u64 {
        let others = self.live_keys().filter(|&other| other != key).map(|key| &self.entries[&key]);
        let pinned = others.filter(|entry| self.is_pinned(entry)).map(|entry| entry.weight);
        self.capacity.saturating_sub(pinned.sum())
    }

    /// Checks that `events` are `effect` and needful evictions and expirations, and applies them.
    pub fn settle(&mut self, events: &[Event], mut effect: Effect) {
        for (position, &event) in events.iter().enumerate() {
            match event {
                Event::Inserted(key, serial) => {
                    let (wanted, entry) = effect.arrival.take().expect("an insert is due");
                    assert_eq!((key, serial), (wanted, entry.serial));
                    assert_eq!(position + 1, events.len(), "an insert is reported last");
                    assert!(self.entries.insert(key, entry).is_none(), "a value left unreported");
                    self.stats.inserts += 1;
                }
                Event::Left(key, serial, cause) => self.depart(key, serial, cause, &mut effect),
            }
        }
        assert_eq!(effect.departures, [], "departures went unreported");
        assert!(effect.arrival.is_none(), "an insert went unreported");
    }

    fn depart(&mut self, key: Key, serial: u64, cause: RemovalCause, effect: &mut Effect) {
        if cause == RemovalCause::Evicted {
            assert!(!self.holds_expired(), "{key} was evicted before an expired entry");
            assert!(self.weight_after(effect) > self.capacity.into(), "{key} had room");
        }
        let entry = self.entries.remove(&key).expect("only what is present can leave");
        assert_eq!(entry.serial, serial);
        assert_eq!(self.has_expired(&entry), cause == RemovalCause::Expired, "{key}: {cause:?}");
        match cause {
            RemovalCause::Expired => self.stats.expirations += 1,
            RemovalCause::Evicted => {
                assert!(!self.is_pinned(&entry), "{key} was evicted while pinned");
                self.stats.evictions += 1;
                self.stats.evicted_weight = self.stats.evicted_weight.saturating_add(entry.weight);
            }
            _ => {
                let due = effect.departures.iter().position(|&due| due == (key, cause));
                effect.departures.remove(due.expect("the departure is due"));
                let is_removal = cause != RemovalCause::Replaced && !self.is_pinned(&entry);
                assert!(!is_removal || entry.payload.strong_count() == 0, "{key} was not dropped");
            }
        }
    }

    fn weight_after(&self, effect: &Effect) -> u128 {
        let leaving = effect.departures.iter().filter_map(|(key, _)| self.entries.get(key));
        let arriving = effect.arrival.as_ref().map_or(0, |(_, entry)| entry.weight);
        self.weight() + u128::from(arriving)
            - leaving.map(|entry| u128::from(entry.weight)).sum::<u128>()
    }
}
