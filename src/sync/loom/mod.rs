//! Loom's primitives, in the shapes of the ones that ship.

mod atomic;

use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::Relaxed;

pub(crate) use loom::cell::UnsafeCell;
use loom::sync::atomic::AtomicBool as Flag;
pub(crate) use loom::thread::yield_now;

pub(crate) use self::atomic::{
    AtomicBool, AtomicPtr, AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize, fence,
};

/// Loom's own `try_lock` may never answer "busy", so `held` answers for it.
#[derive(Default)]
pub(crate) struct Mutex<T> {
    held: Flag,
    inner: loom::sync::Mutex<T>,
}

pub(crate) struct MutexGuard<'a, T> {
    held: &'a Flag,
    /// Empty only while a [`Condvar`] has it.
    inner: Option<loom::sync::MutexGuard<'a, T>>,
}

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self { held: Flag::new(false), inner: loom::sync::Mutex::new(value) }
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        let inner = self.inner.lock().ok();
        self.held.swap(true, Relaxed);
        MutexGuard { held: &self.held, inner }
    }

    pub(crate) fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        // A read-modify-write sees the latest value, and `Relaxed` lends the models no ordering.
        (!self.held.fetch_or(false, Relaxed)).then(|| self.lock())
    }
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.inner.as_ref().unwrap()
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        self.inner.as_mut().unwrap()
    }
}

impl<T> Drop for MutexGuard<'_, T> {
    fn drop(&mut self) {
        self.held.swap(false, Relaxed);
    }
}

#[derive(Default)]
pub(crate) struct Condvar(loom::sync::Condvar);

impl Condvar {
    pub(crate) fn wait<T>(&self, guard: &mut MutexGuard<'_, T>) {
        guard.inner = self.0.wait(guard.inner.take().unwrap()).ok();
    }

    pub(crate) fn notify_one(&self) {
        self.0.notify_one();
    }
}

#[derive(Default)]
pub(crate) struct Canary(UnsafeCell<bool>);

impl Canary {
    pub(crate) fn check(&self) {
        self.0.with(|_| ());
    }
}

impl Drop for Canary {
    fn drop(&mut self) {
        self.0.with_mut(|_| ());
    }
}

macro_rules! global {
    (static $name:ident: $ty:ty = $init:expr;) => {
        loom::lazy_static!(static ref $name: $ty = $init;);
    };
}

macro_rules! local {
    (static $name:ident: $ty:ty = $init:expr;) => {
        loom::thread_local!(static $name: $ty = $init);
    };
}

pub(crate) use {global, local};
