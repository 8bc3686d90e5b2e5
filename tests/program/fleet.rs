//! Many hosts in one directory, and what a collector makes of them.

use std::fs;
use std::time::SystemTime;

use lab::snapshot::Snapshot;
use lab::truth::{rows, size};
use lab::{Truth, Workload};
use serde_json::{Value, json};

use super::{Scratch, small, web};

pub const COLLECTOR: &str = "ovs-sketch collector --store store";

/// A second that ended a minute ago.
pub fn lately() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() - 60
}

/// The cause that an answer gives for each missing host.
pub fn missing(answer: &Value) -> Value {
    let hosts = answer["missing_hosts"].as_array().unwrap().iter();
    hosts
        .map(|it| (it["host"].as_str().unwrap(), it["cause"].clone()))
        .collect()
}

#[track_caller]
pub fn assert_missing(answer: &Value, expected: &[(&str, &str)]) {
    let missing = missing(answer);
    assert_eq!(
        missing.as_object().unwrap().len(),
        expected.len(),
        "{missing}"
    );
    for (host, cause) in expected {
        assert!(missing[host].as_str().unwrap().contains(cause), "{missing}");
    }
}

fn merged_files(scratch: &Scratch) -> Vec<Vec<u8>> {
    let files = fs::read_dir(scratch.path("store/merged"))
        .unwrap()
        .map(|it| it.unwrap().path());
    let mut files: Vec<_> = files.filter(|it| it.extension().is_some()).collect();
    files.sort();
    files.iter().map(|it| fs::read(it).unwrap()).collect()
}

#[test]
fn a_late_host_is_merged_and_a_repeat_changes_nothing() {
    let (scratch, now) = (small(), lately());
    let (snapshot, store) = (scratch.recorded("small.pcap"), scratch.path("store"));
    for (host, second) in [("a", 0), ("b", 0), ("c", 0), ("a", 1), ("b", 1)] {
        snapshot.on(host, now + second).share(&store);
    }
    let unmerged = scratch.json("top store --last 1s");
    let collectors = [scratch.start(COLLECTOR), scratch.start(COLLECTOR)];
    lab::switch::wait_until(|| store.join("merged").exists() && merged_files(&scratch).len() == 2);
    scratch.eventually("top store", |it| it["packets"] == 30);
    for answer in [unmerged, scratch.json("top store --last 1s")] {
        assert!(
            answer["hosts"] == json!(["a", "b"]) && answer["packets"] == 12,
            "{answer}"
        );
        assert_missing(&answer, &[("c", "no snapshot")]);
        assert!(answer["notes"].to_string().contains("counts for each"));
    }
    assert!(
        scratch
            .text("top store")
            .contains("Hosts: a, b, c\nMissing: c (no snapshot")
    );

    // Its daemon restarted within the epoch.
    let mut halves = [0, 1].map(|_| snapshot.on("c", now + 1));
    halves[0].header["end_ns"] = ((now + 1) * 1_000_000_000 + 700_000_000).into();
    halves[1].header["start_ns"] = halves[0].header["end_ns"].clone();
    halves[1].header["identity"]["part"] = 1.into();
    halves[0].share(&store);
    assert_missing(
        &scratch.eventually("top store", |it| it["packets"] == 36),
        &[("c", "only part")],
    );
    halves[1].share(&store);
    let whole = scratch.eventually("top store", |it| it["packets"] == 42);
    assert_missing(&whole, &[]);
    assert_eq!(
        (rows(&whole)[&web()], &whole["seconds"]),
        ([21_000; 3], &json!(2.0))
    );
    collectors.into_iter().for_each(|it| it.stop());

    // A new collector is given everything again, and one new snapshot last of all.
    let before = merged_files(&scratch);
    snapshot.on("a", now + 9).share(&store);
    let collector = scratch.start(COLLECTOR);
    scratch.eventually("top store", |it| it["packets"] == 48);
    collector.stop();
    assert!(merged_files(&scratch)[..2] == before);

    scratch.text("record store --output copy");
    assert_eq!(scratch.json("top copy store/hosts/a")["packets"], 48);
    scratch.assert_fails("top store/hosts/a copy", "give the merged source first");
    scratch.assert_fails("top copy --host a", "its hosts are merged");
    snapshot.on("a", now + 30).share(&store);
    assert!(
        scratch.json("top store")["notes"]
            .to_string()
            .contains("no collector has merged")
    );
    assert_eq!(scratch.json("top store --host *")["packets"], 54);
}

