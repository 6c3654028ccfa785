//! The command as its users meet it, on traces small enough to count by hand.

mod common;

use std::fs;
use std::io::{self, Write};
use std::process::Command;

use common::{arc_sim, column, stdout};
use tempfile::TempDir;

/// Keys 1 and 2 are each used twice, then a scan goes by, then they are used again.
const SCANNED: &str = "1\n1\n2\n2\n10\n11\n12\n13\n1\n2\n";
const SIZED: &str = "1 a 60\n2 b 30\n3 a 60\n4 huge 500\n5 b 30\n6 c 60\n7 a 60\n";

/// Reads `trace` from a pipe, which must have room for all of it.
fn piped(trace: &str, args: &str) -> Command {
    let (reader, mut writer) = io::pipe().unwrap();
    writer.write_all(trace.as_bytes()).unwrap();
    let mut command = arc_sim(args);
    command.arg("-").stdin(reader);
    command
}

/// A scratch folder to run in, holding one trace.
struct Folder(TempDir);

impl Folder {
    fn holding(name: &str, trace: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join(name), trace).unwrap();
        Self(folder)
    }

    fn arc_sim(&self, args: &str) -> Command {
        let mut command = arc_sim(args);
        command.current_dir(&self.0);
        command
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    /// Every piece of text in a picture, which must be well-formed XML.
    fn labels(&self, name: &str) -> Vec<String> {
        let svg = self.read(name);
        let document = roxmltree::Document::parse(&svg).unwrap();
        let texts = document.descendants().filter(|node| node.has_tag_name("text"));
        texts.map(|node| node.text().unwrap_or_default().trim().to_owned()).collect()
    }
}

#[track_caller]
fn assert_fails(mut command: Command, expected: &str) {
    let output = command.output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(matches!(output.status.code(), Some(1 | 2)), "{message}");
    assert!(message.contains(expected), "{message}");
    assert!(output.stdout.is_empty());
}

#[test]
fn the_table_compares_arc_lru_and_the_optimum() {
    assert_eq!(
        stdout(&mut piped(SCANNED, "--exact --capacity 3")),
        "standard input: keys format, capacity in entries, exact order

policy  capacity  requests  hits  hit ratio
arc            3        10     4     40.00%
lru            3        10     2     20.00%
opt            3        10     4     40.00%
"
    );
}

#[test]
fn a_warm_up_fills_the_caches_and_is_not_counted() {
    for length in ["4", "40%", "49.9%"] {
        assert_eq!(
            stdout(&mut piped(SCANNED, &format!("--exact --capacity 3 --warm-up {length}"))),
            "standard input: keys format, capacity in entries, exact order, after a warm-up of 4 requests

policy  capacity  requests  hits  hit ratio
arc            3         6     2     33.33%
lru            3         6     0      0.00%
opt            3         6     2     33.33%
"
        );
    }
    assert_eq!(column(&mut piped(SIZED, "-c 100 -p lru -w 3"), "bytes"), [650]);
    assert_eq!(column(&mut piped(SIZED, "-c 100 -p lru -w 3"), "hit_bytes"), [30]);
    assert_eq!(column(&mut piped(SCANNED, "-p lru -w 50%"), "requests"), [5; 3]);
}

#[test]
fn a_warm_up_may_end_in_a_later_batch() {
    let folder = Folder::holding("t", &"0 1000 0 0\n".repeat(300));
    assert_eq!(column(&mut folder.arc_sim("t -c 1k -p lru -w 90%"), "hits"), [30_000]);
}

#[test]
fn sizes_make_capacity_count_bytes() {
    assert_eq!(
        stdout(&mut piped(SIZED, "--exact --capacity 100B --policy lru --output csv")),
        "policy,capacity,requests,hits,hit_ratio,bytes,hit_bytes,byte_hit_ratio
lru,100,7,2,0.2857142857142857,800,90,0.1125
"
    );
    assert_eq!(column(&mut piped(SIZED, "-c 100 -p lru --ignore-sizes"), "hits"), [3]);
}

#[test]
fn chosen_columns_are_read() {
    let table = "Who;What;Length\nx;/a;7\ny;/a;7\n";
    let args = "-c 10 -p arc --key-column what --size-column 3";
    assert_eq!(column(&mut piped(table, args), "hit_bytes"), [7]);
}

#[test]
fn sizes_are_chosen_alike_for_a_file_and_a_pipe() {
    let trace = "0 600 0 0\n0 600 0 1\n";
    let folder = Folder::holding("t", trace);
    for mut command in [folder.arc_sim("t -p opt"), piped(trace, "-p opt")] {
        assert_eq!(column(&mut command, "capacity"), [5, 10, 20, 50, 100, 200, 500]);
    }
    assert_eq!(column(&mut piped(trace, "-p opt"), "requests"), [1_200; 7]);
}

#[test]
fn repeated_sizes_and_policies_run_once() {
    assert_eq!(column(&mut piped(SCANNED, "-c 1k,3,1000 -p opt,opt"), "capacity"), [3, 1_000]);
}

#[test]
fn the_demonstration_shows_arc_resisting_scans_and_is_repeatable() {
    let hits = column(&mut arc_sim("--capacity 10k"), "hits");
    let [arc, lru, opt] = hits[..] else { panic!("{hits:?}") };
    assert!(lru < arc && arc < opt, "{hits:?}");
    assert_eq!(column(&mut arc_sim("--capacity 10k"), "hits"), hits);
}

