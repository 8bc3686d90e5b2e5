//! `changers`, `summary`, `sizes` and `prefixes`, and the sketches that answer them.

use lab::truth::size;
use lab::{Flow, Truth, Workload};
use serde_json::{Value, json};

use super::{Scratch, dns, dns6, small, web};

pub const FLOW_SKETCHES: [&str; 7] = [
    "elastic",
    "countmin",
    "conservative",
    "spacesaving",
    "countsketch",
    "countsketch-l2",
    "univmon",
];

/// Each row's source and estimate.
fn sources(answer: &Value) -> Vec<(&str, i64)> {
    let rows = answer["rows"].as_array().unwrap().iter();
    rows.map(|row| {
        (
            row["key"]["src"].as_str().unwrap(),
            row["estimate"].as_i64().unwrap(),
        )
    })
    .collect()
}

#[test]
fn changers_are_signed_and_may_appear_or_vanish() {
    let scratch = Scratch::new();
    let before = [(0, web(), 1500), (990, dns(), 100)];
    let after = [(1000, dns(), 100), (1500, dns(), 100), (1990, dns6(), 700)];
    scratch.capture("before", &before);
    scratch.capture("after", &after);
    scratch.capture("both", &[&before[..], &after].concat());
    scratch.text("record both --epoch 1s --output both.sketch");
    let expected = [("10.0.0.1", -1500), ("2001:db8::1", 700), ("10.0.0.2", 100)];
    for from in [
        "before after",
        "after before",
        "both --epoch 1s",
        "both.sketch",
        "both --last 0.9s",
        "both.sketch --key src",
    ] {
        let answer = scratch.json(&format!("changers {from}"));
        assert_eq!(sources(&answer), expected, "{from}");
        assert_eq!(size(&answer["total_change"]), [2300; 3]);
        assert_eq!(
            (&answer["before"]["bytes"], &answer["bytes"]),
            (&json!(1600), &json!(2500))
        );
    }
    for sketch in FLOW_SKETCHES {
        let answer = scratch.json(&format!(
            "changers before after --sketch {sketch} --threshold 10%"
        ));
        assert_eq!(sources(&answer), expected[..2]);
    }
    let table = scratch.text("changers before after --filter tcp");
    assert!(
        table.contains("-1.50 kB") && !table.contains("udp"),
        "{table}"
    );

    // Captures that overlap in time are taken in the order given.
    scratch.capture("again", &[(0, web(), 500), (500, dns(), 100)]);
    assert_eq!(
        sources(&scratch.json("changers before again")),
        [("10.0.0.1", -1000)]
    );
    assert!(scratch.text("changers again before").contains("+1.00 kB"));
    assert!(
        scratch
            .text("changers again before")
            .contains("steady flows seem to change")
    );
}

#[test]
fn summary_and_sizes_are_exact_while_every_flow_has_a_name() {
    let scratch = small();
    scratch.text("record small.pcap --output small.sketch");
    let summary = scratch.json("summary small.sketch");
    assert_eq!(
        (size(&summary["distinct"]), &summary["bounds"]),
        ([3; 3], &json!("certain"))
    );
    assert!((summary["entropy_bits"]["estimate"].as_f64().unwrap() - 1.459_148).abs() < 1e-6);
    let class = |size, flows| json!({"size": size, "flows": flows});
    assert_eq!(
        scratch.json("sizes small.sketch")["sizes"],
        json!([class(1, 1), class(2, 1), class(3, 1)])
    );
    assert_eq!(
        scratch.json("sizes small.sketch --key dport --filter udp")["sizes"],
        json!([class(4, 1)])
    );
    let histogram = scratch.text("sizes small.sketch");
    assert!(
        histogram.contains("3-4      1       50.0%  ####"),
        "{histogram}"
    );
    assert!(
        scratch
            .text("summary small.sketch")
            .contains("1.459  exact")
    );
}

