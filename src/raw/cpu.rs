//! The few things that are faster with a particular processor's instructions.
//!
//! Each has a portable form, which is the one that Miri runs.

use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use super::hash::KeyHash;
use crate::sync::{AtomicU64, fence};

#[cfg(not(target_has_atomic = "64"))]
compile_error!(
    "sharded-arc needs 64-bit atomics for its lock-free reads, and this target has none"
);

/// A releasing store, and then a sequentially consistent fence.
#[inline]
pub(super) fn store_and_fence(word: &AtomicU64, value: u64) {
    // The compiler does not join the two, and an older one makes the fence an `mfence`, which alone
    // takes longer than a hit.
    #[cfg(all(target_arch = "x86_64", target_pointer_width = "64", not(miri)))]
    if !crate::sync::IS_MODELLED {
        // SAFETY: it writes only `word`, atomically. The processor moves no access to ordinary memory
        // across an `xchg`, and nor does the compiler across a block that may touch any memory.
        return unsafe {
            std::arch::asm!(
                "xchg [{}], {}",
                in(reg) std::ptr::from_ref(word),
                inout(reg) value => _,
                options(nostack, preserves_flags),
            );
        };
    }
    // The caller says what each pairs with.
    word.store(value, Release);
    fence(SeqCst);
}

/// A relaxed load of two words, for a caller who looks at each of their bytes by itself.
#[inline]
pub(super) fn load_bytes(words: &[AtomicU64; 2]) -> [u64; 2] {
    // The compiler takes atomics to a vector register by way of two ordinary ones, which slows a
    // hit by a twentieth.
    #[cfg(all(
        target_arch = "x86_64",
        target_feature = "sse2",
        target_pointer_width = "64",
        not(miri)
    ))]
    if !crate::sync::IS_MODELLED {
        let bytes: std::arch::x86_64::__m128i;
        macro_rules! load {
            ($instruction:literal) => {
                std::arch::asm!(
                    concat!($instruction, " {}, [{}]"),
                    out(xmm_reg) bytes,
                    in(reg) std::ptr::from_ref(words),
                    options(nostack, readonly, preserves_flags),
                )
            };
        }
        // SAFETY: it reads only `words`, with the kind of load that a relaxed one compiles to. It
        // might be split, but never within a byte. Any bits are valid in both types.
        return unsafe {
            // Among AVX instructions, Intel's processors charge for one in the older encoding.
            if cfg!(target_feature = "avx") {
                load!("vmovdqu")
            } else {
                load!("movdqu")
            }
            std::mem::transmute::<std::arch::x86_64::__m128i, [u64; 2]>(bytes)
        };
    }
    [words[0].load(Relaxed), words[1].load(Relaxed)]
}

/// Returns a bit for each of the sixteen bytes of `words` that is the tag of `hash`, lowest first.
#[inline]
pub(crate) fn match_tag(words: [u64; 2], hash: KeyHash) -> u32 {
    #[cfg(all(target_arch = "x86_64", target_feature = "sse2", not(miri)))]
    // SAFETY: these need SSE2, which the `cfg` establishes, and touch no memory.
    unsafe {
        use std::arch::x86_64::*;
        // `KeyHash::tag`, worked out where it takes fewer steps.
        let low = _mm_cvtsi32_si128(hash.bits() as i32);
        let spread =
            _mm_shuffle_epi32::<0>(_mm_shufflelo_epi16::<0xff>(_mm_unpacklo_epi8(low, low)));
        let tags = _mm_max_epu8(spread, _mm_set1_epi8(1));
        let bytes = _mm_set_epi64x(words[1] as i64, words[0] as i64);
        _mm_movemask_epi8(_mm_cmpeq_epi8(bytes, tags)) as u32
    }
    #[cfg(not(all(target_arch = "x86_64", target_feature = "sse2", not(miri))))]
    match_byte(words, hash.tag())
}

/// Likewise, for each byte that is zero.
#[inline]
pub(crate) fn match_zero(words: [u64; 2]) -> u32 {
    match_byte(words, 0)
}