#[test]
fn each_policy_name_selects_its_policy() {
    let looping = "0 120 0 0\n".repeat(50);
    let args = "--exact -c 100 -p arc,lru,loop-resistant-arc,random";
    let hits = column(&mut piped(&looping, args), "hits");
    assert!(hits[..2] == [0, 0] && hits[2] > 0 && hits[3] > 0, "{hits:?}");
    let favourite = "1\n1\n1\n2\n3\n1\n";
    assert_eq!(column(&mut piped(favourite, "--exact -c 2 -p lru,lfu"), "hits"), [2, 3]);
}

#[test]
fn a_higher_promotion_threshold_leaves_twice_used_keys_to_the_scan() {
    assert_eq!(column(&mut piped(SCANNED, "--exact -c 3 -p arc --promote-after 2"), "hits"), [2]);
}

#[test]
fn threads_share_one_cache_and_serve_each_request_once() {
    // More than a batch of requests, on ten keys that each thread can miss at most once.
    let trace = "0 10 0 0\n".repeat(30_000);
    let folder = Folder::holding("t", &trace);
    let hits = column(&mut folder.arc_sim("t -c 100 -p arc --threads 4"), "hits");
    assert!((299_960..=299_990).contains(&hits[0]), "{hits:?}");
}

#[test]
fn the_largest_capacity_is_fine() {
    let args = format!("-c {} -p arc,loop-resistant-arc,lru,lfu,random,opt", u64::MAX);
    assert_eq!(column(&mut piped(SCANNED, &args), "hits"), [4; 6]);
}

#[test]
fn peers_come_with_their_feature() {
    let mut command = piped(SIZED, "-c 1M -p moka,quick_cache");
    if cfg!(feature = "peers") {
        assert_eq!(column(&mut command, "hit_bytes"), [150, 150]);
    } else {
        assert_fails(command, "--features peers");
    }
}

#[test]
fn what_was_inferred_goes_to_standard_error_and_no_progress_bar_does() {
    let output = piped("URL\n/a\n/a\n", "--output csv").output().unwrap();
    assert_eq!(
        String::from_utf8_lossy(&output.stderr),
        "note: line 1 is taken for a header, not a request: \"URL\"\n"
    );
}

#[test]
fn bad_input_fails_with_its_place_and_no_results() {
    let folder = Folder::holding("t.lis", "1 1 0 0\n2 1 0 0\n3 1 0\n");
    assert_fails(folder.arc_sim("t.lis"), "t.lis: line 3: ");
    assert_fails(folder.arc_sim("t.lis -c 5"), "t.lis: line 3: ");
    assert_fails(folder.arc_sim("absent"), "absent: ");
    assert_fails(piped("", ""), "standard input: holds no requests");
    assert_fails(piped("1,2\n3,4\n", ""), "--key-column");
}

#[test]
fn options_that_make_no_sense_are_refused() {
    for (args, expected) in [
        ("-c 0", "at least 1"),
        ("-c 1,000", "commas go between sizes"),
        ("-c 1MB", "no sizes are read"),
        ("--warm-up 10", "leaves nothing to count, as standard input has 10 requests"),
        ("--warm-up 100%", "below 100"),
        ("--warm-up 0.5", "or a percentage"),
        ("--threads 0", "--threads"),
        ("--format parquet", "the formats are arc"),
        ("-p lru --promote-after 2", "needs --policy arc"),
        ("-p lru --plot-state p.svg", "needs --policy arc"),
        ("--plot p.svg --plot-state p.svg", "the same file"),
        ("--plot absent/p.svg", "no folder absent"),
    ] {
        assert_fails(piped(SCANNED, args), expected);
    }
}

#[test]
fn a_trace_given_to_plot_by_mistake_survives() {
    let folder = Folder::holding("my.trace", SCANNED);
    assert_fails(folder.arc_sim("--plot my.trace"), ".svg");
    assert_eq!(folder.read("my.trace"), SCANNED);
}

#[test]
fn a_closed_pipe_ends_the_run_quietly_with_the_plot_drawn() {
    let folder = Folder::holding("t", SCANNED);
    let (reader, writer) = io::pipe().unwrap();
    drop(reader);
    let output = folder.arc_sim("t --plot p.svg").stdout(writer).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    assert!(!folder.labels("p.svg").is_empty());
}

#[test]
fn plots_label_every_curve() {
    let folder = Folder::holding("t", SIZED);
    stdout(&mut folder.arc_sim("t -c 100 --plot ratios.svg --plot-state state.svg"));
    let labels = [folder.labels("ratios.svg"), folder.labels("state.svg")].concat();
    for start in ["arc", "lru", "opt", "Byte hit ratio", "capacity (bytes)", "T1", "T2", "p ("] {
        assert!(labels.iter().any(|label| label.starts_with(start)), "{start} in {labels:?}");
    }
}

#[test]
#[cfg(unix)]
fn a_file_name_cannot_put_markup_in_a_plot() {
    let name = "<script>&\"\u{1b}";
    let folder = Folder::holding(name, SCANNED);
    assert!(!stdout(folder.arc_sim("--plot p.svg").arg(name)).contains('\u{1b}'));
    assert!(folder.labels("p.svg").contains(&"Hit ratio: <script>&\"\u{fffd}".to_owned()));
}
