//! A source that a test can break, and that notes what it is asked.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use sharded_arc::{
    AsyncLoader, Batch, Clock, Loaded, Loader, LoadingBuilder, ManualClock, ShardedArc,
};

use crate::polling::slowly;

pub const SECOND: Duration = Duration::from_secs(1);

#[derive(Debug, PartialEq)]
pub struct Down;

#[derive(Clone, Debug, PartialEq)]
pub enum Request {
    One(u64),
    Many(Vec<u64>),
}

#[derive(Default)]
pub struct State {
    /// A key's value is the key plus this.
    pub offset: u64,
    pub down: bool,
    pub panics: bool,
    pub absent: Vec<u64>,
    pub broken: Vec<u64>,
    pub ttl: Option<Duration>,
    /// How far each request moves the clock.
    pub latency: Duration,
    requests: Vec<Request>,
}

/// As an [`AsyncLoader`], it works out its answer on the first poll and gives it on the second.
#[derive(Clone, Default)]
pub struct Backend {
    state: Arc<Mutex<State>>,
    pub clock: ManualClock,
}

impl Backend {
    /// A key that every bulk answer includes.
    pub const UNASKED: u64 = u64::MAX;

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// The requests since this was last called.
    pub fn requests(&self) -> Vec<Request> {
        std::mem::take(&mut self.state().requests)
    }

    /// A cache in front of it, whose values live for 1,000 seconds.
    pub fn cache(&self) -> LoadingBuilder<u64, u64, Self> {
        let builder = ShardedArc::builder(1_000).shards(4).time_to_live(1_000 * SECOND);
        builder.clock(self.clock.clone()).loader(self.clone())
    }

    pub fn seconds(&self) -> u64 {
        self.clock.now().as_secs()
    }

    fn receive(&self, request: Request) -> Result<(), Down> {
        self.state().requests.push(request);
        self.clock.advance(self.state().latency);
        let panics = self.state().panics;
        assert!(!panics, "the backend panics");
        if self.state().down { Err(Down) } else { Ok(()) }
    }

    fn answer(&self, key: u64) -> Result<Option<Loaded<u64>>, Down> {
        let state = self.state();
        let value = key + state.offset;
        let loaded = state.ttl.map_or(Loaded::new(value), |ttl| Loaded::with_ttl(value, ttl));
        if state.broken.contains(&key) {
            return Err(Down);
        }
        Ok((!state.absent.contains(&key)).then_some(loaded))
    }
}

impl Loader<u64, u64> for Backend {
    type Error = Down;

    fn load(&self, &key: &u64) -> Result<Option<Loaded<u64>>, Down> {
        self.receive(Request::One(key))?;
        self.answer(key)
    }

    fn load_many(&self, keys: &[u64]) -> Result<Batch<u64, u64, Down>, Down> {
        self.receive(Request::Many(keys.to_vec()))?;
        let mut batch = Batch::new();
        batch.insert(Self::UNASKED, 0.into());
        for &key in keys {
            match self.answer(key) {
                Ok(Some(value)) => batch.insert(key, value),
                Ok(None) => {}
                Err(error) => batch.fail(key, error),
            }
        }
        Ok(batch)
    }
}

impl AsyncLoader<u64, u64> for Backend {
    type Error = Down;

    async fn load(&self, key: &u64) -> Result<Option<Loaded<u64>>, Down> {
        slowly(Loader::load(self, key)).await
    }

    async fn load_many(&self, keys: &[u64]) -> Result<Batch<u64, u64, Down>, Down> {
        slowly(Loader::load_many(self, keys)).await
    }
}
