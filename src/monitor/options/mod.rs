//! Monitor options: one grammar for the database and the program.

mod args;
mod fields;
mod forward;
#[cfg(test)]
mod tests;
mod values;

use std::fmt;
use std::time::Duration;

pub(crate) use args::{HeavyOnly, MonitorArgs, Selection};
use args::{HeavyPart, Mode};
use clap::Args;
pub(crate) use fields::check_needs_no_switch;
use forward::ForwardArgs;
pub(crate) use forward::{Forward, parse_socket_address};
pub(crate) use values::{
    DurationError, duration_text, in_any_case, one_line, parse_any_duration, parse_command,
    parse_duration, parse_memory, parse_snapshot_size, parse_words, size_text, sketch_names,
};
use values::{MIN_EPOCH, parse_text};

use crate::packet::{Field, KeyMask};
use crate::sketch::{Compression, Skipper};
use crate::snapshot::kinds::{
    AROMA, BANDWIDTH, ELASTIC, Input, Kind, PREFIXES, PRIORITY, TWO_LEVEL,
};
use crate::snapshot::{Scope, Seed};

const DEFAULT_EPOCH: Duration = Duration::from_secs(1);
/// With a half-life, the default epoch is at most this part of it.
const EPOCHS_IN_A_HALF_LIFE: u32 = 10;
/// Behind Elastic, a priority sample takes one part in this many of its memory.
const SAMPLE_SHARE: usize = 8;
const DEFAULT_HISTORY: u32 = 60;
const DEFAULT_FAST_PATH: u32 = 1024;
/// What a switch's history allows for each entry of the fast path, with its share of the residue, and
/// for all else.
const STORED_ENTRY: usize = 768;
const STORED_FAST_PATH: usize = 16 << 10;
const DEFAULT_EPSILON: f64 = 0.01;
const DEFAULT_DELTA: f64 = 0.01;
/// The most that a monitor's history may come to.
const MAX_HISTORY_BYTES: u64 = 4 << 30;
const NEEDS_ITS_OWN_SKETCHES: &str =
    "needs --mode inline or sampled; a daemon stores the epochs of those too";

/// A monitor's options, checked and with the defaults filled in.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Options {
    pub scope: Scope,
    pub seed: Seed,
    pub distinct: Option<KeyMask>,
    /// The ports whose packets are not observed.
    pub transit: Vec<String>,
    /// Skipper's ε and δ, in sampled and forward mode.
    pub sampling: Option<(f64, f64)>,
    /// The fast path's entries, in daemon mode.
    pub fast_path: Option<usize>,
    /// In forward mode, which has no sketches.
    pub forward: Option<Forward>,
    /// The percentage of each thread's cycles that counting may take.
    pub budget: Option<f64>,
    /// In the order of their kinds' list.
    pub sketches: Vec<&'static Kind>,
    /// For all sketches together.
    pub memory: usize,
    pub heavy_only: HeavyOnly,
    pub adaptive_heavy_part: bool,
    pub snapshot_size: Option<usize>,
    pub compression: Compression,
    pub epoch: Duration,
    pub history: u32,
    pub half_life: Option<Duration>,
}

