//! The in-flight table, which knows the busy keys of a shard and the outcomes that it remembers.
//!
//! The table is under the shard's lock, so a write invalidates a load in the same step as it changes
//! the entry. That is why an older load cannot bring a value back.
//!
//! ```text
//!            leader gives up                  write or removal
//! Vacant <--------------------- Running ------------------------> Invalidated
//!        --------------------->    |
//!           a caller joins         +--- no value, and the cache remembers that --> Remembered
//! ```
//!
//! A key's guards and computes share one more row, which holds their [`Line`]. That row is `Running`
//! while a guard has the key, so to callers who miss and to writes, a guard is a load like any other.
//! It is `Behind` while the guard whose turn it is waits for a load, and `Invalidated` otherwise.
//!
//! A [`Load`] holds a key, an error and wakers, so one that leaves the table is handed to the
//! caller, to be dropped once the lock is released.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::task::Waker;
use std::{iter, mem};

use super::turns::Line;
use super::wait_queue::{NoValue, WaitQueue};
use crate::inline_map::InlineMap;
use crate::raw::KeyHash;

/// Tells one row from every other in its shard.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LoadId(u64);

pub(crate) struct Load<K, V> {
    key: LoadKey<K>,
    pub(super) status: Status,
    /// Whether it is a remembered outcome that does not count while a guard has the key.
    pub(super) is_hidden: bool,
    /// Made when the first caller waits, so that a load which nobody shares allocates nothing.
    pub(crate) waiters: Option<WaitQueue<V>>,
}

impl<K, V> Load<K, V> {
    pub(super) fn new(key: K, run: Run, waiters: Option<WaitQueue<V>>) -> Self {
        Self { key: LoadKey::Inline(key), status: Status::Running(run), is_hidden: false, waiters }
    }
}

enum LoadKey<K> {
    Inline(K),
    /// Moved to the heap so that a predicate could see it without the lock.
    Shared(Arc<K>),
    Line(Box<Line<K>>),
}

impl<K> LoadKey<K> {
    fn get(&self) -> Option<&K> {
        if let Self::Inline(key) = self { Some(key) } else { self.shared().map(Arc::as_ref) }
    }

    fn shared(&self) -> Option<&Arc<K>> {
        match self {
            Self::Inline(_) => None,
            Self::Shared(key) => Some(key),
            Self::Line(line) => line.keys.values().next(),
        }
    }
}

pub(super) enum Status {
    Running(Run),
    /// Its leader gave up, and a waiter has been woken. The next caller to join leads it.
    Vacant,
    /// Nobody new joins it, and its value is not stored. It stays until its leader ends it.
    Invalidated,
    /// It ended without a value, and is the key's answer until this time.
    Remembered(u64, NoValue),
    /// Its guard waits for this load, and has the key next.
    Behind(LoadId),
}

/// One leader's attempt at a load.
#[derive(Clone, Copy, Default)]
pub(super) struct Run {
    /// The thread that the loader blocks, if it is synchronous.
    pub(super) thread: Option<usize>,
    pub(super) reload: Option<Reload>,
}

/// What a reload knows of the value that it is to replace, in case that leaves first.
#[derive(Clone, Copy)]
pub(super) struct Reload {
    pub(super) started: u64,
    pub(super) expiry: u64,
    /// How long callers who miss wait for it. It may have no caller of its own to time it out.
    pub(super) grace: u64,
    /// The end of the value's idle time, unless a caller has missed it since.
    pub(super) idle: Option<u64>,
}

/// Remembered outcomes, by the time at which each is forgotten.
type Deadlines = BTreeSet<(u64, KeyHash, LoadId)>;

pub(crate) struct InFlight<K, V> {
    loads: InlineMap<LoadId, Load<K, V>>,
    issued: u64,
    // Apart, so that a flood of one kind cannot push out the other.
    absences: Deadlines,
    failures: Deadlines,
    /// The last line to end, so that a compute which nobody waits for allocates nothing.
    spare: Option<Box<Line<K>>>,
}

impl<K, V> Default for InFlight<K, V> {
    fn default() -> Self {
        let (loads, issued, absences, failures) = Default::default();
        Self { loads, issued, absences, failures, spare: None }
    }
}

