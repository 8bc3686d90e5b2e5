//! A monitor in a switch: a shard on each forwarding thread, and a spare to swap in for it.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::budget::Budget;
use super::datapath::{Datapath, LaneControl};
use super::epochs::{Epochs, Reading, Status, Window};
use super::live_shard::LiveShard;
use super::outbox::Outbox;
use super::outputs::{Definition, MonitorOutputs};
use super::thread::Thread;
use crate::monitor::Options;
use crate::sys::panic_message;

/// Shards that have left their threads. Only [`Monitor::collect`] takes them.
#[must_use]
pub(super) struct Cut(Vec<(Thread, Box<LiveShard>)>);

/// Proof that a cut's shards are in the running epoch. Only then can that epoch close.
pub(super) struct Collected(());

pub(super) struct Monitor {
    pub options: Options,
    /// Which slot of every lane holds this monitor's shard.
    pub slot: usize,
    /// One for each lane, except between a cut and its collection.
    spares: Vec<Box<LiveShard>>,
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
        definition: Definition<'_>,
        earlier: &mut Option<Self>,
        datapath: &mut Datapath,
        now_ns: u64,
    ) -> Result<Self, String> {
        let outputs = MonitorOutputs::new(&definition, datapath, now_ns)?;
        let Definition {
            name,
            options,
            slot,
            ..
        } = definition;
        let shards = (0..2 * datapath.lanes.len()).map(|_| LiveShard::new(&options));
        let mut spares = shards.collect::<Result<Vec<_>, _>>()?;
        let mut budget = options.budget.map(Budget::new);
        let cut = swap_all(datapath, slot, |lane| {
            Some(for_thread(spares.pop()?, lane, &outputs, &mut budget))
        });
        let mut epochs = Epochs::new(name, &options, now_ns);
        if let Some(mut earlier) = earlier.take() {
            let merges = earlier.options.scope == options.scope
                && earlier.options.fast_path.is_some() == options.fast_path.is_some()
                && earlier.options.forward.is_none()
                && options.forward.is_none();
            let carry_over = AssertUnwindSafe(|| {
                let collected = earlier.collect(cut, datapath, now_ns).ok()?;
                earlier.close_last_epoch(collected, &options, &datapath.outbox, now_ns);
                merges.then_some(earlier.epochs)
            });
            // If the earlier monitor had failed, this one starts afresh.
            epochs = catch_unwind(carry_over).ok().flatten().unwrap_or(epochs);
        }
        Ok(Self {
            options,
            slot,
            spares,
            epochs,
            outputs,
            budget,
            heavy_slots: 0,
            heavy_slots_wanted: 0,
        })
    }

    pub fn stop(self, datapath: &mut Datapath) {
        drop(swap_all(datapath, self.slot, |_| None));
    }

    /// Stops counting, and leaves the running epoch for the daemon.
    pub fn finish(&mut self, datapath: &mut Datapath, now_ns: u64) -> Result<(), String> {
        let cut = swap_all(datapath, self.slot, |_| None);
        let collected = self.collect(cut, datapath, now_ns)?;
        self.close_last_epoch(collected, &self.options.clone(), &datapath.outbox, now_ns);
        Ok(())
    }

    /// The history then goes on under the `next` options.
    fn close_last_epoch(&mut self, _: Collected, next: &Options, outbox: &Outbox, now_ns: u64) {
        let last = self.epochs.close(next, now_ns);
        self.outputs.end_epoch(outbox, last, true);
    }

    pub fn add_lane(&mut self, lane: &mut LaneControl, datapath: &Datapath) -> Result<(), String> {
        self.outputs.add_lane(lane, datapath)?;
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
        let cut = Cut(Vec::from_iter(shard.map(|shard| (lane.thread, shard))));
        self.collect(cut, datapath, now_ns)?;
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

    /// Brings the running epoch up to the present.
    pub fn catch_up(&mut self, datapath: &mut Datapath, now_ns: u64) -> Result<(), String> {
        let cut = self.swap_in_spares(datapath, false);
        self.collect(cut, datapath, now_ns).map(drop)
    }

    /// Makes every thread count for the next epoch. This is quick, so that all cut at one moment.
    pub fn cut(&mut self, datapath: &mut Datapath, now_ns: u64) -> Cut {
        self.outputs.begin_epoch(&self.options, now_ns);
        self.swap_in_spares(datapath, true)
    }

    fn swap_in_spares(&mut self, datapath: &mut Datapath, next_epoch: bool) -> Cut {
        swap_all(datapath, self.slot, |lane| {
            let mut spare = self.spares.pop()?;
            if !next_epoch {
                // This leaves out the shard being swapped, so it errs towards sampling more.
                spare
                    .shard
                    .resume_sampling(self.epochs.collected(lane.thread));
            }
            Some(for_thread(spare, lane, &self.outputs, &mut self.budget))
        })
    }

    /// Empties the shards that were swapped out into the running epoch.
    pub fn collect(
        &mut self,
        cut: Cut,
        datapath: &Datapath,
        now_ns: u64,
    ) -> Result<Collected, String> {
        if let Some(cause) = self.outputs.failure() {
            return Err(cause.clone());
        }
        let ports = &datapath.port_names;
        for (thread, mut live) in cut.0 {
            if let Some(panic) = &live.panic {
                return Err(panic_message(&**panic));
            }
            if self.options.adaptive_heavy_part
                && let Some([_, wanted]) = live.shard.heavy_slots()
            {
                self.heavy_slots_wanted = self.heavy_slots_wanted.max(wanted);
            }
            self.epochs.collect(thread, &mut live, ports, now_ns);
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
        Ok(Collected(()))
    }

    pub fn close_epoch(&mut self, _: Collected, outbox: &Outbox, now_ns: u64) {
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
            forward: self.outputs.forward_status(),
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
) -> Cut {
    let swap = |lane: &mut LaneControl| {
        let shard = new(lane);
        Some((lane.thread, lane.slots.swap(slot, shard)?))
    };
    Cut(datapath.lanes.values_mut().filter_map(swap).collect())
}
