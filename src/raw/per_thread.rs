//! One record for each thread, owned by the cache, so that neither outliving the other leaks.

use std::sync::atomic::Ordering::Relaxed;

use super::once_box::OnceBox;
use super::thread_id;
use crate::sync::{self, AtomicUsize};

const RECORDS: usize = sync::size(256, 2);
const CHILDREN: usize = sync::size(16, 2);

/// Holds the records of `RECORDS` consecutive thread numbers. Higher numbers are further down.
struct Node<T> {
    records: [OnceBox<T>; RECORDS],
    children: [OnceBox<Node<T>>; CHILDREN],
}

impl<T> Node<T> {
    fn new() -> Self {
        Self {
            records: std::array::from_fn(|_| OnceBox::default()),
            children: std::array::from_fn(|_| OnceBox::default()),
        }
    }

    /// Walks to the cell for `id`, taking each step with `descend`.
    fn cell<'a>(
        &'a self,
        id: usize,
        descend: impl Fn(&'a OnceBox<Self>) -> Option<&'a Self>,
    ) -> Option<&'a OnceBox<T>> {
        let (mut node, mut path) = (self, id / RECORDS);
        while path != 0 {
            node = descend(&node.children[path % CHILDREN])?;
            path /= CHILDREN;
        }
        Some(&node.records[id % RECORDS])
    }
}

pub(super) struct PerThread<T> {
    root: Node<T>,
    /// Above every number that has a record. It is raised before the record is published, so the
    /// fences that order a hazard before a scan order this too.
    limit: AtomicUsize,
}

impl<T> PerThread<T> {
    pub(super) fn new() -> Self {
        Self { root: Node::new(), limit: AtomicUsize::new(0) }
    }

    /// Calls `f` with a record that no other thread is given until `f` returns.
    #[inline(always)]
    pub(super) fn with<R>(&self, init: impl FnOnce() -> T, f: impl FnOnce(&T) -> R) -> R {
        match self.current() {
            Some(record) => f(record),
            None => self.find_or_register(init, f),
        }
    }

    /// Like `with`, but calls nothing else. `f` gets no record if this thread has none yet, or has a
    /// high number.
    #[inline(always)]
    pub(super) fn try_with<R>(&self, f: impl FnOnce(Option<&T>) -> R) -> R {
        f(self.root.records.get(thread_id::current()).and_then(OnceBox::get))
    }

    /// This thread's record, if it has one. Another thread may be given it once this one has ended.
    #[inline(always)]
    pub(super) fn current(&self) -> Option<&T> {
        self.get(thread_id::current())
    }

    #[inline(always)]
    fn get(&self, id: usize) -> Option<&T> {
        self.root.records.get(id).map_or_else(|| self.get_below_root(id), OnceBox::get)
    }

    #[inline(never)]
    fn get_below_root(&self, id: usize) -> Option<&T> {
        self.root.cell(id, OnceBox::get)?.get()
    }

    #[cold]
    #[inline(never)]
    fn find_or_register<R>(&self, init: impl FnOnce() -> T, f: impl FnOnce(&T) -> R) -> R {
        thread_id::with(|id| {
            let cell = self.root.cell(id, |child| Some(child.get_or_init(Node::new)));
            f(cell.expect("every step succeeds").get_or_init(|| {
                self.limit.fetch_max(id + 1, Relaxed);
                init()
            }))
        })
    }

    /// How many records `iter` looks for.
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.limit.load(Relaxed)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &T> {
        (0..self.limit.load(Relaxed)).filter_map(|id| self.get(id))
    }
}
