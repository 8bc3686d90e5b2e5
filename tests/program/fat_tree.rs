//! A simulated network's points, merged by a real collector, against one that sees everything.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use lab::workload::START;
use lab::{Flow, Workload};
use rand::RngExt;
use rand::seq::SliceRandom;
use serde_json::Value;

use super::Scratch;
use super::fleet::{COLLECTOR, lately};

const K: u32 = 8;
const HOSTS: u32 = K * K * K / 4;
const PACKETS: usize = 150_000;
const HEAVY: u64 = 150;
const WIDE: u64 = 100;

type Packet = (Duration, Vec<u8>, u32);

/// Each host has the guests of one last byte.
fn host_of(address: IpAddr) -> u32 {
    let IpAddr::V4(address) = address else {
        unreachable!()
    };
    address.to_bits() % HOSTS
}

/// The hosts and switches that a flow passes, while the network's hash has this `salt`.
fn route(flow: &Flow, salt: u32) -> BTreeSet<String> {
    let (ends, half) = ([flow.src, flow.dst].map(host_of), K / 2);
    let hash = crc32fast::hash(format!("{salt}{}", flow.filter()).as_bytes());
    let (edges, pods) = (ends.map(|it| it / half), ends.map(|it| it / half / half));
    let mut points = BTreeSet::from(ends.map(|it| format!("host{it}")));
    if ends[0] != ends[1] {
        points.extend(edges.map(|it| format!("edge{it}")));
    }
    if edges[0] != edges[1] {
        points.extend(pods.map(|it| format!("pod{it}-{}", hash % half)));
    }
    if pods[0] != pods[1] {
        points.insert(format!("core{}-{}", hash % half, hash / half % half));
    }
    points
}

/// Zipf traffic, and 40 victims of 10 to 400 sources.
fn traffic() -> Workload {
    let (mut workload, mut rng) = (Workload::zipf(PACKETS, 20_000, 1), lab::rng(2));
    for victim in 1..=40 {
        for _ in 0..10 * victim {
            let mut flow = Flow::new("0.0.0.0", &format!("192.0.2.{victim}"), 17, 53, 53);
            flow.src = Ipv4Addr::from_bits(rng.random()).into();
            workload.packets.push(workload.flows.len() as u32);
            workload.flows.push((flow, 64));
        }
    }
    workload.packets.shuffle(&mut rng);
    workload
}

fn f1(answer: &Value, fields: &[&str], truth: &BTreeSet<String>) -> f64 {
    let name = |row: &Value| {
        Vec::from_iter(fields.iter().map(|it| row["key"][it].as_str().unwrap())).join(" ")
    };
    let found: BTreeSet<_> = answer["rows"]
        .as_array()
        .unwrap()
        .iter()
        .map(name)
        .collect();
    2.0 * found.intersection(truth).count() as f64 / (found.len() + truth.len()) as f64
}

