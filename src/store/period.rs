//! `--since` and `--until`.

use std::ops::Range;
use std::time::SystemTime;

use clap::Args;

use crate::monitor::parse_duration;
use crate::sys::now_ns;

#[derive(Args, Clone, Copy, Default)]
pub(crate) struct Period {
    /// Only epochs that end after this: a time in UTC (2026-05-01T12:00:00Z), or so long ago (10m)
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    since: Option<u64>,

    /// Only epochs that start before this
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    until: Option<u64>,
}

fn parse_time(text: &str) -> Result<u64, &'static str> {
    let nanoseconds = |it: std::time::Duration| it.as_nanos().try_into().unwrap_or(u64::MAX);
    let time = humantime::parse_rfc3339_weak(text).ok();
    let time = time.and_then(|it| it.duration_since(SystemTime::UNIX_EPOCH).ok());
    let ago = parse_duration(text).map(|ago| now_ns().saturating_sub(nanoseconds(ago)));
    (time.map(nanoseconds).or(ago.ok()))
        .ok_or("expected a time in UTC, such as 2026-05-01T12:00:00Z, or how long ago, such as 10m")
}

impl Period {
    pub fn since(time_ns: u64) -> Self {
        Self {
            since: Some(time_ns),
            until: None,
        }
    }

    /// Fills in the limits that were not given from `defaults`.
    pub fn or(self, defaults: Self) -> Self {
        Self {
            since: self.since.or(defaults.since),
            until: self.until.or(defaults.until),
        }
    }

    pub fn check(&self) -> Result<(), String> {
        match self.since.zip(self.until) {
            Some((since, until)) if since >= until => {
                Err("--since must be before --until".to_owned())
            }
            _ => Ok(()),
        }
    }

    pub fn is_given(&self) -> bool {
        self.since.or(self.until).is_some()
    }

    pub fn overlaps(&self, start_ns: u64, end_ns: u64) -> bool {
        self.since
            .is_none_or(|since| end_ns > since || start_ns >= since)
            && self.until.is_none_or(|until| start_ns < until)
    }

    /// The part of `time` that is in the period.
    pub fn within(&self, time: Range<u64>) -> Range<u64> {
        time.start.max(self.since.unwrap_or(0))..time.end.min(self.until.unwrap_or(u64::MAX))
    }

    pub fn contains(&self, start_ns: u64, end_ns: u64) -> bool {
        self.since.is_none_or(|since| start_ns >= since)
            && self.until.is_none_or(|until| end_ns <= until)
    }
}
