//! Loaders behind pointers, and loading caches that keep bytes.

use std::sync::Arc;

use sharded_arc::{
    AsyncLoader, Batch, BoxedAsyncLoadingCache, BoxedLoadingCache, Loaded, Loader, LoadingBuilder,
    LoadingCache, ManualClock, ShardedArc,
};

use crate::backend::Request::{Many, One};
use crate::backend::{Backend, Down, SECOND};
use crate::common::on_threads;
use crate::encoded::Digits;
use crate::polling::slowly;

#[test]
fn a_loader_behind_a_pointer_keeps_its_bulk_call() {
    type Dyn = dyn Loader<u64, u64, Error = Down>;
    fn check(backend: &Backend, loader: impl Loader<u64, u64, Error = Down>) {
        let cache: BoxedLoadingCache<u64, u64, Down> =
            ShardedArc::builder(10).loader(loader).boxed().remember_failures(SECOND).build();
        assert_eq!((cache.get(&1), cache.get_many(1..=3).unwrap().len()), (Ok(Some(1)), 3));
        assert_eq!(backend.requests(), [One(1), Many(vec![2, 3])]);
    }
    let backend = Backend::default();
    check(&backend, Arc::new(backend.clone()));
    check(&backend, Arc::new(backend.clone()) as Arc<Dyn>);
    check(&backend, Box::new(backend.clone()) as Box<Dyn>);
}

#[tokio::test]
async fn a_boxed_async_loader_keeps_its_bulk_call() {
    let backend = Backend::default();
    let cache: BoxedAsyncLoadingCache<u64, u64, Down> =
        ShardedArc::builder(10).loader(Arc::new(backend.clone())).boxed().build_async();
    let task = tokio::spawn(async move { (cache.get(&1).await, cache.get_many(2..=3).await) });
    assert_eq!(task.await.unwrap(), (Ok(Some(1)), Ok([(2, 2), (3, 3)].into())));
    assert_eq!(backend.requests(), [One(1), Many(vec![2, 3])]);
}

#[tokio::test]
async fn the_builds_can_be_named_by_their_paths_whether_or_not_the_loader_is_boxed() {
    let builder = || ShardedArc::<u64, u64>::builder(10).loader(Backend::default());

    let [plain]: [LoadingCache<u64, u64, Backend>; 1] = [builder()].map(LoadingBuilder::build);
    let [boxed]: [BoxedLoadingCache<u64, u64, Down>; 1] =
        [builder().boxed()].map(LoadingBuilder::build);
    assert_eq!((plain.get(&1), boxed.get(&2)), (Ok(Some(1)), Ok(Some(2))));

    let plain = LoadingBuilder::build_async(builder());
    let boxed: BoxedAsyncLoadingCache<u64, u64, Down> =
        LoadingBuilder::build_async(builder().boxed());
    assert_eq!((plain.get(&1).await, boxed.get(&2).await), (Ok(Some(1)), Ok(Some(2))));
}

/// Gives each key as its own value, for a second.
struct Echo;

impl Loader<i64, i64> for Echo {
    type Error = String;

    fn load(&self, &key: &i64) -> Result<Option<Loaded<i64>>, String> {
        Ok(Some(Loaded::with_ttl(key, SECOND)))
    }

    fn load_many(&self, keys: &[i64]) -> Result<Batch<i64, i64, String>, String> {
        Ok(keys.iter().map(|&key| (key, key)).collect())
    }
}

impl AsyncLoader<i64, i64> for Echo {
    type Error = String;

    async fn load(&self, key: &i64) -> Result<Option<Loaded<i64>>, String> {
        slowly(Loader::load(self, key)).await
    }
}

#[test]
fn an_encoded_loading_cache_keeps_bytes_and_their_lifetimes() {
    let cache =
        ShardedArc::builder(100).clock(ManualClock::new()).loader(Echo).build_encoded(Digits);
    assert_eq!(on_threads(4, |_| cache.clone().get(&123)), vec![Ok(Some(123)); 4]);
    assert_eq!((cache.stats().loads, cache.cache().weight()), (1, 3));
    assert_eq!(cache.cache().remaining_ttl(&123), Some(SECOND));
    cache.insert(123, &7).unwrap();
    assert_eq!((cache.get_if_present(&123), cache.refresh(&123)), (Ok(Some(7)), Ok(Some(123))));
    assert_eq!(cache.refresh_many([4, 5]), Ok([(4, 4), (5, 5)].into()));
}

#[test]
fn a_codecs_error_fails_only_its_own_key() {
    let cache = ShardedArc::builder(100).loader(Echo).build_encoded(Digits);
    assert_eq!(cache.get(&-1), Err(Arc::new("negative".into())));
    assert_eq!(cache.get_many([1, -1, 2]), Err(Arc::new("negative".into())));
    assert_eq!((cache.get_if_present(&1), cache.get_if_present(&2)), (Ok(Some(1)), Ok(Some(2))));
    cache.cache().insert(1, Arc::from(*b"?"));
    assert_eq!(cache.get(&1), Err(Arc::new("garbled".into())));
    assert!(cache.invalidate(&1));
    assert_eq!(cache.get(&1), Ok(Some(1)));
}

#[tokio::test]
async fn tasks_share_an_encoded_load() {
    let cache = ShardedArc::builder(100).loader(Echo).build_encoded_async(Digits);
    let handle = cache.clone();
    let task = tokio::spawn(async move { tokio::join!(handle.get(&12), handle.get_many([12, 3])) });
    assert_eq!(task.await.unwrap(), (Ok(Some(12)), Ok([(12, 12), (3, 3)].into())));
    assert_eq!((cache.stats().loads, cache.cache().weight()), (2, 3));
}

#[test]
fn clones_of_an_encoded_cache_share_it_though_the_codec_has_no_clone() {
    let cache = ShardedArc::builder(100).build_encoded(Digits);
    let handle = cache.clone();
    std::thread::spawn(move || handle.insert(1, &7)).join().unwrap().unwrap();
    assert_eq!((cache.get(&1), cache.stats().hits), (Ok(Some(7)), 1));
    assert!(cache.invalidate(&1));
}
