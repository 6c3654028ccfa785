//! Works out a text trace's layout, and where its requests start, from its first lines.

use super::access_log::AccessLog;
use super::fields::has_spaces;
use super::grid::{self, Grid};
use super::json::{self, JsonLines};
use super::layout::Layout;
use super::lines::{self, Line, mostly};
use super::numeric::{self, Fit};
use super::table::Table;
use super::w3c::{self, W3c};
use super::{http, key_list, monitor};
use crate::error::{Fault, quote};
use crate::options::{Column, Delimiter, Format, Options};

/// Returns the layout, and the number of the last line before the requests.
pub(super) fn layout(
    sample: &[Line],
    hint: Option<Format>,
    options: &Options,
    notes: &mut Vec<String>,
) -> Result<(Layout, u64), Fault> {
    let known = options.header_lines.map(|last| sample.partition_point(|line| line.number <= last));
    let body = &sample[known.unwrap_or(0)..];
    if body.is_empty() {
        return Err(Fault::no_requests());
    }
    let evidence = Evidence { sample, body, known, hint, options };
    let (layout, skipped) = match options.format {
        Some(format) => evidence.read_as(format, notes)?,
        None => evidence.recognise(notes)?,
    };
    options.check_against(layout.format())?;
    if let Some(last) = options.header_lines {
        return Ok((layout, last));
    }
    let skipped = &sample[..skipped];
    notes.extend(skipped.iter().map(|line| {
        format!(
            "line {} is taken for a header, not a request: {}",
            line.number,
            quote(line.trimmed())
        )
    }));
    Ok((layout, skipped.last().map_or(0, |line| line.number)))
}

/// A layout, and how many lines of the sample come before its requests.
type Reading = (Layout, usize);

struct Evidence<'a> {
    sample: &'a [Line],
    /// The sample without the `known` header.
    body: &'a [Line],
    /// How many lines of the sample the user says are a header.
    known: Option<usize>,
    hint: Option<Format>,
    options: &'a Options,
}

