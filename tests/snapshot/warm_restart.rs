//! The hit ratio after a restart, on a real trace. Run with `--ignored --nocapture` to see it.

use std::env;
use std::path::PathBuf;

use sharded_arc::ShardedArc;

use crate::snapshot_of;

const WINDOW: usize = 50_000;

/// Requests each key, and returns the hit ratio in percent.
fn replay(cache: &ShardedArc<u64, u64>, keys: &[u64]) -> f64 {
    let before = cache.stats();
    for &key in keys {
        if cache.get(&key).is_none() {
            cache.insert(key, key);
        }
    }
    100.0 * cache.stats().since(&before).hit_rate()
}

#[test]
#[ignore = "needs SHARDED_ARC_TRACES"]
fn a_restart_half_way_through_oltp_costs_less_than_a_point() {
    let traces = PathBuf::from(env::var_os("SHARDED_ARC_TRACES").expect("SHARDED_ARC_TRACES"));
    let keys = arc_trace::read_keys(traces.join("OLTP.lis.zst"), None).unwrap();
    let (before, after) = keys.split_at(keys.len() / 2);

    println!("capacity  uninterrupted  restored   cold");
    let gaps = [1_000, 2_000, 5_000, 10_000, 15_000].map(|capacity| {
        // Each has a hasher with keys of its own, as after a real restart.
        let [running, restored, cold] = [(); 3].map(|()| ShardedArc::new(capacity));
        replay(&running, before);
        restored.restore(&snapshot_of(&running)[..]).unwrap();

        let [running, restored, cold] =
            [running, restored, cold].map(|cache| replay(&cache, &after[..WINDOW]));
        println!("{capacity:8}  {running:13.2}  {restored:8.2}  {cold:5.2}");
        (running - restored).abs()
    });
    assert!(gaps.iter().all(|&gap| gap <= 1.0), "{gaps:.2?}");
}
