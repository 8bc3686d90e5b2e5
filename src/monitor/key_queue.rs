//! Turns the frames that sampling lets through into filtered, masked keys, and passes them on in
//! batches.

use super::Options;
use super::destination::Destination;
use crate::packet::record::{
    BatchTotals, MAX_BATCH, Record, RecordBatch, read_ipv4_records, read_records,
};
use crate::packet::{
    Field, Filter, FlowKey, Frame, Frames, KeyMask, Link, PacketId, may_be_unopened, parse_any,
    parse_plain, with_plain,
};
use crate::sketch::{KeyHasher, Measures, Skipper, Traffic};
use crate::snapshot::Counts;
use crate::snapshot::kinds::Packet;

/// Keys wait until there are this many, so that small batches and sparse samples still overlap
/// their cache misses.
const QUEUE: usize = 128;

pub(super) struct KeyQueue {
    keys: [FlowKey; QUEUE],
    weights: [Traffic; QUEUE],
    /// Beside the keys, if a sketch needs whole packets.
    packets: Option<Box<[Packet; QUEUE]>>,
    waiting: usize,
    hasher: KeyHasher,
    /// What has matched the filter since the last batch.
    matched: Traffic,
    inner: bool,
    mask: KeyMask,
    filter: Option<Filter>,
    pub counts: Counts,
    pub destination: Destination,
}

impl KeyQueue {
    pub fn new(options: &Options, destination: Destination) -> Self {
        let scope = &options.scope;
        Self {
            keys: [FlowKey::default(); QUEUE],
            weights: [Traffic::default(); QUEUE],
            packets: (options.sketches.iter().any(|kind| kind.takes_packets()))
                .then(|| Box::new([Packet::default(); QUEUE])),
            waiting: 0,
            hasher: KeyHasher::new(options.seed.value()),
            matched: Traffic::default(),
            inner: scope.inner,
            mask: scope.key,
            filter: Some(scope.filter.clone()).filter(|filter| !filter.matches_all()),
            counts: Counts::default(),
            destination,
        }
    }

    /// The part of a batch's `traffic` that matched the filter. Call it after each batch.
    pub fn take_matched(&mut self, traffic: Traffic) -> Traffic {
        let matched = std::mem::take(&mut self.matched);
        self.filter.as_ref().map_or(traffic, |_| matched)
    }

    pub fn is_quarter_full(&self) -> bool {
        self.waiting >= QUEUE / 4
    }

    pub fn is_plain(&self, link: Link) -> bool {
        link == Link::Ethernet && !self.inner && self.filter.is_none() && self.packets.is_none()
    }

    /// As [`Self::count`] for each frame, in a loop that checks no options.
    #[inline(never)]
    pub fn count_plain(&mut self, mut frames: impl Frames, port: u32) {
        while frames.count() > 0 {
            let (mask, mut queued) = (&self.mask, 0);
            let free = self.keys[self.waiting..]
                .iter_mut()
                .zip(&mut self.weights[self.waiting..]);
            for (frame, (key, weight)) in frames.each().zip(free) {
                let parsed = with_plain(
                    frame.bytes(),
                    #[inline(always)]
                    |it| *key = mask.apply(it.with(Field::Port, port.into())),
                );
                if parsed.is_none() {
                    break;
                }
                *weight = Traffic::frame(frame.length());
                queued += 1;
            }
            self.waiting += queued;
            if self.waiting == QUEUE {
                self.flush();
            } else if queued == 0 {
                self.count(&frames.at(0), Link::Ethernet, port, 1);
                queued = 1;
            }
            frames = frames.part(queued..frames.count());
        }
    }

    /// Counts every record of a batch, in a loop that neither checks options nor flushes.
    #[inline(always)]
    pub fn count_records(&mut self, batch: &RecordBatch<'_>) -> BatchTotals {
        if self.waiting + batch.frames > QUEUE {
            self.flush();
        }
        let totals = match (self.filter.is_some(), self.packets.is_some()) {
            (false, _) if batch.is_all_ipv4() => self.queue_ipv4_records(batch),
            (false, false) => self.queue_records::<false, false>(batch),
            (true, false) => self.queue_records::<true, false>(batch),
            (_, true) => self.queue_records::<true, true>(batch),
        };
        if self.waiting == QUEUE {
            self.flush();
        }
        totals
    }

    /// [`Self::queue_records`] for the commonest batch and no filter, in loops that are short enough
    /// to need no stack.
    #[inline(never)]
    fn queue_ipv4_records(&mut self, batch: &RecordBatch<'_>) -> BatchTotals {
        let (mut totals, mask) = (BatchTotals::default(), self.mask);
        let with_port =
            |key: Option<FlowKey>| key.unwrap_or_default().with(Field::Port, batch.port.into());
        let free = self.keys[self.waiting..]
            .iter_mut()
            .zip(&mut self.weights[self.waiting..]);
        read_ipv4_records(
            batch,
            None,
            free,
            #[inline(always)]
            |record, (key, weight)| {
                totals.add(record.length);
                (*key, *weight) = (
                    mask.apply(with_port(record.key)),
                    Traffic::frame(record.length),
                );
            },
        );
        if let Some(packets) = &mut self.packets {
            read_ipv4_records(
                batch,
                Some(&self.hasher),
                packets[self.waiting..].iter_mut(),
                #[inline(always)]
                |record, packet| (packet.key, packet.id) = (with_port(record.key), record.id),
            );
        }
        self.waiting += batch.frames;
        totals
    }