impl Options {
    pub fn new(selection: &Selection, args: &MonitorArgs) -> Result<Self, String> {
        let seed = args.seed.unwrap_or_default();
        let mut scope = Scope {
            key: match selection.distinct {
                Some(_) => selection.pair().0,
                None => selection
                    .key
                    .unwrap_or_else(|| fields::default_key(selection, args)),
            },
            inner: args.inner,
            tenants: args.tenants,
            at: args.at.unwrap_or_default(),
            filter: selection.filter.clone().unwrap_or_default(),
            seed_digest: seed.digest(),
        };
        scope.key = scope.keeping_apart(scope.key);
        let fields = scope.key.union(&selection.distinct.unwrap_or_default());
        if let Some(distinct) = selection.distinct.filter(|_| fields == scope.key) {
            return Err(format!(
                "--distinct {distinct} is part of --key {fields}, so each key has just one"
            ));
        }
        let sampling = match (args.mode, args.epsilon, args.delta) {
            (Mode::Forward, ..) => return Err("--mode forward is for a switch's monitors".into()),
            (Mode::Inline | Mode::Daemon, None, None) => None,
            (Mode::Inline | Mode::Daemon, ..) => {
                return Err("--epsilon and --delta need --mode sampled or forward".into());
            }
            (Mode::Sampled, epsilon, delta) => {
                let epsilon = epsilon.unwrap_or(DEFAULT_EPSILON);
                let delta = delta.unwrap_or(DEFAULT_DELTA);
                Skipper::new(epsilon, delta, 0).map_err(|error| format!("--{error}"))?;
                Some((epsilon, delta))
            }
        };
        let fast_path = match (args.mode, args.fast_path) {
            (Mode::Daemon, entries) => Some(entries.unwrap_or(DEFAULT_FAST_PATH) as usize),
            (_, Some(_)) => return Err("--fast-path needs --mode daemon".to_owned()),
            (_, None) => None,
        };
        let mut sketches = args.sketch.clone();
        sketches.sort_by_key(|kind| kind.rank());
        sketches.dedup();
        if sketches.is_empty() {
            // The smallest memories have no room for a sample.
            let has_room = args
                .memory
                .is_none_or(|it| it >= SAMPLE_SHARE * PRIORITY.min_memory);
            sketches.push(ELASTIC);
            sketches.extend((has_room || args.half_life.is_some()).then_some(PRIORITY));
            sketches.extend(selection.distinct.map(|_| AROMA));
        }
        let default_memory = sketches.iter().map(|kind| share(kind, &sketches)).sum();
        let default_epoch = args.half_life.map_or(DEFAULT_EPOCH, |half_life| {
            (half_life / EPOCHS_IN_A_HALF_LIFE).clamp(MIN_EPOCH, DEFAULT_EPOCH)
        });
        let options = Self {
            scope,
            seed,
            distinct: selection.distinct,
            transit: args.transit.clone(),
            sampling,
            fast_path,
            forward: None,
            budget: args.budget,
            sketches,
            memory: args.memory.unwrap_or(default_memory),
            heavy_only: args.heavy_only,
            adaptive_heavy_part: args.heavy_part == HeavyPart::Adaptive,
            snapshot_size: args.snapshot_size,
            compression: args.compress.into(),
            epoch: args.epoch.unwrap_or(default_epoch),
            half_life: args.half_life,
            history: args.history.unwrap_or(DEFAULT_HISTORY),
        };
        options.check_point()?;
        options.check_fields()?;
        options.check_sketches()?;
        Ok(options)
    }

    fn check_point(&self) -> Result<(), String> {
        let refusals = [
            (self.fast_path.is_some(), NEEDS_ITS_OWN_SKETCHES),
            (
                self.budget.is_some(),
                "takes no --budget: a PMD samples such packets whenever it has to count them",
            ),
            (
                !self.transit.is_empty(),
                "takes no --transit: no other switch has counted these packets",
            ),
        ];
        match refusals
            .iter()
            .find(|it| it.0 && !self.scope.at.is_receive())
        {
            Some((_, cause)) => Err(format!("--at {} {cause}", self.scope.at.name())),
            None => Ok(()),
        }
    }

