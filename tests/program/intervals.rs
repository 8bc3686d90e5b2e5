//! Intervals and rankings on traffic that is unlike Zipf's law.

use std::collections::HashMap;
use std::fs;
use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::IpNet;
use lab::truth::{MEASURES, flow, rows, size};
use lab::{Flow, Truth, Workload};
use rand::RngExt;
use rand::seq::SliceRandom;
use serde_json::{Value, json};

use super::{Scratch, says, web};

/// So many flows of so many packets each, with frames of a length, all mixed.
fn of_classes(classes: &[(usize, usize, u32)]) -> Workload {
    let mut workload = Workload::zipf(0, classes.iter().map(|it| it.0).sum(), 1);
    let mut flows = (0..).zip(&mut workload.flows);
    for &(count, packets, length) in classes {
        for (number, flow) in flows.by_ref().take(count) {
            flow.1 = length;
            workload.packets.extend(vec![number; packets]);
        }
    }
    workload.packets.shuffle(&mut lab::rng(2));
    workload
}

fn three_kinds() -> [(&'static str, Workload); 3] {
    [
        ("flat", of_classes(&[(30_000, 3, 500)])),
        ("skewed", Workload::zipf(90_000, 30_000, 1)),
        (
            "two sizes",
            of_classes(&[(30_000, 2, 64), (100, 300, 1500)]),
        ),
    ]
}

const MONITORS: [&str; 7] = [
    "--sketch aroma --memory 4MiB",
    "--sketch aroma --memory 1MiB",
    "--sketch nwhh",
    "--sketch bottomk",
    "--sketch priority --memory 1MiB",
    "--memory 256KiB",
    "--mode sampled --epsilon 0.05",
];

fn holds(interval: &Value, truth: f64) -> bool {
    let [lower, upper] = ["lower", "upper"].map(|it| interval[it].as_f64().unwrap());
    (lower - 1e-9..=upper + 1e-9).contains(&truth)
}

fn entropy(truth: &Truth) -> f64 {
    let shares = truth
        .flows
        .values()
        .map(|size| size[0] as f64 / truth.totals[0] as f64);
    shares.map(|share| -share * share.log2()).sum()
}

/// Each counts its intervals that hold, and all of them.
#[derive(Default, Debug)]
struct Coverage([u32; 2]);

impl Coverage {
    fn add(&mut self, holds: bool) {
        self.0 = [self.0[0] + u32::from(holds), self.0[1] + 1];
    }

    #[track_caller]
    fn assert_enough(&self, label: &str) {
        let [held, all] = self.0;
        assert!(all > 0 && 100 * held >= 98 * all, "{label}: {self:?}");
    }
}

#[test]
fn intervals_hold_on_flat_skewed_and_two_size_traffic() {
    let (scratch, mut censuses) = (Scratch::new(), Coverage::default());
    for (name, workload) in three_kinds() {
        let truth = Truth::of(&workload);
        scratch.frames("it", workload.numbered());
        for options in MONITORS {
            let mut of_rows = [Coverage::default(), Coverage::default()];
            for seed in 1..=3 {
                scratch.text(&format!("record it {options} --seed {seed} -o counted"));
                for (at, by) in MEASURES.into_iter().enumerate() {
                    for (flow, [_, lower, upper]) in
                        rows(&scratch.json(&format!("top counted -n 50 --by {by}")))
                    {
                        of_rows[at].add((lower..=upper).contains(&truth.flows[&flow][at]));
                    }
                }
                if options.contains("aroma") || options.contains("256KiB") {
                    let summary = scratch.json("summary counted");
                    censuses.add(holds(&summary["distinct"], truth.flows.len() as f64));
                    let bits = &summary["entropy_bits"];
                    censuses.add(
                        bits.is_null() && says(&summary, "withheld")
                            || holds(bits, entropy(&truth)),
                    );
                }
            }
            of_rows
                .iter()
                .for_each(|it| it.assert_enough(&format!("{name}, {options}")));
        }
    }
    censuses.assert_enough("distinct flows and entropy");
}

fn rows_of(answer: &Value) -> &[Value] {
    answer["rows"].as_array().unwrap()
}

/// The second epoch has the same sizes, and a tenth of the flows have traded theirs.
#[test]
fn intervals_of_changers_hold_on_the_same_traffic() {
    let scratch = Scratch::new();
    for (name, before) in three_kinds() {
        let mut after = Workload {
            flows: before.flows.clone(),
            packets: before.packets.clone(),
        };
        let (count, mut rng) = (after.flows.len(), lab::rng(3));
        for _ in 0..count / 20 {
            after
                .flows
                .swap(rng.random_range(0..count), rng.random_range(0..count));
        }
        after.packets.shuffle(&mut rng);
        let truths = [&before, &after].map(Truth::of);
        scratch.frames("before", before.numbered());
        let later = |(time, frame, length)| (time + Duration::from_secs(1), frame, length);
        scratch.frames("after", after.numbered().map(later));
        for options in MONITORS {
            let mut coverage = Coverage::default();
            for seed in 1..=2 {
                for epoch in ["before", "after"] {
                    scratch.text(&format!(
                        "record {epoch} {options} --seed {seed} -o {epoch}.sketch"
                    ));
                }
                for (at, by) in MEASURES.into_iter().enumerate() {
                    let size = |side: usize, flow: &Flow| {
                        truths[side]
                            .flows
                            .get(flow)
                            .map_or(0.0, |size| size[at] as f64)
                    };
                    let answer = scratch.json(&format!(
                        "changers before.sketch after.sketch -n 50 --by {by}"
                    ));
                    for row in rows_of(&answer) {
                        let [was, is] = [0, 1].map(|side| size(side, &flow(row)));
                        coverage.add(holds(row, is - was));
                        coverage.add(holds(&row["before"], was));
                        coverage.add(holds(&row["after"], is));
                    }
                    let changes = before
                        .flows
                        .iter()
                        .map(|(flow, _)| (size(1, flow) - size(0, flow)).abs());
                    assert!(
                        holds(&answer["total_change"], changes.sum()),
                        "{name}, {options}: {}",
                        answer["total_change"]
                    );
                }
            }
            coverage.assert_enough(&format!("{name}, {options}"));
        }
    }
}

#[test]
fn intervals_of_prefixes_hold_on_the_same_traffic() {
    let scratch = Scratch::new();
    for (name, workload) in three_kinds() {
        let truth = Truth::of(&workload);
        scratch.frames("it", workload.numbered());
        for options in MONITORS.into_iter().chain([
            "--sketch prefixes --memory 256KiB",
            "--sketch prefixes --mode sampled --epsilon 0.05",
        ]) {
            let mut coverage = Coverage::default();
            for seed in 1..=2 {
                scratch.text(&format!("record it {options} --seed {seed} -o counted"));
                for (at, by) in MEASURES.into_iter().enumerate() {
                    let answer = scratch.json(&format!(
                        "prefixes counted --key src -n 50 --threshold 0.3% --by {by}"
                    ));
                    let network = |row: &Value| {
                        let text = row["key"]["src"].as_str().unwrap();
                        (text
                            .parse()
                            .or_else(|_| format!("{text}/32").parse::<IpNet>()))
                        .unwrap()
                    };
                    let networks = Vec::from_iter(rows_of(&answer).iter().map(network));
                    // A flow is in the total of each network that has it, and in the row of the longest.
                    let (mut totals, mut own, mut other) =
                        (vec![0.0; networks.len()], vec![0.0; networks.len()], 0.0);
                    for (flow, size) in &truth.flows {
                        let containing =
                            (0..networks.len()).filter(|&row| networks[row].contains(&flow.src));
                        let longest = containing
                            .inspect(|&row| totals[row] += size[at] as f64)
                            .max_by_key(|&row| networks[row].prefix_len());
                        *longest.map_or(&mut other, |row| &mut own[row]) += size[at] as f64;
                    }
                    for (number, row) in rows_of(&answer).iter().enumerate() {
                        coverage.add(holds(row, own[number]));
                        coverage.add(holds(&row["total"], totals[number]));
                    }
                    coverage.add(holds(&answer["other"], other));
                }
            }
            coverage.assert_enough(&format!("{name}, {options}"));
        }
    }
}

/// Here a key's size is its number of peers: each packet comes from another source.
#[test]
fn intervals_of_spreaders_hold_on_the_same_traffic() {
    let scratch = Scratch::new();
    for (name, workload) in three_kinds() {
        let mut peers = HashMap::<String, f64>::new();
        let packets = workload
            .iter()
            .zip(flood(0..u32::MAX))
            .map(|((flow, _), peer)| {
                *peers.entry(flow.dst.to_string()).or_default() += 1.0;
                (
                    0,
                    Flow {
                        dst: flow.dst,
                        ..peer
                    },
                    60,
                )
            });
        scratch.capture("it", &Vec::from_iter(packets));
        for options in [
            "",
            "--sketch aroma --memory 4MiB",
            "--sketch aroma --memory 1MiB",
            "--sketch twolevel",
        ] {
            let mut coverage = Coverage::default();
            for seed in 1..=4 {
                let answer = scratch.json(&format!(
                    "spreaders it --key dst --distinct src -n 50 {options} --seed {seed}"
                ));
                for row in rows_of(&answer) {
                    coverage.add(holds(row, peers[row["key"]["dst"].as_str().unwrap()]));
                }
                coverage.add(holds(&answer["pairs"], workload.packets.len() as f64));
            }
            coverage.assert_enough(&format!("{name}, {options}"));
        }
    }
}

#[test]
fn aromas_entropy_holds_for_flows_of_two_packets() {
    let (scratch, workload) = (Scratch::new(), of_classes(&[(100_000, 2, 100)]));
    scratch.frames("it", workload.numbered());
    for seed in 1..=15 {
        let bits =
            &scratch.json(&format!("summary it --sketch aroma --seed {seed}"))["entropy_bits"];
        assert!(
            holds(bits, 100_000f64.log2()) && !holds(bits, 90_000f64.log2()),
            "{seed}: {bits}"
        );
    }
}

#[test]
fn a_sampled_monitor_keeps_its_guarantee_by_bytes() {
    let (scratch, workload) = (
        Scratch::new(),
        of_classes(&[(1, 300, 9000), (100, 1500, 60)]),
    );
    scratch.workload("it", &workload);
    let (jumbo, all_bytes) = (workload.flows[0].0, Truth::of(&workload).totals[1]);
    for seed in 1..=20 {
        let answer = scratch.json(&format!(
            "top it --mode sampled --epsilon 0.1 --memory 256KiB --seed {seed}"
        ));
        assert!(
            rows(&answer)[&jumbo][0].abs_diff(2_700_000) < all_bytes / 10,
            "{answer}"
        );
        assert!(answer["skipped_packets"].as_u64() > Some(130_000));
    }
}

/// A packet of 60 bytes to one victim from each of these sources.
fn flood(sources: std::ops::Range<u32>) -> impl Iterator<Item = Flow> {
    sources.map(|source| Flow {
        src: Ipv4Addr::from_bits(source.wrapping_mul(0x9e37_79b1)).into(),
        ..Flow::new("0.0.0.0", "192.0.2.1", 17, 1024, 80)
    })
}

#[test]
fn a_spoofed_flood_has_no_large_source_but_a_real_one_in_it_shows() {
    let scratch = Scratch::new();
    let mut packets = Vec::from_iter(flood(0..150_000).map(|flow| (0, flow, 60)));
    scratch.capture("spoofed", &packets);
    let real = Flow {
        dst: packets[0].1.dst,
        ..web()
    };
    packets
        .iter_mut()
        .step_by(50)
        .for_each(|packet| packet.1 = real);
    scratch.capture("mixed", &packets);
    scratch.text("record spoofed --memory 1MiB -o spoofed.sketch");
    scratch.text("record mixed --memory 1MiB -o mixed.sketch");
    for key in ["", "--key src"] {
        let top = |name| scratch.json(&format!("top {name}.sketch --filter dst=192.0.2.1 {key}"));
        let (spoofed, mixed) = (top("spoofed"), top("mixed"));
        assert!(
            size(&spoofed["rows"][0])[0] <= 240 && says(&spoofed, "no source or flow stands out"),
            "{spoofed}"
        );
        assert!(
            mixed["rows"][0]["key"]["src"] == "10.0.0.1" && !says(&mixed, "stands out"),
            "{mixed}"
        );
        assert!(
            size(&mixed["rows"][0])[0].abs_diff(180_000) < 20_000
                && size(&mixed["rows"][1])[0] <= 240
        );
    }
    fs::write(
        scratch.path("rules"),
        "flood --key dst --rate 10kpps --log events",
    )
    .unwrap();
    for (name, is_flat) in [("spoofed", true), ("mixed", false)] {
        scratch.text(&format!("serve {name}.sketch --alerts rules"));
        let events = fs::read_to_string(scratch.path("events")).unwrap();
        let event: Value = serde_json::from_str(events.lines().next().unwrap()).unwrap();
        let sizes = [0, 1].map(|at| size(&event["flows"][at])[0]);
        assert_eq!(
            (event["note"].is_string(), sizes.map(|packets| packets < 5)),
            (is_flat, [is_flat, true]),
            "{event}"
        );
        fs::remove_file(scratch.path("events")).unwrap();
    }
}

#[test]
fn flows_are_counted_over_600_epochs_with_a_flood_of_a_million_sources() {
    let scratch = Scratch::new();
    let of_second = |second: u32| {
        let fresh = flood(2_000_000 + 300 * second..2_000_000 + 300 * (second + 1));
        let attack = match second {
            300..310 => (second - 300) * 100_000..(second - 299) * 100_000,
            _ => 0..0,
        };
        let time = lab::workload::START + Duration::from_secs(second.into());
        let flows = fresh
            .chain(flood(attack))
            .chain(flood(5_000_000..5_000_100));
        flows.map(move |flow| (time, flow.frame(42), 60))
    };
    scratch.frames("it", (0..600).flat_map(of_second));
    scratch.text("record it --epoch 1s --memory 512KiB --snapshot-size 50KiB -o epochs");
    let (summary, flows) = (scratch.json("summary epochs"), 1_180_100.0);
    let estimate = summary["distinct"]["estimate"].as_f64().unwrap();
    assert!(
        (estimate / flows - 1.0f64).abs() < 0.05 && holds(&summary["distinct"], flows),
        "{summary}"
    );
    assert!(
        summary["entropy_bits"] == json!(null) && says(&summary, "withheld"),
        "{summary}"
    );
}

/// Written by `record --memory 4KiB` of the first 5,000 sources of the flood. Never write it again.
#[test]
fn a_stored_count_of_flows_merges_with_a_new_one() {
    let scratch = Scratch::new();
    fs::write(
        scratch.path("old"),
        include_bytes!("../fixtures/flow-count.sketch"),
    )
    .unwrap();
    scratch.capture(
        "new",
        &Vec::from_iter(flood(2500..7500).map(|flow| (0, flow, 60))),
    );
    for (sources, flows) in [("old", 5000), ("old new --memory 4KiB", 7500)] {
        let [_, lower, upper] = size(&scratch.json(&format!("summary {sources}"))["distinct"]);
        assert!(
            (lower..=upper).contains(&flows) && upper - lower < flows / 10,
            "{lower} to {upper}"
        );
    }
}
