//! Holding one key for as long as a caller needs it.
//!
//! A guard first takes its [turn](super::turn) among the key's guards and computes. It then waits
//! for any load of the key, and stands in the in-flight table as a load does: callers who miss wait
//! for it, and a write invalidates it.

use std::fmt;
use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::turn::{Seat, Turn, key_name};
use super::{ComputeOutcome, DefaultHashBuilder, Op, ShardedArc};
use crate::park::block_on;
use crate::raw::KeyHash;
use crate::shard::loads::{self, Commit};
use crate::shard::{self, Call, Conflict, Expect, Held, JoinResult, Terms, Write, keyed, write};

/// A commit cannot move its key into the cache while the predicate of an `invalidate_keys_if` is
/// looking at it. It then pauses for this long, and gives up after `MAX_PAUSES`, as the predicate
/// may be waiting for the commit.
const PAUSE: Duration = Duration::from_millis(1);
const MAX_PAUSES: u32 = 500;

impl<K: Hash + Eq, V, S: BuildHasher> ShardedArc<K, V, S> {
    /// Blocks until no other guard, compute or load has the key, and then holds it for the caller.
    ///
    /// Use it where [`compute`](Self::compute) does not fit: to move a value in, to return a value or
    /// an error, to be sure that slow work runs only once, or to load under a key that is not `Clone`.
    ///
    /// | Meanwhile | Does |
    /// |---|---|
    /// | a hit, or a plain read | not wait |
    /// | a caller who misses and would load, and `refresh` | wait for the guard, as for a load |
    /// | another `lock_key` | wait, and they are served in the order in which they came |
    /// | `compute_async` | wait in the same line |
    /// | `compute` | wait there for under a second, and then write as `insert` would |
    /// | a plain write or removal | not wait. It wins, and [`commit`](KeyGuard::commit) fails |
    ///
    /// Locking is not a hit. A guard that finds a load under way has the key before any later load.
    ///
    /// ```
    /// use sharded_arc::{Op, ShardedArc};
    ///
    /// let ports = ShardedArc::new(100);
    /// let guard = ports.lock_key("http");
    /// if guard.value().is_none() {
    ///     let port: u16 = "80".parse()?;
    ///     guard.commit(Op::Put(port)).expect("nothing else wrote the key");
    /// }
    /// assert_eq!(ports.get("http"), Some(80));
    /// # Ok::<(), std::num::ParseIntError>(())
    /// ```
    ///
    /// # Deadlocks
    /// A guard is never taken away, and may move between threads, so the cache cannot tell who holds
    /// it. As with a mutex, a caller who locks a key twice waits for ever. So does one who loads or
    /// awaits a compute of a key that it has locked, or who locks a key in that key's own compute or
    /// async loader. To hold two keys, lock them in one order everywhere:
    ///
    /// ```
    /// # let accounts = sharded_arc::ShardedArc::<&str, u64>::new(100);
    /// let (from, to) = ("bob", "ada");
    /// assert_ne!(from, to);
    /// let first = accounts.lock_key(from.min(to));
    /// let second = accounts.lock_key(from.max(to));
    /// ```
    ///
    /// # Panics
    /// If a blocking loader locks the key that it is loading.
    pub fn lock_key(&self, key: K) -> KeyGuard<'_, K, V, S> {
        block_on(self.lock_key_async(key))
    }

    /// [`lock_key`](Self::lock_key) for a task on any runtime. The guard may be held across awaits.
    ///
    /// The future joins the line when it is first polled. Dropping it gives up its place, but one
    /// that is kept and no longer polled holds up those behind it.
    ///
    /// ```
    /// use sharded_arc::{Op, ShardedArc};
    ///
    /// # async fn renew(_: Option<&String>) -> std::io::Result<String> { Ok("new".to_owned()) }
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> std::io::Result<()> {
    /// let tokens = ShardedArc::new(100);
    /// let guard = tokens.lock_key_async("ada").await;
    /// let token = renew(guard.value()).await?;
    /// if guard.commit(Op::Put(token)).is_err() {
    ///     println!("ada logged out meanwhile");
    /// }
    /// # assert_eq!(tokens.get("ada").unwrap(), "new");
    /// # Ok(())
    /// # }
    /// ```
    pub async fn lock_key_async(&self, key: K) -> KeyGuard<'_, K, V, S> {
        let (shards, hash, key) = (&self.shards, self.hash(&key), Arc::new(key));
        let mut turn = Turn::for_guard(shards, key_name(shards, hash, &*key));
        poll_fn(|cx| turn.poll_guard(&key, cx)).await;
        let seat = turn.seat.expect("it has the turn");
        // Kept until the next try, as it may have been woken to take over from the load's leader.
        let mut waiter = None;
        loop {
            match shard::call(shards, |call| loads::lock(shards, call, hash, &key, seat.line)) {
                Ok(seen) => {
                    drop(waiter);
                    return KeyGuard { cache: self, hash, seat, seen, turn, key };
                }
                Err(JoinResult::Wait(load)) => waiter = Some(load),
                Err(_) => panic!("recursive load: a loader locked the key that it is loading"),
            }
            if let Some(load) = &mut waiter {
                load.await;
            }
        }
    }
}

