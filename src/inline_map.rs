//! An ordered map that keeps one entry inline, as a shard seldom has two loads or computes at once.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

pub(crate) struct InlineMap<K, V> {
    first: Option<(K, V)>,
    rest: BTreeMap<K, V>,
}

impl<K, V> Default for InlineMap<K, V> {
    fn default() -> Self {
        Self { first: None, rest: BTreeMap::new() }
    }
}

impl<K: Ord + Copy, V> InlineMap<K, V> {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.first.is_none() && self.rest.is_empty()
    }

    /// `key` must be new.
    #[inline]
    pub(crate) fn insert(&mut self, key: K, value: V) {
        match self.first {
            None => self.first = Some((key, value)),
            Some(_) => drop(self.rest.insert(key, value)),
        }
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, key: K) -> Option<&mut V> {
        match &mut self.first {
            Some((first, value)) if *first == key => Some(value),
            _ => self.rest.get_mut(&key),
        }
    }

    #[inline]
    pub(crate) fn remove(&mut self, key: K) -> Option<V> {
        match self.first.take_if(|(first, _)| *first == key) {
            Some((_, value)) => Some(value),
            None => self.rest.remove(&key),
        }
    }

    /// The key of any entry within `keys` that is `wanted`.
    #[inline]
    pub(crate) fn find(&self, keys: RangeInclusive<K>, wanted: &dyn Fn(&V) -> bool) -> Option<K> {
        if self.is_empty() { None } else { self.search(keys, wanted) }
    }

    #[inline(never)]
    fn search(&self, keys: RangeInclusive<K>, wanted: &dyn Fn(&V) -> bool) -> Option<K> {
        let first = self.first.as_ref().filter(|(key, _)| keys.contains(key));
        let mut within =
            first.map(|(key, value)| (key, value)).into_iter().chain(self.rest.range(keys));
        within.find(|(_, value)| wanted(value)).map(|(key, _)| *key)
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = K> {
        self.first.iter().map(|(key, _)| key).chain(self.rest.keys()).copied()
    }
}
