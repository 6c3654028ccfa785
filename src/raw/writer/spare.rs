//! The slots of a shard that are not linked. It is safe code.

use crate::raw::SlotId;

#[derive(Clone, Copy)]
struct Item {
    id: SlotId,
    /// The slot that was taken as this one was retired. It means something only in the log.
    successor: SlotId,
}

impl Item {
    #[inline(always)]
    fn new(id: SlotId) -> Self {
        Self { id, successor: id }
    }
}

/// The free slots and then the retired ones, in one array. A write that takes one and retires
/// another changes a single item, and freeing a batch only moves the boundary.
///
/// The latest such exchanges double as a log, which so takes no cache line of its own. It must be
/// drained before a slot is taken in any other way or freed, or it will name the wrong slots.
#[derive(Default)]
pub(super) struct Spare {
    items: Vec<Item>,
    free: u32,
    /// How many of the first retired items make the log, newest first.
    logged: u32,
}

impl Spare {
    #[inline]
    pub(super) fn free(&self) -> usize {
        self.free as usize
    }

    #[inline(always)]
    pub(super) fn retired(&self) -> impl ExactSizeIterator<Item = SlotId> {
        ids(&self.items[self.free()..])
    }

    /// The slot that `take` will return.
    #[inline(always)]
    pub(super) fn next(&self) -> SlotId {
        self.items[self.free().wrapping_sub(1)].id
    }

    /// Takes a free slot, of which there must be one, and retires `old`.
    #[inline(always)]
    pub(super) fn take(&mut self, old: Option<SlotId>) -> SlotId {
        let top = self.free.wrapping_sub(1);
        let id = self.items[top as usize].id;
        match old {
            Some(old) => self.items[top as usize] = Item { id: old, successor: id },
            None => _ = self.items.swap_remove(top as usize),
        }
        self.free = top;
        id
    }

    /// Has the log include the next `take`, which must retire a slot.
    #[inline(always)]
    pub(super) fn log_next(&mut self) {
        self.logged += 1;
    }

    #[inline(always)]
    pub(super) fn drain_log(&mut self) -> Option<Log<'_>> {
        (self.logged != 0).then(|| {
            let logged = std::mem::take(&mut self.logged) as usize;
            Log(&self.items[self.free()..][..logged])
        })
    }

    #[inline(always)]
    pub(super) fn retire(&mut self, id: SlotId) {
        self.items.push(Item::new(id));
    }

    /// The last of `ids` is the next to be taken.
    pub(super) fn add_free(&mut self, ids: impl ExactSizeIterator<Item = SlotId>) {
        debug_assert!(self.logged == 0);
        let top = self.free();
        self.free += ids.len() as u32;
        self.items.splice(top..top, ids.map(Item::new));
    }

    pub(super) fn latest_free(&self, count: usize) -> impl Iterator<Item = SlotId> {
        ids(&self.items[self.free() - count..self.free()])
    }

    /// Moves to `out` those of the latest `count` free slots that `pick` accepts.
    pub(super) fn withdraw_free(
        &mut self,
        count: usize,
        pick: impl Fn(SlotId) -> bool,
        out: &mut Vec<SlotId>,
    ) {
        for position in (self.free() - count..self.free()).rev() {
            if pick(self.items[position].id) {
                self.items.swap(position, self.free as usize - 1);
                out.push(self.take(None));
            }
        }
    }

    pub(super) fn take_all_free(&mut self) -> Vec<SlotId> {
        debug_assert!(self.logged == 0);
        let retired = self.items.split_off(std::mem::take(&mut self.free) as usize);
        ids(&std::mem::replace(&mut self.items, retired)).collect()
    }

    /// Starts to choose which of the retired slots to free.
    pub(super) fn sift(&mut self) -> Sieve<'_> {
        debug_assert!(self.logged == 0);
        Sieve { end: self.items.len(), spare: self }
    }
}

#[inline(always)]
fn ids(items: &[Item]) -> impl ExactSizeIterator<Item = SlotId> {
    items.iter().map(|item| item.id)
}

/// Replacements that the layer above has yet to follow.
pub(crate) struct Log<'a>(&'a [Item]);

impl Log<'_> {
    /// Each old slot and its successor, oldest first.
    #[inline(always)]
    pub(crate) fn iter(&self) -> impl Iterator<Item = (SlotId, SlotId)> {
        self.0.iter().rev().map(|item| (item.id, item.successor))
    }
}

pub(super) struct Sieve<'a> {
    spare: &'a mut Spare,
    /// The retired slots from here on are to stay so.
    end: usize,
}

impl Sieve<'_> {
    pub(super) fn keep(&mut self, in_use: impl Fn(SlotId) -> bool) {
        for position in (self.spare.free()..self.end).rev() {
            if in_use(self.spare.items[position].id) {
                self.end -= 1;
                self.spare.items.swap(position, self.end);
            }
        }
    }

    /// Moves the slots that were kept to `kept`. Frees the others, and returns their number.
    pub(super) fn finish(self, kept: &mut Vec<SlotId>) -> usize {
        kept.extend(self.spare.items.drain(self.end..).map(|item| item.id));
        self.end - std::mem::replace(&mut self.spare.free, self.end as u32) as usize
    }
}
