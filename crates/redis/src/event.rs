//! What a service may want to log.

use std::fmt;

/// A change in the connection, as given to [`on_event`](crate::NearCacheBuilder::on_event).
///
/// It displays as a line for a log, and never holds the password.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// Tracking is on, and values are being cached.
    Connected {
        /// Redis's host and port, or its socket's path.
        address: &'a str,
    },
    /// The connection closed or fell silent, and the cache has been cleared.
    Lost {
        /// Whether it closed or fell silent, in words.
        reason: &'a str,
    },
    /// An attempt to connect failed. Further attempts that fail in the same way are not reported.
    Retrying {
        /// The address, and what went wrong.
        reason: &'a str,
    },
}

impl fmt::Display for Event<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Connected { address } => write!(f, "tracking Redis at {address}"),
            Self::Lost { reason } => {
                write!(f, "lost Redis ({reason}); the cache is cleared and off until it is back")
            }
            Self::Retrying { reason } => write!(f, "{reason}; retrying"),
        }
    }
}