#[test]
fn a_fat_tree_is_as_good_as_one_observer() {
    let (workload, scratch, now) = (traffic(), Scratch::new(), lately());
    let (mut seen, mut sent) = (
        BTreeMap::<_, Vec<Packet>>::new(),
        BTreeMap::<_, Vec<Packet>>::new(),
    );
    let (mut sizes, mut sources) = (BTreeMap::<_, u64>::new(), BTreeMap::<_, BTreeSet<_>>::new());
    let mut routes = BTreeMap::new();
    for (at, (packet, (flow, _))) in workload.numbered().zip(workload.iter()).enumerate() {
        let salt = (at / (PACKETS / 3)) as u32;
        for point in &*routes
            .entry((flow, salt))
            .or_insert_with(|| route(&flow, salt))
        {
            seen.entry(point.clone()).or_default().push(packet.clone());
        }
        sent.entry(format!("host{}", host_of(flow.src)))
            .or_default()
            .push(packet);
        *sizes
            .entry(format!("{} {}", flow.src, flow.dst))
            .or_default() += 1;
        sources
            .entry(flow.dst.to_string())
            .or_default()
            .insert(flow.src);
    }
    assert_eq!(seen.len(), 128 + 80);
    assert!(
        routes
            .iter()
            .any(|((flow, _), way)| routes.get(&(*flow, 0)).is_some_and(|first| first != way))
    );
    let heavy = sizes
        .into_iter()
        .filter(|it| it.1 >= HEAVY)
        .map(|it| it.0)
        .collect();
    let wide = sources
        .into_iter()
        .filter(|it| it.1.len() as u64 >= WIDE)
        .map(|it| it.0)
        .collect();
    scratch.frames("whole", workload.numbered());

    for (label, points, options) in [
        ("all points", seen, "--sketch aroma --memory 2MiB"),
        (
            "edge ports",
            sent,
            "--sketch elastic,aroma --memory 2MiB --transit uplink",
        ),
    ] {
        let (options, count) = (format!("--key src,dst {options}"), points.len());
        let _ = std::fs::remove_dir_all(scratch.path("store"));
        for (point, packets) in points {
            scratch.frames("point", packets);
            scratch
                .recorded(&format!("point {options}"))
                .on(&point, now)
                .share(&scratch.path("store"));
        }
        scratch.text(&format!("record whole {options} --output one"));
        let collector = scratch.start(COLLECTOR);
        lab::switch::wait_until(|| {
            scratch.run("record store --output merged").status.success()
                && lab::snapshot::Snapshot::read(&scratch.path("merged"))[0].header["identity"]["part"]
                    == count
        });
        collector.stop();
        let [one, merged] = ["one", "store"].map(|source| {
            let top = scratch.json(&format!("top {source} --by packets --threshold {HEAVY}"));
            let victims = scratch.json(&format!(
                "spreaders {source} --key dst --distinct src --threshold {WIDE}"
            ));
            assert!(
                top["packets"]
                    .as_u64()
                    .unwrap()
                    .abs_diff(workload.packets.len() as u64)
                    < 5000,
                "{top}"
            );
            [
                f1(&top, &["src", "dst"], &heavy),
                f1(&victims, &["dst"], &wide),
            ]
        });
        println!("{label}: F1 of heavy hitters and spreaders {merged:?}; of one observer {one:?}");
        assert!((0..2).all(|at| one[at] > 0.8 && merged[at] >= one[at] - 0.02));
    }
}

/// Prints the figures of docs/fleet.md.
#[test]
fn packets_that_cross_an_epochs_edge_count_in_both() {
    let scratch = Scratch::new();
    let packets: Vec<Packet> = Workload::zipf(50_000, 100, 1).numbered().collect();
    let delayed = |by: Duration| {
        packets.iter().map(move |(time, frame, length)| {
            (START + (*time - START) * 100 + by, frame.clone(), *length)
        })
    };
    scratch.frames("near", delayed(Duration::ZERO));
    for micros in [100, 1000, 10_000, 100_000] {
        scratch.frames("far", delayed(Duration::from_micros(micros)));
        for seconds in [1, 3] {
            let period = format!(
                "--since 2023-11-14T22:13:21Z --until 2023-11-14T22:13:2{}Z",
                1 + seconds
            );
            let answer = scratch.json(&format!(
                "summary near far --sketch elastic,nwhh --memory 16MiB {period}"
            ));
            let excess = answer["distinct_packets"]["estimate"].as_f64().unwrap()
                / (1e4 * f64::from(seconds))
                - 1.0;
            println!(
                "{micros} us apart, over {seconds} s: {:.3}% too many",
                100.0 * excess
            );
            assert!(
                (excess - micros as f64 / 1e6 / f64::from(seconds)).abs() < 1e-9,
                "{answer}"
            );
        }
    }
}

#[test]
fn recovery_holds_across_hosts() {
    let report = Scratch::new().json("accuracy --overflow 50% --hosts 16 --sketch elastic");
    let mut lines = report["recovery"].as_array().unwrap().iter();
    let scores = &lines.find(|it| it["task"] == "heavy hitters, F1").unwrap()["scores"];
    assert!(
        scores["blend"].as_f64() > Some(0.95) && scores["none"].as_f64() < Some(0.8),
        "{scores}"
    );
}
