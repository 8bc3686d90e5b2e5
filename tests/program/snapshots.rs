//! Recording, merging and reading back.

use std::fs;

use lab::truth::{rows, size, totals};
use lab::{Truth, Workload};

use super::flow_statistics::FLOW_SKETCHES;
use super::{Scratch, small, web};

/// Written by `record --memory 4KiB --epoch 10ms` of this workload. Never write it again.
#[test]
fn format_version_1_is_read() {
    let workload = Workload::zipf(15_000, 200, 7);
    let (scratch, truth) = (Scratch::new(), Truth::of(&workload));
    scratch.workload("today.pcap", &workload);
    fs::write(
        scratch.path("v1"),
        include_bytes!("../fixtures/version-1.sketch"),
    )
    .unwrap();
    let answer = scratch.json("top v1 -n 5 --by packets");
    assert_eq!(totals(&answer), truth.totals);
    assert_eq!(
        (truth.score(&answer).found, truth.score(&answer).covered),
        (5, 1.0)
    );

    // Merging finds each flow's light counter in the old file, which pins the key and its hash.
    let merged = scratch.json("top v1 today.pcap -n 200");
    assert_eq!(rows(&merged).len(), 200);
    for (flow, [_, lower, upper]) in rows(&merged) {
        assert!(
            (lower..=upper).contains(&(2 * truth.flows[&flow][1])),
            "{flow:?}"
        );
    }
}

/// Written by `record --sketch (all of them) --memory 512KiB --heavy-only always --snapshot-size
/// 40KB` of this workload. Never write it again.
#[test]
fn the_sections_of_the_classic_sketches_are_read() {
    let workload = Workload::zipf(15_000, 2000, 7);
    let (scratch, truth) = (Scratch::new(), Truth::of(&workload));
    scratch.workload("today.pcap", &workload);
    fs::write(
        scratch.path("old"),
        include_bytes!("../fixtures/classic.sketch"),
    )
    .unwrap();
    for sketch in FLOW_SKETCHES {
        let score = truth.score(&scratch.json(&format!("top old -n 5 --sketch {sketch}")));
        assert_eq!((score.found, score.covered), (5, 1.0), "{sketch}");
        // Merging finds each flow's counters in the old file, which pins their places.
        let merged = scratch.json(&format!("top old today.pcap -n 300 --sketch {sketch}"));
        let covered = rows(&merged)
            .into_iter()
            .filter(|(flow, [_, lower, upper])| {
                (*lower..=*upper).contains(&(2 * truth.flows[flow][1]))
            });
        assert!(covered.count() >= 297, "{sketch}");
    }
    assert_eq!(scratch.json("top old")["counted"], "heavy-only");
    let [_, lower, upper] = size(&scratch.json("summary old --sketch univmon")["distinct"]);
    assert!((lower..=upper).contains(&(truth.flows.len() as u64)));
    let largest = &scratch.json("prefixes old --by packets")["rows"][0];
    assert_eq!(
        largest["key"]["src"],
        format!("{}/32", workload.flows[0].0.src)
    );
}

#[test]
fn a_snapshot_is_compressed_to_a_size_and_merges_with_a_whole_one() {
    let (scratch, workload) = (Scratch::new(), Workload::zipf(100_000, 20_000, 1));
    let truth = Truth::of(&workload);
    scratch.workload("crowd", &workload);
    scratch.text("record crowd --memory 600KB --output whole");
    for words in ["crowd --compress sum", "whole --compress max"] {
        scratch.text(&format!(
            "record {words} --snapshot-size 20KB --output small"
        ));
        assert!((10_000..=20_000).contains(&fs::metadata(scratch.path("small")).unwrap().len()));
        let score = truth.score(&scratch.json("top small -n 100"));
        assert!(score.found >= 95 && score.covered == 1.0, "{score:?}");
        for (flow, [_, lower, upper]) in rows(&scratch.json("top small crowd -n 2000")) {
            assert!((lower..=upper).contains(&(2 * truth.flows[&flow][1])));
        }
    }
}

#[test]
fn snapshots_and_captures_merge_and_each_snapshot_counts_once() {
    let scratch = small();
    scratch.text("record small.pcap --epoch 1s --output a");
    scratch.text("record small.pcap --memory 64KiB --mode sampled --output b");
    scratch.text("record a b --output both");
    assert_eq!(rows(&scratch.json("top a b small.pcap"))[&web()], [9000; 3]);
    assert_eq!(totals(&scratch.json("top - a < both")), [12, 9200, 0]);
    let repeated = scratch.json("top a a");
    assert_eq!(totals(&repeated), [6, 4600, 0]);
    assert!(
        repeated["notes"][0]
            .as_str()
            .unwrap()
            .contains("count once")
    );
}

