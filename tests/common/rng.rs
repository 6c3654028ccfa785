//! Seeded random numbers.

use std::hash::BuildHasher;

use super::SeededHash;

/// The hashes of 1, 2, 3 and so on.
#[derive(Clone, Debug)]
pub struct Rng {
    hasher: SeededHash,
    draws: u64,
}

impl Rng {
    pub fn new(seed: u64) -> Self {
        Self { hasher: SeededHash(!seed), draws: 0 }
    }

    pub fn below(&mut self, limit: u64) -> u64 {
        self.draws += 1;
        self.hasher.hash_one(self.draws) % limit
    }
}
