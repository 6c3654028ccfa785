//! The rules of [`Policy::Arc`](crate::Policy::Arc), which are those of the paper.

use super::ghosts::{Detail, GhostId};
use super::{Adaptive, Rules, Verdict};
use crate::policy::{Admission, Env, Side};

#[derive(Clone, Default)]
pub(in crate::policy) struct Paper;

impl Rules for Paper {
    // A second pass takes three hits, which keeps the clock near to the paper's order.
    const MAX_COUNT: u8 = 3;
    const COUNT_PER_PASS: u8 = 2;
    const GHOST_DETAIL: Detail = Detail::Hash;

    /// Case II raises `p` by `max(|B2| / |B1|, 1)`, and case III lowers it by `max(|B1| / |B2|, 1)`.
    /// Both put the key in T2.
    fn on_ghost_hit(arc: &Adaptive<Self>, env: &Env<'_>, ghost: GhostId, _: u64) -> Verdict {
        let (side, weight) = (ghost.list().side(), |side| arc.ghosts_in_cache(env.view, side));
        let ratio = weight(side.other()) / weight(side);
        let steps = if side == Side::Recent { ratio.max(1.0) } else { -ratio.max(1.0) };
        Verdict { admission: Admission::FREQUENT, steps }
    }

    /// Case IV(A): `|T1| + |B1| <= c`.
    fn b1_bound(size: u64, t1: u64) -> u64 {
        size.saturating_sub(t1)
    }

    /// Case IV(B): `|T1| + |B1| + |T2| + |B2| <= 2c`.
    fn b2_bound(size: u64, t2: u64, b1_room: u64) -> u128 {
        u128::from(size.saturating_sub(t2)) + u128::from(b1_room)
    }
}
