//! Stores on a real NATS server.

mod access;
mod cluster;
mod servers;

use std::fs;

use lab::nats::Server;
use lab::sflow::{Agent, send};
use lab::snapshot::Snapshot;
use lab::switch::wait_until;
use lab::truth::rows;
use lab::{Truth, Workload};
use serde_json::json;

use super::fleet::{assert_missing, lately};
use super::{Scratch, small, web};

fn spooled(scratch: &Scratch, spool: &str) -> usize {
    let files = fs::read_dir(scratch.path(spool)).into_iter().flatten();
    files
        .filter(|it| it.as_ref().unwrap().path().extension().is_some())
        .count()
}

/// Leaves snapshots in a spool, and has a daemon send them. Returns its log.
pub(super) fn publish(
    scratch: &Scratch,
    store: &str,
    snapshots: impl IntoIterator<Item = Snapshot>,
) -> String {
    (snapshots.into_iter()).for_each(|it| drop(it.put(&scratch.path("spool"))));
    let daemon = scratch.start(&format!("ovs-sketch daemon --spool spool --store {store}"));
    wait_until(|| spooled(scratch, "spool") == 0);
    let log = daemon.log();
    daemon.stop();
    log
}

#[test]
fn snapshots_go_in_pieces_and_count_once() {
    let (scratch, now, server) = (
        Scratch::new(),
        lately(),
        Server::start("max_payload: 20000"),
    );
    let (workload, url) = (Workload::zipf(20_000, 4000, 1), server.url());
    scratch.assert_fails(&format!("top {url}"), "no snapshots yet");
    scratch.workload("it", &workload);
    let snapshot = scratch.recorded("it");
    assert!(snapshot.bytes().len() > 3 * 20_000);
    let first = || {
        [("a.example *", 0), ("b", 0), ("b", 1)]
            .map(|(host, second)| snapshot.on(host, now + second))
    };
    publish(&scratch, &url, first());
    let messages = |stream| server.stream(stream)["state"]["messages"].as_u64().unwrap();
    let once = messages("ovs-sketch-hosts");
    publish(&scratch, &url, first());
    assert!(once > 9 && messages("ovs-sketch-hosts") == once);

    let unmerged = scratch.json(&format!("top {url}"));
    let collector = scratch.start(&format!("ovs-sketch collector --store {url} --keep-for 2h"));
    wait_until(|| {
        server.stream("ovs-sketch-hosts")["consumer_detail"][0]["ack_floor"]["stream_seq"] == once
    });
    let size = Truth::of(&workload).flows[&workload.flows[0].0][1];
    for answer in [unmerged, scratch.json(&format!("top {url}"))] {
        assert_eq!(rows(&answer)[&workload.flows[0].0], [3 * size; 3]);
        assert_eq!(
            (&answer["hosts"], &answer["packets"]),
            (&json!(["a.example *", "b"]), &json!(60_000))
        );
        assert_missing(&answer, &[("a.example *", "no snapshot")]);
    }

    let before = messages("ovs-sketch-merged");
    publish(&scratch, &url, [snapshot.on("a.example *", now + 1)]);
    assert_missing(
        &scratch.eventually(&format!("top {url} --last 1s"), |it| {
            it["packets"] == 40_000
        }),
        &[],
    );
    collector.stop();
    assert!(
        messages("ovs-sketch-merged") <= before + 1,
        "the replaced pieces stay"
    );
    assert_eq!(
        scratch.json(&format!("top {url} --host b"))["packets"],
        40_000
    );
    assert_eq!(
        scratch.json(&format!("changers {url} --per-host"))["per_host"][1]["after"]["packets"],
        20_000
    );
    scratch.assert_fails(&format!("top {url} --monitor other"), "\"other\"");
}

