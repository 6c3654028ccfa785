//! Loads of missing keys that run on the spawner.

use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, OnceLock};
use std::thread;

use sharded_arc::{AsyncLoadingCache, BoxedLoadingCache, Refresh, ShardedArc};

use crate::backend::Request::{Many, One};
use crate::backend::{Backend, Down, SECOND};
use crate::common::hang_guard;
use crate::polling::{finish, slowly, start};
use crate::task::Task;

fn detached() -> (Backend, AsyncLoadingCache<u64, u64, Backend>, Receiver<Refresh>) {
    let (backend, (spawn, queue)) = (Backend::default(), mpsc::channel());
    let cache = backend.cache().spawner(move |job| spawn.send(job).unwrap()).detach_loads(true);
    (backend, cache.remember_failures(SECOND).build_async(), queue)
}

#[track_caller]
fn only_job(queue: &Receiver<Refresh>) -> Refresh {
    let [job] = queue.try_iter().collect::<Vec<_>>().try_into().expect("one job");
    job
}

#[test]
#[should_panic = "detach_loads(true) needs a spawner"]
fn building_without_a_spawner_says_what_is_missing() {
    Backend::default().cache().detach_loads(true).build_async();
}

#[test]
fn callers_share_one_job_which_stores_the_value_though_they_all_leave() {
    let (backend, cache, queue) = detached();
    drop([(); 3].map(|()| start(cache.get(&1))));
    assert_eq!(backend.requests(), []);
    only_job(&queue).run();
    assert_eq!((cache.get_if_present(&1), backend.requests()), (Some(1), vec![One(1)]));
    assert_eq!((cache.stats().loads, cache.stats().load_failures), (1, 0));
}

#[test]
fn an_error_reaches_every_caller_and_is_remembered() {
    let (backend, cache, queue) = detached();
    backend.state().down = true;
    let callers = [(); 2].map(|()| Task::start(cache.get(&1)));
    only_job(&queue).run();
    assert_eq!(callers.map(Task::finish), [Err(Arc::new(Down)), Err(Arc::new(Down))]);
    assert_eq!(cache.stats().shared_waits, 1);
    assert_eq!((finish(cache.get(&1)), backend.requests()), (Err(Arc::new(Down)), vec![One(1)]));
}

#[test]
fn a_removal_beats_a_load_that_is_still_queued() {
    let (_, cache, queue) = detached();
    let caller = Task::start(cache.get(&1));
    cache.invalidate(&1);
    only_job(&queue).run();
    assert_eq!((caller.finish(), cache.get_if_present(&1)), (Ok(Some(1)), None));
}

#[test]
fn a_caller_whose_job_is_lost_loads_the_key_itself() {
    let losses: [fn(Refresh); 2] = [drop, |job| drop(start(job))];
    for lose in losses {
        let (_, cache, queue) = detached();
        let caller = Task::start(cache.get(&1));
        lose(only_job(&queue));
        assert_eq!((caller.finish(), queue.try_iter().count()), (Ok(Some(1)), 0));
    }
    let cache = Backend::default().cache().spawner(drop).detach_loads(true).build();
    assert_eq!(cache.get_many([1, 2]), Ok([(1, 1), (2, 2)].into()));
}

#[test]
fn get_many_detaches_one_bulk_load() {
    let (backend, cache, queue) = detached();
    cache.insert(1, 0);
    drop(start(cache.get_many(1..=3)));
    let caller = Task::start(cache.get_many(2..=3));
    only_job(&queue).run();
    assert_eq!(caller.finish(), Ok([(2, 2), (3, 3)].into()));
    assert_eq!(backend.requests(), [Many(vec![2, 3])]);
}

#[test]
fn without_a_bulk_call_each_load_of_get_many_outlives_its_caller() {
    let (spawn, queue) = mpsc::channel();
    let cache = ShardedArc::builder(10)
        .loader(|key: u64| slowly(Ok::<_, Down>((key != 2).then_some(key))))
        .spawner(move |job| spawn.send(job).unwrap())
        .detach_loads(true)
        .build_async();
    drop(start(cache.get_many(1..=3)));
    queue.try_iter().for_each(Refresh::run);
    assert_eq!([1, 2, 3].map(|key| cache.get_if_present(&key)), [Some(1), None, Some(3)]);

    let caller = Task::start(cache.get_many(2..=4));
    queue.try_iter().for_each(Refresh::run);
    assert_eq!((caller.finish(), cache.stats().loads), (Ok([(3, 3), (4, 4)].into()), 3 + 2));
}

#[test]
fn a_manual_refresh_stays_with_its_caller() {
    let (_, cache, queue) = detached();
    assert_eq!(
        (Task::start(cache.refresh(&1)).finish(), queue.try_iter().count()),
        (Ok(Some(1)), 0)
    );
}

#[test]
fn a_blocking_loader_runs_on_the_spawners_thread_with_or_without_a_bulk_call() {
    hang_guard(|| {
        let cache = ShardedArc::builder(10)
            .loader(|_: &u64| Ok::<_, Down>(Some(thread::current().id())))
            .spawner(|job| drop(thread::spawn(|| job.run())))
            .detach_loads(true)
            .build();
        let mut threads: Vec<_> = cache.get_many(1..=3).unwrap().into_values().collect();
        threads.extend(cache.get(&4).unwrap());
        assert_eq!((threads.len(), cache.stats().loads), (4, 4));
        assert!(!threads.contains(&thread::current().id()));
    });
}

#[test]
#[should_panic = "recursive load"]
fn a_detached_loader_that_asks_for_its_own_key_is_told_so() {
    static CACHE: OnceLock<BoxedLoadingCache<u64, u64, Down>> = OnceLock::new();
    let cache = ShardedArc::builder(10)
        .loader(|key: &u64| CACHE.get().unwrap().get(key).map_err(|_| Down))
        .spawner(|job| drop(thread::spawn(|| job.run())))
        .detach_loads(true);
    let cache = CACHE.get_or_init(|| cache.boxed().build());
    hang_guard(|| drop(cache.get(&1)));
}
