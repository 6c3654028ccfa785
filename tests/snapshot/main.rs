//! Saving a cache and restoring it.

mod warm_restart;

use serde::Serialize;
use sharded_arc::ShardedArc;

fn snapshot_of<K: Serialize, V: Serialize, S>(cache: &ShardedArc<K, V, S>) -> Vec<u8> {
    let mut bytes = Vec::new();
    let report = cache.save(&mut bytes).unwrap();
    assert_eq!(report.bytes, bytes.len() as u64);
    bytes
}
