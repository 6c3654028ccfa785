//! The command line.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;
use std::{env, process};

use bytesize::ByteSize;
use clap::{ArgGroup, Parser};
use humantime::parse_duration;

/// An HTTP cache in front of Redis or a built-in slow origin.
// Not `Debug`, as the URL may hold a password.
#[derive(Parser)]
#[command(version, group(ArgGroup::new("origin").args(["redis", "redis_cluster", "redis_sentinel"])))]
pub struct Options {
    /// Where to serve HTTP. Port 0 picks a free one
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:8080")]
    pub listen: SocketAddr,

    /// What the cached keys and values may take together
    #[arg(long, value_name = "SIZE", default_value = "64MiB")]
    pub capacity: ByteSize,

    /// The longest that a value stays cached
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = parse_positive)]
    pub ttl: Duration,

    /// The largest value that PUT takes
    #[arg(long, value_name = "SIZE", default_value = "1MiB")]
    pub max_body: ByteSize,

    /// Where the cache is saved on shutdown and restored from at the start
    #[arg(long, value_name = "PATH", default_value = "arc-server.snapshot")]
    pub snapshot: PathBuf,

    /// Neither restore nor save a snapshot
    #[arg(long, conflicts_with = "snapshot")]
    pub no_snapshot: bool,

    /// How long requests get to finish on shutdown
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = parse_duration)]
    pub grace: Duration,

    /// How long the built-in origin takes to answer
    #[arg(long, value_name = "TIME", default_value = "200ms", value_parser = parse_duration)]
    pub origin_delay: Duration,

    /// Use Redis as the origin, as in redis://user:password@host:6379/0
    #[arg(long, value_name = "URL", env = "ARC_SERVER_REDIS", hide_env_values = true)]
    pub redis: Option<String>,

    /// Use a Redis Cluster as the origin: the URLs of some of its nodes, with commas between
    #[arg(long, value_name = "URLS", value_delimiter = ',')]
    #[arg(env = "ARC_SERVER_REDIS_CLUSTER", hide_env_values = true)]
    pub redis_cluster: Vec<String>,

    /// Use a primary that Sentinels watch as the origin: the URLs of them all, with commas between
    #[arg(long, value_name = "URLS", value_delimiter = ',', requires = "redis_primary")]
    #[arg(env = "ARC_SERVER_REDIS_SENTINEL", hide_env_values = true)]
    pub redis_sentinel: Vec<String>,

    /// What the Sentinels call the primary
    #[arg(long, value_name = "NAME")]
    pub redis_primary: Option<String>,

    /// The primary's login, if it is not the Sentinels'. With no user, it is :PASSWORD
    #[arg(long, value_name = "USER:PASSWORD")]
    #[arg(env = "ARC_SERVER_REDIS_PRIMARY_LOGIN", hide_env_values = true)]
    pub redis_primary_login: Option<String>,

    /// How long Redis gets to accept a connection, or to answer a command or a heartbeat
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = parse_positive)]
    pub redis_timeout: Duration,
}

impl Options {
    /// Exits on `--help` or a mistake.
    pub fn from_command_line() -> Self {
        Self::try_parse().unwrap_or_else(|error| {
            if !error.use_stderr() {
                error.exit();
            }
            // The message quotes the argument at fault, which may be a misplaced URL.
            let mut message = error.to_string();
            for argument in env::args_os() {
                if let Some((_, rest)) = argument.to_string_lossy().split_once("://") {
                    message = message.replace(&format!("://{rest}"), "://...");
                }
            }
            log!("{}", message.trim_end());
            process::exit(error.exit_code())
        })
    }
}

/// Parses a time such as `30s`, of a millisecond or more.
pub fn parse_positive(text: &str) -> Result<Duration, String> {
    match parse_duration(text) {
        Ok(time) if time >= Duration::from_millis(1) => Ok(time),
        Ok(_) => Err("it must be at least 1ms".to_owned()),
        Err(error) => Err(error.to_string()),
    }
}