impl<K, V> InFlight<K, V> {
    pub(super) fn is_empty(&self) -> bool {
        self.loads.is_empty()
    }

    pub(super) fn get(&mut self, hash: KeyHash, id: LoadId) -> Option<&mut Load<K, V>> {
        self.loads.get_mut(hash, id)
    }

    /// The load, guard or remembered outcome that speaks for a key. There is one at most.
    #[inline]
    pub(super) fn current(&self, hash: KeyHash, is_key: impl Fn(&K) -> bool) -> Option<LoadId> {
        let speaks = |load: &Load<K, V>| {
            !matches!(load.status, Status::Invalidated | Status::Behind(_))
                && !load.is_hidden
                && load.key.get().is_some_and(&is_key)
        };
        self.search(hash, &speaks)
    }

    /// The line of a guard that has waited out a load of the key. No other load may start before it
    /// has had the key, or loads that follow each other would starve it.
    pub(super) fn due_guard(&self, hash: KeyHash, is_key: impl Fn(&K) -> bool) -> Option<LoadId> {
        let has_ended = |load| self.loads.find(hash, &|id, _| id == load).is_none();
        self.search(hash, &|row| {
            matches!(row.status, Status::Behind(load) if has_ended(load))
                && row.key.get().is_some_and(&is_key)
        })
    }

    #[inline]
    pub(super) fn search(
        &self,
        hash: KeyHash,
        wanted: &dyn Fn(&Load<K, V>) -> bool,
    ) -> Option<LoadId> {
        self.loads.find(hash, &|_, load| wanted(load))
    }

    /// Whether a load's value may still be stored.
    pub(crate) fn is_valid(&mut self, hash: KeyHash, id: LoadId) -> bool {
        self.get(hash, id).is_some_and(|load| matches!(load.status, Status::Running(_)))
    }

    /// A number above all before it, for a row or for a ticket in a line.
    #[inline]
    pub(crate) fn issue(&mut self) -> u64 {
        self.issued = self.issued.wrapping_add(1);
        self.issued
    }

    #[inline]
    pub(super) fn add(&mut self, hash: KeyHash, load: Load<K, V>) -> LoadId {
        let id = LoadId(self.issue());
        self.loads.insert(hash, id, load);
        id
    }

    #[inline]
    pub(super) fn remove(&mut self, hash: KeyHash, id: LoadId) -> Option<Load<K, V>> {
        let load = self.loads.remove(hash, id)?;
        if let Status::Remembered(until, outcome) = &load.status {
            self.deadlines_of(outcome).remove(&(*until, hash, id));
        }
        Some(load)
    }

    /// Keeps a load from being joined or stored. One that has no leader to end it is removed.
    #[cold]
    pub(crate) fn invalidate(&mut self, hash: KeyHash, id: LoadId) -> Option<Load<K, V>> {
        let load = self.get(hash, id)?;
        if let Status::Vacant | Status::Remembered(..) = load.status {
            return self.remove(hash, id);
        }
        load.status = Status::Invalidated;
        None
    }

    pub(super) fn rows(&self) -> Vec<(KeyHash, LoadId)> {
        self.loads.keys().collect()
    }

    /// A row's key, in a form that can be read once the lock is released.
    pub(super) fn share_key(&mut self, hash: KeyHash, id: LoadId) -> Option<Arc<K>> {
        let mut load = self.loads.remove(hash, id)?;
        if let LoadKey::Inline(key) = load.key {
            load.key = LoadKey::Shared(Arc::new(key));
        }
        let key = load.key.shared().cloned();
        self.loads.insert(hash, id, load);
        key
    }

    /// Picks the waiter to wake for a load whose leader has given up, or else removes the load.
    pub(super) fn abandon(
        &mut self,
        hash: KeyHash,
        id: LoadId,
    ) -> (Option<Load<K, V>>, Option<Waker>) {
        let Some(load) = self.get(hash, id) else { return (None, None) };
        // The waiters of an invalidated load all start again, as the key may have a value by now.
        let waiters = load.waiters.as_ref().filter(|_| !matches!(load.status, Status::Invalidated));
        let Some(heir) = waiters.and_then(|waiters| waiters.vacate(id)) else {
            return (self.remove(hash, id), None);
        };
        load.status = Status::Vacant;
        (None, Some(heir))
    }

