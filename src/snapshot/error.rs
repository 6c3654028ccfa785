//! What can go wrong with a snapshot.

use std::{error, fmt, io};

/// Why a snapshot was not saved or restored. The cache is as it was. Needs the `snapshot` feature.
///
/// ```
/// use sharded_arc::{ShardedArc, SnapshotError};
/// use std::io::ErrorKind;
///
/// let cache = ShardedArc::<u64, String>::new(1_000);
/// match cache.restore_from_path("cache.snapshot") {
///     Ok(report) => println!("starting with {} entries", report.restored),
///     Err(SnapshotError::Io(error)) if error.kind() == ErrorKind::NotFound => {}
///     Err(error) => eprintln!("starting cold: {error}"),
/// }
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub enum SnapshotError {
    /// The reader, the writer or the file system failed.
    Io(io::Error),
    /// The input does not begin as a snapshot does.
    NotASnapshot,
    /// The input ends before the snapshot does.
    Truncated,
    /// A checksum is wrong, or the contents break the format's rules.
    Corrupt,
    /// The snapshot is in a format from a later release of this crate.
    #[non_exhaustive]
    NewerVersion {
        /// The snapshot's format version.
        found: u32,
        /// The newest that this release reads.
        supported: u32,
    },
    /// An entry is intact, but is not of this cache's key and value types. The text says how, and
    /// may quote from the entry. [`RestoreOptions`](crate::RestoreOptions) can skip such entries.
    Undecodable(String),
    /// A key's or value's `Serialize` failed, or nested too deeply to be read back.
    Unencodable(String),
}

impl SnapshotError {
    /// Enough to recognise a message by. `serde` quotes strings whole, however long they are.
    const MAX_MESSAGE_CHARS: usize = 300;

    pub(super) fn undecodable(message: impl fmt::Display) -> Self {
        Self::Undecodable(format!("{:.*}", Self::MAX_MESSAGE_CHARS, message.to_string()))
    }
}

impl fmt::Display for SnapshotError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Io(error) => error.fmt(f),
            Self::NotASnapshot => f.write_str("not a sharded-arc snapshot"),
            Self::Truncated => f.write_str("the snapshot is truncated"),
            Self::Corrupt => f.write_str("the snapshot is corrupt"),
            Self::NewerVersion { found, supported } => write!(
                f,
                "the snapshot has format version {found}, newer than the supported {supported}"
            ),
            Self::Undecodable(why) => {
                write!(f, "the snapshot does not hold this cache's key and value types: {why}")
            }
            Self::Unencodable(why) => write!(f, "an entry cannot be serialised: {why}"),
        }
    }
}

impl error::Error for SnapshotError {
    fn source(&self) -> Option<&(dyn error::Error + 'static)> {
        match self {
            // Its own message is already shown as this one's.
            Self::Io(error) => error.source(),
            _ => None,
        }
    }
}

impl From<io::Error> for SnapshotError {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}
