//! Waiting for a key's turn to compute, from a thread or a task.

use std::cell::Cell;
use std::hash::Hash;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use super::hasher::second_hash;
use crate::park::Parker;
use crate::raw::{KeyHash, thread_token};
use crate::shard::{Attempt, Shards, TurnKey};
use crate::sync::local;
use crate::unwind::FirstPanic;

/// How long a thread waits for one closure before it takes the turn from it. The closure may be
/// waiting for this thread, in a way that the cache cannot see.
const PATIENCE: Duration = Duration::from_millis(250);
/// The wait doubles with each retry of that closure, this many times at most.
const MAX_DOUBLINGS: u32 = 12;

local! { static IN_COMPUTE: Cell<bool> = Cell::new(false); }

/// Runs `f` as a part of a compute. Computes that it starts do not wait for their turns, so no two
/// closures can wait for each other.
pub(super) fn in_compute<R>(f: impl FnOnce() -> R) -> R {
    struct Restore(bool);

    impl Drop for Restore {
        fn drop(&mut self) {
            let _ = IN_COMPUTE.try_with(|flag| flag.set(self.0));
        }
    }

    let _restore = Restore(IN_COMPUTE.try_with(|flag| flag.replace(true)).unwrap_or(false));
    f()
}

fn is_nested() -> bool {
    IN_COMPUTE.try_with(Cell::get).unwrap_or(true)
}

/// The second hash keeps keys apart even if the cache's hasher does not.
pub(super) fn turn_key(hash: KeyHash, key: &impl Hash) -> TurnKey {
    (hash, second_hash(key))
}

/// A key's turn, or a place in the queue for it. Dropping it gives up either.
pub(super) struct Turn<'a, K, V> {
    shards: &'a Shards<K, V>,
    key: TurnKey,
    retries: u32,
    /// Once it has asked for the turn.
    id: Option<u64>,
}

impl<'a, K, V> Turn<'a, K, V> {
    pub(super) fn new(shards: &'a Shards<K, V>, key: TurnKey, retries: u32) -> Self {
        Self { shards, key, retries, id: None }
    }

    /// Blocks until the compute may go ahead.
    pub(super) fn wait(&mut self) {
        let Err(holder) = self.take(None, |_| false) else { return };
        if is_nested() || holder.thread == thread_token() {
            return self.skip_queue();
        }
        let (parker, mut stalled) = (Arc::<Parker>::default(), None);
        loop {
            let waker = Some(Arc::clone(&parker).into());
            let Err(holder) = self.take(waker, |holder| Some(holder.id) == stalled) else { return };
            let patience = PATIENCE * (1 << holder.retries.min(MAX_DOUBLINGS));
            stalled = (!parker.park_for(patience)).then_some(holder.id);
        }
    }

    /// Ready when the compute may go ahead.
    pub(super) fn poll(&mut self, cx: &Context<'_>) -> Poll<()> {
        if is_nested() {
            self.skip_queue();
        } else if self.take(Some(cx.waker().clone()), |_| false).is_err() {
            return Poll::Pending;
        }
        Poll::Ready(())
    }

    /// For a compute that must not wait. If the turn is held, its first try goes without it. A
    /// later try takes it from its holder, so that the others cannot starve this compute.
    fn skip_queue(&mut self) {
        let is_retry = self.retries > 0;
        let _ = self.take(None, |_| is_retry);
    }

    fn take(
        &mut self,
        mut waker: Option<Waker>,
        displaces: impl FnOnce(Attempt) -> bool,
    ) -> Result<(), Attempt> {
        let (taken, _earlier_waker) = self.shards.with_turns(self.key.0, |turns| {
            let id = *self.id.get_or_insert_with(|| turns.new_id());
            let attempt = Attempt { id, thread: thread_token(), retries: self.retries };
            turns.take(self.key, attempt, &mut waker, displaces)
        });
        taken
    }
}

impl<K, V> Drop for Turn<'_, K, V> {
    fn drop(&mut self) {
        let Some(id) = self.id else { return };
        let (_own, next) = self.shards.with_turns(self.key.0, |turns| turns.leave(self.key, id));
        if let Some(next) = next {
            // The compute may be unwinding already.
            let mut panics = FirstPanic::default();
            panics.catch(|| next.wake());
            panics.resume();
        }
    }
}
