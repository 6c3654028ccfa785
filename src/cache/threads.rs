//! A cache's hold on its maintenance threads.

use std::panic::RefUnwindSafe;
use std::sync::Weak;

use crate::sync::Mutex;

/// Tells one thread to stop. It hides a channel, which programs with no such thread need not compile.
pub(super) type Stop = dyn Fn() + Send + Sync + RefUnwindSafe;

/// The means to stop each of a cache's threads, used when the cache is dropped.
#[derive(Default)]
pub(super) struct Threads(pub(super) Mutex<Vec<Weak<Stop>>>);

impl Drop for Threads {
    fn drop(&mut self) {
        for stop in self.0.lock().iter().filter_map(Weak::upgrade) {
            stop();
        }
    }
}
