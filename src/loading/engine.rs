//! The one implementation under the loading caches.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, Hash};
use std::mem;
use std::sync::Arc;

use equivalent::Equivalent;

use super::detached::Detached;
use super::join::{Resolved, Role, accept, join, outcome, resolve, wait};
use super::leader::Leader;
use super::loader::AsyncLoader;
use super::refresh::Claim;
use super::source::{Answer, Source};
use super::spawn::Spawner;
use crate::park::block_on;
use crate::raw::KeyHash;
use crate::shard::{Accepts, Access};

/// A value that was present, and the duty to refresh it if that fell to this caller.
type Hit<K, V, L, S> = (V, Option<Box<Claim<K, V, L, S>>>);

/// The answers of a bulk call so far.
type Answers<K, V, E> = Vec<(K, Answer<V, E>)>;

pub(super) struct Engine<K, V, L, S> {
    pub(super) source: Arc<Source<K, V, L, S>>,
}

impl<K, V, L, S> Engine<K, V, L, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    L: AsyncLoader<K, V>,
    S: BuildHasher + Send + Sync + 'static,
{
    #[inline]
    pub(super) async fn get<Q>(&self, key: &Q, to_key: fn(&Q) -> K) -> Answer<V, L::Error>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let hash = self.source.cache.hash(key);
        match self.look_up(hash, key) {
            Some((value, None)) => Ok(Some(value)),
            Some((old, Some(claim))) => Ok(self.refresh_claimed(old, claim).await),
            None => self.fetch_owned(hash, to_key(key)).await,
        }
    }

    /// `get` for a thread. A hit makes no future.
    #[inline]
    pub(super) fn get_blocking<Q>(&self, key: &Q, to_key: fn(&Q) -> K) -> Answer<V, L::Error>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let hash = self.source.cache.hash(key);
        match self.look_up(hash, key) {
            Some((value, None)) => Ok(Some(value)),
            Some((old, Some(claim))) => Ok(out_of_line(move || self.refresh_claimed(old, claim))),
            None => out_of_line(move || self.fetch_owned(hash, to_key(key))),
        }
    }

    pub(super) async fn get_many(&self, keys: Vec<K>) -> Result<HashMap<K, V>, Arc<L::Error>> {
        let (mut answers, mut missing) = (Vec::new(), Vec::new());
        let (mut stale, mut claims) = (Vec::new(), Vec::new());
        let keys: Vec<_> = distinct(keys).collect();
        let mut hits = Vec::with_capacity(keys.len());
        let cache = &self.source.cache;
        cache.for_each_prefetched(&keys, |hash, key| hits.push((hash, self.look_up(hash, key))));
        for (key, (hash, hit)) in keys.into_iter().zip(hits) {
            match hit {
                Some((value, None)) => answers.push((key, Ok(Some(value)))),
                Some((old, Some(claim))) => {
                    stale.push((key, old));
                    claims.push(*claim);
                }
                None => missing.push((hash, key)),
            }
        }
        if let Some(spawn) = self.source.options.spawner.as_ref().filter(|_| !claims.is_empty()) {
            Claim::spawn_many(&self.source, mem::take(&mut claims), spawn);
            answers.extend(stale.drain(..).map(|(key, old)| (key, Ok(Some(old)))));
        }
        self.fetch_many(missing, Accepts::ValueOrRemembered, &mut answers).await;
        Claim::reload_many(&self.source, &mut claims).await;
        for ((key, old), mut claim) in stale.into_iter().zip(claims) {
            if claim.is_pending() {
                claim.reload().await;
            }
            answers.push((key, Ok(claim.into_value(old))));
        }
        collect(answers)
    }

    pub(super) async fn refresh<Q>(&self, key: &Q) -> Answer<V, L::Error>
    where
        Q: ToOwned<Owned = K> + ?Sized,
    {
        let key = key.to_owned();
        let answer = self.fetch(self.source.cache.hash(&key), &key, Accepts::Nothing).await;
        drop(key);
        answer
    }

    pub(super) async fn refresh_many(&self, keys: Vec<K>) -> Result<HashMap<K, V>, Arc<L::Error>> {
        let keys = distinct(keys).map(|key| (self.source.cache.hash(&key), key)).collect();
        let mut answers = Vec::new();
        self.fetch_many(keys, Accepts::Nothing, &mut answers).await;
        collect(answers)
    }

    #[inline]
    fn look_up<Q: Equivalent<K> + ?Sized>(
        &self,
        hash: KeyHash,
        key: &Q,
    ) -> Option<Hit<K, V, L, S>> {
        self.source.cache.find(hash, key, Access::Lookup, |entry, now| {
            entry.read(|key, value| {
                let due = entry.timer().filter(|timer| timer.is_refresh_due(now));
                (
                    value.clone(),
                    due.and_then(|timer| Claim::new(&self.source, hash, key, timer, now)),
                )
            })
        })
    }

    /// Hands the reload to the spawner, or else does it. Returns what the caller is to get.
    async fn refresh_claimed(&self, old: V, mut claim: Box<Claim<K, V, L, S>>) -> Option<V> {
        if let Some(spawn) = &self.source.options.spawner {
            claim.spawn(spawn);
            return Some(old);
        }
        claim.reload().await;
        claim.into_value(old)
    }

    async fn fetch_owned(&self, hash: KeyHash, key: K) -> Answer<V, L::Error> {
        let answer = self.fetch(hash, &key, Accepts::ValueOrRemembered).await;
        drop(key);
        answer
    }

    /// Shares the key's load, or leads it.
    async fn fetch(&self, hash: KeyHash, key: &K, accepts: Accepts) -> Answer<V, L::Error> {
        let join = || self.join(hash, key, accepts);
        let mut role = match join() {
            // That load may have read the source before this caller asked for a newer value.
            Role::Wait(mut earlier) if accepts == Accepts::Nothing => {
                drop((&mut earlier).await);
                let role = join();
                drop(earlier);
                role
            }
            role => role,
        };
        let mut spawner = self.spawner_of_loads(accepts);
        let leader = loop {
            let leader = match resolve(&self.source.cache, role, join).await {
                Resolved::Answer(answer) => return flatten(answer),
                Resolved::Lead(leader) => leader,
            };
            // Only once: a spawner that has dropped one load may drop every other.
            let Some(spawn) = spawner.take() else { break leader };
            let (load, mut waiter) = Detached::new(&self.source, leader, key.clone());
            load.spawn(spawn);
            if let Some(answer) = outcome(&mut waiter).await {
                drop(waiter);
                return flatten(answer);
            }
            role = join();
        };
        self.source.load(leader, key).await
    }

    /// Like `fetch`, with one bulk call for the keys that this caller leads.
    ///
    /// It leads no load while it waits for another, so two bulk loads never wait for each other.
    async fn fetch_many(
        &self,
        mut missing: Vec<(KeyHash, K)>,
        accepts: Accepts,
        answers: &mut Answers<K, V, L::Error>,
    ) {
        // As in `fetch`, a refresh takes no answer from a load that began before it.
        let mut shares = accepts != Accepts::Nothing;
        while !missing.is_empty() {
            let (mut leaders, mut hashes, mut keys) = (Vec::new(), Vec::new(), Vec::new());
            let mut waiters = Vec::new();
            for (hash, key) in mem::take(&mut missing) {
                match self.join(hash, &key, accepts) {
                    Role::Served(outcome) => {
                        let answer = accept(outcome).expect("a cache has one loader");
                        answers.push((key, flatten(answer)));
                    }
                    Role::Wait(waiter) => waiters.push((hash, key, waiter)),
                    Role::Lead(leader) => {
                        leaders.push(leader);
                        hashes.push(hash);
                        keys.push(key);
                    }
                }
            }
            let loaded = match self.spawner_of_loads(accepts) {
                Some(spawn) => self.load_many_detached(leaders, &keys, spawn).await,
                None => self.source.load_many(leaders, &keys, |leader, _| leader.withdraw()).await,
            };
            for ((hash, key), answer) in hashes.into_iter().zip(keys).zip(loaded) {
                let answer = match answer {
                    Some(answer) => answer,
                    None => self.fetch(hash, &key, accepts).await,
                };
                answers.push((key, answer));
            }
            for (hash, key, mut waiter) in waiters {
                if !shares {
                    drop(waiter.await);
                } else if let Some(answer) = wait(&self.source.cache, &mut waiter).await {
                    answers.push((key, flatten(answer)));
                    continue;
                }
                missing.push((hash, key));
            }
            shares = true;
        }
    }

    /// [`Source::load_many`] on the spawner. A key has no answer if its load was lost there, too.
    async fn load_many_detached(
        &self,
        leaders: Vec<Leader<'_, K, V, S>>,
        keys: &[K],
        spawn: &Spawner,
    ) -> Vec<Option<Answer<V, L::Error>>> {
        let detach = |(leader, key): (_, &K)| Detached::new(&self.source, leader, key.clone());
        let (loads, waiters): (Vec<_>, Vec<_>) = leaders.into_iter().zip(keys).map(detach).unzip();
        Detached::spawn_many(loads, spawn);
        let mut answers = Vec::with_capacity(waiters.len());
        for mut waiter in waiters {
            answers.push(outcome(&mut waiter).await.map(flatten));
        }
        answers
    }

    /// Where a load is to run, if not in its caller. A manual refresh always runs there.
    fn spawner_of_loads(&self, accepts: Accepts) -> Option<&Spawner> {
        let options = &self.source.options;
        options.spawner.as_ref().filter(|_| options.detach_loads && accepts != Accepts::Nothing)
    }

    #[inline]
    fn join(&self, hash: KeyHash, key: &K, accepts: Accepts) -> Role<'_, K, V, S> {
        join(&self.source.cache, hash, key.clone(), self.source.caller(accepts))
    }
}

