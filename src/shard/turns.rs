//! The line in which the guards and computes of one key take turns.
//!
//! A guard's turn is its lock, so guards go strictly in order and keep their turns. A compute's turn
//! only saves work, as its write is conditional: it may be skipped or taken away.
//!
//! While no guard is in line, a free turn goes to whoever asks first, so that a hot key does not cost
//! a thread switch for each compute. Once the first waiter has been woken in vain, the next free turn
//! is kept for that waiter.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::Waker;

use super::in_flight::LoadId;

/// Who takes a turn: a guard, or one try of a compute.
#[derive(Clone, Copy)]
pub(crate) enum Taker {
    Guard,
    Compute { blocks: bool, thread: Option<usize>, retries: u32 },
}

/// Its members are known by their tickets, which rise with the order of arrival in the shard.
pub(crate) struct Line<K> {
    /// A second hash. It stands for the key while no guard is in line, as a compute keeps its own.
    pub(super) fingerprint: u64,
    /// The keys that the guards in line share with it.
    pub(crate) keys: BTreeMap<u64, Arc<K>>,
    pub(crate) holder: Option<(u64, Taker)>,
    /// The remembered outcome that the holder hides. It counts again if the key is left unchanged.
    pub(super) hidden: Option<LoadId>,
    /// Whether a free turn is kept for the first waiter.
    is_reserved: bool,
    /// One that has been woken has no waker.
    waiters: BTreeMap<u64, Option<Waker>>,
}

impl<K> Line<K> {
    pub(super) fn new(fingerprint: u64) -> Self {
        let (keys, waiters) = Default::default();
        Self { fingerprint, keys, holder: None, hidden: None, is_reserved: false, waiters }
    }

    /// Gives `ticket` the turn if it is due, or else queues it if it has a `waker`. A taker who
    /// `displaces` passes every waiter, and any holder but a guard.
    ///
    /// Returns whether it has the turn, and its earlier waker, to be dropped.
    pub(crate) fn take(
        &mut self,
        ticket: u64,
        taker: Taker,
        waker: &mut Option<Waker>,
        displaces: bool,
    ) -> (bool, Option<Waker>) {
        let is_first = self.waiters.keys().next().is_none_or(|&first| ticket <= first);
        let is_due = match self.holder {
            None => displaces || is_first || (self.keys.is_empty() && !self.is_reserved),
            Some((_, holder)) => displaces && !matches!(holder, Taker::Guard),
        };
        if is_due {
            (self.holder, self.is_reserved) = (Some((ticket, taker)), false);
            return (true, self.waiters.remove(&ticket).flatten());
        }
        self.is_reserved |= is_first && matches!(self.waiters.get(&ticket), Some(None));
        (false, waker.take().and_then(|new| self.waiters.insert(ticket, Some(new))?))
    }

    /// Takes `ticket` out. Returns what it left here, to be dropped, and who is to be woken.
    pub(super) fn leave(&mut self, ticket: u64) -> (impl Sized + use<K>, Option<Waker>) {
        let own = (self.waiters.remove(&ticket), self.keys.remove(&ticket));
        self.holder.take_if(|(holder, _)| *holder == ticket);
        let next = self.waiters.values_mut().next().filter(|_| self.holder.is_none());
        (own, next.and_then(Option::take))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.holder.is_none() && self.waiters.is_empty()
    }
}