#[test]
fn a_parent_is_listed_only_for_what_its_parts_do_not_explain() {
    let from = |src: String, length| {
        let dst = if src.contains(':') { "::1" } else { "1.1.1.1" };
        (0, Flow::new(&src, dst, 17, 1, 2), length)
    };
    let mut packets = vec![from("10.1.2.3".into(), 9000), from("10.9.9.9".into(), 8000)];
    packets.extend((0..50).map(|host| from(format!("10.1.{host}.7"), 100)));
    packets.extend((0..40).map(|host| from(format!("2001:db8:5:{host:x}00::1"), 100)));
    packets.push(from("192.0.2.1".into(), 100));
    let scratch = Scratch::new();
    scratch.capture("networks", &packets);
    for sketch in ["", "--sketch elastic", "--sketch countmin --key src"] {
        let answer = scratch.json(&format!("prefixes networks --threshold 1000 {sketch}"));
        let expected = [
            ("10.1.2.3/32", 9000),
            ("10.9.9.9/32", 8000),
            ("10.1.0.0/16", 5000),
            ("2001:db8:5::/48", 4000),
        ];
        assert_eq!(sources(&answer), expected);
        assert_eq!(
            (size(&answer["rows"][2]["total"]), size(&answer["other"])),
            ([14_000; 3], [100; 3])
        );
    }
    // With fewer rows, a parent takes back what its unlisted parts had explained.
    assert_eq!(
        sources(&scratch.json("prefixes networks -n 2")),
        [("10.1.2.3/32", 9000), ("10.9.9.9/32", 8000)]
    );
    assert_eq!(
        sources(&scratch.json("prefixes networks --key src/12 -n 1")),
        [("10.0.0.0/12", 22_000)]
    );
    assert!(
        scratch
            .text("prefixes networks --key dst")
            .contains("1.1.1.1/32")
    );
}

#[test]
fn networks_that_tie_fill_the_rows_and_any_length_can_be_asked_for() {
    let scratch = Scratch::new();
    let from = |network| {
        (
            0,
            Flow::new(&format!("10.0.{network}.1"), "1.1.1.1", 17, 1, 2),
            1000,
        )
    };
    scratch.capture("equal", &Vec::from_iter((0..11).map(from)));
    let answer = scratch.json("prefixes equal");
    assert!(
        sources(&answer).len() == 10 && answer["notes"].to_string().contains("-n"),
        "{answer}"
    );
    scratch.text("record equal --sketch elastic,prefixes --output both");
    assert_eq!(
        sources(&scratch.json("prefixes both --key src/22"))[0],
        ("10.0.0.0/22", 4000)
    );
    scratch.assert_fails(
        "prefixes both --key src/22 --sketch prefixes",
        "--key src/22",
    );
    scratch
        .text("record equal --key src --filter dst=1.1.1.1 --sketch elastic,prefixes --output to");
    assert_eq!(
        scratch.json("prefixes to --key dst")["rows"][0]["estimate"],
        11_000
    );
}

#[test]
fn changers_compares_stretches_of_one_length() {
    let scratch = Scratch::new();
    scratch.capture(
        "steady",
        &Vec::from_iter((0..1000).map(|at| (at * 10, dns(), 100))),
    );
    assert_eq!(scratch.json("changers steady --last 2s")["rows"], json!([]));
}

#[test]
fn a_flood_from_one_network_is_named_though_no_source_is_large() {
    let (scratch, workload) = (
        Scratch::new(),
        Workload::zipf(450_000, 20_000, 1).with_flood(3),
    );
    scratch.workload("flood", &workload);
    scratch.text("record flood --output default.sketch");
    for from in [
        "flood",
        "flood --mode sampled",
        "flood --memory 64KiB",
        "default.sketch",
    ] {
        let answer = scratch.json(&format!("prefixes {from} --key src --by packets"));
        let (network, estimate) = sources(&answer)[0];
        let [_, lower, upper] = size(&answer["rows"][0]);
        assert!(
            network == "198.18.0.0/16" && (lower..=upper).contains(&150_000),
            "{from}: {answer}"
        );
        assert!(
            estimate.abs_diff(150_000)
                < if from.starts_with("flood") {
                    2000
                } else {
                    30_000
                },
            "{from}: {estimate}"
        );
        assert!(
            sources(&answer)[1..]
                .iter()
                .all(|row| !row.0.starts_with("198.18."))
        );
    }
}

