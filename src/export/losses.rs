//! All that the program itself drops. Each kind is counted for `/metrics`, and logged now and then.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::sys::{Log, lock};

const LOG_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub(crate) enum Loss {
    Snapshots,
    Epochs,
    Events,
    Datagrams,
    Requests,
}

#[derive(Clone, Copy)]
struct LossCount {
    count: u64,
    logged: Option<Instant>,
}

/// In the order of `Loss`.
static LOSSES: Mutex<[LossCount; Loss::ALL.len()]> = Mutex::new(
    [LossCount {
        count: 0,
        logged: None,
    }; Loss::ALL.len()],
);

impl Loss {
    pub const ALL: [Self; 5] = [
        Self::Snapshots,
        Self::Epochs,
        Self::Events,
        Self::Datagrams,
        Self::Requests,
    ];

    /// Its label, and its meaning.
    pub fn describe(self) -> (&'static str, &'static str) {
        match self {
            Self::Snapshots => (
                "snapshots",
                "snapshots dropped for want of room in the spool or the store",
            ),
            Self::Epochs => ("epochs", "epochs that alerts and exports had no time for"),
            Self::Events => ("alert_events", "alert events that were not delivered"),
            Self::Datagrams => ("ipfix_datagrams", "IPFIX datagrams that could not be sent"),
            Self::Requests => (
                "http_requests",
                "HTTP requests refused because there were too many",
            ),
        }
    }

    pub fn add(self, more: usize) {
        let mut losses = lock(&LOSSES);
        let LossCount { count, logged } = &mut losses[self as usize];
        *count += more as u64;
        if more > 0 && logged.is_none_or(|it| it.elapsed() > LOG_INTERVAL) {
            *logged = Some(Instant::now());
            let message = format!("warning: {}, so far: {count}", self.describe().1);
            drop(losses);
            Log::default().say(message);
        }
    }

    pub fn count(self) -> u64 {
        lock(&LOSSES)[self as usize].count
    }
}
