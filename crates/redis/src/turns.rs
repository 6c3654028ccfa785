//! Taking turns at a key, so that one caller in a process asks Redis for its lease.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use crate::error::Error;

/// Its holder has the turn. It keeps the last failure, and when that came.
type Turn = tokio::sync::Mutex<Option<(Instant, Error)>>;

/// The queue of each key's name that has callers.
#[derive(Default)]
pub(crate) struct Turns(Mutex<HashMap<Vec<u8>, Queue>>);

#[derive(Default)]
struct Queue {
    turn: Arc<Turn>,
    callers: usize,
}

/// A caller's place in a queue.
struct Ticket<'a> {
    turns: &'a Turns,
    name: &'a [u8],
    turn: Arc<Turn>,
}

impl Turns {
    /// Runs `turn` once the earlier callers are done. If one of them fails, this fails with it, so
    /// that a queue does not sit through a timeout for each of its callers.
    pub(crate) async fn take<T>(
        &self,
        name: &[u8],
        turn: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let (arrived, ticket) = (Instant::now(), self.join(name));
        let mut failure = ticket.turn.lock().await;
        match &*failure {
            Some((failed, error)) if *failed > arrived => Err(error.clone()),
            _ => turn.await.inspect_err(|error| *failure = Some((Instant::now(), error.clone()))),
        }
    }

    fn join<'a>(&'a self, name: &'a [u8]) -> Ticket<'a> {
        let mut queues = self.0.lock();
        let queue = queues.entry(name.to_vec()).or_default();
        queue.callers += 1;
        Ticket { turns: self, name, turn: Arc::clone(&queue.turn) }
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        let mut queues = self.turns.0.lock();
        let queue = queues.get_mut(self.name).expect("a queue outlasts its tickets");
        queue.callers -= 1;
        if queue.callers == 0 {
            queues.remove(self.name);
        }
    }
}
