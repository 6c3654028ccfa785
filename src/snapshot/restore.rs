//! Reading a snapshot, and then putting it into a cache.

use std::fs::File;
use std::hash::{BuildHasher, Hash};
use std::io::Read;
use std::path::Path;

use serde::de::DeserializeOwned;

use super::SnapshotError;
use super::blocks::{BlockReader, Kind};
use super::lifetimes::Resumption;
use super::records::{Entry, Summary};
use super::value::Input;
use crate::policy::Standing;
use crate::shard::{Conflict, Expect, Write};
use crate::{InsertOutcome, ShardedArc};

/// What [`ShardedArc::restore`] did. Each entry of the snapshot is counted once.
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
}

/// A whole snapshot, checked and decoded.
struct Snapshot<K, V> {
    hottest_first: Vec<Entry<K, V>>,
    summary: Summary,
}

impl<K: DeserializeOwned, V: DeserializeOwned> Snapshot<K, V> {
    fn read(reader: impl Read) -> Result<Self, SnapshotError> {
        let mut blocks = BlockReader::start(reader)?;
        let mut hottest_first = Vec::new();
        loop {
            let (kind, payload) = blocks.next()?;
            let mut input = Input::new(payload);
            if kind == Kind::Summary {
                let summary = Summary::read(input)?;
                if summary.entries != hottest_first.len() as u64 {
                    return Err(SnapshotError::Corrupt);
                }
                return Ok(Self { hottest_first, summary });
            }
            while !input.is_empty() {
                hottest_first.push(Entry::read(&mut input)?);
            }
        }
    }
}

impl<K, V, S> ShardedArc<K, V, S>
where
    K: Hash + Eq + DeserializeOwned,
    V: DeserializeOwned,
    S: BuildHasher,
{
    /// Adds the entries that [`save`](Self::save) wrote, in the order they had and with their
    /// lifetimes less the time since. Needs the `snapshot` feature.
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
    /// The reader needs no buffer, and is left just past the snapshot's end.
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
        Ok(self.take_in(Snapshot::read(reader)?))
    }

    /// [Restores](Self::restore) from a file that holds one snapshot and nothing more.
    ///
    /// # Errors
    /// As for `restore`. A missing file, as on a first start, is an [`Io`](SnapshotError::Io) error
    /// of the kind `NotFound`.
    pub fn restore_from_path(
        &self,
        path: impl AsRef<Path>,
    ) -> Result<RestoreReport, SnapshotError> {
        let mut file = File::open(path)?;
        let snapshot = Snapshot::read(&mut file)?;
        if file.take(1).read_to_end(&mut Vec::new())? != 0 {
            return Err(SnapshotError::Corrupt);
        }
        Ok(self.take_in(snapshot))
    }

    fn take_in(&self, snapshot: Snapshot<K, V>) -> RestoreReport {
        // Entries that have expired must not take up room.
        self.run_pending_tasks();
        let (held, target_share) = (self.len(), snapshot.summary.target_share);
        let mut report = RestoreReport::default();

        // Each goes in at the newest end of its list, so the hottest goes last.
        for mut write in self.choose(snapshot, &mut report).into_iter().rev() {
            // Other threads may have used the room meanwhile.
            let outcome = (write.weight <= self.free_weight())
                .then(|| self.shards.call(|call| call.put(&mut write)));
            *match outcome {
                None => &mut report.did_not_fit,
                Some(Err(Conflict)) => &mut report.already_present,
                Some(Ok(InsertOutcome::Refused)) => &mut report.expired,
                Some(Ok(_)) => &mut report.restored,
            } += 1;
        }
        // A cache that is mostly its own entries knows its traffic better than the snapshot does.
        if report.restored >= held {
            self.shards.set_target_share(target_share);
        }
        report
    }

    /// The writes for the hottest entries that are live, absent and fit. Counts the others.
    fn choose(&self, snapshot: Snapshot<K, V>, report: &mut RestoreReport) -> Vec<Write<K, V>> {
        let resumption = Resumption::new(&snapshot.summary, &self.shards.expiry);
        let (mut room, mut now) = (self.free_weight(), None);
        let mut chosen = Vec::new();
        for Entry { hits, time_left, key, value } in snapshot.hottest_first {
            if self.contains_key(&key) {
                report.already_present += 1;
                continue;
            }
            let (mut write, lifetime) = self.prepare(self.hash(&key), key, value, None);
            let time_left = resumption.time_left(time_left, lifetime);
            if time_left.is_some_and(|left| left.expiry == 0) {
                report.expired += 1;
            } else if write.weight > room {
                report.did_not_fit += 1;
            } else {
                room -= write.weight;
                write.expect = Expect::Entry(None);
                write.standing = Some(Standing::with_hits(hits));
                write.deadlines = time_left.map(|left| {
                    let start_clock = || self.shards.call(|call| call.start_clock());
                    left.deadlines(*now.get_or_insert_with(start_clock))
                });
                chosen.push(write);
            }
        }
        chosen
    }

    fn free_weight(&self) -> u64 {
        self.capacity().saturating_sub(self.weight())
    }
}
