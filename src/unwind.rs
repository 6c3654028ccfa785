//! Finishing a batch of users' callbacks when one of them panics.

use std::any::Any;
use std::panic::{self, AssertUnwindSafe};
use std::task::Waker;

/// Holds the first panic of a batch until the rest of the batch has run.
#[derive(Default)]
pub(crate) struct FirstPanic(Option<Box<dyn Any + Send>>);

impl FirstPanic {
    #[inline]
    pub(crate) fn catch(&mut self, f: impl FnOnce()) {
        if let Err(payload) = panic::catch_unwind(AssertUnwindSafe(f)) {
            self.0.get_or_insert(payload);
        }
    }

    /// Drops the halves apart: two panics within one drop would abort the process.
    #[inline]
    pub(crate) fn drop_pair<K, V>(&mut self, (key, value): (K, V)) {
        self.catch(|| drop(key));
        self.catch(|| drop(value));
    }

    /// Passes the panic on, unless an earlier one is already on its way to the caller.
    #[inline]
    pub(crate) fn resume(self) {
        if let Some(payload) = self.0 {
            resume(payload);
        }
    }
}

/// Drops what has `left` a locked table, and wakes those who waited for it, even if one of them
/// panics or the caller is unwinding already. No lock may be held.
pub(crate) fn drop_and_wake(left: impl Sized, wakers: impl IntoIterator<Item = Waker>) {
    let mut panics = FirstPanic::default();
    panics.catch(|| drop(left));
    wakers.into_iter().for_each(|waker| panics.catch(|| waker.wake()));
    panics.resume();
}

#[cold]
fn resume(payload: Box<dyn Any + Send>) {
    if !std::thread::panicking() {
        panic::resume_unwind(payload);
    }
}
