//! Reading a snapshot, and then putting it into a cache.

use std::fs::File;
use std::hash::{BuildHasher, Hash};
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use serde::de::DeserializeOwned;

use super::SnapshotError;
use super::decoded::{Decoded, Pending};
use super::lifetimes::Resumption;
use crate::policy::Admission;
use crate::shard::{self, Conflict, Expect, Terms, Write, upkeep, write};
use crate::{InsertOutcome, ShardedArc};

/// Settings for [`ShardedArc::restore_with`]. The defaults are those of [`ShardedArc::restore`].
/// Needs the `snapshot` feature.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct RestoreOptions {
    skip_undecodable: bool,
}

impl RestoreOptions {
    /// The default settings.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether an entry that is not of the cache's types is left out and counted in
    /// [`RestoreReport::undecodable`]. By default it fails the restore. A damaged snapshot fails
    /// either way.
    pub fn skip_undecodable(mut self, skip: bool) -> Self {
        self.skip_undecodable = skip;
        self
    }
}

/// What [`ShardedArc::restore`] did. Each entry of the snapshot is counted once.
/// Needs the `snapshot` feature.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RestoreReport {
    /// Entries that were put into the cache.
    pub restored: usize,
    /// Entries whose time had run out.
    pub expired: usize,
    /// Entries whose key had a value already, which was kept.
    pub already_present: usize,
    /// Entries for which hotter ones, and what the cache held, left no room.
    pub did_not_fit: usize,
    /// Entries that were not of the cache's types: see [`RestoreOptions::skip_undecodable`].
    pub undecodable: usize,
}

