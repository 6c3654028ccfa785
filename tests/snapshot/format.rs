//! Takes snapshots apart and puts them together, from the description in `docs/snapshots.md`.

pub const ENTRIES: u8 = 1;
pub const SUMMARY: u8 = 2;

/// The words of the summary.
pub const COUNT: usize = 0;
pub const SAVED_AT: usize = 1;
pub const TARGET_SHARE: usize = 3;

pub type Block = (u8, Vec<u8>);

pub fn header(version: u32) -> Vec<u8> {
    [&b"\x89SHARC\r\n"[..], &version.to_le_bytes()].concat()
}

pub fn block_head(kind: u8, len: u64) -> Vec<u8> {
    [&[kind][..], &len.to_le_bytes()].concat()
}

/// Follows each part with the checksum of the parts so far.
pub fn checksummed(parts: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
    let mut checksum = crc32fast::Hasher::new();
    let seal = |part: Vec<u8>| {
        checksum.update(&part);
        part.into_iter().chain(checksum.clone().finalize().to_le_bytes())
    };
    parts.into_iter().flat_map(seal).collect()
}

pub fn join(blocks: Vec<Block>) -> Vec<u8> {
    let parts = |(kind, payload): Block| [block_head(kind, payload.len() as u64), payload];
    checksummed([header(1)].into_iter().chain(blocks.into_iter().flat_map(parts)))
}

pub fn split(snapshot: &[u8]) -> Vec<Block> {
    let (mut rest, mut blocks) = (&snapshot[16..], Vec::new());
    while let Some((head, body)) = rest.split_at_checked(13) {
        let len = u64::from_le_bytes(head[1..9].try_into().unwrap()) as usize;
        blocks.push((head[0], body[..len].to_vec()));
        rest = &body[len + 4..];
    }
    blocks
}

pub fn edit_summary(snapshot: &[u8], word: usize, edit: impl FnOnce(u64) -> u64) -> Vec<u8> {
    let mut blocks = split(snapshot);
    let bytes = &mut blocks.last_mut().unwrap().1[word * 8..][..8];
    let edited = edit(u64::from_le_bytes(bytes.try_into().unwrap()));
    bytes.copy_from_slice(&edited.to_le_bytes());
    join(blocks)
}
