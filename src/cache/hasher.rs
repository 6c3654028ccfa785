//! The default hasher, wrapped so that which one it is stays the crate's own business.

use std::fmt;
use std::hash::{BuildHasher, Hasher};

/// Builds the default hasher: a fast one, keyed at random for each cache, so that whoever chooses
/// the keys cannot choose ones that collide. It is not cryptographic.
#[derive(Clone, Default)]
pub struct DefaultHashBuilder(ahash::RandomState);

/// The hasher that [`DefaultHashBuilder`] builds.
#[derive(Clone)]
pub struct DefaultHasher(ahash::AHasher);

impl DefaultHashBuilder {
    /// A builder with new random keys.
    pub fn new() -> Self {
        Self::default()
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
