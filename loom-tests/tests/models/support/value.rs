//! Values that notice being leaked, dropped twice or read after their drop.

use std::cell::RefCell;

thread_local! {
    /// The number of each value that was made, until it is dropped. All the threads of a model run
    /// on one real thread, so they share this without loom seeing them synchronise.
    static MADE: RefCell<Vec<Option<u64>>> = const { RefCell::new(Vec::new()) };
}

#[derive(Debug)]
pub struct Value {
    serial: usize,
}

impl Value {
    pub fn new(number: u64) -> Self {
        MADE.with_borrow_mut(|made| {
            made.push(Some(number));
            Self { serial: made.len() - 1 }
        })
    }

    pub fn number(&self) -> u64 {
        MADE.with_borrow(|made| made[self.serial]).expect("a value was read after its drop")
    }
}

impl Clone for Value {
    fn clone(&self) -> Self {
        Self::new(self.number())
    }
}

impl Drop for Value {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            let number = MADE.with_borrow_mut(|made| made[self.serial].take());
            assert!(number.is_some(), "a value was dropped twice");
        }
    }
}

/// The numbers of the values that have not been dropped, oldest first.
pub fn alive() -> Vec<u64> {
    MADE.with_borrow(|made| made.iter().flatten().copied().collect())
}

pub(super) fn finish_run() {
    assert_eq!(alive(), [], "values were leaked");
    MADE.with_borrow_mut(Vec::clear);
}
