//! Empties the kernel's rings and tables. The kernel never waits for it.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::time::Duration;

use ahash::HashMap;
use rustix::time::{ClockId, clock_gettime};

use super::batch::Batch;
use super::memory::{
    ByKernel, Counter, Cpu, MAX_RECORD, PORT_CELLS, RING_BYTES, SharedMemory, Table,
};
use super::record::{Port, Record, size_of_record};
use crate::packet::record::Form;
use crate::sketch::{Measures, Traffic};
use crate::sys::now_ns;

/// A batch is passed on once it has this many frames, so that it stays in the cache.
const BATCH: usize = 2048;
/// The kernel does not wake the reader, since that would cost it time. A ring holds more than one
/// CPU can receive in the longest rest.
const MIN_REST: Duration = Duration::from_millis(1);
const MAX_REST: Duration = Duration::from_millis(4);

/// What records must hold. The bits are those of `bpf/layout.h`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Needs(u64);

impl Needs {
    const FRAMES: u64 = 1;
    const TUNNELS: u64 = 1 << 1;
    const DETAILS: u64 = 1 << 2;
    const IDS: u64 = 1 << 3;
    const TIMES: u64 = 1 << 4;
    const FENCE: u64 = 1 << 5;

    pub fn of(form: Form) -> Self {
        let bits = [
            (Form::INNER, Self::TUNNELS),
            (Form::DETAILS, Self::DETAILS),
            (Form::IDS, Self::IDS),
            (Form::TIME, Self::TIMES),
        ];
        let needed = bits.into_iter().filter(|&(part, _)| form.covers(part));
        Self(needed.fold(0, |all, (_, bit)| all | bit | Self::FRAMES))
    }
}

/// Packets by which to tell whether the switch's tunnels count once. `bpf/once.h` counts them.
#[derive(Clone, Copy, Default)]
pub(crate) struct TunnelCounts {
    /// Those that reached the host through a port, which counted them.
    pub delivered: u64,
    /// Those that came out of a tunnel, and were taken for delivered ones.
    pub skipped: u64,
    /// Those that were delivered in IPsec.
    pub encrypted: u64,
    /// Those that were sent to a tunnel's remote in IPsec which the tunnel does not ask for.
    pub unexplained: u64,
}

pub(crate) struct Reader {
    memory: SharedMemory,
    /// By index. The records of any other interface are left out.
    pub ports: HashMap<u32, Port>,
    batch: Batch,
    rest: Duration,
    /// The packets that have found a ring full.
    overflowed: u64,
}

/// Copies the record that starts `words`, and returns its bytes.
fn copy<'a>(words: &[AtomicU64], room: &'a mut [[u8; 8]; MAX_RECORD]) -> &'a [u8] {
    let size = words
        .get(1)
        .map_or(0, |it| size_of_record(it.load(Relaxed)));
    let count = size.div_ceil(8).min(words.len());
    for (to, word) in room.iter_mut().zip(&words[..count]) {
        *to = word.load(Relaxed).to_le_bytes();
    }
    room[..count].as_flattened()
}

/// Gives the kernel the other table, and returns this one once the kernel has let go of it.
fn take_table(cpu: &Cpu) -> Option<&Table> {
    let used = cpu.reader.table.load(Relaxed) & 1;
    let table = &cpu.tables[used as usize];
    if table.total.get().is_zero() {
        return None;
    }
    cpu.reader.table.store(used ^ 1, SeqCst);
    let visits = cpu.kernel.visits.load(SeqCst);
    while visits % 2 == 1 && cpu.kernel.visits.load(Acquire) == visits {
        std::thread::yield_now();
    }
    Some(table)
}

fn take_largest(cells: &[Counter]) -> Traffic {
    (cells.iter().map(Counter::take)).fold(Traffic::default(), Traffic::most)
}

impl Reader {
    pub(super) fn new(memory: SharedMemory) -> Self {
        let secret = RandomState::new();
        for cpu in memory.cpus() {
            for (number, key) in cpu.reader.keys.iter().enumerate() {
                key.store(secret.hash_one(number), Relaxed);
            }
        }
        let reader = Self {
            memory,
            ports: HashMap::default(),
            batch: Batch::default(),
            rest: MIN_REST,
            overflowed: 0,
        };
        reader.set_needs(Needs::default());
        reader
    }

    /// Records that are written or being written still have the earlier form.
    pub fn set_needs(&self, needs: Needs) {
        let fence = if cfg!(target_arch = "x86_64") {
            0
        } else {
            Needs::FENCE
        };
        (self.memory.cpus().iter()).for_each(|cpu| cpu.reader.needs.store(needs.0 | fence, SeqCst));
    }

