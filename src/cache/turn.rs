//! Waiting for a key's turn, for a guard or a compute.

use std::hash::Hash;
use std::ptr;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use super::hasher::second_hash;
use super::nesting::{self, Frame, KeyName, NestedWait};
use crate::park::Parker;
use crate::raw::{KeyHash, thread_token};
use crate::shard::{LoadId, Shards, Taker, loads};
use crate::unwind::drop_and_wake;

/// How long a thread waits for one closure before it takes the turn from it. The closure may be
/// waiting for this thread, in a way that the cache cannot see.
const PATIENCE: Duration = Duration::from_millis(250);
/// The wait doubles with each retry of that closure, this many times at most.
const MAX_DOUBLINGS: u32 = 12;
/// How many naps of `PATIENCE` a thread takes in all behind tasks and guards. It may be the very
/// thread that has to poll them, or to drive their runtime's timers.
const MAX_NAPS_BEHIND_TASKS: u32 = 3;

/// The second hash keeps keys apart even if the cache's hasher does not.
pub(super) fn key_name<K: Hash, V>(shards: &Shards<K, V>, hash: KeyHash, key: &K) -> KeyName {
    KeyName { cache: ptr::from_ref(shards).addr(), hash, fingerprint: second_hash(key) }
}

/// Where a turn stands in the in-flight table.
#[derive(Clone, Copy)]
pub(super) struct Seat {
    pub(super) line: LoadId,
    pub(super) ticket: u64,
}

/// The ticket and kind of whoever has a turn. `None` if it is kept for a waiter who has been woken.
type Holder = Option<(u64, Taker)>;

/// A key's turn, or a place in the line for it. Dropping it gives up either.
pub(super) struct Turn<'a, K, V> {
    shards: &'a Shards<K, V>,
    name: KeyName,
    taker: Taker,
    /// Once it has the turn or waits for it.
    pub(super) seat: Option<Seat>,
    nested_wait: Option<NestedWait>,
}

impl<'a, K: Eq, V> Turn<'a, K, V> {
    pub(super) fn for_guard(shards: &'a Shards<K, V>, name: KeyName) -> Self {
        Self { shards, name, taker: Taker::Guard, seat: None, nested_wait: None }
    }

    /// `retries` is how many tries of the compute came before.
    pub(super) fn for_compute(shards: &'a Shards<K, V>, frame: Frame, retries: u32) -> Self {
        let taker = Taker::Compute { blocks: frame.blocks, thread: None, retries };
        Self { shards, name: frame.key, taker, seat: None, nested_wait: None }
    }

    /// Ready when the guard has the turn.
    pub(super) fn poll_guard(&mut self, key: &Arc<K>, cx: &Context<'_>) -> Poll<()> {
        ready_if(self.take(key, Some(key), Some(cx.waker().clone()), |_| false).is_ok())
    }

    /// Ready when the compute may go ahead.
    pub(super) fn poll_compute(&mut self, key: &K, cx: &Context<'_>) -> Poll<()> {
        if self.nested_wait.is_none() && nesting::is_nested() {
            if self.take(key, None, None, |_| false).is_ok() {
                return Poll::Ready(());
            }
            self.nested_wait = NestedWait::begin(Frame { key: self.name, blocks: false });
            if self.nested_wait.is_none() {
                self.skip_line(key);
                return Poll::Ready(());
            }
        }
        ready_if(self.take(key, None, Some(cx.waker().clone()), |_| false).is_ok())
    }

    /// Blocks until the compute may go ahead.
    pub(super) fn wait(&mut self, key: &K) {
        let Err(holder) = self.take(key, None, None, |_| false) else { return };
        if matches!(holder, Some((_, Taker::Compute { thread, .. })) if thread == thread_token()) {
            return self.skip_line(key);
        }
        if nesting::is_nested() {
            self.nested_wait = NestedWait::begin(Frame { key: self.name, blocks: true });
            if self.nested_wait.is_none() {
                return self.skip_line(key);
            }
        }
        let (parker, mut patience) = (Arc::<Parker>::default(), Patience::default());
        loop {
            let waker = Some(Arc::clone(&parker).into());
            match self.take(key, None, waker, |holder| patience.is_spent(holder)) {
                Ok(()) => return,
                // A guard has the turn and keeps it, so the compute goes ahead without one.
                Err(holder) if patience.is_spent(holder) => return self.leave(),
                Err(holder) => patience.note_nap(holder, parker.park_for(PATIENCE)),
            }
        }
    }

    /// For a compute that must not wait. If the turn is held, its first try goes without it. A
    /// later try takes it from another compute, so that the others cannot starve this one.
    fn skip_line(&mut self, key: &K) {
        let is_retry = matches!(self.taker, Taker::Compute { retries: 1.., .. });
        if self.take(key, None, None, |_| is_retry).is_err() {
            self.leave();
        }
    }

