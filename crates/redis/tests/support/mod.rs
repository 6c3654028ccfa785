//! Real Redis servers to test with, on free loopback ports. The server's tests and the benchmark use them too.
#![allow(dead_code, unused_imports, reason = "each user needs a part")]

mod cluster;
mod process;
mod redis;
mod relay;
mod sentinels;

pub use self::cluster::Cluster;
pub use self::process::{PATIENCE, Process, eventually};
pub use self::redis::{Redis, free_port};
pub use self::relay::Relay;
pub use self::sentinels::Sentinels;
