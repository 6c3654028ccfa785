//! Widening races. With few cores, threads seldom meet inside a call unless they are made to.

use std::cell::RefCell;
use std::thread;

use crate::common::Rng;

thread_local! {
    static RNG: RefCell<Rng> = RefCell::new(Rng::new(0));
}

/// Now and then, lets other threads run. Call it from code that the cache calls back.
pub fn dawdle() {
    if RNG.try_with(|rng| rng.borrow_mut().below(32)) == Ok(0) {
        thread::yield_now();
    }
}
