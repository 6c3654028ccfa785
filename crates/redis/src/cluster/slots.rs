//! Hash slots.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::LazyLock;

use redis::cluster_routing::Slot;

pub(super) const SLOTS: usize = 16_384;

/// A set of slots.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Slots(Box<[u64; SLOTS / 64]>);

impl Slots {
    pub(super) fn new() -> Self {
        Self(Box::new([0; SLOTS / 64]))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.iter().all(|&word| word == 0)
    }

    pub(super) fn contains(&self, slot: u16) -> bool {
        self.0[usize::from(slot / 64)] >> (slot % 64) & 1 == 1
    }

    /// Numbers beyond the last slot are ignored.
    pub(super) fn insert(&mut self, range: RangeInclusive<u16>) {
        for slot in range.map(usize::from).take_while(|&slot| slot < SLOTS) {
            self.0[slot / 64] |= 1 << (slot % 64);
        }
    }

    pub(super) fn and(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours & theirs)
    }

    pub(super) fn or(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours | theirs)
    }

    pub(super) fn without(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours & !theirs)
    }

    fn combine(&self, other: &Self, f: impl Fn(u64, u64) -> u64) -> Self {
        Self(Box::new(std::array::from_fn(|index| f(self.0[index], other.0[index]))))
    }
}

/// The slot of a key's name.
pub(super) fn slot_of(name: &[u8]) -> u16 {
    // The client computes slots, but keeps their numbers to itself.
    static NUMBERS: LazyLock<HashMap<Slot, u16>> =
        LazyLock::new(|| (0..).map_while(|number| Some((Slot::new(number)?, number))).collect());
    NUMBERS[&Slot::for_key(name)]
}

/// A name in the same slot as `name`, and different for each `name`. It begins with `name`, unless
/// `name` has braces that do not form a hash tag.
pub(crate) fn name_beside(name: &[u8], suffix: &str) -> Vec<u8> {
    let (slot, suffix) = (Slot::for_key(name), suffix.as_bytes());
    let names = [[name, suffix].concat(), [name, suffix, b"{", name, b"}"].concat()];
    let found = names.into_iter().find(|beside| Slot::for_key(beside) == slot);
    found.unwrap_or_else(|| {
        [format!("{{{}}}", tag_of(slot)).as_bytes(), suffix, b":", name].concat()
    })
}

/// The least number that, as a hash tag, puts a key in `slot`.
fn tag_of(slot: Slot) -> u32 {
    static TAGS: LazyLock<HashMap<Slot, u32>> = LazyLock::new(|| {
        let (mut tags, mut tag) = (HashMap::new(), 0_u32);
        while tags.len() < SLOTS {
            tags.entry(Slot::for_key(tag.to_string())).or_insert(tag);
            tag += 1;
        }
        tags
    });
    TAGS[&slot]
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn every_name_has_its_own_neighbour_in_its_slot() {
        let names = ["", "user:7", "{user}:7", "a{b", "a}b", "a{}b", "{}", "}{", "{{a}}", "a{}{b}"];
        let beside = names.map(|name| name_beside(name.as_bytes(), ":lease"));
        for (name, beside) in names.iter().zip(&beside) {
            assert_eq!(slot_of(name.as_bytes()), slot_of(beside), "{name}");
        }
        assert_eq!(HashSet::<_>::from_iter(&beside).len(), names.len());
        assert_eq!(beside[1], b"user:7:lease{user:7}");
        assert_eq!(beside[2], b"{user}:7:lease");
    }
}
