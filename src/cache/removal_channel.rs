//! A bounded channel that carries removals to a task.
//!
//! A removal reserves its place under its shard's lock, which fixes the order. Its key and value are
//! cloned into that place once the lock is released. The receiver takes places strictly in order.

use std::collections::VecDeque;
use std::fmt;
use std::future::poll_fn;
use std::mem;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use super::Builder;
use super::progress::{Progress, Watch};
use crate::expiry::Expiry;
use crate::park::block_on;
use crate::shard::RemovalCause;
use crate::sync::{self, Mutex, MutexGuard};
use crate::unwind::{FirstPanic, drop_and_wake};

/// How many times a bulk removal yields for the receiver to make room: a millisecond or two, if no
/// other thread wants the core.
const MAX_YIELDS: usize = sync::size(4096, 1);
/// How long those yields may take, in nanoseconds. On a busy machine, each costs a whole time slice.
const MAX_WAIT: u64 = 100_000_000;

/// A value that has left a cache, from a [`removal_channel`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Removal<K, V> {
    /// Its key, which may have a newer value by now.
    pub key: K,
    /// A clone of the value.
    pub value: V,
    /// Why it left.
    pub cause: RemovalCause,
}

/// Makes a channel through which a task receives a cache's removals, for clean-up that awaits. It
/// works on any runtime. Give the sender to [`Builder::send_removals`].
///
/// Each key's removals arrive in the order in which they took effect, whichever threads made them.
///
/// The channel holds `capacity` removals at most, and never makes a writer wait. When it is full,
/// a removal goes to `overflow` instead, which runs as a
/// [`removal_listener`](Builder::removal_listener) does and so may be ahead of earlier removals of
/// its key. Once the receiver is dropped, all that it has not received goes there too. So each
/// removal reaches exactly one of the two. Pass `drop` as `overflow` if losing some is acceptable.
///
/// `clear`, `set_capacity` and `run_pending_tasks` remove entries in steps that the channel has room
/// for. Between steps they pause for a receiver that keeps up: for a few milliseconds, or about a
/// tenth of a second on a busy machine. They do not pause again for one that has fallen behind.
///
/// ```
/// use sharded_arc::{ShardedArc, removal_channel};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() {
/// let (sender, mut removals) = removal_channel(1_000, |missed| eprintln!("no time for {missed:?}"));
/// let cache = ShardedArc::builder(100).send_removals(sender).build();
/// cache.insert("key", 1);
/// cache.insert("key", 2);
/// assert_eq!(removals.recv().await.unwrap().value, 1);
/// # }
/// ```
pub fn removal_channel<K, V>(
    capacity: usize,
    overflow: impl Fn(Removal<K, V>) + Send + Sync + 'static,
) -> (RemovalSender<K, V>, RemovalReceiver<K, V>) {
    // So that no two places have one sequence number.
    let capacity = capacity.min(u32::MAX as usize);
    let (places, progress, waker) = (VecDeque::new(), Progress::default(), None);
    let (has_sender, has_receiver, is_lagging) = (true, true, false);
    let state = State { places, first: 0, progress, waker, has_sender, has_receiver, is_lagging };
    let channel =
        Arc::new(Channel { state: Mutex::new(state), capacity, overflow: Box::new(overflow) });
    (RemovalSender(Arc::clone(&channel)), RemovalReceiver(channel))
}

struct Channel<K, V> {
    /// Taken under a shard's lock, so no users' code may run under it.
    state: Mutex<State<K, V>>,
    capacity: usize,
    overflow: Box<dyn Fn(Removal<K, V>) + Send + Sync>,
}

struct State<K, V> {
    places: VecDeque<Place<K, V>>,
    /// The sequence number of `places[0]`. A reservation keeps the low half of its own.
    first: u64,
    progress: Progress,
    waker: Option<Waker>,
    has_sender: bool,
    has_receiver: bool,
    /// Whether the receiver failed to make room for the last step of a bulk removal.
    is_lagging: bool,
}

enum Place<K, V> {
    Reserved,
    /// Empty if cloning the key or value panicked.
    Filled(Option<Removal<K, V>>),
}

impl<K, V> State<K, V> {
    /// The oldest removal, unless its place is still to be filled.
    fn pop(&mut self) -> Option<Removal<K, V>> {
        loop {
            let Place::Filled(removal) = self.places.front_mut()? else { return None };
            let removal = removal.take();
            self.places.pop_front();
            self.first += 1;
            if removal.is_some() {
                return removal;
            }
        }
    }
}

/// The cache's end of a [`removal_channel`].
pub struct RemovalSender<K, V>(Arc<Channel<K, V>>);

impl<K: Clone, V: Clone> RemovalSender<K, V> {
    fn reserve(&self) -> Option<u32> {
        let mut state = self.0.state.lock();
        let len = state.places.len();
        (state.has_receiver && len < self.0.capacity).then(|| {
            state.places.push_back(Place::Reserved);
            (state.first + len as u64) as u32
        })
    }

