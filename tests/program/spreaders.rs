//! `spreaders`, on real attacks and on made-up ones.

use lab::Flow;
use lab::truth::{outside_data, size};
use serde_json::{Value, json};

use super::Scratch;

fn ask(trace: &str, options: &str) -> Option<Value> {
    let (trace, scratch) = (outside_data(&format!("traces/{trace}"))?, Scratch::new());
    std::os::unix::fs::symlink(&trace, scratch.path("trace")).unwrap();
    Some(scratch.json(&format!("spreaders trace {options}")))
}

#[track_caller]
fn assert_near(row: &Value, truth: u64, share: f64) {
    let [estimate, lower, upper] = size(row);
    println!("{}: {estimate} of {truth}", row["key"]);
    assert!(
        (lower..=upper).contains(&truth) && estimate.abs_diff(truth) as f64 <= share * truth as f64,
        "{row}"
    );
}

#[test]
fn a_real_flood_a_real_scan_and_the_widest_sources_of_datacenter() {
    let Some(flood) = ask("syn-flood.pcap", "--key dst --distinct src") else {
        return;
    };
    assert_eq!(flood["rows"][0]["key"], json!({"dst": "10.10.10.10"}));
    assert_near(&flood["rows"][0], 37_623, 0.05);

    let scan = ask("port-scan.pcap", "--key src --distinct dport").unwrap();
    assert_eq!(scan["rows"][0]["key"], json!({"src": "172.16.0.8"}));
    assert_near(&scan["rows"][0], 1000, 0.05);

    let widest = ask("datacenter.pcap.zst", "--key src --distinct dst -n 5").unwrap();
    let truth = std::fs::read(outside_data("traces/datacenter.pcap.zst.json").unwrap()).unwrap();
    let truth = &serde_json::from_slice::<Value>(&truth).unwrap()["destinations_by_src"];
    for row in widest["rows"].as_array().unwrap() {
        let destinations = truth[row["key"]["src"].as_str().unwrap()].as_u64().unwrap();
        assert_near(row, destinations, 0.1);
        assert!(destinations >= 83);
    }
}

/// A chatty client has many flows and one peer. A sweeper has 40 destinations, a victim 30 sources.
fn attacks() -> Scratch {
    let chatty = (0..500).map(|port| Flow::new("10.0.0.1", "10.0.9.1", 6, 1000 + port, 80));
    let sweep = (0..40).map(|host| Flow::new("10.0.0.2", &format!("10.1.0.{host}"), 6, 999, 22));
    let flood =
        (0..30).map(|host| Flow::new(&format!("2001:db8::{host}"), "2001:db8:1::1", 17, 53, 53));
    let scratch = Scratch::new();
    let packets: Vec<_> = chatty
        .chain(sweep)
        .chain(flood)
        .map(|flow| (0, flow, 80))
        .collect();
    scratch.capture("attacks", &packets.repeat(2));
    scratch
}

#[test]
fn peers_are_counted_and_not_flows() {
    let scratch = attacks();
    scratch.text("record attacks --key src --distinct dst --output sweeps");
    scratch.text("record attacks --key src,dst --sketch aroma --output pairs");
    let (victim, sweeper) = (json!({"dst": "2001:db8:1::1"}), json!({"src": "10.0.0.2"}));
    for (words, key, peers) in [
        ("attacks", &victim, 30),
        ("attacks --key src", &sweeper, 40),
        ("attacks --distinct sport", &json!({"src": "10.0.0.1"}), 500),
        (
            "attacks --key dst/24 --distinct dst --filter tcp",
            &json!({"dst": "10.1.0.0/24"}),
            40,
        ),
        ("sweeps", &sweeper, 40),
        ("sweeps attacks", &sweeper, 40),
        ("sweeps --key dst --distinct src", &victim, 30),
        ("sweeps --filter dst=10.1.0.0/28", &sweeper, 16),
        ("pairs --key src --distinct dst", &sweeper, 40),
    ] {
        let answer = scratch.json(&format!("spreaders {words}"));
        assert_eq!(&answer["rows"][0]["key"], key, "{words}");
        assert_near(&answer["rows"][0], peers, 0.03);
    }
    assert_eq!(
        scratch.json("spreaders sweeps --threshold 20")["rows"]
            .as_array()
            .unwrap()
            .len(),
        1
    );
    assert_eq!(scratch.json("top sweeps")["sketch"], "elastic");
    let table = scratch.text("spreaders sweeps -n 1");
    assert!(
        table.contains("distinct dst") && table.contains("10.0.0.2     40  56.3%"),
        "{table}"
    );
    scratch.capture("empty", &[]);
    assert_eq!(scratch.json("spreaders empty")["rows"], json!([]));
}

#[test]
fn a_monitor_without_that_sample_names_the_options_to_set() {
    let scratch = attacks();
    scratch.text("record attacks --output default");
    scratch.text("record attacks --sketch aroma --output flows");
    scratch.text("record attacks --key src --distinct dst --output sweeps");
    scratch.text("record attacks --key src --distinct dport --output scans");
    for (words, cause) in [
        (
            "spreaders default",
            "--sketch aroma --key dst --distinct src",
        ),
        (
            "spreaders flows --key src --distinct dst",
            "--sketch aroma --key src --distinct dst",
        ),
        (
            "spreaders sweeps --distinct dport",
            "--key src --distinct dport",
        ),
        (
            "spreaders sweeps scans --key src",
            "--key src --distinct dst",
        ),
        (
            "spreaders sweeps --filter tcp",
            "--distinct dst --filter tcp",
        ),
        ("spreaders sweeps --key src --distinct src", "part of --key"),
        ("spreaders attacks --sketch elastic", "--sketch aroma"),
        (
            "record sweeps --distinct dport --output other",
            "--distinct",
        ),
    ] {
        scratch.assert_fails(words, cause);
    }
}
