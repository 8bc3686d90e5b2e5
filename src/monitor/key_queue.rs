//! Turns the frames that sampling lets through into filtered, masked keys, and passes them on in
//! batches.

use super::Options;
use super::destination::Destination;
use crate::packet::record::{
    BatchTotals, MAX_BATCH, Record, RecordBatch, read_ipv4_records, read_records,
};
use crate::packet::{
    Field, Filter, FlowKey, Frame, Frames, KeyMask, Link, PacketId, Parsed, may_be_unopened,
    parse_any, parse_plain, with_plain,
};
use crate::sketch::hash::SplitMix;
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
    /// Whether frames that are not IP have a key too.
    keys_all_frames: bool,
    /// Such a frame has no identity, so each is given a random one.
    identities: SplitMix,
    pub counts: Counts,
    pub destination: Destination,
}

impl KeyQueue {
    pub fn new(options: &Options, destination: Destination, randomness: u64) -> Self {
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
            keys_all_frames: options.keys_all_frames(),
            identities: SplitMix::scrambled(randomness),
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
        let with_port = |key: FlowKey| key.with(Field::Port, batch.port.into());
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
        let (mask, filter) = (
            self.mask,
            self.filter
                .as_ref()
                .map(Filter::fixed_bits_test)
                .unwrap_or_default(),
        );
        let hasher = self.hasher;
        read_records(
            batch,
            self.inner,
            Some(&hasher).filter(|_| PACKETS),
            #[inline(always)]
            |Record { length, key, id }| {
                totals.add(length);
                let Some(id) = self.admit(&key, id, Traffic::frame(length)) else {
                    return;
                };
                let (key, at) = (key.with(Field::Port, batch.port.into()), waiting % QUEUE);
                self.keys[at] = mask.apply(key);
                self.weights[at] = Traffic::frame(length);
                if PACKETS && let Some(packets) = &mut self.packets {
                    packets[at] = Packet { key, id };
                }
                // A key that does not match is overwritten by the next, which takes no branch.
                let matches = !FILTER || filter.passes(&key);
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
            batch,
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
                    self.enqueue(key, PacketId::default(), batch.port, weight);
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
            return self.enqueue(key, PacketId::default(), port, weight);
        }
        let key = self.key_of(frame.bytes(), link);
        self.enqueue(key, self.id_of(frame, link, self.inner), port, weight);
    }

    #[inline(always)]
    pub fn key_of(&self, frame: &[u8], link: Link) -> FlowKey {
        parse_any(frame, link, self.inner).unwrap_or_else(|| match self.keys_all_frames {
            true => Parsed::of(frame, link, self.inner).keyed(self.inner).key,
            false => FlowKey::not_ip(),
        })
    }

    /// The default, unless a sketch needs ids.
    #[inline(always)]
    pub fn id_of(&self, frame: &impl Frame, link: Link, inner: bool) -> PacketId {
        let id = |hasher| PacketId::of(frame.bytes(), frame.length(), link, inner, hasher);
        self.id_hasher().and_then(id).unwrap_or_default()
    }

    /// Present if a sketch needs ids.
    #[inline(always)]
    pub fn id_hasher(&self) -> Option<&KeyHasher> {
        self.packets.as_ref().map(|_| &self.hasher)
    }

    pub fn made_up_id(&mut self, length: u32) -> PacketId {
        let identity = self.identities.next();
        PacketId { identity, length }
    }

    /// Counts a batch in the totals, and returns what it weighs.
    #[inline(always)]
    pub fn add_totals(&mut self, frames: usize, totals: BatchTotals) -> Traffic {
        let (counts, traffic) = (&mut self.counts, totals.traffic(frames));
        counts.total = counts.total.plus(traffic);
        counts.longest_frame = counts.longest_frame.max(totals.longest_frame);
        traffic
    }

    /// Counts one frame in the totals. Returns how many it stands for, or 0 if it is skipped.
    #[inline(always)]
    pub fn pick(&mut self, length: u32, skipper: Option<&mut Skipper>) -> u64 {
        let counts = &mut self.counts;
        counts.total = counts.total.plus(Traffic::frame(length));
        counts.longest_frame = counts.longest_frame.max(length);
        let Some(skipper) = skipper.filter(|skipper| !skipper.is_idle()) else {
            return 1;
        };
        let packets = skipper.add_frame(length, counts.mean_length());
        counts.note_sampling((packets == 0).into(), skipper.rate());
        packets
    }

    /// Books a frame that is not IP, or may be a tunnel's. Returns its id if it is to have a key.
    #[inline(always)]
    pub fn admit(&mut self, key: &FlowKey, id: PacketId, weight: Traffic) -> Option<PacketId> {
        if key.is_ip() {
            if self.inner && may_be_unopened(key) {
                self.counts.unopened = self.counts.unopened.plus(weight);
            }
            Some(id)
        } else if self.keys_all_frames {
            self.counts.not_ip = self.counts.not_ip.plus(weight);
            Some(self.made_up_id(weight.bytes.try_into().unwrap_or(u32::MAX)))
        } else {
            self.counts.unkeyed = self.counts.unkeyed.plus(weight);
            None
        }
    }

    /// Describes the packet that is enqueued next.
    #[inline(always)]
    pub fn put_id(&mut self, key: FlowKey, id: PacketId) {
        if let Some(packets) = &mut self.packets {
            packets[self.waiting % QUEUE] = Packet { key, id };
        }
    }

    #[inline(always)]
    pub fn enqueue(&mut self, key: FlowKey, id: PacketId, port: u32, weight: Traffic) {
        let Some(id) = self.admit(&key, id, weight) else {
            return;
        };
        let key = key.with(Field::Port, port.into());
        if (self.filter.as_ref()).is_none_or(|filter| filter.fixed_bits_test().passes(&key)) {
            self.put_id(key, id);
            self.push(self.mask.apply(key), weight);
        }
    }

    /// Queues a key that has passed the filter, as the sketches take it.
    #[inline(always)]
    pub fn push(&mut self, key: FlowKey, weight: Traffic) {
        if self.filter.is_some() {
            self.matched = self.matched.plus(weight);
        }
        let at = self.waiting % QUEUE;
        self.keys[at] = key;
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
