//! Writing a live cache out.

use std::io::Write;
use std::path::Path;

use serde::Serialize;

use super::blocks::{BlockWriter, Kind};
use super::lifetimes::{self, TimeLeft};
use super::records::{Entry, Summary};
use super::{SnapshotError, file};
use crate::ShardedArc;
use crate::shard::upkeep;
use crate::shard::walk::{self, End};

/// A block ends with the entry that takes it to this size.
const BLOCK_SIZE: usize = 64 << 10;

/// What [`ShardedArc::save`] wrote. Needs the `snapshot` feature.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SaveReport {
    /// The entries in the snapshot.
    pub entries: usize,
    /// The size of the snapshot.
    pub bytes: u64,
}

/// One moment, on the wall clock and on the cache's.
#[derive(Clone, Copy)]
struct Epoch {
    wall: u64,
    cache: u64,
}

impl<K: Serialize, V: Serialize, S> ShardedArc<K, V, S> {
    /// Writes the entries, their eviction order and lifetimes, and ARC's adaptive target, for
    /// [`restore`](Self::restore) to read. Needs the `snapshot` feature.
    ///
    /// The cache stays in use, and no lock is held while `Serialize` or the writer runs. A key that
    /// is present throughout is saved once, with a value that it had during the call. Saving does not
    /// count as a hit. It takes memory for a list of all the entries' hashes. The writer need not be
    /// buffered, and is flushed at the end.
    ///
    /// ```
    /// use sharded_arc::ShardedArc;
    ///
    /// let cache = ShardedArc::<String, u32>::new(100);
    /// cache.insert("answer".to_owned(), 42);
    /// let mut snapshot = Vec::new();
    /// cache.save(&mut snapshot)?;
    ///
    /// let restarted = ShardedArc::<String, u32>::new(500);
    /// restarted.restore(&snapshot[..])?;
    /// assert_eq!(restarted.get("answer"), Some(42));
    /// # Ok::<(), sharded_arc::SnapshotError>(())
    /// ```
    ///
    /// # Errors
    /// [`Io`](SnapshotError::Io) or [`Unencodable`](SnapshotError::Unencodable). What was written
    /// of an unfinished snapshot restores as [`Truncated`](SnapshotError::Truncated).
    pub fn save(&self, writer: impl Write) -> Result<SaveReport, SnapshotError> {
        let (shards, expiry) = (&self.shards, &self.shards.expiry);
        let mut blocks = BlockWriter::start(writer)?;
        let (ranked, target_share) =
            (walk::ranked(shards, End::Hottest, usize::MAX), upkeep::target_share(shards));

        // Taken at the first deadline, so that a cache with none does not read its clock.
        let mut epoch = None;
        let take_epoch = || Epoch { wall: lifetimes::wall_clock(), cache: expiry.now() };
        let (mut block, mut entries) = (Vec::new(), 0);
        for place in ranked {
            for entry in walk::hold_all(shards, place.hash) {
                let time_left = entry.deadlines.map(|deadlines| {
                    TimeLeft::until(deadlines, epoch.get_or_insert_with(take_epoch).cache)
                });
                entries += 1;
                entry.read(|key, value| {
                    Entry { hits: place.hits, time_left, key, value }.write(&mut block)
                })?;
            }
            if block.len() >= BLOCK_SIZE {
                blocks.write(Kind::Entries, &block)?;
                block.clear();
            }
        }
        if !block.is_empty() {
            blocks.write(Kind::Entries, &block)?;
        }

        let summary = Summary {
            entries: entries as u64,
            saved_at: epoch.map_or_else(lifetimes::wall_clock, |epoch| epoch.wall),
            time_to_live: lifetimes::span(expiry.time_to_live),
            target_share,
        };
        blocks.write(Kind::Summary, &summary.to_bytes())?;
        Ok(SaveReport { entries, bytes: blocks.finish()? })
    }

    /// [Saves](Self::save) to a file, which is replaced in one step and synced to disk.
    /// Needs the `snapshot` feature.
    ///
    /// Whatever happens meanwhile, be it a kill, a full disk or another save, `path` holds a whole
    /// snapshot if it did before. The new one is written beside it first, so the directory must be
    /// writable. A symbolic link is followed, and a file's permissions are kept. On Unix, a new
    /// file has mode 0600.
    ///
    /// ```
    /// # let directory = tempfile::tempdir()?;
    /// # let path = directory.path().join("cache.snapshot");
    /// let cache = sharded_arc::ShardedArc::<u64, String>::new(100);
    /// cache.insert(1, "one".to_owned());
    /// cache.save_to_path(&path)?;
    ///
    /// cache.clear();
    /// assert_eq!(cache.restore_from_path(&path)?.restored, 1);
    /// # Ok::<(), sharded_arc::SnapshotError>(())
    /// ```
    ///
    /// # Errors
    /// As for `save`, and [`Io`](SnapshotError::Io) if something other than a file is at `path`.
    pub fn save_to_path(&self, path: impl AsRef<Path>) -> Result<SaveReport, SnapshotError> {
        file::replace(path.as_ref(), |file| self.save(file))
    }
}