#[test]
fn a_host_that_differs_is_named_and_spoils_nothing() {
    let (scratch, now) = (small(), lately());
    let (usual, store) = (scratch.recorded("small.pcap"), scratch.path("store"));
    let odd = [
        ("a-seed", "--seed hush", "--seed"),
        ("key", "--key dst", "--key"),
        ("memory", "--memory 4KiB --sketch elastic", "--sketch"),
        ("sketch", "--sketch countmin", "--sketch"),
    ];
    for (host, options, _) in odd {
        scratch
            .recorded(&format!("small.pcap {options}"))
            .on(host, now)
            .share(&store);
    }
    ["x", "y"]
        .into_iter()
        .for_each(|host| drop(usual.on(host, now).share(&store)));
    let ahead = usual.on("ahead", now + 3600).share(&store);
    let written = SystemTime::UNIX_EPOCH + std::time::Duration::from_secs(now + 1);
    fs::File::open(ahead)
        .unwrap()
        .set_modified(written)
        .unwrap();
    let damaged = usual.on("damaged", now).share(&store);
    let whole = fs::read(&damaged).unwrap();
    fs::write(&damaged, &whole[..200]).unwrap();
    let mut expected = Vec::from(odd.map(|(host, _, cause)| (host, cause)));
    expected.extend([("ahead", "ahead"), ("damaged", "no snapshot")]);

    let unmerged = scratch.json("top store --last 1s");
    let collector = scratch.start(COLLECTOR);
    assert!(collector.wait_for("is left out").contains("cut short"));
    lab::switch::wait_until(|| merged_files(&scratch).len() == 6);
    collector.stop();
    for answer in [unmerged, scratch.json("top store --last 1s")] {
        assert_eq!(
            (&answer["hosts"], rows(&answer)[&web()]),
            (&json!(["x", "y"]), [6000; 3])
        );
        assert_missing(&answer, &expected);
    }
    assert_eq!(
        scratch.json("top store --host key")["rows"][0]["key"],
        json!({"dst": "10.0.1.1"})
    );

    let collector = scratch.start(COLLECTOR);
    collector.wait_for("is left out");
    fs::write(&damaged, whole).unwrap();
    scratch.eventually("top store --last 1s", |it| {
        it["hosts"] == json!(["damaged", "x", "y"])
    });
}

#[test]
fn the_most_hosts_answer_even_if_their_epochs_are_longer() {
    let (scratch, now) = (small(), lately() / 10 * 10);
    let (short, mut long) = (
        scratch.recorded("small.pcap"),
        scratch.recorded("small.pcap --epoch 10s"),
    );
    short.on("odd", now + 6).share(&scratch.path("store"));
    for host in ["a", "b"] {
        long = long.on(host, now - 1);
        (long.header["start_ns"], long.header["identity"]["epoch"]) =
            (((now - 10) * 1_000_000_000).into(), (now / 10 - 1).into());
        long.share(&scratch.path("store"));
    }
    let answer = scratch.json("top store --last 1s");
    assert_eq!(answer["hosts"], json!(["a", "b"]));
    assert_missing(&answer, &[("odd", "--epoch")]);
}

#[test]
fn two_sites_add_up_and_a_late_start_or_a_dead_collector_is_told_of() {
    let (scratch, now) = (small(), lately());
    for site in ["east", "west"] {
        let mut snapshot = scratch.recorded("small.pcap").on(site, now);
        snapshot.header["start_ns"] = (now * 1_000_000_000 + 300_000_000).into();
        snapshot.share(&scratch.path(site));
        let _collector = scratch.start(&format!("ovs-sketch collector --store {site}"));
        scratch.eventually(&format!("top {site}"), |it| {
            it["missing_hosts"][0]["host"] == site
        });
    }
    assert_eq!(scratch.json("top east west")["packets"], 12);
    scratch
        .recorded("small.pcap")
        .on("east", now + 1)
        .share(&scratch.path("east"));
    assert!(
        scratch.json("top east --until 10s")["notes"]
            .to_string()
            .contains("no collector has merged")
    );
    assert!(
        scratch.json("top east --host east,esat")["notes"]
            .to_string()
            .contains("esat")
    );
}

