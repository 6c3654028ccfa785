//! What must add up. Each check panics if it does not.

use crate::tally::Count;
use crate::workload::{Cache, weight_of};

/// The second half of a run may peak higher than the first by this fraction, as what the cache
/// holds is a matter of chance.
const HEAP_TOLERANCE: isize = 10;
/// Room for what the process sets up on first use and keeps, such as `parking_lot`'s table.
const PROCESS_BYTES: isize = 64 << 10;

/// Weighs the entries themselves, not trusting the cache's own sum. Nobody may be writing.
pub fn entries_fit(cache: &Cache) {
    let (weight, capacity) = (cache.keys().map(weight_of).sum::<u64>(), cache.capacity());
    assert!(weight <= capacity, "the entries weigh {weight}, over the capacity of {capacity}");
}

/// No other thread may be using the cache.
pub fn listeners_heard_everything(cache: &Cache) {
    let stats = cache.stats();
    let (arrivals, departures) = (Count::Arrivals.total(), Count::Departures.total());
    assert_eq!(arrivals, stats.inserts, "insert listener calls against values stored");
    assert_eq!(departures + cache.len() as u64, arrivals, "values gone or present against stored");
    assert_eq!(Count::Evictions.total(), stats.evictions, "evictions heard against counted");
    assert_eq!(Count::Expirations.total(), stats.expirations, "expirations heard against counted");
}

pub fn every_feature_was_at_work(cache: &Cache) {
    let stats = cache.stats();
    for (name, count) in [
        ("hits", stats.hits),
        ("evictions", stats.evictions),
        ("expirations", stats.expirations),
        ("refusals", stats.refusals),
        ("failed loads", stats.load_failures),
        ("refreshes", Count::Refreshes.total()),
    ] {
        assert_ne!(count, 0, "there were no {name}");
    }
}

/// `samples` are the bytes in use at the same point of each cycle.
pub fn heap_is_flat(samples: &[isize]) {
    let (early, late) = samples.split_at(samples.len() / 2);
    let [early, late] = [early, late].map(|half| *half.iter().max().expect("there are samples"));
    println!("heap: at most {early} bytes in the first half, and {late} in the second");
    assert!(late <= early + early / HEAP_TOLERANCE, "the heap grew");
}

/// For when the cache has been dropped, with the bytes that are in use beyond those before it.
pub fn nothing_is_left(bytes: isize) {
    let (created, dropped) = (Count::Creations.total(), Count::Drops.total());
    println!("values: {created} created and {dropped} dropped; {bytes} bytes outlive the cache");
    assert_eq!(created, dropped, "values created against dropped");
    assert!(bytes <= PROCESS_BYTES, "memory outlives the cache");
}
