//! A race that is too narrow to leave to chance: a value expires while it is being overwritten.

use std::hash::{Hash, Hasher};
use std::thread;
use std::time::Duration;

use sharded_arc::{ManualClock, Op, ShardedArc};

use crate::common::{ConstantHash, Gate};

/// Comparing it with a different key waits at its gate, if it has one.
#[derive(Clone)]
struct Key(char, Option<Gate>);

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        if self.0 != other.0 {
            self.1.iter().chain(&other.1).for_each(Gate::pass);
        }
        self.0 == other.0
    }
}

impl Eq for Key {}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

#[test]
fn compute_does_not_build_on_a_value_that_was_seen_to_expire() {
    let (clock, second) = (ManualClock::new(), Duration::from_secs(1));
    let cache = ShardedArc::builder(10).hasher(ConstantHash).clock(clock.clone()).build();
    cache.insert_with_ttl(Key('a', None), 100, second);

    let (loader, writer) = (Gate::new(), Gate::new());
    thread::scope(|scope| {
        scope.spawn(|| {
            cache.get_or_insert_with(&Key('b', None), || {
                loader.pass();
                0
            })
        });
        loader.wait_for_arrivals(1);
        // Having found its value live, the write stalls as it looks through the loads under way.
        scope.spawn(|| {
            cache.compute(Key('a', Some(writer.clone())), |count| Op::Put(count.unwrap_or(&0) + 1))
        });
        writer.wait_for_arrivals(1);

        clock.advance(second);
        let seen = cache.get(&Key('a', None));
        writer.open();
        loader.open();
        assert_eq!(seen, None);
    });
    assert_eq!(cache.get(&Key('a', None)), Some(1));
}
