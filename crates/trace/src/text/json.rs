//! JSON lines.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde_json::value::RawValue;

use super::columns::{Cells, Columns, Schema};
use super::lines::Line;
use super::names;
use super::queue::{ABSENT, Queue, Remark};
use crate::error::{Fault, quote};
use crate::options::Options;

/// Objects nested deeper than this are not searched for fields.
const MAX_DEPTH: usize = 4;
/// Further fields of the first lines cannot be chosen, so that odd input cannot take much memory.
const MAX_FIELDS: usize = 1024;

/// Each value that is not an object, in the order written, under a name such as `request.uri`.
/// Values stay raw, so that a number too long for a float is still a key of its own.
type Fields<'a> = Vec<(String, &'a RawValue)>;

fn fields(object: &str, depth: usize) -> serde_json::Result<Fields<'_>> {
    let members: BTreeMap<String, &RawValue> = serde_json::from_str(object)?;
    let mut found = Vec::with_capacity(members.len());
    for (name, value) in members {
        if value.get().starts_with('{') && depth < MAX_DEPTH {
            let nested = fields(value.get(), depth + 1)?.into_iter();
            // A name is cut short, as each of its members would otherwise copy all of it.
            found.extend(nested.map(|(inner, value)| (format!("{name:.100}.{inner}"), value)));
        } else {
            found.push((name, value));
        }
    }
    found.sort_by_key(|(_, value)| value.get().as_ptr());
    Ok(found)
}

/// nginx copies bytes that are not UTF-8 into its JSON. Latin-1 keeps them distinct.
fn decoded(line: &[u8]) -> Cow<'_, str> {
    str::from_utf8(line).map_or_else(|_| line.iter().copied().map(char::from).collect(), Cow::from)
}

/// A field as a table's cell would hold it.
fn cell(fields: &Fields<'_>, name: &[u8]) -> Vec<u8> {
    let value = fields.iter().find(|(found, _)| found.as_bytes() == name);
    match value.map(|(_, value)| value.get()) {
        None | Some("null" | "\"\"") => ABSENT.to_vec(),
        Some(raw) if raw.starts_with('"') => {
            serde_json::from_str::<String>(raw).map_or_else(|_| raw.into(), String::into_bytes)
        }
        Some(raw) => raw.into(),
    }
}

pub(super) fn is_object(line: &[u8]) -> bool {
    line.starts_with(b"{") && fields(&decoded(line), MAX_DEPTH).is_ok()
}

/// Whether the lines start an array of objects, or an object that spans lines.
pub(super) fn is_document(sample: &[Line]) -> bool {
    let bytes =
        sample.iter().flat_map(|line| &line.text).filter(|byte| !byte.is_ascii_whitespace());
    let start: Vec<u8> = bytes.copied().take(3).collect();
    start == b"[{\"" || (sample[0].trimmed() == b"{" && start.starts_with(b"{\""))
}

pub(super) struct JsonLines {
    names: Cells,
    columns: Columns,
}

impl JsonLines {
    pub(super) fn new(
        sample: &[Line],
        options: &Options,
        notes: &mut Vec<String>,
    ) -> Result<Self, Fault> {
        let texts: Vec<_> = sample.iter().map(|line| decoded(line.trimmed())).collect();
        let objects: Vec<_> = texts.iter().filter_map(|text| fields(text, 0).ok()).collect();
        let mut names = Cells::new();
        for (name, _) in objects.iter().flatten() {
            if names.len() < MAX_FIELDS && !names.iter().any(|known| known == name.as_bytes()) {
                names.push(name.as_bytes().to_vec());
            }
        }
        if names.is_empty() {
            let reason =
                format!("expected a JSON object with fields, found {}", quote(sample[0].trimmed()));
            return Err(Fault::at(sample[0].number, reason));
        }
        let row = |object| names.iter().map(|name| cell(object, name)).collect();
        let rows: Vec<Cells> = objects.iter().map(row).collect();
        let schema =
            Schema { names: &names, width: names.len(), rows: &rows, size_names: names::LOG_SIZES };
        let columns = schema.choose(options, notes)?;
        Ok(Self { names, columns })
    }

    pub(super) fn is_sized(&self) -> bool {
        self.columns.size.is_some()
    }

    pub(super) fn read(&self, line: &[u8], queue: &mut Queue) -> Result<(), String> {
        let text = decoded(line);
        let object = fields(&text, 0).map_err(|error| {
            // The parser's own line number is always 1.
            let error = error.to_string().replace(" at line 1 column ", " at column ");
            format!("expected a JSON object, found {}: {error}", quote(line))
        })?;
        let mut cells = vec![Vec::new(); self.names.len()];
        for at in self.columns.places() {
            cells[at] = cell(&object, &self.names[at]);
        }
        // A service's log has other events among its requests.
        if cells[self.columns.key] == ABSENT {
            queue.remark(Remark::NoKey);
            return Ok(());
        }
        self.columns.push(|at| &cells[at], queue)
    }
}
