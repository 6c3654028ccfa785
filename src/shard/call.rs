//! One call into the cache, and the users' code that it runs once its locks are released.

use std::mem;
use std::time::Duration;

use smallvec::SmallVec;

use super::context::{Context, Urgency};
use super::in_flight::Load;
use super::listeners::Event;
use super::reclaim;
use super::shards::Shards;
use super::state::{Core, Local};
use crate::raw::{Deadlines, Lease};
use crate::stats::Counters;
use crate::unwind::FirstPanic;

/// The most pairs that `sweep` takes each time it locks, except in bulk. So few need no allocation.
const GARBAGE_PER_HOLD: usize = 4;

pub(crate) struct Call<'a, K, V> {
    pub(super) shards: &'a Shards<K, V>,
    pub(super) cx: Context<'a>,
    pub(super) leftovers: Leftovers<K, V>,
}

/// What a call has taken out of the shards, to drop once it holds no lock.
pub(super) struct Leftovers<K, V> {
    pub(super) pair: Option<(K, V)>,
    #[expect(clippy::box_collection, reason = "a call without any then has one word to clear")]
    others: Option<Box<Vec<Leftover<K, V>>>>,
}

enum Leftover<K, V> {
    Load(Load<K, V>),
    /// A loaded pair that was not stored, for the discard listener.
    Unstored((K, V)),
}

impl<K, V> Leftovers<K, V> {
    pub(super) fn add_loads(
        &mut self,
        cx: &mut Context<'_>,
        loads: impl IntoIterator<Item = Load<K, V>>,
    ) {
        loads.into_iter().for_each(|load| self.add(cx, Leftover::Load(load)));
    }

    #[cold]
    fn add(&mut self, cx: &mut Context<'_>, leftover: Leftover<K, V>) {
        cx.defer();
        self.others.get_or_insert_default().push(leftover);
    }
}

/// Runs `f`, and then the listeners and drops that it deferred, even if it panics.
#[inline]
pub(crate) fn call<K, V, R>(shards: &Shards<K, V>, f: impl FnOnce(&mut Call<'_, K, V>) -> R) -> R {
    call_at(shards, shards.expiry.now_if_started(), f)
}

/// Like [`call`], with `now` as the time. If `now` is zero, the call finds nothing expired.
#[inline]
pub(crate) fn call_at<K, V, R>(
    shards: &Shards<K, V>,
    now: u64,
    f: impl FnOnce(&mut Call<'_, K, V>) -> R,
) -> R {
    let mut lease = None;
    let local =
        shards.store.records.try_local().unwrap_or_else(|| register(&shards.store, &mut lease));
    let mut call = Call {
        shards,
        cx: Context::new(&shards.store, local, now),
        leftovers: Leftovers { pair: None, others: None },
    };
    let result = f(&mut call);
    // Not left to `drop`, where a panic would leak the result.
    call.finish();
    // `finish` left nothing to drop.
    mem::forget(call);
    result
}

/// This thread's `Local`. A thread that is ending borrows a thread number until `lease` is dropped.
#[cold]
fn register<'a>(core: &'a Core, lease: &mut Option<Lease>) -> &'a Local {
    let (local, borrowed) = core.records.local();
    *lease = borrowed;
    local
}

