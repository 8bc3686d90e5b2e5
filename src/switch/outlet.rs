//! A monitor's ways out of the switch: to the daemon, or in forward mode to a port.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::datapath::{Datapath, LaneControl};
use super::forward::{Destination, Outflow};
use super::history::Encoded;
use super::outbox::{Outbox, Source};
use crate::monitor::{Options, Shard};
use crate::transport::{Feed, Tap};

pub(super) struct Outlet {
    source: Arc<Source>,
    /// In daemon mode, a ring for each lane.
    feeds: BTreeMap<u64, Arc<Feed>>,
    /// In forward mode, with a queue for each lane.
    destination: Option<Arc<Destination>>,
    taps: BTreeMap<u64, Arc<Tap>>,
    /// For the shards that are swapped in next: their epoch's number in the rings, and its start.
    epoch: u64,
    epoch_start_ns: u64,
}

impl Outlet {
    pub fn new(
        (name, text): (&str, &str),
        options: &Options,
        slot: usize,
        datapath: &Datapath,
        now_ns: u64,
    ) -> Result<Self, String> {
        let destination = |it| (datapath.forwarder).new_destination(it, slot, options.epoch_ns());
        let mut outlet = Self {
            source: datapath.outbox.new_source(name, text),
            feeds: BTreeMap::new(),
            destination: options.forward.as_ref().map(destination),
            taps: BTreeMap::new(),
            epoch: 0,
            epoch_start_ns: now_ns - now_ns % options.epoch_ns(),
        };
        (datapath.lanes.values()).try_for_each(|lane| outlet.add_lane(lane, options, datapath))?;
        Ok(outlet)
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
            (self.feeds).insert(lane.id, datapath.outbox.new_feed(&self.source)?);
        }
        if let Some(destination) = &self.destination {
            let tap =
                (datapath.forwarder).new_tap(destination, lane.thread, self.epoch_start_ns)?;
            self.taps.insert(lane.id, tap);
        }
        Ok(())
    }

    pub fn remove_lane(&mut self, lane: &LaneControl) {
        self.feeds.remove(&lane.id);
        self.taps.remove(&lane.id);
    }

    /// Readies a shard for the lane that it is about to be swapped into.
    pub fn connect(&self, shard: &mut Shard, lane: &LaneControl) {
        shard.route((self.feeds.get(&lane.id)).map(|feed| (Arc::clone(feed), self.epoch)));
        shard.tap((self.taps.get(&lane.id)).map(|tap| (Arc::clone(tap), self.epoch_start_ns)));
    }

    /// [`Self::end_epoch`] must follow, for the epoch before.
    pub fn begin_epoch(&mut self, options: &Options, now_ns: u64) {
        self.epoch = self.source.epoch() + 1;
        self.epoch_start_ns = now_ns - now_ns % options.epoch_ns();
    }

    /// In forward mode the VNF stores the epochs, and the daemon gets none.
    pub fn end_epoch(&self, outbox: &Outbox, snapshot: Option<Encoded>, is_final: bool) {
        outbox.end_epoch(
            &self.source,
            snapshot.filter(|_| self.destination.is_none()),
            is_final,
        );
    }

    pub fn failure(&self) -> Option<&String> {
        self.destination.as_ref()?.failure.get()
    }

    pub fn outflow(&self) -> Option<Outflow> {
        self.destination.as_ref().map(|it| it.outflow())
    }

    /// The bytes that forward mode's queues take.
    pub fn memory(&self) -> usize {
        self.taps.len() * Tap::BYTES
    }
}
