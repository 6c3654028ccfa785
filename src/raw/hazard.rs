//! The words in which a thread announces what it is reading.
//!
//! | Word | Meaning | Holds back |
//! |---|---|---|
//! | zero | idle | nothing |
//! | odd: a hash | searching | entries with that hash, and the shard's outgrown tables |
//! | even: a slot, below the low bits of its hash | reading | that slot |

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use super::once_box::OnceBox;
use super::{KeyHash, SlotId, cpu, hash};
use crate::sync::{self, AtomicU64, fence};

const IDLE: u64 = 0;
/// Above a slot id and the bit that is clear.
const HASH_SHIFT: u32 = 33;
const WORDS: usize = sync::size(4, 1);

/// One thread's words: one for each read that is nested in another.
#[derive(Default)]
pub(super) struct Hazards {
    words: [AtomicU64; WORDS],
    deeper: OnceBox<Hazards>,
}

impl Hazards {
    /// Announces a search for `hash`. Only the thread that the words belong to may call this.
    #[inline(always)]
    pub(super) fn search(&self, hash: KeyHash) -> Hazard<'_> {
        self.try_search(hash).unwrap_or_else(|| Hazard::announce(self.nested_word(), hash))
    }

    /// Like `search`, unless this read is nested in another.
    #[inline(always)]
    pub(super) fn try_search(&self, hash: KeyHash) -> Option<Hazard<'_>> {
        let first = &self.words[0];
        (first.load(Relaxed) == IDLE).then(|| Hazard::announce(first, hash))
    }

    #[cold]
    fn nested_word(&self) -> &AtomicU64 {
        let mut level = self;
        loop {
            match level.words.iter().find(|word| word.load(Relaxed) == IDLE) {
                Some(word) => return word,
                None => level = level.deeper.get_or_init(Self::default),
            }
        }
    }

    /// Calls `f` with what this thread claims in one shard of `shards`. Call [`before_scan`] first.
    #[inline(always)]
    pub(super) fn scan(&self, shard: usize, shards: usize, mut f: impl FnMut(Claim)) {
        // Plain loops: unoptimised, iterator adapters make a scan of hundreds of threads slow.
        let mut next = Some(self);
        while let Some(level) = next {
            for word in &level.words {
                // Pairs with every store to a word: reads that it no longer covers have ended.
                let (hash, claim) = match word.load(Acquire) {
                    IDLE => continue,
                    word if word & 1 == 1 => (word, Claim::Searching(KeyHash::from_bits(word))),
                    word => (word >> HASH_SHIFT, Claim::Reading(SlotId::new((word >> 1) as u32))),
                };
                if hash::shard_of(hash, shards) == shard {
                    f(claim);
                }
            }
            next = level.deeper.get();
        }
    }
}

impl Drop for Hazards {
    /// Unwinds the chain with a loop, as it is as long as reads were once nested deep.
    fn drop(&mut self) {
        let mut next = self.deeper.take();
        while let Some(mut level) = next {
            next = level.deeper.take();
        }
    }
}

/// Ensures that each reader either shows in the scan that follows or sees every earlier unlink.
pub(super) fn before_scan() {
    // Pairs with the fence in `announce`.
    fence(SeqCst);
}

pub(super) enum Claim {
    Searching(KeyHash),
    Reading(SlotId),
}

/// An announcement, withdrawn on drop.
pub(super) struct Hazard<'a>(&'a AtomicU64);

impl<'a> Hazard<'a> {
    #[inline(always)]
    fn announce(word: &'a AtomicU64, hash: KeyHash) -> Self {
        // The store pairs with the load in `scan`, which may see this and miss the `IDLE` before it.
        // The fence pairs with that in `before_scan`.
        cpu::store_and_fence(word, hash.bits());
        Self(word)
    }

    /// Gives up everything except slot `id`, which holds the hash that was searched for.
    #[inline(always)]
    pub(super) fn narrow(&self, hash: KeyHash, id: SlotId) {
        let word = (hash.bits() << HASH_SHIFT) + u64::from(id.get()) * 2;
        // Pairs with the load in `scan`: the search is over before what it used is freed.
        self.0.store(word, Release);
    }
}

impl Drop for Hazard<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        // Pairs with the load in `scan`: the read is over before the slot is emptied.
        self.0.store(IDLE, Release);
    }
}
