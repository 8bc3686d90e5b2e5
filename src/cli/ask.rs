//! A query of the program's sources, for all hosts together and for each.

use std::collections::BTreeMap;

use clap::Args;

use super::gather::Gather;
use super::{SourceArgs, source};
use crate::query::{HostAnswer, Query, QueryArgs};

/// Each takes a merged snapshot's memory.
const MOST_HOSTS_APART: usize = 1000;

#[derive(Args)]
pub(super) struct AskArgs {
    #[command(flatten)]
    sources: SourceArgs,

    #[command(flatten)]
    query: QueryArgs,

    /// Answer for each host too
    #[arg(long)]
    per_host: bool,
}

pub(super) fn run(query: &Query, mut args: AskArgs) -> Result<String, String> {
    args.sources.take_bare_match()?;
    args.sources.hosts.each = args.per_host;
    let (sources, asked) = (&args.sources, &args.query);
    query.check(asked)?;
    let new = || Gather::new(query, asked, sources);
    let (mut all, mut each) = (new(), BTreeMap::new());
    let read = source::read_all(sources, asked, Some(query), |snapshot| {
        if args.per_host {
            let host = snapshot.header.identity.host.clone();
            each.entry(host).or_insert_with(new).add(snapshot.clone())?;
            if each.len() > MOST_HOSTS_APART {
                return Err(format!(
                    "--per-host is for up to {MOST_HOSTS_APART} hosts; choose some with --host"
                ));
            }
        }
        all.add(snapshot)
    })?;
    let mut answer = all.answer(&sources.selection)?;
    answer.missing_hosts.extend(read.missing);
    for (host, gather) in each {
        match gather.answer(&sources.selection) {
            Ok(own) => answer.per_host.push(HostAnswer { host, answer: own }),
            Err(cause) => answer.note(format!("host {host:?} has no answer of its own: {cause}")),
        }
    }
    if sources.monitor.half_life.is_some() && answer.decayed.is_none() {
        answer.note(
            "nothing decays here: --half-life applies to top, flow and prefixes without --last",
        );
    }
    // A table's reader sees standard error too, but a program may not.
    if asked.json {
        read.warnings
            .into_iter()
            .for_each(|warning| answer.note(warning));
    }
    Ok(answer.render(asked.json))
}
