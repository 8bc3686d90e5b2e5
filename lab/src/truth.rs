//! Exact counts, and how far an answer is from them.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::env;
use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::{Flow, Workload};

/// The exact totals of some traffic, and the sizes of all or the largest of its flows.
#[derive(Debug, Default)]
pub struct Truth {
    /// Packets, bytes and unkeyed packets.
    pub totals: [u64; 3],
    /// Each flow's packets and bytes.
    pub flows: HashMap<Flow, [u64; 2]>,
    /// How many of all flows have each number of packets.
    pub sizes: BTreeMap<u64, u64>,
}

/// How good a `top` answer is.
#[derive(Debug)]
pub struct Score {
    /// The rows that belong in a list of that length.
    pub found: usize,
    /// The mean relative error of the rows.
    pub error: f64,
    /// The share of rows whose bounds hold the truth.
    pub covered: f64,
}

/// The measures, in the order of [`Truth::flows`].
pub const MEASURES: [&str; 2] = ["packets", "bytes"];

impl Truth {
    /// Counts a workload.
    pub fn of(workload: &Workload) -> Self {
        let mut truth = Self::default();
        for (flow, length) in workload.iter() {
            let size = truth.flows.entry(flow).or_default();
            for (at, amount) in [1, length.into()].into_iter().enumerate() {
                size[at] += amount;
                truth.totals[at] += amount;
            }
        }
        for [packets, _] in truth.flows.values() {
            *truth.sizes.entry(*packets).or_default() += 1;
        }
        truth
    }

    /// Reads the answers in `NAME.json` beside the capture `NAME`.
    pub fn beside(capture: &Path) -> Self {
        let text = fs::read(format!("{}.json", capture.display())).unwrap();
        let json: Value = serde_json::from_slice(&text).unwrap();
        let flow = |row: &Value| {
            let size = [5, 6].map(|at| row[at].as_u64().unwrap());
            (Flow::from_json([0, 1, 2, 3, 4].map(|at| &row[at])), size)
        };
        let flows = json["flows"].as_array().unwrap().iter().map(flow).collect();
        Self {
            totals: totals(&json),
            flows,
            sizes: serde_json::from_value::<Vec<_>>(json["flows_by_packet_count"].clone())
                .map_or_else(|_| BTreeMap::new(), BTreeMap::from_iter),
        }
    }

    /// Checks the accuracy that a default monitor promises for a `summary` and a `sizes` answer.
    #[track_caller]
    pub fn assert_census(&self, label: &str, summary: &Value, sizes: &Value) {
        let classes = || {
            self.sizes
                .iter()
                .map(|(&size, &flows)| (size as f64, flows as f64))
        };
        let packets: f64 = classes().map(|(size, flows)| size * flows).sum();
        let distinct: f64 = classes().map(|(_, flows)| flows).sum();
        let bits = |(size, flows): (f64, f64)| flows * size / packets * (packets / size).log2();
        let errors = [
            ("distinct", distinct),
            ("entropy_bits", classes().map(bits).sum()),
        ]
        .map(|(name, truth)| {
            let [estimate, lower, upper] =
                ["estimate", "lower", "upper"].map(|it| summary[name][it].as_f64().unwrap());
            assert!(
                (lower..=upper).contains(&truth),
                "{name} is {truth}: {summary}"
            );
            (estimate / truth - 1.0).abs()
        });
        let (mut unmatched, mut apart, mut both) = (self.sizes.clone(), 0, distinct);
        for class in sizes["sizes"].as_array().unwrap() {
            let [size, flows] = ["size", "flows"].map(|name| class[name].as_u64().unwrap());
            apart += flows.abs_diff(unmatched.remove(&size).unwrap_or(0));
            both += flows as f64;
        }
        let weighted = 2.0 * (apart + unmatched.values().sum::<u64>()) as f64 / both;
        println!("{label}: distinct and entropy off by {errors:?}, sizes by {weighted}");
        assert!(errors[0] <= 0.02 && errors[1] <= 0.01 && weighted <= 0.05);
    }

