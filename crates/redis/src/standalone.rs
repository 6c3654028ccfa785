//! One server at a fixed address, which may come to lead to another after a failover.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use redis::cmd;
use tokio::time::sleep;

use crate::context::Context;
use crate::endpoint::{Endpoint, Failure, Hello};
use crate::link::Site;
use crate::session::{Lane, Session, refusal_code};
use crate::trust::HEARTBEAT;

pub(crate) struct Standalone {
    endpoint: Endpoint,
    /// Whether the address has ever led to a primary. If not, it may be meant to be a replica's.
    was_primary: AtomicBool,
}

impl Standalone {
    pub(crate) fn new(endpoint: Endpoint) -> Self {
        Self { endpoint, was_primary: AtomicBool::new(false) }
    }

    /// Whether the session is with a replica, and there is a sign that a primary is wanted.
    async fn is_misplaced(&self, session: &Session) -> bool {
        let hello = Hello::ask(&mut session.connection(Lane::Untracked)).await;
        let Ok(is_replica) = hello.map(|hello| hello.is_replica()) else { return false };
        let was_primary = self.was_primary.fetch_or(!is_replica, Relaxed);
        session.was_read_only() || (is_replica && was_primary)
    }

    async fn leads_to_primary(&self) -> bool {
        let Ok(mut fresh) = self.endpoint.open(drop).await else { return false };
        Hello::ask(&mut fresh).await.is_ok_and(|hello| !hello.is_replica())
    }
}

impl Site for Standalone {
    fn name(&self) -> String {
        self.endpoint.address()
    }

    async fn locate(&self) -> Result<Endpoint, Failure> {
        Ok(self.endpoint.clone())
    }

    async fn confirm(&self, session: &Session, context: &Context) -> Result<(), Failure> {
        // An error reply, such as `MISCONF`, also shows that earlier invalidations have arrived.
        let reply = session.connection(Lane::Tracked).send_packed_command(&cmd("PING")).await;
        let reply = reply.map_err(|error| Failure::from(error).of_heartbeat())?;
        // But in these states the server does not hear of changes itself. It refuses reads, so the
        // cache stays empty for as long as they last.
        if matches!(refusal_code(&reply), Some("MASTERDOWN" | "LOADING")) {
            self.flush(context);
        }
        Ok(())
    }

    /// The address may move long after the failover, and open connections do not follow it.
    async fn superseded(&self, session: &Session) -> String {
        while !(self.is_misplaced(session).await && self.leads_to_primary().await) {
            sleep(HEARTBEAT).await;
        }
        "it is a replica, and its address now leads to a primary".to_owned()
    }
}
