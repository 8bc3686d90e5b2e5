//! A monitor in a switch: a shard on each forwarding thread, and a spare to swap in for it.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::budget::Budget;
use super::datapath::{Datapath, LaneControl};
use super::epochs::{Epochs, Reading, Status, Window};
use super::live_shard::LiveShard;
use super::outbox::Outbox;
use super::outputs::MonitorOutputs;
use super::thread::Thread;
use crate::monitor::Options;
use crate::sys::panic_message;

/// Shards that have left their threads, and are yet to be emptied.
type Retired = Vec<(Thread, Box<LiveShard>)>;

pub(super) struct Monitor {
    pub options: Options,
    /// Which slot of every lane holds this monitor's shard.
    pub slot: usize,
    /// One for each lane, while `retired` is empty.
    spares: Vec<Box<LiveShard>>,
    retired: Retired,
    epochs: Epochs,
    outputs: MonitorOutputs,
    budget: Option<Budget>,
    /// The slots that an adaptive heavy part is given, and the most that any thread's wanted during
    /// the running epoch.
    heavy_slots: usize,
    heavy_slots_wanted: usize,
}

impl Monitor {
    /// Starts counting in `slot`, in place of `earlier` if there is one. Where their snapshots
    /// merge, the totals and history carry over. On an error `earlier` is untouched.
    pub fn start(
        (name, text): (&str, &str),
        options: Options,
        (slot, earlier): (usize, &mut Option<Self>),
        datapath: &mut Datapath,
        now_ns: u64,
    ) -> Result<Self, String> {
        let shards = (0..2 * datapath.lanes.len()).map(|_| LiveShard::new(&options));
        let mut spares = shards.collect::<Result<Vec<_>, _>>()?;
        let mut budget = options.budget.map(Budget::new);
        let outputs = MonitorOutputs::new((name, text), &options, slot, datapath, now_ns)?;
        let retired = swap_all(datapath, slot, |lane| {
            Some(for_thread(spares.pop()?, lane, &outputs, &mut budget))
        });
        let mut epochs = Epochs::new(name, &options, now_ns);
        if let Some(mut earlier) = earlier.take() {
            earlier.retired = retired;
            let merges = earlier.options.scope == options.scope
                && earlier.options.fast_path.is_some() == options.fast_path.is_some()
                && earlier.options.forward.is_none()
                && options.forward.is_none();
            let carry_over = AssertUnwindSafe(|| {
                earlier.collect(datapath, now_ns).ok()?;
                let last = earlier.epochs.close(&options, now_ns);
                earlier.outputs.end_epoch(&datapath.outbox, last, true);
                merges.then_some(earlier.epochs)
            });
            // If the earlier monitor had failed, this one starts afresh.
            epochs = catch_unwind(carry_over).ok().flatten().unwrap_or(epochs);
        }
        Ok(Self {
            options,
            slot,
            spares,
            retired: Vec::new(),
            epochs,
            outputs,
            budget,
            heavy_slots: 0,
            heavy_slots_wanted: 0,
        })
    }

    pub fn stop(self, datapath: &mut Datapath) {
        swap_all(datapath, self.slot, |_| None);
    }

    /// Stops counting, and leaves the running epoch for the daemon.
    pub fn finish(&mut self, datapath: &mut Datapath, now_ns: u64) -> Result<(), String> {
        self.retired = swap_all(datapath, self.slot, |_| None);
        self.collect(datapath, now_ns)?;
        let last = self.epochs.close(&self.options, now_ns);
        self.outputs.end_epoch(&datapath.outbox, last, true);
        Ok(())
    }

    pub fn add_lane(&mut self, lane: &mut LaneControl, datapath: &Datapath) -> Result<(), String> {
        self.outputs.add_lane(lane, &self.options, datapath)?;
        self.spares.push(LiveShard::new(&self.options)?);
        let shard = for_thread(
            LiveShard::new(&self.options)?,
            lane,
            &self.outputs,
            &mut self.budget,
        );
        lane.slots.swap(self.slot, Some(shard));
        Ok(())
    }

    /// Keeps what a retiring thread has counted, and frees its two shards.
    pub fn remove_lane(
        &mut self,
        lane: &mut LaneControl,
        datapath: &Datapath,
        now_ns: u64,
    ) -> Result<(), String> {
        let shard = lane.slots.swap(self.slot, None);
        self.retired.extend(shard.map(|shard| (lane.thread, shard)));
        self.collect(datapath, now_ns)?;
        self.outputs.remove_lane(lane);
        self.spares.truncate(datapath.lanes.len());
        Ok(())
    }

