//! Answers against exact counts. `--nocapture` prints the figures of docs/accuracy.md.

use lab::truth::{MEASURES, outside_data, size, totals};
use lab::{Truth, Workload};

use super::Scratch;
use super::flow_statistics::FLOW_SKETCHES;

#[test]
fn the_default_monitor_on_datacenter() {
    let Some(trace) = outside_data("traces/datacenter.pcap.zst") else {
        return;
    };
    let scratch = Scratch::new();
    std::os::unix::fs::symlink(&trace, scratch.path("trace")).unwrap();
    for by in MEASURES {
        let answer = scratch.json(&format!("top trace -n 1000 --by {by}"));
        Truth::beside(&trace).assert_top_thousand("datacenter", &answer);
        let report = scratch.json(&format!(
            "accuracy trace --sketch elastic,priority --memory 4MiB --by {by}"
        ));
        let f1 = report["monitors"][0]["changers_f1"].as_f64().unwrap();
        println!("datacenter changers by {by}: F1 {f1}");
        assert!(f1 >= 0.99);
    }
    Truth::beside(&trace).assert_census(
        "datacenter",
        &scratch.json("summary trace"),
        &scratch.json("sizes trace"),
    );
}

#[test]
fn backbone_and_its_next_epoch() {
    let (scratch, backbone) = (Scratch::new(), Workload::backbone());
    let [before, after] =
        [("before", &backbone), ("after", &backbone.next_epoch(2))].map(|(name, workload)| {
            scratch.workload("capture", workload);
            scratch.text(&format!("record capture --output {name}"));
            Truth::of(workload)
        });
    before.assert_census(
        "backbone",
        &scratch.json("summary before"),
        &scratch.json("sizes before"),
    );
    for by in MEASURES {
        let answer = scratch.json(&format!(
            "changers before after --threshold 0.05% --by {by}"
        ));
        let f1 = before.changers_f1(&after, 0.0005, &answer);
        println!("backbone changers by {by}: F1 {f1}");
        assert!(f1 >= 0.99);
    }
}

#[test]
fn too_many_flows_are_called_saturated() {
    let (scratch, flood) = (Scratch::new(), Workload::flood());
    scratch.workload("flood", &flood);
    for (memory, saturated) in [("1MiB", false), ("128KiB", true)] {
        let summary = scratch.json(&format!("summary flood --memory {memory}"));
        let [estimate, lower, upper] = size(&summary["distinct"]);
        assert!((lower..=upper).contains(&200_000) && summary["saturated"] == saturated);
        assert!(saturated || estimate.abs_diff(200_000) < 10_000);
        assert_eq!(
            summary["notes"].to_string().contains("saturated"),
            saturated
        );
    }
}

#[test]
fn the_report_scores_every_sketch_as_an_independent_count_does() {
    let (scratch, workload) = (Scratch::new(), Workload::zipf(60_000, 20_000, 1));
    scratch.workload("crowd", &workload);
    let report = scratch.json("accuracy crowd --memory 128KiB");
    let monitors = report["monitors"].as_array().unwrap();
    for sketch in FLOW_SKETCHES {
        let score = monitors
            .iter()
            .find(|it| it["name"] == format!("--sketch {sketch}"));
        let top = scratch.json(&format!(
            "top crowd --memory 128KiB --sketch {sketch} --by packets --threshold 0.02%"
        ));
        let error = Truth::of(&workload).score(&top).error;
        assert!(
            (score.unwrap()["top_error"].as_f64().unwrap() - error).abs() < 1e-9,
            "{sketch}"
        );
    }
    assert!(monitors[0]["sizes_error"].is_f64() && monitors.last().unwrap()["top_f1"].is_null());
    assert_eq!(report["models"].as_array().unwrap().len(), 7);
}

#[test]
fn backbone_inline_and_sampled() {
    let (scratch, backbone) = (Scratch::new(), Workload::backbone());
    let truth = Truth::of(&backbone);
    scratch.workload("backbone", &backbone);
    scratch.text("record backbone --output inline");
    for by in MEASURES {
        truth.assert_top_thousand(
            "backbone",
            &scratch.json(&format!("top inline -n 1000 --by {by}")),
        );
    }
    for seed in 1..=3 {
        scratch.text(&format!(
            "record backbone --mode sampled --seed {seed} --output sampled"
        ));
        for by in MEASURES {
            let answer = scratch.json(&format!("top sampled -n 1000 --by {by}"));
            assert_eq!(totals(&answer), truth.totals);
            assert_eq!(
                (&answer["bounds"], &answer["estimated"][0]),
                (&"99%".into(), &"unkeyed_packets".into())
            );
            let score = truth.score(&answer);
            println!("backbone sampled by {by}: {score:?}");
            assert!(score.covered >= 0.98 && score.found >= 850, "{score:?}");
            let [estimate, lower, upper] = size(&answer["rows"][0]);
            assert!(
                upper - lower < estimate / 5,
                "the interval is too loose to use"
            );
        }
    }
}

/// Where all flows are equal, the top rows are the luckiest, and naive intervals miss them all.
#[test]
fn sampled_intervals_cover_rows_that_were_chosen_for_their_luck() {
    let mut equal = Workload::zipf(0, 5000, 1);
    equal.flows.iter_mut().for_each(|flow| flow.1 = 1500);
    equal.packets = (0..300_000).map(|packet| packet % 5000).collect();
    let scratch = Scratch::new();
    scratch.workload("equal", &equal);
    let truth = Truth::of(&equal);
    let covered = |seed| {
        let words = format!("top equal --mode sampled --epsilon 0.05 --seed {seed}");
        truth.score(&scratch.json(&words)).covered
    };
    assert!((0..10).map(covered).sum::<f64>() / 10.0 >= 0.98);
}

#[test]
fn sampling_skips_nothing_below_its_period() {
    let (scratch, workload) = (Scratch::new(), Workload::zipf(117_361, 3000, 1));
    scratch.workload("quiet", &workload);
    let answer = scratch.json("top quiet --mode sampled -n 1000");
    assert_eq!(
        (&answer["bounds"], &answer["skipped_packets"]),
        (&"certain".into(), &0.into())
    );
    assert_eq!(Truth::of(&workload).score(&answer).error, 0.0);
}

#[test]
fn a_crowded_sketch_keeps_its_bounds_and_says_what_it_misses() {
    let (scratch, workload) = (Scratch::new(), Workload::zipf(100_000, 20_000, 1));
    let truth = Truth::of(&workload);
    scratch.workload("crowd", &workload);
    scratch.text("record crowd --memory 16KiB --epoch 10ms --output crowd.sketch");
    let answer = scratch.json("top crowd.sketch -n 150");
    assert_eq!(truth.score(&answer).covered, 1.0);
    assert!(answer["notes"][0].as_str().unwrap().contains("--memory"));

    let by_proto = scratch.json("top crowd.sketch --key proto --by packets --sketch elastic");
    let tcp = workload.iter().filter(|packet| packet.0.proto == 6).count() as u64;
    let [_, lower, upper] = size(&by_proto["rows"][0]);
    assert!((lower..=upper).contains(&tcp) && lower < upper);
    assert!(
        by_proto["notes"][0]
            .as_str()
            .unwrap()
            .contains("--key proto")
    );

    for (flow, [_, bytes]) in truth.flows.iter().filter(|flow| flow.0.sport < 100) {
        let filter = flow.filter();
        let [_, lower, upper] =
            size(&scratch.json(&format!("flow crowd.sketch {filter}"))["rows"][0]);
        assert!((lower..=upper).contains(bytes));
    }
}