    /// What each CPU has received.
    pub fn totals(&self) -> impl Iterator<Item = Traffic> {
        self.memory.cpus().iter().map(|cpu| cpu.kernel.total.get())
    }

    pub fn tunnel_counts(&self) -> TunnelCounts {
        let sum = |counter: fn(&ByKernel) -> &AtomicU64| {
            let cpus = self.memory.cpus().iter();
            cpus.map(|cpu| counter(&cpu.kernel).load(Acquire)).sum()
        };
        // In this order, no packet is seen to be skipped before it is seen to be delivered.
        TunnelCounts {
            skipped: sum(|it| &it.skipped),
            delivered: sum(|it| &it.delivered),
            encrypted: sum(|it| &it.encrypted),
            unexplained: sum(|it| &it.unexplained),
        }
    }

    pub fn overflowed(&self) -> u64 {
        self.overflowed
    }

    pub fn memory(&self) -> usize {
        size_of_val(self.memory.cpus())
    }

    /// Passes on all that has arrived so far. Returns how long to rest before the next call.
    pub fn drain(&mut self, mut each: impl FnMut(&Batch)) -> Duration {
        let monotonic = Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default();
        let boot_ns = now_ns().saturating_sub(monotonic.as_nanos() as u64);
        let mut fullest = 0;
        for number in 0..self.memory.cpus().len() {
            fullest = fullest.max(self.drain_ring(number, boot_ns, &mut each));
            self.drain_table(number);
        }
        self.batch.flush(&mut each);
        self.rest = match fullest {
            0 => MAX_REST.min(2 * self.rest),
            _ => MIN_REST,
        };
        if fullest > RING_BYTES / 4 {
            Duration::ZERO
        } else {
            self.rest
        }
    }

    /// Returns the bytes that it held.
    fn drain_ring(&mut self, number: usize, boot_ns: u64, each: &mut dyn FnMut(&Batch)) -> u64 {
        let (cpu, mut room) = (&self.memory.cpus()[number], [[0; 8]; MAX_RECORD]);
        let (head, start) = (cpu.kernel.head.load(Acquire), cpu.reader.tail.load(Relaxed));
        let (mut tail, mut last_port) = (start, (0, None));
        while tail < head {
            let bytes = copy(&cpu.ring[(tail % RING_BYTES / 8) as usize..], &mut room);
            tail += bytes.len() as u64;
            let Some(record) = Record::read(bytes) else {
                continue;
            };
            if last_port.0 != record.index {
                last_port = (record.index, self.ports.get(&record.index).copied());
            }
            if let Some(port) = last_port.1 {
                let time_ns = Some(record.time_ns()).filter(|&it| it > 0);
                (self.batch).add_packet(&record, port, time_ns.map_or(0, |it| it.plus(boot_ns)));
            }
            if self.batch.len() >= BATCH {
                cpu.reader.tail.store(tail, Release);
                self.batch.flush(each);
            }
        }
        if tail != start {
            cpu.reader.tail.store(tail, Release);
        }
        tail - start
    }

    fn drain_table(&mut self, number: usize) {
        let Some(table) = take_table(&self.memory.cpus()[number]) else {
            return;
        };
        let (batch, mut room) = (&mut self.batch, [[0; 8]; MAX_RECORD]);
        self.overflowed += table.total.take().packets;
        for (bucket, entries) in table.buckets.iter().zip(&table.entries) {
            bucket.votes.store(0, Relaxed);
            for ((hash, size), entry) in bucket.hashes.iter().zip(&bucket.sizes).zip(entries) {
                if hash.load(Relaxed) != 0 {
                    hash.store(0, Relaxed);
                    let traffic = size.take();
                    if let Some(record) = Record::read(copy(&entry.record, &mut room))
                        && let Some(&port) = self.ports.get(&record.index)
                    {
                        batch.add_sum(&record, port, traffic);
                    }
                }
            }
        }
        for (cell, counter) in table.by_port.iter().enumerate() {
            if !counter.get().is_zero() {
                let ports = (self.ports.iter()).filter(|it| *it.0 as usize % PORT_CELLS == cell);
                batch
                    .lost
                    .push((counter.take(), ports.map(|it| it.1.id).collect()));
            }
        }
        batch.lost_of_one_flow = (batch.lost_of_one_flow)
            .plus(take_largest(&table.by_outer))
            .plus(take_largest(&table.by_inner))
            .plus(table.unparsed.take());
    }
}
