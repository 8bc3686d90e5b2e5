//! The `ovs-sketch` program. Nothing here is part of the library's promised API.

mod accuracy;
mod ask;
mod history;
mod manual;
mod record;
mod serve;
mod short_help;
mod watch;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{ArgMatches, Args, Command, FromArgMatches};

use self::accuracy::AccuracyArgs;
use self::ask::AskArgs;
use self::record::RecordArgs;
use crate::monitor::in_any_case;
use crate::query::{QUERIES, Query};
use crate::service::collector::{self, CollectorArgs};
use crate::service::daemon;
use crate::service::vnf::VnfArgs;
use crate::sys::{complain, heap};

// For the tests and benchmarks.
pub use crate::capture;
pub use crate::capture::input;
pub use crate::service::{ring_reader as tap, vnf};

/// A command that is not a query.
struct CommandSpec {
    name: &'static str,
    about: &'static str,
    example: &'static str,
    options: fn(Command) -> Command,
    run: fn(&ArgMatches) -> Result<(), String>,
}

const COMMANDS: &[CommandSpec] = &[
    CommandSpec {
        name: "watch",
        about: "A live view of the local switch or any source, in the terminal",
        example: "--key dst --by packets",
        options: watch::WatchArgs::augment_args,
        run: |matches| watch::run(parsed(matches)),
    },
    CommandSpec {
        name: "serve",
        about: "The web page, /metrics, alerts and IPFIX for any source",
        example: "traffic.pcap --listen 8080",
        options: serve::ServeArgs::augment_args,
        run: |matches| serve::run(parsed(matches)),
    },
    CommandSpec {
        name: "record",
        about: "Count captures into a snapshot file, to ask about later",
        example: "traffic.pcap --epoch 1s --output traffic.sketch",
        options: RecordArgs::augment_args,
        run: |matches| record::run(&parsed(matches)),
    },
    CommandSpec {
        name: "daemon",
        about: "Store the epochs of the switch in OVS_RUNDIR, and count for its monitors in daemon mode or for its kernel datapath",
        example: "--store /var/lib/ovs-sketch --keep-for 7d --listen 8080",
        options: |command| {
            let help = "Where the snapshots go: a directory, or nats://HOST [default: sketch-recent in OVS's run directory, which keeps 5m and 64MiB]";
            daemon::DaemonArgs::augment_args(command).mut_arg("store", |arg| arg.help(help))
        },
        run: |matches| daemon::run(&parsed(matches)),
    },
    CommandSpec {
        name: "vnf",
        about: "Count the sFlow samples that switches send, or a mirror port, into a store",
        example: "--sflow 0.0.0.0:6343 --allow 192.0.2.0/24 --store /var/lib/ovs-sketch",
        options: VnfArgs::augment_args,
        run: |matches| vnf::run(&parsed(matches)),
    },
    CommandSpec {
        name: "collector",
        about: "Merge each epoch across the hosts that share a store",
        example: "--store nats://localhost --keep-for 7d",
        options: CollectorArgs::augment_args,
        run: |matches| collector::run(&parsed(matches)),
    },
    CommandSpec {
        name: "info",
        about: "The monitors, hosts, times, steps and sizes in a store",
        example: "/var/lib/ovs-sketch",
        options: history::InfoArgs::augment_args,
        run: |matches| print(&history::info(&parsed(matches))?),
    },
    CommandSpec {
        name: "compact",
        about: "Roll a store's epochs up into longer steps, and keep it within its limits",
        example: "/var/lib/ovs-sketch --keep-size 500MB",
        options: history::CompactArgs::augment_args,
        run: |matches| print(&history::compact(&parsed(matches))?),
    },
    CommandSpec {
        name: "accuracy",
        about: "Compare every sketch and query with exact counts, at equal memory",
        example: "traffic.pcap --memory 1MiB",
        options: AccuracyArgs::augment_args,
        run: |matches| print(&accuracy::run(&parsed(matches))?),
    },
    CommandSpec {
        name: "completions",
        about: "Print a shell's completions",
        example: "bash",
        options: manual::CompletionsArgs::augment_args,
        run: |matches| print(&manual::completions(command(), &parsed(matches))),
    },
    CommandSpec {
        name: "man-pages",
        about: "Write the man pages to a directory",
        example: "man1",
        options: manual::ManArgs::augment_args,
        run: |matches| manual::write_pages(command(), &parsed(matches)),
    },
];

fn parsed<A: FromArgMatches>(matches: &ArgMatches) -> A {
    A::from_arg_matches(matches).unwrap_or_else(|error| error.exit())
}

fn command() -> Command {
    let example = |words: String| format!("Example:\n  ovs-sketch {words}");
    let query = |query: &Query| {
        let source = query.at.map_or("traffic.pcap", |_| "/var/lib/ovs-sketch");
        let words = format!("{} {source} {}", query.name(), query.example);
        let options = query.with_defaults(AskArgs::augment_args(Command::new(query.name())));
        short_help::shorten(in_any_case(options), query.example)
            .about(query.about)
            .after_help(example(words))
    };
    let other = |spec: &CommandSpec| {
        let words = format!("{} {}", spec.name, spec.example);
        in_any_case((spec.options)(Command::new(spec.name)))
            .about(spec.about)
            .after_help(example(words))
    };
    Command::new("ovs-sketch")
        .version(env!("CARGO_PKG_VERSION"))
        .about("Who is using the network, from every packet, in fixed memory, with error bounds")
        .after_help(example("top traffic.pcap".into()))
        .subcommands(QUERIES.iter().map(query))
        .subcommands(COMMANDS.iter().map(other))
        .subcommand_required(true)
        .arg_required_else_help(true)
}

/// Runs the program with the process's arguments.
pub fn main() -> ExitCode {
    heap::reuse_large_blocks();
    let matches = command().get_matches();
    let (name, matches) = matches.subcommand().expect("a subcommand is required");
    let outcome = match COMMANDS.iter().find(|spec| spec.name == name) {
        Some(spec) => (spec.run)(matches),
        None => {
            let query = Query::named(name).expect("any other subcommand is a query");
            ask::run(query, parsed(matches)).and_then(|answer| print(&answer))
        }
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
