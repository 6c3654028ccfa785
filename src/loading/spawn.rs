//! The work that a loading cache hands to its spawner.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use crate::park::block_on;

pub(super) type Spawner = Box<dyn Fn(Refresh) + Send + Sync>;

/// A reload of one key or of a batch, as handed to a [spawner](crate::LoadingBuilder::spawner).
/// With [`detach_loads`](crate::LoadingBuilder::detach_loads), it may be the load of missing keys.
///
/// Await it on a runtime, or [`run`](Self::run) it on a thread. Dropping it counts as a failed
/// refresh, so an overloaded spawner may drop it: the refresh is tried again after the
/// [backoff](crate::LoadingBuilder::refresh_backoff). Until it is run or dropped, it keeps the cache
/// alive.
#[must_use = "the value is not refreshed unless this is run or awaited"]
pub struct Refresh(Pin<Box<dyn Future<Output = ()> + Send>>);

impl Refresh {
    pub(super) fn new(reload: impl Future<Output = ()> + Send + 'static) -> Self {
        Self(Box::pin(reload))
    }

    /// Does the reload on this thread.
    pub fn run(self) {
        block_on(self);
    }
}

impl Future for Refresh {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        self.0.as_mut().poll(cx)
    }
}

impl fmt::Debug for Refresh {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Refresh").finish_non_exhaustive()
    }
}