    /// The row of a key's line, which is made if there is none. The caller must enter the line.
    pub(crate) fn find_line(
        &mut self,
        hash: KeyHash,
        fingerprint: u64,
        is_key: &dyn Fn(&K) -> bool,
    ) -> LoadId {
        let search = |wanted: &dyn Fn(&Line<K>) -> bool| {
            self.search(hash, &|row| matches!(&row.key, LoadKey::Line(line) if wanted(line)))
        };
        let found = search(&|line| line.keys.values().next().is_some_and(|key| is_key(key)))
            .or_else(|| search(&|line| line.keys.is_empty() && line.fingerprint == fingerprint));
        found.unwrap_or_else(|| {
            let mut line = self.spare.take().unwrap_or_else(|| Box::new(Line::new(0)));
            *line = Line::new(fingerprint);
            let (key, status) = (LoadKey::Line(line), Status::Invalidated);
            self.add(hash, Load { key, status, is_hidden: false, waiters: None })
        })
    }

    pub(crate) fn line(&mut self, hash: KeyHash, id: LoadId) -> Option<&mut Line<K>> {
        if let LoadKey::Line(line) = &mut self.get(hash, id)?.key { Some(line) } else { None }
    }

    /// Takes `ticket` out of a line. Returns what is to be dropped, and who is to be woken.
    pub(crate) fn leave_line(
        &mut self,
        hash: KeyHash,
        id: LoadId,
        ticket: u64,
    ) -> (impl Sized + use<K, V>, Option<Waker>) {
        let Some(Load { key: LoadKey::Line(line), status, waiters, .. }) = self.get(hash, id)
        else {
            return (None, None);
        };
        let (own, next) = line.leave(ticket);
        if line.holder.is_some() {
            return (Some((own, None, None)), None);
        }
        let (missers, mut hidden) = (waiters.take(), line.hidden.take());
        let is_unchanged = matches!(mem::replace(status, Status::Invalidated), Status::Running(_));
        let ended = if line.is_empty() { self.remove(hash, id) } else { None };
        if let Some(Load { key: LoadKey::Line(line), .. }) = ended {
            self.spare = Some(line);
        }
        if let Some(row) = hidden.take_if(|_| is_unchanged).and_then(|id| self.get(hash, id)) {
            row.is_hidden = false;
        }
        (Some((own, missers, hidden.and_then(|id| self.remove(hash, id)))), next)
    }

    /// Removes the remembered outcomes whose time is up. Then, while more than `room` are left,
    /// removes the oldest of the more numerous kind.
    pub(super) fn forget(&mut self, now: u64, room: usize) -> impl Iterator<Item = Load<K, V>> {
        iter::from_fn(move || {
            let kinds = [&self.absences, &self.failures];
            let ended = kinds.into_iter().filter_map(Deadlines::first).find(|first| first.0 <= now);
            let &(_, hash, id) = ended.or_else(|| {
                let is_full = self.absences.len() + self.failures.len() > room;
                kinds.into_iter().max_by_key(|kind| kind.len()).filter(|_| is_full)?.first()
            })?;
            self.remove(hash, id)
        })
    }

    pub(super) fn deadlines_of(&mut self, outcome: &NoValue) -> &mut Deadlines {
        match outcome {
            NoValue::NotFound => &mut self.absences,
            NoValue::Failed(_) => &mut self.failures,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loads_stay_distinct_across_the_wrap_of_their_ids() {
        let mut table = InFlight::<u8, ()> { issued: u64::MAX - 2, ..InFlight::default() };
        let hash = KeyHash::mix(1);
        let ids: Vec<_> =
            (0..5).map(|key| table.add(hash, Load::new(key, Run::default(), None))).collect();
        for (key, id) in (0..).zip(ids) {
            assert!(table.current(hash, |&other| other == key) == Some(id));
            assert_eq!(table.remove(hash, id).and_then(|load| load.key.get().copied()), Some(key));
        }
    }
}
