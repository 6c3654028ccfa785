//! The right to load one key, held by one caller in the fleet, and the writes that revoke it.
//!
//! A lease is a key beside the value's own, which holds its owner's token and expires. A loaded
//! value is stored only if the token is still there and the value's key is still absent.

use std::convert::Infallible;
use std::future::pending;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use redis::{Cmd, cmd};
use tokio::runtime::Handle;
use tokio::time::sleep;

use crate::backend::{Backend, on_key};
use crate::error::Error;
use crate::link::Supervision;

/// A suffix, so that a user who is confined to a prefix may write the lease too.
const SUFFIX: &str = ":sharded-arc-lease";

/// More than two, so that a lease survives one renewal that is lost or late.
const RENEWALS_PER_TERM: u32 = 3;

/// Sets the time that is left, if the lease is ours. Zero ends it.
const SET_TERM: &str = "\
if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end
return redis.call('PEXPIRE', KEYS[1], ARGV[2])";

/// Ends the lease with a value, if it is ours. The arguments after the token are those of `SET`.
const STORE: &str = "\
if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end
local stored = redis.call('SET', KEYS[2], unpack(ARGV, 2))
redis.call('DEL', KEYS[1])
return stored and 1 or 0";

/// `STORE` for a slot that is migrating, where Redis runs a command on two keys only if both exist.
/// It declares only the value's key, so it runs on the node where that key would be written, and
/// returns nil unless the lease is there too. The lease's name is the first argument.
const STORE_IN_MIGRATION: &str = "\
if redis.call('PTTL', KEYS[1]) ~= -2 then return 0 end
if redis.call('GET', ARGV[1]) ~= ARGV[2] then return nil end
redis.call('SET', KEYS[1], unpack(ARGV, 3))
redis.call('DEL', ARGV[1])
return 1";

/// A store waits for its lease to migrate for this many pauses, which outlasts an ordinary slot.
const MIGRATION_PAUSES: u32 = 40;
const MIGRATION_PAUSE: Duration = Duration::from_millis(25);

/// Given back when it is dropped, so that waiters need not wait for it to expire.
pub(crate) struct Lease {
    backend: Arc<Backend>,
    /// Keeps the connections open until the lease has been given back, even if the cache is dropped.
    supervision: Arc<Supervision>,
    name: Vec<u8>,
    token: String,
    term: Duration,
    /// Also true while we do not know.
    may_be_held: bool,
}

impl Lease {
    /// Takes the lease on the key `name`, unless somebody has it.
    pub(crate) async fn take(
        backend: &Arc<Backend>,
        supervision: &Arc<Supervision>,
        name: &[u8],
        term: Duration,
    ) -> Result<Option<Self>, Error> {
        let random = RandomState::new();
        let mut lease = Self {
            backend: Arc::clone(backend),
            supervision: Arc::clone(supervision),
            name: backend.name_beside(name, SUFFIX),
            token: format!("{:016x}{:016x}", random.hash_one(0), random.hash_one(1)),
            term,
            may_be_held: true,
        };
        let mut take = on_key("SET", &lease.name);
        take.arg(&lease.token).arg("NX").arg("PX").arg(millis(term));
        lease.may_be_held = backend.query::<Option<()>>(take).await?.is_some();
        Ok(lease.may_be_held.then_some(lease))
    }

    /// Renews the lease for as long as this is polled.
    pub(crate) async fn keep(&self) -> Infallible {
        loop {
            sleep(self.term / RENEWALS_PER_TERM).await;
            // After an error the lease may still be ours.
            if let Ok(false) = self.backend.query(self.set_term(self.term)).await {
                return pending().await;
            }
        }
    }

    /// Ends the lease, and says whether `value` was stored under `name`.
    pub(crate) async fn store(
        mut self,
        name: &[u8],
        value: &[u8],
        ttl: Duration,
    ) -> Result<bool, Error> {
        let run = |script: &str, key_count: u8, names: [&[u8]; 2]| {
            let mut store = cmd("EVAL");
            store.arg(script).arg(key_count).arg(&names).arg(&self.token).arg(value).arg("NX");
            expire(&mut store, ttl);
            self.backend.query::<Option<bool>>(store)
        };
        for _ in 0..MIGRATION_PAUSES {
            // A Cluster answers nil while the slot is migrating.
            if let Some(is_stored) = run(STORE, 2, [&self.name, name]).await? {
                self.may_be_held = false;
                return Ok(is_stored);
            }
            if let Some(is_stored) = run(STORE_IN_MIGRATION, 1, [name, &self.name]).await? {
                self.may_be_held = !is_stored;
                return Ok(is_stored);
            }
            // The lease has been revoked, or is still on the slot's old node.
            if !self.backend.query::<bool>(self.set_term(self.term)).await? {
                break;
            }
            sleep(MIGRATION_PAUSE).await;
        }
        Ok(false)
    }

    fn set_term(&self, term: Duration) -> Cmd {
        let mut command = cmd("EVAL");
        command.arg(SET_TERM).arg(1).arg(&self.name).arg(&self.token).arg(millis(term));
        command
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if self.may_be_held
            && let Ok(runtime) = Handle::try_current()
        {
            let (backend, release) = (Arc::clone(&self.backend), self.set_term(Duration::ZERO));
            let supervision = Arc::clone(&self.supervision);
            runtime.spawn(async move {
                // If this fails, the lease expires.
                let _ = backend.query::<()>(release).await;
                drop(supervision);
            });
        }
    }
}

/// Sets a key and revokes its lease. Their order does not matter, as no load overwrites a value.
pub(crate) async fn set(
    backend: &Backend,
    name: &[u8],
    value: &[u8],
    ttl: Duration,
) -> Result<(), Error> {
    let mut set = on_key("SET", name);
    set.arg(value);
    expire(&mut set, ttl);
    backend.send(vec![vec![set], vec![revoke(backend, name)]]).await?.remove(0).parse()
}

/// Revokes a key's lease and deletes the key. A load that ends in between has stored nothing, and
/// one that ended before has its value deleted.
pub(crate) async fn delete(backend: &Backend, name: &[u8]) -> Result<bool, Error> {
    backend.query_after(revoke(backend, name), on_key("DEL", name)).await
}

/// Deletes a key's lease. Writes ignore a refusal of this, so they need no permission for leases.
fn revoke(backend: &Backend, name: &[u8]) -> Cmd {
    on_key("DEL", &backend.name_beside(name, SUFFIX))
}

/// Adds `SET`'s option for a lifetime. `Duration::MAX` is for ever.
fn expire(set: &mut Cmd, ttl: Duration) {
    if ttl != Duration::MAX {
        set.arg("PX").arg(millis(ttl));
    }
}

fn millis(duration: Duration) -> u128 {
    duration.as_nanos().div_ceil(1_000_000)
}
