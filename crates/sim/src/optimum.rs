//! Belady's algorithm: evict the entry that will be needed last. Every miss is inserted.
//!
//! With equal sizes no policy that inserts every miss does better. With mixed sizes the true
//! optimum is NP-hard, and this is a yardstick that a policy can beat.

use std::collections::BTreeMap;

use ahash::AHashMap;
use anyhow::{Context, Result};
use arc_trace::Request;

use crate::cache::weight;
use crate::replay::Tally;

/// A request's place in the trace.
type Time = u32;

/// No request comes before the first, so nothing is next used at time 0.
const NEVER: Time = 0;

const TOO_LONG: &str = "the trace is too long for the optimum; leave opt out of --policy";

/// All that the algorithm needs to know of a trace.
#[derive(Default)]
pub struct Future {
    next_use: Vec<Time>,
    /// Empty for a trace without sizes.
    sizes: Vec<u64>,
    last_use: AHashMap<u64, Time>,
}

impl Future {
    pub fn extend(&mut self, requests: &[Request], sized: bool) -> Result<()> {
        let start = self.next_use.len();
        let end = Time::try_from(start + requests.len()).context(TOO_LONG)?;
        self.next_use.try_reserve(requests.len()).context(TOO_LONG)?;
        self.last_use.try_reserve(requests.len()).context(TOO_LONG)?;
        self.next_use.resize(end as usize, NEVER);
        for (now, request) in (start as Time..end).zip(requests) {
            if let Some(previous) = self.last_use.insert(request.key, now) {
                self.next_use[previous as usize] = now;
            }
        }
        if sized {
            self.sizes.try_reserve(requests.len()).context(TOO_LONG)?;
            self.sizes.extend(requests.iter().map(|request| request.size));
        }
        Ok(())
    }

    /// The hits after the first `warm_up` requests.
    pub fn hits(&self, capacity: u64, warm_up: u64) -> Tally {
        // An entry is known by the time of its next use, so the first may be hit and the last goes
        // first. One with no next use is dropped at once, as it would be ahead of any other.
        let mut weights_by_next_use = BTreeMap::<Time, u64>::new();
        let mut room = capacity;
        let mut hits = Tally::default();
        for (now, &next_use) in self.next_use.iter().enumerate() {
            let size = self.sizes.get(now).copied().unwrap_or(1);
            let weight = match weights_by_next_use.first_entry() {
                Some(soonest) if *soonest.key() as usize == now => {
                    hits += Tally::one(size);
                    room += soonest.get();
                    soonest.remove()
                }
                _ => weight(size),
            };
            if weight > capacity {
                continue;
            }
            while room < weight {
                room += weights_by_next_use.pop_last().expect("an empty cache has room").1;
            }
            // A hit in the warm-up would not count, so no room is kept for one.
            if next_use != NEVER && u64::from(next_use) >= warm_up {
                weights_by_next_use.insert(next_use, weight);
                room -= weight;
            }
        }
        hits
    }
}

#[cfg(test)]
mod tests {
    use arc_trace::workload::Zipf;

    use super::*;

    fn hits(requests: &[Request], capacity: u64) -> Tally {
        hits_after(0, requests, capacity)
    }

    fn hits_after(warm_up: u64, requests: &[Request], capacity: u64) -> Tally {
        let mut future = Future::default();
        for batch in requests.chunks(5) {
            future.extend(batch, true).unwrap();
        }
        future.hits(capacity, warm_up)
    }

    /// Tries every choice of victim.
    fn most_hits(warm_up: u64, keys: &[u64], resident: &[u64], capacity: usize) -> u64 {
        let Some((key, rest)) = keys.split_first() else { return 0 };
        let then =
            |resident: &[u64]| most_hits(warm_up.saturating_sub(1), rest, resident, capacity);
        if resident.contains(key) {
            return u64::from(warm_up == 0) + then(resident);
        }
        if resident.len() < capacity {
            return then(&[resident, &[*key]].concat());
        }
        let evicting = |victim| {
            let mut resident = resident.to_vec();
            resident[victim] = *key;
            then(&resident)
        };
        (0..capacity).map(evicting).max().unwrap()
    }

    #[test]
    fn no_choice_of_victims_does_better() {
        for seed in 0..100 {
            let keys: Vec<_> = Zipf::new(6, 0.3, seed).take(14).collect();
            let requests: Vec<_> = keys.iter().map(|&key| key.into()).collect();
            for (capacity, warm_up) in (1..=3).flat_map(|capacity| [(capacity, 0), (capacity, 6)]) {
                let best = most_hits(warm_up, &keys, &[], capacity);
                assert_eq!(
                    hits_after(warm_up, &requests, capacity as u64).requests,
                    best,
                    "{keys:?} at {capacity}, after {warm_up}"
                );
            }
        }
    }

    #[test]
    fn a_large_object_evicts_several_and_an_oversized_one_evicts_none() {
        let trace =
            |large| [(1, 4), (2, 5), (3, large), (1, 4), (2, 5)].map(|(k, s)| Request::sized(k, s));
        assert_eq!(hits(&trace(6), 10), Tally { requests: 1, bytes: 4 });
        assert_eq!(hits(&trace(10), 10), Tally::default());
        assert_eq!(hits(&trace(11), 10), Tally { requests: 2, bytes: 9 });
    }
}