#[test]
fn the_spool_outlasts_an_outage_and_a_restart_within_its_size() {
    let (scratch, now, mut server) = (small(), lately(), Server::start(""));
    let (snapshot, url) = (scratch.recorded("small.pcap"), server.url());
    server.process = None;
    scratch.assert_fails(&format!("top {url}"), "cannot connect");
    (0..10).for_each(|second| drop(snapshot.on("a", now + second).put(&scratch.path("spool"))));
    let room = 4 * snapshot.on("a", now).bytes().len();
    let words = format!("ovs-sketch daemon --store {url} --spool spool --spool-size {room}");
    let daemon = scratch.start(&words);
    assert!(
        daemon
            .wait_for("want of room in the spool")
            .ends_with("so far: 6")
    );
    daemon.wait_for("snapshots wait in the spool");
    drop(daemon);
    let (_daemon, _collector) = (
        scratch.start(&words),
        scratch.start(&format!("ovs-sketch collector --store {url}")),
    );
    server.restart();
    let answer = scratch.eventually(&format!("top {url} --host a"), |it| it["packets"] == 24);
    assert_eq!(answer["seconds"], 4.0);
    wait_until(|| {
        spooled(&scratch, "spool") == 0
            && server.stream("ovs-sketch-merged")["state"]["messages"] == 4
    });
}

#[test]
fn a_host_whose_clock_is_off_is_named() {
    let (scratch, server) = (Scratch::new(), Server::start(""));
    let url = server.url();
    let folders = fs::read_dir("/usr/lib").unwrap();
    let mut libraries = folders.map(|it| it.unwrap().path().join("faketime/libfaketimeMT.so.1"));
    let library = libraries.find(|it| it.exists()).unwrap();
    let start = |(host, offset)| {
        let clock = format!(
            "LD_PRELOAD={} FAKETIME={offset} FAKETIME_DONT_FAKE_MONOTONIC=1",
            library.display()
        );
        scratch.start(&format!("{clock} ovs-sketch vnf --sflow 127.0.0.1:0 --epoch 200ms --memory 64KiB --store {url} --host {host}"))
    };
    let _collector = scratch.start(&format!("ovs-sketch collector --store {url}"));
    let vnfs = [("right", "+0"), ("early", "+1h"), ("late", "-7")].map(start);
    vnfs[2].wait_for("collectors leave this host out");
    for vnf in &vnfs {
        send(
            &vnf.wait_for("listening on "),
            &[Agent::default().datagram(1, &[web().frame(100)])],
        );
    }
    for hosts in ["", "--host *"] {
        let answer = scratch.eventually(&format!("top {url} --last 1m {hosts}"), |it| {
            it["packets"] == 1 && it["missing_hosts"].to_string().matches("its clock").count() == 2
        });
        let causes = super::fleet::missing(&answer);
        assert!(
            causes["early"].to_string().contains("ahead")
                && causes["late"].to_string().contains("s behind")
        );
    }
}

#[test]
fn bandwidth_is_kept_to_and_its_cost_is_told() {
    let (scratch, server, workload) = (
        Scratch::new(),
        Server::start(""),
        Workload::zipf(70_000, 20_000, 1),
    );
    let url = server.url();
    let vnf = scratch.start(&format!(
        "ovs-sketch vnf --sflow 127.0.0.1:0 --epoch 1h --bandwidth 96bit/s --store {url}"
    ));
    let (frames, mut agent) = (
        Vec::from_iter(workload.iter().map(|it| it.0.frame(it.1 as usize))),
        Agent::default(),
    );
    send(
        &vnf.wait_for("listening on "),
        &Vec::from_iter(frames.chunks(7).map(|it| agent.datagram(1, it))),
    );
    vnf.signal("TERM");
    assert!(
        vnf.wait_for("--bandwidth cuts an epoch")
            .contains("of the top 100 stay")
    );
    let answer = scratch.eventually(&format!("top {url} -n 100"), |it| it["packets"] == 70_000);
    assert_eq!(Truth::of(&workload).score(&answer).covered, 1.0);
    scratch.text(&format!("record {url} --output sent"));
    let sizes = Snapshot::read(&scratch.path("sent"))
        .into_iter()
        .map(|it| it.bytes().len());
    assert!((20_000..=43_200).contains(&sizes.max().unwrap()));
}
