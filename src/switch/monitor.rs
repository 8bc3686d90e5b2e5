//! A monitor in a switch: its shards, its epochs, and its ways out.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};

use super::budget::Budget;
use super::datapath::Datapath;
use super::epochs::{Epochs, Reading, Status, Window};
use super::lane::LaneControl;
use super::memory::Footprint;
use super::outbox::Outbox;
use super::outputs::{Definition, MonitorOutputs};
use super::shards::{Contents, Shards, Swap, Taken};
use crate::monitor::{Directories, Options};
use crate::sys::{lock, panic_message};

/// Shards that have left their threads. Only [`Monitor::collect`] takes them.
#[must_use]
pub(super) struct Cut(Vec<Taken>);

/// Proof that a cut's shards are in the running epoch. Only then can that epoch close.
pub(super) struct Collected(());

/// Why shards are swapped in.
#[derive(Clone, Copy, PartialEq)]
enum Occasion {
    /// They are the monitor's first on their lanes.
    Start,
    NextEpoch,
    SameEpoch,
}

pub(super) struct Monitor {
    pub options: Options,
    /// Which slot of every lane holds this monitor's shard.
    pub slot: usize,
    pub footprint: Footprint,
    shards: Shards,
    pub epochs: Epochs,
    outputs: MonitorOutputs,
    directories: Arc<Mutex<Directories>>,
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
        datapath.prepare_for(&definition.options, definition.slot);
        let outputs = MonitorOutputs::new(&definition, datapath, now_ns)?;
        let Definition {
            name,
            options,
            slot,
            ..
        } = definition;
        let mut shards = Shards::default();
        (datapath.lanes.values()).try_for_each(|lane| shards.add_lane(lane, &options))?;
        let mut monitor = Self {
            slot,
            footprint: Footprint::of(&options),
            shards,
            epochs: Epochs::new(name, &options, now_ns),
            outputs,
            directories: Arc::clone(&datapath.directories),
            budget: options.budget.map(Budget::new),
            heavy_slots: 0,
            heavy_slots_wanted: 0,
            options,
        };
        let cut = monitor.swap_in_spares(datapath.lanes.values_mut(), Occasion::Start);
        if let Some(mut earlier) = earlier.take() {
            let options = &monitor.options;
            let merges = earlier.options.scope == options.scope
                && earlier.options.fast_path.is_some() == options.fast_path.is_some()
                && earlier.options.forward.is_none()
                && options.forward.is_none();
            let carry_over = AssertUnwindSafe(|| {
                let collected = earlier.collect(cut, datapath, now_ns).ok()?;
                earlier.close_last_epoch(collected, options, &datapath.outbox, now_ns);
                merges.then_some(earlier.epochs)
            });
            // If the earlier monitor had failed, this one starts afresh.
            if let Ok(Some(epochs)) = catch_unwind(carry_over) {
                monitor.epochs = epochs;
            }
        }
        Ok(monitor)
    }

    pub fn stop(self, datapath: &mut Datapath) {
        drop(self.take_out(datapath.lanes.values_mut()));
    }

    /// Stops counting, and leaves the running epoch for the daemon.
    pub fn finish(&mut self, datapath: &mut Datapath, now_ns: u64) -> Result<(), String> {
        let cut = self.take_out(datapath.lanes.values_mut());
        let collected = self.collect(cut, datapath, now_ns)?;
        self.close_last_epoch(collected, &self.options.clone(), &datapath.outbox, now_ns);
        Ok(())
    }

    /// The history then goes on under the `next` options.
    fn close_last_epoch(&mut self, _: Collected, next: &Options, outbox: &Outbox, now_ns: u64) {
        let last = self.epochs.close(next, now_ns);
        self.epochs.forget_held();
        self.outputs.end_epoch(outbox, last, true);
    }

    pub fn add_lane(&mut self, lane: &mut LaneControl, datapath: &Datapath) -> Result<(), String> {
        self.outputs.add_lane(lane, datapath)?;
        self.shards.add_lane(lane, &self.options)?;
        drop(self.swap_in_spares([lane], Occasion::Start));
        Ok(())
    }

    /// Keeps what a retiring thread has counted, and frees its two shards.
    pub fn remove_lane(
        &mut self,
        lane: &mut LaneControl,
        datapath: &Datapath,
        now_ns: u64,
    ) -> Result<(), String> {
        let cut = self.take_out([&mut *lane]);
        self.collect(cut, datapath, now_ns)?;
        self.outputs.remove_lane(lane);
        self.shards.remove_lane(lane.id);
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
        let cut = self.swap_in_spares(datapath.lanes.values_mut(), Occasion::SameEpoch);
        self.collect(cut, datapath, now_ns).map(drop)
    }

    /// Makes every thread count for the next epoch. This is quick, so that all cut at one moment.
    pub fn cut(&mut self, datapath: &mut Datapath, now_ns: u64) -> Cut {
        self.outputs.begin_epoch(&self.options, now_ns);
        self.swap_in_spares(datapath.lanes.values_mut(), Occasion::NextEpoch)
    }

    fn swap_in_spares<'a>(
        &mut self,
        lanes: impl IntoIterator<Item = &'a mut LaneControl>,
        occasion: Occasion,
    ) -> Cut {
        let swap = Swap {
            lanes: lanes.into_iter().collect(),
            slot: self.slot,
            ends: occasion == Occasion::Start,
        };
        let directory = lock(&self.directories).newest();
        Cut(self.shards.swap(swap, |spare, lane| {
            spare.shard.consult(&directory);
            // This leaves out the shard being swapped, so it errs towards sampling more.
            let seen =
                (occasion == Occasion::SameEpoch).then(|| self.epochs.collected(lane.thread));
            spare.shard.resume_sampling(seen.unwrap_or(0));
            self.outputs.connect(&mut spare.shard, lane);
            // A budget is of a polling thread's cycles.
            let budget = self.budget.as_mut().filter(|_| lane.ring().is_none());
            spare.prepare(budget.map(|budget| budget.governor(lane.thread)));
        }))
    }

    /// Takes the monitor's last shards out of these lanes.
    fn take_out<'a>(&self, lanes: impl IntoIterator<Item = &'a mut LaneControl>) -> Cut {
        let swap = Swap {
            lanes: lanes.into_iter().collect(),
            slot: self.slot,
            ends: true,
        };
        Cut(Shards::default().swap(swap, |_, _| {}))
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
        let Cut(mut all) = cut;
        // A thread's first shard must be emptied into a snapshot, and its empty ones need not be.
        all.sort_by_key(|taken| std::cmp::Reverse(taken.packets()));
        for taken in all {
            let mut live = match taken.contents {
                Contents::Shard(live) => live,
                Contents::Held(traffic) => {
                    self.epochs.note_held(taken.lane, taken.thread, traffic);
                    continue;
                }
            };
            if let Some(panic) = &live.panic {
                return Err(panic_message(&**panic));
            }
            if self.options.adaptive_heavy_part
                && let Some([_, wanted]) = live.shard.heavy_slots()
            {
                self.heavy_slots_wanted = self.heavy_slots_wanted.max(wanted);
            }
            if taken.is_from_a_pmd && self.options.forward.is_none() {
                self.epochs.note_counted_by_a_pmd(live.shard.packets());
            }
            self.epochs
                .settle(taken.lane, taken.thread, &mut live.shard);
            (self.epochs).collect(taken.thread, &mut live, datapath, now_ns);
            self.shards.put_back(taken.lane, live);
        }
        if self.is_due(now_ns) {
            self.heavy_slots = std::mem::take(&mut self.heavy_slots_wanted);
        }
        if self.options.adaptive_heavy_part {
            self.shards.resize(self.heavy_slots);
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
        let table_bytes = self.shards.memory() + self.outputs.memory();
        Status {
            heavy_slots: self.shards.heavy_slots(),
            cycle_share: self.budget.as_ref().and_then(|budget| budget.used),
            forward: self.outputs.forward_status(),
            ..self.epochs.status(&self.options, table_bytes, now_ns)
        }
    }
}
