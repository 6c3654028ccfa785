//! Calling a loading cache's loader, and ending loads with what it says.

use std::any::Any;
use std::collections::HashMap;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use super::join::{Failure, NotFound};
use super::leader::Leader;
use super::loader::{AsyncLoader, Loaded};
use super::spawn::Spawner;
use crate::ShardedArc;
use crate::shard::{self, Accepts, Call, Caller, NoValue, Shards};
use crate::unwind::FirstPanic;

/// What a key comes to: a value, none, or the loader's error.
pub(super) type Answer<V, E> = Result<Option<V>, Arc<E>>;

/// A loading cache shares both its errors and, as `None`, its absences.
impl<E: Any + Send + Sync> Failure for Option<Arc<E>> {
    fn share(&self) -> Option<NoValue> {
        self.as_ref().map_or(NotFound.share(), Arc::share)
    }

    fn accept(shared: &NoValue) -> Option<Self> {
        NotFound::accept(shared).map(|NotFound| None).or_else(|| Arc::accept(shared).map(Some))
    }
}

/// Times are in nanoseconds.
pub(super) struct Options {
    pub(super) remember_failures: Option<u64>,
    pub(super) remember_not_found: Option<u64>,
    pub(super) refresh_backoff: u64,
    pub(super) spawner: Option<Spawner>,
    pub(super) detach_loads: bool,
}

/// A cache and the loader behind it.
pub(super) struct Source<K, V, L, S> {
    pub(super) cache: Arc<ShardedArc<K, V, S>>,
    pub(super) loader: L,
    /// Whether the loader blocks the thread that it runs on.
    pub(super) blocks: bool,
    pub(super) options: Options,
}

impl<K, V, L, S> Source<K, V, L, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    L: AsyncLoader<K, V>,
    S: BuildHasher + Send + Sync + 'static,
{
    #[inline]
    pub(super) fn caller(&self, accepts: Accepts) -> Caller {
        Caller { blocks: self.blocks, accepts }
    }

    pub(super) async fn load(&self, leader: Leader<'_, K, V, S>, key: &K) -> Answer<V, L::Error> {
        let stopwatch = Stopwatch::start(&self.cache.shards);
        let loaded = self.loader.load(key).await.map_err(Arc::new);
        drop(stopwatch);
        shard::call(&self.cache.shards, |call| self.complete(call, leader, key, loaded))
    }

    /// Loads `keys` with one bulk call, and returns their answers in order.
    ///
    /// If the loader has no bulk call, the answers are `None` and the leaders go to `unanswered`. Each
    /// key then gets a load of its own, so that its callers do not wait for the keys before it, and
    /// its loader may ask for those after it.
    pub(super) async fn load_many(
        &self,
        leaders: Vec<Leader<'_, K, V, S>>,
        keys: &[K],
        mut unanswered: impl FnMut(Leader<'_, K, V, S>, &K),
    ) -> Vec<Option<Answer<V, L::Error>>> {
        if keys.is_empty() {
            return Vec::new();
        }
        let stopwatch = Stopwatch::start(&self.cache.shards);
        let batch = self.loader.load_many(keys).await;
        drop(stopwatch);
        let is_complete = batch.as_ref().map_or(true, |batch| batch.is_complete);
        // One call for them all, so that no listener runs while some are still in flight.
        shard::call(&self.cache.shards, |call| {
            let mut found = batch.map(|batch| by_key(call, batch.answers)).map_err(Arc::new);
            let complete = |(leader, key): (Leader<'_, K, V, S>, &K)| {
                let loaded = match &mut found {
                    Ok(found) => {
                        let (named, loaded) = found.remove_entry(key).unzip();
                        drop(named);
                        loaded.transpose().map_err(Arc::new)
                    }
                    Err(error) => Err(Arc::clone(error)),
                };
                if !is_complete && matches!(loaded, Ok(None)) {
                    unanswered(leader, key);
                    return None;
                }
                Some(self.complete(call, leader, key, loaded))
            };
            let answers = leaders.into_iter().zip(keys).map(complete).collect();
            // A map would leak the rest if one drop panicked.
            for unasked in found.map(Vec::from_iter).unwrap_or_default() {
                discard(call, unasked);
            }
            answers
        })
    }

    /// Ends a load with what the loader said.
    fn complete(
        &self,
        call: &mut Call<'_, K, V>,
        leader: Leader<'_, K, V, S>,
        key: &K,
        loaded: Answer<Loaded<V>, L::Error>,
    ) -> Answer<V, L::Error> {
        match &loaded {
            Ok(Some(Loaded { value, timing })) => leader.store(call, key.clone(), value, timing),
            Ok(None) => {
                if leader.is_refresh {
                    leader.remove_value(call, key);
                }
                leader.fail(call, NoValue::NotFound, self.options.remember_not_found);
            }
            Err(error) => {
                // After a failed refresh, the old value is the answer for as long as it lasts.
                let remember = self.options.remember_failures.filter(|_| !leader.is_refresh);
                leader.fail(call, NoValue::Failed(error.clone()), remember);
            }
        }
        Ok(loaded?.map(Loaded::into_value))
    }
}

/// The last of a bulk loader's answers for each key.
fn by_key<K: Hash + Eq, V, E>(
    call: &mut Call<'_, K, V>,
    answers: Vec<(K, Result<Loaded<V>, E>)>,
) -> HashMap<K, Result<Loaded<V>, E>> {
    let mut last = HashMap::with_capacity(answers.len());
    for (key, answer) in answers {
        if let Some(earlier) = last.remove_entry(&key) {
            discard(call, earlier);
        }
        last.insert(key, answer);
    }
    last
}

fn discard<K, V, E>(call: &mut Call<'_, K, V>, (key, answer): (K, Result<Loaded<V>, E>)) {
    if let Ok(loaded) = answer {
        call.discard_later((key, loaded.value));
    }
}

/// Adds to the load time when dropped, so that loads which are timed out count too.
struct Stopwatch<'a, K, V> {
    shards: &'a Shards<K, V>,
    start: u64,
}

impl<'a, K, V> Stopwatch<'a, K, V> {
    fn start(shards: &'a Shards<K, V>) -> Self {
        Self { shards, start: shards.expiry.now() }
    }
}

impl<K, V> Drop for Stopwatch<'_, K, V> {
    fn drop(&mut self) {
        let mut panics = FirstPanic::default();
        panics.catch(|| {
            let elapsed = self.shards.expiry.now().saturating_sub(self.start);
            self.shards.count_with(|counters| counters.load_nanos.add(elapsed));
        });
        panics.resume();
    }
}
