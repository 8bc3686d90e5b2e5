//! The memory that the kernel's programs share with their reader, as `bpf/layout.h` lays it out.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use memmap2::{MmapOptions, MmapRaw};

use crate::sketch::Traffic;

pub(super) const RING_BYTES: u64 = 1 << 20;
/// The words of the longest record in the ring, and in the table.
pub(super) const MAX_RECORD: usize = 64;
const MAX_KEPT_RECORD: usize = 28;
pub(super) const WAYS: usize = 4;
const BUCKETS: usize = 256;
const CELLS: usize = 1024;
pub(super) const PORT_CELLS: usize = 256;
const KEYS: usize = 48;
const RECENT_DELIVERIES: usize = 256;
const DELIVERY_WORDS: usize = 6;

#[repr(C)]
pub(super) struct Counter([AtomicU64; 2]);

impl Counter {
    pub fn get(&self) -> Traffic {
        let [packets, bytes] = self.0.each_ref().map(|word| word.load(Relaxed));
        Traffic { packets, bytes }
    }

    /// Only for a table that the kernel is not using.
    pub fn take(&self) -> Traffic {
        let traffic = self.get();
        self.0.iter().for_each(|word| word.store(0, Relaxed));
        traffic
    }
}

#[repr(C)]
pub(super) struct Bucket {
    pub hashes: [AtomicU64; WAYS],
    pub sizes: [Counter; WAYS],
    pub votes: AtomicU64,
}

#[repr(C)]
pub(super) struct Entry {
    _cells: AtomicU64,
    pub record: [AtomicU64; MAX_KEPT_RECORD],
}

#[repr(C)]
pub(super) struct Table {
    pub total: Counter,
    pub by_port: [Counter; PORT_CELLS],
    pub by_outer: [Counter; CELLS],
    pub by_inner: [Counter; CELLS],
    pub unparsed: Counter,
    pub buckets: [Bucket; BUCKETS],
    pub entries: [[Entry; WAYS]; BUCKETS],
}

#[repr(C, align(128))]
pub(super) struct ByKernel {
    pub head: AtomicU64,
    pub visits: AtomicU64,
    pub total: Counter,
    pub delivered: AtomicU64,
    pub skipped: AtomicU64,
    pub encrypted: AtomicU64,
    pub unexplained: AtomicU64,
    _fragmented: AtomicU64,
}

#[repr(C, align(128))]
pub(super) struct ByReader {
    pub tail: AtomicU64,
    pub table: AtomicU64,
    pub needs: AtomicU64,
    pub keys: [AtomicU64; KEYS],
}

#[repr(C)]
pub(super) struct Cpu {
    pub kernel: ByKernel,
    pub reader: ByReader,
    pub ring: [AtomicU64; RING_BYTES as usize / 8 + MAX_RECORD],
    pub tables: [Table; 2],
    _recent: [[AtomicU64; DELIVERY_WORDS]; RECENT_DELIVERIES],
}

/// The values of the map that has one for each CPU.
pub(super) struct SharedMemory(MmapRaw);

impl SharedMemory {
    pub fn map(map: BorrowedFd<'_>, cpus: usize) -> io::Result<Self> {
        let mut options = MmapOptions::new();
        options.len(cpus * size_of::<Cpu>());
        options.map_raw(map.as_raw_fd()).map(Self)
    }

    #[allow(unsafe_code)]
    pub fn cpus(&self) -> &[Cpu] {
        let count = self.0.len() / size_of::<Cpu>();
        // SAFETY: the mapping starts on a page, is this long, and lives as long as `self`. A `Cpu`
        // has only atomics and padding, so any contents are valid and the kernel may change them.
        unsafe { std::slice::from_raw_parts(self.0.as_ptr().cast(), count) }
    }
}
