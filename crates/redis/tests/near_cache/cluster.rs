//! A Redis Cluster.

use std::sync::{Arc, mpsc};

use sharded_arc::ShardedArc;
use sharded_arc_redis::{Error, Event, NearCache, NearCacheBuilder, Utf8};

use crate::common::{
    BOUND, HOUR, TIMEOUT, Texts, await_cached, loaded, numbered, until, use_every_call,
};
use crate::loads::SlowLoad;
use crate::support::{Cluster, PATIENCE, Redis, eventually};

pub fn builder(urls: impl IntoIterator<Item = String>) -> NearCacheBuilder<String, String> {
    NearCache::cluster(urls, ShardedArc::builder(10_000), Utf8).timeout(PATIENCE)
}

/// Caches 60 keys whose values are their names, and returns those that `node` has, and the rest.
async fn spread(cluster: &Cluster, near: &Texts, node: usize) -> (Vec<String>, Vec<String>) {
    let keys = numbered("key", 60);
    for key in &keys {
        near.set(key, key).await.unwrap();
        await_cached(near, key, key).await;
    }
    let (its, others): (Vec<_>, Vec<_>) =
        keys.into_iter().partition(|key| cluster.owner_of(key) == node);
    assert!(!its.is_empty() && !others.is_empty());
    (its, others)
}