impl<K, V, S> ShardedArc<K, V, S>
where
    K: Hash + Eq + DeserializeOwned,
    V: DeserializeOwned,
    S: BuildHasher,
{
    /// Adds the entries that [`save`](Self::save) wrote, in the eviction order that they had. The
    /// time since the save is taken off their lifetimes. Needs the `snapshot` feature.
    ///
    /// This cache may differ from the saved one in any setting. If there is not room for all, the
    /// [hottest](Self::hottest) are kept. A shorter lifetime here shortens an entry's, and a longer
    /// one does not lengthen it. The weigher, the insert listener and the stats see each entry as
    /// an insert.
    ///
    /// What the cache already holds is neither overwritten nor evicted. Even so, restore before
    /// serving: a key that was removed since the save comes back, and a write that races for the
    /// last of the room may cause an eviction.
    ///
    /// All entries are decoded, and held in memory, before the first is stored. That includes those
    /// that will not fit. The reader need not be buffered, and is left just past the snapshot's end.
    ///
    /// ```
    /// use sharded_arc::ShardedArc;
    ///
    /// let large = ShardedArc::<u32, u32>::new(100);
    /// (0..100).for_each(|key| drop(large.insert(key, key)));
    /// large.get(&7);
    /// let mut snapshot = Vec::new();
    /// large.save(&mut snapshot)?;
    ///
    /// let small = ShardedArc::<u32, u32>::new(10);
    /// let report = small.restore(&snapshot[..])?;
    /// assert_eq!((report.restored, report.did_not_fit), (10, 90));
    /// assert!(small.contains_key(&7));
    /// # Ok::<(), sharded_arc::SnapshotError>(())
    /// ```
    ///
    /// # Errors
    /// The whole snapshot is checked and decoded first, so any [error](SnapshotError) leaves the
    /// cache as it was.
    pub fn restore(&self, reader: impl Read) -> Result<RestoreReport, SnapshotError> {
        self.restore_with(reader, RestoreOptions::new())
    }

    /// [Restores](Self::restore) with the given options. Needs the `snapshot` feature.
    ///
    /// ```
    /// use sharded_arc::{RestoreOptions, ShardedArc};
    ///
    /// let old = ShardedArc::<u32, i64>::new(100);
    /// old.insert(1, 7);
    /// old.insert(2, -7);
    /// let mut snapshot = Vec::new();
    /// old.save(&mut snapshot)?;
    ///
    /// let new = ShardedArc::<u32, u64>::new(100);
    /// let report = new.restore_with(&snapshot[..], RestoreOptions::new().skip_undecodable(true))?;
    /// assert_eq!((report.restored, report.undecodable), (1, 1));
    /// # Ok::<(), sharded_arc::SnapshotError>(())
    /// ```
    ///
    /// # Errors
    /// As for `restore`.
    pub fn restore_with(
        &self,
        reader: impl Read,
        options: RestoreOptions,
    ) -> Result<RestoreReport, SnapshotError> {
        Ok(self.take_in(Decoded::read(reader, options.skip_undecodable)?))
    }

    /// [Restores](Self::restore) from a file that holds one snapshot and nothing more.
    /// Needs the `snapshot` feature.
    ///
    /// # Errors
    /// As for `restore`. A missing file, as on a first start, is an [`Io`](SnapshotError::Io) error
    /// of the kind `NotFound`.
    pub fn restore_from_path(
        &self,
        path: impl AsRef<Path>,
    ) -> Result<RestoreReport, SnapshotError> {
        self.restore_from_path_with(path, RestoreOptions::new())
    }

    /// [Restores from a file](Self::restore_from_path) with the given options.
    /// Needs the `snapshot` feature.
    ///
    /// # Errors
    /// As for `restore_from_path`.
    pub fn restore_from_path_with(
        &self,
        path: impl AsRef<Path>,
        options: RestoreOptions,
    ) -> Result<RestoreReport, SnapshotError> {
        let mut file = File::open(path)?;
        let snapshot = Decoded::read(&mut file, options.skip_undecodable)?;
        if file.take(1).read_to_end(&mut Vec::new())? != 0 {
            return Err(SnapshotError::Corrupt);
        }
        Ok(self.take_in(snapshot))
    }

    fn take_in(&self, mut snapshot: Decoded<K, V>) -> RestoreReport {
        // Entries that have expired must not take up room.
        self.run_pending_tasks();
        let held = self.len();
        let mut report = RestoreReport { undecodable: snapshot.undecodable, ..Default::default() };
        let now = self.choose(&mut snapshot, &mut report);

        // Each goes in at the newest end of its list, so the hottest goes last.
        for entry in snapshot.entries.coldest_first() {
            // Other threads may have used the room meanwhile.
            let outcome =
                (entry.weight <= self.free_weight()).then(|| self.put_if_absent(entry, now));
            *match outcome {
                None => &mut report.did_not_fit,
                Some(Err(Conflict)) => &mut report.already_present,
                Some(Ok(InsertOutcome::Refused)) => &mut report.expired,
                Some(Ok(_)) => &mut report.restored,
            } += 1;
        }
        // A cache that is mostly its own entries knows its traffic better than the snapshot does.
        if report.restored >= held {
            upkeep::set_target_share(&self.shards, snapshot.summary.target_share);
        }
        report
    }

    /// Keeps the hottest entries that are live, absent and fit, and counts the others.
    ///
    /// Those that stay get their weight and their time left in this cache. Returns the time that
    /// this counts from. If no entry has a deadline, the clock is not read.
    fn choose(&self, snapshot: &mut Decoded<K, V>, report: &mut RestoreReport) -> Option<u64> {
        let summary = &snapshot.summary;
        let resumption =
            Resumption::new(summary.saved_at, summary.time_to_live, &self.shards.expiry);
        let (mut room, mut now) = (self.free_weight(), None);
        snapshot.entries.filter_map_hottest_first(|Pending { hits, time_left, pair, .. }| {
            if self.contains_key(&pair.0) {
                report.already_present += 1;
                return None;
            }
            let (pair, weight, lifetime) = self.weigh_and_time(pair);
            let time_left = resumption.time_left(time_left.map(|saved| *saved), lifetime);
            if time_left.is_some_and(|left| left.expiry == 0) {
                report.expired += 1;
                return None;
            } else if weight > room {
                report.did_not_fit += 1;
                return None;
            }
            room -= weight;
            if time_left.is_some() {
                now.get_or_insert_with(|| self.shards.expiry.start());
            }
            Some(Pending { hits, time_left: time_left.map(Box::new), weight, pair })
        });
        now
    }

    /// Asks the weigher and `expire_after` about an entry.
    fn weigh_and_time(&self, (key, value): (K, V)) -> ((K, V), u64, Option<Duration>) {
        let (write, lifetime) = self.prepare(self.hash(&key), key, value, None);
        (write.pair.expect("it has not been stored"), write.terms.weight, lifetime)
    }

    fn put_if_absent(
        &self,
        entry: Pending<K, V>,
        now: Option<u64>,
    ) -> Result<InsertOutcome, Conflict> {
        let terms = Terms {
            expect: Expect::Entry(None),
            admission: Some(Admission::with_hits(entry.hits)),
            ..Terms::new(self.hash(&entry.pair.0), entry.weight)
        };
        let deadlines = entry.time_left.zip(now).map(|(left, now)| left.deadlines(now));
        let mut write = Write { deadlines, ..Write::new(entry.pair, terms) };
        shard::call(&self.shards, |call| write::put(call, &mut write))
    }

    fn free_weight(&self) -> u64 {
        self.capacity().saturating_sub(self.weight())
    }
}
