//! Whichever packets overflow, and by every way of recovery, answers keep to their bounds.

use std::collections::{BTreeMap, BTreeSet};

use clap::ValueEnum;
use lab::{Truth, Workload};
use rand::RngExt;
use serde_json::{Value, json};

use super::Recovery;
use crate::monitor::{Options, Selection, simulate_daemon_mode};
use crate::packet::{FlowKey, Link, PacketId};
use crate::query::flows::Sizing;
use crate::query::{Query, QueryArgs, QueryError, Question};
use crate::snapshot::kinds::{Input, KINDS, TWO_LEVEL};
use crate::snapshot::{Measure, Snapshot};
use crate::transport::Record;

/// Which of so many batches overflow.
type Pattern = fn(usize, usize) -> bool;
const AT_RANDOM: Pattern = |batch, _| lab::rng(batch as u64).random();
const THE_LAST_THIRD: Pattern = |batch, all| 3 * batch > 2 * all;

/// Its last third is half flood, so that the normal path is no fair sample of it.
fn traffic() -> Workload {
    let mut workload = Workload::zipf(30_000, 3000, 1);
    let calm = workload.packets[..20_000].to_vec();
    workload = workload.with_flood(2);
    workload.packets[..20_000].copy_from_slice(&calm);
    workload
}

fn counted(options: &str, workload: &Workload, pattern: Pattern) -> Snapshot {
    let small = if options.contains("--fast-path") {
        ""
    } else {
        "--fast-path 128"
    };
    let options = Options::parse(&format!("--mode daemon {small} {options}")).unwrap();
    let key =
        |&(flow, _): &(lab::Flow, u32)| FlowKey::parse(&flow.frame(64), Link::Ethernet).unwrap();
    let keys: Vec<_> = workload.flows.iter().map(key).collect();
    let record = |(identity, &flow): (u64, &u32)| {
        let length = workload.flows[flow as usize].1;
        let (key, id) = (keys[flow as usize], PacketId { identity, length });
        Record { key, length, id }
    };
    let (records, mut batch): (Vec<_>, _) = ((0..).zip(&workload.packets).map(record).collect(), 0);
    let snapshot = simulate_daemon_mode(&options, &records, || {
        batch += 1;
        pattern(batch, records.len() / 32)
    });
    Snapshot::decode(&snapshot.unwrap().encode()).unwrap()
}

fn ask(
    name: &str,
    snapshot: &Snapshot,
    selection: [&str; 2],
    Sizing { by, recovery }: Sizing,
) -> Result<Value, QueryError> {
    let selection = Selection {
        key: selection[0].parse().ok(),
        filter: selection[1].parse().ok(),
        distinct: None,
    };
    let answer = Query::named(name).unwrap().answer(&Question {
        snapshot,
        earlier: None,
        selection: &selection,
        args: &QueryArgs::all_of_at_least(
            if by == Measure::Bytes { 20_000 } else { 50 },
            by,
            recovery,
        ),
    });
    answer.map(|it| json!(it))
}

/// Whether the sketch of this name is meant to answer the query.
fn should_answer(sketch: &str, query: &str) -> bool {
    let only_counts_flows = ["distinct", "fm", "kmin", "linearcounting", "mrac"].contains(&sketch);
    match query {
        "summary" => {
            only_counts_flows || ["aroma", "elastic", "flowradar", "univmon"].contains(&sketch)
        }
        "prefixes" => !only_counts_flows,
        _ => !only_counts_flows && sketch != "prefixes",
    }
}

#[track_caller]
fn holds(size: &Value, truth: f64) -> bool {
    let [lower, estimate, upper] =
        ["lower", "estimate", "upper"].map(|it| size[it].as_f64().unwrap());
    assert!(lower <= estimate && estimate <= upper, "{size}");
    (lower - 1e-9..=upper + 1e-9).contains(&truth)
}

