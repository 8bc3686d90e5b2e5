//! `--keep-for` and `--keep-size`.

use std::time::Duration;

use clap::Args;

use crate::monitor::parse_duration;
use crate::query::units::parse_size;

#[derive(Clone, Copy)]
pub(crate) struct Retention {
    pub age: Duration,
    pub bytes: u64,
}

impl Default for Retention {
    fn default() -> Self {
        Self {
            age: Duration::MAX,
            bytes: 1 << 30,
        }
    }
}

impl Retention {
    pub fn age_ns(&self) -> u64 {
        self.age.as_nanos().try_into().unwrap_or(u64::MAX)
    }
}

#[derive(Args, Clone, Copy, Default)]
pub(crate) struct RetentionArgs {
    /// Delete all history that is older [default: only --keep-size limits it]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    keep_for: Option<Duration>,

    /// While history takes more, delete its finest steps, and last of all its oldest [default: 1GiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    keep_size: Option<u64>,
}

impl RetentionArgs {
    pub fn of_age(keep_for: Option<Duration>) -> Self {
        Self {
            keep_for,
            keep_size: None,
        }
    }

    pub fn without_size(self) -> Self {
        Self::of_age(self.keep_for)
    }

    /// The limits that the user gave, and `defaults` for the rest.
    pub fn or(self, defaults: Retention) -> Retention {
        Retention {
            age: self.keep_for.unwrap_or(defaults.age),
            bytes: self.keep_size.unwrap_or(defaults.bytes),
        }
    }
}
