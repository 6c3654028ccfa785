//! The results, as a table, CSV or JSON.

use anyhow::Result;
use arc_trace::Format;
use indicatif::HumanCount;
use serde::Serialize;

use crate::cli::{Args, Contender, Output};
use crate::history::History;
use crate::replay::Tally;
use crate::terminal::printable;

pub struct Report {
    pub trace: String,
    /// `None` for the demonstration.
    pub format: Option<Format>,
    pub sized: bool,
    pub settings: Settings,
    /// The requests after the warm-up.
    pub total: Tally,
    pub contenders: Vec<Contender>,
    /// By ascending capacity, then in the order of `contenders`.
    pub outcomes: Vec<Outcome>,
}

/// How one policy did at one size.
pub struct Outcome {
    pub contender: Contender,
    pub capacity: u64,
    pub hits: Tally,
    pub history: Option<History>,
}

/// The options that bear on the counts.
#[derive(Serialize)]
pub struct Settings {
    exact: bool,
    shards: Option<u16>,
    threads: u16,
    promote_after: u32,
    /// In requests.
    pub warm_up: u64,
}

impl Settings {
    pub fn new(args: &Args, warm_up: u64) -> Self {
        Self {
            exact: args.exact,
            shards: args.shards(),
            threads: args.threads,
            promote_after: args.promote_after.unwrap_or(1),
            warm_up,
        }
    }
}

#[derive(Serialize)]
struct Row {
    policy: String,
    capacity: u64,
    requests: u64,
    hits: u64,
    hit_ratio: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    bytes: Option<u128>,
    #[serde(skip_serializing_if = "Option::is_none")]
    hit_bytes: Option<u128>,
    #[serde(skip_serializing_if = "Option::is_none")]
    byte_hit_ratio: Option<f64>,
}

#[derive(Serialize)]
struct Document<'a> {
    trace: &'a str,
    format: Option<&'a str>,
    capacity_unit: &'a str,
    #[serde(flatten)]
    settings: &'a Settings,
    results: Vec<Row>,
}

impl Report {
    pub fn capacity_unit(&self) -> &'static str {
        if self.sized { "bytes" } else { "entries" }
    }

    pub fn hit_ratio(&self, outcome: &Outcome) -> f64 {
        outcome.hits.requests as f64 / self.total.requests as f64
    }

    pub fn byte_hit_ratio(&self, outcome: &Outcome) -> f64 {
        outcome.hits.bytes as f64 / self.total.bytes.max(1) as f64
    }

    pub fn render(&self, output: Output) -> Result<String> {
        let rows = self.outcomes.iter().map(|outcome| self.row(outcome));
        Ok(match output {
            Output::Table => self.table(rows),
            Output::Csv => {
                let mut writer = csv::Writer::from_writer(Vec::new());
                for row in rows {
                    writer.serialize(row)?;
                }
                String::from_utf8(writer.into_inner()?)?
            }
            Output::Json => {
                let document = Document {
                    trace: &self.trace,
                    format: self.format.map(Format::name),
                    capacity_unit: self.capacity_unit(),
                    settings: &self.settings,
                    results: rows.collect(),
                };
                serde_json::to_string_pretty(&document)? + "\n"
            }
        })
    }

    fn row(&self, outcome: &Outcome) -> Row {
        Row {
            policy: outcome.contender.to_string(),
            capacity: outcome.capacity,
            requests: self.total.requests,
            hits: outcome.hits.requests,
            hit_ratio: self.hit_ratio(outcome),
            bytes: self.sized.then_some(self.total.bytes),
            hit_bytes: self.sized.then_some(outcome.hits.bytes),
            byte_hit_ratio: self.sized.then(|| self.byte_hit_ratio(outcome)),
        }
    }

    fn heading(&self) -> String {
        let Settings { exact, shards, threads, promote_after, warm_up } = self.settings;
        let facts = [
            self.format.map(|format| format!("{format} format")),
            Some(format!("capacity in {}", self.capacity_unit())),
            exact.then(|| "exact order".to_owned()),
            shards.filter(|_| !exact).map(|shards| format!("--shards {shards}")),
            (threads > 1).then(|| format!("{threads} threads")),
            (promote_after > 1).then(|| format!("ARC promotes after {promote_after} hits")),
            (warm_up > 0).then(|| format!("after a warm-up of {} requests", HumanCount(warm_up))),
        ];
        let facts: Vec<_> = facts.into_iter().flatten().collect();
        format!("{}: {}\n", printable(&self.trace), facts.join(", "))
    }

    fn table(&self, rows: impl Iterator<Item = Row>) -> String {
        const NAMES: [&str; 6] =
            ["policy", "capacity", "requests", "hits", "hit ratio", "byte hit ratio"];
        let count = |count| HumanCount(count).to_string();
        let percent = |ratio: f64| format!("{:.2}%", ratio * 100.0);
        let mut lines = vec![NAMES.map(str::to_owned)];
        lines.extend(rows.map(|row| {
            let byte_hit_ratio = row.byte_hit_ratio.map(percent).unwrap_or_default();
            [
                row.policy,
                count(row.capacity),
                count(row.requests),
                count(row.hits),
                percent(row.hit_ratio),
                byte_hit_ratio,
            ]
        }));
        let columns = NAMES.len() - usize::from(!self.sized);
        let widest = |column: usize| lines.iter().map(|line| line[column].len()).max().unwrap_or(0);
        let widths: Vec<_> = (0..columns).map(widest).collect();

        let mut table = self.heading();
        let group = self.contenders.len();
        for (at, line) in lines.iter().enumerate() {
            if at == 0 || (at > 1 && group > 1 && at % group == 1) {
                table.push('\n');
            }
            table += &format!("{:<1$}", line[0], widths[0]);
            for (cell, width) in line.iter().zip(&widths).skip(1) {
                table += &format!("  {cell:>width$}");
            }
            table.push('\n');
        }
        table
    }
}