#[test]
fn every_sketch_and_query_keeps_to_its_bounds() {
    let workload = traffic();
    let truth = Truth::of(&workload);
    let (mut by_proto, mut bits) = (BTreeMap::<u64, u64>::new(), 0.0);
    for (flow, &[packets, _]) in &truth.flows {
        *by_proto.entry(flow.proto.into()).or_default() += packets;
        bits -= packets as f64 / 30_000.0 * (packets as f64 / 30_000.0).log2();
    }
    let flood = workload
        .packets
        .iter()
        .filter(|&&flow| flow >= 3000)
        .count() as f64;
    for kind in KINDS
        .iter()
        .filter(|&&it| it.input != Input::Times && it != TWO_LEVEL)
    {
        let (options, mut answered) = (format!("--sketch {} --memory 4MiB", kind.name), 0);
        for pattern in [AT_RANDOM, THE_LAST_THIRD] {
            let snapshot = counted(&options, &workload, pattern);
            let paths = snapshot.header.counts.paths.unwrap();
            assert_eq!(
                [paths.normal.bytes + paths.fast.bytes, paths.lost.bytes],
                [truth.totals[1], 0]
            );
            for &how in Recovery::value_variants() {
                let (label, packets) = (
                    format!("{options} {how:?}"),
                    Sizing {
                        by: Measure::Packets,
                        recovery: how,
                    },
                );
                let mut ask = |name, selection, by| match (
                    ask(name, &snapshot, selection, by),
                    should_answer(kind.name, name),
                ) {
                    (Ok(answer), true) => {
                        answered += 1;
                        Some(answer)
                    }
                    (Err(QueryError::NoSuitableSketch(_)), false) => None,
                    (Ok(_), false) => {
                        panic!("{label}: {name} {selection:?} has an unexpected answer")
                    }
                    (Err(error), _) => panic!("{label}: {name} {selection:?}: {error}"),
                };
                for top in Measure::BOTH
                    .into_iter()
                    .filter_map(|by| ask("top", ["", ""], Sizing { by, recovery: how }))
                {
                    let least = if top["bounds"] == "certain" {
                        1.0
                    } else {
                        0.95
                    };
                    assert!(truth.score(&top).covered >= least, "{label}");
                }
                for row in ask("top", ["proto", ""], packets)
                    .iter()
                    .flat_map(|it| it["rows"].as_array().unwrap())
                {
                    assert!(
                        holds(row, by_proto[&row["key"]["proto"].as_u64().unwrap()] as f64),
                        "{label}: {row}"
                    );
                }
                if let Some(answer) = ask("flow", ["", "src=198.18.0.0/16"], packets) {
                    assert!(holds(&answer["rows"][0], flood), "{label}: {answer}");
                }
                if let Some(answer) = ask("prefixes", ["src", ""], packets) {
                    let row = answer["rows"]
                        .as_array()
                        .unwrap()
                        .iter()
                        .find(|it| it["key"]["src"] == "198.18.0.0/16");
                    let is_told = answer["notes"].as_array().is_some_and(|it| !it.is_empty());
                    assert!(
                        row.map_or(is_told, |it| holds(&it["total"], flood)),
                        "{label}: {answer}"
                    );
                }
                if let Some(answer) = ask("summary", ["", ""], packets) {
                    let entropy = &answer["entropy_bits"];
                    assert!(
                        holds(&answer["distinct"], truth.flows.len() as f64),
                        "{label}: {answer}"
                    );
                    assert!(
                        entropy.is_null() || holds(entropy, bits),
                        "{label}: {answer}"
                    );
                }
            }
        }
        assert!(answered >= 10, "{options}: {answered} answers");
    }
}

