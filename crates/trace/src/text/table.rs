//! CSV and its relatives.

use super::advice;
use super::columns::{Cells, Columns, Schema};
use super::grid::Grid;
use super::lines::{Line, Lines};
use super::names;
use super::queue::{Queue, Remark};
use super::row::Row;
use crate::error::Fault;
use crate::limits::MAX_LINE_BYTES;
use crate::options::{Column, Delimiter, Format, Options};

pub(super) struct Table {
    delimiter: Delimiter,
    row: Row,
    /// Empty if there is none.
    header: Cells,
    /// The cells in every row, or `None` if rows may end in free text.
    width: Option<usize>,
    columns: Columns,
}

impl Table {
    /// Also returns how many lines of the sample come before the data, unless that is `known`.
    pub(super) fn new(
        sample: &[Line],
        delimiter: Delimiter,
        known: Option<usize>,
        options: &Options,
        notes: &mut Vec<String>,
    ) -> Result<(Self, usize), Fault> {
        let grid = Grid::new(sample, delimiter);
        let named = match (&options.key_column, &options.size_column) {
            (Some(Column::Named(name)), _) | (_, Some(Column::Named(name))) => {
                grid.header_by_name(Some(name))
            }
            _ => grid.header_by_name(None),
        };
        let needs_names =
            !matches!(options.key_column, Some(Column::Numbered(_))) && grid.width > 1;
        let skipped = known
            .or(named.map(|header| header + 1))
            .or_else(|| grid.rows_before_data())
            // The error that follows shows the first row, to choose a column from.
            .or(needs_names.then_some(0))
            .ok_or_else(|| {
                let reason = "is ambiguous as a header or a request; pass --header-lines 1 or 0";
                Fault::at(sample[0].number, reason)
            })?;
        let above_data = skipped.checked_sub(1).filter(|&at| grid.could_be_header(at));
        let header = named.filter(|&header| header < skipped).or(above_data);
        let header = header.map(|at| grid.rows[at].clone()).unwrap_or_default();
        let last_name = header.iter().rposition(|name| !name.is_empty());
        let width = last_name.filter(|_| named.is_some()).map_or(grid.width, |last| last + 1);

        notes.push(format!("columns are separated by {delimiter}"));
        let rows = &grid.rows[skipped..];
        let schema = Schema { names: &header, width, rows, size_names: names::SIZES };
        let columns = schema.choose(options, notes).map_err(|fault| {
            let lacks_key = header.is_empty() && options.key_column.is_none() && width > 1;
            match advice::for_headless(&sample[skipped..], rows).filter(|_| lacks_key) {
                Some(advice) => fault.advising(advice),
                None => fault,
            }
        })?;
        let width = columns.places().map(|at| at + 1).chain([width]).max();
        Ok((Self { delimiter, row: Row::new(delimiter), header, width, columns }, skipped))
    }

    /// Allows rows of any length that reach the columns that are read.
    pub(super) fn ragged(self) -> Self {
        Self { width: None, ..self }
    }

    pub(super) fn format(&self) -> Format {
        if self.delimiter == Delimiter::TAB { Format::Tsv } else { Format::Csv }
    }

    pub(super) fn is_sized(&self) -> bool {
        self.columns.size.is_some()
    }

    /// Reads the row that starts on `line`. An empty row or a repeat of the header is no request.
    pub(super) fn read(
        &mut self,
        line: &mut Line,
        lines: &mut Lines<'_>,
        queue: &mut Queue,
    ) -> Result<(), Fault> {
        let first_line = line.number;
        let mut complete = self.row.start(&line.text);
        while !complete {
            if self.row.bytes() > MAX_LINE_BYTES || !lines.read(line)? {
                return Err(Fault::at(first_line, "a quotation mark is never closed"));
            }
            complete = self.row.extend(&line.text);
        }
        let says_total =
            self.row.len() > 1 && matches!(self.row.cell(0), b"Total" | b"TOTAL" | b"Grand Total");
        if says_total && lines.is_at_end()? {
            queue.remark(Remark::Total);
            return Ok(());
        }
        self.push_row(queue).map_err(|reason| Fault::at(first_line, reason))
    }

    fn push_row(&self, queue: &mut Queue) -> Result<(), String> {
        let Self { row, columns, .. } = self;
        let filled = row.filled_len();
        if filled == 0 || row.cells().eq(&self.header) {
            return Ok(());
        }
        let width = self
            .width
            .unwrap_or_else(|| columns.places().map(|at| at + 1).fold(filled, usize::max));
        // An unquoted delimiter shifts the cells after it, so a long row is as bad as a short one.
        if row.len() < width || filled > width {
            return Err(format!("expected {width} columns, found {}", row.len()));
        }
        columns.push(|at| row.cell(at), queue)
    }
}
