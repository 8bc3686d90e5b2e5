//! The `ovs-sketch` program. Nothing here is part of the library's promised API.

mod accuracy;
mod ask;
pub mod capture;
mod collector;
mod count;
mod daemon;
mod epochs;
mod gather;
pub mod input;
mod live;
mod period;
mod record;
mod service;
mod source;
mod store;
pub mod tap;
pub mod vnf;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{ArgMatches, Args, Command, FromArgMatches};

use crate::monitor::{MonitorArgs, Selection};
use crate::packet::Filter;
use crate::query::{QUERIES, Query, printable};
use accuracy::AccuracyArgs;
use ask::AskArgs;
use collector::CollectorArgs;
use live::LiveArgs;
use period::Period;
use service::KeeperArgs;
use store::HostArgs;
use store::nats::{self, NatsArgs};
use vnf::VnfArgs;

// What to read, and how to count the captures among it.
#[derive(Args)]
struct SourceArgs {
    /// A capture (pcap or pcapng; plain, gzip, zstd or lz4), a snapshot file, a store (a directory or nats://HOST), or - for standard input
    #[arg(value_name = "SOURCE", required_unless_present = "interface")]
    sources: Vec<PathBuf>,

    #[command(flatten)]
    live: LiveArgs,

    #[command(flatten)]
    selection: Selection,

    #[command(flatten)]
    period: Period,

    #[command(flatten)]
    hosts: HostArgs,

    #[command(flatten)]
    monitor: MonitorArgs,

    #[command(flatten)]
    nats: NatsArgs,
}

#[derive(Args)]
struct RecordArgs {
    /// The snapshot file to write, or - for standard output
    #[arg(long, short, value_name = "FILE")]
    output: PathBuf,

    #[command(flatten)]
    sources: SourceArgs,
}

fn command() -> Command {
    let example = |words: String| format!("Example:\n  ovs-sketch {words}");
    let query = |query: &Query| {
        AskArgs::augment_args(Command::new(query.name()))
            .about(query.about)
            .after_help(example(format!(
                "{} traffic.pcap {}",
                query.name(),
                query.example
            )))
    };
    let record = RecordArgs::augment_args(Command::new("record"))
        .about("Count captures into a snapshot file, to ask about later")
        .after_help(example(
            "record traffic.pcap --epoch 1s --output traffic.sketch".into(),
        ));
    let accuracy = AccuracyArgs::augment_args(Command::new("accuracy"))
        .about("Compare every sketch and query with exact counts, at equal memory")
        .after_help(example("accuracy traffic.pcap --memory 1MiB".into()));
    let daemon = KeeperArgs::augment_args(Command::new("daemon"))
        .about("Count for a switch's monitors in daemon mode, and store every monitor's epochs")
        .long_about("Count for a switch's monitors in daemon mode, and store every monitor's epochs. It finds the switch through OVS_RUNDIR. Without --store it keeps 5m and 64MiB in sketch-recent there.")
        .after_help(example("daemon --store /var/lib/ovs-sketch --keep-for 7d".into()));
    let vnf = VnfArgs::augment_args(Command::new("vnf"))
        .about("Count the sFlow samples that switches send, or a mirror port, into a store")
        .after_help(example(
            "vnf --sflow 0.0.0.0:6343 --allow 192.0.2.0/24 --store /var/lib/ovs-sketch".into(),
        ));
    let collector = CollectorArgs::augment_args(Command::new("collector"))
        .about("Merge each epoch across the hosts that share a store")
        .after_help(example(
            "collector --store nats://localhost --keep-for 7d".into(),
        ));
    Command::new("ovs-sketch")
        .version(env!("CARGO_PKG_VERSION"))
        .about("Who is using the network, from every packet, in fixed memory, with error bounds")
        .after_help(example("top traffic.pcap".into()))
        .subcommands(QUERIES.iter().map(query))
        .subcommands([record, daemon, vnf, collector, accuracy])
        .subcommand_required(true)
        .arg_required_else_help(true)
}

/// Runs the program with the process's arguments.
pub fn main() -> ExitCode {
    fn parsed<A: FromArgMatches>(matches: &ArgMatches) -> A {
        A::from_arg_matches(matches).unwrap_or_else(|error| error.exit())
    }

    let matches = command().get_matches();
    let (name, matches) = matches.subcommand().expect("a subcommand is required");
    let outcome = match Query::named(name) {
        Some(query) => ask::run(query, parsed(matches)).and_then(|it| print(&it)),
        None if name == "accuracy" => accuracy::run(&parsed(matches)).and_then(|it| print(&it)),
        None if name == "daemon" => daemon::run(&parsed(matches)),
        None if name == "vnf" => vnf::run(&parsed(matches)),
        None if name == "collector" => collector::run(&parsed(matches)),
        None => record::run(&parsed(matches)),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(message) => {
            complain("error", &message);
            ExitCode::FAILURE
        }
    }
}

fn print(answer: &str) -> Result<(), String> {
    match io::stdout().write_all(answer.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(format!("cannot write the answer: {error}"))
        }
        _ => Ok(()),
    }
}

impl SourceArgs {
    /// As in `ovs-appctl`, a match may stand without `--filter`, unless a file has that name.
    fn take_bare_match(&mut self) -> Result<(), String> {
        let [_, .., last] = &self.sources[..] else {
            return Ok(());
        };
        let text = last.to_string_lossy();
        if self.selection.filter.is_none() && !last.exists() && !nats::is_url(last) {
            match text.parse::<Filter>() {
                Ok(filter) if !filter.matches_all() => {
                    self.selection.filter = Some(filter);
                    self.sources.pop();
                }
                Err(error) if text.contains('=') => {
                    return Err(format!("{text:?} is neither a file nor a match: {error}"));
                }
                _ => {}
            }
        }
        Ok(())
    }
}

fn complain(kind: &str, message: &str) {
    // If standard error is closed there is nobody to tell.
    let _ = writeln!(io::stderr(), "ovs-sketch: {kind}: {}", printable(message));
}
