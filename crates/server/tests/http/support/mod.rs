//! Processes to test with, each on a free loopback port and killed when it is dropped.

mod server;
#[path = "../../../../redis/tests/support/mod.rs"]
mod shared;

pub use self::server::Server;
pub use self::shared::{Cluster, Redis, Relay, Sentinels, eventually};

impl Redis {
    /// The flag that points a server here, with a timeout that a busy machine does not reach.
    pub fn flag(&self) -> String {
        format!("--redis-timeout 60s --redis {}", self.url())
    }
}

impl Relay {
    pub fn flag(&self, timeout: &str) -> String {
        format!("--redis-timeout {timeout} --redis {}", self.url())
    }
}
