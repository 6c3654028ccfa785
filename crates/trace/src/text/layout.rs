//! One reader for each text format, behind one type.

use super::access_log::AccessLog;
use super::json::JsonLines;
use super::lines::{Line, Lines};
use super::queue::Queue;
use super::table::Table;
use super::w3c::W3c;
use super::{fields, monitor, numeric};
use crate::error::Fault;
use crate::options::Format;

pub(super) enum Layout {
    Arc,
    Keys,
    Sized,
    Table(Table),
    AccessLog(AccessLog),
    W3c(W3c),
    JsonLines(JsonLines),
    RedisMonitor,
}

impl Layout {
    pub(super) fn format(&self) -> Format {
        match self {
            Self::Arc => Format::Arc,
            Self::Keys => Format::Keys,
            Self::Sized => Format::Sized,
            Self::Table(table) => table.format(),
            Self::AccessLog(_) => Format::AccessLog,
            Self::W3c(_) => Format::W3c,
            Self::JsonLines(_) => Format::JsonLines,
            Self::RedisMonitor => Format::RedisMonitor,
        }
    }

    pub(super) fn is_sized(&self) -> bool {
        match self {
            Self::Arc | Self::Keys | Self::RedisMonitor => false,
            Self::Sized => true,
            Self::AccessLog(log) => log.is_sized(),
            Self::Table(table) => table.is_sized(),
            Self::W3c(log) => log.is_sized(),
            Self::JsonLines(log) => log.is_sized(),
        }
    }

    /// Queues the requests on `line`. A table's row may go on in further `lines`.
    pub(super) fn read(
        &mut self,
        line: &mut Line,
        lines: &mut Lines<'_>,
        queue: &mut Queue,
    ) -> Result<(), Fault> {
        let text = line.trimmed();
        let read = match self {
            Self::Table(table) => return table.read(line, lines, queue),
            Self::Keys => {
                queue.push(fields::key(text).into());
                Ok(())
            }
            Self::W3c(log) => log.read(text, queue),
            _ if text.starts_with(b"#") => Ok(()),
            Self::Arc => numeric::arc_line(text).map(|blocks| queue.push_blocks(blocks)),
            Self::Sized => numeric::sized_line(text).map(|(_, request)| queue.push(request)),
            Self::AccessLog(log) => log.read(text, queue),
            Self::JsonLines(log) => log.read(text, queue),
            Self::RedisMonitor => monitor::read(text, queue),
        };
        read.map_err(|reason| Fault::at(line.number, reason))
    }
}
