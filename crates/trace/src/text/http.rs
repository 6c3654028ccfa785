//! HTTP request lines, such as `GET /a HTTP/1.1`, as logs record them.

use super::fields::{self, split_once};

/// A line of a log, cut at the quotation marks around its request.
#[derive(Clone, Copy)]
pub(super) struct Quoted<'a> {
    pub(super) before: &'a [u8],
    pub(super) request: &'a [u8],
    pub(super) after: &'a [u8],
}

/// `None` for what a server logs when a client sends nothing, or something that is not HTTP.
pub(super) fn method_and_url(request: &[u8]) -> Option<(&[u8], &[u8])> {
    let (method, rest) = split_once(request, b" ")?;
    let url = memchr::memmem::rfind(rest, b" HTTP/").map_or(rest, |end| &rest[..end]).trim_ascii();
    let is_method = method.first().is_some_and(u8::is_ascii_uppercase)
        && method.iter().all(|&byte| byte.is_ascii_uppercase() || b"-_".contains(&byte));
    (is_method && !url.is_empty()).then_some((method, url))
}

/// Whether `text` is a method, a URL and a version, and nothing else.
pub(super) fn is_request(text: &[u8]) -> bool {
    let version = text.trim_ascii_end().rsplit(|&byte| byte == b' ').next();
    let number = version.and_then(|version| version.strip_prefix(b"HTTP/"));
    number.and_then(fields::number).is_some() && method_and_url(text).is_some()
}

/// Finds the first request in quotation marks. Every mark is tried as an opening one, as a field
/// before the request may hold a stray mark.
pub(super) fn find_quoted(line: &[u8]) -> Option<Quoted<'_>> {
    let mut start = memchr::memchr(b'"', line)?;
    loop {
        let (request, after) = fields::split_at_closing_quote(&line[start + 1..])?;
        if is_request(request) {
            return Some(Quoted { before: &line[..start], request, after });
        }
        start += 1 + request.len();
    }
}

/// The method and URL in a cell that is a request, or is a whole line of an access log.
pub(super) fn in_cell(cell: &[u8]) -> Option<(&[u8], &[u8])> {
    method_and_url(if is_request(cell) { cell } else { find_quoted(cell)?.request })
}
