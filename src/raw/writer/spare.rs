//! The slots of a shard that are not linked. It is safe code.

use crate::raw::SlotId;

/// The free slots and then the retired ones, in one array. A write that takes one and retires
/// another changes a single element, and freeing a batch only moves the boundary.
#[derive(Default)]
pub(super) struct Spare {
    ids: Vec<SlotId>,
    free: u32,
}

impl Spare {
    #[inline]
    pub(super) fn free(&self) -> usize {
        self.free as usize
    }

    #[inline(always)]
    pub(super) fn retired(&self) -> &[SlotId] {
        &self.ids[self.free()..]
    }

    /// The slot that `take` will return.
    #[inline(always)]
    pub(super) fn next(&self) -> SlotId {
        self.ids[self.free().wrapping_sub(1)]
    }

    /// Takes a free slot, of which there must be one, and retires `old`.
    #[inline(always)]
    pub(super) fn take(&mut self, old: Option<SlotId>) -> SlotId {
        let top = self.free.wrapping_sub(1);
        let id = match old {
            Some(old) => std::mem::replace(&mut self.ids[top as usize], old),
            None => self.ids.swap_remove(top as usize),
        };
        self.free = top;
        id
    }

    #[inline(always)]
    pub(super) fn retire(&mut self, id: SlotId) {
        self.ids.push(id);
    }

    /// The last of `ids` is the next to be taken.
    pub(super) fn add_free(&mut self, ids: impl ExactSizeIterator<Item = SlotId>) {
        let top = self.free();
        self.free += ids.len() as u32;
        self.ids.splice(top..top, ids);
    }

    /// Moves to `out` those of the latest `count` free slots that `pick` accepts.
    pub(super) fn withdraw_free(
        &mut self,
        count: usize,
        pick: impl Fn(SlotId) -> bool,
        out: &mut Vec<SlotId>,
    ) {
        for position in (self.free() - count..self.free()).rev() {
            if pick(self.ids[position]) {
                self.ids.swap(position, self.free as usize - 1);
                out.push(self.take(None));
            }
        }
    }

    pub(super) fn take_all_free(&mut self) -> Vec<SlotId> {
        let retired = self.ids.split_off(std::mem::take(&mut self.free) as usize);
        std::mem::replace(&mut self.ids, retired)
    }

    /// Starts to choose which of the retired slots to free.
    pub(super) fn sift(&mut self) -> Sieve<'_> {
        Sieve { end: self.ids.len(), spare: self }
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
            if in_use(self.spare.ids[position]) {
                self.end -= 1;
                self.spare.ids.swap(position, self.end);
            }
        }
    }

    /// Moves the slots that were kept to `kept`. Frees the others, and returns them.
    pub(super) fn finish(&mut self, kept: &mut Vec<SlotId>) -> &[SlotId] {
        kept.extend(self.spare.ids.drain(self.end..));
        let first = std::mem::replace(&mut self.spare.free, self.end as u32);
        &self.spare.ids[first as usize..]
    }
}
