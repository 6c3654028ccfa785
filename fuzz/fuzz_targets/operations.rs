//! Sequences of operations against the models of the property tests.

#![no_main]

#[path = "../../tests/model/checker/mod.rs"]
mod checker;

use std::hash::{BuildHasherDefault, DefaultHasher};

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use libfuzzer_sys::fuzz_target;
use sharded_arc::Policy;

use self::checker::{Config, Key, Operation, Shape, check};

fuzz_target!(|bytes: &[u8]| {
    let mut input = Input(Unstructured::new(bytes));
    let Ok(config) = input.config() else { return };
    let operations: Vec<_> = std::iter::from_fn(|| input.next_operation()).collect();
    check(&config, BuildHasherDefault::<DefaultHasher>::default(), &operations);
});

struct Input<'a>(Unstructured<'a>);

impl Input<'_> {
    fn byte(&mut self) -> Result<u8> {
        self.0.arbitrary()
    }

    /// Mostly small, so that entries compete, but any number can come up.
    fn amount(&mut self) -> Result<u64> {
        Ok(match self.byte()? {
            255 => self.0.arbitrary()?,
            254 => u64::MAX - u64::from(self.byte()?),
            small => small.into(),
        })
    }

    fn ticks(&mut self) -> Result<u32> {
        Ok(self.amount()? as u32 % (1 << 24))
    }

    fn lifetime(&mut self) -> Result<Option<u32>> {
        self.0.arbitrary::<bool>()?.then(|| self.ticks()).transpose()
    }

    fn shape(&mut self) -> Result<Shape> {
        Ok(Shape { weight: self.amount()?, lifetime: self.lifetime()? })
    }

    fn config(&mut self) -> Result<Config> {
        use Policy::*;
        let config = Config {
            capacity: self.amount()?,
            shards: 1 << (self.byte()? % 6),
            policy: *self.0.choose(&[Arc, LoopResistantArc, Lru, Lfu, Random])?,
            promote_after: self.ticks()?,
            exact_order: self.0.arbitrary()?,
            weighted: self.0.arbitrary()?,
            time_to_live: self.lifetime()?,
            time_to_idle: self.lifetime()?,
        };
        Ok(if self.0.arbitrary()? { config.exact() } else { config })
    }

    fn next_operation(&mut self) -> Option<Operation> {
        if self.0.is_empty() { None } else { self.operation().ok() }
    }

    fn operation(&mut self) -> Result<Operation> {
        use Operation::*;
        let (kind, byte) = (self.byte()?, self.byte()?);
        let key = Key::from(byte);
        Ok(match kind % 39 {
            0 => Peek(key),
            1 => InsertWithTtl(key, self.shape()?, self.ticks()?),
            2 => InsertIfAbsent(key, self.shape()?),
            3 => ComputePut(key, self.shape()?),
            4 => ComputeRemove(key),
            5 => ComputeKeep(key),
            6 => Remove(key),
            7 => Invalidate(key),
            8 => RemoveIf(key, self.0.arbitrary()?),
            9 => Retain(byte),
            10 => Clear,
            11 => SetCapacity(self.amount()?),
            12 => Advance(self.ticks()?),
            13 => RunPendingTasks,
            14 => Inspect,
            15..20 => Get(key),
            20..26 => GetOrInsert(key, self.shape()?),
            26 => ComputePutFor(key, self.shape()?, self.ticks()?),
            27 => ComputeUpdate(key, self.shape()?),
            28 => SetTtl(key, self.ticks()?),
            29 => Pin(key),
            30 => InsertPinned(key, self.shape()?),
            31..33 => Unpin(byte),
            _ => Insert(key, self.shape()?),
        })
    }
}
