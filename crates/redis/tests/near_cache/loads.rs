//! `get_or_load`: one load in the fleet, and who wins against it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use sharded_arc_redis::{Error, LoadError};
use tokio::sync::oneshot;
use tokio::task::{JoinHandle, JoinSet};

use crate::common::{HOUR, Texts, builder, loaded, until};
use crate::support::{Redis, eventually};

type Outcome = Result<String, &'static str>;

/// A `get_or_load` whose loader is running, and ends when it is told to.
pub struct SlowLoad {
    outcome: oneshot::Sender<Outcome>,
    call: JoinHandle<Result<String, LoadError<&'static str>>>,
}

impl SlowLoad {
    pub async fn begin(near: &Texts, key: &str) -> Self {
        let ((begin, begun), (outcome, told)) = (oneshot::channel(), oneshot::channel());
        let (near, key) = (near.clone(), key.to_owned());
        let call = tokio::spawn(async move {
            let load = async {
                begin.send(()).unwrap();
                told.await.unwrap()
            };
            near.get_or_load(key.as_str(), HOUR, load).await
        });
        begun.await.expect("the loader should run");
        Self { outcome, call }
    }

    #[cfg(feature = "cluster")]
    pub fn cancel(self) {
        self.call.abort();
    }

    pub async fn give(self, value: &str) -> String {
        self.outcome.send(Ok(value.to_owned())).unwrap();
        self.call.await.unwrap().unwrap()
    }
}

/// With a lease that no test outlasts, so that only its release lets another caller in.
async fn connect(redis: &Redis) -> Texts {
    builder(&redis.url()).load_lease(HOUR).connect().await.unwrap()
}

