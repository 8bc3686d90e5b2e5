//! One thread's share of a monitor. Counting never locks, allocates or makes a system call.

mod events;
mod fields;
mod sums;

use std::collections::BTreeMap;

use self::events::EventCounts;
use super::Options;
use super::destination::{Destination, EpochLabel, Exit};
use super::field_counter::FieldCounter;
use super::key_queue::KeyQueue;
use super::sample_sink::BatchSizes;
use super::sketches::Sketches;
use super::tenants::Sightings;
use crate::packet::record::{BatchTotals, Form, RecordBatch};
use crate::packet::{Field, Fields, FlowKey, Frame, Frames, Link, PacketId, Point, port_id};
use crate::sketch::{Error, Measures, Skipper, Traffic};
use crate::snapshot::kinds::Input;
use crate::snapshot::{Counts, Fleet, Header, Identity, Pitfalls, Remarks, Runs, Snapshot};

/// A shard's first packets find its tables empty and out of the cache, and take several times as long.
const COLD_PACKETS: u64 = 1 << 18;
/// Outside a switch, an adaptive heavy part is resized after this many packets.
const PACKETS_PER_RESIZE: u64 = 1 << 15;

pub(crate) struct Shard {
    skipper: Option<Skipper>,
    queue: KeyQueue,
    fields: Option<Box<FieldCounter>>,
    events: Option<Box<EventCounts>>,
    /// When the next frames arrived, if a sketch needs that. 0 while it is not known.
    time_ns: Option<u64>,
    /// The ports of `--transit`.
    transit: Box<[u32]>,
    /// What it needs of a record.
    form: Form,
    options: Options,
}

impl Shard {
    /// `randomness` seeds the sampler, and should differ between shards.
    pub fn new(options: &Options, randomness: u64) -> Result<Self, Error> {
        let mut skipper = new_skipper(options, randomness)?;
        let sketches = Sketches::new(options, &mut skipper, randomness)?;
        Self::with(
            options,
            randomness,
            skipper,
            Destination::Sketches(sketches),
        )
    }

    /// As [`Self::new`], but in daemon and forward mode the sketches are elsewhere.
    pub fn for_switch(options: &Options, randomness: u64) -> Result<Self, Error> {
        let mut skipper = new_skipper(options, randomness)?;
        let destination = Destination::for_switch(options, &mut skipper, randomness)?;
        Self::with(options, randomness, skipper, destination)
    }

    fn with(
        options: &Options,
        randomness: u64,
        skipper: Option<Skipper>,
        destination: Destination,
    ) -> Result<Self, Error> {
        let is_steered = options.budget.is_some() || !options.scope.at.is_receive();
        Ok(Self {
            fields: FieldCounter::new(options)?,
            events: EventCounts::new(options),
            skipper: skipper.or(is_steered.then(|| Skipper::steered(randomness))),
            queue: KeyQueue::new(options, destination, randomness),
            time_ns: options.has_input(Input::Times).then_some(0),
            transit: options.transit.iter().map(|name| port_id(name)).collect(),
            form: options.record_form(),
            options: options.clone(),
        })
    }

    /// Counts frames that arrived on one port.
    #[inline]
    pub fn observe(&mut self, frames: impl Frames, link: Link, port: u32) {
        if self.transit.contains(&port) {
            return;
        }
        if self.fields.is_some() {
            return self.observe_fields(frames, link, port);
        }
        let mut totals = BatchTotals::default();
        frames.each().for_each(|frame| totals.add(frame.length()));
        let traffic = self.queue.add_totals(frames.count(), totals);
        let queue = &mut self.queue;
        match (&mut queue.destination, &mut self.skipper) {
            (Destination::Samples(sink), Some(skipper)) => {
                let lengths = queue.counts.lengths(totals.longest_frame);
                return sink.pick(
                    frames,
                    port,
                    BatchSizes { traffic, lengths },
                    skipper,
                    &mut queue.counts,
                );
            }
            (Destination::Sketches(sketches), _) => sketches.note_batch(frames.count()),
            _ => {}
        }

        match self.skipper.as_mut().filter(|skipper| !skipper.is_idle()) {
            None if queue.is_plain(link) => queue.count_plain(frames, port),
            None => frames
                .each()
                .for_each(|frame| queue.count(&frame, link, port, 1)),
            Some(skipper) => {
                let mut skipped = traffic.packets;
                let (lengths, length_of) = (queue.counts.lengths(totals.longest_frame), |at| {
                    frames.at(at).length()
                });
                skipper.add_frames(frames.count(), lengths, length_of, |at, weight| {
                    skipped -= 1;
                    queue.count(&frames.at(at), link, port, weight);
                });
                queue.counts.note_sampling(skipped, skipper.rate());
            }
        }
        self.note_time(traffic);
        self.end_visit();
    }