    fn deliver(&self, sequence: Option<u32>, key: &K, value: &V, cause: RemovalCause) {
        // The place is filled whatever happens, or the receiver would wait at it for ever.
        let (mut panics, mut removal) = (FirstPanic::default(), None);
        panics.catch(|| removal = Some(Removal { key: key.clone(), value: value.clone(), cause }));
        let waker = sequence.and_then(|sequence| {
            let mut state = self.0.state.lock();
            let index = sequence.wrapping_sub(state.first as u32) as usize;
            // There are no places once the receiver is gone.
            *state.places.get_mut(index)? = Place::Filled(removal.take());
            state.waker.take_if(|_| index == 0)
        });
        panics.catch(|| waker.into_iter().for_each(Waker::wake));
        panics.catch(|| removal.into_iter().for_each(&self.0.overflow));
        panics.resume();
    }
}

impl<K, V> RemovalSender<K, V> {
    /// Cuts a `step` of a bulk removal to what there is room for. If there is little, it first yields
    /// to the receiver for a while, unless that was in vain the last time. Only then does it ask `now`.
    fn pace(&self, step: usize, now: impl Fn() -> u64) -> usize {
        let (wanted, mut start) = (step.min(self.0.capacity.div_ceil(2)), None);
        let mut state = self.0.state.lock();
        for _ in 0..if state.is_lagging { 0 } else { MAX_YIELDS } {
            let has_room = self.0.capacity - state.places.len() >= wanted;
            if has_room || start.is_some_and(|start| now().saturating_sub(start) >= MAX_WAIT) {
                break;
            }
            drop(state);
            start.get_or_insert_with(&now);
            sync::yield_now();
            state = self.0.state.lock();
        }
        let room = self.0.capacity - state.places.len();
        state.is_lagging = room < wanted;
        // A removal never waits for long, so what a full channel cannot take overflows.
        if room == 0 { step } else { room.min(step) }
    }
}

impl<K, V> Drop for RemovalSender<K, V> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.has_sender = false;
        let waker = state.waker.take();
        drop(state);
        waker.into_iter().for_each(Waker::wake);
    }
}

/// The task's end of a [`removal_channel`]. It does not keep the cache alive.
pub struct RemovalReceiver<K, V>(Arc<Channel<K, V>>);

impl<K, V> RemovalReceiver<K, V> {
    /// Waits for the next removal. It gives `None` once the cache has been dropped and all its
    /// removals have been received. Cancelling the future loses none.
    pub async fn recv(&mut self) -> Option<Removal<K, V>> {
        poll_fn(|cx| self.poll_recv(cx)).await
    }

    /// [`recv`](Self::recv) for a thread.
    pub fn blocking_recv(&mut self) -> Option<Removal<K, V>> {
        block_on(self.recv())
    }

    /// The next removal, if it is ready.
    pub fn try_recv(&mut self) -> Option<Removal<K, V>> {
        let mut state = self.0.state.lock();
        let removal = state.pop();
        self.finish_before(removal.as_ref(), state);
        removal
    }

    /// Polls for the next removal. Pass it to `futures::stream::poll_fn` to get a `Stream`.
    pub fn poll_recv(&mut self, cx: &mut Context<'_>) -> Poll<Option<Removal<K, V>>> {
        // Declared first, so that whichever waker ends up here is dropped after the guard.
        let mut waker = Some(cx.waker().clone());
        let mut state = self.0.state.lock();
        let removal = state.pop();
        let must_wait = removal.is_none() && state.has_sender;
        if must_wait {
            mem::swap(&mut state.waker, &mut waker);
        }
        self.finish_before(removal.as_ref(), state);
        if must_wait { Poll::Pending } else { Poll::Ready(removal) }
    }

    /// A handle through which others can wait for this receiver to catch up.
    ///
    /// ```
    /// let (sender, mut removals) = sharded_arc::removal_channel(1_000, drop);
    /// let cache = sharded_arc::ShardedArc::builder(100).send_removals(sender).build();
    /// let flusher = removals.flusher();
    /// std::thread::spawn(move || while let Some(_removal) = removals.blocking_recv() {});
    ///
    /// cache.insert("key", 1);
    /// cache.invalidate("key");
    /// flusher.blocking_flush();
    /// ```
    pub fn flusher(&self) -> RemovalFlusher<K, V> {
        RemovalFlusher(Arc::clone(&self.0))
    }

    /// Notes that the receiver has come back for more, and so has finished with all before `next`.
    fn finish_before(&self, next: Option<&Removal<K, V>>, mut state: MutexGuard<'_, State<K, V>>) {
        let finished = state.first - u64::from(next.is_some());
        let wakers = state.progress.advance(finished);
        drop(state);
        drop_and_wake((), wakers);
    }
}

impl<K, V> Drop for RemovalReceiver<K, V> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.has_receiver = false;
        let (places, _waker) = (mem::take(&mut state.places), state.waker.take());
        state.first += places.len() as u64;
        drop(state);
        let mut panics = FirstPanic::default();
        for place in places {
            if let Place::Filled(Some(removal)) = place {
                panics.catch(|| (self.0.overflow)(removal));
            }
        }
        panics.catch(|| self.finish_before(None, self.0.state.lock()));
        panics.resume();
    }
}

