//! Running threads, and failing rather than hanging.

use std::panic::resume_unwind;
use std::sync::Barrier;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

/// Far longer than any test needs, even on a busy machine.
pub const HANG: Duration = Duration::from_secs(120);

/// Runs `test` on a thread of its own, and panics if it does not end.
pub fn hang_guard<R: Send + 'static>(test: impl FnOnce() -> R + Send + 'static) -> R {
    let (running, ended) = mpsc::channel::<()>();
    let thread = thread::spawn(move || {
        let _running = running;
        test()
    });
    assert_ne!(ended.recv_timeout(HANG), Err(RecvTimeoutError::Timeout), "the test hung");
    thread.join().unwrap_or_else(|panic| resume_unwind(panic))
}

/// Waits for something that another thread is to bring about.
pub fn wait_until(what: &str, mut done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !done() {
        assert!(start.elapsed() < HANG, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(1));
    }
}

/// Starts `count` threads together, gives each its number, and returns their results in order.
pub fn on_threads<R: Send>(count: u64, work: impl Fn(u64) -> R + Sync) -> Vec<R> {
    let start = Barrier::new(count as usize);
    let run = |number| {
        start.wait();
        work(number)
    };
    thread::scope(|scope| {
        let threads: Vec<_> = (0..count).map(|number| scope.spawn(move || run(number))).collect();
        let results = threads.into_iter().map(|thread| thread.join());
        results.map(|result| result.unwrap_or_else(|panic| resume_unwind(panic))).collect()
    })
}
