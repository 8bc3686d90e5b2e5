//! Keys and filters that nobody configured beforehand.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use etherparse::{LaxNetSlice, LaxSlicedPacket};
use lab::truth::{outside_data, rows, size};
use lab::{Truth, Workload};
use serde_json::{Value, json};

use super::{Scratch, read_capture};

/// Exact sizes by the JSON of their key's one value.
type Sizes = HashMap<String, u64>;

/// The bytes by `src`, `dst/24` and `dport`, by another parser than ours.
fn bytes_by_key(packets: &[(Duration, Vec<u8>, u32)]) -> [Sizes; 3] {
    let mut sizes: [Sizes; 3] = Default::default();
    for (_, frame, length) in packets {
        if let Ok(Some(LaxNetSlice::Ipv4(ip))) =
            LaxSlicedPacket::from_ethernet(frame).map(|it| it.net)
        {
            let (header, payload) = (ip.header(), ip.payload().payload);
            let has_ports =
                matches!(header.protocol().0, 6 | 17) && header.fragments_offset().value() == 0;
            let keys = [
                json!(header.source_addr()),
                json!(format!(
                    "{}/24",
                    header.destination_addr() & Ipv4Addr::new(255, 255, 255, 0)
                )),
                json!(if has_ports {
                    u16::from_be_bytes([payload[2], payload[3]])
                } else {
                    0
                }),
            ];
            (sizes.iter_mut().zip(keys)).for_each(|(sizes, key)| {
                *sizes.entry(key.to_string()).or_default() += u64::from(*length)
            });
        }
    }
    sizes
}

fn only_value(row: &Value) -> String {
    row["key"]
        .as_object()
        .unwrap()
        .values()
        .next()
        .unwrap()
        .to_string()
}

/// Scores the rows of a key's true top 10, over many answers.
#[derive(Debug, Default)]
struct Tally {
    rows: f64,
    covered: f64,
    errors: f64,
    squares: f64,
    worst: f64,
}

impl Tally {
    fn add(&mut self, answer: &Value, truth: &Sizes) {
        let rows: HashMap<_, _> = answer["rows"]
            .as_array()
            .unwrap()
            .iter()
            .map(|row| (only_value(row), size(row)))
            .collect();
        let mut largest = Vec::from_iter(truth);
        largest.sort_by_key(|it| std::cmp::Reverse((it.1, it.0)));
        for &(key, &truth) in &largest[..10] {
            let [estimate, lower, upper] = rows[key];
            let error = estimate as f64 / truth as f64 - 1.0;
            self.rows += 1.0;
            self.covered += f64::from((lower..=upper).contains(&truth));
            (self.errors, self.squares) = (self.errors + error, self.squares + error * error);
            self.worst = self.worst.max(error.abs());
        }
    }

    #[track_caller]
    fn assert_sound(&self, label: &str) {
        let (bias, covered) = (self.errors / self.rows, self.covered / self.rows);
        println!(
            "{label}: worst error {}, mean {bias}, covered {covered}",
            self.worst
        );
        assert!(
            self.errors.abs() <= 3.5 * self.squares.sqrt() && covered >= 0.98,
            "{self:?}"
        );
    }
}

#[test]
fn any_key_from_one_default_snapshot_of_datacenter() {
    let Some(trace) = outside_data("traces/datacenter.pcap.zst") else {
        return;
    };
    let (scratch, packets) = (Scratch::new(), read_capture(&trace));
    let truth = bytes_by_key(&packets);
    scratch.frames("trace", packets);
    for options in ["", "--memory 128KiB"] {
        let mut tally = Tally::default();
        for seed in 0..20 {
            scratch.text(&format!(
                "record trace {options} --seed {seed} --output snapshot"
            ));
            for (key, truth) in ["src", "dst/24", "dport"].iter().zip(&truth) {
                tally.add(
                    &scratch.json(&format!("top snapshot --key {key} -n 50")),
                    truth,
                );
            }
        }
        tally.assert_sound(&format!("datacenter {options}"));
        assert!(!options.is_empty() || tally.worst <= 0.05);
    }
}

