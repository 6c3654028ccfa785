//! Server logs, JSON lines, Redis's monitor, and tables that record operations.

mod common;

use arc_trace::{Format, Options, Trace};
use common::{assert_refused, requests};

fn auto() -> Options {
    Options::default()
}

fn with(change: impl FnOnce(&mut Options)) -> Options {
    let mut options = auto();
    change(&mut options);
    options
}

/// The requests that a list of `(key, size)` stands for.
fn expected(entries: &[(&str, u64)]) -> Vec<(u64, u64)> {
    let key = |text| requests(text, &Format::Keys.into())[0].0;
    entries.iter().map(|&(text, size)| (key(text), size)).collect()
}

#[track_caller]
fn assert_noted(text: &str, options: &Options, expected: &str) {
    let mut trace = Trace::from_reader("input", text.as_bytes(), options).unwrap();
    trace.by_ref().for_each(|request| assert!(request.is_ok(), "{request:?}"));
    assert!(trace.notes().iter().any(|note| note.contains(expected)), "{:?}", trace.notes());
}

const ACCESS: &str = r#"::1 - - [17/May/2024:10:00:00 +0000] "GET /a?x=1,2 HTTP/1.1" 200 10 "-" "A (b; c, d)"
site:443 10.0.0.1 - jo bloggs [2024-05-17T10:00:01+00:00] "HEAD /a b HTTP/2.0" 200 20 "-" "-" 0.003
10.0.0.1 - - [17/May/2024:10:00:02 +0000] "\x16\x03\x01 \x02" 400 157 "-" "-"
10.0.0.1 - - [17/May/2024:10:00:02 +0000] "-" 408 -
10.0.0.1 - - [17/May/2024:10:00:03 +0000] "POST /\"q\" HTTP/1.1" 200 30
10.0.0.1 - - [17/May/2024:10:00:04 +0000] "GET /old" 304 -
"#;

