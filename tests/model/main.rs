//! Seeded property tests of the cache against plain models.
//!
//! `PROPTEST_CASES` and `PROPTEST_RNG_SEED` make for a longer or a different run.

mod checker;
#[path = "../common/mod.rs"]
mod common;

use std::hash::BuildHasher;

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{RngSeed, TestRunner};
use proptest::{collection, option};
use sharded_arc::Policy;

use self::checker::{Config, Key, Operation, Shape, check};
use self::common::{ConstantHash, IdentityHash, POLICIES, SeededHash};

/// What a family of cases draws on.
#[derive(Clone, Copy)]
struct Family {
    exact: bool,
    /// The most entries of ordinary weight that fit.
    entries: u64,
    /// The ordinary weights go up to this. With one, there is no weigher.
    weight: u64,
    timed: bool,
    resized: bool,
    pinned: bool,
}

const PAPER: Family =
    Family { exact: true, entries: 12, weight: 1, timed: false, resized: false, pinned: false };
const ANY: Family =
    Family { exact: false, entries: 70, weight: 1, timed: true, resized: true, pinned: false };

impl Family {
    fn capacity(self) -> impl Strategy<Value = u64> {
        let most = self.entries.saturating_mul(self.weight.div_ceil(2));
        prop_oneof![9 => 0..=most, 1 => Just(most)]
    }

    fn ticks(self) -> impl Strategy<Value = u32> {
        prop_oneof![8 => 0..60_u32, 1 => 0..100_000_u32]
    }

    fn lifetime(self) -> impl Strategy<Value = Option<u32>> {
        option::weighted(0.3, self.ticks()).prop_map(move |ticks| ticks.filter(|_| self.timed))
    }

    fn config(self) -> impl Strategy<Value = Config> {
        let order = (select(&[1, 2, 4, 64][..]), select(&POLICIES[..]), 0..4_u32, any::<bool>());
        (self.capacity(), order, self.lifetime(), self.lifetime()).prop_map(
            move |(capacity, order, time_to_live, time_to_idle)| {
                let (shards, policy, promote_after, exact_order): (_, Policy, _, _) = order;
                let config = Config {
                    capacity,
                    shards,
                    policy,
                    promote_after,
                    exact_order,
                    weighted: self.weight > 1,
                    time_to_live,
                    time_to_idle,
                };
                // Ghosts are hashes, so the exact model is only for families whose hashes differ.
                let exact_order = exact_order && !config.is_exact();
                if self.exact { config.exact() } else { Config { exact_order, ..config } }
            },
        )
    }

    fn operation(self) -> impl Strategy<Value = Operation> {
        use Operation::*;
        let key = || prop_oneof![0..self.entries as Key / 2, 0..self.entries as Key * 3];
        let shape = || {
            let weight = prop_oneof![30 => 0..=self.weight, 1 => self.capacity()];
            (weight, self.lifetime()).prop_map(|(weight, lifetime)| Shape { weight, lifetime })
        };
        let write = |make: fn(Key, Shape) -> Operation| {
            (key(), shape()).prop_map(move |(key, shape)| make(key, shape))
        };
        let only_if = |wanted: bool| move |operation| if wanted { operation } else { Inspect };
        let with_ttl = (key(), shape(), self.ticks())
            .prop_map(|(key, shape, ticks)| InsertWithTtl(key, shape, ticks));
        let put_for = (key(), shape(), self.ticks())
            .prop_map(|(key, shape, ticks)| ComputePutFor(key, shape, ticks));
        let set_ttl = (key(), self.ticks()).prop_map(|(key, ticks)| SetTtl(key, ticks));
        let pin = prop_oneof![key().prop_map(Pin), write(InsertPinned)];
        let advance = prop_oneof![20 => 0..8_u32, 1 => self.ticks()].prop_map(Advance);
        prop_oneof![
            120 => key().prop_map(Get),
            20 => key().prop_map(Peek),
            150 => write(Insert),
            150 => write(GetOrInsert),
            15 => write(InsertIfAbsent),
            15 => write(ComputePut),
            15 => write(ComputeUpdate),
            20 => with_ttl.prop_map(only_if(self.timed)),
            10 => put_for.prop_map(only_if(self.timed)),
            15 => set_ttl.prop_map(only_if(self.timed)),
            5 => key().prop_map(ComputeRemove),
            5 => key().prop_map(ComputeKeep),
            10 => key().prop_map(Remove),
            10 => key().prop_map(Invalidate),
            10 => (key(), any::<bool>()).prop_map(|(key, verdict)| RemoveIf(key, verdict)),
            40 => pin.prop_map(move |pin| if self.pinned { pin } else { Unpin(0) }),
            25 => any::<u8>().prop_map(Unpin),
            2 => (0..8_u8).prop_map(Retain),
            1 => Just(Clear),
            5 => self.capacity().prop_map(SetCapacity).prop_map(only_if(self.resized)),
            30 => advance,
            4 => Just(RunPendingTasks),
            15 => Just(Inspect),
        ]
    }

    fn check_with<S: BuildHasher>(self, hasher: impl Fn(u64) -> S) {
        let mut settings =
            ProptestConfig { failure_persistence: None, ..ProptestConfig::default() };
        if settings.rng_seed == RngSeed::Random {
            settings.rng_seed = RngSeed::Fixed(2003);
        }
        let cases = (self.config(), any::<u64>(), collection::vec(self.operation(), 0..600));
        let result = TestRunner::new(settings).run(&cases, |(config, seed, operations)| {
            check(&config, hasher(seed), &operations);
            Ok(())
        });
        result.unwrap_or_else(|failure| panic!("{failure}"));
    }

    fn check(self) {
        self.check_with(SeededHash);
    }
}

#[test]
fn one_exact_shard_follows_the_paper_through_removals_and_clears() {
    PAPER.check();
    Family { entries: 70, ..PAPER }.check();
}

#[test]
fn one_exact_shard_follows_the_paper_through_time_and_resizing() {
    Family { timed: true, resized: true, ..PAPER }.check();
}

#[test]
fn one_exact_shard_adapts_in_weight() {
    Family { weight: 20, ..PAPER }.check();
    Family { entries: 40, weight: 20, timed: true, resized: true, ..PAPER }.check();
}

#[test]
fn any_policy_and_sharding_accounts_for_every_entry() {
    ANY.check();
}

#[test]
fn any_policy_and_sharding_accounts_for_every_weight() {
    Family { entries: 30, weight: 50, ..ANY }.check();
}

#[test]
fn pinned_entries_stay_and_are_accounted_for() {
    Family { entries: 12, pinned: true, ..ANY }.check();
    Family { entries: 30, weight: 50, pinned: true, ..ANY }.check();
}

#[test]
fn weights_near_the_limit_never_overflow() {
    let huge = Family { entries: 12, weight: u64::MAX / 4, ..ANY };
    huge.check();
    Family { exact: true, ..huge }.check();
}

#[test]
fn poor_hashes_change_no_answer() {
    let family = Family { entries: 30, weight: 4, ..ANY };
    family.check_with(|_| ConstantHash);
    family.check_with(|_| IdentityHash::new());
}
