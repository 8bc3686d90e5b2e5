//! One PMD's ring, with the shards that its records are counted into.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, TryLockError};

use super::batch;
use crate::packet::record::{Form, MAX_BATCH, RecordBatch};
use crate::packet::{Event, Frames, Point};
use crate::sketch::{Measures, Traffic};
use crate::switch::handoff::SLOTS;
use crate::switch::live_shard::LiveShard;
use crate::sys::pages::Words;
use crate::transport::{RecordRing, SeqLock, WriteCursor};

/// 4 MiB: a quarter of a million plain IPv4 packets, or 65,000 with their ids.
const CAPACITY: usize = 1 << 19;
/// Drops and upcalls leave this much free, so that they never make a PMD count received packets.
const KEPT_FOR_RECEIVED: usize = CAPACITY / 2;
/// The words that every monitor reads before the next are touched. They stay in the first-level
/// cache, and take some ten microseconds for each monitor.
const CHUNK: u64 = 2048;

/// A checkpoint's number, its position in the ring, and each shard's packets and bytes.
const CHECKPOINT_WORDS: usize = 2 + 2 * SLOTS;

pub(in crate::switch) struct LaneRing {
    records: RecordRing<Words>,
    /// Asks the counting thread to leave the lock to the thread that cuts.
    pub(super) is_wanted: AtomicBool,
    reader: Mutex<RingReader>,
    /// What the shards hold, for when the lock cannot be had. They are written in turn, so one is
    /// whole wherever the writer stops.
    checkpoints: [SeqLock<CHECKPOINT_WORDS>; 2],
}

#[derive(Default)]
pub(in crate::switch) struct RingReader {
    pub(super) shards: [Option<Box<LiveShard>>; SLOTS],
    /// All before it has been counted.
    position: u64,
    checkpoints: u64,
}

/// Which of a ring's batches a shard counts.
pub(super) struct Intake {
    pub point: Point,
    /// The ports of `--transit`.
    pub transit: Box<[u32]>,
}

impl LaneRing {
    pub const BYTES: usize = 8 * CAPACITY;

    pub fn new() -> Option<Self> {
        let memory = Words::new(CAPACITY + batch::max_words(MAX_BATCH))?;
        Some(Self {
            records: RecordRing::new(memory, CAPACITY),
            is_wanted: AtomicBool::new(false),
            reader: Mutex::default(),
            checkpoints: [(); 2].map(|()| SeqLock::new([0; CHECKPOINT_WORDS])),
        })
    }

    /// For the PMD. Returns how many of the frames found room.
    #[inline(always)]
    pub fn write(
        &self,
        cursor: &mut WriteCursor,
        frames: impl Frames,
        port: u32,
        event: Option<&Event>,
        form: Form,
    ) -> usize {
        let spare = event.map_or(0, |_| KEPT_FOR_RECEIVED);
        let mut written = 0;
        while written < frames.count() {
            let part = frames.part(written..frames.count().min(written + MAX_BATCH));
            let write = |out: &_| batch::write(part, port, event, form, out);
            if !(self.records).push(cursor, batch::max_words(part.count()), spare, write) {
                break;
            }
            written += part.count();
        }
        written
    }

    pub(super) fn head(&self) -> u64 {
        self.records.head()
    }

    /// The share of the ring that waits to be counted.
    pub(super) fn fill(&self) -> f64 {
        self.records.waiting() as f64 / CAPACITY as f64
    }

    pub fn try_lock(&self) -> Option<MutexGuard<'_, RingReader>> {
        match self.reader.try_lock() {
            Ok(reader) => Some(reader),
            Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
            Err(TryLockError::WouldBlock) => None,
        }
    }

    /// For a counting thread: counts what has been written so far, and returns its packets.
    pub(super) fn count_waiting(&self) -> u64 {
        let (head, mut packets) = (self.head(), 0);
        while self.records.waiting() > 0
            && !self.is_wanted.load(Relaxed)
            && let Some(mut reader) = self.try_lock()
        {
            packets += self.count_chunk(&mut reader, head);
            if reader.position >= head {
                break;
            }
        }
        packets
    }

    pub(super) fn count_up_to(&self, reader: &mut RingReader, end: u64) {
        while reader.position < end {
            self.count_chunk(reader, end);
        }
    }

    fn count_chunk(&self, reader: &mut RingReader, end: u64) -> u64 {
        let (start, end) = (reader.position, end.min(reader.position + CHUNK));
        for shard in reader.shards.iter_mut().flatten() {
            shard.observe_records(self.batches(start, end).map(|(batch, _)| batch));
        }
        let mut packets = 0;
        reader.position = end.max(start);
        for (batch, next) in self.batches(start, end) {
            (packets, reader.position) = (packets + batch.frames as u64, next);
        }
        self.write_checkpoint(reader);
        self.records.release(reader.position);
        packets
    }

    /// The batches that start from `position` and before `end`, each with the position of the next.
    fn batches(&self, mut position: u64, end: u64) -> impl Iterator<Item = (RecordBatch<'_>, u64)> {
        std::iter::from_fn(move || {
            let words = (position < end).then(|| self.records.words_from(position))?;
            let (batch, length) = batch::read(words)?;
            position += length as u64;
            Some((batch, position))
        })
    }

    /// Call it after changing shards. Neither checkpoint then tells of the earlier ones.
    pub(super) fn renew_checkpoints(&self, reader: &mut RingReader) {
        (self.checkpoints.iter()).for_each(|_| self.write_checkpoint(reader));
    }

    fn write_checkpoint(&self, reader: &mut RingReader) {
        reader.checkpoints += 1;
        let mut words = [0; CHECKPOINT_WORDS];
        (words[0], words[1]) = (reader.checkpoints, reader.position);
        for (pair, live) in words[2..].as_chunks_mut().0.iter_mut().zip(&reader.shards) {
            let total = live
                .as_ref()
                .map(|live| live.shard.total())
                .unwrap_or_default();
            *pair = [total.packets, total.bytes];
        }
        self.checkpoints[reader.checkpoints as usize % 2].write(words);
    }

    fn newest_checkpoint(&self) -> Option<[u64; CHECKPOINT_WORDS]> {
        self.checkpoints.iter().filter_map(SeqLock::read).max()
    }

    /// A number that changes whenever the holder of the lock gets on.
    pub(super) fn progress(&self) -> Option<u64> {
        Some(self.newest_checkpoint()?[0])
    }

    /// Without the lock: all that the shard in `slot` holds, or will once it has counted the ring.
    /// `None` if the holder of the lock got on meanwhile.
    pub(super) fn total_without_lock(&self, slot: usize, intake: &Intake) -> Option<Traffic> {
        let checkpoint = self.newest_checkpoint()?;
        let (position, [packets, bytes]) = (checkpoint[1], checkpoint[2..].as_chunks().0[slot]);
        let mut total = Traffic { packets, bytes };
        for (batch, _) in self.batches(position, self.head()) {
            if batch.point() == intake.point && !intake.transit.contains(&batch.port) {
                total = total.plus(batch.totals().traffic(batch.frames));
            }
        }
        self.records.still_holds(position).then_some(total)
    }
}