#[test]
fn an_access_log_gives_its_urls_and_counts_its_odd_lines() {
    let all = [("/a?x=1,2", 10), ("/a b", 20), (r#"/\"q\""#, 30), ("/old", 0)];
    assert_eq!(requests(ACCESS, &auto()), expected(&all));
    assert_noted(ACCESS, &auto(), "no key or URL: 2, first at line 3");
    assert_noted(ACCESS, &auto(), "not reads: 1, first at line 5");
    assert_noted(ACCESS, &auto(), "state none: 1, first at line 6");
    let reads_only = with(|options| options.reads_only = true);
    assert_eq!(requests(ACCESS, &reads_only), expected(&[all[0], all[1], all[3]]));
    assert_refused(format!("{ACCESS}10.0.0.1 - - [17/May"), &auto(), "line 7: expected `host");
}

#[test]
fn each_kind_of_access_log_gives_the_bytes_sent() {
    for (kind, line) in [
        (
            "AWS",
            r#"h2 2026-01-02T03:00:00Z app/a/1 10.0.0.1:5 - -1 -1 -1 460 - 12 SIZE "REQUEST" "A (b; c, d)" - -"#,
        ),
        (
            "AWS",
            r#"2026-01-02T03:00:00Z lb 10.0.0.1:5 10.0.0.2:80 0.1 0.2 0.3 200 200 0 SIZE "REQUEST" "curl" - -"#,
        ),
        ("Envoy", r#"[2026-01-02T03:00:00.000Z] "REQUEST" 0 DC 12 SIZE 5 - "-" "A (b; c)" "id""#),
        (
            "Envoy",
            r#"proxy | [2026-01-02T03:00:00.000Z] "REQUEST" 200 - via_upstream - "-" 12 SIZE 5 4 "-""#,
        ),
        (
            "S3",
            r#"79a5 bucket [06/Feb/2026:00:00:38 +0000] 10.0.0.1 - 3E57 REST.GET.OBJECT a "REQUEST" 200 - SIZE 99 7 -"#,
        ),
        (
            "HAProxy",
            r#"Feb  6 12:14:14 lb haproxy[1]: 10.0.0.1:5 [06/Feb/2026:12:14:14.655] in b/s 1/0/-1/6/+9 200 +SIZE - - ---- 1/1/1/1/0 0/0 {a"b} "REQUEST""#,
        ),
        ("after the status", r#"[02/Jan/2026 03:00:00] "REQUEST" 200 SIZE"#),
    ] {
        let entry = |request, size| line.replace("REQUEST", request).replace("SIZE", size);
        let log = [
            entry("GET /a?x=1 HTTP/1.1", "10"),
            entry("POST /b HTTP/2", "20"),
            entry("- - -", "0"),
            entry("GET /a?x=1 HTTP/2.0", "30"),
            "the proxy is reloading".to_owned(),
        ]
        .join("\n");
        let all = expected(&[("/a?x=1", 10), ("/b", 20), ("/a?x=1", 30)]);
        assert_eq!(requests(&log, &auto()), all, "{line}");
        assert_eq!(requests(&log, &Format::AccessLog.into()), all, "{line}");
        assert_eq!(requests(&log, &with(|options| options.reads_only = true)), [all[0], all[2]]);
        assert_noted(&log, &auto(), kind);
        assert_noted(&log, &auto(), "no key or URL: 2, first at line 3");
        let damaged = format!("{log}\n{}\n\"GET /c HTTP/1.1\"", entry("GET /b HTTP/2", "20"));
        assert_refused(&damaged, &auto(), "line 7: expected a size");
        assert_eq!(requests(damaged, &with(|options| options.ignore_sizes = true)).len(), 5);
    }
}

#[test]
fn any_other_log_of_quoted_requests_gives_its_urls() {
    for line in [
        r#"INFO:     127.0.0.1:5 - "GET URL HTTP/1.1" 200 OK"#,
        r#"level=info agent="A (b; c, d)" request="GET URL HTTP/1.1" took=5"#,
        r#"[02/Jan/2026 03:00:00] "GET URL HTTP/1.1" 200 -"#,
        r#"10:00,"GET URL HTTP/1.1",200,7"#,
        r#"{"log": "10.0.0.1 \"GET URL HTTP/1.1\" 200 OK\n", "stream": "stdout"}"#,
    ] {
        let log = ["/a", "/b", "/a"].map(|url| line.replace("URL", url)).join("\n");
        assert_eq!(requests(&log, &auto()), expected(&[("/a", 1), ("/b", 1), ("/a", 1)]), "{line}");
        assert!(!Trace::from_reader("input", log.as_bytes(), &auto()).unwrap().is_sized());
    }
}

#[test]
fn a_column_of_requests_gives_the_keys_unless_another_is_named() {
    let table =
        "id,request,bytes_sent\n1,\"GET /a HTTP/1.1\",10\n2,\"PUT /b HTTP/1.1\",20\n3,-,0\n";
    let json = r#"{"request": "GET /a HTTP/1.1", "body_bytes_sent": 10}
        {"request": "PUT /b HTTP/1.1", "body_bytes_sent": 20}"#;
    for log in [table, json] {
        assert_eq!(requests(log, &auto()), expected(&[("/a", 10), ("/b", 20)]));
        assert_eq!(requests(log, &with(|options| options.reads_only = true)).len(), 1);
    }
    assert_eq!(requests(table.replace("id", "key"), &auto()), [(1, 1), (2, 1), (3, 1)]);
    let by_number = with(|options| options.key_column = "1".parse().ok());
    assert_eq!(requests(table, &by_number), [(1, 1), (2, 1), (3, 1)]);
}

#[test]
fn a_running_total_is_not_offered_as_a_rows_count() {
    let is_offered = |count: fn(u64) -> u64| {
        let log: String =
            (0..100).map(|at| format!("{{\"key\":1,\"RequestCount\":{}}}\n", count(at))).collect();
        let trace = Trace::from_reader("input", log.as_bytes(), &auto()).unwrap();
        trace.notes().iter().any(|note| note.contains("--count-column"))
    };
    assert!(!is_offered(|at| at + 1));
    assert!(!is_offered(|at| 5_000 + (at ^ 7)), "logged out of order");
    assert!(!is_offered(|at| (at + 50) % 100), "the server restarted");
    assert!(is_offered(|at| at * 7 % 5));
    assert!(is_offered(|at| 100 - at), "the most requested first");
}

#[test]
fn an_access_logs_words_can_be_chosen_by_number() {
    let clients = requests(ACCESS, &with(|options| options.key_column = "1".parse().ok()));
    assert_eq!(clients[..3], expected(&[("::1", 1), ("site:443", 1), ("10.0.0.1", 1)]));
}

#[test]
fn a_w3c_log_follows_each_fields_line() {
    let log = "#Version: 1.0\n#Fields: time cs-uri-stem cs-uri-query cs-bytes sc-bytes agent\n\
        10:00 /a - 1 10 \"stray\n10:01 /a x=1 1 20 \"two words\"\n\
        #Date: 2024-05-18\n#Fields: sc-bytes agent cs-uri-stem\n30\ttwo words\t/a\n";
    assert_eq!(requests(log, &auto()), expected(&[("/a", 10), ("/a?x=1", 20), ("/a", 30)]));
    let stems = with(|options| options.key_column = "cs-uri-stem".parse().ok());
    assert_eq!(requests(log, &stems), expected(&[("/a", 1); 3]));
    assert_refused(format!("{log}40 -\n"), &auto(), "line 8: expected the 3 columns");
    assert_refused(format!("{log}#Fields: time\n"), &auto(), "line 8: this #Fields line lacks");
}

#[test]
fn json_fields_are_found_by_name_in_any_order_and_spelling() {
    let log = r#"{"msg": "started, at last"}
        {"request": {"uri": "\/caf\u00e9"}, "body_bytes_sent": "10"}
        {"body_bytes_sent": 2e1, "tags": [{"key": 1}], "request": {"uri": "/café"}}
        {"request": {"uri": 7}, "body_bytes_sent": null}"#;
    assert_eq!(requests(log, &auto()), expected(&[("/café", 10), ("/café", 20), ("7", 0)]));
    assert_noted(log, &auto(), "keys come from column \"request.uri\"");
    assert_noted(log, &auto(), "no key or URL: 1, first at line 1");
    assert_eq!(requests(log, &with(|options| options.key_column = "msg".parse().ok())).len(), 1);
}

#[test]
fn json_keys_stay_distinct_where_floats_or_utf_8_would_merge_them() {
    let log = b"{\"key\":100000000000000000001}\n{\"key\":100000000000000000002}\n\
        {\"key\":\"\xe8\"}\n{\"key\":\"\xe9\"}\n";
    let keys = requests(log, &auto());
    assert!(keys[0] != keys[1] && keys[2] != keys[3], "{keys:?}");
}

#[test]
fn bad_json_is_refused_with_its_cause() {
    for (text, expected) in [
        ("{\"key\":NaN}\n{\"key\":1}\n", "line 1: expected a JSON object"),
        ("{\"key\":1}\n{\"key\":", "line 2: expected a JSON object"),
        ("{\"who\":1,\"what\":2}\n", "the columns are \"who\", \"what\""),
        ("[{\"key\":1},{\"key\":2}]\n", "not one object a line"),
        ("{\n\"key\":1\n}\n", "not one object a line"),
    ] {
        assert_refused(text, &auto(), expected);
    }
    assert_eq!(requests("{user1}:a\n{user1}:b\n", &auto()).len(), 2);
}

#[test]
fn each_key_that_redis_reads_is_a_request() {
    let log = r#"OK
1.1 [0 [::1]:5000] "set" "a \"b" "] \"GET\" \\"
1.2 [0 unix:/run/redis.sock] "MGET" "a \"b" "c"
1.3 [0 lua] "hget" "c" "field"
1.4 [0 127.0.0.1:1] "PING"
1.5 [0 127.0.0.1:1] "ZUNION" "1" "d" "WITHSCORES"
1.6 [2 127.0.0.1:1] "GET" "c"
"#;
    let read = requests(log, &auto());
    assert_eq!(read[..4], expected(&[(r#"a \"b"#, 1), ("c", 1), ("c", 1), ("d", 1)]));
    assert!(read.len() == 5 && read[4] != read[1], "each database has its own keys");
    assert_noted(log, &auto(), "not reads: 2, first at line 2");
    assert_refused(format!("{log}1.7 [0 lua] \"GET\" \"c"), &auto(), "line 8: expected `time");
}

#[test]
fn a_row_stands_for_its_count() {
    assert_eq!(requests("key,op_count\n1,2\n2,0\n3,1\n", &auto()), [(1, 1), (1, 1), (3, 1)]);
    assert_refused("key,op_count\n1,2000000\n", &auto(), "line 2: the count");
    assert_noted("key,count\n1,2\n", &auto(), "pass --count-column 2");
    let counted = with(|options| options.count_column = "count".parse().ok());
    assert_eq!(requests("key,count\n1,2\n", &counted), [(1, 1); 2]);
}

#[test]
fn a_spreadsheets_total_is_no_request() {
    let table = "key,op_count\nTotal,1\nb,2\nTotal,3\n";
    assert_eq!(requests(table, &auto()), expected(&[("Total", 1), ("b", 1), ("b", 1)]));
    assert_noted(table, &auto(), "total: 1, first at line 4");
}

#[test]
fn writes_in_a_table_are_noted_or_left_out() {
    let table = "key,op\n1,GET\n2,SET\n3,GET_LEASE\n";
    let reads_only = with(|options| options.reads_only = true);
    assert_noted(table, &auto(), "not reads: 1, first at line 3; --reads-only");
    assert_eq!(requests(table, &reads_only), [(1, 1), (3, 1)]);
    assert_refused("key,size\n1,2\n", &reads_only, "needs a column of operations");
    assert_refused("1\n2\n", &reads_only, "not --format keys");
}

#[test]
fn a_delimiter_can_be_given() {
    let split_at = |mark: &str| with(|options| options.delimiter = mark.parse().ok());
    for (mark, table) in
        [(":", "key:size\n1:9\n"), ("\\t", "key\tsize\n1\t9\n"), ("space", "key  size\n1 9\n")]
    {
        assert_eq!(requests(table, &split_at(mark)), [(1, 9)], "{mark}");
    }
    assert_refused("key,size\n1,9\n", &split_at(";"), "separated by ',', not by ';'");
}

#[test]
fn ignored_sizes_need_not_be_readable() {
    let ignoring = with(|options| options.ignore_sizes = true);
    assert_eq!(requests("key,size,bytes\n1,n/a,\n", &ignoring), [(1, 1)]);
}
