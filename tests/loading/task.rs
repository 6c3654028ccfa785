//! A future that is polled only when it has been woken, so that a lost wake fails a test.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};

#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
    }
}

pub struct Task<'a, T> {
    future: Pin<Box<dyn Future<Output = T> + 'a>>,
    woken: Arc<Woken>,
}

impl<'a, T> Task<'a, T> {
    /// Counts as woken, as it has not been polled yet.
    pub fn new(future: impl Future<Output = T> + 'a) -> Self {
        Self { future: Box::pin(future), woken: Arc::new(Woken(true.into())) }
    }

    /// Polls `future` once, which must leave it waiting.
    #[track_caller]
    pub fn start(future: impl Future<Output = T> + 'a) -> Self {
        let mut task = Self::new(future);
        assert!(task.step().is_pending(), "the future did not wait");
        task
    }

    pub fn is_woken(&self) -> bool {
        self.woken.0.load(SeqCst)
    }

    #[track_caller]
    pub fn step(&mut self) -> Poll<T> {
        assert!(self.woken.0.swap(false, SeqCst), "the task was not woken");
        self.future.as_mut().poll(&mut Context::from_waker(&Waker::from(self.woken.clone())))
    }

    #[track_caller]
    pub fn finish(mut self) -> T {
        loop {
            if let Poll::Ready(output) = self.step() {
                return output;
            }
        }
    }
}
