//! The `sketch/` commands of `ovs-appctl`.

use std::ffi::CStr;

use clap::{Args, Command, FromArgMatches};

use super::answer::to_json;
use super::show::{OFFLOAD_WARNING, Show};
use super::{QUERIES, Query, QueryArgs, Question};
use crate::monitor::{Reading, Selection, Switch, Thread, Window, parse_words, sketch_names};
use crate::packet::Filter;
use crate::snapshot::kinds::Kind;

const SHOW: &CStr = c"sketch/show";

#[derive(Args)]
struct ShowArgs {
    /// Show only this monitor
    #[arg(long, value_name = "NAME")]
    monitor: Option<String>,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
struct AskArgs {
    /// The same as --filter
    #[arg(value_name = "MATCH", conflicts_with = "filter")]
    flow: Option<Filter>,

    #[command(flatten)]
    selection: Selection,

    #[command(flatten)]
    query: QueryArgs,

    /// Only what the PMD on this core, or "main", received in the last complete epoch
    #[arg(long, value_name = "CORE", conflicts_with = "last")]
    pmd: Option<Thread>,

    /// The sketches to ask [default: the best that the monitor has]
    #[arg(long, value_name = "LIST", value_parser = sketch_names(), value_delimiter = ',')]
    sketch: Vec<&'static Kind>,
}

pub(crate) fn command_names() -> impl Iterator<Item = &'static CStr> {
    [SHOW]
        .into_iter()
        .chain(QUERIES.iter().map(|query| query.command))
}

/// Runs a command, given with its arguments. Either way, the result is text for the user.
pub(crate) fn run_command(switch: &Switch, words: &[String]) -> Result<String, String> {
    let (command, words) = words.split_first().ok_or("no command")?;
    let name = command.strip_prefix("sketch/").unwrap_or_default();
    if name == "show" {
        let about = "Every monitor's options, memory, totals, losses and cost";
        return with_args("show", about, "--json", words, |args: ShowArgs| {
            let show = Show::new(switch, args.monitor.as_deref())?;
            Ok(if args.json {
                to_json(&show)
            } else {
                show.to_string()
            })
        });
    }
    let query = Query::named(name).ok_or_else(|| format!("unknown command {command:?}"))?;
    with_args(query.name(), query.about, query.example, words, |args| {
        ask(switch, query, args)
    })
}

/// Parses `words` and calls `run`, unless they ask for help.
fn with_args<A: Args + FromArgMatches>(
    name: &'static str,
    about: &'static str,
    example: &str,
    words: &[String],
    run: impl FnOnce(A) -> Result<String, String>,
) -> Result<String, String> {
    let usage = format!("ovs-appctl sketch/{name}");
    let command = Command::new(name).about(about).bin_name(&usage);
    match parse_words(
        command.after_help(format!("Example:\n  {usage} {example}")),
        words,
    ) {
        Ok(args) => run(args),
        Err(error) if error.use_stderr() => Err(error.to_string()),
        Err(help) => Ok(help.to_string()),
    }
}

fn ask(switch: &Switch, query: &Query, mut args: AskArgs) -> Result<String, String> {
    args.selection.filter = args.selection.filter.or(args.flow);
    query.check(&args.query)?;
    if args.selection.distinct.is_some() && !query.counts_peers() {
        return Err("--distinct is for spreaders".to_owned());
    }
    let window = args
        .query
        .last_ns()
        .map_or(Window::LastEpoch(args.pmd), Window::Last);
    switch.query(args.query.monitor.as_deref(), window, |reading| {
        let cut_short = reading.cut_short;
        let merge = |reading: Reading| {
            let mut snapshot = reading.merge()?;
            snapshot.keep_only(&args.sketch).map(|()| snapshot)
        };
        let mut answer = match &reading.fading {
            Some(fading) if query.decays && args.sketch.is_empty() => {
                query.answer_decayed(fading, &args.selection, &args.query)?
            }
            _ => {
                let earlier = query.compares.then(|| merge(reading.earlier()?));
                query.answer(&Question {
                    earlier: earlier.transpose()?.as_ref(),
                    snapshot: &merge(reading)?,
                    selection: &args.selection,
                    args: &args.query,
                })?
            }
        };
        if let Some(thread) = args.pmd {
            answer.note(format!("this is only what thread {thread} received"));
        }
        if cut_short {
            answer.note("the history is shorter than --last; a larger --history keeps more");
        }
        if switch.offloads_to_hardware() {
            answer.note(OFFLOAD_WARNING);
        }
        Ok(answer.render(args.query.json))
    })
}
