//! Whether the runs in a merge counted at one time, and so may have seen the same packets.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Header;

/// When each run of a merge had packets. It is empty before a merge, and only the verdict is stored.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Runs {
    #[serde(skip)]
    times: BTreeMap<String, TimeSpan>,
    overlap: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TimeSpan {
    start_ns: u64,
    end_ns: u64,
}

impl Runs {
    pub fn overlap(&self) -> bool {
        self.overlap
    }

    pub fn are_apart(&self) -> bool {
        !self.overlap
    }

    /// What a roll-up stores, so that it merges as its parts would.
    pub fn times(header: &Header) -> BTreeMap<String, TimeSpan> {
        let mut runs = header.runs.clone();
        if runs.times.is_empty() {
            runs.add_unmerged(header);
        }
        if runs.overlap {
            BTreeMap::new()
        } else {
            runs.times
        }
    }

    /// The runs of two snapshots together. The order of merges makes no difference.
    pub(super) fn of_merge(ours: &mut Header, theirs: &Header) -> Self {
        let mut runs = std::mem::take(&mut ours.runs);
        if runs.times.is_empty() {
            runs.add_unmerged(ours);
        }
        if theirs.runs.times.is_empty() {
            runs.add_unmerged(theirs);
        }
        (theirs.runs.times.iter()).for_each(|(run, &time)| runs.add(run, time));
        runs.overlap |= theirs.runs.overlap;
        runs
    }

    fn add_unmerged(&mut self, header: &Header) {
        if let Some(rollup) = &header.rollup {
            (rollup.runs.iter()).for_each(|(run, &time)| self.add(run, time));
        } else if header.counts.total.packets > 0 {
            let (start_ns, end_ns) = (header.start_ns, header.end_ns);
            self.add(&header.identity.run, TimeSpan { start_ns, end_ns });
        }
    }

    fn add(&mut self, run: &str, added: TimeSpan) {
        // Once an overlap is found, the times of many runs need not be kept.
        if !self.overlap {
            let earlier = self.times.remove(run).unwrap_or(added);
            let time = TimeSpan {
                start_ns: earlier.start_ns.min(added.start_ns),
                end_ns: earlier.end_ns.max(added.end_ns),
            };
            self.overlap = self.times.values().any(|&other| at_one_time(time, other));
            self.times.insert(run.to_owned(), time);
        }
    }
}

/// Epochs that only touch are apart. A run without times may overlap any other.
fn at_one_time(a: TimeSpan, b: TimeSpan) -> bool {
    let (start, end) = (a.start_ns.max(b.start_ns), a.end_ns.min(b.end_ns));
    start < end || end == 0 || (start == end && (a.start_ns == a.end_ns || b.start_ns == b.end_ns))
}
