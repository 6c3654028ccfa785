//! A primary that Sentinels watch.
//!
//! A primary that has been replaced goes on serving until a Sentinel tells it, which takes ten
//! seconds or, across a partition, for ever. So each heartbeat asks the Sentinels too. A failover
//! takes the votes of a majority of them, so any half of them includes one that voted.

use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::sentinel::{SentinelClientBuilder, SentinelServerType};
use redis::{ErrorKind, ProtocolVersion, RedisError, RedisResult, TlsMode, cmd};
use tokio::task::JoinSet;

use crate::context::Context;
use crate::endpoint::{Endpoint, Failure, Hello, Mode, Settings};
use crate::error::Error;
use crate::link::Site;
use crate::session::{Lane, Session};

/// A host and a port.
type Address = (String, u16);

pub(crate) struct Sentinels {
    sentinels: Vec<Sentinel>,
    /// What they call the primary.
    name: String,
    /// The primary, but for its address.
    template: Endpoint,
    #[cfg(feature = "tls")]
    certificates: Option<redis::TlsCertificates>,
}

struct Sentinel {
    endpoint: Endpoint,
    connection: Arc<KeptConnection>,
    /// The one question that is under way. It is a task, as a poll ends with the first half of the
    /// answers, and a slower Sentinel would otherwise never get to the end of connecting.
    question: tokio::sync::Mutex<JoinSet<Result<Address, Failure>>>,
}

type KeptConnection = Mutex<Option<MultiplexedConnection>>;

impl Sentinels {
    pub(crate) fn new(urls: &[String], name: String, settings: &Settings) -> Result<Self, Error> {
        let endpoints = Endpoint::several(urls, Mode::Sentinel, settings)?;
        let mut template = endpoints[0].clone();
        template.mode = Mode::Standalone;
        if let Some((user, password)) = &settings.primary_login {
            let info = template.info().clone();
            let redis = info.redis_settings().clone().set_username(user).set_password(password);
            template = template.with_info(info.set_redis_settings(redis));
        }
        Ok(Self {
            sentinels: endpoints.into_iter().map(Sentinel::new).collect(),
            name,
            template,
            #[cfg(feature = "tls")]
            certificates: settings.certificates.clone(),
        })
    }

    /// The first address that half of the Sentinels give, and one of those that gave it.
    async fn poll(&self) -> Result<(Address, &Sentinel), Failure> {
        let needed = self.sentinels.len().div_ceil(2);
        let mut answers = FuturesUnordered::new();
        for sentinel in &self.sentinels {
            answers.push(async move { (sentinel, sentinel.ask(&self.name).await) });
        }
        let (mut votes, mut failures) = (Vec::new(), Vec::new());
        while let Some((sentinel, answer)) = answers.next().await {
            match answer {
                Ok(address) => {
                    if 1 + votes.iter().filter(|&vote| *vote == address).count() >= needed {
                        return Ok((address, sentinel));
                    }
                    votes.push(address);
                }
                Err(failure) => failures.push((sentinel.endpoint.address(), failure)),
            }
        }
        // In a fixed order, so that an outage is reported once.
        failures.sort_by(|(one, _), (other, _)| one.cmp(other));
        let mut reason = "fewer than half of the Sentinels agree on a primary".to_owned();
        for (address, failure) in &failures {
            reason += &format!("; {address}: {}", failure.reason);
        }
        let refusals = failures.iter().filter(|(_, failure)| failure.is_permanent).count();
        Err(Failure { reason, is_permanent: self.sentinels.len() - refusals < needed })
    }

    /// Looks the primary up at `first`. If that Sentinel thinks it down, the others are tried, as
    /// it may be the only one that cannot reach the primary.
    async fn look_up(&self, first: &Sentinel) -> RedisResult<redis::Client> {
        let verdict = match self.discover(&first.endpoint).await {
            Err(error) if is_thought_down(&error) => error,
            found => return found,
        };
        let mut lookups = FuturesUnordered::new();
        for other in self.sentinels.iter().filter(|&other| !std::ptr::eq(other, first)) {
            lookups.push(self.discover(&other.endpoint));
        }
        while let Some(found) = lookups.next().await {
            if found.is_ok() {
                return found;
            }
        }
        Err(verdict)
    }

