//! The order that a cache's settings call for.

use std::ops::{Deref, DerefMut};

use super::Order;
use crate::policy::{Adaptive, Lfu, Lru, PlainArc, Policy, Random, Replacement};
use crate::raw::Entries;
use crate::shard::Settings;
use crate::shard::buffer::Buffer;
use crate::shard::hints::{Hints, UNSTAMPED};

/// An order with any policy. The default one is inline, for the paths that are worth compiling for it.
#[expect(
    clippy::large_enum_variant,
    reason = "the large one is the one that must be near the lock"
)]
#[repr(u8)]
pub(in crate::shard) enum AnyOrder {
    Plain(Order<PlainArc>),
    Other(Box<Order<dyn Replacement>>),
}

impl AnyOrder {
    pub(in crate::shard) fn new<K, V>(settings: &Settings<K, V>, weighted: bool) -> Self {
        fn order<P, K, V>(policy: P, settings: &Settings<K, V>, weighted: bool) -> Order<P> {
            Order {
                weights: weighted.then(Box::default),
                exact: settings.exact_order,
                hit_limit: settings.hit_limit(),
                has_been_calm: false,
                hidden_after: None,
                last_stamp: UNSTAMPED,
                rest_began: UNSTAMPED,
                stale_up_to: UNSTAMPED,
                is_calm: false,
                has_evicted: false,
                weight: 0,
                policy,
            }
        }
        if settings.has_plain_policy() && !weighted {
            return Self::Plain(order(PlainArc::new(1, false, false), settings, false));
        }
        Self::Other(match settings.policy {
            Policy::Arc | Policy::LoopResistantArc => {
                let resist_loops = settings.policy == Policy::LoopResistantArc;
                let arc = Adaptive::<false>::new(settings.promote_after, weighted, resist_loops);
                Box::new(order(arc, settings, weighted))
            }
            Policy::Lru => Box::new(order(Lru::default(), settings, weighted)),
            Policy::Lfu => Box::new(order(Lfu::default(), settings, weighted)),
            Policy::Random => Box::new(order(Random::default(), settings, weighted)),
        })
    }

    /// Replays `buffer` and brings the hints up to date.
    pub(in crate::shard) fn absorb<K, V>(
        &mut self,
        entries: Entries<'_, K, V>,
        buffer: &Buffer,
        hints: &Hints,
    ) {
        match self {
            Self::Plain(order) => {
                order.replay(entries, buffer);
                order.publish(hints);
            }
            Self::Other(order) => {
                order.replay(entries, buffer);
                order.publish(hints);
            }
        }
    }
}

impl Deref for AnyOrder {
    type Target = Order<dyn Replacement>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        match self {
            Self::Plain(order) => order,
            Self::Other(order) => order,
        }
    }
}

impl DerefMut for AnyOrder {
    #[inline]
    fn deref_mut(&mut self) -> &mut Self::Target {
        match self {
            Self::Plain(order) => order,
            Self::Other(order) => order,
        }
    }
}
