//! Feeds requests to one cache and counts its hits.

use std::iter::{self, Sum};
use std::ops::AddAssign;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use arc_trace::Request;

use crate::cache::Cache;
use crate::history::History;

/// A number of requests, and the bytes they asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub requests: u64,
    pub bytes: u128,
}

impl Tally {
    pub fn one(size: u64) -> Self {
        Self { requests: 1, bytes: size.into() }
    }

    pub fn of(requests: impl IntoIterator<Item = Request>) -> Self {
        requests.into_iter().map(|request| Self::one(request.size)).sum()
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.requests += other.requests;
        self.bytes += other.bytes;
    }
}

impl Sum for Tally {
    fn sum<I: Iterator<Item = Self>>(tallies: I) -> Self {
        let mut total = Self::default();
        tallies.for_each(|tally| total += tally);
        total
    }
}

pub struct Replay {
    cache: Box<dyn Cache>,
    threads: usize,
    requests: u64,
    pub hits: Tally,
    pub history: Option<History>,
}

impl Replay {
    pub fn new(cache: Box<dyn Cache>, threads: usize, history: Option<History>) -> Self {
        Self { cache, threads, requests: 0, hits: Tally::default(), history }
    }

    /// Replays `batch` without counting its hits.
    pub fn warm_up(&mut self, batch: &[Request]) {
        let counted = self.hits;
        self.feed(batch);
        self.hits = counted;
    }

    pub fn feed(&mut self, mut batch: &[Request]) {
        while !batch.is_empty() {
            let due = self.history.as_ref().map_or(u64::MAX, History::next_due);
            let (now, later) =
                batch.split_at((due - self.requests).min(batch.len() as u64) as usize);
            self.hits += self.count_hits(now);
            self.requests += now.len() as u64;
            if let Some(history) = self.history.as_mut().filter(|_| self.requests == due) {
                history.record(self.cache.state().unwrap_or_default());
            }
            batch = later;
        }
    }

    fn count_hits(&self, requests: &[Request]) -> Tally {
        let is_hit = |request: &Request| self.cache.request(*request);
        if self.threads == 1 {
            return Tally::of(requests.iter().copied().filter(is_hit));
        }
        // One request at a time, so that the order stays as near to the trace's as threads allow.
        let cursor = AtomicUsize::new(0);
        let take = || requests.get(cursor.fetch_add(1, Ordering::Relaxed)).copied();
        thread::scope(|scope| {
            let workers: Vec<_> = (0..self.threads.min(requests.len()))
                .map(|_| scope.spawn(|| Tally::of(iter::from_fn(take).filter(is_hit))))
                .collect();
            workers.into_iter().map(|worker| worker.join().expect("a cache panicked")).sum()
        })
    }
}
