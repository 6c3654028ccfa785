//! Whether a compute that is nested in another's closure may wait for its turn.
//!
//! It may, unless that would close a circle of closures that wait for each other. Each thread knows
//! the computes that it is inside. A nested compute that has to wait notes, for the whole process,
//! that their keys now wait for its own. Computes that are not nested, or need not wait, note nothing.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use crate::raw::KeyHash;
use crate::sync::{Mutex, global, local};

/// Stands for one key of one cache. If two keys share a name, a compute skips a wait that was safe.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct KeyName {
    pub(super) cache: usize,
    pub(super) hash: KeyHash,
    pub(super) fingerprint: u64,
}

/// A compute whose closure is running on this thread.
#[derive(Clone, Copy)]
pub(super) struct Frame {
    pub(super) key: KeyName,
    pub(super) blocks: bool,
}

local! { static FRAMES: RefCell<Vec<Frame>> = RefCell::new(Vec::new()); }

/// For each key, those that its closures wait for, and how many times over.
type Waits = BTreeMap<KeyName, BTreeMap<KeyName, usize>>;

global! { static WAITS: Mutex<Waits> = Mutex::default(); }

/// Runs `f` as a part of a compute.
pub(super) fn within<R>(frame: Frame, f: impl FnOnce() -> R) -> R {
    struct Pop;

    impl Drop for Pop {
        fn drop(&mut self) {
            let _ = FRAMES.try_with(|frames| frames.borrow_mut().pop());
        }
    }

    let _ = FRAMES.try_with(|frames| frames.borrow_mut().push(frame));
    let _pop = Pop;
    f()
}

/// Whether this thread is inside a compute. A thread that is ending cannot tell, and assumes so.
pub(super) fn is_nested() -> bool {
    FRAMES.try_with(|frames| !frames.borrow().is_empty()).unwrap_or(true)
}

/// The note of one nested compute's wait. Dropping it takes the note back.
pub(super) struct NestedWait {
    outer: Vec<KeyName>,
    wanted: KeyName,
}

// The functions on `Waits` are inline so that only programs that compute compile its maps.
impl NestedWait {
    /// `None` if the compute `inner` must not wait.
    #[inline]
    pub(super) fn begin(inner: Frame) -> Option<Self> {
        let frames = FRAMES.try_with(|frames| frames.borrow().clone()).ok()?;
        // A task waits without limit, and this one blocks a thread that the holder may need.
        if !inner.blocks && frames.iter().any(|frame| frame.blocks) {
            return None;
        }
        let outer: Vec<_> = frames.iter().map(|frame| frame.key).collect();
        let mut waits = WAITS.lock();
        if leads_to(&waits, inner.key, &outer) {
            return None;
        }
        for &key in &outer {
            *waits.entry(key).or_default().entry(inner.key).or_default() += 1;
        }
        Some(Self { outer, wanted: inner.key })
    }
}

impl Drop for NestedWait {
    #[inline]
    fn drop(&mut self) {
        let mut waits = WAITS.lock();
        for key in &self.outer {
            let wanted = waits.get_mut(key).expect("the wait was noted");
            let count = wanted.remove(&self.wanted).expect("the wait was noted");
            if count > 1 {
                wanted.insert(self.wanted, count - 1);
            } else if wanted.is_empty() {
                waits.remove(key);
            }
        }
    }
}

/// Whether `start` is one of `ends`, or waits for one by way of any others.
#[inline]
fn leads_to(waits: &Waits, start: KeyName, ends: &[KeyName]) -> bool {
    let (mut seen, mut next) = (BTreeSet::new(), vec![start]);
    while let Some(key) = next.pop() {
        if ends.contains(&key) {
            return true;
        }
        if seen.insert(key) {
            next.extend(waits.get(&key).into_iter().flat_map(BTreeMap::keys));
        }
    }
    false
}