    /// Counts a batch from a lane's ring. Call [`Self::end_visit`] after the last.
    #[inline]
    pub fn observe_records(&mut self, batch: &RecordBatch<'_>) {
        if batch.point() != self.point() || self.transit.contains(&batch.port) {
            return;
        }
        if !batch.form.covers(self.form) {
            // Its PMD was held up in the middle of this batch, while the monitor started.
            let traffic = batch.totals().traffic(batch.frames);
            if let Some((events, event)) = self.events.as_mut().zip(batch.event()) {
                events.add(event.site.reason, traffic);
            }
            return self.queue.counts.add_uncounted(traffic);
        }
        if let Some(sketches) = self.queue.destination.sketches() {
            sketches.note_batch(batch.frames);
        }
        if self.fields.is_some() {
            return match batch.event() {
                Some(event) => self.observe_event_records(batch, &event),
                None => self.observe_fields_of_records(batch),
            };
        }
        let totals = match self.skipper.as_mut().filter(|skipper| !skipper.is_idle()) {
            None => self.queue.count_records(batch),
            Some(skipper) => self.queue.sample_records(batch, skipper),
        };
        let traffic = self.queue.add_totals(batch.frames, totals);
        self.note_time(traffic);
    }

    /// The thread that empties the shard may not use the daemon's ring, so no key is left for it.
    #[inline(always)]
    pub fn end_visit(&mut self) {
        if let Destination::Ring(_) = self.queue.destination {
            self.queue.flush();
        }
    }

    /// Gives a batch's `traffic` to the sketches that keep times.
    #[inline(always)]
    fn note_time(&mut self, traffic: Traffic) {
        if let Some(time_ns) = self.time_ns {
            let matched = self.queue.take_matched(traffic);
            if let Some(sketches) = self.queue.destination.sketches().filter(|_| time_ns > 0) {
                sketches.insert_at(time_ns, matched);
            }
        }
    }

    /// Keeps the queue short while the tables are cold, so that no one batch waits long for them.
    #[inline]
    pub fn ease_in(&mut self) {
        if self.packets() < COLD_PACKETS && self.queue.is_quarter_full() {
            self.queue.flush();
        }
    }

    /// In daemon or forward mode: says where the next keys or samples go.
    pub fn connect(&mut self, exit: Option<Exit>, epoch: EpochLabel) {
        self.queue.destination.connect(exit, epoch);
    }

    /// Passes on the keys that are waiting.
    pub fn flush(&mut self) {
        self.queue.flush();
    }

    pub fn options(&self) -> &Options {
        &self.options
    }

    #[inline(always)]
    pub fn takes_records(&self) -> bool {
        self.form != Form::default()
    }

    #[inline(always)]
    pub fn point(&self) -> Point {
        self.options.scope.at
    }

    /// The ports whose packets it leaves out.
    pub fn transit(&self) -> &[u32] {
        &self.transit
    }

    pub fn total(&self) -> Traffic {
        self.queue.counts.total
    }

    /// The frames that the monitor's own key has no row for.
    pub fn unkeyed(&self) -> Traffic {
        let scope = &self.options.scope;
        match scope.key.needs_ip() || scope.filter.needs_ip() {
            true => self.queue.counts.unkeyed.plus(self.queue.counts.not_ip),
            false => self.queue.counts.unkeyed,
        }
    }

    pub fn packets(&self) -> u64 {
        self.queue.counts.total.packets
    }

    /// Says when the next frames arrived.
    #[inline]
    pub fn set_time(&mut self, time_ns: u64) {
        self.time_ns = self.time_ns.map(|_| time_ns);
    }

    /// Counts a frame that has been parsed already. Its key is as a switch sends it to its daemon.
    pub fn observe_key(&mut self, key: FlowKey, length: u32, id: PacketId) {
        let queue = &mut self.queue;
        let packets = queue.pick(length, self.skipper.as_mut());
        let weight = Traffic::frame(length).times(packets);
        match &self.fields {
            _ if packets == 0 => {}
            Some(fields) => fields.enqueue_packed(key, id, weight, queue),
            None => queue.enqueue(key, id, 0, weight),
        }
    }

