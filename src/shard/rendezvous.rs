//! Where callers wait for another's load. Threads and tasks wait alike, through wakers.

use std::any::Any;
use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use crate::sync::Mutex;
use crate::unwind::FirstPanic;

/// How a load ended.
pub(crate) enum Outcome<V> {
    Loaded(V),
    NotFound,
    /// With the error of a loading cache's loader, which all who wait share.
    Failed(Arc<dyn Any + Send + Sync>),
    /// With nothing to share, so one of those who wait has to load.
    Abandoned,
}

pub(crate) struct Rendezvous<V>(Mutex<Stage<V>>);

enum Stage<V> {
    Waiting { wakers: BTreeMap<u64, Waker>, arrivals: u64 },
    Ended(Arc<Outcome<V>>),
}

impl<V> Default for Rendezvous<V> {
    fn default() -> Self {
        Self(Mutex::new(Stage::Waiting { wakers: BTreeMap::new(), arrivals: 0 }))
    }
}

impl<V> Rendezvous<V> {
    /// Wakes everyone who waits. No shard's lock may be held.
    pub(crate) fn end(&self, outcome: Outcome<V>) {
        let ended = Stage::Ended(Arc::new(outcome));
        let before = std::mem::replace(&mut *self.0.lock(), ended);
        if let Stage::Waiting { wakers, .. } = before {
            let mut panics = FirstPanic::default();
            wakers.into_values().for_each(|waker| panics.catch(|| waker.wake()));
            panics.resume();
        }
    }
}

/// A future of a load's outcome. Dropping it leaves nothing behind.
pub(crate) struct Waiter<V> {
    rendezvous: Arc<Rendezvous<V>>,
    /// The key of its waker, once it has been polled.
    place: Option<u64>,
}

impl<V> Waiter<V> {
    pub(super) fn new(rendezvous: Arc<Rendezvous<V>>) -> Self {
        Self { rendezvous, place: None }
    }
}

impl<V> Future for Waiter<V> {
    type Output = Arc<Outcome<V>>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.get_mut();
        // Wakers are cloned and dropped outside the lock: they run their runtime's code.
        let waker = cx.waker().clone();
        let _replaced = match &mut *this.rendezvous.0.lock() {
            Stage::Ended(outcome) => return Poll::Ready(Arc::clone(outcome)),
            Stage::Waiting { wakers, arrivals } => {
                *arrivals += 1;
                wakers.insert(*this.place.get_or_insert(*arrivals), waker)
            }
        };
        Poll::Pending
    }
}

impl<V> Drop for Waiter<V> {
    fn drop(&mut self) {
        let Some(place) = self.place else { return };
        let _removed = match &mut *self.rendezvous.0.lock() {
            Stage::Waiting { wakers, .. } => wakers.remove(&place),
            Stage::Ended(_) => None,
        };
    }
}