impl Evidence<'_> {
    fn recognise(&self, notes: &mut Vec<String>) -> Result<Reading, Fault> {
        let Self { sample, body, hint, options, .. } = *self;
        let chooses_column = options.column_flag().is_some();
        let format = match (hint, self.log_format()) {
            _ if options.delimiter.is_some() => Format::Csv,
            (Some(format @ (Format::Arc | Format::Sized | Format::Keys)), _) if !chooses_column => {
                format
            }
            (_, Some(log @ (Format::AccessLog | Format::RedisMonitor))) if chooses_column => {
                return self.words_of(log, notes);
            }
            (_, Some(log)) => log,
            _ if json::is_document(body) => {
                return Err(Fault::new(
                    "is JSON, but not one object a line; `jq -c '.[]'` converts an array, \
                     and `jq -c .` a series of objects",
                ));
            }
            _ if chooses_column
                || grid::delimiter(body).is_some()
                || grid::has_spaced_header(sample) =>
            {
                Format::Csv
            }
            _ => return self.undelimited(notes),
        };
        self.read_as(format, notes)
    }

    /// The logs whose lines have a form that nothing else has.
    fn log_format(&self) -> Option<Format> {
        let holds = |is_entry| mostly(&self.body[log_titles(self.body, is_entry)..], is_entry);
        if w3c::header(self.sample).is_some_and(|(_, names)| names.len() > 1) {
            Some(Format::W3c)
        } else if holds(json::is_object) {
            Some(Format::JsonLines)
        } else if holds(monitor::is_command) {
            Some(Format::RedisMonitor)
        } else {
            let log = AccessLog::recognise(self.body)?;
            (log == AccessLog::Common || !self.is_table()).then_some(Format::AccessLog)
        }
    }

    /// Whether lines that hold HTTP requests are the rows of a table, whose header says more.
    fn is_table(&self) -> bool {
        grid::delimiter(self.body).is_some_and(|delimiter| {
            let grid = Grid::new(self.sample, delimiter);
            let regular = || grid.rows.iter().filter(|row| row.len() == grid.width);
            matches!(self.options.key_column, Some(Column::Named(_)))
                || grid.header_by_name(None).is_some()
                || regular().any(|row| row.iter().any(|cell| http::is_request(cell)))
        })
    }

    fn access_log(&self) -> AccessLog {
        AccessLog::recognise(self.body).unwrap_or(AccessLog::Common)
    }

    /// Lines that have neither a delimiter nor the usual column names.
    fn undelimited(&self, notes: &mut Vec<String>) -> Result<Reading, Fault> {
        let (arc, sized) = (numeric::arc_fit(self.body), numeric::sized_fit(self.body));
        let keys = &self.body[key_list::titles(self.body)..];
        let advice = match (arc, sized) {
            (Fit::Good, _) => return self.read_as(Format::Arc, notes),
            (Fit::None, Fit::Good) => return self.read_as(Format::Sized, notes),
            (Fit::None, Fit::None) if Grid::new(keys, Delimiter::SPACES).width <= 1 => {
                return key_list::check(keys).and_then(|()| self.read_as(Format::Keys, notes));
            }
            (Fit::Possible, _) => {
                Some("if lines start with a block and a count of blocks, pass --format arc")
            }
            (_, Fit::Possible) => Some("if lines are `time key size`, pass --format sized"),
            _ => None,
        };
        // Columns of an unknown kind are a table, which needs a header that names its key.
        self.table(Delimiter::SPACES, notes).map_err(|fault| match advice {
            Some(advice) => fault.advising(advice),
            None => fault,
        })
    }

    fn read_as(&self, format: Format, notes: &mut Vec<String>) -> Result<Reading, Fault> {
        let Self { sample, body, options, .. } = *self;
        Ok(match format {
            Format::Arc => (Layout::Arc, numeric::titles(sample, numeric::is_arc)),
            Format::Sized => (Layout::Sized, numeric::titles(sample, numeric::is_sized)),
            Format::Csv => self.table(self.delimiter()?, notes)?,
            Format::Tsv => self.table(Delimiter::TAB, notes)?,
            Format::AccessLog => {
                let log = self.access_log();
                let log = if options.ignore_sizes { log.ignoring_sizes() } else { log };
                notes.extend(log.note().filter(|_| !options.ignore_sizes).map(str::to_owned));
                (Layout::AccessLog(log), log.titles(sample))
            }
            Format::RedisMonitor => (Layout::RedisMonitor, log_titles(sample, monitor::is_entry)),
            Format::JsonLines => (
                Layout::JsonLines(JsonLines::new(body, options, notes)?),
                // A line that opens an object is a damaged record, not a title.
                log_titles(sample, |line| line.starts_with(b"{")),
            ),
            Format::W3c => {
                let (log, titles) = W3c::new(sample, options, notes)?;
                (Layout::W3c(log), titles)
            }
            _ => (Layout::Keys, key_list::titles(sample)),
        })
    }

    fn delimiter(&self) -> Result<Delimiter, Fault> {
        let is_spaced = mostly(self.body, has_spaces) && self.hint != Some(Format::Csv);
        let found = grid::delimiter(self.body).or(is_spaced.then_some(Delimiter::SPACES));
        match (self.options.delimiter, found) {
            (Some(given), Some(found))
                if given != found && Grid::new(self.body, given).width == 1 =>
            {
                Err(Fault::new(format!(
                    "its columns seem to be separated by {found}, not by {given} as --delimiter says"
                )))
            }
            (given, found) => Ok(given.or(found).unwrap_or(Delimiter::COMMA)),
        }
    }

    fn table(&self, delimiter: Delimiter, notes: &mut Vec<String>) -> Result<Reading, Fault> {
        let (table, skipped) = Table::new(self.sample, delimiter, self.known, self.options, notes)?;
        Ok((Layout::Table(table), skipped))
    }

    /// A column of a log that has none is one of its words, numbered as `awk` would.
    fn words_of(&self, log: Format, notes: &mut Vec<String>) -> Result<Reading, Fault> {
        let known = self.known.unwrap_or_else(|| match log {
            Format::AccessLog => self.access_log().titles(self.sample),
            _ => log_titles(self.sample, monitor::is_command),
        });
        let (table, skipped) =
            Table::new(self.sample, Delimiter::SPACES, Some(known), self.options, notes).map_err(
                |fault| fault.advising(&format!("with no column chosen it is read as {log}")),
            )?;
        Ok((Layout::Table(table.ragged()), skipped))
    }
}

/// Counts the lines above a log's first entry.
fn log_titles(sample: &[Line], is_entry: fn(&[u8]) -> bool) -> usize {
    lines::titles_above(sample, |line| !is_entry(line), is_entry).unwrap_or(0)
}
