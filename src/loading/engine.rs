//! The one implementation under both loading caches.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, Hash};
use std::mem;
use std::sync::Arc;

use equivalent::Equivalent;

use super::lead::{Lead, Role, Style};
use super::refresh::{Claim, Refresh};
use super::{AsyncLoader, Loaded};
use crate::ShardedArc;
use crate::raw::KeyHash;
use crate::shard::{Access, Call, Outcome, Waiter};

/// What a key comes to: a value, none, or the loader's error.
pub(super) type Answer<V, E> = Result<Option<V>, Arc<E>>;

/// Times are in nanoseconds.
pub(super) struct Options {
    pub(super) remember_failures: Option<u64>,
    pub(super) remember_not_found: Option<u64>,
    pub(super) refresh_backoff: u64,
    pub(super) spawner: Option<Box<dyn Fn(Refresh) + Send + Sync>>,
}

pub(super) struct Engine<K, V, L, S> {
    pub(super) cache: Arc<ShardedArc<K, V, S>>,
    pub(super) loader: L,
    pub(super) style: Style,
    pub(super) options: Options,
}

/// A value that was present, and the duty to refresh it if that fell to this caller.
type Hit<K, V, L, S> = (V, Option<Claim<K, V, L, S>>);

impl<K, V, L, S> Engine<K, V, L, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    L: AsyncLoader<K, V>,
    S: BuildHasher + Send + Sync + 'static,
{
    #[inline]
    pub(super) async fn get<Q>(self: &Arc<Self>, key: &Q) -> Answer<V, L::Error>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let hash = self.cache.hash(key);
        match self.look_up(hash, key) {
            Some((value, None)) => Ok(Some(value)),
            Some((value, Some(claim))) => Ok(claim.honour(value).await),
            None => self.fetch(hash, key.to_owned()).await,
        }
    }

    /// Loads what it can before it waits for anything, so that two bulk loads never wait for each
    /// other.
    pub(super) async fn get_many(
        self: &Arc<Self>,
        keys: HashSet<K>,
    ) -> Result<HashMap<K, V>, Arc<L::Error>> {
        let (mut answers, mut missing, mut stale) = (Vec::new(), Vec::new(), Vec::new());
        for key in keys {
            let hash = self.cache.hash(&key);
            match self.look_up(hash, &key) {
                Some((value, None)) => answers.push((key, Ok(Some(value)))),
                Some((value, Some(claim))) => stale.push((key, value, claim)),
                None => missing.push((hash, key)),
            }
        }
        while !missing.is_empty() {
            let (mut leads, mut led, mut waits) = (Vec::new(), Vec::new(), Vec::new());
            for (hash, key) in mem::take(&mut missing) {
                match self.cache.board(hash, key.clone(), self.style.rider(true)) {
                    Role::Retry => match self.cache.get_hashed(hash, &key, Access::Use) {
                        Some(value) => answers.push((key, Ok(Some(value)))),
                        None => missing.push((hash, key)),
                    },
                    Role::Wait(waiter) => waits.push((hash, key, waiter)),
                    Role::Lead(lead) => {
                        leads.push(lead);
                        led.push(key);
                    }
                }
            }
            if !leads.is_empty() {
                answers.extend(self.load_many(leads, led).await);
            }
            for (hash, key, waiter) in waits {
                match self.share(waiter).await {
                    Some(answer) => answers.push((key, answer)),
                    None => missing.push((hash, key)),
                }
            }
        }
        for (key, value, claim) in stale {
            answers.push((key, Ok(claim.honour(value).await)));
        }
        answers
            .into_iter()
            .filter_map(|(key, answer)| Some(answer.transpose()?.map(|value| (key, value))))
            .collect()
    }

    #[inline]
    fn look_up<Q: Equivalent<K> + ?Sized>(
        self: &Arc<Self>,
        hash: KeyHash,
        key: &Q,
    ) -> Option<Hit<K, V, L, S>> {
        self.cache.find(hash, key, Access::Lookup, |entry, now| {
            entry.read(|key, value| {
                let due = entry.timer().filter(|timer| timer.is_refresh_due(now));
                (value.clone(), due.and_then(|timer| Claim::stake(self, hash, key, timer, now)))
            })
        })
    }

    async fn fetch(&self, hash: KeyHash, key: K) -> Answer<V, L::Error> {
        loop {
            let answer = match self.cache.board(hash, key.clone(), self.style.rider(true)) {
                Role::Retry => {
                    self.cache.get_hashed(hash, &key, Access::Use).map(|value| Ok(Some(value)))
                }
                Role::Wait(waiter) => self.share(waiter).await,
                Role::Lead(lead) => {
                    let loaded = self.timed(|| self.loader.load(&key)).await.map_err(Arc::new);
                    Some(self.cache.shards.call(|call| self.land(call, lead, &key, loaded)))
                }
            };
            if let Some(answer) = answer {
                return answer;
            }
        }
    }

    async fn load_many(
        &self,
        leads: Vec<Lead<'_, K, V, S>>,
        keys: Vec<K>,
    ) -> Vec<(K, Answer<V, L::Error>)> {
        let batch = self.timed(|| self.loader.load_many(&keys)).await;
        let mut found = batch.map(|batch| HashMap::<_, _>::from_iter(batch.0)).map_err(Arc::new);
        // One call for them all, so that no listener runs while some are still in flight.
        self.cache.shards.call(|call| {
            let land = |(lead, key): (_, K)| {
                let loaded = match &mut found {
                    Ok(found) => found.remove(&key).transpose().map_err(Arc::new),
                    Err(error) => Err(Arc::clone(error)),
                };
                let answer = self.land(call, lead, &key, loaded);
                (key, answer)
            };
            leads.into_iter().zip(keys).map(land).collect()
        })
    }

    /// Ends a flight with what the loader said.
    pub(super) fn land(
        &self,
        call: &mut Call<'_, K, V>,
        mut lead: Lead<'_, K, V, S>,
        key: &K,
        loaded: Answer<Loaded<V>, L::Error>,
    ) -> Answer<V, L::Error> {
        match &loaded {
            Ok(Some(Loaded { value, ttl })) => lead.deliver(call, key.clone(), value, *ttl),
            Ok(None) => lead.end_empty(call, Outcome::NotFound, self.options.remember_not_found),
            Err(error) => {
                lead.end_empty(call, Outcome::Failed(error.clone()), self.options.remember_failures)
            }
        }
        Ok(loaded?.map(Loaded::into_value))
    }

    /// The answer of another caller's load, unless that was abandoned.
    async fn share(&self, waiter: Waiter<V>) -> Option<Answer<V, L::Error>> {
        let answer = match &*waiter.await {
            Outcome::Loaded(value) => Ok(Some(value.clone())),
            Outcome::NotFound => Ok(None),
            Outcome::Failed(error) => {
                Err(Arc::clone(error).downcast().expect("a cache has one loader"))
            }
            Outcome::Abandoned => return None,
        };
        self.cache.shards.count_with(|counters| counters.shared_waits.add(1));
        Some(answer)
    }

    pub(super) async fn timed<F: Future>(&self, load: impl FnOnce() -> F) -> F::Output {
        let shards = &self.cache.shards;
        let start = shards.expiry.now();
        let output = load().await;
        let elapsed = shards.expiry.now().saturating_sub(start);
        shards.count_with(|counters| counters.load_nanos.add(elapsed));
        output
    }
}
