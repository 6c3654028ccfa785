//! One record for each thread, owned by the cache, so that neither outliving the other leaks.
//!
//! A thread's number can pass to another thread while users' code is suspended in a coroutine. So
//! the hazard words never leave this file: each announcement looks the record up afresh, and runs
//! none of users' code in between. The rest of a record is safe to share, and a caller who has kept
//! it too long can at worst lose a count or the record of a hit.

use std::iter;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crossbeam_utils::CachePadded;

use super::hash::KeyHash;
use super::hazard::{self, Claim, Hazard, Hazards};
use super::once_box::OnceBox;
use super::thread_id::{self, Lease};
use crate::sync::{self, AtomicU64, AtomicUsize};

const PER_PAGE: usize = sync::size(256, 2);
const WORD_BITS: usize = u64::BITS as usize;
/// A scan of fewer records is too short for the ended threads among them to matter.
const PRUNE_FROM: usize = sync::size(4, 3);

#[repr(C)]
struct Record<T> {
    hazards: Hazards,
    local: T,
}

/// The records of `PER_PAGE` consecutive thread numbers.
struct Page<T> {
    records: [OnceBox<CachePadded<Record<T>>>; PER_PAGE],
    /// A bit for each record that is not dormant. It is set before the record's next announcement,
    /// so the fences that order a hazard before a scan order this too.
    awake: [AtomicU64; PER_PAGE.div_ceil(WORD_BITS)],
    next: OnceBox<Page<T>>,
}

impl<T> Page<T> {
    fn new() -> Self {
        Self {
            records: std::array::from_fn(|_| OnceBox::default()),
            awake: std::array::from_fn(|_| AtomicU64::new(0)),
            next: OnceBox::default(),
        }
    }
}

pub(crate) struct Records<T> {
    first: Page<T>,
    /// Above every number that has a record.
    limit: AtomicUsize,
    /// [`thread_id::leases_ended`] when ended threads were last made dormant.
    pruned_at: AtomicUsize,
    shards: usize,
    new_local: fn(usize) -> T,
}

impl<T> Records<T> {
    pub(super) fn new(shards: usize, new_local: fn(usize) -> T) -> Self {
        let (limit, pruned_at) = Default::default();
        Self { first: Page::new(), limit, pruned_at, shards, new_local }
    }

    /// This thread's record, unless it has none yet or has a high number.
    #[inline]
    fn current(&self) -> Option<&Record<T>> {
        Some(self.first.records.get(thread_id::current())?.get()?)
    }

    fn register(&self, id: usize) -> (&Page<T>, &Record<T>) {
        let page = (0..id / PER_PAGE).fold(&self.first, |page, _| page.next.get_or_init(Page::new));
        let record = page.records[id % PER_PAGE].get_or_init(|| {
            self.limit.fetch_max(id + 1, Relaxed);
            let local = (self.new_local)(self.shards);
            CachePadded::new(Record { hazards: Hazards::dormant(), local })
        });
        (page, record)
    }

    /// This thread's own part, if it is at hand.
    #[inline]
    pub(crate) fn try_local(&self) -> Option<&T> {
        self.current().map(|record| &record.local)
    }

    /// This thread's own part. If the thread is ending, that is its own for as long as the lease.
    #[inline]
    pub(crate) fn local(&self) -> (&T, Option<Lease>) {
        self.try_local().map_or_else(|| self.register_local(), |local| (local, None))
    }

    #[cold]
    fn register_local(&self) -> (&T, Option<Lease>) {
        let (id, lease) = thread_id::acquire();
        (&self.register(id).1.local, lease)
    }

    /// The own part of every thread that has used the store.
    pub(crate) fn locals(&self) -> impl Iterator<Item = &T> {
        let cells = self.pages().flat_map(|page| &page.records).take(self.limit.load(Relaxed));
        cells.filter_map(|cell| Some(&cell.get()?.local))
    }

    fn pages(&self) -> impl Iterator<Item = &Page<T>> {
        iter::successors(Some(&self.first), |page| page.next.get())
    }

