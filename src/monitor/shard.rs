//! One thread's share of a monitor. Counting never locks, allocates or makes a system call.

use std::collections::BTreeMap;
use std::hint::select_unpredictable;
use std::sync::Arc;

use super::Options;
use super::frame::Frame;
use super::ring_sink::RingSink;
use super::sample_sink::SampleSink;
use super::sketches::Sketches;
use crate::packet::{
    Field, Filter, FlowKey, KeyMask, Link, PacketId, parse_any, parse_plain, port_id, with_plain,
};
use crate::sketch::{Error, KeyHasher, Measures, Skipper, Traffic};
use crate::snapshot::kinds::{Input, Packet};
use crate::snapshot::{Counts, Fleet, Header, Identity, Runs, Snapshot};
use crate::transport::{KeyRing, SampleQueue};

/// Keys wait until there are this many, so that small batches and sparse samples still overlap
/// their cache misses.
const QUEUE: usize = 128;
/// A shard's first packets find its tables empty and out of the cache, and take several times as long.
const COLD_PACKETS: u64 = 1 << 18;
/// Outside a switch, an adaptive heavy part is resized after this many packets.
const PACKETS_PER_RESIZE: u64 = 1 << 15;

pub(crate) struct Shard {
    skipper: Option<Skipper>,
    counting: Counting,
    /// In forward mode it takes the samples, and there are no sketches.
    sample_sink: Option<Box<SampleSink>>,
    /// When the next frames arrived, if a sketch needs that. 0 while it is not known.
    time_ns: Option<u64>,
    /// The ports of `--transit`.
    transit: Box<[u32]>,
    options: Options,
}

/// What a shard does with the frames that sampling lets through.
struct Counting {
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
    counts: Counts,
    sketches: Sketches,
    /// In a switch in daemon mode, it takes the keys, and there are no sketches.
    ring_sink: Option<Box<RingSink>>,
}

impl Shard {
    /// `randomness` seeds the sampler, and should differ between shards.
    pub fn new(options: &Options, randomness: u64) -> Result<Self, Error> {
        Self::with(options, randomness, None)
    }

    /// As [`Self::new`], but in daemon mode the sketches are the daemon's.
    pub fn for_switch(options: &Options, randomness: u64) -> Result<Self, Error> {
        let ring_sink = options
            .fast_path
            .map(|entries| RingSink::new(options, entries).map(Box::new));
        Self::with(options, randomness, ring_sink.transpose()?)
    }

    fn with(
        options: &Options,
        randomness: u64,
        ring_sink: Option<Box<RingSink>>,
    ) -> Result<Self, Error> {
        let scope = &options.scope;
        let kinds = if ring_sink.is_some() {
            &[]
        } else {
            &options.sketches[..]
        };
        let skipper = |(epsilon, delta)| Skipper::new(epsilon, delta, randomness);
        let mut skipper = options.sampling.map(skipper).transpose()?;
        let sketches = Sketches::new(options, kinds, &mut skipper, randomness)?;
        Ok(Self {
            skipper: skipper.or(options.budget.map(|_| Skipper::steered(randomness))),
            counting: Counting {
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
                sketches,
                ring_sink,
            },
            sample_sink: options.forward.as_ref().map(|_| Box::default()),
            time_ns: options.has_input(Input::Times).then_some(0),
            transit: options.transit.iter().map(|name| port_id(name)).collect(),
            options: options.clone(),
        })
    }