#[test]
fn a_flood_that_only_the_fast_path_saw_is_counted_and_not_hidden() {
    let (workload, by) = (traffic(), Sizing::by(Measure::Packets));
    let summary = ask(
        "summary",
        &counted("--sketch flowradar", &workload, THE_LAST_THIRD),
        ["", ""],
        by,
    )
    .unwrap();
    let flows = Truth::of(&workload).flows.len() as f64;
    assert!((summary["distinct"]["estimate"].as_f64().unwrap() / flows - 1.0).abs() < 0.05);

    let flood = workload.flows[3000..].iter().skip(10_000);
    let sources = flood.map(|it| it.0.src).collect::<BTreeSet<_>>().len() as f64;
    for sketch in ["twolevel", "aroma"] {
        let options = format!("--key dst --distinct src --sketch {sketch}");
        let seen = ask(
            "spreaders",
            &counted(&options, &workload, AT_RANDOM),
            ["", ""],
            by,
        )
        .unwrap();
        let row = &seen["rows"][0];
        assert!(
            holds(row, sources) && (row["estimate"].as_f64().unwrap() / sources - 1.0).abs() < 0.3,
            "{seen}"
        );
        let unseen = counted(&options, &workload, |batch, all| 5 * batch > 3 * all);
        let unseen = ask("spreaders", &unseen, ["", ""], by).unwrap();
        assert!(
            unseen["notes"][0]
                .as_str()
                .unwrap()
                .starts_with("keys with up to 5,0"),
            "{unseen}"
        );
    }
}

#[test]
fn a_fast_path_with_room_for_every_flow_leaves_answers_exact() {
    let (workload, by) = (Workload::zipf(5000, 100, 1), Sizing::by(Measure::Packets));
    let (snapshot, truth) = (counted("", &workload, AT_RANDOM), Truth::of(&workload));
    let [top, summary] = ["top", "summary"].map(|name| ask(name, &snapshot, ["", ""], by).unwrap());
    assert_eq!(
        (truth.score(&top).error, &top["bounds"]),
        (0.0, &json!("certain"))
    );
    assert_eq!(
        summary["distinct"],
        json!({"estimate": 100, "lower": 100, "upper": 100})
    );
}

#[test]
fn a_sketch_that_fails_to_decode_says_so() {
    let (workload, by) = (Workload::flood(), Sizing::by(Measure::Packets));
    for sketch in ["deltoid", "reversible", "flowradar"] {
        let snapshot = counted(
            &format!("--sketch {sketch} --memory 1MiB"),
            &workload,
            |_, _| false,
        );
        let top = ask("top", &snapshot, ["", ""], by).unwrap();
        assert!(
            top["notes"][0]
                .as_str()
                .unwrap()
                .starts_with(&format!("{sketch} failed to decode")),
            "{top}"
        );
        assert!(ask("sizes", &snapshot, ["", ""], by).is_err());
    }
}

/// The paper's 8 KB hold about 200 flows.
#[test]
fn the_fast_path_alone_has_the_top_hundred_of_backbone() {
    let backbone = Workload::backbone();
    let truth = Truth::of(&backbone);
    let mut largest = Vec::from_iter(truth.flows.iter().map(|(flow, size)| (size[1], *flow)));
    largest.sort_unstable_by_key(|flow| std::cmp::Reverse(flow.0));
    let [default, _] = [1024, 200].map(|entries| {
        let snapshot = counted(&format!("--fast-path {entries}"), &backbone, |_, _| true);
        let top = ask("top", &snapshot, ["", ""], Sizing::by(Measure::Bytes));
        let rows = lab::truth::rows(&top.unwrap());
        let off_by = |(size, flow): &(u64, _)| {
            rows.get(flow)
                .map(|row| row[0].abs_diff(*size) as f64 / *size as f64)
        };
        let errors = largest[..100].iter().map(off_by);
        let (found, error) = (
            errors.clone().flatten().count(),
            errors.map(|it| it.unwrap_or(1.0)).sum::<f64>() / 100.0,
        );
        println!(
            "backbone by bytes, {entries} entries: {found} of the top 100, mean error {error}"
        );
        error
    });
    assert!(default <= 0.02);
}
