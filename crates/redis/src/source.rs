//! Redis as a source of typed values: the loader of the local cache.

use std::error;
use std::slice;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use sharded_arc::{AsyncLoader, Batch, Codec, Loaded};

use crate::backend::Backend;
use crate::context::Context;
use crate::error::Error;
use crate::key::Key;
use crate::reader::{Answer, BATCH_KEYS, Reader, Record};
use crate::turns::Turns;

/// How much sooner than Redis's copy ours expires, to cover rounding and the time to store it.
const EXPIRY_MARGIN: Duration = Duration::from_millis(10);

/// A codec whose type and error do not show in the type of the cache.
pub(crate) trait AnyCodec<V>: Send + Sync {
    fn encode(&self, value: &V) -> Result<Vec<u8>, Error>;
    fn decode(&self, bytes: &[u8]) -> Result<V, Error>;
}

impl<V, C> AnyCodec<V> for C
where
    C: Codec<V, Error: Into<Box<dyn error::Error + Send + Sync>>> + Send + Sync,
{
    fn encode(&self, value: &V) -> Result<Vec<u8>, Error> {
        Codec::encode(self, value).map_err(Error::codec)
    }

    fn decode(&self, bytes: &[u8]) -> Result<V, Error> {
        Codec::decode(self, bytes).map_err(Error::codec)
    }
}

pub(crate) struct Source<V> {
    pub(crate) backend: Arc<Backend>,
    pub(crate) context: Arc<Context>,
    pub(crate) reader: Reader,
    pub(crate) codec: Box<dyn AnyCodec<V>>,
    /// Keys that misses have asked for. It is only a statistic.
    pub(crate) reads: AtomicU64,
    pub(crate) turns: Turns,
    pub(crate) load_lease: Duration,
}

impl<V> Source<V> {
    /// Reads the keys, in their order. From then on Redis reports changes to those it has.
    pub(crate) async fn read<K: Key>(&self, keys: &[K]) -> Result<Vec<Answer<Record>>, Error> {
        let mut records = Vec::with_capacity(keys.len());
        for keys in keys.chunks(BATCH_KEYS) {
            let names: Vec<_> = keys.iter().map(K::name).collect();
            if keys.iter().zip(&names).any(|(key, name)| K::from_name(name).as_ref() != Some(key)) {
                return Err(Error::codec("`Key::from_name` does not undo `Key::name`"));
            }
            let names: Vec<&[u8]> = names.iter().map(AsRef::as_ref).collect();
            records.extend(self.reader.read(&self.backend, &self.context, &names).await?);
        }
        Ok(records)
    }

    async fn load<K: Key>(&self, keys: &[K]) -> Result<Vec<Answer<Loaded<V>>>, Error> {
        self.reads.fetch_add(keys.len() as u64, Relaxed);
        let records = self.read(keys).await?;
        // Lifetimes are worked out last, so that the time to decode does not lengthen them.
        let decode = |record: Record| Ok((self.codec.decode(&record.bytes)?, record));
        let decoded: Vec<_> =
            records.into_iter().map(|record| record?.map(decode).transpose()).collect();
        Ok(decoded.into_iter().map(|answer| Ok(answer?.map(Self::limit))).collect())
    }

    /// With no time left, the value is served and not stored.
    fn limit((value, record): (V, Record)) -> Loaded<V> {
        match record.remaining_ttl() {
            Some(ttl) => Loaded::new(value).with_max_ttl(ttl.saturating_sub(EXPIRY_MARGIN)),
            None => Loaded::new(value),
        }
    }
}

pub(crate) struct Loader<V>(pub(crate) Arc<Source<V>>);

impl<K: Key, V: Send + 'static> AsyncLoader<K, V> for Loader<V> {
    type Error = Error;

    async fn load(&self, key: &K) -> Answer<Loaded<V>> {
        // Boxed, so that a hit does not carry the state of a miss.
        Box::pin(self.0.load(slice::from_ref(key))).await?.remove(0)
    }

    async fn load_many(&self, keys: &[K]) -> Result<Batch<K, V, Error>, Error> {
        let mut batch = Batch::new();
        for (key, answer) in keys.iter().zip(Box::pin(self.0.load(keys)).await?) {
            match answer {
                Ok(Some(value)) => batch.insert(key.clone(), value),
                Ok(None) => {}
                Err(error) => batch.fail(key.clone(), error),
            }
        }
        Ok(batch)
    }
}
