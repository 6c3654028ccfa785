//! The command line.

use std::fmt;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use arc_trace::{Column, Delimiter, Format, Options};
use clap::{Parser, ValueEnum, value_parser};

use crate::capacity::Capacity;
use crate::warm_up::WarmUp;

const READING: &str = "Reading the trace";

/// Replays a trace against the real cache, to compare policies and sizes.
///
/// Each request is a `get`, followed on a miss by an `insert`. Caches start empty.
#[derive(Debug, Parser)]
#[command(version)]
pub struct Args {
    /// A trace file, plain or compressed with gzip, xz or zstd; `-` for standard input
    /// [default: a built-in demonstration]
    pub trace: Option<PathBuf>,

    /// Cache sizes, such as 500,16k,1Mi: in entries, or in bytes if the trace has sizes
    /// [default: a range that suits the trace]
    #[arg(short, long, value_name = "SIZES", value_delimiter = ',')]
    pub capacity: Vec<Capacity>,

    /// What to compare
    #[arg(short, long, value_name = "POLICIES", value_delimiter = ',', ignore_case = true)]
    #[arg(default_value = "arc,lru,opt")]
    pub policy: Vec<Contender>,

    /// Replay the first part of the trace without counting it: a number of requests, such as 100k,
    /// or a percentage, such as 25%
    #[arg(short, long, alias = "warmup", value_name = "LENGTH", default_value = "0")]
    pub warm_up: WarmUp,

    /// Use one shard and record every hit, which gives the textbook counts
    #[arg(long)]
    pub exact: bool,

    /// Shards in each cache [default: the library's choice for this machine]
    #[arg(long, value_name = "N", conflicts_with = "exact", value_parser = value_parser!(u16).range(1..))]
    shards: Option<u16>,

    /// Hits that move an entry from T1 to T2, in the ARC policies [default: 1]
    #[arg(long, value_name = "HITS", value_parser = value_parser!(u32).range(1..))]
    pub promote_after: Option<u32>,

    /// Threads that share each cache, taking requests in order
    #[arg(short, long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=1024))]
    pub threads: u16,

    /// How to print the results
    #[arg(short, long, value_name = "STYLE", default_value = "table", ignore_case = true)]
    pub output: Output,

    /// Draw hit ratio against size
    #[arg(long, value_name = "FILE.svg", value_parser = svg_path)]
    pub plot: Option<PathBuf>,

    /// Draw p, T1 and T2 over time, for each ARC cache
    #[arg(long, value_name = "FILE.svg", value_parser = svg_path)]
    pub plot_state: Option<PathBuf>,

    /// arc, keys, sized, csv, tsv, access-log, w3c, jsonl, redis-monitor, u32be, u64be or
    /// oracle-general [default: recognised from the content]
    #[arg(short, long, requires = "trace", help_heading = READING)]
    format: Option<Format>,

    /// The key's column or JSON field, by name or by number from 1
    #[arg(long, value_name = "COLUMN", requires = "trace", help_heading = READING)]
    key_column: Option<Column>,

    /// The column or JSON field of sizes, in bytes
    #[arg(long, value_name = "COLUMN", requires = "trace", help_heading = READING)]
    size_column: Option<Column>,

    /// The column or JSON field that says how many requests a row stands for [default: op_count]
    #[arg(long, value_name = "COLUMN", requires = "trace", help_heading = READING)]
    count_column: Option<Column>,

    /// What separates a table's columns: a punctuation mark, `tab` or `space` [default: recognised]
    #[arg(long, value_name = "MARK", requires = "trace", help_heading = READING)]
    delimiter: Option<Delimiter>,

    /// Leave out writes, and HTTP methods other than GET and HEAD
    #[arg(long, requires = "trace", help_heading = READING)]
    reads_only: bool,

    /// Lines of titles and column names before the first request [default: recognised]
    #[arg(long, value_name = "N", requires = "trace", help_heading = READING)]
    header_lines: Option<u64>,

    /// Count entries even if the trace has sizes
    #[arg(long, conflicts_with = "size_column", help_heading = READING)]
    pub ignore_sizes: bool,
}

impl Args {
    /// Refuses options that could have no effect, before any time is spent.
    pub fn check(&self) -> Result<()> {
        let has_arc = self.policy.iter().any(|contender| contender.is_arc());
        for (flag, given) in [
            ("--promote-after", self.promote_after.is_some()),
            ("--plot-state", self.plot_state.is_some()),
        ] {
            ensure!(has_arc || !given, "{flag} needs --policy arc or loop-resistant-arc");
        }
        for peer in [Contender::Moka, Contender::QuickCache] {
            ensure!(
                cfg!(feature = "peers") || !self.policy.contains(&peer),
                "--policy {peer} needs arc-sim to be built with --features peers"
            );
        }
        ensure!(
            self.plot.is_none() || self.plot != self.plot_state,
            "--plot and --plot-state name the same file"
        );
        Ok(())
    }

    /// The policies in the order given, each once.
    pub fn contenders(&self) -> Vec<Contender> {
        let first_mention = |&(at, contender): &(usize, _)| !self.policy[..at].contains(&contender);
        let numbered = self.policy.iter().copied().enumerate();
        numbered.filter(first_mention).map(|(_, contender)| contender).collect()
    }

    pub fn shards(&self) -> Option<u16> {
        if self.exact { Some(1) } else { self.shards }
    }

    pub fn trace_options(&self) -> Options {
        let mut options = Options::from(self.format);
        options.key_column = self.key_column.clone();
        options.size_column = self.size_column.clone();
        options.header_lines = self.header_lines;
        options.count_column = self.count_column.clone();
        options.delimiter = self.delimiter;
        options.reads_only = self.reads_only;
        options.ignore_sizes = self.ignore_sizes;
        options
    }
}

/// Insisting on the extension keeps a slip such as `arc-sim --plot my.trace` from destroying a trace.
fn svg_path(text: &str) -> Result<PathBuf, String> {
    let path = PathBuf::from(text);
    if !path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("svg")) {
        return Err("plots are SVG, so the name must end in .svg".to_owned());
    }
    match path.parent() {
        Some(folder) if !folder.as_os_str().is_empty() && !folder.is_dir() => {
            Err(format!("there is no folder {}", folder.display()))
        }
        _ => Ok(path),
    }
}

/// Something whose hits can be counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Contender {
    /// Adaptive replacement, the cache's default
    Arc,
    /// ARC that also copes with loops larger than the cache
    LoopResistantArc,
    /// Least recently used
    Lru,
    /// Least frequently used, with ageing
    Lfu,
    /// Random eviction
    Random,
    /// Belady's optimum; takes memory in proportion to the trace
    Opt,
    /// The moka crate (needs the `peers` feature)
    Moka,
    /// The quick_cache crate (needs the `peers` feature)
    #[value(name = "quick_cache", alias = "quick-cache")]
    QuickCache,
}

impl Contender {
    pub fn is_arc(self) -> bool {
        matches!(self, Self::Arc | Self::LoopResistantArc)
    }
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().expect("no variant is skipped").get_name())
    }
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Output {
    Table,
    Csv,
    Json,
}
