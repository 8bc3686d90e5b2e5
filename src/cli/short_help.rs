//! A query's `-h`, which fits on one screen. `--help` has every option in full.

use clap::{Arg, Command};

/// The options that most questions need, in the order in which they are shown.
const COMMON: [(&str, &str); 9] = [
    ("--key", "What makes a flow, as in src or dst/24,dport"),
    ("--filter", "Only some packets, as in udp,dst=10.0.0.0/8"),
    ("--by", "What to measure: packets or bytes"),
    ("-n", "The most rows to list"),
    ("--last", "Only this much of the newest traffic, as in 10s"),
    ("--since", "From this time, as in 03:10, 2026-05-01 or 1h"),
    ("--until", "Up to this time"),
    ("--monitor", "The monitor to ask, if there are several"),
    ("--json", "Print JSON"),
];
const SOURCE: &str = "A capture, a snapshot file, or a store";

/// Puts the common options first, and keeps those that `example` does not use for `--help`.
pub(super) fn shorten(command: Command, example: &str) -> Command {
    command.mut_args(|arg| {
        let flag = flag(&arg);
        match COMMON.iter().position(|common| common.0 == flag) {
            _ if arg.is_positional() => summarised(arg, SOURCE),
            Some(place) => summarised(arg, COMMON[place].1)
                .help_heading(None::<&str>)
                .display_order(place),
            None => {
                let place = COMMON.len() + arg.get_display_order();
                arg.hide_short_help(!example.split(' ').any(|word| word == flag))
                    .display_order(place)
            }
        }
    })
}

fn flag(arg: &Arg) -> String {
    match (arg.get_long(), arg.get_short()) {
        (Some(long), _) => format!("--{long}"),
        (None, short) => String::from_iter(['-'].into_iter().chain(short)),
    }
}

fn summarised(arg: Arg, summary: &'static str) -> Arg {
    let in_full = arg.get_long_help().or(arg.get_help()).cloned();
    arg.long_help(in_full.unwrap_or_default()).help(summary)
}
