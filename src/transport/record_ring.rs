//! The ring between a PMD and its counting thread.
//!
//! Both ends are ours, so unlike the daemon's ring it has no checksums, and nothing is copied on
//! either side. A batch never wraps: one that starts near the end runs on into spare words behind
//! it, and the words that it would have had at the start stay unused for that lap.

use std::ops::Deref;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::sync::{AtomicU64, fence};

/// Processors fetch cache lines in pairs.
#[repr(align(128))]
struct Position(AtomicU64);

pub(crate) struct RecordRing<M> {
    /// The words that were ever written, and ever released.
    head: Position,
    tail: Position,
    capacity: usize,
    memory: M,
}

/// The writer's own copies of the positions. There must be only one for a ring.
#[derive(Default)]
pub(crate) struct WriteCursor {
    head: u64,
    /// As last read.
    tail: u64,
}

impl<M: Deref<Target = [AtomicU64]>> RecordRing<M> {
    /// `memory` holds `capacity` words, which is a power of two, and then the longest batch.
    pub fn new(memory: M, capacity: usize) -> Self {
        assert!(capacity.is_power_of_two() && capacity <= memory.len());
        Self {
            head: Position(AtomicU64::new(0)),
            tail: Position(AtomicU64::new(0)),
            capacity,
            memory,
        }
    }

    /// If there is room for `max_words` and `spare` more, lets `write` fill the first, and keeps as
    /// many as it says. Returns whether there was room. It never waits.
    #[inline(always)]
    pub fn push(
        &self,
        cursor: &mut WriteCursor,
        max_words: usize,
        spare: usize,
        write: impl FnOnce(&[AtomicU64]) -> usize,
    ) -> bool {
        let fits = |cursor: &WriteCursor| {
            cursor.head - cursor.tail + (max_words + spare) as u64 <= self.capacity as u64
        };
        if !fits(cursor) {
            cursor.tail = self.tail.0.load(Acquire);
            // For `still_holds`: whoever sees a word that is written from now on sees this tail too.
            fence(Release);
            if !fits(cursor) {
                return false;
            }
        }
        cursor.head += write(&self.words_from(cursor.head)[..max_words]) as u64;
        self.head.0.store(cursor.head, Release);
        true
    }

    /// Where the next batch will start.
    #[inline]
    pub fn head(&self) -> u64 {
        self.head.0.load(Acquire)
    }

    /// How many words are written and not released.
    pub fn waiting(&self) -> u64 {
        self.head().saturating_sub(self.tail.0.load(Relaxed))
    }

    /// The batch that starts at `position`, and whatever lies behind it.
    #[inline(always)]
    pub fn words_from(&self, position: u64) -> &[AtomicU64] {
        &self.memory[position as usize & (self.capacity - 1)..]
    }

    /// Lets the writer reuse all before `position`. One thread at a time may release.
    pub fn release(&self, position: u64) {
        self.tail.0.store(position, Release);
    }

    /// For a thread that reads while another may release: whether all that it has read from
    /// `position` on was still as it had been written.
    pub fn still_holds(&self, position: u64) -> bool {
        fence(Acquire);
        self.tail.0.load(Relaxed) <= position
    }
}
