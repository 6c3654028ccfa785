//! Values that count how many of them are made and dropped.

use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// Makes [`Counted`] values and keeps their tally. Clones share it.
#[derive(Clone, Debug, Default)]
pub struct Drops(Arc<Tally>);

#[derive(Debug, Default)]
struct Tally {
    created: AtomicUsize,
    dropped: AtomicUsize,
}

impl Drops {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn value(&self, id: u64) -> Counted {
        self.0.created.fetch_add(1, SeqCst);
        Counted { id, drops: self.clone() }
    }

    /// Clones count too.
    pub fn created(&self) -> usize {
        self.0.created.load(SeqCst)
    }

    pub fn dropped(&self) -> usize {
        self.0.dropped.load(SeqCst)
    }

    pub fn alive(&self) -> usize {
        let dropped = self.dropped();
        self.created().checked_sub(dropped).expect("a value was dropped twice")
    }
}

/// A key or value that is compared and hashed by its `id`.
#[derive(Debug)]
pub struct Counted {
    pub id: u64,
    drops: Drops,
}

impl Clone for Counted {
    fn clone(&self) -> Self {
        self.drops.value(self.id)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.drops.0.dropped.fetch_add(1, SeqCst);
    }
}

impl PartialEq for Counted {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl Eq for Counted {}

impl Hash for Counted {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id.hash(state);
    }
}
