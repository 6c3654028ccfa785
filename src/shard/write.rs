//! Storing and removing by key.

use super::hints::waiting;
use super::listeners::Event;
use super::locked::Locked;
use super::room::Short;
use super::{Call, Flight, RemovalCause, Ticket};
use crate::expiry::Wheel;
use crate::policy::Standing;
use crate::raw::{Deadlines, KeyHash, Linked, NEVER, Pinned, SlotId};

/// Expired entries that a write takes out in passing: more than it adds, so they never pile up.
const EXPIRED_PER_WRITE: usize = 4;

/// What an insert did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum InsertOutcome {
    /// The key had no value, and now has this one.
    Added,
    /// This value took the place of another.
    Replaced,
    /// The value was not stored, as it outweighs the whole cache or has a lifetime of zero. The
    /// key's older value is gone all the same.
    Refused,
}

/// What must hold of a key for a change to go ahead.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Expect {
    Anything,
    /// This is its entry, which the caller has pinned, or it has none.
    Entry(Option<SlotId>),
    /// Nobody has written or removed it since this load began.
    Flight(Ticket),
}

/// The key was not as expected, and nothing was changed.
pub(crate) struct Conflict;

/// An entry on its way in. The caller owns it, so what is not stored is dropped outside any lock.
pub(crate) struct Write<K, V> {
    pub(crate) hash: KeyHash,
    /// Taken when it is stored.
    pub(crate) pair: Option<(K, V)>,
    /// At least one.
    pub(crate) weight: u64,
    pub(crate) deadlines: Option<Deadlines>,
    pub(crate) expect: Expect,
    /// How the policy is to take a new key. It is asked once, if this does not say.
    pub(crate) standing: Option<Standing>,
    /// The flight named in `expect`, which the write ends whatever else comes of it.
    pub(crate) landed: Option<Flight<K, V>>,
}

impl<K, V> Write<K, V> {
    #[inline]
    fn take_pair(&mut self) -> (K, V) {
        self.pair.take().expect("a write is stored once")
    }
}

impl<'a, K, V> Call<'a, K, V> {
    #[inline]
    pub(crate) fn put(&mut self, write: &mut Write<K, V>) -> Result<InsertOutcome, Conflict>
    where
        K: Eq,
    {
        let attempt = self.lock_for(write.hash).try_put(write);
        attempt.unwrap_or_else(|_| self.put_across_shards(write))
    }

    /// Removes a key's entry, and says whether it had one.
    pub(crate) fn remove(
        &mut self,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
        expect: Expect,
    ) -> Result<bool, Conflict> {
        let mut shard = self.lock_for(hash);
        let id = shard.claim(hash, is_key, expect)?;
        if let Some(id) = id {
            shard.remove(id, RemovalCause::Removed);
        }
        shard.reclaim_after_removal();
        Ok(id.is_some())
    }

    /// Removes a key's entry, and keeps it readable. Pass it to [`release`](Self::release) after.
    pub(crate) fn take(
        &mut self,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
    ) -> Option<Pinned<'a, K, V>> {
        let mut shard = self.lock_for(hash);
        let Ok(Some(id)) = shard.claim(hash, is_key, Expect::Anything) else {
            shard.reclaim_soon();
            return None;
        };
        let entry = shard.writer.pin(id);
        shard.remove(id, RemovalCause::Removed);
        shard.call.drained = shard.is_drained();
        Some(entry)
    }

    /// Keeps a key's live entry readable, without changing it.
    pub(crate) fn pin(
        &mut self,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
    ) -> Option<Pinned<'a, K, V>> {
        let mut shard = self.lock_for(hash);
        shard.find_live(hash, is_key).map(|entry| shard.writer.pin(entry.id))
    }
}

impl<K, V> Locked<'_, '_, K, V> {
    /// Finds the live entry of a key that is about to change, and the load that the change would
    /// overrule. This is where `Eq` runs.
    #[inline]
    fn survey(
        &mut self,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
        expect: Expect,
    ) -> Result<(Option<Linked>, Option<Ticket>), Conflict> {
        let entry = self.find_live(hash, &is_key);
        match expect {
            Expect::Flight(ticket) if self.writer.state_mut().flights.is_current(hash, ticket) => {
                Ok((entry, None))
            }
            Expect::Flight(_) => Err(Conflict),
            Expect::Entry(expected) if expected != entry.map(|entry| entry.id) => Err(Conflict),
            Expect::Entry(_) | Expect::Anything => Ok((entry, self.find_load(hash, is_key))),
        }
    }

    /// Finds the live entry of a key that is about to be removed, and overrules any load of it.
    #[inline]
    fn claim(
        &mut self,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
        expect: Expect,
    ) -> Result<Option<SlotId>, Conflict> {
        let (entry, load) = self.survey(hash, is_key, expect)?;
        if let Some(load) = load {
            self.overrule(hash, load);
        }
        Ok(entry.map(|entry| entry.id))
    }

