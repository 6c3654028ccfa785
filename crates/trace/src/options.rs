//! What a caller can say about a trace, in place of having it recognised.

use std::fmt;
use std::num::NonZeroUsize;
use std::str::FromStr;

use crate::error::Fault;

/// How a trace lays out its requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Four integers a line: the first block, the number of blocks, and two that are ignored.
    Arc,
    /// One key a line, of any form.
    Keys,
    /// `time key size` on each line.
    Sized,
    /// A table separated by commas, semicolons, tabs, bars or spaces, whichever it uses.
    Csv,
    /// A table separated by tabs.
    Tsv,
    /// Big-endian 32-bit keys, back to back.
    U32Be,
    /// Big-endian 64-bit keys, back to back.
    U64Be,
    /// A log whose lines hold a quoted HTTP request, as from a web server or a proxy. The key is the URL.
    AccessLog,
    /// A W3C extended log, whose `#Fields:` line names its columns. The key is the URL.
    W3c,
    /// One JSON object a line, whose fields are named as a table's columns are.
    JsonLines,
    /// The output of `redis-cli monitor`. Each key that a command reads is a request.
    RedisMonitor,
    /// libCacheSim's oracleGeneral: little-endian `u32` time, `u64` key, `u32` size, `i64` next use.
    OracleGeneral,
}

impl Format {
    /// Every format.
    pub const ALL: &[Self] = &[
        Self::Arc,
        Self::Keys,
        Self::Sized,
        Self::Csv,
        Self::Tsv,
        Self::U32Be,
        Self::U64Be,
        Self::AccessLog,
        Self::W3c,
        Self::JsonLines,
        Self::RedisMonitor,
        Self::OracleGeneral,
    ];

    /// The name that [`FromStr`] accepts.
    pub fn name(self) -> &'static str {
        match self {
            Self::Arc => "arc",
            Self::Keys => "keys",
            Self::Sized => "sized",
            Self::Csv => "csv",
            Self::Tsv => "tsv",
            Self::U32Be => "u32be",
            Self::U64Be => "u64be",
            Self::AccessLog => "access-log",
            Self::W3c => "w3c",
            Self::JsonLines => "jsonl",
            Self::RedisMonitor => "redis-monitor",
            Self::OracleGeneral => "oracle-general",
        }
    }

    pub(crate) fn summary(self) -> &'static str {
        match self {
            Self::Arc => "first block, block count and two ignored numbers",
            Self::Keys => "each whole line is a key",
            Self::Sized => "time, key and size",
            Self::Csv | Self::Tsv => "a table",
            Self::U32Be => "big-endian 32-bit keys",
            Self::U64Be => "big-endian 64-bit keys",
            Self::AccessLog => "the key is the URL with its query, and any size is the bytes sent",
            Self::W3c => "an extended log, with columns named by #Fields",
            Self::JsonLines => "one JSON object a line",
            Self::RedisMonitor => "each key that is read is a request, and writes are left out",
            Self::OracleGeneral => "24-byte records of time, key, size and next use",
        }
    }

    pub(crate) fn is_binary(self) -> bool {
        matches!(self, Self::U32Be | Self::U64Be | Self::OracleGeneral)
    }

    /// The format that a file's name suggests, looking behind a compression suffix.
    pub(crate) fn hinted_by(file_name: &str) -> Option<Self> {
        let file_name = file_name.to_ascii_lowercase();
        let file_name = file_name.rsplit(std::path::is_separator).next()?;
        let (_, extensions) = file_name.split_once('.').unwrap_or_default();
        let by_extension =
            match extensions.rsplit('.').find(|part| !["gz", "xz", "zst"].contains(part)) {
                Some("lis") => Some(Self::Arc),
                extension => extension.and_then(|extension| extension.parse().ok()),
            };
        // libCacheSim puts it in the middle, as in `w01.oracleGeneral.bin.zst`.
        let is_oracle = unhyphenated(file_name).contains("oraclegeneral");
        by_extension.or(is_oracle.then_some(Self::OracleGeneral))
    }
}

fn unhyphenated(name: &str) -> String {
    name.replace(['-', '_'], "").to_ascii_lowercase()
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for Format {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let known =
            Self::ALL.iter().find(|format| unhyphenated(format.name()) == unhyphenated(name));
        known.copied().ok_or_else(|| {
            let names: Vec<_> = Self::ALL.iter().map(|format| format.name()).collect();
            format!("unknown format {name:?}; the formats are {}", names.join(", "))
        })
    }
}

