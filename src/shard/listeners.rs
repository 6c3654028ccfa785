//! Telling users what came and went.

/// Why a value left the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RemovalCause {
    /// The policy chose it, to make room or to meet a lower capacity.
    Evicted,
    /// It expired. This is the cause even if a removal, an overwrite or `clear` found it expired.
    Expired,
    /// It was removed by key, or by `retain`, `drain` or `invalidate_keys_if`. A refresh that finds
    /// the key gone from its source also removes it.
    Removed,
    /// Another value was written to its key, even one that was then refused.
    Replaced,
    /// The cache was cleared.
    Cleared,
}

#[derive(Clone, Copy)]
pub(super) enum Event {
    Inserted,
    Left(RemovalCause),
    /// An entry that left while it was pinned has lost its last pin. No listener is told.
    Unpinned,
}

type OnEntry<K, V> = Box<dyn Fn(&K, &V) + Send + Sync>;
type OnRemoval<K, V> = Box<dyn Fn(&K, &V, RemovalCause) + Send + Sync>;
/// Reserves a removal's place in the removal channel, unless that is full. It runs under the
/// shard's lock, and is not users' code.
pub(super) type Reserve = Box<dyn Fn() -> Option<u32> + Send + Sync>;
/// Cuts a step of so many removals to what the channel has room for. No lock may be held.
type Pace = Box<dyn Fn(usize) -> usize + Send + Sync>;
/// Sends a removal to its place. It must be called for every place that was reserved.
type Deliver<K, V> = Box<dyn Fn(Option<u32>, &K, &V, RemovalCause) + Send + Sync>;

pub(crate) struct Listeners<K, V> {
    pub(crate) insert: Option<OnEntry<K, V>>,
    pub(crate) removal: Option<OnRemoval<K, V>>,
    pub(crate) discard: Option<OnEntry<K, V>>,
    pub(crate) reserve: Option<Reserve>,
    pub(crate) send: Option<Deliver<K, V>>,
    pub(crate) pace: Option<Pace>,
}

impl<K, V> Default for Listeners<K, V> {
    fn default() -> Self {
        Self { insert: None, removal: None, discard: None, reserve: None, send: None, pace: None }
    }
}

impl<K, V> Listeners<K, V> {
    #[inline]
    pub(super) fn notify(&self, event: Event, key: &K, value: &V) {
        match (event, &self.insert, &self.removal) {
            (Event::Inserted, Some(listener), _) => listener(key, value),
            (Event::Left(cause), _, Some(listener)) => listener(key, value, cause),
            _ => {}
        }
    }
}
