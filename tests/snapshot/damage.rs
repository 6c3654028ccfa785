//! Snapshots that cannot be restored, and readers and writers that fail.

use std::io::{self, BufWriter, ErrorKind, Read};

use sharded_arc::ShardedArc;
use sharded_arc::SnapshotError::{self, *};

use crate::common::Rng;
use crate::fixture::{FIXTURE, Value};
use crate::format::{self, ENTRIES};
use crate::{HEAP, numbers, snapshot_of};

/// Why the fixture's kind of cache refuses `reader`, having checked that it is unchanged.
fn refusal(reader: impl Read) -> SnapshotError {
    let cache = ShardedArc::<String, Value>::new(8);
    cache.insert("page".to_owned(), Value::Empty);
    let state = || (Vec::from_iter(cache.iter()), cache.stats(), cache.shard_states());
    let before = state();
    let error = cache.restore(reader).unwrap_err();
    assert_eq!(state(), before);
    error
}

#[test]
fn a_cut_at_any_byte_is_truncation() {
    for len in 0..FIXTURE.len() {
        assert!(matches!(refusal(&FIXTURE[..len]), Truncated), "cut at {len}");
    }
}

#[test]
fn a_flip_of_any_bit_is_corruption_or_else_spoils_the_magic_number() {
    for bit in 0..FIXTURE.len() * 8 {
        let mut bytes = FIXTURE.to_vec();
        bytes[bit / 8] ^= 1 << (bit % 8);
        let error = refusal(&bytes[..]);
        assert!(matches!((bit / 8, &error), (..8, NotASnapshot) | (8.., Corrupt)), "{bit} {error}");
    }
}

#[test]
fn other_files_are_not_snapshots() {
    assert!(matches!(refusal(&b"{}"[..]), NotASnapshot));
    assert!(matches!(refusal(io::repeat(0)), NotASnapshot));
}

#[test]
fn a_newer_version_is_named() {
    let error = refusal(&format::checksummed([format::header(2)])[..]);
    assert!(matches!(error, NewerVersion { found: 2, supported: 1, .. }));
    assert!(error.to_string().contains("version 2"));
}

#[test]
fn blocks_that_are_lost_repeated_or_swapped_are_corruption() {
    let mut rest = &FIXTURE[16..];
    let blocks = format::split(FIXTURE).into_iter().map(|(_, payload)| {
        let block;
        (block, rest) = rest.split_at(13 + payload.len() + 4);
        block
    });
    let blocks: Vec<_> = blocks.collect();
    for order in [&[1, 2][..], &[0, 2], &[0, 0, 1, 2], &[1, 0, 2]] {
        let mut bytes = FIXTURE[..16].to_vec();
        bytes.extend(order.iter().flat_map(|&index| blocks[index]));
        assert!(matches!(refusal(&bytes[..]), Corrupt), "{order:?}");
    }
}

#[test]
fn nonsense_under_good_checksums_is_corruption() {
    let share =
        |share: f64| format::edit_summary(FIXTURE, format::TARGET_SHARE, |_| share.to_bits());
    for bytes in [
        format::checksummed([format::header(0)]),
        format::join(vec![(3, Vec::new())]),
        format::join(vec![(ENTRIES, vec![0, 2])]),
        format::join(vec![(format::SUMMARY, vec![0; 33])]),
        format::edit_summary(FIXTURE, format::COUNT, |_| u64::MAX),
        share(f64::NAN),
        share(-1.0),
        share(1.5),
    ] {
        assert!(matches!(refusal(&bytes[..]), Corrupt), "{bytes:?}");
    }
}

#[test]
fn huge_lengths_allocate_nothing() {
    // An attempt to reserve any of these would abort the process.
    for len in [1 << 50, u64::MAX] {
        let bytes = format::checksummed([format::header(1), format::block_head(ENTRIES, len)]);
        assert!(matches!(refusal(&bytes[..]), Truncated));
    }
}

#[test]
fn a_block_that_claims_a_gigabyte_is_given_only_what_has_arrived() {
    /// Ends the input, and notes the heap in use at that point.
    struct Probe<'a>(&'a mut isize);
    impl Read for Probe<'_> {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            *self.0 = HEAP.thread_use().bytes;
            Ok(0)
        }
    }
    let bytes = format::checksummed([format::header(1), format::block_head(ENTRIES, 1 << 30)]);
    let (cache, mut at_end) = (numbers(1), isize::MAX);
    let before = HEAP.thread_use().bytes;
    assert!(matches!(cache.restore((&bytes[..]).chain(Probe(&mut at_end))), Err(Truncated)));
    assert!(at_end < before + (64 << 10));
}

#[test]
fn random_changes_under_good_checksums_restore_or_change_nothing() {
    let (mut rng, mut outcomes) = (Rng::new(1), [0, 0]);
    for _ in 0..5_000 {
        let mut blocks = format::split(FIXTURE);
        for _ in 0..=rng.below(3) {
            let payload = &mut blocks[rng.below(3) as usize].1;
            let (at, limit) = (rng.below(payload.len() as u64), [16, 256][rng.below(2) as usize]);
            payload[at as usize] = rng.below(limit) as u8;
        }
        let cache = ShardedArc::<String, Value>::new(3);
        let result = cache.restore(&format::join(blocks)[..]);
        outcomes[usize::from(result.is_ok())] += 1;
        assert_eq!(cache.len(), result.map_or(0, |report| report.restored));
    }
    assert!(outcomes.iter().all(|&count| count > 100), "{outcomes:?}");
}

#[test]
fn a_readers_error_is_passed_on() {
    struct Broken;
    impl Read for Broken {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(ErrorKind::ConnectionReset.into())
        }
    }
    for len in 0..FIXTURE.len() {
        let error = refusal(FIXTURE[..len].chain(Broken));
        assert!(matches!(error, Io(error) if error.kind() == ErrorKind::ConnectionReset));
    }
}

#[test]
fn a_writer_that_fills_up_gives_an_error_and_a_truncated_snapshot() {
    let cache = numbers(20_000);
    let size = snapshot_of(&cache).len();
    for room in [0, 10, size / 2, size - 1] {
        let mut disk = vec![0; room];
        // Buffered, so that the last failure shows only when it is flushed.
        let error = cache.save(BufWriter::new(&mut disk[..])).unwrap_err();
        assert!(matches!(error, Io(error) if error.kind() == ErrorKind::WriteZero));
        assert!(matches!(numbers(0).restore(&disk[..]), Err(Truncated)));
    }
}

#[test]
fn the_wrong_types_are_undecodable_even_if_only_the_last_entry_is() {
    assert!(matches!(refusal(&snapshot_of(&numbers(3))[..]), Undecodable(_)));

    let mut blocks = format::split(FIXTURE);
    // An untimed entry whose key and value are both `true`.
    blocks[1].1.extend([0, 0, 0x04, 0x04]);
    let bytes = format::edit_summary(&format::join(blocks), format::COUNT, |count| count + 1);
    assert!(matches!(refusal(&bytes[..]), Undecodable(why) if why.contains("expected a string")));
}
