//! Values that are kept as bytes.

use std::sync::Arc;

use sharded_arc::{Codec, InsertOutcome, ManualClock, ShardedArc};

use crate::backend::SECOND;
use crate::polling::{finish, slowly, start};

/// Writes a number in decimal, unless it is negative.
pub struct Digits;

impl Codec<i64> for Digits {
    type Error = String;

    fn encode(&self, &number: &i64) -> Result<Vec<u8>, String> {
        if number < 0 { Err("negative".into()) } else { Ok(number.to_string().into_bytes()) }
    }

    fn decode(&self, bytes: &[u8]) -> Result<i64, String> {
        String::from_utf8_lossy(bytes).parse().map_err(|_| "garbled".into())
    }
}

#[test]
fn values_weigh_their_encoded_size() {
    let cache = ShardedArc::builder(5).build_encoded(Digits);
    assert_eq!(cache.insert('a', &123), Ok(InsertOutcome::Added));
    assert_eq!(cache.insert('b', &45), Ok(InsertOutcome::Added));
    assert_eq!(cache.insert('c', &123_456), Ok(InsertOutcome::Refused));
    assert_eq!((cache.get(&'a'), cache.get(&'c')), (Ok(Some(123)), Ok(None)));
    assert_eq!(cache.cache().weight(), 5);
    cache.insert('d', &6).unwrap();
    assert_eq!((cache.get(&'b'), cache.cache().weight()), (Ok(None), 4));
}

#[test]
fn a_weigher_that_was_given_is_kept() {
    let builder = ShardedArc::builder(100).weigher(|_, bytes: &Arc<[u8]>| 10 + bytes.len() as u64);
    let cache = builder.build_encoded(Digits);
    cache.insert(1, &123).unwrap();
    assert_eq!(cache.cache().weight(), 13);
}

#[test]
fn a_value_can_have_a_lifetime() {
    let clock = ManualClock::new();
    let cache = ShardedArc::builder(100).clock(clock.clone()).build_encoded(Digits);
    cache.insert_with_ttl(1, &7, SECOND).unwrap();
    assert_eq!(cache.get(&1), Ok(Some(7)));
    clock.advance(SECOND);
    assert_eq!(cache.get(&1), Ok(None));
}

#[test]
fn an_encoding_error_is_returned_and_changes_nothing() {
    let cache = ShardedArc::builder(100).build_encoded(Digits);
    cache.insert(1, &7).unwrap();
    assert_eq!(cache.insert(1, &-1), Err("negative".into()));
    assert_eq!(cache.insert_with_ttl(1, &-1, SECOND), Err("negative".into()));
    assert_eq!(cache.try_get_or_insert_with(&2, || Ok(-1)), Err("negative".to_owned()));
    assert_eq!((cache.get(&1), cache.cache().len()), (Ok(Some(7)), 1));
}

#[test]
fn a_decoding_error_is_returned_until_the_bytes_are_removed() {
    let cache = ShardedArc::builder(100).build_encoded(Digits);
    cache.cache().insert(1, Arc::from(*b"?"));
    let load = || cache.try_get_or_insert_with(&1, || Ok::<_, String>(7));
    assert_eq!((cache.get(&1), load()), (Err("garbled".into()), Err("garbled".into())));
    cache.cache().invalidate(&1);
    assert_eq!(load(), Ok(7));
}

#[test]
fn a_load_is_shared_and_passed_on_when_it_fails() {
    let cache = ShardedArc::builder(100).build_encoded(Digits);
    let ask = |answer| cache.try_get_or_insert_async(&1, slowly(answer));
    let (failing, next) = (start(ask(Err("down".to_owned()))), start(ask(Ok(7))));
    assert_eq!(finish(failing), Err("down".into()));
    let (leader, waiter) = (start(next), start(ask(Ok(8))));
    assert_eq!((finish(leader), finish(waiter)), (Ok(7), Ok(7)));
}
