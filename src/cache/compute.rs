//! Changes that depend on a key's present value.
//!
//! Each looks at the value with no lock held, and then goes ahead only if it is still the same.
//! Computes of one key also take [turns](super::turn), so that they do not undo each other's work.

use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::pin::pin;
use std::time::Duration;

use equivalent::Equivalent;

use super::ShardedArc;
use super::nesting::{Frame, within};
use super::turn::{Turn, key_name};
use crate::raw::KeyHash;
use crate::shard::{self, Access, Call, Conflict, Expect, Held, InsertOutcome, keyed, write};

/// What [`ShardedArc::compute`] is to do with a key.
///
/// ```
/// use sharded_arc::{ManualClock, Op, ShardedArc};
/// use std::time::Duration;
///
/// let minute = Duration::from_secs(60);
/// let counts = ShardedArc::builder(100).clock(ManualClock::new()).build();
/// counts.compute("ada", |_| Op::PutFor(1, minute));
/// counts.compute("ada", |_| Op::Update(2));
/// assert_eq!(counts.remaining_ttl("ada"), Some(minute));
/// counts.compute("ada", |_| Op::Put(3));
/// assert_eq!(counts.remaining_ttl("ada"), None);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Op<V> {
    /// Store this value, as `insert` would: it starts a new lifetime, and does not keep the old one.
    Put(V),
    /// Remove the value, if there is one.
    Remove,
    /// Change nothing.
    Keep,
    /// Store this value, and keep the lifetime of the one that it replaces. If the key has no value,
    /// this is `Put`.
    Update(V),
    /// Store this value, as [`insert_with_ttl`](ShardedArc::insert_with_ttl) would.
    PutFor(V, Duration),
}

/// What [`ShardedArc::compute`] or [`ShardedArc::insert_if_absent`] did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ComputeOutcome {
    /// As [`InsertOutcome::Added`].
    Added,
    /// As [`InsertOutcome::Replaced`].
    Replaced,
    /// As [`InsertOutcome::Refused`].
    Refused,
    /// The key's value was removed.
    Removed,
    /// The key is as it was.
    Unchanged,
}

