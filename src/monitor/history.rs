//! A monitor's past epochs, encoded so that they take little memory.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::{Options, Thread};
use crate::snapshot::Snapshot;

pub(super) type Encoded = Arc<Vec<u8>>;

struct Epoch {
    /// How long the epoch ran. Unlike its times, this survives a step of the clock.
    length_ns: u64,
    merged: Encoded,
}

#[derive(Default)]
pub(super) struct History {
    /// Oldest first, each merged across threads and cut to a fixed size.
    epochs: VecDeque<Epoch>,
    /// The newest epoch again, thread by thread and in full detail.
    newest: BTreeMap<Thread, Encoded>,
    /// Whether the monitor is older than the oldest epoch here.
    forgot: bool,
    /// The epochs that lost detail to fit.
    pub compacted: u64,
}

impl History {
    pub fn push(&mut self, threads: BTreeMap<Thread, Snapshot>, options: &Options) {
        let mut merged = None;
        self.newest.clear();
        for (thread, snapshot) in threads {
            self.newest.insert(thread, Arc::new(snapshot.encode()));
            snapshot
                .merge_into(&mut merged)
                .expect("one monitor's snapshots merge");
        }
        if let Some(merged) = merged {
            let length_ns = merged.header.end_ns.saturating_sub(merged.header.start_ns);
            let (bytes, compacted) = merged.encode_within(options.stored_epoch_size());
            self.compacted += u64::from(compacted);
            self.epochs.push_back(Epoch {
                length_ns,
                merged: Arc::new(bytes),
            });
        }
        while self.epochs.len() > options.history as usize {
            self.epochs.pop_front();
            self.forgot = true;
        }
    }

    pub fn newest(&self) -> &BTreeMap<Thread, Encoded> {
        &self.newest
    }

    /// The fewest newest epochs that span `length_ns`, and whether forgotten ones are needed too.
    pub fn last(&self, mut length_ns: u64) -> (Vec<Encoded>, bool) {
        let mut parts = Vec::new();
        for (age, epoch) in self.epochs.iter().rev().enumerate() {
            match (length_ns, age) {
                (0, _) => break,
                (_, 0) if !self.newest.is_empty() => parts.extend(self.newest.values().cloned()),
                _ => parts.push(Arc::clone(&epoch.merged)),
            }
            length_ns = length_ns.saturating_sub(epoch.length_ns);
        }
        (parts, length_ns > 0 && self.forgot)
    }

    pub fn len(&self) -> usize {
        self.epochs.len()
    }

    pub fn memory(&self) -> usize {
        let merged = self.epochs.iter().map(|epoch| &epoch.merged);
        merged
            .chain(self.newest.values())
            .map(|bytes| bytes.len())
            .sum()
    }
}