impl<'a, K, V> Call<'a, K, V> {
    pub(crate) fn counters(&self) -> &'a Counters {
        &self.cx.local.counters
    }

    /// Reads the time again, after users' code that may have been slow. No lock may be held.
    pub(crate) fn read_clock(&mut self) {
        self.cx.now = self.shards.expiry.now_if_started();
    }

    /// The time, for a call that is about to set a deadline. No lock may be held.
    #[inline]
    pub(crate) fn start_clock(&mut self) -> u64 {
        if self.cx.now == 0 {
            self.cx.now = self.shards.expiry.start();
        }
        self.cx.now
    }

    /// The deadlines of an entry that is written now, and may have a lifetime and a refresh age of
    /// its own. No lock may be held.
    #[inline]
    pub(crate) fn deadlines(
        &mut self,
        lifetime: Option<Duration>,
        refresh_after: Option<Duration>,
    ) -> Option<Deadlines> {
        let spans = self.shards.expiry.spans(lifetime, refresh_after)?;
        Some(spans.counted_from(self.start_clock()))
    }

    /// Queues a loaded pair for the discard listener, which runs when the call ends, after its loads.
    pub(crate) fn discard_later(&mut self, pair: (K, V)) {
        self.leftovers.add(&mut self.cx, Leftover::Unstored(pair));
    }

    #[inline]
    fn finish(&mut self) {
        if self.cx.deferred.is_some() {
            self.run_deferred();
        } else if mem::needs_drop::<(K, V)>() {
            let mut panics = FirstPanic::default();
            self.drop_leftover_pair(&mut panics);
            panics.resume();
        }
    }

    #[inline]
    fn drop_leftover_pair(&mut self, panics: &mut FirstPanic) {
        if let Some(pair) = self.leftovers.pair.take() {
            panics.drop_pair(pair);
        }
    }

    #[inline(never)]
    fn run_deferred(&mut self) {
        let (shards, mut panics) = (self.shards, FirstPanic::default());
        let deferred = self.cx.defer();
        for notice in &deferred.notices {
            if let (Some(send), Event::Left(cause)) = (&shards.listeners.send, notice.event) {
                let send = |key: &K, value: &V| send(notice.place, key, value, cause);
                panics.catch(|| shards.store.read_held(&notice.entry, send));
            }
            let notify = |key: &K, value: &V| shards.listeners.notify(notice.event, key, value);
            panics.catch(|| shards.store.read_held(&notice.entry, notify));
        }
        if !deferred.sweeps.is_empty() || self.leftovers.others.is_some() {
            self.collect(&mut panics);
        }
        self.cx.deferred = None;
        self.drop_leftover_pair(&mut panics);
        panics.resume();
    }

    #[inline(never)]
    fn collect(&mut self, panics: &mut FirstPanic) {
        if self.cx.urgency == Urgency::Batch {
            self.cx.defer().notices.clear();
        }
        while let Some(index) = self.cx.defer().sweeps.pop() {
            self.sweep(index.into(), panics);
        }
        let Some(others) = self.leftovers.others.take() else { return };
        for leftover in *others {
            match leftover {
                Leftover::Load(load) => panics.catch(|| drop(load)),
                Leftover::Unstored(pair) => {
                    let pair = Some(pair);
                    panics.catch(|| self.shards.discard(&pair));
                    pair.into_iter().for_each(|pair| panics.drop_pair(pair));
                }
            }
        }
    }

    /// Frees a shard's retired entries, and drops as much of its garbage as cannot wait.
    fn sweep(&mut self, index: usize, panics: &mut FirstPanic) {
        let store = &self.shards.store;
        // A bulk removal takes all its garbage at once, or another thread could still be dropping it.
        let is_bulk = self.cx.urgency == Urgency::Upkeep || self.cx.defer().notices.len() > 1;
        let mut guard = store.guard(index);
        let mut left = reclaim::sweep(&mut self.cx, guard.writer());
        while mem::needs_drop::<(K, V)>() && left != 0 {
            let taken = if is_bulk { left } else { left.min(GARBAGE_PER_HOLD) };
            let mut garbage = SmallVec::<[(K, V); GARBAGE_PER_HOLD]>::new();
            for _ in 0..taken {
                if let Some(pair) = guard.take_garbage() {
                    garbage.push(pair);
                }
            }
            left -= taken;
            if left == 0 {
                reclaim::shrink(store, guard.writer());
            }
            drop(guard);
            garbage.into_iter().for_each(|pair| panics.drop_pair(pair));
            if left == 0 {
                return;
            }
            guard = store.guard(index);
        }
        reclaim::shrink(store, guard.writer());
    }
}

impl<K, V> Drop for Call<'_, K, V> {
    #[inline]
    fn drop(&mut self) {
        self.cx.rebalancing = None;
        if self.cx.deferred.is_some() || self.leftovers.pair.is_some() {
            self.run_deferred();
        }
    }
}
