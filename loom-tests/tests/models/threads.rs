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

#[test]
fn a_thread_that_takes_over_a_record_as_it_is_pruned_is_not_missed_by_a_scan() {
    let seen = outcomes(|| {
        // With this thread's, there are enough records for a scan to prune them.
        let cache = holding(&[(1, 10), (2, 20)]);
        assert_eq!(cache.look(1), Some(10));
        let ended = spawn_warm(&cache, |_| ());
        let writer = spawn_warm(&cache, |c| assert!(c.invalidate(&1) && c.invalidate(&2)));
        let heir = spawn(&cache, |c| c.look(2));
        run_alone(ended.thread());
        go(&[writer.thread(), heir.thread()]);
        ended.join().and(writer.join()).and(heir.join()).unwrap()
    });
    assert_eq!(seen, [None, Some(20)]);
}

#[test]
#[ignore = "slow"]
fn a_scan_that_skips_a_pruned_record_comes_after_the_reads_of_its_thread() {
    // The shards differ, so that no lock orders the one who prunes before the one who frees.
    let ([other], [key]) = (in_shard(0), in_shard(1));
    model(move || {
        let cache = filled(builder(8).shards(2), &[(other, 20), (key, 10)]);
        let ended = spawn_warm(&cache, move |c| c.look(key));
        let removers = [other, key].map(|key| spawn_warm(&cache, move |c| c.invalidate(&key)));
        run_alone(ended.thread());
        go(&removers.each_ref().map(|remover| remover.thread()));
        assert_eq!(removers.map(|remover| remover.join().unwrap()), [true, true]);
        assert_eq!(ended.join().unwrap(), Some(10));
        cache.run_pending_tasks();
        assert_eq!(alive(), []);
    });
}
