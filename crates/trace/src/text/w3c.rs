//! W3C extended logs, as IIS and CloudFront write them.

use super::columns::{Cells, Columns, Schema};
use super::lines::Line;
use super::queue::{ABSENT, Entry, Queue, Remark};
use super::row::Row;
use super::{fields, names};
use crate::error::Fault;
use crate::limits::MAX_HEADER_LINES;
use crate::options::{Delimiter, Options};

fn field_names(line: &[u8]) -> Option<Cells> {
    let (directive, names) = line.split_at_checked("#Fields:".len())?;
    directive
        .eq_ignore_ascii_case(b"#Fields:")
        .then(|| fields::words(names).map(<[u8]>::to_vec).collect())
}

/// The place of the first `#Fields:` line, and its names.
pub(super) fn header(sample: &[Line]) -> Option<(usize, Cells)> {
    let mut top = sample.iter().take(MAX_HEADER_LINES).enumerate();
    top.find_map(|(at, line)| Some((at, field_names(line.trimmed())?)))
}

pub(super) struct W3c {
    names: Cells,
    /// Places in the first `#Fields:` line, which is `names`.
    columns: Columns,
    /// The query, where the key is a path that lacks it.
    query: Option<usize>,
    /// For each of `names`, its place in the latest `#Fields:` line. A restarted server writes a
    /// new one, which may differ.
    places: Vec<Option<usize>>,
    width: usize,
    splitter: Splitter,
    url: Vec<u8>,
}

impl W3c {
    /// Also returns how many lines of the sample come before the directives.
    pub(super) fn new(
        sample: &[Line],
        options: &Options,
        notes: &mut Vec<String>,
    ) -> Result<(Self, usize), Fault> {
        let (at, names) = header(sample).ok_or_else(|| Fault::new("has no #Fields: line"))?;
        let (width, mut splitter) = (names.len(), Splitter::new());
        let entries =
            sample[at + 1..].iter().map(Line::trimmed).take_while(|line| !line.starts_with(b"#"));
        let rows: Vec<Cells> = entries
            .map(|line| splitter.split(line, width).cells().map(<[u8]>::to_vec).collect())
            .collect();
        let schema = Schema { names: &names, width, rows: &rows, size_names: names::LOG_SIZES };
        let columns = schema.choose(options, notes)?;

        let place = |wanted| names.iter().position(|name| names::is_among(name, &[wanted]));
        let is_path = options.key_column.is_none() && place("csuristem") == Some(columns.key);
        let query = place("csuriquery").filter(|_| is_path);
        notes.extend(
            query.map(|_| "each key includes the query in column \"cs-uri-query\"".to_owned()),
        );
        let titles = sample[..at].iter().rposition(|line| !line.trimmed().starts_with(b"#"));
        let places = (0..width).map(Some).collect();
        let log = Self { names, columns, query, places, width, splitter, url: Vec::new() };
        Ok((log, titles.map_or(0, |last| last + 1)))
    }

    pub(super) fn is_sized(&self) -> bool {
        self.columns.size.is_some()
    }

    pub(super) fn read(&mut self, line: &[u8], queue: &mut Queue) -> Result<(), String> {
        if line.starts_with(b"#") {
            return field_names(line).map_or(Ok(()), |names| self.rearrange(&names));
        }
        let row = self.splitter.split(line, self.width);
        if row.len() != self.width {
            return Err(format!(
                "expected the {} columns of #Fields, found {}",
                self.width,
                row.len()
            ));
        }
        let cell = |at: usize| self.places[at].map_or(ABSENT, |place| row.cell(place));
        let entry = self.columns.entry(cell);
        if entry.key == ABSENT {
            queue.remark(Remark::NoKey);
            return Ok(());
        }
        let Some(query) = self.query.map(cell).filter(|&query| query != ABSENT) else {
            return self.columns.push(cell, queue);
        };
        self.url.clear();
        self.url.extend_from_slice(entry.key);
        self.url.push(b'?');
        self.url.extend_from_slice(query);
        queue.push_entry(Entry { key: &self.url, ..entry })
    }

    fn rearrange(&mut self, names: &Cells) -> Result<(), String> {
        let place = |name: &Vec<u8>| names.iter().position(|new| new.eq_ignore_ascii_case(name));
        self.places = self.names.iter().map(place).collect();
        self.width = names.len();
        match self.places[self.columns.key] {
            Some(_) => Ok(()),
            None => Err("this #Fields line lacks the key column".to_owned()),
        }
    }
}

/// The standard allows tabs or spaces between fields, and quoted strings. IIS quotes nothing, and
/// may log a stray quotation mark.
struct Splitter([Row; 3]);

impl Splitter {
    fn new() -> Self {
        Self([Row::new(Delimiter::SPACES), Row::new(Delimiter::TAB), Row::quoted(b' ')])
    }

    /// The first way that gives `width` cells, or else the plain one.
    fn split(&mut self, line: &[u8], width: usize) -> &Row {
        let fitting = self.0.iter_mut().position(|row| row.start(line) && row.len() == width);
        &self.0[fitting.unwrap_or(0)]
    }
}