#[test]
fn an_operator_sees_where_a_flow_was_seen() {
    let (scratch, now) = (small(), lately());
    scratch.capture("web.pcap", &[(0, web(), 700)]);
    scratch.capture("dns.pcap", &[(0, super::dns(), 90)]);
    for (host, capture) in [("r1-a", "small"), ("r1-b", "web"), ("r2 <é>.c", "dns")] {
        let snapshot = scratch.recorded(&format!("{capture}.pcap"));
        (0..2).for_each(|second| {
            drop(
                snapshot
                    .on(host, now + second)
                    .share(&scratch.path("store")),
            )
        });
    }
    let words = format!(
        "flow store --last 1s --per-host --filter {}",
        web().filter()
    );
    let answer = scratch.json(&words);
    let each = answer["per_host"].as_array().unwrap().iter();
    let each: Value = each
        .map(|it| (it["host"].as_str().unwrap(), it["rows"][0]["upper"].clone()))
        .collect();
    assert_eq!(each, json!({"r1-a": 3000, "r1-b": 700, "r2 <é>.c": 0}));
    assert_eq!(size(&answer["rows"][0]), [3700; 3]);
    let table = scratch.text(&words);
    let table = table.split_once("\nHOST ").unwrap().1;
    assert!(
        table.contains("\nr1-b  10.0.0.1") && !table.contains("r2"),
        "{table}"
    );

    let rack = scratch.json("top store --host r1-*");
    assert_eq!(
        (&rack["hosts"], &rack["packets"]),
        (&json!(["r1-a", "r1-b"]), &json!(14))
    );
    assert_missing(&rack, &[]);
    assert_eq!(
        scratch.json("changers store --per-host")["per_host"][2]["before"]["bytes"],
        90
    );
    assert!(
        scratch
            .text("summary store --per-host")
            .contains("On r1-b, capture:")
    );
    scratch.assert_fails("top store --host nobody", "such a --host");
    scratch.assert_fails("top small.pcap --host nobody", "--host leaves out");
    scratch.assert_fails("daemon --store store --host a,b", "without a comma");
    scratch.assert_fails("daemon --store store --spool x", "on NATS");
    scratch.assert_fails("daemon --store store --bandwidth 5", "with its unit");
}

#[test]
fn max_merge_tightens_the_bounds_of_disjoint_flows() {
    let (scratch, now) = (Scratch::new(), lately());
    let (mut truth, mut widths) = (Truth::default(), Vec::new());
    for host in 0..8 {
        let workload = Workload::zipf(30_000, 10_000, host);
        truth.flows.extend(Truth::of(&workload).flows);
        scratch.workload("it", &workload);
        let snapshot = scratch
            .recorded("it --memory 64KiB --transit uplink")
            .on(&format!("h{host}"), now);
        ["sum", "max"]
            .into_iter()
            .for_each(|store| drop(snapshot.share(&scratch.path(store))));
    }
    for (store, option) in [("sum", ""), ("max", "--disjoint")] {
        let _collector = scratch.start(&format!("ovs-sketch collector --store {store} {option}"));
        lab::switch::wait_until(|| {
            fs::read_dir(scratch.path(store).join("merged"))
                .is_ok_and(|mut it| it.any(|it| it.unwrap().path().extension().is_some()))
        });
        let answer = scratch.eventually(&format!("top {store} -n 100"), |it| {
            it["packets"] == 240_000
        });
        let notes = answer["notes"].to_string();
        assert!(
            notes.contains("edge ports") && notes.contains("--disjoint") == (store == "max"),
            "{notes}"
        );
        assert!(truth.score(&answer).covered == 1.0 && answer["estimated"] == json!([]));
        widths.push(rows(&answer).values().map(|it| it[2] - it[1]).sum::<u64>());
    }
    println!("the top 100's bounds, by sum and by maximum: {widths:?}");
    assert!(widths[1] < widths[0] / 4, "{widths:?}");
}

#[test]
fn backbone_in_100_kb_gives_99_of_the_top_100() {
    let (scratch, workload) = (Scratch::new(), Workload::backbone());
    scratch.workload("backbone", &workload);
    assert!(
        scratch
            .recorded("backbone --snapshot-size 100KB")
            .bytes()
            .len()
            <= 100_000
    );
    for by in lab::truth::MEASURES {
        let score =
            Truth::of(&workload).score(&scratch.json(&format!("top recorded -n 100 --by {by}")));
        println!("by {by}: {score:?}");
        assert!(score.found >= 99 && score.covered == 1.0);
    }
}

#[test]
fn a_stored_fleet_still_opens() {
    let scratch = Scratch::new();
    fs::write(
        scratch.path("it"),
        include_bytes!("../fixtures/merged.sketch"),
    )
    .unwrap();
    let answer = scratch.json("top it");
    assert_eq!(
        (&answer["hosts"], rows(&answer)[&web()]),
        (&json!(["a", "b"]), [6000; 3])
    );
    assert_missing(&answer, &[("c", "no snapshot")]);
    assert!(answer["notes"].to_string().contains("edge ports"));
    assert_eq!(
        Snapshot::read(&scratch.path("it"))[0].header["members"]["a"]["parts"]
            .as_array()
            .unwrap()
            .len(),
        1
    );
}
