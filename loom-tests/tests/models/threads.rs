//! Threads come and go, and each has a record to itself meanwhile.

use crate::support::*;

#[test]
fn a_first_read_is_not_missed_by_a_scan() {
    let seen = outcomes(|| {
        let cache = holding(&[(1, 10)]);
        let writer = spawn_warm(&cache, |c| c.invalidate(&1));
        let reader = spawn(&cache, |c| c.hit(1));
        go(&[writer.thread(), reader.thread()]);
        assert!(writer.join().unwrap());
        reader.join().unwrap()
    });
    assert_eq!(seen, [None, Some(10)]);
}

#[test]
fn stats_find_a_new_record_whole_or_not_at_all() {
    let seen = outcomes(|| {
        let cache = holding(&[]);
        let watcher = spawn(&cache, |c| c.stats().misses);
        let reader = spawn(&cache, |c| c.hit(1));
        go(&[watcher.thread(), reader.thread()]);
        assert_eq!(reader.join().unwrap(), None);
        watcher.join().unwrap()
    });
    assert_eq!(seen, [0, 1]);
}

#[test]
fn a_record_passes_to_the_next_thread_with_its_counts_and_its_hits() {
    // One thread may end before the other begins, and then only the record's handover orders them.
    model(|| {
        let cache = holding(&[(1, 10), (2, 20)]);
        let readers = [1, 2].map(|key| spawn(&cache, move |c| c.hit(key)));
        go(&readers.each_ref().map(|reader| reader.thread()));
        assert_eq!(readers.map(|reader| reader.join().unwrap()), [Some(10), Some(20)]);
        assert_eq!((cache.stats().hits, cache.shard_states()[0].t2), (2, 2));
    });
}

#[test]
fn two_threads_that_extend_the_tree_of_records_at_once_both_end_up_in_it() {
    model(|| {
        // This thread and the idle one fill the tree's root.
        let cache = holding(&[(1, 10)]);
        let idle = spawn_warm(&cache, |_| ());
        let readers = [2, 3].map(|key| spawn(&cache, move |c| c.hit(key)));
        go(&readers.each_ref().map(|reader| reader.thread()));
        assert_eq!(readers.map(|reader| reader.join().unwrap()), [None, None]);
        assert_eq!(cache.stats().misses, 2);
        idle.thread().unpark();
        idle.join().unwrap();
    });
}
