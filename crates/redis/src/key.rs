//! Keys, and their names in Redis.

use std::borrow::Cow;
use std::hash::Hash;
use std::sync::Arc;

use bytes::Bytes;

/// A key that has a name in Redis. Strings and byte strings are their own names.
///
/// Redis reports changes by name, so `from_name` must undo `name`. If it does not, reading the key
/// fails with [`Error::Codec`](crate::Error::Codec), as its value could never be invalidated.
///
/// ```
/// use sharded_arc_redis::Key;
/// use std::borrow::Cow;
///
/// #[derive(Clone, Debug, PartialEq, Eq, Hash)]
/// struct UserId(u64);
///
/// impl Key for UserId {
///     fn name(&self) -> Cow<'_, [u8]> {
///         format!("user:{}", self.0).into_bytes().into()
///     }
///
///     fn from_name(name: &[u8]) -> Option<Self> {
///         str::from_utf8(name).ok()?.strip_prefix("user:")?.parse().ok().map(Self)
///     }
/// }
///
/// assert_eq!(UserId::from_name(&UserId(7).name()), Some(UserId(7)));
/// ```
pub trait Key: Hash + Eq + Clone + Send + Sync + 'static {
    /// What Redis calls this key.
    fn name(&self) -> Cow<'_, [u8]>;

    /// The key that has this name, if any has.
    fn from_name(name: &[u8]) -> Option<Self>;
}

macro_rules! impl_key {
    ($($key:ty),+ => $from_name:expr) => {$(
        impl Key for $key {
            fn name(&self) -> Cow<'_, [u8]> {
                Cow::Borrowed(self[..].as_ref())
            }

            fn from_name(name: &[u8]) -> Option<Self> {
                $from_name(name).map(Self::from)
            }
        }
    )+};
}

impl_key!(String, Box<str>, Arc<str> => |name| str::from_utf8(name).ok());
impl_key!(Vec<u8>, Box<[u8]>, Arc<[u8]>, Bytes => |name: &[u8]| Some(name.to_vec()));
