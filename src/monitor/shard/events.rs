//! A shard's ways in for drops and upcalls.
//!
//! They come when a switch is overloaded, so a PMD that has to count them itself samples. Only the
//! totals take in every frame.

use std::time::Duration;

use super::Shard;
use crate::monitor::Options;
use crate::packet::record::{BatchTotals, RecordBatch, read_parsed};
use crate::packet::{Event, Frame, Frames, Link, Parsed, Reason};
use crate::sketch::{Measures, Traffic};
use crate::snapshot::Reasons;

/// A PMD counts this many frames of a one-second epoch, and then half as many again whenever their
/// number doubles. That is 25,000 of ten million.
const ALLOWANCE: f64 = 4096.0;
/// However short the epoch is.
const MIN_ALLOWANCE: u64 = 64;

pub(super) struct EventCounts {
    /// By the reason's code.
    totals: [Traffic; Reason::LAST + 1],
    allowance: u64,
    /// Whether every sketch can take a sample in place of the frames.
    may_sample: bool,
}

impl EventCounts {
    /// `None` for a monitor of received packets.
    pub fn new(options: &Options) -> Option<Box<Self>> {
        let seconds = options.epoch.min(Duration::from_secs(1)).as_secs_f64();
        (!options.scope.at.is_receive()).then(|| {
            Box::new(Self {
                totals: [Traffic::default(); Reason::LAST + 1],
                allowance: ((ALLOWANCE * seconds) as u64).max(MIN_ALLOWANCE),
                may_sample: !(options.sketches.iter()).any(|kind| options.reads_every_packet(kind)),
            })
        })
    }

    pub fn add(&mut self, reason: Reason, traffic: Traffic) {
        if let Some(total) = self.totals.get_mut(usize::from(reason.0)) {
            *total = total.plus(traffic);
        }
    }

    pub fn drain(&mut self) -> Reasons {
        let reasons = Reasons::of(&self.totals);
        self.totals.fill(Traffic::default());
        reasons
    }
}

impl Shard {
    /// Counts frames that a polling thread has not put in a ring.
    pub fn observe_event(&mut self, frames: impl Frames, event: &Event, is_on_a_pmd: bool) {
        let seen = self.packets();
        let (Some(events), Some(fields), Some(skipper)) =
            (&mut self.events, &mut self.fields, &mut self.skipper)
        else {
            return;
        };
        let mut totals = BatchTotals::default();
        frames.each().for_each(|frame| totals.add(frame.length()));
        let (queue, traffic) = (&mut self.queue, totals.traffic(frames.count()));
        events.add(event.site.reason, traffic);
        if is_on_a_pmd && !events.may_sample && seen >= events.allowance {
            return queue.counts.add_without_detail(traffic);
        }
        if is_on_a_pmd {
            skipper.set_least_rate((seen / events.allowance + 1).next_power_of_two());
        }
        queue.add_totals(frames.count(), totals);
        (queue.destination.sketches().iter_mut()).for_each(|it| it.note_batch(frames.count()));

        let (lengths, mut skipped) = (queue.counts.lengths(totals.longest_frame), traffic.packets);
        let length_of = |at| frames.at(at).length();
        skipper.add_frames(frames.count(), lengths, length_of, |at, packets| {
            let frame = frames.at(at);
            let mut parsed = Parsed::of(frame.bytes(), Link::Ethernet, fields.opens_tunnels());
            let weight = Traffic::frame(frame.length()).times(packets);
            fields.count_event(&mut parsed, event, weight, queue);
            skipped -= 1;
        });
        queue.counts.note_sampling(skipped, skipper.rate());
        self.note_time(traffic);
    }

    #[inline(never)]
    pub(super) fn observe_event_records(&mut self, batch: &RecordBatch<'_>, event: &Event) {
        let (Some(events), Some(fields)) = (&mut self.events, &mut self.fields) else {
            return;
        };
        let (queue, mut traffic) = (&mut self.queue, Traffic::default());
        read_parsed(batch, None, |parsed, length, _| {
            traffic = traffic.plus(Traffic::frame(length));
            if let packets @ 1.. = queue.pick(length, self.skipper.as_mut()) {
                fields.count_event(parsed, event, Traffic::frame(length).times(packets), queue);
            }
        });
        events.add(event.site.reason, traffic);
        self.note_time(traffic);
    }
}
