//! Monitor options: one grammar for the database and the program.

use std::fmt;
use std::time::Duration;

use bytesize::ByteSize;
use clap::{Args, Command, FromArgMatches, ValueEnum};

use crate::packet::{Field, Filter, KeyMask};
use crate::sketch::Skipper;
use crate::sketch::elastic::{LEAST_MEMORY, MOST_MEMORY};
use crate::snapshot::{Scope, Seed};

const DEFAULT_MEMORY: usize = 4 << 20;
const DEFAULT_EPOCH: Duration = Duration::from_secs(1);
const SHORTEST_EPOCH: Duration = Duration::from_millis(10);
const LONGEST_EPOCH: Duration = Duration::from_secs(3600);
const DEFAULT_HISTORY: u32 = 60;
const DEFAULT_EPSILON: f64 = 0.01;
const DEFAULT_DELTA: f64 = 0.01;
/// The most that a monitor's history may come to.
const MOST_HISTORY_BYTES: u64 = 4 << 30;

// The options that monitors and queries share.
#[derive(Args, Clone, Debug, Default)]
pub(crate) struct Selection {
    /// The fields that make a flow: src, dst, proto, sport, dport, vlan, port, vni. Addresses take
    /// a prefix length: dst/24, or dst/24/64 for IPv4 and IPv6 [default: the five-tuple]
    #[arg(long, value_name = "FIELDS")]
    pub key: Option<KeyMask>,

    /// Only packets that match, as in udp,sport=53,dst=10.0.0.0/8
    #[arg(long, value_name = "MATCH")]
    pub filter: Option<Filter>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub(crate) enum Mode {
    /// Count every packet
    #[default]
    Inline,
    /// Count the packets that Skipper picks
    Sampled,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum SketchKind {
    Elastic,
}

// The options that only monitors have.
#[derive(Args, Clone, Debug, Default)]
#[command(next_help_heading = "Monitor options")]
pub(crate) struct MonitorArgs {
    /// Key the packet inside VXLAN, Geneve, GRE, ERSPAN, IP-in-IP or GTP-U
    #[arg(long)]
    pub inner: bool,

    /// How packets are counted
    #[arg(long, value_enum, default_value_t)]
    mode: Mode,

    /// Sampling's error, as a share of all packets [default: 0.01]
    #[arg(long)]
    epsilon: Option<f64>,

    /// The chance that sampling errs by more than that [default: 0.01]
    #[arg(long)]
    delta: Option<f64>,

    /// The sketches to keep [default: elastic]
    #[arg(long, value_name = "LIST", value_enum, value_delimiter = ',')]
    sketch: Vec<SketchKind>,

    /// Table memory for one thread and one epoch, from 4KiB to 256MiB [default: 4MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_memory)]
    memory: Option<usize>,

    /// An epoch's length, from 10ms to 1h [default: 1s in a switch; a whole capture]
    #[arg(long, value_name = "DURATION", value_parser = parse_epoch)]
    pub epoch: Option<Duration>,

    /// How many epochs a switch keeps [default: 60]
    #[arg(long, value_name = "EPOCHS", value_parser = clap::value_parser!(u32).range(1..=100_000))]
    history: Option<u32>,

    /// A secret that decides the hash. Only snapshots with the same seed merge
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    #[arg(value_parser = |text: &str| Ok::<_, String>(Seed::from_text(text)))]
    pub seed: Option<Seed>,
}

impl MonitorArgs {
    /// Whether an option is given that can only apply while packets are counted.
    pub fn shapes_counting(&self) -> bool {
        self.mode != Mode::Inline || self.memory.is_some() || self.epoch.is_some()
    }
}

/// A monitor's options, checked and with the defaults filled in.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Options {
    pub scope: Scope,
    pub seed: Seed,
    /// Skipper's ε and δ, in sampled mode.
    pub sampling: Option<(f64, f64)>,
    pub memory: usize,
    pub epoch: Duration,
    pub history: u32,
}

impl Options {
    pub fn new(selection: &Selection, args: &MonitorArgs) -> Result<Self, String> {
        let seed = args.seed.unwrap_or_default();
        let scope = Scope {
            key: selection.key.unwrap_or(KeyMask::default_for(args.inner)),
            inner: args.inner,
            filter: selection.filter.clone().unwrap_or_default(),
            seed_digest: seed.digest(),
        };
        if !scope.inner && (scope.key.has(Field::Vni) || scope.filter.uses(Field::Vni)) {
            return Err("the field vni needs --inner".to_owned());
        }
        let sampling = match (args.mode, args.epsilon, args.delta) {
            (Mode::Inline, None, None) => None,
            (Mode::Inline, ..) => return Err("--epsilon and --delta need --mode sampled".into()),
            (Mode::Sampled, epsilon, delta) => {
                let epsilon = epsilon.unwrap_or(DEFAULT_EPSILON);
                let delta = delta.unwrap_or(DEFAULT_DELTA);
                Skipper::new(epsilon, delta, 0).map_err(|error| format!("--{error}"))?;
                Some((epsilon, delta))
            }
        };
        let options = Self {
            scope,
            seed,
            sampling,
            memory: args.memory.unwrap_or(DEFAULT_MEMORY),
            epoch: args.epoch.unwrap_or(DEFAULT_EPOCH),
            history: args.history.unwrap_or(DEFAULT_HISTORY),
        };
        Ok(options)
    }

