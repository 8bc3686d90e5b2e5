//! The scores, as tables or JSON.

use std::collections::BTreeSet;
use std::fmt::{self, Display, Formatter};

use serde::Serialize;

use super::exact::{CHANGED, COARSER, Exact, HEAVY, NETWORK, TOP_ROWS};
use super::trace::Trace;
use crate::monitor::size_text;
use crate::query::{Align, Table, to_json};
use crate::snapshot::Measure;

/// A score is absent where the sketch cannot answer.
#[derive(Default, Serialize)]
pub(super) struct Score {
    pub name: String,
    pub memory: usize,
    pub flow_error: Option<f64>,
    pub top_f1: Option<f64>,
    pub top_error: Option<f64>,
    pub top_covered: Option<f64>,
    pub changers_f1: Option<f64>,
    pub distinct_error: Option<f64>,
    pub entropy_error: Option<f64>,
    pub sizes_error: Option<f64>,
    pub prefixes_f1: Option<f64>,
    pub coarser_error: Option<f64>,
    pub spreaders_error: Option<f64>,
}

impl Score {
    fn columns(&self) -> [(&'static str, Option<f64>); 11] {
        [
            ("flow", self.flow_error),
            ("top f1", self.top_f1),
            ("top", self.top_error),
            ("covered", self.top_covered),
            ("changers f1", self.changers_f1),
            ("distinct", self.distinct_error),
            ("entropy", self.entropy_error),
            ("sizes", self.sizes_error),
            ("prefixes f1", self.prefixes_f1),
            ("coarser", self.coarser_error),
            ("spreaders", self.spreaders_error),
        ]
    }
}

#[derive(Serialize)]
pub(super) struct AccuracyReport {
    by: Measure,
    packets: usize,
    flows: usize,
    pub monitors: Vec<Score>,
    pub models: Vec<Score>,
}

impl AccuracyReport {
    pub fn new(trace: &Trace, exact: &Exact) -> Self {
        Self {
            by: exact.by,
            packets: trace.whole.len(),
            flows: exact.flows.len(),
            monitors: Vec::new(),
            models: Vec::new(),
        }
    }

    pub fn render(&self, json: bool) -> String {
        if json {
            to_json(self)
        } else {
            self.to_string()
        }
    }
}

impl Display for AccuracyReport {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (packets, flows, by) = (self.packets, self.flows, self.by.name());
        writeln!(f, "{packets} keyed packets in {flows} flows, by {by}\n")?;
        writeln!(f, "{}", table("monitor", &self.monitors))?;
        if !self.models.is_empty() {
            writeln!(f, "{}", table("4-byte keys, packets", &self.models))?;
        }
        let [heavy, changed, network] = [HEAVY, CHANGED, NETWORK].map(|share| share * 100.0);
        writeln!(
            f,
            "F1 scores are best at 1: top is flows of {heavy}% of the traffic, changers {changed}% of \
             the total\nchange, prefixes {network}%. COVERED is the share of top's rows whose bounds \
             hold. The rest are\nrelative errors, best at 0; FLOW is the mean over all flows, COARSER over the \
             {TOP_ROWS} largest by {COARSER},\nSPREADERS over the {TOP_ROWS} sources with most destinations. \
             A dash: no answer."
        )
    }
}

fn table(heading: &'static str, scores: &[Score]) -> Table {
    let used = |at: &usize| scores.iter().any(|score| score.columns()[*at].1.is_some());
    let all = Score::default().columns();
    let used: Vec<usize> = (0..all.len()).filter(used).collect();
    let first = [(heading, Align::Left), ("memory", Align::Right)];
    let mut table = Table::new(
        first
            .into_iter()
            .chain(used.iter().map(|&at| (all[at].0, Align::Right))),
    );
    for score in scores {
        let cell = |&at: &usize| {
            score.columns()[at]
                .1
                .map_or("-".to_owned(), |it| format!("{it:.4}"))
        };
        table.push(
            [score.name.clone(), size_text(score.memory)]
                .into_iter()
                .chain(used.iter().map(cell)),
        );
    }
    table
}

pub(super) fn f1<T: Ord>(found: &BTreeSet<T>, truth: &BTreeSet<T>) -> f64 {
    match found.len() + truth.len() {
        0 => 1.0,
        both => 2.0 * found.intersection(truth).count() as f64 / both as f64,
    }
}

pub(super) fn relative_error(estimate: f64, truth: f64) -> f64 {
    (estimate - truth).abs() / if truth > 0.0 { truth } else { 1.0 }
}

pub(super) fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (sum, count) = values.fold((0.0, 0), |(sum, count), value| (sum + value, count + 1));
    (count > 0).then(|| sum / f64::from(count))
}
