//! Sending commands, whatever the topology.

use std::sync::Arc;

use redis::{Cmd, FromRedisValue, Pipeline, Value};

#[cfg(feature = "cluster")]
use crate::cluster::Cluster;
use crate::context::Context;
use crate::endpoint::{Endpoint, Mode, Settings};
use crate::error::Error;
use crate::link::{Link, Supervision, Supervisor};
#[cfg(feature = "sentinel")]
use crate::sentinel::Sentinels;
use crate::session::{Lane, Session};
use crate::standalone::Standalone;

/// Where Redis is, as the user gave it. Not `Debug`, as URLs may hold passwords.
pub(crate) enum Topology {
    Standalone(String),
    #[cfg(feature = "sentinel")]
    Sentinel {
        urls: Vec<String>,
        name: String,
    },
    #[cfg(feature = "cluster")]
    Cluster(Vec<String>),
}

pub(crate) enum Backend {
    /// A standalone server, or the primary that Sentinels name.
    Server(Arc<Link>),
    #[cfg(feature = "cluster")]
    Cluster(Arc<Cluster>),
}

/// Commands that go to one server together. A Cluster may redirect them all when it redirects one,
/// so a write is always alone.
pub(crate) type Request = Vec<Cmd>;

/// What one command came to.
pub(crate) struct Reply(Result<Value, Error>);

impl Reply {
    fn new(value: Value) -> Self {
        Self(value.extract_error().map_err(Error::redis))
    }

    pub(crate) fn parse<T: FromRedisValue>(self) -> Result<T, Error> {
        T::from_redis_value(self.0?).map_err(|error| Error::redis(error.into()))
    }
}

impl Backend {
    pub(crate) async fn connect(
        topology: Topology,
        settings: &Settings,
        context: &Arc<Context>,
    ) -> Result<(Self, Supervision), Error> {
        let (link, supervision) = match topology {
            Topology::Standalone(url) => {
                let site = Standalone::new(Endpoint::new(&url, Mode::Standalone, settings)?);
                Supervisor::new(site, context).start().await?
            }
            #[cfg(feature = "sentinel")]
            Topology::Sentinel { urls, name } => {
                let site = Sentinels::new(&urls, name, settings)?;
                Supervisor::new(site, context).start().await?
            }
            #[cfg(feature = "cluster")]
            Topology::Cluster(urls) => {
                let (cluster, supervision) = Cluster::start(&urls, settings, context).await?;
                return Ok((Self::Cluster(cluster), supervision));
            }
        };
        Ok((Self::Server(link), supervision))
    }

    pub(crate) fn is_connected(&self) -> bool {
        match self {
            Self::Server(link) => link.is_up(),
            #[cfg(feature = "cluster")]
            Self::Cluster(cluster) => cluster.is_connected(),
        }
    }

    pub(crate) async fn check(&self) -> Result<(), Error> {
        match self {
            Self::Server(link) => session(link).await?.check().await,
            #[cfg(feature = "cluster")]
            Self::Cluster(cluster) => cluster.check().await,
        }
    }

    /// Sends requests of one [`Lane`] at once, and returns a reply for each command, in their order.
    /// A Cluster may run the requests in any order, and the loss of a node fails only its own.
    pub(crate) async fn send(&self, requests: Vec<Request>) -> Result<Vec<Reply>, Error> {
        match self {
            Self::Server(link) => {
                let pipeline = pipeline(requests.into_iter().flatten());
                let replies = session(link).await?.send(Lane::of(&pipeline), &pipeline).await;
                Ok(replies.map_err(Error::redis)?.into_iter().map(Reply::new).collect())
            }
            #[cfg(feature = "cluster")]
            Self::Cluster(cluster) => {
                let pipelines = Vec::from_iter(requests.into_iter().map(pipeline));
                let mut replies = Vec::new();
                for (pipeline, answer) in pipelines.iter().zip(cluster.send(&pipelines).await?) {
                    match answer {
                        Ok(values) => replies.extend(values.into_iter().map(Reply::new)),
                        Err(error) => {
                            replies.extend(pipeline.cmd_iter().map(|_| Reply(Err(error.clone()))));
                        }
                    }
                }
                Ok(replies)
            }
        }
    }

    pub(crate) async fn query<T: FromRedisValue>(&self, command: Cmd) -> Result<T, Error> {
        self.send(vec![vec![command]]).await?.remove(0).parse()
    }

    /// Runs `first` and then `second`, and returns the reply to `second`. A refusal of `first` is
    /// ignored.
    pub(crate) async fn query_after<T: FromRedisValue>(
        &self,
        first: Cmd,
        second: Cmd,
    ) -> Result<T, Error> {
        match self {
            Self::Server(_) => self.send(vec![vec![first], vec![second]]).await?.remove(1).parse(),
            #[cfg(feature = "cluster")]
            Self::Cluster(_) => match self.query::<()>(first).await {
                Err(error) if error.is_outage() => Err(error),
                _ => self.query(second).await,
            },
        }
    }

    /// The name of a key that a script can use together with `name`.
    pub(crate) fn name_beside(&self, name: &[u8], suffix: &str) -> Vec<u8> {
        match self {
            Self::Server(_) => [name, suffix.as_bytes()].concat(),
            #[cfg(feature = "cluster")]
            Self::Cluster(_) => crate::cluster::name_beside(name, suffix),
        }
    }
}

async fn session(link: &Link) -> Result<Arc<Session>, Error> {
    link.session().await.map_err(|failure| Error::Unavailable(failure.reason))
}

fn pipeline(commands: impl IntoIterator<Item = Cmd>) -> Pipeline {
    let mut pipeline = Pipeline::new();
    for command in commands {
        pipeline.add_command(command);
    }
    pipeline
}

/// A command whose first argument is a key.
pub(crate) fn on_key(command: &str, name: &[u8]) -> Cmd {
    let mut command = redis::cmd(command);
    command.arg(name);
    command
}
