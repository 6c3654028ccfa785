//! Sharded storage that many threads read without a lock.
//!
//! All of the crate's `unsafe` is here, and this page is the argument that it is sound. No use of
//! what the module exports is undefined behaviour: a wrong id, hash or store gives a panic, a leak
//! or a wrong answer. `pub(super)` items make no such promise: the files are sound only together.
//!
//! Memory is reclaimed with hazard pointers (Maged M. Michael, "Hazard Pointers: Safe Memory
//! Reclamation for Lock-Free Objects", IEEE TPDS 15(6), 2004). There a reader announces an address
//! and checks that it is still reachable. Here it announces the *hash* before it looks, so one
//! fence protects the whole search.
//!
//! # Files
//!
//! | Files | Contents |
//! |---|---|
//! | `store`, `reader` | with key and value types: writing under the lock, and reading without it |
//! | `untyped`, `writer`, `entries` | without them: the locks, holds, and the lock holder's views |
//! | `pins` | holds that many owners share, and that borrow nothing |
//! | `prefetch` | fetching the buckets and slots of many keys at once |
//! | `slot`, `timer` | one entry's header, key and value, and its deadlines |
//! | `table`, `hash` | the index from hashes to slot ids, and what each bit of a hash is for |
//! | `directory`, `allocator` | chunks of slots that never move, and the free and retired lists |
//! | `hazard`, `records`, `thread_id` | hazard words, each thread's record, and its number |
//! | `block`, `array`, `swappable`, `once_box` | owners of memory that other threads point into |
//! | `cpu`, `os_clock`, `shared` | instructions, system clocks and an `Arc`, each sound by itself |
//!
//! # The life of a slot
//!
//! ```text
//! free --fill, link, publish--> linked --unlink--> retired --scan--> garbage --take--> free
//! free --fill, take back-------------------------> retired
//! ```
//!
//! Each shard has an index, whose *lanes* hold slot ids, and a lock. Only the lock holder moves a
//! slot along, and an id is in at most one lane or one list of the allocator. So each entry is
//! taken out once, and a free slot has one writer. Entries that need no drop skip the garbage list.
//!
//! Key and value are written only while the slot is free. Its atomic *state* word holds the entry's
//! hash, and is marked *published* once the slot has been linked. Freeing leaves the word as it
//! was, so a state proves nothing unless the id came from the index.
//!
//! | Memory | May be read by a thread that |
//! |---|---|
//! | index, directory, any slot's header | holds the lock, or has announced a search in the shard |
//! | key, value and timer | holds the lock, has found the slot linked under the hash that it announced, or has a [`Hold`] or a [`Pin`] |
//! | the allocator, the counts of pins, a shard's payload | holds the lock |
//!
//! A prefetch is not a read. It needs none of these, and may be given the address of freed memory.
//! To find the addresses of many slots, a thread announces that it is *prefetching*. That counts as
//! a search in every shard, for a hash that no entry has.
//!
//! # Why a reader never meets freed memory
//!
//! 1. **Announce.** A reader stores its hash in a hazard word and issues a `SeqCst` fence. The lock
//!    holder unlinks and retires, issues a `SeqCst` fence, and scans every hazard word. If the
//!    scan's fence is first, the reader sees the unlink. Otherwise the scan sees the announcement,
//!    or a later value of that word.
//! 2. **Scan.** A scan keeps each retired slot that has an announced hash. It keeps every retired
//!    index, directory and chunk while any search is announced in the shard. A chunk is retired
//!    only when all of its slots are free. A slot's shard follows from its hash, since a [`Guard`]
//!    fills slots only under the hash that chose its lock.
//! 3. **Validate.** The reader acquires an id from a lane, and then the slot's state. The id may be
//!    another hash's, which nothing protects, and the slot may have been refilled. But the state is
//!    of the entry that was linked or of a later one, so that entry too is unlinked only after the
//!    announcement. If the state is published under the reader's hash, step 2 keeps the slot. If it
//!    has the hash and is unpublished, the writer may still take the entry back. The reader then
//!    checks that the lane still holds the id and that the index is current, or starts again.
//! 4. **Publish.** States, lanes and pointers to new memory are stored with `Release` and loaded
//!    with `Acquire`. So filling a slot and starting its timer happen before any read of them.
//! 5. **Narrow.** Having found its entry, the reader changes its word to name that one slot, and
//!    uses the index and the directory no more. Both values cover the slot, so this needs no fence.
//! 6. **Withdraw.** Every store to a shared hazard word releases, and a scan acquires. Whichever
//!    later value the scan sees, the read happens before the slot is emptied or the memory is
//!    freed.
//!
//! A [`Hold`] keeps an entry readable with no hazard word, for as long as an `await` may take. It
//! is a count or a flag in the header, raised under the lock on a slot that is linked or has just
//! been retired. It is lowered with `Release`, and a sweep acquires it and keeps the slot while it
//! is raised. The count panics, unchanged, rather than pass 65,535.
//!
//! All the [`Pin`]s of an entry share one hold, and are counted under the lock. A pin cannot be
//! copied, and names its store by a number that is never reused. So whoever has a pin and a
//! reference to that store knows that the hold stands.
//!
//! # Replacing an entry that may expire
//!
//! This is the one case in which a reader writes to the index. The writer fills the new slot, notes
//! both ids in the shard's `handover` word, and races readers to change the old [timer]. If a
//! reader marks it *expired* first, the new slot was never linked: its entry is taken back, and it
//! is retired. If the writer marks it *superseded*, the link is certain, and a reader who sees the
//! mark makes the link itself rather than wait. That reader's fence acquires the new entry and
//! releases it to others. Its compare-and-swap cannot hit a reused id, because its hazard still
//! covers the old slot.
//!
//! # Who owns a hazard word
//!
//! A word is taken with a plain load and store, so only one thread may take it. Each thread leases
//! a number, which selects its record in every store, and nested reads take further words of the
//! record. The pool's lock orders one holder of a number before the next. A thread whose
//! thread-locals are being destroyed borrows a number for each announcement.
//!
//! Users' code can suspend a read in a stackful coroutine, and resume it after the number has
//! passed to another thread. So each announcement looks the number up afresh, and runs none of
//! users' code before it has taken the word. The word stays taken until that read withdraws it,
//! from any thread.
//!
//! Scans skip *dormant* records. A record turns dormant only under the pool's lock, while its
//! number is not leased and its words are idle. Its next holder wakes it before it announces.
//!
//! # Users' code, panics and leaks
//!
//! - `Eq` and closures get references that cannot outlive the call. They run while a hazard, a hold
//!   or the lock covers the slot, and never between two steps of a change. Unwinding gives each up.
//! - Code that re-enters the cache takes another hazard word. Under the lock, it may deadlock.
//! - Keys and values are moved out for the caller to drop. Dropping the store drops the rest, and a
//!   slot counts as empty before its destructors run.
//! - Nothing relies on a destructor running. A leaked hazard, hold or pin keeps memory until the
//!   store is dropped. A leaked guard leaves its shard locked, which can block even the store's drop.
//! - [`Store`] is invariant in keys and values, owns them for the drop check, and is `Send` or
//!   `Sync` only if they are both. [`UntypedStore`] cannot reach them, so it asks nothing of them.
//!
//! # What this depends on
//!
//! Outside this module, the argument trusts only:
//!
//! - `crate::sync`, to supply a real mutex, atomics, fence, `UnsafeCell`, statics and
//!   thread-locals, and through it `parking_lot` and the standard library. Also
//!   `crossbeam_utils::CachePadded`.
//! - [`Payload::new_local`], in `shard/state.rs`, and the global allocator, not to suspend a
//!   coroutine. They run between the lookup of a thread's number and the taking of a word.
//! - Whoever moves a coroutine between threads, to meet the condition of every `thread_local!`: no
//!   function may use one on both sides of the move, as the compiler may keep its address. The fast
//!   lookup is inlined, so it is a use by its caller. A read's later searches are out of line.
//! - One copy of the pool of numbers for each store. Two copies of this crate, in separately linked
//!   libraries, must not share a cache.
//!
//! It does not trust the rest of `shard`, `policy` or `expiry`, nor users' `Hash`, `Eq` or clock.

#![allow(unsafe_code)]

mod allocator;
mod array;
mod block;
mod cpu;
mod directory;
mod entries;
mod hash;
mod hazard;
mod once_box;
mod os_clock;
mod pins;
mod prefetch;
mod reader;
mod records;
mod shared;
mod slot;
mod store;
mod swappable;
mod table;
#[cfg(test)]
mod tests;
mod thread_id;
mod timer;
mod untyped;
mod writer;

pub(crate) use cpu::{WritePrefetcher, are_cycles_steady, cycles, match_tag, match_zero};
pub(crate) use entries::Entries;
pub(crate) use hash::KeyHash;
pub(crate) use os_clock::{boot_time, monotonic_nanos};
pub(crate) use pins::Pin;
pub(crate) use reader::{FastLookup, Found, TimedCandidate};
pub(crate) use shared::SharedIfSync;
pub(crate) use slot::SlotId;
pub(crate) use store::{Guard, Linked, Store};
pub(crate) use thread_id::{Lease, thread_token};
pub(crate) use timer::{Deadlines, END_OF_TIME, NEVER, Timer, TimerKind};
pub(crate) use untyped::{Hold, UntypedStore};
pub(crate) use writer::{Payload, Writer};