/// One key of a cache, held by one caller. See [`ShardedArc::lock_key`].
///
/// Dropping it changes nothing, and passes the key on. It holds no lock of the cache's, and is `Send`
/// if the cache is `Sync`.
///
/// ```
/// # use sharded_arc::{KeyGuard, Op, ShardedArc};
/// fn append(guard: KeyGuard<'_, u64, String>, line: &str) -> bool {
///     let text = guard.value().cloned().unwrap_or_default() + line;
///     guard.commit(Op::Put(text)).is_ok()
/// }
///
/// let logs = ShardedArc::new(100);
/// assert!(append(logs.lock_key(7), "started"));
/// ```
#[must_use = "the key is passed on as soon as the guard is dropped"]
pub struct KeyGuard<'a, K, V, S = DefaultHashBuilder> {
    cache: &'a ShardedArc<K, V, S>,
    hash: KeyHash,
    seat: Seat,
    seen: Option<Held<'a, K, V>>,
    turn: Turn<'a, K, V>,
    /// Shared with the line, where writes compare their keys with it.
    key: Arc<K>,
}

impl<K, V, S> KeyGuard<'_, K, V, S> {
    /// The value that the key had when it was locked. It stays readable, whatever becomes of the key.
    ///
    /// ```
    /// # let cache = sharded_arc::ShardedArc::new(10);
    /// cache.insert("key", 1);
    /// let guard = cache.lock_key("key");
    /// cache.invalidate("key");
    /// assert_eq!(guard.value(), Some(&1));
    /// ```
    pub fn value(&self) -> Option<&V> {
        self.seen.as_ref().map(|entry| entry.read(|_, value| value))
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> KeyGuard<'_, K, V, S> {
    /// Applies `op`, and passes the key on.
    ///
    /// ```
    /// use sharded_arc::{ComputeOutcome, Op, ShardedArc};
    ///
    /// let cache = ShardedArc::new(10);
    /// assert_eq!(cache.lock_key("key").commit(Op::Put(1)), Ok(ComputeOutcome::Added));
    ///
    /// let guard = cache.lock_key("key");
    /// cache.insert("key", 2);
    /// assert_eq!(guard.commit(Op::Put(3)), Err(Op::Put(3)));
    /// ```
    ///
    /// # Errors
    /// Gives `op` back, and changes nothing, if the key has been written or removed since it was
    /// locked. As for a load, a removal counts even if the key had no value.
    ///
    /// The value's eviction or expiry does not count, except against an [`Op::Update`], which would
    /// have no lifetime to keep. A commit also fails if the predicate of an
    /// [`invalidate_keys_if`](ShardedArc::invalidate_keys_if) stalls on this key for half a second.
    pub fn commit(self, op: Op<V>) -> Result<ComputeOutcome, Op<V>> {
        let Self { cache, hash, seat, seen, turn, key } = self;
        let locked = Locked { cache, hash, seat };
        // Each step reads the clock.
        shard::call_at(&cache.shards, 0, |call| {
            let seen_id = seen.as_ref().map(Held::id);
            let result = match op {
                Op::Keep => locked.keep(key),
                Op::Remove => locked.remove(call, key),
                Op::Put(value) => {
                    locked.put(call, key, value, None, Expect::Anything).map_err(Op::Put)
                }
                Op::PutFor(value, ttl) => locked
                    .put(call, key, value, Some(ttl), Expect::Anything)
                    .map_err(|value| Op::PutFor(value, ttl)),
                Op::Update(value) => {
                    locked.put(call, key, value, None, Expect::Entry(seen_id)).map_err(Op::Update)
                }
            };
            // Before the call ends, so that it can drop the old value, and so that the next in line
            // does not wait for the listeners.
            drop((seen, turn));
            result
        })
    }
}

