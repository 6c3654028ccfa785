//! Where requests come from, and the progress bar that follows them.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::Path;

use anyhow::{Context, Result};
use arc_trace::workload::HotSetWithScans;
use arc_trace::{Format, Options, Request, Trace};
use indicatif::ProgressBar;

use crate::cli::Args;
use crate::terminal::{progress_bar, tell};

/// Large enough that a cache stays in the processor's own caches for most of its turn.
const BATCH_LEN: usize = 1 << 18;

const READ_ONCE: &str = "pass --capacity, and give any --warm-up as a number of requests";

const DEMO_HOT_KEYS: u64 = 20_000;
const DEMO_REQUESTS: usize = 600_000;

pub struct Source {
    pub name: String,
    origin: Origin,
    options: Options,
}

enum Origin {
    Demonstration,
    File(File),
    /// Can be read only once.
    Pipe(Box<dyn Read + Send>),
}

impl Source {
    pub fn open(args: &Args) -> Result<Self> {
        let (name, origin) = match &args.trace {
            None => ("a skewed hot set with scans".to_owned(), Origin::Demonstration),
            Some(path) if path == Path::new("-") => {
                ("standard input".to_owned(), Origin::Pipe(Box::new(io::stdin())))
            }
            Some(path) => {
                let name = path.display().to_string();
                let file = File::open(path).context(name.clone())?;
                match file.metadata()?.is_file() {
                    true => (name, Origin::File(file)),
                    false => (name, Origin::Pipe(Box::new(file))),
                }
            }
        };
        Ok(Self { name, origin, options: args.trace_options() })
    }

    /// Starts a pass after which another is possible. What comes from a pipe is saved as it goes by.
    pub fn preview(&mut self, activity: &'static str) -> Result<Pass<'_>> {
        match std::mem::replace(&mut self.origin, Origin::Demonstration) {
            Origin::Pipe(pipe) => {
                let copy = tempfile::tempfile()
                    .with_context(|| format!("cannot create a temporary file; {READ_ONCE}"))?;
                self.origin = Origin::File(copy.try_clone()?);
                let bar = progress_bar(activity, None);
                let trace = Trace::from_reader(
                    &self.name,
                    bar.wrap_read(Tee { pipe, copy }),
                    &self.options,
                )?;
                Ok(Pass::over(trace, bar))
            }
            origin => {
                self.origin = origin;
                self.pass(activity)
            }
        }
    }

    pub fn pass(&mut self, activity: &'static str) -> Result<Pass<'_>> {
        let (bytes, bar): (&mut (dyn Read + Send), _) = match &mut self.origin {
            Origin::Demonstration => return Ok(Pass::demonstration(activity)),
            Origin::Pipe(pipe) => (pipe, progress_bar(activity, None)),
            Origin::File(file) => {
                file.rewind()?;
                let bar = progress_bar(activity, Some(file.metadata()?.len()));
                (file, bar)
            }
        };
        let trace = Trace::from_reader(&self.name, bar.wrap_read(bytes), &self.options)?;
        Ok(Pass::over(trace, bar))
    }
}

/// One reading of a source, from start to end.
pub struct Pass<'a> {
    /// `None` for the demonstration.
    pub format: Option<Format>,
    pub sized: bool,
    requests: Requests<'a>,
    /// Said once, before the trace's own notes.
    introduction: Option<String>,
    notes_shown: usize,
    bar: ProgressBar,
}

enum Requests<'a> {
    Trace(Trace<'a>),
    Generated(Box<dyn Iterator<Item = u64>>),
}

impl<'a> Pass<'a> {
    fn over(trace: Trace<'a>, bar: ProgressBar) -> Self {
        // A list of keys is read as it stands: there is no choice of fields to check.
        let has_fields = trace.format() != Format::Keys;
        Self {
            format: Some(trace.format()),
            sized: trace.is_sized(),
            introduction: has_fields.then(|| format!("read as {}", trace.description())),
            requests: Requests::Trace(trace),
            notes_shown: 0,
            bar,
        }
    }

    fn demonstration(activity: &'static str) -> Self {
        let bar = progress_bar(activity, Some(DEMO_REQUESTS as u64));
        let keys = bar.wrap_iter(HotSetWithScans::new(DEMO_HOT_KEYS, 1).take(DEMO_REQUESTS));
        Self {
            format: None,
            sized: false,
            requests: Requests::Generated(Box::new(keys)),
            introduction: Some(
                "this is the demonstration; give a trace, or - for standard input".to_owned(),
            ),
            notes_shown: 0,
            bar,
        }
    }

    /// Tells the user what has been inferred about the trace since the last call.
    pub fn show_notes(&mut self) {
        let notes = match &self.requests {
            Requests::Trace(trace) => &trace.notes()[self.notes_shown..],
            Requests::Generated(_) => &[],
        };
        self.notes_shown += notes.len();
        let introduction = self.introduction.take();
        self.bar.suspend(|| introduction.iter().chain(notes).for_each(|note| tell("note", note)));
    }

    /// Refills `batch`. Returns `false` at the end.
    pub fn next_batch(&mut self, batch: &mut Vec<Request>) -> Result<bool> {
        batch.clear();
        match &mut self.requests {
            Requests::Trace(trace) => {
                for request in trace.take(BATCH_LEN) {
                    batch.push(request?);
                }
            }
            Requests::Generated(keys) => batch.extend(keys.take(BATCH_LEN).map(Request::from)),
        }
        Ok(!batch.is_empty())
    }
}

struct Tee {
    pipe: Box<dyn Read + Send>,
    copy: File,
}

impl Read for Tee {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.pipe.read(buffer)?;
        io::Write::write_all(&mut self.copy, &buffer[..length]).map_err(|error| {
            io::Error::other(format!("cannot keep a temporary copy ({error}); {READ_ONCE}"))
        })?;
        Ok(length)
    }
}