    fn check_sketches(&self) -> Result<(), String> {
        let has = |kind| self.sketches.contains(&kind);
        if !has(ELASTIC) && (self.adaptive_heavy_part || self.heavy_only != HeavyOnly::Never) {
            return Err("--heavy-only and --heavy-part need --sketch elastic".to_owned());
        }
        if has(PREFIXES) && !self.scope.key.fields().any(Field::is_address) {
            return Err("--sketch prefixes needs src or dst in --key".to_owned());
        }
        if self.distinct.is_some() && !has(AROMA) && !has(TWO_LEVEL) {
            return Err("--distinct needs --sketch aroma or twolevel".to_owned());
        }
        if self.distinct.is_none() && has(TWO_LEVEL) {
            return Err(
                "--sketch twolevel needs --distinct, as in --key dst --distinct src".to_owned(),
            );
        }
        let inline_only = [
            ("--budget", self.budget.is_some()),
            ("--heavy-only", self.heavy_only != HeavyOnly::Never),
            ("--heavy-part adaptive", self.adaptive_heavy_part),
            ("--half-life", self.half_life.is_some()),
            ("--sketch dbm", has(BANDWIDTH)),
        ];
        if let Some((option, _)) = inline_only
            .iter()
            .find(|it| it.1 && self.fast_path.is_some())
        {
            return Err(format!("{option} needs --mode inline or sampled"));
        }
        if self.half_life.is_some() && !has(PRIORITY) {
            return Err("--half-life needs --sketch priority, alone or beside elastic".to_owned());
        }
        if self
            .half_life
            .is_some_and(|half_life| half_life < self.epoch)
        {
            return Err("--half-life needs an --epoch that is no longer than it".to_owned());
        }
        if self.budget.is_some() && !cfg!(target_arch = "x86_64") {
            return Err("--budget needs the cycle counter of an x86-64 processor".to_owned());
        }
        for &kind in &self.sketches {
            let name = kind.name;
            if self.memory_for(kind) < kind.min_memory {
                let least = kind.min_memory * self.default_memory();
                let least = size_text(least.div_ceil(share(kind, &self.sketches)));
                return Err(format!(
                    "this --sketch needs a --memory of at least {least}, for {name}"
                ));
            }
            if self.budget.is_some() && self.reads_every_packet(kind) {
                return Err(match kind.input {
                    Input::OwnSamples => format!(
                        "in sampled mode {name} reads every packet, so it cannot keep to a \
                         --budget; use --mode inline with it"
                    ),
                    Input::Times => format!(
                        "with a --filter {name} reads every packet, so it cannot keep to a --budget"
                    ),
                    _ => format!("{name} reads every packet, so it cannot keep to a --budget"),
                });
            }
        }
        Ok(())
    }

    fn default_memory(&self) -> usize {
        self.sketches
            .iter()
            .map(|kind| share(kind, &self.sketches))
            .sum()
    }

    /// Sketches share the memory in proportion to their defaults.
    pub fn memory_for(&self, kind: &Kind) -> usize {
        self.memory * share(kind, &self.sketches) / self.default_memory()
    }

    /// Whether no sampler may stand in front of the sketch.
    pub fn reads_every_packet(&self, kind: &Kind) -> bool {
        match kind.input {
            Input::Samples => false,
            Input::OwnSamples => self.sampling.is_some(),
            Input::EveryKey | Input::EveryPacket | Input::EveryPair => true,
            Input::Times => !self.scope.filter.matches_all(),
        }
    }

    /// The option that rules out samples which were taken elsewhere, if there is one.
    pub fn needs_every_packet(&self) -> Option<String> {
        let takes_samples = |kind: &Kind| matches!(kind.input, Input::Samples | Input::OwnSamples);
        match self.sketches.iter().find(|kind| !takes_samples(kind)) {
            _ if self.distinct.is_some() => Some("--distinct".to_owned()),
            Some(kind) => Some(format!("--sketch {}", kind.name)),
            None if self.sampling.is_some() => Some("--mode sampled".to_owned()),
            None => (self.adaptive_heavy_part).then(|| "--heavy-part adaptive".to_owned()),
        }
    }

    pub fn uses_ports(&self) -> bool {
        self.scope.uses_ports()
            || self.distinct.is_some_and(|it| it.has(Field::Port))
            || !self.transit.is_empty()
    }

    pub fn has_input(&self, input: Input) -> bool {
        self.sketches.iter().any(|kind| kind.input == input)
    }

    /// The options that `words` give, with this key and filter.
    pub fn with_selection(selection: &Selection, words: &str) -> Result<Self, String> {
        Self::new(selection, &parse_text(words)?)
    }

    /// Parses the value of a `sketch-NAME` key in the database.
    pub fn parse(text: &str) -> Result<Self, String> {
        #[derive(Args)]
        struct All {
            #[command(flatten)]
            selection: Selection,
            #[command(flatten)]
            monitor: MonitorArgs,
            #[command(flatten)]
            forward: ForwardArgs,
        }

        let all: All = parse_text(text)?;
        let options = all.forward.options(&all.selection, &all.monitor)?;
        if options.sketches.contains(&BANDWIDTH) && !cfg!(target_arch = "x86_64") {
            return Err(
                "in a switch, --sketch dbm needs the cycle counter of an x86-64 processor"
                    .to_owned(),
            );
        }
        let most_epochs = MAX_HISTORY_BYTES / options.stored_epoch_size() as u64;
        if u64::from(options.history) > most_epochs {
            return Err(format!(
                "the history could pass 4 GiB: with this --memory or --snapshot-size, \
                 --history is at most {most_epochs}"
            ));
        }
        Ok(options)
    }

