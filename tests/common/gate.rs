//! Stalling a thread at a chosen point.

use std::hash::{Hash, Hasher};
use std::sync::{Arc, Condvar, Mutex};

use super::HANG;

/// Holds every thread that calls [`pass`](Self::pass) until it is opened. Clones are the same gate.
#[derive(Clone, Debug, Default)]
pub struct Gate(Arc<(Mutex<State>, Condvar)>);

#[derive(Debug, Default)]
struct State {
    arrivals: usize,
    open: bool,
}

impl Gate {
    /// A closed gate.
    pub fn new() -> Self {
        Self::default()
    }

    /// Waits for the gate to open. Panics if that takes so long that the test must have hung.
    pub fn pass(&self) {
        self.change(|state| state.arrivals += 1);
        self.wait("the gate was never opened", |state| state.open);
    }

    /// Waits until `pass` has been called `count` times in all.
    pub fn wait_for_arrivals(&self, count: usize) {
        self.wait("too few threads came to the gate", |state| state.arrivals >= count);
    }

    /// Lets every thread through, from now on.
    pub fn open(&self) {
        self.change(|state| state.open = true);
    }

    fn change(&self, f: impl FnOnce(&mut State)) {
        let (state, changed) = &*self.0;
        f(&mut state.lock().unwrap());
        changed.notify_all();
    }

    fn wait(&self, complaint: &str, done: impl Fn(&State) -> bool) {
        let (state, changed) = &*self.0;
        let waited = changed.wait_timeout_while(state.lock().unwrap(), HANG, |state| !done(state));
        let timed_out = waited.unwrap().1.timed_out();
        assert!(!timed_out, "{complaint}");
    }
}

/// A key whose `Eq` may wait at a gate. Inserting a gated key that is already present stalls the
/// inserting thread while it holds the shard's lock.
#[derive(Clone, Debug)]
pub struct GatedKey {
    pub id: u64,
    gate: Option<Gate>,
}

impl GatedKey {
    pub fn plain(id: u64) -> Self {
        Self { id, gate: None }
    }

    pub fn gated(id: u64, gate: &Gate) -> Self {
        Self { id, gate: Some(gate.clone()) }
    }
}

impl PartialEq for GatedKey {
    fn eq(&self, other: &Self) -> bool {
        self.gate.iter().chain(&other.gate).for_each(Gate::pass);
        self.id == other.id
    }
}

impl Eq for GatedKey {}

impl Hash for GatedKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id.hash(state);
    }
}

/// A value whose `Clone` waits at a gate.
#[derive(Debug)]
pub struct GatedValue<T>(pub T, pub Gate);

impl<T: Clone> Clone for GatedValue<T> {
    fn clone(&self) -> Self {
        self.1.pass();
        Self(self.0.clone(), self.1.clone())
    }
}
