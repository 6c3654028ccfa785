//! Where Redis is, and how a connection to it is opened.

use std::collections::HashMap;
use std::convert::Infallible;
use std::error::Error as _;
use std::sync::Arc;
use std::time::Duration;
use std::{error, io};

use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, IntoConnectionInfo,
    ProtocolVersion, PushInfo, RedisError, RedisResult, Value, cmd,
};

use crate::error::{Error, describe, is_not_ready};

/// How to connect, beyond what the URLs say. Not `Debug`, as it may hold a password.
pub(crate) struct Settings {
    pub(crate) timeout: Duration,
    #[cfg(feature = "tls")]
    pub(crate) certificates: Option<redis::TlsCertificates>,
    /// A user and a password.
    #[cfg(feature = "sentinel")]
    pub(crate) primary_login: Option<(String, String)>,
}

/// The kinds of server, as `HELLO` tells them apart.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    Standalone,
    Sentinel,
    Cluster,
}

/// Not `Debug`, as it may hold a password.
#[derive(Clone)]
pub(crate) struct Endpoint {
    client: Client,
    pub(crate) mode: Mode,
    pub(crate) database: i64,
    timeout: Duration,
}

/// Why a connection could not be opened, or is of no more use.
#[derive(Clone)]
pub(crate) struct Failure {
    pub(crate) reason: String,
    /// Whether somebody has to change a setting, here or in Redis, before a retry can succeed.
    pub(crate) is_permanent: bool,
}

/// What a server says of itself. Unlike `INFO` and `ROLE`, `HELLO` needs no permission.
pub(crate) struct Hello(HashMap<String, Value>);

impl Endpoint {
    pub(crate) fn new(url: &str, mode: Mode, settings: &Settings) -> Result<Self, Error> {
        let info = url.into_connection_info().map_err(unusable_url)?;
        let database = info.redis_settings().db();
        // We select the database ourselves, as the client hides the code of a refusal. Giving the
        // library's name would take one more permission.
        let redis = info.redis_settings().clone().set_protocol(ProtocolVersion::RESP3);
        let redis = redis.set_db(0).set_skip_set_lib_name();
        let tcp = info.tcp_settings().clone().set_nodelay(true);
        let client = client(info.set_redis_settings(redis).set_tcp_settings(tcp), settings)?;
        Ok(Self { client, mode, database, timeout: settings.timeout })
    }

    /// The host and port, or the socket's path.
    pub(crate) fn address(&self) -> String {
        self.info().addr().to_string()
    }

    pub(crate) fn info(&self) -> &ConnectionInfo {
        self.client.get_connection_info()
    }

    /// Logs in and selects the database. The connection's own task calls `on_push`, so there is no
    /// queue to lag or overflow.
    pub(crate) async fn open(
        &self,
        on_push: impl Fn(PushInfo) + Send + Sync + 'static,
    ) -> Result<MultiplexedConnection, Failure> {
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(self.timeout))
            .set_response_timeout(Some(self.timeout))
            .set_push_sender(move |push| {
                on_push(push);
                Ok::<_, Infallible>(())
            });
        let mut connection =
            self.client.get_multiplexed_async_connection_with_config(&config).await?;

        let mode = Hello::ask(&mut connection).await?.mode();
        if mode != self.mode {
            let reason = format!("it is {}, not {}", mode.noun(), self.mode.noun());
            return Err(Failure { reason, is_permanent: true });
        }
        if self.database != 0 {
            cmd("SELECT").arg(self.database).exec_async(&mut connection).await?;
        }
        Ok(connection)
    }
}

/// For the topologies that are given some servers, and learn of others from them.
#[cfg(any(feature = "cluster", feature = "sentinel"))]
impl Endpoint {
    /// One endpoint for each of `urls`, and so at least one.
    pub(crate) fn several(
        urls: &[String],
        mode: Mode,
        settings: &Settings,
    ) -> Result<Vec<Self>, Error> {
        let endpoints = urls.iter().map(|url| Self::new(url, mode, settings));
        let endpoints = endpoints.collect::<Result<Vec<_>, _>>()?;
        let traits = |endpoint: &Self| (endpoint.is_tls(), endpoint.database);
        let fault = if endpoints.is_empty() {
            format!("at least one URL of {} is needed", mode.noun())
        } else if endpoints.iter().any(|endpoint| endpoint.host().is_none()) {
            format!("the URL of {} needs a host, not a Unix socket", mode.noun())
        } else if endpoints.iter().any(|endpoint| traits(endpoint) != traits(&endpoints[0])) {
            "the Redis URLs must agree on TLS and on the database".to_owned()
        } else {
            return Ok(endpoints);
        };
        Err(Error::Setup(fault))
    }