    #[inline(never)]
    fn queue_records<const FILTER: bool, const PACKETS: bool>(
        &mut self,
        batch: &RecordBatch<'_>,
    ) -> BatchTotals {
        let (mut totals, mut waiting, mut matched_bytes) =
            (BatchTotals::default(), self.waiting, 0);
        let (all, mask) = (Filter::default(), self.mask);
        let filter = self.filter.as_ref().unwrap_or(&all);
        let hasher = Some(&self.hasher).filter(|_| PACKETS);
        read_records(
            batch.words,
            self.inner,
            hasher,
            #[inline(always)]
            |Record { length, key, id }| {
                totals.add(length);
                let Some(key) = key else {
                    self.counts.unkeyed = self.counts.unkeyed.plus(Traffic::frame(length));
                    return;
                };
                if self.inner && may_be_unopened(&key) {
                    self.counts.unopened = self.counts.unopened.plus(Traffic::frame(length));
                }
                let (key, at) = (key.with(Field::Port, batch.port.into()), waiting % QUEUE);
                self.keys[at] = mask.apply(key);
                self.weights[at] = Traffic::frame(length);
                if PACKETS && let Some(packets) = &mut self.packets {
                    packets[at] = Packet { key, id };
                }
                // A key that does not match is overwritten by the next, which takes no branch.
                let matches = !FILTER || filter.matches(&key);
                waiting += usize::from(matches);
                matched_bytes += u64::from(FILTER && matches) * u64::from(length);
            },
        );
        if self.filter.is_some() {
            let packets = (waiting - self.waiting) as u64;
            self.matched = self.matched.plus(Traffic {
                packets,
                bytes: matched_bytes,
            });
        }
        self.waiting = waiting;
        totals
    }

    /// Counts those of a batch's records that `skipper` picks.
    #[inline(never)]
    pub fn sample_records(
        &mut self,
        batch: &RecordBatch<'_>,
        skipper: &mut Skipper,
    ) -> BatchTotals {
        let (mut totals, mut weights, mut at) = (BatchTotals::default(), [0; MAX_BATCH], 0);
        let (mut skipped, mean) = (batch.frames as u64, self.counts.mean_length());
        skipper.add_batch(batch.frames, |at, weight| weights[at] = weight);
        read_records(
            batch.words,
            self.inner,
            None,
            #[inline(always)]
            |Record { length, key, .. }| {
                totals.add(length);
                let packets = match length > mean {
                    true => skipper.weigh_long_frame(length, mean),
                    false => weights[at % MAX_BATCH],
                };
                if packets > 0 {
                    skipped -= 1;
                    let weight = Traffic::frame(length).times(packets);
                    match key {
                        Some(key) => self.enqueue(key, batch.port, weight),
                        None => self.counts.unkeyed = self.counts.unkeyed.plus(weight),
                    }
                }
                at += 1;
            },
        );
        self.counts.note_sampling(skipped, skipper.rate());
        totals
    }

    /// Counts a frame that stands for `packets` like it.
    #[inline(always)]
    pub fn count(&mut self, frame: &impl Frame, link: Link, port: u32, packets: u64) {
        let weight = Traffic::frame(frame.length()).times(packets);
        if link == Link::Ethernet
            && !self.inner
            && self.packets.is_none()
            && let Some(key) = parse_plain(frame.bytes())
        {
            self.enqueue(key, port, weight);
        } else if let Some(key) = parse_any(frame.bytes(), link, self.inner) {
            if self.packets.is_some() {
                let id = PacketId::of(
                    frame.bytes(),
                    frame.length(),
                    link,
                    self.inner,
                    &self.hasher,
                );
                self.put_id(key, port, id.unwrap_or_default());
            }
            self.enqueue(key, port, weight);
        } else {
            self.counts.unkeyed = self.counts.unkeyed.plus(weight);
        }
    }

    /// Describes the packet that is enqueued next.
    pub fn put_id(&mut self, key: FlowKey, port: u32, id: PacketId) {
        if let Some(packets) = &mut self.packets {
            let key = key.with(Field::Port, port.into());
            packets[self.waiting % QUEUE] = Packet { key, id };
        }
    }

    #[inline(always)]
    pub fn enqueue(&mut self, key: FlowKey, port: u32, weight: Traffic) {
        if self.inner && may_be_unopened(&key) {
            self.counts.unopened = self.counts.unopened.plus(weight);
        }
        let key = key.with(Field::Port, port.into());
        if let Some(filter) = &self.filter {
            if !filter.matches(&key) {
                return;
            }
            self.matched = self.matched.plus(weight);
        }
        let at = self.waiting % QUEUE;
        self.keys[at] = self.mask.apply(key);
        self.weights[at] = weight;
        self.waiting = at + 1;
        if self.waiting == QUEUE {
            self.flush();
        }
    }

    #[inline(never)]
    pub fn flush(&mut self) {
        let waiting = std::mem::take(&mut self.waiting);
        let packets = self.packets.as_ref().map(|it| &it[..waiting]);
        let (keys, weights) = (&mut self.keys[..waiting], &mut self.weights[..waiting]);
        match &mut self.destination {
            Destination::Sketches(sketches) => {
                if let Some(packets) = packets {
                    sketches.insert_packets(packets);
                }
                sketches.insert(keys, weights, &mut self.counts);
            }
            Destination::Ring(sink) => sink.insert(keys, weights, packets),
            Destination::Samples(_) => {}
        }
    }
}
