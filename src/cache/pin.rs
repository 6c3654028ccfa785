//! Keeping entries from being evicted while they are in use.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::ops::Deref;
use std::sync::Arc;

use equivalent::Equivalent;

use super::{DefaultHashBuilder, ShardedArc};
use crate::raw::Pin;
use crate::shard::{self, Access, pins, write};

impl<K, V, S: BuildHasher> ShardedArc<K, V, S> {
    /// Keeps the key's entry from being evicted for as long as the guard lives, and reads its value
    /// without a clone. It counts as a hit or a miss, as [`get`](Self::get) does, but takes a lock.
    ///
    /// - A pinned entry counts against the capacity. A write that cannot fit beside the pinned
    ///   entries is [refused](crate::InsertOutcome::Refused) at once, and evicts nothing.
    /// - When its last guard is dropped, the entry may be evicted again. It counts as just used.
    /// - Removing the key, writing it again, `clear` and expiry still take the value out of the
    ///   cache, and tell the listeners. It then no longer counts against the capacity. Its guards
    ///   can still read it, and it is dropped with the last of them.
    ///
    /// An entry may have any number of guards, and they may be kept across an `await`.
    ///
    /// ```
    /// let cache = sharded_arc::ShardedArc::new(2);
    /// cache.insert(0, "root");
    /// let root = cache.pin(&0).unwrap();
    ///
    /// (1..100).for_each(|key| _ = cache.insert(key, "leaf"));
    /// assert!(cache.contains_key(&0));
    /// assert_eq!((*root, cache.pinned_weight()), ("root", 1));
    /// ```
    pub fn pin<Q>(&self, key: &Q) -> Option<PinGuard<'_, K, V, S>>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        Pinned::of_key(self, key).map(PinGuard)
    }

    /// Like [`pin`](Self::pin), but the guard keeps the cache alive, so it can move to another task.
    ///
    /// ```
    /// use std::{sync::Arc, thread};
    ///
    /// let cache = Arc::new(sharded_arc::ShardedArc::new(10));
    /// cache.insert("page", vec![0_u8; 4096]);
    /// let page = cache.pin_owned("page").unwrap();
    /// assert_eq!(thread::spawn(move || page.len()).join().unwrap(), 4096);
    /// ```
    pub fn pin_owned<Q>(self: &Arc<Self>, key: &Q) -> Option<OwnedPinGuard<K, V, S>>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        Pinned::of_key(Arc::clone(self), key).map(OwnedPinGuard)
    }

    /// Stores a value and [pins](Self::pin) it in one step, so that no other write can evict it
    /// first. `None` if it is [refused](crate::InsertOutcome::Refused).
    ///
    /// ```
    /// let cache = sharded_arc::ShardedArc::new(1);
    /// let dirty = cache.insert_pinned(1, "not yet on disk").unwrap();
    /// assert!(cache.insert_pinned(2, "no room").is_none());
    ///
    /// drop(dirty);
    /// assert!(cache.insert_pinned(2, "room now").is_some());
    /// ```
    pub fn insert_pinned(&self, key: K, value: V) -> Option<PinGuard<'_, K, V, S>>
    where
        K: Hash + Eq,
    {
        let (mut write, lifetime) = self.prepare(self.hash(&key), key, value, None);
        write.terms.is_pinned = true;
        // Outside the call, so that the entry is unpinned if a listener panics.
        let mut pinned = Pinned { cache: self, pin: None };
        shard::call(&self.shards, |call| {
            write.deadlines = call.deadlines(lifetime, None);
            let _ = write::put(call, &mut write);
            pinned.pin = write.pin.take();
            self.shards.discard(&write.pair);
        });
        pinned.pin.is_some().then_some(PinGuard(pinned))
    }
}

impl<K, V, S> ShardedArc<K, V, S> {
    /// The part of [`weight`](Self::weight) that is [pinned](Self::pin), and so cannot be evicted.
    pub fn pinned_weight(&self) -> u64 {
        self.shards.pinned_weight()
    }
}

/// A pin, and a borrowed or shared handle to its cache.
struct Pinned<C: Deref<Target = ShardedArc<K, V, S>>, K, V, S> {
    cache: C,
    /// A guard always has one.
    pin: Option<Pin>,
}

impl<C: Deref<Target = ShardedArc<K, V, S>>, K, V, S> Pinned<C, K, V, S> {
    fn of_key<Q>(cache: C, key: &Q) -> Option<Self>
    where
        Q: Hash + Equivalent<K> + ?Sized,
        S: BuildHasher,
    {
        let hash = cache.hash(key);
        cache.find(hash, key, Access::Lookup, |_, _| ())?;
        let mut pinned = Self { cache, pin: None };
        shard::call(&pinned.cache.shards, |call| {
            pinned.pin = pins::pin(call, hash, &|other| key.equivalent(other));
        });
        pinned.pin.is_some().then_some(pinned)
    }

    fn value(&self) -> &V {
        self.cache.shards.pinned_value(self.pin.as_ref().expect("a guard has a pin"))
    }
}

impl<C: Deref<Target = ShardedArc<K, V, S>>, K, V, S> Drop for Pinned<C, K, V, S> {
    fn drop(&mut self) {
        if let Some(pin) = self.pin.take() {
            pins::unpin(&self.cache.shards, pin);
        }
    }
}

/// A value that is [pinned](ShardedArc::pin) until this is dropped.
///
/// Dropping it takes a lock, and may drop values and run listeners. If it is forgotten, the entry
/// stays pinned, and its value is dropped with the cache.
#[must_use = "the entry is unpinned when this is dropped"]
pub struct PinGuard<'a, K, V, S = DefaultHashBuilder>(Pinned<&'a ShardedArc<K, V, S>, K, V, S>);

/// Like a [`PinGuard`], but it keeps its cache alive. From [`ShardedArc::pin_owned`].
#[must_use = "the entry is unpinned when this is dropped"]
pub struct OwnedPinGuard<K, V, S = DefaultHashBuilder>(Pinned<Arc<ShardedArc<K, V, S>>, K, V, S>);

impl<K, V, S> Deref for PinGuard<'_, K, V, S> {
    type Target = V;

    fn deref(&self) -> &V {
        self.0.value()
    }
}

impl<K, V, S> Deref for OwnedPinGuard<K, V, S> {
    type Target = V;

    fn deref(&self) -> &V {
        self.0.value()
    }
}

impl<K, V: fmt::Debug, S> fmt::Debug for PinGuard<'_, K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(f)
    }
}

impl<K, V: fmt::Debug, S> fmt::Debug for OwnedPinGuard<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(f)
    }
}
