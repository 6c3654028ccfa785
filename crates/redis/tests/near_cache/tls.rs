//! TLS, with certificates that the `openssl` command makes for each test.

use std::fs;
use std::process::Command;

use sharded_arc_redis::Error;
use tempfile::TempDir;

use crate::common::builder;
use crate::support::{Redis, eventually};

/// A self-signed certificate and its key.
struct Identity(TempDir);

impl Identity {
    fn of(ip: &str) -> Self {
        let home = TempDir::new().unwrap();
        let arguments = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=test \
             -addext subjectAltName=IP:{ip} -addext basicConstraints=critical,CA:FALSE \
             -keyout key -out certificate"
        );
        let made = Command::new("openssl").args(arguments.split(' ')).current_dir(&home).output();
        let made = made.expect("openssl should be installed");
        assert!(made.status.success(), "{made:?}");
        Self(home)
    }

    fn path(&self, file: &str) -> String {
        self.0.path().join(file).display().to_string()
    }

    fn pem(&self, file: &str) -> Vec<u8> {
        fs::read(self.path(file)).unwrap()
    }
}

/// Restarts Redis with nothing but TLS, and returns its URL.
fn secure(redis: &mut Redis, server: &Identity, client: Option<&Identity>) -> String {
    let clients = match client {
        Some(client) => format!("--tls-ca-cert-file {}", client.path("certificate")),
        None => "--tls-auth-clients no".to_owned(),
    };
    let (port, certificate, key) = (redis.port, server.path("certificate"), server.path("key"));
    redis.restart(&format!(
        "--port 0 --tls-port {port} --tls-cert-file {certificate} --tls-key-file {key} {clients}"
    ));
    format!("rediss://127.0.0.1:{port}")
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server and openssl"]
async fn values_invalidations_and_reconnections_work_over_tls() {
    let (mut redis, server) = (Redis::start(), Identity::of("127.0.0.1"));
    let url = secure(&mut redis, &server, None);
    let connect = || builder(&url).root_certificates(server.pem("certificate")).connect();
    let (writer, reader) = (connect().await.unwrap(), connect().await.unwrap());

    for value in ["old", "new"] {
        writer.set("key", &value.to_owned()).await.unwrap();
        eventually("no older value is cached", || reader.cache().is_empty());
        assert_eq!(reader.get("key").await.unwrap().unwrap(), value);
        assert_eq!(reader.cache().len(), 1);
    }
    secure(&mut redis, &server, None);
    eventually("it reconnects", || reader.cache().is_empty() && reader.is_connected());
    reader.health().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server and openssl"]
async fn a_certificate_that_is_not_trusted_or_is_for_another_host_is_refused() {
    let mut redis = Redis::start();
    let (ours, others) = (Identity::of("127.0.0.1"), Identity::of("127.0.0.2"));
    for (server, root) in [(&ours, None), (&ours, Some(&others)), (&others, Some(&others))] {
        let mut near = builder(&secure(&mut redis, server, None));
        if let Some(root) = root {
            near = near.root_certificates(root.pem("certificate"));
        }
        let near = near.connect().await;
        assert!(
            matches!(&near, Err(Error::Setup(text)) if text.contains("certificate")),
            "{near:?}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server and openssl"]
async fn a_client_certificate_is_presented_to_a_redis_that_asks_for_one() {
    let (server, client) = (Identity::of("127.0.0.1"), Identity::of("127.0.0.1"));
    let mut redis = Redis::start();
    let url = secure(&mut redis, &server, Some(&client));
    let anonymous = || builder(&url).root_certificates(server.pem("certificate"));

    // Redis's alert may be lost to its reset of the connection, which looks like an outage.
    assert!(!anonymous().connect().await.is_ok_and(|near| near.is_connected()));
    let known = anonymous().client_certificate(client.pem("certificate"), client.pem("key"));
    known.connect().await.unwrap().health().await.unwrap();
}

/// A server that wants a certificate from each client, and a password.
#[cfg(any(feature = "cluster", feature = "sentinel"))]
fn strict(identity: &Identity) -> String {
    let (certificate, key) = (identity.path("certificate"), identity.path("key"));
    format!(
        "tls-port {{tls}}\ntls-cert-file {certificate}\ntls-key-file {key}\n\
         tls-ca-cert-file {certificate}\ntls-replication yes\nrequirepass admin\n"
    )
}

#[cfg(any(feature = "cluster", feature = "sentinel"))]
fn presenting(
    identity: &Identity,
    near: sharded_arc_redis::NearCacheBuilder<String, String>,
) -> sharded_arc_redis::NearCacheBuilder<String, String> {
    near.root_certificates(identity.pem("certificate"))
        .client_certificate(identity.pem("certificate"), identity.pem("key"))
}

#[cfg(feature = "sentinel")]
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server and openssl"]
async fn sentinel_works_with_tls_and_the_documented_permissions_through_a_failover() {
    use crate::common::{PERMISSIONS, await_cached, use_every_call};

    let identity = Identity::of("127.0.0.1");
    let config = strict(&identity);
    let fleet = crate::support::Sentinels::start_with(
        &format!("{config}masterauth admin"),
        &format!("{config}sentinel auth-pass main admin"),
    );
    let lookup =
        if fleet.primary().is_at_least((7, 2)) { "+role +client|setinfo" } else { "+role" };
    for server in &fleet.servers {
        server.run(&format!(
            "ACL SETUSER cache on >hunter2 ~app:* ~sharded-arc:health {PERMISSIONS} {lookup}"
        ));
    }
    for sentinel in &fleet.sentinels {
        let commands = "+sentinel|get-master-addr-by-name +sentinel|masters";
        sentinel.run(&format!("ACL SETUSER watcher on >other {commands} {lookup}"));
    }
    let connect = async |login: &str, password: &str| {
        let urls =
            fleet.urls().into_iter().map(|url| url.replace("//", &format!("//{login}@")) + "/2");
        let near = presenting(&identity, crate::sentinel::builder(urls));
        near.primary_login("cache", password).connect().await
    };

    let near = connect("watcher:other", "hunter2").await.unwrap();
    use_every_call(&near, &connect("watcher:other", "hunter2").await.unwrap()).await;
    assert!(fleet.primary().reports("db2:keys=40,"));
    fleet.fail_over();
    // The old primary takes writes until a heartbeat learns of the failover, and then loses them.
    eventually("it has moved", || fleet.primary().statistic("tracking_clients:") == Some(1));
    crate::common::until("it writes again", async || {
        near.set("app:0", &"after".to_owned()).await.is_ok()
    })
    .await;
    await_cached(&near, "app:0", "after").await;
    for server in fleet.servers.iter().chain(&fleet.sentinels) {
        assert_eq!(server.denials(), []);
    }

    for (login, password) in [("watcher:hunter3", "hunter2"), ("watcher:other", "hunter3")] {
        // The client's lookup may time out on a busy machine, which is no refusal.
        crate::common::until("the login is refused", async || {
            let Err(Error::Setup(text)) = connect(login, password).await else { return false };
            assert!(text.contains("WRONGPASS") && !text.contains("hunter"), "{text}");
            true
        })
        .await;
    }
}

#[cfg(feature = "cluster")]
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server and openssl"]
async fn a_cluster_works_with_tls_and_the_documented_permissions_through_a_failover() {
    use crate::common::{PERMISSIONS, await_cached, use_every_call};

    let identity = Identity::of("127.0.0.1");
    let config = format!("{}masterauth admin\ntls-cluster yes", strict(&identity));
    let cluster = crate::support::Cluster::start_with(&config, 1);
    for node in &cluster.nodes {
        let commands = format!("{PERMISSIONS} +cluster|nodes +cluster|slots +asking");
        node.run(&format!("ACL SETUSER cache on >hunter2 ~app:* ~sharded-arc:health {commands}"));
    }
    let connect = async |password: &str| {
        let url = cluster.nodes[0].url().replace("//", &format!("//cache:{password}@"));
        presenting(&identity, crate::cluster::builder([url])).connect().await
    };

    let near = connect("hunter2").await.unwrap();
    use_every_call(&near, &connect("hunter2").await.unwrap()).await;
    cluster.fail_over(cluster.owner_of("app:0"), "");
    near.set("app:0", &"after".to_owned()).await.unwrap();
    await_cached(&near, "app:0", "after").await;
    for node in &cluster.nodes {
        assert_eq!(node.denials(), []);
    }

    let Err(Error::Setup(text)) = connect("hunter3").await else { panic!("it logged in") };
    assert!(text.contains("WRONGPASS") && !text.contains("hunter"), "{text}");
}