#[track_caller]
fn assert_holds_only(near: &Texts, keys: &[String]) {
    assert!(
        near.cache().len() == keys.len() && keys.iter().all(|key| near.cache().contains_key(key))
    );
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn every_call_works_from_one_seed_and_dropping_the_cache_closes_all() {
    let cluster = Cluster::start_with("", 0);
    let connect = async |node: usize| builder([cluster.nodes[node].url()]).connect().await.unwrap();
    let (near, other) = (connect(0).await, connect(2).await);
    use_every_call(&near, &other).await;

    for key in ["plain", "{tag}ged", "open{", "shut}", "empty{}", ""] {
        let load = SlowLoad::begin(&near, key).await;
        other.delete(key).await.unwrap();
        load.give("old").await;
        assert_eq!(other.get_or_load(key, HOUR, loaded("new")).await.unwrap(), "new");
        await_cached(&near, key, "new").await;
    }

    let cache = Arc::downgrade(near.cache());
    drop((near, other));
    for node in &cluster.nodes {
        eventually("only we are connected", || node.statistic("connected_clients:") == Some(1));
    }
    eventually("the cache is freed", || cache.strong_count() == 0);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn a_killed_primary_costs_only_its_own_keys_until_its_replica_takes_over() {
    let mut cluster = Cluster::start();
    let (log, losses) = mpsc::channel();
    let near = builder([cluster.nodes[0].url()]).on_event(move |event| {
        if let Event::NodeLost { address, .. } = event {
            let _ = log.send(address.to_owned());
        }
    });
    let near = near.connect().await.unwrap();
    let (its, others) = spread(&cluster, &near, 0).await;
    let replica = cluster.replica_of(0);
    cluster.nodes[replica].catch_up_with(&cluster.nodes[0]);
    cluster.nodes[replica].run("CONFIG SET cluster-replica-no-failover yes");

    cluster.nodes[0].kill();
    let address = cluster.nodes[0].address();
    assert_eq!(losses.recv_timeout(PATIENCE).unwrap(), address);
    assert_holds_only(&near, &others);
    let names_it =
        |error: Error| matches!(error, Error::Unavailable(text) if text.contains(&address));
    assert!(names_it(near.get(&its[0]).await.unwrap_err()));
    assert!(names_it(near.set(&its[0], &its[0]).await.unwrap_err()));
    assert!(names_it(near.health().await.unwrap_err()) && !near.is_connected());
    near.cache().invalidate(&others[0]);
    assert!(names_it(near.get_many([its.clone(), others.clone()].concat()).await.unwrap_err()));
    assert_holds_only(&near, &others);
    assert!(!near.delete(&format!("{{{}}}absent", others[0])).await.unwrap());

    cluster.nodes[replica].run("CONFIG SET cluster-replica-no-failover no");
    until("it is healthy", async || near.health().await.is_ok()).await;
    assert_holds_only(&near, &others);
    await_cached(&near, &its[0], &its[0]).await;
    cluster.nodes[replica].run(&format!("SET {} new", its[0]));
    await_cached(&near, &its[0], "new").await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn a_node_that_is_silent_or_flushed_costs_only_its_own_keys() {
    let mut cluster = Cluster::start_with("", 0);
    let near = builder(cluster.urls()).timeout(TIMEOUT).connect().await.unwrap();
    let (its, others) = spread(&cluster, &near, 1).await;
    cluster.nodes[1].run("FLUSHALL");
    eventually("its keys are dropped", || near.cache().len() <= others.len());
    assert_holds_only(&near, &others);

    spread(&cluster, &near, 1).await;
    cluster.nodes[1].freeze();
    tokio::time::sleep(BOUND).await;
    assert!(near.get(&its[0]).await.is_err());
    assert_holds_only(&near, &others);
    assert!(near.health().await.unwrap_err().to_string().contains(&cluster.nodes[1].address()));
    near.set(&others[0], &"new".to_owned()).await.unwrap();
    await_cached(&near, &others[0], "new").await;
    cluster.nodes[1].thaw();
    await_cached(&near, &its[0], &its[0]).await;

    // Those two could have replaced the third, for all that we can tell.
    cluster.nodes[0].kill();
    cluster.nodes[2].kill();
    eventually("nothing is cached", || near.cache().is_empty());
    assert!(near.get(&its[0]).await.is_err() && cluster.nodes[1].is_primary());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn a_node_that_is_reset_costs_only_its_own_keys() {
    let cluster = Cluster::start_with("", 0);
    let near = builder(cluster.urls()).connect().await.unwrap();
    let (its, others) = spread(&cluster, &near, 2).await;

    // It keeps its epoch, which is the highest, and knows of no slots.
    let node = &cluster.nodes[2];
    node.run("FLUSHALL");
    node.run("CLUSTER RESET SOFT");
    node.run("CONFIG RESETSTAT");
    eventually("two heartbeats", || node.statistic("cmdstat_cluster|slots:calls=") >= Some(2));
    assert_holds_only(&near, &others);
    near.set(&others[0], &"new".to_owned()).await.unwrap();
    assert!(near.get(&its[0]).await.is_err());
    assert!(near.health().await.unwrap_err().to_string().contains(&node.address()));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn a_planned_failover_is_followed_and_so_is_one_that_the_old_primary_misses() {
    let cluster = Cluster::start();
    let near = builder(cluster.urls()).connect().await.unwrap();
    let (its, _) = spread(&cluster, &near, 0).await;
    let successor = cluster.fail_over(0, "");
    near.set(&its[0], &"ours".to_owned()).await.unwrap();
    assert_eq!(near.get(&its[0]).await.unwrap().unwrap(), "ours");
    cluster.nodes[successor].run(&format!("SET {} theirs", its[1]));
    await_cached(&near, &its[1], "theirs").await;

    let near = builder(cluster.urls()).timeout(TIMEOUT).connect().await.unwrap();
    let (its, _) = spread(&cluster, &near, 1).await;
    cluster.take_over_unseen(1).run(&format!("SET {} new", its[0]));
    tokio::time::sleep(BOUND).await;
    assert!(cluster.nodes[1].is_primary());
    assert_ne!(near.get(&its[0]).await.ok().flatten().as_ref(), Some(&its[0]));
    await_cached(&near, &its[0], "new").await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn a_slot_migrates_to_a_node_that_joins_and_back_before_it_leaves() {
    let mut cluster = Cluster::start_with("", 0);
    let connect =
        async || builder(cluster.urls()).remember_not_found(HOUR).connect().await.unwrap();
    let (near, other) = (connect().await, connect().await);
    let keys = numbered("{moving}", 40);
    for key in keys.iter().map(String::as_str).chain(["bystander"]) {
        other.set(key, &"old".to_owned()).await.unwrap();
        await_cached(&near, key, "old").await;
    }
    assert_eq!(near.get("{moving}absent").await.unwrap(), None);
    let (home, newcomer) = (cluster.owner_of(&keys[0]), cluster.add_node());

    // Half of the keys have moved, and the slot has not.
    let migration = cluster.begin_migration(&keys[0], newcomer);
    keys.iter().step_by(2).for_each(|key| migration.move_key(key));
    for value in ["first", "second"] {
        for key in keys.iter().map(String::as_str).chain(["{moving}absent"]) {
            other.set(key, &value.to_owned()).await.unwrap();
            assert_eq!(other.get(key).await.unwrap().unwrap(), value);
        }
        until("the writes show", async || {
            let values =
                near.get_many(keys.iter().cloned().chain(["{moving}absent".into()])).await.unwrap();
            values.len() == 41 && values.values().all(|found| found == value)
        })
        .await;
    }
    assert!(other.delete(&keys[0]).await.unwrap() && other.delete(&keys[1]).await.unwrap());
    assert_eq!(other.get_or_load(&keys[0], HOUR, loaded("loaded")).await.unwrap(), "loaded");
    migration.move_keys();
    migration.finish();

    for node in [newcomer, home] {
        if node == home {
            cluster.migrate(&keys[2], home);
        }
        await_cached(&near, &keys[2], "second").await;
        for value in ["changed", "second"] {
            cluster.nodes[node].run(&format!("SET {} {value}", keys[2]));
            await_cached(&near, &keys[2], value).await;
        }
    }
    let is_let_go = || cluster.nodes[newcomer].statistic("tracking_clients:") == Some(0);
    eventually("the empty node is let go", is_let_go);
    cluster.nodes[newcomer].kill();
    near.health().await.unwrap();
    assert!(near.cache().contains_key("bystander"));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn loads_are_stored_and_writes_win_while_their_slot_migrates() {
    let cluster = Cluster::start_with("", 0);
    let connect = async || builder(cluster.urls()).load_lease(HOUR).connect().await.unwrap();
    let (near, other) = (connect().await, connect().await);
    let stored = async |key: &str| other.get(key).await.unwrap();
    let moved = SlowLoad::begin(&near, "{slot}moved").await;
    let left = SlowLoad::begin(&near, "{slot}left").await;
    let overtaken = SlowLoad::begin(&near, "{slot}overtaken").await;
    cluster.node_of("{slot}").run("SET {slot}overtaken theirs");
    let migration = cluster.begin_migration("{slot}", (cluster.owner_of("{slot}") + 1) % 3);

    migration.move_key("{slot}moved:sharded-arc-lease");
    moved.give("ours").await;
    assert_eq!(stored("{slot}moved").await.unwrap(), "ours");

    // The lease is on the new node, and the value on the old one.
    migration.move_key("{slot}overtaken:sharded-arc-lease");
    assert_eq!(overtaken.give("ours").await, "theirs");

    // This lease stays on the old node, so it is given back.
    assert_eq!(left.give("ours").await, "ours");
    SlowLoad::begin(&other, "{slot}left").await.give("the next").await;
    assert_eq!(stored("{slot}left").await.unwrap(), "the next");

    let load = SlowLoad::begin(&near, "{slot}deleted").await;
    other.delete("{slot}deleted").await.unwrap();
    load.give("old").await;
    assert_eq!(stored("{slot}deleted").await, None);

    let load = SlowLoad::begin(&near, "{slot}set").await;
    other.set("{slot}set", &"new".to_owned()).await.unwrap();
    assert_eq!(load.give("old").await, "new");

    migration.move_keys();
    migration.finish();
    let node = cluster.node_of("{slot}");
    assert!(node.query::<i64>("TTL {slot}moved") > 0);
    eventually("no lease is left", || node.query::<Vec<String>>("KEYS *lease").is_empty());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn a_load_that_is_cancelled_with_the_last_handle_gives_its_lease_back() {
    let cluster = Cluster::start_with("", 0);
    let near = builder(cluster.urls()).load_lease(HOUR).connect().await.unwrap();
    let load = SlowLoad::begin(&near, "key").await;
    drop(near);
    load.cancel();
    let node = cluster.node_of("key");
    eventually("no lease is left", || node.query::<u64>("DBSIZE") == 0);
    eventually("only we are connected", || node.statistic("connected_clients:") == Some(1));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn a_cluster_that_is_down_is_waited_for_and_a_wrong_one_is_refused() {
    let mut cluster = Cluster::start_with("", 0);
    let redis = Redis::start();
    cluster.nodes[1].run("ACL SETUSER default -client|tracking");
    for (builder, reason) in [
        (builder([]), "at least one URL".to_owned()),
        (builder([redis.url()]), "a standalone server, not a node of a Redis Cluster".to_owned()),
        (builder([cluster.nodes[0].url() + "/1"]), "SELECT is not allowed".to_owned()),
        (builder([cluster.nodes[0].url()]), format!("{}: NOPERM", cluster.nodes[1].address())),
    ] {
        let Err(Error::Setup(text)) = builder.connect().await else { panic!("{reason}") };
        assert!(text.contains(&reason), "{text}");
    }

    cluster.nodes.iter_mut().for_each(Redis::kill);
    let near = builder([cluster.nodes[0].url()]).connect().await.unwrap();
    let refusal = near.get("key").await.unwrap_err();
    assert!(
        matches!(refusal, Error::Unavailable(text) if text.contains(&cluster.nodes[0].address()))
    );
    cluster.nodes.iter_mut().for_each(|node| node.restart(""));
    until("it is healthy", async || near.health().await.is_ok()).await;
    near.set("key", &"value".to_owned()).await.unwrap();
    await_cached(&near, "key", "value").await;
}