    /// Parses the value of a `sketch-NAME` key in the database.
    pub fn parse(text: &str) -> Result<Self, String> {
        #[derive(Args)]
        struct Both {
            #[command(flatten)]
            selection: Selection,
            #[command(flatten)]
            monitor: MonitorArgs,
        }

        let words = shlex::split(text).ok_or("a quote is not closed")?;
        let command = Command::new("monitor").disable_help_flag(true);
        let both: Both = parse_words(command, &words).map_err(|error| one_line(&error))?;
        let options = Self::new(&both.selection, &both.monitor)?;
        let most_epochs = MOST_HISTORY_BYTES / options.stored_epoch_size() as u64;
        if u64::from(options.history) > most_epochs {
            return Err(format!(
                "the history could pass 4 GiB: with this --memory, --history is at most {most_epochs}"
            ));
        }
        Ok(options)
    }

    /// The most that one epoch takes in a switch's history.
    pub fn stored_epoch_size(&self) -> usize {
        self.memory / 10
    }

    /// The epoch's length as one word, as an option takes it.
    pub fn epoch_text(&self) -> String {
        humantime::format_duration(self.epoch)
            .to_string()
            .replace(' ', "")
    }

    pub fn epoch_ns(&self) -> u64 {
        self.epoch.as_nanos() as u64
    }
}

/// Every option in force, as it would be given. A secret seed shows only as its digest.
impl fmt::Display for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Scope {
            key,
            inner,
            filter,
            seed_digest,
        } = &self.scope;
        write!(f, "--key {key}{}", if *inner { " --inner" } else { "" })?;
        if !filter.matches_all() {
            write!(f, " --filter {filter}")?;
        }
        match self.sampling {
            Some((epsilon, delta)) => {
                write!(f, " --mode sampled --epsilon {epsilon} --delta {delta}")?;
            }
            None => write!(f, " --mode inline")?,
        }
        let memory = match self.memory {
            bytes if bytes % (1 << 20) == 0 => format!("{}MiB", bytes >> 20),
            bytes if bytes % (1 << 10) == 0 => format!("{}KiB", bytes >> 10),
            bytes => bytes.to_string(),
        };
        let epoch = self.epoch_text();
        write!(f, " --sketch elastic --memory {memory} --epoch {epoch}")?;
        write!(f, " --history {}", self.history)?;
        if self.seed != Seed::default() {
            write!(f, " --seed (digest {seed_digest})")?;
        }
        Ok(())
    }
}