    /// Takes the turn, or else says who is in the way and, given a `waker`, waits in line. A guard
    /// leaves its `shared` key with the line.
    fn take(
        &mut self,
        key: &K,
        shared: Option<&Arc<K>>,
        mut waker: Option<Waker>,
        displaces: impl FnOnce(Holder) -> bool,
    ) -> Result<(), Holder> {
        if let Taker::Compute { thread, .. } = &mut self.taker {
            *thread = thread_token();
        }
        let (KeyName { hash, fingerprint, .. }, waits) = (self.name, waker.is_some());
        let (taken, _earlier_waker) = loads::with_table(self.shards, hash, |table| {
            let seat = self.seat.unwrap_or_else(|| Seat {
                line: table.find_line(hash, fingerprint, &|other| key == other),
                ticket: table.issue(),
            });
            let line = table.line(hash, seat.line).expect("a line outlasts its members");
            if let Some(key) = shared {
                line.keys.entry(seat.ticket).or_insert_with(|| Arc::clone(key));
            }
            let holder = line.holder;
            let (is_taken, earlier) =
                line.take(seat.ticket, self.taker, &mut waker, displaces(holder));
            if is_taken || waits {
                self.seat = Some(seat);
            }
            (if is_taken { Ok(()) } else { Err(holder) }, earlier)
        });
        taken.inspect(|()| self.nested_wait = None)
    }
}

impl<K, V> Turn<'_, K, V> {
    fn leave(&mut self) {
        self.nested_wait = None;
        let (hash, Some(Seat { line, ticket })) = (self.name.hash, self.seat.take()) else {
            return;
        };
        let (left, next) =
            loads::with_table(self.shards, hash, |table| table.leave_line(hash, line, ticket));
        drop_and_wake(left, next);
    }
}

impl<K, V> Drop for Turn<'_, K, V> {
    fn drop(&mut self) {
        self.leave();
    }
}

fn ready_if(is_ready: bool) -> Poll<()> {
    if is_ready { Poll::Ready(()) } else { Poll::Pending }
}

/// How long a thread has waited for its turn, in naps of `PATIENCE` at most.
#[derive(Default)]
struct Patience {
    naps: u32,
    /// The ticket of the last holder, and the whole naps that it has outlasted.
    stall: (Option<u64>, u32),
}

impl Patience {
    fn note_nap(&mut self, holder: Holder, was_woken: bool) {
        self.naps = self.naps.saturating_add(1);
        let naps = self.naps_behind(holder) + u32::from(!was_woken);
        self.stall = (holder.map(|(ticket, _)| ticket), naps);
    }

    fn naps_behind(&self, holder: Holder) -> u32 {
        let (ticket, naps) = self.stall;
        if ticket == holder.map(|(ticket, _)| ticket) { naps } else { 0 }
    }

    fn is_spent(&self, holder: Holder) -> bool {
        let (blocks, allowed) = match holder {
            Some((_, Taker::Compute { blocks, retries, .. })) => {
                (blocks, 1 << retries.min(MAX_DOUBLINGS))
            }
            Some((_, Taker::Guard)) => (false, MAX_NAPS_BEHIND_TASKS),
            None => (false, 1),
        };
        self.naps_behind(holder) >= allowed || (!blocks && self.naps >= MAX_NAPS_BEHIND_TASKS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The naps that a thread takes, if each finds the holder that `holders` gives for it.
    fn naps(holders: impl Fn(u64) -> Holder) -> u64 {
        let mut patience = Patience::default();
        let is_spent = |&nap: &u64| {
            let is_spent = patience.is_spent(holders(nap));
            patience.note_nap(holders(nap), false);
            is_spent
        };
        (0..10_000).find(is_spent).expect("it never goes ahead")
    }

    fn compute(ticket: u64, blocks: bool, retries: u32) -> Holder {
        Some((ticket, Taker::Compute { blocks, thread: None, retries }))
    }

    #[test]
    fn behind_tasks_and_guards_a_thread_waits_for_under_a_second_in_all() {
        let limit = (Duration::from_secs(1).as_nanos() - 1) / PATIENCE.as_nanos();
        for retries in [0, 1, 2, 12, u32::MAX] {
            assert!(u128::from(naps(|_| compute(0, false, retries))) <= limit);
            assert!(u128::from(naps(|nap| compute(nap, false, retries))) <= limit);
        }
        assert!(u128::from(naps(|nap| Some((nap, Taker::Guard)))) <= limit);
        assert!(u128::from(naps(|nap| compute(nap, false, 9).filter(|_| nap % 2 == 0))) <= limit);
    }

    #[test]
    fn behind_a_thread_the_wait_doubles_with_each_retry_of_its_closure() {
        let waits = [0, 1, 5, 12, u32::MAX].map(|retries| naps(|_| compute(0, true, retries)));
        assert_eq!(waits, [1, 2, 32, 4_096, 4_096]);
    }
}
