//! The hash that places a key.

/// Masked in place, the shard's bits are the offset of its cache line.
pub(super) const SHARD_SHIFT: u32 = 6;

/// A key's hash. Every bit must be usable, so an unknown hasher's is [mixed](Self::mix).
///
/// | Bits | Use |
/// |---|---|
/// | 0..3 | [reserved](Self::RESERVED) |
/// | 6..22 | the shard |
/// | 24..32 | the tag within a bucket |
/// | 32..35 | the class, under which it is counted if its bucket overflows |
/// | the highest | the bucket, so that a table of any size is in hash order |
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct KeyHash(u64);

impl KeyHash {
    /// Always set, so that a word made from a hash is never zero and has room for flags.
    const RESERVED: u64 = 7;

    /// Spreads a hasher's output, which may be as poor as the key itself.
    #[inline]
    pub(crate) fn mix(hash: u64) -> Self {
        const GOLDEN_RATIO: u128 = 0x9e37_79b9_7f4a_7c15;
        let product = u128::from(hash) * GOLDEN_RATIO;
        Self::from_bits(product as u64 ^ (product >> 64) as u64)
    }

    #[inline]
    pub(crate) fn from_bits(bits: u64) -> Self {
        Self(bits | Self::RESERVED)
    }

    #[inline]
    pub(crate) fn bits(self) -> u64 {
        self.0
    }

    /// Never zero, which marks an empty lane.
    #[inline]
    pub(crate) fn tag(self) -> u8 {
        (self.0 as u32 >> 24).max(1) as u8
    }

    /// Below eight.
    #[inline]
    pub(crate) fn class(self) -> u32 {
        (self.0 >> 32) as u32 & 7
    }

    /// Which of `buckets` the search starts in.
    #[inline]
    pub(crate) fn home(self, buckets: usize) -> usize {
        ((u128::from(self.0) * buckets as u128) >> 64) as usize
    }
}

/// Which of `shards`, a power of two, a hash belongs to. Its low 22 bits are enough.
#[inline]
pub(super) fn shard_of(bits: u64, shards: usize) -> usize {
    (bits as u32 >> SHARD_SHIFT) as usize & (shards - 1)
}
