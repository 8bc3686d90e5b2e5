//! Snapshots to answers, and answers to a table or JSON.

mod answer;
mod appctl;
mod census;
mod changers;
mod flows;
mod options;
mod prefixes;
mod show;
mod table;
mod text;
mod top;
mod units;

use std::ffi::CStr;

use answer::{Answer, Body};
pub(crate) use answer::{NamedKey, to_json};
pub(crate) use appctl::{command_names, run_command};
pub(crate) use options::QueryArgs;
pub(crate) use table::{Align, Table, printable};

use crate::monitor::Selection;
use crate::snapshot::kinds::{Kind, PREFIXES};
use crate::snapshot::{Measure, Snapshot};

/// A kind of question that both `ovs-appctl` and the program answer.
pub(crate) struct Query {
    /// The name in `ovs-appctl`: the query's own, after `sketch/`.
    command: &'static CStr,
    pub about: &'static str,
    /// Options that show the query's use.
    pub example: &'static str,
    /// Whether it also needs the stretch of time before the one that it is about.
    pub compares: bool,
    /// What to count captures with, if not the default sketches.
    pub best_sketch: Option<&'static Kind>,
    answer: fn(&Question<'_>) -> Result<Body, String>,
}

#[derive(Clone, Copy)]
pub(crate) struct Question<'a> {
    pub snapshot: &'a Snapshot,
    /// Present if the query compares.
    pub earlier: Option<&'a Snapshot>,
    pub selection: &'a Selection,
    pub args: &'a QueryArgs,
}

const TOP: Query = Query {
    command: c"sketch/top",
    about: "The largest flows",
    example: "--by packets -n 20",
    compares: false,
    best_sketch: None,
    answer: top::top,
};

pub(crate) const QUERIES: &[Query] = &[
    TOP,
    Query {
        command: c"sketch/flow",
        about: "The size of one flow",
        example: "--filter tcp,src=10.0.0.1,dst=10.0.0.2,sport=443,dport=1687",
        answer: top::one,
        ..TOP
    },
    Query {
        command: c"sketch/changers",
        about: "The flows that changed most between the last two epochs",
        example: "--last 10s --threshold 1%",
        compares: true,
        answer: changers::changers,
        ..TOP
    },
    Query {
        command: c"sketch/summary",
        about: "The totals, the number of flows and their entropy",
        example: "--json",
        answer: census::summary,
        ..TOP
    },
    Query {
        command: c"sketch/sizes",
        about: "How many flows have each number of packets",
        example: "--last 5s",
        answer: census::sizes,
        ..TOP
    },
    Query {
        command: c"sketch/prefixes",
        about: "The networks that are large beyond what their listed parts explain",
        example: "--key src --by packets --threshold 5%",
        best_sketch: Some(PREFIXES),
        answer: prefixes::prefixes,
        ..TOP
    },
];

impl Query {
    pub fn name(&self) -> &'static str {
        let command = self.command.to_str().unwrap_or_default();
        command.trim_start_matches("sketch/")
    }

    pub fn named(name: &str) -> Option<&'static Self> {
        QUERIES.iter().find(|query| query.name() == name)
    }

    pub fn answer(&self, question: &Question<'_>) -> Result<Answer, String> {
        let mut header = question.snapshot.header.clone();
        if let Some(earlier) = question.earlier {
            header.scope.check_same(&earlier.header.scope)?;
            header.merge(&earlier.header);
        }
        Ok(Answer::new(self.name(), &header, (self.answer)(question)?))
    }
}