/// Parses `words`, which do not start with a program's name, as the arguments `A` of `command`.
pub(crate) fn parse_words<A: Args + FromArgMatches>(
    command: Command,
    words: &[String],
) -> Result<A, clap::Error> {
    let matches = A::augment_args(command)
        .no_binary_name(true)
        .try_get_matches_from(words)?;
    A::from_arg_matches(&matches)
}

/// An error's cause and tips, without the usage, to fit in a log.
fn one_line(error: &clap::Error) -> String {
    let text = error.to_string();
    let lines = text.lines().take_while(|line| !line.starts_with("Usage:"));
    let lines: Vec<&str> = lines
        .map(str::trim)
        .filter(|line| !line.is_empty())
        .collect();
    lines.join("; ").trim_start_matches("error: ").to_owned()
}

pub(crate) fn parse_duration(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text) {
        Ok(duration) if !duration.is_zero() => Ok(duration),
        _ => Err("expected a duration with its unit, such as 500ms, 10s, 5m or 1h".to_owned()),
    }
}

fn parse_epoch(text: &str) -> Result<Duration, String> {
    let epoch = parse_duration(text)?;
    let allowed = (SHORTEST_EPOCH..=LONGEST_EPOCH).contains(&epoch);
    allowed
        .then_some(epoch)
        .ok_or_else(|| "an epoch is from 10ms to 1h".to_owned())
}

fn parse_memory(text: &str) -> Result<usize, String> {
    let bytes = text
        .parse::<ByteSize>()
        .ok()
        .and_then(|size| size.as_u64().try_into().ok());
    let bytes = bytes.filter(|bytes| (LEAST_MEMORY..=MOST_MEMORY).contains(bytes));
    bytes.ok_or_else(|| "expected a size from 4KiB to 256MiB, such as 600KB or 4MiB".to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Databases hold strings like these, so they must mean the same in every release.
    #[test]
    fn stored_options_keep_their_meaning() {
        for (stored, meaning) in [
            (
                "",
                "--key src,dst,proto,sport,dport --mode inline --sketch elastic --memory 4MiB \
                 --epoch 1s --history 60",
            ),
            (
                "--inner --filter 'udp, tp_src=53' --mode=sampled --epsilon 0.05 --memory 600KB \
                 --epoch 90s --history 5 --key vni,dst/24/64 --sketch elastic",
                "--key dst/24/64,vni --inner --filter udp,sport=53 --mode sampled --epsilon 0.05 \
                 --delta 0.01 --sketch elastic --memory 600000 --epoch 1m30s --history 5",
            ),
        ] {
            let options = Options::parse(stored).unwrap();
            assert_eq!(options.to_string(), meaning);
            assert_eq!(Options::parse(meaning), Ok(options));
        }
    }

    #[test]
    fn the_seed_is_never_shown() {
        let options = Options::parse("--seed hunter2").unwrap();
        assert!(!format!("{options} {options:?}").contains("hunter2"));
        assert_ne!(options.scope, Options::parse("").unwrap().scope);
    }

    #[test]
    fn bad_options_name_the_cause_in_one_line() {
        for (text, cause) in [
            ("--kye src", "--kye"),
            ("--key mac", "\"mac\""),
            ("--key vni", "--inner"),
            ("--mode fast", "sampled"),
            ("--epsilon 0.1", "--mode sampled"),
            ("--mode sampled --delta 0.9", "--delta"),
            ("--memory 1TB", "256MiB"),
            ("--epoch 5", "unit"),
            ("--epoch 1ms", "10ms"),
            ("--history 0", "--history"),
            ("--history 99999", "at most 10240"),
            ("--filter 'udp", "quote"),
            ("--help", "--help"),
        ] {
            let error = Options::parse(text).unwrap_err();
            assert!(
                error.contains(cause) && !error.contains('\n'),
                "{text}: {error}"
            );
        }
    }
}