/// Most of this traffic is in flows that have no name, and more lose theirs as epochs merge.
#[test]
fn small_flows_count_through_compression_merges_and_every_sample() {
    let (scratch, workload) = (
        Scratch::new(),
        Workload::zipf(60_000, 20_000, 1).with_flood(2),
    );
    scratch.frames("flood", workload.numbered());
    let mut truth = Sizes::new();
    for (flow, _) in workload.iter().filter(|packet| packet.0.proto == 17) {
        let first_byte = flow
            .src
            .to_string()
            .split('.')
            .next()
            .unwrap()
            .parse::<u8>()
            .unwrap();
        *truth
            .entry(format!("\"{}.0.0.0/4\"", first_byte & 0xf0))
            .or_default() += 1;
    }
    for options in [
        "--epoch 10ms --snapshot-size 30KB",
        "--heavy-only always --heavy-part adaptive",
        "--mode sampled --epsilon 0.05",
        "--sketch countmin,priority",
        "--sketch pba --epoch 20ms",
        "--sketch bottomk",
        "--sketch nwhh --mode sampled",
        "--sketch aroma --epoch 20ms",
    ] {
        let mut tally = Tally::default();
        for seed in 0..10 {
            scratch.text(&format!(
                "record flood --memory 512KiB {options} --seed {seed} --output snapshot"
            ));
            let answer = scratch.json("top snapshot --key src/4 --filter udp --by packets -n 16");
            assert_eq!(answer["bounds"], "99%");
            assert!(
                size(&answer["rows"][0])[0].abs_diff(truth["\"192.0.0.0/4\""]) < 3000,
                "{options}"
            );
            tally.add(&answer, &truth);
        }
        tally.assert_sound(options);
    }
}

#[test]
fn a_sum_of_small_flows_has_a_tight_interval_or_on_request_certain_bounds() {
    let (scratch, workload) = (
        Scratch::new(),
        Workload::zipf(100_000, 2000, 1).with_flood(2),
    );
    scratch.workload("flood", &workload);
    scratch.text("record flood --memory 1MiB --output snapshot");
    for (sketch, bounds, widest) in [("", "99%", 8000), ("--sketch elastic", "certain", 100_000)] {
        let answer = scratch.json(&format!(
            "flow snapshot src=198.18.0.0/16 --by packets {sketch}"
        ));
        let [_, lower, upper] = size(&answer["rows"][0]);
        assert!(
            (lower..=upper).contains(&50_000) && upper - lower < widest,
            "{answer}"
        );
        assert_eq!(answer["bounds"], bounds);
    }
    assert_eq!(
        scratch.json("top snapshot --filter udp")["bounds"],
        "certain"
    );

    scratch.workload("calm", &Workload::zipf(50_000, 2000, 1));
    scratch.text("record calm --output before");
    let change = &scratch.json("changers before snapshot --key src/16 --by packets")["rows"][0];
    assert_eq!(change["key"]["src"], "198.18.0.0/16");
    assert!((size(change)[1]..=size(change)[2]).contains(&50_000));
}

/// Were every epoch or run to make the same choices, their errors would add up.
#[test]
fn traffic_that_repeats_is_sampled_anew_each_time() {
    let (scratch, mut equal) = (Scratch::new(), Workload::zipf(0, 1000, 1));
    equal.packets = (0..1000).collect();
    let later = |second| {
        equal
            .numbered()
            .map(move |(time, frame, length)| (time + Duration::from_secs(second), frame, length))
    };
    let (truth, mut files) = (Truth::of(&equal), String::new());
    for second in 0..30 {
        scratch.frames("second", later(second));
        scratch.text(&format!(
            "record second --sketch priority --memory 16KiB --output {second}"
        ));
        files += &format!("{second} ");
    }
    scratch.frames("all", (0..30).flat_map(later));
    scratch.text("record all --epoch 1s --sketch pba --snapshot-size 10KB --output thinned");
    for sources in [&files, "thinned"] {
        let rows = rows(&scratch.json(&format!("top {sources} --by packets")));
        let covered = rows.iter().filter(|(flow, [_, lower, upper])| {
            (*lower..=*upper).contains(&(30 * truth.flows[flow][0]))
        });
        assert!(covered.count() >= 9, "{rows:?}");
    }
}
