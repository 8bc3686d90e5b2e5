//! Packets that several points saw.

use std::collections::HashSet;
use std::time::Duration;

use lab::truth::{outside_data, size};
use lab::workload::START;
use lab::{Truth, Workload};
use rand::RngExt;
use serde_json::json;

use super::{Scratch, read_capture};

type Packet = (Duration, Vec<u8>, u32);

/// What a router does to an IPv4 packet. The first hop takes off any tag, and others put theirs on.
fn after_hops((time, frame, length): &Packet, hops: u8) -> Packet {
    let untagged = &frame[if frame[12] == 0x81 { 16 } else { 12 }..];
    let tag: &[u8] = if hops > 1 { &[0x81, 0, 0, hops] } else { &[] };
    let mut changed = [&[hops; 12], tag, untagged].concat();
    if let [8, 0, _, dscp, _, _, _, _, _, _, ttl, _, checksum, ..] = &mut changed[12 + tag.len()..]
    {
        (*dscp, *ttl, *checksum) = (hops, ttl.wrapping_sub(hops), checksum.wrapping_add(hops));
    }
    let length = length + changed.len() as u32 - frame.len() as u32;
    (*time + Duration::from_micros(hops.into()), changed, length)
}

/// Records all packets as `whole`, and deals each to one, two or all of `a`, `b` and `c`.
fn deal(packets: &[Packet], options: &str) -> Scratch {
    let (scratch, mut rng) = (Scratch::new(), lab::rng(1));
    let hands: Vec<u8> = packets.iter().map(|_| rng.random_range(1..8)).collect();
    scratch.frames("whole.pcap", packets.iter().cloned());
    for (point, name) in (0..).zip(["a", "b", "c"]) {
        let dealt = packets
            .iter()
            .zip(&hands)
            .filter(|it| it.1 >> point & 1 != 0);
        scratch.frames(
            &format!("{name}.pcap"),
            dealt.map(|it| after_hops(it.0, point + 1)),
        );
    }
    for name in ["whole", "a", "b", "c"] {
        scratch.text(&format!("record {name}.pcap {options} --output {name}"));
    }
    scratch
}

/// Every sampled packet and flow is a row here, and every rank counts in the estimates.
fn assert_same_sample(scratch: &Scratch, merged: &str, sketch: &str) {
    for (query, members) in [
        ("top -n 999999 --by packets", &["rows"][..]),
        ("top -n 999999 --by bytes", &["rows"]),
        ("prefixes --key dst", &["rows"]),
        ("summary", &["distinct", "distinct_packets", "entropy_bits"]),
        ("sizes", &["sizes"]),
        (
            "spreaders --key src --distinct dst,proto,sport,dport -n 999999",
            &["rows"],
        ),
    ] {
        if sketch == "aroma" || query.starts_with("top") {
            let whole = scratch.json(&format!("{query} whole --sketch {sketch}"));
            let merged = scratch.json(&format!("{query} {merged}"));
            assert!(merged["sketch"] == sketch && members.iter().all(|&it| !whole[it].is_null()));
            assert!(members.iter().all(|&it| merged[it] == whole[it]), "{query}");
            assert_eq!(
                merged["estimated"],
                json!(["packets", "bytes", "unkeyed_packets"])
            );
            assert!(
                (merged["packets"].as_f64().unwrap() / whole["packets"].as_f64().unwrap() - 1.0)
                    .abs()
                    < 0.08
            );
        }
    }
}

#[test]
fn the_merged_sample_is_that_of_the_whole_trace() {
    let packets = Vec::from_iter(Workload::zipf(60_000, 20_000, 1).numbered());
    let scratch = deal(
        &packets,
        "--sketch elastic,aroma --memory 1MiB --epoch 20ms",
    );
    for order in [
        "a b c",
        "c a b",
        "b.pcap c.pcap a.pcap --sketch aroma --memory 700KB",
    ] {
        assert_same_sample(&scratch, order, "aroma");
    }
    let twice = scratch.json("top a b c --sketch elastic");
    assert!(
        twice["packets"].as_u64() > Some(100_000)
            && twice["notes"].to_string().contains("--sketch aroma")
    );
    assert_eq!(scratch.json("top a")["estimated"], json!([]));

    // These keep a packet wherever it was among the first by hash, so a merge has more.
    for sketch in ["bottomk", "nwhh"] {
        let answer = scratch.json(&format!(
            "flow a.pcap b.pcap c.pcap --filter ip --by packets --sketch {sketch} --memory 1MiB"
        ));
        let [_, lower, upper] = size(&answer["rows"][0]);
        assert!(
            (lower..=upper).contains(&60_000) && upper - lower < 5000,
            "{answer}"
        );
    }
}

#[test]
fn the_same_on_datacenter() {
    if let Some(trace) = outside_data("traces/datacenter.pcap.zst") {
        let mut packets = read_capture(&trace);
        // A hop's changes are made to IPv4 alone.
        packets.retain(|(_, frame, _)| {
            frame.len() > 40 && frame[12..14] == [0x81, 0] && frame[16..18] == [8, 0]
        });
        assert_same_sample(&deal(&packets, "--sketch aroma"), "a b c", "aroma");
    }
}

