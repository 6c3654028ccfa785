//! The pieces of a line: keys, numbers, words and quoted strings.

use xxhash_rust::xxh3::xxh3_64;

use crate::error::quote;

/// A plain decimal number stands for itself. Anything else, `007` included, is hashed.
pub(super) fn key(text: &[u8]) -> u64 {
    match text {
        [b'0', _, ..] => None,
        _ => integer(text),
    }
    .unwrap_or_else(|| xxh3_64(text))
}

pub(super) fn integer(text: &[u8]) -> Option<u64> {
    if text.is_empty() {
        return None;
    }
    text.iter().try_fold(0u64, |value, &byte| {
        value.checked_mul(10)?.checked_add(char::from(byte).to_digit(10)?.into())
    })
}

pub(super) fn number(text: &[u8]) -> Option<f64> {
    str::from_utf8(text).ok()?.parse().ok().filter(|value: &f64| value.is_finite())
}

/// A size in bytes, which a spreadsheet may have saved as `12.0` or `1.2E+3`.
pub(super) fn size(text: &[u8]) -> Result<u64, String> {
    const LARGEST_EXACT_FLOAT: f64 = (1u64 << 53) as f64;
    if let Some(size) = integer(text) {
        return Ok(size);
    }
    if matches!(text, [.., b'.' | b',', b'0'..=b'9', b'0'..=b'9', b'0'..=b'9']) {
        return Err(format!("the size {} is ambiguous; write it without separators", quote(text)));
    }
    number(text)
        .filter(|size| size.fract() == 0.0 && (0.0..=LARGEST_EXACT_FLOAT).contains(size))
        .map(|size| size as u64)
        .ok_or_else(|| format!("the size {} is not a whole number of bytes", quote(text)))
}

pub(super) fn words(line: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> + Clone {
    line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

pub(super) fn has_spaces(text: &[u8]) -> bool {
    text.iter().any(u8::is_ascii_whitespace)
}

pub(super) fn is_integer(text: &[u8]) -> bool {
    !text.is_empty() && text.iter().all(u8::is_ascii_digit)
}

pub(super) fn starts_with_digit(text: &[u8]) -> bool {
    text.first().is_some_and(u8::is_ascii_digit)
}

/// The text before and after the first `marker`.
pub(super) fn split_once<'a>(text: &'a [u8], marker: &[u8]) -> Option<(&'a [u8], &'a [u8])> {
    let at = memchr::memmem::find(text, marker)?;
    Some((&text[..at], &text[at + marker.len()..]))
}

/// The text before and after the quotation mark that ends a string with backslash escapes.
pub(super) fn split_at_closing_quote(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut at = 0;
    loop {
        at += memchr::memchr2(b'"', b'\\', text.get(at..)?)?;
        if text[at] == b'"' {
            return Some((&text[..at], &text[at + 1..]));
        }
        at += 2;
    }
}