    /// Carries out `write`, unless the room for it has to come from other shards.
    #[inline]
    pub(super) fn try_put(
        &mut self,
        write: &mut Write<K, V>,
    ) -> Result<Result<InsertOutcome, Conflict>, Short>
    where
        K: Eq,
    {
        let _ = (0..EXPIRED_PER_WRITE).all(|_| self.expire_one());
        let (key, _) = write.pair.as_ref().expect("a write is stored once");
        let result = match self.survey(write.hash, |other| key == other, write.expect) {
            Ok((old, load)) => {
                let outcome =
                    if self.refuses(write) { self.refuse(old) } else { self.store(write, old)? };
                // Not before, as a write that is short of room may never take effect.
                if let Some(load) = load {
                    self.overrule(write.hash, load);
                }
                Ok(outcome)
            }
            Err(conflict) => Err(conflict),
        };
        if let Expect::Flight(ticket) = write.expect {
            write.landed = self.writer.state_mut().flights.remove(write.hash, ticket);
        }
        Ok(result)
    }

    #[inline]
    fn refuses(&self, write: &Write<K, V>) -> bool {
        write.weight > self.call.shards.budget.capacity()
            || write.deadlines.is_some_and(|deadlines| Some(deadlines.expiry) <= self.call.now)
    }

    #[cold]
    fn refuse(&mut self, old: Option<Linked>) -> InsertOutcome {
        if let Some(old) = old {
            self.remove(old.id, RemovalCause::Replaced);
        }
        self.call.counters().refusals.bump();
        InsertOutcome::Refused
    }

    #[inline]
    fn store(
        &mut self,
        write: &mut Write<K, V>,
        old: Option<Linked>,
    ) -> Result<InsertOutcome, Short> {
        let (id, standing, outcome) = match old {
            Some(old) => {
                let standing = self.make_way(old.id, write.weight)?;
                (self.replace(old, write)?, standing, InsertOutcome::Replaced)
            }
            None => {
                let standing =
                    *write.standing.get_or_insert_with(|| self.request(write.hash, write.weight));
                self.make_room(write.weight, standing)?;
                let id = self.writer.add(write.hash, write.take_pair(), write.deadlines);
                (id, standing, InsertOutcome::Added)
            }
        };
        self.call.spare -= write.weight;
        self.enlist(
            id,
            write.weight,
            standing,
            write.deadlines.map_or(NEVER, |deadlines| deadlines.expiry),
        );
        self.call.counters().inserts.bump();
        self.announce(id, Event::Inserted);
        Ok(outcome)
    }

    #[inline]
    fn request(&mut self, hash: KeyHash, weight: u64) -> Standing {
        let size = self.size();
        let standing = self.writer.state_mut().order.policy.request(hash, weight, size);
        self.call.counters().ghost_hits.add(standing.ghost.is_some().into());
        standing
    }

    /// Gathers `weight` for the successor of `old`, and returns the standing that it inherits.
    ///
    /// Readers go on finding `old` meanwhile, but the policy and the wheel do not, so it cannot be
    /// chosen to make room for itself.
    #[inline]
    fn make_way(&mut self, old: SlotId, weight: u64) -> Result<Standing, Short> {
        let state = self.writer.state_mut();
        let (old_weight, standing) = (state.order.weight_of(old), state.order.remove(old));
        if weight > old_weight {
            if let Some(wheel) = &mut state.wheel {
                wheel.cancel(old);
            }
            if let Err(short) = self.make_room(weight - old_weight, standing) {
                let timer = self.writer.entries().timer(old);
                let expiry = timer.map_or(NEVER, |timer| timer.deadlines().expiry);
                self.enlist(old, old_weight, standing, expiry);
                return Err(short);
            }
        }
        Ok(standing.rewritten(waiting(self.writer.entries().usage(old))))
    }

    /// Links `write` in the place of `old`, which has made way for it.
    ///
    /// If a reader with a later time than this call's has just seen `old` expire, the write must
    /// not build on it or claim to have replaced it, and starts again.
    #[inline]
    fn replace(&mut self, old: Linked, write: &mut Write<K, V>) -> Result<SlotId, Short> {
        match self.writer.replace(old, write.take_pair(), write.deadlines) {
            Ok(id) => {
                self.note_departure(old.id, RemovalCause::Replaced);
                Ok(id)
            }
            Err(pair) => {
                write.pair = Some(pair);
                self.note_departure(old.id, RemovalCause::Expired);
                self.writer.unlink(write.hash, old.id);
                Err(Short::TRY_AGAIN)
            }
        }
    }

    /// Tells the policy and the wheel of a linked entry.
    #[inline]
    fn enlist(&mut self, id: SlotId, weight: u64, standing: Standing, expiry: u64) {
        let (room, now) = (self.room(), self.call.now.unwrap_or(0));
        let (entries, state) = self.writer.split();
        state.order.insert(entries, id, weight, standing, room);
        if expiry != NEVER {
            state.wheel.get_or_insert_with(|| Box::new(Wheel::new(now))).schedule(id, expiry);
        }
    }
}
