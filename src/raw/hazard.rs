//! The words in which a thread announces what it is reading.
//!
//! | Word | Meaning | Holds back |
//! |---|---|---|
//! | zero | idle | nothing |
//! | one | dormant: scans do not visit the thread | nothing |
//! | three | prefetching, in any shard | every shard's retired memory |
//! | other odd: a hash | searching | entries with that hash, and the shard's retired memory |
//! | even: a slot, below the low bits of its hash | reading | that slot |

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use super::cpu;
use super::hash::{self, KeyHash};
use super::once_box::OnceBox;
use super::slot::SlotId;
use crate::sync::{self, AtomicU64, fence};

const IDLE: u64 = 0;
/// Only in the first word, where it sends the next read the slow way. No hash is one.
const DORMANT: u64 = 1;
/// No hash is three either.
const PREFETCHING: u64 = 3;
/// Above a slot id and the bit that is clear.
const HASH_SHIFT: u32 = 33;
const WORDS: usize = sync::size(4, 1);

/// One thread's words: one for each read that is nested in another.
///
/// Only the thread that has their number takes an idle word. Whoever has the [`Hazard`] makes it
/// idle again, and that may be a suspended read whose thread has since given the number up.
#[derive(Default)]
pub(super) struct Hazards {
    words: [AtomicU64; WORDS],
    deeper: OnceBox<Hazards>,
}

#[inline]
fn is_idle(word: &AtomicU64) -> bool {
    // Pairs with the store in `Hazard::drop`, so that a scan which sees the word's next use knows
    // that the read before it is over.
    // Unseen by loom: it matters only when a coroutine outlives its thread's number.
    word.load(Acquire) == IDLE
}

impl Hazards {
    pub(super) fn dormant() -> Self {
        let hazards = Self::default();
        hazards.words[0].store(DORMANT, Relaxed);
        hazards
    }

    /// Ends dormancy, and says whether there was any. For the thread that has the number.
    pub(super) fn wake(&self) -> bool {
        let was_dormant = self.words[0].load(Relaxed) == DORMANT;
        if was_dormant {
            // Pairs with the load in `scan`, as the store in `try_sleep` does.
            // Unseen by loom: it takes four threads, to read, to prune, to wake and to scan.
            self.words[0].store(IDLE, Release);
        }
        was_dormant
    }

    /// Turns dormant if no word is in use. No thread may have the number meanwhile.
    pub(super) fn try_sleep(&self) -> bool {
        let mut levels = std::iter::successors(Some(self), |level| level.deeper.get());
        let is_unused = levels.all(|level| level.words.iter().all(is_idle));
        if is_unused {
            // Pairs with the load in `scan`, which may see this and miss the `IDLE` before it. It
            // must still learn that the last read is over.
            self.words[0].store(DORMANT, Release);
        }
        is_unused
    }

    /// Announces a search for `hash`. For the thread that has the number, once it has woken them.
    pub(super) fn search(&self, hash: KeyHash) -> Hazard<'_> {
        self.try_search(hash).unwrap_or_else(|| Hazard::announce(self.nested_word(), hash.bits()))
    }

    /// Like `search`, unless this read is nested in another or the words are dormant.
    #[inline]
    pub(super) fn try_search(&self, hash: KeyHash) -> Option<Hazard<'_>> {
        let first = &self.words[0];
        is_idle(first).then(|| Hazard::announce(first, hash.bits()))
    }

    /// Announces that the thread is reading indexes and directories, and no slot. `None` where
    /// `try_search` would give that.
    #[inline]
    pub(super) fn try_prefetch(&self) -> Option<Hazard<'_>> {
        let first = &self.words[0];
        is_idle(first).then(|| Hazard::announce(first, PREFETCHING))
    }

    #[cold]
    fn nested_word(&self) -> &AtomicU64 {
        let mut level = self;
        loop {
            match level.words.iter().find(|word| is_idle(word)) {
                Some(word) => return word,
                None => level = level.deeper.get_or_init(Self::default),
            }
        }
    }

    /// Calls `f` with what this thread claims in one shard of `shards`. Call [`before_scan`] first.
    #[inline]
    pub(super) fn scan(&self, shard: usize, shards: usize, mut f: impl FnMut(Claim)) {
        // Plain loops: unoptimised, iterator adapters make a scan of hundreds of threads slow.
        let mut next = Some(self);
        while let Some(level) = next {
            for word in &level.words {
                // Pairs with every store to a word: reads that it no longer covers have ended.
                let (hash, claim) = match word.load(Acquire) {
                    IDLE | DORMANT => continue,
                    PREFETCHING => (0, Claim::Prefetching),
                    word if word & 1 == 1 => (word, Claim::Searching(KeyHash::from_bits(word))),
                    word => (word >> HASH_SHIFT, Claim::Reading(SlotId::new((word >> 1) as u32))),
                };
                if matches!(claim, Claim::Prefetching) || hash::shard_of(hash, shards) == shard {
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
    Prefetching,
    Searching(KeyHash),
    Reading(SlotId),
}

/// An announcement, withdrawn on drop.
pub(super) struct Hazard<'a>(&'a AtomicU64);

impl<'a> Hazard<'a> {
    #[inline]
    fn announce(word: &'a AtomicU64, claim: u64) -> Self {
        // The store pairs with the load in `scan`, which may see this and miss the `IDLE` before it.
        // The fence pairs with that in `before_scan`.
        cpu::store_and_fence(word, claim);
        Self(word)
    }

    /// Gives up everything except slot `id`, which holds the hash that was searched for.
    #[inline]
    pub(super) fn narrow(&self, hash: KeyHash, id: SlotId) {
        let word = (hash.bits() << HASH_SHIFT) + u64::from(id.get()) * 2;
        // Pairs with the load in `scan`: the search is over before what it used is freed.
        self.0.store(word, Release);
    }
}

impl Drop for Hazard<'_> {
    #[inline]
    fn drop(&mut self) {
        // Pairs with the load in `scan`: the read is over before the slot is emptied.
        self.0.store(IDLE, Release);
    }
}
