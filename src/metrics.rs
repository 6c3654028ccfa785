//! Publishing a cache's stats and state through the `metrics` facade.

use metrics::{Key, Label, Level, Metadata, Recorder, Unit};

use crate::{ShardState, ShardedArc, Stats};

static METADATA: Metadata<'static> =
    Metadata::new(module_path!(), Level::INFO, Some(module_path!()));

impl<K, V, S> ShardedArc<K, V, S> {
    /// Hands the cache's stats, its size and ARC's state to the current [`metrics`] recorder, as
    /// `sharded_arc_*` with the label `cache="{cache_name}"`. Needs the `metrics` feature.
    ///
    /// Call it on each scrape, or on a timer. It locks each shard once, and nothing is published in
    /// between, so hits cost what they did. Counters are set to their totals: calling it twice
    /// counts nothing twice, and each cache needs a name of its own.
    ///
    /// ```
    /// # let cache = sharded_arc::ShardedArc::new(10);
    /// cache.insert("alice", 1);
    /// cache.get("alice");
    /// // sharded_arc_hits_total{cache="users"} 1
    /// cache.publish_metrics("users");
    /// ```
    pub fn publish_metrics(&self, cache_name: &str) {
        let (states, stats) = (self.shard_states(), self.stats());
        metrics::with_recorder(|recorder| {
            let out = Publisher { recorder, cache: Label::new("cache", cache_name.to_owned()) };
            out.stats(&stats);
            out.size(self);
            out.policy(&states);
        });
    }
}

struct Publisher<'a> {
    recorder: &'a dyn Recorder,
    cache: Label,
}

impl Publisher<'_> {
    fn stats(&self, stats: &Stats) {
        // Spelt out, so that a new count cannot be forgotten here.
        let Stats {
            hits,
            misses,
            inserts,
            evictions,
            evicted_weight,
            expirations,
            refusals,
            ghost_hits,
            loads,
            load_failures,
            shared_waits,
            load_nanos: _,
        } = *stats;
        for (name, total, help) in [
            ("hits", hits, "Lookups that found a value."),
            ("misses", misses, "Lookups that found no value."),
            ("inserts", inserts, "Values that were stored."),
            ("evictions", evictions, "Entries that left to make room."),
            ("evicted_weight", evicted_weight, "Weight of the entries that left to make room."),
            ("expirations", expirations, "Entries that left because their time was up."),
            ("refusals", refusals, "Values that were too heavy or too short-lived to store."),
            ("ghost_hits", ghost_hits, "Inserts of keys that ARC remembered evicting."),
            ("loads", loads, "Loads that ended, in any way."),
            ("load_failures", load_failures, "Loads that failed, panicked or were cancelled."),
            ("shared_waits", shared_waits, "Misses answered by another caller's load."),
        ] {
            self.counter(name, help, total);
        }
        // The facade's counters are whole numbers, which is too coarse for seconds.
        let help = "Time spent in the loader of a loading cache since it was built.";
        self.gauge("load_time_seconds", Unit::Seconds, help, stats.load_time().as_secs_f64());
    }

    fn size<K, V, S>(&self, cache: &ShardedArc<K, V, S>) {
        for (name, value, help) in [
            ("entries", cache.len() as f64, "Entries in the cache."),
            ("weight", cache.weight() as f64, "Total weight of the entries."),
            ("capacity", cache.capacity() as f64, "The most that the entries may weigh."),
        ] {
            self.gauge(name, Unit::Count, help, value);
        }
    }

    fn policy(&self, states: &[ShardState]) {
        let sum = |of: fn(&ShardState) -> f64| states.iter().map(of).sum();
        for (name, value, help) in [
            ("t1_entries", sum(|shard| shard.t1 as f64), "Entries that have been used once."),
            ("t2_entries", sum(|shard| shard.t2 as f64), "Entries that have been used again."),
            ("b1_ghosts", sum(|shard| shard.b1 as f64), "Remembered keys evicted from T1."),
            ("b2_ghosts", sum(|shard| shard.b2 as f64), "Remembered keys evicted from T2."),
            ("t1_target_weight", sum(|shard| shard.target), "The weight that ARC wants in T1."),
        ] {
            self.gauge(name, Unit::Count, help, value);
        }
    }

    // Described on every call, as the recorder may not be the one that saw the last.
    fn counter(&self, name: &str, help: &'static str, total: u64) {
        let name = format!("sharded_arc_{name}_total");
        self.recorder.describe_counter(name.clone().into(), Some(Unit::Count), help.into());
        self.recorder.register_counter(&self.key(name), &METADATA).absolute(total);
    }

    fn gauge(&self, name: &str, unit: Unit, help: &'static str, value: f64) {
        let name = format!("sharded_arc_{name}");
        self.recorder.describe_gauge(name.clone().into(), Some(unit), help.into());
        self.recorder.register_gauge(&self.key(name), &METADATA).set(value);
    }

    fn key(&self, name: String) -> Key {
        Key::from_parts(name, vec![self.cache.clone()])
    }
}
