//! When Redis cannot be reached.

use std::thread::sleep;
use std::time::Duration;

use rustix::process::Signal;

use crate::support::{Redis, Relay, Server, eventually};

#[test]
#[ignore = "needs redis-server"]
fn a_silent_connection_is_given_up_with_all_that_came_through_it() {
    let redis = Redis::start();
    redis.run("MSET cached old loading old");
    let relay = Relay::to(&redis);
    let server = Server::start(&relay.flag("2s"));
    server.await_cached("cached", "old");

    relay.hold();
    let gets = redis.gets();
    let response = server.begin_get("loading");
    eventually("Redis has answered", || redis.gets() > gets);
    redis.run("MSET cached new loading new");
    server.await_log("no heartbeat");
    assert_eq!(server.get("cached").status, 503);
    assert!(response().starts_with("HTTP/1.1 504"));

    relay.release();
    eventually("it reconnects", || server.health() == 200);
    assert_eq!([server.get("cached").text(), server.get("loading").text()], ["new"; 2]);
}

#[test]
#[ignore = "needs redis-server"]
fn a_reply_that_comes_after_its_connection_was_given_up_is_not_cached() {
    let redis = Redis::start();
    redis.run("SET key old");
    let relay = Relay::to(&redis);
    let server = Server::start(&relay.flag("3s"));
    eventually("it connects", || server.health() == 200);

    // A load begun a second after the unanswered heartbeat outlives it by as much.
    relay.hold();
    eventually("a heartbeat is unanswered", || relay.has_held());
    sleep(Duration::from_secs(1));
    let response = server.begin_get("key");
    server.await_log("no heartbeat");
    relay.release();
    response();

    eventually("it reconnects", || server.health() == 200);
    assert_eq!(server.metric("sharded_arc_entries"), 0.0);
}

#[test]
#[ignore = "needs redis-server"]
fn a_change_made_just_after_redis_drops_the_connection_is_seen() {
    let redis = Redis::start();
    let server = Server::start(&redis.flag());
    for value in ["a", "b", "c"] {
        redis.run("CLIENT KILL TYPE normal");
        redis.run(&format!("SET key {value}"));
        server.await_cached("key", value);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn starting_without_redis_serves_nothing_unchecked_and_keeps_the_snapshot() {
    let mut redis = Redis::start();
    redis.run("SET key old");
    let server = Server::start(&redis.flag());
    server.await_cached("key", "old");
    let home = server.stop();
    let snapshot = std::fs::read(Server::snapshot_in(&home)).unwrap();
    redis.kill();

    let server = Server::start_in(home, &redis.flag());
    assert!(server.log().contains("the snapshot cannot be checked"), "{}", server.log());
    assert_eq!([server.get("key").status, server.health()], [503; 2]);
    let home = server.stop();
    assert_eq!(std::fs::read(Server::snapshot_in(&home)).unwrap(), snapshot);

    let server = Server::start_in(home, &redis.flag());
    redis.restart("");
    eventually("it connects", || server.health() == 200);
    assert_eq!(server.get("key").status, 404);
}

#[test]
#[ignore = "needs redis-server"]
fn a_write_that_times_out_drops_the_value_it_may_have_replaced() {
    let redis = Redis::start();
    let relay = Relay::to(&redis);
    let server = Server::start(&relay.flag("2s"));
    redis.run("SET key old");
    server.await_cached("key", "old");

    relay.hold();
    assert_eq!(server.put("key", "new"), 504);
    assert!(matches!(server.get("key").status, 503 | 504));
    assert_eq!(redis.query::<String>("GET key"), "new");
}

#[test]
#[ignore = "needs redis-server"]
fn a_server_that_was_frozen_serves_nothing_from_before() {
    let redis = Redis::start();
    redis.run("SET key old");
    let relay = Relay::to(&redis);
    let server = Server::start(&relay.flag("2s"));
    server.await_cached("key", "old");

    server.signal(Signal::STOP);
    // So that the invalidation cannot win a race with the request.
    relay.hold();
    redis.run("SET key new");
    sleep(Duration::from_secs(3));
    server.signal(Signal::CONT);
    assert!(matches!(server.get("key").status, 503 | 504));
    relay.release();
    server.await_cached("key", "new");
}