/// Starts a caller, and waits until it has been refused the lease.
async fn wait_behind(near: &Texts, value: &'static str) -> JoinHandle<String> {
    let (waiter, reads) = (near.clone(), near.reads());
    let call =
        tokio::spawn(async move { waiter.get_or_load("key", HOUR, loaded(value)).await.unwrap() });
    until("it has asked twice", async || near.reads() >= reads + 3).await;
    call
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn one_caller_in_the_fleet_loads_and_the_key_holds_no_placeholder() {
    let redis = Redis::start();
    let fleet = [connect(&redis).await, connect(&redis).await, connect(&redis).await];
    let first = SlowLoad::begin(&fleet[0], "key").await;
    let mut callers = JoinSet::new();
    for near in fleet.iter().cycle().take(60) {
        let near = near.clone();
        callers.spawn(async move { near.get_or_load("key", HOUR, async { Err("it ran") }).await });
    }
    let misses = || fleet.iter().map(|near| near.cache().stats().misses).sum::<u64>();
    eventually("all have missed", || misses() == 61);
    assert!(!redis.query::<bool>("EXISTS key"));

    assert_eq!(first.give("value").await, "value");
    assert!(callers.join_all().await.into_iter().all(|value| value.unwrap() == "value"));
    assert!((3000..=3600).contains(&redis.query::<i64>("TTL key")));
    eventually("no lease is left", || redis.query::<Vec<String>>("KEYS *") == ["key"]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn callers_that_race_run_one_loader_for_each_key() {
    let redis = Redis::start();
    let fleet = [connect(&redis).await, connect(&redis).await, connect(&redis).await];
    let (loads, mut callers) = (Arc::new(AtomicUsize::new(0)), JoinSet::new());
    for near in fleet.iter().cycle().take(9) {
        let (near, loads) = (near.clone(), Arc::clone(&loads));
        callers.spawn(async move {
            let mut values = Vec::new();
            for key in crate::common::numbered("key", 100) {
                let load = async { Outcome::Ok(loads.fetch_add(1, SeqCst).to_string()) };
                values.push(near.get_or_load(&key, Duration::MAX, load).await.unwrap());
            }
            values
        });
    }
    let seen = callers.join_all().await;
    assert!(seen.iter().all(|values| *values == seen[0]));
    assert_eq!((loads.load(SeqCst), redis.query::<i64>("TTL key0")), (100, -1));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn another_takes_over_from_a_loader_that_fails_panics_or_is_cancelled() {
    let redis = Redis::start();
    let (near, other) = (connect(&redis).await, connect(&redis).await);
    for end in ["fails", "panics", "is cancelled"] {
        near.delete("key").await.unwrap();
        eventually("the other has no copy", || other.cache().is_empty());
        let SlowLoad { outcome, call } = SlowLoad::begin(&near, "key").await;
        let waiter = wait_behind(&other, end).await;
        match end {
            "fails" => {
                outcome.send(Err("no database")).unwrap();
                assert!(matches!(call.await, Ok(Err(LoadError::Loader("no database")))));
            }
            "panics" => {
                drop(outcome);
                assert!(call.await.unwrap_err().is_panic());
            }
            _ => {
                call.abort();
                assert!(call.await.unwrap_err().is_cancelled());
            }
        }
        eventually("the waiter has loaded", || waiter.is_finished());
        assert_eq!(waiter.await.unwrap(), end);
        assert_eq!(redis.query::<String>("GET key"), end);
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn a_loader_that_stops_loses_its_lease_and_cannot_store_later() {
    let redis = Redis::start();
    let lease = Duration::from_millis(500);
    let near = builder(&redis.url()).load_lease(lease).connect().await.unwrap();
    let ((begin, begun), (resume, resumed)) = (oneshot::channel(), oneshot::channel());
    let mut stopped = Box::pin(near.get_or_load("key", HOUR, async {
        begin.send(()).unwrap();
        resumed.await.map(|()| "old".to_owned())
    }));
    tokio::select! {
        _ = &mut stopped => unreachable!(),
        _ = begun => {}
    }
    // As in a process that has died, nothing renews the lease or gives it back.
    assert!(redis.query::<i64>("PTTL key:sharded-arc-lease") <= 500);

    let successor = SlowLoad::begin(&connect(&redis).await, "key").await;
    resume.send(()).unwrap();
    assert_eq!(stopped.await.unwrap(), "old");
    assert!(!redis.query::<bool>("EXISTS key"));
    successor.give("new").await;
    assert_eq!(redis.query::<String>("GET key"), "new");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn a_load_that_outlasts_its_lease_renews_it() {
    let redis = Redis::start();
    let near = builder(&redis.url()).load_lease(Duration::from_secs(3)).connect().await.unwrap();
    let load = SlowLoad::begin(&near, "key").await;
    let waiter = wait_behind(&connect(&redis).await, "the waiter's").await;
    eventually("a term has passed", || redis.statistic("cmdstat_pexpire:calls=") >= Some(4));
    load.give("the first").await;
    assert_eq!(waiter.await.unwrap(), "the first");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn a_write_during_the_load_wins() {
    let redis = Redis::start();
    let (near, other) = (connect(&redis).await, connect(&redis).await);
    let stored = |key: &str| redis.query::<Option<String>>(&format!("GET {key}"));

    let load = SlowLoad::begin(&near, "set").await;
    other.set("set", &"new".to_owned()).await.unwrap();
    assert_eq!((load.give("old").await, stored("set").unwrap()), ("new".into(), "new".into()));

    let load = SlowLoad::begin(&near, "deleted").await;
    assert!(!other.delete("deleted").await.unwrap());
    assert_eq!((load.give("old").await, stored("deleted")), ("old".into(), None));
    assert_eq!(near.get("deleted").await.unwrap(), None);

    let load = SlowLoad::begin(&near, "expired").await;
    other.set_with_ttl("expired", &"new".to_owned(), Duration::from_millis(1)).await.unwrap();
    eventually("it has expired", || stored("expired").is_none());
    load.give("old").await;
    assert_eq!(stored("expired"), None);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn another_clients_set_wins_and_its_delete_does_if_it_takes_the_lease_too() {
    let redis = Redis::start();
    let near = connect(&redis).await;
    for (key, command, left) in [
        ("a", "SET a theirs", Some("theirs")),
        ("b", "DEL b", Some("ours")),
        ("c", "DEL c c:sharded-arc-lease", None),
    ] {
        let load = SlowLoad::begin(&near, key).await;
        redis.run(command);
        load.give("ours").await;
        assert_eq!(redis.query::<Option<String>>(&format!("GET {key}")).as_deref(), left);
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn a_remembered_absence_hides_no_load() {
    let redis = Redis::start();
    let near = builder(&redis.url()).remember_not_found(HOUR).connect().await.unwrap();
    assert_eq!(near.get("key").await.unwrap(), None);
    near.get_or_load("key", HOUR, loaded("value")).await.unwrap();
    assert_eq!(near.get("key").await.unwrap().unwrap(), "value");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn an_outage_is_told_from_a_loaders_error_and_costs_no_finished_load() {
    let mut redis = Redis::start();
    let near = connect(&redis).await;
    let load = SlowLoad::begin(&near, "key").await;
    redis.kill();
    assert_eq!(load.give("value").await, "value");

    let refused = near.get_or_load("key", HOUR, async { Err("it ran") }).await;
    assert!(matches!(refused, Err(LoadError::Cache(Error::Unavailable(_)))));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn lifetimes_and_leases_that_cannot_work_are_refused() {
    let redis = Redis::start();
    for lease in [Duration::ZERO, Duration::MAX] {
        let refusal = builder(&redis.url()).load_lease(lease).connect().await;
        assert!(matches!(refusal, Err(Error::Setup(text)) if text.contains("lease")));
    }
    let near = connect(&redis).await;
    for ttl in [Duration::ZERO, Duration::from_secs(u64::MAX)] {
        let refusal = near.get_or_load("key", ttl, loaded("value")).await;
        assert!(matches!(refusal, Err(LoadError::Cache(Error::Refused(_)))), "{refusal:?}");
    }
    eventually("no lease is left", || redis.query::<u64>("DBSIZE") == 0);
}
