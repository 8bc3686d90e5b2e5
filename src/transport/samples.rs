//! The queue that takes a forwarding thread's samples to the thread that sends them.

use std::sync::atomic::AtomicU64;

use super::ring::{self, Consumer, HEADER, Producer};
use super::seqlock::SeqLock;
use super::sflow::Progress;
use crate::sketch::{Measures, Traffic};

/// 8 MiB: 86,000 samples of the shortest frames, or 52,000 of 128 bytes.
const WORDS: usize = 1 << 20;
pub(crate) const MAX_HEADER: usize = 256;
/// The words in front of a sample's header.
const SAMPLE_WORDS: usize = 4;
/// The words of samples that go into the ring together.
const BATCH_WORDS: usize = 1024;
const STATE_WORDS: usize = 12;
/// Where a state's words have `now.total`.
const TOTAL_WORD: usize = 4;

/// What a forwarding thread has done so far.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct State {
    /// When the epoch of its last packet began.
    pub epoch_ns: u64,
    pub at_epoch_start: Progress,
    pub now: Progress,
    /// The samples that found the queue full.
    pub drops: u64,
    pub rate: u32,
    pub longest_frame: u32,
}

impl State {
    #[inline(always)]
    fn words(&self) -> [u64; STATE_WORDS] {
        let ([a, b, c, d], [e, f, g, h]) = (self.at_epoch_start.words(), self.now.words());
        let (rate, longest) = (self.rate.into(), self.longest_frame.into());
        [
            a,
            b,
            c,
            d,
            e,
            f,
            g,
            h,
            self.epoch_ns,
            self.drops,
            rate,
            longest,
        ]
    }

    #[inline(always)]
    fn from_words(
        [a, b, c, d, e, f, g, h, epoch_ns, drops, rate, longest]: [u64; STATE_WORDS],
    ) -> Self {
        Self {
            epoch_ns,
            at_epoch_start: Progress::from_words([a, b, c, d]),
            now: Progress::from_words([e, f, g, h]),
            drops,
            rate: rate as u32,
            longest_frame: longest as u32,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Sample<'a> {
    pub header: &'a [u8],
    pub length: u32,
    pub rate: u32,
    pub port: u32,
    /// All that the thread has received, up to and with this frame.
    pub total: Traffic,
}

impl Sample<'_> {
    #[inline(always)]
    pub fn weight(&self) -> Traffic {
        Traffic::frame(self.length).times(self.rate.into())
    }
}

/// Aligned so that the forwarding thread shares no cache line with its neighbours.
#[repr(align(128))]
pub(crate) struct Queue {
    state: SeqLock<STATE_WORDS>,
    producer: Producer,
    memory: Vec<AtomicU64>,
}

impl Queue {
    pub const BYTES: usize = 8 * WORDS;

    pub fn new(epoch_ns: u64) -> Result<Self, &'static str> {
        let mut memory = Vec::new();
        (memory.try_reserve_exact(HEADER + WORDS)).or(Err("no memory for a queue of samples"))?;
        // Other than zeros, so that every page is touched now.
        memory.resize_with(HEADER, AtomicU64::default);
        memory.resize_with(HEADER + WORDS, || AtomicU64::new(1));
        ring::set_up(&memory);
        let state = State {
            epoch_ns,
            ..State::default()
        };
        Ok(Self {
            state: SeqLock::new(state.words()),
            producer: Producer::default(),
            memory,
        })
    }

    /// For the one thread that writes.
    #[inline(always)]
    pub fn own_state(&self) -> State {
        State::from_words(self.state.last_written())
    }

    /// The samples that `state` counts must have been pushed, or dropped.
    #[inline(always)]
    pub fn publish(&self, state: &State) {
        self.state.write(state.words());
    }

    /// Publishes the same state with more `traffic`, none of which was sampled.
    #[inline(always)]
    pub fn publish_skipped(&self, traffic: Traffic) {
        self.state.add(TOTAL_WORD, [traffic.packets, traffic.bytes]);
    }

    /// For any other thread. `None` if it changed meanwhile.
    pub fn published_state(&self) -> Option<State> {
        self.state.read().map(State::from_words)
    }
}

/// Samples on their way into a queue, behind the state before the first of them.
pub(crate) struct Batch {
    words: Vec<u64>,
    samples: u64,
}

impl Default for Batch {
    fn default() -> Self {
        let mut words = vec![1; BATCH_WORDS];
        words.clear();
        Self { words, samples: 0 }
    }
}

