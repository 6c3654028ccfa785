//! The paper's `p`: the weight that T1 is meant to have. All the shards move one target.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;

use crate::sync::Hint;

/// One shard's copy of the target. Its clones share the original.
#[derive(Clone, Default)]
pub(super) struct Target {
    /// This shard's part of it.
    pub(super) share: u64,
    /// How far it is above `floor`. It is a real number: rounding it changes the published hit counts.
    rise: f64,
    /// The part of `rise` that the other shards know of.
    published: f64,
    /// The least that T1 and T2 are each meant to have.
    floor: f64,
    max_rise: f64,
    shard_bits: u32,
    /// The bits of every shard's `published`.
    shared: Arc<CachePadded<Hint>>,
}

impl Target {
    pub(super) fn new(shards: usize) -> Self {
        Self { shard_bits: shards.ilog2(), ..Self::default() }
    }

    pub(super) fn get(&self) -> f64 {
        self.floor + self.rise
    }

    pub(super) fn shift(&mut self, step: f64) {
        self.rise = self.clamp(self.rise + step);
        self.share = self.get() as u64 >> self.shard_bits;
    }

    fn clamp(&self, rise: f64) -> f64 {
        rise.clamp(0.0, self.max_rise)
    }

    /// Keeps it `floor` away from both zero and `capacity`.
    pub(super) fn set_range(&mut self, capacity: u64, floor: u64) {
        (self.floor, self.max_rise) = (floor as f64, (capacity - 2 * floor) as f64);
        self.shift(0.0);
    }

    /// Sets the whole cache's target. It must be done in each shard.
    pub(super) fn set(&mut self, target: f64) {
        self.rise = 0.0;
        self.shift(target - self.floor);
        self.published = self.rise;
        self.shared.store(self.rise.to_bits(), Relaxed);
    }

    /// Publishes this shard's steps if they add up to more than `slack`, and takes up the others'.
    pub(super) fn exchange(&mut self, slack: u64) {
        let mut step = self.rise - self.published;
        if step.abs() > slack as f64 {
            let shifted = |bits| Some(self.clamp(f64::from_bits(bits) + step).to_bits());
            let _ = self.shared.fetch_update(Relaxed, Relaxed, shifted);
            step = 0.0;
        }
        self.published = self.clamp(f64::from_bits(self.shared.load(Relaxed)));
        self.rise = self.published;
        self.shift(step);
    }
}