    /// The F1 score of a `changers` answer for `share` of the total change, whose bounds must hold.
    pub fn changers_f1(&self, later: &Self, share: f64, answer: &Value) -> f64 {
        let measure = usize::from(answer["by"] == "bytes");
        let size =
            |truth: &Self, flow: &Flow| truth.flows.get(flow).map_or(0, |it| it[measure] as i64);
        let change = |flow: &Flow| size(later, flow) - size(self, flow);
        let flows: HashSet<&Flow> = self.flows.keys().chain(later.flows.keys()).collect();
        let total: i64 = flows.iter().map(|flow| change(flow).abs()).sum();
        let is_changer = |flow: &Flow| change(flow).abs() as f64 > share * total as f64;
        let rows = answer["rows"].as_array().unwrap();
        let found = rows.iter().filter(|row| {
            let [lower, upper] = ["lower", "upper"].map(|name| row[name].as_i64().unwrap());
            assert!((lower..=upper).contains(&change(&flow(row))), "{row}");
            is_changer(&flow(row))
        });
        let changers = flows.iter().filter(|flow| is_changer(flow)).count();
        2.0 * found.count() as f64 / (rows.len() + changers) as f64
    }

    /// Scores a `top` answer, after checking that no flow has two rows.
    pub fn score(&self, answer: &Value) -> Score {
        let measure = usize::from(answer["by"] == "bytes");
        let rows = rows(answer);
        assert_eq!(
            rows.len(),
            answer["rows"].as_array().unwrap().len(),
            "a flow has two rows"
        );
        let mut sizes: Vec<u64> = self.flows.values().map(|size| size[measure]).collect();
        sizes.sort_unstable();
        let least_that_belongs = sizes[sizes.len() - rows.len()];
        let mut score = Score {
            found: 0,
            error: 0.0,
            covered: 0.0,
        };
        for (flow, &[estimate, lower, upper]) in &rows {
            let truth = self.flows.get(flow).map_or(0, |size| size[measure]);
            score.found += usize::from(truth >= least_that_belongs);
            score.error += estimate.abs_diff(truth) as f64 / truth.max(1) as f64;
            score.covered += f64::from((lower..=upper).contains(&truth));
        }
        score.error /= rows.len() as f64;
        score.covered /= rows.len() as f64;
        score
    }

    /// Checks the accuracy that a default monitor promises for the top 1,000.
    #[track_caller]
    pub fn assert_top_thousand(&self, label: &str, answer: &Value) {
        assert_eq!(totals(answer), self.totals);
        let score = self.score(answer);
        println!("{label} by {}: {score:?}", answer["by"]);
        assert!(
            score.found >= 995 && score.error <= 0.002 && score.covered == 1.0,
            "{score:?}"
        );
    }
}

/// An answer's packets, bytes and unkeyed packets.
pub fn totals(answer: &Value) -> [u64; 3] {
    ["packets", "bytes", "unkeyed_packets"].map(|name| answer[name].as_u64().unwrap())
}

/// A row's estimate, lower bound and upper bound.
pub fn size(row: &Value) -> [u64; 3] {
    ["estimate", "lower", "upper"].map(|name| row[name].as_u64().unwrap())
}

/// A row's five-tuple.
pub fn flow(row: &Value) -> Flow {
    Flow::from_json(["src", "dst", "proto", "sport", "dport"].map(|name| &row["key"][name]))
}

/// An answer's rows by five-tuple.
pub fn rows(answer: &Value) -> HashMap<Flow, [u64; 3]> {
    let rows = answer["rows"].as_array().unwrap().iter();
    rows.map(|row| (flow(row), size(row))).collect()
}

/// A path in the folder of real traffic, or `None` after saying that the test is skipped.
///
/// If `OVS_SKETCH_TEST_DATA` names a folder that lacks the path, the test fails.
#[track_caller]
pub fn outside_data(path: &str) -> Option<PathBuf> {
    let folder = env::var_os("OVS_SKETCH_TEST_DATA").filter(|folder| !folder.is_empty());
    if folder.is_none() {
        // Unlike `eprintln!`, this is not captured, so it shows although the test passes.
        let notice = format!("skipped: the test on {path} needs OVS_SKETCH_TEST_DATA\n");
        io::stderr().write_all(notice.as_bytes()).unwrap();
    }
    let path = Path::new(&folder?).join(path);
    assert!(
        path.exists(),
        "OVS_SKETCH_TEST_DATA is set, but {} is missing",
        path.display()
    );
    Some(path)
}
