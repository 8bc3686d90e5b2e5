//! A monitor's ways out of the switch: to the daemon, or in forward mode to a port.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::datapath::Datapath;
use super::forward::{ForwardStatus, ForwardTarget};
use super::history::EncodedSnapshot;
use super::lane::LaneControl;
use super::outbox::{MonitorSource, Outbox};
use crate::monitor::{EpochLabel, Exit, Options, Shard};
use crate::sys::numa;
use crate::transport::SampleQueue;

/// A monitor, as the database gives it.
pub(super) struct Definition<'a> {
    pub name: &'a str,
    /// The options, as the user wrote them.
    pub text: &'a str,
    pub options: Options,
    /// Which slot of every lane holds the monitor's shard.
    pub slot: usize,
}

/// What leaves the switch while an epoch runs.
enum Stream {
    Nothing,
    Keys,
    Samples(Arc<ForwardTarget>),
}

pub(super) struct MonitorOutputs {
    source: Arc<MonitorSource>,
    stream: Stream,
    /// By lane.
    exits: BTreeMap<u64, Exit>,
    /// The epoch of the shards that are swapped in next.
    epoch: EpochLabel,
}

impl MonitorOutputs {
    pub fn new(
        definition: &Definition<'_>,
        datapath: &Datapath,
        now_ns: u64,
    ) -> Result<Self, String> {
        let Definition {
            name,
            text,
            options,
            slot,
        } = definition;
        let mut outputs = Self {
            source: datapath.outbox.new_source(name, text),
            stream: match (options.fast_path, &options.forward) {
                (Some(_), _) => Stream::Keys,
                (None, Some(forward)) => Stream::Samples((datapath.forwarder).new_target(
                    forward,
                    *slot,
                    options.epoch_ns(),
                )),
                (None, None) => Stream::Nothing,
            },
            exits: BTreeMap::new(),
            epoch: EpochLabel {
                number: 0,
                start_ns: now_ns - now_ns % options.epoch_ns(),
            },
        };
        (datapath.lanes.values()).try_for_each(|lane| outputs.add_lane(lane, datapath))?;
        Ok(outputs)
    }

    pub fn name(&self) -> &str {
        &self.source.origin.name
    }

    pub fn add_lane(&mut self, lane: &LaneControl, datapath: &Datapath) -> Result<(), String> {
        let exit = numa::on_node(lane.node, || match &self.stream {
            Stream::Nothing => None,
            Stream::Keys => Some(datapath.outbox.new_ring(&self.source).map(Exit::Ring)),
            Stream::Samples(_) if lane.ring().is_some() => None,
            Stream::Samples(target) => {
                let queue =
                    (datapath.forwarder).new_queue(target, lane.thread, self.epoch.start_ns);
                Some(queue.map(Exit::Samples))
            }
        });
        self.exits
            .extend(exit.transpose()?.map(|exit| (lane.id, exit)));
        Ok(())
    }

    pub fn remove_lane(&mut self, lane: &LaneControl) {
        self.exits.remove(&lane.id);
    }

    /// Readies a shard for the lane that it is about to be swapped into.
    pub fn connect(&self, shard: &mut Shard, lane: &LaneControl) {
        shard.connect(self.exits.get(&lane.id).cloned(), self.epoch);
    }

    /// Labels the shards that are connected from now on with the next epoch.
    pub fn begin_epoch(&mut self, options: &Options, now_ns: u64) {
        self.epoch = EpochLabel {
            number: self.source.epoch() + 1,
            start_ns: now_ns - now_ns % options.epoch_ns(),
        };
    }

    /// In forward mode the VNF stores the epochs, and the daemon gets none.
    pub fn end_epoch(&self, outbox: &Outbox, snapshot: Option<EncodedSnapshot>, is_final: bool) {
        outbox.end_epoch(
            &self.source,
            snapshot.filter(|_| self.target().is_none()),
            is_final,
        );
    }

    fn target(&self) -> Option<&ForwardTarget> {
        match &self.stream {
            Stream::Samples(target) => Some(target),
            Stream::Nothing | Stream::Keys => None,
        }
    }

    pub fn failure(&self) -> Option<&String> {
        self.target()?.failure.get()
    }

    pub fn forward_status(&self) -> Option<ForwardStatus> {
        self.target().map(ForwardTarget::status)
    }

    /// The bytes that forward mode's queues take.
    pub fn memory(&self) -> usize {
        self.target()
            .map_or(0, |_| self.exits.len() * SampleQueue::BYTES)
    }
}