    /// Counts frames that arrived on one port.
    #[inline]
    pub fn observe(&mut self, frames: &[impl Frame], link: Link, port: u32) {
        if self.transit.contains(&port) {
            return;
        }
        let counting = &mut self.counting;
        let (mut bytes, mut longest) = (0, counting.counts.longest_frame);
        for frame in frames {
            bytes += u64::from(frame.length());
            longest = select_unpredictable(frame.length() > longest, frame.length(), longest);
        }
        let packets = frames.len() as u64;
        counting.counts.total = counting.counts.total.plus(Traffic { packets, bytes });
        counting.counts.longest_frame = longest;
        if let (Some(sample_sink), Some(skipper)) = (&mut self.sample_sink, &mut self.skipper) {
            let traffic = Traffic { packets, bytes };
            return sample_sink.pick(frames, (port, traffic), skipper, &mut counting.counts);
        }
        counting.sketches.note_batch(frames.len());

        match self.skipper.as_mut().filter(|skipper| !skipper.is_idle()) {
            None if counting.is_plain(link) => counting.count_plain(frames, port),
            None => frames
                .iter()
                .for_each(|frame| counting.count(frame, link, port, 1)),
            Some(skipper) => {
                let mut skipped = packets;
                skipper.add_batch(frames.len(), |at, weight| {
                    skipped -= 1;
                    counting.count(&frames[at], link, port, weight);
                });
                counting.counts.note_sampling(skipped, skipper.rate());
            }
        }
        // Only this thread can use the ring, so no key may be left for the one that drains.
        if counting.ring_sink.is_some() {
            counting.flush();
        }
        if let Some(time_ns) = self.time_ns {
            let matched = std::mem::take(&mut counting.matched);
            let traffic = counting
                .filter
                .as_ref()
                .map_or(Traffic { packets, bytes }, |_| matched);
            if time_ns > 0 {
                counting.sketches.insert_at(time_ns, traffic);
            }
        }
    }

    /// Keeps the queue short while the tables are cold, so that no one batch waits long for them.
    #[inline]
    pub fn ease_in(&mut self) {
        if self.packets() < COLD_PACKETS && self.counting.waiting >= QUEUE / 4 {
            self.counting.flush();
        }
    }

    /// In daemon mode: says which ring the next frames go to, and as which epoch.
    pub fn route(&mut self, route: Option<(Arc<KeyRing>, u64)>) {
        if let Some(ring_sink) = &mut self.counting.ring_sink {
            ring_sink.route = route;
        }
    }

    /// In forward mode: says which queue the next samples go to, and when their epoch began.
    pub fn tap(&mut self, route: Option<(Arc<SampleQueue>, u64)>) {
        if let Some(sample_sink) = &mut self.sample_sink {
            sample_sink.route = route;
        }
    }

    /// Passes on the keys that are waiting.
    pub fn flush(&mut self) {
        self.counting.flush();
    }

    pub fn options(&self) -> &Options {
        &self.options
    }

    pub fn packets(&self) -> u64 {
        self.counting.counts.total.packets
    }

    /// Says when the next frames arrived.
    #[inline]
    pub fn set_time(&mut self, time_ns: u64) {
        self.time_ns = self.time_ns.map(|_| time_ns);
    }

    /// Counts a frame that has been parsed already.
    pub fn observe_key(&mut self, key: FlowKey, length: u32, id: PacketId) {
        let counts = &mut self.counting.counts;
        counts.total = counts.total.plus(Traffic::frame(length));
        counts.longest_frame = counts.longest_frame.max(length);
        let kept = self.skipper.as_mut().map_or(Some(1), Skipper::add);
        counts.note_sampling(kept.is_none().into(), kept.unwrap_or(1));
        if let Some(packets) = kept {
            self.counting.put_id(key, 0, id);
            self.counting
                .enqueue(key, 0, Traffic::frame(length).times(packets));
        }
    }

    /// Counts a sample that was taken elsewhere. The totals come through [`Self::add_counts`].
    #[inline]
    pub fn observe_sample(&mut self, key: Option<FlowKey>, port: u32, weight: Traffic) {
        match key {
            Some(key) => self.counting.enqueue(key, port, weight),
            None => self.counting.counts.unkeyed = self.counting.counts.unkeyed.plus(weight),
        }
    }

    /// Allows for packets that the shard did not see itself.
    pub fn add_counts(&mut self, counts: &Counts) {
        self.counting.counts.merge(counts);
    }

    /// Counts one frame outside a switch. It may allocate.
    #[inline]
    pub fn observe_one(
        &mut self,
        time_ns: Option<u64>,
        frame: (&[u8], u32),
        link: Link,
        port: u32,
    ) -> Result<(), Error> {
        if let Some(time_ns) = time_ns {
            self.set_time(time_ns.max(1));
        }
        self.observe(&[frame], link, port);
        self.adapt()
    }

    /// Resizes an adaptive heavy part now and then, if it is called after each packet. It
    /// allocates, so no forwarding thread may.
    pub fn adapt(&mut self) -> Result<(), Error> {
        let due = (self.counting.counts.total.packets).is_multiple_of(PACKETS_PER_RESIZE);
        match (due && self.options.adaptive_heavy_part).then(|| self.heavy_slots()) {
            Some(Some([_, wanted])) => self.resize(wanted),
            _ => Ok(()),
        }
    }

