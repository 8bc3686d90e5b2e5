//! Snapshots to answers, and answers to a table or JSON.

mod answer;
mod appctl;
mod flows;
mod options;
mod show;
mod table;
mod text;
mod units;

use std::ffi::CStr;

use answer::{Answer, Body};
pub(crate) use appctl::{command_names, run_command};
use flows::Flows;
pub(crate) use options::{Measure, QueryArgs};
pub(crate) use table::printable;

use crate::monitor::Selection;
use crate::snapshot::Snapshot;

/// A question that both `ovs-appctl` and the program answer.
pub(crate) struct Query {
    /// The name in `ovs-appctl`: the query's own, after `sketch/`.
    command: &'static CStr,
    pub about: &'static str,
    /// Options that show the query's use.
    pub example: &'static str,
    answer: fn(&Snapshot, &Selection, &QueryArgs) -> Result<Body, String>,
}

pub(crate) const QUERIES: &[Query] = &[
    Query {
        command: c"sketch/top",
        about: "The largest flows",
        example: "--by packets -n 20",
        answer: |snapshot, selection, args| Ok(Flows::new(snapshot, selection, args.by)?.top(args)),
    },
    Query {
        command: c"sketch/flow",
        about: "The size of one flow",
        example: "--filter tcp,src=10.0.0.1,dst=10.0.0.2,sport=443,dport=1687",
        answer: |snapshot, selection, args| Flows::new(snapshot, selection, args.by)?.one(),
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

    pub fn answer(
        &self,
        snapshot: &Snapshot,
        selection: &Selection,
        args: &QueryArgs,
    ) -> Result<Answer, String> {
        let body = (self.answer)(snapshot, selection, args)?;
        Ok(Answer::new(self.name(), &snapshot.header, body))
    }
}
