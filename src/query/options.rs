//! Query options: one grammar for `ovs-appctl` and the program.

use std::str::FromStr;
use std::time::Duration;

use bytesize::ByteSize;
use clap::Args;

use super::Recovery;
use crate::monitor::parse_duration;
use crate::snapshot::Measure;

const DEFAULT_ROWS: usize = 10;
/// A row takes a few hundred bytes while it is rendered, and that may be in a switch.
pub(super) const MAX_ROWS: usize = 1_000_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Threshold {
    Amount(u64),
    /// From 0 to 1.
    Share(f64),
}

impl Threshold {
    /// The least amount that passes, where `whole` is 100%.
    pub fn out_of(self, whole: u64) -> u64 {
        match self {
            Self::Amount(amount) => amount,
            Self::Share(share) => (share * whole as f64).ceil() as u64,
        }
    }
}

impl FromStr for Threshold {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let share = |share: f64| (0.0..=1.0).contains(&share).then_some(Self::Share(share));
        let parsed = match (text.strip_suffix('%'), text.parse::<f64>()) {
            (Some(percent), _) => percent
                .trim()
                .parse()
                .ok()
                .and_then(|p: f64| share(p / 100.0)),
            (None, Ok(fraction)) if fraction < 1.0 => share(fraction),
            (None, _) => text
                .parse()
                .ok()
                .map(|size: ByteSize| Self::Amount(size.as_u64())),
        };
        parsed.ok_or("expected an amount, such as 5000 or 10M, or a share, such as 0.5%")
    }
}

#[derive(Args, Clone, Debug, Default)]
#[command(next_help_heading = "Query options")]
pub(crate) struct QueryArgs {
    /// What to measure: packets or bytes
    #[arg(long, value_enum, default_value_t, hide_possible_values = true)]
    pub by: Measure,

    /// The most rows to list [default: 10, or all that pass --threshold]
    #[arg(short = 'n', value_name = "N")]
    pub rows: Option<usize>,

    /// For a caller that goes by the bounds: gives an entropy however wide those are.
    #[arg(skip)]
    pub any_entropy: bool,

    /// List only rows of at least this amount (5000, 10M) or share (0.5%)
    #[arg(long, value_name = "AMOUNT")]
    pub threshold: Option<Threshold>,

    /// Answer for this much of the newest traffic, the running epoch included
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    pub last: Option<Duration>,

    /// For bursts: their length, a multiple of 100us [default: 1ms]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    pub window: Option<Duration>,

    /// In daemon mode: how estimates allow for the packets on the fast path
    #[arg(long, value_name = "HOW", value_enum, default_value_t)]
    pub recovery: Recovery,

    /// The monitor to ask, if there are several
    #[arg(long, value_name = "NAME")]
    pub monitor: Option<String>,

    /// Print JSON
    #[arg(long)]
    pub json: bool,

    /// Print CSV
    #[arg(long, conflicts_with = "json")]
    pub csv: bool,
}

impl QueryArgs {
    /// Asks for every row of at least `share`.
    pub fn all_above(share: f64, by: Measure) -> Self {
        let threshold = Some(Threshold::Share(share));
        Self {
            by,
            threshold,
            ..Self::default()
        }
    }

    /// Asks for every row of at least `amount`.
    pub fn all_of_at_least(amount: u64, by: Measure, recovery: Recovery) -> Self {
        Self {
            threshold: Some(Threshold::Amount(amount)),
            recovery,
            ..Self::all_above(0.0, by)
        }
    }

    pub fn last_ns(&self) -> Option<u64> {
        Some(self.last?.as_nanos().try_into().unwrap_or(u64::MAX))
    }

    pub fn max_rows(&self) -> usize {
        let unless_given = if self.threshold.is_some() {
            usize::MAX
        } else {
            DEFAULT_ROWS
        };
        // One more, so that an excess shows.
        self.rows.unwrap_or(unless_given).min(MAX_ROWS + 1)
    }
}
