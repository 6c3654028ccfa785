//! A count that only rises, and the tasks that wait for it to reach their marks.

use std::collections::BTreeMap;
use std::iter;
use std::task::{Poll, Waker};

/// Its owner locks it, so it hands back the wakers that are to be woken or dropped.
#[derive(Default)]
pub(super) struct Progress {
    count: u64,
    watches: u64,
    wakers: BTreeMap<Watch, Waker>,
}

/// One task's wait.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Watch {
    mark: u64,
    id: u64,
}

// Inline, so that only programs with a removal channel compile the map.
impl Progress {
    pub(super) fn watch(&mut self, mark: u64) -> Watch {
        self.watches += 1;
        Watch { mark, id: self.watches }
    }

    /// If the mark is still ahead, swaps `waker` for the watch's earlier one.
    #[inline]
    pub(super) fn poll(&mut self, watch: Watch, waker: &mut Option<Waker>) -> Poll<()> {
        if watch.mark <= self.count {
            return Poll::Ready(());
        }
        *waker = waker.take().and_then(|waker| self.wakers.insert(watch, waker));
        Poll::Pending
    }

    #[inline]
    pub(super) fn forget(&mut self, watch: Watch) -> Option<Waker> {
        self.wakers.remove(&watch)
    }

    #[inline]
    pub(super) fn advance(&mut self, count: u64) -> Vec<Waker> {
        self.count = count;
        let reached =
            || Some(self.wakers.first_entry().filter(|first| first.key().mark <= count)?.remove());
        iter::from_fn(reached).collect()
    }
}
