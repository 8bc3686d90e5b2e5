//! A query of sources, for all hosts together and for each.

use std::collections::BTreeMap;

use clap::Args;

use super::accumulator::Accumulator;
use super::args::SourceArgs;
use super::read;
use crate::query::{Answer, HostAnswer, Query, QueryArgs, TOP};

/// Each takes a merged snapshot's memory.
const MAX_HOSTS_APART: usize = 1000;

// The query options, with those that only the program has.
#[derive(Args)]
pub(crate) struct AnswerArgs {
    #[command(flatten)]
    pub query: QueryArgs,

    /// Answer for each host too
    #[arg(long)]
    per_host: bool,

    /// For top: give each row's size over time too
    #[arg(long)]
    timeline: bool,
}

/// Returns the sources' warnings too.
pub(crate) fn answer(
    query: &Query,
    mut sources: SourceArgs,
    asked: &AnswerArgs,
) -> Result<(Answer, Vec<String>), String> {
    let args = &asked.query;
    query.check(args)?;
    if asked.timeline && query.name() != TOP.name() {
        return Err("--timeline is for top".to_owned());
    }
    (sources.hosts.each, sources.read_options.in_epochs) = (asked.per_host, asked.timeline);
    let new = |timeline| Accumulator::new(query, args, &sources, timeline);
    let (mut all, mut each) = (new(asked.timeline), BTreeMap::new());
    let read = read::read_all(&sources, args, Some(query), |snapshot| {
        if asked.per_host {
            let host = snapshot.header.identity.host.clone();
            each.entry(host)
                .or_insert_with(|| new(false))
                .add(snapshot.clone())?;
            if each.len() > MAX_HOSTS_APART {
                return Err(format!(
                    "--per-host is for up to {MAX_HOSTS_APART} hosts; choose some with --host"
                ));
            }
        }
        all.add(snapshot)
    })?;
    let mut answer = all.answer()?;
    answer.missing_hosts.extend(read.missing);
    for (host, accumulator) in each {
        match accumulator.answer() {
            Ok(own) => answer.per_host.push(HostAnswer { host, answer: own }),
            Err(cause) => answer.note(format!("host {host:?} has no answer of its own: {cause}")),
        }
    }
    if sources.monitor.half_life.is_some() && answer.decayed.is_none() {
        answer.note(
            "nothing decays here: --half-life applies to top, flow and prefixes without --last",
        );
    }
    Ok((answer, read.warnings))
}
