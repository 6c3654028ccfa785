//! The outer layer of a snapshot: a header, and then blocks.
//!
//! Each checksum covers all that came before it, so a block that is lost, repeated or moved is
//! noticed. Other checksums are left out of it: a CRC that is fed its own value forgets its past.

use std::io::{self, Read, Write};

use crc32fast::Hasher;

use super::SnapshotError;

const MAGIC: [u8; 8] = *b"\x89SHARC\r\n";
const VERSION: u32 = 1;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Entries = 1,
    /// The last block.
    Summary = 2,
}

pub(super) struct BlockWriter<W> {
    writer: W,
    checksum: Hasher,
    written: u64,
}

impl<W: Write> BlockWriter<W> {
    pub(super) fn start(writer: W) -> io::Result<Self> {
        let mut blocks = Self { writer, checksum: Hasher::new(), written: 0 };
        blocks.write_checked(&[&MAGIC[..], &VERSION.to_le_bytes()].concat())?;
        Ok(blocks)
    }

    pub(super) fn write(&mut self, kind: Kind, payload: &[u8]) -> io::Result<()> {
        // The length has a checksum of its own, or damage to it would pass for truncation.
        self.write_checked(&[&[kind as u8][..], &(payload.len() as u64).to_le_bytes()].concat())?;
        self.write_checked(payload)
    }

    /// Returns the size of the snapshot.
    pub(super) fn finish(mut self) -> io::Result<u64> {
        self.writer.flush()?;
        Ok(self.written)
    }

    fn write_checked(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.checksum.update(bytes);
        let checksum = self.checksum.clone().finalize().to_le_bytes();
        self.written += (bytes.len() + checksum.len()) as u64;
        self.writer.write_all(bytes)?;
        self.writer.write_all(&checksum)
    }
}

/// Never reads past the block that it is asked for.
pub(super) struct BlockReader<R> {
    reader: R,
    checksum: Hasher,
    payload: Vec<u8>,
}

impl<R: Read> BlockReader<R> {
    pub(super) fn start(mut reader: R) -> Result<Self, SnapshotError> {
        let mut magic = Vec::new();
        reader.by_ref().take(MAGIC.len() as u64).read_to_end(&mut magic).map_err(read_error)?;
        if !MAGIC.starts_with(&magic) {
            return Err(SnapshotError::NotASnapshot);
        } else if magic != MAGIC {
            return Err(SnapshotError::Truncated);
        }
        let mut blocks = Self { reader, checksum: Hasher::new(), payload: Vec::new() };
        blocks.checksum.update(&MAGIC);
        match u32::from_le_bytes(blocks.read_checked()?) {
            0 => Err(SnapshotError::Corrupt),
            VERSION => Ok(blocks),
            found => Err(SnapshotError::NewerVersion { found, supported: VERSION }),
        }
    }

    pub(super) fn next(&mut self) -> Result<(Kind, &[u8]), SnapshotError> {
        let [kind, len @ ..] = self.read_checked::<9>()?;
        let kind = [Kind::Entries, Kind::Summary].into_iter().find(|&known| known as u8 == kind);
        let (kind, len) = (kind.ok_or(SnapshotError::Corrupt)?, u64::from_le_bytes(len));

        // The buffer grows as bytes arrive, not to the length that the block claims.
        self.payload.clear();
        self.reader.by_ref().take(len).read_to_end(&mut self.payload).map_err(read_error)?;
        if self.payload.len() as u64 != len {
            return Err(SnapshotError::Truncated);
        }
        self.checksum.update(&self.payload);
        self.verify()?;
        Ok((kind, &self.payload))
    }

    fn read_checked<const N: usize>(&mut self) -> Result<[u8; N], SnapshotError> {
        let bytes = self.read_array()?;
        self.checksum.update(&bytes);
        self.verify()?;
        Ok(bytes)
    }

    fn verify(&mut self) -> Result<(), SnapshotError> {
        let intact = u32::from_le_bytes(self.read_array()?) == self.checksum.clone().finalize();
        intact.then_some(()).ok_or(SnapshotError::Corrupt)
    }

    fn read_array<const N: usize>(&mut self) -> Result<[u8; N], SnapshotError> {
        let mut bytes = [0; N];
        self.reader.read_exact(&mut bytes).map_err(read_error)?;
        Ok(bytes)
    }
}

fn read_error(error: io::Error) -> SnapshotError {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => SnapshotError::Truncated,
        _ => SnapshotError::Io(error),
    }
}
