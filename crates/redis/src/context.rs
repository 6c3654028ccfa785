//! What the connections know of the cache that they serve.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crate::event::Event;
use crate::trust::Trust;

/// What the local cache has to drop. Loads of those keys that are under way are not stored either.
pub(crate) enum Invalidation<'a> {
    Key(&'a [u8]),
    #[cfg(feature = "cluster")]
    Matching(&'a dyn Fn(&[u8]) -> bool),
    All,
}

pub(crate) type OnEvent = Box<dyn Fn(Event<'_>) + Send + Sync>;
type Invalidate = Box<dyn Fn(Invalidation<'_>) + Send + Sync>;

pub(crate) struct Context {
    pub(crate) timeout: Duration,
    pub(crate) trust: Arc<Trust>,
    /// Set last, as the cache is built around the connections. Until then there is nothing to drop.
    invalidate: OnceLock<Invalidate>,
    on_event: OnEvent,
}

impl Context {
    pub(crate) fn new(timeout: Duration, on_event: OnEvent) -> Self {
        Self {
            timeout,
            trust: Arc::new(Trust::new(timeout)),
            invalidate: OnceLock::new(),
            on_event,
        }
    }

    pub(crate) fn attach(&self, invalidate: impl Fn(Invalidation<'_>) + Send + Sync + 'static) {
        self.invalidate.get_or_init(|| Box::new(invalidate));
    }

    pub(crate) fn invalidate(&self, what: Invalidation<'_>) {
        if let Some(invalidate) = self.invalidate.get() {
            contain_panic(|| invalidate(what));
        }
    }

    pub(crate) fn report(&self, event: Event<'_>) {
        contain_panic(|| (self.on_event)(event));
    }
}

/// Runs users' code, such as a removal listener, on a task that must go on whatever that does. The
/// panic hook has reported a panic by the time it is caught.
fn contain_panic(f: impl FnOnce()) {
    let _ = catch_unwind(AssertUnwindSafe(f));
}
