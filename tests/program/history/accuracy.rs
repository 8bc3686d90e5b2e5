//! How well roll-ups that had to shrink answer.

use lab::history::History;
use lab::truth::{flow, size};
use serde_json::Value;

use super::{MIDNIGHT, files};
use crate::Scratch;

#[test]
fn a_source_of_many_small_flows_keeps_its_size_and_bounds_hold() {
    let (scratch, history) = (
        Scratch::new(),
        History {
            flows: 24_000,
            flood: 0..0,
        },
    );
    let (program, time) = (env!("CARGO_BIN_EXE_ovs-sketch"), MIDNIGHT..MIDNIGHT + 60);
    let exact = history.store(
        program,
        "--snapshot-size 419430",
        time,
        &scratch.path("store"),
    );
    scratch.text("compact store --keep-size 300KB");
    assert_eq!(
        ["store", "store/rollups"].map(|it| files(&scratch.path(it)).len()),
        [0, 1]
    );

    let check = |words: &str, bytes: &dyn Fn(&Value) -> u64, most_error: f64| {
        let answer = scratch.json(&format!("top store -n 100 {words}"));
        assert_eq!([&answer["packets"], &answer["bytes"]], exact.totals);
        let rows = Vec::from_iter(
            answer["rows"]
                .as_array()
                .unwrap()
                .iter()
                .map(|it| (size(it), bytes(it))),
        );
        let held = rows
            .iter()
            .filter(|([_, lower, upper], it)| (lower..=upper).contains(&it));
        assert!(held.count() >= 98, "{words}: {rows:?}");
        for &([estimate, ..], bytes) in &rows[..10] {
            assert!(
                estimate.abs_diff(bytes) as f64 <= most_error * bytes as f64,
                "{words}: {rows:?}"
            );
        }
    };
    check("", &|row| exact.flows[&flow(row)], 0.001);
    let source = |row: &Value| exact.sources[&row["key"]["src"].as_str().unwrap().parse().unwrap()];
    check("--key src", &source, 0.03);
    // The same rows, from the sample of flows alone.
    let [by_sums, by_flows] = ["", ",tcp"].map(|more| {
        let [_, lower, upper] =
            size(&scratch.json(&format!("flow store src=10.1.0.1{more}"))["rows"][0]);
        assert!((lower..=upper).contains(&exact.sources[&"10.1.0.1".parse().unwrap()]));
        upper - lower
    });
    assert!(2 * by_sums < by_flows, "{by_sums} {by_flows}");
}
