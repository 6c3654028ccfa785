//! Chooses the columns of a table, a W3C log or JSON lines, and says which it chose.

use super::names::{self, Groups};
use super::queue::{Entry, Queue, Remark};
use super::{fields, http, operation};
use crate::error::{Fault, quote};
use crate::options::{Column, Options};

pub(super) type Cells = Vec<Vec<u8>>;

/// The part that each column plays, by its place from 0.
#[derive(Clone, Copy)]
pub(super) struct Columns {
    pub(super) key: usize,
    pub(super) size: Option<usize>,
    pub(super) count: Option<usize>,
    pub(super) operation: Option<usize>,
    /// The `key` column holds HTTP requests, whose URLs are the keys.
    holds_requests: bool,
}

impl Columns {
    /// The places of the columns that are read.
    pub(super) fn places(self) -> impl Iterator<Item = usize> {
        [Some(self.key), self.size, self.count, self.operation].into_iter().flatten()
    }

    pub(super) fn entry<'a>(self, cell: impl Fn(usize) -> &'a [u8]) -> Entry<'a> {
        Entry {
            key: cell(self.key),
            size: self.size.map(&cell),
            count: self.count.map(&cell),
            operation: self.operation.map(&cell),
        }
    }

    /// Queues the requests of the row whose cells `cell` gives.
    pub(super) fn push<'a>(
        self,
        cell: impl Fn(usize) -> &'a [u8],
        queue: &mut Queue,
    ) -> Result<(), String> {
        let entry = self.entry(cell);
        if !self.holds_requests {
            return queue.push_entry(entry);
        }
        let Some((method, url)) = http::in_cell(entry.key) else {
            queue.remark(Remark::NoKey);
            return Ok(());
        };
        queue.push_entry(Entry { key: url, operation: Some(method), ..entry })
    }
}

/// What is known of the columns.
pub(super) struct Schema<'a> {
    /// Empty if there is no header.
    pub(super) names: &'a [Vec<u8>],
    pub(super) width: usize,
    /// The first rows of data.
    pub(super) rows: &'a [Cells],
    pub(super) size_names: Groups,
}

impl Schema<'_> {
    pub(super) fn choose(
        &self,
        options: &Options,
        notes: &mut Vec<String>,
    ) -> Result<Columns, Fault> {
        let named = match &options.key_column {
            Some(column) => Some(self.chosen(column, "--key-column")?),
            None => self.usual(names::KEYS, "--key-column")?,
        };
        let of_requests = (0..self.width)
            .find(|&at| named.is_none() && self.mostly(at, |cell| http::in_cell(cell).is_some()));
        let holds_requests = of_requests.is_some();
        let key = named.or(of_requests).or((self.width == 1).then_some(0)).ok_or_else(|| {
            Fault::new(format!(
                "the key column is ambiguous; pass --key-column ({})",
                self.listing()
            ))
        })?;
        let size_names = if holds_requests { names::LOG_SIZES } else { self.size_names };
        let size = match &options.size_column {
            Some(column) => Some(self.chosen(column, "--size-column")?),
            None if options.key_column.is_some() || options.ignore_sizes => None,
            None => self.usual(size_names, "--size-column")?,
        };
        let count = match &options.count_column {
            Some(column) => Some(self.chosen(column, "--count-column")?),
            None => self.usual(names::COUNTS, "--count-column")?.filter(|&count| count != key),
        };
        let operation =
            (0..self.width).find(|&at| at != key && self.mostly(at, operation::is_known));
        if options.reads_only && operation.is_none() && !holds_requests {
            return Err(Fault::new(
                "--reads-only needs a column of operations, such as GET and SET",
            ));
        }

        let mut note = |what: &str, column: Option<usize>| {
            notes.extend(column.map(|at| format!("{what} column {}", self.label(at))));
        };
        note(if holds_requests { "keys are the URLs in" } else { "keys come from" }, Some(key));
        note("sizes come from", size);
        note("the number of requests in each row comes from", count);
        note("operations come from", operation.filter(|_| options.reads_only));
        let unused = (0..self.names.len()).find(|&at| {
            names::is_among(&self.names[at], names::POSSIBLE_COUNTS) && !self.is_running_total(at)
        });
        if let Some(at) = unused.filter(|&at| count.is_none() && at != key && Some(at) != size) {
            notes.push(format!(
                "each row counts once; if column {} is its number of requests, pass --count-column {}",
                self.label(at),
                at + 1
            ));
        }
        Ok(Columns { key, size, count, operation, holds_requests })
    }

    /// A column's name, or else its number and its first value.
    fn label(&self, at: usize) -> String {
        match (self.names.get(at), self.rows.first().and_then(|row| row.get(at))) {
            (Some(name), _) => quote(name),
            (None, Some(value)) => format!("{} ({})", at + 1, quote(value)),
            (None, None) => (at + 1).to_string(),
        }
    }

    fn listing(&self) -> String {
        const SHOWN: usize = 30;
        let labels: Vec<_> = (0..self.width.min(SHOWN)).map(|at| self.label(at)).collect();
        match self.names {
            [] => format!("it has no header, so give a number: {}", labels.join(", ")),
            _ => format!("the columns are {}", labels.join(", ")),
        }
    }

    fn cells(&self, at: usize) -> impl Iterator<Item = &[u8]> {
        self.rows.iter().filter_map(move |row| Some(row.get(at)?.as_slice()))
    }

    fn mostly(&self, at: usize, test: impl Fn(&[u8]) -> bool) -> bool {
        self.cells(at).filter(|cell| test(cell)).count() * 2 > self.rows.len()
    }

    /// Whether the column keeps rising, as a count of all requests so far does. Servers log a request
    /// when it ends, which shuffles neighbours, so each row is compared with one some way below.
    fn is_running_total(&self, at: usize) -> bool {
        const MAX_GAP: usize = 16;
        let values: Vec<_> = self.cells(at).filter_map(fields::integer).collect();
        let gap = (values.len() / 4).clamp(1, MAX_GAP);
        let pairs = values.windows(gap + 1);
        let rises = pairs.clone().filter(|pair| pair[0] < pair[gap]).count();
        rises * 4 > pairs.len() * 3
    }

    fn chosen(&self, column: &Column, flag: &str) -> Result<usize, Fault> {
        match column {
            Column::Numbered(number) if number.get() <= self.width => Ok(number.get() - 1),
            Column::Numbered(number) => Err(Fault::new(format!(
                "{flag} {number} is past the last column, which is {}",
                self.width
            ))),
            Column::Named(name) => {
                self.usual(&[&[&names::simplified(name.as_bytes())]], flag)?.ok_or_else(|| {
                    Fault::new(format!("has no column {name:?} for {flag}; {}", self.listing()))
                })
            }
        }
    }

    /// The one column named in the first of `groups` that names any.
    fn usual(&self, groups: &[&[&str]], flag: &str) -> Result<Option<usize>, Fault> {
        for group in groups {
            let mut matches =
                (0..self.names.len()).filter(|&at| names::is_among(&self.names[at], group));
            let Some(first) = matches.next() else { continue };
            let Some(second) = matches.next() else { return Ok(Some(first)) };
            return Err(Fault::new(format!(
                "the choice between columns {} ({}) and {} ({}) is ambiguous; pass {flag}",
                first + 1,
                self.label(first),
                second + 1,
                self.label(second),
            )));
        }
        Ok(None)
    }
}
