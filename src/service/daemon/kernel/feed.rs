//! Passes what the kernel has counted to the monitors.

use std::ops::Range;
use std::sync::Mutex;
use std::time::Duration;

use super::doubts::Doubts;
use crate::capture::kernel::Reader;
use crate::snapshot::Pitfalls;
use crate::switch::{KernelDatapath, KernelStatus, Lane};
use crate::sys::lock;

pub(super) struct Feed {
    /// Both the counting thread and the thread that ends an epoch empty the rings.
    reader: Mutex<(Reader, Lane)>,
    pub status: Mutex<KernelStatus>,
    pub doubts: Mutex<Doubts>,
}

impl Feed {
    pub fn new(reader: Reader, lane: Lane) -> Self {
        Self {
            reader: Mutex::new((reader, lane)),
            status: Mutex::default(),
            doubts: Mutex::default(),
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
    fn catch_up(&self, now_ns: u64) {
        lock(&self.doubts).check_tunnels(self.with_reader(|it| it.tunnel_counts()), now_ns);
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

    fn add_pitfalls(&self, pitfalls: &mut Pitfalls, epoch_ns: Range<u64>) {
        let mut doubts = lock(&self.doubts);
        let counts = self.with_reader(|it| it.tunnel_counts());
        doubts.add_to(pitfalls, counts, epoch_ns);
    }
}