#[test]
fn a_refused_merge_names_the_difference() {
    let scratch = small();
    scratch.text("record small.pcap --output default");
    for options in ["--key src", "--inner", "--filter udp", "--seed hunter2"] {
        scratch.text(&format!("record small.pcap {options} --output other"));
        scratch.assert_fails("top default other", options.split(' ').next().unwrap());
    }
    let secret = fs::read(scratch.path("other")).unwrap();
    assert!(!String::from_utf8_lossy(&secret).contains("hunter2"));
    assert_eq!(rows(&scratch.json("top other"))[&web()], [3000; 3]);
    assert_eq!(
        rows(&scratch.json("top other small.pcap --seed hunter2"))[&web()],
        [6000; 3]
    );
    scratch.assert_fails("top other small.pcap", "--seed");
    scratch.assert_fails("top other --seed wrong", "another --seed");
    scratch.assert_fails("top default --monitor absent", "\"absent\"");
}

#[test]
fn a_failed_record_loses_nothing() {
    let scratch = small();
    scratch.text("record small.pcap --output kept");
    let before = ["kept", "small.pcap"].map(|name| fs::read(scratch.path(name)).unwrap());
    scratch.assert_fails("record small.pcap missing --output kept", "missing");
    scratch.assert_fails("record kept --key src --output kept", "--key");
    scratch.assert_fails("record small.pcap --output small.pcap", "not overwritten");
    scratch.assert_fails(
        "record small.pcap --output no/folder",
        "cannot write no/folder",
    );
    assert_eq!(
        ["kept", "small.pcap"].map(|name| fs::read(scratch.path(name)).unwrap()),
        before
    );
    assert_eq!(fs::read_dir(&scratch.0).unwrap().count(), 2);
}

#[test]
fn a_cut_file_gives_its_whole_snapshots_and_a_damaged_one_an_error() {
    let scratch = small();
    let mut bytes = scratch
        .run("record small.pcap --epoch 1s --output -")
        .stdout;
    fs::write(scratch.path("cut"), &bytes[..bytes.len() - 1]).unwrap();
    let answer = scratch.json("top cut");
    assert_eq!(totals(&answer), [4, 3200, 0]);
    assert!(answer["notes"][0].as_str().unwrap().contains("cut short"));
    bytes[100] ^= 1;
    fs::write(scratch.path("damaged"), bytes).unwrap();
    scratch.assert_fails("top damaged", "checksum");
}

/// Written by `record --key src,dst --distinct dport --sketch (elastic, and those below, and
/// distinct and dbm) --memory 256KiB --snapshot-size 48KB` of this workload. Never write it again.
#[test]
fn the_sections_of_the_samples_are_read() {
    let (scratch, workload) = (Scratch::new(), Workload::zipf(15_000, 2000, 7));
    scratch.frames("today.pcap", workload.numbered());
    fs::write(
        scratch.path("old"),
        include_bytes!("../fixtures/samples.sketch"),
    )
    .unwrap();
    let truth = Truth::of(&workload);
    let (largest, flows) = (workload.flows[0].0, truth.flows.len() as u64);
    let holds = |estimate: &serde_json::Value, truth| {
        (size(estimate)[1]..=size(estimate)[2]).contains(&truth)
    };
    for (sketch, copies) in [
        ("elastic,priority", 2),
        ("pba", 2),
        ("aroma", 1),
        ("bottomk", 1),
        ("nwhh", 1),
    ] {
        // A packet counts once only if it has the same identity and hash today.
        for (sources, copies) in [("old", 1), ("old today.pcap --memory 64KiB", copies)] {
            let top = scratch.json(&format!(
                "top {sources} --sketch {sketch} --key src --by packets"
            ));
            assert_eq!(top["rows"][0]["key"]["src"], largest.src.to_string());
            assert!(
                holds(&top["rows"][0], copies * truth.flows[&largest][0]),
                "{sketch}: {top}"
            );
        }
    }
    for sketch in ["aroma", "distinct"] {
        assert!(holds(
            &scratch.json(&format!("summary old today.pcap --sketch {sketch}"))["distinct"],
            flows
        ));
    }
    assert!(holds(
        &scratch.json("spreaders old today.pcap")["pairs"],
        flows
    ));
    assert_eq!(
        size(&scratch.json("bursts old --by packets --window 1s")["rows"][0]),
        [15_000; 3]
    );
}

#[test]
fn a_stored_snapshot_of_a_full_kernel_ring_keeps_its_bounds() {
    let scratch = Scratch::new();
    let stored = include_bytes!("../fixtures/kernel.sketch");
    fs::write(scratch.path("old"), stored).unwrap();
    let answer = scratch.json("top old -n 1 --by packets");
    assert_eq!(answer["reception"]["overflowed"], 24_387);
    assert_eq!(size(&answer["rows"][0]), [9573, 9573, 9691]);
}
