//! A monitor's ways out of the switch: to the daemon, or in forward mode to a port.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::datapath::{Datapath, LaneControl};
use super::forward::{Destination, ForwardStatus};
use super::history::EncodedSnapshot;
use super::outbox::{MonitorSource, Outbox};
use crate::monitor::{Options, Shard};
use crate::transport::{KeyRing, SampleQueue};

pub(super) struct MonitorOutputs {
    source: Arc<MonitorSource>,
    /// In daemon mode, a ring for each lane.
    rings: BTreeMap<u64, Arc<KeyRing>>,
    /// In forward mode, with a queue for each lane.
    destination: Option<Arc<Destination>>,
    queues: BTreeMap<u64, Arc<SampleQueue>>,
    /// For the shards that are swapped in next: their epoch's number in the rings, and its start.
    epoch: u64,
    epoch_start_ns: u64,
}

impl MonitorOutputs {
    pub fn new(
        (name, text): (&str, &str),
        options: &Options,
        slot: usize,
        datapath: &Datapath,
        now_ns: u64,
    ) -> Result<Self, String> {
        let destination = |it| (datapath.forwarder).new_destination(it, slot, options.epoch_ns());
        let mut outputs = Self {
            source: datapath.outbox.new_source(name, text),
            rings: BTreeMap::new(),
            destination: options.forward.as_ref().map(destination),
            queues: BTreeMap::new(),
            epoch: 0,
            epoch_start_ns: now_ns - now_ns % options.epoch_ns(),
        };
        (datapath.lanes.values()).try_for_each(|lane| outputs.add_lane(lane, options, datapath))?;
        Ok(outputs)
    }

    pub fn name(&self) -> &str {
        &self.source.origin.name
    }

    pub fn add_lane(
        &mut self,
        lane: &LaneControl,
        options: &Options,
        datapath: &Datapath,
    ) -> Result<(), String> {
        if options.fast_path.is_some() {
            (self.rings).insert(lane.id, datapath.outbox.new_ring(&self.source)?);
        }
        if let Some(destination) = &self.destination {
            let tap =
                (datapath.forwarder).new_queue(destination, lane.thread, self.epoch_start_ns)?;
            self.queues.insert(lane.id, tap);
        }
        Ok(())
    }

    pub fn remove_lane(&mut self, lane: &LaneControl) {
        self.rings.remove(&lane.id);
        self.queues.remove(&lane.id);
    }

    /// Readies a shard for the lane that it is about to be swapped into.
    pub fn connect(&self, shard: &mut Shard, lane: &LaneControl) {
        shard.route((self.rings.get(&lane.id)).map(|ring| (Arc::clone(ring), self.epoch)));
        shard.tap((self.queues.get(&lane.id)).map(|tap| (Arc::clone(tap), self.epoch_start_ns)));
    }

    /// [`Self::end_epoch`] must follow, for the epoch before.
    pub fn begin_epoch(&mut self, options: &Options, now_ns: u64) {
        self.epoch = self.source.epoch() + 1;
        self.epoch_start_ns = now_ns - now_ns % options.epoch_ns();
    }

    /// In forward mode the VNF stores the epochs, and the daemon gets none.
    pub fn end_epoch(&self, outbox: &Outbox, snapshot: Option<EncodedSnapshot>, is_final: bool) {
        outbox.end_epoch(
            &self.source,
            snapshot.filter(|_| self.destination.is_none()),
            is_final,
        );
    }

    pub fn failure(&self) -> Option<&String> {
        self.destination.as_ref()?.failure.get()
    }

    pub fn status(&self) -> Option<ForwardStatus> {
        self.destination.as_ref().map(|it| it.status())
    }

    /// The bytes that forward mode's queues take.
    pub fn memory(&self) -> usize {
        self.queues.len() * SampleQueue::BYTES
    }
}
