//! The last step for every source's snapshots: the options that apply to all of them.

use super::SourceArgs;
use super::coverage::Coverage;
use super::error::{SourceError, TOO_SLOW};
use crate::snapshot::Snapshot;

/// Passes on the snapshots that are in the period, with the sketches and the size that the user chose.
pub(super) struct Downstream<'a> {
    args: &'a SourceArgs,
    each: &'a mut dyn FnMut(Snapshot) -> Result<(), SourceError>,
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
            found_any: false,
            exceeds_period: false,
            coverage: Coverage::default(),
        }
    }

    pub fn send(&mut self, mut snapshot: Snapshot) -> Result<(), SourceError> {
        let SourceArgs {
            period,
            monitor,
            read_options,
            ..
        } = self.args;
        let (start_ns, end_ns) = (snapshot.header.start_ns, snapshot.header.end_ns);
        if !period.overlaps(start_ns, end_ns) {
            return Ok(());
        }
        if read_options.is_overdue() {
            return Err(TOO_SLOW.into());
        }
        self.found_any = true;
        self.coverage.add(&snapshot.header);
        self.exceeds_period |= !period.contains(start_ns, end_ns);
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
