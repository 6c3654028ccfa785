//! What `publish_metrics` hands to a recorder.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};
use sharded_arc::{ManualClock, ShardedArc};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Counter,
    Gauge,
}

type Description = (Kind, Option<Unit>, String);

#[derive(Default)]
struct Registry {
    descriptions: Mutex<BTreeMap<String, Description>>,
    series: Mutex<BTreeMap<Key, Arc<AtomicU64>>>,
}

impl Registry {
    fn publish<K, V>(&self, cache: &ShardedArc<K, V>, name: &str) {
        metrics::with_local_recorder(self, || cache.publish_metrics(name));
    }

    fn value(&self, cache: &'static str, name: &str) -> f64 {
        let name = format!("sharded_arc_{name}");
        let (kind, ..) = self.descriptions.lock().unwrap()[&name];
        let key = Key::from_parts(name, &[("cache", cache)]);
        let bits = self.series.lock().unwrap()[&key].load(Relaxed);
        if kind == Kind::Counter { bits as f64 } else { f64::from_bits(bits) }
    }

    fn describe(&self, kind: Kind, name: KeyName, unit: Option<Unit>, help: SharedString) {
        let description = (kind, unit, help.into_owned());
        self.descriptions.lock().unwrap().insert(name.as_str().to_owned(), description);
    }

    fn cell(&self, key: &Key) -> Arc<AtomicU64> {
        Arc::clone(self.series.lock().unwrap().entry(key.clone()).or_default())
    }
}

impl Recorder for Registry {
    fn describe_counter(&self, name: KeyName, unit: Option<Unit>, help: SharedString) {
        self.describe(Kind::Counter, name, unit, help);
    }

    fn describe_gauge(&self, name: KeyName, unit: Option<Unit>, help: SharedString) {
        self.describe(Kind::Gauge, name, unit, help);
    }

    fn describe_histogram(&self, name: KeyName, _: Option<Unit>, _: SharedString) {
        panic!("{name:?} is a histogram");
    }

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        Counter::from_arc(self.cell(key))
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::from_arc(self.cell(key))
    }

    fn register_histogram(&self, key: &Key, _: &Metadata<'_>) -> Histogram {
        panic!("{key} is a histogram");
    }
}

#[test]
fn each_series_has_the_value_that_the_cache_reports() {
    let clock = ManualClock::new();
    let cache = ShardedArc::builder(400).shards(4).weigher(|_, _| 2).clock(clock.clone()).build();
    for request in 0..20_000_u64 {
        let key = request.wrapping_mul(0x9e37_79b9_7f4a_7c15) % (request % 997 + 1);
        match request % 50 {
            0 => _ = cache.insert_with_ttl(key, (), Duration::from_secs(request % 3)),
            1 => _ = cache.try_get_or_insert_with(&key, || Err(())),
            _ => cache.get_or_insert_with(&key, || ()),
        }
        clock.advance(Duration::from_millis(100));
    }
    let registry = Registry::default();
    registry.publish(&cache, "pages");

    let (stats, states) = (cache.stats(), cache.shard_states());
    let sum = |of: fn(&sharded_arc::ShardState) -> usize| states.iter().map(of).sum::<usize>();
    for (name, expected) in [
        ("hits_total", stats.hits),
        ("misses_total", stats.misses),
        ("inserts_total", stats.inserts),
        ("evictions_total", stats.evictions),
        ("evicted_weight_total", stats.evicted_weight),
        ("expirations_total", stats.expirations),
        ("refusals_total", stats.refusals),
        ("ghost_hits_total", stats.ghost_hits),
        ("loads_total", stats.loads),
        ("load_failures_total", stats.load_failures),
        ("entries", cache.len() as u64),
        ("weight", cache.weight()),
        ("capacity", 400),
        ("t1_entries", sum(|shard| shard.t1) as u64),
        ("t2_entries", sum(|shard| shard.t2) as u64),
        ("b1_ghosts", sum(|shard| shard.b1) as u64),
        ("b2_ghosts", sum(|shard| shard.b2) as u64),
    ] {
        assert!(expected > 0, "the traffic never moves {name}");
        assert_eq!(registry.value("pages", name), expected as f64, "{name}");
    }
    let target: f64 = states.iter().map(|shard| shard.target).sum();
    assert_eq!(registry.value("pages", "t1_target_weight"), target);
}

#[test]
fn load_time_is_in_seconds_with_their_fraction() {
    let (clock, registry) = (ManualClock::new(), Registry::default());
    let builder = ShardedArc::builder(10).clock(clock.clone());
    let loader = move |&key: &u64| {
        clock.advance(Duration::from_millis(250));
        Ok::<_, Infallible>(Some(key))
    };
    let cache = builder.loader(loader).build();
    cache.get(&1).unwrap();
    registry.publish(cache.cache(), "users");
    assert_eq!(registry.value("users", "load_time_seconds"), 0.25);
}

#[test]
fn publishing_again_counts_nothing_twice_and_caches_stay_apart() {
    let (registry, [users, pages]) = (Registry::default(), [1, 2].map(ShardedArc::new));
    users.insert(1, ());
    for hits in [1.0, 2.0] {
        users.get(&1);
        registry.publish(&users, "users");
        registry.publish(&pages, "pages");
        assert_eq!(["users", "pages"].map(|name| registry.value(name, "hits_total")), [hits, 0.0]);
    }
    users.clear();
    registry.publish(&users, "users");
    assert_eq!(["entries", "hits_total"].map(|name| registry.value("users", name)), [0.0, 2.0]);
}

#[test]
fn using_the_cache_never_reaches_the_recorder() {
    let (registry, cache) = (Registry::default(), ShardedArc::new(10));
    cache.publish_metrics("users");
    metrics::with_local_recorder(&registry, || {
        (0..100).for_each(|key| cache.get_or_insert_with(&(key / 2), || ()));
    });
    assert!(registry.series.lock().unwrap().is_empty());
}

#[test]
fn every_series_is_described_documented_and_named_as_prometheus_asks() {
    let registry = Registry::default();
    registry.publish(&ShardedArc::<u64, u64>::new(10), "users");
    let (series, descriptions) = (registry.series.lock(), registry.descriptions.lock().unwrap());
    let names: Vec<_> = series.unwrap().keys().map(|key| key.name().to_owned()).collect();

    let manual = include_str!("../docs/metrics.md");
    assert_eq!(names.len(), manual.matches("\n| `sharded_arc_").count());
    for name in names {
        let (kind, unit, help) = &descriptions[&name];
        assert!(manual.contains(&format!("| `{name}` | {kind:?} | {help} |")), "{name}");
        assert!(name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_')));
        assert_eq!(name.ends_with("_total"), *kind == Kind::Counter, "{name}");
        assert_eq!(name.ends_with("_seconds"), unit.unwrap() == Unit::Seconds, "{name}");
    }
}
