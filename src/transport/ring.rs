//! A ring of words for one producer and one consumer, neither of which trusts the other.
//!
//! Every access is atomic and masked, so no content of the shared memory makes either side wait,
//! panic or leave it. Each side keeps its own index in private and only publishes a copy. Words go
//! in batches: a label, a checksum, and the body. The checksum covers the batch's position too, so a
//! wrong index is caught like wrong contents.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{self, Acquire, Relaxed, Release};

use crate::sketch::prefetch;

const MAGIC: u64 = u64::from_le_bytes(*b"OVSKRING");
const VERSION: u64 = 1;
/// Each index has two cache lines to itself, since processors fetch them in pairs.
const HEAD: usize = 16;
const TAIL: usize = 32;
pub(super) const HEADER: usize = 48;
/// The label and the checksum.
const BATCH_HEADER: u64 = 2;
/// The low bits of a label are the body's length.
const LENGTH_BITS: u32 = 16;
const WORDS_IN_A_LINE: usize = 8;

/// An atomic word. The model checker has its own.
pub(super) trait Word {
    fn get(&self, order: Ordering) -> u64;
    fn set(&self, value: u64, order: Ordering);
}

impl Word for AtomicU64 {
    #[inline(always)]
    fn get(&self, order: Ordering) -> u64 {
        self.load(order)
    }

    #[inline(always)]
    fn set(&self, value: u64, order: Ordering) {
        self.store(value, order);
    }
}

/// Writes the header of a new ring, whose memory is that and a power of two of words.
pub(super) fn set_up(memory: &[impl Word]) {
    for (word, value) in memory.iter().zip(header(memory)) {
        word.set(value, Release);
    }
}

fn header<W>(memory: &[W]) -> [u64; 3] {
    [MAGIC, VERSION, memory.len().saturating_sub(HEADER) as u64]
}

#[inline(always)]
fn mixed(sum: u64, word: u64) -> u64 {
    sum.rotate_left(7).wrapping_add(word)
}

#[inline(always)]
fn first_sum(position: u64, label: u64) -> u64 {
    mixed(position.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ MAGIC, label)
}

/// One thread at a time may push. The indices are atomic only so that shards can share it.
#[derive(Default)]
pub(super) struct Producer {
    head: AtomicU64,
    /// The consumer's index, as last read.
    tail: AtomicU64,
}

impl Producer {
    /// Adds a batch of items under a 48-bit `tag`, unless there is no room for all of it.
    #[inline(always)]
    pub fn push<const N: usize>(
        &self,
        memory: &[impl Word],
        tag: u64,
        items: impl ExactSizeIterator<Item = [u64; N]>,
    ) -> bool {
        let (header, slots) = memory.split_at(HEADER);
        let (head, length) = (self.head.load(Relaxed), (N * items.len()) as u64);
        let fits = |tail: u64| {
            let free = (slots.len() as u64).saturating_sub(head.wrapping_sub(tail));
            BATCH_HEADER + length <= free && length >> LENGTH_BITS == 0
        };
        if !fits(self.tail.load(Relaxed)) {
            let tail = header[TAIL].get(Acquire);
            self.tail.store(tail, Relaxed);
            if !fits(tail) {
                // If the copy was overwritten, the consumer would otherwise never catch up.
                if header[HEAD].get(Relaxed) != head {
                    header[HEAD].set(head, Release);
                }
                return false;
            }
        }
        let slot = |position: u64| &slots[position as usize & (slots.len() - 1)];
        let label = tag << LENGTH_BITS | length;
        let (mut sum, mut next) = (first_sum(head, label), head + BATCH_HEADER);
        for item in items {
            for word in item {
                slot(next).set(word, Relaxed);
                (sum, next) = (mixed(sum, word), next + 1);
            }
        }
        slot(head).set(label, Relaxed);
        slot(head + 1).set(sum, Relaxed);
        self.head.store(next, Relaxed);
        header[HEAD].set(next, Release);
        // The next batch's stores would otherwise hold up forwarding's, while they fetch their lines.
        for ahead in (0..BATCH_HEADER + length).step_by(WORDS_IN_A_LINE) {
            prefetch(slot(next + ahead + WORDS_IN_A_LINE as u64));
        }
        true
    }
}

pub(super) struct Consumer {
    tail: u64,
    /// The producer's index, as last read.
    head: u64,
    /// The body of the batch that was last peeked at, copied so that it cannot change.
    pub body: Vec<u64>,
    /// How often the ring made no sense, and all that it held was skipped.
    pub damaged: u64,
}

impl Consumer {
    /// Goes on from where the last consumer stopped. The sender has vouched for the version, so a
    /// header that differs counts as damage.
    pub fn new(memory: &[impl Word]) -> Result<Self, &'static str> {
        if !memory.len().saturating_sub(HEADER).is_power_of_two() {
            return Err("the ring has a wrong size");
        }
        let as_written = memory.iter().zip(header(memory));
        let is_intact = as_written
            .into_iter()
            .all(|(word, it)| word.get(Acquire) == it);
        let tail = memory[TAIL].get(Acquire);
        Ok(Self {
            tail,
            head: tail,
            body: Vec::new(),
            damaged: u64::from(!is_intact),
        })
    }

    /// Reads the next batch into `body`, and returns its tag.
    pub fn peek(&mut self, memory: &[impl Word]) -> Option<u64> {
        let (header, slots) = memory.split_at(HEADER);
        if self.head == self.tail {
            self.release(memory);
            self.head = header[HEAD].get(Acquire);
        }
        let waiting = Some(self.head.wrapping_sub(self.tail)).filter(|&it| it > 0)?;
        let word =
            |at: u64| slots[self.tail.wrapping_add(at) as usize & (slots.len() - 1)].get(Relaxed);
        let label = word(0);
        let end = BATCH_HEADER + label % (1 << LENGTH_BITS);
        if (end..=slots.len() as u64).contains(&waiting) {
            self.body.clear();
            self.body.extend((BATCH_HEADER..end).map(word));
            if self
                .body
                .iter()
                .copied()
                .fold(first_sum(self.tail, label), mixed)
                == word(1)
            {
                return Some(label >> LENGTH_BITS);
            }
        }
        (self.tail, self.damaged) = (self.head, self.damaged + 1);
        None
    }

    /// The words that have not been popped.
    pub fn waiting(&self, memory: &[impl Word]) -> u64 {
        memory[HEAD].get(Acquire).wrapping_sub(self.tail)
    }

    /// Moves past the batch that was just peeked at.
    pub fn pop(&mut self) {
        self.tail = self
            .tail
            .wrapping_add(BATCH_HEADER + self.body.len() as u64);
    }

    /// Gives the producer the room of all that was popped.
    pub fn release(&self, memory: &[impl Word]) {
        if memory[TAIL].get(Relaxed) != self.tail {
            memory[TAIL].set(self.tail, Release);
        }
    }
}

#[cfg(test)]
mod tests;
