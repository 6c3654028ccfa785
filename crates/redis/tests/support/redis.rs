use std::net::TcpListener;
use std::process::{Command, Stdio};

use redis::{Client, Connection, FromRedisValue, RedisResult};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::process::{PATIENCE, Process, eventually};

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

pub struct Redis {
    process: Option<Process>,
    home: TempDir,
    config: String,
    pub port: u16,
    /// What `{bus}` and `{tls}` in its configuration stand for.
    pub bus_port: u16,
    tls_port: u16,
}

impl Redis {
    pub fn start() -> Self {
        Self::start_with("")
    }

    /// Starts it with these lines in its configuration file. The only password that the tests' own
    /// connections know is `requirepass admin`.
    pub fn start_with(config: &str) -> Self {
        let (home, config) = (TempDir::new().unwrap(), config.to_owned());
        let mut redis = Self { process: None, home, config, port: 0, bus_port: 0, tls_port: 0 };
        // Another process may take a port before Redis does.
        eventually("Redis finds its ports", || {
            [redis.port, redis.bus_port, redis.tls_port] = [(); 3].map(|()| free_port());
            let config = redis.config.replace("{bus}", &redis.bus_port.to_string());
            let config = config.replace("{tls}", &redis.tls_port.to_string());
            std::fs::write(redis.home.path().join("redis.conf"), config).unwrap();
            redis.launch("")
        });
        redis
    }

    pub fn is_running(&self) -> bool {
        self.process.is_some()
    }

    /// Stops the process, whose connections stay open and silent.
    pub fn freeze(&self) {
        self.signal(Signal::STOP);
    }

    pub fn thaw(&self) {
        self.signal(Signal::CONT);
    }

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.process.as_ref().unwrap().0), signal).unwrap();
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    /// Starts it again, empty and on the same port, with these space-separated flags.
    pub fn restart(&mut self, flags: &str) {
        self.kill();
        eventually("Redis has its port back", || self.launch(flags));
    }

    /// Starts it again as the one node of a Cluster. It has no slots, so the Cluster is down.
    pub fn restart_as_cluster(&mut self) {
        self.kill();
        eventually("Redis has both its ports", || {
            self.launch(&format!("--cluster-enabled yes --cluster-port {}", free_port()))
        });
    }

    /// Makes it a replica that refuses to serve, as its primary, which is returned, never answers.
    pub fn cut_off_from_primary(&self) -> TcpListener {
        let primary = TcpListener::bind("127.0.0.1:0").unwrap();
        self.run("CONFIG SET replica-serve-stale-data no");
        self.run(&format!("REPLICAOF 127.0.0.1 {}", primary.local_addr().unwrap().port()));
        primary
    }

    fn launch(&mut self, flags: &str) -> bool {
        let log = tempfile::NamedTempFile::new_in(&self.home).unwrap();
        let child = Command::new("redis-server")
            .arg("redis.conf")
            .args(["--bind", "127.0.0.1", "--port", &self.port.to_string(), "--save", ""])
            .args(self.config.contains("sentinel monitor").then_some("--sentinel"))
            .args(flags.split_whitespace())
            .current_dir(&self.home)
            .stdin(Stdio::null())
            .stdout(log.reopen().unwrap())
            .spawn()
            .expect("redis-server should be installed");
        let process = self.process.insert(Process(child));
        eventually("Redis is ready or has failed", || {
            let log = std::fs::read_to_string(&log).unwrap();
            process.has_exited() || log.contains("Ready to accept") || log.contains("+monitor")
        });
        !process.has_exited()
    }

    /// The port for clients and peers: the one for TLS, if it has one.
    pub fn public_port(&self) -> u16 {
        if self.config.contains("{tls}") { self.tls_port } else { self.port }
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.public_port())
    }

    pub fn url(&self) -> String {
        let scheme = if self.public_port() == self.port { "redis" } else { "rediss" };
        format!("{scheme}://{}", self.address())
    }

    pub fn connect(&self) -> Connection {
        self.try_connect().unwrap()
    }

    fn try_connect(&self) -> RedisResult<Connection> {
        let login = if self.config.contains("requirepass admin") { ":admin@" } else { "" };
        let mut info: redis::ConnectionInfo =
            format!("redis://{login}127.0.0.1:{}", self.port).parse()?;
        // Redis 7.0 would count the library's name among its errors.
        info =
            info.clone().set_redis_settings(info.redis_settings().clone().set_skip_set_lib_name());
        let connection = Client::open(info)?.get_connection()?;
        connection.set_read_timeout(Some(PATIENCE))?;
        Ok(connection)
    }

    #[track_caller]
    pub fn query<T: FromRedisValue>(&self, command: &str) -> T {
        self.try_query(command).expect(command)
    }

    pub fn try_query<T: FromRedisValue>(&self, command: &str) -> RedisResult<T> {
        let words: Vec<_> = command.split(' ').collect();
        redis::cmd(words[0]).arg(&words[1..]).query(&mut self.try_connect()?)
    }

    /// Whether its `INFO` has this text.
    pub fn reports(&self, text: &str) -> bool {
        self.try_query::<String>("INFO").is_ok_and(|info| info.contains(text))
    }

    pub fn is_primary(&self) -> bool {
        self.is_running() && self.reports("role:master")
    }

    pub fn is_at_least(&self, version: (u32, u32)) -> bool {
        let info: String = self.query("INFO server");
        let mut numbers = info.split_once("redis_version:").unwrap().1.split('.').map(str::parse);
        (numbers.next().unwrap().unwrap(), numbers.next().unwrap().unwrap()) >= version
    }

    /// Makes it a replica, and waits until it has the primary's data.
    pub fn follow(&self, primary: &Self) {
        self.run(&format!("REPLICAOF 127.0.0.1 {}", primary.public_port()));
        self.catch_up_with(primary);
    }

    pub fn catch_up_with(&self, primary: &Self) {
        let link = format!("master_port:{}\r\nmaster_link_status:up", primary.public_port());
        eventually("the replica is connected", || self.reports(&link));
        let written = primary.statistic("master_repl_offset:");
        eventually("the replica has caught up", || self.statistic("slave_repl_offset:") >= written);
    }

    /// Refuses writes, and waits until `replica` has the earlier ones. A failover then loses none.
    pub fn fence(&self, replica: &Self) {
        self.run("CONFIG SET min-replicas-to-write 9");
        replica.catch_up_with(self);
    }

    pub fn unfence(&self) {
        self.run("CONFIG SET min-replicas-to-write 0");
    }

    /// The entries of its `ACL LOG`.
    pub fn denials(&self) -> Vec<redis::Value> {
        self.query("ACL LOG")
    }

    #[track_caller]
    pub fn run(&self, command: &str) {
        self.query(command)
    }

    /// The `GET`s that Redis itself has counted.
    pub fn gets(&self) -> u64 {
        self.statistic("cmdstat_get:calls=").unwrap_or(0)
    }

    /// The number that follows `label` in Redis's `INFO`.
    pub fn statistic(&self, label: &str) -> Option<u64> {
        let info: String = self.try_query("INFO everything").ok()?;
        let (_, rest) = info.split_once(label)?;
        rest.split([',', '\r']).next()?.parse().ok()
    }
}
