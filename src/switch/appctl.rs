//! The `sketch/` commands of `ovs-appctl`.

use std::ffi::CStr;
use std::time::Duration;

use clap::{Args, Command, FromArgMatches};

use super::epochs::{Reading, Window};
use super::outbox::{Daemon, DaemonStore};
use super::runtime::Switch;
use super::show::{NO_DAEMON, OFFLOAD_WARNING, Show, lag_warning};
use super::thread::Thread;
use crate::monitor::{Selection, duration_text, parse_command, sketch_names};
use crate::packet::Filter;
use crate::query::{QUERIES, Query, QueryArgs, QueryError, Question, to_json};
use crate::snapshot::Seed;
use crate::snapshot::kinds::Kind;
use crate::sys::printable;
use crate::transport::unixctl::{self, ASK_STORE, CallError, DAEMON};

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
        let command = ShowArgs::augment_args(Command::new("show")).about(about);
        return with_args(command, "--json", words, |args: ShowArgs| {
            let show = Show::new(switch, args.monitor.as_deref())?;
            Ok(if args.json {
                to_json(&show)
            } else {
                show.to_string()
            })
        });
    }
    let query = Query::named(name).ok_or_else(|| format!("unknown command {command:?}"))?;
    let command = query.with_defaults(AskArgs::augment_args(Command::new(query.name())));
    with_args(command.about(query.about), query.example, words, |args| {
        ask(switch, query, args, words)
    })
}

/// Parses `words` and calls `run`, unless they ask for help.
fn with_args<A: FromArgMatches>(
    command: Command,
    example: &str,
    words: &[String],
    run: impl FnOnce(A) -> Result<String, String>,
) -> Result<String, String> {
    let usage = format!("ovs-appctl sketch/{}", command.get_name());
    let command = command.bin_name(&usage);
    match parse_command(
        command.after_help(format!("Example:\n  {usage} {example}")),
        words,
    ) {
        Ok(args) => run(args),
        Err(error) if error.use_stderr() => Err(error.to_string()),
        Err(help) => Ok(help.to_string()),
    }
}

fn ask(
    switch: &Switch,
    query: &Query,
    mut args: AskArgs,
    words: &[String],
) -> Result<String, String> {
    args.selection.filter = args.selection.filter.or(args.flow.take());
    query.check(&args.query)?;
    if args.selection.distinct.is_some() && !query.counts_peers() {
        return Err("--distinct is for spreaders".to_owned());
    }
    let window = args
        .query
        .last_ns()
        .map_or(Window::LastEpoch(args.pmd), Window::Last);
    switch.query(args.query.monitor.as_deref(), query.at, window, |reading| {
        let (cut_short, in_daemon_mode) = (reading.cut_short, reading.options.fast_path.is_some());
        if let (true, Daemon::Attached(store)) = (in_daemon_mode, switch.daemon()) {
            // The store has only ended epochs, and a long one would keep the present out of it.
            if args.query.last.is_some() && reading.options.epoch > Duration::from_secs(1) {
                switch.hand_over(Some(&reading.name));
            }
            return ask_daemon(switch, query, &args, words, &store, &reading);
        }
        // Without its daemon, such a monitor has none of the sketches that it was given.
        let explain = |error| match error {
            QueryError::NoSuitableSketch(_) if in_daemon_mode => {
                format!("{NO_DAEMON} to answer this")
            }
            error => error.to_string(),
        };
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
                query
                    .answer(&Question {
                        earlier: earlier.transpose()?.as_ref(),
                        snapshot: &merge(reading)?,
                        selection: &args.selection,
                        args: &args.query,
                    })
                    .map_err(explain)?
            }
        };
        if let Some(thread) = args.pmd {
            answer.note(format!(
                "this is only what thread {thread} {}",
                if answer.at.is_receive() {
                    "received"
                } else {
                    "saw"
                }
            ));
        }
        if in_daemon_mode {
            answer.note(NO_DAEMON);
        }
        if cut_short {
            answer.note("the history is shorter than --last; a larger --history keeps more");
        }
        if switch.offloads_to_hardware() {
            answer.note(OFFLOAD_WARNING);
        }
        Ok(answer.render(&args.query))
    })
}

/// Asks the store of the daemon, which has the monitor's sketches.
fn ask_daemon(
    switch: &Switch,
    query: &Query,
    args: &AskArgs,
    words: &[String],
    store: &DaemonStore,
    reading: &Reading,
) -> Result<String, String> {
    if args.pmd.is_some() {
        return Err(
            "the daemon merges all threads, so --pmd needs --mode inline or sampled".into(),
        );
    }
    let mut words = words.to_vec();
    if args.query.last.is_none() && !query.compares {
        words.extend(["--last".to_owned(), duration_text(reading.options.epoch)]);
    }
    let lag = lag_warning(switch).map(|it| format!("\nWarning: {it}."));
    let request = [&[query.name().to_owned(), reading.name.clone()], &words[..]].concat();
    // A daemon that is behind would give old traffic as new, or keep this thread waiting.
    let answer = (switch.run_directory().filter(|_| lag.is_none()))
        .map(|directory| unixctl::call(&directory, DAEMON, ASK_STORE, &request));
    match answer {
        Some(Ok(answer)) => Ok(answer),
        Some(Err(CallError::Failed(cause))) => Err(cause),
        _ => {
            words.extend(
                (args.query.monitor.is_none()).then(|| format!("--monitor={}", reading.name)),
            );
            Err(referral(query, &words, store, reading) + &lag.unwrap_or_default())
        }
    }
}

/// Names the command that asks the store, for a daemon that cannot be asked.
fn referral(query: &Query, words: &[String], store: &DaemonStore, reading: &Reading) -> String {
    let mut command = Vec::from(["ovs-sketch", query.name(), &store.place].map(str::to_owned));
    command.extend_from_slice(words);
    command.extend(store.host.iter().map(|host| format!("--host={host}")));
    let command = shlex::try_join(command.iter().map(String::as_str)).unwrap_or_default();
    let secret = reading.options.seed != Seed::default();
    let seed = if secret {
        ", with the monitor's --seed"
    } else {
        ""
    };
    format!(
        "the daemon has this monitor's sketches, and does not answer. Ask its store{seed}:\n  {}",
        printable(&command)
    )
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use lab::Flow;

    use super::*;

    #[test]
    fn a_missing_daemon_is_blamed_only_where_a_daemon_would_help() {
        let switch = Switch::default();
        let mut lane = switch.add_lane(Thread::Pmd(1));
        let options = "--mode daemon --key src,dst --epoch 1h";
        switch.configure(&BTreeMap::from([(
            "sketch-m".to_owned(),
            options.to_owned(),
        )]));
        let frame = Flow::new("10.0.0.1", "10.0.0.2", 17, 1, 2).frame(60);
        lane.observe(&[(&frame[..], 60)], 0);
        let error = |command: &str| {
            let words = format!("sketch/{command} --last 2h");
            run_command(
                &switch,
                &Vec::from_iter(words.split(' ').map(str::to_owned)),
            )
            .unwrap_err()
        };
        assert_eq!(
            error("prefixes --key src,dst"),
            "prefixes needs one address as its key: --key src or --key dst"
        );
        assert_eq!(
            error("top --key dport"),
            "the monitor keeps only src,dst; this question needs dport in its --key"
        );
        assert_eq!(error("spreaders"), format!("{NO_DAEMON} to answer this"));
    }
}
