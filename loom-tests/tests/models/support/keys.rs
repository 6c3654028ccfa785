//! Keys that land where a model needs them.

use std::hash::{Hash, Hasher};

use modelled::Equivalent;

use self::hash::KeyHash;

// The library's own placement, so that these keys go on colliding if it changes.
#[allow(dead_code)]
#[path = "../../../../src/raw/hash.rs"]
mod hash;

#[derive(Default)]
pub struct Identity(u64);

impl Hasher for Identity {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = u64::from_ne_bytes(bytes.try_into().expect("keys are u64"));
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

fn first_keys<const N: usize>(wanted: impl Fn(KeyHash) -> bool) -> [u64; N] {
    let mut keys = (1..).filter(|&key| wanted(KeyHash::mix(key)));
    std::array::from_fn(|_| keys.next().unwrap())
}

/// Keys with different hashes that a small index cannot tell apart: one bucket, and one tag.
pub fn lookalikes<const N: usize>() -> [u64; N] {
    first_keys(|hash| hash.home(8) == 0 && hash.tag() == 7)
}

/// Keys of one shard of two.
pub fn in_shard<const N: usize>(shard: usize) -> [u64; N] {
    first_keys(|hash| hash::shard_of(hash.bits(), 2) == shard)
}

/// Stands for a key, and runs a closure when compared, which a write does under the shard's lock.
pub struct Probe<F>(pub u64, pub F);

impl<F> Hash for Probe<F> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl<F: Fn()> Equivalent<u64> for Probe<F> {
    fn equivalent(&self, key: &u64) -> bool {
        self.1();
        self.0 == *key
    }
}
