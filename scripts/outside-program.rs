//! What `check-package` builds as a user of the crate would.

use std::{sync::Arc, thread};

use sharded_arc::ShardedArc;

fn main() {
    let cache = Arc::new(ShardedArc::<u64, String>::new(100));
    let worker = Arc::clone(&cache);
    thread::spawn(move || worker.get_or_insert_with(&1, || "one".to_owned())).join().unwrap();
    cache.publish_metrics("outside");

    let mut snapshot = Vec::new();
    cache.save(&mut snapshot).unwrap();
    let restarted = ShardedArc::<u64, String>::new(100);
    restarted.restore(&snapshot[..]).unwrap();
    assert_eq!(restarted.get(&1).as_deref(), Some("one"));
    println!("the outside program ran");
}
