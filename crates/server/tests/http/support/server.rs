use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use ureq::Agent;
use ureq::http::Request;

use super::shared::{PATIENCE, Process, eventually};

pub struct Server {
    process: Process,
    /// Its working directory, with the log and the snapshot.
    home: TempDir,
    agent: Agent,
    pub address: String,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub hit: bool,
    pub body: Vec<u8>,
}

impl Reply {
    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }
}

impl Server {
    /// Starts a server with these space-separated flags, and waits until it serves.
    pub fn start(flags: &str) -> Self {
        Self::start_in(TempDir::new().unwrap(), flags)
    }

    /// The same, in the directory that an earlier one left.
    pub fn start_in(home: TempDir, flags: &str) -> Self {
        let mut server = Self::spawn(home, &format!("--listen 127.0.0.1:0 {flags}"));
        eventually("the server listens", || {
            assert!(!server.process.has_exited(), "{}", server.log());
            let log = server.log();
            let line = log.split_once("listening on http://").and_then(|(_, s)| s.split_once('\n'));
            line.map(|(address, _)| server.address = address.to_owned()).is_some()
        });
        server
    }

    /// The log of a server that must fail to start.
    pub fn refusal(flags: &str) -> String {
        let listen = if flags.contains("--listen") { "" } else { "--listen 127.0.0.1:0" };
        let mut server = Self::spawn(TempDir::new().unwrap(), &format!("{listen} {flags}"));
        assert!(matches!(server.process.wait().code(), Some(1 | 2)), "{}", server.log());
        server.log()
    }

    fn spawn(home: TempDir, flags: &str) -> Self {
        let child = Command::new(env!("CARGO_BIN_EXE_arc-server"))
            .args(flags.split_whitespace())
            .env_remove("ARC_SERVER_REDIS")
            .env_remove("ARC_SERVER_REDIS_CLUSTER")
            .env_remove("ARC_SERVER_REDIS_SENTINEL")
            .env_remove("ARC_SERVER_REDIS_PRIMARY_LOGIN")
            .current_dir(&home)
            .stderr(fs::File::create(home.path().join("log")).unwrap())
            .spawn()
            .unwrap();
        let config = Agent::config_builder()
            .proxy(None)
            .http_status_as_error(false)
            .timeout_global(Some(PATIENCE));
        Self { process: Process(child), home, agent: config.build().into(), address: String::new() }
    }

    pub fn snapshot_in(home: impl AsRef<Path>) -> PathBuf {
        home.as_ref().join("arc-server.snapshot")
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.home.path().join("log")).unwrap()
    }

    pub fn await_log(&self, text: &str) {
        eventually(&format!("the log says {text:?}"), || self.log().contains(text));
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.process.0)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    /// Waits for a clean exit, and returns the directory.
    pub fn finish(mut self) -> TempDir {
        assert!(self.process.wait().success(), "{}", self.log());
        self.home
    }

    pub fn stop(self) -> TempDir {
        self.signal(Signal::TERM);
        self.finish()
    }

    pub fn request(&self, method: &str, path: &str, body: &[u8]) -> Reply {
        let request =
            Request::builder().method(method).uri(format!("http://{}{path}", self.address));
        let mut response = match body {
            [] if method != "PUT" => self.agent.run(request.body(()).unwrap()),
            _ => self.agent.run(request.body(body).unwrap()),
        }
        .unwrap();
        Reply {
            status: response.status().as_u16(),
            hit: response.headers().get("x-cache").is_some_and(|found| found == "hit"),
            body: response.body_mut().read_to_vec().unwrap(),
        }
    }

    pub fn get(&self, key: &str) -> Reply {
        self.request("GET", &format!("/keys/{key}"), b"")
    }

    pub fn put(&self, key: &str, value: impl AsRef<[u8]>) -> u16 {
        self.request("PUT", &format!("/keys/{key}"), value.as_ref()).status
    }

    pub fn delete(&self, key: &str) -> u16 {
        self.request("DELETE", &format!("/keys/{key}"), b"").status
    }

    pub fn health(&self) -> u16 {
        self.request("GET", "/health", b"").status
    }

    /// Reads `key` until `value` comes from the cache.
    #[track_caller]
    pub fn await_cached(&self, key: &str, value: impl AsRef<[u8]>) {
        eventually(&format!("{key} is cached with the expected value"), || {
            let reply = self.get(key);
            reply.hit && reply.body == value.as_ref()
        });
    }

    pub fn metric(&self, name: &str) -> f64 {
        let page = self.request("GET", "/metrics", b"");
        let line = page.text().lines().find(|line| line.split(['{', ' ']).next() == Some(name));
        let line = line.unwrap_or_else(|| panic!("no {name} in {}", page.text()));
        line.rsplit(' ').next().unwrap().parse().unwrap()
    }

    pub fn origin_reads(&self) -> f64 {
        self.metric("arc_server_origin_reads_total")
    }

    /// Sends a GET on a connection of its own. The closure waits for the whole response.
    pub fn begin_get(&self, key: &str) -> impl FnOnce() -> String + use<> {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let request =
            format!("GET /keys/{key} HTTP/1.1\r\nhost: test\r\nconnection: close\r\n\r\n");
        stream.write_all(request.as_bytes()).unwrap();
        move || {
            let mut response = String::new();
            stream.read_to_string(&mut response).unwrap();
            response
        }
    }
}
