//! What the policy knows of a key whose entry is in none of its lists at the moment.

/// ARC's two halves: T1 and B1, or T2 and B2. Other policies have only the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    Recent = 0,
    Frequent = 1,
}

impl Side {
    pub(crate) const BOTH: [Self; 2] = [Self::Recent, Self::Frequent];

    pub(crate) fn other(self) -> Self {
        if self == Self::Recent { Self::Frequent } else { Self::Recent }
    }
}

/// What a key has earned, which decides the list that its entry is linked in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Admission {
    /// Hits to its credit. `u32::MAX` is as many as any policy asks for.
    pub(crate) hits: u32,
    /// Its count in T2's clock.
    pub(super) count: u8,
    /// The side that it was evicted from, if it had a ghost.
    pub(crate) ghost: Option<Side>,
}

impl Admission {
    /// Straight to T2.
    pub(super) const FREQUENT: Self = Self::with_hits(u32::MAX);

    pub(crate) const fn with_hits(hits: u32) -> Self {
        Self { hits, count: 0, ghost: None }
    }

    /// For the successor of an entry. Writing a key again is one more hit, which in T2 moves the
    /// key to the top and leaves its count as it was.
    pub(crate) fn rewritten(self) -> Self {
        Self { hits: self.hits.saturating_add(1), ..self }
    }
}
