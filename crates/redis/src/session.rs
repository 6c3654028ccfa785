//! One period of being connected to one server.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::{Arg, Cmd, Pipeline, PushInfo, PushKind, RedisError, RedisResult, Value, cmd, pipe};
use tokio::sync::Notify;
use tokio::time::sleep;

use crate::context::Invalidation;
use crate::endpoint::{Endpoint, Failure};
use crate::error::{Error, describe, is_not_ready};
use crate::trust::HEARTBEAT;

/// The health check reads this key. It need not exist.
const HEALTH_KEY: &str = "sharded-arc:health";

/// Which of a session's connections carries a pipeline.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lane {
    /// Values, invalidations and the heartbeat.
    Tracked,
    /// The reads that must not take room in Redis's tracking table. `CLIENT CACHING` could exempt
    /// them on the tracked connection, but it takes one more permission.
    Untracked,
    /// Redis may pause writes, and with them all that follows on their connection.
    Writes,
}

impl Lane {
    /// The first command decides, as that is all that a Cluster's router passes on.
    pub(crate) fn of(pipeline: &Pipeline) -> Self {
        match pipeline.cmd_iter().next().and_then(|first| argument(first, 0)) {
            Some(b"GET") => Self::Tracked,
            Some(b"PTTL") => Self::Untracked,
            _ => Self::Writes,
        }
    }
}

/// A command's name is its argument 0.
pub(crate) fn argument(command: &Cmd, index: usize) -> Option<&[u8]> {
    match command.args_iter().nth(index)? {
        Arg::Simple(bytes) => Some(bytes),
        _ => None,
    }
}

/// A connection for each lane. None is the client's `ConnectionManager`, which would reconnect
/// without tracking.
pub(crate) struct Session {
    pub(crate) endpoint: Endpoint,
    tracked: MultiplexedConnection,
    untracked: MultiplexedConnection,
    writes: Mutex<MultiplexedConnection>,
    was_read_only: AtomicBool,
    closed: Arc<Notify>,
}

impl Session {
    pub(crate) async fn open(
        endpoint: Endpoint,
        invalidate: impl Fn(Invalidation<'_>) + Send + Sync + 'static,
    ) -> Result<Self, Failure> {
        let closed = Arc::new(Notify::new());
        let on_close = on_close(&closed);
        let on_push = {
            let on_close = on_close.clone();
            move |push: PushInfo| match push.kind {
                PushKind::Invalidate => apply(&push.data, &invalidate),
                _ => on_close(push),
            }
        };
        let mut tracked = endpoint.open(on_push).await?;
        cmd("CLIENT").arg("TRACKING").arg("ON").exec_async(&mut tracked).await?;
        let (untracked, writes) =
            tokio::try_join!(endpoint.open(on_close.clone()), endpoint.open(on_close))?;
        let (writes, was_read_only) = (Mutex::new(writes), AtomicBool::new(false));
        Ok(Self { endpoint, tracked, untracked, writes, was_read_only, closed })
    }

    pub(crate) fn connection(&self, lane: Lane) -> MultiplexedConnection {
        match lane {
            Lane::Tracked => self.tracked.clone(),
            Lane::Untracked => self.untracked.clone(),
            Lane::Writes => self.writes.lock().clone(),
        }
    }

    /// Returns a reply for each command. Those that Redis refused are `Value::ServerError`s.
    pub(crate) async fn send(&self, lane: Lane, pipeline: &Pipeline) -> RedisResult<Vec<Value>> {
        let replies =
            self.connection(lane).req_packed_commands(pipeline, 0, pipeline.len()).await?;
        if replies.iter().any(|reply| refusal_code(reply) == Some("READONLY")) {
            self.was_read_only.store(true, Relaxed);
        }
        Ok(replies)
    }

    /// Whether a write has been refused because the server is a replica.
    pub(crate) fn was_read_only(&self) -> bool {
        self.was_read_only.load(Relaxed)
    }

    /// Waits until a connection closes, or one that has no heartbeat proves dead, and says which.
    pub(crate) async fn broken(&self) -> String {
        tokio::select! {
            () = self.closed.notified() => "the connection closed".to_owned(),
            error = ping_until_silent(self.untracked.clone()) => {
                format!("no heartbeat: {}", describe(&error))
            }
            failure = self.keep_writable() => format!("no connection for writes: {}", failure.reason),
        }
    }

    /// Silence on this connection may be a pause of writes, which is no reason to drop the cache.
    /// It may also be a dead path, so the connection is replaced.
    async fn keep_writable(&self) -> Failure {
        loop {
            ping_until_silent(self.connection(Lane::Writes)).await;
            match self.endpoint.open(on_close(&self.closed)).await {
                Ok(fresh) => *self.writes.lock() = fresh,
                Err(failure) => return failure,
            }
        }
    }

    /// Sends the commands that a miss would.
    pub(crate) async fn check(&self) -> Result<(), Error> {
        let mut pipeline = pipe();
        pipeline.cmd("GET").arg(HEALTH_KEY).cmd("PTTL").arg(HEALTH_KEY).cmd("PING");
        let replies = self.send(Lane::Untracked, &pipeline).await.map_err(Error::redis)?;
        let mut errors = replies.into_iter().map(|reply| reply.extract_error().err());
        // A user who is confined to other keys learns of Redis's state only from the `PING`. Its
        // other errors, such as `MISCONF`, do not stop reads.
        let ping = errors.next_back().flatten().filter(is_not_ready);
        let read = errors.flatten().find(|error| !blames_key(error));
        read.or(ping).map_or(Ok(()), |error| Err(Error::redis(error)))
    }
}

/// The first word of a reply, if that is an error.
pub(crate) fn refusal_code(reply: &Value) -> Option<&str> {
    match reply {
        Value::ServerError(error) => Some(error.code()),
        _ => None,
    }
}

fn on_close(closed: &Arc<Notify>) -> impl Fn(PushInfo) + Clone + use<> {
    let closed = Arc::clone(closed);
    move |push| {
        if push.kind == PushKind::Disconnection {
            closed.notify_one();
        }
    }
}

/// Whether the command would have worked on another key. Redis checks a user's commands before
/// the keys, and says "no permissions to run" only of a command.
fn blames_key(error: &RedisError) -> bool {
    match error.code() {
        Some("NOPERM") => error.detail().is_some_and(|detail| !detail.contains("to run")),
        code => matches!(code, Some("WRONGTYPE" | "MOVED" | "ASK")),
    }
}

/// Also keeps Redis and firewalls from closing the connection as idle. An error reply is an answer.
async fn ping_until_silent(mut connection: MultiplexedConnection) -> RedisError {
    loop {
        sleep(HEARTBEAT).await;
        if let Err(error) = connection.send_packed_command(&cmd("PING")).await {
            return error;
        }
    }
}

/// An invalidation message is a list of keys, or a null after a flush. What we cannot make sense of
/// counts as a flush.
fn apply(message: &[Value], invalidate: &impl Fn(Invalidation<'_>)) {
    let [Value::Array(names)] = message else { return invalidate(Invalidation::All) };
    for name in names {
        let Value::BulkString(name) = name else { return invalidate(Invalidation::All) };
        invalidate(Invalidation::Key(name));
    }
}
