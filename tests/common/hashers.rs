//! Hashers that are poor, or that give the same hashes on every run.

use std::hash::{BuildHasher, DefaultHasher, Hasher};

/// An integer key is its own hash.
#[derive(Clone, Copy, Debug, Default)]
pub struct IdentityHash(u64);

impl IdentityHash {
    pub fn new() -> Self {
        Self::default()
    }
}

impl BuildHasher for IdentityHash {
    type Hasher = Self;

    fn build_hasher(&self) -> Self {
        *self
    }
}

impl Hasher for IdentityHash {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.iter().rev().fold(self.0, |hash, &byte| hash.rotate_left(8) ^ byte as u64);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

/// Every key has the same hash, and so the same shard.
#[derive(Clone, Copy, Debug, Default)]
pub struct ConstantHash;

impl BuildHasher for ConstantHash {
    type Hasher = Self;

    fn build_hasher(&self) -> Self {
        Self
    }
}

impl Hasher for ConstantHash {
    fn write(&mut self, _: &[u8]) {}

    fn finish(&self) -> u64 {
        42
    }
}

/// A good hash that depends only on the seed, so that a failure can be repeated.
#[derive(Clone, Copy, Debug, Default)]
pub struct SeededHash(pub u64);

impl BuildHasher for SeededHash {
    type Hasher = DefaultHasher;

    fn build_hasher(&self) -> DefaultHasher {
        let mut hasher = DefaultHasher::new();
        hasher.write_u64(self.0);
        hasher
    }
}
