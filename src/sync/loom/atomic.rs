//! Loom's atomics, made to check three things that they otherwise would not.
//!
//! - **More schedules.** Loom reorders a store only with the latest access to the same atomic. A
//!   lock holder loads nearly every word before it stores to it, which would hide each race with
//!   an earlier reader. So loads leave a [`Point`] behind, and stores visit other threads' points.
//! - **Use after free.** Dropping an atomic counts as a plain write to it, so it fails if any
//!   access is not ordered before. Tables, directories, chunks and records all consist of atomics.
//! - **Leaks.** For the same reason, one that is never dropped fails the model.

use std::ops::Deref;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};

use loom::alloc::Track;
use loom::sync::atomic;
use loom::thread::{self, ThreadId};

/// Loom tries two threads' visits to a point in both orders. A visit synchronises nothing.
#[derive(Debug, Default)]
struct Point(loom::sync::Condvar);

impl Point {
    fn visit(&self) {
        self.0.notify_one();
    }
}

/// Which of two fences comes first matters, but loom does not try both orders by itself.
pub(crate) fn fence(order: Ordering) {
    loom::lazy_static!(static ref FENCES: Point = Point::default(););
    FENCES.visit();
    atomic::fence(order);
}

/// The threads that have loaded an atomic since it was last written.
///
/// A visit may switch threads, so the mutex, which loom knows nothing of, is never held over one.
#[derive(Debug, Default)]
struct Loaders(Mutex<Vec<(ThreadId, Arc<Point>)>>);

impl Loaders {
    fn before_load(&self) {
        let me = thread::current().id();
        let point = Arc::<Point>::default();
        point.visit();
        let mut loaders = self.0.lock().unwrap();
        loaders.retain(|&(thread, _)| thread != me);
        loaders.push((me, point));
    }

    fn before_write(&self) {
        let me = thread::current().id();
        let loaders = std::mem::take(&mut *self.0.lock().unwrap());
        loaders.iter().filter(|&&(thread, _)| thread != me).for_each(|(_, point)| point.visit());
    }
}

macro_rules! atomics {
    ($($name:ident $(<$param:ident>)?: $value:ty, $on_drop:expr;)*) => {$(
        #[derive(Debug)]
        pub(crate) struct $name$(<$param>)? {
            inner: atomic::$name$(<$param>)?,
            loaders: Loaders,
            _leak_check: Track<()>,
        }

        impl$(<$param>)? $name$(<$param>)? {
            #[track_caller]
            pub(crate) fn new(value: $value) -> Self {
                let inner = atomic::$name::new(value);
                Self { inner, loaders: Loaders::default(), _leak_check: Track::new(()) }
            }

            #[track_caller]
            pub(crate) fn load(&self, order: Ordering) -> $value {
                self.loaders.before_load();
                self.inner.load(order)
            }

            /// Spelled out so that it counts as a load when `f` declines.
            #[allow(dead_code, reason = "not every width is updated in this way")]
            pub(crate) fn fetch_update(
                &self,
                set: Ordering,
                fetch: Ordering,
                mut f: impl FnMut($value) -> Option<$value>,
            ) -> Result<$value, $value> {
                let mut seen = self.load(fetch);
                loop {
                    match self.compare_exchange(seen, f(seen).ok_or(seen)?, set, fetch) {
                        Err(newer) => seen = newer,
                        done => return done,
                    }
                }
            }
        }

        /// Every other method writes.
        impl$(<$param>)? Deref for $name$(<$param>)? {
            type Target = atomic::$name$(<$param>)?;

            fn deref(&self) -> &Self::Target {
                self.loaders.before_write();
                &self.inner
            }
        }

        impl$(<$param>)? Drop for $name$(<$param>)? {
            fn drop(&mut self) {
                let on_drop: fn(&mut atomic::$name$(<$param>)?) = $on_drop;
                if !thread::panicking() {
                    on_drop(&mut self.inner);
                }
            }
        }
    )*};
}

atomics! {
    // Loom has no `with_mut` for this one.
    AtomicBool: bool, |_| ();
    AtomicPtr<T>: *mut T, |atomic| atomic.with_mut(|_| ());
    AtomicU8: u8, |atomic| atomic.with_mut(|_| ());
    AtomicU16: u16, |atomic| atomic.with_mut(|_| ());
    AtomicU32: u32, |atomic| atomic.with_mut(|_| ());
    AtomicU64: u64, |atomic| atomic.with_mut(|_| ());
    AtomicUsize: usize, |atomic| atomic.with_mut(|_| ());
}

macro_rules! defaults {
    ($($name:ident),*) => {$(
        impl Default for $name {
            fn default() -> Self {
                Self::new(Default::default())
            }
        }
    )*};
}

defaults!(AtomicBool, AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize);