/// Likewise, for each byte that equals `byte`, with vector instructions where there are some.
#[inline]
#[allow(unreachable_code, reason = "the portable code is for the targets that remain")]
fn match_byte(words: [u64; 2], byte: u8) -> u32 {
    #[cfg(all(target_arch = "x86_64", target_feature = "sse2", not(miri)))]
    // SAFETY: as in `match_tag`.
    return unsafe {
        use std::arch::x86_64::*;
        let bytes = _mm_set_epi64x(words[1] as i64, words[0] as i64);
        _mm_movemask_epi8(_mm_cmpeq_epi8(bytes, _mm_set1_epi8(byte as i8))) as u32
    };
    #[cfg(all(
        target_arch = "aarch64",
        target_feature = "neon",
        target_endian = "little",
        not(miri)
    ))]
    // SAFETY: these need NEON, which the `cfg` establishes, and touch no memory.
    return unsafe {
        use std::arch::aarch64::*;
        let equal =
            vceqq_u8(vcombine_u8(vcreate_u8(words[0]), vcreate_u8(words[1])), vdupq_n_u8(byte));
        // NEON cannot gather one bit from each byte. So byte `i` of each half keeps bit `i`, the
        // halves are interleaved into eight 16-bit lanes, and the lanes are added up.
        let bits = vandq_u8(equal, vreinterpretq_u8_u64(vdupq_n_u64(0x8040_2010_0804_0201)));
        let lanes = vzip1q_u8(bits, vextq_u8::<8>(bits, bits));
        vaddvq_u16(vreinterpretq_u16_u8(lanes)).into()
    };
    match_portably(words, byte)
}

#[inline]
fn match_portably(words: [u64; 2], tag: u8) -> u32 {
    const ONES: u64 = 0x0101_0101_0101_0101;
    const LOW_SEVEN: u64 = 0x7f * ONES;
    // Multiplying by this moves the lowest bit of byte `i` to bit `56 + i`.
    const GATHER: u64 = 0x0102_0408_1020_4080;
    let [low, high] = words.map(|word| {
        let difference = word ^ (u64::from(tag) * ONES);
        // The sum stays within each byte, so one match cannot fake another beside it.
        let zero = !(((difference & LOW_SEVEN) + LOW_SEVEN) | difference | LOW_SEVEN);
        ((zero >> 7).wrapping_mul(GATHER) >> 56) as u32
    });
    low | (high << 8)
}

/// Prefetches the cache line at `address`.
#[inline]
pub(crate) fn prefetch<T>(address: *const T) {
    #[cfg(all(target_arch = "x86_64", target_feature = "sse2", not(miri)))]
    // SAFETY: the `cfg` establishes the instruction, and a prefetch of any address is harmless.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    #[cfg(all(target_arch = "aarch64", not(miri)))]
    // SAFETY: every AArch64 processor has the instruction, and it faults on no address.
    unsafe {
        std::arch::asm!(
            "prfm pldl1keep, [{}]",
            in(reg) address.addr() as u64,
            options(nostack, readonly, preserves_flags),
        );
    }
    let _ = address;
}

/// What the processor says of itself in one of the extended leaves, if it has that one.
#[cfg(all(target_arch = "x86_64", not(any(miri, target_env = "sgx"))))]
fn extended_leaf(leaf: u32) -> Option<std::arch::x86_64::CpuidResult> {
    const HIGHEST_LEAF: u32 = 0x8000_0000;
    // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
    #[allow(unused_unsafe, reason = "newer compilers know that it is safe")]
    let ask = |leaf| unsafe { std::arch::x86_64::__cpuid(leaf) };
    (leaf <= ask(HIGHEST_LEAF).eax).then(|| ask(leaf))
}

/// The means to start taking a cache line from other cores. Stores wait for their lines by turns,
/// and a load before one gets only a copy, so this helps even right before either.
///
/// It is a value, kept beside what it is used on, as that is quicker to test than a static.
#[derive(Clone, Copy)]
pub(crate) struct WritePrefetcher {
    /// The first processors for x86-64 lack the instruction.
    is_supported: bool,
}

impl Default for WritePrefetcher {
    #[allow(unreachable_code, reason = "the last line is for the targets that remain")]
    fn default() -> Self {
        #[cfg(all(target_arch = "x86_64", not(any(miri, target_env = "sgx"))))]
        {
            const FEATURE_LEAF: u32 = 0x8000_0001;
            const PREFETCHW: u32 = 1 << 8;
            static IS_SUPPORTED: std::sync::LazyLock<bool> = std::sync::LazyLock::new(|| {
                extended_leaf(FEATURE_LEAF).is_some_and(|leaf| leaf.ecx & PREFETCHW != 0)
            });
            return Self { is_supported: *IS_SUPPORTED };
        }
        Self { is_supported: cfg!(all(target_arch = "aarch64", not(miri))) }
    }
}

