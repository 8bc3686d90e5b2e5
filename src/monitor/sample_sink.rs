//! All that a forwarding thread does in forward mode.

use std::sync::Arc;

use crate::packet::{FlowKey, Frame, Frames, Link};
use crate::sketch::skipper::Lengths;
use crate::sketch::{Measures, Skipper, Traffic};
use crate::snapshot::Counts;
use crate::transport::SampleQueue;
use crate::transport::samples::{Batch, Sample};

pub(super) struct SampleRoute {
    /// The queue of the thread that has the shard.
    pub queue: Arc<SampleQueue>,
    pub epoch_start_ns: u64,
}

/// What is known of a batch before any of its frames is read.
pub(super) struct BatchSizes {
    pub traffic: Traffic,
    pub lengths: Lengths,
}

#[derive(Default)]
pub(super) struct SampleSink {
    route: Option<SampleRoute>,
    /// The rate and the longest frame, once this epoch has a published state.
    published: Option<(u64, u32)>,
    batch: Batch,
}

impl SampleSink {
    pub fn connect(&mut self, route: Option<SampleRoute>) {
        (self.route, self.published) = (route, None);
    }

    /// Queues the headers of the frames that Skipper picks. `counts` has their `traffic` already.
    #[inline(always)]
    pub fn pick(
        &mut self,
        frames: impl Frames,
        port: u32,
        BatchSizes { traffic, lengths }: BatchSizes,
        skipper: &mut Skipper,
        counts: &mut Counts,
    ) {
        if let Some(route) = &self.route
            && self.published == Some((skipper.rate(), counts.longest_frame))
            && skipper.skip_frames(traffic.packets, lengths)
        {
            route.queue.queue.publish_skipped(traffic);
            counts.note_sampling(traffic.packets, skipper.rate());
        } else {
            self.pick_some(
                frames,
                port,
                BatchSizes { traffic, lengths },
                skipper,
                counts,
            );
        }
    }

    #[inline(never)]
    fn pick_some(
        &mut self,
        frames: impl Frames,
        port: u32,
        BatchSizes { traffic, lengths }: BatchSizes,
        skipper: &mut Skipper,
        counts: &mut Counts,
    ) {
        let Some(SampleRoute {
            queue: output,
            epoch_start_ns: epoch_ns,
        }) = &self.route
        else {
            return;
        };
        let mut state = output.queue.own_state();
        if state.epoch_ns != *epoch_ns {
            (state.epoch_ns, state.at_epoch_start, state.longest_frame) = (*epoch_ns, state.now, 0);
        }
        state.longest_frame = state.longest_frame.max(counts.longest_frame);
        let (before, mut skipped) = (state.now.total, traffic.packets);
        let mut total = before;
        let length_of = |at| frames.at(at).length();
        skipper.add_frames(frames.count(), lengths, length_of, |at, rate| {
            let (frame, summed) = (frames.at(at), (total.packets - before.packets) as usize);
            total = (frames.part(summed..at + 1).each())
                .fold(total, |sum, it| sum.plus(Traffic::frame(it.length())));
            let header = frame.bytes();
            let sample = Sample {
                header: &header[..header.len().min(output.header_bytes)],
                length: frame.length(),
                rate: rate.try_into().unwrap_or(u32::MAX),
                port,
                total,
            };
            match FlowKey::parse(header, Link::Ethernet) {
                Some(key) if output.own_flows.contains(key) => return,
                Some(_) => {}
                None => counts.unkeyed = counts.unkeyed.plus(sample.weight()),
            }
            skipped -= 1;
            self.batch.add(&sample, &mut state, &output.queue);
        });
        self.batch.push(&mut state, &output.queue);
        state.now.total = before.plus(traffic);
        state.rate = skipper.rate().try_into().unwrap_or(u32::MAX);
        output.queue.publish(&state);
        self.published = Some((skipper.rate(), counts.longest_frame));
        counts.note_sampling(skipped, skipper.rate());
    }
}