    /// Announces a search for `hash`, if the record is at hand and its first word is idle.
    #[inline]
    pub(super) fn try_announce(&self, hash: KeyHash) -> Option<(Hazard<'_>, &T)> {
        let record = self.current()?;
        Some((record.hazards.try_search(hash)?, &record.local))
    }

    /// Announces that this thread is prefetching, if its record is at hand and its first word is idle.
    #[inline]
    pub(super) fn try_announce_prefetch(&self) -> Option<Hazard<'_>> {
        self.current()?.hazards.try_prefetch()
    }

    /// Announces a search for `hash`.
    ///
    /// Never inline, or a caller that retries could keep the address of the thread's number from
    /// before users' code ran, and a coroutine may have moved to another thread since.
    #[inline(never)]
    pub(super) fn announce(&self, hash: KeyHash) -> Hazard<'_> {
        if let Some((hazard, _)) = self.try_announce(hash) {
            return hazard;
        }
        // The word is taken before a borrowed number goes back, so its next holder takes another.
        let (id, _lease) = thread_id::acquire();
        let (page, record) = self.register(id);
        if record.hazards.wake() {
            let index = id % PER_PAGE;
            page.awake[index / WORD_BITS].fetch_or(1 << (index % WORD_BITS), Relaxed);
        }
        record.hazards.search(hash)
    }

    /// Calls `f` with each claim in `shard` that could cover what was unlinked before the call.
    /// Returns the number of threads that it had to look at.
    pub(super) fn scan(&self, shard: usize, mut f: impl FnMut(Claim)) -> usize {
        hazard::before_scan();
        let mut threads = 0;
        self.for_each_awake(|_, _, hazards| {
            threads += 1;
            hazards.scan(shard, self.shards, &mut f);
        });
        if threads >= PRUNE_FROM && self.pruned_at.load(Relaxed) != thread_id::leases_ended() {
            self.prune();
        }
        threads
    }

    /// Calls `f` with the number, the word of bits and the hazards of each record that is awake.
    fn for_each_awake(&self, mut f: impl FnMut(usize, &AtomicU64, &Hazards)) {
        for (number, page) in self.pages().enumerate() {
            for (position, word) in page.awake.iter().enumerate() {
                // Pairs with the update in `prune`: a dormant record's reads are over.
                let mut bits = word.load(Acquire);
                while bits != 0 {
                    let index = position * WORD_BITS + bits.trailing_zeros() as usize;
                    if let Some(record) = page.records[index].get() {
                        f(number * PER_PAGE + index, word, &record.hazards);
                    }
                    bits &= bits - 1;
                }
            }
        }
    }

    /// Spares later scans the records of threads that have ended.
    #[cold]
    fn prune(&self) {
        thread_id::try_freeze(|is_leased| {
            self.pruned_at.store(thread_id::leases_ended(), Relaxed);
            self.for_each_awake(|id, word, hazards| {
                if !is_leased[id] && hazards.try_sleep() {
                    // Pairs with the load in `for_each_awake`.
                    word.fetch_and(!(1 << (id % PER_PAGE % WORD_BITS)), Release);
                }
            });
        });
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;
    use std::thread;

    use super::*;

    #[test]
    fn threads_that_have_ended_cost_a_scan_nothing_and_their_successors_are_seen() {
        let (records, hash) = (Records::new(1, |_| ()), KeyHash::mix(1));
        let scan = || {
            let mut claims = 0;
            (records.scan(0, |_| claims += 1), claims)
        };
        for _ in 0..2 {
            let step = Barrier::new(513);
            thread::scope(|scope| {
                let search = || {
                    let _hazard = records.announce(hash);
                    step.wait();
                    step.wait();
                };
                let threads: Vec<_> = (0..512).map(|_| scope.spawn(search)).collect();
                step.wait();
                let (scanned, claims) = scan();
                step.wait();
                threads.into_iter().for_each(|thread| thread.join().unwrap());
                assert_eq!(claims, 512);
                // Records that the last round left awake, and whose numbers other tests hold, count too.
                assert!((512..512 + 32).contains(&scanned), "{scanned}");
            });
            // Threads of other tests may be taking numbers, which puts the pruning off.
            assert!((0..1_000_000).any(|_| scan().0 < 32));
        }
    }
}