impl Batch {
    /// Adds a sample, and brings `state` up to it. It never allocates or waits.
    #[inline]
    pub fn add(&mut self, sample: &Sample<'_>, state: &mut State, queue: &Queue) {
        if self.words.len() + SAMPLE_WORDS + MAX_HEADER / 8 > BATCH_WORDS {
            self.push(state, queue);
        }
        if self.samples == 0 {
            self.words.extend(state.words());
        }
        let header = &sample.header[..sample.header.len().min(MAX_HEADER)];
        self.words.extend([
            sample.total.packets,
            sample.total.bytes,
            u64::from(sample.length) << 32 | u64::from(sample.rate),
            (header.len() as u64) << 32 | u64::from(sample.port),
        ]);
        let (whole, rest) = header.as_chunks();
        self.words
            .extend(whole.iter().map(|&bytes| u64::from_le_bytes(bytes)));
        if !rest.is_empty() {
            self.words
                .push((rest.iter().rev()).fold(0, |word, &byte| word << 8 | u64::from(byte)));
        }
        self.samples += 1;
        state.now.total = sample.total;
        state.now.sampled = state.now.sampled.plus(sample.weight());
    }

    /// Queues the samples, or else counts them as dropped.
    #[inline]
    pub fn push(&mut self, state: &mut State, queue: &Queue) {
        if self.samples > 0 {
            let words = self.words.iter().map(|&word| [word]);
            if !queue.producer.push(&queue.memory, 0, words) {
                state.drops += self.samples;
            }
            self.words.clear();
            self.samples = 0;
        }
    }
}

/// The sending thread's end of a queue.
pub(crate) struct Reader {
    consumer: Consumer,
    bytes: Vec<u8>,
}

impl Reader {
    pub fn new(queue: &Queue) -> Self {
        Self {
            consumer: Consumer::new(&queue.memory).expect("a queue has a ring's size"),
            bytes: Vec::new(),
        }
    }

    /// The share of the queue that is in use.
    pub fn fill(&self, queue: &Queue) -> f64 {
        self.consumer.waiting(&queue.memory) as f64 / WORDS as f64
    }

    /// The state before the next batch, if there is one.
    pub fn peek(&mut self, queue: &Queue) -> Option<State> {
        self.consumer.peek(&queue.memory)?;
        Some(State::from_words(*self.consumer.body.first_chunk()?))
    }

    /// Takes the samples of the batch that was just peeked at.
    pub fn pop(&mut self, queue: &Queue, mut each: impl FnMut(Sample<'_>)) {
        self.consumer.pop();
        self.consumer.release(&queue.memory);
        let mut words = &self.consumer.body[STATE_WORDS..];
        while let Some((&[packets, bytes, sizes, place], rest)) = words.split_first_chunk() {
            let stored = (place >> 32) as usize;
            let header;
            (header, words) = rest.split_at(stored.div_ceil(8));
            self.bytes.clear();
            (header.iter()).for_each(|word| self.bytes.extend_from_slice(&word.to_le_bytes()));
            each(Sample {
                header: &self.bytes[..stored],
                length: (sizes >> 32) as u32,
                rate: sizes as u32,
                port: place as u32,
                total: Traffic { packets, bytes },
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_sample_arrives_whole_or_is_counted_as_dropped() {
        let (queue, bytes) = (Queue::new(7).unwrap(), Vec::from_iter(0..=255));
        let sample = |number: u64| Sample {
            header: &bytes[..number as usize % 257],
            length: 70_000,
            rate: u32::MAX,
            port: !(number as u32),
            total: Traffic::frame(60).times(number),
        };
        let (mut batch, mut state) = (Batch::default(), queue.own_state());
        (1..=100_000).for_each(|number| batch.add(&sample(number), &mut state, &queue));
        batch.push(&mut state, &queue);
        queue.publish(&state);

        let (mut reader, mut arrived) = (Reader::new(&queue), 0);
        assert!(reader.fill(&queue) > 0.99);
        while let Some(before) = reader.peek(&queue) {
            assert_eq!(before.epoch_ns, 7);
            let mut number = before.now.total.packets;
            reader.pop(&queue, |it| {
                (number, arrived) = (number + 1, arrived + 1);
                assert_eq!(it, sample(number));
            });
        }
        assert!(state.drops > 0);
        assert_eq!(arrived + state.drops, 100_000);
        assert_eq!(queue.published_state(), Some(state));
        queue.publish_skipped(Traffic::frame(70));
        state.now.total = state.now.total.plus(Traffic::frame(70));
        assert_eq!(queue.published_state(), Some(state));
    }
}