    /// The bytes that the tables take.
    pub fn memory(&self) -> usize {
        self.counting.sketches.memory()
            + self.counting.ring_sink.as_ref().map_or(0, |it| it.memory())
    }

    /// The slots of the heavy part, and as many as would suit what it has counted.
    pub fn heavy_slots(&self) -> Option<[usize; 2]> {
        self.counting.sketches.heavy_slots()
    }

    /// Gives the heavy part about this many slots. It allocates, so no forwarding thread may.
    pub fn resize(&mut self, slots: usize) -> Result<(), Error> {
        self.counting.sketches.resize(slots)
    }

    /// Counts at most one packet in `rate` from now on, if the monitor has a budget.
    #[inline]
    pub fn throttle(&mut self, rate: u64) {
        if let Some(skipper) = &mut self.skipper {
            skipper.set_least_rate(rate);
        }
    }

    /// Makes the sampler go on as if this shard had already seen `packets` of the epoch.
    pub fn resume_sampling(&mut self, packets: u64) {
        if let Some(skipper) = self.skipper.as_mut().or(self.counting.sketches.skipper()) {
            skipper.resume(packets);
        }
    }

    /// Takes out what was counted, and leaves the shard empty. The caller fills in the snapshot's
    /// times and port names.
    pub fn drain(&mut self, identity: &Identity) -> Snapshot {
        self.counting.flush();
        self.resume_sampling(0);
        self.tap(None);
        let counting = &mut self.counting;
        let sketches = counting.sketches.drain(&mut counting.counts);
        let overflow = counting
            .ring_sink
            .as_mut()
            .map(|it| it.drain(&mut counting.counts));
        Snapshot {
            overflow,
            header: Header {
                identity: identity.clone(),
                start_ns: 0,
                end_ns: 0,
                hosts: [identity.host.clone()].into(),
                ports: BTreeMap::new(),
                scope: self.options.scope.clone(),
                options: self.options.to_string(),
                counts: std::mem::take(&mut counting.counts),
                runs: Runs::default(),
                fleet: Fleet {
                    edge: !self.transit.is_empty(),
                    ..Fleet::default()
                },
            },
            sketches,
        }
    }
}

impl Counting {
    fn is_plain(&self, link: Link) -> bool {
        link == Link::Ethernet && !self.inner && self.filter.is_none() && self.packets.is_none()
    }

    /// As [`Self::count`] for each frame, in a loop that checks no options.
    #[inline(never)]
    fn count_plain(&mut self, mut frames: &[impl Frame], port: u32) {
        while let Some(first) = frames.first() {
            let (mask, mut queued) = (&self.mask, 0);
            let free = self.keys[self.waiting..]
                .iter_mut()
                .zip(&mut self.weights[self.waiting..]);
            for (frame, (key, weight)) in frames.iter().zip(free) {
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
                self.count(first, Link::Ethernet, port, 1);
                queued = 1;
            }
            frames = &frames[queued..];
        }
    }

    /// Counts a frame that stands for `packets` like it.
    #[inline(always)]
    fn count(&mut self, frame: &impl Frame, link: Link, port: u32, packets: u64) {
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
    fn put_id(&mut self, key: FlowKey, port: u32, id: PacketId) {
        if let Some(packets) = &mut self.packets {
            let key = key.with(Field::Port, port.into());
            packets[self.waiting % QUEUE] = Packet { key, id };
        }
    }

    #[inline(always)]
    fn enqueue(&mut self, key: FlowKey, port: u32, weight: Traffic) {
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
    fn flush(&mut self) {
        let waiting = std::mem::take(&mut self.waiting);
        let packets = self.packets.as_ref().map(|it| &it[..waiting]);
        let (keys, weights) = (&mut self.keys[..waiting], &mut self.weights[..waiting]);
        if let Some(ring_sink) = &mut self.ring_sink {
            return ring_sink.insert(keys, weights, packets);
        }
        if let Some(packets) = packets {
            self.sketches.insert_packets(packets);
        }
        self.sketches.insert(keys, weights, &mut self.counts);
    }
}
