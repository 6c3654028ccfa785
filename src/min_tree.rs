//! A tournament tree: the least of some numbers at once, and where it is in logarithmic time.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use crate::sync::Hint;

/// The value of a leaf that has none.
pub(crate) const EMPTY: u64 = u64::MAX;

/// What a node is kept in: a cell, or an atomic if threads share the tree.
pub(crate) trait Word {
    fn new(value: u64) -> Self;
    fn get(&self) -> u64;
    fn set(&self, value: u64);
}

impl Word for Cell<u64> {
    fn new(value: u64) -> Self {
        Self::new(value)
    }

    #[inline]
    fn get(&self) -> u64 {
        self.get()
    }

    #[inline]
    fn set(&self, value: u64) {
        self.set(value);
    }
}

impl Word for Hint {
    fn new(value: u64) -> Self {
        Self::new(value)
    }

    #[inline]
    fn get(&self) -> u64 {
        self.load(Relaxed)
    }

    #[inline]
    fn set(&self, value: u64) {
        self.store(value, Relaxed);
    }
}

/// Node 1 is the root, node `n` has children `2n` and `2n + 1`, and the upper half are the leaves.
///
/// Threads may set different leaves at once without a lock. A race can leave an inner node out of
/// date until the next change below it, so a shared tree says only where to look first.
pub(crate) struct MinTree<W> {
    nodes: Box<[W]>,
}

impl<W: Word> MinTree<W> {
    pub(crate) fn new(leaves: usize) -> Self {
        Self { nodes: (0..2 * leaves).map(|_| W::new(EMPTY)).collect() }
    }

    /// A copy with `leaves` leaves, of which any new ones are empty.
    pub(crate) fn resized(&self, leaves: usize) -> Self {
        let tree = Self::new(leaves);
        (0..leaves.min(self.leaves()))
            .for_each(|leaf| tree.nodes[leaves + leaf].set(self.get(leaf)));
        (1..leaves).rev().for_each(|node| tree.nodes[node].set(tree.least_child(node)));
        tree
    }

    #[inline]
    fn leaves(&self) -> usize {
        self.nodes.len() / 2
    }

    #[inline]
    pub(crate) fn get(&self, leaf: usize) -> u64 {
        self.nodes[self.leaves() + leaf].get()
    }

    #[inline]
    pub(crate) fn min(&self) -> u64 {
        self.nodes.get(1).map_or(EMPTY, W::get)
    }

    /// The leaf that has the least value. There must be a leaf.
    pub(crate) fn position_of_min(&self) -> usize {
        let mut node = 1;
        while let Some([left, right]) = self.nodes.get(2 * node..2 * node + 2) {
            node = 2 * node + usize::from(right.get() < left.get());
        }
        node - self.leaves()
    }

    fn least_child(&self, node: usize) -> u64 {
        self.nodes[2 * node].get().min(self.nodes[2 * node + 1].get())
    }

    /// Writes only the nodes that change, so that the root's cache line stays shared.
    pub(crate) fn set(&self, leaf: usize, mut value: u64) {
        let mut node = self.leaves() + leaf;
        while self.nodes[node].get() != value {
            self.nodes[node].set(value);
            if node == 1 {
                return;
            }
            value = value.min(self.nodes[node ^ 1].get());
            node /= 2;
        }
    }

    /// Works out every node above `leaf` again, in case a race has left one out of date.
    pub(crate) fn repair(&self, leaf: usize) {
        let mut node = (self.leaves() + leaf) / 2;
        while node != 0 {
            let least = self.least_child(node);
            if self.nodes[node].get() != least {
                self.nodes[node].set(least);
            }
            node /= 2;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::raw::KeyHash;

    #[test]
    fn the_least_leaf_is_found_at_any_size() {
        let (mut tree, mut plain) = (MinTree::<Cell<u64>>::new(0), Vec::new());
        for step in 0..5_000 {
            let random = KeyHash::mix(step).bits() >> 8;
            if step % 100 == 0 {
                plain.resize(1 + random as usize % 37, EMPTY);
                tree = tree.resized(plain.len());
            }
            let leaf = random as usize % plain.len();
            plain[leaf] = if step % 5 == 0 { EMPTY } else { random % 1_000 };
            tree.set(leaf, plain[leaf]);
            let least = *plain.iter().min().unwrap();
            assert_eq!((tree.min(), plain[tree.position_of_min()]), (least, least));
        }
    }

    #[test]
    fn a_repair_corrects_the_nodes_above_a_leaf() {
        let tree = MinTree::<Cell<u64>>::new(8);
        tree.set(5, 50);
        [1, 3].into_iter().for_each(|node| tree.nodes[node].set(7));
        tree.repair(5);
        assert_eq!(tree.min(), 50);
    }
}
