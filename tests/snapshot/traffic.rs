//! Saving and restoring while the cache is in use.

use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use serde::{Serialize, Serializer};
use sharded_arc::ShardedArc;

use crate::common::{Gate, Rng, hang_guard, on_threads};
use crate::{numbers, snapshot_of};

#[test]
fn keys_that_stay_are_saved_once_whatever_else_is_written() {
    const STAYING: u64 = 2_000;
    let cache = ShardedArc::<u64, (u64, String)>::new(10 * STAYING);
    let write = |key: u64, version: u64| cache.insert(key, (version, format!("{key} {version}")));
    (0..STAYING).for_each(|key| _ = write(key, 0));

    let done = AtomicBool::new(false);
    let snapshots = on_threads(3, |thread| {
        if thread == 0 {
            let snapshots = (0..20).map(|_| snapshot_of(&cache)).collect();
            done.store(true, Relaxed);
            return snapshots;
        }
        let mut rng = Rng::new(thread);
        for version in (1..5_000_000).take_while(|_| !done.load(Relaxed)) {
            write(rng.below(3 * STAYING), version);
            cache.get(&rng.below(STAYING));
            cache.invalidate(&(STAYING + rng.below(2 * STAYING)));
        }
        Vec::new()
    });

    for snapshot in &snapshots[0] {
        let restored = ShardedArc::<u64, (u64, String)>::new(10 * STAYING);
        assert_eq!(restored.restore(&snapshot[..]).unwrap().already_present, 0);
        assert!((0..STAYING).all(|key| restored.contains_key(&key)));
        assert!(restored.iter().all(|(key, (version, text))| text == format!("{key} {version}")));
    }
}

#[test]
fn a_stalled_serialize_holds_up_no_write() {
    struct Slow(Gate);
    impl Serialize for Slow {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            self.0.pass();
            serializer.serialize_unit()
        }
    }
    let (cache, gate) = (ShardedArc::builder(10).shards(1).build(), Gate::new());
    cache.insert(1, Slow(gate.clone()));
    thread::scope(|scope| {
        let saving = scope.spawn(|| cache.save(io::sink()));
        gate.wait_for_arrivals(1);
        cache.clear();
        gate.open();
        assert_eq!(saving.join().unwrap().unwrap().entries, 1);
    });
}

#[test]
fn the_writer_may_call_the_cache() {
    struct Meddler<'a>(&'a ShardedArc<u64, u64>, Vec<u8>);
    impl Write for Meddler<'_> {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            if self.1.len() > 1_000 {
                self.0.clear();
            }
            self.1.write(bytes)
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    hang_guard(|| {
        let cache = numbers(20_000);
        let mut writer = Meddler(&cache, Vec::new());
        let saved = cache.save(&mut writer).unwrap().entries;
        assert!((1..20_000).contains(&saved));
        assert_eq!(cache.restore(&writer.1[..]).unwrap().restored, saved);
    });
}

#[test]
fn a_write_during_a_restore_is_never_overwritten() {
    const KEYS: u64 = 20_000;
    let (snapshot, cache) = (snapshot_of(&numbers(KEYS)), ShardedArc::<u64, u64>::new(2 * KEYS));
    on_threads(2, |thread| match thread {
        0 => _ = cache.restore(&snapshot[..]).unwrap(),
        _ => (0..KEYS).for_each(|key| _ = cache.insert(key, u64::MAX)),
    });
    assert!((0..KEYS).all(|key| cache.peek(&key) == Some(u64::MAX)));
}
