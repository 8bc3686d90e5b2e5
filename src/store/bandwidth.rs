//! `--bandwidth`: compresses snapshots to a rate that all of a host's monitors share.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::query::{cost_of_compression, units};
use crate::sketch::Compression;
use crate::snapshot::{Measure, Snapshot};
use crate::sys::Log;

/// What compression costs a monitor is measured and logged at most this often.
const REPORT_INTERVAL: Duration = Duration::from_secs(60);
/// A monitor that has missed this many epochs leaves its share to the others.
const MAX_MISSED_EPOCHS: u64 = 3;

pub(crate) struct BandwidthLimit {
    bytes_a_second: u64,
    monitors: BTreeMap<String, MonitorShare>,
}

struct MonitorShare {
    /// The monitor counts as stopped once another monitor's epoch ends after this.
    due_ns: u64,
    next_report: Instant,
}

impl BandwidthLimit {
    pub fn new(bytes_a_second: u64) -> Self {
        Self {
            bytes_a_second,
            monitors: BTreeMap::new(),
        }
    }

    /// Returns the snapshot's encoding. Part of an epoch gets as much as a whole one, since a merge
    /// is as coarse as its coarsest part.
    pub fn fit(&mut self, snapshot: &mut Snapshot) -> Vec<u8> {
        let header = &snapshot.header;
        let (name, epoch_ns) = (
            header.identity.monitor.clone(),
            header.epoch_ns().unwrap_or(0),
        );
        self.monitors
            .retain(|other, share| share.due_ns >= header.end_ns || *other == name);
        let count = self.monitors.len() + usize::from(!self.monitors.contains_key(&name));
        let budget = (self.bytes_a_second as f64 * epoch_ns as f64 / 1e9) as usize / count;
        let share = self.monitors.entry(name.clone()).or_insert(MonitorShare {
            due_ns: 0,
            next_report: Instant::now(),
        });
        share.due_ns = header
            .end_ns
            .saturating_add(epoch_ns.saturating_mul(MAX_MISSED_EPOCHS));

        let whole = snapshot.encode();
        if whole.len() <= budget {
            return whole;
        }
        let before = (Instant::now() >= share.next_report).then(|| snapshot.clone());
        snapshot.compress(budget, Compression::Sum);
        let fitted = snapshot.encode();
        if let Some(before) = before {
            share.next_report = Instant::now() + REPORT_INTERVAL;
            let [old_size, new_size, allowed] = [whole.len(), fitted.len(), budget]
                .map(|it| units::cell(it as u64, Measure::Bytes));
            let cost = cost_of_compression(&before, snapshot)
                .map_or(String::new(), |it| format!(": {it}"));
            Log::default().say(match fitted.len() > budget {
                true => format!("warning: --bandwidth leaves monitor {name:?} {allowed} an epoch, and it needs {new_size} at least{cost}"),
                false => format!("--bandwidth cuts an epoch of monitor {name:?} from {old_size} to {new_size}{cost}"),
            });
        }
        fitted
    }
}
