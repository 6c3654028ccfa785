//! Traces written as lines of text.

mod fields;
mod lines;
mod recognise;
mod row;
mod table;

use std::ops::RangeInclusive;

use lines::{Line, Lines};
use table::Table;

use crate::error::Fault;
use crate::input::Input;
use crate::{Format, Options, Request};

/// How far down a header is looked for.
const MAX_HEADER_LINES: usize = 20;

enum Layout {
    Arc,
    Keys,
    Sized,
    Table(Table),
}

pub(crate) struct TextReader<'a> {
    lines: Lines<'a>,
    line: Line,
    layout: Layout,
    last_header_line: u64,
    /// What is left of the latest `arc` line.
    blocks: Option<RangeInclusive<u64>>,
}

impl<'a> TextReader<'a> {
    pub(crate) fn new(
        input: Input<'a>,
        format: Option<Format>,
        hint: Option<Format>,
        options: &Options,
        notes: &mut Vec<String>,
    ) -> Result<Self, Fault> {
        let mut lines = Lines::new(input);
        let sample = lines.sample()?;
        if sample.is_empty() {
            return Err(Fault::no_requests());
        }
        let (layout, last_header_line) = recognise::layout(sample, format, hint, options, notes)?;
        Ok(Self {
            lines,
            line: Line::default(),
            layout,
            last_header_line,
            blocks: None,
        })
    }

    pub(crate) fn format(&self) -> Format {
        match &self.layout {
            Layout::Arc => Format::Arc,
            Layout::Keys => Format::Keys,
            Layout::Sized => Format::Sized,
            Layout::Table(table) => table.format(),
        }
    }

    pub(crate) fn is_sized(&self) -> bool {
        match &self.layout {
            Layout::Arc | Layout::Keys => false,
            Layout::Sized => true,
            Layout::Table(table) => table.is_sized(),
        }
    }

    pub(crate) fn next_request(&mut self) -> Result<Option<Request>, Fault> {
        loop {
            if let Some(block) = self.blocks.as_mut().and_then(Iterator::next) {
                return Ok(Some(block.into()));
            }
            if !self.lines.read(&mut self.line)? {
                return Ok(None);
            }
            let (number, text) = (self.line.number, self.line.trimmed());
            let at_line = |reason| Fault::at(number, reason);
            match &mut self.layout {
                _ if number <= self.last_header_line => {}
                Layout::Arc | Layout::Sized if text.starts_with(b"#") => {}
                Layout::Arc => self.blocks = Some(fields::arc_line(text).map_err(at_line)?),
                Layout::Sized => return Ok(Some(fields::sized_line(text).map_err(at_line)?.1)),
                Layout::Keys => return Ok(Some(fields::key(text).into())),
                Layout::Table(table) => {
                    if let Some(request) = table.read(&mut self.line, &mut self.lines)? {
                        return Ok(Some(request));
                    }
                }
            }
        }
    }
}
