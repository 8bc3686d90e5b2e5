//! The last step for every source's snapshots: the options that apply to all of them.

use super::SourceArgs;
use super::coverage::Coverage;
use super::error::{SourceError, TOO_SLOW};
use crate::snapshot::{Header, Snapshot};
use crate::store::period::Period;

/// Passes on the snapshots that are in the period, with the sketches and the size that the user chose.
pub(super) struct Downstream<'a> {
    args: &'a SourceArgs,
    each: &'a mut dyn FnMut(Snapshot) -> Result<(), SourceError>,
    /// That of the options, but wider while a store gives roll-ups that pass it.
    pub period: Period,
    /// Whether any snapshot was in the period.
    pub found_any: bool,
    /// Whether any of those reached beyond the period.
    pub exceeds_period: bool,
    pub coverage: Coverage,
}

impl<'a> Downstream<'a> {
    pub fn new(
        args: &'a SourceArgs,
        each: &'a mut dyn FnMut(Snapshot) -> Result<(), SourceError>,
    ) -> Self {
        Self {
            args,
            each,
            period: args.period,
            found_any: false,
            exceeds_period: false,
            coverage: Coverage::default(),
        }
    }

    pub fn wants(&self, header: &Header) -> bool {
        self.period.overlaps(header.start_ns, header.end_ns)
    }

    pub fn send(&mut self, snapshot: Snapshot) -> Result<(), SourceError> {
        if !self.wants(&snapshot.header) {
            return Ok(());
        }
        self.note(&snapshot.header);
        self.send_noted(snapshot)
    }

    /// Takes note of the time of a snapshot that is wanted.
    pub fn note(&mut self, header: &Header) {
        self.found_any = true;
        self.coverage.add(header);
        self.exceeds_period |= !self.period.contains(header.start_ns, header.end_ns);
    }

    /// Passes on a snapshot that has been noted, or the sum of several such.
    pub fn send_noted(&mut self, mut snapshot: Snapshot) -> Result<(), SourceError> {
        let monitor = &self.args.monitor;
        if self.args.read_options.is_overdue() {
            return Err(TOO_SLOW.into());
        }
        snapshot.keep_seconds();
        snapshot.keep_only(&monitor.sketch)?;
        if let Some(max_size) = monitor.snapshot_size {
            snapshot.compress(max_size, monitor.compress.into());
            let size = snapshot.encode().len();
            if size > max_size {
                let message =
                    format!("--snapshot-size is too small: a snapshot takes {size} bytes");
                return Err(message.into());
            }
        }
        (self.each)(snapshot)
    }
}
