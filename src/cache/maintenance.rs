//! A thread that tidies a cache which nobody is calling.

use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{fmt, io};

use super::ShardedArc;
use super::threads::Stop;

/// Keeps a maintenance thread running. Dropping it stops the thread and waits for it.
#[must_use = "the thread stops when this is dropped; call `detach` to leave it running"]
pub struct Maintenance {
    running: Option<(Arc<Stop>, JoinHandle<()>)>,
}

impl Maintenance {
    /// Leaves the thread running until the cache is dropped.
    pub fn detach(mut self) {
        self.running = None;
    }

    /// Whether the thread has ended, as it does once the cache is dropped.
    pub fn is_finished(&self) -> bool {
        self.running.as_ref().is_none_or(|(_, thread)| thread.is_finished())
    }
}

impl fmt::Debug for Maintenance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Maintenance").field("is_finished", &self.is_finished()).finish()
    }
}

impl Drop for Maintenance {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            stop();
            // A listener or a value may drop this on the thread itself.
            if thread.thread().id() != thread::current().id() {
                let _ = thread.join();
            }
        }
    }
}

impl<K, V, S> ShardedArc<K, V, S>
where
    Self: Send + Sync + 'static,
{
    /// Starts a thread that calls [`run_pending_tasks`](Self::run_pending_tasks) every `interval`
    /// (a millisecond at least), so that expired values are dropped even if nobody writes.
    ///
    /// The thread does not keep the cache alive. It ends when the cache or the handle is dropped,
    /// and keeps running if a listener panics.
    ///
    /// ```
    /// use sharded_arc::ShardedArc;
    /// use std::{sync::Arc, time::Duration};
    ///
    /// let cache = ShardedArc::<u64, String>::builder(1_000).time_to_live(Duration::from_secs(60));
    /// let cache = Arc::new(cache.build());
    /// cache.spawn_maintenance(Duration::from_secs(1))?.detach();
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    /// If the operating system will not start a thread.
    pub fn spawn_maintenance(self: &Arc<Self>, interval: Duration) -> io::Result<Maintenance> {
        let interval = interval.max(Duration::from_millis(1));
        let (sender, stopped) = mpsc::channel();
        let stop: Arc<Stop> = Arc::new(move || _ = sender.send(()));
        let (cache, registered) = (Arc::downgrade(self), Arc::clone(&stop));
        let thread = thread::Builder::new().name("sharded-arc".to_owned()).spawn(move || {
            // Keeps the cache's way of stopping this thread open after the handle is detached.
            let _registered = registered;
            while stopped.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
                let Some(cache) = cache.upgrade() else { return };
                // The panic hook has reported it, and there is no caller to pass it to.
                let _ = panic::catch_unwind(AssertUnwindSafe(|| cache.run_pending_tasks()));
            }
        })?;
        let mut threads = self.maintenance.0.lock();
        threads.retain(|stop| stop.strong_count() > 0);
        threads.push(Arc::downgrade(&stop));
        Ok(Maintenance { running: Some((stop, thread)) })
    }
}
