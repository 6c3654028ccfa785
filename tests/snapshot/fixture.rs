//! `version-1.snapshot` must open in every release. Never regenerate it.

use std::ffi::CString;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use sharded_arc::{ManualClock, ShardedArc};

use crate::{format, snapshot_of};

pub const FIXTURE: &[u8] = include_bytes!("version-1.snapshot");
const YEAR: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// Between them, the fixture's values have every tag.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Value {
    Empty,
    Numbers(u8, u32, i128, f32, f64),
    Options(Vec<Option<Option<bool>>>),
    Page { title: String, body: Vec<u8>, raw: CString, nothing: () },
}

/// The entries that have no lifetime, hottest first.
fn untimed() -> [(String, Value); 3] {
    let (title, raw) = ("héllo".to_owned(), c"hi".to_owned());
    [
        ("numbers", Value::Numbers(200, 300, i128::MIN, 1.5, -0.25)),
        ("options", Value::Options(vec![None, Some(None), Some(Some(false)), Some(Some(true))])),
        ("page", Value::Page { title, body: vec![0, 128, 255], raw, nothing: () }),
    ]
    .map(|(key, value)| (key.to_owned(), value))
}

#[test]
fn version_1_opens() {
    let cache = ShardedArc::<String, Value>::builder(8).shards(1).build();
    let report = cache.restore(FIXTURE).unwrap();

    assert_eq!((report.restored, report.expired), (4, 1));
    assert_eq!(cache.hottest(8), ["numbers", "options", "page", "lasting"]);
    let state = cache.shard_states()[0];
    assert_eq!((state.t1, state.t2, state.target), (2, 2, 2.0));
    for (key, value) in untimed() {
        assert_eq!((cache.peek(&key), cache.remaining_ttl(&key)), (Some(value), None));
    }
    // It had 400 years left at the start of 2025.
    assert!((300 * YEAR..400 * YEAR).contains(&cache.remaining_ttl("lasting").unwrap()));
}

#[test]
fn entries_are_still_written_as_in_version_1() {
    let cache = ShardedArc::builder(8).shards(1).clock(ManualClock::new()).build();
    cache.insert_with_ttl("expired".to_owned(), Value::Empty, Duration::from_secs(1));
    cache.insert_with_ttl("lasting".to_owned(), Value::Empty, 400 * YEAR);
    for (key, value) in untimed().into_iter().rev() {
        cache.insert(key, value);
    }
    cache.get("options");
    cache.get("numbers");

    let (written, fixture) = (format::split(&snapshot_of(&cache)), format::split(FIXTURE));
    assert_eq!(written[0].1, [&fixture[0].1[..], &fixture[1].1].concat());
}
