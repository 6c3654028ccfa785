//! Filling misses with one load for each key, known as *single flight*.
//!
//! A caller who misses joins the key's load in its shard's in-flight table. The first becomes the
//! load's *leader* and runs its loader; the others wait for its outcome. Waiting is written once,
//! as a future, and threads run that future with [`block_on`](crate::park::block_on).
//!
//! | File | Job |
//! |---|---|
//! | `caches`, `builder`, `boxed`, `loader` | the public types of the loading caches |
//! | `engine` | a loading cache's `get`, `get_many` and `refresh` |
//! | `refresh` | reloading a value that has reached its refresh age |
//! | `detached` | loads of missing keys that run on the spawner |
//! | `source`, `spawn` | calling the loader and storing what it says; work for the spawner |
//! | `single_flight`, `entry_ref` | calls that bring their own loader |
//! | `join`, `leader` | waiting for a load, and leading one |
//!
//! Keys and values are dropped by hand before a function returns another: if a local's `Drop`
//! panics during the return, Rust leaks the result.

mod boxed;
mod builder;
mod caches;
mod detached;
mod engine;
mod entry_ref;
mod join;
mod leader;
mod loader;
mod refresh;
mod single_flight;
mod source;
mod spawn;

pub use self::boxed::BoxedAsyncLoader;
pub use self::builder::{Boxed, LoadingBuilder, Unboxed};
pub use self::caches::{
    AsyncLoadingCache, BoxedAsyncLoadingCache, BoxedLoadingCache, LoadingCache,
};
pub use self::entry_ref::EntryRef;
pub(crate) use self::join::Private;
pub use self::loader::{AsyncLoader, Batch, Loaded, Loader};
pub use self::spawn::Refresh;
