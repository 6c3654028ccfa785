//! Hashing keys. The default hasher is wrapped, so that which one it is stays the crate's business.

use std::any::type_name;
use std::fmt;
use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::LazyLock;

use foldhash::SharedSeed;
use foldhash::quality::{FoldHasher, SeedableRandomState};

use crate::raw::KeyHash;

#[inline]
pub(super) fn hash_key<S: BuildHasher>(hasher: &S, key: &(impl Hash + ?Sized)) -> KeyHash {
    let hash = hasher.hash_one(key);
    if spreads_well::<S>() { KeyHash::from_bits(hash) } else { KeyHash::mix(hash) }
}

/// Whether every bit of the hashes of `S` is known to be usable as it is. It folds to a constant.
///
/// It goes by name, as `TypeId` would need `S: 'static`. A wrong answer could only cost speed.
#[inline]
fn spreads_well<S>() -> bool {
    type_name::<S>() == type_name::<DefaultHashBuilder>()
        || type_name::<S>() == "ahash::random_state::RandomState"
}

/// The part of the key that all default hashers share. `foldhash` would make it from addresses and
/// the time, which are easier to guess.
static SHARED_SEED: LazyLock<SharedSeed> = LazyLock::new(|| SharedSeed::from_u64(random_seed()));

#[cfg(not(all(target_family = "wasm", target_os = "unknown")))]
fn random_seed() -> u64 {
    std::hash::RandomState::new().hash_one(0_u8)
}

/// The standard library has no source of randomness on this target.
#[cfg(all(target_family = "wasm", target_os = "unknown"))]
fn random_seed() -> u64 {
    getrandom::u64().expect("the JavaScript host gives no random numbers")
}

/// A hash that is independent of any cache's hasher, and the same throughout the process.
pub(super) fn second_hash(key: &impl Hash) -> u64 {
    SeedableRandomState::with_seed(0, &SHARED_SEED).hash_one(key)
}

/// Builds the default hasher: a fast one, keyed at random for each cache, so that no list of keys
/// made in advance collides. It is not cryptographic: if an attacker can both choose the keys and
/// time the calls, give [`Builder::hasher`](crate::Builder::hasher) a [`std::hash::RandomState`].
#[derive(Clone)]
pub struct DefaultHashBuilder(SeedableRandomState);

/// The hasher that [`DefaultHashBuilder`] builds.
#[derive(Clone)]
pub struct DefaultHasher(FoldHasher<'static>);

impl DefaultHashBuilder {
    /// A builder with new random keys.
    pub fn new() -> Self {
        Self(SeedableRandomState::with_seed(random_seed(), &SHARED_SEED))
    }
}

impl Default for DefaultHashBuilder {
    fn default() -> Self {
        Self::new()
    }
}

impl BuildHasher for DefaultHashBuilder {
    type Hasher = DefaultHasher;

    #[inline]
    fn build_hasher(&self) -> DefaultHasher {
        DefaultHasher(self.0.build_hasher())
    }
}

macro_rules! forward {
    ($($method:ident($ty:ty),)*) => {$(
        #[inline]
        fn $method(&mut self, value: $ty) {
            self.0.$method(value);
        }
    )*};
}

impl Hasher for DefaultHasher {
    forward! {
        write(&[u8]),
        write_u8(u8),
        write_u16(u16),
        write_u32(u32),
        write_u64(u64),
        write_u128(u128),
        write_usize(usize),
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.0.finish()
    }
}

// Neither shows its keys.
impl fmt::Debug for DefaultHashBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DefaultHashBuilder").finish_non_exhaustive()
    }
}

impl fmt::Debug for DefaultHasher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DefaultHasher").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use std::hash::BuildHasherDefault;

    use super::*;

    #[derive(Default)]
    struct Identity(u64);

    impl Hasher for Identity {
        fn write(&mut self, bytes: &[u8]) {
            self.0 = u64::from_ne_bytes(bytes.try_into().unwrap());
        }

        fn finish(&self) -> u64 {
            self.0
        }
    }

    #[test]
    fn only_hashers_that_are_known_to_spread_well_go_unmixed() {
        fn is_mixed(hasher: impl BuildHasher) -> bool {
            let mixed = |key| hash_key(&hasher, &key) == KeyHash::mix(hasher.hash_one(key));
            (1..100_u64).all(mixed)
        }
        assert!(!is_mixed(DefaultHashBuilder::new()) && !is_mixed(ahash::RandomState::new()));
        assert!(is_mixed(BuildHasherDefault::<Identity>::default()));
    }

    #[test]
    fn each_default_hasher_has_keys_of_its_own() {
        let hash = || DefaultHashBuilder::new().hash_one(7_u64);
        assert_ne!(hash(), hash());
    }

    #[test]
    fn the_default_hasher_spreads_regular_keys_over_each_byte_of_the_hash() {
        for (seed, shift) in (0..4).flat_map(|seed| [0, 12, 32, 48].map(|shift| (seed, shift))) {
            let hasher = SeedableRandomState::with_seed(seed, SharedSeed::global_fixed());
            let hasher = DefaultHashBuilder(hasher);
            let mut counts = [[0; 256]; 8];
            for key in 0..256 * 100_u64 {
                let bytes = hash_key(&hasher, &(key << shift)).bits().to_le_bytes();
                // The lowest byte has the spare bits.
                (1..8).for_each(|byte| counts[byte][usize::from(bytes[byte])] += 1);
            }
            // Six standard deviations.
            assert!(counts[1..].as_flattened().iter().all(|count| (40..160).contains(count)));
        }
    }
}
