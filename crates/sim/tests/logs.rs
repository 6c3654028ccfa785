//! Logs in real layouts. Each file in `logs/` holds the same 300 requests over 20 keys.

mod common;

use std::process::Command;

use common::{arc_sim, column};

const LOGS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/logs");

fn replay(args: &str) -> Command {
    let mut command =
        arc_sim(&format!("{args} --exact --policy lru --capacity 100 --ignore-sizes"));
    command.current_dir(LOGS);
    command
}

fn stderr(args: &str) -> String {
    String::from_utf8(replay(args).output().unwrap().stderr).unwrap()
}

#[track_caller]
fn assert_counts(args: &str, requests: u64, note: &str) {
    assert_eq!(column(&mut replay(args), "requests"), [requests], "{args}");
    assert_eq!(column(&mut replay(args), "hits"), [requests - 20], "{args}");
    assert!(stderr(args).contains(note), "{args}: {}", stderr(args));
}

#[test]
fn logs_are_read_with_no_flag_and_say_how() {
    assert_counts("nginx.log", 300, "read as access-log: the key is the URL");
    assert_counts("common.log", 300, "read as access-log");
    assert_counts("iis.log", 300, "keys come from column \"cs-uri-stem\"");
    assert_counts("log.jsonl", 300, "keys come from column \"key\"");
    assert_counts("oracle.bin", 300, "read as oracle-general");
    assert_counts("oracle.bin --format oracle-general", 300, "read as oracle-general");
}

#[test]
fn proxies_logs_are_read_with_their_sizes() {
    for file in ["alb.log", "envoy.log", "traefik.jsonl"] {
        assert_counts(file, 300, "read as");
        assert!(!stderr(file).contains("--count-column"), "{}", stderr(file));
        let mut sized = arc_sim(&format!("{file} --policy lru --capacity 1MB"));
        // The sum of the eighth words of `envoy.log`.
        assert_eq!(column(sized.current_dir(LOGS), "bytes"), [405_413], "{file}");
    }
}

#[test]
fn redis_writes_are_left_out_and_counted() {
    assert_counts("monitor-mixed.txt", 240, "not reads: 60");
}

#[test]
fn metas_rows_count_as_often_as_they_say() {
    assert_counts("meta-kv.csv", 571, "\"op_count\"");
}

#[test]
fn a_doubtful_file_is_refused_with_advice_that_works() {
    for (file, advice, flags) in [
        ("twitter.csv", "--key-column 2 --size-column 4", "--key-column 2 --reads-only"),
        ("msr.csv", "--key-column 5 --size-column 6", "--key-column 5 --reads-only"),
        ("lrb-4col-zero.tr", "--key-column 2 --size-column 3", "--key-column 2"),
        ("spaced-header4.txt", "\"tenant\", \"id\"", "--key-column id"),
        ("type-col.csv", "3 (\"sku-0\")", "--key-column 3 --delimiter ,"),
    ] {
        let message = stderr(file);
        assert!(message.starts_with("error") && message.contains(advice), "{message}");
        assert!(!message.contains("--format"), "{message}");
        assert_counts(&format!("{file} {flags}"), 300, "keys come from column");
    }
}

#[test]
fn keys_with_a_bar_in_them_lose_no_line() {
    assert!(stderr("keys-pipe-item.txt").contains("pass --format keys"));
    assert_eq!(column(&mut replay("keys-pipe-item.txt --format keys"), "hits"), [280]);
}

#[test]
fn unknown_binary_records_are_refused_by_their_width() {
    let message = stderr("glcache.bin");
    assert!(message.starts_with("error") && message.contains("12-byte records"), "{message}");
    assert!(!message.contains("--format"), "{message}");
}
