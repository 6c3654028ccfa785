//! A map of rows that have a hash and an id. It keeps one inline, as a shard seldom has two loads or
//! computes at once.

use std::collections::HashMap;

use foldhash::fast::FixedState;
use smallvec::SmallVec;

use crate::raw::KeyHash;

/// The map keeps room for this many hashes, so that rows which come and go do not allocate.
const SPARE: usize = 8;

pub(crate) struct InlineMap<I, V> {
    first: Option<(KeyHash, I, V)>,
    /// Not a `BTreeMap`, whose code takes far longer to compile for each type of cache.
    rest: HashMap<KeyHash, SmallVec<[(I, V); 1]>, FixedState>,
}

impl<I, V> Default for InlineMap<I, V> {
    fn default() -> Self {
        Self { first: None, rest: HashMap::default() }
    }
}

impl<I: Copy + Eq, V> InlineMap<I, V> {
    pub(crate) fn is_empty(&self) -> bool {
        self.first.is_none() && self.rest.is_empty()
    }

    /// `id` must be new.
    #[inline]
    pub(crate) fn insert(&mut self, hash: KeyHash, id: I, value: V) {
        match self.first {
            None => self.first = Some((hash, id, value)),
            Some(_) => self.rest.entry(hash).or_default().push((id, value)),
        }
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, hash: KeyHash, id: I) -> Option<&mut V> {
        match &mut self.first {
            Some((_, first, value)) if *first == id => Some(value),
            _ => Some(&mut self.rest.get_mut(&hash)?.iter_mut().find(|row| row.0 == id)?.1),
        }
    }

    #[inline]
    pub(crate) fn remove(&mut self, hash: KeyHash, id: I) -> Option<V> {
        match self.first.take_if(|(_, first, _)| *first == id) {
            Some((.., value)) => Some(value),
            None => self.remove_from_rest(hash, id),
        }
    }

    #[inline(never)]
    fn remove_from_rest(&mut self, hash: KeyHash, id: I) -> Option<V> {
        let rows = self.rest.get_mut(&hash)?;
        let (_, value) = rows.remove(rows.iter().position(|row| row.0 == id)?);
        if rows.is_empty() {
            self.rest.remove(&hash);
            if self.rest.capacity() > 4 * self.rest.len() + SPARE {
                self.rest.shrink_to(2 * self.rest.len());
            }
        }
        Some(value)
    }

    /// The id of any row that has `hash` and is `wanted`.
    #[inline]
    pub(crate) fn find(&self, hash: KeyHash, wanted: &dyn Fn(I, &V) -> bool) -> Option<I> {
        match &self.first {
            Some((first, id, value)) if *first == hash && wanted(*id, value) => Some(*id),
            _ => Some(self.rest.get(&hash)?.iter().find(|(id, value)| wanted(*id, value))?.0),
        }
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = (KeyHash, I)> {
        let rest =
            self.rest.iter().flat_map(|(&hash, rows)| rows.iter().map(move |row| (hash, row.0)));
        self.first.iter().map(|&(hash, id, _)| (hash, id)).chain(rest)
    }
}