impl From<InsertOutcome> for ComputeOutcome {
    fn from(outcome: InsertOutcome) -> Self {
        match outcome {
            InsertOutcome::Added => Self::Added,
            InsertOutcome::Replaced => Self::Replaced,
            InsertOutcome::Refused => Self::Refused,
        }
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> ShardedArc<K, V, S> {
    /// Calls `f` with the key's present value and applies the [`Op`] that it returns, atomically.
    ///
    /// Computes of one key take turns, so `f` normally runs once. Reads and other writes do not
    /// wait for it: if the key changes or its value expires meanwhile, the `Op` is dropped and `f`
    /// is called again. `f` may call the cache, but if it writes this key each time, the call never
    /// returns. Looking at the value is not a hit.
    ///
    /// The call may block while another compute of the key runs, but cannot deadlock. It waits a
    /// quarter of a second at most for one closure, and then goes ahead, so slow closures can overlap.
    /// That limit doubles each time the slow closure has to run again, so that it too finishes in the
    /// end. Behind tasks and [guards](Self::lock_key), the whole wait stays under a second. For slow
    /// work that must run only once, use [`lock_key`](Self::lock_key).
    ///
    /// ```
    /// use sharded_arc::{Op, ShardedArc};
    ///
    /// let visits = ShardedArc::new(100);
    /// for _ in 0..3 {
    ///     visits.compute("/", |count| Op::Put(count.unwrap_or(&0) + 1));
    /// }
    /// assert_eq!(visits.get("/"), Some(3));
    /// ```
    pub fn compute(&self, mut key: K, mut f: impl FnMut(Option<&V>) -> Op<V>) -> ComputeOutcome {
        let (hash, mut retries) = (self.hash(&key), 0_u32);
        let frame = Frame { key: key_name(&self.shards, hash, &key), blocks: true };
        loop {
            let mut turn = Turn::for_compute(&self.shards, frame, retries);
            turn.wait(&key);
            let attempt = within(frame, || {
                let seen = self.shards.hold_live(hash, &|other| key == *other);
                let op = match &seen {
                    Some(entry) => entry.read(|_, value| f(Some(value))),
                    None => f(None),
                };
                self.commit(hash, key, op, seen, turn)
            });
            match attempt {
                Ok(outcome) => return outcome,
                Err(unused) => (key, retries) = (unused, retries.saturating_add(1)),
            }
        }
    }

    /// Like [`compute`](Self::compute), with a closure that can await. It is given a clone of the
    /// value.
    ///
    /// Dropping the future changes nothing and gives up its turn. While its closure is under way,
    /// other `compute_async` calls on the key wait without limit, so put a timeout around a closure
    /// that can hang. The closure may itself await a compute of any key, which waits for its turn
    /// unless the closures would then wait for each other. It must not wait for another task's
    /// `compute_async` of this key, or of a key whose closure awaits this call.
    ///
    /// A blocking `compute` waits under a second for a task, and not at all for one on its own
    /// thread. It then goes ahead, and the task's closure runs again. So in async code, use
    /// `compute_async` for all of a key's computes.
    ///
    /// ```
    /// use sharded_arc::{Op, ShardedArc};
    ///
    /// # async fn renew(token: Option<String>) -> String { token.unwrap_or_default() + "+" }
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() {
    /// let tokens = ShardedArc::new(100);
    /// let update = || tokens.compute_async("ada", |old| async { Op::Put(renew(old).await) });
    /// tokio::join!(update(), update());
    /// assert_eq!(tokens.get("ada").unwrap(), "++");
    /// # }
    /// ```
    #[expect(clippy::manual_async_fn, reason = "an `async fn` holds its arguments twice")]
    pub fn compute_async<F: Future<Output = Op<V>>>(
        &self,
        mut key: K,
        mut f: impl FnMut(Option<V>) -> F,
    ) -> impl Future<Output = ComputeOutcome>
    where
        V: Clone,
    {
        async move {
            let (hash, mut retries) = (self.hash(&key), 0_u32);
            let frame = Frame { key: key_name(&self.shards, hash, &key), blocks: false };
            loop {
                let mut turn = Turn::for_compute(&self.shards, frame, retries);
                poll_fn(|cx| turn.poll_compute(&key, cx)).await;
                let seen = self.shards.hold_live(hash, &|other| key == *other);
                let op = {
                    let mut op = pin!(within(frame, || f(seen.as_ref().map(clone_value))));
                    poll_fn(|cx| within(frame, || op.as_mut().poll(cx))).await
                };
                match within(frame, || self.commit(hash, key, op, seen, turn)) {
                    Ok(outcome) => return outcome,
                    Err(unused) => (key, retries) = (unused, retries.saturating_add(1)),
                }
            }
        }
    }

    /// Applies `op` if `seen` is still the key's entry, and otherwise gives the key back.
    fn commit(
        &self,
        hash: KeyHash,
        key: K,
        op: Op<V>,
        seen: Option<Held<'_, K, V>>,
        turn: Turn<'_, K, V>,
    ) -> Result<ComputeOutcome, K> {
        // `apply` reads the clock.
        shard::call_at(&self.shards, 0, |call| {
            let expect = Expect::Entry(seen.as_ref().map(Held::id));
            let attempt = self.apply(call, hash, key, op, expect);
            // Before the call ends, so that it can drop the old value, and so that the next compute
            // does not wait for the listeners.
            drop((seen, turn));
            attempt
        })
    }

    /// Gives the key back if it was not as expected.
    fn apply(
        &self,
        call: &mut Call<'_, K, V>,
        hash: KeyHash,
        key: K,
        op: Op<V>,
        expect: Expect,
    ) -> Result<ComputeOutcome, K> {
        let (value, ttl, keeps_lifetime) = match op {
            Op::Keep => return Ok(ComputeOutcome::Unchanged),
            Op::Remove => {
                call.read_clock();
                return match keyed::remove(call, hash, &|other| key == *other, expect) {
                    Ok(true) => Ok(ComputeOutcome::Removed),
                    Ok(false) => Ok(ComputeOutcome::Unchanged),
                    Err(Conflict) => Err(key),
                };
            }
            Op::Put(value) => (value, None, false),
            Op::Update(value) => (value, None, true),
            Op::PutFor(value, ttl) => (value, Some(ttl), false),
        };
        let (mut write, lifetime) = self.prepare(hash, key, value, ttl);
        call.read_clock();
        write.deadlines = call.deadlines(lifetime, None);
        (write.terms.expect, write.terms.keeps_lifetime) = (expect, keeps_lifetime);
        let result = write::put(call, &mut write);
        self.shards.discard(&write.pair);
        match result {
            Ok(outcome) => Ok(outcome.into()),
            Err(Conflict) => {
                let (key, value) = write.pair.expect("it was not stored");
                // A panic in a drop that follows the return would leak the key.
                drop(value);
                Err(key)
            }
        }
    }

    /// Stores a value unless the key has one, in which case the outcome is `Unchanged`.
    pub fn insert_if_absent(&self, key: K, value: V) -> ComputeOutcome {
        let hash = self.hash(&key);
        let attempt = shard::call(&self.shards, |call| {
            self.apply(call, hash, key, Op::Put(value), Expect::Entry(None))
        });
        attempt.unwrap_or(ComputeOutcome::Unchanged)
    }

    /// Returns the key's value. If it has none, stores `value` and returns that, as one atomic step.
    ///
    /// It counts as a lookup, and does not wait for a load of the key. A value that the cache
    /// refuses is returned all the same.
    ///
    /// ```
    /// # let cache = sharded_arc::ShardedArc::new(10);
    /// assert_eq!(cache.get_or_insert("leader", "ada"), "ada");
    /// assert_eq!(cache.get_or_insert("leader", "bob"), "ada");
    /// ```
    pub fn get_or_insert(&self, key: K, value: V) -> V
    where
        V: Clone,
    {
        let hash = self.hash(&key);
        if let Some(present) = self.get_hashed(hash, &key, Access::Lookup) {
            self.shards.discard(&Some((key, value)));
            return present;
        }
        let (mut write, lifetime) = self.prepare(hash, key, value.clone(), None);
        write.terms.expect = Expect::Entry(None);
        // The value that it loses to may be gone again before it can be read.
        let mut present = None;
        while present.is_none() {
            let attempt = shard::call(&self.shards, |call| {
                write.deadlines = call.deadlines(lifetime, None);
                write::put(call, &mut write)
            });
            let (Err(Conflict), Some((key, _))) = (attempt, &write.pair) else { break };
            present = self.get_hashed(hash, key, Access::Use);
        }
        self.shards.discard(&write.pair);
        drop(write);
        let Some(present) = present else { return value };
        drop(value);
        present
    }

    /// Removes the key's value if `condition` holds for it, as one atomic step, and returns a clone.
    ///
    /// If the key changes before the value can be removed, `condition` is called again.
    ///
    /// ```
    /// # let cache = sharded_arc::ShardedArc::new(10);
    /// cache.insert("config", 7);
    /// assert_eq!(cache.remove_if("config", |&version| version < 7), None);
    /// assert_eq!(cache.remove_if("config", |&version| version < 8), Some(7));
    /// ```
    pub fn remove_if<Q>(&self, key: &Q, mut condition: impl FnMut(&V) -> bool) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
        V: Clone,
    {
        let (hash, is_key) = (self.hash(key), |other: &K| key.equivalent(other));
        shard::call(&self.shards, |call| {
            loop {
                let entry = keyed::hold(call, hash, &is_key)?;
                let value = entry.read(|_, value| condition(value).then(|| value.clone()))?;
                call.read_clock();
                let attempt = keyed::remove(call, hash, &is_key, Expect::Entry(Some(entry.id())));
                if attempt.is_ok() {
                    return Some(value);
                }
            }
        })
    }
}

fn clone_value<K, V: Clone>(entry: &Held<'_, K, V>) -> V {
    entry.read(|_, value| value.clone())
}
