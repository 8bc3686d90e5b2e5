//! The options of `top` and `flow`.

use lab::truth::{rows, size, totals};
use serde_json::{Value, json};

use super::{dns, dns6, small, web};

fn keys_and_estimates(answer: &Value) -> Value {
    let rows = answer["rows"].as_array().unwrap();
    rows.iter()
        .map(|row| json!([row["key"], row["estimate"]]))
        .collect()
}

#[test]
fn the_table_shows_rates_units_and_the_rest() {
    let expected = "\
capture: 2.50 s from 2023-11-14T22:13:20.000Z, every packet counted
6 packets (2.40 pps), 4.60 kB (14.7 kbit/s), 0 unkeyed

SRC          DST            PROTO  SPORT  DPORT    BYTES         RATE  SHARE  ERROR (CERTAIN)
10.0.0.1     10.0.1.1       tcp      443   1687  3.00 kB  9.60 kbit/s  65.2%  exact
2001:db8::1  2001:db8:1::2  udp       53    999  1.30 kB  4.16 kbit/s  28.3%  exact
other                                              300 B    960 bit/s   6.5%  exact
";
    assert_eq!(small().text("top small.pcap -n 2"), expected);
}

#[test]
fn a_narrower_question_gets_the_same_answer_from_a_capture_and_its_snapshot() {
    let scratch = small();
    scratch.text("record small.pcap --output small.sketch");
    for (options, expected) in [
        (
            "--key dst/24/48",
            json!([[{"dst": "10.0.1.0/24"}, 3300], [{"dst": "2001:db8:1::/48"}, 1300]]),
        ),
        (
            "--key proto --by packets",
            json!([[{"proto": 17}, 4], [{"proto": 6}, 2]]),
        ),
        (
            "--key sport --filter udp,nw_dst=10.0.0.0/8",
            json!([[{"sport": 53}, 300]]),
        ),
        (
            "--key sport --threshold 50%",
            json!([[{"sport": 443}, 3000]]),
        ),
        (
            "--key sport --threshold 1.6k -n 5",
            json!([[{"sport": 443}, 3000], [{"sport": 53}, 1600]]),
        ),
    ] {
        for source in ["small.pcap", "small.sketch"] {
            let answer = scratch.json(&format!("top {source} {options}"));
            assert_eq!(keys_and_estimates(&answer), expected, "{source} {options}");
            assert_eq!(totals(&answer), [6, 4600, 0]);
        }
    }
    assert_eq!(
        size(&scratch.json("top small.sketch --filter udp -n 1")["other"]),
        [300; 3]
    );
    scratch.assert_fails("top small.sketch --key vlan", "needs vlan in its --key");
    scratch.assert_fails("top small.sketch --key vni", "needs --inner");
}

#[test]
fn flow_gives_one_row() {
    let scratch = small();
    scratch.text("record small.pcap --output small.sketch");
    let five_tuple = "tcp,src=10.0.0.1,dst=10.0.1.1,sport=443,dport=1687";
    for source in ["small.pcap", "small.sketch"] {
        let answer = scratch.json(&format!("flow {source} --filter {five_tuple}"));
        assert_eq!(rows(&answer), [(web(), [3000; 3])].into());
        assert_eq!(scratch.json(&format!("flow {source} {five_tuple}")), answer);
        let sum = scratch.json(&format!("flow {source} src=10.0.0.0/8"));
        assert_eq!(
            keys_and_estimates(&sum),
            json!([[{"src": "10.0.0.0/8"}, 3300]])
        );
        assert_eq!(
            size(&scratch.json(&format!("flow {source} dport=1"))["rows"][0]),
            [0; 3]
        );
    }
    scratch.assert_fails("flow small.pcap", "--filter");
    scratch.assert_fails("flow small.pcap mac=1", "neither a file nor a match");
}

#[test]
fn answers_that_could_mislead_say_more() {
    let scratch = small();
    scratch.text("record small.pcap --output small.sketch");
    for (words, expected) in [
        ("top small.pcap in_port=1", "ports go by name"),
        ("flow small.pcap --key src/8 src=10.0.0.1", "\n10.0.0.1 "),
        ("flow small.pcap tcp", "3.00 kB"),
        (
            "top small.pcap --mode sampled --epsilon 1 --delta 0.4",
            "--epsilon",
        ),
        ("top small.sketch --epoch 1s --json", "change no snapshot"),
    ] {
        assert!(scratch.text(words).contains(expected), "{words}");
    }
    assert_eq!(
        scratch.json("top small.pcap --key port")["rows"][0]["key"]["port"],
        "0"
    );
}

#[test]
fn last_counts_back_from_the_newest_epoch() {
    let scratch = small();
    scratch.text("record small.pcap --epoch 1s --output small.sketch");
    for source in ["small.pcap", "small.sketch"] {
        // The newest epoch ends with the capture, half a second in.
        let answer = scratch.json(&format!("top {source} --last 1500ms"));
        assert_eq!(
            rows(&answer),
            [(dns(), [200; 3]), (dns6(), [1300; 3])].into()
        );
        assert_eq!(
            (&answer["seconds"], &answer["notes"]),
            (&json!(1.5), &json!([]))
        );
    }
    assert_eq!(scratch.json("top small.sketch")["seconds"], 2.5);
    let answer = scratch.json("top small.sketch --last 10ms");
    assert!(
        answer["notes"][0]
            .as_str()
            .unwrap()
            .contains("more than --last")
    );
}

#[test]
fn the_short_help_of_top_fits_on_one_screen() {
    let scratch = small();
    let (short, long) = (scratch.text("top -h"), scratch.text("top --help"));
    assert!(short.lines().count() <= 24, "{short}");
    assert!(short.lines().all(|line| line.len() <= 80), "{short}");
    assert!(short.contains("-n <N>") && !short.contains("--epsilon"));
    assert!(long.find("-n <N>").unwrap() < long.find("--epsilon").unwrap());
    assert!(long.contains("eth_src"));
}

#[test]
fn every_help_has_an_example_that_runs() {
    let scratch = small();
    std::fs::rename(scratch.path("small.pcap"), scratch.path("traffic.pcap")).unwrap();
    for command in ["", "top", "flow", "record"] {
        let help = scratch.text(&format!("{command} --help"));
        let (_, example) = help.split_once("Example:\n  ovs-sketch ").unwrap();
        scratch.text(example);
    }
}
