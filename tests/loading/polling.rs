//! Driving futures by hand, so that a test decides who gets how far.

use std::pin::Pin;
use std::task::{Context, Poll, Waker};

pub fn poll<F: Future>(future: &mut Pin<Box<F>>) -> Poll<F::Output> {
    future.as_mut().poll(&mut Context::from_waker(Waker::noop()))
}

/// Polls `future` once, which must leave it waiting.
#[track_caller]
pub fn start<F: Future>(future: F) -> Pin<Box<F>> {
    let mut future = Box::pin(future);
    assert!(poll(&mut future).is_pending(), "the future did not wait");
    future
}

/// Polls `future` once, which must end it.
#[track_caller]
pub fn finish<F: Future>(future: F) -> F::Output {
    match poll(&mut Box::pin(future)) {
        Poll::Ready(output) => output,
        Poll::Pending => panic!("the future is still waiting"),
    }
}

/// Gives `value` on the second poll.
pub async fn slowly<T>(value: T) -> T {
    tokio::task::yield_now().await;
    value
}
