//! Reloading a value before it expires.
//!
//! An entry that has a refresh age is always in one of these states:
//!
//! ```text
//!            its time comes          a reader claims it           the key is not busy
//! Waiting ------------------> Due ----------------------> Claimed -------------------> Reloading
//!    ^                                                       |                             |
//!    +------------------ the claim is dropped, and the time is put off --------------------+
//! ```
//!
//! The first three are one word of the entry's timer, so hits stay free of locks. `Reloading` is a
//! claim that leads a load like any other. Three rules keep a value from going stale for good:
//!
//! - Every [`Claim`] ends by being dropped, and its drop always sends the entry back to `Waiting`.
//!   It does not ask how the reload went: one that was stored has replaced the entry, and the new
//!   entry starts in `Waiting`, as after any write.
//! - While the key has a value, only a write or removal invalidates a reload. A manual `refresh` is
//!   a load without a claim, which waits for the reload before it.
//! - Once the key has no value, a caller takes over from a reload that is overdue.

use std::hash::{BuildHasher, Hash};
use std::mem;
use std::ptr;
use std::sync::Arc;

use super::leader::Leader;
use super::loader::AsyncLoader;
use super::source::{Answer, Source};
use super::spawn::{Refresh, Spawner};
use crate::raw::{KeyHash, Timer};
use crate::shard::{Accepts, loads};
use crate::unwind::FirstPanic;

/// The wait after a failed refresh doubles this many times at most.
const MAX_DOUBLINGS: u32 = 6;

/// The duty to refresh a key.
pub(super) struct Claim<K, V, L, S> {
    source: Arc<Source<K, V, L, S>>,
    hash: KeyHash,
    key: K,
    /// Where the entry's key lies. It finds the entry again without `Eq`, which could panic and
    /// leave the claim standing for ever.
    address: usize,
    claimed_at: u64,
    progress: Progress<V>,
}

enum Progress<V> {
    /// The loader is still to be asked.
    Pending,
    /// The loader failed, or was not asked as the key was busy or had changed.
    Failed,
    Found(Option<V>),
}

impl<V> Progress<V> {
    fn of<E>(answer: Answer<V, E>) -> Self {
        answer.map_or(Self::Failed, Self::Found)
    }
}

impl<K, V, L, S> Claim<K, V, L, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    L: AsyncLoader<K, V>,
    S: BuildHasher + Send + Sync + 'static,
{
    /// Claims a refresh that is due, unless another reader has.
    #[cold]
    pub(super) fn new(
        source: &Arc<Source<K, V, L, S>>,
        hash: KeyHash,
        key: &K,
        timer: Timer<'_>,
        now: u64,
    ) -> Option<Box<Self>> {
        // Cloned first, since a panic after the claim would leave it standing for ever.
        let (address, key) = (ptr::from_ref(key).addr(), key.clone());
        timer.claim_refresh(now).then(|| {
            let source = Arc::clone(source);
            Box::new(Self {
                source,
                hash,
                key,
                address,
                claimed_at: now,
                progress: Progress::Pending,
            })
        })
    }

    pub(super) fn is_pending(&self) -> bool {
        matches!(self.progress, Progress::Pending)
    }

    /// What the caller who read `old` is to get.
    pub(super) fn into_value(mut self, old: V) -> Option<V> {
        let mut value = Some(old);
        if let Progress::Found(reloaded) = &mut self.progress {
            mem::swap(&mut value, reloaded);
        }
        drop(self);
        value
    }

    pub(super) fn spawn(mut self, spawn: &Spawner) {
        spawn(Refresh::new(async move { self.reload().await }));
    }

    /// Spawns one bulk reload, or one reload for each key if the loader has no bulk call.
    pub(super) fn spawn_many(
        source: &Arc<Source<K, V, L, S>>,
        mut claims: Vec<Self>,
        spawn: &Spawner,
    ) {
        let source = Arc::clone(source);
        spawn(Refresh::new(async move {
            Self::reload_many(&source, &mut claims).await;
            if let Some(spawn) = &source.options.spawner {
                claims.into_iter().filter(Self::is_pending).for_each(|claim| claim.spawn(spawn));
            }
        }));
    }

    pub(super) async fn reload(&mut self) {
        let source = Arc::clone(&self.source);
        if let Some(leader) = self.start(&source) {
            self.progress = Progress::of(source.load(leader, &self.key).await);
        }
    }

    /// Reloads with one bulk call. If the loader has none, the claims stay pending.
    pub(super) async fn reload_many(source: &Source<K, V, L, S>, claims: &mut [Self]) {
        let (mut leaders, mut keys, mut started) = (Vec::new(), Vec::new(), Vec::new());
        for claim in claims {
            claim.progress = Progress::Failed;
            if let Some(leader) = claim.start(source) {
                leaders.push(leader);
                keys.push(claim.key.clone());
                started.push(claim);
            }
        }
        let answers = source.load_many(leaders, &keys, |leader, _| leader.withdraw()).await;
        for (claim, answer) in started.into_iter().zip(answers) {
            claim.progress = answer.map_or(Progress::Pending, Progress::of);
        }
    }

    /// Starts the reload, unless the entry has changed since it was claimed.
    fn start<'a>(&self, source: &'a Source<K, V, L, S>) -> Option<Leader<'a, K, V, S>> {
        let (cache, mut key) = (&*source.cache, Some(self.key.clone()));
        let caller = source.caller(Accepts::Nothing);
        let id = loads::start_refresh(&cache.shards, self.hash, &mut key, caller);
        let leader = id.map(|id| Leader::new(cache, self.hash, id, true));
        drop(key);
        leader
    }
}

impl<K, V, L, S> Drop for Claim<K, V, L, S> {
    fn drop(&mut self) {
        let (shards, backoff) = (&self.source.cache.shards, self.source.options.refresh_backoff);
        let (mut panics, mut now) = (FirstPanic::default(), self.claimed_at);
        panics.catch(|| now = shards.expiry.now());
        let is_key = |key: &K| ptr::from_ref(key).addr() == self.address;
        let next_attempt = |failures: u32| {
            let wait = backoff.saturating_mul(1 << failures.min(MAX_DOUBLINGS));
            now.saturating_add(wait)
        };
        loads::postpone_refresh(shards, self.hash, is_key, next_attempt);
        panics.resume();
    }
}
