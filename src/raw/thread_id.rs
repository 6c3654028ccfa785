//! Small numbers for threads. No two hold the same one at once, and an ended thread's is reused.

use std::cell::{Cell, OnceCell};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use crate::sync::{Mutex, global, local};

const NONE: usize = usize::MAX;

/// Its lock also orders all that one holder of a number did before all that the next one does.
#[derive(Default)]
struct Pool {
    issued: usize,
    returned: BinaryHeap<Reverse<usize>>,
}

global! { static POOL: Arc<Mutex<Pool>> = Arc::default(); }
// The number is kept apart from its lease because a thread-local without a destructor is read
// with a single instruction.
local! { static CURRENT: Cell<usize> = Cell::new(NONE); }
local! { static LEASE: OnceCell<Lease> = OnceCell::new(); }

struct Lease {
    id: usize,
    pool: Arc<Mutex<Pool>>,
}

impl Lease {
    fn acquire() -> Self {
        let mut pool = POOL.lock();
        let id = match pool.returned.pop() {
            Some(Reverse(id)) => id,
            None => {
                pool.issued += 1;
                pool.issued - 1
            }
        };
        Self { id, pool: Arc::clone(&POOL) }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let _ = CURRENT.try_with(|current| current.set(NONE));
        self.pool.lock().returned.push(Reverse(self.id));
    }
}

/// This thread's number, or `usize::MAX` while it has none.
#[inline(always)]
pub(super) fn current() -> usize {
    CURRENT.try_with(Cell::get).unwrap_or(NONE)
}

/// Calls `f` with a number that is this thread's alone until `f` returns.
pub(super) fn with<R>(f: impl FnOnce(usize) -> R) -> R {
    match LEASE.try_with(|lease| lease.get_or_init(Lease::acquire).id) {
        Ok(id) => {
            let _ = CURRENT.try_with(|current| current.set(id));
            f(id)
        }
        // The thread is ending and has given its number back, so it borrows one for the call.
        Err(_) => {
            let lease = Lease::acquire();
            f(lease.id)
        }
    }
}

/// A value that differs between any two running threads, even in their destructors.
#[inline]
pub(crate) fn thread_token() -> Option<usize> {
    CURRENT.try_with(|current| std::ptr::from_ref(current).addr()).ok()
}
