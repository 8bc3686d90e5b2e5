//! `--since` and `--until`.

use std::ops::Range;

use clap::Args;

use super::moment::Moment;

#[derive(Args, Clone, Copy, Default)]
pub(crate) struct Period {
    /// Only epochs that end after this: 2026-05-01T12:00:00Z or another offset, a local time (2026-05-01, "2026-05-01 12:00", 12:00), or so long ago (10m)
    #[arg(long, value_name = "TIME")]
    since: Option<Moment>,

    /// Only epochs that start before this
    #[arg(long, value_name = "TIME")]
    until: Option<Moment>,
}

impl Period {
    pub fn since(time_ns: u64) -> Self {
        Self {
            since: Some(Moment::at(time_ns)),
            until: None,
        }
    }

    /// Takes an `--until` without a date for the first such time after `--since`.
    pub fn resolved(self) -> Self {
        let until = (self.until).map(|until| self.since.map_or(until, |since| until.after(since)));
        Self { until, ..self }
    }

    pub(super) fn since_ns(&self) -> Option<u64> {
        self.since.map(|since| since.ns)
    }

    fn until_ns(&self) -> Option<u64> {
        self.until.map(|until| until.ns)
    }

    /// Fills in the limits that were not given from `defaults`.
    pub fn or(self, defaults: Self) -> Self {
        Self {
            since: self.since.or(defaults.since),
            until: self.until.or(defaults.until),
        }
    }

    pub fn check(&self) -> Result<(), String> {
        match self.since_ns().zip(self.until_ns()) {
            Some((since, until)) if since >= until => {
                Err(self.with_readings("--since must be before --until"))
            }
            _ => Ok(()),
        }
    }

    /// How the times that had no zone were taken.
    pub fn readings(&self) -> impl Iterator<Item = String> + use<> {
        let reading =
            |(name, moment): (_, Option<Moment>)| Some(format!("{name} {}", moment?.describe()?));
        [("--since", self.since), ("--until", self.until)]
            .into_iter()
            .filter_map(reading)
    }

    /// An error that a misread time may be the cause of.
    pub fn with_readings(&self, error: &str) -> String {
        (self.readings()).fold(error.to_owned(), |error, reading| {
            format!("{error}; {reading}")
        })
    }

    pub fn is_given(&self) -> bool {
        self.since.or(self.until).is_some()
    }

    pub fn overlaps(&self, start_ns: u64, end_ns: u64) -> bool {
        (self.since_ns()).is_none_or(|since| end_ns > since || start_ns >= since)
            && self.until_ns().is_none_or(|until| start_ns < until)
    }

    /// The part of `time` that is in the period.
    pub fn within(&self, time: Range<u64>) -> Range<u64> {
        let (since, until) = (
            self.since_ns().unwrap_or(0),
            self.until_ns().unwrap_or(u64::MAX),
        );
        time.start.max(since)..time.end.min(until)
    }

    /// This period, with its limits moved out as far as `time` needs.
    pub(super) fn widened(self, time: &Range<u64>) -> Self {
        Self {
            since: self.since_ns().map(|it| Moment::at(it.min(time.start))),
            until: self.until_ns().map(|it| Moment::at(it.max(time.end))),
        }
    }

    pub fn contains(&self, start_ns: u64, end_ns: u64) -> bool {
        self.since_ns().is_none_or(|since| start_ns >= since)
            && self.until_ns().is_none_or(|until| end_ns <= until)
    }
}