#[test]
fn aroma_answers_every_query_within_its_bounds() {
    let (scratch, workload) = (Scratch::new(), Workload::zipf(100_000, 20_000, 1));
    let truth = Truth::of(&workload);
    scratch.frames("crowd", workload.numbered());
    let share = |size: &[u64; 2]| size[0] as f64 / 1e5;
    let entropy: f64 = truth
        .flows
        .values()
        .map(|size| -share(size) * share(size).log2())
        .sum();
    let (mut checks, mut covered) = (0.0, 0.0);
    for (seed, memory) in (0..24).zip(["128KiB", "1MiB", "8MiB"].iter().cycle()) {
        scratch.text(&format!(
            "record crowd --sketch aroma --memory {memory} --seed {seed} --output it"
        ));
        let summary = scratch.json("summary it");
        for (name, truth) in [
            ("distinct", truth.flows.len() as f64),
            ("distinct_packets", 1e5),
            ("entropy_bits", entropy),
        ] {
            let [lower, upper] =
                ["lower", "upper"].map(|bound| summary[name][bound].as_f64().unwrap());
            assert!(upper - lower < truth / 2.0, "{summary}");
            (checks, covered) = (
                checks + 1.0,
                covered + f64::from((lower..=upper).contains(&truth)),
            );
        }
        (checks, covered) = (
            checks + 1.0,
            covered + truth.score(&scratch.json("top it")).covered,
        );
    }
    assert!(covered >= 0.97 * checks, "{covered} of {checks}");
    truth.assert_census(
        "AROMA",
        &scratch.json("summary it"),
        &scratch.json("sizes it"),
    );
    let udp = truth.flows.keys().filter(|flow| flow.proto == 17).count() as u64;
    for sketch in ["aroma", "distinct"] {
        let answer = scratch.json(&format!(
            "summary crowd --sketch {sketch} --mode sampled --epsilon 0.1 --filter udp"
        ));
        assert!((size(&answer["distinct"])[1]..=size(&answer["distinct"])[2]).contains(&udp));
        assert_eq!(answer["entropy_bits"].is_null(), sketch == "distinct");
    }
}

#[test]
fn packets_that_look_alike_count_once_and_the_answer_says_so() {
    let scratch = Scratch::new();
    scratch.workload("alike", &Workload::zipf(1000, 10, 1));
    let answer = scratch.json("top alike --sketch aroma --by packets");
    assert_eq!(
        (&answer["packets"], &answer["rows"][0]["estimate"]),
        (&json!(1000), &json!(1))
    );
    assert!(
        answer["notes"].to_string().contains("99.0% of the packets"),
        "{answer}"
    );
}

/// Prints the figures of docs/accuracy.md.
#[test]
fn few_real_packets_share_an_identity() {
    for name in [
        "datacenter.pcap.zst",
        "backbone-excerpt.pcap",
        "raw-ip-link.pcap",
        "syn-flood.pcap",
        "port-scan.pcap",
    ] {
        let Some(trace) = outside_data(&format!("traces/{name}")) else {
            return;
        };
        let scratch = Scratch::new();
        std::os::unix::fs::symlink(&trace, scratch.path("trace")).unwrap();
        let summary = scratch.json("summary trace --sketch elastic,nwhh --memory 256MiB");
        let [packets, _, unkeyed] = lab::truth::totals(&summary);
        let [distinct, lower, upper] = size(&summary["distinct_packets"]);
        let packets_read = read_capture(&trace);
        let different = HashSet::<_>::from_iter(packets_read.iter().map(|it| &it.1)).len();
        let lost = 1.0 - distinct as f64 / (packets - unkeyed) as f64;
        println!("{name}: {lost} share an identity; {different} of {packets} frames differ");
        assert!(lower == upper && (0.0..0.05).contains(&lost));
    }
}

#[test]
fn the_order_of_the_sources_does_not_decide_whether_they_overlap() {
    let scratch = Scratch::new();
    let slow = |(time, frame, length): Packet| (START + (time - START) * 10_000, frame, length);
    let packets: Vec<_> = Workload::zipf(900, 1, 1).numbered().map(slow).collect();
    for (name, part) in [
        ("long", 0..900),
        ("late", 200..900),
        ("a", 0..300),
        ("b", 300..600),
        ("c", 600..900),
    ] {
        scratch.frames(name, packets[part].iter().cloned());
    }
    for (sources, sketch) in [
        ("long late", "aroma"),
        ("late long", "aroma"),
        ("a b c", "elastic"),
        ("a c b", "elastic"),
    ] {
        for last in ["", "--last 1m"] {
            let answer = scratch.json(&format!(
                "top {sources} --sketch elastic,aroma --by packets {last}"
            ));
            assert!(
                answer["sketch"] == sketch && size(&answer["rows"][0])[0].abs_diff(900) < 10,
                "{answer}"
            );
        }
    }
    assert!(scratch.text("bursts long late").contains("overlap in time"));
}