    /// Counts a sample that was taken elsewhere. The totals come through [`Self::add_counts`].
    /// `fields` is asked only if the monitor needs more than the `key`.
    #[inline]
    pub fn observe_sample(
        &mut self,
        key: Option<FlowKey>,
        fields: impl FnOnce() -> Option<Fields>,
        port: u32,
        weight: Traffic,
    ) {
        let (queue, id) = (&mut self.queue, PacketId::default());
        if let (Some(key), None) = (key, &self.fields) {
            return queue.enqueue(key, id, port, weight);
        }
        match (fields(), &mut self.fields) {
            (Some(mut fields), Some(counter)) => {
                fields.key = fields.key.with(Field::Port, port.into());
                counter.count_picked(&fields, id, weight, queue);
            }
            (Some(fields), None) => queue.enqueue(fields.key, id, port, weight),
            (None, _) => queue.counts.unkeyed = queue.counts.unkeyed.plus(weight),
        }
    }

    /// Allows for packets that the shard did not see itself.
    pub fn add_counts(&mut self, counts: &Counts) {
        self.queue.counts.merge(counts);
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
        self.observe(&[frame][..], link, port);
        self.adapt()
    }

    /// Resizes an adaptive heavy part now and then, if it is called after each packet. It
    /// allocates, so no forwarding thread may.
    pub fn adapt(&mut self) -> Result<(), Error> {
        match (self.queue.counts.total.packets).is_multiple_of(PACKETS_PER_RESIZE) {
            true => self.adapt_now(),
            false => Ok(()),
        }
    }

    pub fn adapt_now(&mut self) -> Result<(), Error> {
        match (self.options.adaptive_heavy_part).then(|| self.heavy_slots()) {
            Some(Some([_, wanted])) => self.resize(wanted),
            _ => Ok(()),
        }
    }

    /// The bytes that the tables take.
    pub fn memory(&self) -> usize {
        self.queue.destination.memory() + Self::memory_beside_tables(&self.options)
    }

    pub fn memory_beside_tables(options: &Options) -> usize {
        usize::from(options.scope.has_senders()) * Sightings::BYTES
    }

    /// The slots of the heavy part, and as many as would suit what it has counted.
    pub fn heavy_slots(&self) -> Option<[usize; 2]> {
        match &self.queue.destination {
            Destination::Sketches(sketches) => sketches.heavy_slots(),
            Destination::Ring(_) | Destination::Samples(_) => None,
        }
    }

    /// Gives the heavy part about this many slots. It allocates, so no forwarding thread may.
    pub fn resize(&mut self, slots: usize) -> Result<(), Error> {
        (self.queue.destination.sketches()).map_or(Ok(()), |sketches| sketches.resize(slots))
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
        let behind_the_parser = self
            .queue
            .destination
            .sketches()
            .and_then(Sketches::skipper);
        if let Some(skipper) = self.skipper.as_mut().or(behind_the_parser) {
            skipper.resume(packets);
        }
    }

    /// Takes out what was counted, and leaves the shard empty. The caller fills in the snapshot's
    /// times and port names.
    pub fn drain(&mut self, identity: &Identity) -> Snapshot {
        self.queue.flush();
        self.resume_sampling(0);
        self.connect(None, EpochLabel::default());
        let tenants = self.sightings().map(Sightings::drain).unwrap_or_default();
        let queue = &mut self.queue;
        let (sketches, overflow) = match &mut queue.destination {
            Destination::Sketches(sketches) => (sketches.drain(&mut queue.counts), None),
            Destination::Ring(sink) => (Vec::new(), Some(sink.drain(&mut queue.counts))),
            Destination::Samples(_) => (Vec::new(), None),
        };
        let header = Header {
            identity: identity.clone(),
            start_ns: 0,
            end_ns: 0,
            missing_ns: 0,
            hosts: [identity.host.clone()].into(),
            ports: BTreeMap::new(),
            scope: self.options.scope.clone(),
            options: self.options.to_string(),
            counts: std::mem::take(&mut queue.counts),
            reasons: (self.events.as_mut().map(|it| it.drain())).unwrap_or_default(),
            runs: Runs::default(),
            remarks: Remarks::default(),
            pitfalls: Pitfalls::default(),
            tenants,
            rollup: None,
            fleet: Fleet {
                edge: !self.transit.is_empty() || self.options.scope.has_senders(),
                ..Fleet::default()
            },
        };
        Snapshot::new(header, sketches, overflow)
    }
}

fn new_skipper(options: &Options, randomness: u64) -> Result<Option<Skipper>, Error> {
    let skipper = |(epsilon, delta)| Skipper::new(epsilon, delta, randomness);
    options.sampling.map(skipper).transpose()
}
