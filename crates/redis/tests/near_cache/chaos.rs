//! Several caches under traffic, while nodes are killed, fail over and give slots away.
//!
//! A seed picks the faults and the calls. `SHARDED_ARC_SEED` gives another. Redis may lose the last
//! writes of a primary that is replaced, so such a primary is fenced first, and a cache that then
//! misses a write of its own is at fault.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use sharded_arc_redis::NearCacheBuilder;
use tokio::task::JoinSet;

use crate::common::{HOUR, Texts, loaded, until};
use crate::support::{Cluster, Sentinels, eventually};

const CACHES: usize = 3;
const KEYS_EACH: usize = 16;
/// Every cache checks so many of its own writes between two faults.
const CHECKS_PER_FAULT: u64 = 30;

struct Random(u64);

impl Random {
    fn seeded() -> Self {
        let seed = std::env::var("SHARDED_ARC_SEED").map_or(1, |seed| seed.parse().unwrap());
        println!("SHARDED_ARC_SEED={seed}");
        Self(seed)
    }

    fn below(&mut self, limit: usize) -> usize {
        self.0 =
            self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.0 >> 33) as usize % limit
    }

    fn shuffled<T, const N: usize>(&mut self, mut items: [T; N]) -> [T; N] {
        (1..N).for_each(|index| items.swap(index, self.below(index + 1)));
        items
    }
}

/// Each cache writes its own keys and reads everyone's. They share eight slots.
fn key(owner: usize, number: usize) -> String {
    format!("{{tag{}}}{owner}:{number}", number % 8)
}

fn all_keys() -> Vec<String> {
    (0..CACHES).flat_map(|owner| (0..KEYS_EACH).map(move |number| key(owner, number))).collect()
}

struct Traffic {
    caches: Vec<Texts>,
    workers: JoinSet<()>,
    progress: Arc<Progress>,
}

#[derive(Default)]
struct Progress {
    checks: [AtomicU64; CACHES],
    is_over: AtomicBool,
}

impl Traffic {
    async fn start(
        builder: impl Fn() -> NearCacheBuilder<String, String>,
        random: &mut Random,
    ) -> Self {
        let mut traffic =
            Self { caches: Vec::new(), workers: JoinSet::new(), progress: Arc::default() };
        for owner in 0..CACHES {
            let near = if owner == 0 { builder().remember_not_found(HOUR) } else { builder() };
            let near = near.load_lease(Duration::from_secs(1)).connect().await.unwrap();
            let (random, progress) =
                (Random(random.below(1 << 30) as u64), Arc::clone(&traffic.progress));
            traffic.workers.spawn(work(near.clone(), owner, random, progress));
            traffic.caches.push(near);
        }
        traffic
    }

    /// Waits until every cache is healthy and has done more work.
    async fn recover(&mut self) {
        let before = self.progress.checks.each_ref().map(|checks| checks.load(SeqCst));
        until("all have gone on", async || {
            if let Some(ended) = self.workers.try_join_next() {
                ended.unwrap();
            }
            let mut checks = self.progress.checks.iter().zip(before);
            self.caches.iter().all(Texts::is_connected)
                && checks.all(|(checks, before)| checks.load(SeqCst) >= before + CHECKS_PER_FAULT)
        })
        .await;
    }

    /// Stops, and checks that all come to agree with Redis, and then still hear of changes.
    async fn finish(self, run: impl Fn(&str, &str) -> Option<String>) {
        self.progress.is_over.store(true, SeqCst);
        self.workers.join_all().await;
        for key in all_keys() {
            let mut truth = run(&key, &format!("GET {key}"));
            for _ in 0..2 {
                for near in &self.caches {
                    until(&format!("{key} is {truth:?}"), async || {
                        near.get(&key).await.is_ok_and(|value| value == truth)
                    })
                    .await;
                }
                run(&key, &format!("SET {key} last"));
                truth = Some("last".to_owned());
            }
        }
        assert!(self.caches.iter().all(|near| near.cache().stats().hits > 0));
    }
}

