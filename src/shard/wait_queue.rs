//! Where callers wait for another's load. Threads and tasks wait alike, through wakers.
//!
//! A queue's lock may be taken under its shard's lock, never the other way round. Wakers run their
//! runtime's code, so they are cloned, woken and dropped under neither.

use std::any::Any;
use std::collections::BTreeMap;
use std::mem;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use super::in_flight::LoadId;
use crate::sync::Mutex;
use crate::unwind::drop_and_wake;

/// Why a load has no value.
#[derive(Clone)]
pub(crate) enum NoValue {
    NotFound,
    /// Callers of one key may expect different types of error, so each downcasts it.
    Failed(Arc<dyn Any + Send + Sync>),
}

/// What a load shares with its waiters.
pub(crate) type Outcome<V> = Result<V, NoValue>;

enum State<V> {
    Open {
        /// By order of arrival.
        wakers: BTreeMap<u64, Waker>,
        arrivals: u64,
        /// The load, if it needs a new leader.
        vacant: Option<LoadId>,
    },
    /// Without an outcome, every waiter has to start again.
    Closed(Option<Arc<Outcome<V>>>),
}

/// The load's end of a queue. Dropping it closes the queue, so no lock may be held then.
pub(crate) struct WaitQueue<V>(Arc<Mutex<State<V>>>);

impl<V> Default for WaitQueue<V> {
    fn default() -> Self {
        let open = State::Open { wakers: BTreeMap::new(), arrivals: 0, vacant: None };
        Self(Arc::new(Mutex::new(open)))
    }
}

impl<V> WaitQueue<V> {
    pub(super) fn place(&self) -> Place<V> {
        Place { queue: Arc::clone(&self.0), arrival: None }
    }

    /// Marks the load as needing a leader, and picks the waiter to wake for that.
    ///
    /// It picks the newest, who has most of its timeout left. The oldest would be cancelled soon
    /// after taking over, and so would each one after it.
    pub(super) fn vacate(&self, id: LoadId) -> Option<Waker> {
        let State::Open { wakers, vacant, .. } = &mut *self.0.lock() else { return None };
        *vacant = Some(id);
        wakers.pop_last().map(|(_, waker)| waker)
    }

    /// Marks the load as having a leader again.
    pub(super) fn occupy(&self) {
        if let State::Open { vacant, .. } = &mut *self.0.lock() {
            *vacant = None;
        }
    }

    /// Gives every waiter the outcome. No lock may be held.
    pub(crate) fn complete(self, outcome: Outcome<V>) {
        self.close(Some(Arc::new(outcome)));
    }

    fn close(&self, outcome: Option<Arc<Outcome<V>>>) {
        let mut state = self.0.lock();
        let State::Open { wakers, .. } = &mut *state else { return };
        let wakers = mem::take(wakers);
        *state = State::Closed(outcome);
        drop(state);
        // Newest first, as the first to start again will lead.
        drop_and_wake((), wakers.into_values().rev());
    }
}

impl<V> Drop for WaitQueue<V> {
    fn drop(&mut self) {
        self.close(None);
    }
}

/// One waiter's end of a queue.
pub(super) struct Place<V> {
    queue: Arc<Mutex<State<V>>>,
    /// The key of its waker, once it has been polled.
    arrival: Option<u64>,
}

impl<V> Place<V> {
    /// The load's outcome, or `None` if it has lost its leader.
    pub(super) fn poll(&mut self, cx: &Context<'_>) -> Poll<Option<Arc<Outcome<V>>>> {
        let waker = cx.waker().clone();
        let _replaced = match &mut *self.queue.lock() {
            State::Closed(outcome) => return Poll::Ready(outcome.clone()),
            State::Open { vacant: Some(_), .. } => return Poll::Ready(None),
            State::Open { wakers, arrivals, .. } => {
                *arrivals += 1;
                wakers.insert(*self.arrival.get_or_insert(*arrivals), waker)
            }
        };
        Poll::Pending
    }

    /// Leaves the queue. Returns the load if this waiter was woken to lead it, and nobody does yet.
    pub(super) fn leave(&mut self) -> Option<LoadId> {
        let arrival = self.arrival.take()?;
        let (waker, vacant) = match &mut *self.queue.lock() {
            State::Open { wakers, vacant, .. } => (wakers.remove(&arrival), *vacant),
            State::Closed(_) => return None,
        };
        vacant.filter(|_| waker.is_none())
    }
}
