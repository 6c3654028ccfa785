//! Runs a future on the calling thread, so that threads can share the tasks' implementation.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use crate::sync::{Condvar, Mutex};

#[derive(Default)]
struct Signal {
    woken: Mutex<bool>,
    condvar: Condvar,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        *self.woken.lock() = true;
        self.condvar.notify_one();
    }
}

impl Signal {
    fn wait(&self) {
        let mut woken = self.woken.lock();
        while !std::mem::take(&mut *woken) {
            self.condvar.wait(&mut woken);
        }
    }
}

#[inline]
pub(super) fn block_on<F: Future>(future: F) -> F::Output {
    let mut future = pin!(future);
    // Most loads never wait, and so need no waker.
    let mut signal: Option<(Arc<Signal>, Waker)> = None;
    loop {
        let waker = signal.as_ref().map_or(Waker::noop(), |(_, waker)| waker);
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(waker)) {
            return output;
        }
        match &signal {
            Some((signal, _)) => signal.wait(),
            None => {
                let new = Arc::<Signal>::default();
                signal = Some((Arc::clone(&new), new.into()));
            }
        }
    }
}
