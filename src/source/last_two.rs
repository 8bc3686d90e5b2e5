//! Finds the last two epochs among snapshots that come in any order.

use crate::snapshot::{Header, Mismatch, Snapshot};

/// At most two epochs, the earlier one first.
#[derive(Default)]
pub(super) struct LastTwo(Vec<Snapshot>);

impl LastTwo {
    pub fn add(&mut self, snapshot: Snapshot) -> Result<(), Mismatch> {
        let header = &snapshot.header;
        if let Some(epoch) = (self.0.iter_mut()).find(|epoch| same_epoch(&epoch.header, header)) {
            return epoch.merge(&snapshot);
        }
        // Captures that overlap in time, or have no times, keep the order in which they were given.
        let is_later = |epoch: &Snapshot| {
            let other = &epoch.header;
            header.end_ns != 0 && other.start_ns >= header.end_ns && other.end_ns > header.start_ns
        };
        let place = self.0.iter().position(is_later).unwrap_or(self.0.len());
        self.0.insert(place, snapshot);
        self.0.drain(..self.0.len().saturating_sub(2));
        Ok(())
    }

    /// The epoch before the last, and the last.
    pub fn into_pair(mut self) -> (Option<Snapshot>, Option<Snapshot>) {
        let last = self.0.pop();
        (self.0.pop(), last)
    }
}

/// Hosts share their epochs' numbers. A whole capture has the number 0, and is an epoch of its own.
fn same_epoch(a: &Header, b: &Header) -> bool {
    let (a, b) = (&a.identity, &b.identity);
    a.epoch == b.epoch && (a.epoch != 0 || a.run == b.run)
}