/// Waits for a [`RemovalReceiver`] to finish with the removals that it has been sent. A cache whose
/// files are named by key needs that before it writes a key's file again.
///
/// The receiver has finished with a removal once it asks for the next, or is dropped. So it must deal
/// with each one before it receives another, and must not flush, as it would wait for itself.
///
/// ```
/// use sharded_arc::{RemovalFlusher, ShardedArc};
///
/// async fn rewrite(files: &ShardedArc<String, u64>, flusher: &RemovalFlusher<String, u64>, name: &str) {
///     files.invalidate(name);
///     flusher.flush().await; // The old file has been deleted.
///     tokio::fs::write(name, "new").await.unwrap();
///     files.insert(name.to_owned(), 3);
/// }
/// ```
pub struct RemovalFlusher<K, V>(Arc<Channel<K, V>>);

impl<K, V> RemovalFlusher<K, V> {
    /// Waits until the receiver has finished with every removal that was sent before this call.
    /// Later ones do not prolong the wait. Nor does it wait for those that went to `overflow`, which
    /// has run by the time that the call which made the removal returns.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() {
    /// let (sender, mut removals) = sharded_arc::removal_channel(1_000, drop);
    /// let cache = sharded_arc::ShardedArc::builder(100).send_removals(sender).build();
    /// let (flusher, (report, cleaned)) = (removals.flusher(), std::sync::mpsc::channel());
    /// tokio::spawn(async move {
    ///     while let Some(removal) = removals.recv().await {
    ///         report.send(removal.value).unwrap();
    ///     }
    /// });
    ///
    /// cache.insert("key", 1);
    /// cache.invalidate("key");
    /// flusher.flush().await;
    /// assert_eq!(cleaned.try_recv(), Ok(1));
    /// # }
    /// ```
    pub fn flush(&self) -> impl Future<Output = ()> {
        let mut state = self.0.state.lock();
        let sent = state.first + state.places.len() as u64;
        let flush = Flush { channel: &self.0, watch: state.progress.watch(sent) };
        poll_fn(move |cx| flush.poll(cx))
    }

    /// [`flush`](Self::flush) for a thread.
    ///
    /// ```
    /// let (_sender, removals) = sharded_arc::removal_channel::<u64, u64>(10, drop);
    /// removals.flusher().blocking_flush(); // Nothing has been sent, so it returns at once.
    /// ```
    pub fn blocking_flush(&self) {
        block_on(self.flush());
    }
}

impl<K, V> Clone for RemovalFlusher<K, V> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

/// One flush under way. Wakers are cloned before the lock is taken, and dropped after.
struct Flush<'a, K, V> {
    channel: &'a Channel<K, V>,
    watch: Watch,
}

impl<K, V> Flush<'_, K, V> {
    fn poll(&self, cx: &Context<'_>) -> Poll<()> {
        let mut waker = Some(cx.waker().clone());
        let mut state = self.channel.state.lock();
        state.progress.poll(self.watch, &mut waker)
    }
}

impl<K, V> Drop for Flush<'_, K, V> {
    fn drop(&mut self) {
        let _waker = self.channel.state.lock().progress.forget(self.watch);
    }
}

impl<K, V, S> Builder<K, V, S> {
    /// Sends a clone of each stored value that leaves through a [`removal_channel`]. A
    /// [`removal_listener`](Self::removal_listener), if there is one, is still called.
    pub fn send_removals(mut self, sender: RemovalSender<K, V>) -> Self
    where
        K: Clone + Send + 'static,
        V: Clone + Send + 'static,
    {
        let (sender, listeners) = (Arc::new(sender), &mut self.settings.listeners);
        let reserver = Arc::clone(&sender);
        listeners.reserve = Some(Box::new(move || reserver.reserve()));
        let pacer = Arc::clone(&sender);
        // By the system's clock, as the cache's own may stand still.
        let system = Expiry::default();
        listeners.pace = Some(Box::new(move |step| pacer.pace(step, || system.now())));
        listeners.send = Some(Box::new(move |place, key, value, cause| {
            sender.deliver(place, key, value, cause)
        }));
        self
    }
}

impl<K, V> fmt::Debug for RemovalSender<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RemovalSender").field("capacity", &self.0.capacity).finish_non_exhaustive()
    }
}

impl<K, V> fmt::Debug for RemovalReceiver<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RemovalReceiver")
            .field("capacity", &self.0.capacity)
            .finish_non_exhaustive()
    }
}

impl<K, V> fmt::Debug for RemovalFlusher<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RemovalFlusher").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn a_bulk_removal_soon_gives_up_on_a_stopped_receiver_when_yields_are_slow() {
        let (sender, _receiver) = removal_channel::<u8, u8>(1, drop);
        let readings = Cell::new(0);
        let now = || readings.replace(readings.get() + 1) * MAX_WAIT / 10;
        assert_eq!((sender.pace(256, now), readings.get()), (1, 0));
        sender.reserve().unwrap();
        assert_eq!((sender.pace(256, now), readings.get()), (256, 11));
        assert_eq!((sender.pace(256, now), readings.get()), (256, 11));
    }
}
