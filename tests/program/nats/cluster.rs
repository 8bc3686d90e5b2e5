//! Three hosts and two collectors on three nodes, while things break.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use lab::Workload;
use lab::nats::{Link, Server};
use lab::sflow::{Agent, send};
use lab::snapshot::Snapshot;
use lab::switch::{number_after, wait_until};
use serde_json::json;

use super::spooled;
use crate::Scratch;

const CUT_OFF: Duration = Duration::from_secs(30);

/// Ends the load, even on a panic.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Sends samples to each VNF until it is `done`, and returns the packets and bytes of all.
fn load(places: &[String], done: &AtomicBool) -> [u64; 2] {
    let frames = Vec::from_iter(
        Workload::zipf(7000, 5000, 1)
            .iter()
            .map(|it| it.0.frame(it.1 as usize)),
    );
    let (mut agents, mut totals) = (
        [1, 2, 3].map(|host| Agent {
            host,
            ..Agent::default()
        }),
        [0; 2],
    );
    for frames in frames
        .chunks(140)
        .cycle()
        .take_while(|_| !done.load(Relaxed))
    {
        for (place, agent) in places.iter().zip(&mut agents) {
            send(
                place,
                &Vec::from_iter(frames.chunks(7).map(|it| agent.datagram(1, it))),
            );
            totals[0] += frames.len() as u64;
            totals[1] += frames.iter().map(|it| it.len() as u64).sum::<u64>();
        }
        sleep(Duration::from_millis(20));
    }
    totals
}

/// The packets and the bytes of each snapshot, by epoch.
fn epochs(scratch: &Scratch, source: &str) -> BTreeMap<u64, Vec<[u64; 2]>> {
    scratch.text(&format!("record {source} --output all"));
    let mut epochs = BTreeMap::<_, Vec<_>>::new();
    for Snapshot { header, .. } in Snapshot::read(&scratch.path("all")) {
        let total = ["packets", "bytes"].map(|it| header["counts"]["total"][it].as_u64().unwrap());
        epochs
            .entry(header["identity"]["epoch"].as_u64().unwrap())
            .or_default()
            .push(total);
    }
    epochs
}

#[test]
fn every_epoch_is_there_once_after_a_node_a_collector_and_a_link_fail() {
    let (scratch, mut nodes) = (Scratch::new(), Server::cluster::<3>("max_payload: 16384"));
    let url = nodes.each_ref().map(Server::url).join(",");
    let links = nodes.each_ref().map(Link::to);
    let far = links.each_ref().map(|it| it.url.clone()).join(",");
    let mut collectors =
        Vec::from([0, 1].map(|_| scratch.start(&format!("ovs-sketch collector --store {url}"))));
    let vnfs = [("a", &url), ("b", &url), ("c", &far)].map(|(host, url)| {
        scratch.start(&format!("ovs-sketch vnf --sflow 127.0.0.1:0 --epoch 500ms --memory 256KiB --host {host} --spool {host} --store {url}"))
    });
    let (places, done) = (
        vnfs.each_ref().map(|it| it.wait_for("listening on ")),
        AtomicBool::new(false),
    );
    let last = format!("top {url} --last 1s");
    let totals = scope(|scope| {
        let (load, stop) = (scope.spawn(|| load(&places, &done)), Stop(&done));
        scratch.eventually(&last, |it| it["hosts"].as_array().unwrap().len() == 3);
        // The streams were made while the cluster was starting.
        let info = nodes[0].request("STREAM.INFO.ovs-sketch-hosts", &json!({}));
        assert_eq!(info["config"]["num_replicas"], 3, "{info}");
        links.iter().for_each(|it| it.cut(true));
        let start = Instant::now();
        scratch.eventually(&last, |it| it["missing_hosts"][0]["host"] == "c");
        drop(collectors.pop());
        wait_until(|| nodes.iter().any(|it| it.leads("ovs-sketch-merged")));
        let leader = nodes
            .iter()
            .position(|it| it.leads("ovs-sketch-merged"))
            .unwrap();
        nodes[leader].process = None;
        collectors.push(scratch.start(&format!("ovs-sketch collector --store {url}")));
        sleep(CUT_OFF.saturating_sub(start.elapsed()));
        assert!(spooled(&scratch, "c") >= 50);
        links.iter().for_each(|it| it.cut(false));
        wait_until(|| ["a", "b", "c"].iter().all(|it| spooled(&scratch, it) < 3));
        drop(stop);
        load.join().unwrap()
    });
    vnfs.into_iter().for_each(|it| it.stop());

    let answer = scratch.eventually(&format!("top {url}"), |it| {
        it["packets"].as_u64() >= Some(totals[0])
    });
    assert_eq!([&answer["packets"], &answer["bytes"]], totals);
    let by_hosts = epochs(&scratch, &format!("{url} --host *"));
    let sum =
        |parts: &Vec<[u64; 2]>| vec![[0, 1].map(|at| parts.iter().map(|it| it[at]).sum::<u64>())];
    let expected: BTreeMap<_, _> = by_hosts
        .iter()
        .map(|(&epoch, parts)| (epoch, sum(parts)))
        .collect();
    wait_until(|| epochs(&scratch, &url).len() == expected.len());
    assert_eq!(epochs(&scratch, &url), expected);
    let numbers = Vec::from_iter(expected.keys());
    assert!(numbers.len() > 60 && numbers.windows(2).all(|it| it[0] + 1 == *it[1]));
    for mut collector in collectors {
        collector.signal("TERM");
        assert!(collector.wait().success() && number_after(&collector.log(), ": merged ") > 0);
    }
}