impl<K, V, L, S> Clone for Engine<K, V, L, S> {
    fn clone(&self) -> Self {
        Self { source: Arc::clone(&self.source) }
    }
}

/// Makes and runs a future in a frame of its own, which keeps the caller's small.
#[inline(never)]
fn out_of_line<F: Future>(future: impl FnOnce() -> F) -> F::Output {
    block_on(future())
}

fn flatten<V, E>(shared: Result<V, Option<Arc<E>>>) -> Answer<V, E> {
    shared.map(Some).or_else(|error| error.map_or(Ok(None), Err))
}

/// The values of the keys that have one, or else the first error.
fn collect<K: Hash + Eq, V, E>(answers: Answers<K, V, E>) -> Result<HashMap<K, V>, Arc<E>> {
    if let Some(error) = answers.iter().find_map(|(_, answer)| answer.as_ref().err().cloned()) {
        drop(answers);
        return Err(error);
    }
    Ok(answers.into_iter().filter_map(|(key, answer)| Some((key, answer.ok()??))).collect())
}

/// The first of each key, in the order given.
fn distinct<K: Hash + Eq>(keys: Vec<K>) -> impl Iterator<Item = K> {
    let mut seen = HashSet::with_capacity(keys.len());
    let is_first: Vec<_> = keys.iter().map(|key| seen.insert(key)).collect();
    keys.into_iter().zip(is_first).filter_map(|(key, is_first)| is_first.then_some(key))
}
