//! Counts that many threads add to without waiting for one another.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

#[derive(Clone, Copy)]
pub enum Count {
    Operations,
    Creations,
    Drops,
    /// Calls of the insert listener.
    Arrivals,
    /// Calls of the removal listener, with any cause.
    Departures,
    Evictions,
    Expirations,
    Refreshes,
}

const COUNTS: usize = Count::Refreshes as usize + 1;
const ROWS: usize = 256;

static TABLE: [CachePadded<[AtomicU64; COUNTS]>; ROWS] =
    [const { CachePadded::new([const { AtomicU64::new(0) }; COUNTS]) }; ROWS];
static THREADS_SEEN: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static ROW: usize = THREADS_SEEN.fetch_add(1, Relaxed) % ROWS;
}

impl Count {
    pub fn add(self, amount: u64) {
        TABLE[ROW.with(|&row| row)][self as usize].fetch_add(amount, Relaxed);
    }

    /// Exact once the threads that add to it have been joined.
    pub fn total(self) -> u64 {
        TABLE.iter().map(|row| row[self as usize].load(Relaxed)).sum()
    }
}
