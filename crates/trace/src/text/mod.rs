//! Traces written as lines of text.

mod access_log;
mod advice;
mod columns;
mod fields;
mod grid;
mod http;
mod json;
mod key_list;
mod layout;
mod lines;
mod monitor;
mod names;
mod numeric;
mod operation;
mod queue;
mod recognise;
mod row;
mod table;
mod w3c;

use layout::Layout;
use lines::{Line, Lines};
use queue::Queue;

use crate::error::Fault;
use crate::input::Input;
use crate::options::{Format, Options};
use crate::request::Request;

pub(crate) struct TextReader<'a> {
    lines: Lines<'a>,
    line: Line,
    layout: Layout,
    queue: Queue,
    last_header_line: u64,
    /// Whether a line past the header has been read.
    past_first_line: bool,
}

impl<'a> TextReader<'a> {
    pub(crate) fn new(
        input: Input<'a>,
        hint: Option<Format>,
        options: &Options,
        notes: &mut Vec<String>,
    ) -> Result<Self, Fault> {
        let mut lines = Lines::new(input);
        let sample = lines.sample(options.header_lines.unwrap_or(0))?;
        let (layout, last_header_line) = recognise::layout(sample, hint, options, notes)?;
        Ok(Self {
            lines,
            line: Line::default(),
            layout,
            queue: Queue::new(options),
            last_header_line,
            past_first_line: false,
        })
    }

    pub(crate) fn format(&self) -> Format {
        self.layout.format()
    }

    pub(crate) fn is_sized(&self) -> bool {
        self.layout.is_sized()
    }

    /// What was left out or incomplete, in the lines read so far.
    pub(crate) fn closing_notes(&self) -> impl Iterator<Item = String> {
        self.queue.notes()
    }

    pub(crate) fn next_request(&mut self) -> Result<Option<Request>, Fault> {
        loop {
            if let Some(request) = self.queue.pop() {
                return Ok(Some(request));
            }
            if !self.lines.read(&mut self.line)? {
                return Ok(None);
            }
            let number = self.line.number;
            if number <= self.last_header_line {
                continue;
            }
            let is_first = !std::mem::replace(&mut self.past_first_line, true);
            self.queue.line = number;
            match self.layout.read(&mut self.line, &mut self.lines, &mut self.queue) {
                Err(fault) if is_first && !self.line.text.iter().any(u8::is_ascii_digit) => {
                    let advice = format!("if it is a header, pass --header-lines {number}");
                    return Err(fault.advising(&advice));
                }
                read => read?,
            }
        }
    }
}