    pub(crate) fn host(&self) -> Option<&str> {
        match self.info().addr() {
            ConnectionAddr::Tcp(host, _) | ConnectionAddr::TcpTls { host, .. } => Some(host),
            _ => None,
        }
    }

    pub(crate) fn is_tls(&self) -> bool {
        matches!(self.info().addr(), ConnectionAddr::TcpTls { .. })
    }

    /// Another server, with the same login and TLS settings.
    pub(crate) fn at(&self, new_host: &str, new_port: u16) -> Self {
        let mut addr = self.info().addr().clone();
        if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } =
            &mut addr
        {
            (*host, *port) = (new_host.to_owned(), new_port);
        }
        self.with_info(self.info().clone().set_addr(addr))
    }

    pub(crate) fn with_info(&self, info: ConnectionInfo) -> Self {
        let client = Client::open(info).expect("only a URL can be refused");
        Self { client, ..*self }
    }
}

impl Mode {
    fn noun(self) -> &'static str {
        match self {
            Self::Standalone => "a standalone server",
            Self::Sentinel => "a Sentinel",
            Self::Cluster => "a node of a Redis Cluster",
        }
    }
}

impl Hello {
    pub(crate) async fn ask(connection: &mut MultiplexedConnection) -> RedisResult<Self> {
        cmd("HELLO").arg(3).query_async(connection).await.map(Self)
    }

    pub(crate) fn is_replica(&self) -> bool {
        self.field("role") == b"replica"
    }

    fn mode(&self) -> Mode {
        match self.field("mode") {
            b"cluster" => Mode::Cluster,
            b"sentinel" => Mode::Sentinel,
            _ => Mode::Standalone,
        }
    }

    fn field(&self, name: &str) -> &[u8] {
        match self.0.get(name) {
            Some(Value::BulkString(text)) => text,
            _ => b"",
        }
    }
}

#[cfg(feature = "tls")]
fn client(info: ConnectionInfo, settings: &Settings) -> Result<Client, Error> {
    if matches!(info.addr(), ConnectionAddr::TcpTls { .. }) {
        // Left to choose, `rustls` panics in a program that has two providers. This fails only if
        // the program has made its own choice.
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    }
    match settings.certificates.clone() {
        Some(certificates) => Client::build_with_tls(info, certificates)
            .map_err(|error| Error::Setup(format!("the TLS certificates cannot be used: {error}"))),
        None => Client::open(info).map_err(unusable_url),
    }
}

#[cfg(not(feature = "tls"))]
fn client(info: ConnectionInfo, _: &Settings) -> Result<Client, Error> {
    // The URL parses if another crate has turned on the client's TLS.
    if matches!(info.addr(), ConnectionAddr::TcpTls { .. }) {
        return Err(Error::Setup("TLS needs the `tls` feature of sharded-arc-redis".to_owned()));
    }
    Client::open(info).map_err(unusable_url)
}

fn unusable_url(error: RedisError) -> Error {
    Error::Setup(format!("the Redis URL cannot be used: {error}"))
}

impl Failure {
    pub(crate) fn passing(reason: impl Into<String>) -> Self {
        Self { reason: reason.into(), is_permanent: false }
    }

    pub(crate) fn of_heartbeat(self) -> Self {
        Self { reason: format!("no heartbeat: {}", self.reason), ..self }
    }

    /// Says where it happened.
    pub(crate) fn at(self, address: &str) -> Self {
        Self { reason: format!("cannot track Redis at {address}: {}", self.reason), ..self }
    }
}

impl From<RedisError> for Failure {
    fn from(error: RedisError) -> Self {
        // Any answer is a refusal, unless it says to come back later.
        let is_permanent =
            if error.is_io_error() { is_tls_rejection(&error) } else { !is_not_ready(&error) };
        Self { reason: describe(&error), is_permanent }
    }
}

/// A failed TLS handshake comes as an I/O error of the kind `InvalidData`.
fn is_tls_rejection(error: &RedisError) -> bool {
    error
        .source()
        .and_then(|source| source.downcast_ref::<Arc<dyn error::Error + Send + Sync>>())
        .and_then(|source| source.downcast_ref::<io::Error>())
        .is_some_and(|source| source.kind() == io::ErrorKind::InvalidData)
}
