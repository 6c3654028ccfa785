//! What columns are usually called.

/// Groups of [`simplified`] names, the surest group first.
pub(super) type Groups = &'static [&'static [&'static str]];

/// `id` is absent: it often numbers rows.
pub(super) const KEYS: Groups = &[
    &["key", "cachekey"],
    &["url", "uri", "path", "object", "objectid", "objid", "item", "itemid"],
    &["requesturi", "requesturl", "requestpath", "csuri"],
    &["csuristem"],
    &["httprequestrequesturl", "clientrequesturi", "urloriginal", "urlfull", "httpurl", "requrl"],
    &["clientrequestpath", "urlpath", "httppath"],
];

const SIZE: &[&str] =
    &["size", "sizebytes", "bytes", "objectsize", "objsize", "valuesize", "contentlength"];
pub(super) const SIZES: Groups = &[SIZE];
/// With the names that web servers give to the size of a response.
pub(super) const LOG_SIZES: Groups = &[
    SIZE,
    &["scbytes", "bodybytessent", "responsesize"],
    &["bytessent"],
    &[
        "downstreamcontentsize",
        "edgeresponsebytes",
        "httprequestresponsesize",
        "httpresponsebodybytes",
        "httpresponsebodysize",
        "responsebytes",
        "sentbytes",
        "bytesout",
    ],
];

pub(super) const COUNTS: Groups = &[&["opcount"]];
/// These may count a row's requests, or something else.
pub(super) const POSSIBLE_COUNTS: &[&str] =
    &["count", "requests", "requestcount", "repeats", "hits"];

/// Lower case, without the spaces and punctuation that vary between exports.
pub(super) fn simplified(name: &[u8]) -> String {
    let name = String::from_utf8_lossy(name).to_lowercase();
    name.chars().filter(|letter| letter.is_alphanumeric()).collect()
}

pub(super) fn is_among(name: &[u8], names: &[&str]) -> bool {
    names.contains(&simplified(name).as_str())
}

fn mentions(name: &[u8], parts: &[&str]) -> bool {
    let name = simplified(name);
    parts.iter().any(|part| name.contains(part))
}

/// `/url` and `key:` are keys, though they simplify to names.
pub(super) fn is_key(name: &[u8]) -> bool {
    !name.iter().any(|byte| b"/:.".contains(byte)) && KEYS.iter().any(|names| is_among(name, names))
}

/// Whether `name` could head a list of keys that has no other column.
pub(super) fn is_lone_key(name: &[u8]) -> bool {
    const NAMES: &[&str] = &["id", "keys", "urls", "block", "page", "name", "request"];
    is_key(name) || NAMES.iter().any(|lone| name.eq_ignore_ascii_case(lone.as_bytes()))
}

pub(super) fn is_size(name: &[u8]) -> bool {
    is_among(name, SIZE)
}

/// Looser than [`is_size`], for a column whose place already suggests a size.
pub(super) fn is_length(name: &[u8]) -> bool {
    mentions(name, &["size", "bytes", "len"]) || is_among(name, &["s", "sz"])
}

pub(super) fn is_time(name: &[u8]) -> bool {
    mentions(name, &["time", "clock", "seq"]) || is_among(name, &["t", "ts"])
}

pub(super) fn is_block_range(first: &[u8], count: &[u8]) -> bool {
    mentions(first, &["start", "first", "block", "lba", "sector"])
        && !is_time(first)
        && (mentions(count, &["count", "blocks", "sectors", "num", "len"])
            || is_among(count, &["n"]))
}

/// Whether two or more of the words are usual names of columns.
pub(super) fn are_usual(words: &[impl AsRef<[u8]>]) -> bool {
    let is_usual = |name: &&[u8]| is_lone_key(name) || is_length(name) || is_time(name);
    words.iter().map(AsRef::as_ref).filter(is_usual).count() >= 2
}

/// Whether the words are a title, such as `URL access log`, and not the names of columns.
pub(super) fn is_title(words: &[impl AsRef<[u8]>]) -> bool {
    let mut capitals =
        words.iter().map(|word| word.as_ref().first().is_some_and(u8::is_ascii_uppercase));
    capitals.next() == Some(true) && !capitals.all(|capital| capital) && !are_usual(words)
}
