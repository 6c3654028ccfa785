//! Keys, values and callbacks of which one chosen call panics. All state is the thread's own.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::panic::resume_unwind;

/// A kind of users' code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Site {
    Hash,
    Eq,
    Clone,
    Drop,
    Weigher,
    ExpireAfter,
    Clock,
    InsertListener,
    RemovalListener,
    Loader,
    Spawner,
    Closure,
}

pub const SITES: usize = Site::Closure as usize + 1;

thread_local! {
    static CALLS_LEFT: Cell<Option<usize>> = const { Cell::new(None) };
    static BLOWN: Cell<Option<Site>> = const { Cell::new(None) };
    static SERIAL: Cell<u64> = const { Cell::new(0) };
    /// The id of each token, by its serial number.
    static ALIVE: RefCell<BTreeMap<u64, u64>> = const { RefCell::new(BTreeMap::new()) };
}

/// Lets `calls` calls pass, and has the next one panic.
pub fn arm(calls: usize) {
    CALLS_LEFT.set(Some(calls));
    BLOWN.set(None);
    SERIAL.set(0);
    ALIVE.take();
}

pub fn blown() -> Option<Site> {
    BLOWN.get()
}

/// Counts a call. The panic's payload is the site, and it skips the hook, so it prints nothing.
pub fn trip(site: Site) {
    let Some(left) = CALLS_LEFT.get() else { return };
    CALLS_LEFT.set(left.checked_sub(1));
    if left == 0 {
        BLOWN.set(Some(site));
        resume_unwind(Box::new(site));
    }
}

/// The ids of the tokens that have not been dropped.
pub fn alive() -> Vec<u64> {
    ALIVE.with_borrow(|alive| alive.values().copied().collect())
}

/// A key or a value. Clones have its id.
#[derive(Debug)]
pub struct Token {
    pub id: u64,
    serial: u64,
}

impl Token {
    pub fn key(id: u64) -> Self {
        let serial = SERIAL.replace(SERIAL.get() + 1);
        ALIVE.with_borrow_mut(|alive| alive.insert(serial, id));
        Self { id, serial }
    }

    /// A value like no other, whose id is a million or more.
    pub fn value() -> Self {
        Self::key(1_000_000 + SERIAL.get())
    }
}

impl Hash for Token {
    fn hash<H: Hasher>(&self, state: &mut H) {
        trip(Site::Hash);
        // Pairs of keys collide, so that `Eq` also meets keys that differ.
        (self.id / 2).hash(state);
    }
}

impl PartialEq for Token {
    fn eq(&self, other: &Self) -> bool {
        trip(Site::Eq);
        self.id == other.id
    }
}

impl Eq for Token {}

impl Clone for Token {
    fn clone(&self) -> Self {
        trip(Site::Clone);
        Self::key(self.id)
    }
}

impl Drop for Token {
    fn drop(&mut self) {
        let id = ALIVE.with_borrow_mut(|alive| alive.remove(&self.serial));
        assert_eq!(id, Some(self.id), "a token was dropped twice");
        trip(Site::Drop);
    }
}
