//! Pins: holds that any number of owners share, for as long as they like.
//!
//! All of an entry's pins are one hold in its header, and are counted here under the shard's lock.
//! A pinned slot that is retired is set aside, so however many there are, no sweep looks at them.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::fast::FixedState;

use super::slot::{Header, Slot, SlotId};
use super::store::Store;
use super::untyped::{Hold, UntypedStore};
use super::writer::{Payload, Writer};

/// The table of counts keeps room for this many, so that pins which come and go do not allocate.
const SPARE: usize = 32;

/// Tells a store from every other that the process has had. An address would not, as it is reused.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct StoreId(u64);

impl StoreId {
    pub(super) fn new() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}

/// Keeps an entry readable until it is given to [`UntypedStore::unpin`], or the store is dropped.
///
/// It borrows nothing, so it can be kept beside an owner of its store.
pub(crate) struct Pin {
    slot: *const Header,
    store: StoreId,
    shard: u32,
    id: SlotId,
}

// SAFETY: the pointer is followed only through a reference to the store, which has its own bounds.
unsafe impl Send for Pin {}
// SAFETY: as above.
unsafe impl Sync for Pin {}

impl Pin {
    pub(crate) fn shard(&self) -> usize {
        self.shard as usize
    }
}

struct Count {
    /// Each takes a call under the lock, so this cannot wrap.
    pins: u64,
    /// Whether the slot is retired, and in none of the allocator's lists.
    is_set_aside: bool,
}

/// The pinned slots of one shard.
#[derive(Default)]
pub(super) struct Pins(HashMap<SlotId, Count, FixedState>);

impl Pins {
    /// Takes charge of a retired slot if it is pinned, and says whether it was.
    pub(super) fn set_aside(&mut self, id: SlotId) -> bool {
        self.0.get_mut(&id).map(|count| count.is_set_aside = true).is_some()
    }

    pub(super) fn slots_set_aside(&self) -> impl Iterator<Item = SlotId> {
        self.0.iter().filter(|(_, count)| count.is_set_aside).map(|(&id, _)| id)
    }
}

impl<P: Payload> UntypedStore<P> {
    /// Pins a linked entry.
    ///
    /// # Panics
    /// As [`hold`](Self::hold) does.
    pub(crate) fn pin(&self, mut writer: Writer<'_, P>, id: SlotId) -> Pin {
        let hold = self.hold(writer.reborrow(), id);
        let pin = Pin { slot: hold.slot, store: self.id, shard: writer.index() as u32, id };
        match writer.0.slots.pins.get_or_insert_default().0.entry(id) {
            Entry::Occupied(mut count) => count.get_mut().pins += 1,
            Entry::Vacant(count) => {
                count.insert(Count { pins: 1, is_set_aside: false });
                // The count owns it from here on.
                std::mem::forget(hold);
            }
        }
        pin
    }

    /// Gives up a pin. If it was the entry's last, returns the hold that the pins shared.
    ///
    /// # Panics
    /// If `pin` is another shard's.
    pub(crate) fn unpin(&self, writer: Writer<'_, P>, pin: Pin) -> Option<Hold<'_, P>> {
        self.check(&writer);
        assert!(
            pin.store == self.id && pin.shard() == writer.index(),
            "the pin is another shard's"
        );
        let slots = &mut writer.0.slots;
        let counts = &mut slots.pins.get_or_insert_default().0;
        let Entry::Occupied(mut count) = counts.entry(pin.id) else {
            unreachable!("a pin is counted until it is given up");
        };
        count.get_mut().pins -= 1;
        if count.get().pins != 0 {
            return None;
        }
        if count.remove().is_set_aside {
            slots.retired.push(pin.id);
        }
        if counts.capacity() > 4 * counts.len() + SPARE {
            counts.shrink_to(2 * counts.len());
        }
        Some(Hold { slot: pin.slot, store: self, id: pin.id, is_counted: true })
    }
}

impl<K, V, P: Payload, X> Store<K, V, P, X> {
    /// # Panics
    /// If `pin` is another store's.
    #[inline]
    pub(crate) fn pinned_value<'a>(&'a self, pin: &'a Pin) -> &'a V {
        assert!(pin.store == self.id, "the pin is another store's");
        // SAFETY: the slot is this store's, and was filled when it was pinned. It is not emptied
        // until the pin is given up or the store is dropped, and the borrows rule out both.
        unsafe { &*(*pin.slot.cast::<Slot<K, V>>()).read(|_, value| std::ptr::from_ref(value)) }
    }
}