async fn work(near: Texts, owner: usize, mut random: Random, progress: Arc<Progress>) {
    // What each key holds, unless its last write failed and so may have been applied.
    let mut known: [Option<Option<String>>; KEYS_EACH] = std::array::from_fn(|_| Some(None));
    for step in (0_u64..).take_while(|_| !progress.is_over.load(SeqCst)) {
        let number = random.below(KEYS_EACH);
        let (key, value, known) = (key(owner, number), step.to_string(), &mut known[number]);
        match random.below(8) {
            0..3 => *known = near.set(&key, &value).await.ok().map(|()| Some(value)),
            3 => *known = near.delete(&key).await.ok().map(|_| None),
            4 => {
                let found = near.get_or_load(&key, HOUR, loaded(&value)).await;
                match (found, known.clone()) {
                    (Ok(found), Some(Some(written))) => assert_eq!(found, written, "{key}"),
                    (Ok(found), Some(None)) => {
                        assert_eq!(found, value, "{key}");
                        *known = None;
                    }
                    _ => *known = None,
                }
            }
            5 => drop(near.get_many(all_keys()).await),
            _ => drop(near.get(&self::key(random.below(CACHES), number)).await),
        }
        if let (Some(known), Ok(found)) = (&*known, near.get(&key).await) {
            assert_eq!(found, *known, "{key} at step {step}");
            progress.checks[owner].fetch_add(1, SeqCst);
        }
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

#[derive(Clone, Copy, Debug)]
enum ClusterFault {
    KillPrimary,
    FailOver,
    KillConnections,
    Migrate,
}

#[derive(Clone, Copy, Debug)]
enum SentinelFault {
    KillPrimary,
    FailOver,
    KillConnections,
    KillSentinel,
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn caches_of_a_cluster_see_their_own_writes_and_end_up_agreeing() {
    use ClusterFault::*;

    let (mut cluster, mut random) = (Cluster::start(), Random::seeded());
    let mut traffic = Traffic::start(|| crate::cluster::builder(cluster.urls()), &mut random).await;
    traffic.recover().await;
    for fault in
        random.shuffled([KillPrimary, FailOver, KillConnections, Migrate, Migrate, Migrate])
    {
        let key = key(0, random.below(KEYS_EACH));
        let primary = cluster.owner_of(&key);
        println!("{fault:?} at node {primary}");
        match fault {
            KillPrimary => {
                cluster.nodes[primary].fence(&cluster.nodes[cluster.replica_of(primary)]);
                cluster.nodes[primary].kill();
                cluster.fail_over(primary, "FORCE");
                cluster.nodes[primary].restart("");
                cluster.settle();
            }
            FailOver => drop(cluster.fail_over(primary, "")),
            KillConnections => cluster.nodes[primary].run("CLIENT KILL TYPE normal"),
            Migrate => {
                let others =
                    (0..6).filter(|&node| node != primary && cluster.nodes[node].is_primary());
                let migration =
                    cluster.begin_migration(&key, Vec::from_iter(others)[random.below(2)]);
                migration.move_key(&key);
                traffic.recover().await;
                migration.move_keys();
                migration.finish();
            }
        }
        traffic.recover().await;
    }
    traffic.finish(|key, command| cluster.node_of(key).query(command)).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn caches_behind_sentinels_see_their_own_writes_and_end_up_agreeing() {
    use SentinelFault::*;

    let (mut fleet, mut random) = (Sentinels::start(), Random::seeded());
    let mut traffic = Traffic::start(|| crate::sentinel::builder(fleet.urls()), &mut random).await;
    traffic.recover().await;
    for fault in random.shuffled([KillPrimary, FailOver, KillConnections, KillSentinel]) {
        let primary = fleet.primary_index();
        println!("{fault:?} with server {primary} as the primary");
        match fault {
            KillPrimary => {
                fleet.primary().fence(fleet.replica());
                fleet.kill_primary();
                fleet.servers[primary].restart("");
                fleet.servers[primary].follow(fleet.primary());
            }
            FailOver => {
                fleet.primary().fence(fleet.replica());
                fleet.fail_over();
                traffic.recover().await;
                fleet.servers[primary].follow(fleet.primary());
                fleet.servers[primary].unfence();
            }
            KillConnections => fleet.primary().run("CLIENT KILL TYPE normal"),
            KillSentinel => {
                let sentinel = &mut fleet.sentinels[random.below(3)];
                sentinel.kill();
                traffic.recover().await;
                sentinel.restart("");
                eventually("it knows the others", || sentinel.reports("sentinels=3"));
            }
        }
        traffic.recover().await;
    }
    traffic.finish(|_, command| fleet.primary().query(command)).await;
}
