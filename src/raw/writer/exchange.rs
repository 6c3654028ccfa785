//! The commonest changes, in one step each: an untimed entry comes, and at most one goes.
//!
//! Nothing here grows or frees anything, so what was looked up once stays good throughout.

use super::{Entries, Ledger, Log, Writer};
use crate::raw::table::Candidate;
use crate::raw::{KeyHash, Payload, SlotId, Usage};

/// A locked shard that has a free slot, and the hash of the entry that is to go there.
pub(crate) struct Exchange<'w, K, V> {
    entries: Entries<'w, K, V>,
    ledger: &'w mut Ledger,
    hash: KeyHash,
}

pub(crate) enum Lookup<'w, K, V> {
    Occupied(Occupied<'w, K, V>),
    Vacant(Vacant<'w, K, V>),
}

pub(crate) struct Occupied<'w, K, V>(Exchange<'w, K, V>, Candidate<'w>);

pub(crate) struct Vacant<'w, K, V>(Exchange<'w, K, V>);

/// An entry that has just been linked.
pub(crate) type Arrival<'w> = (SlotId, Usage<'w>);

impl<K, V, P: Payload> Writer<'_, K, V, P> {
    /// Starts an exchange, unless the shard has no free slot.
    ///
    /// # Panics
    /// If `hash` is another shard's.
    #[inline(always)]
    pub(crate) fn exchange(
        &mut self,
        hash: KeyHash,
    ) -> Option<(Exchange<'_, K, V>, &mut P::Locked)> {
        // Scans look only at the hazards that name this shard.
        assert!(self.store.shard_of(hash) == self.index);
        // SAFETY: the lock is held, and the borrow of `self` keeps this writer from freeing anything.
        let entries = unsafe { Entries::new(self.published) };
        let guarded = &mut *self.guard;
        let ledger = Some(&mut guarded.ledger).filter(|ledger| ledger.spare.free() != 0)?;
        Some((Exchange { entries, ledger, hash }, &mut guarded.payload))
    }

    /// Takes the log, unless it is empty, and lends the payload with it.
    ///
    /// The log names the wrong slots if any other change has been made since it was begun.
    #[inline(always)]
    pub(crate) fn drain_log(&mut self) -> Option<(Log<'_>, &mut P::Locked)> {
        let guarded = &mut *self.guard;
        Some((guarded.ledger.spare.drain_log()?, &mut guarded.payload))
    }
}

impl<'w, K, V> Exchange<'w, K, V> {
    #[inline(always)]
    pub(crate) fn entries(&self) -> Entries<'w, K, V> {
        self.entries
    }

    #[inline(always)]
    pub(crate) fn look_up(self, is_key: impl Fn(&K) -> bool) -> Lookup<'w, K, V> {
        match self.entries.find_lane(self.hash, is_key) {
            Some(lane) => Lookup::Occupied(Occupied(self, lane)),
            None => Lookup::Vacant(Vacant(self)),
        }
    }

    /// Fills the free slot, and links it in `lane` or else a vacant one. Retires `old`, which this
    /// unlinks if the caller has not.
    #[inline(always)]
    fn link(self, lane: Option<Candidate<'w>>, old: Option<SlotId>, pair: (K, V)) -> Arrival<'w> {
        let Self { entries, ledger, hash } = self;
        let id = ledger.spare.take(old);
        // SAFETY: the slot was free until just now.
        let slot = unsafe { entries.fill(id, hash, pair, None) };
        match lane {
            Some(lane) => lane.replace(id.get()),
            None => entries.table.insert(hash, id.get()),
        }
        // SAFETY: it has just been filled and linked.
        unsafe { slot.seal(hash, false) };
        (id, slot.usage())
    }
}

impl<'w, K, V> Occupied<'w, K, V> {
    #[inline(always)]
    pub(crate) fn id(&self) -> SlotId {
        SlotId::new(self.1.id)
    }

    /// Links `pair` in the place of the entry, which must be one that cannot expire.
    #[inline(always)]
    pub(crate) fn replace(self, pair: (K, V)) -> Arrival<'w> {
        let old = self.id();
        self.0.link(Some(self.1), Some(old), pair)
    }

    /// Like `replace`, and adds both slots to the shard's [log](Writer::drain_log).
    #[inline(always)]
    pub(crate) fn replace_logged(self, pair: (K, V)) -> Arrival<'w> {
        self.0.ledger.spare.log_next();
        self.replace(pair)
    }
}

impl<'w, K, V> Vacant<'w, K, V> {
    /// Whether the index has room for one more entry.
    #[inline(always)]
    pub(crate) fn has_room(&self) -> bool {
        (self.0.ledger.linked as usize) < self.0.entries.table.room()
    }

    /// As [`Writer::drain_log`].
    #[inline(always)]
    pub(crate) fn drain_log(&mut self) -> Option<Log<'_>> {
        self.0.ledger.spare.drain_log()
    }

    /// Links `pair`. There must be [room](Self::has_room).
    #[inline(always)]
    pub(crate) fn add(self, pair: (K, V)) -> Arrival<'w> {
        self.0.ledger.count_arrival();
        self.0.link(None, None, pair)
    }

    /// Unlinks `victim` and links `pair`.
    ///
    /// # Panics
    /// If `victim` is not linked under `hash`.
    #[inline(always)]
    pub(crate) fn displace(self, victim: SlotId, hash: KeyHash, pair: (K, V)) -> Arrival<'w> {
        self.0.entries.table.remove(hash, victim.get());
        self.0.link(None, Some(victim), pair)
    }
}
