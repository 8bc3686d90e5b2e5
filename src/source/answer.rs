//! A query of sources, for all hosts together and for each.

use std::collections::BTreeMap;

use clap::Args;

use super::accumulator::{Accumulator, Needs};
use super::args::SourceArgs;
use super::error::SourceError;
use super::kinds::is_one_plain_store;
use super::read;
use crate::query::{Answer, HostAnswer, Query, QueryArgs};
use crate::store::Detail;

/// The limit for `--per-host`, where each host takes the memory of a merged snapshot.
const MAX_SEPARATE_HOSTS: usize = 1000;

// The query options, with those that only the program has.
#[derive(Args)]
pub(crate) struct AnswerArgs {
    #[command(flatten)]
    pub query: QueryArgs,

    /// Answer for each host too
    #[arg(long)]
    per_host: bool,

    /// For top, drops and upcalls: give each row's size over time too
    #[arg(long)]
    timeline: bool,
}

/// Reads the sources and answers the query. Returns the sources' warnings too.
pub(crate) fn answer(
    query: &Query,
    mut sources: SourceArgs,
    options: &AnswerArgs,
) -> Result<(Answer, Vec<String>), SourceError> {
    let args = &options.query;
    query.check(args)?;
    if options.timeline && !query.is_top() {
        return Err("--timeline is for top, drops and upcalls".into());
    }
    (sources.hosts.per_host, sources.read_options.in_epochs) = (options.per_host, options.timeline);
    let takes_two_epochs = query.compares && args.last.is_none();
    let decays = sources.monitor.half_life.is_some() && query.decays && args.last.is_none();
    sources.read_options.detail = match options.timeline {
        _ if takes_two_epochs || decays || query.needs_epochs(args) => Detail::Finest,
        true => Detail::Timeline,
        false => Detail::Coarsest,
    };
    sources.read_options.may_merge = !(takes_two_epochs
        || decays
        || options.per_host
        || sources.monitor.snapshot_size.is_some());
    let is_one_store = is_one_plain_store(&sources);
    let new = |timeline| {
        Accumulator::new(
            query,
            args,
            &sources,
            Needs {
                timeline,
                is_one_store,
            },
        )
    };
    let (mut all, mut per_host) = (new(options.timeline), BTreeMap::new());
    let read = read::read_all(&sources, args, Some(query), |snapshot| {
        if options.per_host {
            let host = snapshot.header.identity.host.clone();
            per_host
                .entry(host)
                .or_insert_with(|| new(false))
                .add(snapshot.clone())?;
            if per_host.len() > MAX_SEPARATE_HOSTS {
                return Err(format!(
                    "--per-host is for up to {MAX_SEPARATE_HOSTS} hosts; choose some with --host"
                )
                .into());
            }
        }
        all.add(snapshot)
    })?;
    let mut answer = all.answer(&read.gaps)?;
    answer
        .body
        .notes
        .extend(sources.period.resolved().readings());
    answer.missing_hosts.extend(read.missing);
    for (host, accumulator) in per_host {
        match accumulator.answer(&read.gaps) {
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
