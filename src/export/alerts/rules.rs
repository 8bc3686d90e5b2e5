//! The rules file: on each line a name and options, in the grammar of all other options.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{ArgGroup, Args, Command};

use super::delivery::Receiver;
use crate::monitor::{Selection, one_line, parse_any_duration, parse_words};
use crate::query::units::{parse_bit_rate, parse_size};
use crate::snapshot::Measure;

const MAX_FILE_SIZE: u64 = 1 << 20;
const MAX_RULES: usize = 256;

#[derive(Args)]
#[command(group = ArgGroup::new("condition").args(["rate", "change", "peers", "entropy_below", "entropy_above"]).required(true))]
struct RuleArgs {
    #[arg(long, value_parser = parse_rate)]
    rate: Option<Rate>,

    #[arg(long, value_parser = parse_rate)]
    change: Option<Rate>,

    #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
    peers: Option<u64>,

    #[arg(long, value_name = "BITS", value_parser = parse_bits)]
    entropy_below: Option<f64>,

    #[arg(long, value_name = "BITS", value_parser = parse_bits)]
    entropy_above: Option<f64>,

    #[arg(long, conflicts_with_all = ["key", "change", "peers", "entropy_below", "entropy_above"])]
    total: bool,

    #[arg(long, value_name = "NAME")]
    monitor: Option<String>,

    #[command(flatten)]
    selection: Selection,

    #[arg(long = "for", value_name = "DURATION", default_value = "0s", value_parser = parse_any_duration)]
    lasting: Duration,

    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = parse_any_duration)]
    hold_down: Duration,

    #[arg(long, value_name = "FILE")]
    log: Vec<PathBuf>,

    #[arg(long, value_name = "URL")]
    webhook: Vec<String>,

    #[arg(long, value_name = "WORDS")]
    command: Vec<String>,
}

/// Packets or bytes a second.
#[derive(Clone, Copy)]
pub(super) struct Rate {
    pub by: Measure,
    pub per_second: f64,
}

#[derive(Clone, Copy)]
pub(super) enum Condition {
    /// The rate of one key.
    Rate(Rate),
    /// The rate of all that matches the filter.
    TotalRate(Rate),
    /// The change in a key's rate since the epoch before, up or down.
    Change(Rate),
    Peers(u64),
    EntropyBelow(f64),
    EntropyAbove(f64),
}

pub(super) struct Rule {
    /// The rule's line. A rule whose words stay the same keeps its alerts through a reload.
    pub words: Vec<String>,
    pub condition: Condition,
    pub monitor: Option<String>,
    pub selection: Selection,
    pub lasting: Duration,
    pub hold_down: Duration,
    pub receivers: Vec<Receiver>,
}

fn parse_rate(text: &str) -> Result<Rate, &'static str> {
    let (by, amount) = match text.to_ascii_lowercase().strip_suffix("pps") {
        Some(packets) => (Measure::Packets, parse_size(packets.trim()).ok()),
        None => (Measure::Bytes, parse_bit_rate(text).ok()),
    };
    let amount = amount.ok_or("expected a rate with its unit, such as 100kpps or 1Gbit/s")?;
    Ok(Rate {
        by,
        per_second: amount as f64,
    })
}

fn parse_bits(text: &str) -> Result<f64, &'static str> {
    let bits = text.parse().ok().filter(|it| (0.0..=64.0).contains(it));
    bits.ok_or("expected a number of bits from 0 to 64")
}

impl Rule {
    pub fn name(&self) -> &str {
        &self.words[0]
    }

    fn parse(words: Vec<String>) -> Result<Self, String> {
        if words[0].is_empty() || words[0].starts_with('-') {
            return Err(
                "a rule starts with its name, as in: flood --key dst --rate 100kpps".to_owned(),
            );
        }
        let command = Command::new("rule").disable_help_flag(true);
        let args: RuleArgs = parse_words(command, &words[1..]).map_err(|error| {
            let urls = words
                .iter()
                .filter_map(|word| Some(word.split_once("://")?.1))
                .filter(|it| !it.is_empty());
            urls.fold(one_line(&error), |text, url| text.replace(url, "..."))
        })?;
        if args.selection.distinct.is_some() && args.peers.is_none() {
            return Err("--distinct is for --peers".to_owned());
        }
        let rate = if args.total {
            Condition::TotalRate
        } else {
            Condition::Rate
        };
        let condition = args
            .rate
            .map(rate)
            .or(args.change.map(Condition::Change))
            .or(args.peers.map(Condition::Peers))
            .or(args.entropy_below.map(Condition::EntropyBelow))
            .or(args.entropy_above.map(Condition::EntropyAbove));
        let receivers = (args.log.iter().map(|it| Receiver::log(it)))
            .chain(args.webhook.iter().map(|it| Receiver::webhook(it)))
            .chain(args.command.iter().map(|it| Receiver::command(it)));
        let mut receivers = receivers.collect::<Result<Vec<_>, _>>()?;
        receivers.extend(receivers.is_empty().then_some(Receiver::Stdout));
        Ok(Self {
            words,
            condition: condition.ok_or("a rule needs a condition")?,
            monitor: args.monitor,
            selection: args.selection,
            lasting: args.lasting,
            hold_down: args.hold_down,
            receivers,
        })
    }
}

pub(super) fn read(path: &Path) -> Result<Vec<Rule>, String> {
    let (name, mut bytes) = (path.display(), Vec::new());
    let read = File::open(path).and_then(|it| it.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes));
    if read.map_err(|error| format!("{name}: {error}"))? as u64 > MAX_FILE_SIZE {
        return Err(format!("{name}: a rules file has at most 1 MiB"));
    }
    parse(&name.to_string(), &bytes)
}

fn parse(name: &str, bytes: &[u8]) -> Result<Vec<Rule>, String> {
    let text = str::from_utf8(bytes).map_err(|error| {
        let line = 1 + bytes[..error.valid_up_to()]
            .iter()
            .filter(|&&it| it == b'\n')
            .count();
        format!("{name}:{line}: this is not UTF-8 text")
    })?;
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n");
    let mut rules: Vec<Rule> = Vec::new();
    for (number, line) in (1..).zip(text.split(['\n', '\r'])) {
        let rule = match shlex::split(line) {
            _ if line.contains('\0') => Err("this is not UTF-8 text".to_owned()),
            None => Err("a quote is not closed, or the line ends in a backslash".to_owned()),
            Some(words) if words.is_empty() => continue,
            Some(words) if rules.iter().any(|rule| rule.name() == words[0]) => {
                Err(format!("another rule is named {:?}", words[0]))
            }
            Some(_) if rules.len() == MAX_RULES => {
                Err(format!("there can be at most {MAX_RULES} rules"))
            }
            Some(words) => Rule::parse(words),
        };
        rules.push(rule.map_err(|cause| format!("{name}:{number}: {cause}"))?);
    }
    Ok(rules)
}

#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz_rules(bytes: &[u8]) {
    let _ = parse("", bytes);
}
