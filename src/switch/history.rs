//! A monitor's past epochs, encoded so that they take little memory.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use super::thread::Thread;
use crate::monitor::Options;
use crate::snapshot::{Fading, Snapshot};

pub(super) type EncodedSnapshot = Arc<Vec<u8>>;

struct Epoch {
    /// How long the epoch ran. Unlike its times, this survives a step of the clock.
    length_ns: u64,
    merged: EncodedSnapshot,
}

#[derive(Default)]
pub(super) struct History {
    /// Oldest first, each merged across threads and cut to a fixed size.
    epochs: VecDeque<Epoch>,
    /// The newest epoch again, thread by thread and in full detail.
    newest: BTreeMap<Thread, EncodedSnapshot>,
    /// With a half-life: all epochs since it was set.
    pub fading: Option<Arc<Fading>>,
    /// Whether the monitor is older than the oldest epoch here.
    forgot: bool,
    /// The epochs that lost detail to fit.
    pub compacted: u64,
    /// Its part of the switch's memory limit, where that is less than its options may take.
    pub max_bytes: Option<usize>,
    /// Whether that limit, and not `--history`, ended the last epoch that it dropped.
    pub is_shortened: bool,
}

impl History {
    /// Returns the epoch as it is kept, if it had any threads.
    pub fn push(
        &mut self,
        threads: BTreeMap<Thread, Snapshot>,
        options: &Options,
    ) -> Option<EncodedSnapshot> {
        let mut merged = None;
        self.newest.clear();
        for (thread, snapshot) in threads {
            self.newest.insert(thread, Arc::new(snapshot.encode()));
            snapshot
                .merge_into(&mut merged)
                .expect("one monitor's snapshots merge");
        }
        let kept = merged.map(|mut merged| {
            let length_ns = merged.header.end_ns.saturating_sub(merged.header.start_ns);
            self.fade(&merged, options);
            let compacted = merged.compress(options.stored_epoch_size(), options.compression);
            self.compacted += u64::from(compacted);
            let merged = Arc::new(merged.encode());
            self.epochs.push_back(Epoch {
                length_ns,
                merged: Arc::clone(&merged),
            });
            merged
        });
        let mut bytes = self.memory();
        loop {
            let is_too_long = self.epochs.len() > options.history as usize;
            let is_too_large =
                self.epochs.len() > 1 && self.max_bytes.is_some_and(|max| bytes > max);
            if !is_too_long && !is_too_large {
                return kept;
            }
            bytes -= self
                .epochs
                .pop_front()
                .map_or(0, |epoch| epoch.merged.len());
            (self.forgot, self.is_shortened) = (true, !is_too_long);
        }
    }

    fn fade(&mut self, epoch: &Snapshot, options: &Options) {
        let earlier = self.fading.take();
        if let Some(half_life_ns) = options.half_life.map(|it| it.as_nanos() as u64) {
            let mut fading = earlier
                .filter(|it| it.half_life_ns == half_life_ns)
                .map(Arc::unwrap_or_clone);
            fading.iter_mut().for_each(|it| it.expect(&epoch.header));
            // The epoch that a change of options ended may have no sample, and is then left out.
            let _ = Fading::add(&mut fading, epoch, half_life_ns);
            self.fading = fading.map(Arc::new);
        }
    }

    pub fn newest(&self) -> &BTreeMap<Thread, EncodedSnapshot> {
        &self.newest
    }

    /// How many of the newest epochs span `length_ns`, and whether forgotten ones are needed too.
    pub fn spanning(&self, mut length_ns: u64) -> (usize, bool) {
        let mut count = 0;
        for epoch in self.epochs.iter().rev() {
            count += usize::from(length_ns > 0);
            length_ns = length_ns.saturating_sub(epoch.length_ns);
        }
        (count, length_ns > 0 && self.forgot)
    }

    /// The snapshots of the epochs of these ages, as far as there are any. The newest has age 0.
    pub fn aged(&self, ages: Range<usize>) -> Vec<EncodedSnapshot> {
        let mut parts = Vec::new();
        for (age, epoch) in self
            .epochs
            .iter()
            .rev()
            .enumerate()
            .take(ages.end)
            .skip(ages.start)
        {
            match age {
                0 if !self.newest.is_empty() => parts.extend(self.newest.values().cloned()),
                _ => parts.push(Arc::clone(&epoch.merged)),
            }
        }
        parts
    }

    pub fn len(&self) -> usize {
        self.epochs.len()
    }

    pub fn memory(&self) -> usize {
        let merged = self.epochs.iter().map(|epoch| &epoch.merged);
        merged
            .chain(self.newest.values())
            .map(|bytes| bytes.len())
            .chain(self.fading.as_deref().map(Fading::memory))
            .sum()
    }
}
