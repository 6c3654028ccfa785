//! Running some threads for as long as others take.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;

use crate::common::{Rng, on_threads};

/// Runs `drive` once on each of `drivers` threads, and `watch` again and again on two more until
/// those are done.
pub fn race(drivers: u64, drive: impl Fn(u64, &mut Rng) + Sync, watch: impl Fn(&mut Rng) + Sync) {
    /// Counts a driver out even if it panics.
    struct Driving<'a>(&'a AtomicU64);

    impl Drop for Driving<'_> {
        fn drop(&mut self) {
            self.0.fetch_sub(1, SeqCst);
        }
    }

    let driving = AtomicU64::new(drivers);
    on_threads(drivers + 2, |number| {
        let mut rng = Rng::new(number);
        if number < drivers {
            let _driving = Driving(&driving);
            return drive(number, &mut rng);
        }
        loop {
            (0..32).for_each(|_| watch(&mut rng));
            if driving.load(SeqCst) == 0 {
                return;
            }
            thread::yield_now();
        }
    });
}
