//! Loads of missing keys that run on the spawner, and so outlive their callers.
//!
//! The caller who would have led such a load hands it over, and waits for it as any other does.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use super::leader::Leader;
use super::loader::AsyncLoader;
use super::source::Source;
use super::spawn::{Refresh, Spawner};
use crate::raw::{KeyHash, thread_token};
use crate::shard::{LoadId, Waiter, loads};

/// A load on its way to the spawner. If it is dropped there, one of its waiters takes over.
pub(super) struct Detached<K, V, L, S> {
    source: Arc<Source<K, V, L, S>>,
    key: K,
    hash: KeyHash,
    /// Until the job has begun to lead it.
    id: Option<LoadId>,
}

impl<K, V, L, S> Detached<K, V, L, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    L: AsyncLoader<K, V>,
    S: BuildHasher + Send + Sync + 'static,
{
    /// Takes over from `leader`, and gives its caller a waiter instead.
    pub(super) fn new<'a>(
        source: &'a Arc<Source<K, V, L, S>>,
        leader: Leader<'_, K, V, S>,
        key: K,
    ) -> (Self, Waiter<'a, K, V>) {
        let (hash, id) = leader.into_parts();
        let waiter = loads::move_to(&source.cache.shards, hash, id, None);
        (Self { source: Arc::clone(source), key, hash, id: Some(id) }, waiter)
    }

    pub(super) fn spawn(mut self, spawn: &Spawner) {
        spawn(Refresh::new(async move {
            let source = Arc::clone(&self.source);
            let leader = self.lead(&source);
            let _ = source.load(leader, &self.key).await;
        }));
    }

    /// Spawns one bulk load. If the loader has no bulk call, that job spawns one for each key.
    pub(super) fn spawn_many(mut loads: Vec<Self>, spawn: &Spawner) {
        let Some(source) = loads.first().map(|load| Arc::clone(&load.source)) else { return };
        spawn(Refresh::new(async move {
            let keys: Vec<_> = loads.iter().map(|load| load.key.clone()).collect();
            let leaders = loads.iter_mut().map(|load| load.lead(&source)).collect();
            let mut singles = Vec::new();
            let detach = |leader: Leader<'_, K, V, S>, key: &K| {
                singles.push(Self::new(&source, leader, key.clone()).0);
            };
            source.load_many(leaders, &keys, detach).await;
            if let Some(spawn) = &source.options.spawner {
                singles.into_iter().for_each(|load| load.spawn(spawn));
            }
        }));
    }

    fn lead<'a>(&mut self, source: &'a Source<K, V, L, S>) -> Leader<'a, K, V, S> {
        let id = self.id.take().expect("a load is led once");
        if source.blocks {
            // So that a loader which asks for its own key is found out.
            loads::move_to(&source.cache.shards, self.hash, id, thread_token());
        }
        Leader::new(&source.cache, self.hash, id, false)
    }
}

impl<K, V, L, S> Drop for Detached<K, V, L, S> {
    fn drop(&mut self) {
        if let Some(id) = self.id {
            loads::abandon(&self.source.cache.shards, self.hash, id);
        }
    }
}
