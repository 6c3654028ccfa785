//! The `redis` crate's Cluster client, sending through our links.
//!
//! The client maps keys to nodes, follows `MOVED` and `ASK`, and waits out `TRYAGAIN`. Left to open
//! its own connections, it would lose tracking when it reconnects, send a write again after a lost
//! reply, and hold up every call while it asks a silent node for the slots. So each of its
//! connections is a [`Port`], which leaves those things to the links.

use std::collections::BTreeMap;
use std::mem;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use redis::aio::ConnectionLike;
use redis::cluster::{ClusterClient, NodeAddress};
use redis::cluster_async::{ClusterConnection, Connect};
use redis::{
    AsyncConnectionConfig, Cmd, ErrorKind, IntoConnectionInfo, Pipeline, RedisError, RedisFuture,
    RedisResult, Value, pipe,
};

use super::NO_QUORUM;
use super::nodes::Nodes;
use crate::context::Invalidation;
use crate::error::{Error, describe};
use crate::session::{Lane, argument, refusal_code};

/// How often a call may be redirected or told to try again, and the shortest and the longest pause
/// after a `TRYAGAIN`.
const RETRIES: u32 = 32;
const PAUSE_MILLIS: (u64, u64) = (10, 50);

/// `Connect` takes no argument of ours. So a router passes its key in this map as the number of the
/// database, which is of no other use to a port.
static ROUTERS: Mutex<BTreeMap<i64, Weak<Nodes>>> = Mutex::new(BTreeMap::new());

/// Routes by the layout at the time that it was made, or at its last `MOVED`.
pub(super) struct Router {
    client: ClusterConnection<Port>,
    _registration: Registration,
}

struct Registration(i64);

#[derive(Clone)]
struct Port {
    nodes: Weak<Nodes>,
    address: NodeAddress,
    /// Whether the client has said `ASKING` on this clone, for the pipeline that it sends next.
    is_asking: bool,
}

impl Router {
    /// Takes no round trip.
    pub(super) async fn new(nodes: &Arc<Nodes>) -> RedisResult<Self> {
        let registration = Registration::new(nodes);
        // Any port can give the layout.
        let client = ClusterClient::builder([nodes.template.info().addr().clone()])
            .database_id(registration.0)
            .retries(RETRIES)
            .min_retry_wait(PAUSE_MILLIS.0)
            .max_retry_wait(PAUSE_MILLIS.1)
            .retry_wait_formula(PAUSE_MILLIS.1, 1)
            .overall_response_timeout(Some(nodes.context.timeout))
            .build()?;
        Ok(Self {
            client: client.get_async_generic_connection().await?,
            _registration: registration,
        })
    }

    /// Sends commands whose keys are in one slot.
    pub(super) async fn send(&self, pipeline: &Pipeline) -> Result<Vec<Value>, Error> {
        let replies = self.client.clone().req_packed_commands(pipeline, 0, pipeline.len()).await;
        replies.map_err(|error| match error.detail() {
            Some(reason) if error.kind() == ErrorKind::Client => {
                Error::Unavailable(reason.to_owned())
            }
            _ => Error::redis(error),
        })
    }
}

impl Registration {
    fn new(nodes: &Arc<Nodes>) -> Self {
        static MADE: AtomicI64 = AtomicI64::new(0);
        let key = MADE.fetch_add(1, Relaxed);
        ROUTERS.lock().insert(key, Arc::downgrade(nodes));
        Self(key)
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        ROUTERS.lock().remove(&self.0);
    }
}

impl Port {
    fn nodes(&self) -> RedisResult<Arc<Nodes>> {
        self.nodes.upgrade().ok_or_else(|| self.fail("the cache has stopped"))
    }

    async fn send(&self, pipeline: &Pipeline, is_asking: bool) -> RedisResult<Vec<Value>> {
        let (nodes, lane) = (self.nodes()?, Lane::of(pipeline));
        let (id, link) = nodes.link(&self.address).map_err(|failure| self.fail(&failure.reason))?;
        // Asked before the session is taken: if the link loses the slot after this, the dropping of
        // its keys reaches the load that we serve.
        let read = pipeline.cmd_iter().next().filter(|_| lane == Lane::Tracked);
        let unheld =
            read.and_then(|get| argument(get, 1)).filter(|name| !nodes.atlas.holds(id, name));

        let session = link.session().await.map_err(|failure| self.fail(&failure.reason))?;
        if !nodes.atlas.has_quorum() {
            return Err(self.fail(NO_QUORUM));
        }
        let replies = if is_asking {
            let replies = session.send(lane, &asking_before_each(pipeline)).await;
            replies.map(|replies| replies.into_iter().skip(1).step_by(2).collect())
        } else {
            session.send(lane, pipeline).await
        };
        let replies = replies.map_err(|error| self.fail(&describe(&error)))?;

        match replies.first().and_then(refusal_code) {
            // The client would retry these, and they last far longer than a call should.
            Some("CLUSTERDOWN" | "LOADING" | "MASTERDOWN") => {
                let refusal = replies[0].clone().extract_error().expect_err("it has a code");
                return Err(self.fail(&describe(&refusal)));
            }
            // The slot is migrating. The client would retry, but `Lease::store` has a way round.
            Some("TRYAGAIN") if is_script_on_two_keys(pipeline) => return Ok(vec![Value::Nil]),
            Some(_) => {}
            None => unheld
                .into_iter()
                .for_each(|name| nodes.context.invalidate(Invalidation::Key(name))),
        }
        Ok(replies)
    }

    /// An error of a kind that the client neither retries nor reconnects for.
    fn fail(&self, reason: &str) -> RedisError {
        (ErrorKind::Client, "a node is unavailable", format!("{}: {reason}", self.address)).into()
    }
}

fn is_script_on_two_keys(pipeline: &Pipeline) -> bool {
    pipeline
        .cmd_iter()
        .any(|command| argument(command, 0) == Some(b"EVAL") && argument(command, 2) == Some(b"2"))
}

/// `ASKING` lasts for one command, and other calls share the connection.
fn asking_before_each(pipeline: &Pipeline) -> Pipeline {
    let mut asking = pipe();
    for command in pipeline.cmd_iter() {
        asking.cmd("ASKING").add_command(command.clone());
    }
    asking
}

impl Connect for Port {
    fn connect_with_config<'a, T>(info: T, _: AsyncConnectionConfig) -> RedisFuture<'a, Self>
    where
        T: IntoConnectionInfo + Send + 'a,
    {
        Box::pin(async move {
            let info = info.into_connection_info()?;
            let nodes =
                ROUTERS.lock().get(&info.redis_settings().db()).cloned().unwrap_or_default();
            Ok(Self { nodes, address: info.addr().try_into()?, is_asking: false })
        })
    }
}

impl ConnectionLike for Port {
    /// Our calls are all pipelines, so this gets only the client's own commands.
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        Box::pin(async move {
            match argument(command, 0) {
                Some(b"CLUSTER") => Ok(self.nodes()?.atlas.layout().to_reply()),
                Some(b"ASKING") => {
                    self.is_asking = true;
                    Ok(Value::Okay)
                }
                Some(b"PING") => Ok(Value::Okay),
                _ => Err(self.fail("the Cluster client sent a command that is not expected")),
            }
        })
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        pipeline: &'a Pipeline,
        _: usize,
        _: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        let is_asking = mem::take(&mut self.is_asking);
        Box::pin(self.send(pipeline, is_asking))
    }

    fn get_db(&self) -> i64 {
        0
    }
}
