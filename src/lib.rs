// The examples are for this package, not for the copy that `loom-tests` compiles.
#![cfg_attr(sharded_arc_loom, cfg(not(doctest)))]
#![cfg_attr(docsrs, feature(doc_cfg))]

//! A concurrent cache with the Adaptive Replacement (ARC) policy, whose hits take no lock.
//!
//! ARC keeps entries that were used once apart from those that were used again, and learns from the
//! traffic how much room to give each kind. So a scan does not flush the entries in regular use.
//! Writers lock one of several shards, which share one capacity. The cache needs no background
//! thread and no async runtime.
//!
//! ```
//! use sharded_arc::ShardedArc;
//! use std::{sync::Arc, thread};
//!
//! let cache = Arc::new(ShardedArc::<u64, String>::new(10_000));
//! let workers: Vec<_> = (0..4)
//!     .map(|_| {
//!         let cache = Arc::clone(&cache);
//!         thread::spawn(move || cache.get_or_insert_with(&7, || "loaded once".to_owned()))
//!     })
//!     .collect();
//!
//! for worker in workers {
//!     assert_eq!(worker.join().unwrap(), "loaded once");
//! }
//! assert_eq!(cache.stats().loads, 1);
//! ```
//!
//! # Where to look
//!
//! | To | Use |
//! |---|---|
//! | read, write and remove | [`ShardedArc`] |
//! | bound the cache in bytes | [`Builder::weigher`] |
//! | read many keys at once | [`ShardedArc::get_batch`], [`ShardedArc::read_batch`] |
//! | keep an entry from being evicted | [`ShardedArc::pin`], [`ShardedArc::insert_pinned`] |
//! | expire entries | [`Builder::time_to_live`], [`Builder::time_to_idle`], [`ShardedArc::insert_with_ttl`] |
//! | be told of values that leave | [`Builder::removal_listener`], [`Builder::discard_listener`], [`removal_channel`] |
//! | update a key atomically | [`ShardedArc::compute`], [`ShardedArc::compute_async`] |
//! | hold a key while you work on it | [`ShardedArc::lock_key`], [`ShardedArc::lock_key_async`] |
//! | load each missing key once | [`ShardedArc::get_or_insert_with`], [`ShardedArc::get_or_insert_async`] |
//! | share a load's error or absence | [`ShardedArc::try_get_or_insert_shared`], [`ShardedArc::get_or_insert_optional`] |
//! | load in bulk, remember errors, refresh ahead | [`LoadingCache`], [`AsyncLoadingCache`] |
//! | keep values serialised or compressed | [`EncodedCache`], [`EncodedLoadingCache`] |
//! | choose another eviction policy | [`Policy`] |
//! | serve stats to Prometheus | [`ShardedArc::prometheus_text`], [`PrometheusText`] |
//! | count the time that a machine is suspended | [`BootClock`] |
//! | test code that depends on expiry | [`ManualClock`] |
//!
//! # Cargo features
//!
//! None is on by default.
//!
//! - `snapshot`: save a live cache and restore it after a restart, with `serde`.
//! - `metrics`: publish a cache's stats through the `metrics` facade, 0.24 or 0.25.

// The unit tests are not for the copy that `loom-tests` compiles either.
#![cfg_attr(sharded_arc_loom, cfg(not(test)))]

// The layers. A module imports only from the rows below its own.
//
//   snapshot, metrics, encoded   integrations
//   loading                      single flight, the loading caches, refresh
//   cache                        the public type and its builder
//   shard, published             reads, and all that happens under a lock; the last metrics sent
//   policy, expiry, stats        eviction order and timers, as safe code over slot ids; counters
//   raw, min_tree, park          all the `unsafe` code; a tournament tree; blocking on a future
//   sync, unwind, inline_map     `std` and `parking_lot`, or loom; deferring a panic; a small map
mod cache;
#[cfg(doctest)]
mod compile_fail;
mod encoded;
mod expiry;
mod inline_map;
mod loading;
mod metrics;
mod min_tree;
mod park;
mod policy;
#[cfg(feature = "metrics")]
mod published;
mod raw;
mod shard;
#[cfg(feature = "snapshot")]
mod snapshot;
mod stats;
mod sync;
mod unwind;

pub use equivalent::Equivalent;

pub use crate::cache::{
    Builder, ComputeOutcome, DefaultHashBuilder, DefaultHasher, Iter, KeyGuard, Maintenance, Op,
    OwnedPinGuard, PinGuard, Removal, RemovalFlusher, RemovalReceiver, RemovalSender, ShardedArc,
    removal_channel,
};
pub use crate::encoded::{AsyncEncodedLoadingCache, Codec, EncodedCache, EncodedLoadingCache};
pub use crate::expiry::{BootClock, Clock, ManualClock};
pub use crate::loading::{
    AsyncLoader, AsyncLoadingCache, Batch, Boxed, BoxedAsyncLoader, BoxedAsyncLoadingCache,
    BoxedLoadingCache, EntryRef, Loaded, Loader, LoadingBuilder, LoadingCache, Refresh, Unboxed,
};
pub use crate::metrics::PrometheusText;
pub use crate::policy::{Policy, ShardState};
pub use crate::shard::{InsertOutcome, RemovalCause};
#[cfg(feature = "snapshot")]
pub use crate::snapshot::{RestoreOptions, RestoreReport, SaveReport, SnapshotError};
pub use crate::stats::Stats;

/// Runs the examples in the README and the manual as tests.
#[cfg(all(doctest, feature = "metrics", feature = "snapshot"))]
#[doc = include_str!("../README.md")]
#[doc = include_str!("../docs/guide.md")]
#[doc = include_str!("../docs/metrics.md")]
#[doc = include_str!("../docs/migrating.md")]
#[doc = include_str!("../docs/snapshots.md")]
mod manual {}