    pub fn name(&self) -> &str {
        self.outputs.name()
    }

    pub fn is_due(&self, now_ns: u64) -> bool {
        self.epochs.is_due(&self.options, now_ns)
    }

    /// Swaps a spare in on every thread. This is quick, so that all threads cut at one moment;
    /// [`Self::collect`] must follow, and for the `next_epoch` [`Self::close_epoch`].
    pub fn cut(&mut self, datapath: &mut Datapath, next_epoch: bool, now_ns: u64) {
        if next_epoch {
            self.outputs.begin_epoch(&self.options, now_ns);
        }
        self.retired = swap_all(datapath, self.slot, |lane| {
            let mut spare = self.spares.pop()?;
            if !next_epoch {
                // This leaves out the shard being swapped, so it errs towards sampling more.
                spare
                    .shard
                    .resume_sampling(self.epochs.collected(lane.thread));
            }
            Some(for_thread(spare, lane, &self.outputs, &mut self.budget))
        });
    }

    /// Empties the shards that were swapped out into the running epoch.
    pub fn collect(&mut self, datapath: &Datapath, now_ns: u64) -> Result<(), String> {
        if let Some(cause) = self.outputs.failure() {
            return Err(cause.clone());
        }
        let ports = &datapath.port_names;
        for (thread, mut live) in std::mem::take(&mut self.retired) {
            if let Some(panic) = &live.panic {
                return Err(panic_message(&**panic));
            }
            if self.options.adaptive_heavy_part
                && let Some([_, wanted]) = live.shard.heavy_slots()
            {
                self.heavy_slots_wanted = self.heavy_slots_wanted.max(wanted);
            }
            let cost = std::mem::take(&mut live.cost);
            self.epochs
                .collect(thread, (&mut live.shard, cost), ports, now_ns);
            self.spares.push(live);
        }
        if self.is_due(now_ns) {
            self.heavy_slots = std::mem::take(&mut self.heavy_slots_wanted);
        }
        for spare in self
            .spares
            .iter_mut()
            .filter(|_| self.options.adaptive_heavy_part)
        {
            // Without the memory for new tables, the old ones still count correctly.
            let _ = spare.shard.resize(self.heavy_slots);
        }
        Ok(())
    }

    pub fn close_epoch(&mut self, outbox: &Outbox, now_ns: u64) {
        self.epochs.note_lateness(&self.options, now_ns);
        let ended = self.epochs.close(&self.options, now_ns);
        self.outputs.end_epoch(outbox, ended, false);
        self.budget.iter_mut().for_each(Budget::close_epoch);
    }

    pub fn read(&self, window: Window, now_ns: u64) -> Result<Reading, String> {
        if let Some(forward) = &self.options.forward {
            return Err(format!(
                "monitor {:?} only sends samples out of {:?}; ask the store of \"ovs-sketch vnf\", \
                 or use --mode sampled",
                self.name(),
                forward.port
            ));
        }
        self.epochs.read(window, &self.options, now_ns)
    }

    pub fn status(&self, now_ns: u64) -> Status {
        let spares: usize = self.spares.iter().map(|spare| spare.shard.memory()).sum();
        let heavy_slots = self
            .spares
            .iter()
            .find_map(|spare| spare.shard.heavy_slots());
        Status {
            heavy_slots: heavy_slots.map(|[slots, _]| slots),
            cycle_share: self.budget.as_ref().and_then(|budget| budget.used),
            forward: self.outputs.status(),
            ..self
                .epochs
                .status(&self.options, 2 * spares + self.outputs.memory(), now_ns)
        }
    }
}

fn for_thread(
    mut live: Box<LiveShard>,
    lane: &LaneControl,
    outputs: &MonitorOutputs,
    budget: &mut Option<Budget>,
) -> Box<LiveShard> {
    outputs.connect(&mut live.shard, lane);
    live.prepare(budget.as_mut().map(|budget| budget.governor(lane.thread)));
    live
}

fn swap_all(
    datapath: &mut Datapath,
    slot: usize,
    mut new: impl FnMut(&LaneControl) -> Option<Box<LiveShard>>,
) -> Retired {
    let swap = |lane: &mut LaneControl| {
        let shard = new(lane);
        Some((lane.thread, lane.slots.swap(slot, shard)?))
    };
    datapath.lanes.values_mut().filter_map(swap).collect()
}
