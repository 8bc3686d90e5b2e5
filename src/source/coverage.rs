//! The time that snapshots cover, so that rates leave out the epochs that a store lacks.
//!
//! A store has a snapshot of every epoch, however quiet. A capture has none of an epoch without
//! packets. So only the time between a store's snapshots can be missing.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::snapshot::Header;
use crate::sys::ranges::shared_length;

#[derive(Default)]
pub(super) struct Coverage {
    /// The end of each covered stretch, by its start. No two touch.
    stretches: BTreeMap<u64, u64>,
    /// From the start of the first snapshot of a store to the end of the last.
    stored: Option<Range<u64>>,
}

impl Coverage {
    pub fn add(&mut self, header: &Header) {
        header
            .times()
            .into_iter()
            .for_each(|time| self.add_time(time));
    }

    fn add_time(&mut self, Range { mut start, mut end }: Range<u64>) {
        while let Some((&from, &to)) = self.stretches.range(..=end).next_back()
            && to >= start
        {
            self.stretches.remove(&from);
            (start, end) = (start.min(from), end.max(to));
        }
        self.stretches.insert(start, end);
    }

    /// Says that a snapshot is from a store, or is a roll-up that was made in one.
    pub fn note_stored(&mut self, header: &Header) {
        let stored = self.stored.get_or_insert(header.start_ns..header.end_ns);
        *stored = stored.start.min(header.start_ns)..stored.end.max(header.end_ns);
    }

    pub fn gaps(&self) -> Vec<Range<u64>> {
        let stored = self.stored.clone().unwrap_or_default();
        let between = self.stretches.values().zip(self.stretches.keys().skip(1));
        let gaps = between.map(|(&end, &next)| end..next);
        gaps.filter(|gap| stored.start <= gap.start && gap.end <= stored.end)
            .collect()
    }
}

/// How much of a snapshot's time is in the `gaps`.
pub(super) fn missing_ns(gaps: &[Range<u64>], header: &Header) -> u64 {
    let time = header.start_ns..header.end_ns;
    gaps.iter().map(|gap| shared_length(gap, &time)).sum()
}
