//! Passes what the kernel has counted to the monitors.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;
use std::time::Duration;

use crate::capture::kernel::Reader;
use crate::switch::{KernelDatapath, KernelStatus, Lane};
use crate::sys::lock;

pub(super) struct Feed {
    /// Both the counting thread and the thread that ends an epoch empty the rings.
    reader: Mutex<(Reader, Lane)>,
    pub status: Mutex<KernelStatus>,
    /// Until when each port was uncounted, in nanoseconds since 1970.
    pub gaps: Mutex<BTreeMap<String, u64>>,
}

impl Feed {
    pub fn new(reader: Reader, lane: Lane) -> Self {
        Self {
            reader: Mutex::new((reader, lane)),
            status: Mutex::default(),
            gaps: Mutex::default(),
        }
    }

    /// Returns how long to rest.
    pub fn count(&self) -> Duration {
        let (reader, lane) = &mut *lock(&self.reader);
        reader.drain(|batch| lane.each_shard(|shard| batch.count_into(shard)))
    }

    pub fn with_reader<T>(&self, work: impl FnOnce(&mut Reader) -> T) -> T {
        work(&mut lock(&self.reader).0)
    }
}

impl KernelDatapath for Feed {
    fn catch_up(&self) {
        self.count();
    }

    fn status(&self) -> KernelStatus {
        let status = lock(&self.status).clone();
        self.with_reader(|reader| KernelStatus {
            cpus: reader.totals().collect(),
            overflowed_packets: reader.overflowed(),
            memory_bytes: reader.memory(),
            ..status
        })
    }

    fn uncounted_since(&self, time_ns: u64) -> BTreeSet<String> {
        let gaps = lock(&self.gaps);
        let recent = gaps.iter().filter(|(_, until_ns)| **until_ns >= time_ns);
        recent.map(|(name, _)| name.clone()).collect()
    }
}
