//! Prometheus's text exposition format, version 0.0.4.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use super::series::{CACHE_LABEL, COUNTERS, GAUGES, Reading, Series};
use crate::ShardedArc;

impl<K, V, S> ShardedArc<K, V, S> {
    /// The cache's stats, its size and ARC's state in Prometheus's text format, as `sharded_arc_*`
    /// with the label `cache="{cache_name}"`. It locks each shard once.
    ///
    /// To serve several caches on one page, use [`PrometheusText`].
    ///
    /// ```
    /// # let cache = sharded_arc::ShardedArc::new(10);
    /// cache.insert("alice", 1);
    /// cache.get("alice");
    /// assert!(cache.prometheus_text("users").contains("sharded_arc_hits_total{cache=\"users\"} 1\n"));
    /// ```
    pub fn prometheus_text(&self, cache_name: &str) -> String {
        PrometheusText::new().cache(cache_name, self).to_string()
    }
}

/// The series of several caches, which [`Display`] writes in Prometheus's text format.
///
/// The format describes each metric once and keeps its samples together, so the texts of two caches
/// cannot simply be joined. Text about other metrics may go before or after this.
///
/// ```
/// use sharded_arc::{PrometheusText, ShardedArc};
///
/// let users = ShardedArc::<u64, String>::new(100);
/// let pages = ShardedArc::<String, Vec<u8>>::new(500);
///
/// let text = PrometheusText::new().cache("users", &users).cache("pages", &pages).to_string();
/// assert!(text.contains("sharded_arc_capacity{cache=\"pages\"} 500\n"));
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct PrometheusText {
    /// By the cache's name, escaped.
    readings: BTreeMap<String, Reading>,
}

impl PrometheusText {
    /// The `Content-Type` to serve the text with.
    pub const CONTENT_TYPE: &'static str = "text/plain; version=0.0.4; charset=utf-8";

    /// A text with no caches in it.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds the present values of `cache`, with the label `cache="{name}"`. They replace any that
    /// were added under the same name, as a series may appear only once.
    pub fn cache<K, V, S>(mut self, name: &str, cache: &ShardedArc<K, V, S>) -> Self {
        let escaped = name.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        self.readings.insert(escaped, Reading::of(cache));
        self
    }

    fn write_metric<Source, Value: Display>(
        &self,
        f: &mut fmt::Formatter<'_>,
        kind: &str,
        Series { name, help, value }: &Series<Source, Value>,
        source: fn(&Reading) -> &Source,
    ) -> fmt::Result {
        writeln!(f, "# HELP {name} {help}\n# TYPE {name} {kind}")?;
        self.readings.iter().try_for_each(|(cache, reading)| {
            writeln!(f, "{name}{{{CACHE_LABEL}=\"{cache}\"}} {}", value(source(reading)))
        })
    }
}

impl Display for PrometheusText {
    // Inline, so that only programs that use it compile it.
    #[inline]
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for counter in COUNTERS {
            self.write_metric(f, "counter", counter, |reading| &reading.stats)?;
        }
        for gauge in GAUGES {
            self.write_metric(f, "gauge", gauge, |reading| reading)?;
        }
        Ok(())
    }
}
