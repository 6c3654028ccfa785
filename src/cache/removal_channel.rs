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
use crate::park::block_on;
use crate::shard::RemovalCause;
use crate::sync::{self, Mutex};
use crate::unwind::FirstPanic;

/// How many times a bulk removal yields for the receiver to make room: a millisecond or two.
const PATIENCE: usize = sync::size(4096, 1);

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
    let (places, waker) = (VecDeque::new(), None);
    let state =
        State { places, first: 0, waker, has_sender: true, has_receiver: true, is_lagging: false };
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
    /// The sequence number of `places[0]`. It wraps.
    first: u32,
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
            self.first = self.first.wrapping_add(1);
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
            state.first.wrapping_add(len as u32)
        })
    }

    fn deliver(&self, sequence: Option<u32>, key: &K, value: &V, cause: RemovalCause) {
        // The place is filled whatever happens, or the receiver would wait at it for ever.
        let (mut panics, mut removal) = (FirstPanic::default(), None);
        panics.catch(|| removal = Some(Removal { key: key.clone(), value: value.clone(), cause }));
        let waker = sequence.and_then(|sequence| {
            let mut state = self.0.state.lock();
            let index = sequence.wrapping_sub(state.first) as usize;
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
    /// to the receiver for a while, unless that was in vain the last time.
    fn pace(&self, step: usize) -> usize {
        let wanted = step.min(self.0.capacity.div_ceil(2));
        let mut state = self.0.state.lock();
        for _ in 0..if state.is_lagging { 0 } else { PATIENCE } {
            if self.0.capacity - state.places.len() >= wanted {
                break;
            }
            drop(state);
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
        self.0.state.lock().pop()
    }

    /// Polls for the next removal. Pass it to `futures::stream::poll_fn` to get a `Stream`.
    pub fn poll_recv(&mut self, cx: &mut Context<'_>) -> Poll<Option<Removal<K, V>>> {
        // Declared first, so that whichever waker ends up here is dropped after the guard.
        let mut waker = Some(cx.waker().clone());
        let mut state = self.0.state.lock();
        let removal = state.pop();
        if removal.is_none() && state.has_sender {
            mem::swap(&mut state.waker, &mut waker);
            return Poll::Pending;
        }
        Poll::Ready(removal)
    }
}

impl<K, V> Drop for RemovalReceiver<K, V> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.has_receiver = false;
        let (places, _waker) = (mem::take(&mut state.places), state.waker.take());
        drop(state);
        let mut panics = FirstPanic::default();
        for place in places {
            if let Place::Filled(Some(removal)) = place {
                panics.catch(|| (self.0.overflow)(removal));
            }
        }
        panics.resume();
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
        listeners.pace = Some(Box::new(move |step| pacer.pace(step)));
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
