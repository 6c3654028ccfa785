//! Shortening lifetimes at random, so that entries which came together do not leave together.

use std::cell::Cell;
use std::hash::{BuildHasher, RandomState};

use crate::raw::{KeyHash, NEVER};
use crate::sync::local;

// A counter that starts anywhere, or zero until its first use. Writers share no line for it.
local! { static DRAWS: Cell<u64> = Cell::new(0); }

/// The largest share of a span that may be cut off, in units of 2⁻³².
#[derive(Clone, Copy)]
pub(crate) struct Jitter(u32);

impl Jitter {
    /// `None` for a fraction of zero.
    ///
    /// # Panics
    /// If `fraction` is not from 0 to 1.
    #[track_caller]
    pub(crate) fn new(fraction: f64) -> Option<Self> {
        assert!(
            (0.0..=1.0).contains(&fraction),
            "jitter must be a fraction from 0 to 1, such as 0.1 for a tenth, but it is {fraction}"
        );
        (fraction > 0.0).then_some(Self((fraction * f64::from(u32::MAX)) as u32))
    }

    /// Cuts one random share off all the `spans`, which so keep their order. The share is less than
    /// the whole, so none becomes zero. One that has no end keeps none.
    #[inline(never)]
    pub(super) fn shorten(self, spans: [u64; 2]) -> [u64; 2] {
        let share = (u128::from(random()) * u128::from(self.0)) >> 32;
        let cut = |span| ((u128::from(span) * share) >> 32) as u64;
        spans.map(|span| if span == NEVER { NEVER } else { span - cut(span) })
    }
}

fn random() -> u32 {
    let next = |draws: &Cell<u64>| {
        draws.set(match draws.get() {
            0 => RandomState::new().hash_one(0_u8),
            count => count.wrapping_add(1),
        });
        draws.get()
    };
    // Mixed only once, successive counts would be evenly spaced.
    let mixed = KeyHash::mix(DRAWS.try_with(next).unwrap_or(0));
    (KeyHash::mix(mixed.bits()).bits() >> 32) as u32
}