/// A column of a table, or a field of a JSON object.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Column {
    /// Its name in the header, in any letter case.
    Named(String),
    /// Its position, counted from 1.
    Numbered(NonZeroUsize),
}

impl FromStr for Column {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse().map(NonZeroUsize::new) {
            Ok(Some(number)) => Ok(Self::Numbered(number)),
            Ok(None) => Err("columns are numbered from 1".to_owned()),
            Err(_) if text.trim().is_empty() => Err("give a column's name or number".to_owned()),
            Err(_) => Ok(Self::Named(text.to_owned())),
        }
    }
}

/// What separates the cells of a table. Parsed from a punctuation mark, `tab` or `space`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delimiter(pub(crate) u8);

impl Delimiter {
    pub(crate) const COMMA: Self = Self(b',');
    pub(crate) const TAB: Self = Self(b'\t');
    /// Stands for any run of white space, between cells that cannot be quoted.
    pub(crate) const SPACES: Self = Self(b' ');
}

impl fmt::Display for Delimiter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::TAB => f.write_str("tabs"),
            Self::SPACES => f.write_str("spaces"),
            Self(mark) => write!(f, "{:?}", char::from(mark)),
        }
    }
}

impl FromStr for Delimiter {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.to_ascii_lowercase().as_bytes() {
            b"tab" | b"\t" | b"\\t" => Ok(Self::TAB),
            b"space" | b" " => Ok(Self::SPACES),
            &[mark] if mark.is_ascii_punctuation() && mark != b'"' => Ok(Self(mark)),
            _ => Err("give `tab`, `space`, or one punctuation mark other than \"".to_owned()),
        }
    }
}

/// How to read a trace. Whatever is left at `None` is recognised from the content.
///
/// Errors call each field by its command-line spelling, such as `--key-column`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// The layout of the requests.
    pub format: Option<Format>,
    /// A table's key column. Once it is chosen, sizes are read only from a chosen column too.
    pub key_column: Option<Column>,
    /// A table's size column.
    pub size_column: Option<Column>,
    /// How many lines of titles and column names come before the first request.
    pub header_lines: Option<u64>,
    /// What separates a table's cells. Giving one implies a table.
    pub delimiter: Option<Delimiter>,
    /// The column that says how many requests a row stands for. The default is `op_count`.
    pub count_column: Option<Column>,
    /// Leaves out the rows whose operation or HTTP method is not a read.
    pub reads_only: bool,
    /// Gives every request a size of 1, and looks for no size column.
    pub ignore_sizes: bool,
}

impl Options {
    /// The first flag that chooses a column, if any does.
    pub(crate) fn column_flag(&self) -> Option<&'static str> {
        [
            ("--key-column", &self.key_column),
            ("--size-column", &self.size_column),
            ("--count-column", &self.count_column),
        ]
        .into_iter()
        .find_map(|(flag, column)| column.as_ref().map(|_| flag))
    }

    /// Refuses options that contradict the format that was given.
    pub(crate) fn check(&self) -> Result<(), Fault> {
        self.format.map_or(Ok(()), |format| self.check_against(format))
    }

    /// Refuses options that would have no effect on `format`.
    pub(crate) fn check_against(&self, format: Format) -> Result<(), Fault> {
        use Format::{AccessLog, Csv, JsonLines, RedisMonitor, Tsv, W3c};
        let refuse = |flag, formats| {
            Err(Fault::new(format!("{flag} is for {formats}, not --format {format}")))
        };
        let has_columns = matches!(format, Csv | Tsv | W3c | JsonLines);
        match (self.column_flag(), self.delimiter, format) {
            (Some(flag), ..) if !has_columns => refuse(flag, "csv, tsv, w3c and jsonl"),
            _ if self.reads_only && !has_columns && !matches!(format, AccessLog | RedisMonitor) => {
                refuse("--reads-only", "logs that record operations")
            }
            (_, None, _) | (_, _, Csv) | (_, Some(Delimiter::TAB), Tsv) => Ok(()),
            _ => refuse("--delimiter", "csv"),
        }
    }
}

impl From<Option<Format>> for Options {
    fn from(format: Option<Format>) -> Self {
        Self { format, ..Self::default() }
    }
}

impl From<Format> for Options {
    fn from(format: Format) -> Self {
        Some(format).into()
    }
}
