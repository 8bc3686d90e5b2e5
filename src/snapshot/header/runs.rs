//! Whether the runs in a merge counted at one time, and so may have seen the same packets.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Header;

/// When each run of a merge had packets. It is empty before a merge, and only the verdict is stored.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Runs {
    #[serde(skip)]
    times: BTreeMap<String, (u64, u64)>,
    overlap: bool,
}

impl Runs {
    pub fn overlap(&self) -> bool {
        self.overlap
    }

    pub fn are_apart(&self) -> bool {
        !self.overlap
    }

    /// Those of two snapshots together. The order of merges makes no difference.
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
        if header.counts.total.packets > 0 {
            self.add(&header.identity.run, (header.start_ns, header.end_ns));
        }
    }

    fn add(&mut self, run: &str, (start, end): (u64, u64)) {
        // Once it is settled, the times of many runs need not be kept.
        if !self.overlap {
            let (first, last) = self.times.remove(run).unwrap_or((start, end));
            let time = (first.min(start), last.max(end));
            self.overlap = self.times.values().any(|&other| at_one_time(time, other));
            self.times.insert(run.to_owned(), time);
        }
    }
}

/// Epochs that only touch are apart. A run without times may have been at any.
fn at_one_time(a: (u64, u64), b: (u64, u64)) -> bool {
    let (start, end) = (a.0.max(b.0), a.1.min(b.1));
    start < end || end == 0 || (start == end && (a.0 == a.1 || b.0 == b.1))
}
