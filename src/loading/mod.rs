//! Filling misses with one load for each key. It is all written once, for tasks; threads run the
//! same futures with [`block_on`](block_on::block_on).
//!
//! Keys and values are dropped by hand before a function returns another: if a local's `Drop`
//! panics during the return, Rust leaks the result.

mod block_on;
mod builder;
mod caches;
mod engine;
mod lead;
mod loader;
mod refresh;
mod single_flight;

pub use self::builder::LoadingBuilder;
pub use self::caches::{AsyncLoadingCache, LoadingCache};
pub use self::loader::{AsyncLoader, Batch, Loaded, Loader};
pub use self::refresh::Refresh;
