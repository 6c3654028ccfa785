//! Logs whose lines hold a quoted HTTP request. They differ in where they put the size.

use super::fields::{self, is_integer, split_once};
use super::http::{self, Quoted};
use super::lines::{self, Line};
use super::queue::{ABSENT, Entry, Queue, Remark};
use crate::error::quote;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum AccessLog {
    /// `host ident user [time] "request" status size`, of nginx, Apache and others.
    Common,
    /// `[time] "request" status flags ... received sent`. Istio adds words after the flags.
    Envoy,
    /// `... REST.GET.OBJECT key "request" status error sent`
    S3,
    /// `... status target-status received sent "request"`
    AwsLoadBalancer,
    /// `... 1/0/2/3/6 status sent ... "request"`
    HaProxy,
    /// `... "request" status size`
    StatusAndSize,
    Sizeless,
}

impl AccessLog {
    /// Each comes before any that its lines would also fit.
    const ALL: [Self; 7] = [
        Self::Envoy,
        Self::Common,
        Self::S3,
        Self::StatusAndSize,
        Self::AwsLoadBalancer,
        Self::HaProxy,
        Self::Sizeless,
    ];

    /// The first kind that fits most of the lines below any titles.
    pub(super) fn recognise(sample: &[Line]) -> Option<Self> {
        let states_sizes = |log: Self| {
            let mut sizes = sample.iter().filter_map(|line| log.size(log.cut(line.trimmed())?));
            sizes.any(|size| size != ABSENT)
        };
        Self::ALL.into_iter().find(|&log| {
            lines::mostly(&sample[log.titles(sample)..], |line| log.is_entry(line))
                // A dash after the status could be anything.
                && (log != Self::StatusAndSize || states_sizes(log))
        })
    }

    /// The same log, read without looking for sizes where that is possible.
    pub(super) fn ignoring_sizes(self) -> Self {
        if self == Self::Common { self } else { Self::Sizeless }
    }

    /// Counts the lines above the first entry.
    pub(super) fn titles(self, sample: &[Line]) -> usize {
        let is_title = |line: &[u8]| !self.is_entry(line) && http::find_quoted(line).is_none();
        lines::titles_above(sample, is_title, |_| true).unwrap_or(0)
    }

    pub(super) fn is_sized(self) -> bool {
        self != Self::Sizeless
    }

    /// Where the sizes come from, unless that is the usual place.
    pub(super) fn note(self) -> Option<&'static str> {
        match self {
            Self::Common => None,
            Self::Envoy => Some("sizes are where Envoy puts them, after the bytes received"),
            Self::S3 => Some("sizes are where Amazon S3 puts them, after the error code"),
            Self::AwsLoadBalancer => {
                Some("sizes are where AWS's load balancers put them, just before the request")
            }
            Self::HaProxy => Some("sizes are where HAProxy puts them, after the timers and status"),
            Self::StatusAndSize => Some(
                "the number after the status is taken for the size; if it is not, pass --ignore-sizes",
            ),
            Self::Sizeless => Some("no sizes were found in its lines, so entries are counted"),
        }
    }

    fn is_entry(self, line: &[u8]) -> bool {
        self.cut(line).and_then(|line| self.size(line)).is_some()
    }

    fn cut(self, line: &[u8]) -> Option<Quoted<'_>> {
        if self != Self::Common {
            return http::find_quoted(line);
        }
        // The place of the request is known, so it need not be a valid one.
        let (before, rest) = split_once(line, b"] \"")?;
        split_once(before, b" [")?;
        let (request, after) = fields::split_at_closing_quote(rest)?;
        Some(Quoted { before, request, after })
    }

    /// The bytes sent, or `None` if the line is not of this kind.
    fn size(self, Quoted { before, after, .. }: Quoted<'_>) -> Option<&[u8]> {
        let (mut earlier, mut later) = (fields::words(before), fields::words(after));
        let (status, size) = match self {
            Self::Common | Self::StatusAndSize => {
                (later.next().filter(|status| is_status(status))?, later.next()?)
            }
            Self::Envoy => {
                let time = earlier.next_back().filter(|time| time.ends_with(b"]"))?;
                if !before.starts_with(b"[") && !time.ends_with(b"Z]") {
                    return None;
                }
                let status = later.next().filter(|status| is_integer(status))?;
                later.next().filter(|flags| !is_integer(flags))?;
                let mut pairs = later.clone().zip(later.skip(1));
                (status, pairs.find(|(received, sent)| is_integer(received) && is_integer(sent))?.1)
            }
            Self::S3 => {
                earlier.nth_back(1).filter(|operation| is_s3_operation(operation))?;
                (later.next()?, later.nth(1)?)
            }
            Self::AwsLoadBalancer => {
                let sent = earlier.next_back().filter(|sent| is_integer(sent))?;
                earlier.next_back().filter(|received| is_integer(received))?;
                let mut status =
                    || earlier.next_back().filter(|word| is_status(word) || *word == ABSENT);
                (status().and(status())?, sent)
            }
            Self::HaProxy => {
                earlier.find(|word| is_haproxy_timers(word))?;
                let (status, sent) = (earlier.next()?, earlier.next()?);
                (status, sent.strip_prefix(b"+").unwrap_or(sent))
            }
            Self::Sizeless => return Some(ABSENT),
        };
        // For "not modified" nginx logs 0 where Apache logs a dash.
        let size = if status == b"304" && size == b"0" { ABSENT } else { size };
        (size == ABSENT || is_integer(size)).then_some(size)
    }

    pub(super) fn read(self, line: &[u8], queue: &mut Queue) -> Result<(), String> {
        let expected = |what| format!("expected {what}, found {}", quote(line));
        let cut = self.cut(line);
        let (request, size) = match (cut.and_then(|cut| Some((cut.request, self.size(cut)?))), self)
        {
            (Some(entry), _) => entry,
            (None, Self::Common) => {
                return Err(expected("`host - - [time] \"request\" status size`"));
            }
            // Proxies and applications log other events among their requests.
            (None, _) if cut.is_none() => (ABSENT, ABSENT),
            (None, _) => {
                return Err(expected("a size where the other lines have one")
                    + "; --ignore-sizes counts entries");
            }
        };
        let Some((method, url)) = http::method_and_url(request) else {
            queue.remark(Remark::NoKey);
            return Ok(());
        };
        let size = self.is_sized().then_some(size);
        queue.push_entry(Entry { key: url, size, count: None, operation: Some(method) })
    }
}

fn is_status(word: &[u8]) -> bool {
    word.len() == 3 && is_integer(word)
}

fn is_s3_operation(word: &[u8]) -> bool {
    [&b"REST."[..], b"WEBSITE.", b"BATCH.", b"S3."].iter().any(|start| word.starts_with(start))
}

/// Five times in milliseconds, such as `10/0/30/-1/+109`.
fn is_haproxy_timers(word: &[u8]) -> bool {
    let mut times = word.split(|&byte| byte == b'/');
    times.clone().count() == 5 && times.all(|time| fields::number(time).is_some())
}
