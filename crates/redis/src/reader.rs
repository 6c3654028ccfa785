//! Reading values, in pipelines that are bounded in bytes.
//!
//! A long reply holds up the heartbeat behind it, and may pass Redis's limit on a client's output.
//! Either costs the whole cache. So a read that may be long first asks how large the values are.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use crate::allowance::Allowance;
use crate::backend::{Backend, Reply, on_key};
use crate::context::{Context, Invalidation};
use crate::error::Error;

/// The most keys in one pipeline, which has to be answered within the timeout.
pub(crate) const BATCH_KEYS: usize = 256;
/// The most bytes of values in one pipeline, unless one value is larger.
const BATCH_BYTES: usize = 512 << 10;
/// Values are taken to be at least this large until they are measured, so 32 at most go unmeasured.
const LEAST_GUESS: usize = BATCH_BYTES / 32;

/// What `PTTL` says of a key that never expires, and of one that does not exist.
const PERSISTENT: i64 = -1;
const ABSENT: i64 = -2;

/// What one key comes to.
pub(crate) type Answer<T> = Result<Option<T>, Error>;

/// A value as Redis has it.
pub(crate) struct Record {
    pub(crate) bytes: Vec<u8>,
    /// When we asked. Counting `ttl` from then errs on the early side.
    asked: Instant,
    ttl: Option<Duration>,
}

/// The counts guard no other memory, so their operations are `Relaxed`.
pub(crate) struct Reader {
    /// `None` if absences are cached, as Redis then has to track them all.
    allowance: Option<Allowance>,
    /// What an unmeasured value is taken to weigh: as much as the largest so far.
    guess: AtomicUsize,
    /// False once Redis has refused `STRLEN`.
    may_measure: AtomicBool,
}

/// A key that is still to be read.
struct Wanted {
    index: usize,
    size: Option<usize>,
}

impl Record {
    /// What is left of its lifetime in Redis, if it has one.
    pub(crate) fn remaining_ttl(&self) -> Option<Duration> {
        self.ttl.map(|ttl| ttl.saturating_sub(self.asked.elapsed()))
    }
}

impl Reader {
    pub(crate) fn new(tracks_absent_keys: bool) -> Self {
        Self {
            allowance: (!tracks_absent_keys).then(Allowance::full),
            guess: AtomicUsize::new(LEAST_GUESS),
            may_measure: AtomicBool::new(true),
        }
    }

    /// Reads values and lifetimes, in the order of `names`, and has Redis track the keys.
    pub(crate) async fn read(
        &self,
        backend: &Backend,
        context: &Context,
        names: &[&[u8]],
    ) -> Result<Vec<Answer<Record>>, Error> {
        let mut answers: Vec<_> = names.iter().map(|_| Ok(None)).collect();
        let mut guess = self.guess.load(Relaxed);
        let is_short = names.len() == 1 || names.len().saturating_mul(guess) <= BATCH_BYTES;
        let paid = is_short && self.allowance.as_ref().is_none_or(|left| left.try_pay(names.len()));

        let mut wanted = VecDeque::new();
        if paid {
            wanted.extend((0..names.len()).map(|index| Wanted { index, size: None }));
        } else {
            for (index, size) in self.probe(backend, names).await?.into_iter().enumerate() {
                match size {
                    Ok(Some(size)) => wanted.push_back(Wanted { index, size }),
                    Ok(None) if self.allowance.is_none() => {
                        wanted.push_back(Wanted { index, size: Some(0) });
                    }
                    // Redis will not say when this answer gets old, so later callers must not share it.
                    Ok(None) => context.invalidate(Invalidation::Key(names[index])),
                    Err(error) => answers[index] = Err(error),
                }
            }
        }

        while !wanted.is_empty() {
            let batch = next_batch(&mut wanted, guess);
            let records = self.fetch(backend, batch.iter().map(|&index| names[index])).await?;
            let sizes = records.iter().flatten().flatten().map(|record| record.bytes.len());
            let largest = sizes.max().unwrap_or(0);
            self.guess.fetch_max(largest, Relaxed);
            // Where values cannot be measured, batches double for as long as they stay short.
            guess = largest.max(guess / 2);
            for (index, record) in batch.into_iter().zip(records) {
                answers[index] = record;
            }
        }
        if let Some(allowance) = &self.allowance {
            allowance.settle(answers.iter().flatten().flatten().count(), paid);
        }
        Ok(answers)
    }

    /// Asks which keys exist, and their sizes if that can help. Redis tracks none of them for this.
    async fn probe(
        &self,
        backend: &Backend,
        names: &[&[u8]],
    ) -> Result<Vec<Answer<Option<usize>>>, Error> {
        let measures = names.len() > 1 && self.may_measure.load(Relaxed);
        let questions = if measures { &["PTTL", "STRLEN"][..] } else { &["PTTL"] };
        let request = |name| questions.iter().map(|question| on_key(question, name)).collect();
        let mut replies =
            backend.send(names.iter().copied().map(request).collect()).await?.into_iter();

        let mut answers = Vec::with_capacity(names.len());
        while let Some(ttl) = replies.next() {
            let size = if measures { replies.next().map(Reply::parse) } else { None };
            let ttl = ttl.parse::<i64>();
            if ttl.is_ok() && matches!(size, Some(Err(Error::Refused(_)))) {
                self.may_measure.store(false, Relaxed);
            }
            answers.push(ttl.map(|ttl| (ttl != ABSENT).then(|| size.and_then(Result::ok))));
        }
        Ok(answers)
    }

    /// It is no transaction, since a Redis that is out of memory refuses even those that only read.
    /// A change between `GET` and `PTTL` brings an invalidation, so a mismatch is not stored.
    async fn fetch(
        &self,
        backend: &Backend,
        names: impl Iterator<Item = &[u8]>,
    ) -> Result<Vec<Answer<Record>>, Error> {
        let requests: Vec<_> =
            names.map(|name| vec![on_key("GET", name), on_key("PTTL", name)]).collect();
        let may_be_too_long = requests.len() > 1 && backend.is_connected();
        let asked = Instant::now();
        let records = backend.send(requests).await.map(|replies| {
            let mut replies = replies.into_iter();
            let pairs = std::iter::from_fn(|| replies.next().zip(replies.next()));
            Vec::from_iter(pairs.map(|(value, ttl)| record(value, ttl, asked)))
        });
        let is_lost = |record: &Answer<Record>| record.as_ref().is_err_and(Error::is_outage);
        if may_be_too_long && records.as_ref().map_or(true, |records| records.iter().any(is_lost)) {
            // Its length may be what failed it, and the retry must not fail in the same way.
            self.guess.fetch_max(BATCH_BYTES, Relaxed);
        }
        records
    }
}

/// Takes one key, and as many more as fit.
fn next_batch(wanted: &mut VecDeque<Wanted>, guess: usize) -> Vec<usize> {
    let totals = wanted.iter().scan(0_usize, |total, key| {
        *total = total.saturating_add(key.size.unwrap_or(guess));
        Some(*total)
    });
    let count = totals.take_while(|&total| total <= BATCH_BYTES).count().max(1);
    wanted.drain(..count).map(|key| key.index).collect()
}

fn record(value: Reply, ttl: Reply, asked: Instant) -> Answer<Record> {
    let Some(bytes) = value.parse()? else { return Ok(None) };
    let ttl = match ttl.parse()? {
        PERSISTENT => None,
        // Any other negative number means that the key has just gone.
        millis => Some(Duration::from_millis(millis.try_into().unwrap_or(0))),
    };
    Ok(Some(Record { bytes, asked, ttl }))
}
