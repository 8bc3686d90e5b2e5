//! SketchVisor's sketches, and recovery.

use std::fs;

use lab::truth::{MEASURES, size};
use lab::{Truth, Workload};
use serde_json::Value;

use super::{Scratch, small};

#[test]
fn each_sketch_answers_its_queries_about_a_capture() {
    let scratch = small();
    let exact = scratch.json("top small.pcap")["rows"].take();
    for sketch in ["deltoid", "reversible", "flowradar"] {
        let answer = scratch.json(&format!("top small.pcap --sketch {sketch} --mode daemon"));
        assert_eq!(
            (&answer["rows"], &answer["bounds"]),
            (&exact, &"certain".into())
        );
    }
    for sketch in ["fm", "kmin", "linearcounting", "mrac"] {
        let answer = scratch.json(&format!("summary small.pcap --sketch {sketch}"));
        assert!(answer["distinct"]["estimate"] == 3 && answer["entropy_bits"].is_null());
        scratch.assert_fails(
            &format!("top small.pcap --sketch {sketch}"),
            "--sketch elastic",
        );
    }
    let sizes = scratch.json("sizes small.pcap")["sizes"].take();
    assert_eq!(
        scratch.json("sizes small.pcap --sketch mrac")["sizes"],
        sizes
    );
    let row = &scratch.json("spreaders small.pcap --sketch twolevel")["rows"][0];
    assert!(row["key"]["dst"] == "10.0.1.1" && row["estimate"] == 2);

    scratch.text("record small.pcap --sketch deltoid --seed hush -o secret");
    scratch.assert_fails("top secret", "--seed");
    scratch.assert_fails("prefixes secret", "--seed");
    assert_eq!(scratch.json("top secret --seed hush")["rows"], exact);
}

#[test]
fn with_half_of_the_packets_on_the_fast_path_answers_are_nearly_ideal() {
    for by in MEASURES {
        let others = if by == "bytes" {
            ""
        } else {
            ",twolevel,fm,kmin,linearcounting,mrac"
        };
        let words = format!(
            "accuracy --overflow 50% --by {by} --sketch deltoid,reversible,flowradar,univmon{others}"
        );
        let lines = Scratch::new().json(&words)["recovery"].take();
        assert!(lines.as_array().unwrap().len() >= 13);
        for line in lines.as_array().unwrap() {
            let [blend, ideal] =
                ["blend", "ideal"].map(|way| line["scores"][way].as_f64().unwrap());
            let is_met = match line["task"].as_str().unwrap() {
                "heavy hitters, F1" | "changers, F1" => ideal >= 0.9 && blend >= ideal - 0.05,
                "distinct, error" | "entropy, error" => blend <= ideal + 0.05,
                "DDoS, recall" => blend >= 0.9,
                "DDoS, precision" => blend >= 0.84,
                _ => blend < line["scores"]["none"].as_f64().unwrap(),
            };
            assert!(is_met, "by {by}: {line}");
            if line["task"] == "heavy hitters, F1" {
                let sensing = line["scores"]["sensing"].as_f64().unwrap();
                assert!(sensing >= ideal - 0.06, "by {by}: {line}");
            }
        }
    }
}

/// The workload below went through a switch twice: before a daemon attached, and after.
#[test]
fn the_stored_sketches_and_fast_path_still_read() {
    let scratch = Scratch::new();
    fs::write(
        scratch.path("old"),
        include_bytes!("../fixtures/daemon.sketch"),
    )
    .unwrap();
    let truth = Truth::of(&Workload::zipf(4000, 60, 1));
    let twice = |answer: &Value| {
        let (flow, [estimate, lower, upper]) = lab::truth::rows(answer)
            .into_iter()
            .max_by_key(|row| row.1)
            .unwrap();
        let bytes = 2 * truth.flows[&flow][1];
        (lower..=upper).contains(&bytes) && estimate.abs_diff(bytes) < bytes / 50
    };
    for sketch in ["deltoid", "reversible", "flowradar"] {
        let answer = scratch.json(&format!("top old --monitor flows --sketch {sketch}"));
        assert!(
            twice(&answer) && answer["paths"]["fast"]["packets"] == 4000,
            "{answer}"
        );
    }
    for sketch in ["fm", "kmin", "linearcounting", "mrac"] {
        let [_, lower, upper] = size(
            &scratch.json(&format!("summary old --monitor flows --sketch {sketch}"))["distinct"],
        );
        assert!(lower <= 60 && (60..75).contains(&upper));
    }
    let answer = scratch.json("spreaders old --monitor peers");
    let tcp = truth.flows.keys().filter(|flow| flow.proto == 6).count() as u64;
    assert!(
        answer["rows"][0]["key"]["proto"] == 6 && size(&answer["rows"][0])[0].abs_diff(tcp) <= 5
    );
}

#[test]
fn an_overfull_sketch_makes_up_no_flow_and_gives_way_to_one_that_can_answer() {
    let (scratch, workload) = (
        Scratch::new(),
        Workload::zipf(30_000, 5000, 1).with_flood(2),
    );
    scratch.workload("capture", &workload);
    let truth = Truth::of(&workload);
    for seed in 0..15 {
        let answer = scratch.json(&format!(
            "top capture -n 999 --sketch deltoid --memory 1MiB --seed {seed}"
        ));
        let rows = lab::truth::rows(&answer);
        assert!(!rows.is_empty() && rows.keys().all(|flow| truth.flows.contains_key(flow)));
    }
    let answered_by = |words| scratch.json(words)["sketch"].take();
    assert_eq!(
        answered_by("top capture --sketch flowradar,countmin --memory 1MiB"),
        "countmin"
    );
    assert_eq!(
        answered_by("summary capture --sketch linearcounting,kmin --memory 64KiB"),
        "kmin"
    );
}
