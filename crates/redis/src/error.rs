//! What can go wrong, and which of Redis's replies mean what.

use std::sync::Arc;
use std::{error, fmt};

use redis::RedisError;

/// Why a call failed. No message holds the password.
///
/// A write that ends in `Unavailable` or `TimedOut` may have been applied. It is never retried.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Error {
    /// Waiting will not help: the URL is wrong, or Redis rejects the login, the database or
    /// tracking, or it is another kind of server than was asked for, or a certificate does not pass. Only
    /// [`connect`](crate::NearCacheBuilder::connect) gives this.
    Setup(String),
    /// There is no connection, or Redis serves no data for now: it is loading, busy with a script,
    /// or cut off from its primary. In a Cluster, the text names the node.
    Unavailable(String),
    /// Redis did not answer within the [`timeout`](crate::NearCacheBuilder::timeout).
    TimedOut,
    /// The key holds a Redis type other than a string.
    WrongType,
    /// Redis refused the command, for lack of memory or permission, say.
    Refused(String),
    /// The codec failed, or a [`Key`](crate::Key)'s `from_name` did not undo its `name`.
    Codec(Arc<dyn error::Error + Send + Sync>),
}

impl Error {
    pub(crate) fn codec(error: impl Into<Box<dyn error::Error + Send + Sync>>) -> Self {
        Self::Codec(error.into().into())
    }

    /// Whether the same call may succeed later, with nothing changed here.
    pub(crate) fn is_outage(&self) -> bool {
        matches!(self, Self::Unavailable(_) | Self::TimedOut)
    }

    // Not a `From`, which would make the client's version part of our API.
    pub(crate) fn redis(error: RedisError) -> Self {
        match error.code() {
            Some("WRONGTYPE") => Self::WrongType,
            Some("MOVED" | "ASK") => Self::Unavailable(describe(&error)),
            _ if error.is_timeout() => Self::TimedOut,
            _ if error.is_io_error() || is_not_ready(&error) => Self::Unavailable(describe(&error)),
            _ => Self::Refused(describe(&error)),
        }
    }
}

/// Whether Redis replied that it cannot serve now, whatever the command.
pub(crate) fn is_not_ready(error: &RedisError) -> bool {
    matches!(error.code(), Some("LOADING" | "BUSY" | "MASTERDOWN" | "CLUSTERDOWN" | "TRYAGAIN"))
        || error.detail().is_some_and(|detail| detail.starts_with("max number of clients"))
}

/// The error in Redis's own words, if it is a reply.
pub(crate) fn describe(error: &RedisError) -> String {
    let mut text = match (error.code(), error.detail()) {
        (Some(code), Some(detail)) => format!("{code} {detail}"),
        _ => error.to_string(),
    };
    // Redis quotes the arguments of a command that it does not know, and `HELLO`'s hold the password.
    text.truncate(text.find(", with args").unwrap_or(text.len()));
    text
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Setup(reason) => f.write_str(reason),
            Self::Unavailable(reason) => write!(f, "Redis is unavailable: {reason}"),
            Self::TimedOut => f.write_str("Redis did not answer in time"),
            Self::WrongType => f.write_str("the key holds a Redis type other than a string"),
            Self::Refused(reason) => write!(f, "Redis refused: {reason}"),
            Self::Codec(error) => write!(f, "cannot encode or decode: {error}"),
        }
    }
}

impl error::Error for Error {}

/// Why [`get_or_load`](crate::NearCache::get_or_load) failed.
#[derive(Clone, Debug)]
pub enum LoadError<E> {
    /// Redis or the codec failed. If the error is `Unavailable` or `TimedOut`, the loader has not
    /// run.
    Cache(Error),
    /// This caller's own loader failed. Nothing was stored.
    Loader(E),
}

impl<E> From<Error> for LoadError<E> {
    fn from(error: Error) -> Self {
        Self::Cache(error)
    }
}

impl<E: fmt::Display> fmt::Display for LoadError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cache(error) => error.fmt(f),
            Self::Loader(error) => error.fmt(f),
        }
    }
}

impl<E: error::Error> error::Error for LoadError<E> {
    fn source(&self) -> Option<&(dyn error::Error + 'static)> {
        match self {
            Self::Cache(error) => error.source(),
            Self::Loader(error) => error.source(),
        }
    }
}