#[test]
fn every_sketch_finds_the_largest_flows_with_or_without_sampling() {
    let (scratch, workload) = (Scratch::new(), Workload::zipf(200_000, 20_000, 1));
    let truth = Truth::of(&workload);
    scratch.workload("crowd", &workload);
    let all = FLOW_SKETCHES.join(",");
    for (mode, counted) in [
        ("inline", "every packet"),
        ("sampled --epsilon 0.05", "sampled"),
    ] {
        scratch.text(&format!(
            "record crowd --sketch {all} --memory 7MiB --mode {mode} --output all"
        ));
        for (sketch, by) in FLOW_SKETCHES
            .iter()
            .flat_map(|it| [(it, "packets"), (it, "bytes")])
        {
            let answer = scratch.json(&format!("top all --sketch {sketch} --by {by} -n 20"));
            assert_eq!(
                (&answer["sketch"], &answer["counted"]),
                (&json!(sketch), &json!(counted))
            );
            let score = truth.score(&answer);
            assert!(
                score.found >= 17 && score.covered == 1.0,
                "{sketch} {mode} {by}: {score:?}"
            );
        }
    }
    let summary = scratch.json("summary all");
    let [estimate, lower, upper] = size(&summary["distinct"]);
    assert!((lower..=upper).contains(&(truth.flows.len() as u64)) && upper - lower < estimate / 2);
    assert_eq!(summary["sketch"], "univmon");
}

#[test]
fn heavy_only_keeps_its_bounds_and_says_what_is_incomplete() {
    let (scratch, workload) = (Scratch::new(), Workload::zipf(100_000, 20_000, 1));
    let truth = Truth::of(&workload);
    scratch.workload("crowd", &workload);
    scratch.text("record crowd --heavy-only always --heavy-part adaptive --memory 128KiB --epoch 50ms --output shed");
    let top = scratch.json("top shed -n 300");
    assert_eq!(
        (truth.score(&top).covered, &top["counted"]),
        (1.0, &json!("heavy-only"))
    );
    for query in ["summary", "sizes"] {
        let answer = scratch.json(&format!("{query} shed"));
        let [_, lower, upper] = size(&answer["distinct"]);
        assert!(
            answer["incomplete"] == true && (lower..=upper).contains(&(truth.flows.len() as u64))
        );
        assert!(
            scratch
                .text(&format!("{query} shed"))
                .contains("incomplete")
        );
    }
}

#[test]
fn a_question_that_cannot_be_answered_names_the_option_to_add() {
    let scratch = Scratch::new();
    scratch.workload("crowd", &Workload::zipf(30_000, 5000, 1));
    scratch.text("record crowd --memory 64KiB --output elastic");
    scratch.text("record crowd --sketch prefixes --output networks");
    scratch.text("record crowd --key dport --output ports");
    for (words, option) in [
        (
            "summary crowd --mode sampled --epsilon 0.1",
            "--sketch univmon",
        ),
        ("summary crowd --sketch countmin", "--sketch elastic"),
        ("sizes crowd --mode sampled --epsilon 0.1", "--mode inline"),
        ("sizes crowd --sketch univmon", "--sketch elastic"),
        (
            "sizes elastic --snapshot-size 4KiB --compress max",
            "--compress sum",
        ),
        (
            "summary elastic --key src --filter tcp",
            "--key src --filter tcp",
        ),
        ("changers crowd", "--epoch"),
        ("changers crowd --last 1h", "--last"),
        ("changers elastic ports", "--key"),
        ("top elastic networks", "nothing in common"),
        ("top networks", "--sketch elastic"),
        ("top elastic --sketch countmin", "--sketch countmin"),
        ("prefixes networks --filter udp", "--filter udp"),
        ("prefixes ports", "--key src"),
        ("prefixes ports --key dst", "dst in its --key"),
        ("prefixes crowd --key src,dst", "--key src"),
        ("prefixes crowd --key dport", "src or dst"),
    ] {
        scratch.assert_fails(words, option);
    }
}

#[test]
fn empty_input_gives_an_empty_answer() {
    let scratch = Scratch::new();
    scratch.capture("empty", &[]);
    for (query, member) in [
        ("top", "rows"),
        ("changers", "rows"),
        ("prefixes", "rows"),
        ("sizes", "sizes"),
    ] {
        assert_eq!(scratch.json(&format!("{query} empty"))[member], json!([]));
        assert!(!scratch.text(&format!("{query} empty")).contains("NaN"));
    }
    for sketch in ["elastic", "univmon --mode sampled"] {
        let summary = scratch.json(&format!("summary empty --sketch {sketch}"));
        assert_eq!(size(&summary["distinct"]), [0; 3]);
        assert_eq!(
            summary["entropy_bits"].to_string(),
            r#"{"estimate":0.0,"lower":0.0,"upper":0.0}"#
        );
    }
    assert!(
        !scratch
            .text("accuracy empty --memory 64KiB")
            .contains("NaN")
    );
}