    /// Has the client find the primary by Redis's rules: the Sentinel must think it up, and it must
    /// call itself a primary.
    async fn discover(&self, sentinel: &Endpoint) -> RedisResult<redis::Client> {
        let (addr, role) = (sentinel.info().addr().clone(), SentinelServerType::Master);
        // Under RESP3, a server that wants no password accepts any.
        let mut builder = SentinelClientBuilder::new([addr], &self.name, role)?
            .set_client_to_sentinel_protocol(ProtocolVersion::RESP3)
            .set_client_to_redis_protocol(ProtocolVersion::RESP3);
        let (theirs, primarys) =
            (sentinel.info().redis_settings(), self.template.info().redis_settings());
        if let Some(password) = theirs.password() {
            builder = builder
                .set_client_to_sentinel_username(theirs.username().unwrap_or("default"))
                .set_client_to_sentinel_password(password);
        }
        if let Some(password) = primarys.password() {
            builder = builder
                .set_client_to_redis_username(primarys.username().unwrap_or("default"))
                .set_client_to_redis_password(password);
        }
        if self.template.is_tls() {
            builder = builder.set_client_to_redis_tls_mode(TlsMode::Secure);
        }
        #[cfg(feature = "tls")]
        if let Some(certificates) = self.certificates.clone() {
            builder = builder.set_client_to_redis_certificates(certificates);
        }
        builder.build()?.async_get_client().await
    }
}

impl Site for Sentinels {
    fn name(&self) -> String {
        format!("the primary named {:?}", self.name)
    }

    async fn locate(&self) -> Result<Endpoint, Failure> {
        let ((host, port), sentinel) = self.poll().await?;
        let primary = self.template.at(&host, port);
        let failure = match self.look_up(sentinel).await {
            Ok(found) if found.get_connection_info().addr().to_string() == primary.address() => {
                return Ok(primary);
            }
            Ok(_) => Failure::passing("a failover is under way"),
            // The client allows 500 ms for a reply, whatever our timeout is. The session's first
            // heartbeat checks the role too.
            Err(error) if error.is_timeout() => return Ok(primary),
            Err(error) if is_thought_down(&error) => {
                Failure::passing("it is down, or is not yet the primary")
            }
            Err(error) => error.into(),
        };
        Err(Failure { reason: format!("{}: {}", primary.address(), failure.reason), ..failure })
    }

    async fn confirm(&self, session: &Session, _: &Context) -> Result<(), Failure> {
        let hello = async {
            let hello = Hello::ask(&mut session.connection(Lane::Tracked)).await;
            hello.map_err(|error| Failure::from(error).of_heartbeat())
        };
        let (hello, ((host, port), _)) = tokio::try_join!(hello, self.poll())?;
        let (ours, theirs) = (session.endpoint.address(), self.template.at(&host, port).address());
        if ours != theirs {
            Err(Failure::passing(format!("the Sentinels have replaced {ours} with {theirs}")))
        } else if hello.is_replica() {
            Err(Failure::passing(format!("{ours} is a replica now")))
        } else {
            Ok(())
        }
    }
}

impl Sentinel {
    fn new(mut endpoint: Endpoint) -> Self {
        // The one in the URL is the primary's.
        endpoint.database = 0;
        Self { endpoint, connection: Arc::default(), question: Default::default() }
    }

    async fn ask(&self, name: &str) -> Result<Address, Failure> {
        let mut question = self.question.lock().await;
        // The answer to an earlier poll is too old to vouch for the primary.
        question.join_next().await;
        let kept = Arc::clone(&self.connection);
        question.spawn(connect_and_ask(self.endpoint.clone(), kept, name.to_owned()));
        let answer = question.join_next().await.and_then(Result::ok);
        answer.unwrap_or_else(|| Err(Failure::passing("the runtime has stopped")))
    }
}

fn is_thought_down(error: &RedisError) -> bool {
    error.kind() == ErrorKind::MasterNameNotFoundBySentinel
}

async fn connect_and_ask(
    endpoint: Endpoint,
    kept: Arc<KeptConnection>,
    name: String,
) -> Result<Address, Failure> {
    let connection = kept.lock().clone();
    if let Some(connection) = connection {
        match ask(connection, &name).await {
            Ok(address) => return Ok(address),
            // The Sentinel may have restarted since we last asked.
            Err(_) => *kept.lock() = None,
        }
    }
    let connection = endpoint.open(drop).await?;
    *kept.lock() = Some(connection.clone());
    ask(connection, &name).await
}

async fn ask(mut connection: MultiplexedConnection, name: &str) -> Result<Address, Failure> {
    let mut question = cmd("SENTINEL");
    question.arg("GET-MASTER-ADDR-BY-NAME").arg(name);
    let address: Option<Address> = question.query_async(&mut connection).await?;
    let reason = "it watches no primary of that name";
    address.ok_or_else(|| Failure { reason: reason.to_owned(), is_permanent: true })
}
