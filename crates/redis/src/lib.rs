//! A near cache for Redis: values that a process has read stay in its memory, in a
//! [`ShardedArc`](sharded_arc::ShardedArc), until Redis reports that they have changed.
//!
//! ```no_run
//! use sharded_arc::ShardedArc;
//! use sharded_arc_redis::{NearCache, Utf8};
//! use std::time::Duration;
//!
//! # async fn example() -> Result<(), sharded_arc_redis::Error> {
//! let local = ShardedArc::<String, String>::builder(10_000);
//! let names = NearCache::builder("redis://127.0.0.1:6379", local, Utf8)
//!     .time_to_live(Duration::from_secs(300))
//!     .connect()
//!     .await?;
//!
//! names.set("user:7", &"Ada".to_owned()).await?;
//! assert_eq!(names.get("user:7").await?.unwrap(), "Ada"); // from Redis
//! assert_eq!(names.get("user:7").await?.unwrap(), "Ada"); // from memory
//! # Ok(())
//! # }
//! ```
//!
//! It needs tokio, and Redis 6 or later: one server, a primary that Sentinels watch, or a Cluster.
//! [`NearCache`] says what a reader can rely on.
//!
//! # Cargo features
//!
//! None is on by default.
//!
//! - `cluster`: `NearCache::cluster`.
//! - `json`: the `Json` codec, for any `serde` type.
//! - `sentinel`: `NearCache::sentinel`.
//! - `tls`: `rediss://` URLs, through `rustls`.

#![cfg_attr(docsrs, feature(doc_cfg))]

// Each module uses only those that come after it in this order: `builder`, `load`, `cache`, `lease`,
// `source`, `reader`, `backend`, the three topologies, `link`, `session`, `context`, and the rest.
mod allowance;
mod backend;
mod builder;
mod cache;
#[cfg(feature = "cluster")]
mod cluster;
mod codec;
mod context;
mod endpoint;
mod error;
mod event;
mod key;
mod lease;
mod link;
mod load;
mod reader;
#[cfg(feature = "sentinel")]
mod sentinel;
mod session;
mod source;
mod standalone;
mod trust;
mod turns;

pub use sharded_arc::Codec;

pub use crate::builder::NearCacheBuilder;
pub use crate::cache::NearCache;
#[cfg(feature = "json")]
pub use crate::codec::Json;
pub use crate::codec::{Raw, Utf8};
pub use crate::error::{Error, LoadError};
pub use crate::event::Event;
pub use crate::key::Key;

/// Compiles the examples in the manual.
#[cfg(all(doctest, feature = "cluster", feature = "json", feature = "sentinel", feature = "tls"))]
#[doc = include_str!("../../../docs/redis.md")]
mod manual {}
