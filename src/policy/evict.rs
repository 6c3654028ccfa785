//! The loop that finds a victim, under any policy.

use super::{Admission, Env, Eviction, Part, Side};
use crate::raw::{KeyHash, SlotId};

/// The entries of T2 that one write may pass over for having been hit. After that it takes one that
/// was hit, so that its cost does not grow with the cache.
const PASSES_PER_WRITE: usize = 4096;
/// The passes that each victim adds, so that a heavy write searches as well as several light ones
/// would. On average those pass over at most two entries for each victim.
const PASSES_PER_VICTIM: usize = 4;

/// An entry that the policy has given up.
#[derive(Clone, Copy)]
pub(crate) struct Victim {
    pub(crate) id: SlotId,
    pub(crate) hash: KeyHash,
    pub(crate) weight: u64,
}

/// The state of one write's search for victims, which may go from shard to shard.
pub(crate) struct Search {
    /// The admission of the entry that needs the room.
    admission: Admission,
    /// The side to take from. If there is none, the shard goes by its own lists.
    pub(crate) side: Option<Side>,
    /// Whether to take an entry although other shards have better victims.
    pub(crate) must_find: bool,
    passes: usize,
}

impl Search {
    pub(crate) fn new(admission: Admission) -> Self {
        Self { admission, side: None, must_find: false, passes: PASSES_PER_WRITE }
    }

    /// Whether it has used up its passes, and so may have to take entries that were hit.
    pub(crate) fn is_spent(&self) -> bool {
        self.passes <= PASSES_PER_VICTIM
    }

    /// The side that the search looks at next, and its candidate.
    #[inline]
    fn candidate(&self, policy: &impl Eviction, env: &Env<'_>) -> Option<(Side, SlotId)> {
        let of = |side| Some((side, policy.candidate(env.lists, side)?));
        let side = self.side.unwrap_or_else(|| policy.side_in_shard(env.lists, self.admission));
        of(side).or_else(|| of(side.other()).filter(|_| self.side.is_none() || self.must_find))
    }
}

/// Gives a second chance to each candidate that was hit, and evicts the first that was not. `None` if
/// the shard has no candidate, or none that is old enough for `View::agrees`.
#[inline]
pub(super) fn evict(
    policy: &mut impl Eviction,
    env: &mut Env<'_>,
    search: &mut Search,
) -> Option<Victim> {
    // Hits on `Side::Recent` use up no `passes`. They have this limit instead, or readers who hit
    // entries as fast as they are passed over could keep the writer here for ever.
    let mut promotions = env.lists.max_len();
    loop {
        let (mut side, mut id) = search.candidate(policy, env)?;
        let is_agreed =
            search.must_find || env.view.agrees(Part::Entries(side), policy.age(env, id));
        if side == Side::Frequent && !is_agreed {
            return None;
        }
        if search.passes == 0 {
            // Every entry of T2 that the search looked at had been hit, so take from T1 if it has any.
            let recent = policy.candidate(env.lists, Side::Recent);
            (side, id) = recent.map_or((side, id), |id| (Side::Recent, id));
        }

        let chances = if side == Side::Recent { &mut promotions } else { &mut search.passes };
        if *chances == 0 || !policy.apply_hits(env, id, u8::MAX) {
            return is_agreed
                .then(|| take(policy, env, side, id))
                .inspect(|_| search.passes += PASSES_PER_VICTIM);
        }
        *chances -= 1;
        if side == Side::Recent && search.side.is_some() && !search.must_find {
            // The promotion may have taken T1 below its target.
            search.side = Some(policy.side_in_cache(env.lists, env.view));
        }
    }
}

/// Evicts the candidate of `side`, and prefetches the next for the search after this.
#[inline(always)]
fn take(policy: &mut impl Eviction, env: &mut Env<'_>, side: Side, id: SlotId) -> Victim {
    let victim =
        Victim { id, hash: env.entries.header(id).hash(), weight: env.lists.weight_of(id) };
    policy.evict(env, side, victim);
    if let Some(next) = policy.candidate(env.lists, side) {
        env.entries.prefetch(next);
        env.lists.prefetch(next);
    }
    victim
}
