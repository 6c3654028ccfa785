//! What a service may want to log.

use std::fmt;

/// A change in the connection, as given to [`on_event`](crate::NearCacheBuilder::on_event).
///
/// It displays as a line for a log, and never holds the password.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// Tracking is on, and values are being cached. A Cluster gives one for each primary.
    Connected {
        /// Redis's host and port, or its socket's path.
        address: &'a str,
    },
    /// The connection closed or fell silent, or the primary changed. The cache has been cleared.
    Lost {
        /// Which of those it was, in words.
        reason: &'a str,
    },
    /// An attempt to connect failed. Further attempts that fail in the same way are not reported.
    Retrying {
        /// The address, and what went wrong.
        reason: &'a str,
    },
    /// The connection to one node of a Cluster closed or fell silent. That node's keys have been
    /// dropped, and the others' stay.
    NodeLost {
        /// The node's host and port.
        address: &'a str,
        /// Whether it closed or fell silent, in words.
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
            Self::NodeLost { address, reason } => {
                write!(f, "lost the Redis node at {address} ({reason}); its keys are dropped")
            }
        }
    }
}