    /// The most that one epoch takes in a switch's history.
    pub fn stored_epoch_size(&self) -> usize {
        match self.fast_path {
            Some(entries) => STORED_FAST_PATH + STORED_ENTRY * entries,
            None => self.snapshot_size.unwrap_or(self.memory / 10),
        }
    }

    pub fn epoch_ns(&self) -> u64 {
        self.epoch.as_nanos() as u64
    }
}

/// The default memory of a sketch among `all`.
fn share(kind: &Kind, all: &[&Kind]) -> usize {
    let sample = ELASTIC.default_memory / SAMPLE_SHARE;
    match all.contains(&ELASTIC) && all.contains(&PRIORITY) {
        true if kind == ELASTIC => kind.default_memory - sample,
        true if kind == PRIORITY => sample,
        _ => kind.default_memory,
    }
}

/// Every option in force, as it would be given. A secret seed shows only as its digest.
impl fmt::Display for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let transit = match self.transit.join(",") {
            ports if ports.is_empty() => ports,
            ports => format!(
                " --transit {}",
                shlex::try_quote(&ports).unwrap_or_default()
            ),
        };
        if let Some((forward, (epsilon, delta))) = self.forward.as_ref().zip(self.sampling) {
            write!(
                f,
                "--mode forward {forward}{transit} --epsilon {epsilon} --delta {delta}"
            )?;
            (self.budget.iter()).try_for_each(|percent| write!(f, " --budget {percent}%"))?;
            return write!(f, " --epoch {}", duration_text(self.epoch));
        }
        let Scope {
            key,
            inner,
            tenants,
            at,
            filter,
            seed_digest,
        } = &self.scope;
        write!(f, "--key {key}{}", if *inner { " --inner" } else { "" })?;
        if *tenants {
            write!(f, " --tenants")?;
        }
        if !at.is_receive() {
            write!(f, " --at {}", at.name())?;
        }
        if let Some(distinct) = self.distinct {
            write!(f, " --distinct {distinct}")?;
        }
        if !filter.matches_all() {
            let text = filter.to_string();
            let quoted = shlex::try_quote(&text).ok().filter(|_| filter.has_terms());
            write!(f, " --filter {}", quoted.as_deref().unwrap_or(&text))?;
        }
        f.write_str(&transit)?;
        match (self.sampling, self.fast_path) {
            (Some((epsilon, delta)), _) => {
                write!(f, " --mode sampled --epsilon {epsilon} --delta {delta}")?;
            }
            (None, Some(entries)) => write!(f, " --mode daemon --fast-path {entries}")?,
            (None, None) => write!(f, " --mode inline")?,
        }
        if let Some(percent) = self.budget {
            write!(f, " --budget {percent}%")?;
        }
        let sketches: Vec<_> = self.sketches.iter().map(|kind| kind.name).collect();
        write!(
            f,
            " --sketch {} --memory {}",
            sketches.join(","),
            size_text(self.memory)
        )?;
        match self.heavy_only {
            HeavyOnly::Never => {}
            HeavyOnly::Overload => write!(f, " --heavy-only overload")?,
            HeavyOnly::Always => write!(f, " --heavy-only always")?,
        }
        if self.adaptive_heavy_part {
            write!(f, " --heavy-part adaptive")?;
        }
        if let Some(size) = self.snapshot_size {
            write!(f, " --snapshot-size {}", size_text(size))?;
        }
        if self.compression == Compression::Max {
            write!(f, " --compress max")?;
        }
        write!(f, " --epoch {}", duration_text(self.epoch))?;
        if let Some(half_life) = self.half_life {
            write!(f, " --half-life {}", duration_text(half_life))?;
        }
        write!(f, " --history {}", self.history)?;
        if self.seed != Seed::default() {
            write!(f, " --seed (digest {seed_digest})")?;
        }
        Ok(())
    }
}
