use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::process::eventually;
use super::redis::Redis;

/// Without full coverage required, the loss of one node leaves the others serving.
const CONFIG: &str = "\
cluster-enabled yes
cluster-port {bus}
cluster-node-timeout 4000
cluster-require-full-coverage no
cluster-allow-replica-migration no
cluster-replica-validity-factor 0
repl-diskless-sync-delay 0
repl-ping-replica-period 1
enable-debug-command local
";

/// Three primaries and their replicas. A node is known by its index.
pub struct Cluster {
    pub nodes: Vec<Redis>,
    ids: Vec<String>,
    config: String,
}

impl Cluster {
    /// With a replica for each primary.
    pub fn start() -> Self {
        Self::start_with("", 1)
    }

    /// With more lines of configuration, and so many replicas for each primary.
    pub fn start_with(config: &str, replicas: usize) -> Self {
        let mut cluster =
            Self { nodes: Vec::new(), ids: Vec::new(), config: format!("{CONFIG}{config}") };
        for index in 0..3 * (1 + replicas) {
            cluster.launch().run(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
        }
        for (node, range) in cluster.nodes.iter().zip(["0 5460", "5461 10922", "10923 16383"]) {
            node.run(&format!("CLUSTER ADDSLOTSRANGE {range}"));
        }
        cluster.introduce();
        for (index, node) in cluster.nodes.iter().enumerate().skip(3) {
            let replicate = format!("CLUSTER REPLICATE {}", cluster.ids[index % 3]);
            eventually("the replica knows its primary", || {
                node.try_query::<()>(&replicate).is_ok()
            });
        }
        cluster.settle();
        cluster
    }

    /// Adds a primary with no slots.
    pub fn add_node(&mut self) -> usize {
        self.launch();
        self.introduce();
        self.settle();
        self.nodes.len() - 1
    }

    fn launch(&mut self) -> &Redis {
        let node = Redis::start_with(&self.config);
        self.ids.push(node.query("CLUSTER MYID"));
        self.nodes.push(node);
        self.nodes.last().unwrap()
    }

    /// Quicker than gossip.
    fn introduce(&self) {
        for (index, node) in self.nodes.iter().enumerate().filter(|(_, node)| node.is_running()) {
            for other in self.nodes[..index].iter().filter(|other| other.is_running()) {
                node.run(&format!(
                    "CLUSTER MEET 127.0.0.1 {} {}",
                    other.public_port(),
                    other.bus_port
                ));
            }
        }
    }

    pub fn urls(&self) -> Vec<String> {
        self.nodes.iter().map(Redis::url).collect()
    }

    fn running(&self) -> impl Iterator<Item = &Redis> {
        self.nodes.iter().filter(|node| node.is_running())
    }

    /// Waits until the running nodes serve and agree, and each replica is connected.
    pub fn settle(&self) {
        eventually("the nodes agree", || {
            let accounts = BTreeSet::from_iter(self.running().map(account));
            accounts.len() == 1
                && self.running().all(|node| {
                    node.query::<String>("CLUSTER INFO").contains("cluster_state:ok")
                        && (node.is_primary() || node.reports("master_link_status:up"))
                })
        });
    }

    pub fn slot_of(&self, key: &str) -> u16 {
        self.running().next().unwrap().query(&format!("CLUSTER KEYSLOT {key}"))
    }

    /// The running primary that has `key`'s slot.
    pub fn owner_of(&self, key: &str) -> usize {
        let slot = self.slot_of(key);
        let has_slot = |range: &str| {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            matches!((first.parse(), last.parse()), (Ok(first), Ok(last)) if (first..=last).contains(&slot))
        };
        let owns = |node: &Redis| own_line(node).split(' ').skip(8).any(has_slot);
        self.nodes.iter().position(|node| node.is_running() && owns(node)).unwrap()
    }

    /// The node that has `key`.
    pub fn node_of(&self, key: &str) -> &Redis {
        &self.nodes[self.owner_of(key)]
    }

    pub fn replica_of(&self, primary: usize) -> usize {
        let follows = |node: &Redis| own_line(node).split(' ').nth(3) == Some(&self.ids[primary]);
        self.nodes.iter().position(|node| node.is_running() && follows(node)).unwrap()
    }

    /// Has the replica of `primary` take over, with `how` being nothing or `FORCE`, and waits until
    /// all know.
    pub fn fail_over(&self, primary: usize, how: &str) -> usize {
        let replica = self.replica_of(primary);
        let mut asked: Option<Instant> = None;
        eventually("the replica takes over", || {
            // Redis gives an attempt up after 5 seconds.
            if asked.is_none_or(|asked| asked.elapsed() > Duration::from_secs(6)) {
                let command = format!("CLUSTER FAILOVER {how}");
                asked = self.nodes[replica]
                    .try_query::<()>(command.trim_end())
                    .ok()
                    .map(|()| Instant::now());
            }
            self.nodes[replica].is_primary()
        });
        self.settle();
        replica
    }

    /// Has the replica of `primary` take over, and keeps that from `primary` as a partition would.
    pub fn take_over_unseen(&self, primary: usize) -> &Redis {
        let (old, replica) = (&self.nodes[primary], self.replica_of(primary));
        let mut takeover = redis::pipe();
        takeover.atomic().cmd("CLUSTER").arg(&["FAILOVER", "TAKEOVER"]);
        if old.is_at_least((7, 2)) {
            // Forgetting the replica would spread. So the old primary drops the answers to its pings,
            // and the others forget it, which ends their own pings.
            old.run("DEBUG DROP-CLUSTER-PACKET-FILTER 1");
            for other in (0..self.nodes.len()).filter(|node| ![primary, replica].contains(node)) {
                self.nodes[other].run(&format!("CLUSTER FORGET {}", self.ids[primary]));
            }
            takeover.cmd("CLUSTER").arg("FORGET").arg(&self.ids[primary]);
        } else {
            old.run(&format!("CLUSTER FORGET {}", self.ids[replica]));
        }
        takeover.exec(&mut self.nodes[replica].connect()).unwrap();
        &self.nodes[replica]
    }

    /// Moves the slot of `key` to the primary `to`.
    pub fn migrate(&self, key: &str, to: usize) {
        let migration = self.begin_migration(key, to);
        migration.move_keys();
        migration.finish();
    }

    pub fn begin_migration(&self, key: &str, to: usize) -> Migration<'_> {
        let (slot, from) = (self.slot_of(key), self.owner_of(key));
        self.nodes[to].run(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", self.ids[from]));
        self.nodes[from].run(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", self.ids[to]));
        Migration { cluster: self, slot, from, to }
    }
}

pub struct Migration<'a> {
    cluster: &'a Cluster,
    slot: u16,
    from: usize,
    to: usize,
}

impl Migration<'_> {
    pub fn move_key(&self, key: &str) {
        let port = self.cluster.nodes[self.to].public_port();
        self.cluster.nodes[self.from].run(&format!("MIGRATE 127.0.0.1 {port} {key} 0 60000"));
    }

    pub fn move_keys(&self) {
        let list = format!("CLUSTER GETKEYSINSLOT {} 10000", self.slot);
        let keys: Vec<String> = self.cluster.nodes[self.from].query(&list);
        keys.iter().for_each(|key| self.move_key(key));
    }

    pub fn finish(self) {
        let assign = format!("CLUSTER SETSLOT {} NODE {}", self.slot, self.cluster.ids[self.to]);
        self.cluster.nodes[self.to].run(&assign);
        self.cluster.nodes[self.from].run(&assign);
        self.cluster.settle();
    }
}

fn own_line(node: &Redis) -> String {
    let nodes: String = node.query("CLUSTER NODES");
    nodes.lines().find(|line| line.contains("myself")).unwrap().to_owned()
}

/// Each node's ID, primary and slots, as `node` has them.
fn account(node: &Redis) -> BTreeSet<String> {
    let nodes: String = node.query("CLUSTER NODES");
    let essence = |line: &str| {
        let fields: Vec<_> = line.split(' ').collect();
        format!("{} {} {:?}", fields[0], fields[3], &fields[8..])
    };
    nodes.lines().map(essence).collect()
}
