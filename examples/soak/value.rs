//! A value that owns memory, knows its key, and is counted when it is made and dropped.

use serde::{Deserialize, Serialize};

use crate::tally::Count;

#[derive(Serialize, Deserialize)]
#[serde(from = "u64", into = "u64")]
pub(crate) struct Value {
    key: u64,
    canary: Box<u64>,
}

impl Value {
    pub fn assert_belongs_to(&self, key: u64) {
        assert_eq!((self.key, *self.canary), (key, !key), "a value is damaged or misplaced");
    }
}

impl From<u64> for Value {
    fn from(key: u64) -> Self {
        Count::Creations.add(1);
        Self { key, canary: Box::new(!key) }
    }
}

impl From<Value> for u64 {
    fn from(value: Value) -> Self {
        value.key
    }
}

impl Clone for Value {
    fn clone(&self) -> Self {
        self.assert_belongs_to(self.key);
        Self::from(self.key)
    }
}

impl Drop for Value {
    fn drop(&mut self) {
        self.assert_belongs_to(self.key);
        Count::Drops.add(1);
    }
}
