//! A `sketch-NAME` key of the database: its monitor, or why there is none.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::datapath::Datapath;
use super::handoff::SLOTS;
use super::memory::OverLimit;
use super::monitor::Monitor;
use crate::sys::panic_message;

/// Why a monitor's options are not in force.
#[derive(Debug, thiserror::Error)]
pub(super) enum Refusal {
    /// The options are tried again when a slot is free.
    #[error("at most {SLOTS} monitors can run")]
    NoSlot,
    /// The options are tried again when anything changes.
    #[error("{0}")]
    NoMemory(OverLimit),
    #[error("disabled until its options change: {0}")]
    Disabled(String),
    #[error("{0}")]
    Other(String),
}

#[derive(Default)]
pub(super) struct Entry {
    /// The value that was last tried.
    pub text: Option<String>,
    pub monitor: Option<Monitor>,
    /// Why `text` is not in force.
    pub error: Option<Refusal>,
}

impl Entry {
    /// Runs `work` on the monitor. An error or a panic disables this monitor alone.
    pub fn guard<T>(
        &mut self,
        datapath: &mut Datapath,
        work: impl FnOnce(&mut Monitor, &mut Datapath) -> Result<T, String>,
    ) -> Option<T> {
        let monitor = self.monitor.as_mut()?;
        let outcome = catch_unwind(AssertUnwindSafe(|| work(monitor, datapath)));
        let outcome = outcome.unwrap_or_else(|panic| Err(panic_message(&*panic)));
        outcome.map_err(|cause| self.disable(datapath, &cause)).ok()
    }

    pub fn error_text(&self) -> Option<String> {
        let kept = (self.monitor.as_ref()).map_or("", |_| " (the earlier options stay in force)");
        self.error.as_ref().map(|error| format!("{error}{kept}"))
    }

    /// Whether its options wait for room, and may work without being changed.
    pub fn is_waiting(&self) -> bool {
        matches!(self.error, Some(Refusal::NoSlot | Refusal::NoMemory(_)))
    }

    /// Stops the monitor, and leaves its running epoch for the daemon.
    pub fn finish(&mut self, datapath: &mut Datapath, now_ns: u64) {
        self.guard(datapath, |monitor, datapath| {
            monitor.finish(datapath, now_ns)
        });
        self.monitor = None;
    }

    pub fn disable(&mut self, datapath: &mut Datapath, cause: &str) {
        if let Some(monitor) = self.monitor.take() {
            monitor.stop(datapath);
            self.error = Some(Refusal::Disabled(cause.to_owned()));
        }
    }

    /// Brings the running epoch up to the present.
    pub fn catch_up(&mut self, datapath: &mut Datapath, now_ns: u64) {
        self.guard(datapath, |monitor, datapath| {
            monitor.catch_up(datapath, now_ns)
        });
    }
}