impl WritePrefetcher {
    #[inline]
    pub(crate) fn fetch<T, const N: usize>(self, addresses: [*const T; N]) {
        if !self.is_supported {
            return;
        }
        for address in addresses {
            #[cfg(all(target_arch = "x86_64", not(any(miri, target_env = "sgx"))))]
            // SAFETY: the processor has the instruction, and a prefetch of any address is harmless.
            unsafe {
                std::arch::asm!(
                    "prefetchw [{}]",
                    in(reg) address.addr() as u64,
                    // Not `nomem`, which would let the compiler put it after the store.
                    options(nostack, readonly, preserves_flags),
                );
            }
            #[cfg(all(target_arch = "aarch64", not(miri)))]
            // SAFETY: as in `prefetch`.
            unsafe {
                std::arch::asm!(
                    "prfm pstl1keep, [{}]",
                    in(reg) address.addr() as u64,
                    options(nostack, readonly, preserves_flags),
                );
            }
            let _ = address;
        }
    }
}

/// The processor's cycle counter, if it has a cheap one.
#[inline]
pub(crate) fn cycles() -> Option<u64> {
    #[cfg(all(target_arch = "x86_64", not(any(miri, target_env = "sgx"))))]
    // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
    return Some(unsafe { std::arch::x86_64::_rdtsc() });
    #[cfg(not(all(target_arch = "x86_64", not(any(miri, target_env = "sgx")))))]
    None
}

/// Whether [`cycles`] rises steadily, even while the processor sleeps.
pub(crate) fn are_cycles_steady() -> bool {
    #[cfg(all(target_arch = "x86_64", not(any(miri, target_env = "sgx"))))]
    {
        const POWER_LEAF: u32 = 0x8000_0007;
        const INVARIANT_COUNTER: u32 = 1 << 8;
        static IS_STEADY: std::sync::LazyLock<bool> = std::sync::LazyLock::new(|| {
            extended_leaf(POWER_LEAF).is_some_and(|leaf| leaf.edx & INVARIANT_COUNTER != 0)
        });
        *IS_STEADY
    }
    #[cfg(not(all(target_arch = "x86_64", not(any(miri, target_env = "sgx")))))]
    false
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;
    use std::thread;

    use super::*;

    #[test]
    fn of_two_threads_that_store_fence_and_load_one_sees_the_other() {
        let (words, start) = ([0, 0].map(AtomicU64::new), Barrier::new(2));
        let run = |me: usize| {
            let mut seen = vec![0; if cfg!(miri) { 1 << 8 } else { 1 << 20 }];
            start.wait();
            for (round, seen) in (1..).zip(&mut seen) {
                store_and_fence(&words[me], round);
                *seen = words[1 - me].load(Relaxed);
            }
            seen
        };
        let [ours, theirs] = thread::scope(|scope| {
            [0, 1].map(|me| scope.spawn(move || run(me))).map(|thread| thread.join().unwrap())
        });
        for (round, seen) in (1..).zip(ours) {
            // Their first round that this one missed must have seen it.
            assert!(theirs.get(seen as usize).is_none_or(|&seen| seen >= round));
        }
    }

    #[test]
    fn prefetching_an_unmapped_address_is_harmless() {
        let mut value = 7_u8;
        let unmapped = [0, 1, usize::MAX].map(std::ptr::without_provenance);
        for address in unmapped.into_iter().chain([(&raw mut value).cast_const()]) {
            prefetch(address);
            WritePrefetcher::default().fetch([address]);
        }
        assert_eq!(value, 7);
    }

    #[test]
    fn both_matchers_agree_with_comparing_bytes() {
        for tag in 0..=u8::MAX {
            // Neighbours that differ in one bit or by one are what trip word arithmetic.
            for other in [tag ^ 1, tag ^ 0x80, tag.wrapping_add(1), tag.wrapping_sub(1), !tag] {
                for lanes in (0..=u32::from(u16::MAX)).step_by(51) {
                    let bytes =
                        std::array::from_fn(|i| if lanes >> i & 1 == 1 { tag } else { other });
                    let bytes = u128::from_le_bytes(bytes);
                    let words = [bytes as u64, (bytes >> 64) as u64];
                    let hash = KeyHash::from_bits(!(0xff << 24) | u64::from(tag) << 24);
                    let found = if tag == 0 { match_zero(words) } else { match_tag(words, hash) };
                    assert_eq!((found, match_portably(words, tag)), (lanes, lanes));
                    assert_eq!(match_tag(words, hash), match_portably(words, hash.tag()));
                }
            }
        }
    }
}