/// The steps of a commit.
struct Locked<'a, K, V, S> {
    cache: &'a ShardedArc<K, V, S>,
    hash: KeyHash,
    seat: Seat,
}

impl<K: Hash + Eq, V, S: BuildHasher> Locked<'_, K, V, S> {
    fn is_valid(&self) -> bool {
        let Self { cache, hash, seat } = *self;
        loads::with_table(&cache.shards, hash, |table| table.is_valid(hash, seat.line))
    }

    fn keep(&self, key: Arc<K>) -> Result<ComputeOutcome, Op<V>> {
        drop(key);
        if self.is_valid() { Ok(ComputeOutcome::Unchanged) } else { Err(Op::Keep) }
    }

    fn remove(&self, call: &mut Call<'_, K, V>, key: Arc<K>) -> Result<ComputeOutcome, Op<V>> {
        call.read_clock();
        let Self { cache, hash, seat: Seat { line, .. } } = *self;
        let had_value = keyed::remove(call, hash, &|other| *key == *other, Expect::Load(line))
            .map_err(|Conflict| Op::Remove)?;
        // As any removal does, it forgets a remembered error or absence.
        loads::with_table(&cache.shards, hash, |table| table.invalidate(hash, line));
        Ok(if had_value { ComputeOutcome::Removed } else { ComputeOutcome::Unchanged })
    }

    /// A write that expects an entry keeps that entry's lifetime.
    fn put(
        &self,
        call: &mut Call<'_, K, V>,
        key: Arc<K>,
        value: V,
        ttl: Option<Duration>,
        expect: Expect,
    ) -> Result<ComputeOutcome, V> {
        let Self { cache, hash, seat: Seat { line, ticket } } = *self;
        let mut terms = Terms::new(hash, cache.weigh(&key, &value));
        (terms.expect, terms.keeps_lifetime) = (expect, expect != Expect::Anything);
        let lifetime = cache.lifetime(&key, &value, ttl);
        // The line's share is now the only one, and can be moved.
        drop(key);
        let commit = Some(Commit { line, ticket, value: Some(value) });
        let mut write =
            Write { pair: None, terms, deadlines: None, completed: None, pin: None, commit };
        for _ in 0..MAX_PAUSES {
            call.read_clock();
            write.deadlines = call.deadlines(lifetime, None);
            if let Ok(outcome) = write::put(call, &mut write) {
                write.pair.into_iter().for_each(|refused| call.discard_later(refused));
                return Ok(outcome.into());
            }
            if let Some((key, value)) = write.pair.take() {
                drop(key);
                return Err(value);
            }
            if !self.is_valid() {
                break;
            }
            thread::sleep(PAUSE);
        }
        Err(write.commit.and_then(|commit| commit.value).expect("it was not taken"))
    }
}

impl<K: fmt::Debug, V: fmt::Debug, S> fmt::Debug for KeyGuard<'_, K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeyGuard").field("key", &self.key).field("value", &self.value()).finish()
    }
}
