//! Sentinel and Cluster, from the command line.

use crate::support::{Cluster, Redis, Sentinels, Server, eventually};

#[test]
#[ignore = "needs redis-server"]
fn it_follows_the_primary_that_sentinels_name() {
    let fleet = Sentinels::start_with(
        "requirepass admin\nmasterauth admin",
        "sentinel auth-pass main admin",
    );
    let server = Server::start(&format!(
        "--redis-timeout 60s --redis-sentinel {} --redis-primary main --redis-primary-login :admin",
        fleet.urls().join(",")
    ));
    eventually("it takes a write", || server.put("key", "old") == 204);
    server.await_cached("key", "old");

    fleet.fail_over();
    server.await_log(&format!("tracking Redis at {}", fleet.primary().address()));
    assert_eq!(server.put("key", "new"), 204);
    assert_eq!(fleet.primary().query::<String>("GET key"), "new");
    server.await_cached("key", "new");
}

#[test]
#[ignore = "needs redis-server"]
fn it_restarts_warm_on_a_cluster_and_names_a_node_that_is_lost() {
    let mut cluster = Cluster::start_with("", 0);
    let flags = format!("--redis-timeout 60s --redis-cluster {}", cluster.urls().join(","));
    let server = Server::start(&flags);
    let keys = ["a", "b", "c"];
    let owners = keys.map(|key| cluster.owner_of(key));
    assert_eq!(owners, [2, 0, 1]);
    for key in keys {
        assert_eq!(server.put(key, key), 204);
        server.await_cached(key, key);
    }
    let server = Server::start_in(server.stop(), &flags);
    assert!(server.log().contains("restored 3 of 3"), "{}", server.log());

    cluster.nodes[2].kill();
    let address = cluster.nodes[2].address();
    server.await_log(&format!("lost the Redis node at {address}"));
    assert_eq!(server.get("a").status, 503);
    assert!(server.get("b").hit && server.get("c").hit);
    let health = server.request("GET", "/health", b"");
    assert!(health.status == 503 && health.text().contains(&address), "{health:?}");
}

#[test]
#[ignore = "needs redis-server"]
fn flags_that_do_not_go_together_are_refused_without_the_password() {
    let redis = Redis::start();
    let url = redis.url().replace("//", "//:hunter2@");
    let sentinel = format!("--redis-sentinel {url} --redis-primary main");
    for (flags, reason) in [
        (format!("--redis {url} --redis-cluster {url}"), "cannot be used with"),
        (format!("--redis-cluster {url} {sentinel}"), "cannot be used with"),
        (format!("--redis-sentinel {url}"), "--redis-primary <NAME>"),
        (format!("--redis {url} --redis-primary main"), "need --redis-sentinel"),
        ("--redis-primary-login :hunter2".to_owned(), "need --redis-sentinel"),
        (format!("{sentinel} --redis-primary-login hunter2"), "USER:PASSWORD"),
        (format!("--redis-cluster {url},{}", url.replace("redis:", "rediss:")), "TLS"),
        (format!("--redis-cluster {url},"), "Redis URL"),
        (format!("--redis-cluster {url}"), "not a node of a Redis Cluster"),
        (sentinel.clone(), "not a Sentinel"),
    ] {
        let log = Server::refusal(&format!("--redis-timeout 60s {flags}"));
        assert!(log.contains(reason) && !log.contains("hunter2"), "{log}");
    }
}
