use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize, Ordering::SeqCst};
use std::thread;

use super::process::eventually;
use super::redis::Redis;

/// A network between a client and Redis that can hold back what Redis sends, and close nothing.
pub struct Relay {
    port: u16,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    target: AtomicU16,
    connections: AtomicUsize,
    holding: AtomicBool,
    has_held: AtomicBool,
    hides_cluster: AtomicBool,
    dropped: AtomicBool,
}

impl Relay {
    pub fn to(redis: &Redis) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self { port: listener.local_addr().unwrap().port(), state: Arc::default() };
        relay.redirect(redis);
        let state = Arc::clone(&relay.state);
        thread::spawn(move || {
            for server in listener.incoming().take_while(|_| !state.dropped.load(SeqCst)) {
                let server = server.unwrap();
                state.connections.fetch_add(1, SeqCst);
                let redis = TcpStream::connect(("127.0.0.1", state.target.load(SeqCst))).unwrap();
                forward(&server, &redis, Arc::default());
                forward(&redis, &server, Arc::clone(&state));
            }
        });
        relay
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// Leads new connections to `redis`, as an address that has been moved does.
    pub fn redirect(&self, redis: &Redis) {
        self.state.target.store(redis.port, SeqCst);
    }

    /// How many connections it has accepted.
    pub fn connections(&self) -> usize {
        self.state.connections.load(SeqCst)
    }

    /// Alters the handshake so that a Cluster does not show, as behind a proxy.
    pub fn hide_cluster(&self) {
        self.state.hides_cluster.store(true, SeqCst);
    }

    pub fn hold(&self) {
        self.state.holding.store(true, SeqCst);
    }

    /// Whether anything has come from Redis during a hold.
    pub fn has_held(&self) -> bool {
        self.state.has_held.load(SeqCst)
    }

    pub fn release(&self) {
        self.state.holding.store(false, SeqCst);
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.release();
        self.state.dropped.store(true, SeqCst);
        // Wakes the accepting thread.
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

fn forward(from: &TcpStream, to: &TcpStream, state: Arc<State>) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    thread::spawn(move || {
        let mut buffer = [0; 4096];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            state.has_held.fetch_or(state.holding.load(SeqCst), SeqCst);
            eventually("the relay is released", || !state.holding.load(SeqCst));
            if state.hides_cluster.load(SeqCst)
                && let Some(at) =
                    buffer[..length].windows(9).position(|mode| mode == b"\ncluster\r")
            {
                buffer[at..at + 9].copy_from_slice(b"\nproxied\r");
            }
            if to.write_all(&buffer[..length]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    });
}
