//! The bound on staleness: until when the cache may be read.
//!
//! Redis answers a heartbeat after every invalidation that it sent before. So once the answer is
//! here, the cache holds nothing that had changed when the heartbeat was *sent*, and that vouches
//! for the cache for a fixed time from then. Each read checks the clock itself, so the bound does
//! not depend on any other task getting to run.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use sharded_arc::{BootClock, Clock};
use tokio::sync::watch;
use tokio::time::timeout;

use crate::error::Error;

/// The time between heartbeats.
pub(crate) const HEARTBEAT: Duration = Duration::from_secs(1);

/// Nanoseconds on a clock that goes on while the machine is suspended.
#[derive(Clone, Copy)]
pub(crate) struct Moment(u64);

pub(crate) struct Trust {
    /// The earliest of `deadlines`, for hits. Reading it shows what was dropped before it was set.
    until: AtomicU64,
    /// When each voucher runs out.
    deadlines: watch::Sender<HashMap<u64, u64>>,
    vouchers: AtomicU64,
    bound: Duration,
}

/// One link's word for the values that were read through it.
pub(crate) struct Voucher {
    trust: Arc<Trust>,
    id: u64,
}

impl Moment {
    #[inline]
    pub(crate) fn now() -> Self {
        Self(nanos(BootClock.now()))
    }
}

impl Trust {
    pub(crate) fn new(timeout: Duration) -> Self {
        Self {
            until: AtomicU64::new(u64::MAX),
            deadlines: watch::Sender::default(),
            vouchers: AtomicU64::new(0),
            bound: timeout.saturating_add(HEARTBEAT),
        }
    }

    /// A voucher that counts from its first renewal.
    pub(crate) fn voucher(self: &Arc<Self>) -> Voucher {
        Voucher { trust: Arc::clone(self), id: self.vouchers.fetch_add(1, Relaxed) }
    }

    #[inline]
    pub(crate) fn is_current(&self) -> bool {
        Moment::now().0 < self.until.load(Acquire)
    }

    /// Waits until each overdue heartbeat has been answered, or its session's values are gone.
    pub(crate) async fn restored(&self) -> Result<(), Error> {
        let mut deadlines = self.deadlines.subscribe();
        let restored = deadlines.wait_for(|_| self.is_current());
        timeout(self.bound, restored).await.map(drop).map_err(|_| Error::TimedOut)
    }

    fn update(&self, change: impl FnOnce(&mut HashMap<u64, u64>)) {
        self.deadlines.send_modify(|deadlines| {
            change(deadlines);
            self.until.store(deadlines.values().copied().min().unwrap_or(u64::MAX), Release);
        });
    }
}

impl Voucher {
    /// Records that a heartbeat which was sent at `sent` has been answered.
    pub(crate) fn renew(&self, sent: Moment) {
        let deadline = sent.0.saturating_add(nanos(self.trust.bound));
        self.trust.update(|deadlines| _ = deadlines.insert(self.id, deadline));
    }

    /// Records that none of the session's values is left.
    pub(crate) fn cancel(&self) {
        self.trust.update(|deadlines| _ = deadlines.remove(&self.id));
    }
}

#[inline]
fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}
